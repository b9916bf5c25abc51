"""A table in an .xlsx workbook."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

from qjax.errors import InputError
from qjax.limits import MAX_POINTS_FILE_BYTES, MAX_STUDY_NAMES
from qjax.syntax.names import resolve_name
from qjax.syntax.sheets.cells import Unsaved, is_number, trimmed
from qjax.syntax.sheets.header import Header, find_header
from qjax.syntax.sheets.rows import Row
from qjax.syntax.sheets.settings import ReadSettings
from qjax.syntax.sheets.sheet import Sheet
from qjax.syntax.sheets.typed import as_text
from qjax.syntax.sheets.workbook_layout import Layout, Merge

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# Strict OOXML differs from the usual kind in the names of its schemas.
_STRICT = b"http://purl.oclc.org/ooxml/"
_USUAL_SCHEMAS = {
    _STRICT + b"spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    _STRICT + b"officeDocument/relationships": b"http://schemas.openxmlformats.org/officeDocument/2006/relationships",
}
_CODED_CHARACTER = re.compile(r"_x(?![dD][89a-fA-F])([0-9A-Fa-f]{4})_")


class WorkbookSheet(Sheet):
    line_word = "row"

    def __init__(self, sheet: "ReadOnlyWorksheet", layout: Layout, header: Header, settings: ReadSettings) -> None:
        super().__init__(header, settings)
        self.sheet = sheet
        self.layout = layout
        self.hidden_lines = layout.hidden
        self.summing_formulas = layout.summing

    def raw_rows(self) -> Iterator[Row]:
        titled = {position for position, title in enumerate(self.header) if title}
        with _reading_workbook():
            for line, cells in enumerate(_merged_rows(self.sheet, self.layout, titled, self.merged_copies), start=1):
                if line > self.header_line:
                    yield Row(line, cells)


def open_workbook(content: bytes, likely_names: Collection[str], settings: ReadSettings, needs_header: bool) -> Sheet:
    """The sheet that the settings name, or else the first of those whose header has the most likely names."""
    import openpyxl

    with _reading_workbook(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions, which are not read.
        content = _as_usual_workbook(content)
        archive = zipfile.ZipFile(io.BytesIO(content))
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        awaits_calculation = b'fullCalcOnLoad="1"' in _main_part(archive)
        names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if settings.sheet is not None:
            names = [resolve_name("sheet", settings.sheet, [sheet.title for sheet in book.worksheets])]
        sheets: dict[str, WorkbookSheet] = {}
        known: dict[str, int] = {}
        problems = []
        for name in names:
            layout = Layout(archive.read(book[name]._worksheet_path), awaits_calculation)
            try:
                lines = ({"": trimmed(cells)} for cells in _merged_rows(book[name], layout, (), set()))
                header = find_header(lines, likely_names, needs_header)
            except InputError as error:
                problems.append(f"sheet {name}: {error}")
            else:
                sheets[name] = WorkbookSheet(book[name], layout, header, settings)
                known[name] = header.known_names
    if not sheets:
        raise InputError(problems[0] if problems else "The workbook has no visible sheet.")
    first, *others = [name for name in sheets if known[name] == max(known.values())]
    if others:
        choice = settings.spelled("sheet", others[0])
        warnings.warn(f"Only the sheet {first!r} is read. To choose a sheet, give {choice}.", stacklevel=1)
    return sheets[first]


@contextlib.contextmanager
def _reading_workbook() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged file can fail anywhere in the parsers.
        raise InputError(f"This cannot be read as an .xlsx workbook ({error!s:.100}). Save it again.") from None


def _main_part(archive: zipfile.ZipFile) -> bytes:
    return b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))


def _as_usual_workbook(content: bytes) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(content))
    unpacked = sum(part.file_size for part in archive.infolist())
    if unpacked > MAX_POINTS_FILE_BYTES:
        raise InputError(f"The workbook has {unpacked:,} bytes unpacked; the limit is {MAX_POINTS_FILE_BYTES:,}.")
    if _STRICT not in _main_part(archive):
        return content
    repacked = io.BytesIO()
    with zipfile.ZipFile(repacked, "w") as usual:
        for name in archive.namelist():
            part = archive.read(name)
            for strict_schema, usual_schema in _USUAL_SCHEMAS.items():
                part = part.replace(strict_schema, usual_schema)
            usual.writestr(name, part)
    return repacked.getvalue()


def _merged_rows(
    sheet: "ReadOnlyWorksheet", layout: Layout, titled: Collection[int], copies: set[tuple[int, int]]
) -> Iterator[list[str]]:
    """A merged value stands in each of its rows that holds anything else. A number also spreads to `titled` columns.

    The places that it is copied to are added to `copies`.
    """
    starting: dict[int, list[Merge]] = {}
    for merge in layout.merges:
        starting.setdefault(merge.lines[0], []).append(merge)
    open_merges: list[tuple[Merge, str]] = []
    for line, cells in enumerate(_rows(sheet, layout), start=1):
        open_merges = [(merge, value) for merge, value in open_merges if line in merge.lines]
        open_merges += [(it, cells[it.positions[0]]) for it in starting.get(line, ()) if it.positions[0] < len(cells)]
        for merge, value in open_merges if any(cells) else ():
            spread = [position for position in titled if position in merge.positions] if is_number(value) else []
            for position in {merge.positions[0], *spread}:
                cells += [""] * (position + 1 - len(cells))
                cells[position] = value
                if (line, position) != (merge.lines[0], merge.positions[0]):
                    copies.add((line, position))
        yield cells


def _rows(sheet: "ReadOnlyWorksheet", layout: Layout) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    for line, row in enumerate(sheet.iter_rows(), start=1):
        if any(cell.value is not None for cell in row[MAX_STUDY_NAMES:]):
            raise InputError(f"The sheet has more than the limit of {MAX_STUDY_NAMES:,} columns.")
        cells = [_text_of(cell, sheet.parent.epoch) for cell in row[:MAX_STUDY_NAMES]]
        for position, formula in layout.unsaved.get(line, {}).items():
            cells[position : position + 1] = [Unsaved(formula)]
        yield cells


def _text_of(cell: "ReadOnlyCell", epoch: datetime.datetime) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return _CODED_CHARACTER.sub(lambda code: chr(int(code[1], 16)), value).replace("\r\n", "\n")
    shown = cell.number_format.lower()
    if isinstance(value, datetime.datetime) and value.year <= epoch.year + 1 and not re.search("[dy]", shown):
        from openpyxl.utils.datetime import to_excel

        value = datetime.timedelta(seconds=round(86400 * to_excel(value, epoch), 3))  # a time of a day or more
    return as_text(value, shows_seconds="s" in shown)
