"""Which columns give a row's time, and their cells joined into one text for each row.

A date, a time of day, an interval, a numbered hour and their parts all end as `DATE H:MM:SS`,
which `times` reads. Plain numbers stay as they are.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.cells import MIDNIGHT, SPAN, Texts, distinct, is_missing, matches
from lyapunov_qkd.files.dates import DAY_NS, HOUR_NS, day_number, unix_unit_ns
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.vocabulary import is_headed, says
from lyapunov_qkd.files.zones import zone_of

_TIMES = ("date", "date-time", "clock")
_MINUTE_NS = HOUR_NS // 60
_DASH = r"\p{Pd}"
# 5, 05:00, HE05, 04-05; and 2X, 2* or 02:00 DST for the hour that a clock repeats.
_NUMBERED = r"(?i:(?:H[EB]? ?)?\d{1,3}(?::00(?::00)?|\.0|\s?\p{Pd}\s?\d\d?)? ?(?:X|\*|DST)?)"
_DATED_HOUR = rf"^(?P<date>\d{{8}}|.{{6,}}?[ T_])\s*(?P<hour>{_NUMBERED})$"
_CLOCK_FORMS = {"mm:ss": r"mm?:ss|min:se[ck]", "hhmmss": "hhm[mi]ss", "hhmm": "hhm[mi]|hourmin"}


@dataclass(frozen=True)
class WrittenTimes:
    """The time of each row in one `column`, which is joined from the `sources`.

    A numbered hour or period lasts `period_ns`, and begins `lag_ns` before the time written.
    """

    column: DataColumn
    sources: tuple[DataColumn, ...] = ()
    zones: DataColumn | None = None
    period_ns: int = 0
    lag_ns: int = 0
    rule: str = ""
    in_minutes: bool = False

    @property
    def header(self) -> str:
        return ", ".join(source.header for source in self.sources)

    def where(self, keep: BoolArray) -> "WrittenTimes":
        if keep.all():
            return self
        zones = self.zones.where(keep) if self.zones else None
        return replace(self, column=self.column.where(keep), zones=zones)


def written_times(table: DataTable, series: SeriesFormat) -> WrittenTimes:
    """The times of the column that the user named, or else of the only ones that fit."""
    named = None if series.time_column is None else table.column(series.time_column, "time_column")
    shaped = [c for c in table.columns if c is named or not says(c, words.ASIDE)]
    if not any(column.shape in _TIMES or _names_a_time(column) for column in shaped):
        shaped = list(table.columns)
    stamps = [column for column in shaped if column.shape == "date-time"]
    clocks = [column for column in shaped if column.shape == "clock"]
    # A date beside its time of day is often written with a midnight.
    dates = [c for c in shaped if c.shape == "date" or (c in stamps and _at_midnight(c))]
    parts: list[DataColumn] = []
    if not dates + stamps and (calendar := _dates_from_numbers(table, bool(clocks))):
        dates, parts = [calendar[0]], calendar[1]
        named = dates[0] if named in parts else named
    stamps, dates = _starts([c for c in stamps if c not in dates]), _starts(dates, named)
    numbers = [column for column in shaped if _names_a_time(column) and column not in parts]
    for column in [named] if named else numbers * (not stamps + clocks):
        series = _with_clock_form(table, column, dates, series)
    formed = ([named] if named else numbers) if series.time_unit else shaped
    clocks += [c for c in formed if c.shape == "number" and _clock_form(c, series)]
    clocks = _starts(clocks, named)
    if not clocks and not _on_own_scale(series):
        numbered = [_only(table, pattern) for pattern in (words.HOUR, words.PERIOD)]
        clocks = [c for c in numbered if c and _is_numbered(table, c, dates)][:1]

    if named is not None:
        found = _with_partner(named, dates, clocks)
    elif len(stamps) == 1 and stamps[0].varies:
        found = stamps
    elif len(dates) == len(clocks) == 1 and not stamps:
        found = dates + clocks
    else:
        found = [_the_only(table, [*dict.fromkeys((stamps or clocks + dates) + numbers)])]
    written = _joined(table, found, series)
    used = {column.position for column in (*found, *written.sources)}
    used |= {part.position for part in parts if dates[0] in found}
    sources = tuple(column for column in table.columns if column.position in used)
    return replace(written, sources=sources, zones=_zone_column(table, sources))


def _clock_form(column: DataColumn, series: SeriesFormat) -> str | None:
    """`mm:ss`, `hhmm` or `hhmmss`, where `time_unit` or else the header says so."""
    if series.time_unit:
        return series.time_unit if series.time_unit in _CLOCK_FORMS else None
    stated = (f for f, p in _CLOCK_FORMS.items() if re.search(f"(?i)(?<![a-z:]){p}", column.header))
    return next(stated, None) if column.shape in ("number", "clock") else None


def _dates_from_numbers(
    table: DataTable, timed: bool
) -> tuple[DataColumn, list[DataColumn]] | None:
    """Dates from their parts, or from digits beside a time of day; and their sources."""
    year, month, day = (_only(table, word) for word in (words.YEAR, words.MONTH, words.DAY))
    parts = [month, day] if month and day else []
    if not parts and (day := _only(table, words.DAY_OF_YEAR)):
        parts = [day]
    if day and parts and not matches(day.sample, r"\.\d*[1-9]").any():
        parts = [year, *parts] if year else parts
        texts = [pc.replace_substring_regex(part.cells, r"\.0$", "") for part in parts]
        last = texts.pop() if month in parts else pc.utf8_lpad(texts.pop(), 3, "0")
        cells = pc.binary_join_element_wise(*texts, last, "-")
        if year:
            cells = pc.replace_substring_regex(cells, r"^([0-6]\d)-", r"20\1-")
            return _with_cells(day, pc.replace_substring_regex(cells, r"^\D.*", "")), parts  # Total
        if (timed or _only(table, words.HOUR)) and (counted := _days_counted(cells)):
            return _with_cells(day, counted), parts
    date = _only(table, words.DATE)
    if timed and date and date.header and matches(date.sample, r"^(?:\d\d){3,4}$").all():
        cells = pc.replace_substring_regex(date.cells, r"^(\d\d)(\d\d)(\d+)$", r"\1/\2/\3")
        return _with_cells(date, cells), [date]
    return None


def _days_counted(cells: Texts) -> Texts | None:
    """Dates with no year as days since the first. It is a leap year only if the dates need one."""
    labels, index = distinct(cells)
    for year, length in (2001, 365), (2000, 366):
        days = np.array([day_number(f"{year}-{label}", "ymd") or 0 for label in labels])
        if days.any() and days[matches(pa.array(labels), r"^\w+-\d+$|^\d+$")].all():
            dated, days = days[index] > 0, days[index]
            days[dated] = np.unwrap(days[dated], discont=300, period=length)  # over New Year
            return pc.if_else(dated, pa.array([f"{n} days" for n in days - days[dated].min()]), "")
    return None


def _with_partner(
    named: DataColumn, dates: list[DataColumn], clocks: list[DataColumn]
) -> list[DataColumn]:
    """A named column stands alone, unless it is half of a time and another is plainly the rest."""
    if named in dates and len(clocks) == 1:
        if named.repeats or is_headed(clocks[0], words.TIME):
            return [named, clocks[0]]
    elif named in clocks and len(dates) == 1:
        plain = is_headed(dates[0], words.DATE) or dates[0].position == named.position - 1
        if plain and matches(_days(dates[0]), r"\d")[matches(named.cells, r"\d")].mean() > 0.9:
            return [dates[0], named]
    return [named]


def _the_only(table: DataTable, found: list[DataColumn]) -> DataColumn:
    numeric = [column for column in table.columns if column.shape == "number"]
    found = found or [column for column in numeric if _holds_unix_times(column)]
    if not found and not any(column.header for column in table.columns):
        with_digits = [column for column in table.columns if matches(column.sample, r"\d").any()]
        found = [column for column in with_digits[:1] if column in numeric]
    if len(found) > 1:
        example = f"`time_column`, as in `time_column: {table.key_of(found[0])}`"
        raise table.ambiguous(found, "the time", example)
    if not found:
        raise InputError(
            f"{table.source}: no column of times was recognised, and {table.contents()}; "
            "set `time_column`, or `interval_s` if the rows are evenly spaced and have no times"
        )
    return found[0]


def _joined(table: DataTable, found: list[DataColumn], series: SeriesFormat) -> WrittenTimes:
    """One time, or a date and its time of day, as one text."""
    time, days = found[-1], _days(found[0]) if len(found) > 1 else None
    stamped = time.shape == "date-time" and not series.time_unit
    if stamped and matches(time.sample, _DATED_HOUR).mean() > 0.6:  # as in `11/01/2017 05`
        split = pc.extract_regex(time.cells, _DATED_HOUR)
        date, hour = (pc.if_else(split.is_valid(), split.field(n), "") for n in ("date", "hour"))
        hours = _with_cells(time, pc.if_else(split.is_valid(), hour, time.cells))
        if _counts_hours(hours) and not matches(date, ":").any():
            days, time = pc.utf8_rtrim(date, " T_"), hours
    if form := _clock_form(time, series):
        clocks = _with_cells(time, _as_clocks(table, time, form))
        written = WrittenTimes(clocks, in_minutes=form == "mm:ss")
    elif starts := _span_starts(time):
        written = WrittenTimes(_with_cells(time, starts), rule="the start of each interval")
    elif days is not None and _counts_hours(time):
        totals = ~matches(days, r"\d") & (_numbers(time) >= 0)
        dated = pc.if_else(totals, "", time.cells)
        written = _numbered(table, _with_cells(time, dated))
    elif days is None and not _on_own_scale(series) and _is_numbered(table, time, []):
        written = _numbered(table, time)
    else:
        written = WrittenTimes(time)
    if days is None:
        return written
    cells = written.column.cells
    cells = pc.if_else(is_missing(cells), "", pc.binary_join_element_wise(days, cells, " "))
    return replace(written, column=_with_cells(time, pc.utf8_trim_whitespace(cells)))


def _days(date: DataColumn) -> Texts:
    """The dates without a midnight. One that is written once for its day holds until the next."""
    days = pc.replace_substring_regex(date.cells, rf"{MIDNIGHT}|\.0$", "")
    if (blank := is_missing(date.cells)).mean() < 0.5:
        return days
    return pc.fill_null(pc.fill_null_forward(pc.if_else(blank, None, days)), "")


def _as_clocks(table: DataTable, column: DataColumn, form: str) -> Texts:
    """Cells of this form as h:mm:ss. One that has its hours and colons already is kept."""
    if form != "mm:ss":
        padded = pc.utf8_lpad(column.cells, len(form), "0")
        pattern = r"^(\d\d)(\d\d)$" if form == "hhmm" else r"^(\d\d)(\d\d)(\d\d)"
        clocks = pc.replace_substring_regex(padded, pattern, r"\1:\2:\3"[: len(form) // 2 * 3 - 1])
        return pc.if_else(matches(column.cells, r"^[\d.]+$"), clocks, column.cells)
    if table.mixes_clock_formats and matches(column.cells, r"^\d+:\d\d:00$").all():
        raise InputError(
            f"{table.source}: {column} may have been typed as minutes and seconds, which a "
            "workbook stores as hours and minutes; save the sheet as CSV, or set `interval_s`"
        )
    fraction = "[.,:]" if re.search("(?i)ss:", column.header) else "[.,]"
    pattern = rf"^(?P<minutes>\d{{1,6}})(?P<rest>:\d\d(?:{fraction}\d+)?)$"
    parts = pc.extract_regex(column.cells, pattern)
    minutes = pc.cast(pc.if_else(parts.is_valid(), parts.field("minutes"), "0"), pa.int64())
    whole = pc.binary_join_element_wise(_clock_texts(minutes.to_numpy()), parts.field("rest"), "")
    return pc.if_else(parts.is_valid(), whole, column.cells)


def _with_clock_form(
    table: DataTable, column: DataColumn, dates: list[DataColumn], series: SeriesFormat
) -> SeriesFormat:
    """Beside a date, 0930 is a time of day. Other numbers that may be one are asked about."""
    ending = words.HOUR_ENDING.search(column.header)
    in_unit = column.unit and not ((dates or ending) and is_headed(column, words.HOUR))
    if in_unit or series.time_unit or _clock_form(column, series) or not _names_a_time(column):
        return series
    timed = matches((_days(dates[0]) if dates else column.cells)[:100], r"\d")  # unlike `Total`
    cells = column.cells[:100].filter(timed).to_pylist()
    digits = max(map(len, cells), default=0)
    form = "hhmm" if digits <= 4 else "hhmmss"
    clock = r"(?:[01]\d|2[0-4])(?:[0-5]\d){1,2}"
    if digits < 3 or not all(re.fullmatch(clock, cell.zfill(len(form))) for cell in cells):
        return series
    padded = any(re.match(r"0\d{3}", cell) for cell in cells)
    if (padded and dates) or (ending and all(cell.endswith("00") for cell in cells)):
        return series.model_copy(update={"time_unit": form})
    steps = np.abs(np.diff(np.array(cells, int)))
    if padded or dates or set(steps - steps.min(initial=10**6)) == {0, 40}:  # 100 follows 59
        mend = f"set `time_unit: {form}` for times of day, or `time_unit: s` for seconds"
        raise InputError(f"{table.source}: {column} may hold times of day with no colon; {mend}")
    return series


def _span_starts(column: DataColumn) -> Texts | None:
    """The first half of labels such as `00:15-00:30`, unless the second is an offset from UTC."""
    halves = [found for cell in column.sample.to_pylist() if (found := SPAN.fullmatch(cell))]
    if 2 * len(halves) <= len(column.sample):
        return None
    if any(re.match(r" ?-\d\d?:\d\d(?!:)", found["rest"]) for found in halves):
        labels = pc.unique(column.cells)[:1_000].to_pylist()
        spans = [found for label in labels if (found := SPAN.fullmatch(label))]
        starts, ends = (np.array([_minutes(s[half]) for s in spans]) for half in ("start", "rest"))
        # An interval ends where another begins, as no zone does for long.
        chained = max(sum(ends[:-1] == starts[1:]), sum(ends[1:] == starts[:-1]))
        moves = len(set(ends)) > max(1, len(ends) / 24) and 2 * chained >= len(ends) > 1
        if not (moves or (ends % 15).any() or ends.max() > 12 * 60):
            return None
    labels, index = distinct(column.cells)
    return pa.array([_start_of(label) for label in labels]).take(index)


def _minutes(text: str) -> int:
    hour, minute = re.findall(r"(\d\d?):(\d\d)(?::\d\d)?", text)[-1]
    return int(hour) % 24 * 60 + int(minute)


def _start_of(label: str) -> str:
    """`10:00-10:15 CET` states its zone once, for both ends."""
    if not (span := SPAN.fullmatch(label)):
        return label
    start = span["start"]
    if not (bare := re.search(r"(?:^|[ T])(\d\d?):\d\d(?::\d\d)?$", start)):
        return start
    if half := re.search(r"(?i)(\d\d?):\d\d ?([ap])m$", span["rest"]):
        # `11:45-12:00 PM` begins in the other half of the day.
        morning = (half[2] in "aA") != (int(bare[1]) % 12 > int(half[1]) % 12)
        return start + (" AM" if morning else " PM")
    zone = re.search(r"(?<=\d) ?(?:\(?[A-Z]{3,4}\)?|Z|\+\d\d:?\d\d)$", span["rest"])
    return start + (zone[0] if zone else "")


def _is_numbered(table: DataTable, column: DataColumn, dates: list[DataColumn]) -> bool:
    """Whether a column headed `Hour` or `Period` numbers the parts of a day."""
    if not _counts_hours(column) or len(dates) > 1:
        return False
    numbers, spans = _numbers(column), matches(column.sample, _DASH).all()
    ending = words.HOUR_ENDING.search(column.header)
    if dates:
        numbers = numbers[matches(_days(dates[0]), r"\d")]  # a row of totals has no date
    if not len(numbers) or (dates and not (ending or dates[0].repeats)):
        return False
    if is_headed(column, words.PERIOD):
        return bool(dates and _period_ns(numbers))
    if not is_headed(column, words.HOUR) or (is_headed(column, "time") and not spans):
        return False
    steps = np.diff(numbers[numbers >= 0])
    passes_midnight = (steps < 0).any() and (steps > 0).any() and (np.abs(steps) >= 12).any()
    of_a_day = dates or ending or spans or passes_midnight or _parts(table, numbers)
    return bool(of_a_day and numbers.max() <= 24 + len(dates))


def _counts_hours(column: DataColumn) -> bool:
    """Whether the cells are whole numbers, or the 01:00 to 24:00 of hours ending."""
    if not len(column.sample) or matches(column.sample, f"^{_NUMBERED}$").mean() < 0.75:
        return False
    numbers = _numbers(column)
    if matches(column.sample, ":").any():
        on_the_hour = (numbers >= 0)[matches(column.cells, ":")].all() and 0 not in numbers
        return bool(on_the_hour and words.HOUR_ENDING.search(column.header))
    return bool((numbers >= 0).mean() > 0.5)


def _numbered(table: DataTable, column: DataColumn) -> WrittenTimes:
    """Numbered hours or periods as times of day. A cell with no number stays as it is."""
    numbers, parts = _numbers(column), []
    minutes, period_ns = 60 * numbers, HOUR_NS
    if is_headed(column, words.PERIOD) and (length_ns := _period_ns(numbers)):
        minutes, period_ns = numbers * (length_ns // _MINUTE_NS), length_ns
        lag_ns = period_ns * (0 not in numbers)
        rule = f"period {int(lag_ns > 0)} is the first {period_ns // _MINUTE_NS} min of a day"
    else:
        lag_ns = HOUR_NS * _hours_end(column, numbers)
        rule = f"hour 1 {'ends' if lag_ns else 'begins'} at 01:00"
        parts = _parts(table, numbers)
    if parts and is_headed(parts[0], words.PERIOD):
        period_ns //= int(_numbers(parts[0]).max())
        minutes += (_numbers(parts[0]) - 1).clip(0) * (period_ns // _MINUTE_NS)
    elif parts:
        minutes, period_ns = minutes + _numbers(parts[0]).clip(0), _MINUTE_NS
    clocks = _clock_texts(minutes.clip(0))
    if len(parts) > 1:
        seconds = pc.replace_substring_regex(parts[1].cells, r"^(\d(?:[.,]\d*)?)$", r"0\1")
        clocks = pc.binary_join_element_wise(clocks, seconds, ":")
    column = _with_cells(column, pc.if_else(numbers >= 0, clocks, column.cells))
    return WrittenTimes(column, tuple(parts), None, period_ns, lag_ns, rule)


def _hours_end(column: DataColumn, numbers: IntArray) -> bool:
    """Whether hour 1 ends at 01:00. The header and the cells go before the range of the numbers."""
    if words.ends(column) or matches(column.sample, "^HE").any():
        return not matches(column.sample, _DASH).any()
    if says(column, words.START) or matches(column.sample, f"^HB|{_DASH}").any():
        return False
    return 0 not in numbers and (1 in numbers or 24 in numbers)


def _parts(table: DataTable, hours: IntArray) -> list[DataColumn]:
    """The minute and second beside an hour, or its numbered part."""
    minute, second, period = (_only(table, p) for p in (words.MINUTE, words.SECOND, words.PERIOD))
    divided = np.count_nonzero(np.diff(hours) == 0) >= len(hours) / 3
    # Beside one row an hour, `min` is a minimum.
    if minute and (divided or minute.header.lower() != "min") and 0 <= _numbers(minute).max() < 60:
        return [minute, second] if second else [minute]
    return [period] if divided and period and _numbers(period).max() in (2, 3, 4, 6, 12) else []


def _period_ns(numbers: IntArray) -> int | None:
    """The length of a numbered period. Less than a day does not show it."""
    count = int(numbers.max()) + (0 in numbers)
    lengths = (minutes * _MINUTE_NS for minutes in (60, 30, 15, 5))
    return next((ns for ns in lengths if count * ns in (DAY_NS, DAY_NS + HOUR_NS)), None)


def _numbers(column: DataColumn) -> IntArray:
    """Each cell's number, or -1."""
    labels, index = distinct(column.cells)
    numbers = np.full(len(labels), -1)
    for place in np.flatnonzero(matches(pa.array(labels), f"^{_NUMBERED}$")):
        first, *_ = map(int, re.findall("[0-9]+", labels[place]))
        until = re.search(r"[^\d:.] ?([0-9]+)$", labels[place].lstrip("HEBheb "))
        if not until or (int(until[1]) - first) % 24 == 1:  # 10-30 may be half past ten
            numbers[place] = first
    return np.asarray(numbers[index])


def _clock_texts(minutes: IntArray) -> Texts:
    used, index = np.unique(minutes, return_inverse=True)
    return pa.array([f"{n // 60:02}:{n % 60:02}" for n in used.tolist()]).take(index)


def _zone_column(table: DataTable, times: tuple[DataColumn, ...]) -> DataColumn | None:
    """By its header, or by cells that are all zones. WEST is also a part of many a grid."""
    for column in (c for c in table.columns if c not in times and len(c.sample)):
        if (says(column, words.TIME_ZONE) and column.shape != "date-time") or _is_offset(column):
            signed = pc.replace_substring_regex(column.cells, r"^(\d)", r"+\1")
            for fraction, minutes in (r"\.0+$", ""), (r"\.50*$", ":30"), (r"\.75$", ":45"):
                signed = pc.replace_substring_regex(signed, fraction, minutes)
            return _with_cells(column, signed)
        doubtful = "(?i)^WEST$" if says(column, "zone|offset") else "(?i)^(?:WEST|Z)$"
        named = column.shape is None and all(map(zone_of, column.sample.to_pylist()))
        if named and not matches(column.sample, doubtful).all():
            return column
    return None


def _is_offset(column: DataColumn) -> bool:
    """Whether a bare `offset` is in hours, and as steady as a zone. A clock's own error is not."""
    if column.name != "offset" or (column.unit and column.unit.factor != 3_600):
        return False
    steady = np.count_nonzero(np.diff(distinct(column.sample)[1])) <= 1 + len(column.sample) / 20
    return bool(steady and matches(column.sample, r"^[-+]?\d+(?:\.(?:0+|50*|75))?$").all())


def _starts(columns: list[DataColumn], named: DataColumn | None = None) -> list[DataColumn]:
    """Of two columns that bound each row's interval, the one with its start."""
    ends = [column for column in columns if says(column, words.END) and column is not named]
    starts = [column for column in columns if column not in ends]
    plain = all(says(c, words.START) or is_headed(c, f"{words.TIME}|{words.DATE}") for c in starts)
    return starts if starts and plain else columns


def _on_own_scale(series: SeriesFormat) -> bool:
    """Whether the user takes the numbers in the time column for a scale of their own."""
    return bool(series.time_unit or re.fullmatch(r"[\d.]{1,7}", series.start or ""))


def _names_a_time(column: DataColumn) -> bool:
    if column.shape != "number" or (column.unit and column.unit.dimension != "s"):
        return False
    named = re.fullmatch(words.TIME, column.name) or words.HOUR_ENDING.search(column.header)
    return bool(named or (column.unit and not column.name))


def _holds_unix_times(column: DataColumn) -> bool:
    values = column.first_numbers
    if len(values) < 2 or (column.unit and column.unit.dimension != "s"):
        return False
    steady = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
    return bool(steady and unix_unit_ns(values.min(), values.max()))


def _only(table: DataTable, header: str) -> DataColumn | None:
    found = [column for column in table.columns if is_headed(column, header)]
    return found[0] if len(found) == 1 else None


def _at_midnight(column: DataColumn) -> bool:
    return all(matches(cells, MIDNIGHT).mean() > 0.9 for cells in (column.sample, column.cells))


def _with_cells(column: DataColumn, cells: Texts) -> DataColumn:
    return replace(column, cells=cells, unit=None, stored_as_number=np.zeros(len(cells), bool))
