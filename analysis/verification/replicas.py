"""Independent runs of one setting, and what they say about its long run.

The first half of each run is warm-up, so a longer run has a longer one. `has_settled` tells
whether that was enough.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from analysis.verification.loads import load_of
from analysis.verification.results import Verdict
from analysis.verification.statistics import Growth, joint_confidence
from analysis.verification.system import SystemUnderTest, if_possible, with_slots
from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.engine.state import Tally
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulator import Run, simulate

QUOTA_TOLERANCE = 0.001  # a binding quota is met exactly, so no run could show a share above it
STILL_STARTING = " The start-up may not be over; raise the budget."
_DOUBLINGS = 7
_LEAST_DEADLINES = 20  # in a run, for the queues to have forgotten that they began empty
_DEBT_DRIFT = 0.02  # of its level, between the second quarter and the last
_STORE_DRIFT = 0.001  # of the mean supply


@dataclass(frozen=True, eq=False)
class Replicas:
    """Arrays are by seed, then by window or class."""

    scenario: Scenario
    runs: tuple[Run, ...]

    @property
    def slots(self) -> int:
        return self.scenario.slots

    @property
    def warm_up_slots(self) -> int:
        return self.slots // 2

    def tallies(self, start: int, stop: int) -> list[Tally]:
        return [r.checkpoints[stop].tally.plus(r.checkpoints[start].tally, -1) for r in self.runs]

    @cached_property
    def measured(self) -> list[Tally]:
        return self.tallies(self.warm_up_slots, self.slots)

    def mean_debt(self, start: int, stop: int) -> FloatArray:
        """The mean of U between two marks."""
        sums = (
            r.checkpoints[stop].tally.virtual - r.checkpoints[start].tally.virtual
            for r in self.runs
        )
        return np.asarray(np.array(list(sums)) / (stop - start))

    @cached_property
    def debt(self) -> FloatArray:
        return self.mean_debt(self.warm_up_slots, self.slots)

    @property
    def backlog(self) -> FloatArray:
        """The mean of the sum of Q + U."""
        return np.array([(t.waiting.sum() + t.virtual.sum()) / t.slots for t in self.measured])

    def growth(self, level: float) -> list[Growth]:
        """Of each class's U, over windows that double in length."""
        edges = doubling_marks(self.slots)
        means = np.stack([self.mean_debt(*window) for window in pairwise(edges)], axis=1)
        classes = means.shape[2]
        confidence = joint_confidence(level, 3 * classes)
        return [Growth.of(edges[1:], means[:, :, c], confidence) for c in range(classes)]

    def shares(self, level: float, start: int | None = None) -> dict[int, Estimate]:
        """The delivered share of each class that has traffic, after the warm-up or from `start`."""
        tallies = self.measured if start is None else self.tallies(start, self.slots)
        served = np.array([[counts.sum() for counts in t.delay_counts] for t in tallies])
        settled = served + np.array([t.dropped + t.expired + t.refused for t in tallies])
        busy = np.flatnonzero(settled.any(axis=0)).tolist()
        confidence = joint_confidence(level, len(busy))
        return {c: ratio_of_means(served[:, c], settled[:, c], confidence) for c in busy}

    @cached_property
    def store_has_settled(self) -> bool:
        if self.slots < _LEAST_DEADLINES * self.scenario.table.horizon.max():
            return False
        start, stop = self.warm_up_slots, self.slots
        change = [
            r.checkpoints[stop].store_bits - r.checkpoints[start].store_bits for r in self.runs
        ]
        allowed_bits = _STORE_DRIFT * self.scenario.mean_supply_bits * (stop - start)
        return not _clearly_beyond(np.array(change, np.float64), allowed_bits + 1)

    @cached_property
    def debt_is_moving(self) -> BoolArray:
        early = self.mean_debt(self.slots // 4, self.warm_up_slots)
        late = self.mean_debt(3 * self.slots // 4, self.slots)
        allowed = _DEBT_DRIFT * (1 + late.mean(axis=0))
        return np.array(
            [_clearly_beyond(*pair) for pair in zip((late - early).T, allowed, strict=True)]
        )

    @property
    def debt_is_past_start_up(self) -> BoolArray:
        """Whether U is above any level that a scheduler with this V might be climbing to.

        At U_c = V k_c max_j (mu_j / k_j), class c outbids every class that has no debt.
        """
        table, V = self.scenario.table, self.runs[0].parameters.get("V", 0.0)
        outbidding = V * table.otp_bits * (table.drop_weight / table.cheapest_bits).max()
        return np.asarray(self.debt.mean(axis=0) > outbidding)

    @property
    def has_settled(self) -> bool:
        """Whether the start-up is over. A U that is past it and still growing never settles."""
        climbing = self.debt_is_moving & ~self.debt_is_past_start_up
        return self.store_has_settled and not climbing.any()


def doubling_marks(slots: int) -> list[int]:
    return sorted({slots >> shift for shift in range(_DOUBLINGS + 1)})


def replicate(
    system: SystemUnderTest, variant: Scenario, slots: int, V: float | None = None
) -> Replicas:
    """Run the scheduler, at `V` if it has one, on each seed's trace of `slots` slots."""
    V = V if system.has_v else None

    def run() -> Replicas:
        scenario = with_slots(variant, slots)
        scheduler = system.scheduler if V is None else system.scheduler.with_parameters(V=V)
        marks = [*doubling_marks(slots), 3 * slots // 4]
        traces = (system.environment.trace(scenario, seed) for seed in system.seeds_for(slots))
        return Replicas(scenario, tuple(simulate(t, scheduler, marks=marks) for t in traces))

    return system.once(("replicas", variant, slots, V), run)


def replicate_changed(
    system: SystemUnderTest, change: Callable[[], Scenario], slots: int, V: float | None = None
) -> Replicas | None:
    """None if the change gives no valid scenario, or one that the scheduler cannot run on."""
    return if_possible(lambda: replicate(system, change(), slots, V))


def judge_growth(replicas: Replicas, level: float) -> tuple[Verdict, str, dict[str, Estimate]]:
    """A verdict on "U is strongly stable", its evidence, and each class's exponent.

    Off the boundary a stable queue may spread like sqrt(T) for a long time before it levels off,
    so there only linear growth refutes.
    """
    names, growths = replicas.scenario.table.names, replicas.growth(level)
    on_boundary = load_of(replicas.scenario) == 1
    exponents = {name: growth.recent for name, growth in zip(names, growths, strict=True)}
    debts = replicas.debt.mean(axis=0)
    growing = np.array([g.is_unbounded if on_boundary else g.is_linear for g in growths])
    runaway = growing & replicas.debt_is_past_start_up & replicas.store_has_settled
    unsure = np.array([not growth.is_bounded for growth in growths])
    c = max(range(len(names)), key=lambda c: (runaway[c], unsure[c], debts[c]))
    text = (
        f"U of {names[c]} {growths[c]}; its mean is {estimate(replicas.debt[:, c])} over the "
        f"second half of {replicas.slots:,} slots."
    )
    if runaway.any():
        return Verdict.REFUTED, text, exponents
    if unsure.any() or not replicas.store_has_settled:
        return Verdict.INCONCLUSIVE, text + STILL_STARTING, exponents
    return Verdict.SUPPORTED, f"{text} No other U grows.", exponents


def judge_share(share: Estimate, quota: float) -> Verdict:
    least = quota - QUOTA_TOLERANCE
    if quota == 0 or share.low >= least:
        return Verdict.SUPPORTED
    return Verdict.REFUTED if share.high < least else Verdict.INCONCLUSIVE


def _clearly_beyond(changes: FloatArray, allowed: float) -> bool:
    change = estimate(changes)
    return change.low > allowed or change.high < -allowed
