"""A table's rows on one axis of time: which of them have a time, their order, and `start`."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import pyarrow as pa

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import dates, zones
from lyapunov_qkd.files.cells import Texts, is_missing, matches
from lyapunov_qkd.files.dates import DAY_NS, HOUR_NS, LATEST_NS, SECOND_NS
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.reporting import quoted, row_list
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.time_columns import TimeColumns, find_time_columns
from lyapunov_qkd.files.times import Times, read_times, written_dates
from lyapunov_qkd.files.vocabulary import HOUR_ENDING

_CLOSING_ROWS = 10  # of totals and remarks, which have no time
_NUMBER = re.compile(r"[-+]?(?:[0-9]{1,30}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?")


@dataclass(frozen=True)
class Timeline:
    """The rows that have a time, in a table whose columns of times are taken."""

    table: DataTable
    times: Times
    order: IntArray  # the rows' indices, oldest first
    origin: str  # where the times come from, in words
    interval_ns: int | None  # the median; None if all rows have one time


def read_timeline(table: DataTable, series: SeriesFormat) -> Timeline:
    """The time of each row: for a row that stands for an interval, the start of that."""
    if series.interval_s is not None:
        return _evenly_spaced(table, series.interval_s, series)
    columns = find_time_columns(table, series)
    timeless = _lacks_time(columns.time.cells)
    if columns.calendar:
        timeless |= ~matches(written_dates(columns), r"\d") & ~is_missing(columns.calendar[0].cells)
    if timeless.all() or timeless.sum() > max(_CLOSING_ROWS, len(table) / 2):
        mend = "set `time_column`, or `interval_s` if the rows are evenly spaced"
        raise table.bad_cells(columns.time, timeless, "is not a time", mend)
    table = table.taking(*columns.sources, zones.zone_column(table, columns))
    blank = np.logical_and.reduce([is_missing(c.cells) for c in table.numeric] or [timeless])
    # A logger that is stopped while writing leaves the last time cut short.
    if len(table) > 2 and columns.time.shape != "number" and blank[-1]:
        timeless[-1] |= len(str(columns.time.cells[-1])) < len(str(columns.time.cells[-2]))
    if timeless.any():
        table.warn(f"{columns.time} has no time in {row_list(table.rows[timeless])}; skipped")
        table, columns, blank = table.where(~timeless), columns.where(~timeless), blank[~timeless]
    times = read_times(table, columns, series)
    if times.skipped is not None and times.skipped.any():
        # Some exports keep empty rows for the hour that summer time skips.
        problem = f"never occurred in {series.time_zone or 'its zone'}"
        table.refuse(columns.time, times.skipped & ~blank, problem, "check `time_zone`")
        table, columns = table.where(~times.skipped), columns.where(~times.skipped)
        times = read_times(table, columns, series)

    steps = np.diff(np.sort(times.ns)).astype(np.int64)
    interval_ns = round(float(np.median(steps[steps > 0]))) if steps.any() else None
    if not times.rule and interval_ns and columns.ends:
        length_ns = min(interval_ns, HOUR_NS) if HOUR_ENDING.search(columns.header) else interval_ns
        times = replace(times, ns=times.ns - length_ns, rule="each ends its interval")
    origin = " and ".join(map(str, columns.sources)) + (f" ({times.rule})" if times.rule else "")
    if times.kind == "elapsed" and (seconds := (times.unit_ns or 0) / SECOND_NS):
        origin += " in seconds" if seconds == 1 else f" in units of {seconds:g} s"
    origin += f", from {times.spelled(int(times.ns.min()))}"
    return Timeline(table, times, _order(table, times, interval_ns or 0), origin, interval_ns)


def _order(table: DataTable, times: Times, usual_ns: int) -> IntArray:
    """A file that runs newest first is simply reversed."""
    order = np.arange(len(table))[:: -1 if dates.runs_backwards(times.ns) else 1]
    ns, rows = times.ns[order], table.rows[order]
    steps = np.diff(ns)
    off_ns = np.abs(np.abs(steps - usual_ns) - HOUR_NS)
    by_an_hour = off_ns <= np.clip(usual_ns, HOUR_NS // 12, HOUR_NS // 2)
    at_night = (ns[1:] % DAY_NS < 5 * HOUR_NS) & (times.kind == "local" and usual_ns <= HOUR_NS)
    for step in np.flatnonzero(by_an_hour & at_night):
        if zone := zones.zone_that_changes(int(min(ns[step] + usual_ns, ns[step + 1]))):
            leaps, does = ("leaps", "begins") if steps[step] > 0 else ("falls back", "ends")
            table.ask(
                f"in row {rows[step + 1]} the time {leaps} by an hour, as when summer time {does}; "
                f"set `time_zone`, as in `time_zone: {zone}`, or `time_zone: UTC` if it did not"
            )
    hours = ns % DAY_NS // HOUR_NS
    noons = np.flatnonzero((hours[:-1] == 12) & (hours[1:] == 1))
    if len(noons) and times.kind in ("local", "clock") and 1 <= hours.min() <= hours.max() <= 12:
        table.ask(f"in row {rows[noons[0] + 1]} the hour 1 follows 12; add AM and PM to the times")
    if (back := steps < 0).any():
        table.warn(f"time runs backwards at {row_list(rows[1:][back])}; sorted by time")
    return order[np.argsort(ns, kind="stable")]


def _evenly_spaced(table: DataTable, interval_s: float, series: SeriesFormat) -> Timeline:
    if series.time_column is not None:
        raise table.error("set `time_column` or `interval_s`, not both")
    if not 1 <= interval_s * SECOND_NS < LATEST_NS / len(table):
        raise table.error("`interval_s` must be at least 1 ns, and the rows span under 130 years")
    lines = np.diff(table.rows)
    if len(table.columns) == 1 and not series.last_row and len(set(lines)) > 1:
        table.ask(
            f"the empty line above {row_list(table.rows[1:][lines > lines.min()])} may be a "
            f"missing value; if so, write NaN there; if not, set `last_row: {table.rows[-1]}`"
        )
    order = np.arange(len(table))
    ns = np.rint(order * (interval_s * SECOND_NS)).astype(np.int64)
    times, origin = Times(ns, "elapsed", unit_ns=SECOND_NS), f"one row every {interval_s:g} s"
    return Timeline(table, times, order, origin, round(interval_s * SECOND_NS))


def _lacks_time(cells: Texts) -> BoolArray:
    """The rows with no time at all, such as a line of totals or a closing remark."""
    worded = matches(cells, r"^[^\d+.,-]") & ~matches(cells, r"\d.*\d\d.*\d\d|\d{4}|^H[EB]? ?\d")
    return ~matches(cells, r"\d") | worded


def start_ns(table: DataTable, times: Times, series: SeriesFormat) -> int:
    """`start` on the scale of `times`; without one, the earliest row."""
    first_ns = int(times.ns.min())
    if series.start is None:
        return first_ns
    text = series.start.strip()

    def refused(why: str) -> InputError:
        like = f"write it as in {times.spelled(first_ns)}, the log's first time"
        return table.error(f"`start` is {quoted(text)}, but {why}; {like}")

    if _NUMBER.fullmatch(text) and (times.unit_ns or not re.fullmatch(r"(19|20)\d{6}", text)):
        unix_ns = dates.unix_unit_ns(float(text), float(text)) if times.kind == "instant" else None
        if not (unit_ns := times.unit_ns or unix_ns) or abs(float(text)) * unit_ns > LATEST_NS:
            raise refused("the log has no such times")
        return round(Decimal(text) * unit_ns) + times.zero_ns
    column = DataColumn(0, "", "", None, pa.array([text]), np.zeros(1, bool))
    told = {"time_unit": None} | ({"day_first": times.order == "dmy"} if times.order else {})
    alone = replace(table, columns=(column,), rows=np.zeros(1, np.int64), preamble="")
    try:
        start = read_times(alone, TimeColumns(column), series.model_copy(update=told))
    except InputError:
        raise refused("that is not one certain time") from None
    wanted_ns = int(start.ns[0])
    if start.skipped is not None and start.skipped.any():
        raise refused("the clocks skipped that time")
    if times.kind == "elapsed" or (times.kind == "clock" and start.kind != "clock"):
        raise refused("the log has no dates")
    if start.kind == "instant" and times.kind == "local":
        raise refused("the log's times have no zone unless you set `time_zone`")
    if start.kind == "clock":  # the first moment at which the log's clock shows it
        if re.search(r"[-+]|[A-Z]{3}|Z", text):
            raise refused("a time of day is taken on the log's own clock")
        wall_ns = times.wall_ns(first_ns) + (wanted_ns - times.wall_ns(first_ns)) % DAY_NS
        if times.kind == "clock":
            return wanted_ns if wanted_ns >= DAY_NS else wall_ns
        dated = str(np.datetime64(wall_ns, "ns"))
        return start_ns(table, times, series.model_copy(update={"start": dated}))
    if start.kind == "instant" or times.offset_ns is None:
        return wanted_ns
    return wanted_ns - int(times.offset_ns[np.abs(times.ns + times.offset_ns - wanted_ns).argmin()])
