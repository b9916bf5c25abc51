"""What all tables share, whatever they are stored in: how the header is found, and which rows hold data."""

import itertools
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from qjax.errors import InputError
from qjax.syntax.names import find_name
from qjax.syntax.sheets.numbers import is_number
from qjax.syntax.sheets.settings import ReadSettings

HEADER_WITHIN_LINES = 100
BARE_COLUMN = "values"
_BLOCK_ROWS = 50_000
_FAILED_CELL = re.compile(r"#[#A-Z][#A-Z/0!?]+")  # A spreadsheet's #DIV/0! does not start a comment.
_TOTAL = re.compile(
    r"[\W_]*(?:(?:grand|sub|daily|weekly|monthly)[ -]?)?(?:sum|summary|average|avg|mean|overall|all|summe|som|somme"
    r"|suma|summa|soma|razem|celkem|yhteensä|toplam|итого|всего|合計|合计|总计|합계)[\W_]*"
    r"|.{0,40}\b(?:(?:sub)?total(?:s|e|es|t|i)?|totaal|totaux|(?:ins)?gesamt\w*)\b.*",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Block(NamedTuple):
    """Some rows of a sheet, column by column."""

    lines: tuple[int, ...]
    columns: list[tuple[str, ...]]


class Sheet:
    """A table whose header is known. A subclass supplies the rows below it."""

    header: list[str]
    header_line: int
    settings: ReadSettings
    usual_mark: str | None = None  # the decimal mark that goes with the delimiter
    guessed_encoding = False
    line_word = "line"
    has_comments = True
    wide_row_hint = ""

    def raw_rows(self) -> Iterator[Row]:
        raise NotImplementedError

    def blocks(self, text_columns: Collection[int]) -> Iterator[Block]:
        """The rows of data, each as wide as the header. `text_columns` are the positions that may hold any text."""
        rows = self._without_totals(self._filled_rows(0 in text_columns), sorted({0, *text_columns}))
        while block := list(itertools.islice(rows, _BLOCK_ROWS)):
            lines, cells = zip(*block, strict=True)
            yield Block(lines, list(zip(*cells, strict=True)))

    def _filled_rows(self, starts_with_text: bool) -> Iterator[Row]:
        width = len(self.header)
        for line, cells in self.raw_rows():
            first = cells[0].strip() if cells else ""
            if not first and not "".join(cells).strip():
                continue
            is_marked = self.has_comments and first.startswith("#") and not _FAILED_CELL.fullmatch(first)
            if is_marked and not (starts_with_text and len(cells) == width):
                continue
            if first == self.header[0] and trimmed(cells) == self.header:
                continue
            if len(cells) != width:
                filled = len(trimmed(cells))
                if filled > width:
                    problem = f"There are {filled} cells, but {width} columns.{self.wide_row_hint}"
                    raise InputError(f"{self.line_word} {line}: {problem}")
                cells = cells[:filled] + [""] * (width - filled)
            yield Row(line, cells)

    def _without_totals(self, rows: Iterator[Row], watched: Sequence[int]) -> Iterator[Row]:
        """A row of totals is named so, or comes last with no name and holds the sum of a column."""
        if self.settings.totals == "keep":
            yield from rows
            return
        skip = self.settings.totals == "skip"
        totals: list[int] = []
        above: list[Row] = []
        for row, following in itertools.pairwise(itertools.chain(rows, [None])):
            assert row is not None
            names = [name for position in watched if not (name := row.cells[position])[:1].isdigit()]
            if not (any(map(_TOTAL.fullmatch, names)) or (following is None and _is_unnamed_sum(row, above))):
                if len(above) <= _BLOCK_ROWS:
                    above.append(row)
                yield row
            elif not skip:
                totals.append(row.line)
                yield row
            elif following is not None:  # Amid the data it may be a mere namesake, so the user is told.
                totals.append(row.line)
        if totals:
            places = f"{self.line_word} {', '.join(map(str, totals[:10]))}{' and more' * (len(totals) > 10)}"
            doubt = (
                f"What looks like a row of totals is read as data: {places}. To leave it out, give "
                f"{self.settings.spelled('totals', 'skip')}; if it is data, keep."
            )
            warnings.warn(f"Left out as totals: {places}." if skip else doubt, stacklevel=1)


def _is_unnamed_sum(last: Row, above: list[Row]) -> bool:
    if not 2 <= len(above) <= _BLOCK_ROWS:
        return False
    columns = list(zip(last.cells, zip(*(row.cells for row in above), strict=True), strict=True))
    lacks_a_name = any(not cell.strip() and all(column) for cell, column in columns)
    return lacks_a_name and any(_is_sum(cell, column) for cell, column in columns)


def _is_sum(total: str, cells: tuple[str, ...]) -> bool:
    try:
        expected, *parts = (float(cell.replace(",", ".")) for cell in (total, *cells))
    except ValueError:
        return False
    return expected > 0 and abs(sum(parts) - expected) <= 1e-9 * expected


def trimmed(row: Sequence[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


class Header(NamedTuple):
    """A row that may be the header. The greatest is the likeliest."""

    known_names: int
    all_known: bool
    names: int
    earliness: tuple[int, int]
    line: int
    delimiter: str
    cells: list[str]


def find_header(lines: Iterator[dict[str, list[str]]], likely_names: Collection[str], needs_header: bool) -> Header:
    """The line above the first numbers that holds the most names. Each line comes split by each delimiter."""

    def is_name(cell: str) -> bool:
        try:
            return find_name(cell, likely_names) is not None
        except InputError:
            return True

    candidates: list[Header] = []
    for line, splits in enumerate(itertools.islice(lines, HEADER_WITHIN_LINES), start=1):
        filled = {delimiter: [cell for cell in cells if cell] for delimiter, cells in splits.items()}
        has_numbers = any(2 * sum(map(is_number, words)) > len(words) for mark, words in filled.items() if mark != " ")
        if not candidates:
            delimiter, words = next(iter(filled.items()))
            if not needs_header and len(words) == 1 and is_number(words[0]):
                cells = [BARE_COLUMN if cell else "" for cell in splits[delimiter]]
                return Header(0, False, 1, (0, 0), line - 1, delimiter, cells)
            if any(len(words) > 1 and all(map(is_number, words)) for words in filled.values()):
                raise InputError(f"line {line}: Numbers come before any header. Start with a row of names.")
        elif has_numbers and (not likely_names or max(candidates).known_names):
            break
        for rank, (delimiter, words) in enumerate(filled.items()):
            if words and not any(map(is_number, words)):
                known = sum(map(is_name, words[:200]))
                if delimiter != " " or known == len(words):
                    earliness = (-line, -rank)
                    cells = splits[delimiter]
                    candidates.append(Header(known, known == len(words), len(words), earliness, line, delimiter, cells))
    if not candidates:
        raise InputError("There is no header. The file must start with a row of names, such as lam,mu.")
    return max(candidates)
