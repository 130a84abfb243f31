"""The runs at each size, and which of them a scheduler succeeds in, found with few simulations.

A search takes a run that succeeded at one size to succeed at easier ones, and one that failed to
fail at harder ones. So it runs most seeds once, and only the hardest again.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from analysis.sizing.axes import SizeAxis, changed, size_of
from analysis.sizing.target import Target
from lyapunov_qkd.display.progress import report, reporting_to
from lyapunov_qkd.scenario import stochastic
from lyapunov_qkd.scenario.trace import Trace, draw_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import Policy
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.metrics import allowed_discards
from lyapunov_qkd.simulation.paired import runs_at_once
from lyapunov_qkd.simulation.threads import in_threads

_Result = TypeVar("_Result")
_CHECKS = 6  # in each run, of whether it has failed already
_PILOT_SHARE, _LEAST_PILOT = 1 / 4, 16  # of the seeds; and in seeds, once some have been run
_PILOT_CAUTION = 2.4  # standard deviations of the pilot's failures
ROUGH = 5e-3  # the tolerance of a search that only says where to look


class SizingEffort(NamedTuple):
    """How much work a sizing may take."""

    policies: Sequence[Policy] | None = None  # to choose from; by default the usual ones
    most_runs: int | None = None  # by default, from the next two
    expected_failures: int = 50  # the precision of a quantile follows the runs beyond it
    most_slots: float = 1.5e8  # in all those runs together, counted for each link
    close_enough: float = 1.03  # few runs do, if they show the share missed at this much less
    tolerance: float = 1e-3  # of the searches
    bound_runs: int | None = None  # by default, the target's `runs`
    back_to_back: bool = True
    curve: bool = True  # also find the share at other sizes, and where it reaches the target
    hardest_run: bool = True


class Progress:
    """It counts to 100 for each of so many `sizings`.

    The length of a search is not known beforehand, so each run covers a share of the way that is
    left to the end of its stage.
    """

    def __init__(self, sizings: int = 1) -> None:
        self._total, self._done, self._stage_end, self._pace = 100 * sizings, 0.0, 0.0, 0.0

    def begin_stage(self, percent: int, likely_runs: int = 1) -> None:
        self._done, self._stage_end = self._stage_end, self._stage_end + percent
        self._pace = 2 / (likely_runs + 2)
        report("Sizing", int(self._done), self._total)

    def count_run(self) -> None:
        self._done += self._pace * (self._stage_end - self._done)
        report("Sizing", min(int(self._done), int(self._stage_end) - 1), self._total)


class SizedRuns:
    """The scenario and its traces along an axis."""

    def __init__(self, axis: SizeAxis, target: Target, effort: SizingEffort, progress: Progress):
        self.axis, self.target, self.effort, self.progress = axis, target, effort, progress
        self.scenario = lru_cache(64)(lambda at: changed(axis.scenario, axis.settings(at)))
        self.trace = lru_cache(2)(self._trace)

    def _trace(self, position: int, seed: int) -> Trace:
        axis = self.axis
        redrawn = axis.quantity == "key-rate" and len(axis.links) == len(axis.scenario.stores)
        return draw_trace(self.scenario(position), seed, keep_supply=not redrawn)

    def each(
        self, work: Callable[[int], _Result], seeds: Sequence[int], *schedulers: Scheduler
    ) -> Iterator[tuple[int, _Result]]:
        """On all cores, in order. `work` must keep no state, since it may run ahead in vain."""

        def quietly(seed: int) -> tuple[int, _Result]:
            with reporting_to(None):
                return seed, work(seed)

        for result in in_threads(quietly, seeds, runs_at_once(self.axis.scenario, *schedulers)):
            self.progress.count_run()
            yield result

    def size(self, position: int) -> float:
        """As the axis has it, unless whole bits in a cycle or in several stores change that."""
        axis, scenario = self.axis, self.scenario(position)
        cycles = any(isinstance(scenario.stores[n].supply, stochastic.Sequence) for n in axis.links)
        if axis.quantity == "store" or (axis.quantity == "key-rate" and cycles):
            return size_of(scenario, axis.quantity, axis.links)
        return axis.size(position)


class Successes:
    """One scheduler's runs along an axis."""

    def __init__(self, runs: SizedRuns, scheduler: Scheduler) -> None:
        self.runs, self.scheduler = runs, scheduler
        self.passed_at: dict[int, float] = {}  # by seed, the hardest position that it passed
        self.failed_at: dict[int, float] = {}  # and the easiest that it failed
        self._simulated: dict[tuple[int, int], bool] = {}

    def succeeds(self, position: int, seed: int) -> bool:
        """A run is given up once it has discarded more than a quota allows in all."""
        trace = self.runs.trace(position, seed)
        arrived = np.einsum("tc->c", trace.arrivals, dtype=np.int64)
        allowed = list(map(allowed_discards, trace.scenario.table.quota.tolist(), arrived))
        driver = Driver(trace.scenario, self.scheduler, trace)
        for check in range(1, _CHECKS + 1):
            driver.run(trace, trace.slots * check // _CHECKS)
            lost = sum(driver.engine[f"total_{how}"] for how in ("dropped", "expired", "refused"))
            if np.any(lost > np.array(allowed)):
                return False
        return True

    def failed_seeds(
        self, position: int, seeds: Iterable[int], most: float = math.inf, replay: bool = False
    ) -> list[int]:
        """It stops once `most` have failed. With `replay`, nothing follows from other positions."""
        failed, undecided = [], []
        for seed in self.hardest_first(seeds):
            known = self._simulated.get((position, seed)) if replay else self._taken(position, seed)
            if known is None:
                undecided.append(seed)
            elif not known:
                failed.append(seed)
        to_run = undecided if len(failed) < most else []
        for seed, met in self.runs.each(partial(self.succeeds, position), to_run, self.scheduler):
            self._simulated[position, seed] = met
            if self._taken(position, seed) is None:
                (self.passed_at if met else self.failed_at)[seed] = position
            failed += [] if met else [seed]
            if len(failed) >= most:
                break
        return sorted(failed)

    def _taken(self, position: int, seed: int) -> bool | None:
        """The outcome that follows from those at other positions, if one does."""
        if position >= self.passed_at.get(seed, math.inf):
            return True
        return False if position <= self.failed_at.get(seed, -math.inf) else None

    def fails(self, position: int, seeds: Iterable[int], count: int, replay: bool = False) -> bool:
        """Whether at least so many runs fail."""
        return len(self.failed_seeds(position, seeds, count, replay)) >= count

    def hardest_first(self, seeds: Iterable[int]) -> list[int]:
        return sorted(seeds, key=lambda seed: -self.failed_at.get(seed, -math.inf))

    def least_position(
        self, seeds: Sequence[int], allowed: int, start: int, tolerance: float
    ) -> int | None:
        """The hardest position at which at most `allowed` runs fail; None if there is none.

        A pilot on the first seeds, with more failures allowed, finds a position that is no easier
        and that most runs pass at once. Bisection follows, once the answer has been bracketed.
        """
        axis, factor, position, share = self.runs.axis, 1.03, start, allowed / len(seeds)
        pilot, tried = seeds[: int(len(seeds) * _PILOT_SHARE)], {*self.passed_at, *self.failed_at}
        if len(pilot) >= (_LEAST_PILOT if tried else 1) and set(seeds) - tried:
            usual = len(pilot) * share
            most = min(usual + _PILOT_CAUTION * math.sqrt(usual * (1 - share)), len(pilot) - 1)
            found = self.least_position(pilot, int(most), start, max(tolerance, ROUGH))
            position = axis.easiest if found is None else found
        while True:
            self.failed_seeds(position, seeds)
            low = sorted(self.failed_at.get(seed, -math.inf) for seed in seeds)[-allowed - 1]
            high = sorted(self.passed_at.get(seed, math.inf) for seed in seeds)[-allowed - 1]
            if low >= axis.easiest:
                return None
            if high <= axis.hardest:
                return axis.hardest
            if high == math.inf:
                # The hardest run so far suggests how far to go.
                known = max(self.passed_at.values(), default=low)
                position = max(axis.eased(int(low), factor), int(low + known) // 2)
            elif low == -math.inf:
                position = axis.eased(int(high), 1 / factor)
            elif high > axis.eased(int(low), 1 + tolerance):
                position = int(low + high) // 2
            else:
                return int(high)
            factor = min(factor**2, 16)
