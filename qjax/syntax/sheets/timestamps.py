"""Dates and times of day, as logs write them."""

import re
from typing import NamedTuple

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_TIMESTAMP = re.compile(
    r"\[?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?P<date>[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}"
    r"|[0-9]{1,2}[-/.][0-9]{1,2}[-/.](?:[0-9]{4}|[0-9]{2})"
    rf"|[0-9]{{1,2}}[-/ ]{_MONTH}[-/ ](?:[0-9]{{4}}|[0-9]{{2}})"
    rf"|{_MONTH} +[0-9]{{1,2}},? [0-9]{{4}})?"
    r"(?:(?(date)(?:T|:|,?\s+))"
    r"(?P<hour>[01]?[0-9]|2[0-3]):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9](?:[.,][0-9]+)?))?"
    r"(?:\s*(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+][0-9]{2}(?::?[0-9]{2})?)?(?: UTC)?)?\]?",
    re.IGNORECASE,
)


class Date(NamedTuple):
    """`is_open` if the text does not say which of `month` and `day` is which; they are then in its order."""

    year: int
    month: int
    day: int
    is_open: bool


class Timestamp(NamedTuple):
    date: Date | None
    seconds: float  # since midnight
    offset: int | None  # of its zone, in seconds ahead of UTC


def parse_timestamp(cell: str) -> Timestamp | None:
    """A date, a time of day or both; None for anything else."""
    found = _TIMESTAMP.fullmatch(cell.strip())
    if found is None or not (found["date"] or found["hour"]):
        return None
    hour = int(found["hour"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    seconds = 3600 * hour + 60 * int(found["minute"] or 0) + float((found["second"] or "0").replace(",", "."))
    date = _date(found["date"]) if found["date"] else None
    return Timestamp(date, seconds, _offset(found["zone"]) if found["zone"] else None)


def _date(text: str) -> Date:
    figures = re.findall("[0-9]+", text)
    if len(figures[0]) == 4:
        return Date(int(figures[0]), int(figures[1]), int(figures[2]), is_open=False)
    year = int(figures[-1]) + 2000 * (len(figures[-1]) == 2)
    if name := re.search("[a-z]{3}", text.lower()):
        return Date(year, _MONTHS.index(name[0]) + 1, int(figures[0]), is_open=False)
    return Date(year, int(figures[0]), int(figures[1]), is_open=True)


def _offset(zone: str) -> int:
    digits = re.sub("[^0-9]", "", zone).ljust(4, "0")
    return (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in zone else 1)
