"""A size at which a causal scheduler succeeds in the target's share of runs.

The scheduler is chosen on tuning seeds. On fresh seeds, the size is then the least at which the
interval of the share of successes lies above the target: an upper confidence limit for a quantile
of the size that a run needs. There are at most two looks, at few runs and at many, and each takes
half of the error that the confidence allows.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np

from analysis.sizing.outcomes import SizedRuns, Successes
from analysis.sizing.target import MOST_RUNS
from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.estimates import Estimate, share_of
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.quota_first import QuotaFirst
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulation.seeds import choosing_seeds
from lyapunov_qkd.simulation.simulator import simulate

_RUNS_LIMIT = 1_000_000
_TUNING_RUNS_AT_MOST = 10
_TUNING_TOLERANCE = 4e-3
_WORTHWHILE = 0.995  # a challenger must succeed with this share of the best size so far
_PLAIN_PYTHON_SLOWDOWN = 100
_CURVE_POINTS = 7
_CURVE_FROM_SHARE = 2 / 3
_CURVE_PILOT_RUNS = 12


@dataclass(frozen=True)
class SizingEffort:
    """How much work a sizing may take."""

    most_runs: int | None = None  # by default, from the next two
    expected_failures: int = 50  # the precision of a quantile follows the runs beyond it
    most_slots: float = 1.5e8  # in all those runs together, counted for each link
    close_enough: float = 1.03  # few runs do, if they show the share missed at this much less
    tolerance: float = 1e-3  # of the searches
    bound_runs: int | None = None  # by default, the target's `runs`
    replay: bool = True  # run every seed at the sufficient size itself, and some back to back
    curve: bool = True  # also find the share at other sizes, and where it reaches the target
    hardest_run: bool = True

    def run_counts(self, runs: SizedRuns, scheduler: Scheduler) -> list[int]:
        """The number of runs at each look."""
        fewest, most = runs.target.confirming_runs, self.most_runs
        if most is None:
            slots = runs.axis.scenario.slots * len(runs.axis.scenario.stores)
            slots *= 1 if scheduler.is_compiled else _PLAIN_PYTHON_SLOWDOWN
            wanted = self.expected_failures / (1 - runs.target.share)
            most = round(min(wanted, self.most_slots / slots, MOST_RUNS))
        return [fewest, most] if runs.target.allowed_failures(most) > 0 else [fewest]

    def check(self, fewest: int) -> None:
        if self.most_runs is not None and not fewest <= self.most_runs <= _RUNS_LIMIT:
            raise InputError(
                f"most runs = {self.most_runs:,}: give from {fewest:,}, the fewest that can "
                f"confirm this share, to {_RUNS_LIMIT:,}"
            )


@dataclass(frozen=True)
class ConfirmedSize:
    """At `position`, `failed_seeds` alone failed among seeds 0 to `runs` - 1."""

    position: int
    estimate: int | None  # where these runs reach the target's share, with no margin for chance
    runs: int
    failed_seeds: tuple[int, ...]


@dataclass(frozen=True)
class SharePoint:
    """The share of runs that succeed at one size."""

    size: float
    share: Estimate

    def to_dict(self) -> dict[str, object]:
        return {"size": self.size, "share": self.share.to_dict()}


@dataclass(frozen=True, eq=False)
class Repeats:
    """Runs back to back, not counting the first, which has the initial key."""

    share: Estimate  # of those that succeed
    refuted: bool  # whether they show the target's share missed
    used_aes: BoolArray  # by class


def candidates_of(policies: Sequence[Policy] | None, scenario: Scenario) -> list[Scheduler]:
    """The user's schedulers, which must be causal, or else the usual ones."""
    schedulers = [get_scheduler(policy) for policy in policies or ()]
    for scheduler in schedulers:
        if scheduler.unbounded_key or not scheduler.resolved(scenario).causal:
            raise InputError(
                f"{scheduler.name} sees the future or has unbounded key, so its success shows "
                "nothing about a real link; name a causal scheduler"
            )
    if schedulers:
        return schedulers
    settings = product((0.9, 1.0, 0.5, 0.15), (0.02, 0.4), (0.0, 1.0))
    frugal = [QuotaFirst(shed_below=s, guard=g, cushion=c) for s, g, c in settings]
    plain = QuotaFirst(shed_below=0, guard=0, cushion=0, borrow=False)
    return [*frugal, plain, get_scheduler("dpp")]


def choose(
    runs: SizedRuns, candidates: Sequence[Scheduler], effort: SizingEffort
) -> tuple[Scheduler, int]:
    """The candidate that succeeds on the tuning seeds at the hardest position, and that position.

    A tuning seed on which every candidate always fails is set aside: the target may allow for it.
    """
    axis, count = runs.axis, min(_TUNING_RUNS_AT_MOST, runs.target.runs // 3 + 1)
    if len(candidates) == 1:
        return candidates[0], axis.start
    most = max(MOST_RUNS, effort.most_runs or 0, runs.target.confirming_runs)
    judged_on = range(2 * most + 1)  # to confirm a size, and then back to back
    tried = [Successes(runs, scheduler) for scheduler in candidates]
    for allowed in range(math.ceil(count * (1 - runs.target.share) - 1e-9) + 1):
        seeds = list(choosing_seeds(count, judged_on))
        best: tuple[Scheduler, int] | None = None
        for outcomes in steps(tried if allowed < count else [], "Choosing a scheduler"):
            position = axis.start if best is None else axis.eased(best[1], _WORTHWHILE)
            if best and (position == best[1] or outcomes.fails(position, seeds, allowed + 1)):
                continue
            found = outcomes.least_position(seeds, allowed, position, _TUNING_TOLERANCE)
            if found is not None:
                best, seeds = (outcomes.scheduler, found), outcomes.hardest_first(seeds)
        if best is not None:
            return best
    return candidates[0], axis.easiest


def confirm(outcomes: Successes, start: int, effort: SizingEffort) -> ConfirmedSize | None:
    """The hardest position at which fresh runs confirm the target's share."""
    axis, target = outcomes.runs.axis, outcomes.runs.target
    confirmed = None
    if effort.curve:  # the hardest positions go first, since a success there settles the others
        outcomes.failed_seeds(_foot_of_curve(outcomes, start), range(target.confirming_runs))
    counts = effort.run_counts(outcomes.runs, outcomes.scheduler)
    for count in counts:
        seeds, estimate = range(count), None
        if effort.curve:
            usual = min(math.floor(count * (1 - target.share) + 1e-9), count - 1)
            estimate = outcomes.least_position(seeds, usual, start, effort.tolerance)
        start = start if estimate is None else estimate
        allowed = target.allowed_failures(count)
        found = outcomes.least_position(seeds, allowed, start, effort.tolerance)
        if found is not None:
            failed = tuple(outcomes.failed_seeds(found, seeds))
            confirmed, start = ConfirmedSize(found, estimate, count, failed), found
        harder = axis.easiest if found is None else axis.eased(found, 1 / effort.close_enough)
        missed = min(target.refuting_failures(count), count)
        if count == counts[-1] or found == axis.hardest or outcomes.fails(harder, seeds, missed):
            break
    return _replayed(outcomes, confirmed) if confirmed and effort.replay else confirmed


def _replayed(outcomes: Successes, confirmed: ConfirmedSize) -> ConfirmedSize | None:
    """Move to easier positions for as long as runs fail that had succeeded with less."""
    axis, allowed = outcomes.runs.axis, outcomes.runs.target.allowed_failures(confirmed.runs)
    position, factor = confirmed.position, 1.005
    order = outcomes.hardest_first(range(confirmed.runs))
    while True:
        failing = (s for s in steps(order, "Replaying") if not outcomes.replayed(position, s))
        failed = sorted(islice(failing, allowed + 1))
        if len(failed) <= allowed:
            return replace(confirmed, position=position, failed_seeds=tuple(failed))
        if position == axis.easiest:
            return None
        order = sorted(order, key=lambda seed: seed not in failed)
        position, factor = axis.eased(position, factor), min(factor**2, 16)


def back_to_back(outcomes: Successes, confirmed: ConfirmedSize) -> Repeats:
    """At the confirmed size, on the seeds after those that confirmed it.

    A mean rate that covers the quotas is not enough for a scheduler that wastes key, or for a store
    that spills it. So each run starts with the key that the last one left.
    """
    runs, target = outcomes.runs, outcomes.runs.target
    scenario, count = runs.scenario(confirmed.position), target.confirming_runs
    scheduler, met = outcomes.scheduler.resolved(scenario), []
    used_aes = np.zeros(len(scenario.classes), np.bool_)
    for seed in steps(range(confirmed.runs, confirmed.runs + count + 1), "Runs back to back"):
        run = simulate(replace(runs.trace(confirmed.position, seed), scenario=scenario), scheduler)
        met.append(run.quotas_met)
        used_aes |= [c.served_aes > 0 for c in run.classes.values()]
        left_bits = [link.final_bits for link in run.links.values()] or [run.keys.final_bits]
        if left_bits != [keys.start_bits for keys in scenario.stores]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InputWarning)  # said once, not for every run
                scenario = scenario.with_stores(initial_bits=left_bits)
    failures = met[1:].count(False)
    share = share_of(count - failures, count, target.confidence)
    return Repeats(share, failures >= target.refuting_failures(count), used_aes)


def _foot_of_curve(outcomes: Successes, start: int) -> int:
    """About where a third of the runs fail, or more for a target that allows so many."""
    share = min(_CURVE_FROM_SHARE, 0.75 * outcomes.runs.target.share)
    seeds = range(min(_CURVE_PILOT_RUNS, outcomes.runs.target.confirming_runs))
    foot = outcomes.least_position(seeds, int(len(seeds) * (1 - share)), start, _TUNING_TOLERANCE)
    return outcomes.runs.axis.easiest if foot is None else foot


def share_curve(outcomes: Successes, confirmed: ConfirmedSize) -> tuple[SharePoint, ...]:
    """From where many runs fail to a little past the sufficient size.

    Where many runs fail, each costs a simulation at every point, so fewer seeds are used there.
    """
    runs, top = outcomes.runs, confirmed.position
    few = range(min(confirmed.runs, max(30, runs.target.confirming_runs)))
    estimate = top if confirmed.estimate is None else confirmed.estimate
    low = min(_foot_of_curve(outcomes, estimate), runs.axis.eased(top, 0.99))
    step = (top - low) / (_CURVE_POINTS - 2)
    positions = np.unique(np.round(low + step * np.arange(_CURVE_POINTS))).astype(np.int64)
    points = []
    for position in positions[positions <= runs.axis.easiest].tolist():
        count, failures = len(few), len(outcomes.failed_seeds(position, few))
        if position == top:
            count, failures = confirmed.runs, len(confirmed.failed_seeds)
        elif position > top or position >= estimate - step:
            count = confirmed.runs
            failures = len(outcomes.failed_seeds(position, range(count)))
        share = share_of(count - failures, count, runs.target.confidence)
        points.append(SharePoint(runs.size(position), share))
    return tuple(points)
