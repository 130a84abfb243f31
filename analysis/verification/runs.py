"""Independent runs of a given length, for what is asked of a run and not of its limit."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from analysis.longrun.confidence import joint_confidence
from analysis.verification.statistics import Growth
from analysis.verification.system import SystemUnderTest, if_possible, with_slots
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.engine.state import Tally
from lyapunov_qkd.estimates import Estimate, ratio_of_means
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.simulator import Run, simulate

_DOUBLINGS = 7


@dataclass(frozen=True, eq=False)
class FiniteRuns:
    """Arrays are by seed, then by window or class. A span begins and ends at `marks`, or at 0."""

    scenario: Scenario
    runs: tuple[Run, ...]

    @property
    def slots(self) -> int:
        return self.scenario.slots

    @property
    def marks(self) -> list[int]:
        return _doubling_marks(self.slots)

    def tallies(self, start: int, stop: int) -> list[Tally]:
        return [r.checkpoints[stop].tally.plus(r.checkpoints[start].tally, -1) for r in self.runs]

    def mean_debt(self, start: int, stop: int) -> FloatArray:
        return np.array([tally.virtual / tally.slots for tally in self.tallies(start, stop)])

    def growth(self, level: float) -> list[Growth]:
        """Of each class's U, over windows that double in length."""
        means = np.stack([self.mean_debt(*window) for window in pairwise(self.marks)], axis=1)
        classes = means.shape[2]
        confidence = joint_confidence(level, 3 * classes)
        return [Growth.of(self.marks[1:], means[:, :, c], confidence) for c in range(classes)]

    def shares(self, level: float, start: int = 0) -> dict[int, Estimate]:
        """The delivered share of each class that has traffic, from slot `start` on."""
        tallies = self.tallies(start, self.slots)
        served = np.array([[counts.sum() for counts in t.delay_counts] for t in tallies])
        decided = served + np.array([t.dropped + t.expired + t.refused for t in tallies])
        busy = np.flatnonzero(decided.any(axis=0)).tolist()
        confidence = joint_confidence(level, len(busy))
        return {c: ratio_of_means(served[:, c], decided[:, c], confidence) for c in busy}


def _doubling_marks(slots: int) -> list[int]:
    return sorted({slots >> shift for shift in range(_DOUBLINGS + 1)} - {0})


def runs_of(
    system: SystemUnderTest, variant: Scenario, slots: int, V: float | None = None
) -> FiniteRuns:
    """Run the scheduler, at `V` if it has a weight, on each seed's trace of `slots` slots."""
    scenario, marks = with_slots(variant, slots), _doubling_marks(slots)
    scheduler = system.scheduler if V is None else system.at(V)
    traces = (system.environment.trace(scenario, seed) for seed in system.seeds_for(slots))
    return FiniteRuns(scenario, tuple(simulate(trace, scheduler, marks=marks) for trace in traces))


def runs_if_possible(
    system: SystemUnderTest, change: Callable[[], Scenario], slots: int, V: float | None = None
) -> FiniteRuns | None:
    """None if the change gives no valid scenario, or one that the scheduler cannot run on."""
    return if_possible(lambda: runs_of(system, change(), slots, V))
