"""The key supply as a graph of *nodes*: what is known of it at the start of a step.

The nodes only carry the value function, so they may round the clock. The chances that `path`
gives for a run are exact, given everything that has happened before each step.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Markov, Pmf
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import Trace, supply_streams
from lyapunov_qkd.schedulers.store.outcomes import modulated_outcomes
from lyapunov_qkd.schedulers.store.stages import Stages, hazard

MOST_PHASES = 24  # a chain with more counts at its mean, and carries no penalty
_MOST_OUTCOMES = 5  # of a step's key
_MOST_NODES = 4000
_START_BINS, _LAST_CYCLES = 4, 2


@dataclass(frozen=True, eq=False)
class Branches:
    """By [row, branch]: the next node, the chance, and about how much key the step brings.

    A row is a node or a step of a run. Successors have higher numbers than their node, and the
    number after the last node is the end of the run.
    """

    successors: IntArray
    chances: FloatArray
    inflow_bits: FloatArray


class Supply(ABC):
    nodes: Branches

    @abstractmethod
    def path(self, trace: Trace, seed: int) -> tuple[Branches, IntArray]:
        """The branches of each step of a run, and the one that it took."""


def least_step_slots(scenario: Scenario) -> float:
    """Shorter steps would need too many nodes."""
    supply = scenario.keys.supply
    if isinstance(supply, Regimes) and supply.switches is None:
        return min(scenario.slots, supply.cycle_s / scenario.slot_s) / _MOST_NODES
    return 1.0 if _is_modulated(scenario) else scenario.slots / _MOST_NODES


def supply_of(scenario: Scenario, edges: IntArray, step_slots: int) -> Supply:
    supply = scenario.keys.supply
    if isinstance(supply, Regimes) and supply.switches is None:
        return _Cycles(scenario, supply, edges, step_slots)
    if isinstance(supply, Pmf | Markov) and _is_modulated(scenario):
        return _Modulated(scenario, supply, edges, step_slots)
    return _Foreseen(scenario, edges, step_slots)


def _is_modulated(scenario: Scenario) -> bool:
    supply = scenario.keys.supply
    return isinstance(supply, Pmf) or (
        isinstance(supply, Markov) and len(supply.states) <= MOST_PHASES
    )


class _Foreseen(Supply):
    """No surprises: a node is a step."""

    def __init__(self, scenario: Scenario, edges: IntArray, step_slots: int) -> None:
        supply, frame, streams = scenario.keys.supply, scenario.frame, supply_streams(0)
        if isinstance(supply, Regimes):
            bits = supply.expected_bits(frame, streams)
        elif isinstance(supply, Markov):
            bits = np.full(frame.slots, supply.mean(frame))
        else:
            bits = np.asarray(supply.sample(frame, streams), np.float64)
        inflow = (np.add.reduceat(bits, edges[:-1]) * step_slots / np.diff(edges))[:, None]
        self.nodes = Branches(np.arange(1, len(edges))[:, None], np.ones_like(inflow), inflow)

    def path(self, trace: Trace, seed: int) -> tuple[Branches, IntArray]:
        return self.nodes, np.zeros(len(self.nodes.chances), np.int64)


class _Modulated(Supply):
    """A node is a step and the chain's state in the slot before it.

    Only the last steps of a long run have nodes; the earlier ones borrow the first of those.
    """

    def __init__(
        self, scenario: Scenario, supply: Pmf | Markov, edges: IntArray, step_slots: int
    ) -> None:
        self.supply, self.edges, self.frame = supply, edges, scenario.frame
        self.model = supply.markov_model(scenario.frame)
        self.phases = len(self.model.transitions)
        most = max(2, min(_MOST_OUTCOMES, MOST_PHASES // self.phases))
        self.outcomes = modulated_outcomes(self.model, step_slots, most)
        self.kept = min(len(edges) - 1, max(_MOST_NODES // self.phases**2, 50))
        steps, phases = np.divmod(np.arange(self.kept * self.phases), self.phases)
        self.nodes = self._branches(steps, phases)

    def _branches(self, steps: IntArray, phases: IntArray) -> Branches:
        chances = self.outcomes.chances[phases].reshape(len(steps), -1)
        next_phase = np.repeat(np.arange(self.phases), self.outcomes.chances.shape[-1])
        successors = (steps[:, None] + 1) * self.phases + next_phase
        inflow = self.outcomes.amount[phases].reshape(chances.shape).clip(min=0)
        return Branches(successors.clip(max=self.kept * self.phases), chances, inflow)

    def path(self, trace: Trace, seed: int) -> tuple[Branches, IntArray]:
        steps, bins = len(self.edges) - 1, self.outcomes.chances.shape[-1]
        last = np.zeros(steps, np.int64)
        if isinstance(self.supply, Markov):
            last = next(self.supply.phases(self.frame, supply_streams(seed)))[self.edges[1:] - 1]
        before = np.append(0, last[:-1])
        drawn_bits = trace.supply_bits
        if trace.scenario.keys.cut_off_s is not None:  # the chances are those of the uncut supply
            drawn_bits = np.asarray(self.supply.sample(self.frame, supply_streams(seed)), np.int64)
        sums = np.add.reduceat(self.outcomes.level_of(drawn_bits), self.edges[:-1])
        taken = last * bins + self.outcomes.taken(before, sums)
        branches = self._branches((np.arange(steps) + self.kept - steps).clip(min=0), before)
        # The first step may be short. It tells only the state, which starts in its long-run law.
        taken[0] = last[0] * bins
        branches.chances[0] = np.kron(self.model.phase_shares, np.eye(bins)[0])
        branches.inflow_bits[0] = self.model.value_shares @ self.model.values * self.edges[1]
        return branches, taken


class _Cycles(Supply):
    """Stage 3 i is normal up to the degradation of cycle i; the next two are that and the outage.

    A stage ends a uniform time after its *origin*: the start of its cycle if it is normal, else
    its own start. A node is a stage, its origin roughly, and the time since. Only the last cycles
    have nodes; the earlier ones borrow the first of those.
    """

    def __init__(
        self, scenario: Scenario, supply: Regimes, edges: IntArray, step_slots: int
    ) -> None:
        self.supply, self.frame = supply, scenario.frame
        self.starts_s, self.step_s = edges[:-1] * scenario.slot_s, step_slots * scenario.slot_s
        self.lengths_s = np.diff(edges) * scenario.slot_s
        self.stages = stages = Stages.of(supply, unit_s=1.0)
        self.step_bits = stages.bits * self.step_s
        cycles = math.ceil(self.frame.duration_s / supply.cycle_s)
        self.first_cycle = max(0, cycles - _LAST_CYCLES)
        self.end_s = self.frame.duration_s - self.first_cycle * supply.cycle_s
        cycle, kind = np.divmod(np.arange(3 * (cycles - self.first_cycle) + 1), 3)
        earliest, latest = (np.append(0, ends.cumsum()) for ends in (stages.least, stages.most))
        self.origin_s = cycle * supply.cycle_s + earliest[kind]
        self.bins = np.where(latest[kind] > earliest[kind], _START_BINS, 1)
        self.bin_s = (latest - earliest)[kind] / self.bins
        waited_s = earliest[3] - supply.cycle_s if cycles > 1 else 0.0
        self.first_age_s = np.where(kind > 0, self.step_s / 2, waited_s)
        self.first_age_s[-1] = earliest[3] - supply.cycle_s
        oldest_s = np.minimum(stages.most[kind], self.end_s - self.origin_s)
        self.ages = ((oldest_s - self.first_age_s) / self.step_s + 1.5).astype(np.int64).clip(min=1)
        self.first_node = np.append(0, (self.bins * self.ages).cumsum())

        stage = np.repeat(np.arange(len(kind)), self.bins * self.ages)
        start_bin, age = np.divmod(np.arange(len(stage)) - self.first_node[stage], self.ages[stage])
        origin_s = self.origin_s[stage] + (start_bin + 0.5) * self.bin_s[stage]
        age_s = self.first_age_s[stage] + age * self.step_s
        self.nodes = self._branches(stage, origin_s, age_s, self._hazard(stage, age_s, self.step_s))

    def _hazard(
        self, stage: IntArray, age_s: FloatArray, length_s: FloatArray | float
    ) -> FloatArray:
        """The chance that a stage which has lasted `age_s` ends within `length_s`."""
        before, after = (self.stages.survival(stage, age) for age in (age_s, age_s + length_s))
        return hazard(before, after)

    def _node(self, stage: IntArray, origin_s: FloatArray, age_s: FloatArray) -> IntArray:
        stage = stage.clip(max=len(self.bins) - 1)
        start_bin = (origin_s - self.origin_s[stage]) / np.maximum(self.bin_s[stage], 1e-9)
        start_bin = start_bin.clip(0, self.bins[stage] - 1).astype(np.int64)
        age = np.rint((age_s - self.first_age_s[stage]) / self.step_s).astype(np.int64)
        node = self.first_node[stage] + start_bin * self.ages[stage]
        node += age.clip(0, self.ages[stage] - 1)
        within_run = origin_s + age_s < self.end_s - self.step_s / 2
        return np.asarray(np.where(within_run, node, self.first_node[-1]))

    def _branches(
        self, stage: IntArray, origin_s: FloatArray, age_s: FloatArray, ending: FloatArray
    ) -> Branches:
        """The stage goes on, or ends in the middle of the step."""
        clock_s, after = origin_s + age_s + self.step_s, stage + 1
        new_s = np.where(after % 3, clock_s - self.step_s / 2, after // 3 * self.supply.cycle_s)
        successors = (
            self._node(stage, origin_s, age_s + self.step_s),
            self._node(after, new_s, clock_s - new_s),
        )
        bits = self.step_bits[stage % 3]
        return Branches(
            np.column_stack(successors),
            np.column_stack([1 - ending, ending]),
            np.column_stack([bits, (bits + self.step_bits[after % 3]) / 2]),
        )

    def path(self, trace: Trace, seed: int) -> tuple[Branches, IntArray]:
        ends_s = self.supply.cycle_switches_s(supply_streams(seed), 0.0, self.frame.duration_s)
        stage = np.searchsorted(ends_s, self.starts_s)  # it has not ended before the step
        cycle_s = self.supply.cycle_s
        origin_s = np.where(stage % 3, ends_s[stage - 1], stage // 3 * cycle_s)
        age_s = self.starts_s - origin_s
        ended = np.append(stage[1:], np.searchsorted(ends_s, self.frame.duration_s)) > stage
        ending = self._hazard(stage, age_s, self.lengths_s)
        # A fixed length is no surprise, whichever way its sum rounds.
        ending = np.where((self.stages.least == self.stages.most)[stage % 3], ended, ending)
        skipped = np.minimum(stage // 3, self.first_cycle)
        branches = self._branches(stage - 3 * skipped, origin_s - skipped * cycle_s, age_s, ending)
        return branches, ended.astype(np.int64)
