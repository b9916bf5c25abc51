"""The rows of a table, and what its columns are for."""

from collections.abc import Collection
from typing import NamedTuple

from qjax.syntax.sheets.cells import is_value

# So many of the first rows show what the labels of a table look like.
SAMPLE_ROWS = 1000


class Row(NamedTuple):
    line: int
    cells: list[str]
    follows_blank: bool = False


class Roles(NamedTuple):
    """The positions of the columns that must hold numbers, and of those that may hold any text."""

    numbers: Collection[int]
    texts: Collection[int]

    def holds_a_value(self, cells: list[str]) -> bool:
        if not self.numbers:
            return any(cell.strip() for position, cell in enumerate(cells) if position not in self.texts)
        return any(map(is_value, map(cells.__getitem__, self.numbers)))
