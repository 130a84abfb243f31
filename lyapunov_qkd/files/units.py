"""Units, as headers and settings spell them."""

import re
from dataclasses import dataclass
from itertools import product
from typing import Literal

Dimension = Literal["bit/s", "bit", "1/s", "count", "kW", "kvar", "kWh", "pu", "s"]


@dataclass(frozen=True)
class Unit:
    """A value in this unit, times `factor`, is in the unit that names the dimension."""

    dimension: Dimension
    factor: float = 1.0


_SECONDS = {
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "\xb5s", "\u03bcs", "usec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3_600.0),
    **dict.fromkeys(("d", "day", "days"), 86_400.0),
}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "kilo": 1e3, "mega": 1e6, "giga": 1e9}
_PREFIXES |= {"ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30}
_PREFIX = f"({'|'.join(_PREFIXES)})"
_PER = r"(?:(?:/|per|p)(s|secs?|seconds?|min|minute|h|hr|hour|day))"
_DATA = re.compile(rf"{_PREFIX}(bit|bits|byte|bytes|b){_PER}?", re.IGNORECASE)
_COUNTED = "msgs?|messages?|events?|arrivals?|packets?|counts?|keys?|1?(?=/|per)"
_COUNT = re.compile(rf"(?:{_PREFIX}(?=[a-z]{{3}})(?!per))?({_COUNTED}){_PER}?")
_IMPLIED_PER_SECOND = re.compile(  # kbit_s, kbit s-1
    r"(?i)(?:(?<=bit)|(?<=bits)|(?<=byte)|(?<=bytes)|(?<=[kmg]b)|(?<=msg)|(?<=msgs))[ _]s(?:ec)?$"
    r"|[ \xb7*]?s(?:\^?-1|\u207b\xb9)$"
)
_POWER = re.compile(rf"{_PREFIX}(w|watts?|var|wh)")
_POWER_DIMENSIONS: dict[str, Dimension] = {"var": "kvar", "wh": "kWh"}
_OTHERS = {
    "hz": Unit("1/s"),
    "khz": Unit("1/s", 1e3),
    **dict.fromkeys(("pu", "perunit"), Unit("pu")),
    **dict.fromkeys(("%", "percent"), Unit("pu", 0.01)),
}

_WORD = re.compile(r"[^\W_]+|[/%]")
_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{3})")
_GLUED = re.compile(r"(?i)(?<=rate)(?=[kmg]?b)|(?<=power)(?=[km]w)")
_BRACKETED = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
MULTIPLIER = re.compile(  # as in `rate (1000 bps)`
    r"(?i)(?<![a-z\d])(?:x?1[, ]?)?000|10\s*(?:\^|\*\*|[\xb3\u2076])|\b1e\+?\d"
    r"|(?:\bx|[\xd7*])\s*10|thousand|million|tausend"
    r"|[(\[](?:in )?(?:[km]|kilo|mega|tsd|mio)\.?[)\]]|[ _](?:k|kilo)$"
)
_LONGEST_HEADER = 200
_LONGEST_UNIT_WORDS = 4


def parse_unit(text: str) -> Unit | None:
    """The unit that `text` spells, or None. Case matters only in `B` for bytes and in `mW`."""
    text = re.sub(r"[\s_.]", "", _IMPLIED_PER_SECOND.sub("/s", text.strip()))
    lower = text.lower()
    if lower in _SECONDS:
        return Unit("s", _SECONDS[lower])
    if lower in _OTHERS:
        return _OTHERS[lower]
    if found := _DATA.fullmatch(text) if text.isascii() else None:
        prefix, name, per = found.groups()
        # BPS and Bps are how a change of case leaves bps; kBps and B/s are meant as bytes.
        bytes_meant = name == "B" and not text.endswith("PS") and text != "Bps"
        bits = _PREFIXES[prefix.lower()] * (8 if bytes_meant or "y" in name.lower() else 1)
        return Unit("bit/s", bits / _SECONDS[per.lower()]) if per else Unit("bit", bits)
    if found := _COUNT.fullmatch(lower):
        things = _PREFIXES[found[1] or ""]
        return Unit("1/s", things / _SECONDS[found[3]]) if found[3] else Unit("count", things)
    if found := _POWER.fullmatch(lower):
        watts = 1e-3 if text.startswith("mW") else _PREFIXES[found[1]]
        return Unit(_POWER_DIMENSIONS.get(found[2], "kW"), watts / 1e3)
    return None


def spell_unit(unit: Unit) -> str:
    """The usual name of a unit."""
    prefixes, pers = ("", "k", "M", "G", "Ki", "Mi", "Gi", "m"), ("", "/s", "/min", "/h", "/day")
    parts = product(pers, ("bit", "byte", "count", "W", "pu", "percent"), prefixes)
    names = (f"{prefix}{name}{per}" for per, name, prefix in parts)
    return next((n for n in names if parse_unit(n) == unit), f"{unit.factor:g} {unit.dimension}")


def split_header(header: str) -> tuple[str, Unit | None]:
    """A header's name in lower-case words, and its unit if it states one beyond doubt."""
    header = re.sub(r"[ \xb7*]s(?:\^?-1|\u207b\xb9)", "/s", header[:_LONGEST_HEADER])
    words = _WORD.findall(_GLUED.sub(" ", _HUMP.sub(" ", header)))  # Key, Rate, kbit, /, s
    bracketed = [part.strip() for part in _BRACKETED.findall(header)]
    found = []
    for start, stop in _unit_places(words):
        spelled = " ".join(words[start:stop])
        is_label = len(spelled) == 1 and (stop < len(words) or spelled in "bBdD")  # as in `rate B`
        unit = None if is_label and spelled not in bracketed else parse_unit(spelled)
        if unit and unit != Unit("count"):  # `message` is more often part of a name
            found.append((unit, start, stop))
    # In `rate_kbps_min` and `kW (15 min)` the time is not the unit.
    unit, start, stop = min(found, key=lambda at: at[0].dimension == "s", default=(None, 0, 0))
    spelled = " ".join(words[start:stop]).lower()
    counted = re.findall(f"(?:{_COUNTED})$", spelled) if unit and unit.dimension == "count" else []
    name = " ".join(word.lower() for word in words[:start] + counted + words[stop:] if word != "/")
    bits_or_bytes = header.isupper() and unit != parse_unit(spelled)
    return name, None if bits_or_bytes or MULTIPLIER.search(header) else unit


def _unit_places(words: list[str]) -> list[tuple[int, int]]:
    """Runs of words that may be the unit, the last and longest first; never half of a ratio."""
    lower = [word.lower() for word in words]
    return [
        (start, stop)
        for stop in range(len(words), 0, -1)
        if lower[stop : stop + 1] not in (["/"], ["per"]) or lower[stop + 1 :] == ["block"]
        for start in range(max(0, stop - _LONGEST_UNIT_WORDS), stop)
        if lower[start] not in ("/", "per") or not start or not parse_unit(words[start - 1])
    ]
