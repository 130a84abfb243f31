"""What a series can measure, and which headers say so."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.table import DataColumn
from lyapunov_qkd.files.units import Dimension, parse_unit
from lyapunov_qkd.files.vocabulary import folded

_UNITS = {
    "bit/s": "bps, kbit/s or Mbit/s",
    "bit": "bit, kbit or byte",
    "count": "{0} or k{0}",
    "1/s": "{0}/s or {0}/min",
    "kW": "kW or MW",
    "pu": "pu or percent",
}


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

    @property
    def holds(self) -> bool:
        return self.dimension not in ("bit", "count")

    @property
    def needs_unit(self) -> bool:
        return self.holds and self.dimension != "pu"

    @property
    def things(self) -> str:
        return "keys" if self.of == "key" else "messages"

    @property
    def units(self) -> str:
        """Examples, for messages."""
        return f"{_UNITS[self.dimension].format(self.things)} for {self.name}"

    @property
    def counts_keys(self) -> bool:
        """Whether a value is a number of keys, which their size turns into bits."""
        return self.of == "key" and self.dimension in ("count", "1/s")


KEY_RATE = Measure("key rate", "key", "bit/s", "rate_column", words.RATE)
KEY_BLOCKS = Measure("key blocks", "key", "bit", "bits_column", words.KEY_LENGTH)
KEY_COUNTS = Measure("key counts", "key", "count", "count_column", words.KEYS)
KEY_COUNT_RATE = Measure("rate of keys", "key", "1/s", "rate_column", words.KEY)
MESSAGE_RATE = Measure("message rate", "messages", "1/s", "rate_column", r"\brate\b")
MESSAGE_COUNTS = Measure("message counts", "messages", "count", "count_column", words.MESSAGES)
POWER = Measure("power", "power", "kW", "power_column", r"power|^p(?: ?ref)?$|leistung|potencia")
SIGNAL = Measure("signal", "power", "pu", "power_column", r"\breg ?[ad]?\b|signal")
FACTOR = Measure("factor", "factor", "pu", "factor_column", ".")


def recognised(column: DataColumn, measures: Sequence[Measure]) -> Measure | None:
    """The measure that the column's header names or has the unit of."""
    if counting := next((m for m in measures if m.counts_keys and _counts(column, m)), None):
        return counting
    measures = [measure for measure in measures if not measure.counts_keys]
    name = " ".join(re.sub(rf"\w*(?:{words.TOTAL})\w*", "", folded(column.name)).split())
    by_name = next(
        (m for m in measures if column.says(m.headers) or re.search(m.headers, name)), None
    )
    if column.dimension in (None, "s"):  # as in `count per 5 min`
        return by_name
    by_unit = next((m for m in measures if m.dimension == column.dimension), None)
    # `key_rate_bits` is a rate with half a unit, not a block.
    return by_name if by_unit and by_name and by_name.holds and not by_unit.holds else by_unit


def size_in_header(column: DataColumn) -> float | None:
    """The bits of each key, from a header such as `256-bit keys`."""
    found = re.search(r"(?i)(?<![\d.,^])([1-9]\d{1,5})[ _-]?(bit|byte)", column.header)
    counts = column.says(KEY_COUNTS.headers) or re.search(r"(?i)keys ?(?:/|per)", column.header)
    unit = parse_unit(found[2]) if found and counts else None
    return int(found[1]) * unit.factor if found and unit else None


def is_store(column: DataColumn) -> bool:
    """Whether the header speaks of key that is held, and not of key that arrives."""
    return column.says(words.STORE) and not (_flows(column) or column.says(words.RUNNING_TOTAL))


def is_other(column: DataColumn, measure: Measure) -> bool:
    """Whether the header names something that is not what `measure` is of."""
    if measure.of == "key":
        holds_at_most = column.says(words.CAPACITY) and not _flows(column)
        other = is_store(column) or holds_at_most or column.says(words.NOT_NEW_KEY)
    else:
        # A price of capacity is per MW, so that its header seems to state a power.
        price = column.says(words.MONEY) or bool(re.search(r"[€$£¥] ?(?:/|per)", column.header))
        doubtful = column.says(words.MAYBE_NOT_POWER) and not column.says(words.REFERENCE)
        unlike = column.dimension != "kW" and (doubtful or column.says(words.NOT_POWER))
        other = measure.of == "power" and (price or unlike)
    return other or column.says(words.OTHER)


def is_explicit(column: DataColumn, measure: Measure) -> bool:
    """Whether the header says what the column is of, beyond having a unit that fits."""
    if measure.of == "key":
        named = column.says(rf"{words.KEY}|\bskr\b|secret|secure|^(?:rate)?$")
        return named and bool(column.header)
    return measure.of == "messages" or column.says(words.REFERENCE)


def _flows(column: DataColumn) -> bool:
    return column.dimension in ("bit/s", "1/s") or column.says(f"{words.ADDED}|{words.RATE}")


def _counts(column: DataColumn, measure: Measure) -> bool:
    if measure.holds:
        return column.dimension == "1/s" and bool(re.search(words.KEY, folded(column.header)))
    if size_in_header(column):
        return column.dimension in (None, "s", "bit", "count")
    amount = not column.says(f"{words.LENGTH}|{words.RATE}")
    return amount and column.dimension in (None, "s", "count") and column.says(words.KEYS)
