"""Every scheduler on the same traces, with the bounds that it is held to."""

from collections.abc import Mapping
from dataclasses import dataclass

from analysis.bounds.optimum import optimum
from analysis.bounds.scenario_bounds import RunBounds
from analysis.longrun.cycles import has_steady_state
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.comparison import Comparison, compare
from lyapunov_qkd.simulation.seeds import fresh_seeds
from lyapunov_qkd.simulation.simulator import simulate

_LEADERS = 3
_MOST_SLOTS_KEPT = 2_000_000
_STEADY_SLOTS_KEPT = 600  # a steady run looks alike throughout, and averaging would flatten it


@dataclass(frozen=True, eq=False)
class Standings:
    """`store_bits` is K(t) under some schedulers on `example`, the start of the first run."""

    comparison: Comparison
    bounds: RunBounds
    own: tuple[str, ...]  # the labels that the user asked for
    optimum: float | None  # J* with quotas, where it is known and these runs sample the long run
    example: Trace
    store_bits: Mapping[str, IntArray]
    fresh: Comparison  # the leaders again, on seeds that had no part in ranking them


def standings(
    comparison: Comparison,
    schedulers: Mapping[str, Scheduler],
    bounds: RunBounds,
    own: tuple[str, ...] = (),
) -> Standings:
    scenario = comparison.scenario
    steady, trace = has_steady_state(scenario), make_trace(scenario, comparison.seeds[0])
    if (most := _STEADY_SLOTS_KEPT if steady else _MOST_SLOTS_KEPT) < trace.slots:
        trace = trace.window(0, most)
    stores = {
        label: simulate(trace, schedulers[label], record=True).history.store_bits
        for label in dict.fromkeys(["priority", "key-aware", "dpp", real(comparison)[0], *own])
        if label in schedulers and not schedulers[label].unbounded_key
    }
    leaders = {label: schedulers[label] for label in real(comparison)[:_LEADERS]}
    fresh = compare(scenario, leaders, fresh_seeds(comparison.seeds))
    least = optimum(scenario).cost if steady else None
    return Standings(comparison, bounds, own, least, trace, stores, fresh)


def real(comparison: Comparison) -> list[str]:
    """The ranking, without any run that had unbounded key."""
    return [label for label in comparison.ranking() if not comparison.runs[label][0].unbounded_key]
