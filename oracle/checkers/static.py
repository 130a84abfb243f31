"""The static bound from quota multipliers y >= 0.

Sending a message costs lambda + nu_m, and refusing it mu + y. With C(w) the least cost of state
w's arrivals, over the whole messages that its G pays for, every static randomized policy that meets
the quotas has

    J >= E C(w) - sum_c y (1 - theta) mean A_c.

C is a knapsack, solved here for every state. Evidence that has a `key_price` p >= 0 needs no list
of states: if no slot's key pays for more than the share f_c of its arrivals, then

    E C >= sum_c mean A_c [mu + y - f_c max(0, mu + y - min_m (lambda + nu_m + p k_m))] - p mean G.

This bounds static policies only. It says nothing of a scheduler that uses the store.
"""

import math
from fractions import Fraction

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.scenario.traffic import Batch, Periodic
from oracle.checkers import allowed_share, scenario_of, table_for
from oracle.checkers.fluid import least_sending_cost
from oracle.checkers.laws import finite_laws, least_value_shares, mean_arrivals, mean_supply
from oracle.checkers.rounding import shrunk, sum_at_least
from oracle.results.certificate import BadEvidenceError, Certificate

_MOST_STATES, _MOST_BUDGETS = 1_000_000, 50_000_000


def prove(certificate: Certificate, subject: Scenario | Trace) -> Fraction:
    scenario = scenario_of(subject)
    table, means = table_for(certificate, scenario), mean_arrivals(scenario)
    multipliers = certificate.array("quota_multipliers", (len(table),))
    allowed = [Fraction(y) * allowed_share(table, c) for c, y in enumerate(multipliers)]
    if "key_price" not in certificate.evidence:
        cost = _mean_least_cost(table, table.drop_weight + multipliers, *_states(scenario))
        return cost - sum(mean.high * each for mean, each in zip(means, allowed, strict=True))
    price = Fraction(float(certificate.array("key_price", ())))
    bound = -price * mean_supply(scenario).high
    for c, mean in enumerate(means):
        lost = Fraction(table.drop_weight[c]) + Fraction(multipliers[c])
        saved = max(Fraction(0), lost - least_sending_cost(table, scenario, c, [price]))
        each = lost - _payable_share(scenario, table, c) * saved - allowed[c]
        bound += min(mean.low * each, mean.high * each)
    return bound


def _payable_share(scenario: Scenario, table: ClassTable, c: int) -> Fraction:
    """f_c: the messages that the richest slot pays for, over the smallest batch."""
    frame, process = scenario.frame, scenario.classes[c].arrivals
    if (peak_bits := scenario.keys.supply.peak(frame)) is None:
        return Fraction(1)
    batch = 1
    if isinstance(process, Batch):
        batch = frame.terminals * process.per_terminal
    elif isinstance(process, Periodic) and process.jitter_s == 0:
        batch = frame.terminals
    elif (model := process.markov_model(frame)) is not None:
        batch = min(filter(None, model.values.tolist()), default=1)
    bits = min(filter(None, (int(table.otp_bits[c]), int(table.aes_bits[c]))))
    return Fraction(min(batch, peak_bits // bits), batch)


def _states(scenario: Scenario) -> tuple[IntArray, FloatArray]:
    """Rows (A, G), and a share of the slots that each has at least. Cycles share one clock."""
    laws = finite_laws(scenario) or []
    period = math.lcm(*(len(law.cycle) for law in laws if law.cycle is not None))
    count = period * math.prod(len(law.model.values) for law in laws if law.cycle is None)
    if not laws or count > _MOST_STATES:
        raise BadEvidenceError("the states cannot be listed, so the evidence needs a key_price")
    rest, clock = np.divmod(np.arange(count), period)
    columns, shares = [], np.full(count, 1 / period)
    for law in laws:
        if law.cycle is None:
            rest, drawn = np.divmod(rest, len(law.model.values))
            columns.append(law.model.values[drawn])
            shares = shrunk(shares * least_value_shares(law.model)[drawn], 1)
        else:
            columns.append(law.cycle[clock % len(law.cycle)])
    return np.column_stack(columns), shrunk(shares, 1)


def _mean_least_cost(
    table: ClassTable, refusal: FloatArray, rows: IntArray, shares: FloatArray
) -> Fraction:
    """E C. States with the same arrivals share one knapsack."""
    unit = math.gcd(*table.otp_bits.tolist(), *table.aes_bits.tolist())
    units = np.array([table.otp_bits, table.aes_bits]) // unit
    order = np.lexsort(rows[:, :-1].T)
    arrivals, shares = rows[order, :-1], shares[order]
    budgets = np.minimum(rows[order, -1] // unit, arrivals @ units.max(axis=0))
    if budgets.max() > _MOST_BUDGETS:
        raise BadEvidenceError("the scenario's knapsacks are too large to check")
    sending = np.array([table.delay_weight, table.delay_weight + table.aes_penalty])
    costs = np.empty(len(rows))
    changes = np.flatnonzero(np.diff(arrivals, axis=0).any(axis=1)) + 1
    for same in np.split(np.arange(len(rows)), changes):
        by_budget = _least_costs(arrivals[same[0]], budgets[same].max(), units, sending, refusal)
        costs[same] = by_budget[budgets[same]]
    return sum_at_least((shares * costs).tolist(), 1)


def _least_costs(
    counts: IntArray, most: int, units: IntArray, sending: FloatArray, refusal: FloatArray
) -> FloatArray:
    """Take the messages one by one; `least[b]` is their least cost within b units of key."""
    least, roundings = np.zeros(most + 1), 2
    for c, count in enumerate(counts.tolist()):
        modes = [(k, cost) for k, cost in zip(units[:, c], sending[:, c], strict=True) if k]
        modes = [(k, cost) for k, cost in modes if cost < refusal[c] * (1 + 1e-9)]
        payable = min(count, max((most // k for k, _ in modes), default=0))
        for _ in range(payable):
            before, least = least, least + refusal[c]
            for k, cost in modes:
                np.minimum(least[k:], before[:-k] + cost, out=least[k:])
        least += (count - payable) * refusal[c]
        roundings += payable + 1
    return shrunk(least, roundings)
