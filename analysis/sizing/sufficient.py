"""A size at which a causal scheduler succeeds.

The scheduler and a first size are chosen on tuning seeds. Fresh seeds then test a list of sizes,
fixed in advance, from the easiest down, and stop at the first failure. In such a fixed sequence the
chance of any false pass is that of one test, so the stated confidence holds for the last size that
passed, even if success does not rise steadily with size.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

from analysis.sizing.axes import Axis
from analysis.sizing.runs import Runs
from lyapunov_qkd.progress import steps
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.quota_first import QuotaFirst
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.simulator import simulate

FIRST_TUNING_SEED = 1_000_000
_TUNING_RUNS_AT_MOST = 10
_TOLERANCE = 1e-3
_WORTHWHILE = 0.995  # a challenger must succeed with this share of the best size so far
_TESTED_FACTORS = (
    4,
    2,
    1.5,
    1.25,
    1.15,
    1.09,
    1.05,
    1.025,
    1.01,
    1,
    0.97,
    0.93,
    0.87,
    0.8,
    0.7,
    0.5,
)


def default_candidates() -> list[Scheduler]:
    settings = product((0.9, 1.0, 0.5, 0.15), (0.02, 0.4), (0.0, 1.0))
    frugal = [QuotaFirst(shed_below=s, guard=g, cushion=c) for s, g, c in settings]
    plain = QuotaFirst(shed_below=0, guard=0, cushion=0, borrow=False)
    return [*frugal, plain, get_scheduler("dpp")]


class _SeedSet:
    """Whether a scheduler succeeds on all of some seeds. The last to fail is tried first."""

    def __init__(self, runs: Runs, seeds: Sequence[int]) -> None:
        self.runs, self.seeds = runs, list(seeds)

    def passes(self, scheduler: Scheduler, position: int) -> bool:
        for index, seed in enumerate(self.seeds):
            if not simulate(self.runs.trace(position, seed), scheduler).quotas_met:
                self.seeds.insert(0, self.seeds.pop(index))
                return False
        return True


def tune(runs: Runs, candidates: Sequence[Scheduler]) -> tuple[Scheduler, int] | None:
    """The candidate that succeeds on the tuning seeds at the least position, and that position."""
    axis, count = runs.axis, min(_TUNING_RUNS_AT_MOST, runs.target.runs // 3 + 1)
    seeds = _SeedSet(runs, range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + count))
    best: tuple[Scheduler, int] | None = None
    for scheduler in steps(candidates, "Choosing a scheduler"):
        position = axis.start if best is None else axis.eased(best[1], _WORTHWHILE)
        if best is None or (position < best[1] and seeds.passes(scheduler, position)):
            found = _least_passing(axis, partial(seeds.passes, scheduler), position)
            best = best if found is None else (scheduler, found)
    return best


def confirm(runs: Runs, scheduler: Scheduler, tuned: int) -> int | None:
    """The last position of the sequence at which every fresh run succeeds."""
    seeds, passed = _SeedSet(runs, range(runs.target.runs)), None
    sequence = sorted({runs.axis.eased(tuned, factor) for factor in _TESTED_FACTORS}, reverse=True)
    for position in steps(sequence, "Testing on fresh seeds"):
        if not seeds.passes(scheduler, position):
            break
        passed = position
    return passed


def _least_passing(axis: Axis, passes: Callable[[int], bool], start: int) -> int | None:
    """Step away from `start` ever faster until the answer changes, then bisect."""
    passing, near, factor = passes(start), start, 1.03
    while True:
        far = axis.eased(near, 1 / factor if passing else factor)
        if far == near:
            return near if passing else None
        if passes(far) != passing:
            break
        near, factor = far, min(factor**2, 16)
    low, high = sorted((near, far))
    while high > axis.eased(low, 1 + _TOLERANCE):
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high
