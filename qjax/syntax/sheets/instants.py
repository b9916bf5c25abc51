"""A log of instants as the gaps between them."""

import datetime
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from qjax.errors import InputError
from qjax.syntax.sheets.cells import DURATION, StoredTime, seconds_in
from qjax.syntax.sheets.numbers import refuse_unsaved
from qjax.syntax.sheets.sheet import Sheet
from qjax.syntax.sheets.timestamps import Date, Timestamp, parse_timestamp
from qjax.syntax.text import located

DATE_ORDERS = ("day-first", "month-first")
_DAY = 86_400
# As a share of the log's span. Without dates, a longer step back may be a new day or a clock that was reset.
_LONGEST_STEP_BACK = 0.1

# The cells of each column of dates, by its position.
DateColumns = Mapping[int, Sequence[str]]


def is_date(cell: str) -> bool:
    stamp = parse_timestamp(cell)
    return stamp is not None and stamp.date is not None and stamp.seconds == 0


class Log:
    def __init__(self, title: str, cells: Sequence[str], lines: Sequence[int], sheet: Sheet) -> None:
        self.title = title
        self.cells = cells
        self.lines = lines
        self.sheet = sheet

    def takes_dates_from(self, dates: DateColumns) -> bool:
        """Times of day go with the file's one column of dates."""
        return len(dates) == 1 and self._stamp(0).date is None

    def is_dated(self, dates: DateColumns) -> bool:
        return self._stamp(0).date is not None or self.takes_dates_from(dates)

    def seconds(self, dates: DateColumns, date_order: str | None) -> np.ndarray:
        """The instants of a column of timestamps, from the midnight before the first."""
        stamps = [self._stamp(row) for row in range(len(self.cells))]
        for row, stamp in enumerate(stamps):
            for part, word in (("date", "date"), ("offset", "time zone")):
                if (getattr(stamp, part) is None) != (getattr(stamps[0], part) is None):
                    raise self._refusal(row, f"Only one of this and {self.cells[0]} has a {word}. Write both alike.")
        seconds = np.array([stamp.seconds - (stamp.offset or 0) for stamp in stamps])
        days = [stamp.date for stamp in stamps]
        if self.takes_dates_from(dates):
            (column,) = dates.values()
            days = [day.date if day else None for day in map(parse_timestamp, column)]
        if days[0] is None:
            return self._across_midnight(seconds)
        return seconds + _DAY * self._day_numbers(days, date_order)

    def gaps(self, instants: np.ndarray, is_dated: bool) -> np.ndarray:
        """In the order of time, whether the log has its earliest or its latest instant first."""
        steps = np.diff(instants)
        backward = np.flatnonzero(steps < 0 if np.sign(steps).sum() >= 0 else steps > 0)
        if len(backward):
            longest = backward[np.abs(steps[backward]).argmax()]
            if not is_dated and abs(steps[longest]) > _LONGEST_STEP_BACK * np.ptp(instants):
                problem = "The instants are far out of order here. Give their dates too, or sort them if they are of"
                raise self._refusal(longest + 1, f"{problem} one day. If they are gaps, leave out --instants.")
            places = self.sheet.left_out.places(np.take(self.lines, backward + 1).tolist())
            warnings.warn(f"The instants are out of order at {places}. They are sorted.", stacklevel=1)
        return np.diff(np.sort(instants))

    def _place(self, row: int) -> str:
        return f"{self.sheet.line_word} {self.lines[row]}, column {self.title}"

    def _refusal(self, row: int, problem: str) -> InputError:
        return InputError(f"{self._place(row)}: {problem}")

    def _stamp(self, row: int) -> Timestamp:
        cell = self.cells[row]
        if duration := DURATION.fullmatch(cell.strip()):
            return Timestamp(None, self._on_the_clock(row, seconds_in(duration), has_hours=bool(duration[1])), None)
        stamp = parse_timestamp(cell)
        if stamp is None:
            with located(self._place(row)):
                refuse_unsaved(cell)
                raise InputError(f"Expected a date or a time of day; got {cell!r:.60}.")
        return stamp

    def _on_the_clock(self, row: int, seconds: float, has_hours: bool) -> float:
        clock = "hh:mm" if isinstance(self.cells[row], StoredTime) else self.sheet.settings.clock
        if not has_hours and clock is None:
            choice = self.sheet.settings.spelled("clock", "hh:mm")
            problem = "could be hours and minutes, or minutes and seconds"
            raise self._refusal(row, f"{self.cells[row]} {problem}. Give {choice}, or mm:ss.")
        return seconds if has_hours or clock == "mm:ss" else 60 * seconds

    def _across_midnight(self, seconds: np.ndarray) -> np.ndarray:
        """A step of more than half a day against the log's direction passes midnight."""
        steps = np.diff(seconds)
        direction = 1 if np.sign((steps + _DAY / 2) % _DAY - _DAY / 2).sum() >= 0 else -1
        is_new_day = direction * steps < -_DAY / 2
        if is_new_day.any():
            places = self.sheet.left_out.places(np.compress(is_new_day, self.lines[1:]).tolist())
            warnings.warn(f"The times have no dates, and are taken to pass one midnight at {places}.", stacklevel=1)
        return seconds + direction * _DAY * np.append(0, is_new_day.cumsum())

    def _day_numbers(self, dates: Sequence[Date | None], date_order: str | None) -> np.ndarray:
        """Days since the first date. Day and month are in the one order that suits every date."""
        readings = []
        failures = []
        for order in [date_order] if date_order else DATE_ORDERS:
            numbers = {date: _day_number(date, order) for date in set(dates)}
            days = np.array([numbers[date] for date in dates])
            if days.all():
                readings.append(days - days[0])
            else:
                failures.append(int(days.argmin()))
        if not readings:
            raise self._refusal(max(failures), "The date is missing, or does not exist in the order of the others.")
        if (differs := readings[0] != readings[-1]).any():
            problem = "The date could have its day or its month first. Give --dates day-first, or month-first."
            raise self._refusal(int(differs.argmax()), problem)
        return readings[0]


def _day_number(date: Date | None, order: str) -> int:
    """0 if there is no such day."""
    if date is None:
        return 0
    if date.is_open and order == "day-first":
        date = date._replace(month=date.day, day=date.month)
    try:
        return datetime.date(date.year, date.month, date.day).toordinal()
    except ValueError:
        return 0
