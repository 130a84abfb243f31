"""J* of problem P, between a certified lower bound and the cost of a policy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from oracle.exact.iteration import QuotaPricing, Recurrence
from oracle.exact.size import MAX_STATES, checked_space
from oracle.exact.stages import Mdp
from oracle.results.bound import Bound
from oracle.results.certificate import Certificate
from oracle.solving.claims import DualValue, build_certificate, confirmed
from oracle.solving.columns import (
    OPTIMAL_GAP,
    ColumnGeneration,
    Mixture,
    conflict_of,
    delivered_shares,
)
from oracle.solving.limits import deadline_after


@dataclass(frozen=True, kw_only=True)
class ExactBound(Bound):
    """`cost` is `lower`, once the quotas are known to be feasible.

    `status` is "optimal", "infeasible", "within-tolerance", "time-limit", "iteration-limit" or
    "stalled" (rounding error left a gap). Where `phase_hidden`, the problem solved is that of a
    scheduler which is told the phases: `lower` and infeasibility hold for every scheduler, but
    `upper` and feasibility need not hold for one that sees only A and G.
    """

    states: int  # reachable from "queues empty, store full"
    quotas: bool
    lower: float | None = None  # proved by the certificate
    upper: float | None = None  # the long-run cost of a policy that meets the quotas
    phase_hidden: bool = False
    note: str | None = None
    delivered_share: Mapping[str, float] = field(default_factory=dict)
    quota_multipliers: Mapping[str, float] = field(default_factory=dict)


def exact_bound(
    scenario: ScenarioLike,
    *,
    tolerance: float = OPTIMAL_GAP,
    time_limit_s: float | None = None,
    max_states: int = MAX_STATES,
    quotas: bool = True,
) -> ExactBound:
    """Solve the constrained average-cost MDP until upper - lower <= tolerance * upper.

    The time limit is looked at after each policy evaluation, and at least one is made.
    """
    return solve_mdp(load_scenario(scenario), tolerance, time_limit_s, max_states, quotas)[0]


def solve_mdp(
    scenario: Scenario, tolerance: float, time_limit_s: float | None, max_states: int, quotas: bool
) -> tuple[ExactBound, Mdp, Mixture[Recurrence]]:
    """The bound, with the model and the mixture of policies behind it."""
    deadline = deadline_after(time_limit_s)
    mdp = Mdp(checked_space(scenario, max_states))
    table, arrivals = scenario.table, scenario.mean_arrivals
    mixture = ColumnGeneration(
        QuotaPricing(mdp, arrivals, deadline),
        table,
        arrivals,
        quotas=quotas,
        task="the exact bound",
        tolerance=tolerance,
        deadline=deadline,
    ).run()
    certificate = _certificate(scenario, mdp, mixture)
    hidden = [source.name for source in mdp.space.sources if source.hidden]
    bound = ExactBound(
        kind="exact",
        feasible=mixture.feasible,
        cost=None,
        status=mixture.status,
        certificate=certificate,
        states=len(mdp.states),
        quotas=quotas,
        phase_hidden=bool(hidden),
        note=_hidden_note(hidden) if hidden else None,
    )
    multipliers = mixture.best.multipliers
    if mixture.feasible is False:
        who = "with this store, every scheduler"
        conflict = conflict_of(table, multipliers * arrivals, certificate.value, who)
        return replace(bound, conflict=conflict), mdp, mixture
    bound = replace(bound, lower=max(0.0, certificate.value))  # no cost is negative
    if mixture.feasible:
        bound = replace(
            bound,
            cost=bound.lower,
            upper=max(mixture.cost, certificate.value),  # a crossing past rounding has raised
            delivered_share=delivered_shares(table, arrivals, mixture.excess),
            quota_multipliers=dict(zip(table.names, multipliers.tolist(), strict=True)),
        )
    return bound, mdp, mixture


def _certificate(scenario: Scenario, mdp: Mdp, mixture: Mixture[Recurrence]) -> Certificate:
    best = mixture.best
    evidence = {
        "quota_multipliers": best.multipliers.tolist(),
        "states": mdp.states.tolist(),
        "bias": best.evidence.tolist(),
    }
    scale = np.abs(best.evidence).max() + best.multipliers @ mdp.space.bases + abs(best.lower)
    dual, infeasible = DualValue(best.lower, float(scale)), mixture.feasible is False
    certificate = build_certificate("exact", scenario, dual, evidence, infeasible=infeasible)
    return confirmed(certificate, scenario)


def _hidden_note(names: list[str]) -> str:
    return (
        f"The values of {' and of '.join(names)} do not reveal the phase. This is the optimum of "
        "a scheduler that is told the phase, and so a lower bound on J*; exact-oracle has to "
        "estimate the phase, and may cost more or miss a quota."
    )
