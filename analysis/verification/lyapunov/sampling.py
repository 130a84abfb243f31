"""Where the states cannot be listed: those that one run visits, each with its next slot's outcomes.

For finite processes the outcomes are all that can happen, with their probabilities. For any other
they are what the same slot brings in independent runs. That is a sample of the right law for
Poisson traffic, but it ignores what the run so far tells of a regime, a fault or a jitter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from analysis.chains.chain import slot_costs
from analysis.chains.errors import NoFiniteChain
from analysis.chains.outcomes import SlotOutcomes, list_outcomes, require_finite_sources
from analysis.chains.paths import SamplePath
from analysis.chains.stepper import PHASE, PartNeeded, Stepper
from analysis.verification.lyapunov.states import StateTable
from analysis.verification.system import with_slots
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.schedulers.base import Scheduler

_MOST_SLOTS = 40_000
_MOST_STATES = 1_000
_MOST_MOVES = 50_000
_DRAWS = 200
_Found = TypeVar("_Found")


@dataclass(frozen=True, eq=False)
class Stop:
    """A slot of the run, and the outcomes that it might have had, which may be `drawn`."""

    t: int
    phase: int
    fresh_bits: IntArray
    arrivals: NDArray[np.int32]
    next_phase: IntArray
    probs: FloatArray
    drawn: bool = False


def over_visits(
    scenario: Scenario,
    scheduler: Scheduler,
    seed: int,
    measure: Callable[[Stop, StateTable, FloatArray], _Found],
) -> list[tuple[_Found, SamplePath]]:
    """For up to 1,000 states from the first 40,000 slots of one run: the way there, and `measure`
    of that state followed by each of its successors, and of the slot's costs."""
    stepper, rng = Stepper(scenario, scheduler), np.random.default_rng(seed)
    slots = min(scenario.slots, _MOST_SLOTS)
    try:
        outcomes = list_outcomes(scenario, require_finite_sources(scenario))
        chosen, shape = _choose_slots(rng, slots, outcomes.most_per_phase), outcomes.phase_shape
        run, stops = _listed_stops(scenario, outcomes, rng, chosen)
    except NoFiniteChain:
        chosen, shape = _choose_slots(rng, slots, _DRAWS), (1,) * (len(scenario.classes) + 2)
        run, stops = _drawn_stops(with_slots(scenario, slots), seed, chosen)
    arrivals, parts = run.arrivals.astype(np.int32), {"t", "virtual_queue"}

    def visit_all() -> list[tuple[_Found, SamplePath]]:
        row, t, found = stepper.start, 0, []
        for stop in stops:
            row = stepper.advance(row, t, run.supply_bits[t : stop.t], arrivals[t : stop.t])
            t, row[PHASE] = stop.t, stop.phase
            before, now = np.tile(row, (len(stop.probs), 1)), np.full(len(stop.probs), t)
            after, counts = stepper.step(before, now, stop.fresh_bits, stop.arrivals)
            after[:, PHASE] = stop.next_phase
            states = StateTable(scenario, stepper, shape, np.vstack([row, after]))
            costs = slot_costs(scenario, states.queue[:1], counts.astype(np.float64))
            path = SamplePath(scenario, run.arrivals[:t], run.supply_bits[:t])
            found.append((measure(stop, states, costs), path))
        stepper.world.require_unchanged()
        return found

    while True:
        stepper.keep(parts)
        try:
            return visit_all()
        except PartNeeded as needed:
            parts.add(needed.part)


def _choose_slots(rng: np.random.Generator, slots: int, outcomes: int) -> IntArray:
    """At random, since even steps could keep to one phase of a cycle."""
    count = min(slots, _MOST_STATES, max(10, _MOST_MOVES // outcomes))
    return np.sort(rng.choice(slots, count, replace=False))


def _listed_stops(
    scenario: Scenario, outcomes: SlotOutcomes, rng: np.random.Generator, chosen: IntArray
) -> tuple[SamplePath, list[Stop]]:
    phase = int(rng.choice(len(outcomes.start_probs), p=outcomes.start_probs))
    ends, first = outcomes.probs.cumsum(), outcomes.first.tolist()
    phases, taken = [], []
    for draw in rng.random(chosen[-1] + 1).tolist():
        # Each phase's probabilities add up to 1, so those of phase p end between p and p + 1.
        outcome = min(max(int(ends.searchsorted(phase + draw)), first[phase]), first[phase + 1] - 1)
        phases.append(phase)
        taken.append(outcome)
        phase = int(outcomes.next_phase[outcome])
    stops = []
    for t in chosen.tolist():
        own = slice(first[phases[t]], first[phases[t] + 1])
        parts = outcomes.fresh_bits[own], outcomes.arrivals[own], outcomes.next_phase[own]
        stops.append(Stop(t, phases[t], *parts, outcomes.probs[own]))
    arrivals = outcomes.arrivals[taken].astype(np.int64)
    return SamplePath(scenario, arrivals, outcomes.fresh_bits[taken]), stops


def _drawn_stops(scenario: Scenario, seed: int, chosen: IntArray) -> tuple[SamplePath, list[Stop]]:
    run = make_trace(scenario, seed)
    others = (make_trace(scenario, seed + 1 + draw) for draw in range(_DRAWS))
    drawn = zip(*((o.supply_bits[chosen], o.arrivals[chosen]) for o in others), strict=True)
    slots = zip(chosen.tolist(), *(np.stack(part, axis=1) for part in drawn), strict=True)
    phases, probs = np.zeros(_DRAWS, np.int64), np.full(_DRAWS, 1 / _DRAWS)
    stops = [Stop(t, 0, bits, arrivals, phases, probs, True) for t, bits, arrivals in slots]
    return SamplePath(scenario, run.arrivals.astype(np.int64), np.array(run.supply_bits)), stops
