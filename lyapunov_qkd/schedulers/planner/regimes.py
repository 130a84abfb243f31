"""Telling from G which phase of a `regimes` supply a run is in."""

import math

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.process import Frame
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.schedulers.planner.state import REGIMES, PlanState
from lyapunov_qkd.schedulers.store.bellman import cell_at, not_inlined
from lyapunov_qkd.schedulers.store.phases import Phases
from lyapunov_qkd.schedulers.store.stages import AFTER, BEFORE, DEGRADED, OUTAGE, Stages

_OVERRUN_CHANCE = 0.01  # that a stage outlasts its range, in case the statistics are wrong
_SCALE_MEMORY_SLOTS = 600


def describe_regimes(state: PlanState, supply: Regimes, frame: Frame) -> Phases:
    stages = Stages.of(supply, frame.slot_s)
    state.supply_kind, state.regime_bits = REGIMES, stages.bits
    state.cycle_slots = stages.cycle if supply.switches is None else 0.0
    state.smoothed_bits = float(state.regime_bits[0])
    state.smoothing = _smoothing(state.regime_bits, supply.noise)
    state.scale_tolerance = supply.swing + 0.03
    return Phases.of_regimes(supply, frame, _OVERRUN_CHANCE)


def _smoothing(regime_bits: FloatArray, noise: float) -> float:
    """The weight of the newest G that keeps noise and rounding well inside the regimes' gaps."""
    gaps = np.diff(np.sort(regime_bits))
    if not gaps.any():
        return 1.0
    gap = gaps[gaps > 0].min()
    spread = noise * regime_bits.max() / math.sqrt(3)
    return float(np.clip(min(gap / 8, (gap / (10 * spread + 1e-9)) ** 2), 0.01, 1))


@inlined
def watch_regime(state: PlanState, fresh_bits: int, t: int) -> None:
    """Take the regime whose rate is nearest to the smoothed G, with a bias to stay."""
    state.smoothed_bits += state.smoothing * (fresh_bits - state.smoothed_bits)
    seen, nearest = state.smoothed_bits, state.regime
    distance = 0.6 * abs(seen - state.seen_scale * state.regime_bits[nearest])
    for regime in range(3):
        if abs(seen - state.seen_scale * state.regime_bits[regime]) < distance:
            nearest, distance = regime, abs(seen - state.seen_scale * state.regime_bits[regime])
    # On its way up from an outage the smoothed G passes the degraded rate.
    passing = state.regime == OUTAGE and nearest == DEGRADED
    state.passing_slots = state.passing_slots + 1 if passing else 0
    if nearest != state.regime and not (passing and state.passing_slots * state.smoothing < 2):
        state.regime, state.regime_since, state.next_review = nearest, t, t


@not_inlined
def review_regime(state: PlanState, t: int, elapsed_slots: int) -> bool:
    """Set the phase. Returns whether the link's normal rate has left what the plan assumed."""
    stage, age = state.regime, float(t - state.regime_since)
    if state.cycle_slots > 0:
        cycle = int(t / state.cycle_slots)
        if state.regime == OUTAGE or (state.regime == DEGRADED and age * state.smoothing > 20):
            state.degraded_cycle = int(state.regime_since / state.cycle_slots)
        if state.regime == BEFORE:
            stage = AFTER if state.degraded_cycle == cycle else BEFORE
            age = t - cycle * state.cycle_slots
    first, stop = state.stage_start[stage], state.stage_start[stage + 1]
    state.phase = min(first + int(age / state.step_slots[stage]), stop - 1)
    if state.regime == BEFORE and state.regime_bits[0] > 0:
        weight = min(1.0, elapsed_slots / _SCALE_MEMORY_SLOTS)
        state.seen_scale += weight * (state.smoothed_bits / state.regime_bits[0] - state.seen_scale)
    tolerance = state.scale_tolerance if state.inflow_scale == 1 else state.scale_tolerance / 2
    if abs(state.seen_scale - state.inflow_scale) <= tolerance * state.inflow_scale:
        return False
    state.inflow_scale = state.seen_scale
    return True


@not_inlined
def is_recovery_worth_waiting_for(state: PlanState, slot: Slot, use: int) -> bool:
    """Whether a use that the outage denies gains more from its likely end than the wait costs."""
    if state.regime != OUTAGE:
        return False
    c, phase, cell, gain = use >> 1, state.phase, cell_at(state, slot.store_bits), 0.0
    price = state.entry_prices[state.successors[phase, 1], cell]
    for denied in range(use, 2 * c + 2):
        gain += state.use_bits[denied] * max(0.0, state.use_worth[denied] - price)
    step, left, lasting, net = state.step_slots[OUTAGE], slot.horizon[c] - 1, 1.0, 0.0
    while left > 0:
        slots = min(step, left)
        ending = state.chances[phase, 1] * slots / step
        net += lasting * (ending * gain - (1 - ending / 2) * slots * state.slot_cost[c])
        phase, left, lasting = state.successors[phase, 0], left - slots, lasting * (1 - ending)
    return net > 0


@not_inlined
def slots_to_make_good(state: PlanState, t: int) -> float:
    """The rest of the cycle within the run, whose share of a quota's allowance may be used now."""
    if state.cycle_slots == 0:
        return 0.0
    return max(0.0, min(state.credit_end - t, state.cycle_slots - t % state.cycle_slots))
