"""Theorem 2: J_V <= J* + B / V for some B, with a backlog of O(V).

Where the exact J* can be had, or the scheduler has no V, the scenario decides as it is. Elsewhere
the store grows with V, which approaches the paper's store without a cap, and J* is the fluid value.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from analysis.verification import assumptions
from analysis.verification.claims.stability import NO_MARGIN, debt_must_grow, fairly, growth_finding
from analysis.verification.constants import quota_margin
from analysis.verification.replicas import QUOTA_TOLERANCE, judge_growth, replicate
from analysis.verification.results import Chart, Evidence, Finding, Role, Series, Verdict
from analysis.verification.system import SystemUnderTest
from analysis.verification.v_curve import Curve, Point, v_curve
from analysis.verification.witness import witnessed_cost
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.estimates import Estimate, estimate, fit_exponent, show_exponent
from lyapunov_qkd.tables import listing, show

_FITTED_POINTS = 3  # the largest values of V: the theorem is about large V
_SLOPE_SLACK = 0.25  # an exponent over a finite range of V is not yet its limit
_COST_TOLERANCE = 0.001  # of J*, for a scheduler without V
_FIXED, _GROWING = "Fixed store", "Growing store"


@dataclass(frozen=True)
class _Setting:
    name: str
    role: Role
    curve: Curve
    is_exact: bool = False


def _settings(system: SystemUnderTest) -> list[_Setting]:
    """The one that decides comes first."""
    fluid, exact = system.environment.fluid.cost or 0.0, system.environment.exact(system.scenario)
    exact_cost = exact.upper if exact is not None and exact.feasible else None

    def fixed(role: Role) -> _Setting:
        curve = v_curve(system, fluid if exact_cost is None else exact_cost, grow_store=False)
        return _Setting(_FIXED, role, curve, is_exact=exact_cost is not None)

    def growing(role: Role) -> _Setting:
        return _Setting(_GROWING, role, v_curve(system, fluid, grow_store=True))

    first, second = (growing, fixed) if system.has_v and exact_cost is None else (fixed, growing)
    return [first(Role.AS_WRITTEN), *([second(Role.VARIANT)] if system.sampling.variants else [])]


def cost_gap(system: SystemUnderTest) -> Evidence:
    checked = assumptions.of_the_theorems(system)
    if not assumptions.all_hold(checked):
        return Evidence(checked)
    settings, findings = _settings(system), []
    bounds = [_bound_finding(system, setting) for setting in settings]
    if bounds[-1].verdict is not bounds[0].verdict:
        other = f" With the {bounds[-1].name.lower()} the finding is '{bounds[-1].verdict}'."
        bounds[0] = replace(bounds[0], evidence=bounds[0].evidence + other)
    for setting, bound in zip(settings, bounds, strict=True):
        findings.append(bound)
        if system.has_v or setting.name == _GROWING:
            findings.append(_slope_finding(system, setting, bound.verdict))
        if system.is_dpp and setting.name == _GROWING:
            findings.append(_repaired_cost(system, setting.curve))
    return Evidence(checked, findings, _gap_chart(settings))


def judge_gaps(curve: Curve) -> tuple[Verdict, str]:
    """No finite range of V can rule out every B. A refutation therefore needs both a gap that
    stays level and one above the B / V of the proof."""
    if len(curve.points) < _FITTED_POINTS:
        return Verdict.INCONCLUSIVE, "Too few values of V settled; raise the budget."
    earlier, top = curve.points[-_FITTED_POINTS], curve.points[-1]
    allowed, shrinking = curve.constant / top.V, earlier.V / top.V
    text = (
        f"The gap is {earlier.gap} at V = {earlier.V:.4g} and {top.gap} at V = {top.V:.4g}, "
        f"where B / V is {allowed:.2g} (B = {curve.constant:.4g})"
    )
    if not top.is_resolved:
        if top.gap.high <= allowed:
            return Verdict.SUPPORTED, f"{text}: no gap is left to see."
        return Verdict.INCONCLUSIVE, f"{text}: the noise is larger than B / V."
    kept = estimate(top.gaps - earlier.gaps / 2, curve.confidence)
    if kept.low > 0 and top.gap.low > allowed:
        return Verdict.REFUTED, f"{text}: it does not fall with V."
    if earlier.is_resolved and top.gap.mean <= earlier.gap.mean * shrinking ** (1 - _SLOPE_SLACK):
        return Verdict.SUPPORTED, f"{text}: it falls like 1 / V or faster."
    return Verdict.INCONCLUSIVE, f"{text}: it has not fallen like 1 / V, nor clearly failed to."


def _judge_without_v(curve: Curve) -> tuple[Verdict, str]:
    if not curve.points:
        return Verdict.INCONCLUSIVE, "The runs did not settle; raise the budget."
    point, tolerance = curve.points[0], _COST_TOLERANCE * curve.optimum
    text = (
        f"The scheduler has no V, so the claim is that it costs at most J*. The gap is {point.gap}."
    )
    if point.is_resolved and point.gap.low > tolerance:
        return Verdict.REFUTED, text
    precise = point.gap.high <= 10 * tolerance + 1e-12
    return Verdict.SUPPORTED if precise else Verdict.INCONCLUSIVE, text


def _bound_finding(system: SystemUnderTest, setting: _Setting) -> Finding:
    curve = setting.curve
    varies = system.has_v or setting.name == _GROWING
    judge = judge_gaps if varies else _judge_without_v
    verdict, text = judge(curve)
    against = "the exact J*" if setting.is_exact else "the fluid value"
    notes = [f"Against {against}, {curve.optimum:.6g}.", text]
    if not system.has_v and varies:
        notes.append("The scheduler has no V, which here only sizes the store.")
    if verdict is Verdict.REFUTED and setting.name == _FIXED and not setting.is_exact:
        upper = witnessed_cost(system.environment)
        if upper is not None and judge(curve.against(upper))[0] is Verdict.REFUTED:
            notes.append(f"J* is at most {upper:.4g}, which dpp achieves within the quotas.")
        else:
            verdict = Verdict.INCONCLUSIVE
            notes.append("That value is only a lower bound on J* for this store.")
    if curve.points and (missed := _missed_quotas(curve.points[-1], system.sampling.level)):
        notes.append(f"The quota of {listing(missed)} is missed, which J* may not do.")
    if curve.unsettled and varies:
        notes.append(f"Left out, not settled: V = {_values(curve.unsettled)}.")
    return system.finding(
        setting.name,
        setting.role,
        verdict,
        " ".join(notes),
        optimum=curve.optimum,
        B=curve.constant,
        points=curve.points,
        unsettled_V=curve.unsettled,
    )


def _values(values: Iterable[float]) -> str:
    return ", ".join(f"{V:.4g}" for V in values)


def _missed_quotas(point: Point, level: float) -> list[str]:
    table, shares = point.replicas.scenario.table, point.replicas.shares(level)
    return [table.names[c] for c, s in shares.items() if s.high < table.quota[c] - QUOTA_TOLERANCE]


def _slope_finding(system: SystemUnderTest, setting: _Setting, of_the_bound: Verdict) -> Finding:
    name, curve = f"{setting.name}, slope", setting.curve
    fitted = [point for point in curve.points if point.is_resolved][-_FITTED_POINTS:]
    lost = [point.V for point in curve.points if not point.is_resolved]
    left_out = f" Left out, with no gap above the noise: V = {_values(lost)}." if lost else ""
    if len(fitted) < 2:
        text = f"Fewer than two gaps can be fitted.{left_out}"
        return system.finding(name, Role.VARIANT, Verdict.INCONCLUSIVE, text, lost_in_noise_V=lost)
    values = [point.V for point in fitted]
    slope = fit_exponent(values, np.column_stack([p.gaps for p in fitted]), curve.confidence)
    verdict = Verdict.INCONCLUSIVE
    if slope.high <= -1 + _SLOPE_SLACK:
        verdict = Verdict.SUPPORTED
    elif slope.low > -1 + _SLOPE_SLACK and of_the_bound is Verdict.REFUTED:
        verdict = Verdict.REFUTED
    text = (
        f"The log-log slope is {show_exponent(slope)} from V = {values[0]:.4g} to "
        f"{values[-1]:.4g}; -1 or less agrees with the theorem.{left_out}"
    )
    return system.finding(name, Role.VARIANT, verdict, text, slope=slope, lost_in_noise_V=lost)


def _repaired_bound(
    system: SystemUnderTest, name: str, curve: Curve, measured: dict[float, tuple[Estimate, float]]
) -> Finding:
    """Test a bound of the theorem for `dpp`: an estimate and its limit, by V."""
    covered = [point.V for point in curve.points if point.late_messages == 0]
    if not covered:
        text = "The store ran short at every V, so the theorem's condition was never met."
        return system.finding(name, Role.REPAIRED, Verdict.NOT_APPLICABLE, text)
    tightest = max(covered, key=lambda V: measured[V][0].high / measured[V][1])
    value, limit = measured[tightest]
    verdict = Verdict.SUPPORTED if value.high <= limit else Verdict.INCONCLUSIVE
    if any(measured[V][0].low > measured[V][1] for V in covered):
        verdict = Verdict.REFUTED
    text = (
        f"With B = {curve.constant:.4g}, tested at the {len(covered)} of {len(curve.points)} "
        f"values of V where no slot was short of key. It is tightest at V = {tightest:.4g}: "
        f"{value} against {show(limit)}."
    )
    return system.finding(name, Role.REPAIRED, verdict, text, B=curve.constant, covered_V=covered)


def _repaired_cost(system: SystemUnderTest, curve: Curve) -> Finding:
    measured = {point.V: (point.gap, curve.constant / point.V) for point in curve.points}
    return _repaired_bound(system, "J - J_fluid <= B / V for dpp", curve, measured)


def _gap_chart(settings: list[_Setting]) -> Chart | None:
    values = sorted({p.V for s in settings for p in s.curve.points if math.isfinite(p.V)})
    if not values:
        return None
    series = []
    for setting in settings:
        label, points = setting.name.lower(), setting.curve.points
        clear = [point for point in points if point.is_resolved]
        if clear and math.isinf(clear[0].V):
            series.append(Series.of(f"{label}, any V", values, [clear[0].gap] * len(values)))
        elif clear:
            gaps = [p.gap if p.is_resolved else estimate([]) for p in points]  # breaks the line
            series.append(Series.of(label, [p.V for p in points], gaps))
        lost = [p for p in points if not p.is_resolved and p.gap.high > 0 and math.isfinite(p.V)]
        if lost:
            limits = tuple(p.V for p in lost), tuple(p.gap.high for p in lost)
            series.append(Series(f"{label}, at most", *limits, kind="ceiling"))
    series.append(Series.bound("B / V", values, settings[0].curve.constant / np.array(values)))
    return Chart("V", "Cost gap per slot", tuple(series), log_x=True, log_y=True)


def backlog_scaling(system: SystemUnderTest) -> Evidence:
    checked = assumptions.of_the_theorems(system)
    if not assumptions.all_hold(checked):
        return Evidence(checked)
    if not system.has_v:
        replicas = replicate(system, system.scenario, system.longest_slots)
        name = "No V, so the backlog need only be finite"
        ends = 1, 1000
        level = Series.of("any V", ends, [estimate(replicas.backlog)] * len(ends))
        chart = Chart("V", "Mean of sum Q + U", (level,), log_x=True)
        return Evidence(checked, [growth_finding(system, name, Role.AS_WRITTEN, replicas)], chart)
    findings, series = [], []
    for setting in _settings(system):
        findings.append(_exponent_finding(system, setting))
        points = [point for point in setting.curve.points if point.replicas.backlog.any()]
        backlogs = [estimate(point.replicas.backlog) for point in points]
        series.append(Series.of(setting.name.lower(), [point.V for point in points], backlogs))
        if system.is_dpp and setting.name == _GROWING:
            findings.append(_repaired_backlog(system, setting.curve))
    if (first := series[0]).x:
        linear = first.y[-1] * np.array(first.x) / first.x[-1]
        series.append(Series.bound("slope 1", first.x[-4:], linear[-4:]))
    chart = Chart("V", "Mean of sum Q + U", tuple(series), log_x=True, log_y=True)
    return Evidence(checked, findings, chart)


def judge_exponent(exponent: Estimate) -> Verdict:
    if exponent.high <= 1 + _SLOPE_SLACK:
        return Verdict.SUPPORTED
    return Verdict.REFUTED if exponent.low > 1 + _SLOPE_SLACK else Verdict.INCONCLUSIVE


def _exponent_finding(system: SystemUnderTest, setting: _Setting) -> Finding:
    name, role, level = setting.name, setting.role, system.sampling.level / 2
    if debt_must_grow(system.scenario):
        return system.finding(name, role, Verdict.REFUTED, NO_MARGIN)
    fitted = setting.curve.points[-_FITTED_POINTS:]
    if len(fitted) < _FITTED_POINTS:
        text = "Too few values of V settled; raise the budget."
        return system.finding(name, role, Verdict.INCONCLUSIVE, text)
    if fitted[-1].replicas.debt_is_moving.any():
        verdict, text, _ = judge_growth(fitted[-1].replicas, level)
        if verdict is not Verdict.SUPPORTED:
            text = f"At V = {fitted[-1].V:.4g} the backlog finds no level. {text}"
            return system.finding(name, role, *fairly(system, verdict, text))
    values = [point.V for point in fitted]
    backlogs = np.column_stack([point.replicas.backlog for point in fitted])
    exponent = fit_exponent(values, 1 + backlogs, 1 - level)
    verdict = judge_exponent(exponent)
    text = (
        f"The backlog goes from {estimate(backlogs[:, 0])} at V = {values[0]:.4g} to "
        f"{estimate(backlogs[:, -1])} at V = {values[-1]:.4g}: exponent {show_exponent(exponent)}"
        f", where 1 or less agrees with the theorem."
    )
    if verdict is Verdict.REFUTED and not _stays_superlinear(values, backlogs, level):
        verdict, text = Verdict.INCONCLUSIVE, f"{text} A backlog like a V - b would look the same."
    return system.finding(name, role, verdict, text, exponent=exponent, points=setting.curve.points)


def _stays_superlinear(values: list[float], backlogs: FloatArray, level: float) -> bool:
    """Whether the exponent is too high between the last two values as well."""
    last = fit_exponent(values[-2:], 1 + backlogs[:, -2:], 1 - level)
    return judge_exponent(last) is Verdict.REFUTED


def _repaired_backlog(system: SystemUnderTest, curve: Curve) -> Finding:
    name, margin = "Mean of sum U <= (B + V dJ) / eps for dpp", quota_margin(system.scenario)
    if margin is None:
        text = "There are no quotas, or no margin above them."
        return system.finding(name, Role.REPAIRED, Verdict.NOT_APPLICABLE, text)
    measured = {
        point.V: (
            estimate(point.replicas.debt.sum(axis=1), curve.confidence),
            margin.debt_bound(curve.constant, point.V),
        )
        for point in curve.points
    }
    return _repaired_bound(system, name, curve, measured)
