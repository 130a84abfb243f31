"""The causal bound: the mean, over sampled runs, of a hindsight bound with a penalty.

The penalty has mean zero for every causal scheduler, so that mean is below the expected cost of
each (information relaxation). `docs/background/bound-methods.md` has the argument.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp, Pmf, Poisson
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.scenario.traffic import FaultBursts
from lyapunov_qkd.simulation.history import History
from lyapunov_qkd.simulation.seeds import choosing_seeds
from lyapunov_qkd.simulation.simulator import simulate
from oracle.causal.penalty import MOST_STEPS, Penalty, PenaltyRule, Steps, Store, step_slots
from oracle.causal.relaxed import RelaxedProblem
from oracle.results.bound import Bound
from oracle.results.scope import why_not_one_store
from oracle.solving.columns import QUOTA_SLACK
from oracle.states.numbering import named_processes

Horizon = Literal["long run", "run"]
LEAST_RUNS, MOST_RUNS = 10, 300
_LEAST_STEPS = 200
_WORK = 6e7  # slots times classes, and outcomes weighed, over all the runs
_PILOT_SHARE, _CONFIRMING_PILOTS = 0.02, 6
_WORTHWHILE = 1e-3  # of the bound: the least gain on the pilot runs that changes a setting
_PENALTY_SHARES = 1.0, 0.5, 0.0
_SHRINKING, _MOST_SHRINKS = 0.7, 9  # of the multipliers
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
        for place, part in enumerate(processes):
            process, mean = whole_fleet(part), part.mean(frame)
            if isinstance(process, Poisson | FaultBursts):
                events = mean * scenario.slots
                if isinstance(process, FaultBursts):
                    events = scenario.duration_s / process.mean_interval_s
                    events *= mean / (process.mean(frame) or 1)
                own[place] = mean * (runs * events < _LEAST_VISITS)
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
    """No schedule of `trace` has a cost plus `penalties` below `cost`, at these quota prices."""

    trace: Trace
    penalties: Sequence[Penalty]
    multipliers: FloatArray
    cost: float
    whole: Sequence[Sequence[Penalty]]  # by part and link, before scaling

    def paid_by(self, history: History) -> float:
        return sum(each.paid_by(history) for each in self.penalties)


@dataclass(frozen=True, eq=False)
class Part:
    """Some `classes`, which have the key above a floor to themselves. There is a rule by link."""

    classes: BoolArray
    multipliers: FloatArray
    rules: Sequence[PenaltyRule]

    @classmethod
    def of(
        cls, scenario: Scenario, classes: BoolArray, floor_bits: IntArray, quotas: bool
    ) -> "Part":
        step = min(step_slots(scenario, floor_bits), scenario.slots // _LEAST_STEPS)
        step = max(step, math.ceil(scenario.slots / MOST_STEPS))
        steps = Steps.of(scenario, Store(0, int(floor_bits[0]), classes.astype(np.float64)), step)
        solution = steps.model.with_quotas() if quotas else steps.model.solved()
        return cls(classes, solution.multipliers * classes, [PenaltyRule.of(steps, solution)])

    def repriced(self, share: float) -> "Part":
        prices, stores = share * self.multipliers, [rule.steps for rule in self.rules]
        rules = [PenaltyRule.of(steps, steps.model.solved(prices)) for steps in stores]
        return Part(self.classes, prices, rules)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A scenario's penalty and the way to find its prices, ready to be tried on runs."""

    scenario: Scenario
    quotas: bool
    parts: Sequence[Part]
    runs: int  # as many as take a few seconds, by a count of the work and not by the clock
    penalty_share: float = 1.0
    spread: bool = False

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        quotas: bool = False,
        judged_on: Collection[int] = range(MOST_RUNS),
        runs: int | None = None,
    ) -> "Relaxation":
        """Every setting gives a valid bound, and pilot runs choose among them."""
        table, reserve_bits = scenario.table, scenario.network.reserve_bits
        whole = Part.of(scenario, np.ones(len(table), np.bool_), 0 * reserve_bits, quotas)
        work = scenario.slots * len(table) + 2 * sum(rule.steps.work for rule in whole.rules)
        runs = runs or int(np.clip(_WORK / work, LEAST_RUNS, MOST_RUNS))
        seeds, count = choosing_seeds(_CONFIRMING_PILOTS, judged_on), math.ceil(_PILOT_SHARE * runs)
        best = cls(scenario, quotas, [whole], runs)
        pilots = [best.run(make_trace(scenario, seed)) for seed in seeds[:count]]

        def improves(**settings: Any) -> bool:
            nonlocal best, pilots
            trial, highest = replace(best, **settings), sum(run.cost for run in pilots)
            own = [trial.run(p.trace, None if "parts" in settings else p.whole) for p in pilots]
            if better := sum(run.cost for run in own) > highest + _WORTHWHILE * abs(highest):
                best, pilots = trial, own
            return better

        if reserve_bits.any() and not table.critical.all():
            split = (table.critical, 0 * reserve_bits), (~table.critical, reserve_bits)
            improves(parts=[Part.of(scenario, *part, quotas) for part in split if part[0].any()])
        improves(spread=True)
        # Waiting eases a quota, so the model's multipliers can be too high.
        for share in [_SHRINKING] * _MOST_SHRINKS + [0.0] if best.multipliers.any() else []:
            if not improves(parts=[part.repriced(share) for part in best.parts]):
                break
        gains = [best._gains_with_less_penalty(run) for run in pilots]
        if np.mean(gains, axis=0).max() > 0:
            more = (best.run(make_trace(scenario, seed)) for seed in seeds[count:])
            gains += map(best._gains_with_less_penalty, more)
        sure = [0.0, *(np.fmax(0, estimate(each).low) for each in np.transpose(gains))]
        return replace(best, penalty_share=_PENALTY_SHARES[np.argmax(sure)])

    def _gains_with_less_penalty(self, run: RelaxedRun) -> list[float]:
        """What the planner pays of the penalty has mean zero, and cancels most of their noise."""
        paid = run.paid_by(simulate(run.trace, "planner", record=True).history)
        worthwhile = run.cost + _WORTHWHILE * abs(run.cost)
        return [
            replace(self, penalty_share=share).run(run.trace, run.whole).cost
            + (1 - share) * paid
            - worthwhile
            for share in _PENALTY_SHARES[1:]
        ]

    @property
    def multipliers(self) -> FloatArray:
        return np.asarray(np.sum([part.multipliers for part in self.parts], axis=0))

    def run(self, trace: Trace, whole: Sequence[Sequence[Penalty]] | None = None) -> RelaxedRun:
        """`whole` is the run's penalty before it is scaled, if that is at hand."""
        whole = whole or [[r.for_run(trace, self.runs) for r in part.rules] for part in self.parts]
        penalties, cost = [], 0.0
        for part, unscaled in zip(self.parts, whole, strict=True):
            own = [each.scaled(self.penalty_share) for each in unscaled]
            problem = RelaxedProblem.of(trace, part.multipliers, part.classes, own)
            penalties += own
            cost += problem.least_cost(self.spread)
        return RelaxedRun(trace, penalties, self.multipliers, cost, whole)

    def bound(self, costs: Sequence[float] | FloatArray) -> CausalBound:
        """From runs' `cost`. Its limit allows that nothing is lost in states that they may miss."""
        table, found = self.scenario.table, estimate(costs)
        missed = Unvisited.of(self.scenario, len(costs))
        allowance = self.multipliers * (1 - table.quota) @ missed.messages
        found = replace(found, low=float(found.low - missed.share * abs(found.low) - allowance))
        return CausalBound(
            kind="causal",
            feasible=None if self.quotas else True,
            cost=max(0.0, found.low - _ROUNDING * abs(found.mean)),
            status="sampled",
            estimate=found,
            quotas=self.quotas,
            quota_multipliers=dict(zip(table.names, self.multipliers.tolist(), strict=True)),
            step_slots=int(np.diff(self.parts[0].rules[0].steps.edges).max()),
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
    relaxation = Relaxation.of(scenario, quotas, seeds, runs)
    traces = (make_trace(scenario, s) for s in steps(seeds[: relaxation.runs], "Causal bound"))
    return relaxation.bound([relaxation.run(trace).cost for trace in traces])
