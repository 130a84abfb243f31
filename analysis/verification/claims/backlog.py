"""Theorem 2: the mean of sum Q + U is O(V).

A backlog may grow faster than V over any finite range and still be O(V). So only an infinite one
refutes the claim.
"""

from dataclasses import replace

import numpy as np

from analysis.longrun.curve import GapPoint
from analysis.longrun.law import Measured, exponent_of
from analysis.verification import assumptions
from analysis.verification.claims.dpp_theorems import backlog_theorem
from analysis.verification.claims.stability import NO_MARGIN, debt_finding, debt_must_grow
from analysis.verification.debts import judge_debts
from analysis.verification.long_run import effort_for, long_run, why_too_long
from analysis.verification.results import Chart, ChartSeries, Evidence, Finding, Role, Verdict
from analysis.verification.system import SystemUnderTest
from analysis.verification.v_curve import GROWING, Curve, curves, v_values
from lyapunov_qkd.estimates import Estimate, show_exponent

_FITTED_POINTS = 3  # the largest values of V: the theorem is about large V
_HIGHEST_EXPONENT = 1.1  # over a finite range of V an exponent is not yet its limit


def backlog_scaling(system: SystemUnderTest) -> Evidence:
    checked = assumptions.of_the_theorems(system)
    if not assumptions.all_hold(checked):
        return Evidence(checked)
    if system.weight is None:
        finding = replace(debt_finding(system), name="No V, so the backlog need only be finite")
        # Without quotas the deadlines bound the backlog, whatever the weight.
        advice = system.unnamed_weight if system.scenario.table.quota.any() else None
        if advice and finding.verdict is Verdict.SUPPORTED:
            text = f"{finding.evidence} That is at one setting. {advice}"
            finding = replace(finding, verdict=Verdict.INCONCLUSIVE, evidence=text, proved=False)
        return Evidence(checked, [finding], _level_chart(system))
    found = curves(system)
    findings = [_exponent_finding(system, curve) for curve in found]
    if system.is_dpp:
        findings += backlog_theorem(system, found[0])
    return Evidence(checked, findings, _chart(found))


def judge_exponent(points: list[GapPoint], level: float) -> tuple[Verdict, Estimate]:
    """The exponent of 1 + backlog must be low over all the points, and over the last two."""
    backlogs = [
        Measured(p.V, p.found.backlog.scaled(1, 1), 1 + p.found.samples.backlog) for p in points
    ]
    whole, last = exponent_of(backlogs, 1 - level), exponent_of(backlogs[-2:])
    linear = whole.high <= _HIGHEST_EXPONENT and last.mean <= _HIGHEST_EXPONENT
    return Verdict.SUPPORTED if linear else Verdict.INCONCLUSIVE, whole


def _exponent_finding(system: SystemUnderTest, curve: Curve) -> Finding:
    name, role = curve.name, Role.AS_WRITTEN if curve.name == GROWING else Role.VARIANT
    if debt_must_grow(system):
        return system.finding(name, role, Verdict.REFUTED, NO_MARGIN, proved=True)
    if effort_for(system) is None:
        return system.finding(name, role, Verdict.INCONCLUSIVE, why_too_long(system))
    fitted = list(curve.points[-_FITTED_POINTS:])
    if fitted and fitted[-1].found.missed_quotas:
        verdict, text, proved = judge_debts(system, fitted[-1].found)
        text = f"At V = {fitted[-1].V:.6g} the backlog finds no level. {text}"
        return system.finding(name, role, verdict, text, proved=proved, points=curve.points)
    if len(fitted) < _FITTED_POINTS or any(point.found.open_debts for point in fitted):
        text = f"The backlog is not known at {_FITTED_POINTS} values of V. {curve.advice}"
        if len(v_values(system)) < _FITTED_POINTS:
            text = f"An exponent needs {_FITTED_POINTS} values of V; give more with --V."
        return system.finding(name, role, Verdict.INCONCLUSIVE, text + curve.left_out)
    verdict, exponent = judge_exponent(fitted, system.sampling.level)
    first, last = fitted[0], fitted[-1]
    text = (
        f"The backlog goes from {first.found.backlog} at V = {first.V:.6g} to "
        f"{last.found.backlog} at V = {last.V:.6g}: exponent {show_exponent(exponent)}, where 1 or "
        "less agrees with the theorem."
    )
    if verdict is Verdict.INCONCLUSIVE:
        text += " It may yet turn linear; larger values with --V may settle it."
    text += curve.left_out
    return system.finding(name, role, verdict, text, exponent=exponent, points=curve.points)


def _level_chart(system: SystemUnderTest) -> Chart | None:
    found = long_run(system) if system.sampling.variants else None
    if found is None or not found.settled or found.open_debts:
        return None
    level = ChartSeries.of("any V", (1, 1000), [found.backlog] * 2)
    return Chart("V", "Mean of sum Q + U", (level,), log_x=True)


def _chart(found: list[Curve]) -> Chart | None:
    series = []
    for curve in found:
        if points := [p for p in curve.points if 0 < p.found.backlog.mean < np.inf]:
            backlogs = [point.found.backlog for point in points]
            series.append(
                ChartSeries.of(curve.name.lower(), [point.V for point in points], backlogs)
            )
    if not series:
        return None
    first = series[0]
    linear = first.y[-1] * np.array(first.x) / first.x[-1]
    series.append(ChartSeries.bound("slope 1", first.x[-4:], linear[-4:]))
    return Chart("V", "Mean of sum Q + U", tuple(series), log_x=True, log_y=True)
