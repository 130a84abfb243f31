"""The causal bound: the mean, over sampled runs, of a hindsight bound with a penalty.

The penalty has mean zero for every causal scheduler, so that mean is below the expected cost of
each (information relaxation). `docs/background/bound-methods.md` has the argument.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray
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
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.simulation.branches import rare_losses_of_a_run
from lyapunov_qkd.simulation.seeds import choosing_seeds
from lyapunov_qkd.simulation.simulator import Run, simulate
from lyapunov_qkd.simulation.threads import in_threads
from lyapunov_qkd.simulation.tilts import has_untilted_chance
from oracle.causal.penalty import Penalty
from oracle.causal.relaxed import Part, Prices, RelaxedProblem
from oracle.results.bound import Bound
from oracle.solving.columns import QUOTA_SLACK

Horizon = Literal["long run", "run"]
LEAST_RUNS, MOST_RUNS = 10, 300
_WORK = 6e7  # slots times classes, and outcomes weighed, over all the runs
_PILOT_SHARE, _MOST_PILOTS = 0.02, 6
_WORTHWHILE = 1e-3  # of the bound: the least gain on the pilot runs that changes a setting
_PLAIN_GAIN = 0.1  # of the bound: two pilots that both gain this much need no interval
_SHRINKING = *[0.7] * 9, 0.0  # of the multipliers, one after another
_ROUNDING = 1e-10
_LEAST_VISITS = 3.7  # expected; with fewer, the chance of none is over 2.5%
_AMPLE_SPELLS = 30  # with fewer, runs that had short ones also understate their own spread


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
    if any(isinstance(keys.supply, LogSupply) for keys in scenario.stores):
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
        processes, frame = scenario.processes, scenario.frame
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
            spells = runs * shares * (1 + scenario.slots / stays)
            doubted = (spells < _AMPLE_SPELLS) & (shares < 0.5) | (spells < _LEAST_VISITS)
            missed = doubted * shares * np.sqrt(_LEAST_VISITS / spells.clip(min=_LEAST_VISITS))
            values = (shares - missed) @ chain.probs
            values *= runs * scenario.slots * values < _LEAST_VISITS
            share += missed.sum() + values.sum()
            own[place] = (missed @ chain.probs + values) @ chain.values
        share, arrivals = min(1.0, share), scenario.mean_arrivals
        messages = np.minimum(arrivals, own[: len(arrivals)] + share * arrivals)
        return cls(share, messages * (messages > QUOTA_SLACK * arrivals))


class RelaxedRun(NamedTuple):
    """No schedule of `trace` has a cost below `cost` per slot, with its excess at the `multipliers`
    and its use of the stores at the `end_prices`, and if it is `penalised` the penalties."""

    trace: Trace
    cost: float
    multipliers: FloatArray
    by_part: Sequence[Sequence[Penalty]] = ()
    penalised: bool = False
    end_prices: FloatArray | float = 0.0

    @property
    def penalties(self) -> list[Penalty]:
        return [each for part in self.by_part for each in part]

    def paid_by(self, run: Run) -> float:
        """If it is penalised, the run must be recorded."""
        return sum(each.paid_by(run.history) for each in self.penalties if self.penalised)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A scenario's penalty and the way to find its prices, ready to be tried on runs."""

    scenario: Scenario
    quotas: bool
    parts: Sequence[Part]
    runs: int  # as many as take a few seconds, by a count of the work and not by the clock
    penalised: bool = True
    prices: Prices = "at once"
    end_prices: FloatArray | float = 0.0

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        quotas: bool = False,
        judged_on: Collection[int] = range(MOST_RUNS),
        runs: int | None = None,
        end_prices: FloatArray | float = 0.0,
    ) -> "Relaxation":
        """Every setting is valid, and pilot runs choose. Only the long run may have end prices."""
        table, reserve_bits = scenario.table, scenario.network.reserve_bits
        whole = Part.of(scenario, np.ones(len(table), np.bool_), 0 * reserve_bits, quotas)
        outcomes = len(whole.edges) * sum(rule.store.outcomes for rule in whole.rules)
        work = scenario.slots * len(table) + 2 * outcomes
        runs = runs or int(np.clip(_WORK / work, LEAST_RUNS, MOST_RUNS))
        best = cls(scenario, quotas, [whole], runs)
        traces = (make_trace(scenario, seed) for seed in choosing_seeds(_MOST_PILOTS, judged_on))
        pilots = list(in_threads(best.run, [*islice(traces, math.ceil(_PILOT_SHARE * runs))]))

        def improves(**settings: Any) -> bool:
            nonlocal best, pilots
            trial, highest = replace(best, **settings), sum(run.cost for run in pilots)
            own = [trial.run(p.trace, () if "parts" in settings else p.by_part) for p in pilots]
            if better := sum(run.cost for run in own) > highest + _WORTHWHILE * abs(highest):
                best, pilots = trial, own
            return better

        if reserve_bits.any() and not table.critical.all():
            split = (table.critical, 0 * reserve_bits), (~table.critical, reserve_bits)
            improves(parts=[Part.of(scenario, *part, quotas) for part in split if part[0].any()])
        improves(prices="model")
        # Without the penalty a bound is noisier, so it takes more runs to be sure of a gain.
        gains = list(in_threads(best._gain_without_penalty, pilots))
        plain = _PLAIN_GAIN * abs(pilots[0].cost)

        def harms() -> bool:
            return estimate(gains).low > 0 or (len(gains) > 1 and min(gains) > plain)

        while np.mean(gains) > 0 and not harms() and (trace := next(traces, None)):
            gains.append(best._gain_without_penalty(best.run(trace)))
        if harms():
            best = replace(best, penalised=False, prices="at once")
            pilots = [best.run(each.trace, each.by_part) for each in pilots]
        improves(prices="spread")
        if np.any(end_prices) and best.parts[0] is whole:
            improves(end_prices=end_prices)
        # Waiting eases a quota, so the model's multipliers can be too high.
        for factor in _SHRINKING if best.multipliers.any() else ():
            if not improves(parts=[part.repriced(factor) for part in best.parts]):
                break
        return best

    def _gain_without_penalty(self, run: RelaxedRun) -> float:
        """What the planner pays of the penalty has mean zero, and cancels most of the noise."""
        paid = run.paid_by(simulate(run.trace, "planner", record=True))
        without = replace(self, penalised=False, prices="at once").run(run.trace, run.by_part)
        return without.cost + paid - run.cost - _WORTHWHILE * abs(run.cost)

    @property
    def multipliers(self) -> FloatArray:
        return sum((part.multipliers for part in self.parts), np.zeros(len(self.scenario.classes)))

    def run(self, trace: Trace, by_part: Sequence[Sequence[Penalty]] = ()) -> RelaxedRun:
        """`by_part` is the run's penalties, if they are at hand."""
        by_part = by_part or [[r.for_run(trace, self.runs) for r in p.rules] for p in self.parts]
        cost = 0.0
        for part, penalties in zip(self.parts, by_part, strict=True):
            problem = RelaxedProblem(
                part, trace, penalties if self.penalised else (), self.end_prices
            )
            cost += problem.cost_at(problem.prices(self.prices))
        return RelaxedRun(trace, cost, self.multipliers, by_part, self.penalised, self.end_prices)

    def bound(
        self, costs: Sequence[float] | FloatArray, rare_cost: float, horizon: Horizon = "run"
    ) -> CausalBound:
        """From runs' `cost`. Its limit allows that nothing is lost in states that they may miss.

        The penalty holds the model's guess at a `rare_cost`, which only a rare run would correct.
        """
        table, found = self.scenario.table, estimate(costs)
        missed = Unvisited.of(self.scenario, len(costs))
        allowance = self.multipliers * (1 - table.quota) @ missed.messages
        allowance += self.penalised * rare_cost
        found = replace(found, low=float(found.low - missed.share * abs(found.low) - allowance))
        return CausalBound(
            kind="causal",
            feasible=None if self.quotas else True,
            cost=max(0.0, found.low - _ROUNDING * abs(found.mean)),
            status="sampled",
            estimate=found,
            quotas=self.quotas,
            quota_multipliers=dict(zip(table.names, self.multipliers.tolist(), strict=True)),
            horizon=horizon,
            caveats=tuple(self.scenario.route_caveats),
            step_slots=int(np.diff(self.parts[0].edges).max()),
        )


def causal_bound(
    scenario: ScenarioLike, *, quotas: bool = False, runs: int | None = None, seed: int = 0
) -> CausalBound:
    """Bound the expected cost of a run, for every scheduler that does not see the future.

    One run, or the mean of a few, can cost less by chance.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A scenario in which no supply is a measured log.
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
    has mean zero for a causal scheduler. On a network each link has one. With `quotas`, the
    objective also gains ``sum_c y (d - (1 - theta) mean A)``, for fixed multipliers y >= 0.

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
    costs = [relaxation.run(trace).cost for trace in traces]
    has_allowance = relaxation.penalised and not has_untilted_chance(scenario)
    rare_cost = _rare_cost(scenario, seeds[: len(costs)]) if has_allowance else 0.0
    return relaxation.bound(costs, rare_cost)


def _rare_cost(scenario: Scenario, seeds: Sequence[int]) -> float:
    """The most that the planner's losses cost a slot, in events that these runs hardly hold."""
    runs = (simulate(scenario, Planner(), seed=seed) for seed in seeds)
    has_lost = np.array([[c.discarded > 0 for c in run.classes.values()] for run in runs])
    lost = rare_losses_of_a_run(scenario, Planner(), seeds, has_lost)
    return float(lost @ scenario.table.dearest)
