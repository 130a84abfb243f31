"""Theorem 2: J_V <= J* + B / V for some B.

The paper's store has no cap. So every scheduler is judged with the same stores, which grow with V,
and J* is the fluid value. No finite range of V rules out every B, so a scheduler with a V is
refuted only against a stated one. One without a V is refuted by a gap that more store leaves level.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analysis.longrun.confidence import at_confidence
from analysis.longrun.curve import UNSEEN, GapPoint, long_run_bound
from analysis.longrun.law import ScalingLaw, name_the_law
from analysis.longrun.store import total_capacity_bits
from analysis.verification import assumptions
from analysis.verification.claims.capped_debt import capped_debt_theorem
from analysis.verification.claims.dpp_theorems import cost_theorem, theorem_constant
from analysis.verification.constants import DriftConstant, mean_drift_constant
from analysis.verification.debts import Judgement
from analysis.verification.long_run import (
    RAISE_THE_BUDGET,
    chain_of,
    effort_for,
    long_run,
    why_not_final,
    why_too_long,
    witnessed,
)
from analysis.verification.results import Chart, ChartSeries, Evidence, Finding, Role, Verdict
from analysis.verification.system import Environment, SystemUnderTest
from analysis.verification.v_curve import (
    FIXED,
    GROWING,
    Curve,
    curves,
    least_large_V,
    v_list,
    with_exact_costs,
)
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.schedulers.key_aware.scheme import KeyAware

_WIDER = 8  # a level gap spans so many times the store
_LEVEL, _SHARP = 0.95, 0.5  # the share of it that may be left, and that must be
_WHAT_SETTLES = {  # the trends that leave the claim open
    "lags": "Larger values with --V may settle it, and --B tests a constant of your own.",
    "noisy": RAISE_THE_BUDGET,
    "narrow": "Give a wider range with --V, or a constant with --B.",
}


def cost_gap(system: SystemUnderTest) -> Evidence:
    checked = assumptions.of_the_theorems(system)
    if not assumptions.all_hold(checked):
        return Evidence(checked)
    if effort_for(system) is None:
        why = why_too_long(system)
        return Evidence(
            checked, [system.finding("Cost", Role.AS_WRITTEN, Verdict.INCONCLUSIVE, why)]
        )
    system, note = _by_its_own_cost(system)
    found, constant = curves(system), _stated_constant(system)
    if system.sampling.B is not None or system.weight is None:
        found = [with_exact_costs(system, curve) for curve in found]
    findings = [_with_v(system, curve, constant) for curve in found]
    findings[0] = replace(findings[0], evidence=findings[0].evidence + note)
    if system.weight is None and system.sampling.variants and not system.environment.not_iid:
        findings.append(_in_its_own_store(system))
    if findings[-1].verdict is not findings[0].verdict:
        other = f" With the fixed store the finding is '{findings[-1].verdict}'."
        if system.is_dpp:
            other += " The theorem for dpp needs a store that grows with V."
        findings[0] = replace(findings[0], evidence=findings[0].evidence + other)
    if system.is_dpp:
        findings += cost_theorem(system, found[0])
        if system.sampling.variants and system.scenario.table.quota.any():
            findings.append(capped_debt_theorem(system))
    return Evidence(checked, findings, _gap_chart(found, constant))


def _by_its_own_cost(system: SystemUnderTest) -> tuple[SystemUnderTest, str]:
    """The paper's J has no penalty for AES, so its scheme is not judged by one."""
    scenario = system.scenario
    is_the_papers = system.is_built_in and isinstance(system.scheduler, KeyAware)
    if not (is_the_papers and scenario.table.aes_penalty.any()):
        return system, ""
    free = scenario.override({f"classes.{name}.aes_penalty": 0 for name in scenario.table.names})
    environment = Environment(free, system.sampling)
    judged = replace(system, environment=environment, peers=system.peers or [system])
    return judged, " The cost is the paper's J, which has no penalty for AES."


def _stated_constant(system: SystemUnderTest) -> DriftConstant | None:
    """The user's, or that of a proof that is offered for this very scheduler."""
    if system.sampling.B is not None:
        return DriftConstant(system.sampling.B, "your")
    if system.is_dpp:
        return theorem_constant(system)
    literal = system.is_built_in and system.scheduler.name == "dpp-literal"
    if literal and not system.environment.not_iid:
        return DriftConstant(mean_drift_constant(system.scenario), "the paper's")
    return None


def _with_v(system: SystemUnderTest, curve: Curve, constant: DriftConstant | None) -> Finding:
    B = None if constant is None else constant.B
    law = name_the_law(curve.points, B if system.is_dpp and system.sampling.B is None else None)
    return _finding(system, curve, _judge(system, curve, law, constant), B=B, law=law)


def _judge(
    system: SystemUnderTest, curve: Curve, law: ScalingLaw, constant: DriftConstant | None
) -> Judgement:
    if not curve.points:
        return Verdict.INCONCLUSIVE, curve.advice, False
    if constant is not None and system.sampling.B is not None:
        return _judge_stated(system, curve, constant)
    if system.weight is None and (level := _judge_level(system, curve)):
        return level
    trend, seen = _judge_trend(curve.points, law)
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


def _judge_level(system: SystemUnderTest, curve: Curve) -> Judgement | None:
    """Without a V, the claim is that the gap vanishes as the store grows. None if it may."""
    top = curve.points[-1]
    smaller = [p for p in curve.points if _WIDER * _store_bits(p) <= _store_bits(top)]
    if not smaller or least_large_V(system) > top.V:
        return None
    point = smaller[-1]
    if top.most < _LEVEL * point.least or top.least <= _SHARP * max(0.0, point.most):
        return None
    text = (
        f"There is no V, and more store does not close the gap: it is {point.gap} with "
        f"{_store_bits(point):,} bits, and {top.gap} with {_store_bits(top):,}."
    )
    if doubt := system.unnamed_weight or why_not_final(system, top.found):
        return Verdict.INCONCLUSIVE, f"{text} {doubt}", False
    return Verdict.REFUTED, text, False


def _store_bits(point: GapPoint) -> int:
    return total_capacity_bits(point.found.scenario)


def _judge_trend(points: Sequence[GapPoint], law: ScalingLaw) -> tuple[Verdict, str]:
    """It never refutes."""
    top = points[-1]
    text = f"At V = {top.V:.6g}, with {_store_bits(top):,} bits, the gap is {top.gap}. "
    text += law.in_words()
    if law.trend in _WHAT_SETTLES:
        return Verdict.INCONCLUSIVE, f"{text} {_WHAT_SETTLES[law.trend]}"
    least_B = max(0.0, *(point.V * point.gap.high for point in points))
    return Verdict.SUPPORTED, f"{text} B = {least_B:.3g} fits every V tried."


def judge_against(
    points: Sequence[GapPoint], constant: DriftConstant
) -> tuple[Verdict, str, GapPoint]:
    """Whether the gap is at most B / V at each V, and the point that decides."""
    broken = [point for point in points if point.least > constant.B / point.V]
    point = max(broken or points, key=lambda p: p.V * (p.least if broken else p.most))
    text = (
        f"At V = {point.V:.6g} the gap is {point.gap}, where {constant} allows "
        f"{constant.B / point.V:.3g}"
    )
    if broken:
        return Verdict.REFUTED, f"{text}.", point
    if point.most > constant.B / point.V:
        return Verdict.INCONCLUSIVE, f"{text}: too close to tell. {RAISE_THE_BUDGET}", point
    tried = v_list([each.V for each in points])
    return Verdict.SUPPORTED, f"{text}. It is the tightest of V = {tried}.", point


def _judge_stated(system: SystemUnderTest, curve: Curve, constant: DriftConstant) -> Judgement:
    verdict, text, point = judge_against(curve.points, constant)
    if verdict is Verdict.REFUTED:
        return _judge_excess(system, curve, point, constant.B / point.V, text)
    if verdict is Verdict.SUPPORTED and curve.unsettled and system.sampling.B is not None:
        return Verdict.INCONCLUSIVE, f"{text} {RAISE_THE_BUDGET}", False
    return verdict, text, all(each.found.method == "exact" for each in curve.points)


def _judge_excess(
    system: SystemUnderTest, curve: Curve, point: GapPoint, allowed: float, text: str
) -> Judgement:
    """A gap to a lower bound on J* refutes only if the gap to an upper one is too large as well."""
    if why := why_not_final(system, point.found):
        return Verdict.INCONCLUSIVE, f"{text} {why}", False
    if curve.name == GROWING or curve.bound.is_optimum:
        return Verdict.REFUTED, text, point.found.method == "exact"
    if (witness := witnessed(system.environment, system.scenario)) is not None:
        upper = max(point.bound, at_confidence(witness.cost, point.confidence).high)
        above = replace(point, bound=upper).least
        if witness.seeds and witness.seeds == point.found.seeds:
            paired = estimate(point.found.samples.cost - witness.samples.cost, point.confidence)
            above = max(above, paired.low - UNSEEN * upper)
        if above > allowed:
            text += f" J* is at most {witness.cost}, which dpp achieves within the quotas."
            return Verdict.REFUTED, text, False
    text += " That value is only a lower bound on J* with a fixed store."
    if not system.scenario.is_network:
        text += " `lqkd bound --kind exact` gives J* where the states can be listed."
    return Verdict.INCONCLUSIVE, text, False


def _in_its_own_store(system: SystemUnderTest) -> Finding:
    """Without a V the cost is the same at every V: J*, or within B / V of it at each given V."""
    sampling, bound = system.sampling, long_run_bound(system.environment.prices, grow_store=False)
    found = long_run(system, debts=chain_of(system) is None)
    assert found is not None  # the caller has seen that there is an effort for it
    point = GapPoint(max(sampling.V or [math.inf]), found, bound.cost, 1 - sampling.level / 2)
    curve = Curve(FIXED, (point,) if found.settled else (), (), bound, RAISE_THE_BUDGET)
    B = sampling.B if sampling.states_the_limit else None
    allowed = (B or 0.0) / point.V
    most = "J*" if B is None else f"J* + {allowed:.3g}"
    text = f"The gap is {point.gap}. Without a V, the claim is a cost of at most {most}."
    judgement: Judgement = Verdict.INCONCLUSIVE, f"{text} {RAISE_THE_BUDGET}", False
    if not found.settled:
        judgement = Verdict.INCONCLUSIVE, f"{text} {why_not_final(system, found)}", False
    elif point.least > allowed and system.unnamed_weight:
        judgement = Verdict.INCONCLUSIVE, f"{text} {system.unnamed_weight}", False
    elif point.least > allowed:
        judgement = _judge_excess(system, curve, point, allowed, text)
    elif point.most <= allowed or (B is None and point.shows_no_gap):
        judgement = Verdict.SUPPORTED, text, found.method == "exact"
    return _finding(system, curve, judgement, B=B)


def _finding(system: SystemUnderTest, curve: Curve, judgement: Judgement, **more: Any) -> Finding:
    verdict, text, proved = judgement
    if curve.points and (missed := curve.points[-1].found.missed_quotas):
        text += f" The quota of {listing(missed)} is missed, so this cost is no fair match for J*."
    return system.finding(
        curve.name,
        Role.VARIANT if curve.name == FIXED else Role.AS_WRITTEN,
        verdict,
        f"Against the {curve.bound.name}, {curve.bound.cost:.6g}. {text}{curve.left_out}",
        proved=proved,
        optimum=curve.bound.cost,
        points=curve.points,
        unsettled_V=curve.unsettled,
        **more,
    )


def _gap_chart(found: list[Curve], constant: DriftConstant | None) -> Chart | None:
    series = []
    for curve in found:
        label, points = curve.name.lower(), curve.points
        if any(point.is_resolved for point in points):
            gaps = [p.gap if p.is_resolved else estimate([]) for p in points]  # breaks the line
            series.append(ChartSeries.of(label, [p.V for p in points], gaps))
        if lost := [p for p in points if not p.is_resolved and p.most > 0]:
            limits = tuple(p.V for p in lost), tuple(p.gap.high for p in lost)
            series.append(ChartSeries(f"{label}, at most", *limits, kind="ceiling"))
    if not series:
        return None
    if constant is not None:
        values = sorted({point.V for curve in found for point in curve.points})
        series.append(ChartSeries.bound("B / V", values, constant.B / np.array(values)))
    return Chart("V", "Cost gap per slot", tuple(series), log_x=True, log_y=True)
