"""A size at which a causal scheduler succeeds in the target's share of runs.

The scheduler is chosen on tuning seeds. On fresh seeds, the size is then the least at which the
interval of the share of successes lies above the target: an upper confidence limit for a quantile
of the size that a run needs. There are at most two looks, at few runs and at many, and each takes
half of the error that the confidence allows.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, product
from typing import Any

from analysis.sizing.answer import SharePoint
from analysis.sizing.axes import changed, size_of
from analysis.sizing.outcomes import ROUGH, SizedRuns, Successes
from analysis.sizing.target import MOST_RUNS
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, share_of
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.quota_first import QuotaFirst
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.simulation.paired import runs_at_once
from lyapunov_qkd.simulation.seeds import choosing_seeds
from lyapunov_qkd.simulation.simulator import simulate

_TUNING_RUNS_AT_MOST = 10
_WORTHWHILE = 0.995  # a challenger must succeed with this share of the best size so far
_PLAIN_PYTHON_SLOWDOWN = 100
_DRAWN_AHEAD = 8  # traces, while runs go back to back
_CURVE_POINTS = 7
_FOOT_RUNS, _FOOT_TOLERANCE = 12, 0.03


def choose(runs: SizedRuns) -> tuple[Scheduler, int]:
    """The scheduler that succeeds on the tuning seeds at the hardest position, and that position.

    A tuning seed on which every candidate always fails is set aside: the target may allow for it.
    """
    axis, policies = runs.axis, runs.effort.policies
    count = min(_TUNING_RUNS_AT_MOST, runs.target.runs // 3 + 1)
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
    runs.progress.begin_stage(15, 5 * len(candidates))
    if len(candidates) == 1:
        return candidates[0], axis.start
    most = max(MOST_RUNS, runs.effort.most_runs or 0, runs.target.confirming_runs)
    seeds = list(choosing_seeds(count, range(2 * most + 1)))  # which confirm, and go back to back
    tried = [Successes(runs, scheduler) for scheduler in candidates]
    for allowed in range(min(count, math.ceil(count * (1 - runs.target.share) - 1e-9) + 1)):
        best: tuple[Scheduler, int] | None = None
        for outcomes in tried:
            position = axis.start if best is None else axis.eased(best[1], _WORTHWHILE)
            if best and (position == best[1] or outcomes.fails(position, seeds, allowed + 1)):
                continue
            found = outcomes.least_position(seeds, allowed, position, ROUGH)
            if found is not None:
                best, seeds = (outcomes.scheduler, found), outcomes.hardest_first(seeds)
        if best is not None:
            return best
    return candidates[0], axis.easiest


def confirm(outcomes: Successes, start: int) -> tuple[int | None, int]:
    """The hardest position, if any, at which fresh runs confirm the share; and how many runs.

    Harder positions go first, since a success there settles the easier ones for the search.
    """
    axis, target, progress = outcomes.runs.axis, outcomes.runs.target, outcomes.runs.progress
    effort, slots = outcomes.runs.effort, axis.scenario.slots * len(axis.scenario.stores)
    slots *= 1 if outcomes.scheduler.is_compiled else _PLAIN_PYTHON_SLOWDOWN
    wanted = min(effort.expected_failures / (1 - target.share), effort.most_slots / slots)
    count, most = target.confirming_runs, effort.most_runs or min(round(wanted), MOST_RUNS)
    progress.begin_stage(10, 3 * count)
    if effort.curve:
        outcomes.failed_seeds(_foot_of_curve(outcomes, start), range(count))
    found = outcomes.least_position(range(count), 0, start, effort.tolerance)
    harder = axis.easiest if found is None else axis.eased(found, 1 / effort.close_enough)
    allowed, missed = target.allowed_failures(most), min(target.refuting_failures(count), count)
    progress.begin_stage(25, 2 * most)
    if allowed > 0 and found != axis.hardest and not outcomes.fails(harder, range(count), missed):
        start = _estimate(outcomes, most, found or start) or found or start
        better = outcomes.least_position(range(most), allowed, start, effort.tolerance)
        found, count = (found, count) if better is None else (better, most)
    # More key can hurt a run, so each is replayed. While too many fail, the position is eased.
    progress.begin_stage(30, count + 2 * target.confirming_runs)  # with the runs back to back
    too_many, factor = target.allowed_failures(count) + 1, 1.005
    seeds = range(count)[::-1]  # the last draws are still kept
    while found is not None and outcomes.fails(found, seeds, too_many, replay=True):
        found = None if found == axis.easiest else axis.eased(found, factor)
        factor = min(factor**2, 16)
    return found, target.runs if found is None else count


def evidence(outcomes: Successes, found: int, count: int) -> dict[str, Any]:
    """The attributes of a `Sizing` that hold for the scheduler at the position `found`."""
    runs, axis, sized = outcomes.runs, outcomes.runs.axis, outcomes.runs.scenario(found)
    failed = outcomes.failed_seeds(found, range(count), replay=True)
    middle, scheduler = _estimate(outcomes, count, found), outcomes.scheduler.resolved(sized)
    by_link = axis.links if sized.is_network and axis.quantity != "terminals" else ()
    return {
        "attainable": True,
        "sufficient": runs.size(found),
        "estimated": None if middle is None else runs.size(middle),
        "share": share_of(count - len(failed), count, runs.target.confidence),
        "failed_seeds": tuple(failed),
        "shares": () if middle is None else tuple(_curve(outcomes, middle, found, count)),
        "policy": scheduler.name,
        "parameters": scheduler.parameters,
        "scheduler": scheduler,
        "settings": axis.settings(found),
        "links": {sized.link_names[n]: size_of(sized, axis.quantity, (n,)) for n in by_link},
    }


def back_to_back(outcomes: Successes, found: int, first: int) -> tuple[bool, Estimate, set[str]]:
    """If runs that start with the last one's key keep the target up; their share; who used no AES.

    A mean rate that covers the quotas is not enough for a scheduler that wastes key, or for a store
    that spills it. The run on the `first` seed has the initial key, and does not count.
    """
    runs, target, scenario = outcomes.runs, outcomes.runs.target, outcomes.runs.scenario(found)
    scheduler, pads = outcomes.scheduler.resolved(scenario), set(scenario.table.names)
    count, met = target.confirming_runs, 0
    seeds, ahead = range(first, first + count + 1), min(_DRAWN_AHEAD, runs_at_once(scenario))
    batches = (seeds[n : n + ahead] for n in range(0, len(seeds), ahead))
    draws = (runs.each(partial(runs.trace, found), batch) for batch in batches)
    for seed, trace in chain.from_iterable(draws):
        run = simulate(replace(trace, scenario=scenario), scheduler)
        met += seed > first and run.quotas_met
        pads -= {name for name, served in run.classes.items() if served.served_aes}
        left = zip(scenario.link_paths, run.final_link_bits, strict=True)
        scenario = changed(scenario, {f"{path}.initial_bits": bits for path, bits in left})
    share = share_of(met, count, target.confidence)
    return count - met < target.refuting_failures(count), share, pads


def _estimate(outcomes: Successes, count: int, start: int) -> int | None:
    """Where so many runs reach the target's share, with no margin for chance."""
    usual = min(math.floor(count * (1 - outcomes.runs.target.share) + 1e-9), count - 1)
    seeds, effort = range(count), outcomes.runs.effort
    return outcomes.least_position(seeds, usual, start, effort.tolerance) if effort.curve else None


def _foot_of_curve(outcomes: Successes, start: int) -> int:
    """About where a third of the runs fail, or more for a target that allows so many."""
    share = min(2 / 3, 0.75 * outcomes.runs.target.share)
    seeds = range(min(_FOOT_RUNS, outcomes.runs.target.confirming_runs))
    foot = outcomes.least_position(seeds, int(len(seeds) * (1 - share)), start, _FOOT_TOLERANCE)
    return outcomes.runs.axis.easiest if foot is None else foot


def _curve(outcomes: Successes, middle: int, top: int, count: int) -> Iterator[SharePoint]:
    """From where many runs fail, through the estimate, to a little past the sufficient position.

    Where many runs fail, each costs a simulation at every point, so fewer seeds are used there.
    """
    runs, few = outcomes.runs, min(count, max(30, outcomes.runs.target.confirming_runs))
    low = min(_foot_of_curve(outcomes, middle), runs.axis.eased(top, 0.99))
    step = (top - low) / (_CURVE_POINTS - 2)
    for at in sorted({min(round(low + step * n), runs.axis.easiest) for n in range(_CURVE_POINTS)}):
        used = count if at >= min(top, middle - step) else few
        met = used - len(outcomes.failed_seeds(at, range(used), replay=at == top))
        yield SharePoint(runs.size(at), share_of(met, used, runs.target.confidence))
