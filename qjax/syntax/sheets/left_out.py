"""The account of the rows of a table that are not read."""

import warnings
from collections.abc import Sequence

from qjax.errors import Notice

_MOST_PLACES = 100


class LeftOut:
    """Gathers the rows by reason, and reports each reason once."""

    def __init__(self, line_word: str) -> None:
        self.line_word = line_word
        self.lines: dict[str, list[int]] = {}
        self.doubtful: set[str] = set()

    def add(self, line: int, reason: str, may_be_data: bool = False) -> None:
        """`reason` completes "Left out as". A row that `may_be_data` gets a warning, and any other a notice."""
        self.lines.setdefault(reason, []).append(line)
        if may_be_data:
            self.doubtful.add(reason)

    def report(self) -> None:
        for reason, lines in self.lines.items():
            category = UserWarning if reason in self.doubtful else Notice
            warnings.warn(f"Left out as {reason}: {self.places(lines)}.", category, stacklevel=1)
        self.lines.clear()

    def places(self, lines: Sequence[int]) -> str:
        more = len(lines) - _MOST_PLACES
        listed = ", ".join(map(str, sorted(lines)[:_MOST_PLACES]))
        return f"{self.line_word} {listed}" + (f" and {more:,} more" if more > 0 else "")
