"""Rows that stand for a period: `00:00-00:15`, an hour ending, a numbered settlement period.

Each is rewritten as the time at which its period begins, which the reader of times then takes.
"""

import datetime
import re
from collections import Counter
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.files import dates
from lyapunov_qkd.files.cells import MIDNIGHT, SPAN, Texts, distinct, matches, shape_of
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.table import DataColumn, DataTable

ENDING = re.compile(r"(?i)(?:hour|hr|interval|period)[\W_]*end|time[\W_]*ending|^he(?![a-z])")

_DAY_MIN = 1_440
_DASH = r"\p{Pd}"
_OF_MARKET = r"(?:(?:delivery|opr|oper|operating|trade|trading|settlement|market|mkt|local) ?)?"
_HOUR = re.compile(
    rf"{_OF_MARKET}(?:hours?|hr|h|he|hb|stunde|hora|heure|ora|uur|godzina|time)"
    r"(?: ?(?:end|ending|begin|beginning|start|starting|of day))?(?: [a-z]{1,3}t| utc| he)?"
)
_PERIOD = re.compile(
    rf"{_OF_MARKET}(?:period[eo]?|interval|sp|isp|ptu|quarter(?: hour)?|viertelstunde)"
    r"(?: ?(?:id|no|number))?"
)
_MINUTE = re.compile("min|minutes?|minuto")
_CALENDAR = ("year|jahr|a[n\xf1]o|ann[e\xe9]e", "month|monat|mes|mois", "day|tag|d[i\xed]a|jour")
# 5, 05:00, HE05, 04-05; and 2X, 2* or 02:00 DST for the hour that a clock repeats.
_NUMBERED = r"(?:HE? ?)?\d{1,3}(?::00(?::00)?|\.0|\s?\p{Pd}\s?\d\d?)? ?(?:X|\*|DST)?"
_DATED_HOUR = rf"(?i)^(?P<date>.{{6,}}?)[ T]+(?P<hour>{_NUMBERED})$"


def with_starts(table: DataTable, series: SeriesFormat) -> tuple[DataTable, str]:
    """The table with the start of each period in place of its label, and that rule in words."""
    spans = {column: starts for column in table.columns if (starts := _span_starts(column))}
    if spans:
        return _with_cells(table, spans), "the start of each interval"
    if series.time_unit or re.fullmatch(r"[\d.]{1,7}", series.start or ""):
        return table, ""  # the user takes the numbers for a scale of their own
    for column in table.columns:
        if found := _dated_hours(table, column, series):
            return found
    rewritten, rule = _numbered_periods(_with_calendar(table), series)
    if series.time_column is not None:
        named = table.column(series.time_column, "time_column")
        if all(column.position != named.position for column in rewritten.columns):
            return table, ""
    return rewritten, rule


def _span_starts(column: DataColumn) -> Texts | None:
    """The first half of labels such as `00:15-00:30`, unless the second is an offset from UTC."""
    if column.shape not in ("clock", "date-time"):
        return None
    halves = [SPAN.fullmatch(cell) for cell in column.sample.to_pylist()]
    if 2 * sum(map(bool, halves)) <= len(halves):
        return None
    if any(found and re.match(r" ?-\d\d?:\d\d(?!:)", found["rest"]) for found in halves):
        labels = pc.unique(column.cells)[:1_000].to_pylist()
        if not _ends_move([found for label in labels if (found := SPAN.fullmatch(label))]):
            return None
    labels, index = distinct(column.cells)
    starts = [_start_of(found) if (found := SPAN.fullmatch(label)) else label for label in labels]
    return pa.array(starts).take(index)


def _start_of(span: re.Match[str]) -> str:
    """`10:00-10:15 CET` states its zone once, for both ends."""
    zone = re.search(r"(?<=\d) ?(?:\(?[A-Z]{3,4}\)?|Z|\+\d\d:?\d\d)$", span["rest"])
    if half := re.search(r"(?i)(\d\d?):\d\d ?([ap])m$", span["rest"]):
        hour = re.search(r"(\d\d?):\d\d$", span["start"])
        if hour:  # `11:45-12:00 PM` begins in the other half of the day
            morning = (half[2] in "aA") != (int(hour[1]) % 12 > int(half[1]) % 12)
            return span["start"] + (" AM" if morning else " PM")
    bare = re.search(r"(?:^|[ T])\d\d?:\d\d(?::\d\d)?$", span["start"])
    return span["start"] + (zone[0] if zone and bare else "")


def _ends_move(spans: list[re.Match[str]]) -> bool:
    """Whether the second halves keep step with the first, as no time zone does."""

    def minutes(text: str) -> int:
        hour, minute = re.findall(r"(\d\d?):(\d\d)(?::\d\d)?", text)[-1]
        return (int(hour) * 60 + int(minute)) % _DAY_MIN

    starts, ends = (np.array([minutes(s[half]) for s in spans]) for half in ("start", "rest"))
    if (ends % 15).any() or ends.max() > 12 * 60:
        return True
    if len(set(ends)) < 2:
        return False
    chained = max(np.mean(ends[:-1] == starts[1:]), np.mean(ends[1:] == starts[:-1]))
    usual = Counter(((ends - starts) % _DAY_MIN).tolist()).most_common(1)[0][1]
    return bool(chained > 0.5 or (usual > len(spans) / 2 and len(set(ends)) > 2))


def _dated_hours(
    table: DataTable, column: DataColumn, series: SeriesFormat
) -> tuple[DataTable, str] | None:
    """One cell with a date and an hour, as in `11/01/2017 05`."""
    if column.shape != "date-time" or not matches(column.sample, _DATED_HOUR).mean() > 0.9:
        return None
    parts = pc.extract_regex(column.cells, _DATED_HOUR)
    days, hours = (pc.if_else(parts.is_valid(), parts.field(name), "") for name in ("date", "hour"))
    hour = replace(column, cells=hours)
    numbers = _numbers(hour)
    if shape_of(days[int(numbers.argmax())].as_py()) != "date" or (
        matches(hours, ":").any() and not (ENDING.search(column.header) and 0 not in numbers)
    ):
        return None
    first, rule = _first_hour(hour, numbers)
    clocks = _clocks(table, hour, days, (numbers - first) * 60, 60, series)
    cells = pc.if_else(numbers >= 0, pc.binary_join_element_wise(days, clocks, " "), column.cells)
    return _with_cells(table, {column: cells}), rule


def _with_calendar(table: DataTable) -> DataTable:
    """Columns of years, months and days as one of dates, where the table has no other."""
    parts = [_headed(table, re.compile(words)) for words in _CALENDAR]
    found = [part for part in parts if part]
    if len(found) < len(parts) or any(c.shape in ("date", "date-time") for c in table.columns):
        return table
    cells = pc.binary_join_element_wise(*(part.cells for part in found), "-")
    return _with_cells(table, {found[0]: cells}, without=found[1:])


def _numbered_periods(table: DataTable, series: SeriesFormat) -> tuple[DataTable, str]:
    """A date beside an hour, an hour and its minute or part, or a period of the day."""
    hour, period = _headed(table, _HOUR), _headed(table, _PERIOD)
    lead = hour or period
    timed = [c for c in table.columns if c.shape in ("date", "date-time", "clock") and c != lead]
    if lead is None or len(timed) > 1 or (_numbers(lead) < 0).mean() > 0.5:
        return table, ""
    numbers, ending = _numbers(lead), bool(ENDING.search(lead.header))
    days = pc.replace_substring_regex(timed[0].cells, MIDNIGHT, "") if timed else None
    if days is not None and (undated := (numbers >= 0) & ~matches(days, r"\d")).any():
        numbered = [column for column in (hour, period) if column]  # as in a row of totals
        emptied = {column: pc.if_else(undated, "", column.cells) for column in numbered}
        return _numbered_periods(_with_cells(table, emptied), series)
    if days is None:
        fits = (ending or matches(lead.sample, _DASH).all()) and numbers.max() <= 24
    else:
        fits = not matches(days, ":").any() and (ending or len(pc.unique(days)) < len(days))
    if not fits or (lead.shape == "clock" and not (ending and 0 not in numbers)):
        return table, ""
    if hour is None:
        return _periods_of_day(table, lead, days, series)
    if numbers.max() > 25 or (_words(hour) == "time" and not matches(hour.sample, _DASH).all()):
        return table, ""
    first, rule = _first_hour(hour, numbers)
    minutes, step, parts = (numbers - first) * 60, 60, []
    # Beside one row an hour, `min` is a minimum.
    divided = np.count_nonzero(np.diff(numbers) == 0) >= len(numbers) / 3
    if divided and (minute := _headed(table, _MINUTE)) and _numbers(minute).max() < 60:
        minutes, step, parts = minutes + _numbers(minute).clip(0), 1, [minute]
    elif divided and period and (count := int(_numbers(period).max())) in (2, 3, 4, 6, 12):
        step, parts = 60 // count, [period]
        minutes = minutes + (_numbers(period) - 1).clip(0) * step
    clocks = _clocks(table, hour, days, minutes, step, series)
    return _with_cells(table, {hour: clocks}, without=parts), rule


def _periods_of_day(
    table: DataTable, period: DataColumn, days: Texts, series: SeriesFormat
) -> tuple[DataTable, str]:
    numbers = _numbers(period)
    first = int(0 not in numbers)
    count = int(numbers.max()) + 1 - first
    step = next((s for s in (60, 30, 15, 5) if count * s in (_DAY_MIN, _DAY_MIN + 60)), None)
    if step is None:  # less than a day does not show how long a period is
        return table, ""
    clocks = _clocks(table, period, days, (numbers - first) * step, step, series)
    return _with_cells(table, {period: clocks}), f"period {first} is the first {step} min of a day"


def _first_hour(column: DataColumn, numbers: IntArray) -> tuple[int, str]:
    """The number of the hour that begins at midnight."""
    ending = ENDING.search(column.header) or matches(column.sample, "^HE").any()
    beginning = re.search("(?i)begin|start", column.header) or matches(column.sample, _DASH).any()
    if 0 not in numbers and (ending or (not beginning and (1 in numbers or 24 in numbers))):
        return 1, "hour 1 ends at 01:00"
    return 0, "hour 1 begins at 01:00"


def _clocks(
    table: DataTable,
    column: DataColumn,
    days: Texts | None,
    minutes: IntArray,
    step: int,
    series: SeriesFormat,
) -> Texts:
    """Minutes from midnight as times of day. A cell with no number stays as it is."""
    numbered = _numbers(column) >= 0
    minutes = np.where(numbered, minutes, 0)
    if days is not None and series.time_zone:
        minutes = _on_the_wall(days, minutes, step, ZoneInfo(series.time_zone))
    if (late := minutes >= _DAY_MIN + (0 in _numbers(column))).any():
        date = "" if days is None else days[int(late.argmax())].as_py()
        day = dates.day_number(date, "mdy" if "/" in date else "dmy") or 0
        zone = dates.zone_that_repeats(day)
        mend = f"if summer time ended that day, name the zone, as in `time_zone: {zone}`"
        raise table.bad_cells(column, late, "is past the end of the day", mend)
    used, index = np.unique(minutes, return_inverse=True)
    clocks = pa.array([f"{n // 60:02}:{n % 60:02}" for n in used.tolist()]).take(index)
    return pc.if_else(numbered, clocks, column.cells)


def _on_the_wall(days: Texts, minutes: IntArray, step: int, zone: ZoneInfo) -> IntArray:
    """Where a day of 23 or 25 hours is numbered straight through, what its clock showed."""
    names, index = distinct(days)
    lengths = np.zeros(len(names), np.int64)
    np.maximum.at(lengths, index, minutes + step)
    minutes = minutes.copy()
    for day in np.flatnonzero(np.abs(lengths - _DAY_MIN) == 60):
        numbers = {dates.day_number(names[day], order) for order in ("dmy", "mdy")}
        for number in (number for number in numbers if number is not None):
            midnight = datetime.datetime(1970, 1, 1, tzinfo=zone) + datetime.timedelta(number)
            rows = np.flatnonzero(index == day)
            *shown, end = (
                datetime.datetime.fromtimestamp(midnight.timestamp() + 60 * int(n), zone)
                for n in (*minutes[rows], lengths[day])
            )
            if end.hour == end.minute == 0:
                minutes[rows] = [moment.hour * 60 + moment.minute for moment in shown]
                break
    return minutes


def _words(column: DataColumn) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", column.header.lower()))


def _headed(table: DataTable, words: re.Pattern[str]) -> DataColumn | None:
    """The only column with such a header, if it holds whole numbers."""
    found = [
        column
        for column in table.columns
        if words.fullmatch(_words(column))
        and len(column.sample)
        and matches(column.sample, rf"(?i)^(?:{_NUMBERED}|\d{{4}})$").mean() > 0.9
    ]
    return found[0] if len(found) == 1 else None


def _numbers(column: DataColumn) -> IntArray:
    """Each cell's number, or -1."""
    labels, index = distinct(column.cells)
    numbers = np.full(len(labels), -1)
    for place in np.flatnonzero(matches(pa.array(labels), f"(?i)^{_NUMBERED}$")):
        first, *_ = map(int, re.findall("[0-9]+", labels[place]))
        until = re.search(r"[^\d:.] ?([0-9]+)$", labels[place].lstrip("HEhe "))
        if not until or (int(until[1]) - first) % 24 == 1:  # 10-30 may be half past ten
            numbers[place] = first
    return np.asarray(numbers[index])


def _with_cells(
    table: DataTable, cells: dict[DataColumn, Texts], without: list[DataColumn] | None = None
) -> DataTable:
    as_text = np.zeros(len(table), bool)
    columns = tuple(
        replace(c, cells=cells[c], unit=None, stored_as_number=as_text) if c in cells else c
        for c in table.columns
        if c not in (without or ())
    )
    return replace(table, columns=columns)
