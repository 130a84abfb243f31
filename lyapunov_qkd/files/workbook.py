"""The cells of one sheet of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.cells import Cells, check_size, gather, matches, replaced, shape_of
from lyapunov_qkd.files.formats import TableFormat
from lyapunov_qkd.files.reporting import Report, quoted

# A time of day that has run past midnight is a date just after the epoch of 1900 or of 1904.
_DAY_ZERO = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}
_BUILT_IN_CLOCKS = dict.fromkeys([b"18", b"20"], b"h:mm") | dict.fromkeys(
    [b"19", b"21", b"45", b"46", b"47"], b"mm:ss"
)
_NUMBER_MARK = "\0"  # XML cannot hold it


def read_workbook(data: bytes, table: TableFormat, report: Report) -> Cells:
    """The stored values of the sheet. Formulas give their saved result and are never run."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(member.file_size for member in archive.infolist())
        check_size(str(table.file), unpacked, limits.MAX_TABLE_BYTES, "bytes once unpacked")
        with warnings.catch_warnings(action="ignore"):  # of a default for merged cells
            sheet = _choose_sheet(CalamineWorkbook.from_filelike(io.BytesIO(data)), table)
        with_seconds, without = _clock_formats(archive)
    except (zipfile.BadZipFile, CalamineError) as error:
        problem = f"not a readable xlsx workbook ({quoted(str(error))})"
        raise InputError(f"{table.file}: {problem}; save it again as xlsx or CSV") from None
    source = f"{table.file}, sheet {quoted(sheet.name)}"
    marked, rows, widths = gather(_records(sheet), source)
    columns = [replaced(column, _NUMBER_MARK) for column in marked]
    for index, column in enumerate(columns if without and not with_seconds else []):
        # A typed 0:02 is stored as two minutes, but under `mm:ss` it means what it shows.
        if matches(column, r"^\d+:\d\d:00$|^$|^\D").all():
            columns[index] = replaced(column, r"^(\d+:\d\d):00$", r"\1")
    stored, mixed = [matches(column, _NUMBER_MARK) for column in marked], with_seconds and without
    cells = Cells(source, report, table.ask, columns, rows, widths)
    return replace(cells, stored_as_number=stored, mixes_clock_formats=mixed)


def _clock_formats(archive: zipfile.ZipFile) -> tuple[bool, bool]:
    """Whether any time of day is shown with its seconds, and whether any is shown without."""
    styles = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
    used = set(re.findall(rb'<(?:\w+:)?xf [^>]*numFmtId="(\d+)"', styles))
    codes = _BUILT_IN_CLOCKS | dict(re.findall(rb'Id="(\d+)" formatCode="([^"]*)"', styles))
    shown = [codes.get(number, b"").lower() for number in used]
    seconds = [b":s" in code for code in shown if b":" in code and b"yy" not in code]
    return any(seconds), not all(seconds)


def _choose_sheet(book: CalamineWorkbook, table: TableFormat) -> Any:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if table.sheet is None:
        found = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        if len(found) != 1:
            with_data = [name for name in found if _holds_data(book.get_sheet_by_name(name))]
            found = with_data or (found or names)[:1]
        problem = "several sheets hold data"
    else:
        wanted = str(table.sheet).strip().casefold()
        found = [name for name in names if name.strip().casefold() == wanted]
        if not found and isinstance(table.sheet, int):
            found = names[table.sheet - 1 : table.sheet]
        problem = f"there is no sheet {quoted(str(table.sheet))}"
    if len(found) != 1:
        choices = listing([quoted(name) for name in found or names], 8)
        raise InputError(f"{table.file}: {problem}; set `sheet` to one of {choices}")
    return book.get_sheet_by_name(found[0])


def _holds_data(sheet: Any) -> bool:
    """Whether two rows hold numbers or times, unlike a cover page or notes."""
    head = islice(_records(sheet), limits.MAX_TITLE_ROWS + 2)
    valued = (any(shape_of(cell.strip(_NUMBER_MARK + " ")) for cell in row) for _, row in head)
    return sum(valued) >= 2


def _records(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    for number, row in enumerate(sheet.to_python(skip_empty_area=False), 1):
        if any(cells := [_as_text(value) for value in row]):
            yield number, cells


def _as_text(value: Any) -> str:
    if type(value) in (int, float):
        return _NUMBER_MARK + repr(value).removesuffix(".0")
    if isinstance(value, datetime.date):
        if value.year not in _DAY_ZERO:
            return value.isoformat().removesuffix("T00:00:00")
        value = datetime.datetime.fromisoformat(value.isoformat()) - _DAY_ZERO[value.year]
    if isinstance(value, datetime.timedelta):
        hours, rest = divmod(value, datetime.timedelta(hours=1))
        return f"{hours}{str(rest).removeprefix('0')}"
    return str(value)
