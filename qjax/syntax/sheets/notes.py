"""Rows that hold no value: the units below a header, and the notes below a table."""

import re
import warnings
from collections.abc import Iterator

from qjax.syntax.sheets.cells import is_unlike
from qjax.syntax.sheets.left_out import LeftOut
from qjax.syntax.sheets.rows import SAMPLE_ROWS, Roles, Row

_UNIT = re.compile(r"[(\[].*[)\]]|(?:1|[^\W\d]+)?\s*(?:/|per )\s*(?:h|s|d|min|sec|hr)\w*|m?s|h|%|(?:sec|min|hour)\w*")
_SENTENCE = re.compile(r"[^\W\d]{2}\W+(?:\S+\s+)?[^\W\d]{2}|[^\W\d]:|^[(*©]")


def without_notes(rows: Iterator[Row], roles: Roles, left_out: LeftOut, fills_empty: bool) -> Iterator[Row]:
    """A row with no value amid the data is passed on, as it may be a point whose values are missing."""
    sample: list[Row] = []
    waiting: list[Row] = []
    for row in rows:
        if not roles.holds_a_value(row.cells):
            if not (sample or waiting) and _holds_units(row, roles):
                left_out.add(row.line, f"units, which convert nothing ({_excerpt(row)})", may_be_data=True)
            else:
                waiting.append(row)
            continue
        if len(sample) < SAMPLE_ROWS:
            sample.append(row)
        for other in waiting:
            if fills_empty and _reads_as_a_note(other, roles, sample):
                _warn_of_filling(other, left_out)
            yield other
        waiting.clear()
        yield row

    footer = None
    for row in waiting:
        if sample and not footer and (row.follows_blank or _reads_as_a_note(row, roles, sample)):
            footer = f"a note below the table ({_excerpt(row)})"
        if footer:
            left_out.add(row.line, footer, may_be_data=True)
        else:
            if fills_empty and not re.search("[0-9]", "".join(row.cells)):  # A footer of one word is like a label.
                _warn_of_filling(row, left_out)
            yield row


def _warn_of_filling(row: Row, left_out: LeftOut) -> None:
    place = left_out.places([row.line])
    warnings.warn(f"{place} ({_excerpt(row)}) holds no value, and is read as a point.", stacklevel=1)


def _holds_units(row: Row, roles: Roles) -> bool:
    units = [cell for position in roles.numbers if (cell := row.cells[position].strip(" -").lower())]
    return bool(units) and all(map(_UNIT.fullmatch, units))


def _reads_as_a_note(row: Row, roles: Roles, sample: list[Row]) -> bool:
    position, text = next((position, cell) for position, cell in enumerate(row.cells) if cell.strip())
    if position in roles.texts:
        return is_unlike(text, [other.cells[position] for other in sample])
    return _SENTENCE.search(text.strip()) is not None


def _excerpt(row: Row) -> str:
    text = " ".join(" ".join(row.cells).split())
    return repr(text if len(text) <= 40 else f"{text[:37]}...")
