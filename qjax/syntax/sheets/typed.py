"""Values that have types of their own as cells, and a DataFrame as a table."""

import datetime
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from qjax.errors import InputError, Notice
from qjax.syntax.sheets.cells import Exact, StoredTime
from qjax.syntax.sheets.header import Header
from qjax.syntax.sheets.rows import Row
from qjax.syntax.sheets.settings import ReadSettings
from qjax.syntax.sheets.sheet import Sheet

if TYPE_CHECKING:
    import pandas as pd


class FrameSheet(Sheet):
    """A DataFrame. An index that has a name is a column, and rows count from 0."""

    line_word = "row"
    has_notes = False

    def __init__(self, frame: "pd.DataFrame", settings: ReadSettings) -> None:
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        self.frame = frame.reset_index(named) if named else frame
        super().__init__(Header(-1, [str(name).strip() for name in self.frame.columns]), settings)
        if not self.header:
            raise InputError("There are no columns.")
        if None in frame.index.names and self.frame.index.dtype.kind not in "iu":
            warnings.warn("Left out as it has no name: the index of the points.", Notice, stacklevel=1)

    def raw_rows(self) -> Iterator[Row]:
        rows = zip(self.frame.itertuples(index=False, name=None), self.frame.isna().to_numpy(), strict=True)
        for number, (values, missing) in enumerate(rows):
            cells = ["" if absent else as_text(value) for value, absent in zip(values, missing, strict=True)]
            if not "".join(cells).strip():  # To skip it would shift the results against the frame.
                raise InputError(f"row {number}: The row is empty.")
            yield Row(number, cells)


def as_text(value: object, shows_seconds: bool = True) -> str:
    """A time that is shown as 3:00 stays so: whoever typed it may have meant minutes, where Excel takes hours."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | float | np.number):
        return Exact(value)
    if isinstance(value, np.ndarray | tuple):
        return str(np.asarray(value).tolist())
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value.replace(tzinfo=None)) - datetime.datetime.min
    if isinstance(value, datetime.timedelta) and value.days >= 0:
        minutes, seconds = divmod(value.total_seconds(), 60)
        clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}"
        return StoredTime(f"{clock}:{seconds:09.6f}".rstrip("0").rstrip(".") if seconds or shows_seconds else clock)
    return str(value)
