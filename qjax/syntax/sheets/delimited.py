"""A table in a text file, whatever its encoding, delimiter and title."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator

from qjax.errors import InputError
from qjax.syntax.sheets.cells import is_number, trimmed
from qjax.syntax.sheets.header import HEADER_WITHIN_LINES, Header, Splits, find_header, is_known
from qjax.syntax.sheets.rows import Row
from qjax.syntax.sheets.settings import ReadSettings
from qjax.syntax.sheets.sheet import Sheet
from qjax.syntax.text import decode, is_code_page

# A header with one name has no delimiter. The semicolon then wins, which leaves decimal commas alone.
_DELIMITERS = (";", ",", "\t", "|", " ")
_OPEN_CELL = re.compile(r'(?:^|[;,\t|])"[^"]+\Z')
_QUOTED_THEN_SPACE = re.compile(r'"[^"]*"\s+[^\s,;|]')
_LONGEST_HEADER = 130_000  # The csv module takes no longer cell.
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


class DelimitedText(Sheet):
    def __init__(
        self, content: bytes, likely_names: Collection[str], settings: ReadSettings, needs_header: bool
    ) -> None:
        self.text = decode(content, settings.encoding)
        lines = _first_lines(self.text, likely_names)
        header = _with_row_names(find_header(lines, likely_names, needs_header), self.text, settings)
        super().__init__(header, settings)
        self.delimiter = header.delimiter
        if len(self.header) > 1:
            self.usual_mark = {";": ",", ",": "."}.get(self.delimiter)
        if self.delimiter == ",":
            self.wide_row_hint = " With decimal commas, separate the columns by semicolons."
        self.guessed_encoding = settings.encoding is None and is_code_page(content)
        if self.guessed_encoding:
            self.text = decode(content, symbols=False)  # Only the header holds Greek symbols.

    def raw_rows(self) -> Iterator[Row]:
        record: list[str] = []  # the lines of the row being read

        def lines() -> Iterator[str]:
            for line in itertools.islice(_lines(self.text), self.header_line, None):
                record.append(line.strip() + "\n" if self.delimiter == " " else line)
                yield record[-1]
            record.append("")  # It joins a row only if that row's quote is still open.

        quote = None if self.settings.quotes == "text" else '"'
        line = self.header_line + 1
        try:
            for cells in csv.reader(lines(), delimiter=self.delimiter, skipinitialspace=True, quotechar=quote):
                if len(record) > 1:
                    self._check_quotes(line, record, cells)
                yield Row(line, cells)
                line += len(record)
                record.clear()
        except csv.Error as error:
            raise InputError(f"line {line}: {error}. Is a quote left open?") from None

    def _check_quotes(self, line: int, record: list[str], cells: list[str]) -> None:
        """A quoted cell may run over several lines, unless those look like rows of their own."""
        as_text = self.settings.spelled("quotes", "text")
        if not record[-1]:
            raise InputError(f"line {line}: A quote is opened and never closed. Remove it, or give {as_text}.")
        position = next((position for position, cell in enumerate(cells) if is_number(cell)), None)
        alone = csv.reader(record, delimiter=self.delimiter, skipinitialspace=True, quoting=csv.QUOTE_NONE)
        like_rows = sum(position is None or any(map(is_number, row[position : position + 1])) for row in alone)
        if like_rows > 1 and self.settings.quotes is None:
            raise InputError(
                f"line {line}: A quote joins this line and those up to line {line + len(record) - 1} into one row. "
                f"If they are rows of their own, give {as_text}; if not, enclose."
            )


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _unwrapped(text: str) -> Iterator[str]:
    """The first lines. A header whose quoted titles wrap is joined up in its last line, and leaves the others blank."""
    lines = list(itertools.islice(_lines(text), HEADER_WITHIN_LINES))
    for number, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_CELL.search(line[-200:]) and '"' in "".join(lines[number + 1 : number + 4]):
            lines[number + 1] = f"{line.rstrip()} {lines[number + 1]}"
            line = ""
        yield line


def _first_lines(text: str, likely_names: Collection[str]) -> Iterator[Splits]:
    """A header may start with #. That is dropped, unless it belongs to the first name or the line is a mere comment."""
    only_comments = True
    for line in _unwrapped(text):
        splits = _split(line.strip(" \n"))
        if line.lstrip().startswith("#"):
            for delimiter, cells in _split(line.strip(" \n").lstrip("# ")).items():
                may_be_header = only_comments or len(cells) > 1 or any(is_known(cell, likely_names) for cell in cells)
                if may_be_header and not is_known(splits[delimiter][0], likely_names):
                    splits[delimiter] = cells
        elif line.strip():
            only_comments = False
        yield splits


def _split(line: str) -> Splits:
    line = line[:_LONGEST_HEADER]
    # The csv module would join the parts of `"1" 350` into one number.
    is_spaced = _QUOTED_THEN_SPACE.match(line) is not None
    return {
        mark: [line]
        if is_spaced and not (mark.isspace() and f'"{mark}' in line)
        else trimmed(next(csv.reader([line], delimiter=mark, skipinitialspace=True)))
        for mark in _DELIMITERS
    }


def _with_row_names(header: Header, text: str, settings: ReadSettings) -> Header:
    """R and pandas start each row with its name or number, for which the header may have no cell."""
    lines = [line.strip() for line in itertools.islice(_lines(text), header.line, header.line + HEADER_WITHIN_LINES)]
    lines = [line for line in lines if line and not line.startswith("#")]
    width = len(header.cells)
    for delimiter in [header.delimiter] if width > 1 else ["\t", " ", ";", ","]:
        rows = [_split(line)[delimiter] for line in lines[:20]]
        if not rows or any(len(row) != width + 1 for row in rows):
            continue
        names = [row[0] for row in rows]
        are_quoted = all(line.startswith('"') for line in lines[:20])
        are_counted = len(rows) > 1 and any(names == [str(first + n) for n in range(len(rows))] for first in (0, 1))
        if not are_quoted and are_counted and all(map(is_number, lines)):
            if settings.decimal is None and delimiter == " " and len({row[1] for row in rows}) > 1:
                raise InputError(
                    f"line {header.line + 1}: {lines[0]!r} could be one number, or a row's number and its value. "
                    "Remove the space from the numbers, or the numbers from the rows."
                )
            continue
        if (are_quoted or are_counted) if delimiter.isspace() else (are_quoted and all(map(str.isdigit, names))):
            return header._replace(cells=["", *header.cells], delimiter=delimiter)
    return header
