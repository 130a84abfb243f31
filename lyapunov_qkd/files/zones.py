"""Time zones as files write them, and the offset from UTC that each gives a time on the wall."""

import datetime
import re
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.cells import Texts, distinct, is_missing, matches
from lyapunov_qkd.files.dates import DAY_NS, SECOND_NS, runs_backwards
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.time_columns import TimeColumns

_NAMES_BY_HOURS = {
    -8: "PST",
    -7: "MST PDT",
    -6: "MDT",
    -5: "EST CDT",
    -4: "EDT",
    0: "Z ZULU UT UTC GMT WET",
    1: "WEST BST CET MEZ",
    2: "CEST MESZ EET",
    3: "EEST MSK",
    8: "HKT SGT",
    9: "JST KST",
    10: "AEST",
    11: "AEDT",
}
_HOURS = {name: hours for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}
# Names that cover both winter and summer time.
_PREVAILING = {
    "CET/CEST|MEZ/MESZ": "Europe/Brussels",
    "EET/EEST": "Europe/Athens",
    "WET/WEST|GMT/BST": "Europe/London",
    "EPT|EST/EDT": "America/New_York",
    "CPT|CST/CDT": "America/Chicago",
    "PPT|PST/PDT": "America/Los_Angeles",
    "COORDINATED UNIVERSAL TIME|UNIVERSAL TIME|GREENWICH MEAN TIME": "Etc/UTC",
}
_WITH_SUMMER_TIME = (
    *("Europe/Madrid", "Europe/London", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("Asia/Jerusalem", "Australia/Sydney", "Pacific/Auckland"),
)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d|\d\b)(?::?([0-5]\d))?[\[(A-Z/_ )\]]*")
_IN_HEADER = re.compile(
    r"(?i:UTC|GMT)(?: ?[-+][\d:]+)?(?=time|date|[^a-z/]|$)|\(Z\)"
    r"|[A-Za-z]{2,}/(?!UTC|GMT)[A-Za-z_/]+|[A-Z]?[a-z]+|[A-Z]{3,}"
)
_IN_PREAMBLE = re.compile(r"(?i)(?:time ?zone|zeitzone|\b(?:tz|times|timestamps|zeiten)\b)(.*)")
_SEASONS = (datetime.datetime(2025, 1, 15), datetime.datetime(2025, 7, 15))
_EPOCH = datetime.datetime(1970, 1, 1)


def zone_of(label: str) -> datetime.tzinfo | None:
    """The zone that a label such as `+02:00`, `CEST` or `Europe/Madrid` names, if any."""
    label = label.strip("()[]").replace("\u2212", "-")
    upper = label.upper()
    if upper in _HOURS:
        return datetime.timezone(datetime.timedelta(hours=_HOURS[upper]))
    if found := _OFFSET.fullmatch(upper):
        hours, minutes = int(found[2]), int(found[3] or 0)
        if hours > 14 or (minutes and not hours):
            return None
        offset = datetime.timedelta(hours=hours, minutes=minutes)
        return datetime.timezone(-offset if found[1] == "-" else offset)
    name = next((zone for names, zone in _PREVAILING.items() if upper in names.split("|")), label)
    try:
        return ZoneInfo(name) if "/" in name else None
    except (LookupError, ValueError, OSError):
        return None


def zone_column(table: DataTable, times: TimeColumns) -> DataColumn | None:
    """By its header, or by cells that are all zones. WEST is also a part of many a grid."""
    sources = [column.position for column in times.sources]
    for column in (c for c in table.columns if c.position not in sources and len(c.sample)):
        cells = column.sample.to_pylist()
        # A bare `offset` may also be a clock's own error, which is neither steady nor round.
        steady = np.count_nonzero(np.diff(distinct(column.sample)[1])) <= 1 + len(cells) / 20
        bare = column.name == "offset" and column.dimension in (None, "s") and bool(steady)
        bare = bare and all(_offset(column, cell) for cell in cells)
        doubtful = "(?i)^WEST$" if column.says("zone|offset") else "(?i)^(?:WEST|Z)$"
        named = column.shape is None and all(map(zone_of, cells))
        named = named and not matches(column.sample, doubtful).all()
        if bare or named or (column.says(words.TIME_ZONE) and column.shape != "date-time"):
            return column
    return None


def zones_of_rows(
    table: DataTable, times: TimeColumns, labels: Texts, setting: str | None
) -> tuple[list[datetime.tzinfo | None], IntArray]:
    """The zones, and each row's index among them.

    A cell's own label goes first; then a column of zones, the header, the preamble and `time_zone`.
    Beside times headed UTC, a column of zones is that of the site.
    """
    in_utc = re.search(r"(?<![A-Za-z])utc|UTC|Utc", times.header)
    column = None if in_utc or matches(labels, ".").all() else zone_column(table, times)
    if column:
        labels = pc.if_else(matches(labels, ".") | is_missing(column.cells), labels, column.cells)
    names, index = distinct(labels)
    if set(names) == {"CST", "CDT"}:  # on its own, CST may be China's or Cuba's
        names = [name.replace("CST", "-06:00") for name in names]
    found = [_offset(column, name) or zone_of(name) for name in names]
    # JavaScript counts its minutes westwards, which `time_zone` can show.
    westward = [_offset(column, name, -1) for name in names]
    in_minutes = column and column.unit and column.unit.factor == 60
    if setting and in_minutes and all(zone and agrees(zone, setting) for zone in westward):
        found = westward
    unknown = np.array([bool(name) and not zone for name, zone in zip(names, found, strict=True)])
    # One label for all rows changes nothing, unless `time_zone` is to stand in for it.
    lone = len(names) == 1 and (column or re.fullmatch("[A-Z]{3,5}", names[0]))
    if not (lone and (not table.asks or _may_be_called(setting, names[0]))):
        mend = "write an offset such as +02:00, or set `time_zone` to the zone that it means"
        table.refuse(column or times.time, unknown[index], "has no known time zone", mend)
    stated = _zone_in(" ".join([times.header, *_IN_PREAMBLE.findall(table.preamble)]), setting)
    return [zone or stated for zone in found], index


def _offset(column: DataColumn | None, cell: str, sign: int = 1) -> datetime.tzinfo | None:
    """The zone that is this number ahead of UTC, in the column's unit or else in hours."""
    if column and not column.unit and re.fullmatch(r"[-+]?\d\d:?\d\d", cell):
        return zone_of(cell if cell[0] in "-+" else f"+{cell}")
    if not (column and re.fullmatch(r"[-+]?\d{1,5}(?:\.\d+)?", cell)):
        return None
    unit_s = column.unit.factor if column.unit else 3_600
    seconds = sign * float(cell) * unit_s
    # A clock's own error in seconds is often 0.
    is_zone = abs(seconds) <= 14 * 3_600 and not seconds % 900 and (seconds or unit_s >= 60)
    return datetime.timezone(datetime.timedelta(seconds=seconds)) if is_zone else None


def _zone_in(header: str, setting: str | None) -> datetime.tzinfo | None:
    """The zone that a header names for a whole column; or else that of `time_zone`."""
    told = ZoneInfo(setting) if setting else None
    name = next((word for word in _IN_HEADER.findall(header) if word[2:] and zone_of(word)), "")
    if (zone := zone_of(name)) is None or re.match("(?i)UTC|GMT", name):
        return zone or told
    # Many exports say CET or EST all year, and mean the clock of that region.
    if setting and agrees(zone, setting):
        return told
    return zone_of({"CET": "CET/CEST", "EET": "EET/EEST"}.get(name.upper(), name))


def offset_ns(zone: datetime.tzinfo, wall_ns: int, fold: int = 0) -> int:
    """How far the zone is ahead of UTC when its clocks show this time."""
    moment = _EPOCH + datetime.timedelta(microseconds=wall_ns // 1_000)
    offset = zone.utcoffset(moment.replace(fold=fold)) or datetime.timedelta()
    return round(offset.total_seconds()) * SECOND_NS


def day_ns(zone: datetime.tzinfo, midnight_ns: int) -> int:
    """The length of the day that begins then."""
    return DAY_NS + offset_ns(zone, midnight_ns) - offset_ns(zone, midnight_ns + DAY_NS)


def offsets_ns(zone: datetime.tzinfo, wall_ns: IntArray) -> tuple[IntArray, BoolArray]:
    """Each row's offset, and whether the clocks skipped its time.

    In the hour that a clock repeats, the order of the rows tells which offset holds.
    """
    if isinstance(zone, datetime.timezone):
        return np.full(len(wall_ns), offset_ns(zone, 0)), np.zeros(len(wall_ns), bool)
    import pandas as pd

    order = slice(None, None, -1 if runs_backwards(wall_ns) else 1)
    ordered = wall_ns[order]
    stamps = pd.DatetimeIndex(ordered.astype("datetime64[ns]"))
    one, other = (
        stamps.tz_localize(zone, ambiguous=np.full(len(stamps), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    utc, later = np.minimum(one.asi8, other.asi8), np.maximum(one.asi8, other.asi8)
    twice = np.flatnonzero(utc != later)
    for night in np.split(twice, np.flatnonzero(np.abs(np.diff(ordered[twice])) > DAY_NS) + 1):
        steps = np.diff(ordered[night])
        if len(steps) and (steps.min() < 0 or steps.tolist() == [0]):
            second_pass = night[steps.argmin() + 1 :]
            utc[second_pass] = later[second_pass]
    return np.array(ordered - utc, dtype=np.int64)[order], np.array(one.isna())[order]


def zone_that_changes(wall_ns: int) -> str | None:
    """An example of a zone whose clocks skip or repeat this time, or else another of that day."""
    midnight_ns = wall_ns - wall_ns % DAY_NS
    for one_ns, other_ns in (wall_ns, wall_ns), (midnight_ns, midnight_ns + DAY_NS):
        for zone in map(ZoneInfo, _WITH_SUMMER_TIME):
            if offset_ns(zone, one_ns) != offset_ns(zone, other_ns, fold=1):
                return zone.key
    return None


def agrees(zone: datetime.tzinfo | None, setting: str) -> bool:
    """Whether the zone of `time_zone` has, in winter or summer, each offset that `zone` has."""
    told = {ZoneInfo(setting).utcoffset(moment) for moment in _SEASONS}
    return zone is None or all(zone.utcoffset(moment) in told for moment in _SEASONS)


def _may_be_called(setting: str | None, label: str) -> bool:
    """Whether a label such as `IST` or `India Standard Time` may mean the zone of `time_zone`."""
    if setting is None or label.lower().startswith("local"):
        return True
    initials = "".join(word[0] for word in label.partition(" (")[0].split()).upper()
    # `Central Time` is CST or CDT, and no name for CET.
    lead = re.sub("[SDP]?T$", "", label if label.isupper() and " " not in label else initials)
    names = [ZoneInfo(setting).tzname(moment) or "" for moment in _SEASONS]
    # Many zones are known only by their offset.
    return any(re.fullmatch(f"{re.escape(lead)}[SDM]?T?|[-+].*", name) for name in names)
