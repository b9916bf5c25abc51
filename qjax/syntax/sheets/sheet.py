"""What all tables share, whatever they are stored in. Each row below the header is read, or reported as left out."""

import itertools
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from qjax.errors import InputError
from qjax.syntax.sheets.cells import is_failed, is_rule, trimmed
from qjax.syntax.sheets.header import Header
from qjax.syntax.sheets.left_out import LeftOut
from qjax.syntax.sheets.notes import without_notes
from qjax.syntax.sheets.rows import Roles, Row
from qjax.syntax.sheets.settings import ReadSettings
from qjax.syntax.sheets.totals import Totals

_BLOCK_ROWS = 50_000


class Block(NamedTuple):
    """Some rows of a sheet, column by column."""

    lines: tuple[int, ...]
    columns: list[tuple[str, ...]]


class Sheet:
    """A table whose header is known. A subclass supplies the rows below it."""

    usual_mark: str | None = None  # the decimal mark that goes with the delimiter
    guessed_encoding = False
    line_word = "line"
    has_notes = True  # whether a row may be a comment, a rule or a footer
    wide_row_hint = ""

    def __init__(self, header: Header, settings: ReadSettings) -> None:
        self.header = header.cells
        self.header_line = header.line
        self.settings = settings
        self.left_out = LeftOut(self.line_word)
        for line in header.rivals:
            self.left_out.add(line, f"above the header on {self.line_word} {header.line}", may_be_data=True)
        # Only a workbook has these.
        self.hidden_lines: Collection[int] = ()
        self.summing_formulas: Mapping[int, Collection[int]] = {}
        self.merged_copies: set[tuple[int, int]] = set()  # by line and position

    def raw_rows(self) -> Iterator[Row]:
        raise NotImplementedError

    def blocks(self, roles: Roles) -> Iterator[Block]:
        """The rows of data, each as wide as the header. The others are reported after the last block."""
        rows = self._filled_rows(roles)
        if self.has_notes:
            rows = without_notes(rows, roles, self.left_out, fills_empty=self.settings.empty is not None)
        rows = self._without_hidden(self._without_totals(map(self._fitted, rows), roles))
        while block := list(itertools.islice(rows, _BLOCK_ROWS)):
            lines, cells, _ = zip(*block, strict=True)
            yield Block(lines, list(zip(*cells, strict=True)))
        self.left_out.report()

    def _filled_rows(self, roles: Roles) -> Iterator[Row]:
        """Each has a cell for every column, and maybe more."""
        blanks: list[int] = []  # Those after the last row lie outside the table.
        for line, cells, _ in self.raw_rows():
            if not "".join(cells).strip():
                blanks.append(line)
                continue
            for blank in blanks:
                self.left_out.add(blank, "blank")
            cells += [""] * (len(self.header) - len(cells))
            if reason := self._why_no_data(cells, roles):
                self.left_out.add(line, reason)
            else:
                yield Row(line, cells, follows_blank=bool(blanks))
            blanks.clear()

    def _why_no_data(self, cells: list[str], roles: Roles) -> str | None:
        first = cells[0].strip()
        if first == self.header[0] and trimmed(cells) == self.header:
            return "a repeat of the header"
        if not self.has_notes or first[:1].isalnum():
            return None
        if is_rule(cells):
            return "a ruled line"
        if not first.startswith("#") or is_failed(first):
            return None
        # A label such as #1041 starts no comment, if the rest of its row is data.
        is_data = 0 in roles.texts and len(trimmed(cells)) <= len(self.header) and roles.holds_a_value(cells)
        return None if is_data else "a comment"

    def _fitted(self, row: Row) -> Row:
        width = len(self.header)
        if len(row.cells) == width:
            return row
        if (filled := len(trimmed(row.cells))) > width:
            problem = f"There are {filled} cells, but {width} columns.{self.wide_row_hint}"
            raise InputError(f"{self.line_word} {row.line}: {problem}")
        return row._replace(cells=row.cells[:width])

    def _without_hidden(self, rows: Iterator[Row]) -> Iterator[Row]:
        read = []
        for row in rows:
            if row.line in self.hidden_lines:
                if self.settings.hidden == "skip":
                    self.left_out.add(row.line, "hidden")
                    continue
                read.append(row.line)
            yield row
        if read and self.settings.hidden is None:
            warnings.warn(
                f"Rows that are hidden or filtered out are read as data: {self.left_out.places(read)}. To leave them "
                f"out, give {self.settings.spelled('hidden', 'skip')}; if they are data, keep.",
                stacklevel=1,
            )

    def _without_totals(self, rows: Iterator[Row], roles: Roles) -> Iterator[Row]:
        if self.settings.totals == "keep":
            yield from rows
            return
        skip = self.settings.totals == "skip"
        totals = []
        last_data = 0
        for row, is_total in Totals(roles, self.summing_formulas).marked(rows):
            if is_total:
                totals.append(row.line)
            else:
                last_data = row.line
            if not (is_total and skip):
                yield row
        if skip:
            for line in totals:  # Amid the data it may be a mere namesake.
                self.left_out.add(line, "totals", may_be_data=line < last_data)
        elif totals:
            warnings.warn(
                f"What looks like a row of totals is read as data: {self.left_out.places(totals)}. To leave it out, "
                f"give {self.settings.spelled('totals', 'skip')}; if it is data, keep.",
                stacklevel=1,
            )
