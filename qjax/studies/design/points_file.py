"""A list of points from a CSV file, whatever its delimiter, decimal mark, title and blank rows."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qjax.errors import InputError
from qjax.studies.design.factors import ListedFactor
from qjax.studies.scope import LABEL, Scope
from qjax.studies.values import Option, number_column
from qjax.syntax.names import find_name
from qjax.syntax.text import TWO_READINGS, UNREADABLE, located, number_from_text, two_readings_error
from qjax.syntax.toml_text import parse_toml

# A header with one name has no delimiter. The semicolon then wins, which leaves decimal commas alone.
_DELIMITERS = (";", ",", "\t", "|", " ")
_HEADER_WITHIN_LINES = 100
_BLOCK_ROWS = 50_000
_FAILED_CELL = re.compile(r"#[#A-Z][#A-Z/0!?]+")  # A spreadsheet's #DIV/0! does not start a comment.
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


class PointsFile:
    """Finds the header when it is made, so that the names can be declared before the cells are read."""

    def __init__(self, text: str, likely_names: Collection[str]) -> None:
        self.text = text
        self.header_line, self.delimiter, self.header = _find_header(text, likely_names)

    def read(self, names: list[str], scope: Scope) -> tuple[ListedFactor, dict[str, tuple[Option, ...]]]:
        """`names` has one entry for each cell of the header, empty where that is."""
        marks = _DecimalMarks()
        blocks: dict[str, list[np.ndarray]] = {name: [] for name in names if name}
        options = {name: _Options(name, scope) for name in blocks if name == LABEL or not scope.is_numeric(name)}
        rows = self._rows()
        while block := list(itertools.islice(rows, _BLOCK_ROWS)):
            lines, cells = zip(*block, strict=True)
            for position, (name, column) in enumerate(zip(names, zip(*cells, strict=True), strict=True)):
                if not name:
                    _check_unnamed(position, column, lines)
                elif name in options:
                    blocks[name].append(options[name].positions(column, lines))
                else:
                    blocks[name].append(marks.numbers(name, column, lines))
        if not any(blocks.values()):
            raise InputError(f"There are no points below the header in line {self.header_line}.")
        marks.check(comma_is_usual=self.delimiter == ";" and len(names) > 1)
        columns = {name: np.concatenate(parts) for name, parts in blocks.items()}
        for name in columns.keys() - options.keys():
            with located(f"column {name}"):
                columns[name] = number_column(scope.kind(name), columns[name])
        return ListedFactor(columns), {name: tuple(found.options) for name, found in options.items()}

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        lines: Iterator[str] = itertools.islice(_lines(self.text), self.header_line, None)
        if self.delimiter == " ":
            lines = (line.strip() + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        width = len(self.header)
        has_labels = find_name(self.header[0], [LABEL]) is not None
        try:
            for row in reader:
                line = self.header_line + reader.line_num
                first = row[0].strip() if row else ""
                if not first and not "".join(row).strip():
                    continue
                if (
                    first.startswith("#")
                    and not (has_labels and len(row) == width)
                    and not _FAILED_CELL.fullmatch(first)
                ):
                    continue
                if first == self.header[0] and _trimmed(row) == self.header:
                    continue
                if len(row) != width:
                    row = _trimmed(row)
                    if len(row) > width:
                        hint = " With decimal commas, separate the columns by semicolons." * (self.delimiter == ",")
                        raise InputError(f"line {line}: There are {len(row)} cells, but {width} columns.{hint}")
                    row += [""] * (width - len(row))
                yield line, row
        except csv.Error as error:
            raise InputError(f"line {self.header_line + reader.line_num}: {error}. Is a quote left open?") from None


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    try:
        number_from_text(cell)
    except InputError:
        return False
    return True


def _find_header(text: str, likely_names: Collection[str]) -> tuple[int, str, list[str]]:
    """The line above the first numbers that holds the most names, split by the delimiter that shows them best."""

    def is_name(cell: str) -> bool:
        try:
            return find_name(cell, likely_names) is not None
        except InputError:
            return True

    best: tuple[Any, ...] = ()
    for number, line in enumerate(itertools.islice(_lines(text), _HEADER_WITHIN_LINES), start=1):
        line = line[:10_000].strip(" \n").lstrip("# ")
        splits = [_trimmed(next(csv.reader([line], delimiter=mark, skipinitialspace=True))) for mark in _DELIMITERS]
        filled = [[cell for cell in cells if cell] for cells in splits]
        if not best and any(len(cells) > 1 and all(map(_is_number, cells)) for cells in filled):
            raise InputError(f"line {number}: Numbers come before any header. Start with a row of names.")
        if best and any(cells and 2 * sum(map(_is_number, cells)) > len(cells) for cells in filled[:4]):
            break
        for rank, (cells, words) in enumerate(zip(splits, filled, strict=True)):
            if words and not any(map(_is_number, words)):
                known = sum(map(is_name, words[:200]))
                if _DELIMITERS[rank] != " " or known == len(words):
                    best = max(best, (known == len(words), known, len(words), -number, -rank, cells))
    if not best:
        raise InputError("There is no header. The file must start with a row of names, such as lam,mu.")
    return -best[3], _DELIMITERS[-best[4]], best[5]


def _check_unnamed(position: int, cells: tuple[str, ...], lines: tuple[int, ...]) -> None:
    """A column with no name may be empty or, as pandas and R write one, the first and hold row numbers."""
    for cell, line in zip(cells, lines, strict=True):
        if cell.strip() and not (position == 0 and cell.strip().isdigit()):
            raise InputError(f"line {line}: Column {position + 1} holds {cell!r:.40}, but has no name in the header.")


@dataclass
class _DecimalMarks:
    """Reads numbers, and settles from the whole file whether 1,500 and 1.500 are decimals."""

    certain: set[str] = field(default_factory=set)
    doubtful: dict[str, tuple[str, str]] = field(default_factory=dict)  # mark -> its first place and cell

    def numbers(self, name: str, cells: tuple[str, ...], lines: tuple[int, ...]) -> np.ndarray:
        joined = "".join(cells)
        for mark in ".,":
            if mark in joined:
                self._note(mark, name, cells, lines)
        try:
            if "_" not in joined:
                return np.array([float(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            pass
        numbers = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                if not cell.strip():
                    raise InputError("The cell is empty.")
                numbers[row] = number_from_text(cell)
            except InputError as error:
                raise InputError(f"line {lines[row]}, column {name}: {error}") from None
        return numbers

    def _note(self, mark: str, name: str, cells: tuple[str, ...], lines: tuple[int, ...]) -> None:
        for cell, line in zip(cells, lines, strict=True):
            if mark in cell:
                if TWO_READINGS.fullmatch(cell.strip()):
                    self.doubtful.setdefault(mark, (f"line {line}, column {name}", cell))
                elif mark not in self.certain and cell.count(mark) == 1 and cell.rfind(mark) == _last_mark(cell):
                    self.certain.add(mark)

    def check(self, comma_is_usual: bool) -> None:
        seen = self.certain | self.doubtful.keys()
        for mark, (place, cell) in self.doubtful.items():
            others = seen - {mark}
            if (others and self.certain != {mark}) or (mark == "," and not self.certain and not comma_is_usual):
                with located(place):
                    raise two_readings_error(cell)


def _last_mark(cell: str) -> int:
    return max(cell.rfind("."), cell.rfind(","))


class _Options:
    """The distinct values of a column that does not hold numbers."""

    def __init__(self, name: str, scope: Scope) -> None:
        self.name, self.scope = name, scope
        self.options: list[Option] = []
        self.by_cell: dict[str, int] = {}
        self.by_meaning: dict[str, int] = {}

    def positions(self, cells: tuple[str, ...], lines: tuple[int, ...]) -> np.ndarray:
        for cell, line in zip(cells, lines, strict=True):
            if cell not in self.by_cell:
                with located(f"line {line}, column {self.name}"):
                    option = self._read(cell.strip())
                self.by_cell[cell] = self.by_meaning.setdefault(repr(option.document), len(self.options))
                if self.by_cell[cell] == len(self.options):
                    self.options.append(option)
        return np.array([self.by_cell[cell] for cell in cells])

    def _read(self, cell: str) -> Option:
        if UNREADABLE in cell:
            raise InputError("The text is in a code page that cannot be recognised. Save the file as UTF-8.")
        if self.name == LABEL:
            return Option(cell, cell, cell)
        if not cell:
            raise InputError("The cell is empty.")
        return self.scope.option(self.name, parse_toml(f"cell = {cell}")["cell"] if cell[0] in "[{" else cell)
