"""Which columns give a row's time, and in what form. `times` reads their cells."""

import re
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.cells import Texts, distinct, matches
from lyapunov_qkd.files.dates import MIDNIGHT, unix_unit_ns
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.table import DataColumn, DataTable

_TIMES = ("date", "date-time", "clock")
_CLOCK_FORMS = {"mm:ss": r"mm?:ss|min:se[ck]", "hhmmss": "hhm[mi]ss", "hhmm": "hhm[mi]|hourmin"}
# 5, 05:00, HE05, 04-05; and 2X, 2* or 02:00 DST for the hour that a clock repeats.
_NUMBERED = r"(?i)(?:H[EB]? ?)?(\d{1,3})(?::00(?::00)?|\.0| ?[-\u2013] ?(\d\d?))? ?(?:X|\*|DST)?"


@dataclass(frozen=True)
class TimeColumns:
    """`time` has whole times or plain numbers, or else times of day on the dates of `calendar`.

    `form` is `mm:ss`, `hhmm`, `hhmmss` or `numbered`, which counts the hours or periods of a day.
    """

    time: DataColumn
    form: str | None = None
    calendar: tuple[DataColumn, ...] = ()  # a date, or its parts with the day last
    parts: tuple[DataColumn, ...] = ()  # the minute and second of an hour, or its numbered part

    def where(self, keep: BoolArray) -> "TimeColumns":
        kept = {column: column.where(keep) for column in self.sources}
        calendar, parts = (tuple(kept[c] for c in group) for group in (self.calendar, self.parts))
        return TimeColumns(kept[self.time], self.form, calendar, parts)

    @property
    def sources(self) -> list[DataColumn]:
        return sorted({*self.calendar, self.time, *self.parts}, key=lambda c: c.position)

    @property
    def header(self) -> str:
        return ", ".join(source.header for source in self.sources)

    @property
    def ends(self) -> bool:
        """Whether a header says that each time is the end of its row's interval."""
        otherwise = rf"{words.START}|ed to |\w to (?!utc|local)"  # as in `rounded to 1 s`
        said = any(column.says(words.END) and not column.says(otherwise) for column in self.sources)
        return said or any(words.HOUR_ENDING.search(column.header) for column in self.sources)


def find_time_columns(table: DataTable, series: SeriesFormat) -> TimeColumns:
    """The column that the user named, or else the only ones that fit."""
    named = None if series.time_column is None else table.column(series.time_column, "time_column")
    timed = [c for c in table.columns if c is named or c.shape in _TIMES or _names_a_time(c)]
    timed = [column for column in timed if column is named or not column.says(words.ASIDE)] or timed
    dated = [column for column in timed if column.shape in ("date", "date-time")]
    # A date beside its time of day is often written with a midnight.
    dates = [c for c in dated if c.shape == "date" or matches(c.cells, MIDNIGHT).mean() > 0.9]
    stamps, dates = _starts([c for c in dated if c not in dates], named), _starts(dates, named)
    calendar = dates or ([] if stamps else _calendar(table))
    clocks = [column for column in timed if column.shape == "clock"]
    if named and named not in calendar:
        clocks = [named] if named not in dated else []
    elif not (clocks or stamps):
        others = [
            c for c in table.columns if c not in calendar and _form(table, c, calendar, series)
        ]
        clocks = [column for column in others if not column.is_headed(words.PERIOD)] or others
    clocks = _starts(clocks, named)
    paired = bool(calendar) and len(dates) <= 1 and len(clocks) == 1

    # A named column stands alone, unless it is half of a time and another is plainly the rest.
    if named and named in calendar:
        paired = paired and (not dates or dates[0].repeats or clocks[0].is_headed(words.TIME))
        time = clocks[0] if paired else calendar[-1]
    elif named:
        is_clock = clocks and (named.shape == "clock" or _form(table, named, calendar, series))
        time, paired = named, bool(is_clock) and _dates_it(calendar, dates, named)
    elif len(stamps) == 1 and stamps[0].varies:
        time, paired = stamps[0], False
    elif paired := paired and not stamps:
        time = clocks[0]
    else:
        numbers = [c for c in timed if c.shape == "number" and c not in calendar]
        found = (stamps or clocks + (dates or calendar[-1:])) + numbers
        time = _the_only(table, list(dict.fromkeys(found)))
    form = _form(table, time, calendar, series) if time in clocks else None
    parts = _parts(table, time) if form == "numbered" and time.is_headed(words.HOUR) else ()
    beside = paired or (time in calendar and not dates)
    return TimeColumns(time, form, tuple(calendar) if beside else (), parts)


def numbers_of(cells: Texts) -> IntArray:
    """The number of each cell's hour or period, or -1."""
    labels, index = distinct(cells)
    found = [re.fullmatch(_NUMBERED, label, re.ASCII) for label in labels]
    # 04-05 is an hour, but 10-30 may be half past ten.
    whole = [n and (not n[2] or (int(n[2]) - int(n[1])) % 24 == 1) and n[1] for n in found]
    return np.array([int(number or -1) for number in whole], np.int64)[index]


def counts_hours(cells: Texts, header: str) -> bool:
    """Whether the cells are whole numbers, or the 01:00 to 24:00 of hours ending."""
    if not len(cells) or (numbers_of(cells[:50]) >= 0).mean() <= 0.5:
        return False
    numbers, clocks = numbers_of(cells), matches(cells, ":")
    on_the_hour = (numbers[clocks] >= 0).all() and 0 not in numbers
    return not clocks.any() or bool(on_the_hour and words.HOUR_ENDING.search(header))


def period_minutes(numbers: IntArray) -> int | None:
    """The length of a numbered period. Less than a day does not show it."""
    count = int(numbers.max()) + (0 in numbers)
    return next((n for n in (60, 30, 15, 5) if count * n in (24 * 60, 25 * 60)), None)


def clock_digits(cells: Texts) -> str | None:
    """`hhmm` or `hhmmss`, if the cells can be times of day without colons."""
    digits = max(map(len, first := cells[:100].to_pylist()), default=0)
    form, clock = "hhmm" if digits <= 4 else "hhmmss", r"(?:[01]\d|2[0-4])(?:[0-5]\d){1,2}"
    fits = digits > 2 and all(re.fullmatch(clock, cell.zfill(len(form))) for cell in first)
    return form if fits else None


def _form(
    table: DataTable, column: DataColumn, calendar: list[DataColumn], series: SeriesFormat
) -> str | None:
    """The form in which the column gives times of day, if it is not the usual one with colons."""
    if series.time_unit:
        named = series.time_column and table.column(series.time_column, "time_column") is column
        timely = named or column.shape == "clock" or _names_a_time(column)
        return series.time_unit if timely and series.time_unit in _CLOCK_FORMS else None
    for form, pattern in _CLOCK_FORMS.items() if column.shape in ("number", "clock") else ():
        if re.search(f"(?i)(?<![a-z:]){pattern}", column.header):
            return form
    hours, ending = column.is_headed(words.HOUR), words.HOUR_ENDING.search(column.header)
    dated = next((part for part in calendar if not part.is_headed(words.MONTH)), column)
    cells = column.cells.filter(~matches(dated.cells, r"^\D+$"))  # unlike a row of totals
    if (digits := clock_digits(cells)) and _names_a_time(column) and (calendar or ending):
        padded = calendar and matches(cells, r"^0\d{3}").any()
        if padded or (ending and matches(cells, "00$").all()):
            return digits
        if not column.unit or hours:
            mend = f"set `time_unit: {digits}` for times of day, or `time_unit: s` for seconds"
            table.ask(f"{column} may hold times of day with no colon; {mend}")
    own_scale = re.fullmatch(r"[\d.]{1,7}", series.start or "")
    of_periods = column.is_headed(words.PERIOD)
    if own_scale or not (hours or of_periods) or not counts_hours(cells, column.header):
        return None
    numbers, spans = numbers_of(cells), matches(cells, r"\p{Pd}").all()
    steps = np.diff(numbers[numbers >= 0])
    on_dates = bool(calendar) and (calendar[-1].repeats or bool(ending))
    if of_periods:
        return "numbered" if on_dates and period_minutes(numbers) else None
    passes_midnight = (steps < 0).any() and (steps > 0).any() and (np.abs(steps) >= 12).any()
    of_a_day = on_dates if calendar else ending or spans or passes_midnight or _parts(table, column)
    plain = spans or not column.is_headed("time")
    return "numbered" if plain and of_a_day and numbers.max() <= 24 + bool(calendar) else None


def _calendar(table: DataTable) -> list[DataColumn]:
    """The parts of a date; or a date of six or eight digits, if there are times of day."""
    year, month, day = (_headed(table, word) for word in (words.YEAR, words.MONTH, words.DAY))
    parts = month + day if month and day else _headed(table, words.DAY_OF_YEAR)
    timed = any(column.shape == "clock" for column in table.columns)
    whole = parts and not matches(parts[-1].sample, r"\.\d*[1-9]").any()
    if whole and (year or timed or _headed(table, words.HOUR)):
        return year + parts
    dates = [column for column in _headed(table, words.DATE) if timed and column.header]
    return [column for column in dates if matches(column.sample, r"^(?:\d\d){3,4}$").all()]


def _dates_it(calendar: list[DataColumn], dates: list[DataColumn], time: DataColumn) -> bool:
    """Whether the only date is plainly that of these times of day."""
    if len(dates) != 1:
        return bool(calendar) and not dates
    plain = dates[0].is_headed(words.DATE) or dates[0].position == time.position - 1
    dated = matches(dates[0].cells, r"\d")[matches(time.cells, r"\d")]
    once_a_day = dated[:1].any() and dated.mean() <= 0.5
    return plain and bool(once_a_day or dated.sum() > 0.9 * len(dated))


def _the_only(table: DataTable, found: list[DataColumn]) -> DataColumn:
    found = found or [column for column in table.numeric if _holds_unix_times(column)]
    if not found and not any(column.header for column in table.columns):
        with_digits = [column for column in table.columns if matches(column.sample, r"\d").any()]
        found = [column for column in with_digits[:1] if column.shape == "number"]
    otherwise = "`time_column`, or `interval_s` if the rows are evenly spaced and have no times"
    return table.only(found, "the time", "time_column" if found else otherwise)


def _parts(table: DataTable, hours: DataColumn) -> tuple[DataColumn, ...]:
    minute, second, period = (_headed(table, p) for p in (words.MINUTE, words.SECOND, words.PERIOD))
    divided = np.count_nonzero(np.diff(numbers_of(hours.cells)) == 0) >= len(table) / 3
    # Beside one row an hour, `min` is a minimum.
    minute = [column for column in minute if divided or column.header.lower() != "min"]
    if minute and 0 <= numbers_of(minute[0].cells).max() < 60:
        return (*minute, *second)
    return tuple(c for c in period if divided and numbers_of(c.cells).max() in (2, 3, 4, 6, 12))


def _starts(columns: list[DataColumn], named: DataColumn | None) -> list[DataColumn]:
    """Of two columns that bound each row's interval, the one with its start."""
    starts = [column for column in columns if column is named or not column.says(words.END)]
    plain = all(c.says(words.START) or c.is_headed(f"{words.TIME}|{words.DATE}") for c in starts)
    return starts if starts and plain else columns


def _names_a_time(column: DataColumn) -> bool:
    named = re.fullmatch(words.TIME, column.name) or words.HOUR_ENDING.search(column.header)
    fits = column.shape == "number" and column.dimension in (None, "s")
    return fits and bool(named or (column.unit and not column.name))


def _holds_unix_times(column: DataColumn) -> bool:
    values = column.first_numbers
    steady = len(values) > 1 and ((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())
    return bool(
        steady and column.dimension in (None, "s") and unix_unit_ns(min(values), max(values))
    )


def _headed(table: DataTable, header: str) -> list[DataColumn]:
    """The column with this header, if there is just one."""
    found = [column for column in table.columns if column.is_headed(header)]
    return found if len(found) == 1 else []
