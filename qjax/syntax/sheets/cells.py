"""What the text of one cell can be: a number, a duration, a spreadsheet's error, or a label."""

import math
import re
from collections.abc import Sequence

from qjax.errors import InputError
from qjax.syntax.sheets.timestamps import parse_timestamp
from qjax.syntax.text import number_from_text

DURATION = re.compile(r"(?:([0-9]{1,9}):(?=[0-5]?[0-9]:))?([0-9]{0,9}):([0-5][0-9](?:[.,][0-9]+)?)")
_FAILED = re.compile(r"#[^\s0-9]\S*[!?]|#[^\s0-9a-z.\-]{2,}|(?i:#N/A(?: .*)?|#Error)")
_DIGIT = re.compile("[0-9]")
_RULE = re.compile(r"[-=_+|:─━═\s]*")


class Exact(str):
    """The text of a cell that was stored as a number, and so has one reading."""


class StoredTime(str):
    """The text of a cell that was stored as a time, as a workbook shows it."""


class Unsaved(str):
    """The text of a formula whose value the workbook does not hold."""


def is_number(cell: str) -> bool:
    """A duration counts as one."""
    if cell.isascii() and cell.replace(".", "", 1).isdigit():
        return True
    try:
        number_from_text(cell)
    except InputError:
        return DURATION.fullmatch(cell.strip()) is not None
    return True


def is_failed(cell: str) -> bool:
    """Whether it is a spreadsheet's error in any language, such as #N/A or #¡DIV/0!, and so starts no comment."""
    return _FAILED.fullmatch(cell.strip()) is not None


def is_value(cell: str) -> bool:
    """Whether it holds a number or an instant, or would but for an error."""
    return is_number(cell) or isinstance(cell, Unsaved) or is_failed(cell) or parse_timestamp(cell) is not None


def is_rule(cells: Sequence[str]) -> bool:
    """Whether a row is only a line that is drawn across the table. A dash or two is an empty cell instead."""
    return all(map(_RULE.fullmatch, cells)) and any(len(cell.strip()) > 2 for cell in cells)


def rough_value(cell: str) -> float:
    """A number or a duration in seconds, under its likeliest reading; NaN for anything else."""
    try:
        return float(cell)
    except ValueError:
        pass
    if duration := DURATION.fullmatch(cell.strip()):
        return seconds_in(duration)
    try:
        return number_from_text(cell)
    except InputError:
        return math.nan


def seconds_in(duration: re.Match[str]) -> float:
    """Two parts are taken as minutes and seconds."""
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in duration.groups())
    return 3600 * hours + 60 * minutes + seconds


def is_other_kind(cell: str, labels: Sequence[str]) -> bool:
    """Whether a cell is empty, a word or a figure, where none of the `labels` in its column is."""

    def kind(text: str) -> str:
        first = text.strip()[:1]
        return "figure" if first.isdigit() else "word" if first.isalpha() else first

    return bool(labels) and kind(cell) not in map(kind, labels)


def is_unlike(cell: str, labels: Sequence[str]) -> bool:
    """Whether a cell is hardly one more of the `labels` in its column, by its kind, its length or its signs."""
    if not labels:
        return False
    return (
        is_other_kind(cell, labels)
        or len(cell.strip()) > 2 * max(map(len, labels)) + 6
        or len(cell.split()) > max(len(label.split()) for label in labels) + 1
        or (all(map(_DIGIT.search, labels)) and not _DIGIT.search(cell))
        or (":" in cell and not any(":" in label for label in labels))
    )


def trimmed(row: Sequence[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
