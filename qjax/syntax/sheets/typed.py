"""Tables whose cells have types of their own: workbooks and DataFrames."""

import contextlib
import datetime
import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import numpy as np

from qjax.errors import InputError
from qjax.limits import MAX_POINTS_FILE_BYTES, MAX_STUDY_NAMES
from qjax.syntax.names import resolve_name
from qjax.syntax.sheets.numbers import Exact
from qjax.syntax.sheets.settings import ReadSettings
from qjax.syntax.sheets.sheet import Header, Row, Sheet, find_header, trimmed

if TYPE_CHECKING:
    import pandas as pd
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


class FrameSheet(Sheet):
    """A DataFrame. An index that has a name is a column, and rows count from 0."""

    line_word = "row"
    has_comments = False
    header_line = -1

    def __init__(self, frame: "pd.DataFrame", settings: ReadSettings) -> None:
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        self.frame = frame.reset_index(named) if named else frame
        self.header = [str(name).strip() for name in self.frame.columns]
        self.settings = settings
        if not self.header:
            raise InputError("There are no columns.")

    def raw_rows(self) -> Iterator[Row]:
        rows = zip(self.frame.itertuples(index=False, name=None), self.frame.isna().to_numpy(), strict=True)
        for number, (values, missing) in enumerate(rows):
            cells = ["" if absent else _as_text(value) for value, absent in zip(values, missing, strict=True)]
            if not any(cells):  # To skip it would shift the results against the frame.
                raise InputError(f"row {number}: The row is empty.")
            yield Row(number, cells)


class WorkbookSheet(Sheet):
    line_word = "row"

    def __init__(self, sheet: "ReadOnlyWorksheet", header: Header, settings: ReadSettings) -> None:
        self.sheet = sheet
        self.header = header.cells
        self.header_line = header.line
        self.settings = settings

    def raw_rows(self) -> Iterator[Row]:
        with _reading_workbook():
            for line, cells in enumerate(_rows(self.sheet), start=1):
                if line > self.header_line:
                    yield Row(line, cells)


def open_workbook(content: bytes, likely_names: Collection[str], settings: ReadSettings, needs_header: bool) -> Sheet:
    """The sheet that the settings name, or else the first of those whose header has the most likely names."""
    import openpyxl

    with _reading_workbook(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions, which are not read.
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_POINTS_FILE_BYTES:
            raise InputError(f"The workbook has {unpacked:,} bytes unpacked; the limit is {MAX_POINTS_FILE_BYTES:,}.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if settings.sheet is not None:
            names = [resolve_name("sheet", settings.sheet, [sheet.title for sheet in book.worksheets])]
        headers: dict[str, Header] = {}
        problems = []
        for name in names:
            try:
                lines = ({"": trimmed(cells)} for cells in _rows(book[name]))
                headers[name] = find_header(lines, likely_names, needs_header)
            except InputError as error:
                problems.append(f"sheet {name}: {error}")
    if not headers:
        raise InputError(problems[0] if problems else "The workbook has no visible sheet.")
    most = max(header.known_names for header in headers.values())
    first, *others = [name for name, header in headers.items() if header.known_names == most]
    if others:
        choice = settings.spelled("sheet", others[0])
        warnings.warn(f"Only the sheet {first!r} is read. To choose a sheet, give {choice}.", stacklevel=1)
    return WorkbookSheet(book[first], headers[first], settings)


@contextlib.contextmanager
def _reading_workbook() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged file can fail anywhere in the parsers.
        raise InputError(f"This cannot be read as an .xlsx workbook ({error!s:.100}). Save it again.") from None


def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    for row in sheet.iter_rows():
        if any(cell.value is not None for cell in row[MAX_STUDY_NAMES:]):
            raise InputError(f"The sheet has more than the limit of {MAX_STUDY_NAMES:,} columns.")
        yield [
            "" if cell.value is None else _as_text(cell.value, shows_seconds="s" in cell.number_format.lower())
            for cell in row[:MAX_STUDY_NAMES]
        ]


def _as_text(value: object, shows_seconds: bool = True) -> str:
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
        return f"{clock}:{seconds:09.6f}".rstrip("0").rstrip(".") if seconds or shows_seconds else clock
    return str(value)
