"""Theorem 2: the mean of sum Q + U is O(V).

A backlog may grow faster than V over any finite range and still be O(V). So only an infinite one
refutes the claim.
"""

import numpy as np

from analysis.longrun.curve import GapPoint
from analysis.longrun.law import Measured, exponent_of
from analysis.verification.claims.dpp_theorems import backlog_theorems
from analysis.verification.claims.stability import (
    NO_MARGIN,
    debt_finding,
    debt_must_grow,
    judge_debts,
)
from analysis.verification.evidence import Evidence, inconclusive, supported
from analysis.verification.long_run import long_run
from analysis.verification.results import Chart, ChartSeries, Finding, Verdict
from analysis.verification.system import SystemUnderTest, if_possible
from analysis.verification.v_curve import GROWING, Curve, curves, v_values
from lyapunov_qkd.estimates import show_exponent

_FITTED_POINTS = 3  # the largest values of V: the theorem is about large V
_HIGHEST_EXPONENT = 1.1  # over a finite range of V an exponent is not yet its limit
_BACKLOG = "Mean of sum Q + U"


def backlog_scaling(system: SystemUnderTest) -> Evidence:
    if system.weight is None:
        return _without_a_v(system)
    found = curves(system, debts=True)
    findings = {c.name: _judge(system, c).framed(after=c.left_out, points=c.points) for c in found}
    as_written = {GROWING: findings.pop(GROWING)}
    return Evidence(as_written, findings, backlog_theorems(system, found[0]), _chart(found))


def _without_a_v(system: SystemUnderTest) -> Evidence:
    finding, chart = debt_finding(system), None
    # Without quotas the deadlines bound the backlog, whatever the weight.
    advice = system.unnamed_weight if system.scenario.table.quota.any() else None
    if advice and finding.verdict is Verdict.SUPPORTED:
        finding = inconclusive(f"{finding.evidence} That is at one setting. {advice}")
    if system.sampling.variants:
        found = if_possible(lambda: long_run(system, system.scenario, system.scheduler))
        if found and found.settled and not found.open_debts:
            level = ChartSeries.of("any V", (1, 1000), [found.backlog] * 2)
            chart = Chart("V", _BACKLOG, (level,), log_x=True)
    return Evidence({"No V, so the backlog need only be finite": finding}, chart=chart)


def _judge(system: SystemUnderTest, curve: Curve) -> Finding:
    if debt_must_grow(system, system.scenario):
        return NO_MARGIN
    fitted = list(curve.points[-_FITTED_POINTS:])
    if fitted and fitted[-1].found.missed_quotas:
        text = f"At V = {fitted[-1].V:.6g} the backlog finds no level."
        return judge_debts(system, fitted[-1].found).framed(text)
    if len(v_values(system)) < _FITTED_POINTS:
        return inconclusive(f"An exponent needs {_FITTED_POINTS} values of V; give more with --V.")
    if len(fitted) < _FITTED_POINTS or any(point.found.open_debts for point in fitted):
        return inconclusive(f"It is not known at {_FITTED_POINTS} values of V. {curve.advice}")
    return judge_exponent(fitted, system.sampling.level)


def judge_exponent(points: list[GapPoint], level: float) -> Finding:
    """The exponent of 1 + backlog must be low over all the points, and over the last two."""
    backlogs = [
        Measured(p.V, p.found.backlog.scaled(1, 1), 1 + p.found.samples.backlog) for p in points
    ]
    whole, (first, *_, last) = exponent_of(backlogs, 1 - level), points
    text = (
        f"The backlog goes from {first.found.backlog} at V = {first.V:.6g} to "
        f"{last.found.backlog} at V = {last.V:.6g}: exponent {show_exponent(whole)}, where 1 or "
        "less agrees with the theorem."
    )
    if whole.high <= _HIGHEST_EXPONENT and exponent_of(backlogs[-2:]).mean <= _HIGHEST_EXPONENT:
        return supported(text, exponent=whole)
    text += " It may yet turn linear; larger values with --V may settle it."
    return inconclusive(text, exponent=whole)


def _chart(found: list[Curve]) -> Chart | None:
    series = []
    for curve in found:
        finite = {p.V: p.found.backlog for p in curve.points if 0 < p.found.backlog.mean < np.inf}
        if finite:
            series.append(ChartSeries.of(curve.name.lower(), finite, list(finite.values())))
    if not series:
        return None
    values = np.array(series[0].x[-4:])
    series.append(ChartSeries.bound("slope 1", values, series[0].y[-1] * values / values[-1]))
    return Chart("V", _BACKLOG, tuple(series), log_x=True, log_y=True)
