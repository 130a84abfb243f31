"""Independent runs of a given length, for what is asked of a run and not of its limit."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from analysis.verification.system import SystemUnderTest, with_slots
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.engine.state import Tally
from lyapunov_qkd.estimates import (
    Estimate,
    fit_exponent,
    joint_confidence,
    ratio_of_means,
    show_exponent,
)
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.paired import paired_runs
from lyapunov_qkd.simulation.simulator import Run, simulate

_DOUBLINGS = 7


@dataclass(frozen=True, eq=False)
class FiniteRuns:
    """Arrays are by seed and class. A span begins and ends at `marks`, which double, or at 0."""

    scenario: Scenario
    marks: list[int]
    runs: tuple[Run, ...]

    def tallies(self, start: int, stop: int) -> list[Tally]:
        return [r.checkpoints[stop].tally.plus(r.checkpoints[start].tally, -1) for r in self.runs]

    def mean_debt(self, start: int, stop: int) -> FloatArray:
        return np.array([tally.virtual / tally.slots for tally in self.tallies(start, stop)])

    def growth(self, level: float) -> tuple[str, dict[str, Estimate]]:
        """How the largest U grew, in words, and each class's exponent."""
        means = np.stack([self.mean_debt(*window) for window in pairwise(self.marks)], axis=1)
        names, c = self.scenario.table.names, int(means[:, -1].mean(axis=0).argmax())
        confidence = joint_confidence(level, 3 * len(names))
        found = [growth_of(self.marks[1:], each.T, confidence) for each in means.T]
        exponents = {name: exponent for name, (_, exponent) in zip(names, found, strict=True)}
        return f"In runs of {self.marks[-1]:,} slots U of {names[c]} {found[c][0]}.", exponents

    def shares(self, level: float, start: int = 0) -> dict[int, Estimate]:
        """The delivered share of each class that has traffic, from slot `start` on."""
        tallies = self.tallies(start, self.marks[-1])
        served = np.array([[counts.sum() for counts in t.delay_counts] for t in tallies])
        decided = served + np.array([t.dropped + t.expired + t.refused for t in tallies])
        busy = np.flatnonzero(decided.any(axis=0)).tolist()
        confidence = joint_confidence(level, len(busy))
        return {c: ratio_of_means(served[:, c], decided[:, c], confidence) for c in busy}


def runs_of(
    system: SystemUnderTest, variant: Scenario, slots: int, V: float | None = None
) -> FiniteRuns:
    """Run the scheduler, at `V` if it has a weight, on each seed's trace of `slots` slots."""
    scenario, seeds = with_slots(variant, slots), system.seeds_for(slots)
    marks = sorted({slots >> shift for shift in range(_DOUBLINGS + 1)} - {0})
    runs = paired_runs(scenario, {V: system.at(V)}, seeds, partial(simulate, marks=marks), "Runs")
    return FiniteRuns(scenario, marks, runs[V])


def growth_of(times: ArrayLike, means: FloatArray, confidence: float) -> tuple[str, Estimate]:
    """How a queue grows with time, and its latest exponent, which is 0, 1/2 or 1 in theory.

    `means[seed, i]` is its mean in a window that ends at `times[i]`. The start-up does not reach
    the last 3 windows, a queue that swings widely needs 5, and it takes all to tell 1/2 from 0.
    """
    at, level = np.asarray(times), means + 1  # one more keeps an empty queue's logarithm finite
    recent, later, whole = (fit_exponent(at[-n:], level[:, -n:], confidence) for n in (3, 5, 0))
    words, shown = "shows no clear trend", recent
    if recent.mean < 0.25 and min(recent.high, later.high) < 0.25:
        words, shown = "stays bounded", recent if recent.high < 0.25 else later
    elif recent.low > 0.6:  # faster than any random walk without drift
        words = "grows like T"
    elif whole.low > 0.25:
        words, shown = f"grows {'like' if whole.low <= 0.5 else 'faster than'} sqrt(T)", whole
    return f"{words} (exponent {show_exponent(shown)})", recent
