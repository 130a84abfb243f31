"""The runs at each size, and which of them a scheduler succeeds in, found with few simulations.

A run that succeeded at one size is taken to succeed at easier ones, and one that failed to fail at
harder ones. So most seeds are run once, and only the hardest are run again.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

from analysis.sizing.axes import SizeAxis, size_of
from analysis.sizing.target import Target
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputWarning
from lyapunov_qkd.scenario import stochastic
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, draw_supply, make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.simulator import simulate

_CACHE_BYTES = 250e6
_PILOT_SHARE = 1 / 6  # of the seeds
_PILOT_CAUTION = 2.5  # times the share of failures that is sought

Draws = Callable[[int], Trace]


def kept_draws(scenario: Scenario) -> Draws:
    """The scenario's trace for a seed, kept for as many seeds as fit the cache."""
    return lru_cache(_traces_that_fit(scenario))(partial(make_trace, scenario))


def _traces_that_fit(scenario: Scenario) -> int:
    slot_bytes = 4 * len(scenario.classes) + 8 * len(scenario.stores)
    return max(1, int(_CACHE_BYTES / scenario.slots / slot_bytes))


class SizedRuns:
    """Gives what `make_trace` would, but draws again only what the position changes.

    `draws` are those of a scenario with the same traffic and supply, which sizings may share.
    """

    def __init__(self, axis: SizeAxis, target: Target, draws: Draws | None = None) -> None:
        self.axis, self.target = axis, target
        kept = min(8, _traces_that_fit(axis.scenario))
        self.scenario = lru_cache(64)(self._scenario)
        self._draws = draws or kept_draws(axis.scenario)
        self._fleet = lru_cache(kept)(self._draw_fleet)
        self._supply = lru_cache(kept)(self._draw_supply)

    def trace(self, position: int, seed: int) -> Trace:
        if self.axis.quantity == "terminals":
            return self._fleet(position, seed)
        # Success does not ask for totals by regime, which take time.
        trace = replace(self._draws(seed), scenario=self.scenario(position), regimes=())
        if self.axis.quantity == "key-rate":
            measured = all(isinstance(keys.supply, LogSupply) for keys in trace.scenario.stores)
            trace = replace(trace, supply_bits=self._supply(position, 0 if measured else seed))
        return trace

    def size(self, position: int) -> float:
        """As the axis has it, unless whole bits in a cycle or in several stores change that."""
        axis, scenario = self.axis, self.scenario(position)
        cycles = any(isinstance(scenario.stores[n].supply, stochastic.Sequence) for n in axis.links)
        if axis.quantity == "store" or (axis.quantity == "key-rate" and cycles):
            return size_of(scenario, axis.quantity, axis.links)
        return axis.size(position)

    def _scenario(self, position: int) -> Scenario:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # said once, not at every size
            return self.axis.scenario.override(self.axis.settings(position))

    def _draw_fleet(self, position: int, seed: int) -> Trace:
        return make_trace(self.scenario(position), seed)

    def _draw_supply(self, position: int, seed: int) -> IntArray:
        return draw_supply(self.scenario(position), seed)


class Successes:
    """One scheduler's runs along an axis."""

    def __init__(self, runs: SizedRuns, scheduler: Scheduler) -> None:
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
