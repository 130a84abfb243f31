"""The exact bound from quota multipliers y >= 0 and a bias h on a set of states.

With a discard costing mu + y, let (T h)(s) be the least expected cost of one slot from state s
plus h of the next state. If no decision leads out of the set, and the set holds "queues empty,
store full", which is as good a start as any, then every scheduler that meets the quotas has

    J >= min_s [(T h)(s) - h(s)] - sum_c y_c (1 - theta_c) mean A_c.

Outside the set h is minus infinity, so a way out proves nothing. T is applied class by class, to
arrays with axes (phase, queue code of each class, key level), and shares no code with the solver.
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.trace import Trace
from oracle.checkers import scenario_of, table_for
from oracle.results.certificate import BadEvidenceError, Certificate, Proof
from oracle.states.numbering import StateSpace, finite_sources

_MOST_STATES = 200_000_000


def prove(certificate: Certificate, subject: Scenario | Trace) -> Proof:
    scenario = scenario_of(subject)
    sources = finite_sources(scenario)
    if sources is None or (space := StateSpace(scenario, sources)).count > _MOST_STATES:
        raise BadEvidenceError("the scenario has no finite set of states that can be listed")
    table = table_for(certificate, scenario)
    multipliers = certificate.array("quota_multipliers", (len(table),))
    listed = certificate.array("states", None)
    given = certificate.array("bias", (listed.size,), signed=True)
    if listed.ndim != 1 or (listed % 1).any() or (listed >= space.count).any():
        raise BadEvidenceError(f"states must be a list of whole numbers below {space.count}")
    bias = np.full(space.count, -np.inf)
    bias[listed.astype(np.int64)] = given
    bias = bias.reshape(space.phases, *space.queue_codes, space.levels)
    if not np.isfinite(bias.reshape(space.phases, -1)[:, space.levels - 1]).all():
        raise BadEvidenceError("the states must include empty queues with a full store")

    priced = replace(table, drop_weight=table.drop_weight + multipliers)
    ahead = _before_supply(space, priced, _before_arrivals(space, priced, bias))
    inside = np.isfinite(bias)
    if np.isneginf(ahead[inside]).any():
        raise BadEvidenceError("a decision leads out of the listed states")
    allowance = multipliers * (1 - table.quota) @ scenario.mean_arrivals
    scale = np.abs(given).max() + multipliers @ space.bases
    return Proof(float((ahead[inside] - bias[inside]).min() - allowance), float(scale))


def _before_arrivals(space: StateSpace, table: ClassTable, bias: FloatArray) -> FloatArray:
    """Step 6. A queue code of the result lacks the lowest digit, which the admitted fill."""
    older = space.older_codes
    digits = [size for pair in zip(older, space.bases, strict=True) for size in pair]
    best = bias.reshape(space.phases, *digits, space.levels).copy()
    for c, refusal in enumerate(table.drop_weight):
        by_arrivals = np.moveaxis(best, 2 * c + 2, 0)
        for count in range(1, space.bases[c]):
            by_arrivals[count] = np.minimum(by_arrivals[count], by_arrivals[count - 1] + refusal)
    total = np.zeros((space.phases, math.prod(older) * space.levels))
    for counts, step in space.arrival_steps.items():
        index = [part for count in counts for part in (slice(None), count)]
        total += step @ best[:, *index].reshape(total.shape)
    return total.reshape(space.phases, *older, space.levels)


def _before_supply(space: StateSpace, table: ClassTable, after: FloatArray) -> FloatArray:
    """Steps 5 back to 1. Non-critical classes spend first, and leave the reserve untouched."""
    demand = sum(
        (base - 1) * tau * int(max(otp, aes)) // space.unit_bits
        for base, tau, otp, aes in zip(
            space.bases, space.horizons, table.otp_bits, table.aes_bits, strict=True
        )
    )
    most = min(max(space.supply_steps) // space.unit_bits, demand + space.levels)
    after = after[..., np.minimum(np.arange(space.levels + most), space.levels - 1)]
    for c in np.flatnonzero(table.critical):
        after = _before_service(space, table, int(c), after, 0)
    total = np.zeros((space.phases, space.count // space.phases))
    for bits, step in space.supply_steps.items():
        fresh = min(bits // space.unit_bits, most)
        values = after[..., fresh : fresh + space.levels]
        for c in np.flatnonzero(~table.critical):
            values = _before_service(space, table, int(c), values, space.reserve_levels)
        total += step @ values.reshape(total.shape)
    return total.reshape(space.phases, *space.queue_codes, space.levels)


def _before_service(
    space: StateSpace, table: ClassTable, c: int, after: FloatArray, floor: int
) -> FloatArray:
    """The best that class c can do, if spending must leave `floor` key levels."""
    after = np.moveaxis(after, c + 1, 0)
    places = space.bases[c] ** np.arange(space.horizons[c])
    by_age = np.arange(space.queue_codes[c])[:, None] // places % space.bases[c]
    younger, waiting = by_age.cumsum(axis=1) - by_age, by_age.sum(axis=1)
    best = np.full((len(by_age), *after.shape[1:]), np.inf)
    column, most, levels = (-1,) + (1,) * (after.ndim - 1), int(waiting.max()), after.shape[-1]
    for kept in range(int(younger[:, -1].max()) + 1):
        survivors = np.clip(kept - younger, 0, by_age)[:, :-1] @ places[:-1]
        aes_counts = range(most - kept + 1 if table.aes_bits[c] else 1)
        for otp, aes in product(range(most - kept + 1), aes_counts):
            spent = int(otp * table.otp_bits[c] + aes * table.aes_bits[c]) // space.unit_bits
            lowest = floor + spent if spent else 0
            if otp + aes + kept > most or lowest >= levels:
                continue
            lost = waiting - otp - aes - kept
            can = np.flatnonzero((lost >= 0) & (younger[:, -1] >= kept))
            cost = table.delay_weight[c] * waiting[can] + table.drop_weight[c] * lost[can]
            value = after[survivors[can], ..., lowest - spent : levels - spent]
            value += cost.reshape(column) + table.aes_penalty[c] * aes
            best[can, ..., lowest:] = np.minimum(best[can, ..., lowest:], value)
    return np.moveaxis(best, 0, c + 1)
