"""The scenario and its runs at any position of an axis."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

from analysis.sizing.axes import Axis
from analysis.sizing.target import Target
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import InputWarning
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Sequence
from lyapunov_qkd.trace import Trace, draw_supply, make_trace

_CACHE_BYTES = 250e6

Draws = Callable[[int], Trace]


def kept_draws(scenario: Scenario) -> Draws:
    """The scenario's trace for a seed, kept for as many seeds as fit the cache."""
    return lru_cache(_traces_that_fit(scenario))(partial(make_trace, scenario))


def _traces_that_fit(scenario: Scenario) -> int:
    return max(1, int(_CACHE_BYTES / scenario.slots / (4 * len(scenario.classes) + 8)))


class Runs:
    """Gives what `make_trace` would, but draws again only what the position changes.

    `draws` are those of a scenario with the same traffic and supply, which sizings may share.
    """

    def __init__(self, axis: Axis, target: Target, draws: Draws | None = None) -> None:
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
            measured = isinstance(trace.scenario.keys.supply, LogSupply)
            trace = replace(trace, supply_bits=self._supply(position, 0 if measured else seed))
        return trace

    def size(self, position: int) -> float:
        """As the axis has it, unless a cycle of whole bits falls a little short of that."""
        scenario = self.scenario(position)
        if self.axis.quantity == "key-rate" and isinstance(scenario.keys.supply, Sequence):
            return mean_rate_bps(scenario)
        return self.axis.size(position)

    def _scenario(self, position: int) -> Scenario:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # said once, not at every size
            return self.axis.scenario.override(self.axis.settings(position))

    def _draw_fleet(self, position: int, seed: int) -> Trace:
        return make_trace(self.scenario(position), seed)

    def _draw_supply(self, position: int, seed: int) -> IntArray:
        return draw_supply(self.scenario(position), seed)


def mean_rate_bps(scenario: Scenario) -> float:
    return float(f"{scenario.mean_supply_bits / scenario.slot_s:.14g}")
