"""The exact bound from quota multipliers y >= 0 and a bias h on a set of states.

With a discard costing mu + y, let (T h)(s) be the least expected cost of one slot from state s
plus h of the next state. If no decision leads out of the set, and the set holds "queues empty,
store full", which is as good a start as any, then every scheduler that meets the quotas has

    J >= min_s [(T h)(s) - h(s)] - sum_c y_c (1 - theta_c) mean A_c.

Outside the set h is minus infinity, so a way out proves nothing. T is applied class by class, to
arrays with axes (phase, queue code of each class, key level). Every step rounds down.

States are numbered in that order, last fastest. The phase is (the clock of the cycles, then the
last slot's phase of each class's arrivals and of the supply). A queue code has one digit per age,
age 1 the lowest. The highest key level is a full store.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import product

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.trace import Trace
from oracle.checkers import allowed_share, scenario_of, table_for
from oracle.checkers.laws import finite_laws, mean_arrivals
from oracle.checkers.rounding import down, mean_error, shrunk
from oracle.results.certificate import BadEvidenceError, Certificate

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

    def before_draw(self, process: int, outcome: Callable[[int], FloatArray]) -> FloatArray:
        """At most the expected `outcome(value)`, by phase, before a process moves and draws."""
        (model, cycle), phase = self.laws[process], np.arange(self.phases)
        if cycle is not None:
            due = cycle[phase // (self.phases // self.period) % len(cycle)]
            return _least_mean(((due == v) * 1.0, outcome(v)) for v in model.values.tolist())
        stride = math.prod(law.phases for law in self.laws[process + 1 :])
        own = phase // stride % len(model.probs)
        drawn = _least_mean(
            (model.probs[own, v], outcome(int(model.values[v])))
            for v in _likeliest_first(model.probs)
        )
        if len(model.probs) == 1:
            return drawn
        return _least_mean(
            (model.transitions[own, new], drawn[phase + (new - own) * stride])
            for new in _likeliest_first(model.transitions)
        )


def _likeliest_first(probs: FloatArray) -> IntArray:
    return np.argsort(-probs.sum(axis=0), kind="stable")


def _least_mean(outcomes: Iterable[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """Of chances and values by phase: the first value plus the mean difference, rounded down.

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


def prove(certificate: Certificate, subject: Scenario | Trace) -> Fraction:
    scenario = scenario_of(subject)
    states, table = States(scenario), table_for(certificate, scenario)
    multipliers = certificate.array("quota_multipliers", (len(table),))
    bias = _bias(certificate, states)
    priced = replace(table, drop_weight=shrunk(table.drop_weight + multipliers, 1))
    before_tick = np.roll(bias, -(states.phases // states.period), axis=0)
    after_service = _before_arrivals(states, priced, before_tick)
    ahead, inside = _before_supply(states, priced, after_service), np.isfinite(bias)
    if not np.isfinite(ahead[inside]).all():
        raise BadEvidenceError("a decision leads out of the listed states")
    allowance = sum(
        Fraction(multipliers[c]) * allowed_share(table, c) * mean.high
        for c, mean in enumerate(mean_arrivals(scenario))
    )
    return Fraction(float(down((ahead[inside] - bias[inside]).min()))) - allowance


def _bias(certificate: Certificate, states: States) -> FloatArray:
    listed = certificate.array("states", None)
    given = certificate.array("bias", (listed.size,), signed=True)
    if listed.ndim != 1 or (listed % 1).any() or (listed >= states.count).any():
        raise BadEvidenceError(f"states must be a list of whole numbers below {states.count}")
    bias = np.full(states.count, -np.inf)
    bias[listed.astype(np.int64)] = given
    if not np.isfinite(bias.reshape(states.phases, -1)[:, states.levels - 1]).all():
        raise BadEvidenceError("the states must include empty queues with a full store")
    return bias.reshape(states.phases, *states.codes, states.levels)


def _before_arrivals(states: States, table: ClassTable, bias: FloatArray) -> FloatArray:
    """Step 6. A queue code of the result lacks the lowest digit, which the admitted fill."""
    digits = [n for c, base in enumerate(states.bases) for n in (states.codes[c] // base, base)]
    best = bias.reshape(states.phases, *digits, states.levels).copy()
    for c, refusal in enumerate(table.drop_weight):
        by_arrivals = np.moveaxis(best, 2 * c + 2, 0)
        for count in range(1, states.bases[c]):
            refusing = down(by_arrivals[count - 1] + refusal)
            by_arrivals[count] = np.minimum(by_arrivals[count], refusing)
    for c in reversed(range(len(table))):
        best = states.before_draw(c, partial(np.take, best, axis=2 * c + 2))
    return best


def _before_supply(states: States, table: ClassTable, after: FloatArray) -> FloatArray:
    """Steps 5 back to 1. Non-critical classes spend first, and leave the reserve untouched."""
    demand = sum(
        (base - 1) * ages * int(max(otp, aes)) // states.unit_bits
        for base, ages, otp, aes in zip(
            states.bases, states.ages, table.otp_bits, table.aes_bits, strict=True
        )
    )
    peak = int(states.laws[-1].model.values.max()) // states.unit_bits
    most = min(peak, demand + states.levels)  # more fresh key than this changes nothing
    after = after[..., np.minimum(np.arange(states.levels + most), states.levels - 1)]
    for c in np.flatnonzero(table.critical):
        after = _before_service(states, table, int(c), after, 0)

    def given(supply_bits: int) -> FloatArray:
        fresh = min(supply_bits // states.unit_bits, most)
        values = after[..., fresh : fresh + states.levels]
        for c in np.flatnonzero(~table.critical):
            values = _before_service(states, table, int(c), values, states.reserve)
        return values

    return states.before_draw(len(table), given)


def _before_service(
    states: States, table: ClassTable, c: int, after: FloatArray, floor: int
) -> FloatArray:
    """The best that class c can do, if spending must leave `floor` key levels."""
    after = np.moveaxis(after, c + 1, 0)
    places = states.bases[c] ** np.arange(states.ages[c])
    by_age = np.arange(states.codes[c])[:, None] // places % states.bases[c]
    younger, waiting = by_age.cumsum(axis=1) - by_age, by_age.sum(axis=1)
    best = np.full((len(by_age), *after.shape[1:]), math.inf)
    column, most, levels = (-1,) + (1,) * (after.ndim - 1), int(waiting.max()), after.shape[-1]
    for kept in range(int(younger[:, -1].max()) + 1):
        survivors = np.clip(kept - younger, 0, by_age)[:, :-1] @ places[:-1]
        aes_counts = range(most - kept + 1 if table.aes_bits[c] else 1)
        for otp, aes in product(range(most - kept + 1), aes_counts):
            spent = int(otp * table.otp_bits[c] + aes * table.aes_bits[c]) // states.unit_bits
            lowest = floor + spent if spent else 0
            if otp + aes + kept > most or lowest >= levels:
                continue
            lost = waiting - otp - aes - kept
            can = np.flatnonzero((lost >= 0) & (younger[:, -1] >= kept))
            cost = table.delay_weight[c] * waiting[can] + table.drop_weight[c] * lost[can]
            value = after[survivors[can], ..., lowest - spent : levels - spent]
            value += shrunk(cost + table.aes_penalty[c] * aes, 3).reshape(column)
            best[can, ..., lowest:] = np.minimum(best[can, ..., lowest:], value)
    return np.moveaxis(down(best), 0, c + 1)
