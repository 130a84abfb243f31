"""A user's table, whatever program saved it: columns by name, as numbers or text."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import dates, limits, numerals
from lyapunov_qkd.files.cells import Cells, Texts, distinct, is_missing, matches, shape_of
from lyapunov_qkd.files.delimited import read_delimited
from lyapunov_qkd.files.formats import TableFormat
from lyapunov_qkd.files.layout import find_layout
from lyapunov_qkd.files.reporting import Report, as_yaml, quoted, row_list, warn
from lyapunov_qkd.files.text import read_bytes
from lyapunov_qkd.files.units import Dimension, Unit, parse_unit, split_header
from lyapunov_qkd.files.workbook import read_workbook

_SAMPLE_ROWS = 200
_FOREIGN_FILES = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "a compressed file; unpack it",
    b"%PDF-": "a PDF; export the table as CSV",
    b"PAR1\x15": "a Parquet file; export the table as CSV",
}
# What `1,234` or `1.234` is taken for when no other cell settles it, by (delimiter, mark).
_CUSTOMARY_DECIMAL = {(",", ","): ".", (";", ","): ","} | {(mark, "."): "." for mark in "\t |\0"}
_COMPACT = (  # 20250702, with or without a time of day
    r"^(?:19[7-9]|20[0-9])\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[0-2]\d(?:[0-5]\d){0,2}|\.0)?$"
)
_UNIT_SUFFIX = r"^(?P<number>.*[\d.,])\s*(?P<unit>[^\d.,]*)$"


@dataclass(frozen=True, eq=False)
class DataColumn:
    """One column. `name` is its header in lower-case words, without the unit."""

    position: int  # from 1
    header: str
    name: str
    unit: Unit | None
    cells: Texts
    stored_as_number: BoolArray

    def __str__(self) -> str:
        return f"column {quoted(self.header) if self.header else self.position}"

    def where(self, keep: BoolArray) -> "DataColumn":
        """The column with only some of its rows."""
        numeric = self.stored_as_number[keep]
        return replace(self, cells=self.cells.filter(keep), stored_as_number=numeric)

    @cached_property
    def sample(self) -> Texts:
        """Filled cells from all along the column."""
        filled = self.cells.filter(~is_missing(self.cells))
        return filled[:: max(1, len(filled) // _SAMPLE_ROWS)]

    @cached_property
    def varies(self) -> bool:
        """Whether the filled cells differ."""
        return len(pc.unique(self.cells.filter(~is_missing(self.cells)))) > 1

    @cached_property
    def repeats(self) -> bool:
        """Whether any cell comes twice."""
        return len(pc.unique(self.cells)) < len(self.cells)

    @cached_property
    def first_numbers(self) -> FloatArray:
        """The first values, roughly: enough to see their pattern, and never an error."""
        head = self.cells[:1_000]
        return numerals.as_floats(head.filter(matches(head, r"^\d{1,18}(?:\.\d*)?$")))

    @cached_property
    def shape(self) -> str | None:
        """What most cells look like: `number`, `clock`, `date`, `date-time` or None."""
        counts = Counter(map(shape_of, self.sample.to_pylist()))
        timed = self.position == 1 or re.search("^$|dat|day|tim|stamp|zeit|fecha|yy", self.name)
        if (
            timed
            and not self.unit
            and counts["number"]
            and matches(self.sample, _COMPACT).mean() > 0.7
        ):
            return "date-time" if matches(self.sample, r"\d{10}").any() else "date"
        if counts["date-time"]:  # some programs write midnight as a bare date
            counts["date-time"] += counts.pop("date", 0)
        return counts.most_common(1)[0][0] if counts else None


@dataclass(frozen=True, eq=False)
class DataTable:
    """The data of a file. `rows` holds each row's number as an editor or a spreadsheet shows it."""

    source: str
    columns: tuple[DataColumn, ...]
    rows: IntArray
    decimal: str | None
    delimiter: str | None
    encoding_assumed: bool
    report: Report
    title_row: int | None = None
    of_events: bool = False
    mixes_clock_formats: bool = False
    preamble: str = ""

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, wanted: str | int, setting: str) -> DataColumn:
        """The column with this name or position (from 1), as the user gave it in `setting`."""
        found = self._named(str(wanted))
        if not found and re.fullmatch(r"[0-9]{1,6}", str(wanted)):
            found = [column for column in self.columns if column.position == int(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise self.ambiguous(found, f"`{setting}: {wanted}`", f"`{setting}` to its position")
        mend = "give one of these names, or a position from 1"
        if not any(column.header for column in self.columns):
            mend = "no header was found, so give a position from 1"
            if self.title_row:
                mend += f", or set `header_row: {self.title_row}`"
        raise InputError(
            f"{self.source}: `{setting}` is {quoted(str(wanted))}, but {self.contents()}; {mend}"
        )

    def named(self, *names: str) -> list[DataColumn]:
        """The columns with any of these names, whatever their case, spacing and unit."""
        return list(dict.fromkeys(column for name in names for column in self._named(name)))

    def only(self, found: list[DataColumn], role: str, setting: str) -> DataColumn:
        """The one column among `found`; else the user is asked to name it in `setting`."""
        if len(found) > 1:
            raise self.ambiguous(found, role, f"`{setting}`")
        if not found:
            raise InputError(
                f"{self.source}: no column was recognised as {role}, and {self.contents()}; "
                f"set `{setting}` to the column that holds it"
            )
        return found[0]

    def texts(self, column: DataColumn) -> list[str]:
        """The column's cells, with plain single spaces; a missing one is empty."""
        names, index = distinct(pc.if_else(is_missing(column.cells), "", column.cells))
        cells = [unicodedata.normalize("NFC", " ".join(name.split())) for name in names]
        if self.encoding_assumed and (doubt := next((c for c in cells if not c.isascii()), None)):
            self.report(
                f"{self.source}: not Unicode, so read as Windows-1252, which gives "
                f"{quoted(doubt)}; if that is wrong, set `encoding`"
            )
        return [cells[place] for place in index.tolist()]

    def numbers(self, column: DataColumn) -> FloatArray:
        """The column as written, with NaN where a value is missing. Other text is an error."""
        values = numerals.as_floats(self.plain_numbers(column))
        if (huge := np.isinf(values)).any():
            raise self.bad_cells(column, huge, "is too large", "correct it")
        return values

    def quantities(self, column: DataColumn, unit: Unit) -> FloatArray:
        """The column in the base unit of `unit`'s dimension. A cell may state its own unit."""
        suffixed = matches(column.cells, r"\d\s*[^\d.,\s][^\d.,]*$") & ~is_missing(column.cells)
        factors = np.full(len(self), unit.factor)
        bare = column
        if suffixed.any():
            parts = pc.extract_regex(column.cells, _UNIT_SUFFIX)
            names, index = distinct(pc.if_else(suffixed, parts.field("unit"), ""))
            units = [parse_unit(name) if name else unit for name in names]
            known = [u.factor if u and u.dimension == unit.dimension else np.nan for u in units]
            factors = np.array(known)[index]
            if (unknown := np.isnan(factors)).any():
                problem = f"is not a number in {unit.dimension}"
                raise self.bad_cells(column, unknown, problem, "correct it, or leave it empty")
            bare = replace(column, cells=pc.if_else(suffixed, parts.field("number"), column.cells))
        with np.errstate(over="ignore"):
            values: FloatArray = self.numbers(bare) * factors
        if (huge := np.abs(values) > limits.MAX_TABLE_VALUE).any():
            raise self.bad_cells(column, huge, "is too large", "correct it, or leave it empty")
        return values

    def in_unit(self, column: DataColumn, dimension: Dimension, stated: str | None) -> FloatArray:
        """`quantities`, in the unit that the setting `unit` has `stated`, or else the header's."""
        unit = parse_unit(stated) if stated else column.unit
        if unit is None or unit.dimension != dimension:
            culprit = f"`unit: {stated}` is" if stated else f"{column} states"
            raise InputError(f"{self.source}: {culprit} no unit like {dimension}; set `unit`")
        if column.unit and column.unit != unit:
            self.report(f"{self.source}, {column}: read in {stated}, as `unit` says")
        return self.quantities(column, unit)

    def plain_numbers(self, column: DataColumn) -> Texts:
        """The column respelled with a decimal point and no separators; `nan` where missing."""
        missing = is_missing(column.cells)
        written = ~missing & ~column.stored_as_number
        texts = pc.if_else(written, column.cells, "0")
        decimal = self.decimal or self._decimal_mark(column, texts)
        if (bad := ~numerals.readable(texts, decimal)).any():
            problem = "is not a number"
            if numerals.readable(texts.filter(bad)[:1], "," if decimal == "." else ".").all():
                problem += f" where the decimal mark is {decimal!r}"
            raise self.bad_cells(column, bad, problem, "correct it, or leave it empty")
        stored = pc.if_else(missing, "nan", column.cells)
        return pc.if_else(written, numerals.plain(texts, decimal), stored)

    def where(self, keep: BoolArray) -> "DataTable":
        """The table with only some of its rows; the columns keep their order."""
        if keep.all():
            return self
        columns = tuple(column.where(keep) for column in self.columns)
        return replace(self, columns=columns, rows=self.rows[keep])

    def bad_cells(self, column: DataColumn, bad: BoolArray, problem: str, mend: str) -> InputError:
        """The error for the cells marked `bad`: the first one's row and value, and the mend."""
        first, others = int(bad.argmax()), self.rows[bad][1:]
        also = f" (also {row_list(others)})" if len(others) else ""
        return InputError(
            f"{self.source}, row {self.rows[first]}, {column}: "
            f"{quoted(column.cells[first].as_py())} {problem}{also}; {mend}"
        )

    def ambiguous(self, candidates: list[DataColumn], role: str, settings: str) -> InputError:
        """The error for several columns that could play one role."""
        return InputError(
            f"{self.source}: {_described(candidates)} could each be {role}; set {settings}"
        )

    def key_of(self, column: DataColumn) -> str:
        """How a setting names the column: by its header if that is enough, else by position."""
        if column.header and self._named(column.header) == [column] and len(column.header) <= 60:
            return as_yaml(column.header)
        return str(column.position)

    def contents(self) -> str:
        """A phrase that lists the columns, for messages."""
        phrase = f"the file has {_described(list(self.columns))}"
        if self.encoding_assumed and not phrase.isascii():
            phrase += " (if these look wrong, set `encoding`)"
        return phrase

    def _named(self, name: str) -> list[DataColumn]:
        exact = [column for column in self.columns if column.header == name]
        key = _squeezed(name)
        if exact or not key:
            return exact
        if shape_of(name) == "date":  # a workbook does not keep the spelling of a date
            return [c for c in self.columns if _days_meant(c.header) & _days_meant(name)]
        return [column for column in self.columns if _squeezed(column.header) == key] or [
            column
            for column in self.columns
            if key in (_squeezed(column.name), _squeezed(re.split(r"[(\[]", column.header)[0]))
        ]

    def _decimal_mark(self, column: DataColumn, texts: Texts) -> str:
        marked = matches(texts, "[.,]")
        if not marked.any():
            return "."
        point, comma = numerals.readable(texts, "."), numerals.readable(texts, ",")
        if (point != comma).any() or not point.all():
            return "." if point.sum() >= comma.sum() else ","
        mark = "," if matches(texts, ",").any() else "."
        written = (c.cells.filter(~c.stored_as_number)[:_SAMPLE_ROWS] for c in self.columns)
        shown = numerals.shown_decimal_mark(written)
        customary = _CUSTOMARY_DECIMAL.get((self.delimiter or "", mark))
        if (self.delimiter, mark) == (",", "."):
            if shown != ",":
                return "."
            shown = None  # a quoted 1,2 elsewhere may as well be a list
        if shown and customary in (None, shown):
            return shown
        mend = 'set `decimal: "."` or `decimal: ","`'
        if not (decimal := shown or customary):
            raise self.bad_cells(column, marked, "may have a decimal mark or thousands", mend)
        example = texts.filter(marked)[:1]
        self.report(
            f"{self.source}, {column}: {quoted(example[0].as_py())} is read as "
            f"{numerals.plain(example, decimal)[0].as_py()}; to confirm or change that, {mend}"
        )
        return decimal


def read_table(table: TableFormat, report: Report = warn) -> DataTable:
    """Read a CSV, TSV or xlsx file. Each rule that had to be applied goes to `report`."""
    cells = _read_cells(table)
    layout = find_layout(cells, table.header_row, table.last_row, report)
    rows = cells.rows[layout.is_data]
    columns = []
    for index, (header, texts) in enumerate(zip(layout.headers, cells.columns, strict=True)):
        texts = texts.filter(layout.is_data)
        stored = np.zeros(len(rows), bool)
        if cells.stored_as_number:
            stored = cells.stored_as_number[index][layout.is_data]
        if header or pc.any(pc.not_equal(texts, "")).as_py():
            name, unit = split_header(header)
            columns.append(
                DataColumn(index + 1, header, name, unit or _cell_unit(texts), texts, stored)
            )
    return DataTable(
        cells.source,
        tuple(columns),
        rows,
        table.decimal,
        cells.delimiter,
        cells.encoding_assumed,
        report,
        layout.title_row,
        cells.of_events,
        cells.mixes_clock_formats,
        layout.preamble,
    )


def _read_cells(table: TableFormat) -> Cells:
    data = read_bytes(table.file, limits.MAX_TABLE_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, table)
    for signature, what in _FOREIGN_FILES.items():
        if data.startswith(signature):
            raise InputError(f"{table.file}: this is {what}")
    return read_delimited(data, table)


def _cell_unit(texts: Texts) -> Unit | None:
    """The unit that every cell carries, as in `5 kW`; the first cell's if they differ in size."""
    filled = texts[:_SAMPLE_ROWS].filter(~is_missing(texts[:_SAMPLE_ROWS])).to_pylist()
    found = [re.fullmatch(r"[-+]?[\d., ]*\d ?([^\d.,]+)", cell[:40]) for cell in filled]
    units = [parse_unit(match[1]) if match else None for match in found]
    return units[0] if units and all(units) else None


def _days_meant(text: str) -> set[int | None]:
    return {dates.day_number(text, order) for order in ("dmy", "mdy")} - {None}


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _described(columns: list[DataColumn]) -> str:
    names = [
        f"{quoted(column.header)} ({column.position})" if column.header else str(column.position)
        for column in columns
    ]
    return ("column " if len(names) == 1 else "columns ") + listing(names, 30)
