"""From a column's numbers to what arrives: amounts, counts of keys, or a running total.

The first row of a total only sets the level to count from. Each later row brings the rise since
the row before. A fall to near zero is a reset, after which the row brings its own value.
"""

from dataclasses import replace

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import limits, vocabulary as words
from lyapunov_qkd.files.choosing import Choice, Counting
from lyapunov_qkd.files.cleaning import Log
from lyapunov_qkd.files.reporting import row_list
from lyapunov_qkd.files.table import DataTable
from lyapunov_qkd.files.units import Unit, spell_unit
from lyapunov_qkd.files.vocabulary import says

_LOPSIDED = 4  # amounts rise about as often as they fall
_MANY_MOVES = 12
_TELLING_MOVES = 20
_EVEN_STEPS = 0.2  # their deviation over their mean; that of independent amounts is over 0.7
_NARROWEST = 2**16
_USUAL_LIMIT = 2**32
_LEAST_LIMIT = 1_000
_ASK = "set `cumulative: false` if each value is new, or `cumulative: true` for a running total"


def interpret(
    table: DataTable,
    log: Log,
    order: IntArray,
    choice: Choice,
    counting: Counting,
    labels: tuple[str, ...] | None,
) -> tuple[Log, str]:
    """The log with totals as increments and keys as bits, and its meaning in words."""
    measure, cumulative = choice.measure, counting.cumulative
    if measure.holds:
        meaning = f"a {measure.name} that holds until the next row"
    else:
        meaning = f"{measure.name} that arrive at their row's time"
    if not measure.holds and cumulative is not False and not np.isnan(log.values).all():
        groups = np.unique(labels, return_inverse=True)[1] if labels else np.zeros_like(order)
        counter = _Counter(log, groups)
        if cumulative or counting.wraps_at or _is_running_total(choice, counter):
            log = counter.increments(choice.unit.factor, counting.wraps_at)
            meaning = (
                f"a running total of {'keys' if measure.counts_keys else measure.of} (each row "
                "brings its rise since the row before, and the first row nothing)"
            )
    if choice.size_column:
        log = replace(log, values=log.values * _sizes_bits(table, log, order, choice))
        unit = spell_unit(Unit("bit", choice.size_bits))
        meaning += f", times the size in {choice.size_column} ({unit})"
    elif measure.counts_keys:
        log = replace(log, values=log.values * min(choice.size_bits, limits.MAX_TABLE_VALUE))
        meaning += f", times {choice.size_bits:g} bits"
    return log, meaning


def _sizes_bits(table: DataTable, log: Log, order: IntArray, choice: Choice) -> FloatArray:
    assert choice.size_column is not None
    sizes = table.quantities(choice.size_column, Unit("bit", choice.size_bits))
    counted = np.zeros(len(sizes), bool)
    counted[order] = log.values > 0
    if (unknown := counted & ~(sizes > 0)).any():
        mend = "correct it, or give one size for all rows in `key_size_bits`"
        raise table.bad_cells(choice.size_column, unknown, "is not the size of a key", mend)
    return np.where(counted, sizes, 1)[order]


class _Counter:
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
        self.largest = self.rises.max(initial=0)
        # The falls that end too high for a count that began again from zero.
        self.dips = self.falls & (self.after > np.maximum(self.before / 2, 2 * self.largest))

    def increments(self, factor: float, wraps_at: float | None) -> Log:
        """What each row adds. `factor` is the unit in which the counter was written."""
        log, top = self.log, self.before.max(initial=0) / factor
        limit = (wraps_at or _USUAL_LIMIT) * factor
        wrapped = self._wraps(limit)
        if wraps_at and top >= wraps_at:
            raise InputError(f"{log.place}: the total is too large to wrap at {wraps_at:,.0f}")
        if (odd := self.dips & ~wrapped).any():
            raise InputError(
                f"{log.place}: the running total falls in {self._rows(odd)}, and not to near zero "
                "as at a reset; correct or empty such cells, or set `cumulative: false` if each "
                "value is newly arrived"
            )
        ways, near = [], np.zeros_like(wrapped)
        for base, setting in () if wraps_at else ((2, "counter_bits"), (10, "counter_digits")):
            width = len(np.base_repr(int(max(top, _LEAST_LIMIT - 1)), base))
            if (fits := self._wraps(base**width * factor) & ~wrapped).any():
                ways.append(f"`{setting}: {width}` if it wraps at {base}^{width}")
                near |= fits
        if ways:
            raise InputError(
                f"{log.place}: the running total falls in {self._rows(near)}; set "
                f"{', '.join(ways)}, or `counter_bits: 64` if it is reset"
            )
        resets, values = self.falls & ~wrapped, np.zeros(len(log.values))
        values[self.later] = np.where(resets, self.after, self.steps + wrapped * limit)
        log.note("no total in", ~self.read, "the next row brings the rise")
        if wrapped.any() and not wraps_at:
            log.report(f"{log.place}: the counter passes 2^32 in {self._rows(wrapped)}; counted on")
        if resets.any():
            rows = self._rows(resets)
            log.report(f"{log.place}: the counter is reset in {rows}; counted from zero there")
        return replace(log, values=values)

    def _wraps(self, limit: float) -> BoolArray:
        """The falls that would be an ordinary rise for a counter that wraps at `limit`."""
        ordinary = self.steps + limit <= max(3 * self.largest, limit / 100)
        return np.asarray(self.falls & ordinary & (self.before.max(initial=0) < limit))

    def _rows(self, steps: BoolArray) -> str:
        return row_list(self.log.rows[self.later[steps]])


def _is_running_total(choice: Choice, counter: _Counter) -> bool:
    """Whether the header says so. Where it leaves that open, or the values object, this asks."""
    column, place = choice.column, counter.log.place
    rises, falls = len(counter.rises), int(counter.falls.sum())
    per_row, of_key = says(column, words.INCREMENT), choice.measure.of == "key"
    if says(column, words.TOTAL) and not per_row:
        # A `total` may also be that of its row, which would often fall, and from no great height.
        running = says(column, words.RUNNING_TOTAL)
        climbs = rises >= max(1, 2 * falls) and not counter.dips.any()
        high = (counter.before[counter.falls] >= 2 * counter.largest).all()
        if (climbs and (running or high)) or (running and (counter.dips.any() or not falls)):
            return True
        if running or climbs or not (falls or choice.named):
            raise InputError(f"{place}: the values may or may not be a running total; {_ASK}")
    per_row = per_row or says(column, words.LENGTH)
    if of_key and not (choice.named or per_row):
        plain = not says(column, rf"{words.MADE}|block") and not _are_independent(counter)
        if plain or falls >= _LOPSIDED * max(1, rises):
            raise InputError(
                f"{place}: this may be new key, a running total or a store's level, and the header "
                f"does not say which; {_ASK}. A store's level does not give the supply, since it "
                "also falls as key is drawn"
            )
    least = _MANY_MOVES if per_row else 1 if of_key and not choice.named else 2
    # A narrow counter wraps every few rows, but climbs by even steps in between.
    even = rises >= _MANY_MOVES and counter.rises.std() < _EVEN_STEPS * counter.rises.mean()
    wraps = even and rises > 1.5 * falls and counter.before.max() > _NARROWEST / 2
    if wraps or rises >= max(least, _LOPSIDED * falls):
        problem = f"{place}: the values {'seldom' if falls else 'never'} fall, like a running total"
        if not choice.named:
            raise InputError(f"{problem}; {_ASK}")
        counter.log.report(f"{problem}, but each is read as new; {_ASK}")
    return False


def _are_independent(counter: _Counter) -> bool:
    """Whether many values rule out a level, which stays near its last value or rests when full."""
    moves = len(counter.rises), int(counter.falls.sum())
    if sum(moves) < _TELLING_MOVES or 2 * min(moves) < max(moves):
        return False
    top = counter.after == counter.after.max()
    full = top.mean() > 1 / 4 and counter.after[~top].any()  # blocks of one size are all or nothing
    return bool(counter.steps.var() > counter.after.var() and not full)
