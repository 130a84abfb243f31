"""Calendar dates and time zones as they are written around the world."""

import datetime
import re
from collections.abc import Sequence
from typing import Literal
from zoneinfo import ZoneInfo

Order = Literal["dmy", "mdy", "ymd"]

FIRST_YEAR, LAST_YEAR = 1900, 2100  # any two such times differ by less than 2**63 ns

_EPOCH = datetime.date(1970, 1, 1)
# How the name of each month starts in English, German, French, Spanish, Italian, Portuguese, Dutch.
_MONTHS = (
    "jan|j\xe4n|ene|gen",
    "feb|f[e\xe9]v",
    "mar|m\xe4r|mrz|mrt|maa",
    "apr|avr|abr",
    "ma[yig]|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ao[u\xfb]|ago",
    "se[pt]",
    "o[cktu]t",
    "nov",
    "d[e\xe9][cz]|dic",
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *")
_ZONE_HOURS = {
    "Z": 0,
    "UTC": 0,
    "UT": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "AEST": 10,
    "AEDT": 11,
}
_SUMMER_TIME_ZONES = (
    *("Europe/Madrid", "Europe/London", "Europe/Athens", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland"),
)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?(?: ?[\[(]?[A-Z/_ ]+[\])]?)?")


def day_number(text: str, order: Order) -> int | None:
    """Days since 1970, or None. `order` counts only where the text leaves it open."""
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


def offset_s(zone: str) -> int | None:
    """The seconds by which a zone such as `+02:00` or `CEST` is ahead of UTC, if that is known."""
    zone = zone.upper().strip("()").replace("\u2212", "-")
    if zone in _ZONE_HOURS:
        return _ZONE_HOURS[zone] * 3_600
    found = _OFFSET.fullmatch(zone)
    if not found or int(found[2]) > 14 or (int(found[2]) == 0 and int(found[3] or 0)):
        return None
    return (-1 if found[1] == "-" else 1) * (int(found[2]) * 3_600 + int(found[3] or 0) * 60)


def zone_that_repeats(day: int, hours: Sequence[int] = range(24)) -> str:
    """An example of a zone whose clocks show one of `hours` twice on this day since 1970."""
    midnight = datetime.datetime(1970, 1, 1) + datetime.timedelta(day)
    for name in _SUMMER_TIME_ZONES:
        for hour in hours:
            first = midnight.replace(hour=hour, tzinfo=ZoneInfo(name))
            if first.replace(fold=1).timestamp() > first.timestamp():
                return name
    return _SUMMER_TIME_ZONES[0]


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
