"""The states of problem P as an exact certificate numbers them, and the draws of chance.

A state is (phase, one queue code per class, key level), last fastest. The phase is (the clock of
the cycles, then the last slot's phase of each class's arrivals and of the supply). A queue code has
one digit per age, age 1 the lowest. The highest key level is a full store.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from oracle.checkers.laws import finite_laws
from oracle.checkers.rounding import down, mean_error
from oracle.results.certificate import BadEvidenceError

_MOST_STATES = 200_000_000
_UNLISTED = "the scenario has no finite set of states that can be listed"


class States:
    """The sizes of a state's parts. Key is counted in levels of `unit_bits`."""

    def __init__(self, scenario: Scenario) -> None:
        if (laws := finite_laws(scenario)) is None:
            raise BadEvidenceError(_UNLISTED)
        table, keys, self.laws = scenario.table, scenario.keys, laws
        self.period = math.lcm(*(len(law.cycle) for law in laws if law.cycle is not None))
        self.phases = self.period * math.prod(law.phases for law in laws)
        self.bases = [int(law.model.values.max()) + 1 for law in laws[:-1]]
        self.ages = [int(table.horizon[c]) if base > 1 else 1 for c, base in enumerate(self.bases)]
        supplies, sending = laws[-1].model.values.tolist(), np.array(self.bases) > 1
        costs = table.otp_bits[sending].tolist() + table.aes_bits[sending].tolist()
        self.unit_bits = math.gcd(*supplies, *costs) or 1
        # With no supply the store ends up empty.
        top, odd_bits = divmod(keys.capacity_bits if any(supplies) else 0, self.unit_bits)
        self.levels = top + 1
        # The lowest level that holds the reserve.
        self.reserve = (max(0, keys.reserve_bits - odd_bits) + self.unit_bits - 1) // self.unit_bits
        if max(self.ages) > math.log2(_MOST_STATES):
            raise BadEvidenceError(_UNLISTED)
        self.codes = [base**ages for base, ages in zip(self.bases, self.ages, strict=True)]
        self.count = self.phases * math.prod(self.codes) * self.levels
        if self.count > _MOST_STATES:
            raise BadEvidenceError(_UNLISTED)

    def before_tick(self, values: FloatArray) -> FloatArray:
        """Values by phase, as seen before the clock moves on."""
        return np.roll(values, -(self.phases // self.period), axis=0)

    def before_draw(self, process: int, outcome: Callable[[int], FloatArray]) -> FloatArray:
        """At most the expected `outcome(value)`, by phase, before a process moves and draws."""
        (model, cycle), phase = self.laws[process], np.arange(self.phases)
        if cycle is not None:
            due = cycle[phase // (self.phases // self.period) % len(cycle)]
            sure = (_Draw((due == v) * 1.0, outcome(v)) for v in model.values.tolist())
            return _least_mean(sure)
        stride = math.prod(law.phases for law in self.laws[process + 1 :])
        own = phase // stride % len(model.probs)
        drawn = _least_mean(
            _Draw(model.probs[own, v], outcome(int(model.values[v])))
            for v in _likeliest_first(model.probs)
        )
        if len(model.probs) == 1:
            return drawn
        return _least_mean(
            _Draw(model.transitions[own, new], drawn[phase + (new - own) * stride])
            for new in _likeliest_first(model.transitions)
        )


class _Draw(NamedTuple):
    chance: FloatArray  # by phase
    values: FloatArray  # by phase, and then the rest of the state


def _likeliest_first(probs: FloatArray) -> IntArray:
    return np.argsort(-probs.sum(axis=0), kind="stable")


def _least_mean(outcomes: Iterable[_Draw]) -> FloatArray:
    """The first outcome plus the mean difference from it, rounded down.

    The probabilities then act on differences only, so a constant added to the values gains nothing
    from their sum being 1 only up to rounding. One value of minus infinity makes the mean so.
    """
    terms = 0
    for chance, values in outcomes:
        if not terms:
            first, total, size = np.zeros((3, *values.shape))
            met = np.zeros(len(chance), np.bool_)
        possible = chance > 0
        first[possible & ~met] = values[possible & ~met]
        rows = slice(None) if (possible & met).all() else np.flatnonzero(possible & met)
        weights = chance[rows].reshape(-1, *(1,) * (values.ndim - 1))
        difference = weights * (values[rows] - first[rows])
        total[rows] += difference
        size[rows] += np.abs(difference)
        met, terms = met | possible, terms + 1
    mean = down(first + down(total - mean_error(size, terms)))
    return np.where(np.isnan(mean), -np.inf, mean)
