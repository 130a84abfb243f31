"""The upper end of a bracket: schedulers tried on runs, and the best that meets the quotas."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import COMPARED, Policy, get_scheduler
from lyapunov_qkd.simulation.simulator import Run, simulate
from oracle.causal.solve import Relaxation, RelaxedRun

_SURE = 0.999
_Pilot = TypeVar("_Pilot")


class Trial(NamedTuple):
    """A scheduler on one run. Amounts are per slot."""

    cost: float
    excess: FloatArray  # by class: discards less the quota's allowance
    quotas_met: bool
    penalty: float = 0.0  # a control variate: its mean is 0
    unseen_cost: float = 0.0

    @classmethod
    def of(cls, run: Run) -> "Trial":
        excess = [c.discarded - (1 - c.quota) * c.arrived for c in run.classes.values()]
        return cls(run.cost, np.array(excess) / run.slots, run.quotas_met)


def penalised_trial(
    relaxation: Relaxation, long_run: bool, relaxed: RelaxedRun, scheduler: Scheduler
) -> Trial:
    """For the long run the store starts empty, so that no scheduler lives off it. What the run
    leaves in it is then credited at the model's value."""
    trace, penalty, rule = relaxed.trace, relaxed.penalty, relaxation.rule
    if long_run:
        trace = replace(trace, scenario=trace.scenario.with_stores(initial_bits=0))
    run = simulate(trace, scheduler, record=True)
    trial = Trial.of(run)._replace(penalty=penalty.paid_by(run.history))
    priced = trial.cost + trial.penalty + float(rule.multipliers @ trial.excess)
    scale = run.cost + abs(priced) + abs(penalty.constant) / run.slots
    if relaxed.cost > priced + 1e-7 * scale + 1e-12 * rule.table.drop_weight.max():
        raise SolverError(
            f"on the run of seed {run.seed} the causal bound, {relaxed.cost:.10g}, is above "
            f"what {run.policy} paid, {priced:.10g}"
        )
    if not long_run:
        return trial._replace(unseen_cost=penalty.unseen_cost)
    pending = [each.pending for each in run.classes.values()]
    left_bits = run.keys.final_bits - float(np.dot(rule.table.cheapest_bits, pending))
    left = rule.values.at(penalty.last_row, left_bits) - rule.values.at(penalty.first_row, 0.0)
    return trial._replace(cost=trial.cost + left / run.slots, unseen_cost=penalty.unseen_cost)


@dataclass(frozen=True, eq=False)
class Record:
    """A scheduler's trials.

    `multipliers` are the quotas' prices if the scheduler steers by its debts, as `planner` does.
    Its excess then goes to 0 in the long run wherever the quota binds. `unseen_excess` is what
    the states that the runs may miss can add to it.
    """

    scheduler: Scheduler
    trials: Sequence[Trial]
    multipliers: FloatArray | None = None
    unseen_excess: FloatArray | float = 0.0

    @cached_property
    def excess(self) -> FloatArray:
        return np.array([trial.excess for trial in self.trials])

    @property
    def meets_quotas(self) -> bool:
        """One that steers must not be seen to miss them. Any other must be seen to meet them."""
        if all(trial.quotas_met for trial in self.trials) and not np.any(self.unseen_excess):
            return True
        excess = self.excess + self.unseen_excess
        if self.multipliers is not None:
            return not any(estimate(each, _SURE).low > 0 for each in excess.T)
        return all(each.max() <= 0 or estimate(each).high <= 0 for each in excess.T)

    @cached_property
    def costs(self) -> FloatArray:
        """By run, with the control variate unless it adds noise.

        One that steers will pay for an excess later, so that is charged at the quota's price. A
        clear excess counts double and a clear surplus half, since the price then has to move.
        """
        costs = np.array([trial.cost for trial in self.trials])
        if self.multipliers is not None:
            found = [estimate(each) for each in self.excess.T]
            clear = np.fmax(0, [e.low for e in found]) - np.fmin(0, [e.high for e in found]) / 2
            costs += (self.excess + clear) @ self.multipliers
        steadied = costs + [trial.penalty for trial in self.trials]
        return np.asarray(steadied if steadied.var() <= costs.var() else costs)


def contenders(scenario: Scenario, policies: Iterable[Policy]) -> list[Scheduler]:
    """The user's schedulers, which must be causal, and the built-in ones that are."""
    own = [get_scheduler(policy) for policy in policies]
    for each in own:
        if each.unbounded_key or not each.resolved(scenario).causal:
            raise InputError(
                f"{each.name} sees the future or has unlimited key, so its cost does not bound J*"
            )
    builtin = []
    for each in map(get_scheduler, COMPARED):
        with suppress(InputError):  # a scheduler that cannot take this scenario
            builtin += [each] if each.resolved(scenario).causal else []
    return own + builtin


def piloted(
    schedulers: Sequence[Scheduler],
    trial: Callable[[_Pilot, Scheduler], Trial],
    pilots: Sequence[_Pilot],
    own: int,
) -> list[Record]:
    """Each on the pilot runs. The first `own` are the user's, whose errors are not passed over."""
    records, refusal = [], InputError("no scheduler can take this scenario")
    for place, each in enumerate(schedulers):
        try:
            records.append(Record(each, [trial(pilot, each) for pilot in pilots]))
        except InputError as error:
            if place < own:
                raise
            refusal = error
    if not records:
        raise refusal
    return records
