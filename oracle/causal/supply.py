"""A run's supply, step by step, on the phases of the store's model.

The phases only carry the value function, so they may round the clock. The chances that `path`
gives for a run are exact, given everything that has happened before each step.
"""

from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.process import Frame, MarkovModel, Process, Streams
from lyapunov_qkd.scenario.stochastic import Markov
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.schedulers.store.model import StoreSolution
from lyapunov_qkd.schedulers.store.outcomes import modulated_outcomes
from lyapunov_qkd.schedulers.store.phases import MOST_PHASES, Phases, chain_of
from lyapunov_qkd.schedulers.store.stages import AFTER, Stages, hazard

_MOST_OUTCOMES = 5  # of a step's key
_ROWS_PER_PHASE = 16


class Branches(NamedTuple):
    """By [step, branch] of a run: the row of the value function that it leads to, its chance, and
    about how much key it brings."""

    successors: IntArray
    chances: FloatArray
    inflow_bits: FloatArray
    frequency: FloatArray  # the long-run share of steps with such an event
    taken: IntArray  # [step]: the branch that the run took


class Supply:
    """No surprises: the supply counts at its mean, and carries no penalty."""

    outcomes = 1  # about how many branches a step has

    def __init__(self, phases: Phases, edges: IntArray) -> None:
        self.phases, self.edges = phases, edges

    def path(self, streams: Streams, drawn_bits: IntArray) -> Branches:
        """The branches of each step of the run whose `streams` have drawn this key."""
        sure = np.ones((len(self.edges) - 1, 1))
        first = np.zeros(sure.shape, np.int64)
        return Branches(first, sure, sure * self.phases.inflow_bits, sure, first[:, 0])

    def windfall_bits(self, streams: Streams) -> FloatArray:
        """By step, key of mean zero on which the branches do not depend."""
        return np.zeros(len(self.edges) - 1)

    def rows(self, solution: StoreSolution) -> FloatArray:
        """The cost to go by [row, edge]."""
        return solution.cost_to_go


def supply_of(supply: Process, frame: Frame, edges: IntArray, step_slots: int) -> Supply:
    if isinstance(supply, Regimes) and supply.switches is None:
        return _Cycles(supply, frame, edges)
    if chain := chain_of(supply, frame):
        return _Modulated(supply, frame, chain, edges, step_slots)
    return Supply(Phases.steady(supply.mean(frame), step_slots), edges)


class _Modulated(Supply):
    """A row is the chain's state in the last slot of a step."""

    def __init__(
        self, supply: Process, frame: Frame, chain: MarkovModel, edges: IntArray, step_slots: int
    ) -> None:
        self.supply, self.edges, self.frame = supply, edges, frame
        self.phases, self.shares = Phases.of_chain(chain, step_slots), chain.phase_shares
        most = max(2, min(_MOST_OUTCOMES, MOST_PHASES // len(self.shares)))
        self.law = modulated_outcomes(chain, step_slots, most)
        # A change of state is one event, whatever key the step brings.
        stays, chances = np.eye(len(self.shares), dtype=bool)[..., None], self.law.chances
        events = np.where(stays, chances, chances.sum(axis=2, keepdims=True))
        self.frequency = self.shares[:, None, None] * events
        self.outcomes = round(self.shares @ np.count_nonzero(self.law.chances, axis=(1, 2)))

    def path(self, streams: Streams, drawn_bits: IntArray) -> Branches:
        steps, bins = len(self.edges) - 1, self.law.chances.shape[-1]
        last = np.zeros(steps, np.int64)
        if isinstance(self.supply, Markov):
            last = next(self.supply.phases(self.frame, streams))[self.edges[1:] - 1]
        before = np.append(last[0], last[:-1])  # the first step carries no penalty
        sums = np.add.reduceat(self.law.level_of(drawn_bits), self.edges[:-1])
        return Branches(
            np.tile(np.repeat(np.arange(len(self.shares)), bins), (steps, 1)),
            self.law.chances[before].reshape(steps, -1),
            self.law.amount.clip(min=0)[before].reshape(steps, -1),
            self.frequency[before].reshape(steps, -1),
            last * bins + self.law.taken(before, sums),
        )


class _Cycles(Supply):
    """Stage 3 i is normal up to the degradation of cycle i; the next two are that and the outage.

    A stage ends a uniform time after its *origin*: the start of its cycle if it is normal, else
    its own start. A row is a stage and the time since, between those of the model's phases.
    """

    outcomes = 2

    def __init__(self, supply: Regimes, frame: Frame, edges: IntArray) -> None:
        self.supply, self.frame, self.edges = supply, frame, edges
        self.starts_s, self.lengths_s = edges[:-1] * frame.slot_s, np.diff(edges) * frame.slot_s
        self.stages, self.phases = Stages.of(supply, unit_s=1.0), Phases.of_regimes(supply, frame)

    def windfall_bits(self, streams: Streams) -> FloatArray:
        """What noise, swing and drift add."""
        extra = np.diff(next(self.supply.running_totals(self.frame, streams)), prepend=0.0)
        extra -= self.supply.expected_bits(self.frame, streams)
        return np.asarray(np.add.reduceat(extra, self.edges[:-1]))

    def rows(self, solution: StoreSolution) -> FloatArray:
        """In the model a longer stage makes the cycle longer. In truth it takes normal time."""
        phases, start = self.phases, self.phases.stage_start
        onward = phases.moves[:, 1:]  # the way back to the first phase ends the cycle
        steps = phases.step_slots[phases.pace[1:]]
        slots_left = np.linalg.solve(
            np.eye(len(onward)) - np.pad(onward, ((0, 0), (1, 0))), onward @ steps
        )
        trouble = solution.priced_cost - solution.last_phase_cost
        values = solution.cost_to_go + trouble * slots_left[:, None]
        # A phase's value holds at the end of its step.
        phase = np.repeat(np.arange(len(values)), _ROWS_PER_PHASE)
        position = (np.arange(len(phase)) + 0.5) / _ROWS_PER_PHASE - 1
        first, last = start[phases.pace[phase]], start[phases.pace[phase] + 1] - 1
        low, high = np.maximum(phase - 1, first), np.minimum(np.maximum(phase, first + 1), last)
        return np.asarray(values[low] + (position - low)[:, None] * (values[high] - values[low]))

    def _row(self, stage: IntArray, age_s: FloatArray) -> IntArray:
        """A normal stage of negative age is in what is left of the cycle before."""
        kind = np.where(age_s < 0, AFTER, stage % 3)
        age_slots = np.where(age_s < 0, age_s + self.supply.cycle_s, age_s) / self.frame.slot_s
        start = self.phases.stage_start * _ROWS_PER_PHASE
        row = start[kind] + (age_slots / self.phases.step_slots[kind] * _ROWS_PER_PHASE)
        return np.asarray(row.astype(np.int64).clip(start[kind], start[kind + 1] - 1))

    def path(self, streams: Streams, drawn_bits: IntArray) -> Branches:
        """The stage goes on, or ends in the middle of the step."""
        stages, cycle_s, lengths_s = self.stages, self.supply.cycle_s, self.lengths_s
        ends_s = self.supply.cycle_switches_s(streams, 0.0, self.frame.duration_s)
        stage = np.searchsorted(ends_s, self.starts_s)  # it has not ended before the step
        age_s = self.starts_s - np.where(stage % 3, ends_s[stage - 1], stage // 3 * cycle_s)
        ended = np.append(stage[1:], np.searchsorted(ends_s, self.frame.duration_s)) > stage
        ending = hazard(stages.survival(stage, age_s), stages.survival(stage, age_s + lengths_s))
        # A fixed length is no surprise, whichever way its sum rounds.
        ending = np.where((stages.least == stages.most)[stage % 3], ended, ending)
        after, bits = stage + 1, stages.bits[stage % 3]
        new_age_s = np.where(
            after % 3, lengths_s / 2, self.starts_s + lengths_s - after // 3 * cycle_s
        )
        return Branches(
            np.column_stack([self._row(stage, age_s + lengths_s), self._row(after, new_age_s)]),
            np.column_stack([1 - ending, ending]),
            np.column_stack([bits, (bits + stages.bits[after % 3]) / 2]) * lengths_s[:, None],
            np.full((len(stage), 2), np.inf),  # every stage ends in every cycle, so none is rare
            ended.astype(np.int64),
        )
