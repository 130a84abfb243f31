"""A table's rows on one axis of time: which of them have a time, their order, and `start`."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import pyarrow as pa

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.cells import is_missing, matches
from lyapunov_qkd.files.dates import (
    DAY_NS,
    HOUR_NS,
    LATEST_NS,
    SECOND_NS,
    runs_backwards,
    unix_unit_ns,
)
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.reporting import quoted, row_list
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.time_columns import WrittenTimes, written_times
from lyapunov_qkd.files.times import Times, read_times
from lyapunov_qkd.files.zones import zone_that_changes

_CLOSING_ROWS = 10  # of totals and remarks, which have no time
_NUMBER = re.compile(r"[-+]?(?:[0-9]{1,30}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?")


@dataclass(frozen=True)
class Timeline:
    """The rows that have a time, with the positions of the columns that gave it."""

    table: DataTable
    times: Times
    positions: tuple[int, ...]
    origin: str  # where the times come from, in words
    interval_ns: int | None  # the median; None if all rows have one time


def read_timeline(table: DataTable, series: SeriesFormat) -> Timeline:
    """The time of each row: for a row that stands for an interval, the start of that."""
    if series.interval_s is not None:
        return _evenly_spaced(table, series.interval_s, series.time_column)
    written = written_times(table, series)
    positions = tuple(column.position for column in (*written.sources, written.zones) if column)
    timeless = _lacks_time(written.column)
    if timeless.all() or timeless.sum() > max(_CLOSING_ROWS, len(table) / 2):
        mend = "set `time_column`, or `interval_s` if the rows are evenly spaced"
        raise table.bad_cells(written.column, timeless, "is not a time", mend)
    # A logger that is stopped while writing leaves the last time cut short.
    if len(table) > 2 and written.column.shape != "number" and _is_blank(table, positions, -1):
        before, last = written.column.cells[-2:].to_pylist()
        timeless[-1] |= len(last) < len(before)
    if timeless.any():
        rows = row_list(table.rows[timeless])
        table.report(f"{table.source}, {written.column}: no time in {rows}; skipped")
    table, written = table.where(~timeless), written.where(~timeless)
    times = read_times(table, written, series)
    if times.skipped is not None and times.skipped.any():
        # Some exports keep empty rows for the hour that summer time skips.
        if not all(_is_blank(table, positions, int(row)) for row in np.flatnonzero(times.skipped)):
            problem = f"never occurred in {series.time_zone or 'its zone'}"
            raise table.bad_cells(written.column, times.skipped, problem, "check `time_zone`")
        table, written = table.where(~times.skipped), written.where(~times.skipped)
        times = read_times(table, written, series)

    steps = np.diff(np.sort(times.ns)).astype(np.int64)
    interval_ns = round(float(np.median(steps[steps > 0]))) if steps.any() else None
    rule = written.rule
    if not rule and interval_ns and any(map(words.ends, written.sources)):
        hourly = words.HOUR_ENDING.search(written.header)
        length_ns = min(interval_ns, HOUR_NS) if hourly else interval_ns
        times, rule = replace(times, ns=times.ns - length_ns), "each ends its interval"
    origin = " and ".join(map(str, written.sources)) + (f" ({rule})" if rule else "")
    if times.kind == "elapsed" and times.unit_ns:
        seconds = times.unit_ns / SECOND_NS
        origin += " in seconds" if seconds == 1 else f" in units of {seconds:g} s"
    origin += f", from {spelled(times, int(times.ns.min()))}"
    return Timeline(table, times, positions, origin, interval_ns)


def time_order(timeline: Timeline) -> IntArray:
    """The rows' indices, oldest first. A file that runs newest first is simply reversed."""
    table, times = timeline.table, timeline.times
    order = np.arange(len(table))[:: -1 if runs_backwards(times.ns) else 1]
    ns, rows = times.ns[order], table.rows[order]
    steps, usual_ns = np.diff(ns), timeline.interval_ns or 0
    if times.kind == "local" and usual_ns <= HOUR_NS:
        off_ns = np.abs(np.abs(steps - usual_ns) - HOUR_NS)
        by_an_hour = (off_ns <= np.clip(usual_ns, HOUR_NS // 12, HOUR_NS // 2)) & (
            ns[1:] % DAY_NS < 5 * HOUR_NS
        )
        for step in np.flatnonzero(by_an_hour):
            if zone := zone_that_changes(int(min(ns[step] + usual_ns, ns[step + 1]))):
                leaps, does = ("leaps", "begins") if steps[step] > 0 else ("falls back", "ends")
                raise InputError(
                    f"{table.source}, row {rows[step + 1]}: the time {leaps} by an hour, as when "
                    f"summer time {does}; set `time_zone`, as in `time_zone: {zone}`, or "
                    "`time_zone: UTC` if the clock did not change"
                )
    if not (back := steps < 0).any():
        return order
    table.report(
        f"{table.source}: time runs backwards at {row_list(rows[1:][back])}; sorted by time"
    )
    return order[np.argsort(ns, kind="stable")]


def _evenly_spaced(table: DataTable, interval_s: float, time_column: str | int | None) -> Timeline:
    if time_column is not None:
        raise InputError(f"{table.source}: set `time_column` or `interval_s`, not both")
    if not 1 <= interval_s * SECOND_NS < LATEST_NS / len(table):
        raise InputError(
            f"{table.source}: `interval_s` is {interval_s:g}; "
            "the rows must be at least 1 ns apart and span under 130 years"
        )
    if (jumps := np.diff(table.rows) > 1).any() and len(table.columns) == 1:
        table.report(
            f"{table.source}: nothing just above {row_list(table.rows[1:][jumps])}; "
            "empty rows take no time, so write NaN for a missing value"
        )
    ns = np.rint(np.arange(len(table)) * (interval_s * SECOND_NS)).astype(np.int64)
    times, origin = Times(ns, "elapsed", unit_ns=SECOND_NS), f"one row every {interval_s:g} s"
    return Timeline(table, times, (), origin, round(interval_s * SECOND_NS))


def _lacks_time(column: DataColumn) -> BoolArray:
    """The rows with no time at all, such as a line of totals or a closing remark."""
    worded = matches(column.cells, r"^[^\d+.,-]") & ~matches(column.cells, r"\d.*\d\d.*\d\d|\d{4}")
    return ~matches(column.cells, r"\d") | worded


def _is_blank(table: DataTable, positions: tuple[int, ...], row: int) -> bool:
    """Whether the table has numbers beside its times, and this row has none of them."""
    numeric = [c for c in table.columns if c.shape == "number" and c.position not in positions]
    return bool(numeric) and all(is_missing(c.cells.take([row % len(table)]))[0] for c in numeric)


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
            unit_ns = unix_unit_ns(float(text), float(text))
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
    told = {"time_unit": None} | ({"day_first": times.order == "dmy"} if times.order else {})
    alone = replace(table, columns=(column,), rows=np.zeros(1, np.int64), preamble="")
    start = read_times(alone, WrittenTimes(column), series.model_copy(update=told))
    if start.skipped is not None and start.skipped.any():
        raise InputError("the clocks skipped this time")
    return start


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
