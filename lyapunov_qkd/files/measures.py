"""What a series can measure, and which headers say so."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.table import DataColumn
from lyapunov_qkd.files.units import Dimension, parse_unit
from lyapunov_qkd.files.vocabulary import folded, says

_NOT_NEW_KEY = f"{words.SPENT_KEY}|{words.UNFINISHED_KEY}"


@dataclass(frozen=True)
class Measure:
    """A quantity that a log may hold.

    A level (`holds`) lasts from its row until the next; an amount arrives at its row's time.
    """

    name: str
    of: Literal["key", "messages", "power", "factor"]
    dimension: Dimension
    setting: str  # the key with which a user names the column
    headers: str  # a pattern for the names of such columns
    units: str  # examples, for messages
    holds: bool = True
    signed: bool = False
    needs_unit: bool = True

    @property
    def counts_keys(self) -> bool:
        """Whether a value is a number of keys, which their size turns into bits."""
        return self.of == "key" and self.dimension in ("count", "1/s")


KEY_RATE = Measure(
    "key rate",
    "key",
    "bit/s",
    "rate_column",
    r"(?:\b|key|bit|ssel)rate\b|\bskr\b|throughput",
    "bps, kbit/s or Mbit/s",
)
KEY_BLOCKS = Measure(
    "key blocks",
    "key",
    "bit",
    "bits_column",
    rf"(?:{words.KEY}|block) ?(?:{words.LENGTH}|len|bits)|(?:{words.LENGTH}) d[ei] .*(?:cl|chia)",
    "bit, kbit or byte",
    holds=False,
    needs_unit=False,
)
KEY_COUNTS = Measure(
    "key counts",
    "key",
    "count",
    "count_column",
    r"keys\b|key ?(?:count|cnt)|\b(?:n|num|nb|of) ?key\b|anzahl.*ssel|ssel ?(?:an)?zahl"
    r"|(?:erzeugte|generierte|neue) schl\w+ssel\b|\b(?:cles|claves|chiavi|chaves|sleutels)\b"
    r"|密钥个?数|鍵数",
    "keys or kkeys",
    holds=False,
    needs_unit=False,
)
KEY_COUNT_RATE = Measure("rate of keys", "key", "1/s", "rate_column", words.KEY, "keys/s")
MESSAGE_RATE = Measure(
    "message rate", "messages", "1/s", "rate_column", r"\brate\b", "1/s, 1/min or 1/h"
)
MESSAGE_COUNTS = Measure(
    "message counts",
    "messages",
    "count",
    "count_column",
    r"^(?:n|anzahl|(?:(?:message|msg|arrival|event|packet)s? ?)?counts?"
    r"|(?:(?:n|no|num|number)(?: of)? ?)?(?:message|msg|arrival|event|packet)s)(?: per .*)?$",
    "messages",
    holds=False,
    needs_unit=False,
)
POWER = Measure(
    "power",
    "power",
    "kW",
    "power_column",
    r"power|^p(?: ?ref)?$|leistung|potencia",
    "kW or MW",
    signed=True,
)
SIGNAL = Measure(
    "signal",
    "power",
    "pu",
    "power_column",
    r"\breg ?[ad]?\b|signal",
    "pu or percent",
    signed=True,
    needs_unit=False,
)
FACTOR = Measure(
    "factor", "factor", "pu", "factor_column", ".", "pu or percent", signed=True, needs_unit=False
)


def recognised(column: DataColumn, measures: Sequence[Measure]) -> Measure | None:
    """The measure that the column's header names or has the unit of."""
    if counting := next((m for m in measures if m.counts_keys and _counts(column, m)), None):
        return counting
    measures = [measure for measure in measures if not measure.counts_keys]
    name = " ".join(re.sub(rf"\w*(?:{words.TOTAL})\w*", "", folded(column.name)).split())
    by_name = next(
        (m for m in measures if says(column, m.headers) or re.search(m.headers, name)), None
    )
    if column.unit is None or column.unit.dimension == "s":  # as in `count per 5 min`
        return by_name
    by_unit = next((m for m in measures if m.dimension == column.unit.dimension), None)
    # `key_rate_bits` is a rate with half a unit, not a block.
    return by_name if by_unit and by_name and by_name.holds and not by_unit.holds else by_unit


def size_in_header(column: DataColumn) -> float | None:
    """The bits of each key, from a header such as `256-bit keys`."""
    found = re.search(r"(?i)(?<![\d.,^])([1-9]\d{1,5})[ _-]?(bit|byte)", column.header)
    counts = says(column, KEY_COUNTS.headers) or re.search(r"(?i)keys ?(?:/|per)", column.header)
    unit = parse_unit(found[2]) if found and counts else None
    return int(found[1]) * unit.factor if found and unit else None


def is_store(column: DataColumn) -> bool:
    """Whether the header speaks of key that is held, and not of key that arrives."""
    return says(column, words.STORE) and not (_flows(column) or says(column, words.RUNNING_TOTAL))


def is_other(column: DataColumn, measure: Measure) -> bool:
    """Whether the header names something that is not what `measure` is of."""
    if says(column, words.OTHER):
        return True
    if measure.of == "key":
        holds_at_most = says(column, words.CAPACITY) and not _flows(column)
        return is_store(column) or holds_at_most or says(column, _NOT_NEW_KEY)
    if measure.of == "power" and _is_price(column):
        return True
    if measure.of == "power" and not (column.unit and column.unit.dimension == "kW"):
        doubtful = says(column, words.MAYBE_NOT_POWER) and not says(column, words.REFERENCE)
        return doubtful or says(column, words.NOT_POWER)
    return False


def is_explicit(column: DataColumn, measure: Measure) -> bool:
    """Whether the header says what the column is of, beyond having a unit that fits."""
    if measure.of == "key":
        named = says(column, rf"{words.KEY}|\bskr\b|secret|secure|^(?:rate)?$")
        return named and bool(column.header)
    return measure.of == "messages" or says(column, words.REFERENCE)


def _is_price(column: DataColumn) -> bool:
    """A price of capacity is per MW, so that its header seems to state a power."""
    return says(column, words.MONEY) or bool(re.search(r"[€$£¥] ?(?:/|per)", column.header))


def _flows(column: DataColumn) -> bool:
    is_rate = column.unit is not None and column.unit.dimension in ("bit/s", "1/s")
    return is_rate or says(column, rf"{words.ADDED}|{KEY_RATE.headers}")


def _counts(column: DataColumn, measure: Measure) -> bool:
    dimension = column.unit.dimension if column.unit else None
    if measure.holds:
        return dimension == "1/s" and bool(re.search(measure.headers, folded(column.header)))
    if size_in_header(column):
        return dimension in (None, "s", "bit", "count")
    amount = not says(column, rf"{words.LENGTH}|{KEY_RATE.headers}")
    return amount and dimension in (None, "s", "count") and says(column, measure.headers)
