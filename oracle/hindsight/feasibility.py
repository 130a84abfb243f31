"""Can the quotas be met on this run, with this store?

With costs set aside every message takes its cheapest mode, and the LP is a maximum flow of bits.
Its minimum cut is a set of classes and some stretches of time. The messages that must be sent
within those stretches, less the discards that the quotas allow, need more key than the stretches
can have. Prices of 0 and 1 make that a certificate whose value is the shortfall in bits.

On a network a message needs key on every link of a route at once, so the prices may be fractions.
The value is then a lower limit on the key of the messages that are lost beyond the quotas.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.scenario.trace import Trace, as_trace
from lyapunov_qkd.simulation.simulator import Run, simulate
from oracle.hindsight.cuts import can_try_every_set, deepest_cut
from oracle.hindsight.prices import certify, held_prices, message_values, tidy
from oracle.hindsight.problem import Plan, Problem
from oracle.hindsight.refine import Refinement, Round
from oracle.hindsight.repair import repair, urgent_first
from oracle.hindsight.replay import rounded_run
from oracle.results.bound import Conflict, plain_data
from oracle.results.certificate import Certificate
from oracle.solving.claims import confirmed
from oracle.solving.limits import deadline_after

_WORK = 4e6


@dataclass(frozen=True)
class Shortage(Conflict):
    """When, on one run, the quotas need more key than there is. It is a `Conflict`.

    Attributes
    ----------
    shortfall_bits : float
        The key that is missing. On a network it is a lower limit on the key of the messages that
        are lost beyond the quotas.
    needed_bits, available_bits : float
        What the quotas need within the stretches, in the cheapest modes, and the most that the
        store and the supply give there. On a network both are weighted by the certificate's prices.
    start_s, stop_s : float
        The start of the first stretch and the end of the last, in seconds.
    stretches_s : tuple of pairs of float
        The start and the end of each stretch of time in which key is short, in seconds.
    links : tuple of str
        On a network, the links that run short.

    See Also
    --------
    quota_feasibility
    """

    shortfall_bits: float
    needed_bits: float
    available_bits: float
    start_s: float
    stop_s: float
    stretches_s: tuple[tuple[float, float], ...] = field(repr=False)
    links: tuple[str, ...] = ()


@dataclass(frozen=True)
class QuotaFeasibility:
    """Whether the quotas can be met on one run.

    Attributes
    ----------
    feasible : bool or None
        True if a schedule met them in the simulator, False if a certificate shows that none can,
        and otherwise None.
    relaxation_feasible : bool or None
        The same for the LP, in which messages may be split and any class may spend any bit.
    status : str
        "feasible", "infeasible", "relaxation feasible", or the limit that ended the search.
    explanation : str
        The answer in a sentence.
    seed : int or None
        The run. None for a trace that was given as arrays.
    conflict : Shortage or None
        If they cannot be met: which quotas conflict, when, and by how many bits.
    certificate : Certificate or None
        The proof that they cannot.
    run : Run or None
        The schedule that met them.

    See Also
    --------
    quota_feasibility
    """

    feasible: bool | None
    relaxation_feasible: bool | None
    status: str
    explanation: str
    seed: int | None
    conflict: Shortage | None = None
    certificate: Certificate | None = field(default=None, repr=False, compare=False)
    run: Run | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = plain_data(self)
        return data


@dataclass(frozen=True, eq=False)
class RelaxedAnswer:
    """Whether the LP can meet the quotas: a `certificate` if not, and any `plan` that was tried."""

    feasible: bool | None
    status: str
    plan: Plan | None = None
    certificate: Certificate | None = None


def relaxed_feasibility(
    trace: Trace, deadline: float = math.inf, work: float = _WORK
) -> RelaxedAnswer:
    """Exact where few classes have a quota; otherwise within the limits of work and time."""
    problem = Problem.least_shortfall(trace)
    if can_try_every_set(trace.scenario, trace.slots):
        cut = deepest_cut(problem, np.ones(1))
        answer = RelaxedAnswer(cut is None, "feasible" if cut is None else "infeasible", None, cut)
    else:
        answer = _by_refinement(problem, deadline, work)
    if answer.certificate is not None:
        confirmed(answer.certificate, trace)
    return answer


def _by_refinement(problem: Problem, deadline: float, work: float) -> RelaxedAnswer:
    order, rounds = urgent_first(problem), Refinement(problem, 1e-7, work, deadline)
    strongest: Certificate | None = None
    for solved in rounds:
        plan, cut = solved.plan, _cut(problem, solved)
        if cut is not None and (strongest is None or cut.value > strongest.value):
            strongest = cut
        excess = problem.excess(repair(problem, plan, order, whole=False)[0])
        if strongest is None and not excess.any():
            return RelaxedAnswer(True, "feasible", plan)
        if strongest is not None and excess @ problem.excess_cost <= 1.05 * strongest.value:
            break
    if strongest is None:
        return RelaxedAnswer(None, rounds.limit, plan)
    return RelaxedAnswer(False, "infeasible", plan, strongest)


def any_cut(problem: Problem, work: float) -> Certificate | None:
    """The LP's first certificate, not yet checked. It takes no time to show that there is none."""
    cuts = (_cut(problem, solved) for solved in Refinement(problem, 1e-7, work, math.inf))
    return next(filter(None, cuts), None)


def quota_feasibility(
    source: ScenarioLike | Trace, *, seed: int = 0, time_limit_s: float | None = None
) -> QuotaFeasibility:
    """Whether a scheduler that knew the whole run could meet every quota on it.

    It tests the constraints of the LP of `hindsight_bound`, with quotas. If they can hold, it looks
    for a schedule of whole messages that meets the quotas in the simulator.

    Parameters
    ----------
    source : str, Path, dict, Scenario or Trace
        A scenario, or the trace of one run.
    seed : int, default 0
        Chooses the scenario's trace. It is ignored if a trace is given.
    time_limit_s : float, optional
        Stop the search after about this many seconds.

    Returns
    -------
    QuotaFeasibility
        The answer, with a schedule or a certificate as its evidence.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from oracle import quota_feasibility
    >>> short = lq.load_scenario("tiny").override({"duration_s": 60})
    >>> quota_feasibility(short).feasible
    True
    >>> quota_feasibility(short.override({"classes.Bulk.quota": 1})).conflict.classes
    ('Urgent', 'Bulk')
    """
    trace = as_trace(source, seed)
    deadline = deadline_after(time_limit_s)
    needs_lp = not can_try_every_set(trace.scenario, trace.slots)
    run = simulate(trace, "quota-first") if needs_lp else None  # far quicker, where it succeeds
    if run is None or not run.quotas_met:
        relaxed = relaxed_feasibility(trace, deadline)
        if relaxed.certificate is not None:
            conflict = shortage(trace, relaxed.certificate)
            text = f"no scheduler can meet the quotas on this run: {conflict.explanation}"
            return QuotaFeasibility(
                False, False, "infeasible", text, trace.seed, conflict, relaxed.certificate
            )
        run = quota_meeting_run(trace, relaxed.plan, deadline)
    if run is not None:
        who = f"the scheduler {run.policy}" if run.causal else "a schedule made with hindsight"
        text = f"the quotas can be met on this run: {who} met them in the simulator"
        return QuotaFeasibility(True, True, "feasible", text, trace.seed, run=run)
    if relaxed.feasible:
        text = (
            "the run has enough key for the quotas if messages can be split and any class may "
            "spend any bit, but no real schedule that meets them was found"
        )
        return QuotaFeasibility(None, True, "relaxation feasible", text, trace.seed)
    text = f"neither a schedule nor a proof against one was found ({relaxed.status})"
    return QuotaFeasibility(None, None, relaxed.status, text, trace.seed)


def quota_meeting_run(
    trace: Trace, plan: Plan | None, deadline: float, record: bool = False
) -> Run | None:
    """A plan for the quotas alone in whole messages, or else a scheduler, if it succeeds."""
    problem = Problem.least_shortfall(trace)
    plan = plan or _by_refinement(problem, deadline, _WORK).plan
    assert plan is not None
    run = rounded_run(problem, plan, record)
    for policy in ("dpp", "priority"):  # rounding does badly where the store holds few messages
        if not run.quotas_met:
            run = simulate(trace, policy, record=record)
    return run if run.quotas_met else None


def _cut(problem: Problem, solved: Round) -> Certificate | None:
    """Every level set of optimal prices is a minimum cut, so on one link rounding loses nothing."""
    if solved.lower <= 0:
        return None
    multipliers = np.where(solved.multipliers > problem.excess_cost / 2, problem.excess_cost, 0.0)
    prices = (solved.prices > 0.5).astype(np.float64)
    cut = certify(problem.trace, "infeasible", solved.edges, prices, multipliers)
    if len(problem.network) > 1:
        for digits in (2, 4, 12):
            if cut.value >= 0.99 * solved.lower:
                break
            prices = tidy(solved.prices, digits)
            multipliers = np.minimum(tidy(solved.multipliers, digits), problem.excess_cost)
            cut = certify(problem.trace, "infeasible", solved.edges, prices, multipliers)
    return cut if cut.value > 0 else None


def shortage(trace: Trace, certificate: Certificate) -> Shortage:
    """What a certificate of `relaxed_feasibility` says, in words and figures."""
    problem, slot_s = Problem.least_shortfall(trace), trace.scenario.slot_s
    (edges, prices), bits = held_prices(certificate), certificate.array("quota_multipliers", None)
    table, network, held = problem.table, problem.network, np.diff(edges)
    needs = {
        table.names[c]: float(
            problem.arrivals[c] @ message_values(table, network, c, prices, bits[c], held)
            - bits[c] * problem.allowance[c]
        )
        for c in np.flatnonzero(bits).tolist()
    }
    names = tuple(name for name, need in needs.items() if need > 0)
    priced = (prices > 0).any(axis=0).astype(np.int8)
    ends = edges[np.flatnonzero(np.diff(priced, prepend=0, append=0))].reshape(-1, 2) * slot_s
    stretches = tuple((start, stop) for start, stop in ends.round(9).tolist())
    start_s, stop_s, needed = stretches[0][0], stretches[-1][1], sum(needs.values())
    short = round(certificate.value, 3) or certificate.value
    when = f"from {start_s:,.10g} s to {stop_s:,.10g} s"
    if len(stretches) > 1:
        first, last = max(stretches, key=lambda ends: ends[1] - ends[0])
        when = (
            f"over {len(stretches):,} stretches {when} "
            f"(the longest from {first:,.10g} s to {last:,.10g} s)"
        )
    available = max(0.0, round(needed - certificate.value))
    quotas = f"the {'quota' if len(names) == 1 else 'quotas'} of {', '.join(names)}"
    found = Shortage(names, "", short, needed, available, start_s, stop_s, stretches)
    if trace.scenario.is_network:
        links = tuple(problem.network.names[n] for n in np.flatnonzero(prices.any(axis=1)))
        within = " within max_routes" if trace.scenario.route_caveats else ""
        text = (
            f"{when} there is too little key on {listing(links)} for {quotas}; on the best "
            f"routes{within} and in the cheapest modes, the messages that are lost beyond the "
            f"allowed discards would take at least {short:,.10g} bit{'s' * (short != 1)} in all"
        )
        return replace(found, explanation=text, links=links)
    text = (
        f"{when} {quotas} "
        f"{'needs' if len(names) == 1 else 'need'} {needed:,.10g} bits, in the cheapest modes and "
        f"with every allowed discard spent there; the store and the supply give at most "
        f"{available:,.0f}, which is {short:,.10g} too few"
    )
    return replace(found, explanation=text)
