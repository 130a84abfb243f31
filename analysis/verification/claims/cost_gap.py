"""Theorem 2: J_V <= J* + B / V for some B.

No finite range of V rules out every B, so a scheduler with a V is refuted only against a stated
one. Its store grows with V, which approaches the paper's store without a cap, and J* is then the
fluid value. A scheduler without a V has one cost, which the claim holds to J*.
"""

import math
from dataclasses import replace

import numpy as np

from analysis.verification import assumptions
from analysis.verification.claims.capped_debt import capped_debt_theorem
from analysis.verification.claims.dpp_theorems import cost_theorem, theorem_constant
from analysis.verification.constants import Constant, mean_drift_constant
from analysis.verification.debts import Judgement
from analysis.verification.gap_law import (
    FITTED_POINTS,
    FLATTEST_SLOPE,
    UNSEEN,
    judge_against,
    judge_trend,
    sees_no_gap,
)
from analysis.verification.long_run import (
    RAISE_THE_BUDGET,
    chain_of,
    effort_for,
    long_run,
    why_not_final,
    why_too_long,
    witnessed,
)
from analysis.verification.results import Chart, Evidence, Finding, Role, Series, Verdict
from analysis.verification.statistics import at_confidence
from analysis.verification.system import SystemUnderTest
from analysis.verification.v_curve import (
    FIXED,
    GROWING,
    Curve,
    Point,
    by_seed,
    curves,
    fixed_optimum,
    v_list,
    with_exact_costs,
)
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.estimates import estimate, fit_exponent, show_exponent

_BEND = 0.2


def cost_gap(system: SystemUnderTest) -> Evidence:
    checked = assumptions.of_the_theorems(system)
    if not assumptions.all_hold(checked):
        return Evidence(checked)
    if effort_for(system) is None:
        why = why_too_long(system)
        return Evidence(
            checked, [system.finding("Cost", Role.AS_WRITTEN, Verdict.INCONCLUSIVE, why)]
        )
    if system.weight is None:
        return Evidence(checked, *_without_v(system))
    found, constant = curves(system), _stated_constant(system)
    if system.sampling.B is not None:
        found = [with_exact_costs(system, curve) for curve in found]
    first, *others = (_bound_finding(system, curve, constant) for curve in found)
    if others and others[0].verdict is not first.verdict:
        other = f" With the fixed store the finding is '{others[0].verdict}'."
        if system.is_dpp:
            other += " The theorem for dpp needs a store that grows with V."
        first = replace(first, evidence=first.evidence + other)
    findings = [first, *others, *(_slope_finding(system, curve) for curve in found)]
    if system.is_dpp:
        findings += cost_theorem(system, found[0])
        if system.sampling.variants and system.scenario.table.quota.any():
            findings.append(capped_debt_theorem(system))
    return Evidence(checked, findings, _gap_chart(found, constant))


def _stated_constant(system: SystemUnderTest) -> Constant | None:
    """The user's, or that of a proof that is offered for this very scheduler."""
    if system.sampling.B is not None:
        return Constant(system.sampling.B, "your")
    if system.is_dpp:
        return theorem_constant(system)
    literal = system.is_built_in and system.scheduler.name == "dpp-literal"
    if literal and not system.environment.not_iid:
        return Constant(mean_drift_constant(system.scenario), "the paper's")
    return None


def _judge(system: SystemUnderTest, curve: Curve, constant: Constant | None) -> Judgement:
    if not curve.points:
        return Verdict.INCONCLUSIVE, curve.advice, False
    if constant is not None and system.sampling.B is not None:
        return _judge_stated(system, curve, constant)
    trend, seen = judge_trend(curve.points)
    beyond = max(curve.unsettled, default=0.0) > curve.points[-1].V
    if trend is Verdict.SUPPORTED and beyond and curve.name == FIXED:
        trend, seen = Verdict.INCONCLUSIVE, f"{seen} With a fixed store it may rise again."
    has_theorem = system.is_dpp and curve.name == GROWING
    if has_theorem:
        curve = replace(curve, points=tuple(p for p in curve.points if p.is_never_short))
    if constant is None or trend is Verdict.SUPPORTED or not curve.points:
        return trend, seen, False
    verdict, text, _ = _judge_stated(system, curve, constant)
    if verdict is Verdict.REFUTED:
        text += " That refutes this B; no finite range of V rules out all."
        if system.is_dpp and not judge_against(curve.points, constant)[2].is_never_short:
            text += " The theorem for dpp does not cover this store, since key runs short in it."
        return verdict, text, False
    # Only a proof makes a gap under B / V at these values a sign that it stays so at larger ones.
    return (verdict, text, False) if has_theorem else (trend, seen, False)


def _judge_stated(system: SystemUnderTest, curve: Curve, constant: Constant) -> Judgement:
    verdict, text, point = judge_against(curve.points, constant)
    if verdict is Verdict.REFUTED:
        if why := why_not_final(system, point.found):
            return Verdict.INCONCLUSIVE, f"{text} {why}", False
        if curve.name == GROWING or curve.is_exact:
            return verdict, text, point.found.method == "exact"
        verdict, more = _against_the_witness(system, point, constant.B / point.V)
        return verdict, text + more, False
    if verdict is Verdict.SUPPORTED and curve.unsettled and system.sampling.B is not None:
        return Verdict.INCONCLUSIVE, f"{text} {RAISE_THE_BUDGET}", False
    return verdict, text, all(each.found.method == "exact" for each in curve.points)


def _against_the_witness(
    system: SystemUnderTest, point: Point, allowed: float
) -> tuple[Verdict, str]:
    """A gap to a lower bound on J* refutes only if the gap to an upper one is too large as well."""
    if (witness := witnessed(system.environment, system.scenario)) is not None:
        upper = max(point.optimum, at_confidence(witness.cost, point.confidence).high)
        above = replace(point, optimum=upper).least
        if witness.seeds and witness.seeds == point.found.seeds:
            paired = estimate(point.found.samples.cost - witness.samples.cost, point.confidence)
            above = max(above, paired.low - UNSEEN * upper)
        if above > allowed:
            text = f" J* is at most {witness.cost}, which dpp achieves within the quotas."
            return Verdict.REFUTED, text
    if system.scenario.is_network:
        return Verdict.INCONCLUSIVE, " That value is only a lower bound on J* for these stores."
    return Verdict.INCONCLUSIVE, (
        " That value is only a lower bound on J* for this store; `lqkd bound --kind exact` gives "
        "J* where the states can be listed."
    )


def _bound_finding(system: SystemUnderTest, curve: Curve, constant: Constant | None) -> Finding:
    verdict, text, proved = _judge(system, curve, constant)
    text = f"{_against(curve.optimum, curve.is_exact)} {text}"
    text += _missed_note(curve.points[-1]) if curve.points else ""
    return system.finding(
        curve.name,
        Role.AS_WRITTEN if curve.name == GROWING else Role.VARIANT,
        verdict,
        text + curve.left_out,
        proved=proved,
        optimum=curve.optimum,
        B=constant and constant.B,
        points=curve.points,
        unsettled_V=curve.unsettled,
    )


def _against(optimum: float, is_exact: bool) -> str:
    return f"Against {'the exact J*' if is_exact else 'the fluid value'}, {optimum:.6g}."


def _missed_note(point: Point) -> str:
    missed = point.found.missed_quotas
    note = f" The quota of {listing(missed)} is missed, so this cost is no fair match for J*."
    return note if missed else ""


def _without_v(system: SystemUnderTest) -> tuple[list[Finding], Chart | None]:
    """The cost is the same at every V, so it must be J*, or within B / V of it at each given V."""
    sampling, (optimum, is_exact) = system.sampling, fixed_optimum(system)
    found = long_run(system, debts=chain_of(system) is None)
    assert found is not None  # the caller has seen that there is an effort for it
    stated = sampling.states_the_limit
    point = Point(max(sampling.V or [math.inf]), found, optimum, 1 - sampling.level / 2)
    allowed = (sampling.B or 0.0) / point.V if stated else 0.0
    most = f"J* + {allowed:.3g}" if stated else "J*"
    text = f"The scheduler has no V, so the claim is that it costs at most {most}. "
    text += f"{_against(optimum, is_exact)} The gap is {point.gap}."
    verdict, proved = Verdict.INCONCLUSIVE, found.method == "exact"
    if point.least > allowed:
        verdict, more = (Verdict.REFUTED, "")
        if not is_exact:
            (verdict, more), proved = _against_the_witness(system, point, allowed), False
        if not stated and (advice := system.unnamed_weight):
            verdict, more = Verdict.INCONCLUSIVE, f" {advice}"
        text += more
    elif point.most <= allowed or (not stated and sees_no_gap(point)):
        verdict = Verdict.SUPPORTED
    elif found.settled:
        text += f" {RAISE_THE_BUDGET}"
    if (why := why_not_final(system, found)) and (verdict is Verdict.REFUTED or not found.settled):
        verdict, text = Verdict.INCONCLUSIVE, f"{text} {why}"
    finding = system.finding(
        FIXED,
        Role.AS_WRITTEN,
        verdict,
        text + _missed_note(point),
        proved=proved,
        optimum=optimum,
        B=sampling.B if stated else None,
        points=(point,) if found.settled else (),
        unsettled_V=(),
    )
    if not found.settled:
        return [finding], None
    ends, label = (1, 1000), "exact J*" if is_exact else "fluid value, under J*"
    series = Series.of("any V", ends, [found.cost] * 2), Series.bound(label, ends, [optimum] * 2)
    return [finding], Chart("V", "Cost per slot", series, log_x=True)


def _slope_finding(system: SystemUnderTest, curve: Curve) -> Finding:
    """It describes the values of V that were tried, and so refutes nothing."""
    name = f"{curve.name}, slope"
    fitted = [point for point in curve.points if point.is_resolved][-FITTED_POINTS:]
    lost = [point.V for point in curve.points if not point.is_resolved]
    left_out = f" Left out, with no gap above the noise: V = {v_list(lost)}." if lost else ""
    if len(fitted) < 2:
        text = f"Fewer than two gaps can be fitted.{left_out}"
        return system.finding(name, Role.VARIANT, Verdict.INCONCLUSIVE, text, lost_in_noise_V=lost)
    values = [point.V for point in fitted]
    slope = fit_exponent(values, by_seed([point.gaps for point in fitted]))
    last = fit_exponent(values[-2:], by_seed([point.gaps for point in fitted[-2:]]))
    if abs(last.mean - slope.mean) > _BEND + last.half_width:
        left_out = f" It is no power law: the last step has {show_exponent(last)}.{left_out}"
    steep = slope.low <= FLATTEST_SLOPE
    text = (
        f"The log-log slope is {show_exponent(slope)} from V = {values[0]:.6g} to "
        f"{values[-1]:.6g}; -1 or less agrees with the theorem.{left_out}"
    )
    verdict = judge_trend(curve.points)[0] if steep else Verdict.INCONCLUSIVE
    return system.finding(name, Role.VARIANT, verdict, text, slope=slope, lost_in_noise_V=lost)


def _gap_chart(found: list[Curve], constant: Constant | None) -> Chart | None:
    series = []
    for curve in found:
        label, points = curve.name.lower(), curve.points
        if any(point.is_resolved for point in points):
            gaps = [p.gap if p.is_resolved else estimate([]) for p in points]  # breaks the line
            series.append(Series.of(label, [p.V for p in points], gaps))
        if lost := [p for p in points if not p.is_resolved and p.most > 0]:
            limits = tuple(p.V for p in lost), tuple(p.gap.high for p in lost)
            series.append(Series(f"{label}, at most", *limits, kind="ceiling"))
    if not series:
        return None
    if constant is not None:
        values = sorted({point.V for curve in found for point in curve.points})
        series.append(Series.bound("B / V", values, constant.B / np.array(values)))
    return Chart("V", "Cost gap per slot", tuple(series), log_x=True, log_y=True)
