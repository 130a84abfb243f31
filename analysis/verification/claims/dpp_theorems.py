"""The theorems that hold for `dpp`: one-slot, multi-slot, and with a capped debt."""

from dataclasses import dataclass, replace
from typing import cast

from analysis.bounds.drift import dpp_constant
from analysis.chains.capped_debt import CappedDebtGuarantee, capped_debt_guarantee
from analysis.longrun.curve import GapPoint
from analysis.longrun.results import Evaluation
from analysis.longrun.store import link_sigmas, with_store
from analysis.verification.constants import frame_slots, multi_slot_constant, quota_margin
from analysis.verification.evidence import finding_that, inconclusive, not_applicable
from analysis.verification.long_run import RAISE_THE_BUDGET, long_run, shares_of
from analysis.verification.results import Finding
from analysis.verification.system import SystemUnderTest, remembered
from analysis.verification.v_curve import Curve, Limit, v_list, v_values
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, at_confidence, estimate, joint_confidence
from lyapunov_qkd.schedulers.dpp import Dpp

CAPPED = "With a capped debt no slot is short, and the gap and the shortfall are O(1 / V)"
_TRIED = slice(2, 5)  # of the usual values: where B / V says something, and chains are still small
_ROUNDING = 1e-9


@remembered
def theorem_limit(system: SystemUnderTest) -> Limit | None:
    """The B of `dpp`: the one-slot one if the scenario is i.i.d., or else the multi-slot one."""
    if not system.is_dpp:
        return None
    scenario, sigma = system.scenario, link_sigmas(system.scenario, system.scheduler)
    if system.environment.is_iid:
        return Limit(dpp_constant(scenario, sigma), "the theorem's")
    if (frame := frame_slots(scenario)) is None:
        return None
    found = multi_slot_constant(scenario, sigma, frame, system.seeds_for(frame, least=6))
    return Limit(found.high, f"the {frame:,}-slot theorem's")


def cost_theorems(system: SystemUnderTest, curve: Curve) -> dict[str, Finding]:
    found = {}
    if limit := theorem_limit(system):
        found["J - J_fluid <= B / V for dpp"] = _where_never_short(limit, curve)
    if system.is_dpp and system.sampling.variants and system.scenario.table.quota.any():
        found[CAPPED] = _with_a_capped_debt(system)
    return found


def backlog_theorems(system: SystemUnderTest, curve: Curve) -> dict[str, Finding]:
    name = "Mean of sum U <= (B + V dJ) / eps for dpp"
    if system.caps_debt or (limit := theorem_limit(system)) is None:
        return {}
    if (room := quota_margin(system.environment.prices.rates)) is None:
        return {name: not_applicable("There are no quotas, or no margin above them.")}
    limit = Limit(limit.B, limit.whose, *room, "the mean of sum U", _total_debt)
    known = tuple(point for point in curve.points if _total_debt(point).mean >= 0)
    return {name: _where_never_short(limit, replace(curve, points=known))}


def _total_debt(point: GapPoint) -> Estimate:
    totals = point.found.samples.debt.sum(axis=1)
    if len(totals) == 1 or totals.max() == float("inf"):
        return Estimate.exactly(float(totals.max()))
    return estimate(totals, point.confidence)


def _where_never_short(limit: Limit, curve: Curve) -> Finding:
    if not curve.points:
        return inconclusive(f"No value of V settled. {curve.advice}")
    if not (covered := [point for point in curve.points if point.is_never_short]):
        return not_applicable("The store ran short at every V, so the theorem's condition fails.")
    text = f"No slot was short of key at {len(covered)} of {len(curve.points)} settled values of V."
    return limit.judge(covered)[0].framed(text, B=limit.B, covered_V=[p.V for p in covered])


@dataclass(frozen=True, eq=False)
class CappedDebtTrial:
    """One V, with the smallest store that the theorem allows."""

    V: float
    promised: CappedDebtGuarantee
    found: Evaluation

    def holds(self, level: float) -> bool | None:
        found, promised, table = self.found, self.promised, self.found.scenario.table
        if found.short_share.mean > 0:  # the theorem rules that out on every run
            return False
        if not found.settled:
            return None
        cost = at_confidence(found.cost, joint_confidence(level, 2))
        floors = dict(zip(table.names, table.quota - promised.most_shortfall, strict=True))
        margins = [s.scaled(1, -floors[name]) for name, s in shares_of(found, level / 2).items()]
        margins.append(cost.scaled(-1, promised.most_cost))
        # Without a binding quota the least cost is J_fluid, which no interval can stand clear of.
        if min(cost.high - promised.least_cost, *(m.high for m in margins)) < -_ROUNDING:
            return False
        return all(margin.low >= -_ROUNDING for margin in margins) or None

    def to_dict(self) -> dict[str, object]:
        measured = {"cost": self.found.cost, "shares": self.found.delivered_share}
        return {"V": self.V, "method": self.found.method, **vars(self.promised), **measured}


def _with_a_capped_debt(system: SystemUnderTest) -> Finding:
    """With the scheduler's own cap, or else with twice the highest price of a quota."""
    prices = [c.quota_multiplier for c in system.environment.prices.with_quotas.classes.values()]
    cap = system.parameters["debt_cap_per_V"] or 2 * max(prices) or 1.0
    values = v_values(system)[_TRIED if system.sampling.V is None else slice(None)]
    try:
        trials = [_trial(system, V, cap) for V in values]
    except InputError as error:
        return not_applicable(f"Not tested: {str(error).rstrip('.')}.")
    # A short slot counts whether or not the run has settled.
    trials = [t for t in trials if t.found.settled or t.found.short_share.mean > 0] or trials
    level = system.sampling.level / len(values)
    shown = min(reversed(trials), key=lambda trial: (False, None, True).index(trial.holds(level)))
    exact, holds = [t.V for t in trials if t.found.method == "exact"], shown.holds(level)
    text = (
        f"With debt_cap_per_V = {cap:.4g} at V = {v_list(t.V for t in trials)}, of which "
        f"{len(exact)} have exact values. At V = {shown.V:.6g} the store has "
        f"{shown.promised.capacity_bits:,} bits, a share {shown.found.short_share} of the slots is "
        f"short, and the cost is {shown.found.cost}, where the theorem allows "
        f"{shown.promised.least_cost:.4g} to {shown.promised.most_cost:.4g}."
    )
    found = finding_that(holds, text, proved=len(exact) == len(trials), cap=cap, trials=trials)
    return found.framed(after=RAISE_THE_BUDGET * (holds is None))


def _trial(system: SystemUnderTest, V: float, cap: float) -> CappedDebtTrial:
    scenario, sigma = system.scenario, system.parameters["sigma"]
    settings = {"V": V, "sigma": sigma, "debt_cap_per_V": cap, "target_bits": None}
    scheduler = cast(Dpp, system.scheduler.with_parameters(**settings))
    promised = capped_debt_guarantee(scenario, scheduler)
    found = long_run(system, with_store(scenario, promised.capacity_bits), scheduler, debts=False)
    return CappedDebtTrial(V, promised, found)
