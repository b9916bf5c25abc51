"""A table in a text file, whatever its encoding, delimiter and title."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator

from qjax.errors import InputError
from qjax.syntax.sheets.numbers import is_number
from qjax.syntax.sheets.settings import ReadSettings
from qjax.syntax.sheets.sheet import HEADER_WITHIN_LINES, Row, Sheet, find_header, trimmed
from qjax.syntax.text import decode, is_code_page

# A header with one name has no delimiter. The semicolon then wins, which leaves decimal commas alone.
_DELIMITERS = (";", ",", "\t", "|", " ")
_OPEN_CELL = re.compile(r'(?:^|[;,\t|])"[^"]+\Z')
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


class DelimitedText(Sheet):
    def __init__(
        self, content: bytes, likely_names: Collection[str], settings: ReadSettings, needs_header: bool
    ) -> None:
        self.settings = settings
        self.text = decode(content, settings.encoding)
        header = find_header(map(_splits, _unwrapped(self.text)), likely_names, needs_header)
        self.header = header.cells
        self.header_line = header.line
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


def _splits(line: str) -> dict[str, list[str]]:
    line = line[:10_000].strip(" \n").lstrip("# ")
    return {mark: trimmed(next(csv.reader([line], delimiter=mark, skipinitialspace=True))) for mark in _DELIMITERS}
