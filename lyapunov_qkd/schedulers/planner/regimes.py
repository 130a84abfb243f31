"""The three regimes as a chain of phases, and telling from G which phase a run is in.

A phase is a stage and the time spent in it; the normal stages go by the cycle's clock.
"""

import math

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.process import Frame
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.schedulers.planner.state import REGIMES, PlanState, not_inlined
from lyapunov_qkd.schedulers.store.stages import AFTER, BEFORE, DEGRADED, OUTAGE, Stages, hazard

_STEPS_PER_STAGE = 40
_OVERRUN_STEPS = 20  # phases past a stage's longest length, in case the statistics are wrong
_OVERRUN_CHANCE = 0.01
_SCALE_MEMORY_SLOTS = 600


def _hazards(stages: Stages, stage: int, step: int) -> FloatArray:
    """The chance that a stage ends in each step, given that it reaches it."""
    most = stages.most[stage]
    ages = np.arange(math.ceil(most / step) + _OVERRUN_STEPS + 1.0) * step + step / 2
    overrun = np.exp(-(ages - most).clip(min=0) / max(step, most / 3))
    survival = (1 - _OVERRUN_CHANCE) * stages.survival(stage, ages) + _OVERRUN_CHANCE * overrun
    return hazard(survival[:-1], survival[1:])


def describe_regimes(state: PlanState, supply: Regimes, frame: Frame) -> None:
    """Given switch times are foreknowledge: without the cycle, trouble may start at any time."""
    stages = Stages.of(supply, frame.slot_s)
    cycle, clocked = stages.cycle, supply.switches is None
    steps = np.ceil(np.append(stages.most, cycle) / _STEPS_PER_STAGE).clip(1, 1e12).astype(np.int64)
    hazards = [_hazards(stages, stage, steps[stage]) for stage in (BEFORE, DEGRADED, OUTAGE)]
    hazards.append(np.append(np.zeros(math.ceil(cycle / steps[AFTER]) - 1), 1.0))
    if not clocked:
        steps[BEFORE] = steps[AFTER] = steps[OUTAGE]
        hazards[BEFORE] = np.array([min(1.0, steps[BEFORE] / cycle)])
        hazards[AFTER] = np.ones(1)
    sizes = [len(stage) for stage in hazards]
    state.stage_start = start = np.cumsum([0, *sizes])
    state.pace, state.step_slots = np.repeat(np.arange(4), sizes), steps
    recovery = min(int(((stages.least + stages.most) / 2).sum() / steps[AFTER]), sizes[AFTER] - 1)
    exits = np.array([start[DEGRADED], start[OUTAGE], start[AFTER] + recovery, start[BEFORE]])
    older = np.minimum(np.arange(start[-1]) + 1, start[state.pace + 1] - 1)
    ending = np.concatenate(hazards)
    sudden = np.where(state.pace == BEFORE, 0.0 if clocked else 0.5, 0.0)  # straight to an outage
    state.successors = np.column_stack([older, exits[state.pace], np.full_like(older, exits[1])])
    state.chances = np.column_stack([1 - ending, ending * (1 - sudden), ending * sudden])
    state.regime_bits = stages.bits
    state.inflow_bits = (state.regime_bits[np.arange(4) % 3] * steps)[state.pace, None]
    state.inflow_chances = np.ones_like(state.inflow_bits)
    state.supply_kind, state.cycle_slots = REGIMES, cycle if clocked else 0.0
    # The plan leaves out the drift, which can spoil a refill that is left until late.
    state.keeps_on_a_tie = np.isin(np.arange(4), (DEGRADED, OUTAGE))
    state.smoothed_bits = float(state.regime_bits[0])
    state.smoothing = _smoothing(state.regime_bits, supply.noise)
    state.scale_tolerance = supply.swing + 0.03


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
    c, phase, cell, gain = use >> 1, state.phase, 0, 0.0
    while state.edges[cell + 1] < slot.store_bits:
        cell += 1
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
