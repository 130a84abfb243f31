"""The paper's static randomized oracle.

Only the quotas tie the states (A, G) together, so with a price on each quota every state is a
knapsack, and the optimal policy draws one of a few such *rules* in each slot.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from oracle.results.bound import Bound, Conflict
from oracle.results.scope import require_one_store
from oracle.solving.claims import DualValue, certified
from oracle.solving.columns import (
    DISCARDED,
    QUOTA_SLACK,
    WAITING,
    Column,
    ColumnGeneration,
)
from oracle.solving.limits import deadline_after
from oracle.states.slot_states import (
    MOST_LISTED,
    SlotStates,
    least_batches,
    listed_states,
    sampled_states,
)
from oracle.static.knapsack import Knapsack

MAX_STATES = 200_000
SAMPLE_RUNS = 20


@dataclass(frozen=True)
class Plan:
    """Messages admitted of each class, by the mode that they are then sent in."""

    otp: tuple[int, ...]
    aes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class StaticPolicy:
    """With probability `weights[i]`, take the plan of greatest `worth[i, mode, class]`."""

    table: ClassTable
    weights: FloatArray
    worth: FloatArray
    states: SlotStates  # those that it was solved for; it has a plan for any other too

    def plans(self, arrivals: ArrayLike, supply_bits: int) -> dict[Plan, float]:
        """The probability of each plan in state (A, G)."""
        counts = np.asarray(arrivals, dtype=np.int64)
        if counts.shape != (len(self.table),) or (counts < 0).any() or supply_bits < 0:
            raise InputError(f"a state is {len(self.table)} counts and a supply, none negative")
        state = SlotStates(counts[None], np.array([supply_bits], np.int64), np.ones(1))
        knapsack, chances = Knapsack(self.table, counts, int(supply_bits)), dict[Plan, float]()
        for weight, worth in zip(self.weights.tolist(), self.worth, strict=True):
            plan = Plan(*map(tuple, knapsack.plans(worth, state)[0].tolist()))
            chances[plan] = chances.get(plan, 0.0) + weight
        return chances


@dataclass(frozen=True, kw_only=True)
class StaticBound(Bound):
    """The cost of the best static randomized policy. It has every attribute of `Bound`.

    `status` is "optimal", "infeasible", "estimate", "infeasible-in-sample" (no proof, so `feasible`
    is None), "time limit", "iteration limit" or "stalled". Where no static policy meets the quotas,
    a scheduler that saves key may still meet them.

    Attributes
    ----------
    quotas : bool
        Whether the quotas had to hold.
    bounds_optimum : bool
        Whether the store holds `store_needed_bits`, so that the cost is an upper bound on J*.
    store_needed_bits : int or None
        R + max G. None if the supply has no greatest value.
    sampled : bool
        Whether the states came from sample runs. `cost` is then an estimate, with no certificate.
    states : int or None
        How many states (A, G) were listed or seen. None where a proof needed none.
    interval : Estimate or None
        A sampled cost per slot, with its 95% interval.
    delivered_share : mapping of str to float
        The share of each class's messages that the policy sends.
    quota_multipliers : mapping of str to float
        Each quota's multiplier y, in cost per message.
    policy : StaticPolicy or None
        The optimal policy. ``policy.plans(arrivals, supply_bits)`` gives the chance of each plan.

    See Also
    --------
    static_bound, StaticOracle
    """

    quotas: bool
    bounds_optimum: bool
    store_needed_bits: int | None
    sampled: bool = False
    states: int | None = None
    interval: Estimate | None = None
    delivered_share: Mapping[str, float] = field(default_factory=dict)
    quota_multipliers: Mapping[str, float] = field(default_factory=dict)
    policy: StaticPolicy | None = field(default=None, repr=False, compare=False)


def static_bound(
    scenario: ScenarioLike,
    *,
    quotas: bool = True,
    max_states: int = MAX_STATES,
    runs: int = SAMPLE_RUNS,
    time_limit_s: float | None = None,
) -> StaticBound:
    """The paper's static randomized oracle: an upper bound on J*, if K_max >= R + max G.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A scenario with one link, whose key has no lifetime.
    quotas : bool, default True
        Whether the quotas must hold.
    max_states : int, default 200000
        The most states (A, G) to list. If there are more, or they cannot be listed, they are
        sampled.
    runs : int, default 20
        The number of runs from which states are sampled; at least 2.
    time_limit_s : float, optional
        Stop the search after about this many seconds.

    Returns
    -------
    StaticBound
        The long-run cost per slot, and the policy that attains it.

    Notes
    -----
    A slot is in state w = (A, G) with probability P(w). A plan a admits whole messages, by class
    and mode, that this G pays for. They are sent in the next slot, and the rest are refused. Choose
    x(w, a) >= 0, the chance of plan a in state w::

        minimise    sum_c lambda (s_OTP + s_AES) + nu s_AES + mu d
        subject to  sum_a x(w, a) = 1                              in every state
                    d <= (1 - theta) mean A                        quota, with multiplier y
        where       s_m = sum_{w,a} P(w) x(w, a) sent_m(a)         for each class and mode m
                    d = mean A - s_OTP - s_AES

    Examples
    --------
    >>> from oracle import static_bound
    >>> bound = static_bound("tiny")
    >>> round(bound.cost, 4), bound.bounds_optimum
    (2.2185, True)
    """
    scenario, deadline = load_scenario(scenario), deadline_after(time_limit_s)
    if runs < 2:
        raise InputError(f"runs = {runs}: an interval needs 2 or more")
    require_one_store(scenario, "static")
    table, keys = scenario.table, scenario.keys
    peak_bits = keys.supply.peak(scenario.frame)
    needed_bits = None if peak_bits is None else keys.reserve_bits + peak_bits
    answer = partial(
        StaticBound,
        kind="static",
        cost=None,
        quotas=quotas,
        bounds_optimum=needed_bits is not None and keys.capacity_bits >= needed_bits,
        store_needed_bits=needed_bits,
    )
    states, by_run = listed_states(scenario, min(max_states, MOST_LISTED)), None
    if states is None:
        if quotas and (proved := _plainly_infeasible(scenario)):
            return answer(feasible=False, status="infeasible", **proved)
        states, by_run = sampled_states(scenario, runs)
    knapsack = Knapsack(table, states.arrivals.max(axis=0), int(states.supply_bits.max()))
    mixture = ColumnGeneration(
        partial(_cheapest_rule, table, states, knapsack),
        table,
        states.mean_arrivals,
        quotas=quotas,
        task="the static bound",
        tolerance=0.0,
        deadline=deadline,
    ).run()
    bound = answer(feasible=mixture.feasible, status=mixture.status, states=len(states))
    if mixture.feasible:
        rules = np.array([column.policy for column in mixture.columns])
        policy = StaticPolicy(table, np.array(mixture.weights), rules, states)
        bound = replace(bound, cost=mixture.cost, policy=policy, **mixture.by_class())
    (duals, rule), infeasible, who = mixture.best, mixture.feasible is False, "every static policy"
    if by_run is None:
        scale = 2 * float(scenario.mean_arrivals @ duals.prices[DISCARDED])
        dual = DualValue(mixture.best.lower, scale)
        proof = certified("static", scenario, dual, duals.multipliers, infeasible=infeasible)
        conflict = mixture.conflict(proof.value, who) if infeasible else None
        return replace(bound, certificate=proof, conflict=conflict)
    bound = replace(bound, sampled=True)
    if infeasible:
        who = f"in {runs} sample runs, which is no proof, {who}"
        conflict = mixture.conflict(mixture.best.lower, who)
        return replace(bound, feasible=None, status="infeasible-in-sample", conflict=conflict)
    if mixture.feasible is None:
        return bound
    # To first order, the LP's value varies between samples as the optimal Lagrangian does.
    refused = states.arrivals @ (table.drop_weight + table.quota * duals.multipliers)
    costs = by_run @ (refused - np.tensordot(knapsack.plans(rule.policy, states), rule.policy))
    status = "estimate" if bound.status == "optimal" else bound.status
    return replace(bound, status=status, interval=estimate(costs - costs.mean() + mixture.cost))


def _cheapest_rule(
    table: ClassTable, states: SlotStates, knapsack: Knapsack, prices: FloatArray, *_: float
) -> Column:
    """A rule is what sending a message saves against refusing it, by mode and class."""
    worth = prices[DISCARDED] - prices[WAITING] - prices[:DISCARDED]
    worth[1, table.aes_bits == 0] = 0.0
    plans = knapsack.plans(worth, states)
    otp, aes = np.tensordot(states.probs, plans, 1)
    rates = np.array([otp, aes, states.probs @ (states.arrivals - plans.sum(axis=1)), otp + aes])
    return Column(float(np.vdot(prices, rates)), rates, worth)


def _plainly_infeasible(scenario: Scenario) -> dict[str, Any] | None:
    """A certificate and a conflict that need no list of states, if there are such."""
    table, arrivals = scenario.table, scenario.mean_arrivals
    peak_bits, batches = scenario.keys.supply.peak(scenario.frame), least_batches(scenario)
    least_bits, payable = np.minimum(table.otp_bits, table.cheapest_bits), np.ones(len(table))
    if peak_bits is not None:  # the largest share of a slot's arrivals that its key pays for
        payable = np.minimum(payable, peak_bits // least_bits / batches)
    short = (table.quota - payable > QUOTA_SLACK) & (arrivals > 0)
    if short.any():
        multipliers = np.divide(1 / short.sum(), arrivals, out=np.zeros(len(table)), where=short)
        price = 0.0
        needed, available = (multipliers * arrivals @ share for share in (table.quota, payable))
        why = "; ".join(
            f"{table.names[c]} arrives {batches[c]:,} or more at a time, and the key of one slot "
            f"pays for at most {round(payable[c] * batches[c]):,} of them: a share of "
            f"{100 * payable[c]:.4g}% against a quota of {100 * table.quota[c]:.6g}%"
            for c in np.flatnonzero(short)
        )
        why = f"a static policy spends only one slot's key, but {why}"
    else:
        multipliers, price = least_bits, 1.0
        short, needed = table.quota * arrivals > 0, table.quota * arrivals @ multipliers
        if needed <= (available := scenario.mean_supply_bits) * (1 + QUOTA_SLACK):
            return None
        lacking_bps = (needed - available) / scenario.slot_s
        why = f"the quotas need {lacking_bps:,.6g} bit/s more than the mean supply"
    dual = DualValue(float(needed - available), float(multipliers @ arrivals + available))
    proof = certified("static", scenario, dual, multipliers, infeasible=True, key_price=price)
    names = tuple(table.names[c] for c in np.flatnonzero(short))
    return {"certificate": proof, "conflict": Conflict(names, why)}
