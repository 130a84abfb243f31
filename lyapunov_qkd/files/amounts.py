"""From a column's numbers to what arrives: running totals, gaps, and missing or doubled rows.

Each rule that changes or fills in anything is reported with the rows it touched.
"""

from dataclasses import dataclass, replace

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.choosing import Choice
from lyapunov_qkd.files.dates import SECOND_NS
from lyapunov_qkd.files.measures import Measure
from lyapunov_qkd.files.reporting import Place, row_list

_GAP_MEDIANS = 1.9  # one lost row in a regular log is a gap
_LOPSIDED = 4  # amounts rise about as often as they fall
_MANY_MOVES = 12
_TELLING_MOVES = 20
_USUAL_LIMIT = 2**32
_ASK = "set `cumulative: false` if each value is new, or `cumulative: true` for a running total"


@dataclass(frozen=True, eq=False)
class Log(Place):
    """Rows in time order."""

    time_ns: IntArray
    values: FloatArray
    rows: IntArray

    def note(self, problem: str, where: BoolArray | IntArray, rule: str) -> None:
        if len(rows := self.rows[where]):
            self.warn(f"{problem} {row_list(rows)}; {rule}")

    def note_gaps(self, longest_ns: float, rule: str) -> None:
        steps = np.diff(self.time_ns, append=self.time_ns[-1])
        gaps = "a gap of" if np.count_nonzero(steps > longest_ns) == 1 else "gaps of up to"
        self.note(
            f"{gaps} {steps.max() / SECOND_NS:g} s after", steps > longest_ns, f"{rule} meanwhile"
        )


def clean(log: Log, measure: Measure, interval_ns: int, labelled: bool) -> Log:
    """Apply the rules to a log of `measure` whose median interval is `interval_ns`."""
    missing, values = np.isnan(log.values), log.values
    if measure.of in ("key", "messages"):
        log.note("negative values in", values < 0, "read as zero")
        values = np.maximum(values, 0)
    in_gaps = "the value before holds" if measure.holds else "nothing arrives"
    log.note_gaps(_GAP_MEDIANS * interval_ns, in_gaps)
    repeated = np.diff(log.time_ns) == 0
    shared = np.append(repeated, False) | np.append(False, repeated)
    if not measure.holds:
        log.note("missing values in", missing, "read as zero")
        log.note("duplicate times in", shared & (not labelled), "their values are added")
        return replace(log, values=np.where(missing, 0, values))
    log.note("missing values in", missing, "the value before holds (at the top, the one after)")
    log.note("duplicate times in", shared, "the last value at each time is used")
    latest = np.maximum.accumulate(np.where(missing, missing.argmin(), np.arange(len(missing))))
    last = np.append(~repeated, True)
    return replace(log, time_ns=log.time_ns[last], values=values[latest][last], rows=log.rows[last])


class Steps:
    """The steps between the readings of a log, within each of its `groups` of rows."""

    def __init__(self, log: Log, groups: IntArray) -> None:
        self.log = log
        self.read = log.values >= 0  # loggers write -1 for a failed reading
        self._link(groups)
        drops = np.flatnonzero(self.falls & (self.after == 0))
        filled = np.flatnonzero(self.after > 0)
        if len(drops) and len(filled) and len(self.rises) > 2 * len(drops):
            # Zeros after which the total goes on where it was are failed readings too.
            back = filled[np.searchsorted(filled, drops).clip(max=len(filled) - 1)]
            leap = np.maximum(self.before[drops], 3 * np.median(self.rises))
            for drop, end in np.column_stack([drops, back])[self.after[back] >= leap]:
                self.read[self.later[drop:end]] = False
            self._link(groups)

    def _link(self, groups: IntArray) -> None:
        order = np.flatnonzero(self.read)[np.argsort(groups[self.read], kind="stable")]
        same = np.diff(groups[order]) == 0
        self.later = order[1:][same]
        self.before, self.after = self.log.values[order[:-1][same]], self.log.values[self.later]
        self.steps = self.after - self.before
        self.rises, self.falls = self.steps[self.steps > 0], self.steps < 0
        self.largest, self.top = self.rises.max(initial=0), self.before.max(initial=0)
        # The falls that end too high for a count that began again from zero.
        self.dips = self.falls & (self.after > np.maximum(self.before / 2, 2 * self.largest))

    def are_of_total(self, choice: Choice) -> bool:
        """Whether the header says so. If it leaves that open, or the values object, this asks."""
        column, rises, falls = choice.column, len(self.rises), int(self.falls.sum())
        if column.says(words.TOTAL) and not column.says(f"{words.ADDED}|{words.PER_ROW}"):
            # A `total` may also be that of its row, which would often fall, from no great height.
            running = column.says(words.RUNNING_TOTAL)
            climbs = rises >= max(1, 2 * falls) and not self.dips.any()
            high = (self.before[self.falls] >= 2 * self.largest).all()
            if (climbs and (running or high)) or (running and (self.dips.any() or not falls)):
                return True
            if running or climbs or not (falls or choice.named):
                self.log.ask(f"the values may or may not be a running total; {_ASK}")
                return running or climbs
        of_key = choice.measure.of == "key" and not choice.named
        if of_key and not column.says(f"{words.ADDED}|{words.PER_ROW}|{words.LENGTH}"):
            plain = not column.says(f"{words.MADE}|block") and not self._are_independent()
            if plain or falls >= _LOPSIDED * max(1, rises):
                self.log.ask(
                    f"this may be new key, a running total or a store's level; {_ASK}. A store's "
                    "level does not give the supply, since it also falls as key is drawn"
                )
                return False
        least = _MANY_MOVES if column.says(words.PER_ROW) else 1 if of_key else 2
        # A narrow counter wraps every few rows, but its steps are then more alike than its values.
        narrow = (self.steps % limit for _, limit in self._widths(choice.unit.factor))
        wraps = rises > _LOPSIDED and any(2 * steps.std() < self.after.std() for steps in narrow)
        if wraps or rises >= max(least, _LOPSIDED * falls):
            say = self.log.warn if choice.named else self.log.ask
            say(f"the values {'seldom' if falls else 'never'} fall, like a running total; {_ASK}")
        return False

    def increments(self, factor: float, wraps_at: float | None) -> Log:
        """What each row adds: its rise, or after a reset its value. `factor` is the file's unit."""
        log, limit = self.log, (wraps_at or _USUAL_LIMIT) * factor
        wrapped = self._wraps(limit)
        if wraps_at and self.top >= limit:
            raise log.error(f"the total is too large to wrap at {wraps_at:,.0f}")
        if len(odd := log.rows[self.later[self.dips & ~wrapped]]):
            raise log.error(
                f"the running total falls in {row_list(odd)}, and not to near zero as at a reset; "
                "correct or empty such cells, or set `cumulative: false` if each value is new"
            )
        resets, values = self.falls & ~wrapped, np.zeros(len(log.values))
        ways = [way for way, at in self._widths(factor) if (self._wraps(at) & resets).any()]
        if ways and not wraps_at:
            log.ask(
                f"the running total falls in {row_list(log.rows[self.later[resets]])}; set "
                f"{' or '.join(ways)} if it wraps, or `counter_bits: 64` if it is reset"
            )
        values[self.later] = np.where(resets, self.after, self.steps + wrapped * limit)
        log.note("no total in", ~self.read, "the next row brings the rise")
        log.note("the counter passes 2^32 in", self.later[wrapped & (not wraps_at)], "counted on")
        log.note("the counter is reset in", self.later[resets], "counted from zero there")
        return replace(log, values=values)

    def _widths(self, factor: float) -> list[tuple[str, float]]:
        """The narrowest binary and decimal counters that hold the values: setting and limit."""
        top = max(int(self.top / factor), 15)
        bits, digits = top.bit_length(), len(str(top))
        binary = f"`counter_bits: {bits}`", 2.0**bits * factor
        return [binary, (f"`counter_digits: {digits}`", 10.0**digits * factor)]

    def _wraps(self, limit: float) -> BoolArray:
        """The falls that would be an ordinary rise for a counter that wraps at `limit`."""
        ordinary = self.steps + limit <= max(3 * self.largest, limit / 100)
        return np.asarray(self.falls & ordinary & (self.top < limit))

    def _are_independent(self) -> bool:
        """Whether many values rule out a level, which stays near its last or rests when full."""
        moves = len(self.rises), int(self.falls.sum())
        if sum(moves) < _TELLING_MOVES or 2 * min(moves) < max(moves):
            return False
        top = self.after == self.after.max()
        full = top.mean() > 1 / 4 and self.after[~top].any()  # equal blocks are all or nothing
        return bool(self.steps.var() > self.after.var() and not full)
