"""What the planner does every few slots: follow the quotas, plan again, and set the floors."""

import math

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.schedulers.planner import bellman, learning, regimes
from lyapunov_qkd.schedulers.planner.state import (
    BURST_SLOTS,
    LEARNED,
    REGIMES,
    PlanState,
)
from lyapunov_qkd.schedulers.store.bellman import not_inlined

_REVIEW_SLOTS = 32
_BOOST_TOLERANCE = 0.15
_RATE_TOLERANCE = 0.03
# Cell updates allowed by slot t: _WORK_PER_SLOT t + _EARLY_WORK sqrt(t), as most is learned early.
_WORK_PER_SLOT, _EARLY_WORK = 1, 3000
_WORK_PER_CHANGE = 2_000_000
_SWEEPS_PER_CYCLE = 3
_CREDIT_SHARE = 0.6
_LEAST_TOP = 0.85  # the share of the store below which no floor is moved to make room for batches


@not_inlined
def review(state: PlanState, slot: Slot) -> None:
    t = slot.t
    elapsed_slots, state.last_review = t - state.last_review, t
    state.next_review = t + min(_REVIEW_SLOTS, 1 + t // 4)
    stale = _follow_quotas(state, slot, elapsed_slots)
    stale |= _follow_rates(state, t, elapsed_slots)
    if state.supply_kind == REGIMES:
        stale |= regimes.review_regime(state, t, elapsed_slots)
    if stale or state.supply_kind == LEARNED:
        state.work_due, state.sweeps_due = state.work_done + _WORK_PER_CHANGE, _SWEEPS_PER_CYCLE
    allowed = min(state.work_due, _WORK_PER_SLOT * t + _EARLY_WORK * _information(state, t))
    if (state.sweeps_due and state.work_done < allowed) or not state.live[state.phase]:
        if state.supply_kind == REGIMES:  # a pass goes round the whole cycle
            state.sweeps_due -= 1
        if state.supply_kind == LEARNED and (
            bellman.is_full_sweep_next(state) or not state.live[state.phase]
        ):
            learning.estimate_chances(state)
        bellman.rank_uses(state, state.planned_boost)
        bellman.sweep(state)
        state.floors_phase = -1
    enter_phase(state)


@not_inlined
def _information(state: PlanState, t: int) -> float:
    """Grows as sqrt(t), or more slowly where much was known before the run."""
    return math.sqrt(state.studied_slots + t) - math.sqrt(state.studied_slots)


@not_inlined
def enter_phase(state: PlanState) -> None:
    """Set the uses' floors for the current phase, unless they are set."""
    phase = state.phase
    if state.floors_phase == phase:
        return
    if state.floors_phase < 0:
        bellman.rank_uses(state, state.boost)
        state.version += 1
    if state.kept_version[phase] != state.version:
        _find_floors(state, phase)
    state.floors_phase, state.slot_bits = phase, state.kept_slot_bits[phase]
    for use in range(len(state.use_floor)):
        state.use_floor[use] = state.kept_floors[phase, use]
        state.use_wait_floor[use] = math.nan


@not_inlined
def _find_floors(state: PlanState, phase: int) -> None:
    """No floor is so near the top that key would overflow between batches of clocked traffic,
    unless steady traffic that is worth as much would take that key."""
    state.kept_version[phase] = state.version
    state.kept_slot_bits[phase] = spare_bits = _expected_bits(state)
    capacity_bits, batches_bits, steady_bits, higher_floor = state.edges[-1], 0.0, 0.0, 0.0
    taken_at = _worth_of_spare_key(state, spare_bits) * (1 + 1e-9)
    for use in state.use_order:
        c, bits = use >> 1, state.use_bits[use]
        floor = bellman.level_for(state, phase, state.use_worth[use])
        if spare_bits > 0 and floor <= capacity_bits:  # a full store would leave key for this use
            affordable = min(1.0, spare_bits / max(1e-9, state.rates[c] * bits))
            batches_bits += affordable * state.batch_size[c] * bits
            steady_bits += affordable * state.batch_size[c] * bits * _is_steady(state, c)
            room_bits = batches_bits if state.use_worth[use] > taken_at else steady_bits
            top = max(capacity_bits - room_bits, capacity_bits * _LEAST_TOP, higher_floor)
            floor = min(floor, top)
        state.kept_floors[phase, use] = higher_floor = floor
        spare_bits -= state.rates[c] * bits


@not_inlined
def _is_steady(state: PlanState, c: int) -> bool:
    return bool(state.batch_size[c] <= state.rates[c] * BURST_SLOTS)


@not_inlined
def _worth_of_spare_key(state: PlanState, spare_bits: float) -> float:
    """What the last bit of the supply earns between batches, when the store is full."""
    for use in state.use_order:
        if _is_steady(state, use >> 1):
            spare_bits -= state.rates[use >> 1] * state.use_bits[use]
            if spare_bits < 0:
                return float(state.use_worth[use])
    return 0.0


@not_inlined
def wait_floor(state: PlanState, slot: Slot, use: int) -> float:
    """The least store level from which the supply makes the use worth its wait in time."""
    if not math.isnan(state.use_wait_floor[use]):
        return float(state.use_wait_floor[use])
    c, bits, spare_bits = use >> 1, state.use_bits[use], state.slot_bits
    for higher in state.use_order:
        if higher == use:
            break
        spare_bits -= state.rates[higher >> 1] * state.use_bits[higher]
    floor, wait = state.use_floor[use], slot.horizon[c] - 1.0
    if state.supply_kind == REGIMES and regimes.is_recovery_worth_waiting_for(state, slot, use):
        floor = -math.inf
    while wait >= 1 and spare_bits > 0:
        # Its own next messages want the same key, unless they come in batches far apart.
        later = max(0.0, state.rates[c] * wait - 2 * state.burst_size[c]) * bits
        worth = state.use_worth[use] - state.slot_cost[c] * wait / bits
        level = bellman.level_for(state, state.phase, worth)
        floor, wait = min(floor, level - spare_bits * wait + later), wait // 2
    state.use_wait_floor[use] = floor
    return float(floor)


@not_inlined
def _follow_quotas(state: PlanState, slot: Slot, elapsed_slots: int) -> bool:
    """Correct each quota's price by its debt. Returns whether the plan is out of date.

    The debt is discards less allowance. Unlike U it may go below zero, as the quota itself lets a
    good stretch pay for a bad one. A debt that grows in step with time drives the price to its top.
    """
    stale, weight = False, min(1.0, elapsed_slots / (256 + slot.t / 16))
    credit_slots = _CREDIT_SHARE * regimes.slots_to_make_good(state, slot.t)
    for c in range(len(slot.queue)):
        discarded = state.arrived[c] - state.delivered[c] - slot.queue[c]
        if slot.quota[c] == 0:
            continue
        allowance = (1 - slot.quota[c]) * (state.arrived[c] + state.rates[c] * credit_slots)
        debt, scale = discarded - allowance, state.debt_scale[c]
        state.is_fragile[c] = slot.critical[c] and scale - debt < state.burst_size[c]
        if discarded == 0 and state.boost[c] == 0:
            continue
        margin = 1 + max(0.0, state.burst_size[c] - scale) + math.sqrt(allowance)
        correction = (debt + 1.5 * margin) / (scale + margin / state.most_boost)
        boost = min(state.most_boost, max(0.0, state.model_boost[c] + correction))
        if boost != state.boost[c]:
            state.boost[c], state.floors_phase = boost, -1
        state.mean_boost[c] += weight * (state.boost[c] - state.mean_boost[c])
        wanted, planned = state.mean_boost[c], state.planned_boost[c]
        if boost == 0 and wanted < _BOOST_TOLERANCE:
            wanted = 0.0
        if abs(wanted - planned) > _BOOST_TOLERANCE or wanted == 0 < planned:
            state.planned_boost[c], stale = wanted, True
    return stale


@not_inlined
def _follow_rates(state: PlanState, t: int, elapsed_slots: int) -> bool:
    """Take recorded traffic at its mean so far. Returns whether the plan is out of date."""
    stale = False
    for c in range(len(state.rates)):
        if not state.rate_is_learned[c]:
            continue
        rate = (state.arrived[c] + 1) / (t + len(state.rates))
        excess = state.arrived[c] - state.arrived_by_review[c] - rate * elapsed_slots
        excess = max(excess, state.most_in_slot[c] - rate)
        state.arrived_by_review[c] = state.arrived[c]
        if (
            excess > state.burst_size[c] + 0.5
            or abs(rate - state.rates[c]) > _RATE_TOLERANCE * rate
        ):
            _set_traffic(state, c, rate, max(excess, state.burst_size[c]))
            stale = True
    return stale


@not_inlined
def _set_traffic(state: PlanState, c: int, rate: float, excess: float) -> None:
    """A burst is the largest excess seen between two reviews, at the busiest slot's pace."""
    state.rates[c], state.burst_size[c] = rate, excess
    for pace in range(len(state.step_slots)):
        for outcome in range(state.load.shape[1]):
            state.load[pace, outcome, c] = rate * state.step_slots[pace]
    for width in range(1, BURST_SLOTS + 1):
        state.burst[c, width - 1] = min(state.most_in_slot[c] * width, excess + rate * width)


@not_inlined
def _expected_bits(state: PlanState) -> float:
    """The mean of G in the current phase."""
    if state.supply_kind == REGIMES:
        return float(state.regime_bits[state.regime] * state.seen_scale)
    bits = 0.0
    for branch in range(state.chances.shape[1]):
        successor = state.successors[state.phase, branch]
        for outcome in range(state.inflow_bits.shape[1]):
            chance = state.chances[state.phase, branch] * state.inflow_chances[successor, outcome]
            bits += chance * state.inflow_bits[successor, outcome]
    return float(bits / state.step_slots[0])
