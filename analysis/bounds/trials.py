"""The upper end of a bracket: schedulers tried on runs, and the best that meets the quotas.

Schedulers may take turns, a run each. That is a scheduler too, whose cost and discards are the
weighted means of theirs.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.schedulers.registry import COMPARED, Policy, get_scheduler
from lyapunov_qkd.simulation.simulator import simulate
from oracle.causal.solve import Relaxation, RelaxedRun
from oracle.solving.columns import QUOTA_SLACK

_SURE = 0.98  # an upper limit at this level fails once in 100


class Trial(NamedTuple):
    """A scheduler on one run. Amounts are per slot."""

    cost: float
    excess: FloatArray  # by class: discards less the quota's allowance
    quotas_met: bool
    final_bits: IntArray  # by link
    penalty: float  # a control variate: its mean is 0
    carried: float  # the worth of the key that the run took from the store, for the long run


class Contender(NamedTuple):
    """`scenario` has the store that it starts with, and the quotas that it aims at."""

    scheduler: Scheduler
    scenario: Scenario
    aim: str = ""

    def trial(self, trace: Trace, long_run: bool, relaxed: RelaxedRun | None = None) -> Trial:
        """For the long run, what the run leaves behind counts too: the change in the store at the
        model's value, and the waiting messages of a class that has losses as lost."""
        run = simulate(replace(trace, scenario=self.scenario), self.scheduler, record=bool(relaxed))
        counts = [(c.arrived, c.discarded, c.pending) for c in run.classes.values()]
        arrived, lost, pending = np.array(counts).T
        excess = (lost - (1 - trace.scenario.table.quota) * arrived) / run.slots
        final_bits = np.array([each.final_bits for each in run.links.values() or [run.keys]])
        met = bool((excess <= QUOTA_SLACK * arrived / run.slots).all())
        cost, penalty, carried = run.cost, 0.0, 0.0
        if relaxed:
            penalty = relaxed.paid_by(run.history)
            priced = cost + penalty + float(relaxed.multipliers @ excess)
            scale = cost + abs(priced) + sum(abs(p.constant) for p in relaxed.penalties) / run.slots
            if relaxed.cost > priced + 1e-7 * scale + 1e-12 * self.scenario.table.drop_weight.max():
                raise SolverError(
                    f"on the run of seed {run.seed} the causal bound, {relaxed.cost:.10g}, is "
                    f"above what {run.policy} paid, {priced:.10g}"
                )
        if long_run:
            excess += pending * (lost > 0) / run.slots
            ends = self.scenario.network.initial_bits, final_bits, pending
            carried = sum(p.carried_over(*ends) for p in relaxed.penalties) if relaxed else 0.0
        return Trial(cost, excess, met, final_bits, penalty, carried)


class Judged(NamedTuple):
    """One seed's trials, by contender, with its causal bound and the cost that it cannot show."""

    trials: Sequence[Trial]
    lower: float = 0.0
    unseen_cost: float = 0.0

    def joined(self, other: "Judged") -> "Judged":
        """With trials that were not recorded. They borrow the corrections of this one's last."""
        last = self.trials[-1]
        more = [t._replace(penalty=last.penalty, carried=last.carried) for t in other.trials]
        return self._replace(trials=[*self.trials, *more])


def judged(
    scenario: Scenario,
    relaxation: Relaxation | None,
    long_run: bool,
    field: Sequence[Contender],
    seed: int,
) -> Judged:
    trace = make_trace(scenario, seed)
    relaxed = relaxation.run(trace) if relaxation else None
    trials = [each.trial(trace, long_run, relaxed) for each in field]
    if relaxed is None:
        return Judged(trials)
    return Judged(trials, relaxed.cost, sum(each.unseen_cost for each in relaxed.penalties))


def causal_schedulers(scenario: Scenario, policies: Iterable[Policy]) -> list[Scheduler]:
    """The user's schedulers, which must be causal."""
    own = [get_scheduler(policy) for policy in policies]
    for each in own:
        if each.unbounded_key or not each.resolved(scenario).causal:
            raise InputError(
                f"{each.name} sees the future or has unlimited key, so its cost does not bound J*"
            )
    return own


def finalists(
    scenario: Scenario,
    own: Sequence[Scheduler],
    seeds: Iterable[int],
    long_run: bool,
    multipliers: FloatArray | None,
) -> list[Contender]:
    """The user's schedulers, the best built-in one on these pilot runs, and last the planner.

    For the long run the pilots start with no key, and each scheduler then starts with the least
    that it ended with. So none lives off a store that it would not have filled.
    """
    start = scenario.with_stores(initial_bits=0) if long_run else scenario
    traces = [make_trace(scenario, seed) for seed in seeds]

    def piloted(scheduler: Scheduler) -> tuple[tuple[bool, float], Contender]:
        trials = [Contender(scheduler, start).trial(trace, long_run) for trace in traces]
        cost, excess = np.mean([t.cost for t in trials]), np.mean([t.excess for t in trials], 0)
        steers = isinstance(scheduler, Planner)
        misses = multipliers is not None and not steers and bool((excess > 0).any())
        rank = misses, float(cost + (0 if multipliers is None else multipliers @ excess))
        least_bits = np.min([trial.final_bits for trial in trials], axis=0).tolist()
        told = scenario.with_stores(initial_bits=least_bits) if long_run else scenario
        return rank, Contender(scheduler, told)

    field, builtin = [piloted(each)[1] for each in own], list[tuple[Any, Contender]]()
    for name in COMPARED:
        with suppress(InputError):  # it cannot take this scenario
            builtin += map(piloted, causal_schedulers(scenario, [name]))
    builtin.sort(key=lambda each: each[0])
    field += [c for n, (_, c) in enumerate(builtin) if not n or isinstance(c.scheduler, Planner)]
    if not field:
        raise InputError(f"no scheduler can take {scenario.name}")
    return field


def with_quotas(scenario: Scenario, quotas: FloatArray) -> Scenario:
    pairs = zip(scenario.classes, quotas.clip(0, 1).tolist(), strict=True)
    classes = tuple(each.model_copy(update={"quota": quota}) for each, quota in pairs)
    return scenario.model_copy(update={"classes": classes})


def steadied(values: FloatArray, penalty: FloatArray) -> FloatArray:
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
    most, mean, quotas = _most_excess(excess), excess.mean(axis=0), planner.scenario.table.quota
    moved, noise = (priced | (most > QUOTA_SLACK)) & (quotas > 0), most - mean
    shifts = {
        " for tighter quotas": moved * (2 * mean + 1.5 * noise).clip(min=0),
        " for looser quotas": moved * (2 * mean - 1.5 * noise).clip(max=0),
    }
    return [
        Contender(planner.scheduler, with_quotas(planner.scenario, quotas + shift), aim)
        for aim, shift in shifts.items()
        if shift.any()
    ]


def best_turns(costs: FloatArray, excess: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """The contenders' shares of the time, and the cost by run; None without evidence for any.

    `costs` is by [contender, run], and `excess` by [contender, run, class] as a share of the
    arrivals. Some shares must meet the quotas at the upper limits of the excess. The cheapest that
    meet them on average are then taken, and a run's excess is charged at that LP's prices.
    """
    scale, sums_to_one = np.abs(costs).mean() or 1.0, (np.ones((1, len(costs))), [1])
    slack = np.full(excess.shape[-1], QUOTA_SLACK)
    for by_class in np.array([_most_excess(own) for own in excess]), excess.mean(axis=1):
        found = linprog(costs.mean(axis=1) / scale, by_class.T, slack, *sums_to_one)
        if not found.success:
            return None
    charged = costs - scale * (excess - slack) @ found.ineqlin.marginals
    return found.x, found.x @ charged


def _most_excess(excess: FloatArray) -> FloatArray:
    """By class, the upper limit of the mean over runs. It is no more than the worst run's."""
    return np.array([np.fmin(own.max(), estimate(own, _SURE).high) for own in excess.T])
