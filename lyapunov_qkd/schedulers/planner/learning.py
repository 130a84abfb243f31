"""Learning a supply from its past. A phase is the last step's level, or the length of a dry spell.

Moves between phases are counted, and old counts fade. Weak priors allow for what has not been
seen yet: an outage, or a longer wait for a block than any so far.
"""

import math

import numpy as np

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.schedulers.planner.state import LEARNED, PlanState
from lyapunov_qkd.schedulers.store.bellman import not_inlined
from lyapunov_qkd.schedulers.store.phases import Phases

LEVELS, DRY_AGES = 24, 64  # phases, in that order; branch LEVELS is "a dry step"
_DRY_BEFORE_BLOCK = 3  # steps
_MEMORY_STEPS, _FADE_EVERY_STEPS = 4000, 128
_UNSEEN_OUTAGES = 0.1  # counted as if they had come within the memory
_WAIT_PRIOR_MOVES = 4.0  # the weight of the smooth law at each age
_WAIT_PRIOR_SPREAD = 0.4  # of the log of a wait, worth one observation
_RARELY_DRY = 0.01  # of the steps after one with key
_AGES_PER_NEIGHBOUR = 6


def describe_unknown(state: PlanState, step_slots: int, demand_bits: float) -> Phases:
    """Levels are finest where the supply is near the demand, as there a little changes most."""
    phases, usual_bits = LEVELS + DRY_AGES, max(demand_bits * step_slots, 1e-9)
    state.supply_kind, state.phase = LEARNED, LEVELS
    state.level_edges = usual_bits * np.exp(0.04 * np.sinh(np.linspace(-5, 5, LEVELS - 1)))
    state.level_steps, state.pooled = np.zeros(LEVELS), np.zeros(LEVELS + 1)
    successors = np.tile(np.arange(LEVELS + 1), (phases, 1))
    successors[LEVELS:, LEVELS] = np.arange(LEVELS + 1, phases + 1).clip(max=phases - 1)
    state.moves, chances = np.zeros((2, phases, LEVELS + 1))
    inflow_bits = np.zeros((phases, 1))
    inflow_bits[LEVELS // 2] = usual_bits
    return Phases.at_one_pace(successors, chances, inflow_bits, np.ones((phases, 1)), step_slots)


@inlined
def watch_supply(state: PlanState, fresh_bits: int) -> bool:
    """Count one slot's key. Returns whether a step has ended; a block after a wait ends it."""
    state.step_bits += fresh_bits
    state.step_age += 1
    if state.step_age < state.step_slots[0] and not (
        (state.phase >= LEVELS + _DRY_BEFORE_BLOCK or state.steps_seen == 0)
        and fresh_bits > state.level_edges[LEVELS // 2]
    ):
        return False
    _count_step(state)
    return True


@not_inlined
def _count_step(state: PlanState) -> None:
    branch = LEVELS
    if state.step_bits:
        branch = 0
        while branch < LEVELS - 1 and state.level_edges[branch] < state.step_bits:
            branch += 1
        state.level_steps[branch] += 1
        surprise = state.step_bits - state.inflow_bits[branch, 0]
        state.inflow_bits[branch, 0] += surprise / state.level_steps[branch]
    if state.steps_seen:
        state.moves[state.phase, branch] += 1
    state.phase = state.successors[state.phase, branch]
    state.step_bits = state.step_age = 0
    state.steps_seen += 1
    if state.steps_seen % _FADE_EVERY_STEPS == 0:
        kept = math.exp(-_FADE_EVERY_STEPS / _MEMORY_STEPS)
        for phase in range(LEVELS + DRY_AGES):
            for branch in range(LEVELS + 1):
                state.moves[phase, branch] *= kept


@not_inlined
def study_history(state: PlanState, supply_bits: IntArray) -> None:
    for bits in supply_bits:
        watch_supply(state, bits)


@not_inlined
def estimate_chances(state: PlanState) -> None:
    """Turn the counts into the chain's chances."""
    wet_steps = 0.0
    for level in range(LEVELS):
        wet_steps += state.level_steps[level]
    for level in range(LEVELS):
        prior = 1.0 if level == LEVELS // 2 else 0.0
        share = state.level_steps[level] / wet_steps if wet_steps else prior
        if share > 0 and not state.live[level]:
            for cell in range(state.prices.shape[1]):  # a first guess, for the sweep to improve
                state.entry_prices[level, cell] = state.prices[LEVELS, cell]
        state.pooled[level], state.live[level] = share, share > 0
    _estimate_wet(state)
    _estimate_dry(state)


@not_inlined
def _estimate_wet(state: PlanState) -> None:
    """A level's prior is one move, like those seen from any level."""
    dried = moved = 0.0
    for level in range(LEVELS):
        dried += state.moves[level, LEVELS]
        for branch in range(LEVELS + 1):
            moved += state.moves[level, branch]
    dry_share = (dried + 0.5) / (moved + 1)
    is_wet = dry_share < _RARELY_DRY and state.phase < LEVELS
    state.usual_phases = LEVELS if is_wet else LEVELS + DRY_AGES
    unseen = _UNSEEN_OUTAGES / (moved + 10)
    for level in range(LEVELS):
        total = 0.0
        for branch in range(LEVELS + 1):
            prior = dry_share if branch == LEVELS else (1 - dry_share) * state.pooled[branch]
            state.chances[level, branch] = state.moves[level, branch] + prior
            total += state.chances[level, branch]
        for branch in range(LEVELS + 1):
            state.chances[level, branch] *= (1 - unseen) / total
        state.chances[level, LEVELS] += unseen


@not_inlined
def _fit_waits(state: PlanState) -> tuple[float, float]:
    """The median and the shape of a log-logistic law with the moments of the waits seen."""
    waits = total = squares = 0.0
    for age in range(DRY_AGES):
        for level in range(LEVELS):
            count, log_wait = state.moves[LEVELS + age, level], math.log(age + 1.5)
            waits, total = waits + count, total + count * log_wait
            squares += count * log_wait**2
    if waits == 0:
        return 1.0, 2.0
    variance = (squares - total**2 / waits + _WAIT_PRIOR_SPREAD**2) / max(1.0, waits)
    return math.exp(total / waits), math.pi / math.sqrt(3 * variance)


@not_inlined
def _estimate_dry(state: PlanState) -> None:
    """The counts at each age and near it, on top of a smooth law for the waits."""
    median, shape = _fit_waits(state)
    for age in range(DRY_AGES):
        phase, reach = LEVELS + age, 1 + age // _AGES_PER_NEIGHBOUR
        odds = min(1e100, ((age + 1) / median) ** shape)
        survival = (1 + odds) / (1 + odds * ((age + 2) / (age + 1)) ** shape)
        ended, total = _WAIT_PRIOR_MOVES * (1 - survival), _WAIT_PRIOR_MOVES
        for level in range(LEVELS):
            state.chances[phase, level] = ended * state.pooled[level]
        for other in range(max(0, age - reach + 1), min(DRY_AGES, age + reach)):
            weight = 1 - abs(other - age) / reach
            for level in range(LEVELS):
                count = weight * state.moves[LEVELS + other, level]
                state.chances[phase, level] += count
                ended, total = ended + count, total + count
            total += weight * state.moves[LEVELS + other, LEVELS]
        for level in range(LEVELS):
            state.chances[phase, level] /= total
        state.chances[phase, LEVELS] = 1 - ended / total
