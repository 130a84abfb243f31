"""The theorems that hold for `dpp`: one-slot, multi-slot, and with a capped debt."""

from collections.abc import Sequence

from analysis.bounds.drift import dpp_constant
from analysis.longrun.curve import GapPoint
from analysis.longrun.store import link_sigmas
from analysis.verification.constants import DriftConstant, quota_margin
from analysis.verification.multi_slot import frame_slots, multi_slot_constant
from analysis.verification.results import Finding, Role, Verdict
from analysis.verification.system import SystemUnderTest
from analysis.verification.v_curve import Curve
from lyapunov_qkd.display.tables import show
from lyapunov_qkd.estimates import Estimate, estimate


def theorem_constant(system: SystemUnderTest) -> DriftConstant | None:
    """The B of `dpp`: the one-slot one if the scenario is i.i.d., or else the multi-slot one."""

    def compute() -> DriftConstant | None:
        scenario, sigma = system.scenario, link_sigmas(system.scenario, system.scheduler)
        if not system.environment.not_iid:
            return DriftConstant(dpp_constant(scenario, sigma), "the theorem's")
        if (frame := frame_slots(scenario)) is None:
            return None
        found = multi_slot_constant(scenario, sigma, frame, system.seeds_for(frame, least=6))
        return DriftConstant(found.high, f"the {frame:,}-slot theorem's")

    return system.once("constant", compute)


def cost_theorem(system: SystemUnderTest, curve: Curve) -> list[Finding]:
    if (constant := theorem_constant(system)) is None:
        return []
    measured = [(p, p.gap, constant.B / p.V) for p in curve.points]
    return [_bound_finding(system, "J - J_fluid <= B / V for dpp", constant, measured)]


def backlog_theorem(system: SystemUnderTest, curve: Curve) -> list[Finding]:
    name = "Mean of sum U <= (B + V dJ) / eps for dpp"
    if system.caps_debt or (constant := theorem_constant(system)) is None:
        return []
    if (margin := quota_margin(system.environment.prices.rates)) is None:
        text = "There are no quotas, or no margin above them."
        return [system.finding(name, Role.REPAIRED, Verdict.NOT_APPLICABLE, text)]
    measured = [(p, _total_debt(p), margin.debt_bound(constant.B, p.V)) for p in curve.points]
    known = [entry for entry in measured if entry[1].mean >= 0]
    return [_bound_finding(system, name, constant, known)]


def _total_debt(point: GapPoint) -> Estimate:
    totals = point.found.samples.debt.sum(axis=1)
    if len(totals) == 1 or totals.max() == float("inf"):
        return Estimate.exactly(float(totals.max()))
    return estimate(totals, point.confidence)


def _bound_finding(
    system: SystemUnderTest,
    name: str,
    constant: DriftConstant,
    measured: Sequence[tuple[GapPoint, Estimate, float]],
) -> Finding:
    """Each point has an estimate and the theorem's limit on it."""
    if not measured:
        return system.finding(name, Role.REPAIRED, Verdict.INCONCLUSIVE, "No value of V settled.")
    if not (covered := [entry for entry in measured if entry[0].is_never_short]):
        text = "The store ran short at every V, so the theorem's condition was never met."
        return system.finding(name, Role.REPAIRED, Verdict.NOT_APPLICABLE, text)
    point, value, limit = max(covered, key=lambda entry: entry[1].high / (entry[2] or 1e-300))
    verdict = Verdict.SUPPORTED if value.high <= limit + point.rounding else Verdict.INCONCLUSIVE
    if any(found.low > most + each.rounding for each, found, most in covered):
        verdict = Verdict.REFUTED
    text = (
        f"With {constant}, tested at the {len(covered)} of {len(measured)} settled values of V "
        f"where no slot was short of key. It is tightest at V = {point.V:.6g}: {value} against "
        f"{show(limit)}."
    )
    return system.finding(
        name,
        Role.REPAIRED,
        verdict,
        text,
        proved=all(each.found.method == "exact" for each, _, _ in covered),
        B=constant.B,
        covered_V=[each.V for each, _, _ in covered],
    )
