"""The cells of one sheet of an xlsx workbook."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.cells import Cells, gather, shape_of
from lyapunov_qkd.files.formats import TableFormat
from lyapunov_qkd.files.reporting import quoted

_SHEET_ROWS = 2**20  # the most that the format allows
# By the year of a workbook's epoch, the day on which its times of day lie.
_DAY_ZERO = {1899: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}
_NUMBER_MARK = "\0"  # XML cannot hold it


def read_workbook(data: bytes, table: TableFormat) -> Cells:
    """The stored values of the sheet. Formulas give their saved result and are never run."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        if unpacked_bytes > limits.MAX_TABLE_BYTES:
            raise TooLargeError(
                f"{table.file}: unpacks to more than {limits.MAX_TABLE_BYTES // 2**20} MiB; "
                "save the sheet that is needed as CSV"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            with closing(book):
                return _cells(_choose_sheet(book.worksheets, table), str(table.file))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part raises
        raise InputError(
            f"{table.file}: not a readable xlsx workbook ({quoted(str(error))}); "
            "save it again as xlsx or CSV"
        ) from None


def _choose_sheet(sheets: list[Any], table: TableFormat) -> Any:
    if table.sheet is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        found = [sheet for sheet in visible if _holds_data(sheet)] or (visible or sheets)[:1]
        problem = "several sheets hold data"
    else:
        wanted = str(table.sheet).strip().casefold()
        found = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted]
        if not found and isinstance(table.sheet, int):
            found = sheets[table.sheet - 1 : table.sheet]
        problem = f"there is no sheet {quoted(str(table.sheet))}"
    if len(found) != 1:
        names = listing([quoted(sheet.title) for sheet in found or sheets], 8)
        raise InputError(f"{table.file}: {problem}; set `sheet` to one of {names}")
    return found[0]


def _holds_data(sheet: Any) -> bool:
    """Whether two rows hold numbers or times, unlike a cover page or notes."""
    head = islice(_records(sheet), limits.MAX_TITLE_ROWS + 2)
    valued = (any(shape_of(cell.strip(_NUMBER_MARK + " ")) for cell in row) for _, row in head)
    return sum(valued) >= 2


def _cells(sheet: Any, file: str) -> Cells:
    source = f"{file}, sheet {quoted(sheet.title)}"
    marked, rows, _ = gather(_records(sheet), source)
    columns = [pc.utf8_ltrim(column, _NUMBER_MARK) for column in marked]
    numeric = [np.array(pc.starts_with(column, _NUMBER_MARK), dtype=bool) for column in marked]
    widths = np.full(len(rows), len(columns))
    return Cells(source, columns, rows, widths, stored_as_number=numeric)


def _records(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some programs state a wrong size
    day_zero = _DAY_ZERO[sheet.parent.epoch.year]
    for number, row in enumerate(islice(sheet.iter_rows(), _SHEET_ROWS), 1):
        cells = [_as_text(cell, day_zero) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _as_text(cell: Any, day_zero: datetime.datetime) -> str:
    if (value := cell.value) is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _NUMBER_MARK + repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        if value.year > max(1900, day_zero.year):
            return value.isoformat().removesuffix("T00:00:00")
        value -= day_zero  # a time of day that has run past midnight
    if isinstance(value, datetime.time) and not (value.second or value.microsecond):
        # A typed 0:02 is stored as two minutes, but under `mm:ss` it means what it shows.
        return value.isoformat("seconds" if "s" in cell.number_format.lower() else "minutes")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.days * 86_400 + value.seconds, 60)
        if not (seconds or value.microseconds or "s" in cell.number_format.lower()):
            return f"{minutes // 60}:{minutes % 60:02}"
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{value.microseconds:06}"
    return str(value)
