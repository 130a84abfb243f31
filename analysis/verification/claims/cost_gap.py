"""Theorem 2: J_V <= J* + B / V for some B.

The paper's store has no cap. So every scheduler is judged with the same stores, which grow with V,
and J* is the fluid value. No finite range of V rules out every B, so a scheduler with a V is
refuted only against a stated one. One without a V is refuted by a gap that more store leaves level.
"""

import math
from dataclasses import replace

from analysis.longrun.curve import UNSEEN, GapPoint, long_run_bound
from analysis.longrun.law import ScalingLaw, name_the_law
from analysis.longrun.store import total_capacity_bits
from analysis.verification.claims.dpp_theorems import cost_theorems, theorem_limit
from analysis.verification.constants import mean_drift_constant
from analysis.verification.evidence import Evidence, inconclusive, refuted, supported
from analysis.verification.long_run import (
    RAISE_THE_BUDGET,
    chain_of,
    long_run,
    why_not_final,
    witnessed,
)
from analysis.verification.results import Chart, ChartSeries, Finding, Verdict
from analysis.verification.system import Environment, SystemUnderTest
from analysis.verification.v_curve import FIXED, GROWING, Curve, Limit, curves, least_large_V
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.estimates import at_confidence, estimate
from lyapunov_qkd.schedulers.key_aware.scheme import KeyAware

_WIDER = 8  # a level gap spans so many times the store
_LEVEL, _SHARP = 0.95, 0.5  # the share of it that may be left, and that must be
_WHAT_SETTLES = {  # the trends that leave the claim open
    "lags": "Larger values with --V may settle it, and --B tests a constant of your own.",
    "noisy": RAISE_THE_BUDGET,
    "narrow": "Give a wider range with --V, or a constant with --B.",
}


def cost_gap(system: SystemUnderTest) -> Evidence:
    notes, table = [], system.scenario.table
    if system.is_built_in and isinstance(system.scheduler, KeyAware) and table.aes_penalty.any():
        free = system.scenario.override({f"classes.{name}.aes_penalty": 0 for name in table.names})
        system = replace(system, environment=Environment(free, system.sampling))
        notes.append("The cost is the paper's J, which has no penalty for AES.")
    found = curves(system, debts=bool(system.weight) and system.sampling.B is None)
    limit = _stated_limit(system)
    findings = {curve.name: _over_v(system, curve, limit) for curve in found}
    measured = bool(found[0].points or found[0].unsettled)
    if measured and not system.weight and system.sampling.variants and system.environment.is_iid:
        findings[FIXED] = _in_its_own_store(system)
    deciding = findings.pop(GROWING)
    if (fixed := findings.get(FIXED, deciding)).verdict is not deciding.verdict:
        notes.append(f"With the fixed store the finding is '{fixed.verdict}'.")
        notes += ["The theorem for dpp needs a store that grows with V."] * system.is_dpp
    as_written = {GROWING: deciding.framed(after=" ".join(notes))}
    return Evidence(as_written, findings, cost_theorems(system, found[0]), _chart(found, limit))


def _stated_limit(system: SystemUnderTest) -> Limit | None:
    """The user's B, or that of a proof that is offered for this very scheduler."""
    if system.sampling.B is not None:
        return Limit(system.sampling.B, "your")
    if system.is_built_in and system.scheduler.name == "dpp-literal" and system.environment.is_iid:
        return Limit(mean_drift_constant(system.scenario), "the paper's")
    return theorem_limit(system)


def _over_v(system: SystemUnderTest, curve: Curve, limit: Limit | None) -> Finding:
    B = limit.B if limit else None
    law = name_the_law(curve.points, B if system.is_dpp and system.sampling.B is None else None)
    if not curve.points:
        found = inconclusive(curve.advice)
    elif limit and system.sampling.B is not None:
        found = _against(system, curve, limit)
        if found.verdict is Verdict.SUPPORTED and curve.unsettled:
            found = inconclusive(f"{found.evidence} {RAISE_THE_BUDGET}")
    else:
        found = _level_gap(system, curve) or _trend(curve, law)
        if limit and found.verdict is Verdict.INCONCLUSIVE:
            found = _against_its_proof(system, curve, limit) or found
    return _described(found.framed(B=B, law=law), curve)


def _level_gap(system: SystemUnderTest, curve: Curve) -> Finding | None:
    """Without a V, the claim is that the gap vanishes as the store grows. None if it may."""
    top = curve.points[-1]
    smaller = [p for p in curve.points if _WIDER * _store_bits(p) <= _store_bits(top)]
    if system.weight or not smaller or least_large_V(system) > top.V:
        return None
    point = smaller[-1]
    if top.most < _LEVEL * point.least or top.least <= _SHARP * max(0.0, point.most):
        return None
    text = (
        f"There is no V, and more store does not close the gap: it is {point.gap} with "
        f"{_store_bits(point):,} bits, and {top.gap} with {_store_bits(top):,}."
    )
    doubt = system.unnamed_weight or why_not_final(system, top.found)
    return inconclusive(f"{text} {doubt}") if doubt else refuted(text)


def _store_bits(point: GapPoint) -> int:
    return total_capacity_bits(point.found.scenario)


def _trend(curve: Curve, law: ScalingLaw) -> Finding:
    """It never refutes."""
    top = curve.points[-1]
    text = f"At V = {top.V:.6g}, with {_store_bits(top):,} bits, the gap is {top.gap}. "
    text += law.in_words()
    if law.trend in _WHAT_SETTLES:
        return inconclusive(f"{text} {_WHAT_SETTLES[law.trend]}")
    text += f" B = {max(0.0, *(p.V * p.gap.high for p in curve.points)):.3g} fits every V tried."
    if curve.name == FIXED and max(curve.unsettled, default=0.0) > top.V:
        return inconclusive(f"{text} With a fixed store it may rise again.")
    return supported(text)


def _against_its_proof(system: SystemUnderTest, curve: Curve, limit: Limit) -> Finding | None:
    """Only a sound proof makes a gap under B / V here a sign that it stays so at larger V."""
    has_theorem = system.is_dpp and curve.name == GROWING
    if not (points := tuple(p for p in curve.points if p.is_never_short or not has_theorem)):
        return None
    found = replace(_against(system, replace(curve, points=points), limit), proved=False)
    if found.verdict is not Verdict.REFUTED:
        return found if has_theorem else None
    text = "That refutes this B; no finite range of V rules out all."
    if system.is_dpp and not limit.judge(points)[1].is_never_short:
        text += " The theorem for dpp does not cover this store, since key runs short in it."
    return found.framed(after=text)


def _against(system: SystemUnderTest, curve: Curve, limit: Limit) -> Finding:
    found, point = limit.judge(curve.points)
    if found.verdict is Verdict.REFUTED:
        return _excess(system, curve, point, limit.at(point.V), found.evidence)
    return found


def _excess(
    system: SystemUnderTest, curve: Curve, point: GapPoint, allowed: float, text: str
) -> Finding:
    """A gap to a lower bound on J* refutes only if the gap to an upper one is too large as well."""
    if why := why_not_final(system, point.found):
        return inconclusive(f"{text} {why}")
    if curve.name == GROWING or curve.bound.is_optimum:
        return refuted(text, proved=point.found.method == "exact")
    if witness := witnessed(system.environment, system.scenario):
        upper = max(point.bound, at_confidence(witness.cost, point.confidence).high)
        above = replace(point, bound=upper).least
        if witness.seeds and witness.seeds == point.found.seeds:
            paired = estimate(point.found.samples.cost - witness.samples.cost, point.confidence)
            above = max(above, paired.low - UNSEEN * upper)
        if above > allowed:
            return refuted(f"{text} J* is at most {witness.cost}, dpp's cost within the quotas.")
    text += " That value is only a lower bound on J* with a fixed store."
    if not system.scenario.is_network:
        text += " `lqkd bound --kind exact` gives J* where the states can be listed."
    return inconclusive(text)


def _in_its_own_store(system: SystemUnderTest) -> Finding:
    """Without a V the cost is the same at every V: J*, or within B / V of it at each given V."""
    sampling, bound = system.sampling, long_run_bound(system.environment.prices, grow_store=False)
    run = long_run(system, system.scenario, system.scheduler, debts=chain_of(system) is None)
    point = GapPoint(max(sampling.V or [math.inf]), run, bound.cost, 1 - sampling.level / 2)
    curve = Curve(FIXED, (point,) * run.settled, (), bound, RAISE_THE_BUDGET)
    B = sampling.B if sampling.states_the_limit else None
    allowed = (B or 0.0) / point.V
    text = f"The gap is {point.gap}. Without a V, the claim is a gap of at most {allowed:.3g}."
    doubt = system.unnamed_weight if point.least > allowed else RAISE_THE_BUDGET
    if run.settled and (point.most <= allowed or (B is None and point.shows_no_gap)):
        found = supported(text, proved=run.method == "exact")
    elif run.settled and doubt:
        found = inconclusive(f"{text} {doubt}")
    else:
        found = _excess(system, curve, point, allowed, text)
    return _described(found.framed(B=B), curve)


def _described(found: Finding, curve: Curve) -> Finding:
    if curve.points and (missed := listing(curve.points[-1].found.missed_quotas)):
        found = found.framed(after=f"The quota of {missed} is missed, so J* is no fair match.")
    return found.framed(
        f"Against the {curve.bound.name}, {curve.bound.cost:.6g}.",
        curve.left_out,
        optimum=curve.bound.cost,
        points=curve.points,
        unsettled_V=curve.unsettled,
    )


def _chart(found: list[Curve], limit: Limit | None) -> Chart | None:
    series = []
    for curve in found:
        label, points = curve.name.lower(), curve.points
        if any(point.is_resolved for point in points):
            gaps = [p.gap if p.is_resolved else estimate([]) for p in points]  # breaks the line
            series.append(ChartSeries.of(label, [p.V for p in points], gaps))
        if lost := [p for p in points if not p.is_resolved and p.most > 0]:
            ceilings = tuple(p.V for p in lost), tuple(p.gap.high for p in lost)
            series.append(ChartSeries(f"{label}, at most", *ceilings, kind="ceiling"))
    if series and limit:
        values = sorted({point.V for curve in found for point in curve.points})
        label = f"B / V, with B = {limit.B:.4g}"
        series.append(ChartSeries.bound(label, values, map(limit.at, values)))
    return Chart("V", "Cost gap per slot", tuple(series), True, True) if series else None
