"""A column of times as whole nanoseconds."""

import re
from dataclasses import dataclass, replace
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import dates, numerals
from lyapunov_qkd.files.cells import Texts, distinct, flags, matches
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.units import Unit, parse_unit

SECOND_NS = 10**9
HOUR_NS = 3_600 * SECOND_NS
DAY_NS = 24 * HOUR_NS
LATEST_NS = 4_200_000_000 * SECOND_NS  # the year 2103, and under half of the 64-bit range

_EARLIEST_EPOCH_S = 946_684_800  # the year 2000
_SPREADSHEET_DAYS = (30_000, 73_000)  # 1982 to 2099
_SPREADSHEET_EPOCH_NS = 25_569 * DAY_NS
_STAMP = (
    r"(?i)^(?:(?P<date>.+?)[t\s_,-]+)??(?P<hour>\d{1,6}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?\s*(?:(?P<half>[ap])\.? ?m\b\.?)?\s*"
    r"(?P<zone>[^\d:.,].*)?$"
)
_WITHOUT_COLONS = (
    (r"^(\d{8})[Tt_ -]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{8})[Tt_ -]?(\d\d)(\d\d)($|\D)", r"\1 \2:\3\4"),
    (r"^(\S{6,}[Tt_ ]\d\d?)[-.](\d\d)[-.](\d\d)", r"\1:\2:\3"),
)
_MINUTES_HEADER = re.compile(r"(?i)(?<![a-z:])(?:mm?:ss|min:se[ck])")
_MEND = "write it as in 2025-07-02T14:05:47, or set `time_column`"


class SkippedHourError(InputError):
    """Times in the hour that a clock skips, with their rows."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class Times:
    """One time a row, in the file's order.

    `instant`: since 1970 in UTC, with each row's offset from UTC. `local`: since 1970 on a clock
    of unknown zone. `clock`: since the first midnight. `elapsed`: the file's own numbers.
    """

    ns: IntArray
    kind: Literal["instant", "local", "clock", "elapsed"]
    offset_ns: IntArray | None = None
    unit_ns: int | None = None  # if the file has plain numbers
    zero_ns: int = 0  # the time of the number 0
    order: dates.Order | None = None


def read_times(table: DataTable, column: DataColumn, series: SeriesFormat) -> Times:
    """The column's times. Every cell must hold one."""
    compact_dates = matches(column.cells, r"^(?:19|20)\d\d[01]\d[0-3]\d(?:\d{4}|\d{6})?$").all()
    if column.shape == "number" and (series.time_unit or column.unit or not compact_dates):
        return _from_numbers(table, column, series)
    return read_stamps(table, column, series)


def read_stamps(table: DataTable, column: DataColumn, series: SeriesFormat) -> Times:
    """Times written as dates, times of day, or both."""
    if (plain := _plain_iso(column.cells)) is not None:
        return _zoned(table, column, Times(plain, "local"), series)
    in_minutes = _MINUTES_HEADER.search(column.header)
    if in_minutes and not table.delimiter and matches(column.cells, r"^\d+:\d\d:00$").all():
        # A spreadsheet stores a typed 0:02 as two minutes.
        problem = "may have been typed as minutes and seconds"
        mend = "save the sheet as CSV, which keeps what it shows, or set `interval_s`"
        raise table.bad_cells(column, np.arange(len(table)) == len(table) - 1, problem, mend)
    fields = _split(column)
    clock_ns, bad = _clock(fields)
    if bad.any():
        raise table.bad_cells(column, bad, "is not a time", _MEND)
    names, index = distinct(fields["date"])
    counted = [re.fullmatch(r"(?:([0-9]{1,4}) days?)?", name) for name in names]
    if all(counted):
        days = np.array([int(found[1] or 0) for found in counted if found])[index]
        offsets, _ = _zone_offsets(table, column, fields["zone"])
        clock_ns = clock_ns + days * DAY_NS
        if in_minutes and clock_ns.max() < HOUR_NS:
            clock_ns = _past_midnight(clock_ns * 24) // 24  # such a clock starts again each hour
        elif clock_ns.max() <= DAY_NS and not days.any():
            clock_ns = _past_midnight(clock_ns)
        return Times(clock_ns - (offsets - offsets[0]), "clock")
    if (bad := clock_ns > DAY_NS + SECOND_NS).any():
        raise table.bad_cells(column, bad, "is not a time", _MEND)
    days, order = _days(table, column, names, index, series)
    local = Times(days * DAY_NS + clock_ns, "local", order=order)
    offsets, stated = _zone_offsets(table, column, fields["zone"])
    if not stated.all():
        zoned = _zoned(table.where(~stated), column, replace(local, ns=local.ns[~stated]), series)
        if not stated.any():
            return zoned
        if zoned.offset_ns is None:
            problem = "has no time zone, though other rows have"
            raise table.bad_cells(column, ~stated, problem, "set `time_zone` for such rows")
        offsets[~stated] = zoned.offset_ns
    return Times(local.ns - offsets, "instant", offsets, order=order)


def runs_backwards(ns: IntArray) -> bool:
    """Whether most steps go back in time, as in a file with its newest row first."""
    return bool(np.sign(np.diff(ns)).sum() < 0)


def epoch_unit_ns(low: float, high: float) -> int | None:
    """The unit in which all numbers in this range are Unix times of this century, if any."""
    earliest_ns = _EARLIEST_EPOCH_S * SECOND_NS
    units = (10**9, 10**6, 10**3, 1)
    return next(
        (unit for unit in units if earliest_ns <= low * unit <= high * unit < LATEST_NS), None
    )


def _from_numbers(table: DataTable, column: DataColumn, series: SeriesFormat) -> Times:
    bare = column
    if column.unit and column.unit.dimension == "s":
        suffix = re.search(r"\s*[^\d.,\s]*$", column.cells[0].as_py()[-20:])
        if suffix and parse_unit(suffix[0]) == column.unit:
            cells = pc.replace_substring_regex(column.cells, rf"\s*{suffix[0].strip()}$", "")
            bare = replace(column, cells=cells)
    texts = table.plain_numbers(bare)
    values = numerals.as_floats(texts)
    low, high = float(values.min()), float(values.max())
    stated = parse_unit(series.time_unit) if series.time_unit else column.unit
    unit_ns = _unit_ns(stated) or epoch_unit_ns(low, high)
    like_days = _SPREADSHEET_DAYS[0] < low and high < _SPREADSHEET_DAYS[1]
    if unit_ns is None and like_days and re.search("dat[eu]|fecha", column.name):
        unit_ns = DAY_NS
    if unit_ns is None and like_days and (values % 1).any():
        raise table.bad_cells(
            column,
            values == values[0],
            "may be seconds, or a spreadsheet's date",
            "set `time_unit: s`, or `time_unit: d` for a date",
        )
    if unit_ns is None:
        unit_ns = SECOND_NS
        table.report(
            f"{table.source}, {column}: the times have no unit and are read as seconds; "
            "to confirm or change that, set `time_unit`"
        )
    if (far := ~(np.abs(values) < LATEST_NS / unit_ns)).any():
        raise table.bad_cells(column, far, "is too large for a time", "check `time_unit`")
    ns = numerals.as_multiples(texts, unit_ns)
    if like_days and unit_ns == DAY_NS:
        ns = (ns + 500_000) // 10**6 * 10**6 - _SPREADSHEET_EPOCH_NS  # kept to the millisecond
        times = Times(ns, "local", unit_ns=unit_ns, zero_ns=-_SPREADSHEET_EPOCH_NS)
        return _zoned(table, column, times, series)
    if epoch_unit_ns(low, high) == unit_ns:
        return Times(ns, "instant", np.zeros_like(ns), unit_ns)
    return Times(ns, "elapsed", unit_ns=unit_ns)


def _unit_ns(unit: Unit | None) -> int | None:
    return round(unit.factor * SECOND_NS) if unit and unit.dimension == "s" else None


def _plain_iso(texts: Texts) -> IntArray | None:
    """The commonest form, which pyarrow reads many times faster than the general pattern."""
    if not matches(texts, r"^(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*$").all():
        return None
    try:
        return np.array(pc.cast(texts, pa.timestamp("ns")).cast(pa.int64()), dtype=np.int64)
    except pa.ArrowInvalid:
        return None


def _split(column: DataColumn) -> dict[str, Texts]:
    """Each cell's date, clock fields and zone. A cell with no clock is all date."""
    texts = pc.replace_substring_regex(column.cells, "[\xa0\u202f]", " ")
    if not matches(texts, r"^[^+]*\d:\d\d(?::|$| )").any():
        for pattern, replacement in _WITHOUT_COLONS:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    if _MINUTES_HEADER.search(column.header):
        texts = _with_hours(texts, column.header)
    if matches(texts[:1], r":\d\d(?: [A-Za-z]+)? \d{4}$").any():  # Wed Jul 2 14:05:47 UTC 2025
        texts = pc.replace_substring_regex(texts, r"^(.*?) (\d+:.*) (\d{4})$", r"\1 \3 \2")
    parts = pc.extract_regex(texts, _STAMP)
    has_clock = parts.is_valid()
    return {
        field.name: pc.if_else(
            has_clock, parts.field(field.name), texts if field.name == "date" else ""
        )
        for field in parts.type
    }


def _with_hours(texts: Texts, header: str) -> Texts:
    """Minutes and seconds as h:mm:ss. A cell that has its hours, as a workbook's has, is kept."""
    fraction = "[.,:]" if re.search("(?i)ss:", header) else "[.,]"
    parts = pc.extract_regex(texts, rf"^(?P<minutes>\d{{1,6}})(?P<rest>:\d\d(?:{fraction}\d+)?)$")
    minutes, index = distinct(pc.if_else(parts.is_valid(), parts.field("minutes"), "0"))
    clocks = pa.array([f"{int(n) // 60}:{int(n) % 60:02}" for n in minutes]).take(index)
    whole = pc.binary_join_element_wise(clocks, parts.field("rest"), "")
    return pc.if_else(parts.is_valid(), whole, texts)


def _clock(fields: dict[str, Texts]) -> tuple[IntArray, BoolArray]:
    """The time since midnight, and which cells have an impossible one."""
    hour, minute, second = (
        pc.cast(pc.utf8_lpad(fields[name], 1, "0"), pa.int64()).to_numpy()
        for name in ("hour", "minute", "second")
    )
    digits = pc.utf8_slice_codeunits(pc.utf8_rpad(fields["fraction"], 9, "0"), 0, 9)
    half = pc.utf8_lower(fields["half"])
    morning, afternoon = flags(pc.equal(half, "a")), flags(pc.equal(half, "p"))
    bad = (minute > 59) | (second > 60) | (morning & (hour > 12)) | (afternoon & (hour > 23))
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    seconds = (hour * 60 + minute) * 60 + second
    return seconds * SECOND_NS + pc.cast(digits, pa.int64()).to_numpy(), bad


def _past_midnight(clock_ns: IntArray) -> IntArray:
    """Add a day wherever the clock falls back by half a day or more."""
    steps = np.diff(clock_ns)
    shortest = (steps + DAY_NS // 2) % DAY_NS - DAY_NS // 2
    votes = np.sign(steps).sum() + np.sign(shortest).sum() or np.sign(shortest).sum()
    direction = -1 if votes < 0 else 1
    onward = steps * direction
    # A step of nearly a day forward is a row slightly out of order across midnight.
    crossings = (onward <= -DAY_NS // 2).astype(np.int64) - (onward > DAY_NS - HOUR_NS)
    days = np.concatenate([[0], np.cumsum(crossings)]) * direction
    return np.asarray(clock_ns + np.minimum(days - days.min(), LATEST_NS // DAY_NS) * DAY_NS)


def _days(
    table: DataTable, column: DataColumn, names: list[str], index: IntArray, series: SeriesFormat
) -> tuple[IntArray, dates.Order | None]:
    """Each row's day since 1970, and the order of day and month if the file settles it."""
    orders: list[dates.Order] = ["dmy", "mdy"]
    if series.day_first is not None:
        orders = ["dmy" if series.day_first else "mdy"]
    readings = {order: [dates.day_number(name, order) for name in names] for order in orders}
    unread = {order: np.array([day is None for day in days]) for order, days in readings.items()}
    order = min(orders, key=lambda order: int(unread[order][index].sum()))
    if unread[order].any():
        raise table.bad_cells(column, unread[order][index], "is not a date and time", _MEND)
    days = np.array(readings[order], dtype=np.int64)
    year_first = [dates.day_number(name, "ymd") for name in names]
    if None not in year_first and np.ptp(np.array(year_first)) < np.ptp(days) / 300:
        problem = "may start with a year of two digits"
        raise table.bad_cells(column, index == 0, problem, "write the years in full")
    rivals = [other for other in orders if other != order and not unread[other].any()]
    if not rivals or "." in names[0]:  # dates with points put the day first everywhere
        return days[index], order
    differs = days != np.array(readings[rivals[0]])
    # Within one day the order changes nothing, unless a start or a zone refers to the calendar.
    dated_start = series.start and re.search(r"\d[-/.]\d+[-/.]\d|[a-zA-Z]{3}", series.start)
    if differs.any() and (np.ptp(days) or dated_start or series.time_zone):
        raise table.bad_cells(
            column,
            np.arange(len(index)) == differs[index].argmax(),
            "may have the day or the month first",
            "set `day_first: true` or `day_first: false`",
        )
    return days[index], None


def _zone_offsets(table: DataTable, column: DataColumn, zones: Texts) -> tuple[IntArray, BoolArray]:
    """Each row's offset from UTC, and whether the row states one."""
    names, index = distinct(zones)
    if set(names) == {"CST", "CDT"}:  # on its own, CST may be China's or Cuba's
        names = [name.replace("CST", "-06:00") for name in names]
    offsets = [dates.offset_s(name) for name in names]
    unknown = np.array([bool(name) and s is None for name, s in zip(names, offsets, strict=True)])
    one_label = len(names) == 1 and re.fullmatch(r"[A-Z]{3,5}|\[?\w+/[\w/]+\]?", names[0])
    if unknown.any() and not one_label:
        mend = "end it with an offset such as +02:00, or with nothing"
        raise table.bad_cells(column, unknown[index], "does not end in a known time zone", mend)
    stated = np.array([offset is not None for offset in offsets])
    return np.array([offset or 0 for offset in offsets])[index] * SECOND_NS, stated[index]


def _zoned(table: DataTable, column: DataColumn, local: Times, series: SeriesFormat) -> Times:
    """Local times as instants, if a setting or the header names their zone."""
    if series.time_zone:
        offsets = _local_offsets(table, column, local.ns, series.time_zone)
    elif named := re.search(
        r"(?<![A-Z])(?:UTC|GMT)(?![A-Z])(?: ?[-+][\d:]+)?", column.header.upper()
    ):
        offsets = np.full(len(local.ns), (dates.offset_s(named[0]) or 0) * SECOND_NS)
    else:
        return local
    return replace(local, ns=local.ns - offsets, kind="instant", offset_ns=offsets)


def _local_offsets(table: DataTable, column: DataColumn, local_ns: IntArray, zone: str) -> IntArray:
    """Offsets from UTC. In the hour that a clock repeats, the order of the rows tells which."""
    import pandas as pd

    order = slice(None, None, -1 if runs_backwards(local_ns) else 1)
    ordered = local_ns[order]
    stamps = pd.DatetimeIndex(ordered.astype("datetime64[ns]"))
    one, other = (
        stamps.tz_localize(
            ZoneInfo(zone), ambiguous=np.full(len(stamps), summer), nonexistent="NaT"
        )
        for summer in (True, False)
    )
    if one.hasnans:
        skipped = np.array(one.isna())[order]
        shown = replace(
            column,
            cells=pa.array(local_ns.astype("datetime64[ns]").astype("datetime64[s]").astype(str)),
        )
        error = table.bad_cells(shown, skipped, f"never occurred in {zone}", "check `time_zone`")
        raise SkippedHourError(str(error), table.rows[skipped])
    utc, later = np.minimum(one.asi8, other.asi8), np.maximum(one.asi8, other.asi8)
    twice = np.flatnonzero(utc != later)
    for night in np.split(twice, np.flatnonzero(np.abs(np.diff(ordered[twice])) > DAY_NS) + 1):
        steps = np.diff(ordered[night])
        if len(steps) and (steps.min() < 0 or steps.tolist() == [0]):
            second_pass = night[steps.argmin() + 1 :]
            utc[second_pass] = later[second_pass]
    return np.array(ordered - utc, dtype=np.int64)[order]
