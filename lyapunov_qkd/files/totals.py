"""Running totals: telling them from amounts, and taking their increments.

The first row only sets the level to count from. Each later row brings the rise since the row
before. A fall to near zero is a reset, after which the row brings its own value.
"""

from dataclasses import replace

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.candidates import store_error
from lyapunov_qkd.files.choosing import Choice
from lyapunov_qkd.files.cleaning import Log
from lyapunov_qkd.files.reporting import row_list
from lyapunov_qkd.files.table import DataTable
from lyapunov_qkd.files.vocabulary import says

_FEW_RISES = 3  # independent amounts rise three times running in 1 of 24 such logs
_SEVERAL_RISES = 6  # and six times in 1 of 5,040
_MANY_MOVES = 12
_RAMP_STEPS = 10  # a ramp written by hand starts within so many steps of zero
_DRIFTING_ROWS = 20
_DRIFT = 0.25  # the variance of the steps over that of the values; 2 for independent amounts
_LOPSIDED = 4  # independent amounts rise about as often as they fall
_WRAP = 2.0**32
_ASK = "set `cumulative: true` for a running total, or `cumulative: false` if each is new"


class Counter:
    """The steps between the readings of a log, within each of its `groups` of rows."""

    def __init__(self, log: Log, groups: IntArray) -> None:
        self.log = log
        read = np.flatnonzero(log.values >= 0)  # loggers write -1 for a failed reading
        self._link(read[np.argsort(groups[read], kind="stable")], groups)
        self.lapsed = self._lapses()
        if self.lapsed.any():
            kept = read[~self.lapsed[read]]
            self._link(kept[np.argsort(groups[kept], kind="stable")], groups)

    def _link(self, order: IntArray, groups: IntArray) -> None:
        same = np.diff(groups[order]) == 0
        self.earlier, self.later = order[:-1][same], order[1:][same]
        self.before, self.after = self.log.values[self.earlier], self.log.values[self.later]
        self.steps = self.after - self.before
        self.rises, self.falls = self.steps[self.steps > 0], self.steps < 0

    def _lapses(self) -> BoolArray:
        """Zeros after which the total goes on where it was: failed readings, not resets."""
        lapsed = np.zeros(len(self.log.values), bool)
        drops = np.flatnonzero(self.falls & (self.after == 0))
        filled = np.flatnonzero(self.after > 0)
        if len(drops) and len(filled) and len(self.rises) > 2 * len(drops):
            back = filled[np.searchsorted(filled, drops).clip(max=len(filled) - 1)]
            leap = np.maximum(self.before[drops], 3 * np.median(self.rises))
            for drop, end in np.column_stack([drops, back])[self.after[back] >= leap]:
                lapsed[self.later[drop:end]] = True
        return lapsed

    @property
    def unexplained(self) -> BoolArray:
        """The falls that end too high for a count that began again from zero."""
        largest = self.rises.max(initial=0)
        return np.asarray(self.falls & (self.after > np.maximum(self.before / 2, 2 * largest)))

    def increments(self, factor: float) -> Log:
        """What each row adds. `factor` is the unit in which the counter was written."""
        log, wrap = self.log, _WRAP * factor
        if (odd := self.unexplained).any():
            raise InputError(
                f"{log.place}: the running total falls in {row_list(log.rows[self.later[odd]])}, "
                "and not to near zero as at a reset; correct or empty such cells, or set "
                "`cumulative: false` if each value is newly arrived"
            )
        around = self.steps + wrap
        wrapped = self.falls & (self.before < wrap) & (around <= 2 * self.rises.max(initial=0))
        values: FloatArray = np.zeros(len(log.values))
        values[self.later] = np.select([wrapped, self.falls], [around, self.after], self.steps)
        rows = np.arange(len(values))
        log.note("no total in", ~(log.values >= 0) | self.lapsed, "the next row brings the rise")
        log.note("the counter passes 2^32 in", np.isin(rows, self.later[wrapped]), "counted on")
        resets = np.isin(rows, self.later[self.falls & ~wrapped])
        log.note("the counter is reset in", resets, "counted from zero there")
        return replace(log, values=values)


def is_running_total(table: DataTable, choice: Choice, counter: Counter) -> bool:
    """Whether header and values agree on a running total. Where only one suggests it, say so."""
    column, rises, falls = choice.column, len(counter.rises), int(counter.falls.sum())
    climbs = rises >= max(1, 2 * falls) and not counter.unexplained.any()
    per_row = says(column, words.INCREMENT)
    if says(column, words.RUNNING_TOTAL) and not per_row:
        if climbs or not falls:
            return True
        if counter.unexplained.any():
            counter.increments(choice.unit.factor)  # names the rows
        raise InputError(f"{counter.log.place}: the values often fall, unlike a total; {_ASK}")
    if says(column, words.TOTAL) and not per_row:
        if climbs and (_is_steady(counter) or _falls_far(counter) or rises >= _LOPSIDED * falls):
            return True
        if climbs or (not falls and not choice.named):
            raise InputError(f"{counter.log.place}: the values may be a running total; {_ASK}")
    regular = not falls or rises >= 2 * _LOPSIDED * falls or (rises > 3 and _is_steady(counter))
    if climbs and regular:
        _doubt_climb(choice, counter)
        return False
    gains = 2 * counter.steps.sum() > counter.rises.sum()  # unlike a cycle of amounts
    dips = rises >= max(_MANY_MOVES, 2 * _LOPSIDED * falls) and gains
    if dips and says(column, words.TOTAL) and not per_row and counter.unexplained.any():
        counter.increments(choice.unit.factor)  # names the rows
    plain = not (choice.named or says(column, f"{words.INCREMENT}|{words.NEW_KEY}|{words.LENGTH}"))
    if plain and choice.measure.of == "key":
        _doubt_level(table, choice, counter)
    elif dips:
        problem = "the values seldom fall, like a running total with a few wrong readings"
        _ask(counter, problem, stop=not (choice.named or per_row), offer_total=False)
    return False


def _doubt_climb(choice: Choice, counter: Counter) -> None:
    """A few rises may be chance or a ramp, which is worth a warning. More are a reason to stop."""
    column, rises, resets = choice.column, len(counter.rises), bool(counter.falls.any())
    if choice.named or says(column, f"{words.INCREMENT}|{words.LENGTH}"):
        least, stop = _SEVERAL_RISES, rises >= _MANY_MOVES and not choice.named
    else:
        least, stop = _FEW_RISES, says(column, words.MADE) or _is_metered(counter)
    if rises >= least:
        problem = f"the values never fall{' but to near zero' * resets}, like a running total"
        _ask(counter, problem, stop)


def _ask(counter: Counter, problem: str, stop: bool, offer_total: bool = True) -> None:
    mend = _ASK
    if not offer_total:
        rows = row_list(counter.log.rows[counter.later[counter.falls]])
        mend = f"for a total, correct or empty {rows}; if each is new, set `cumulative: false`"
    if stop:
        raise InputError(f"{counter.log.place}: {problem}; {mend}")
    counter.log.report(f"{counter.log.place}: {problem}, but each is read as new; {mend}")


def _doubt_level(table: DataTable, choice: Choice, counter: Counter) -> None:
    """A store fills slowly and is drawn at once, or the reverse; or else its level drifts."""
    moves = len(counter.rises), int(counter.falls.sum())
    if max(moves) >= max(_MANY_MOVES, _LOPSIDED * min(moves)):
        raise store_error(table, choice.column, [choice.measure])
    if sum(moves) >= _DRIFTING_ROWS and counter.steps.var() < _DRIFT * counter.after.var():
        counter.log.report(
            f"{counter.log.place}: each value stays near the one before, as a store's level does, "
            "but it is read as new key; to confirm, set `cumulative: false`"
        )


def _is_metered(counter: Counter) -> bool:
    """Whether a climb is too long or too even for chance, and no short ramp written by hand."""
    rises, restarts = counter.rises, counter.after[counter.falls]
    if len(rises) >= _SEVERAL_RISES * (len(restarts) + 1):
        return True
    ramp = np.allclose(rises, rises[0]) and counter.before[0] <= _RAMP_STEPS * rises[0]
    if len(restarts):
        return not (ramp and (restarts == counter.before[0]).all())
    return _is_steady(counter) and not ramp


def _falls_far(counter: Counter) -> bool:
    return bool((counter.before[counter.falls] > 3 * counter.rises.max()).all())


def _is_steady(counter: Counter) -> bool:
    """Whether the rises are alike, and no larger than what follows a reset could be."""
    rises = counter.rises
    after_reset = counter.after[counter.falls]
    return bool(rises.max() <= 1.5 * rises.min() and (after_reset <= 1.5 * rises.max()).all())
