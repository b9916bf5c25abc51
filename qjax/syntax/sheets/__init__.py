"""Tables of data as reports and spreadsheets export them: a header, and rows of cells as text."""

from collections.abc import Collection
from pathlib import Path

from qjax.errors import InputError
from qjax.limits import MAX_POINTS_FILE_BYTES
from qjax.syntax.sheets.delimited import DelimitedText
from qjax.syntax.sheets.settings import ReadSettings
from qjax.syntax.sheets.sheet import Sheet
from qjax.syntax.sheets.workbook import open_workbook
from qjax.syntax.text import read_bytes


def open_sheet(path: Path, likely_names: Collection[str], settings: ReadSettings, needs_header: bool = True) -> Sheet:
    """The table in a text file or a workbook. Its header is the row that holds the most of `likely_names`.

    Without `needs_header`, one bare column of numbers is accepted too.
    """
    content = read_bytes(path, MAX_POINTS_FILE_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return open_workbook(content, likely_names, settings, needs_header)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or a locked workbook. Save it as .xlsx with no password, or as CSV.")
    return DelimitedText(content, likely_names, settings, needs_header)
