"""Long-run values at each V with a store that grows with V, enlarged until no slot is short."""

from collections.abc import Mapping

import numpy as np

from analysis.bounds.drift import pad_bits_by_link
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.cycles import cycle_slots
from analysis.longrun.estimator import Effort, evaluate_cases
from analysis.longrun.lockstep import Lockstep
from analysis.longrun.replicas import Case
from analysis.longrun.results import Evaluation
from analysis.longrun.store import grown_store, with_sigmas_held
from analysis.longrun.stretches import Reading
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.driver import Driver

_ENLARGEMENT, _MOST_FACTOR = 4, 256
_PILOT_SEEDS, _PILOT_SLOTS = range(1000, 1004), 4_000


def with_growing_store(
    prices: FluidPrices, schedulers: Mapping[float, Scheduler], effort: Effort
) -> dict[float, Evaluation]:
    """Each scheduler, by its V, with the store for that V.

    The theorem needs a store that is never short. Where a run is short and a larger store can help,
    the store is enlarged and the runs begin again. Otherwise `short_share` tells how short it is.
    """
    schedulers = {V: with_sigmas_held(prices.scenario, each) for V, each in schedulers.items()}
    found: dict[float, Evaluation] = {}
    factors = dict.fromkeys(schedulers, 1)
    helped = {V for V, scheduler in schedulers.items() if _refills(prices, scheduler, V)}
    while factors:
        cases = [
            Case(
                grown_store(prices.scenario, schedulers[V], V, factor),
                schedulers[V],
                until_short=V in helped,
                needs_backlog=True,
            )
            for V, factor in factors.items()
        ]
        results = evaluate_cases(prices, cases, effort)
        found |= dict(zip(factors, results, strict=True))
        short = [V for V in factors if V in helped and found[V].ran_short]
        hopeless = {V for V in short if factors[V] >= _MOST_FACTOR}
        factors = {V: 1 if V in hopeless else _ENLARGEMENT * factors[V] for V in short}
        helped -= hopeless
    return found


def _refills(prices: FluidPrices, scheduler: Scheduler, V: float) -> bool:
    """Whether the scheduler lets large, half-empty stores fill. If not, it drains any store."""
    if not prices.with_quotas.feasible:
        return False
    large = grown_store(prices.scenario, scheduler, V, _MOST_FACTOR)
    drivers = [Driver(large, scheduler, None) for _ in _PILOT_SEEDS]
    first, cycle = Reading.of(drivers), cycle_slots(large)
    Lockstep(large, _PILOT_SEEDS).advance([drivers], round(np.ceil(_PILOT_SLOTS / cycle) * cycle))
    gained_bits = first.deficit_bits - Reading.of(drivers).deficit_bits
    in_use = pad_bits_by_link(large).any(axis=0) & (large.mean_link_bits > 0)
    return estimate(gained_bits[:, in_use].sum(axis=1)).low > 0
