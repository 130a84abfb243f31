"""Telling from G which phase of a `regimes` supply a run is in."""

import math
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.process import Frame
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.schedulers.planner.state import REGIMES, PlanState
from lyapunov_qkd.schedulers.store.bellman import not_inlined
from lyapunov_qkd.schedulers.store.phases import Phases
from lyapunov_qkd.schedulers.store.stages import AFTER, BEFORE, DEGRADED, OUTAGE, STAGES, Stages

_OVERRUN_CHANCE = 0.001  # that a stage outlasts its range, in case the statistics are wrong
_SCALE_MEMORY_SLOTS, _DRIFT_MEMORY_SLOTS = 600, 300


def describe_regimes(own: Any, supply: Regimes, frame: Frame) -> Phases:
    stages = Stages.of(supply, frame.slot_s)
    own.supply_kind, own.regime_bits, own.smoothed_bits = REGIMES, stages.bits, stages.bits[0]
    own.cycle_slots = stages.cycle if supply.switches is None else 0.0
    own.smoothing = _smoothing(stages.bits, supply.noise)
    own.seen_scale, own.scale_tolerance = 1.0, supply.swing + 0.03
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
def watch_regime(state: PlanState, link: int, fresh_bits: int, t: int) -> None:
    """Take the regime whose rate is nearest to the smoothed G, with a bias to stay."""
    state.smoothed_bits[link] += state.smoothing[link] * (fresh_bits - state.smoothed_bits[link])
    seen, scale, now = state.smoothed_bits[link], state.seen_scale[link], state.regime[link]
    nearest, distance = now, 0.6 * abs(seen - scale * state.regime_bits[link, now])
    for regime in range(3):
        if abs(seen - scale * state.regime_bits[link, regime]) < distance:
            nearest, distance = regime, abs(seen - scale * state.regime_bits[link, regime])
    # On its way up from an outage the smoothed G passes the degraded rate.
    passing = now == OUTAGE and nearest == DEGRADED
    state.passing_slots[link] = state.passing_slots[link] + 1 if passing else 0
    if nearest != now and not (passing and state.passing_slots[link] * state.smoothing[link] < 2):
        state.regime[link], state.regime_since[link], state.next_review = nearest, t, t


@not_inlined
def review_regime(state: PlanState, link: int, t: int, elapsed_slots: int) -> bool:
    """Set the phase. Returns whether the link's normal rate has left what the plan assumed."""
    regime, since = state.regime[link], state.regime_since[link]
    stage, age, cycle_slots = regime, float(t - since), state.cycle_slots[link]
    is_sure = age * state.smoothing[link] > 20
    if cycle_slots > 0:
        cycle = int(t / cycle_slots)
        if regime == OUTAGE or (regime == DEGRADED and is_sure):
            state.degraded_cycle[link] = int(since / cycle_slots) + 1
        if regime == BEFORE:
            stage = AFTER if state.degraded_cycle[link] == cycle + 1 else BEFORE
            age = t - cycle * cycle_slots
    first, stop = state.stage_start[link, stage], state.stage_start[link, stage + 1]
    state.phase[link] = min(first + int(age / state.step_slots[link, stage]), stop - 1)
    seen = state.smoothed_bits[link] / (state.regime_bits[link, regime] or math.inf)
    if regime == BEFORE and seen > 0:
        weight = min(1.0, elapsed_slots / _SCALE_MEMORY_SLOTS)
        state.seen_scale[link] += weight * (seen - state.seen_scale[link])
    weight = min(1.0, elapsed_slots / _DRIFT_MEMORY_SLOTS)
    state.degraded_scale[link] += weight * (seen - state.degraded_scale[link])
    if not (regime == DEGRADED and is_sure):
        state.degraded_scale[link] = state.inflow_scale[link, BEFORE]
    scale, planned = state.seen_scale[link], state.inflow_scale[link, BEFORE]
    if abs(scale - planned) <= state.scale_tolerance[link] * (1 if planned == 1 else planned / 2):
        return False
    for pace in range(STAGES):
        state.inflow_scale[link, pace] = scale
    return True
