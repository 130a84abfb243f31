"""The one-slot drift bound, with L = (sum Q^2 + sum U^2) / 2:

    L(t+1) - L(t) <= B + sum_c Q (A - S - E) + sum_c U (theta A - S).

It is tested in every slot, which is stronger than the paper's conditional mean. That mean is
checked in every state where the scheduler has a chain.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis.chains.proofs import prove_drift_bound
from analysis.longrun.store import link_sigmas
from analysis.verification.assumptions import key_keeps
from analysis.verification.constants import arrival_peaks, drift_constant
from analysis.verification.evidence import Evidence, finding_that, in_every_state, not_applicable
from analysis.verification.long_run import chain_of
from analysis.verification.results import Chart, ChartSeries, Finding
from analysis.verification.system import SystemUnderTest
from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.working_store import Target, link_targets
from lyapunov_qkd.simulation.history import History

_ROUNDING = 1e-9
_BINS = 12
_BATCHES, _SEGMENT_SLOTS = 16, 128


def drift_bound(system: SystemUnderTest) -> Evidence:
    history, peaks = system.history, arrival_peaks(system.scenario)
    drift, first_order = drift_terms(history)
    if np.isfinite(peaks).all():
        constant = drift_constant(system.scenario, peaks)
        limits, stated = np.full(len(drift), constant), f"B = {constant:,.6g}"
    else:
        limits = _second_order_limits(history)
        constant = float(limits.mean()) if len(limits) else 0.0
        stated = f"a B(t) from the latest arrivals, whose mean is {constant:,.4g},"
    broken = int(_exceeds(drift, limits + first_order, history).sum())
    needed = float((drift - first_order).max(initial=0))
    text = f"With {stated} the inequality fails in {broken:,} of {len(drift):,} slots. "
    text += f"The least B that would do for this run is {needed:,.6g}."
    found = finding_that(not broken if len(drift) else None, text, B=constant, least_B=needed)
    checks, repaired = {"Every slot": found.framed(slots=len(drift), violations=broken)}, {}
    chain = None if broken else chain_of(system)
    if chain and (proof := prove_drift_bound(chain, constant)).holds is not None:
        text = f"The paper's B is {constant:,.6g}."
        checks["Every state"] = in_every_state(proof).framed(after=text)
    if system.is_dpp and not system.caps_debt:
        repaired["dpp minimises the bound with the store in L"] = _repaired(system, history)
    return Evidence(checks, {}, repaired, _conditional_drift(history, drift, first_order))


def _second_order_limits(history: History) -> FloatArray:
    """B(t) for unbounded arrivals: no more can leave than came in the last tau slots."""
    arrivals, table = history.trace.arrivals.astype(np.float64), history.trace.scenario.table
    before = arrivals.cumsum(axis=0) - arrivals
    oldest = np.maximum(0, np.arange(len(arrivals))[:, None] - table.horizon)
    recent = before - np.take_along_axis(before, oldest, axis=0)
    return np.asarray(((1 + table.quota**2) * arrivals**2 / 2 + recent**2).sum(axis=1)[:-1])


def drift_terms(history: History) -> tuple[FloatArray, FloatArray]:
    """L(t+1) - L(t), and the bound on it without B, for each slot but the last."""
    queue, debt = history.queue, history.virtual_queue
    arrivals, served = history.trace.arrivals, history.served
    first_order = (queue * (arrivals - served - history.expired)).sum(axis=1, dtype=np.float64)
    first_order += (debt * (history.trace.scenario.table.quota * arrivals - served)).sum(axis=1)
    return _square_steps(queue.astype(np.float64)) + _square_steps(debt), first_order[:-1]


def _square_steps(levels: FloatArray) -> FloatArray:
    """The change in half the sum of squares, without subtracting one large square from another."""
    return np.asarray(((levels[1:] - levels[:-1]) * (levels[1:] + levels[:-1])).sum(axis=1) / 2)


def _exceeds(left: FloatArray, right: FloatArray, history: History) -> BoolArray:
    # U is kept in floating point, so each step of it is rounded in proportion to its size.
    squares = (history.virtual_queue[1:] ** 2).sum(axis=1)
    return np.asarray(left > right + _ROUNDING * (1 + np.abs(right)) + 1e-15 * squares)


def _repaired(system: SystemUnderTest, history: History) -> Finding:
    if unmet := key_keeps(system.scenario):
        return not_applicable(unmet[0].detail)
    scenario = history.trace.scenario  # the defaults follow the recorded run's length
    used = system.scheduler.resolved(scenario).parameters
    sigma = link_sigmas(scenario, system.scheduler)
    left, right, paid = drift_plus_penalty(history, used["V"], sigma, used["target_bits"])
    if not paid.any():
        return not_applicable("Every slot was short of key.")
    broken, short = int((_exceeds(left, right, history) & paid).sum()), int((~paid).sum())
    text = f"Drift plus penalty exceeds the least bound over all admissions in {broken:,} of the "
    text += f"{paid.sum():,} slots that were not short of key; {short:,} were short."
    return finding_that(not broken, text, violations=broken, short_slots=short)


def drift_plus_penalty(
    history: History, V: float, sigma_bits: ArrayLike, target_bits: Target = None
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Both sides of the first step of the proof for `dpp`, and the slots that it covers: those
    that begin with the last slot's admissions alone, and can send them all on their best routes."""
    trace, scenario = history.trace, history.trace.scenario
    table, network, sigma = scenario.table, scenario.network, np.asarray(sigma_bits)
    debt, served = history.virtual_queue, history.served
    full_bits = np.minimum(network.capacity_bits, link_targets(scenario, target_bits))
    empty = np.maximum(0, full_bits - history.link_store_bits) / sigma
    offered, refused = _one_slot_later(trace.arrivals), _one_slot_later(history.refused)
    penalty = served @ table.delay_weight + history.sent_aes @ table.aes_penalty
    penalty += refused @ table.drop_weight
    left = _square_steps(debt) + _square_steps(empty) + V * penalty[:-1]

    supply, spent = trace.link_supply_bits / sigma, history.link_spent_bits / sigma
    right = ((spent - supply) ** 2 / 2 - empty * supply).sum(axis=1)
    wanted_bits = np.zeros((2, *empty.shape))  # by the other classes, and by the critical ones
    for c in range(len(table)):
        owed = table.quota[c] * trace.arrivals[:, c]
        key_cost, bits = _best_choices(scenario, c, V, empty / sigma)
        wanted_bits[int(table.critical[c])] += history.queue[:, [c]] * bits
        sending = V * table.delay_weight[c] - debt[:, c] + key_cost
        right += (owed - served[:, c]) ** 2 / 2 + debt[:, c] * owed
        right += offered[:, c] * np.minimum(V * table.drop_weight[c], sending)
    paid = ((history.queue == offered - refused) & (served == history.queue)).all(axis=1)
    if scenario.is_network:  # a queue that was sent may have had to take a dearer route
        stored = history.link_store_bits
        paid &= (wanted_bits.sum(axis=0) <= stored + trace.link_supply_bits).all(axis=1)
        paid &= (wanted_bits[0] <= np.maximum(0, stored - network.reserve_bits)).all(axis=1)
    return left, right[:-1], paid[:-1]


def _best_choices(
    scenario: Scenario, c: int, V: float, prices: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """By slot: the least that a message's key and mode cost, and the most bits that any route and
    mode with that cost take from each link."""
    table, network = scenario.table, scenario.network
    modes = [False, True] if table.aes_bits[c] else [False]
    routes = list(network.routes_of(c))
    bits = np.vstack([network.key_use(aes)[routes].toarray() for aes in modes])
    costs = prices @ bits.T + V * table.aes_penalty[c] * np.repeat(modes, len(routes))
    least, most_bits = costs.min(axis=1), np.zeros_like(prices)
    for best, taken in zip(least * (1 + _ROUNDING) >= costs.T, bits, strict=True):
        most_bits[best] = np.maximum(most_bits[best], taken)
    return least, most_bits


def _one_slot_later(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(counts[:1]), counts[:-1]])


def _conditional_drift(
    history: History, drift: FloatArray, first_order: FloatArray
) -> Chart | None:
    """Means by band of backlog, with intervals from interleaved batches of slots."""
    if not len(drift):
        return None
    backlog = (history.queue + history.virtual_queue).sum(axis=1)[:-1]
    shares = 1 - np.geomspace(1, 0.002, _BINS)  # finer in the tail, where the drift must turn
    band = np.searchsorted(np.unique(np.quantile(backlog, shares)), backlog, side="right") - 1
    batch = np.arange(len(band)) // _SEGMENT_SLOTS % _BATCHES
    slots = pd.DataFrame({"mean drift": drift, "its bound, less B": first_order})
    centres, means = pd.Series(backlog).groupby(band).mean(), slots.groupby([band, batch]).mean()
    curves = tuple(
        ChartSeries.of(label, centres, [estimate(means[label][each]) for each in centres.index])
        for label in slots.columns
    )
    return Chart("Backlog, sum Q + U", "Change in L in one slot", curves)
