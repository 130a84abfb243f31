"""Each row's time in whole nanoseconds: its date, plus its time of day, less its zone's offset."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.files import dates, numerals, vocabulary as words, zones
from lyapunov_qkd.files.cells import Texts, distinct, is_missing, matches, replaced
from lyapunov_qkd.files.clocks import NOT_A_TIME, Clocks, read_clocks
from lyapunov_qkd.files.dates import DAY_NS, HOUR_NS, LATEST_NS, SECOND_NS
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.table import DataTable
from lyapunov_qkd.files.time_columns import TimeColumns, clock_digits
from lyapunov_qkd.files.units import parse_unit

_SPREADSHEET_DAYS = (30_000, 73_000)  # 1982 to 2099
_SPREADSHEET_EPOCH_NS = 25_569 * DAY_NS
_PLAIN_ISO = r"^(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*$"
_STATED_ORDERS: dict[dates.Order, str] = {
    "ymd": r"yy\W?mm\W?dd",
    "dmy": r"(?:dd|tt)\W?mm\W?(?:yy|jj)",
    "mdy": r"mm\W?dd\W?yy",
}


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
    rule: str = ""  # by which a row's interval gave its time
    skipped: BoolArray | None = None  # the rows whose time never occurred in their zone

    def wall_ns(self, ns: int) -> int:
        """What the log's own clock shows at a time."""
        offsets = self.offset_ns
        return ns if offsets is None else ns + int(offsets[np.abs(self.ns - ns).argmin()])

    def spelled(self, ns: int) -> str:
        """A time in a form that `start` accepts."""
        if self.kind == "elapsed":
            return f"{ns / (self.unit_ns or SECOND_NS):.15g}"
        wall_ns = self.wall_ns(ns)
        hours, minutes = divmod(abs(wall_ns - ns) // (60 * SECOND_NS), 60)
        zone = f"{'-' if wall_ns < ns else '+'}{hours:02}:{minutes:02}" * (self.kind == "instant")
        date, clock = str(np.datetime64(wall_ns, "ns")).rstrip("0").rstrip(".").split("T")
        return f"{ns // HOUR_NS:02}{clock[2:]}" if self.kind == "clock" else f"{date}T{clock}{zone}"


def read_times(table: DataTable, columns: TimeColumns, series: SeriesFormat) -> Times:
    """The times of the table's rows. Every row must have one."""
    column = columns.time
    plain = column.shape == "number" or (series.time_unit and matches(column.cells, r"^\d+$").all())
    if plain and not (columns.form or columns.calendar):
        return _from_numbers(table, columns, series)
    clocks = Clocks(np.zeros(len(table), np.int64), None, pa.repeat("", len(table)))
    if not (columns.ends or columns.calendar) and matches(column.cells, _PLAIN_ISO).all():
        with suppress(pa.ArrowInvalid):  # pyarrow reads the commonest form many times faster
            ns = np.array(column.cells.cast(pa.timestamp("ns")).cast("int64"))
            return _zoned(table, columns, Times(ns, "local"), series, clocks, ns)
    clocks = clocks if column in columns.calendar else read_clocks(table, columns)
    names, index = distinct(written_dates(columns) if columns.calendar else clocks.dates)
    counted = [re.fullmatch(r"(?:([0-9]{1,4}) days?)?", name) for name in names]
    ns = clocks.ns
    if not all(counted):
        table.refuse(column, (ns > DAY_NS + SECOND_NS) & (not clocks.period_ns), *NOT_A_TIME)
        days, order = _days(table, columns, names, index, series)
        if columns.ends and not dates.runs_backwards(days * DAY_NS + ns):
            # A day's last interval may end at 00:00 of that same day.
            ns[1:] += DAY_NS * ((ns[1:] == 0) & (ns[:-1] > 0) & (np.diff(days) == 0))
        midnight_ns = days * DAY_NS
        wall = Times(midnight_ns + ns - clocks.lag_ns, "local", order=order, rule=clocks.rule)
        return _zoned(table, columns, wall, series, clocks, midnight_ns)
    if any(names):
        ns = ns + np.array([int(n[1] or 0) for n in counted if n])[index] * DAY_NS - clocks.lag_ns
    elif columns.form == "mm:ss" and ns.max() < HOUR_NS:
        ns = _past_midnight(ns * 24) // 24  # such a clock starts again each hour
    elif clocks.lag_ns or ns.max() <= DAY_NS:
        ns = _past_midnight((ns - clocks.lag_ns) % DAY_NS if clocks.lag_ns else ns)
    # Without dates, only a change of zone counts.
    found, index = zones.zones_of_rows(table, columns, clocks.zones, series.time_zone)
    if series.start and series.time_zone and not zones.agrees(found[0], series.time_zone):
        table.ask(
            f"the times are in {found[0]} and have no dates, so `start` cannot be taken from "
            "another zone; give it on the log's clock, and remove `time_zone`"
        )
    offsets = np.array([zones.offset_ns(zone, 0) if zone else 0 for zone in found])[index]
    return Times(ns - offsets + offsets[0], "clock", rule=clocks.rule)


def written_dates(columns: TimeColumns) -> Texts:
    """Each row's date as one text; as in `3 days` if there is no year, and empty if it has none."""
    *larger, day = (replaced(c.cells, rf"{dates.MIDNIGHT}|\.0$") for c in columns.calendar)
    if (last := columns.calendar[-1]).is_headed(words.DAY_OF_YEAR):
        day = pc.utf8_lpad(day, 3, "0")
    elif not larger:
        if last.shape == "number":
            return replaced(day, r"^(\d\d)(\d\d)(\d+)$", r"\1/\2/\3")
        if (blank := is_missing(day)).mean() >= 0.5:  # written once for its day
            return pc.fill_null_forward(pc.if_else(blank, None, day)).fill_null("")
        return day
    cells = pc.binary_join_element_wise(*larger, day, "-")
    if columns.calendar[0].is_headed(words.YEAR):
        return replaced(replaced(cells, r"^\D.*"), r"^[0-6]\d-", r"20\0")
    labels, index = distinct(cells)
    leap = any(re.fullmatch(r"(?i)(?:0?2|f\w+)-29|366", label) for label in labels)
    days = np.array([dates.day_number(f"{2001 - leap}-{n}", "ymd") or 0 for n in labels])[index]
    dated = days > 0
    days[dated] = np.unwrap(days[dated], discont=300, period=365 + leap)  # over New Year
    return pc.if_else(dated, [f"{n} days" for n in days - days[dated].min(initial=10**6)], "")


def _from_numbers(table: DataTable, columns: TimeColumns, series: SeriesFormat) -> Times:
    column = columns.time
    suffix = re.search(r"[^\d.,\s]*$", str(column.cells[0])[-20:])
    if suffix and column.unit and parse_unit(suffix[0]) == column.unit:
        column = replace(column, cells=replaced(column.cells, rf"\s*{re.escape(suffix[0])}$"))
    texts = table.plain_numbers(column)
    values = texts.cast("float64").to_numpy()
    low, high = float(values.min()), float(values.max())
    unit = parse_unit(series.time_unit) if series.time_unit else column.unit
    unix_ns = dates.unix_unit_ns(low, high)
    unit_ns = round(unit.factor * SECOND_NS) if unit and unit.dimension == "s" else unix_ns
    like_days = _SPREADSHEET_DAYS[0] < low and high < _SPREADSHEET_DAYS[1]
    if unit_ns is None and like_days and column.says("dat[eu]|fecha"):
        unit_ns = DAY_NS
    elif unit_ns is None:
        mend = "set `time_unit: s` for seconds, or another unit"
        mend += ", or `time_unit: d` for a spreadsheet's dates" * like_days
        if form := clock_digits(column.cells):
            mend += f", or `time_unit: {form}` for times of day"
        table.ask(f"the times in {column} have no unit; {mend}")
        unit_ns = SECOND_NS
    far = ~(np.abs(values) < LATEST_NS / unit_ns)
    table.refuse(column, far, "is too large for a time", "check `time_unit`")
    ns = numerals.as_multiples(texts, unit_ns)
    if like_days and unit_ns == DAY_NS:
        ns = (ns + 500_000) // 10**6 * 10**6 - _SPREADSHEET_EPOCH_NS  # kept to the millisecond
        wall = Times(ns, "local", unit_ns=unit_ns, zero_ns=-_SPREADSHEET_EPOCH_NS)
        return _zoned(table, columns, wall, series, Clocks(ns, None, pa.repeat("", len(ns))), ns)
    if unix_ns == unit_ns:
        return Times(ns, "instant", np.zeros_like(ns), unit_ns)
    return Times(ns, "elapsed", unit_ns=unit_ns)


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
    table: DataTable, columns: TimeColumns, names: list[str], index: IntArray, series: SeriesFormat
) -> tuple[IntArray, dates.Order | None]:
    """Each row's day since 1970, and the order of day and month if the file settles it."""
    column = (*columns.calendar, columns.time)[0]
    stated = [o for o, form in _STATED_ORDERS.items() if re.search(form, columns.header.lower())]
    if series.day_first is not None:
        stated = ["dmy" if series.day_first else "mdy"]
    orders: list[dates.Order] = stated or ["dmy", "mdy"]
    readings = {order: [dates.day_number(name, order) for name in names] for order in orders}
    unread = {order: np.array([day is None for day in days]) for order, days in readings.items()}
    order = min(orders, key=lambda order: int(unread[order][index].sum()))
    table.refuse(column, unread[order][index], "is not a date and time", NOT_A_TIME[1])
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
    table: DataTable,
    columns: TimeColumns,
    wall: Times,
    series: SeriesFormat,
    clocks: Clocks,
    midnight_ns: IntArray,
) -> Times:
    """The times as instants, if their zone is known."""
    found, index = zones.zones_of_rows(table, columns, clocks.zones, series.time_zone)
    read_at_ns, into_ns = wall.ns, wall.ns - midnight_ns
    if clocks.period_ns:
        # A day of 23 or 25 hours that is numbered straight through has the offset of its midnight.
        days, day = np.unique(midnight_ns, return_inverse=True)
        np.maximum.at(numbered_ns := np.zeros_like(days), day, into_ns + clocks.period_ns)
        lengths_ns = np.array([zones.day_ns(found[0] or datetime.UTC, ns) for ns in days.tolist()])
        straight = ((numbered_ns == lengths_ns) & (lengths_ns != DAY_NS))[day]
        if (late := ~straight & (into_ns >= DAY_NS + (not clocks.lag_ns))).any():
            example = zones.zone_that_changes(int(midnight_ns[late][0])) or "Europe/Madrid"
            mend = f"if summer time ended that day, name the zone, as in `time_zone: {example}`"
            raise table.bad_cells(columns.time, late, "is past the end of the day", mend)
        read_at_ns = np.where(straight, midnight_ns, wall.ns)
    if not any(found):
        return wall
    offsets, skipped = np.zeros_like(wall.ns), np.zeros(len(wall.ns), bool)
    for place, zone in enumerate(found):
        rows = index == place
        if zone is None:
            problem = "has no time zone, though other rows have"
            raise table.bad_cells(columns.time, rows, problem, "set `time_zone` for such rows")
        offsets[rows], skipped[rows] = zones.offsets_ns(zone, read_at_ns[rows])
    return replace(wall, ns=wall.ns - offsets, kind="instant", offset_ns=offsets, skipped=skipped)
