"""The scenario and its runs at any position of an axis."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

from analysis.sizing.axes import Axis, size_of
from analysis.sizing.target import Target
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import InputWarning
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Sequence
from lyapunov_qkd.scenario.trace import Trace, draw_supply, make_trace

_CACHE_BYTES = 250e6

Draws = Callable[[int], Trace]


def kept_draws(scenario: Scenario) -> Draws:
    """The scenario's trace for a seed, kept for as many seeds as fit the cache."""
    return lru_cache(_traces_that_fit(scenario))(partial(make_trace, scenario))


def _traces_that_fit(scenario: Scenario) -> int:
    slot_bytes = 4 * len(scenario.classes) + 8 * len(scenario.stores)
    return max(1, int(_CACHE_BYTES / scenario.slots / slot_bytes))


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
            measured = all(isinstance(keys.supply, LogSupply) for keys in trace.scenario.stores)
            trace = replace(trace, supply_bits=self._supply(position, 0 if measured else seed))
        return trace

    def size(self, position: int) -> float:
        """As the axis has it, unless whole bits in a cycle or in several stores change that."""
        axis, scenario = self.axis, self.scenario(position)
        cycles = any(isinstance(scenario.stores[n].supply, Sequence) for n in axis.links)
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
