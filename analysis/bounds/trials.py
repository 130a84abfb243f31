"""The upper end of a bracket: schedulers tried on runs, and the best that meets the quotas.

Schedulers may take turns, a run each. That is a scheduler too, whose cost and discards are the
weighted means of theirs.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.schedulers.registry import COMPARED, Policy, get_scheduler
from lyapunov_qkd.simulation.branches import rare_losses_of_a_run
from lyapunov_qkd.simulation.seeds import choosing_seeds
from lyapunov_qkd.simulation.simulator import simulate
from oracle.causal.solve import Relaxation, RelaxedRun
from oracle.solving.columns import QUOTA_SLACK

_PILOT_WORK, _MOST_PILOTS = 1_000_000, 20  # slots times classes, for each scheduler
_MOST_DRAWN = 0.01  # of a run's supply: what a run may take from the store that it starts with
_SURE = 0.98  # an upper limit at this level fails once in 100


class Trial(NamedTuple):
    """A scheduler on one run, and that run's bound. Amounts are per slot."""

    cost: float
    excess: FloatArray  # by class: discards less the quota's allowance
    quotas_met: bool
    has_lost: BoolArray  # by class
    final_bits: IntArray  # by link
    penalty: float = 0.0  # a control variate: its mean is 0
    carried: float = 0.0  # the worth of the key that the run took from the stores
    lower: float = 0.0
    unseen_cost: float = 0.0

    def beside(self, other: "Trial") -> "Trial":
        """With the corrections and the bound of another scheduler's trial on the same run."""
        own = "cost", "excess", "quotas_met", "has_lost"
        return other._replace(**{name: getattr(self, name) for name in own})


class Contender(NamedTuple):
    """`scenario` has the stores that it starts with, and the quotas that it aims at."""

    scheduler: Scheduler
    scenario: Scenario
    long_run: bool
    aim: str = ""

    def trial(self, trace: Trace, relaxed: RelaxedRun | None = None) -> Trial:
        """For the long run, what the run leaves behind counts too: the change in the stores at the
        model's value, and the waiting messages of a class that has losses as lost."""
        record = bool(relaxed and relaxed.penalised)
        run = simulate(replace(trace, scenario=self.scenario), self.scheduler, record=record)
        counts = [(c.arrived, c.discarded, c.pending) for c in run.classes.values()]
        arrived, lost, pending = np.array(counts).T
        excess = (lost - (1 - trace.scenario.table.quota) * arrived) / run.slots
        met = bool((excess <= QUOTA_SLACK * arrived / run.slots).all())
        final_bits = np.array(run.final_link_bits)
        late = self.long_run * pending * (lost > 0) / run.slots
        plain = run.cost, excess + late, met, lost > 0, final_bits
        if relaxed is None:
            return Trial(*plain)
        paid, penalties = relaxed.paid_by(run), relaxed.penalties
        first_bits = self.scenario.network.initial_bits
        drawn = np.sum(relaxed.end_prices * (first_bits - final_bits)) / run.slots
        priced = run.cost + paid + float(drawn + relaxed.multipliers @ excess)
        scale = run.cost + abs(priced) + sum(abs(p.constant) for p in penalties) / run.slots
        if relaxed.cost > priced + 1e-7 * scale + 1e-12 * self.scenario.table.drop_weight.max():
            raise SolverError(
                f"on the run of seed {run.seed} the lower bound, {relaxed.cost:.10g}, is above "
                f"what {run.policy} paid, {priced:.10g}"
            )
        ends = first_bits, final_bits, pending
        carried = self.long_run * sum(each.carried_over(*ends) for each in penalties) / run.slots
        unseen = sum(each.unseen_cost for each in penalties)
        return Trial(*plain, paid, carried, relaxed.cost, unseen)

    def sustained(self, final_bits: IntArray) -> "Contender":
        """With no key at first in the stores that it lived off, given levels by [run, link]."""
        scenario, first_bits = self.scenario, self.scenario.network.initial_bits
        allowed_bits = _MOST_DRAWN * scenario.slots * scenario.mean_link_bits
        kept = first_bits - final_bits.min(axis=0) <= allowed_bits
        if kept.all() or not self.long_run:
            return self
        return self._replace(scenario=scenario.with_stores(initial_bits=first_bits * kept))


def trials_on(
    scenario: Scenario, relaxation: Relaxation | None, field: Sequence[Contender], seed: int
) -> list[Trial]:
    trace = make_trace(scenario, seed)
    relaxed = relaxation.run(trace) if relaxation else None
    return [each.trial(trace, relaxed) for each in field]


def tabled(runs: Sequence[Sequence[Trial]], name: str) -> FloatArray:
    """An attribute of the trials, by [contender, run]."""
    return np.array([[getattr(trial, name) for trial in run] for run in runs]).swapaxes(0, 1)


def causal_schedulers(scenario: Scenario, policies: Iterable[Policy]) -> list[Scheduler]:
    """The user's schedulers, which must be causal."""
    own = [get_scheduler(policy) for policy in policies]
    for each in own:
        if each.unbounded_key or not each.resolved(scenario).causal:
            raise InputError(
                f"{each.name} sees the future or has unlimited key, so its cost does not bound J*"
            )
    return own


def finalists(relaxation: Relaxation, own: Sequence[Scheduler], long_run: bool) -> list[Contender]:
    """The user's schedulers, the best built-in one on pilot runs, and last the planner.

    For the long run the pilots start with no key, and each scheduler then starts with the least
    that it ended with. So none lives off a store that it would not have filled.
    """
    scenario = relaxation.scenario
    start = scenario.with_stores(initial_bits=0) if long_run else scenario
    count = min(max(_PILOT_WORK // (scenario.slots * len(scenario.classes)), 1), _MOST_PILOTS)
    traces = [make_trace(scenario, s) for s in choosing_seeds(count, range(relaxation.runs))]

    def piloted(scheduler: Scheduler) -> tuple[tuple[bool, float], Contender]:
        first = Contender(scheduler, start, long_run)
        trials = [first.trial(trace) for trace in traces]
        cost, excess = np.mean([t.cost for t in trials]), np.mean([t.excess for t in trials], 0)
        misses = not isinstance(scheduler, Planner) and bool((excess > 0).any())
        least_bits = np.min([trial.final_bits for trial in trials], axis=0)
        warm = scenario.with_stores(initial_bits=least_bits) if long_run else scenario
        return (misses, cost + relaxation.multipliers @ excess), first._replace(scenario=warm)

    field, builtin = [piloted(each)[1] for each in own], list[tuple[Any, Contender]]()
    for name in COMPARED:
        with suppress(InputError):  # it cannot take this scenario
            builtin += map(piloted, causal_schedulers(scenario, [name]))
    builtin.sort(key=lambda each: each[0])
    field += [c for n, (_, c) in enumerate(builtin) if not n or isinstance(c.scheduler, Planner)]
    if not field:
        raise InputError(f"no scheduler can take {scenario.name}")
    return field


def steadied(
    relaxation: Relaxation, runs: Sequence[Sequence[Trial]], missed: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The costs and the excess for `best_turns`, with the penalty as a control variate unless it
    adds noise. Messages that the runs may have `missed` count as lost."""
    scenario, prices, penalty = relaxation.scenario, relaxation.multipliers, tabled(runs, "penalty")
    excess = tabled(runs, "excess") + scenario.table.quota * missed
    priced = tabled(runs, "cost") + tabled(runs, "carried") + excess @ prices
    priced += penalty * ((priced + penalty).var(axis=1) <= priced.var(axis=1))[:, None]
    excess, arrivals = np.array(list(map(_regressed, excess, penalty))), scenario.mean_arrivals
    return priced - excess @ prices, excess / np.where(arrivals > 0, arrivals, 1.0)


def _regressed(values: FloatArray, penalty: FloatArray) -> FloatArray:
    """`values` by [run, class], less their regression on a control variate where that helps.

    Each run's slope is fitted to the other runs, so the mean stays as it is.
    """
    x, y = penalty - penalty.mean(), values - values.mean(axis=0)
    own = len(x) / max(1, len(x) - 1) * x[:, None]
    spread = x @ x - own * x[:, None]
    slopes = (x @ y - own * y) / np.where(spread > 1e-9 * (penalty @ penalty), spread, np.inf)
    adjusted = values - slopes * penalty[:, None]
    return np.where(adjusted.var(axis=0) < values.var(axis=0) / 2, adjusted, values)


def either_side(planner: Contender, excess: FloatArray, priced: BoolArray) -> list[Contender]:
    """The planner for tighter and for looser quotas, where they are `priced` or in doubt.

    `excess` is by [run, class], as a share of the arrivals. The two should clearly straddle it.
    """
    if not isinstance(planner.scheduler, Planner):
        return []
    most, mean, quotas = _most_excess(excess), excess.mean(axis=0), planner.scenario.table.quota
    moved, noise = (priced | (most > QUOTA_SLACK)) & (quotas > 0), most - mean
    above = np.where(most > QUOTA_SLACK, mean.clip(min=0), mean)
    shifts = {
        " for tighter quotas": moved * (2 * above + 1.5 * noise).clip(min=0),
        " for looser quotas": moved * (2 * mean - 1.5 * noise).clip(max=0),
    }
    told = {aim: planner.scenario.with_quotas((quotas + shifts[aim]).clip(0, 1)) for aim in shifts}
    return [planner._replace(scenario=told[aim], aim=aim) for aim in told if shifts[aim].any()]


def safe_turns(
    field: Sequence[Contender], costs: FloatArray, excess: FloatArray, has_lost: NDArray[Any]
) -> tuple[FloatArray, FloatArray, float]:
    """`best_turns`, once those who take a turn have an allowance for losses too rare for the runs.

    The cost holds half of that allowance, and the last value is the doubt that this leaves.
    """
    doubt, excess, unchecked = np.zeros(len(field)), excess.copy(), np.ones(len(field), np.bool_)
    while True:
        shares, upper = best_turns(costs + doubt[:, None], excess)
        if np.isinf(upper).any() or not shares[unchecked].any():
            return shares, upper, float(shares @ doubt)
        n = int((shares * unchecked).argmax())
        scheduler, scenario, unchecked[n] = field[n].scheduler, field[n].scenario, False
        lost = rare_losses_of_a_run(scenario, scheduler, range(len(upper)), has_lost[n])
        doubt[n] = lost @ scenario.table.dearest / 2
        excess[n] += lost / scenario.mean_arrivals.clip(min=1e-300)


def best_turns(costs: FloatArray, excess: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The contenders' shares of the time, and the cost by run.

    `costs` is by [contender, run], and `excess` by [contender, run, class] as a share of the
    arrivals. They are the cheapest that meet the quotas on average, and a run's excess is charged
    at that LP's prices. Unless some shares meet them at the upper limits of the excess, the cost
    is infinite and the nearest contender has all the time.
    """
    scale, sums_to_one = np.abs(costs).mean() or 1.0, (np.ones((1, len(costs))), [1])
    slack = np.full(excess.shape[-1], QUOTA_SLACK)
    for by_class in np.array([_most_excess(own) for own in excess]), excess.mean(axis=1):
        found = linprog(costs.mean(axis=1) / scale, by_class.T, slack, *sums_to_one)
        if not found.success:
            nearest = by_class.max(axis=1).argmin()
            return np.eye(len(costs))[nearest], np.full(costs.shape[1], np.inf)
    charged = costs - scale * (excess - slack) @ found.ineqlin.marginals
    return found.x, found.x @ charged


def _most_excess(excess: FloatArray) -> FloatArray:
    """By class, the upper limit of the mean over runs. It is no more than the worst run's."""
    return np.array([np.fmin(own.max(), estimate(own, _SURE).high) for own in excess.T])
