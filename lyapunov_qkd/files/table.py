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
from lyapunov_qkd.files import dates, limits, numerals, vocabulary
from lyapunov_qkd.files.cells import Cells, Texts, distinct, is_missing, matches, replaced, shape_of
from lyapunov_qkd.files.delimited import read_delimited
from lyapunov_qkd.files.formats import TableFormat
from lyapunov_qkd.files.layout import find_layout
from lyapunov_qkd.files.reporting import Place, Report, as_yaml, quoted, row_list, warn
from lyapunov_qkd.files.text import read_bytes
from lyapunov_qkd.files.units import Dimension, Unit, parse_unit, split_header
from lyapunov_qkd.files.workbook import read_workbook

_SAMPLE_ROWS = 200
_MEND_CELL = "correct it, or leave it empty"
_FOREIGN_FILES = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "a compressed file; unpack it",
    b"%PDF-": "a PDF; export the table as CSV",
    b"PAR1\x15": "a Parquet file; export the table as CSV",
}
# What `1,234` or `1.234` usually is, by (delimiter, mark).
_CUSTOMARY_DECIMAL = {(",", ","): ".", (";", ","): ","} | {(mark, "."): "." for mark in "\t |\0"}
_COMPACT = (  # 20250702, with or without a time of day
    r"^(?:19[7-9]|20[0-9])\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[0-2]\d(?:[0-5]\d){0,2}|\.0)?$"
)
_RESCALED = r"(?i)[(\[](?:0[.,]0*1|1/10+|100?) ?[kmg]?(?:w|bps|bit/s)\b|\blog(?:2|10)|bit words"
_UNIT_SUFFIX = r"^(.*\d[.,]?)\s*([^\d.,\s][^\d.,]*)$"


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

    def says(self, pattern: str) -> bool:
        """Whether the name holds a pattern of the `vocabulary`."""
        return bool(re.search(pattern, vocabulary.folded(self.name)))

    def is_headed(self, pattern: str) -> bool:
        """Whether the pattern is the whole header, apart from a zone or a format."""
        header = " ".join(re.findall(r"[^\W\d_]+", vocabulary.folded(self.header)))
        aside = r"(?:utc|gmt|local|[a-z]{1,2}[spde]t|[dmy]{2,8})"
        return bool(re.fullmatch(rf"(?:utc ?|gmt ?|local ?)?(?:{pattern})(?: {aside})*", header))

    @property
    def dimension(self) -> Dimension | None:
        return self.unit.dimension if self.unit else None

    def where(self, keep: BoolArray) -> "DataColumn":
        numeric = self.stored_as_number[keep]
        return replace(self, cells=self.cells.filter(keep), stored_as_number=numeric)

    @cached_property
    def sample(self) -> Texts:
        """Filled cells from all along the column."""
        filled = self.cells.filter(~is_missing(self.cells))
        return filled[:: max(1, len(filled) // _SAMPLE_ROWS)]

    @cached_property
    def varies(self) -> bool:
        return bool(np.count_nonzero(~is_missing(self.cells.unique())) > 1)

    @cached_property
    def repeats(self) -> bool:
        return len(self.cells.unique()) < len(self.cells)

    @cached_property
    def first_numbers(self) -> FloatArray:
        """The first values, roughly: enough to see their pattern, and never an error."""
        head = self.cells[:1_000]
        return np.array(head.filter(matches(head, r"^\d{1,18}(?:\.\d*)?$")).cast("float64"))

    @cached_property
    def shape(self) -> str | None:
        """What most cells look like: `number`, `clock`, `date`, `date-time` or None."""
        counts = Counter(map(shape_of, self.sample.to_pylist()))
        timed = self.position == 1 or re.search("^$|dat|day|tim|stamp|zeit|fecha|yy", self.name)
        compact = counts["number"] and matches(self.sample, _COMPACT).mean() > 0.7
        if timed and compact and not self.unit:
            return "date-time" if matches(self.sample, r"\d{10}").any() else "date"
        if counts["date-time"]:  # some programs write midnight as a bare date
            counts["date-time"] += counts.pop("date", 0)
        return counts.most_common(1)[0][0] if counts else None


@dataclass(frozen=True, eq=False)
class DataTable(Place):
    """The data of a file. `rows` holds each row's number as an editor or a spreadsheet shows it."""

    columns: tuple[DataColumn, ...]
    rows: IntArray
    decimal: str | None
    file: Cells
    preamble: str
    taken: tuple[int, ...] = ()  # the positions of the columns that have found their role

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def spare(self) -> list[DataColumn]:
        return [column for column in self.columns if column.position not in self.taken]

    @property
    def numeric(self) -> list[DataColumn]:
        return [column for column in self.spare if column.shape == "number"]

    def taking(self, *columns: DataColumn | None) -> "DataTable":
        """The table in which these columns are no longer `spare`."""
        return replace(self, taken=(*self.taken, *(c.position for c in columns if c)))

    def column(self, wanted: str | int, setting: str) -> DataColumn:
        """The column with this name or position (from 1), as the user gave it in `setting`."""
        found = self._named(str(wanted))
        if not found and re.fullmatch(r"[0-9]{1,6}", str(wanted)):
            found = [column for column in self.columns if column.position == int(wanted)]
        if not found:
            mend = "give one of these names, or a position from 1"
            if not any(column.header for column in self.columns):
                above = self.file.rows[self.file.rows < self.rows[0]][-1:]
                mend = "no header was found, so give a position from 1"
                mend += "".join(f", or set `header_row: {row}`" for row in above)
            raise self.error(f"`{setting}` is {quoted(str(wanted))}, but {self._has()}; {mend}")
        return self.only(found, f"`{setting}: {wanted}`", f"`{setting}` to its position")

    def named(self, *names: str) -> list[DataColumn]:
        """The columns with any of these names, whatever their case, spacing and unit."""
        return list(dict.fromkeys(column for name in names for column in self._named(name)))

    def only(self, found: list[DataColumn], role: str, setting: str) -> DataColumn:
        """The one column among `found`. `setting` names the key to ask for, or is the advice."""
        if len(found) == 1:
            return found[0]
        if "`" not in setting:
            examples = " or ".join(f"`{setting}: {self.key_of(column)}`" for column in found[:3])
            setting = f"`{setting}`" + (f", as in {examples}" if found else " to its column")
        if found:
            raise self.error(f"{_described(found)} could each be {role}; set {setting}")
        raise self.error(f"no column was recognised as {role}, and {self._has()}; set {setting}")

    def texts(self, column: DataColumn) -> list[str]:
        """The column's cells, with plain single spaces; a missing one is empty."""
        names, index = distinct(pc.if_else(is_missing(column.cells), "", column.cells))
        cells = [unicodedata.normalize("NFC", " ".join(name.split())) for name in names]
        if self.file.encoding_assumed and (doubts := [c for c in cells if not c.isascii()]):
            reading = f"read as Windows-1252, which gives {quoted(doubts[0])}"
            self.warn(f"not Unicode, so {reading}; if that is wrong, set `encoding`")
        return [cells[place] for place in index.tolist()]

    def numbers(self, column: DataColumn, factors: FloatArray | float = 1.0) -> FloatArray:
        """The column times `factors`, with NaN where a value is missing. Other text is an error."""
        with np.errstate(over="ignore"):
            values: FloatArray = self.plain_numbers(column).cast("float64").to_numpy() * factors
        self.refuse(column, np.abs(values) > limits.MAX_TABLE_VALUE, "is too large")
        return values

    def quantities(self, column: DataColumn, unit: Unit) -> FloatArray:
        """The column in the base unit of `unit`'s dimension. A cell may state its own unit."""
        cells = pc.if_else(is_missing(column.cells), "", column.cells)
        bare, suffixes = (replaced(cells, _UNIT_SUFFIX, part) for part in (r"\1", r"\2"))
        names, index = distinct(pc.if_else(matches(cells, _UNIT_SUFFIX), suffixes, ""))
        units = [parse_unit(name) if name else unit for name in names]
        known = np.array([u.factor if u and u.dimension == unit.dimension else 0 for u in units])
        self.refuse(column, known[index] == 0, f"is not a number in {unit.dimension}")
        return self.numbers(replace(column, cells=bare), known[index])

    def unit_of(self, column: DataColumn, stated: str | None) -> Unit | None:
        """The unit that the setting `unit` has `stated`, or else the header's."""
        unit = parse_unit(stated) if stated else column.unit
        if column.unit and unit and column.unit != unit:
            self.warn(f"{column} is read in {stated}, as `unit` says")
        if re.search(r"(?<![a-zA-Z])Bps", stated or f"{column.header} {column.cells[0]}"):
            self.ask(f"the Bps of {column} may be bits or bytes; set `unit` (bit/s or byte/s)")
        if not stated and re.search(_RESCALED, column.header):
            self.ask(f"{column} may be rescaled; convert it, or set `unit` to read it as it is")
        return unit

    def in_unit(self, column: DataColumn, dimension: Dimension, stated: str | None) -> FloatArray:
        """`quantities` in the `unit_of` the column, which must be of this dimension."""
        unit = self.unit_of(column, stated)
        if unit is None or unit.dimension != dimension:
            culprit = f"`unit: {stated}` is" if stated else f"{column} states"
            raise self.error(f"{culprit} no unit like {dimension}; set `unit`")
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
            raise self.bad_cells(column, bad, problem, _MEND_CELL)
        stored = pc.if_else(missing, "nan", column.cells)
        return pc.if_else(written, numerals.plain(texts, decimal), stored)

    def where(self, keep: BoolArray) -> "DataTable":
        """The table with only some of its rows; the columns keep their order."""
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

    def refuse(self, column: DataColumn, bad: BoolArray, why: str, mend: str = _MEND_CELL) -> None:
        """Raise `bad_cells` if there are any."""
        if bad.any():
            raise self.bad_cells(column, bad, why, mend)

    def key_of(self, column: DataColumn) -> str:
        """How a setting names the column: by its header if that is enough, else by position."""
        if column.header and self._named(column.header) == [column] and len(column.header) <= 60:
            return as_yaml(column.header)
        return str(column.position)

    def _has(self) -> str:
        phrase = f"the file has {_described(list(self.columns))}"
        garbled = self.file.encoding_assumed and not phrase.isascii()
        return phrase + " (if these look wrong, set `encoding`)" * garbled

    def _named(self, name: str) -> list[DataColumn]:
        exact = [column for column in self.columns if column.header == name]
        key = _squeezed(name)
        if exact or not key:
            return exact
        if shape_of(name) == "date":  # a workbook does not keep the spelling of a date
            return [c for c in self.columns if _days_meant(c.header) & _days_meant(name)]
        whole = [column for column in self.columns if _squeezed(column.header) == key]
        bare = {c: (c.name, re.split(r"[(\[]", c.header)[0]) for c in self.columns}
        return whole or [column for column in bare if key in map(_squeezed, bare[column])]

    def _decimal_mark(self, column: DataColumn, texts: Texts) -> str:
        """The mark that the column's own cells prove, or else those of the other columns."""
        if not (marked := matches(texts, "[.,]")).any():
            return "."
        point, comma = numerals.readable(texts, "."), numerals.readable(texts, ",")
        if (point != comma).any() or not point.all():
            return "." if point.sum() >= comma.sum() else ","
        case = self.file.delimiter or "", "," if matches(texts, ",").any() else "."
        written = (c.cells.filter(~c.stored_as_number)[:_SAMPLE_ROWS] for c in self.columns)
        marks = {mark for cells in written for mark in numerals.proven_marks(cells)}
        shown = marks.pop() if len(marks) == 1 else None
        if case == (",", ".") and shown != ",":
            return "."
        # Against the custom of a CSV file, `1,2` may be a list and `1.2` a version.
        if shown and (*case, shown) not in ((",", ".", ","), (";", ",", ".")):
            return shown
        mend = 'set `decimal: "."` or `decimal: ","`'
        question = self.bad_cells(column, marked, "may have a decimal mark or thousands", mend)
        if self.asks or case not in _CUSTOMARY_DECIMAL:
            raise question
        self.report(str(question))
        return shown or _CUSTOMARY_DECIMAL[case]


def read_table(table: TableFormat, report: Report = warn) -> DataTable:
    """Read a CSV, TSV or xlsx file. Each rule that had to be applied goes to `report`."""
    data = read_bytes(table.file, limits.MAX_TABLE_BYTES)
    for signature, what in _FOREIGN_FILES.items():
        if data.startswith(signature):
            raise InputError(f"{table.file}: this is {what}")
    read_cells = read_workbook if data.startswith(b"PK\x03\x04") else read_delimited
    file = read_cells(data, table, report)
    headers, is_data, preamble = find_layout(file, table)
    stored = file.stored_as_number or [np.zeros(len(is_data), bool)] * len(headers)
    columns = []
    for index, header in enumerate(headers):
        texts, (name, unit) = file.columns[index].filter(is_data), split_header(header)
        if header or matches(texts, ".").any():
            unit = unit or _cell_unit(texts)
            columns.append(DataColumn(index + 1, header, name, unit, texts, stored[index][is_data]))
    place, rows = (file.source, report, table.ask), file.rows[is_data]
    return DataTable(*place, tuple(columns), rows, table.decimal, file, preamble)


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
    names = [f"{quoted(c.header)} ({c.position})" if c.header else str(c.position) for c in columns]
    return ("column " if len(names) == 1 else "columns ") + listing(names, 30)
