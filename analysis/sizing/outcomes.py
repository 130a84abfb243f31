"""Which runs a scheduler succeeds in, at which sizes, found with few simulations.

A run that succeeded at one size is taken to succeed at easier ones, and one that failed to fail at
harder ones. So most seeds are run once, and only the hardest are run again.
"""

import math
from collections.abc import Iterable, Sequence

from analysis.sizing.runs import Runs
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.simulator import simulate

_PILOT_SHARE = 1 / 6  # of the seeds
_PILOT_CAUTION = 2.5  # times the share of failures that is sought


class Outcomes:
    """One scheduler's runs along an axis."""

    def __init__(self, runs: Runs, scheduler: Scheduler) -> None:
        self.runs, self.scheduler = runs, scheduler
        self.passed_at: dict[int, int] = {}  # by seed, the hardest position that it passed
        self._failed_at: dict[int, int] = {}  # and the easiest that it failed
        self._simulated: dict[tuple[int, int], bool] = {}

    def replayed(self, position: int, seed: int) -> bool:
        """Whether the run succeeds at this very position, with nothing assumed."""
        if (position, seed) not in self._simulated:
            run = simulate(self.runs.trace(position, seed), self.scheduler)
            self._simulated[position, seed] = run.quotas_met
        return self._simulated[position, seed]

    def passes(self, position: int, seed: int) -> bool:
        if self._failed_at.get(seed, -math.inf) < position < self.passed_at.get(seed, math.inf):
            known = self.passed_at if self.replayed(position, seed) else self._failed_at
            known[seed] = position
        return position >= self.passed_at.get(seed, math.inf)

    def failed_seeds(self, position: int, seeds: Sequence[int]) -> list[int]:
        return [seed for seed in steps(seeds, "Runs") if not self.passes(position, seed)]

    def fails(self, position: int, seeds: Sequence[int], failures: int) -> bool:
        """Whether at least so many runs fail; stops as soon as they have."""
        found = 0
        for seed in self.hardest_first(seeds):
            if (found := found + (not self.passes(position, seed))) >= failures:
                return True
        return False

    def hardest_first(self, seeds: Iterable[int]) -> list[int]:
        return sorted(seeds, key=lambda seed: -self._failed_at.get(seed, -math.inf))

    def least_position(
        self, seeds: Sequence[int], allowed: int, start: int, tolerance: float
    ) -> int | None:
        """The hardest position at which at most `allowed` runs fail; None if there is none.

        A pilot on some of the seeds finds a slightly harder position, which most runs pass at once.
        Only those that fail there are run again.
        """
        if count := int(len(seeds) * _PILOT_SHARE):
            share = allowed / len(seeds)
            lenient = min(allowed, int(count * min(_PILOT_CAUTION * share, (1 + share) / 2)))
            pilot = self.least_position(seeds[:count], lenient, start, tolerance)
            start = self.runs.axis.easiest if pilot is None else pilot
        return self._search(seeds, allowed, start, tolerance)

    def _search(
        self, seeds: Sequence[int], allowed: int, start: int, tolerance: float
    ) -> int | None:
        """Bisect, once a position that is too hard and one that is not have been found."""
        axis = self.runs.axis

        def bracket() -> tuple[float, float]:
            """The easiest position known to be too hard, and the hardest known not to be."""
            low = sorted(self._failed_at.get(seed, -math.inf) for seed in seeds)[-allowed - 1]
            return low, sorted(self.passed_at.get(seed, math.inf) for seed in seeds)[-allowed - 1]

        position, factor = start, 1.03
        while True:
            self.failed_seeds(position, seeds)
            low, high = bracket()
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
