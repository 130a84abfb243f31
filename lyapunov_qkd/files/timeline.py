"""Where a table's times are, and where `start` falls among them."""

import re
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import numerals, periods
from lyapunov_qkd.files.cells import MIDNIGHT, flags, is_missing, matches
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.reporting import quoted
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.times import (
    DAY_NS,
    HOUR_NS,
    LATEST_NS,
    SECOND_NS,
    Times,
    epoch_unit_ns,
    read_stamps,
)

_TIME_WORDS = (
    "t|ts|time|times|stamp|date|epoch|unix|posix|utc|elapsed|offset|local|relative|rel|arrival"
    "|in|since|start|zeit|zeitstempel|datum|uhrzeit|tiempo|fecha|hora|temps|heure|tempo|tijd"
    "|\u65f6\u95f4|\u6642\u9593|\u6642\u523b"
)
_TIME_NAME = re.compile(rf"(?:(?:{_TIME_WORDS}) ?){{1,5}}")
_END_WORDS = r"\b(?:end|ending|to|until|stop|bis|ende|fin|hasta|tot)\b"
_NUMBER = re.compile(r"[-+]?(?:[0-9]{1,30}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?")


def locate_times(table: DataTable, series: SeriesFormat) -> tuple[DataTable, list[DataColumn], str]:
    """The table with periods rewritten as times, its columns of times, and the rule applied."""
    if series.interval_s is None:
        table, rule = periods.with_starts(table, series)
        return table, _find_time_columns(table, series), rule
    if series.time_column is not None:
        raise InputError(f"{table.source}: set `time_column` or `interval_s`, not both")
    return table, [], ""


def require_times_of_day(table: DataTable, columns: list[DataColumn], series: SeriesFormat) -> None:
    """Stop where most rows share their date with another, and nothing tells them apart."""
    if len(columns) != 1 or columns[0].shape not in ("date", "date-time"):
        return
    cells = columns[0].cells
    if 2 * len(pc.unique(cells)) > len(cells):
        return
    if columns[0].shape == "date" or matches(cells, MIDNIGHT).all():
        rows = int(pc.max(pc.value_counts(cells).field("counts")).as_py())
        # Part of a day does not show how far apart its rows are.
        whole_days = len(cells) % rows == 0 and 86_400 % rows == 0
        known = whole_days and (len(cells) > rows or rows in (24, 48, 96, 288, 1_440))
        example = f"`interval_s: {86_400 // rows}`" if known else "`interval_s: 900` for 15 minutes"
        unset = "remove `time_column` and " * (series.time_column is not None)
        raise InputError(
            f"{table.source}: {columns[0]} has up to {rows} rows for one date, and no time of day "
            f"was recognised; add a column of times such as 14:05, or {unset}give the time "
            f"between rows, as in {example}"
        )


def described(columns: list[DataColumn], rule: str, times: Times, series: SeriesFormat) -> str:
    """Where the times come from and when they begin, in words."""
    if not columns:
        return f"one row every {series.interval_s:g} s"
    names = " and ".join(map(str, columns)) + (f" ({rule})" if rule else "")
    unit = f" in units of {times.unit_ns / SECOND_NS:g} s" if times.unit_ns else ""
    unit = unit.replace("units of 1 s", "seconds") if times.kind == "elapsed" else ""
    return f"{names}{unit}, from {spelled(times, int(times.ns.min()))}"


def _find_time_columns(table: DataTable, series: SeriesFormat) -> list[DataColumn]:
    """The column of times; or two, where the date and the time of day stand apart."""
    shaped = {
        shape: [column for column in table.columns if column.shape == shape]
        for shape in ("date-time", "date", "clock", "number")
    }
    if shaped["clock"]:  # a date beside its time of day is often written with a midnight
        padded = [c for c in shaped["date-time"] if matches(c.sample, MIDNIGHT).all()]
        shaped["date"] += padded
        shaped["date-time"] = [column for column in shaped["date-time"] if column not in padded]
    if series.time_column is None:
        shaped |= {shape: _without_ends(shaped[shape]) for shape in ("date-time", "clock")}
    pair = shaped["date"] + shaped["clock"]
    paired = len(shaped["date"]) == len(shaped["clock"]) == 1
    if series.time_column is not None:
        column = table.column(series.time_column, "time_column")
        if column.shape == "clock" and len(shaped["date"]) == 1:
            return [shaped["date"][0], column]
        return pair if paired and column in pair else [column]
    named = [column for column in shaped["number"] if _names_a_time(column)]
    stamps = shaped["date-time"]
    if paired and not stamps:
        return pair
    if len(stamps) == 1 and len(pc.unique(stamps[0].cells)) > 1:
        return stamps
    found = stamps + named if stamps else pair + named
    found = found or [column for column in shaped["number"] if _holds_epochs(column)]
    if not found and not any(column.header for column in table.columns):
        found = shaped["number"][:1]
    if len(found) > 1:
        example = f"`time_column`, as in `time_column: {table.key_of(found[0])}`"
        raise table.ambiguous(found, "the time", example)
    if not found:
        raise InputError(
            f"{table.source}: no column of times was recognised, and {table.contents()}; "
            "set `time_column`, or `interval_s` if the rows are evenly spaced and have no times"
        )
    return found


def joined(columns: list[DataColumn]) -> DataColumn:
    """One column from a date and a time of day."""
    if len(columns) == 1:
        return columns[0]
    date, clock = columns
    days = pc.replace_substring_regex(date.cells, MIDNIGHT, "")
    cells = pc.binary_join_element_wise(days, clock.cells, " ")
    cells = pc.if_else(is_missing(clock.cells), "", cells)
    return replace(clock, cells=pc.utf8_trim_whitespace(cells))


def lacks_time(column: DataColumn) -> BoolArray:
    """The rows with no time at all, such as a line of totals or a closing remark."""
    worded = matches(column.cells, r"^[^\d+.,-]") & ~matches(column.cells, r"\d.*\d\d.*\d\d|\d{4}")
    return is_missing(column.cells) | ~matches(column.cells, r"\d") | worded


def start_ns(table: DataTable, times: Times, series: SeriesFormat) -> int:
    """`start` on the scale of `times`; without one, the earliest row."""
    first_ns = int(times.ns.min())
    if series.start is None:
        return first_ns
    text = series.start.strip()
    problem = f"{table.source}: `start` is {quoted(text)}, but"
    like = f"write it as in {spelled(times, first_ns)}, the log's first time"
    if _NUMBER.fullmatch(text) and (times.unit_ns or not re.fullmatch(r"(19|20)\d{6}", text)):
        unit_ns = times.unit_ns
        if unit_ns is None and times.kind == "instant":
            unit_ns = epoch_unit_ns(float(text), float(text))
        if unit_ns is None or abs(float(text)) * unit_ns > LATEST_NS:
            raise InputError(f"{problem} the log has no such times; {like}")
        return round(Decimal(text) * unit_ns) + times.zero_ns
    try:
        start = _read_start(table, text, times, series)
    except InputError:
        raise InputError(f"{problem} that is not one certain time; {like}") from None
    if times.kind == "elapsed" or (times.kind == "clock" and start.kind != "clock"):
        raise InputError(f"{problem} the log has no dates; {like}")
    if start.kind == "instant" and times.kind == "local":
        raise InputError(
            f"{problem} the log's times have no zone; set `time_zone`, or leave it out of `start`"
        )
    wanted_ns = int(start.ns[0])
    if start.kind == "clock":
        if re.search(r"[-+]|[A-Z]{3}|Z", text):
            raise InputError(f"{problem} a time of day is taken on the log's own clock; {like}")
        return _next_time_of_day(table, wanted_ns, times, series)
    if start.kind == "instant" or times.offset_ns is None:
        return wanted_ns
    nearest = np.abs(times.ns + times.offset_ns - wanted_ns).argmin()
    return wanted_ns - int(times.offset_ns[nearest])


def spelled(times: Times, ns: int) -> str:
    """A time on the scale of `times`, in a form that `start` accepts."""
    if times.kind == "elapsed":
        return f"{ns / (times.unit_ns or SECOND_NS):.15g}"
    zone = ""
    if times.offset_ns is not None:
        offset_ns = int(times.offset_ns[np.abs(times.ns - ns).argmin()])
        hours, minutes = divmod(abs(offset_ns) // (60 * SECOND_NS), 60)
        ns, zone = ns + offset_ns, f"{'-' if offset_ns < 0 else '+'}{hours:02}:{minutes:02}"
    date, clock = str(np.datetime64(ns, "ns")).rstrip("0").rstrip(".").split("T")
    return f"{ns // HOUR_NS:02}{clock[2:]}" if times.kind == "clock" else f"{date}T{clock}{zone}"


def _read_start(table: DataTable, text: str, times: Times, series: SeriesFormat) -> Times:
    column = DataColumn(0, "", "", None, pa.array([text]), np.zeros(1, bool))
    if times.order:
        series = series.model_copy(update={"day_first": times.order == "dmy"})
    return read_stamps(
        replace(table, columns=(column,), rows=np.zeros(1, np.int64)), column, series
    )


def _next_time_of_day(table: DataTable, clock_ns: int, times: Times, series: SeriesFormat) -> int:
    """The first moment in the log at which its clock shows this time."""
    if times.kind == "clock" and clock_ns >= DAY_NS:
        return clock_ns
    first = int(times.ns.argmin())
    first_ns = int(times.ns[first])
    wall_ns = first_ns + (0 if times.offset_ns is None else int(times.offset_ns[first]))
    if times.kind == "clock":
        return first_ns + (clock_ns - wall_ns) % DAY_NS
    dated = str(np.datetime64(wall_ns + (clock_ns - wall_ns) % DAY_NS, "ns"))
    return start_ns(table, times, series.model_copy(update={"start": dated}))


def _without_ends(columns: list[DataColumn]) -> list[DataColumn]:
    """Of two columns that bound each row's interval, the one with its start."""
    if len(columns) == 2 and len(columns[0].cells) > 1:
        for start, end in columns, columns[::-1]:
            if re.search(_END_WORDS, end.name) and not re.search(_END_WORDS, start.name):
                onward = flags(pc.equal(end.cells[:-1], start.cells[1:]))
                backward = flags(pc.equal(end.cells[1:], start.cells[:-1]))
                if (onward | backward).mean() > 0.5:
                    return [start]
    return columns


def _names_a_time(column: DataColumn) -> bool:
    if column.unit and column.unit.dimension != "s":
        return False
    return bool(_TIME_NAME.fullmatch(column.name) or (column.unit and not column.name))


def _holds_epochs(column: DataColumn) -> bool:
    if column.unit and column.unit.dimension != "s":
        return False
    values = numerals.as_floats(column.sample.filter(matches(column.sample, r"^\d+\.?\d*$")))
    steps = np.diff(values)
    steady = bool((steps >= 0).all() or (steps <= 0).all())
    return steady and len(values) > 1 and bool(epoch_unit_ns(values.min(), values.max()))
