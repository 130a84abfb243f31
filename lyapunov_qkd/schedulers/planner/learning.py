"""Learning a supply from its past. A phase is the last step's level, or the length of a dry spell.

Moves between phases are counted, and old counts fade. Weak priors allow for what has not been
seen yet: an outage, or a longer wait for a block than any so far.
"""

import math
from typing import Any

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


def describe_unknown(own: Any, step_slots: int, demand_bits: float) -> Phases:
    """Levels are finest where the supply is near the demand, as there a little changes most."""
    phases, usual_bits = LEVELS + DRY_AGES, max(demand_bits * step_slots, 1e-9)
    own.supply_kind, own.phase = LEARNED, LEVELS
    own.level_edges = usual_bits * np.exp(0.04 * np.sinh(np.linspace(-5, 5, LEVELS - 1)))
    own.level_steps, own.pooled = np.zeros(LEVELS), np.zeros(LEVELS + 1)
    successors = np.tile(np.arange(LEVELS + 1), (phases, 1))
    successors[LEVELS:, LEVELS] = np.arange(LEVELS + 1, phases + 1).clip(max=phases - 1)
    own.moves, chances = np.zeros((2, phases, LEVELS + 1))
    inflow_bits = np.zeros((phases, 1))
    inflow_bits[LEVELS // 2] = usual_bits
    return Phases.at_one_pace(successors, chances, inflow_bits, np.ones((phases, 1)), step_slots)


@inlined
def watch_supply(state: PlanState, link: int, fresh_bits: int) -> None:
    """Count one slot's key. A block after a wait ends the step at once."""
    state.step_bits[link] += fresh_bits
    state.step_age[link] += 1
    has_waited = state.phase[link] >= LEVELS + _DRY_BEFORE_BLOCK or state.steps_seen[link] == 0
    is_block = has_waited and fresh_bits > state.level_edges[link, LEVELS // 2]
    if is_block or state.step_age[link] >= state.step_slots[link, 0]:
        _count_step(state, link)


@not_inlined
def _count_step(state: PlanState, link: int) -> None:
    branch = LEVELS
    if state.step_bits[link]:
        branch = 0
        while branch < LEVELS - 1 and state.level_edges[link, branch] < state.step_bits[link]:
            branch += 1
        state.level_steps[link, branch] += 1
        surprise = state.step_bits[link] - state.inflow_bits[link, branch, 0]
        state.inflow_bits[link, branch, 0] += surprise / state.level_steps[link, branch]
    if state.steps_seen[link]:
        state.moves[link, state.phase[link], branch] += 1
    state.phase[link] = state.successors[link, state.phase[link], branch]
    state.step_bits[link] = state.step_age[link] = 0
    state.steps_seen[link] += 1
    if state.steps_seen[link] % _FADE_EVERY_STEPS == 0:
        kept = math.exp(-_FADE_EVERY_STEPS / _MEMORY_STEPS)
        for phase in range(LEVELS + DRY_AGES):
            for branch in range(LEVELS + 1):
                state.moves[link, phase, branch] *= kept


@not_inlined
def study_history(state: PlanState, link: int, supply_bits: IntArray) -> None:
    for bits in supply_bits:
        watch_supply(state, link, bits)


@not_inlined
def estimate_chances(state: PlanState, link: int) -> None:
    """Turn the counts into the chain's chances."""
    wet_steps = 0.0
    for level in range(LEVELS):
        wet_steps += state.level_steps[link, level]
    for level in range(LEVELS):
        prior = 1.0 if level == LEVELS // 2 else 0.0
        share = state.level_steps[link, level] / wet_steps if wet_steps else prior
        if share > 0 and not state.live[link, level]:
            for cell in range(state.prices.shape[2]):  # a first guess, for the sweep to improve
                state.entry_prices[link, level, cell] = state.prices[link, LEVELS, cell]
        state.pooled[link, level], state.live[link, level] = share, share > 0
    _estimate_wet(state, link)
    _estimate_dry(state, link)


@not_inlined
def _estimate_wet(state: PlanState, link: int) -> None:
    """A level's prior is one move, like those seen from any level."""
    dried = moved = 0.0
    for level in range(LEVELS):
        dried += state.moves[link, level, LEVELS]
        for branch in range(LEVELS + 1):
            moved += state.moves[link, level, branch]
    dry_share = (dried + 0.5) / (moved + 1)
    is_wet = dry_share < _RARELY_DRY and state.phase[link] < LEVELS
    state.usual_phases[link] = LEVELS if is_wet else LEVELS + DRY_AGES
    unseen = _UNSEEN_OUTAGES / (moved + 10)
    for level in range(LEVELS):
        total = 0.0
        for branch in range(LEVELS + 1):
            prior = dry_share if branch == LEVELS else (1 - dry_share) * state.pooled[link, branch]
            state.chances[link, level, branch] = state.moves[link, level, branch] + prior
            total += state.chances[link, level, branch]
        for branch in range(LEVELS + 1):
            state.chances[link, level, branch] *= (1 - unseen) / total
        state.chances[link, level, LEVELS] += unseen


@not_inlined
def _fit_waits(state: PlanState, link: int) -> tuple[float, float]:
    """The median and the shape of a log-logistic law with the moments of the waits seen."""
    waits = total = squares = 0.0
    for age in range(DRY_AGES):
        for level in range(LEVELS):
            count, log_wait = state.moves[link, LEVELS + age, level], math.log(age + 1.5)
            waits, total = waits + count, total + count * log_wait
            squares += count * log_wait**2
    if waits == 0:
        return 1.0, 2.0
    variance = (squares - total**2 / waits + _WAIT_PRIOR_SPREAD**2) / max(1.0, waits)
    return math.exp(total / waits), math.pi / math.sqrt(3 * variance)


@not_inlined
def _estimate_dry(state: PlanState, link: int) -> None:
    """The counts at each age and near it, on top of a smooth law for the waits."""
    median, shape = _fit_waits(state, link)
    for age in range(DRY_AGES):
        phase, reach = LEVELS + age, 1 + age // _AGES_PER_NEIGHBOUR
        odds = min(1e100, ((age + 1) / median) ** shape)
        survival = (1 + odds) / (1 + odds * ((age + 2) / (age + 1)) ** shape)
        ended, total = _WAIT_PRIOR_MOVES * (1 - survival), _WAIT_PRIOR_MOVES
        for level in range(LEVELS):
            state.chances[link, phase, level] = ended * state.pooled[link, level]
        for other in range(max(0, age - reach + 1), min(DRY_AGES, age + reach)):
            weight = 1 - abs(other - age) / reach
            for level in range(LEVELS):
                count = weight * state.moves[link, LEVELS + other, level]
                state.chances[link, phase, level] += count
                ended, total = ended + count, total + count
            total += weight * state.moves[link, LEVELS + other, LEVELS]
        for level in range(LEVELS):
            state.chances[link, phase, level] /= total
        state.chances[link, phase, LEVELS] = 1 - ended / total
