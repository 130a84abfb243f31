"""The time of day in each cell, however it is written, and any date and zone around it."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.cells import SPAN, Texts, distinct, matches, replaced
from lyapunov_qkd.files.dates import HOUR_NS, SECOND_NS
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.time_columns import TimeColumns, counts_hours, numbers_of, period_minutes

NOT_A_TIME = "is not a time", "write it as in 2025-07-02T14:05:47, or set `time_column`"
_MINUTE_NS = 60 * SECOND_NS
# As in `11/01/2017 05`.
_DATED_HOUR = r"^(\d{8}|[^:]{6,}?[ T_])\s*((?i:H[EB]? ?)?\d\d?(?:[^\d.][^/]{0,9})?)$"
_STAMP = (
    r"(?i)^(?:(?P<date>.+?)[t\s_,-]+)??(?P<hour>\d{1,6}):(?P<minute>\d{2,6})"
    r"(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?\s*(?:(?P<half>[ap])\.? ?m\b\.?)?\s*"
    r"(?P<zone>[^\d:.,].*)?$"
)
_WITHOUT_COLONS = (
    (r"^(\d{8})[Tt_ -]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{8})[Tt_ -]?(\d\d)(\d\d)($|\D)", r"\1 \2:\3\4"),
    (r"^(\S{6,}[Tt_ ]\d\d?)[-.](\d\d)[-.](\d\d)", r"\1:\2:\3"),
)


class Clocks(NamedTuple):
    """Times since midnight. A numbered period lasts `period_ns`, from `lag_ns` before its time."""

    ns: IntArray
    dates: Texts
    zones: Texts
    rule: str = ""
    period_ns: int = 0
    lag_ns: int = 0


def read_clocks(table: DataTable, columns: TimeColumns) -> Clocks:
    """Split each cell of the time column. One with no time of day is all date."""
    column, form, nothing = columns.time, columns.form, pa.repeat("", len(table))
    texts, rule = replaced(column.cells, "[\xa0\u202f]", " "), ""
    if form == "numbered":
        return _numbered(table, columns, texts, nothing)
    if column.shape == "date-time" and matches(column.sample, _DATED_HOUR).mean() > 0.6:
        dates, hours = (replaced(texts, _DATED_HOUR, part) for part in (r"\1", r"\2"))
        if counts_hours(hours, column.header):
            return _numbered(table, columns, hours, replaced(dates, "[ T_]+$"))
    if form == "mm:ss":
        if table.file.mixes_clock_formats and matches(texts, r"^\d+:\d\d:00$").all():
            table.ask(
                f"{column} may have been typed as minutes and seconds, which a workbook stores as "
                "hours and minutes; save the sheet as CSV, or set `interval_s`"
            )
        fraction = "[.,:]" if re.search("(?i)ss:", column.header) else "[.,]"
        texts = replaced(
            replaced(texts, r"^\d:", r"0\0"), rf"^\d+:\d\d(?:{fraction}\d+)?$", r"0:\0"
        )
    elif form:
        texts = pc.if_else(matches(texts, r"^[\d.]+$"), pc.utf8_lpad(texts, len(form), "0"), texts)
        texts = replaced(
            replaced(texts, r"^(\d\d)(\d\d)", r"\1:\2"), r"^(\d+:\d\d)(\d\d)", r"\1:\2"
        )
    elif _has_spans(column):
        labels, index = distinct(texts)
        texts, rule = pa.array(map(_start_of, labels)).take(index), "the start of each interval"
    elif not matches(texts, r"^[^+]*\d:\d\d(?::|$| )").any():
        for pattern, replacement in _WITHOUT_COLONS:
            texts = replaced(texts, pattern, replacement)
    if matches(texts[:1], r":\d\d(?: [A-Za-z]+)? \d{4}$").any():  # Wed Jul 2 14:05:47 UTC 2025
        texts = replaced(texts, r"^(.*?) (\d+:.*) (\d{4})$", r"\1 \3 \2")
    parts = pc.extract_regex(texts, _STAMP)
    field = {f.name: pc.if_else(parts.is_valid(), parts.field(f.name), "") for f in parts.type}
    hour, minute, second = (_whole(field[name]) for name in ("hour", "minute", "second"))
    morning, afternoon = matches(field["half"], "(?i)a"), matches(field["half"], "(?i)p")
    bad = (second > 60) | (morning & (hour > 12)) | (afternoon & (hour > 23))
    table.refuse(column, bad | ((minute > 59) & (form != "mm:ss")), *NOT_A_TIME)
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    fraction_ns = _whole(pc.utf8_slice_codeunits(pc.utf8_rpad(field["fraction"], 9, "0"), 0, 9))
    ns = ((hour * 60 + minute) * 60 + second) * SECOND_NS + fraction_ns
    return Clocks(ns, pc.if_else(parts.is_valid(), field["date"], texts), field["zone"], rule)


def _whole(digits: Texts) -> IntArray:
    return np.array(pc.utf8_lpad(digits, 1, "0").cast("int64"))


def _numbered(table: DataTable, columns: TimeColumns, texts: Texts, dates: Texts) -> Clocks:
    """Numbered hours or periods. The header and the cells go before the range of the numbers."""
    column, numbers, nothing = columns.time, numbers_of(texts), pa.repeat("", len(table))
    table.refuse(column, numbers < 0, *NOT_A_TIME)
    if column.is_headed(words.PERIOD) and (minutes := period_minutes(numbers)):
        first, period_ns = int(0 not in numbers), minutes * _MINUTE_NS
        rule = f"period {first} is the first {minutes} min of a day"
        return Clocks(numbers * period_ns, dates, nothing, rule, period_ns, first * period_ns)
    begins = column.says(words.START) or matches(texts, "^HB").any()
    from_one = 0 not in numbers and (1 in numbers or 24 in numbers)
    ends = columns.ends or matches(texts, "^HE").any() or (from_one and not begins)
    ends = bool(ends and not matches(texts, r"\p{Pd}").any())
    ns, period_ns = numbers * HOUR_NS, HOUR_NS
    for part, unit_ns in zip(columns.parts, (_MINUTE_NS, SECOND_NS), strict=False):
        values = np.nan_to_num(table.numbers(part)).clip(0, 60)
        if part.is_headed(words.PERIOD):
            values, unit_ns = (values - 1).clip(0), HOUR_NS // int(values.max())
        ns, period_ns = ns + np.rint(values * unit_ns).astype(np.int64), max(unit_ns, _MINUTE_NS)
    rule = f"hour 1 {'ends' if ends else 'begins'} at 01:00"
    return Clocks(ns, dates, nothing, rule, period_ns, HOUR_NS * ends)


def _has_spans(column: DataColumn) -> bool:
    """Whether the cells are such as `00:15-00:30`, and the second half is no offset from UTC."""
    if 2 * sum(bool(SPAN.fullmatch(cell)) for cell in column.sample.to_pylist()) <= len(
        column.sample
    ):
        return False
    spans = [
        s for label in column.cells.unique()[:1_000].to_pylist() if (s := SPAN.fullmatch(label))
    ]
    if not any(re.match(r" ?-\d\d?:\d\d(?!:)", span["rest"]) for span in spans):
        return True
    starts, ends = (
        np.array([_minutes(span[half]) for span in spans]) for half in ("start", "rest")
    )
    # An interval ends where another begins, as no zone does for long.
    chained = max(sum(ends[:-1] == starts[1:]), sum(ends[1:] == starts[:-1]))
    moves = len(set(ends)) > max(1, len(ends) / 24) and 2 * chained >= len(ends) > 1
    return bool(moves or (ends % 15).any() or ends.max() > 12 * 60)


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
