"""Which of the first lines of a table is its header."""

import itertools
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from qjax.errors import InputError
from qjax.limits import MAX_STUDY_NAMES
from qjax.syntax.names import find_name
from qjax.syntax.sheets.cells import is_number, is_rule, is_value, trimmed
from qjax.syntax.sheets.timestamps import parse_timestamp

HEADER_WITHIN_LINES = 100
BARE_COLUMN = "values"
_NO_TITLE = re.compile(r"\W*(?:[0-9].*|n/?a|null|none|missing)?\W*", re.IGNORECASE)

# One line, split into cells by each delimiter.
Splits = dict[str, list[str]]


class Header(NamedTuple):
    line: int
    cells: list[str]
    delimiter: str = ""
    known_names: int = 0
    rivals: tuple[int, ...] = ()  # the lines above it that may be data, or the true header


class _Likelihood(NamedTuple):
    """The greatest is the likeliest."""

    known_names: int
    all_known: bool
    fits_the_rows: bool
    names: int
    touches_the_rows: bool
    stands_on_numbers: bool
    width: int
    earliness: tuple[int, int]

    def rivals(self, other: "_Likelihood") -> bool:
        """Whether little but their places tells two lines apart."""
        return self.names == other.names and self.fits_the_rows and self.touches_the_rows == other.touches_the_rows


def is_known(title: str, likely_names: Collection[str]) -> bool:
    try:
        return find_name(title, likely_names) is not None
    except InputError:
        return True


def find_header(all_lines: Iterator[Splits], likely_names: Collection[str], needs_header: bool) -> Header:
    """The line above the first numbers that holds the most names."""
    lines = list(itertools.islice(all_lines, HEADER_WITHIN_LINES))
    candidates: list[tuple[_Likelihood, Header]] = []
    with_numbers: list[int] = []
    for index, splits in enumerate(lines):
        if not candidates and (bare := _without_header(lines, index, needs_header)):
            return bare
        if _is_mostly_numbers(splits):
            if candidates and (not likely_names or max(candidates)[0].known_names):
                break
            with_numbers.append(index + 1)
        candidates += _candidates(lines, index, likely_names)
    if not candidates:
        raise InputError("There is no header. The file must start with a row of names, such as lam,mu.")
    likelihood, header = max(candidates)
    rivals = {line for line in with_numbers if line < header.line}
    if not header.known_names:
        rivals |= {other.line for its, other in candidates if other.line < header.line and its.rivals(likelihood)}
    return header._replace(rivals=tuple(sorted(rivals)))


def _words(cells: list[str]) -> list[str]:
    return [cell for cell in cells[: MAX_STUDY_NAMES + 1] if cell]


def _whole(splits: Splits) -> list[str]:
    """The words of a line under a delimiter that leaves a lone number or timestamp in one piece."""
    return _words(splits[_plainest_delimiter(splits)]) if splits else []


def _plainest_delimiter(splits: Splits) -> str:
    """The first; but a spreadsheet may pad its lines with another, as in `30,,`."""
    first = next(iter(splits))
    is_padded = "," in splits and len(splits[","]) < 2 and "".join(splits[first]).endswith(",")
    return "," if is_padded else first


def _is_mostly_numbers(splits: Splits) -> bool:
    split_lines = (_words(cells) for delimiter, cells in splits.items() if delimiter != " ")
    return any(2 * sum(map(is_number, words)) > len(words) for words in split_lines)


def _next_filled(lines: list[Splits], index: int) -> Splits:
    return next((splits for splits in lines[index + 1 :] if _whole(splits) and not is_rule(_whole(splits))), {})


def _without_header(lines: list[Splits], index: int, needs_header: bool) -> Header | None:
    """The header that a bare column is given, if the first filled line starts one."""
    words = _whole(lines[index])
    if not needs_header and len(words) == 1:
        following = _whole(_next_filled(lines, index))
        if is_number(words[0]) or (parse_timestamp(words[0]) and following and parse_timestamp(following[0])):
            delimiter = _plainest_delimiter(lines[index])
            return Header(index, [BARE_COLUMN if cell else "" for cell in lines[index][delimiter]], delimiter)
    if any(len(words) > 1 and all(map(is_number, words)) for words in map(_words, lines[index].values())):
        raise InputError(f"line {index + 1}: Numbers come before any header. Start with a row of names.")
    return None


def _candidates(lines: list[Splits], index: int, likely_names: Collection[str]) -> Iterator[tuple[_Likelihood, Header]]:
    below = _next_filled(lines, index)
    for rank, (delimiter, cells) in enumerate(lines[index].items()):
        if not _words(cells) or any(map(is_number, _words(cells))) or is_rule(cells):
            continue
        if len(cells) == 1 and cells[0].endswith(",") and delimiter:
            continue
        row = below.get(delimiter, [])
        if index and delimiter != " ":
            cells = _with_titles_above(cells, lines[index - 1][delimiter], row, likely_names)
        words = _words(cells)
        known = sum(is_known(word, likely_names) for word in words)
        if not known and any(map(parse_timestamp, words)):
            continue
        if delimiter == " " and known < len(words) and not _is_spaced(below, len(words)):
            continue
        is_title = not (_NO_TITLE.fullmatch(words[0]) or words[0].startswith("#"))
        likelihood = _Likelihood(
            known_names=known,
            all_known=known == len(words),
            fits_the_rows=bool(known) or len(words) == 1 or any(len(it[delimiter]) > 1 for it in lines[index + 1 :]),
            names=len(words),
            touches_the_rows=not known and is_title and any(map(_whole, lines[index + 1 : index + 2])),
            stands_on_numbers=not known and is_title and len(words) == 1 and any(map(is_value, _whole(below))),
            width=0 if known else len(cells),
            earliness=(-index, -rank),
        )
        if is_title or known or len(words) > 1 or not any(map(_whole, lines[:index])):
            yield likelihood, Header(index + 1, cells, delimiter, known)


def _is_spaced(row: Splits, names: int) -> bool:
    """Whether only spaces part the cells of a row, of which there is one for each name, and maybe a row's own."""
    whole = _whole(row)
    if len(whole) != 1 or is_value(whole[0]) or len(row["\t"]) > 1 or len(row["|"]) > 1 or "," in row[" "][0][-1:]:
        return False
    return names > 1 and len(row[" "]) - names in (0, 1) and any(map(is_number, row[" "]))


def _with_titles_above(
    cells: list[str], above: list[str], below: list[str], likely_names: Collection[str]
) -> list[str]:
    """In a header of two rows, a column may have its title in the upper one alone."""
    if any(map(is_number, _words(above))) or is_rule(above):
        return cells
    titles = []
    for own, upper, value in itertools.zip_longest(cells, above, below, fillvalue=""):
        heads_values = len(_words(above)) > 1 and value not in ("", "0", "1")  # Row numbers start with these.
        is_inherited = not own and upper and (heads_values or (value and is_known(upper, likely_names)))
        titles.append(upper if is_inherited else own)
    return trimmed(titles)
