"""The hindsight bound: a certified lower bound on one run, and a real schedule above it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray, read_only
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, as_trace
from lyapunov_qkd.schedulers.scales import least_worth_per_bit
from lyapunov_qkd.simulation.simulator import Run
from oracle.hindsight.dry import least_where_dry
from oracle.hindsight.feasibility import quota_meeting_run, relaxed_feasibility, shortage
from oracle.hindsight.prices import as_given, certify, held_prices, tidy
from oracle.hindsight.problem import Plan, Problem
from oracle.hindsight.refine import Refinement, Round
from oracle.hindsight.repair import repair, urgent_first
from oracle.hindsight.replay import rounded_run
from oracle.results.bound import Bound
from oracle.results.certificate import Certificate
from oracle.solving.claims import confirmed, require_below, small_cost
from oracle.solving.limits import deadline_after, final_status

OPTIMAL_GAP = 1e-8  # relative; what "optimal" means in floating point
_WORK_PER_SLOT, _LEAST_WORK, _MOST_WORK = 30, 3e6, 1.2e7
_MANY_LINKS = 30  # beyond this a network is allowed more work


@dataclass(frozen=True, kw_only=True)
class HindsightBound(Bound):
    """A lower bound on one run, and a real schedule above it. It has every attribute of `Bound`.

    `cost` is certified, and ``cost <= the LP's optimum <= relaxed_cost``. `feasible` is about the
    LP. `status` is "optimal", "within tolerance", "infeasible", "work limit", "time limit" or
    "precision limit".

    Attributes
    ----------
    seed : int or None
        The run. None for a trace that was given as arrays.
    quotas : bool
        If True, the bound holds only for schedulers that meet the quotas on this run.
    relaxed_cost : float or None
        The cost per slot of a solution of the LP, in which messages may be split.
    lp_gap : float or None
        ``1 - cost / relaxed_cost``, which the tolerance limits.
    achieved_cost : float or None
        The cost per slot of a schedule of whole messages, replayed in the simulator.
    achieved_quotas_met : bool or None
        Whether that schedule met the quotas. If the bound assumes them and it did not, it may cost
        less than the bound, and there is no `width`.
    width : float or None
        ``1 - cost / achieved_cost``. The best real schedule lies between the two.
    key_price_per_bit : numpy.ndarray or None
        The price p(t) in cost per bit, by slot; on a network, by slot and link.
    run : Run or None
        The replayed schedule.
    link_prices : mapping of str to float
        Each link's mean price over the run, in cost per bit.

    See Also
    --------
    hindsight_bound
    """

    seed: int | None
    quotas: bool
    relaxed_cost: float | None = None
    lp_gap: float | None = None
    achieved_cost: float | None = None
    achieved_quotas_met: bool | None = None
    width: float | None = None
    key_price_per_bit: FloatArray | None = field(default=None, repr=False, compare=False)
    run: Run | None = field(default=None, repr=False, compare=False)
    link_prices: Mapping[str, float] = field(default_factory=dict, hash=False)

    def to_dict(self) -> dict[str, Any]:
        data = super().to_dict()
        if len(self.link_prices) < 2:
            del data["link_prices"]
        return data


def hindsight_bound(
    source: ScenarioLike | Trace,
    *,
    seed: int = 0,
    quotas: bool = False,
    tolerance: float = 1e-3,
    time_limit_s: float | None = None,
    replay: bool = True,
    record: bool = False,
) -> HindsightBound:
    """A lower bound on the cost of every scheduler on one run, even one that sees the future.

    Parameters
    ----------
    source : str, Path, dict, Scenario or Trace
        A scenario, or the trace of one run.
    seed : int, default 0
        Chooses the scenario's trace. It is ignored if a trace is given.
    quotas : bool, default False
        Bound only the schedulers that meet the quotas on this run.
    tolerance : float, default 0.001
        How far the bound may lie below the LP's optimum, as a share. A limit on the work can end
        the search sooner, and `status` then says so.
    time_limit_s : float, optional
        Stop the search after about this many seconds. Without it the result is deterministic.
    replay : bool, default True
        Whether to round the plan to whole messages and run it, which gives `achieved_cost`.
    record : bool, default False
        Whether that run keeps every slot in its `history`.

    Returns
    -------
    HindsightBound
        The cost per slot, which is certified however the search ended.

    Notes
    -----
    The run has T slots. Split each batch A_c(t) among its fates: sent in a mode at an age from 1 to
    tau, discarded at once, or pending if its deadline lies past the run's end. The rates s and d
    are the amounts sent and discarded, divided by T. The mean queue Q is the sum of the slots that
    messages wait, divided by T. No variable is negative::

        minimise    sum_c lambda Q + nu s_AES + mu d
        subject to  sent + discarded + pending = A_c(t)              for every batch
                    K(0) = the initial store
                    K(t+1) + spent(t) + overflow(t) = K(t) + G(t)    key, with multiplier p(t)
                    K(t+1) <= K_max
                    d <= (1 - theta) mean A                          only with quotas

    Messages may be split, and any class may spend any bit. Mean A is that of the run. With a key
    lifetime, the most that K(t+1) can be takes the place of K_max. On a network each link has its
    own store, and the messages sent in a slot are shared among all their class's routes.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from oracle import hindsight_bound
    >>> trace = lq.make_trace({"extends": "tiny", "duration_s": 60}, seed=3)
    >>> bound = hindsight_bound(trace)
    >>> bound.cost <= bound.achieved_cost < lq.simulate(trace, "priority").cost
    True
    """
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance = {tolerance!r}: give a share from 0 to below 1, like 0.001")
    trace = as_trace(source, seed)
    deadline = deadline_after(time_limit_s)
    work = min(max(_WORK_PER_SLOT * trace.slots, _LEAST_WORK), _MOST_WORK)
    work *= max(1.0, 1e-3 / max(tolerance, 1e-5))
    work *= max(1.0, len(trace.scenario.stores) / _MANY_LINKS)
    about = HindsightBound(
        kind="hindsight", feasible=False, cost=None, status="infeasible", seed=trace.seed,
        quotas=quotas, caveats=tuple(trace.scenario.route_caveats),
    )  # fmt: skip
    relaxed = relaxed_feasibility(trace, deadline, work) if quotas else None
    if relaxed is not None and (proof := relaxed.certificate) is not None:
        return replace(about, conflict=shortage(trace, proof), certificate=proof)

    problem = Problem.least_cost(trace, quotas)
    best, plan, upper, limit = _search(problem, max(tolerance, OPTIMAL_GAP), work, deadline)
    certificate = _compact_certificate(problem, best, quotas, max(tolerance, OPTIMAL_GAP))
    cost, upper = certificate.value, max(0.0, upper) / trace.slots  # a sum may round below 0
    # A plan may pass a quota by rounding error, and saves the multiplier on that much.
    rounding = 1e-9 * (best.lower + float(best.multipliers @ problem.arrived))
    require_below(cost, upper, abs(rounding) / trace.slots, "the LP's own solution")
    upper = max(upper, cost)
    run = None
    if replay:
        run = rounded_run(problem, plan, record)
        if relaxed is not None and not run.quotas_met:
            run = quota_meeting_run(trace, relaxed.plan, deadline, record) or run
    comparable = run is not None and (run.quotas_met or not quotas)
    if run is not None and comparable:
        require_below(cost, run.cost, 0.0, "a schedule that was replayed in the simulator")
        upper = min(upper, run.cost)
    edges, held = held_prices(certificate)
    gap, prices = _gap(cost, upper), held.repeat(np.diff(edges), axis=1)
    return replace(
        about,
        feasible=True if relaxed is None or relaxed.feasible or upper < math.inf else None,
        cost=cost,
        status=final_status(gap, OPTIMAL_GAP, tolerance, limit),
        certificate=certificate,
        relaxed_cost=upper if upper < math.inf else None,
        lp_gap=gap if upper < math.inf else None,
        achieved_cost=None if run is None else run.cost,
        achieved_quotas_met=None if run is None else run.quotas_met,
        width=_gap(cost, run.cost) if run is not None and comparable else None,
        key_price_per_bit=read_only(as_given(trace, prices)),
        link_prices=_mean_prices(trace, prices),
        run=run,
    )


def negligible_price(scenario: Scenario) -> float:
    """A mean price below this is none: the solver leaves traces on links with spare key."""
    return 1e-4 * least_worth_per_bit(scenario)


def _mean_prices(trace: Trace, prices: FloatArray) -> dict[str, float]:
    means = prices.mean(axis=1)
    means[means < negligible_price(trace.scenario)] = 0.0
    return dict(zip(trace.scenario.link_names, means.tolist(), strict=True))


def _search(
    problem: Problem, tolerance: float, work: float, deadline: float
) -> tuple[Round, Plan, float, str]:
    """The best prices, the best plan and its total cost, and the limit that ended it."""
    order = urgent_first(problem)
    # A plan must meet a quota to the last digits; without one it need only be about optimal.
    gap = 1e-10 if problem.excess_cost.any() else tolerance / 30
    rounds = Refinement(problem, gap, work, deadline, tolerance)
    best, upper = None, math.inf
    for solved in rounds:
        best = solved if best is None or solved.lower > best.lower else best
        rounds.work -= problem.trace.slots * min(len(problem.network) - 1, _MANY_LINKS)  # a repair
        cost, fitted = _repaired(problem, solved.plan, order)
        if 0 < cost < small_cost(problem.table, problem.arrived):  # perhaps 0, but for noise
            cleaned = _repaired(problem, _without_noise(solved.plan), order)
            cost, fitted = cleaned if cleaned[0] < cost else (cost, fitted)
        if cost <= upper:
            upper, plan = cost, fitted
        if _gap(max(best.lower, 0.0), upper) <= 0.9 * tolerance:
            break
    assert best is not None
    return best, plan, upper, rounds.limit


def _repaired(problem: Problem, plan: Plan, order: list[int]) -> tuple[float, Plan]:
    schedule, _ = repair(problem, plan, order, whole=False)
    if problem.excess(schedule).any():
        return math.inf, plan
    return problem.total_cost(schedule), replace(plan, **vars(schedule), repaired=True)


def _without_noise(plan: Plan) -> Plan:
    """An interior point leaves a trace of every message on every option."""
    parts = plan.refused, plan.otp, plan.aes
    refused, otp, aes = (
        np.where(part > 1e-6, np.ceil(part * 2**20) / 2**20, 0.0) for part in parts
    )
    return replace(plan, refused=refused, otp=otp, aes=aes)


def _gap(lower: float, upper: float) -> float:
    """1 - lower / upper. It is 0 where both are, and infinite while there is no upper bound."""
    if upper == math.inf:
        return math.inf
    return 1 - lower / upper if upper > 0 else 0.0


def _compact_certificate(problem: Problem, best: Round, quotas: bool, share: float) -> Certificate:
    """With the fewest digits that give up next to nothing of that `share` of the bound."""
    trace = problem.trace
    prices = least_where_dry(problem, best.edges, best.prices, best.multipliers)
    multipliers = best.multipliers if quotas else None
    roomy = problem.capacity_bits[:, :1] == problem.never_full_bits[:, None]
    prices = np.where(roomy, np.minimum.accumulate(prices, axis=1), prices)  # a rise is noise there
    for digits in (4, 7, 11, 15):
        certificate = certify(trace, "lower-bound", best.edges, tidy(prices, digits), multipliers)
        if certificate.value * trace.slots >= best.lower * (1 - share / 50):
            break
    if certificate.value < 0:  # no cost is negative, and prices of 0 prove as much
        unpriced = 0 * best.multipliers if quotas else None
        certificate = certify(trace, "lower-bound", best.edges, 0 * prices, unpriced)
    return confirmed(certificate, trace)
