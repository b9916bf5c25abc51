"""The numbers in the cells of a table: decimal marks, thousands, percentages and durations."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.errors import InputError
from qjax.syntax.sheets.settings import SECONDS_IN, ReadSettings
from qjax.syntax.text import TWO_READINGS, number_from_text, two_readings_error

_DURATION = re.compile(r"(?:([0-9]{1,9}):(?=[0-5]?[0-9]:))?([0-9]{0,9}):([0-5][0-9](?:[.,][0-9]+)?)")
_OTHER_MARK = {".": ",", ",": "."}
_IN_THOUSANDS = {
    mark: re.compile(rf"[-+−]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+(?:[{other}][0-9]+)?\s*%?")
    for mark, other in _OTHER_MARK.items()
}


class Exact(str):
    """The text of a cell that was stored as a number, and so has one reading."""


def is_number(cell: str) -> bool:
    try:
        number_from_text(cell)
    except InputError:
        return _DURATION.fullmatch(cell.strip()) is not None
    return True


class _Doubt(NamedTuple):
    """A cell such as 1.200. With a zero at its end, it is unlikely to be a decimal beside numbers that have none."""

    place: str
    cell: str
    ends_in_zero: bool


class NumberReader:
    """Reads columns of numbers, and then settles from the whole file whether 1,500 and 1.500 were decimals."""

    def __init__(self, settings: ReadSettings, usual_mark: str | None, line_word: str) -> None:
        self.settings = settings
        self.usual_mark = usual_mark
        self.line_word = line_word
        self.certain: set[str] = set()  # the marks that some cell shows to be decimal
        self.doubts: dict[tuple[str, str], _Doubt] = {}  # by column and mark
        self.largest_whole: dict[str, float] = {}  # by column, among cells of up to three bare digits

    def read(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        joined = "".join(cells)
        decimal = self.settings.decimal
        if decimal is None:
            self._note_marks(name, [mark for mark in ".," if mark in joined], cells, lines)
        try:
            if "_" not in joined and not (decimal and _OTHER_MARK[decimal] in joined):
                return np.array([float(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            pass
        numbers = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                numbers[row] = float(cell) if isinstance(cell, Exact) else self._number(cell.strip())
            except InputError as error:
                raise InputError(f"{self.line_word} {lines[row]}, column {name}: {error}") from None
        return numbers

    def _number(self, cell: str) -> float:
        if cell in ("", "-", "–") and self.settings.empty is not None:
            return self.settings.empty
        if not cell:
            hint = "" if self.settings.as_options else " To read such cells as a number, give empty = 0 under [read]."
            raise InputError(f"The cell is empty.{hint}")
        if duration := _DURATION.fullmatch(cell):
            return self._duration(duration)
        if self.settings.decimal and (thousands := _OTHER_MARK[self.settings.decimal]) in cell:
            if not _IN_THOUSANDS[thousands].fullmatch(cell):
                raise InputError(f"{cell!r:.60} is no number with {self.settings.decimal!r} as the decimal mark.")
            cell = cell.replace(thousands, "")
        return number_from_text(cell)

    def _duration(self, duration: re.Match[str]) -> float:
        unit, spelled = self.settings.duration_unit, self.settings.spelled
        if unit is None:
            raise InputError(
                f"{duration[0]} is a duration. Say in which unit to count it: give "
                f"{spelled('duration_unit', 'seconds')}, or minutes or hours."
            )
        hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in duration.groups())
        total = 3600 * hours + 60 * minutes + seconds
        if duration[1] is None and self.settings.clock is None and unit != "seconds":
            raise InputError(
                f"{duration[0]} could be minutes and seconds, or hours and minutes. "
                f"Give {spelled('clock', 'mm:ss')}, or hh:mm."
            )
        if duration[1] is None and self.settings.clock == "hh:mm":
            total *= 60
        return total / SECONDS_IN[unit]

    def _note_marks(self, name: str, marks: list[str], cells: Sequence[str], lines: Sequence[int]) -> None:
        wholes = [int(text) for cell in cells if len(text := cell.strip()) <= 3 and text.isdecimal()]
        if wholes:
            self.largest_whole[name] = max(self.largest_whole.get(name, 0), *wholes)
        for mark in marks:
            for cell, line in zip(cells, lines, strict=True):
                if mark not in cell or isinstance(cell, Exact):
                    continue
                if TWO_READINGS.fullmatch(cell := cell.strip()):
                    doubt = self.doubts.get((name, mark))
                    if doubt is None or (cell.endswith("0") and not doubt.ends_in_zero):
                        place = f"{self.line_word} {line}, column {name}"
                        self.doubts[name, mark] = _Doubt(place, cell, ends_in_zero=cell.endswith("0"))
                elif cell.count(mark) > 1:
                    self.certain.add(_OTHER_MARK[mark])
                elif mark not in self.certain and cell.rfind(mark) > cell.rfind(_OTHER_MARK[mark]):
                    self.certain.add(mark)

    def check(self) -> None:
        """Refuse a cell that was read as a decimal if the file speaks against that; warn if nothing speaks for it."""
        seen = self.certain | {mark for _, mark in self.doubts}
        for (name, mark), doubt in self.doubts.items():
            if self.certain == {mark}:
                continue
            setting = self.settings.spelled("decimal", _OTHER_MARK[mark])
            message = (
                f"{doubt.place}: {two_readings_error(doubt.cell)} "
                f"Or give the file's decimal mark: {setting} makes it thousands."
            )
            whole = self.largest_whole.get(name)
            stands_out = whole is not None and doubt.ends_in_zero
            is_unusual = mark != (self.usual_mark or ".")
            # Between commas a point is the rule, so it takes more to refuse it.
            if len(seen) > 1 or is_unusual or (whole or 0) >= 100 or (stands_out and self.usual_mark != "."):
                raise InputError(message)
            if stands_out or self.usual_mark is None:
                warnings.warn(f"{message} It is read as a decimal.", stacklevel=1)
