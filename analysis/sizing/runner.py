"""Sizing a key rate, a store or a fleet, and the frontier of rate against store."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from analysis.sizing.answer import Frontier, Sizing, stored_bits
from analysis.sizing.axes import UNITS, Quantity, SizeAxis, changed, least_mean_bps, size_of
from analysis.sizing.necessary import Prover
from analysis.sizing.outcomes import SharedWork, SizedRuns, Successes
from analysis.sizing.sufficient import (
    SizingEffort,
    back_to_back,
    choose,
    confirm,
    estimate,
    share_curve,
)
from analysis.sizing.target import Target
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.estimates import share_of
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.registry import Policy, check_scheduler_settings
from oracle.feasibility import average_condition
from oracle.hindsight.feasibility import shortage

_Facts = dict[str, Any]
FRONTIER_FACTORS = (0.25, 0.5, 1, 2, 4)
_RUNS_LIMIT = 1_000_000
_RATE_ROUNDING = 1e-6  # a scaled supply is written to seven digits


def size(
    scenario: ScenarioLike,
    quantity: Quantity = "key-rate",
    *,
    target: Target | None = None,
    policies: Sequence[Policy] | None = None,
    hardest_run: bool = True,
    most_runs: int | None = None,
    link: str | None = None,
) -> Sizing:
    """The least key rate, the least store or the most terminals, with all else as it is.

    The supply keeps its shape, and the store starts as full, by share, as in the scenario.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    quantity : {"key-rate", "store", "terminals"}, default "key-rate"
        What to size: the mean rate in bit/s, the capacity in bits, or the number of terminals.
    target : Target, optional
        By default the quotas in 90% of runs, or in 50% of runs of over 100,000 slots.
    policies : list, optional
        Causal schedulers, of which the best is used. By default `dpp`, and `quota-first` at several
        settings.
    hardest_run : bool, default True
        Whether to take the time for `Sizing.hardest_run_bound`.
    most_runs : int, optional
        The number of runs where a few do not settle the size. More bring `Sizing.sufficient` nearer
        to `Sizing.estimated`.
    link : str, optional
        On a network, the link to size. By default all are scaled by a common factor.

    Returns
    -------
    Sizing
        A bound for every scheduler, and a size that is sufficient for one.

    Examples
    --------
    >>> from analysis import Target, size
    >>> short, half = {"extends": "tiny", "duration_s": 10}, Target(share_of_runs=0.5)
    >>> found = size(short, target=half, policies=["priority"], most_runs=6)
    >>> found.unit, found.lower_bound < found.sufficient < found.current
    ('bit/s', True)
    """
    sizer = Sizer(load_scenario(scenario), target or Target(), link)
    return sizer.size(quantity, policies, SizingEffort(most_runs, hardest_run=hardest_run))


def frontier(
    scenario: ScenarioLike,
    stores_bits: Sequence[float] | None = None,
    *,
    target: Target | None = None,
    policies: Sequence[Policy] | None = None,
    most_runs: int | None = None,
    link: str | None = None,
) -> Frontier:
    """Size the key rate for each of several stores.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    stores_bits : sequence of float, optional
        The stores' capacities in bits. By default 1/4, 1/2, 1, 2 and 4 times the scenario's.
    target : Target, optional
        What to size for, as in `size`.
    policies : list, optional
        Causal schedulers, as in `size`.
    most_runs : int, optional
        The number of runs where a few do not settle a rate.
    link : str, optional
        On a network, the link whose store and rate are meant. By default the sums over all links.

    Returns
    -------
    Frontier
        For each store, a lower bound on the mean rate and a sufficient one, in bit/s.

    Examples
    --------
    >>> from analysis import Target, frontier
    >>> short, half = {"extends": "tiny", "duration_s": 10}, Target(share_of_runs=0.5)
    >>> found = frontier(short, [6, 60], target=half, policies=["priority"], most_runs=6)
    >>> small, large = found.points
    >>> small.sufficient > large.sufficient
    True
    """
    scenario = load_scenario(scenario)
    stores = frontier_stores(scenario, stores_bits, link)
    sizer = Sizer(scenario, target or Target(), link, len(stores))
    return sizer.frontier(stores, policies, SizingEffort(most_runs))


def frontier_stores(
    scenario: Scenario, stores_bits: Sequence[float] | None, link: str | None
) -> list[int]:
    if stores_bits is None:
        own = stored_bits(scenario, link) or int(scenario.table.otp_bits.sum())
        stores_bits = [own * factor for factor in FRONTIER_FACTORS]
    if not (len(stores_bits) and all(0 <= bits < math.inf for bits in stores_bits)):
        raise InputError(f"stores {list(stores_bits)}: give one or more sizes in bits, 0 or more")
    return sorted({round(bits) for bits in stores_bits})


class Sizer:
    """So many `sizings` of one scenario for one target. Each starts from what the last found."""

    def __init__(
        self, scenario: Scenario, target: Target, link: str | None = None, sizings: int = 1
    ) -> None:
        check_scheduler_settings(scenario)
        self.scenario, self.target, self.link = scenario, target.resolved(scenario), link
        self._shared = SharedWork(sizings)
        self._suspects: list[int] = []
        self._found_at: dict[Quantity, int] = {}

    def frontier(
        self, stores_bits: Sequence[int], policies: Sequence[Policy] | None, effort: SizingEffort
    ) -> Frontier:
        effort = effort._replace(curve=False, hardest_run=False)
        axis = SizeAxis.of("store", self.scenario, self.link)
        stored = [self.scenario.override(axis.settings(bits)) for bits in stores_bits]
        return Frontier(tuple(self.size("key-rate", policies, effort, one) for one in stored))

    def size(
        self,
        quantity: Quantity,
        policies: Sequence[Policy] | None,
        effort: SizingEffort,
        with_other_store: Scenario | None = None,
    ) -> Sizing:
        scenario, target, shared = with_other_store or self.scenario, self.target, self._shared
        fewest, goal = target.confirming_runs, target.settings(scenario)
        if effort.most_runs is not None and not fewest <= effort.most_runs <= _RUNS_LIMIT:
            raise InputError(
                f"most runs = {effort.most_runs:,}: give from {fewest:,}, the fewest that can "
                f"confirm this share, to {_RUNS_LIMIT:,}"
            )
        axis = SizeAxis.of(quantity, scenario.override(goal), self.link)
        fixed = ", ".join(c.name for c in scenario.classes if not c.arrivals.follows_terminals)
        if quantity == "terminals" and fixed:
            note = f"the traffic of {fixed} is a total, and stays as it is for any terminals"
            warnings.warn(note, InputWarning, stacklevel=3)
        runs = SizedRuns(axis, target, shared)
        chosen, start = choose(runs, policies, self._found_at.get(quantity, axis.start), effort)
        # The hardest runs for a store are others, and a curve needs every run at a harder size.
        suspects = () if quantity == "store" or effort.curve else self._suspects
        outcomes = Successes(runs, chosen, suspects)
        found, count = confirm(outcomes, start, effort)
        if found and quantity == "key-rate":
            self._found_at[quantity] = found
            self._suspects = outcomes.hardest_first(outcomes.failed_at)[: count // 4]
        shared.begin_stage(10, 2 * fewest)
        facts = {} if found is None else _sufficient(outcomes, found, count, effort, goal)
        sized = axis.scenario if found is None else runs.scenario(found)
        balance = cheapest = average_condition(sized).cheapest
        if found is not None and effort.back_to_back:
            failures, by_aes = back_to_back(outcomes, found, count)
            facts["back_to_back"] = share_of(fewest - failures, fewest, target.confidence)
            facts["repeatable"] = failures < target.refuting_failures(fewest)
            if not facts["repeatable"]:  # if it fails rather than turn to AES, it needs the pad
                pads = {f"classes.{c}.aes_key_bits": None for c in {*sized.table.names} - by_aes}
                balance = average_condition(changed(sized, pads)).cheapest
        shared.begin_stage(20, 3 * fewest)
        facts = _bounds(outcomes, found, count, effort, goal) | facts
        shared.begin_stage(0)
        return Sizing(
            quantity=quantity,
            unit=UNITS[quantity],
            target=target,
            sustainable=balance.cover >= 1 - _RATE_ROUNDING,
            supply_bps=float(f"{balance.supply_bps:.14g}"),
            demand_bps=balance.demand_bps,
            runs=count,
            current=size_of(axis.scenario, quantity, axis.links),
            long_run_bps=least_mean_bps(axis.scenario, axis.links),
            link=self.link,
            bottleneck=tuple(balance.links),
            aes_unused=balance.cover < cheapest.cover,
            scenario=scenario,
            **facts,
        )


def _sufficient(
    outcomes: Successes, found: int, count: int, effort: SizingEffort, goal: _Facts
) -> _Facts:
    """The attributes of a `Sizing` that hold for the chosen scheduler."""
    runs, axis, sized = outcomes.runs, outcomes.runs.axis, outcomes.runs.scenario(found)
    failed = outcomes.failed_seeds(found, range(count), replay=True)
    middle, scheduler = estimate(outcomes, count, found, effort), outcomes.scheduler.resolved(sized)
    by_link = axis.links if sized.is_network and axis.quantity != "terminals" else ()
    return {
        "attainable": True,
        "sufficient": runs.size(found),
        "estimated": None if middle is None else runs.size(middle),
        "share": share_of(count - len(failed), count, runs.target.confidence),
        "failed_seeds": tuple(failed),
        "shares": () if middle is None else share_curve(outcomes, middle, found, count),
        "policy": scheduler.name,
        "parameters": scheduler.parameters,
        "scheduler": scheduler,
        "settings": goal | axis.settings(found),
        "links": {sized.link_names[n]: size_of(sized, axis.quantity, (n,)) for n in by_link},
    }


def _bounds(
    outcomes: Successes, found: int | None, count: int, effort: SizingEffort, goal: _Facts
) -> _Facts:
    """Those that hold for every scheduler."""
    runs, axis, target = outcomes.runs, outcomes.runs.axis, outcomes.runs.target
    prover = Prover(outcomes, axis.easiest if found is None else found - 1, effort.tolerance)
    whole = 0 if axis.quantity == "key-rate" else round(axis.step)  # the next size is the bound
    few = effort.bound_runs or target.runs
    facts: _Facts = {"bound_runs": few, "lower_bound": None if whole < 0 else 0}
    if refuted := prover.highest_refuted(few, min(target.refuting_failures(few), few)):
        position, proofs = refuted
        facts |= {
            "upper_bound" if whole < 0 else "lower_bound": runs.size(position) + whole,
            "attainable": False if position == axis.easiest else None,
            "refuted_at": runs.size(position),
            "refuted_seeds": tuple(proofs),
            "refuted_settings": goal | axis.settings(position),
            "conflict": shortage(runs.trace(position, min(proofs)), proofs[min(proofs)]),
            "certificates": proofs,
        }
    too_many = max(0, target.allowed_failures(count)) + 1
    if effort.hardest_run and (hardest := prover.highest_refuted(count, too_many)):
        facts["hardest_run_bound"] = runs.size(hardest[0]) + whole
    return facts
