"""Theorem 1: the virtual queues U are strongly stable, and so the quotas are met.

Q is bounded by the deadlines under any scheduler, so only U is tested.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from analysis.bounds.drift import demand_variances, supply_squares
from analysis.longrun.results import Evaluation
from analysis.verification import assumptions
from analysis.verification.debts import (
    Judgement,
    delivered,
    judge_debts,
    judge_on_the_chain,
    judge_quotas,
)
from analysis.verification.loads import at_load, has_load, load_of
from analysis.verification.long_run import long_run, long_run_with_patience, shares_of, why_too_long
from analysis.verification.results import Chart, ChartSeries, Evidence, Finding, Role, Verdict
from analysis.verification.runs import FiniteRuns, runs_if_possible, runs_of
from analysis.verification.system import SystemUnderTest, if_possible
from analysis.verification.v_curve import v_values
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario
from oracle.feasibility import average_condition

_BOUNDARY_LOADS = {"Inside": 0.8, "On": 1.0, "Outside": 1.1}
_SHORTENING = 4  # of the longest run, for the runs that only show how U grows
_ROUNDING = 1e-12
NO_MARGIN = (
    "At load 1 the key that the quotas lack is a random walk without drift, so the mean of U "
    "grows at least like sqrt(T), under any scheduler and with any store."
)


def stability(system: SystemUnderTest) -> Evidence:
    checked = assumptions.of_the_theorems(system)
    if not assumptions.all_hold(checked):
        return Evidence(checked)
    finding = debt_finding(system)
    if not system.sampling.variants:
        return Evidence(checked, [finding])
    slots = system.natural_slots // (1 if system.environment.not_iid else _SHORTENING)
    runs = runs_of(system, system.scenario, slots)
    findings = [replace(finding, numbers={"exponents": _growth(system, runs)[1]})]
    series = [_running_mean(f"as given, load {load_of(system.scenario):.3g}", runs)]
    if has_load(system.scenario) and not system.environment.not_iid:
        # The theorem is for every V, and a small one has a short start-up.
        V = max(v_values(system)[:3], default=None)
        for place, load in _BOUNDARY_LOADS.items():
            change = partial(_full_at_load, system.scenario, load)
            if (moved := runs_if_possible(system, change, slots, V)) is not None:
                findings.append(_boundary_finding(system, f"{place} the boundary", moved, load, V))
                series.append(_running_mean(f"load {load:g}", moved))
    chart = Chart("Slots T", "1 + running mean of sum U", tuple(series), log_x=True, log_y=True)
    return Evidence(checked, findings, chart)


def debt_finding(system: SystemUnderTest) -> Finding:
    if debt_must_grow(system):
        return system.finding(
            "Growth of U", Role.AS_WRITTEN, Verdict.REFUTED, NO_MARGIN, proved=True
        )
    (verdict, text, proved), _ = _judged(system, judge_debts)
    return system.finding("Growth of U", Role.AS_WRITTEN, verdict, text, proved=proved)


def _judged(
    system: SystemUnderTest, judge: Callable[[SystemUnderTest, Evaluation], Judgement]
) -> tuple[Judgement, dict[str, Estimate]]:
    """With the long-run shares, where they are known."""
    if settled := system.once("on the chain", partial(judge_on_the_chain, system)):
        return settled
    if (found := long_run_with_patience(system)) is None:
        return (Verdict.INCONCLUSIVE, why_too_long(system), False), {}
    return judge(system, found), shares_of(found, system.sampling.level) if found.settled else {}


def debt_must_grow(system: SystemUnderTest, variant: Scenario | None = None) -> bool:
    """Whether, in an i.i.d. scenario, the key that the quotas lack is a walk without drift.

    Runs can miss this, since sqrt(T) is small beside the level that a large V gives U.
    """
    scenario = variant or system.scenario
    if system.environment.not_iid or load_of(scenario) != 1:
        return False
    bottleneck, rates = average_condition(scenario).cheapest, scenario.mean_arrivals
    link_weights = [bottleneck.links.get(n, not bottleneck.links) for n in scenario.link_names]
    needs = scenario.table.quota * scenario.table.cheapest_bits
    if bottleneck.flows:
        flows_bits = [bottleneck.flows.get(n, 0.0) * scenario.slot_s for n in scenario.table.names]
        needs = flows_bits / np.where(rates > 0, rates, 1.0)
    variance = demand_variances(scenario, needs[:, None])[0]
    variance += np.square(link_weights) @ (supply_squares(scenario) - scenario.mean_link_bits**2)
    return bool(variance > _ROUNDING * (needs @ rates) ** 2)


def _full_at_load(scenario: Scenario, load: float) -> Scenario:
    """A full store starts every queue of the Lyapunov function at 0."""
    return at_load(scenario, load).override({"keys.initial_bits": scenario.keys.capacity_bits})


def _growth(system: SystemUnderTest, runs: FiniteRuns) -> tuple[str, dict[str, Estimate]]:
    """How the largest U grew in these runs, in words, and each class's exponent."""
    names, growths = runs.scenario.table.names, runs.growth(system.sampling.level)
    c = int(runs.mean_debt(runs.slots // 2, runs.slots).mean(axis=0).argmax())
    exponents = {name: growth.recent for name, growth in zip(names, growths, strict=True)}
    return f"In runs of {runs.slots:,} slots U of {names[c]} {growths[c]}.", exponents


def _boundary_finding(
    system: SystemUnderTest, name: str, runs: FiniteRuns, load: float, V: float | None
) -> Finding:
    seen, exponents = _growth(system, runs)
    moved, proved = at_load(system.scenario, load), False
    if load > 1:
        verdict, text = Verdict.NOT_APPLICABLE, f"{seen} The theorem claims nothing here."
    elif debt_must_grow(system, moved):
        verdict, text, proved = Verdict.REFUTED, f"{NO_MARGIN} {seen}", True
    elif found := if_possible(lambda: long_run(system, moved, system.at(V) if V else None)):
        verdict, text, proved = judge_debts(system, found)
    else:
        verdict, text = Verdict.INCONCLUSIVE, seen
    text = f"Load {load:g}{f', V = {V:.4g}' if system.weight and V else ''}. {text}"
    return system.finding(
        name, Role.VARIANT, verdict, text, proved=proved, load=load, exponents=exponents
    )


def _running_mean(label: str, runs: FiniteRuns) -> ChartSeries:
    means = [estimate(1 + runs.mean_debt(0, time).sum(axis=1)) for time in runs.marks]
    return ChartSeries.of(label, runs.marks, means)


def quotas(system: SystemUnderTest) -> Evidence:
    checked = assumptions.of_the_theorems(system)
    if not assumptions.all_hold(checked):
        return Evidence(checked, [_in_whole_runs(system)] if system.sampling.variants else [])
    (verdict, text, proved), shares = _judged(system, judge_quotas)
    finding = system.finding(
        "Long-run shares", Role.AS_WRITTEN, verdict, text, proved=proved, shares=shares, tolerance=0
    )
    series = _shares_by_class(system.scenario, shares)
    diagonal = ChartSeries.bound("share = quota", (0, 1), (0, 1))
    chart = Chart("Quota", "Delivered share", (*series, diagonal)) if series else None
    return Evidence(checked, [finding], chart)


def _shares_by_class(scenario: Scenario, shares: dict[str, Estimate]) -> list[ChartSeries]:
    """A class's flows to the sites share one entry in the legend."""
    alike: dict[tuple[str, float], list[Estimate]] = {}
    for flow, quota in zip(scenario.classes, scenario.table.quota, strict=True):
        if flow.name in shares:
            alike.setdefault((flow.kind_name, quota), []).append(shares[flow.name])
    return [ChartSeries.of(kind, [quota] * len(own), own) for (kind, quota), own in alike.items()]


def _in_whole_runs(system: SystemUnderTest) -> Finding:
    """Outside the theorem's assumptions the shares are still measured, and decide nothing."""
    runs, table = runs_of(system, system.scenario, system.natural_slots), system.scenario.table
    found = runs.shares(system.sampling.level)
    missed = [c for c, share in found.items() if share.high < table.quota[c]]
    unsure = [c for c, share in found.items() if table.quota[c] and not share.low >= table.quota[c]]
    verdict = Verdict.INCONCLUSIVE if unsure or not found else Verdict.SUPPORTED
    shares = {table.names[c]: share for c, share in found.items()}
    return system.finding(
        f"Shares in runs of {runs.slots:,} slots",
        Role.VARIANT,
        Verdict.REFUTED if missed else verdict,
        delivered(system.scenario, shares, [table.names[c] for c in missed or unsure or found]),
        shares=shares,
        tolerance=0,
    )
