"""One column of observed times from a file."""

import warnings
from pathlib import Path

import numpy as np

from qjax.errors import InputError
from qjax.syntax.names import resolve_name
from qjax.syntax.sheets import open_sheet
from qjax.syntax.sheets.numbers import NumberReader
from qjax.syntax.sheets.settings import ReadSettings
from qjax.syntax.text import located


def read_times(path: Path, column: str | None, settings: ReadSettings) -> tuple[str, np.ndarray]:
    """The column's title and its times. `column` may be None if the file has only one."""
    with located(str(path)):
        sheet = open_sheet(path, [column] if column else [], settings, needs_header=False)
        titles = [title for title in sheet.header if title]
        if column is None and len(titles) > 1:
            raise InputError(f"Say which column holds the times, with --column. Choose from: {', '.join(titles):.300}.")
        title = resolve_name("column", column or titles[0], titles)
        if titles.count(title) > 1:
            raise InputError(f"Several columns are named {title!r}.")
        position = sheet.header.index(title)
        reader = NumberReader(settings, sheet.usual_mark, sheet.line_word)
        parts = [np.empty(0)]
        empty = 0
        for block in sheet.blocks(set(range(min(len(sheet.header), 3))) - {position}):
            filled = [row for row, cell in enumerate(block.columns[position]) if cell.strip()]
            empty += len(block.lines) - len(filled)
            lines = [block.lines[row] for row in filled]
            times = reader.read(title, [block.columns[position][row] for row in filled], lines)
            for row in np.flatnonzero(~np.isfinite(times) | (times < 0)):
                problem = f"A time must be finite and zero or more; got {times[row]:g}."
                raise InputError(f"{sheet.line_word} {lines[row]}, column {title}: {problem}")
            parts.append(times)
        reader.check()
    if empty:
        warnings.warn(f"Empty cells of the column {title} are left out: {empty:,}.", stacklevel=1)
    return title, np.concatenate(parts)
