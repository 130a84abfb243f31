"""What the planner does every few slots: follow the quotas and the traffic, and plan again."""

import math

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.schedulers.planner import bellman, learning, lumps, regimes
from lyapunov_qkd.schedulers.planner.decisions import cheapest_route, price_of
from lyapunov_qkd.schedulers.planner.state import LEARNED, REGIMES, PlanState
from lyapunov_qkd.schedulers.store.bellman import not_inlined
from lyapunov_qkd.schedulers.store.stages import BEFORE, DEGRADED, OUTAGE

_REVIEW_SLOTS = 32
_BOOST_TOLERANCE, _RATE_TOLERANCE, _DRIFT_TOLERANCE = 0.15, 0.03, 0.02
# Cell updates allowed by slot t: _WORK_PER_SLOT t + _EARLY_WORK sqrt(t), as most is learned early.
_WORK_PER_SLOT, _EARLY_WORK = 1, 3000
_WORK_PER_CHANGE = 2_000_000
_SWEEPS_PER_CYCLE = 3
_CREDIT_SHARE = 0.6


@not_inlined
def review(state: PlanState, slot: Slot) -> None:
    t = slot.t
    elapsed_slots, state.last_review = t - state.last_review, t
    state.next_review = t + min(_REVIEW_SLOTS, 1 + t // 4)
    moved, stale = _follow_quotas(state, slot, elapsed_slots)
    stale |= _follow_rates(state, t, elapsed_slots)
    if state.learns_routes:
        _follow_routes(state, slot, elapsed_slots)
    for link in range(len(state.phase)):
        rescaled = False
        if state.supply_kind[link] == REGIMES:
            rescaled = regimes.review_regime(state, link, t, elapsed_slots)
            moved |= _follow_drift(state, link)
        moved |= _plan_again(state, link, t, stale or rescaled or state.learns_routes)
    if moved:
        bellman.rank_uses(state, state.boost)
    for link in range(len(state.phase)):
        state.phase[link] = state.phase[state.leader[link]]
        if moved or state.phase[link] != state.entered_phase[link]:
            enter_phase(state, link)


@not_inlined
def _follow_drift(state: PlanState, link: int) -> bool:
    """Plan the rest of the degraded stage for half of a surplus that it shows, as that will fade.
    The stock for lumps covers a shortfall. Returns whether the plan changed."""
    normal = state.inflow_scale[link, BEFORE]
    surplus = max(0.0, state.degraded_scale[link] - normal)
    scale = normal + min(state.scale_tolerance[link], surplus / 2)
    if abs(scale - state.inflow_scale[link, DEGRADED]) <= _DRIFT_TOLERANCE:
        return False
    state.inflow_scale[link, DEGRADED] = scale
    first, stop = state.stage_start[link, DEGRADED], state.stage_start[link, OUTAGE]
    first = state.phase[link] if state.regime[link] == DEGRADED else first
    bellman.rank_uses(state, state.planned_boost)
    bellman.renew(state, link, first, stop)
    return True


@not_inlined
def _plan_again(state: PlanState, link: int, t: int, stale: bool) -> bool:
    """One sweep, if one is due and the work is allowed. Returns whether it was made."""
    learns, studied = state.supply_kind[link] == LEARNED, state.studied_slots[link]
    if stale or learns:
        state.work_due[link] = state.work_done[link] + _WORK_PER_CHANGE
        state.sweeps_due[link] = _SWEEPS_PER_CYCLE
    news = math.sqrt(studied + t) - math.sqrt(studied)  # little, where much was known before
    allowed = min(state.work_due[link], _WORK_PER_SLOT * t + _EARLY_WORK * news)
    is_priced = state.live[link, state.phase[link]]
    if is_priced and not (state.sweeps_due[link] and state.work_done[link] < allowed):
        return False
    if state.cycle_slots[link]:  # a pass goes round the whole cycle
        state.sweeps_due[link] -= 1
    is_full = state.sweeps_done[link] % bellman.FULL_SWEEP_EVERY == 0
    if learns and (is_full or state.usual_phases[link] > learning.LEVELS or not is_priced):
        learning.estimate_chances(state, link)
    bellman.rank_uses(state, state.planned_boost)
    bellman.sweep(state, link)
    return True


@not_inlined
def enter_phase(state: PlanState, link: int) -> None:
    phase = state.entered_phase[link] = state.phase[link]
    bits = lumps.mean_bits(state, link, phase)
    if state.supply_kind[link] == LEARNED:  # its phase tells of the last step, and not of this one
        bits = 0.0
        for branch in range(learning.LEVELS):
            bits += state.chances[link, phase, branch] * lumps.mean_bits(state, link, branch)
    if state.regime[link] == DEGRADED:
        bits = state.regime_bits[link, DEGRADED] * state.degraded_scale[link]
    state.slot_bits[link] = bits
    lumps.leave_room(state, link)
    for use in range(len(state.use_floor)):
        state.use_floor[use] = math.nan


@not_inlined
def _follow_quotas(state: PlanState, slot: Slot, elapsed_slots: int) -> tuple[bool, bool]:
    """Correct each quota's price by its debt. Returns whether a price moved, and left the plan's.

    The debt is discards less allowance. Unlike U it may go below zero, as the quota itself lets a
    good stretch pay for a bad one. A debt that grows in step with time drives the price to its top.
    """
    t, cycle_slots, moved, stale, is_short = slot.t, state.cycle_of_credit, False, False, False
    weight, credit_slots = min(1.0, elapsed_slots / (256 + t / 16)), 0.0
    if cycle_slots:  # the rest of the cycle can make good a share of its allowance that is used now
        credit_slots = max(0.0, min(state.run_slots - t, cycle_slots - t % cycle_slots))
    credit_slots *= _CREDIT_SHARE
    for c in range(len(slot.queue)):
        is_short |= state.arrived[c] > state.delivered[c] + slot.queue[c]
    for c in range(len(slot.queue) if is_short else 0):
        if slot.quota[c] == 0:
            continue
        allowance = (1 - slot.quota[c]) * (state.arrived[c] + state.rates[c] * credit_slots)
        debt = state.arrived[c] - state.delivered[c] - slot.queue[c] - allowance
        scale = state.debt_scale[c]
        margin = 1 + max(0.0, state.burst_size[c] - scale) + math.sqrt(allowance)
        correction = (debt + 1.5 * margin) / (scale + margin / state.most_boost)
        boost = min(state.most_boost, max(0.0, state.model_boost[c] + correction))
        state.boost[c], moved = boost, moved or boost != state.boost[c]
        state.mean_boost[c] += weight * (state.boost[c] - state.mean_boost[c])
        wanted, planned = state.mean_boost[c], state.planned_boost[c]
        if boost == 0 and wanted < _BOOST_TOLERANCE:
            wanted = 0.0
        if abs(wanted - planned) > _BOOST_TOLERANCE or wanted == 0 < planned:
            state.planned_boost[c], stale = wanted, True
    return moved, stale


@not_inlined
def _follow_rates(state: PlanState, t: int, elapsed_slots: int) -> bool:
    """Take recorded traffic at its mean so far, and its burst as the largest excess seen between
    two reviews. Returns whether the plan is out of date."""
    stale = False
    for c in range(len(state.rates)):
        if not state.rate_is_learned[c]:
            continue
        rate = (state.arrived[c] + 1) / (t + len(state.rates))
        excess = state.arrived[c] - state.arrived_by_review[c] - rate * elapsed_slots
        state.arrived_by_review[c] = state.arrived[c]
        if excess > state.burst_size[c] + 0.5 or abs(1 - state.rates[c] / rate) > _RATE_TOLERANCE:
            state.rates[c], stale = rate, True
            state.burst_size[c] = max(excess, state.burst_size[c])
            for link in range(len(state.load)):
                for pace in range(state.load.shape[1]):
                    for outcome in range(state.load.shape[2]):
                        state.load[link, pace, outcome, c] = rate * state.step_slots[link, pace]
    return stale


@not_inlined
def _follow_routes(state: PlanState, slot: Slot, elapsed_slots: int) -> None:
    """A use depends on the links of its cheapest route, by the share of its worth that the other
    hops leave."""
    weight = elapsed_slots / (4 * _REVIEW_SLOTS + slot.t / 8)
    for use in range(len(state.use_bits)):
        route, bits = cheapest_route(state, slot, use & -2, True), state.use_bits[use]
        price = price_of(state, slot, use, route, state.link_price)
        for link in range(len(state.phase)):
            depends = 0.0
            for hop in range(slot.first_hop[route], slot.first_hop[route + 1]):
                if slot.hop_link[hop] == link and state.use_worth[use] > 0:
                    others = price / bits - state.link_price[link]
                    depends = min(1.0, max(0.0, 1 - others / state.use_worth[use]))
            for pace in range(state.dependent.shape[1]):
                share = state.dependent[link, pace, use]
                state.dependent[link, pace, use] += weight * (depends - share)
            state.crossing[link, use >> 1] = state.dependent[link, 0, use & -2]
