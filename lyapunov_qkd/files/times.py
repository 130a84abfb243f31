"""Each row's time in whole nanoseconds, from the one text that `time_columns` gives it."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import dates, numerals, zones
from lyapunov_qkd.files.cells import Texts, distinct, flags, is_missing, matches
from lyapunov_qkd.files.dates import DAY_NS, HOUR_NS, LATEST_NS, SECOND_NS
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.time_columns import WrittenTimes
from lyapunov_qkd.files.units import parse_unit
from lyapunov_qkd.files.vocabulary import ends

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
_STATED_ORDERS: dict[dates.Order, str] = {
    "ymd": r"yy\W?mm\W?dd",
    "dmy": r"(?:dd|tt)\W?mm\W?(?:yy|jj)",
    "mdy": r"mm\W?dd\W?yy",
}
_ZONE_IN_PREAMBLE = re.compile(
    r"(?i)(?:time ?zone|zeitzone|\b(?:tz|times|timestamps|zeiten)\b)(.*)"
)
_MEND = "write it as in 2025-07-02T14:05:47, or set `time_column`"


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
    days: IntArray | None = None  # each row's date as it is written, since 1970
    skipped: BoolArray | None = None  # the rows whose time never occurred in their zone


def read_times(table: DataTable, written: WrittenTimes, series: SeriesFormat) -> Times:
    """The times of the table's rows. Every row must have one."""
    column = written.column
    if column.shape == "number" or (series.time_unit and matches(column.cells, r"^\d+$").all()):
        return _from_numbers(table, written, series)
    if not written.period_ns and (iso_ns := _plain_iso(column.cells)) is not None:
        times, labels = Times(iso_ns, "local"), None
    else:
        times, labels = _from_texts(table, written, series)
    return _zoned(table, written, times, labels, series)


def _from_numbers(table: DataTable, written: WrittenTimes, series: SeriesFormat) -> Times:
    column = written.column
    suffix = re.search(r"[^\d.,\s]*$", column.cells[0].as_py()[-20:])
    if suffix and column.unit and parse_unit(suffix[0]) == column.unit:
        cells = pc.replace_substring_regex(column.cells, rf"\s*{re.escape(suffix[0])}$", "")
        column = replace(column, cells=cells)
    texts = table.plain_numbers(column)
    values = numerals.as_floats(texts)
    low, high = float(values.min()), float(values.max())
    unit = parse_unit(series.time_unit) if series.time_unit else column.unit
    unix_ns = dates.unix_unit_ns(low, high)
    unit_ns = round(unit.factor * SECOND_NS) if unit and unit.dimension == "s" else unix_ns
    like_days = _SPREADSHEET_DAYS[0] < low and high < _SPREADSHEET_DAYS[1]
    if unit_ns is None and like_days and re.search("dat[eu]|fecha", column.name):
        unit_ns = DAY_NS
    if unit_ns is None and like_days and (values % 1).any():
        problem = "may be seconds, or a spreadsheet's date"
        mend = "set `time_unit: s`, or `time_unit: d` for a date"
        raise table.bad_cells(column, values == values[0], problem, mend)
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
        return _zoned(table, written, times, None, series)
    if unix_ns == unit_ns:
        return Times(ns, "instant", np.zeros_like(ns), unit_ns)
    return Times(ns, "elapsed", unit_ns=unit_ns)


def _plain_iso(texts: Texts) -> IntArray | None:
    """The commonest form, which pyarrow reads many times faster than the general pattern."""
    if not matches(texts, r"^(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*$").all():
        return None
    try:
        return np.array(pc.cast(texts, pa.timestamp("ns")).cast(pa.int64()), dtype=np.int64)
    except pa.ArrowInvalid:
        return None


def _from_texts(
    table: DataTable, written: WrittenTimes, series: SeriesFormat
) -> tuple[Times, Texts]:
    """The times on the wall, and the zone that each cell ends in."""
    column = written.column
    fields = _split(column)
    clock_ns, bad = _clock(fields)
    names, index = distinct(fields["date"])
    counted = [re.fullmatch(r"(?:([0-9]{1,4}) days?)?", name) for name in names]
    if not all(counted) and not written.period_ns:
        bad |= clock_ns > DAY_NS + SECOND_NS
    if bad.any():
        raise table.bad_cells(column, bad, "is not a time", _MEND)
    if not all(counted):
        days, order = _days(table, written, names, index, series)
        if any(map(ends, written.sources)) and not dates.runs_backwards(days * DAY_NS + clock_ns):
            # A day's last interval may end at 00:00 of that same day.
            clock_ns[1:] += DAY_NS * (
                (clock_ns[1:] == 0) & (clock_ns[:-1] > 0) & (np.diff(days) == 0)
            )
        wall_ns = days * DAY_NS + clock_ns - written.lag_ns
        return Times(wall_ns, "local", order=order, days=days), fields["zone"]
    if any(names):
        clock_ns += np.array([int(found[1] or 0) for found in counted if found])[index] * DAY_NS
        clock_ns -= written.lag_ns
    elif written.in_minutes and clock_ns.max() < HOUR_NS:
        clock_ns = _past_midnight(clock_ns * 24) // 24  # such a clock starts again each hour
    elif written.lag_ns:
        clock_ns = _past_midnight((clock_ns - written.lag_ns) % DAY_NS)
    elif clock_ns.max() <= DAY_NS:
        clock_ns = _past_midnight(clock_ns)
    return Times(clock_ns, "clock"), fields["zone"]


def _split(column: DataColumn) -> dict[str, Texts]:
    """Each cell's date, clock fields and zone. A cell with no clock is all date."""
    texts = pc.replace_substring_regex(column.cells, "[\xa0\u202f]", " ")
    if not matches(texts, r"^[^+]*\d:\d\d(?::|$| )").any():
        for pattern, replacement in _WITHOUT_COLONS:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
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
    table: DataTable, written: WrittenTimes, names: list[str], index: IntArray, series: SeriesFormat
) -> tuple[IntArray, dates.Order | None]:
    """Each row's day since 1970, and the order of day and month if the file settles it."""
    column = written.column
    stated = [o for o, form in _STATED_ORDERS.items() if re.search(form, written.header.lower())]
    if series.day_first is not None:
        stated = ["dmy" if series.day_first else "mdy"]
    orders: list[dates.Order] = stated or ["dmy", "mdy"]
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
        first = np.arange(len(index)) == differs[index].argmax()
        mend = "set `day_first: true` or `day_first: false`"
        raise table.bad_cells(column, first, "may have the day or the month first", mend)
    return days[index], None


def _zoned(
    table: DataTable, written: WrittenTimes, wall: Times, labels: Texts | None, series: SeriesFormat
) -> Times:
    """The times as instants, if their zone is known."""
    found, index = _zones(table, written, labels, series)
    if wall.kind == "clock":  # without dates, only a change of zone counts
        offsets = np.array([zones.offset_ns(zone, 0) if zone else 0 for zone in found])[index]
        if series.start and series.time_zone and not zones.agrees(found[0], series.time_zone):
            raise InputError(
                f"{table.source}: the times are in {found[0]} and have no dates, so `start` cannot "
                "be taken from another zone; give it on the log's clock, and remove `time_zone`"
            )
        return replace(wall, ns=wall.ns - (offsets - offsets[0]))
    read_at_ns = _counted_from(table, written, wall, found[0]) if written.period_ns else wall.ns
    if not any(found):
        return wall
    offsets, skipped = np.zeros_like(wall.ns), np.zeros(len(wall.ns), bool)
    for place, zone in enumerate(found):
        rows = index == place
        if zone is None:
            problem = "has no time zone, though other rows have"
            raise table.bad_cells(written.column, rows, problem, "set `time_zone` for such rows")
        offsets[rows], skipped[rows] = zones.offsets_ns(zone, read_at_ns[rows])
    return replace(wall, ns=wall.ns - offsets, kind="instant", offset_ns=offsets, skipped=skipped)


def _zones(
    table: DataTable, written: WrittenTimes, labels: Texts | None, series: SeriesFormat
) -> tuple[list[datetime.tzinfo | None], IntArray]:
    """The zones, and each row's index among them.

    A cell's own goes first; then a column of zones, the header, the preamble and `time_zone`.
    Beside times headed UTC, a column of zones is that of the site.
    """
    column, labels = written.column, pa.repeat("", len(table)) if labels is None else labels
    in_utc = re.search(r"(?<![A-Za-z])utc|UTC|Utc", written.header)
    if written.zones is not None and not (in_utc or flags(pc.not_equal(labels, "")).all()):
        column = written.zones
        beside = pc.if_else(is_missing(column.cells), "", column.cells)
        labels = pc.if_else(pc.equal(labels, ""), beside, labels)
    names, index = distinct(labels)
    if set(names) == {"CST", "CDT"}:  # on its own, CST may be China's or Cuba's
        names = [name.replace("CST", "-06:00") for name in names]
    found = [zones.zone_of(name) for name in names]
    unknown = np.array([bool(name) and not zone for name, zone in zip(names, found, strict=True)])
    # One label for all rows changes nothing, unless `time_zone` is to stand in for it.
    lone = len(names) == 1 and (column is written.zones or re.fullmatch("[A-Z]{3,5}", names[0]))
    if unknown.any() and not (lone and zones.may_be_called(series.time_zone, names[0])):
        mend = "write an offset such as +02:00, or set `time_zone` to the zone that it means"
        raise table.bad_cells(column, unknown[index], "has no known time zone", mend)
    stated = " ".join([written.header, *_ZONE_IN_PREAMBLE.findall(table.preamble)])
    otherwise = zones.zone_in(stated, series.time_zone)
    return [zone or otherwise for zone in found], index


def _counted_from(
    table: DataTable, written: WrittenTimes, wall: Times, zone: datetime.tzinfo | None
) -> IntArray:
    """The time whose offset a numbered period has: its own, or that of its midnight.

    The latter is for a day of 23 or 25 hours that is numbered straight through.
    """
    assert wall.days is not None
    days, index = np.unique(wall.days, return_inverse=True)
    midnight_ns, numbered_ns = wall.days * DAY_NS, np.zeros(len(days), np.int64)
    np.maximum.at(numbered_ns, index, wall.ns - midnight_ns + written.period_ns)
    lengths_ns = np.array([zones.day_ns(zone, day) if zone else DAY_NS for day in days.tolist()])
    straight = ((numbered_ns == lengths_ns) & (lengths_ns != DAY_NS))[index]
    if (late := ~straight & (wall.ns - midnight_ns >= DAY_NS + (not written.lag_ns))).any():
        example = zones.zone_that_changes(int(midnight_ns[late][0])) or "Europe/Madrid"
        mend = f"if summer time ended that day, name the zone, as in `time_zone: {example}`"
        raise table.bad_cells(written.column, late, "is past the end of the day", mend)
    return np.where(straight, midnight_ns, wall.ns)
