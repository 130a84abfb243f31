"""Sizing a key rate, a store or a fleet, and the frontier of rate against store."""

import math
import warnings
from collections.abc import Sequence

from analysis.sizing.answer import Frontier, Sizing, stored_bits
from analysis.sizing.axes import UNITS, Quantity, SizeAxis, changed, least_mean_bps, size_of
from analysis.sizing.necessary import bounds
from analysis.sizing.outcomes import Progress, SizedRuns, SizingEffort, Successes
from analysis.sizing.sufficient import back_to_back, choose, confirm, evidence
from analysis.sizing.target import Target
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.registry import Policy, check_scheduler_settings
from oracle.feasibility import average_condition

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
    return sizer.size(quantity, SizingEffort(policies, most_runs, hardest_run=hardest_run))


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
    return sizer.frontier(stores, SizingEffort(policies, most_runs))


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
    """So many `sizings` of one scenario for one target."""

    def __init__(
        self, scenario: Scenario, target: Target, link: str | None = None, sizings: int = 1
    ) -> None:
        check_scheduler_settings(scenario)
        self.scenario, self.target, self.link = scenario, target.resolved(scenario), link
        self._progress = Progress(sizings)

    def frontier(self, stores_bits: Sequence[int], effort: SizingEffort) -> Frontier:
        effort = effort._replace(curve=False, hardest_run=False)
        axis = SizeAxis.of("store", self.scenario, self.link)
        stored = [self.scenario.override(axis.settings(bits)) for bits in stores_bits]
        return Frontier(tuple(self.size("key-rate", effort, one) for one in stored))

    def size(self, quantity: Quantity, effort: SizingEffort, at: Scenario | None = None) -> Sizing:
        """`at` is the scenario with another store."""
        scenario, target, progress = at or self.scenario, self.target, self._progress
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
        runs = SizedRuns(axis, target, effort, progress)
        chosen, start = choose(runs)
        outcomes = Successes(runs, chosen)
        found, count = confirm(outcomes, start)
        facts = {} if found is None else evidence(outcomes, found, count)
        sized = axis.scenario if found is None else runs.scenario(found)
        balance = cheapest = average_condition(sized).cheapest
        if found is not None and effort.back_to_back:
            facts["repeatable"], facts["back_to_back"], pads = back_to_back(outcomes, found, count)
            if not facts["repeatable"]:  # if it fails rather than turn to AES, it needs the pad
                no_aes = {f"classes.{name}.aes_key_bits": None for name in pads}
                balance = average_condition(changed(sized, no_aes)).cheapest
        progress.begin_stage(20, 2 * target.runs)
        facts = bounds(outcomes, found, count, cheapest.links) | facts
        facts |= {key: goal | facts[key] for key in facts.keys() & {"settings", "refuted_settings"}}
        progress.begin_stage(0)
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
