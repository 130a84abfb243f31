"""Sizing a key rate, a store or a fleet, and the frontier of rate against store."""

import math
import warnings
from collections.abc import Sequence

from analysis.sizing.answer import Frontier, Sizing, stored_bits
from analysis.sizing.axes import UNITS, Quantity, SizeAxis, size_of
from analysis.sizing.links import RATE_ROUNDING, least_mean_bps, without_aes
from analysis.sizing.necessary import Refutation, highest_refuted
from analysis.sizing.outcomes import Draws, SizedRuns, Successes, kept_draws
from analysis.sizing.sufficient import (
    SizingEffort,
    back_to_back,
    candidates_of,
    choose,
    confirm,
    share_curve,
)
from analysis.sizing.target import Target
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.estimates import share_of
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.registry import Policy
from oracle.feasibility import average_condition
from oracle.hindsight.feasibility import shortage

FRONTIER_FACTORS = (0.25, 0.5, 1, 2, 4)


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
    effort = SizingEffort(most_runs, hardest_run=hardest_run)
    return size_with(
        load_scenario(scenario), quantity, target or Target(), policies, effort, link=link
    )


def size_with(
    scenario: Scenario,
    quantity: Quantity,
    target: Target,
    policies: Sequence[Policy] | None,
    effort: SizingEffort,
    draws: Draws | None = None,
    link: str | None = None,
) -> Sizing:
    """`size` at a given effort, with traces that several sizings may share."""
    target = target.resolved(scenario)
    effort.check(target.confirming_runs)
    goal = target.settings(scenario)
    axis = SizeAxis.of(quantity, scenario.override(goal), link)
    fixed = [c.name for c in scenario.classes if not c.arrivals.follows_terminals]
    if quantity == "terminals" and fixed:
        note = f"the traffic of {', '.join(fixed)} is a total, and stays as it is for any terminals"
        warnings.warn(note, InputWarning, stacklevel=3)
    runs = SizedRuns(axis, target, draws)
    chosen, start = choose(runs, candidates_of(policies, scenario), effort)
    outcomes = Successes(runs, chosen)
    found = confirm(outcomes, start, effort)
    enough = None if found is None else found.position
    count, failed = (target.runs, ()) if found is None else (found.runs, found.failed_seeds)
    shares = share_curve(outcomes, found) if found and effort.curve else ()

    bound_runs = effort.bound_runs or target.runs
    too_many = min(target.refuting_failures(bound_runs), bound_runs)
    refuted = highest_refuted(outcomes, bound_runs, too_many, enough, effort.tolerance)
    bound, conflict, hardest = _bound(runs, refuted), None, None
    if refuted is not None:
        seed, certificate = next(iter(refuted.certificates.items()))
        conflict = shortage(runs.trace(refuted.position, seed), certificate)
    if effort.hardest_run:
        too_many = max(0, target.allowed_failures(count)) + 1
        hardest = highest_refuted(outcomes, count, too_many, enough, effort.tolerance)
    hopeless = refuted is not None and refuted.position == axis.easiest

    sized = axis.scenario if enough is None else runs.scenario(enough)
    scheduler = None if found is None else chosen.resolved(sized)
    again = back_to_back(outcomes, found) if found and effort.replay else None
    # A scheduler that fails rather than turn to AES needs the key for the one-time pad.
    balance = cheapest = average_condition(sized).cheapest
    if again and again.refuted:
        balance = average_condition(without_aes(sized, ~again.used_aes)).cheapest
    by_link = sized.is_network and enough is not None and quantity != "terminals"
    return Sizing(
        quantity=quantity,
        unit=UNITS[quantity],
        target=target,
        sustainable=balance.cover >= 1 - RATE_ROUNDING,
        supply_bps=float(f"{balance.supply_bps:.14g}"),
        demand_bps=balance.demand_bps,
        repeatable=None if again is None else not again.refuted,
        back_to_back=None if again is None else again.share,
        runs=count,
        current=size_of(axis.scenario, quantity, axis.links),
        lower_bound=None if quantity == "terminals" else bound or 0,
        upper_bound=round(bound) if quantity == "terminals" and bound is not None else None,
        hardest_run_bound=_bound(runs, hardest),
        attainable=True if enough is not None else False if hopeless else None,
        sufficient=None if enough is None else runs.size(enough),
        estimated=None if found is None or found.estimate is None else runs.size(found.estimate),
        share=share_of(count - len(failed), count, target.confidence) if found else None,
        failed_seeds=failed,
        replayed=effort.replay,
        shares=shares,
        policy=None if scheduler is None else scheduler.name,
        parameters={} if scheduler is None else scheduler.parameters,
        settings=None if enough is None else goal | axis.settings(enough),
        refuted_at=None if refuted is None else runs.size(refuted.position),
        refuted_seeds=() if refuted is None else tuple(refuted.certificates),
        bound_runs=bound_runs,
        refuted_settings=None if refuted is None else goal | axis.settings(refuted.position),
        conflict=conflict,
        long_run_bps=least_mean_bps(axis.scenario, axis.links),
        link=link,
        links={sized.link_names[n]: size_of(sized, quantity, (n,)) for n in axis.links if by_link},
        bottleneck=tuple(balance.links),
        aes_unused=balance.cover < cheapest.cover,
        scenario=scenario,
        scheduler=scheduler,
        certificates={} if refuted is None else refuted.certificates,
    )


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
    scenario, target = load_scenario(scenario), target or Target()
    if stores_bits is None:
        own = stored_bits(scenario, link) or int(scenario.table.otp_bits.sum())
        stores_bits = [own * factor for factor in FRONTIER_FACTORS]
    if not (len(stores_bits) and all(0 <= bits < math.inf for bits in stores_bits)):
        raise InputError(f"stores {list(stores_bits)}: give one or more sizes in bits, 0 or more")
    effort = SizingEffort(most_runs, curve=False, hardest_run=False)
    draws = kept_draws(scenario.override(target.settings(scenario)))
    return Frontier(
        tuple(
            size_with(
                with_store(scenario, bits, link), "key-rate", target, policies, effort, draws, link
            )
            for bits in steps(sorted({round(bits) for bits in stores_bits}), "Frontier")
        )
    )


def with_store(scenario: Scenario, bits: int, link: str | None = None) -> Scenario:
    return scenario.override(SizeAxis.of("store", scenario, link).settings(bits))


def _bound(runs: SizedRuns, refuted: Refutation | None) -> float | None:
    """Stores and terminals are whole, so the bound is the next size after the refuted one."""
    if refuted is None:
        return None
    refuted_size = runs.size(refuted.position)
    return (
        refuted_size if runs.axis.quantity == "key-rate" else refuted_size + round(runs.axis.step)
    )
