"""A size at which a causal scheduler succeeds in the target's share of runs.

The scheduler is chosen on tuning seeds. On fresh seeds, the size is then the least at which the
interval of the share of successes lies above the target: an upper confidence limit for a quantile
of the size that a run needs. There are at most two looks, at few runs and at many, and each takes
half of the error that the confidence allows.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from analysis.sizing.answer import SharePoint
from analysis.sizing.axes import changed, path_of
from analysis.sizing.outcomes import SizedRuns, Successes
from analysis.sizing.target import MOST_RUNS
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import share_of
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.quota_first import QuotaFirst
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulation.seeds import choosing_seeds
from lyapunov_qkd.simulation.simulator import simulate

_TUNING_RUNS_AT_MOST = 10
_TUNING_TOLERANCE = 4e-3
_WORTHWHILE = 0.995  # a challenger must succeed with this share of the best size so far
_PLAIN_PYTHON_SLOWDOWN = 100
_CURVE_POINTS = 7
_CURVE_PILOT_RUNS = 12


class SizingEffort(NamedTuple):
    """How much work a sizing may take."""

    most_runs: int | None = None  # by default, from the next two
    expected_failures: int = 50  # the precision of a quantile follows the runs beyond it
    most_slots: float = 1.5e8  # in all those runs together, counted for each link
    close_enough: float = 1.03  # few runs do, if they show the share missed at this much less
    tolerance: float = 1e-3  # of the searches
    bound_runs: int | None = None  # by default, the target's `runs`
    back_to_back: bool = True
    curve: bool = True  # also find the share at other sizes, and where it reaches the target
    hardest_run: bool = True


def choose(
    runs: SizedRuns, policies: Sequence[Policy] | None, start: int, effort: SizingEffort
) -> tuple[Scheduler, int]:
    """The scheduler that succeeds on the tuning seeds at the hardest position, and that position.

    A tuning seed on which every candidate always fails is set aside: the target may allow for it.
    """
    axis, count = runs.axis, min(_TUNING_RUNS_AT_MOST, runs.target.runs // 3 + 1)
    settings = product((0.9, 1.0, 0.5, 0.15), (0.02, 0.4), (0.0, 1.0))
    usual = [QuotaFirst(shed_below=s, guard=g, cushion=c) for s, g, c in settings]
    usual.append(QuotaFirst(shed_below=0, guard=0, cushion=0, borrow=False))
    candidates = [get_scheduler(policy) for policy in policies or [*usual, "dpp"]]
    for scheduler in candidates if policies else ():
        if scheduler.unbounded_key or not scheduler.resolved(axis.scenario).causal:
            raise InputError(
                f"{scheduler.name} sees the future or has unbounded key, so its success shows "
                "nothing about a real link; name a causal scheduler"
            )
    runs.shared.begin_stage(15, 5 * len(candidates))
    if len(candidates) == 1:
        return candidates[0], start
    most = max(MOST_RUNS, effort.most_runs or 0, runs.target.confirming_runs)
    seeds = list(choosing_seeds(count, range(2 * most + 1)))  # which confirm, and go back to back
    tried = [Successes(runs, scheduler) for scheduler in candidates]
    for allowed in range(min(count, math.ceil(count * (1 - runs.target.share) - 1e-9) + 1)):
        best: tuple[Scheduler, int] | None = None
        for outcomes in tried:
            position = start if best is None else axis.eased(best[1], _WORTHWHILE)
            if best and (position == best[1] or outcomes.fails(position, seeds, allowed + 1)):
                continue
            found = outcomes.least_position(seeds, allowed, position, _TUNING_TOLERANCE)
            if found is not None:
                best, seeds = (outcomes.scheduler, found), outcomes.hardest_first(seeds)
        if best is not None:
            return best
    return candidates[0], axis.easiest


def confirm(outcomes: Successes, start: int, effort: SizingEffort) -> tuple[int | None, int]:
    """The hardest position, if any, at which fresh runs confirm the share; and how many runs.

    Harder positions go first, since a success there settles the easier ones for the search.
    """
    axis, target, shared = outcomes.runs.axis, outcomes.runs.target, outcomes.runs.shared
    slots = axis.scenario.slots * len(axis.scenario.stores)
    slots *= 1 if outcomes.scheduler.is_compiled else _PLAIN_PYTHON_SLOWDOWN
    wanted = min(effort.expected_failures / (1 - target.share), effort.most_slots / slots)
    count, most = target.confirming_runs, effort.most_runs or min(round(wanted), MOST_RUNS)
    shared.begin_stage(10, 3 * count)
    if effort.curve:
        outcomes.failed_seeds(_foot_of_curve(outcomes, start), range(count))
    found = outcomes.least_position(range(count), 0, start, effort.tolerance)
    harder = axis.easiest if found is None else axis.eased(found, 1 / effort.close_enough)
    allowed, missed = target.allowed_failures(most), min(target.refuting_failures(count), count)
    shared.begin_stage(25, 2 * most)
    if allowed > 0 and found != axis.hardest and not outcomes.fails(harder, range(count), missed):
        start = estimate(outcomes, most, found or start, effort) or found or start
        better = outcomes.least_position(range(most), allowed, start, effort.tolerance)
        found, count = (found, count) if better is None else (better, most)
    # More key can hurt a run, so each is replayed. While too many fail, the position is eased.
    shared.begin_stage(20, count)
    too_many, factor = target.allowed_failures(count) + 1, 1.005
    while found is not None and outcomes.fails(found, range(count), too_many, replay=True):
        found = None if found == axis.easiest else axis.eased(found, factor)
        factor = min(factor**2, 16)
    return found, target.runs if found is None else count


def estimate(outcomes: Successes, count: int, start: int, effort: SizingEffort) -> int | None:
    """Where so many runs reach the target's share, with no margin for chance."""
    usual = min(math.floor(count * (1 - outcomes.runs.target.share) + 1e-9), count - 1)
    if not effort.curve:
        return None
    return outcomes.least_position(range(count), usual, start, effort.tolerance)


def back_to_back(outcomes: Successes, position: int, first_seed: int) -> tuple[int, set[str]]:
    """The failures among runs that start with the last one's key, and the classes that used AES.

    A mean rate that covers the quotas is not enough for a scheduler that wastes key, or for a store
    that spills it. The first run has the initial key, and does not count.
    """
    runs, scenario, failures, by_aes = outcomes.runs, outcomes.runs.scenario(position), 0, set()
    scheduler = outcomes.scheduler.resolved(scenario)
    for seed in range(first_seed, first_seed + runs.target.confirming_runs + 1):
        run = simulate(replace(runs.trace(position, seed), scenario=scenario), scheduler)
        runs.shared.count_run()
        failures += seed > first_seed and not run.quotas_met
        by_aes |= {name for name, served in run.classes.items() if served.served_aes}
        left_bits = [link.final_bits for link in run.links.values()] or [run.keys.final_bits]
        left = {f"{path_of(scenario, n)}.initial_bits": bits for n, bits in enumerate(left_bits)}
        scenario = changed(scenario, left)
    return failures, by_aes


def _foot_of_curve(outcomes: Successes, start: int) -> int:
    """About where a third of the runs fail, or more for a target that allows so many."""
    share = min(2 / 3, 0.75 * outcomes.runs.target.share)
    seeds = range(min(_CURVE_PILOT_RUNS, outcomes.runs.target.confirming_runs))
    foot = outcomes.least_position(seeds, int(len(seeds) * (1 - share)), start, _TUNING_TOLERANCE)
    return outcomes.runs.axis.easiest if foot is None else foot


def share_curve(outcomes: Successes, middle: int, top: int, count: int) -> tuple[SharePoint, ...]:
    """From where many runs fail, through the estimate, to a little past the sufficient position.

    Where many runs fail, each costs a simulation at every point, so fewer seeds are used there.
    """
    runs, points = outcomes.runs, []
    few = min(count, max(30, runs.target.confirming_runs))
    low = min(_foot_of_curve(outcomes, middle), runs.axis.eased(top, 0.99))
    step = (top - low) / (_CURVE_POINTS - 2)
    positions = np.unique(np.round(low + step * np.arange(_CURVE_POINTS))).astype(np.int64)
    for position in positions[positions <= runs.axis.easiest].tolist():
        used = count if position >= min(top, middle - step) else few
        met = used - len(outcomes.failed_seeds(position, range(used), replay=position == top))
        points.append(SharePoint(runs.size(position), share_of(met, used, runs.target.confidence)))
    return tuple(points)
