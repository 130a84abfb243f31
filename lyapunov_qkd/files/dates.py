"""Calendar dates as they are written around the world, and the units of a time."""

import datetime
import re
from typing import Literal

import numpy as np

from lyapunov_qkd.arrays import IntArray

Order = Literal["dmy", "mdy", "ymd"]

SECOND_NS = 10**9
HOUR_NS = 3_600 * SECOND_NS
DAY_NS = 24 * HOUR_NS
LATEST_NS = 4_200_000_000 * SECOND_NS  # the year 2103, and under half of the 64-bit range
FIRST_YEAR, LAST_YEAR = 1900, 2100  # any two such times differ by less than 2**63 ns
MIDNIGHT = r"[T ]0?0:00(?::00(?:\.0+)?)?$"

_EPOCH = datetime.date(1970, 1, 1)
_EARLIEST_UNIX_NS = 946_684_800 * SECOND_NS  # the year 2000
# How the name of each month starts in English, German, French, Spanish, Italian, Portuguese, Dutch.
_MONTHS = (
    *("jan|j\xe4n|ene|gen", "feb|f[e\xe9]v", "mar|m\xe4r|mrz|mrt|maa", "apr|avr|abr"),
    *("ma[yig]|mei", "jun|juin|giu", "jul|juil|lug", "aug|ao[u\xfb]|ago"),
    *("se[pt]", "o[cktu]t", "nov", "d[e\xe9][cz]|dic"),
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *")


def day_number(text: str, order: Order) -> int | None:
    """Days since 1970, or None. `order` counts only where the text leaves it open."""
    if ordinal := re.fullmatch(r"([0-9]{4})-([0-9]{3})", text):  # a year, and the day of it
        first, last = (day_number(ordinal[1] + end, "ymd") for end in ("0101", "1231"))
        day = (first or 0) + int(ordinal[2]) - 1
        return day if first is not None and last is not None and first <= day <= last else None
    fields = _fields(text.lower(), order) if len(text) < 64 else None
    if fields is None or len(fields[0]) not in (2, 4) or max(map(len, fields[1:])) > 2:
        return None
    year, month, day = map(int, fields)
    if len(fields[0]) == 2:
        year += 2000 if year < 70 else 1900
    try:
        date = datetime.date(year, month, day)
    except ValueError:
        return None
    return (date - _EPOCH).days if FIRST_YEAR <= year <= LAST_YEAR else None


def unix_unit_ns(low: float, high: float) -> int | None:
    """The unit in which all numbers in this range are Unix times of this century, if any."""
    units = (10**9, 10**6, 10**3, 1)
    return next((n for n in units if _EARLIEST_UNIX_NS <= low * n <= high * n < LATEST_NS), None)


def runs_backwards(ns: IntArray) -> bool:
    """Whether most steps go back in time, as in a file with its newest row first."""
    return bool(np.sign(np.diff(ns)).sum() < 0)


def _fields(text: str, order: Order) -> tuple[str, str, str] | None:
    """Year, month and day."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:at|of|de)\b", " ", _WEEKDAY.sub("", text))
    text = re.sub("[\u5e74\u6708\u65e5]", " ", text)
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[^\W\d_]+", text)
    if re.fullmatch(r"[0-9]{8}", text):
        return text[:4], text[4:6], text[6:]
    if len(words) == 1 and len(numbers) == 2:
        month = next((n for n, start in enumerate(_MONTHS, 1) if re.match(start, words[0])), 0)
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return year, str(month), day
    if words or len(numbers) != 3:
        return None
    by_letter = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    return by_letter["y"], by_letter["m"], by_letter["d"]
