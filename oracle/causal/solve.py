"""The causal bound: the mean, over sampled runs, of a hindsight bound with a penalty.

The penalty has mean zero for every causal scheduler, so that mean is below the expected cost of
each (information relaxation). `docs/background/bound-methods.md` has the argument.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp, Pmf
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.simulation.seeds import choosing_seeds
from oracle.causal.penalty import Penalty, PenaltyRule, Steps
from oracle.causal.relaxed import relaxed_cost
from oracle.results.bound import Bound
from oracle.results.scope import why_not_one_store
from oracle.solving.columns import QUOTA_SLACK
from oracle.states.numbering import named_processes

Horizon = Literal["long run", "run"]
LEAST_RUNS, MOST_RUNS = 10, 300
_WORK = 6e7  # slots times classes, and outcomes weighed, over all the runs
_PILOT_SHARE, _MOST_PILOTS, _SURE = 0.02, 200, 0.999
_SHRINKING, _MOST_SHRINKS = 0.7, 10  # of the multipliers
_ROUNDING = 1e-10
_LEAST_VISITS = 3.7  # expected; with fewer, the chance of none is over 2.5%


@dataclass(frozen=True, kw_only=True)
class CausalBound(Bound):
    """A lower bound on the expected cost per slot of a run, for every causal scheduler.

    It has every attribute of `Bound`. `cost` is the lower end of the interval of `estimate`, and
    there is no certificate.

    Attributes
    ----------
    estimate : Estimate
        The bound in cost per slot, with its 95% interval over the sampled runs.
    quotas : bool
        If True, it holds only for schedulers whose expected discards meet the quotas. Whether any
        does is left open, so `feasible` is None.
    quota_multipliers : dict of str to float
        Each quota's multiplier y, in cost per message.
    horizon : {"long run", "run"}
        Whether it is for the long run, as in a bracket, or for the expected cost of one run.
    step_slots : int
        The length in slots of the longest step of the penalty.

    See Also
    --------
    causal_bound
    """

    estimate: Estimate
    quotas: bool
    quota_multipliers: dict[str, float]
    step_slots: int
    horizon: Horizon = "run"


def why_no_distribution(scenario: Scenario) -> str | None:
    """Why a scenario has no causal bound; None if it has one."""
    if why := why_not_one_store(scenario):
        return why
    if isinstance(scenario.keys.supply, LogSupply):
        return (
            "its key supply is a measured log, which has no distribution; use the hindsight "
            "bound, or describe the link as a regimes, markov or pmf supply"
        )
    return None


class Unvisited(NamedTuple):
    """The Markov states and the values that all the runs may miss, so no interval shows them."""

    share: float  # of the slots
    messages: FloatArray  # by class: the most that arrive in those states, per slot of all slots

    @classmethod
    def of(cls, scenario: Scenario, runs: int) -> "Unvisited":
        processes, frame = named_processes(scenario).values(), scenario.frame
        share, own = 0.0, np.zeros(len(processes))
        for place, process in enumerate(processes):
            if not isinstance(process, Markov | Mmpp | Pmf):
                continue
            model = process.cut_model if isinstance(process, Mmpp) else process.markov_model
            chain = model(frame)
            shares = chain.phase_shares
            # By the fundamental matrix, a state is reached after about `stays / shares` slots.
            stays = np.linalg.inv(np.eye(len(shares)) - chain.transitions + shares).diagonal()
            missed = shares * (runs * shares * (1 + scenario.slots / stays) < _LEAST_VISITS)
            values = (shares - missed) @ chain.probs
            values *= runs * scenario.slots * values < _LEAST_VISITS
            share += missed.sum() + values.sum()
            own[place] = (missed @ chain.probs + values) @ chain.values
        share, arrivals = min(1.0, share), scenario.mean_arrivals
        messages = np.minimum(arrivals, own[: len(arrivals)] + share * arrivals)
        return cls(share, messages * (messages > QUOTA_SLACK * arrivals))


class RelaxedRun(NamedTuple):
    """No schedule of `trace` has a cost plus `penalty` below `cost`, per slot."""

    trace: Trace
    penalty: Penalty
    cost: float


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A scenario's penalty, ready to be tried on runs."""

    scenario: Scenario
    quotas: bool
    rule: PenaltyRule
    judged_on: Collection[int]  # the seeds that an estimate may use, and so no pilot run
    model_meets_quotas: bool = True
    penalised: bool = True
    runs: int | None = None  # in place of the usual number

    @classmethod
    def of(
        cls, scenario: Scenario, quotas: bool = False, judged_on: Collection[int] = range(MOST_RUNS)
    ) -> "Relaxation":
        """With `quotas`, their multipliers are those of the store's model, or a share of them.

        Waiting eases a quota, and the model leaves it out, so pilot runs choose the share. A key
        lifetime is left out too, which can only lower the cost.
        """
        steps = Steps.of(scenario)
        solution = steps.model.with_quotas() if quotas else steps.model.solved()
        best = cls(scenario, quotas, PenaltyRule.of(steps, solution), judged_on)
        best = replace(best, model_meets_quotas=solution.meets_quotas).unless_harmful()
        if not solution.multipliers.any():
            return best
        for shrinks in range(1, _MOST_SHRINKS + 1):
            share = _SHRINKING**shrinks if shrinks < _MOST_SHRINKS else 0.0
            rule = PenaltyRule.of(steps, steps.model.solved(share * solution.multipliers))
            trial = cls(scenario, quotas, rule, judged_on).unless_harmful()
            if trial.pilot_cost <= best.pilot_cost:
                break
            best = trial
        return best

    @cached_property
    def pilots(self) -> list[RelaxedRun]:
        count = min(_MOST_PILOTS, math.ceil(_PILOT_SHARE * self._affordable_runs))
        return [self.run(seed) for seed in choosing_seeds(count, self.judged_on)]

    @property
    def pilot_cost(self) -> float:
        return sum(run.cost for run in self.pilots)

    def unless_harmful(self) -> "Relaxation":
        """Without the penalty if pilot runs show that it lowers the bound, as on short runs."""
        gains = [
            run.cost - relaxed_cost(self.rule, run.trace, run.penalty.waived())
            for run in self.pilots
        ]
        return replace(self, penalised=False) if estimate(gains, _SURE).high < 0 else self

    @property
    def usual_runs(self) -> int:
        """As many runs as take a few seconds. It goes by a count of the work, not by the clock."""
        return self.runs or int(np.clip(self._affordable_runs, LEAST_RUNS, MOST_RUNS))

    @property
    def _affordable_runs(self) -> float:
        return _WORK / (self.scenario.slots * len(self.scenario.classes) + 2 * self.rule.steps.work)

    def run(self, seed: int) -> RelaxedRun:
        trace = make_trace(self.scenario, seed)
        penalty = self.rule.for_run(trace, seed, self.usual_runs)
        penalty = penalty if self.penalised else penalty.waived()
        return RelaxedRun(trace, penalty, relaxed_cost(self.rule, trace, penalty))

    def lower_estimate(self, costs: Sequence[float] | FloatArray) -> Estimate:
        """Its lower limit allows that nothing is lost in the states that the runs may miss."""
        found, missed = estimate(costs), Unvisited.of(self.scenario, len(costs))
        allowance = self.rule.multipliers * (1 - self.scenario.table.quota) @ missed.messages
        return replace(found, low=float(found.low - missed.share * abs(found.low) - allowance))

    def bound(self, costs: Sequence[float]) -> CausalBound:
        """From the `cost` of at least two runs."""
        found, names = self.lower_estimate(costs), self.scenario.table.names
        return CausalBound(
            kind="causal",
            feasible=None if self.quotas else True,
            cost=max(0.0, found.low - _ROUNDING * abs(found.mean)),
            status="sampled",
            estimate=found,
            quotas=self.quotas,
            quota_multipliers=dict(zip(names, self.rule.multipliers.tolist(), strict=True)),
            step_slots=int(np.diff(self.rule.steps.edges).max()),
        )


def causal_bound(
    scenario: ScenarioLike, *, quotas: bool = False, runs: int | None = None, seed: int = 0
) -> CausalBound:
    """Bound the expected cost of a run, for every scheduler that does not see the future.

    One run, or the mean of a few, can cost less by chance.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A scenario with one link, whose key has no lifetime and whose supply is not a measured log.
    quotas : bool, default False
        Bound only the schedulers that meet the quotas on average over runs.
    runs : int, optional
        How many runs to sample; at least 10. By default as many as take a few seconds, up to 300.
    seed : int, default 0
        The first of their seeds.

    Returns
    -------
    CausalBound
        The bound in cost per slot, with its 95% interval.

    Notes
    -----
    The method is information relaxation (Brown, Smith and Sun, 2010). A run of T slots is cut into
    steps, and step k starts at slot e_k. On each run, the LP of `hindsight_bound` gains a penalty::

        minimise    J + (sum_k [m_k K(e_k) - sum_c m_ck Q'_c(e_k) - v_k] + w) / T
        subject to  the constraints of the hindsight LP, without quotas,
                    except that a message may also wait before it is discarded

    Q' counts the waiting messages that arrived before slot e_k - 1. Each of m_k, m_ck and v_k has
    mean zero given the past, and w is a term of mean zero for the supply's noise. So the penalty
    has mean zero for a causal scheduler. With `quotas`, the objective also gains
    ``sum_c y (d - (1 - theta) mean A)``, for fixed multipliers y >= 0.

    The LP is not solved. A key price for each step gives a lower bound on it, and the result is the
    mean of that over the runs. :doc:`/background/bound-methods` has the proof.

    Examples
    --------
    >>> from oracle import causal_bound
    >>> bound = causal_bound({"extends": "tiny", "duration_s": 60}, runs=10)
    >>> 0.4 < bound.cost < bound.estimate.mean < 0.6
    True
    """
    if runs is not None and runs < LEAST_RUNS:
        raise InputError(f"runs = {runs}: the causal bound's interval needs at least {LEAST_RUNS}")
    scenario, seeds = load_scenario(scenario), range(seed, seed + (runs or MOST_RUNS))
    if why := why_no_distribution(scenario):
        raise InputError(f"{scenario.name} has no causal bound: {why}")
    relaxation = replace(Relaxation.of(scenario, quotas, judged_on=seeds), runs=runs)
    seeds = seeds[: relaxation.usual_runs]
    return relaxation.bound([relaxation.run(each).cost for each in steps(seeds, "Causal bound")])
