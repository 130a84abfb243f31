"""Cost and backlog against V, on shared traces.

With `grow_store` the store grows in proportion to V, as Theorem 2 needs: the gap to the fluid
value should fall like 1/V or faster, and the backlog grow like V. With the store fixed the cost
is U-shaped, and the sweep finds the best V.
"""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from analysis.bounds.drift import dpp_constant, not_iid
from analysis.bounds.optimum import optimum
from analysis.bounds.scenario_bounds import RunBounds, run_bounds
from analysis.longrun import store as sizes
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.curve import CurveRunner, LowerBound, gap_to, long_run_bound
from analysis.longrun.cycles import has_steady_state, why_no_long_run
from analysis.longrun.estimator import SEEDS, EvaluationEffort, evaluate_cases
from analysis.longrun.link_prices import optimal_link_prices
from analysis.longrun.results import Evaluation, Samples
from analysis.sweeps.converse import converse_of
from analysis.sweeps.kept import KeptPoints
from analysis.sweeps.results import FreshSeedCheck, Sweep, SweepPoint, candidates
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate, paired_difference
from lyapunov_qkd.limits import MAX_BITS
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulation.driver import may_run_on, prepared_for
from lyapunov_qkd.simulation.paired import Seeds, paired_runs, seed_list
from lyapunov_qkd.simulation.seeds import fresh_seeds
from lyapunov_qkd.simulation.simulator import Run, simulate as simulate_run

_DOUBLINGS_EACH_WAY = 5  # from the default, with a fixed store
_MOST_EXTENSIONS = 3
_TOLERANCE = 5e-3  # of hindsight bounds: a third of the usual work, and about 0.05% lower
_RIVALS = 3  # of the best value, on fresh seeds


def sweep(
    scenario: ScenarioLike,
    policy: Policy = "dpp",
    *,
    V: Iterable[float] | None = None,
    grow_store: bool = False,
    seeds: Seeds = None,
    parameter: str = "V",
    bounds: RunBounds | None = None,
    long_run: bool | None = None,
    budget_slots: int | None = None,
    simulate: bool = False,
    store: str | sizes.StoreRule | None = None,
    keep: str | os.PathLike[str] | None = None,
    max_states: int = 20_000,
) -> Sweep:
    """Measure a scheduler's cost and backlog at each V, on shared traces.

    With a fixed store the cost is U-shaped, and the sweep finds the best V. With a growing store it
    finds the law by which the gap falls.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policy : str, Scheduler or type, default "dpp"
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    V : iterable of float, optional
        The values to try. By default a range is chosen from the scenario's scale.
    grow_store : bool, default False
        Whether each V gets a store that grows in proportion to it, as the theorem needs.
    seeds : int or iterable of int, optional
        A count N, which means seeds 0 to N - 1, or the seeds themselves. By default 16 for the long
        run, and the scenario's count for whole runs.
    parameter : str, default "V"
        Another of the scheduler's numbers to sweep. `V` then lists its values.
    bounds : RunBounds, optional
        Hindsight bounds of the same scenario and seeds, such as `Ladder.runs`, to save computing
        them.
    long_run : bool, optional
        True for long-run values, and False for whole runs of `duration_s`. By default a fixed store
        gets whole runs if the scenario has regimes or a log, or is short.
    budget_slots : int, optional
        The most slots of each long run, as in `evaluate`.
    simulate : bool, default False
        Use runs even where the scheduler's Markov chain could be solved.
    store : str or callable, optional
        Each link's capacity in bits as a rule in V, such as ``"80*V+16"`` or a function of V.
        It implies `grow_store`, and the stores are not enlarged.
    keep : str or Path, optional
        A folder that gets each point as it finishes. The same call then goes on from those.
    max_states : int, default 20000
        Beyond this many states of a Markov chain, a point is simulated.

    Returns
    -------
    Sweep
        A point for each value, with the `~Sweep.best` one and the gap's `~Sweep.law`.

    Examples
    --------
    >>> from analysis import sweep
    >>> found = sweep({"extends": "tiny", "duration_s": 60}, V=[0.01, 1], seeds=3)
    >>> found.steady_state, found.best.V
    (False, 1.0)
    """
    scenario, scheduler = load_scenario(scenario), get_scheduler(policy)
    rule = sizes.store_rule(store) if isinstance(store, str) else store
    kept = None if keep is None else KeptPoints(Path(keep).expanduser())
    grow_store = grow_store or rule is not None
    require_parameter(scheduler, parameter)
    if grow_store and scenario.has_lifetime:
        raise InputError(
            "a store cannot grow with V where key expires, since it holds no more than one "
            "lifetime's key; leave out lifetime_s, or keep the store fixed"
        )
    if grow_store and long_run is False:
        raise InputError(
            "whole runs would live off a growing store's first key; give one of the two"
        )
    if not may_run_on(scenario, scheduler):
        prepared_for(scenario, scheduler)  # refuses it by name
    if isinstance(scheduler, Dpp) and (grow_store or parameter == "V"):
        # The V that sets the range's scale must count Z from the same level as a given one does.
        target_bits = scheduler.with_parameters(V=1).resolved(scenario).target_bits
        scheduler = scheduler.with_parameters(target_bits=target_bits)
    scheduler = sizes.with_sigmas_held(scenario, scheduler)
    sets_store = grow_store and (parameter == "V" or "V" not in scheduler.parameter_names())
    if grow_store and not sets_store:  # V sizes the store, so its default must not follow that
        scheduler = scheduler.with_parameters(V=scheduler.resolved(scenario).parameters["V"])
    values = _default_range(scenario, scheduler, parameter, sets_store) if V is None else V
    values = sorted({float(value) for value in values})
    if not values or not all(0 <= value < math.inf for value in values):
        raise InputError(f"{parameter} = {values}: give one or more finite numbers, not negative")
    prices, why_no_long = FluidPrices(scenario), why_no_long_run(scenario, scheduler)
    if long_run and why_no_long:
        raise InputError(f"there is no long run to sweep: {why_no_long}")
    if long_run is None:
        long_run = not why_no_long and (grow_store or has_steady_state(scenario))
    usual_seeds = SEEDS if long_run else bounds.seeds if bounds and not grow_store else None
    seeds = seed_list(usual_seeds if seeds is None else seeds, scenario)
    if long_run or grow_store:
        bounds, reference = None, long_run_bound(prices, grow_store)
    else:
        bounds = (
            bounds if bounds and bounds.seeds == seeds else run_bounds(scenario, seeds, _TOLERANCE)
        )
        reference = LowerBound("hindsight bound", bounds.mean.mean)

    def stores(each: dict[float, Scheduler]) -> dict[float, IntArray]:
        return {V: _store(scenario, each[V], V, rule) for V in each if grow_store}

    def whole_runs(each: dict[float, Scheduler], on: tuple[int, ...]) -> list[SweepPoint]:
        grown = {id(each[V]): sizes.with_store(scenario, bits) for V, bits in stores(each).items()}

        def run(trace: Trace, one: Scheduler) -> Run:
            return simulate_run(replace(trace, scenario=grown[id(one)]) if grown else trace, one)

        runs = paired_runs(scenario, each, on, run, "Sweeping")
        against = bounds if bounds and on == seeds else reference  # fresh seeds give only costs
        # A growing store is asked for its long run, so whole runs of one never count as settled.
        notes = (f"There is no long run: {why_no_long}.",) * grow_store
        return [_whole_run_point(V, runs[V], against, notes) for V in each]

    def measure(values: list[float], on: tuple[int, ...]) -> list[SweepPoint]:
        each = {value: scheduler.with_parameters(**{parameter: value}) for value in values}
        if long_run:
            effort = EvaluationEffort(on, budget_slots, 0 if simulate else max_states)
            runner = CurveRunner(prices, each, effort, kept.evaluate if kept else evaluate_cases)
            grow = runner.in_stores if rule else runner.in_ample_stores
            found = grow(stores(each)) if grow_store else runner.in_own_store()
            return [_long_run_point(V, found[V], prices, grow_store) for V in values]
        if kept is None or grow_store:
            return whole_runs(each, on)
        return [
            kept.once(scenario, one, (value, on, seeds), partial(whole_runs, {value: one}, on))[0]
            for value, one in each.items()
        ]

    points = measure(values, seeds)
    for _ in range(_MOST_EXTENSIONS if V is None and not grow_store else 0):
        if further := _allowed(scheduler, parameter, _beyond_the_edge(points)):
            points = sorted(points + measure(further, seeds), key=lambda point: point.V)
    finalists, confirmation = candidates(points)[: 1 + _RIVALS], None
    if not grow_store and len(points) > 1 and any(point.cost.runs > 1 for point in finalists):
        fresh = fresh_seeds(seeds)
        best, *rivals = measure([point.V for point in finalists], fresh)
        extra = {r.V: _extra_cost(r, best) for r in rivals if r.settled and best.settled}
        confirmation = FreshSeedCheck(fresh, best, extra)
    has_theorem = long_run and grow_store and parameter == "V" and not not_iid(scenario)
    optimal = optimal_link_prices(prices.rates)
    ends = zip(optimal.lowest.tolist(), optimal.highest.tolist(), strict=True) if optimal else ()
    ranges = dict(zip(scenario.link_names, ends, strict=False))
    return Sweep(
        scenario,
        scheduler.name,
        parameter,
        grow_store,
        long_run,
        seeds,
        reference,
        tuple(points),
        None if scenario.is_network else ranges.get(scenario.link_names[0]),
        dpp_constant(scenario, sizes.link_sigmas(scenario, scheduler)) if has_theorem else None,
        confirmation,
        ranges,
        converse_of(scenario) if grow_store and long_run else None,
    )


def _whole_run_point(
    V: float, runs: Sequence[Run], against: RunBounds | LowerBound, notes: tuple[str, ...]
) -> SweepPoint:
    """Each run is held to its own hindsight bound, or all to one value."""
    tallies = [run.checkpoints[run.slots].tally for run in runs]
    samples = Samples(
        np.array([run.cost for run in runs]),
        np.array([run.backlog for run in runs]),
        np.array([tally.deficit_bits / tally.slots for tally in tallies]),
        np.array([tally.virtual / tally.slots for tally in tallies]),
    )
    if isinstance(against, RunBounds):
        valid = against.valid_for(runs)
        reference = LowerBound("hindsight bound", float(valid.mean()))
    else:
        valid, reference = np.array(against.cost), against
    met = np.array([run.quotas_met for run in runs])
    return SweepPoint(
        V=V,
        capacity_bits=sizes.total_capacity_bits(runs[0].scenario),
        cost=estimate(samples.cost),
        backlog=estimate(samples.backlog),
        gap=estimate(samples.cost - valid),
        reference=reference,
        quotas_met=bool(met.all()),
        plain_cost=estimate(samples.cost),
        deficit_bits=estimate(samples.deficit_bits),
        short_share=estimate([tally.short_slots / tally.slots for tally in tallies]),
        samples=samples,
        slots=runs[0].slots,
        met_by_run=met,
        settled=not notes,
        notes=notes,
    )


def _long_run_point(
    V: float, found: Evaluation, prices: FluidPrices, grow_store: bool
) -> SweepPoint:
    shared = (
        *("cost", "backlog", "quotas_met", "plain_cost", "deficit_bits", "short_share"),
        *("samples", "method", "slots", "warm_up_slots", "settled", "notes", "blocked_share"),
    )
    reference = long_run_bound(prices, grow_store, found.quotas_met)
    return SweepPoint(
        V=V,
        capacity_bits=sizes.total_capacity_bits(found.scenario),
        gap=gap_to(found.cost, reference.cost),
        reference=reference,
        store_optimum=optimum(found.scenario, found.quotas_met).cost if grow_store else None,
        evaluation=found,
        **{name: getattr(found, name) for name in shared},
    )


def _store(
    scenario: Scenario, scheduler: Scheduler, value: float, rule: sizes.StoreRule | None
) -> IntArray:
    """By link. A scheduler's own V counts before `value`, which may be another parameter's."""
    V, reserve_bits = vars(scheduler).get("V", value), int(scenario.network.reserve_bits.max())
    if rule is None:
        return sizes.growing_bits(scenario, scheduler, V)
    if not reserve_bits < (bits := rule(V)) <= MAX_BITS:
        raise InputError(
            f"the store's rule gives {bits:g} bits at V = {V:g}; it must give more than the "
            f"reserve of {reserve_bits:,}, and at most {MAX_BITS:,}"
        )
    return np.full(len(scenario.stores), math.ceil(round(bits, 6)))


def _extra_cost(rival: SweepPoint, best: SweepPoint) -> Estimate:
    if not rival.cost.runs and not best.cost.runs:
        return Estimate.exactly(rival.cost.mean - best.cost.mean)
    return paired_difference(rival.samples.cost, best.samples.cost)


def require_parameter(scheduler: Scheduler, parameter: str) -> None:
    if parameter not in (names := scheduler.parameter_names()):
        others = f"; to sweep another, choose from {', '.join(names)}" if names else ""
        raise InputError(f"scheduler {scheduler.name} has no parameter {parameter}{others}")


def _default_range(
    scenario: Scenario, scheduler: Scheduler, parameter: str, grow_store: bool
) -> list[float]:
    """Doublings: around the default, or up from a store that holds a few busy slots."""
    if grow_store:
        return sizes.growing_range(scenario, scheduler)
    centre = scheduler.prepared(scenario).parameters[parameter]
    if isinstance(centre, bool) or not isinstance(centre, int | float) or centre <= 0:
        raise InputError(f"{parameter} = {centre!r} gives no scale for a range; list the values")
    powers = range(-_DOUBLINGS_EACH_WAY, _DOUBLINGS_EACH_WAY + 1)
    return _allowed(scheduler, parameter, [centre * 2.0**power for power in powers])


def _allowed(scheduler: Scheduler, parameter: str, values: list[float]) -> list[float]:
    allowed = []
    for value in (float(f"{value:.4g}") for value in values):
        with suppress(InputError):
            scheduler.with_parameters(**{parameter: value})
            allowed.append(value)
    return allowed


def _beyond_the_edge(points: Sequence[SweepPoint]) -> list[float]:
    """Two more values on the side where the cost is still falling, if there is one."""
    if len(points) > 1 and (ranked := candidates(points)):
        for edge, inner, factor in (points[0], points[1], 0.5), (points[-1], points[-2], 2.0):
            if ranked[0] is edge and edge.cost.mean < inner.cost.mean * (1 - 1e-3):
                return [edge.V * factor, edge.V * factor**2]
    return []
