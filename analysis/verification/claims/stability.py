"""Theorem 1: the virtual queues U are strongly stable, and so the quotas are met.

Q is bounded by the deadlines under any scheduler, so only U is tested.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from analysis.bounds.drift import demand_variances, supply_squares
from analysis.chains.proofs import prove_quotas
from analysis.longrun.results import Evaluation
from analysis.verification.assumptions import by_the_oracles, feasibility
from analysis.verification.evidence import (
    Evidence,
    finding_that,
    inconclusive,
    not_applicable,
    refuted,
    supported,
)
from analysis.verification.loads import at_load, has_load, load_of
from analysis.verification.long_run import (
    RAISE_THE_BUDGET,
    BudgetTooSmall,
    chain_of,
    long_run,
    long_run_with_patience,
    shares_of,
    why_not_final,
)
from analysis.verification.results import Chart, ChartSeries, Finding
from analysis.verification.runs import FiniteRuns, runs_of
from analysis.verification.system import SystemUnderTest, if_possible, remembered
from analysis.verification.v_curve import v_values
from lyapunov_qkd.display.tables import counted, listing
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario
from oracle.feasibility import average_condition

_BOUNDARY_LOADS = {"Inside": 0.8, "On": 1.0, "Outside": 1.1}
_SHORTENING = 4  # of the longest run, for the runs that only show how U grows
_MOST_SHARES = 5
_ROUNDING = 1e-12
NO_MARGIN = refuted(
    "At load 1 the key that the quotas lack is a random walk without drift, so the mean of U "
    "grows at least like sqrt(T), under any scheduler and with any store.",
    proved=True,
)


def stability(system: SystemUnderTest) -> Evidence:
    finding, is_iid = debt_finding(system), system.environment.is_iid
    if not system.sampling.variants:
        return Evidence({"Growth of U": finding})
    slots = system.natural_slots // (_SHORTENING if is_iid else 1)
    runs, variants = runs_of(system, system.scenario, slots), {}
    finding = finding.framed(exponents=runs.growth(system.sampling.level)[1])
    series = [_running_mean(f"as given, load {load_of(system.scenario):.3g}", runs)]
    for place, load in _BOUNDARY_LOADS.items() if is_iid and has_load(system.scenario) else ():
        if moved := if_possible(partial(_at_another_load, system, load, slots)):
            variants[f"{place} the boundary"] = moved[0]
            series.append(_running_mean(f"load {load:g}", moved[1]))
    chart = Chart("Slots T", "1 + running mean of sum U", tuple(series), log_x=True, log_y=True)
    return Evidence({"Growth of U": finding}, variants, chart=chart)


def _at_another_load(
    system: SystemUnderTest, load: float, slots: int
) -> tuple[Finding, FiniteRuns]:
    # The theorem is for every V, and a small one has a short start-up. So has a full store.
    moved, V = at_load(system.scenario, load), max(v_values(system)[:3], default=None)
    runs = runs_of(system, moved.with_stores(initial_bits=moved.keys.capacity_bits), slots, V)
    seen, exponents = runs.growth(system.sampling.level)
    if load > 1:
        finding = not_applicable(f"{seen} The theorem claims nothing here.")
    elif debt_must_grow(system, moved):
        finding = NO_MARGIN.framed(after=seen)
    else:
        found = if_possible(lambda: long_run(system, moved, system.at(V)))
        finding = judge_debts(system, found) if found else inconclusive(seen)
    where = f"Load {load:g}{f', V = {V:.4g}' if system.weight and V else ''}."
    return finding.framed(where, load=load, exponents=exponents), runs


def _running_mean(label: str, runs: FiniteRuns) -> ChartSeries:
    means = [estimate(1 + runs.mean_debt(0, time).sum(axis=1)) for time in runs.marks]
    return ChartSeries.of(label, runs.marks, means)


def quotas(system: SystemUnderTest) -> Evidence:
    finding = _in_the_long_run(system, _judge_quotas).framed(tolerance=0)
    series = shares_by_class(system.scenario, finding.numbers["shares"])
    diagonal = ChartSeries.bound("share = quota", (0, 1), (0, 1))
    chart = Chart("Quota", "Delivered share", (*series, diagonal)) if series else None
    return Evidence({"Long-run shares": finding}, chart=chart)


def shares_by_class(scenario: Scenario, shares: dict[str, Estimate]) -> list[ChartSeries]:
    """A class's flows to the sites share one entry in the legend."""
    alike: dict[tuple[str, float], list[Estimate]] = {}
    for flow, quota in zip(scenario.classes, scenario.table.quota, strict=True):
        if flow.name in shares:
            alike.setdefault((flow.kind_name, quota), []).append(shares[flow.name])
    return [ChartSeries.of(kind, [quota] * len(own), own) for (kind, quota), own in alike.items()]


def shares_in_whole_runs(system: SystemUnderTest) -> Evidence:
    """Outside the theorem's assumptions the shares are still measured, and decide nothing."""
    table, slots = system.scenario.table, system.natural_slots
    found = runs_of(system, system.scenario, slots).shares(system.sampling.level)
    missed = [c for c, share in found.items() if share.high < table.quota[c]]
    unsure = [c for c, share in found.items() if table.quota[c] and not share.low >= table.quota[c]]
    shares = {table.names[c]: share for c, share in found.items()}
    text = delivered(system.scenario, shares, [table.names[c] for c in missed or unsure or found])
    holds = False if missed else None if unsure or not found else True
    finding = finding_that(holds, text, shares=shares, tolerance=0)
    return Evidence(variants={f"Shares in runs of {slots:,} slots": finding})


def debt_finding(system: SystemUnderTest) -> Finding:
    if debt_must_grow(system, system.scenario):
        return NO_MARGIN
    return _in_the_long_run(system, judge_debts)


def debt_must_grow(system: SystemUnderTest, scenario: Scenario) -> bool:
    """Whether, in an i.i.d. scenario, the key that the quotas lack is a walk without drift.

    Runs can miss this, since sqrt(T) is small beside the level that a large V gives U.
    """
    if not system.environment.is_iid or load_of(scenario) != 1:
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


def _in_the_long_run(
    system: SystemUnderTest, judge: Callable[[SystemUnderTest, Evaluation], Finding]
) -> Finding:
    """With the long-run `shares`, where they are known."""
    if on_the_chain := _on_the_chain(system):
        return on_the_chain
    try:
        found = long_run_with_patience(system)
    except BudgetTooSmall as error:
        return inconclusive(f"There is no long-run value: {error}.", shares={})
    shares = shares_of(found, system.sampling.level) if found.settled else {}
    return judge(system, found).framed(shares=shares)


@remembered
def _on_the_chain(system: SystemUnderTest) -> Finding | None:
    """On a finite chain, a share above its quota gives U a negative drift, and a finite mean."""
    if (chain := chain_of(system)) is None or (proof := prove_quotas(chain)).holds is None:
        return None
    text = f"In its chain of {counted(len(chain), 'state')}: {proof.reason}"
    if proof.holds:
        finding = supported(f"{text} So every U is stable.", proved=True)
    else:
        finding = _if_avoidable(system, system.scenario, f"{text} So U grows like T.", exact=True)
    return finding.framed(shares={name: Estimate.exactly(x) for name, x in proof.numbers.items()})


def judge_debts(system: SystemUnderTest, found: Evaluation) -> Finding:
    """Whether every U is strongly stable."""
    if not found.settled or found.missed_quotas:
        return _judge_misses(system, found)
    if unknown := listing(found.open_debts):
        return inconclusive(f"The runs do not tell if U of {unknown} is stable. {RAISE_THE_BUDGET}")
    text = f"Every U finds a level within {found.slots:,} slots"
    if found.method != "simulated":
        text = f"Every U finds a level in the chain of {found.states:,} states"
    if found.edge_mass:
        text += f", with U cut off in a share {found.edge_mass:.1g} of the slots"
    c = int(found.samples.debt.mean(axis=0).argmax())
    name, debt = found.scenario.table.names[c], estimate(found.samples.debt[:, c])
    text += f". The highest mean is that of {name}, {debt}."
    return supported(text, proved=found.method == "exact")


def _judge_quotas(system: SystemUnderTest, found: Evaluation) -> Finding:
    """A stable U shows a quota to be met even where it binds, and no interval could."""
    if not found.settled or found.missed_quotas:
        return _judge_misses(system, found)
    table, shares = found.scenario.table, shares_of(found, system.sampling.level)
    clear = {n for n, share in shares.items() if share.low >= table.quota[table.index(n)]}
    if unsure := [name for name in found.open_debts if name not in clear]:
        return inconclusive(f"{delivered(found.scenario, shares, unsure)} {RAISE_THE_BUDGET}")
    return supported(delivered(found.scenario, shares, shares))


def _judge_misses(system: SystemUnderTest, found: Evaluation) -> Finding:
    if not found.settled:
        return inconclusive(why_not_final(system, found) or "")
    table, shares = found.scenario.table, shares_of(found, system.sampling.level)
    clear = [n for n in found.missed_quotas if shares[n].high < table.quota[table.index(n)]]
    text = delivered(found.scenario, shares, clear or found.missed_quotas)
    if why := why_not_final(system, found) or (None if clear else RAISE_THE_BUDGET):
        return inconclusive(f"{text} {why}")
    text += " So U grows like T"
    text += ", and a vast U changes nothing." if found.method == "simulated" else "."
    return _if_avoidable(system, found.scenario, text, found.method == "exact")


def _if_avoidable(system: SystemUnderTest, scenario: Scenario, text: str, exact: bool) -> Finding:
    """A missed quota refutes only if some scheduler can meet it with that store."""
    environment, own = system.environment, system.scenario
    larger = (scenario.network.capacity_bits >= own.network.capacity_bits).all() and scenario != own
    stores = [own, scenario] if larger and scenario.classes == own.classes else [scenario]
    if any(by_the_oracles(environment, each)[0] for each in stores):
        return refuted(text, proved=exact)
    if any(feasibility(environment, each)[0] for each in stores):
        return refuted(f"{text} dpp is measured to meet the quotas.")
    if by_the_oracles(environment, scenario)[0] is False:
        return inconclusive(f"{text} No scheduler can meet them with that store.")
    return inconclusive(
        f"{text} It is not settled whether any scheduler could do better with this store; "
        "`lqkd size --for store` looks for one that is large enough."
    )


def delivered(scenario: Scenario, shares: dict[str, Estimate], names: Iterable[str]) -> str:
    """Each share against its quota; of many, those with the least to spare."""
    quotas = dict(zip(scenario.table.names, scenario.table.quota, strict=True))
    shown = [name for name in names if name in shares]
    if many := len(shown) > _MOST_SHARES:
        shown.sort(key=lambda name: shares[name].mean - quotas[name])
    parts = [f"{name} delivers {shares[name]} against {quotas[name]:g}" for name in shown]
    if many:
        return f"From the least to spare: {listing(parts, _MOST_SHARES)}."
    return f"{'; '.join(parts) or 'No message arrived'}."
