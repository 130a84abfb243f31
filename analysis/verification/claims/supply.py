"""The average supply condition, mean G >= sum_c k_c theta_c mean A_c, as the load crosses it.

It is about what some scheduler can do, so the system here is always the environment's witness.
"""

import numpy as np

from analysis.longrun.cycles import why_no_long_run
from analysis.verification import assumptions
from analysis.verification.loads import at_load, has_load, load_of
from analysis.verification.long_run import RAISE_THE_BUDGET
from analysis.verification.results import (
    Assumption,
    Chart,
    ChartSeries,
    Evidence,
    Finding,
    Role,
    Verdict,
    verdict_on,
)
from analysis.verification.runs import FiniteRuns, runs_if_possible
from analysis.verification.system import SystemUnderTest, with_slots
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.model import Scenario
from oracle.fluid.solve import fluid_bound

_LOADS = (0.5, 0.8, 0.9, 0.95, 0.99, 1.0, 1.05, 1.25)
_FLOOR_LOADS = np.linspace(0.6, 1.25, 14)
_SHORTENING = 8  # of the longest run: there are many loads, and a shortfall shows early


def supply_condition(system: SystemUnderTest) -> Evidence:
    scenario = system.scenario
    instead = "`lqkd check` gives the condition for a network, with its bottleneck."
    if unmet := assumptions.one_store(scenario, instead) + assumptions.key_keeps(scenario):
        return Evidence(unmet)
    loaded = has_load(scenario)
    detail = f"The load is {load_of(scenario):.4g}." if loaded else "There is no key or no traffic."
    checked = [Assumption("There is key and traffic, so the load can be varied.", loaded, detail)]
    if not assumptions.all_hold(checked):
        return Evidence(checked)
    variants = {load: at_load(scenario, load) for load in _LOADS}
    if 0 < (own := load_of(scenario)) < 1 and not np.isclose(own, _LOADS, atol=1e-3).any():
        variants = dict(sorted((variants | {own: scenario}).items()))
    tried = {load: _runs_from_empty(system, variants[load]) for load in steps(variants, "Loads")}
    runs = {load: found for load, found in tried.items() if found is not None}
    findings = [
        _necessity(system, {load: v for load, v in variants.items() if load > 1}, runs),
        _sufficiency_inside(
            system, {load: v for load, v in variants.items() if load < 1}, variants[1.0]
        ),
        _sufficiency_at_equality(system, variants[1.0]),
    ]
    if system.sampling.variants and not system.environment.not_iid:
        findings.append(_static_policy(system, {x: v for x, v in variants.items() if x <= 1}))
    shortfalls = {load: _worst_shortfall(r, system.sampling.level) for load, r in runs.items()}
    series = (
        ChartSeries.of("worst class under dpp", shortfalls, list(shortfalls.values())),
        ChartSeries.bound("least possible", _FLOOR_LOADS, 1 - 1 / _FLOOR_LOADS),
    )
    return Evidence(checked, findings, Chart("Load", "Shortfall, as a share of the quota", series))


def _runs_from_empty(system: SystemUnderTest, variant: Scenario) -> FiniteRuns | None:
    """An empty store, so that no initial stock hides a deficit."""
    slots = min(system.natural_slots, system.longest_slots)
    if not system.environment.not_iid:
        slots //= _SHORTENING
    return runs_if_possible(system, lambda: variant.override({"keys.initial_bits": 0}), slots)


def _worst_shortfall(found: FiniteRuns, level: float) -> Estimate:
    quota = found.scenario.table.quota
    shortfalls = [
        share.scaled(-1 / quota[c], 1)
        for c, share in found.shares(level, found.slots // 2).items()
        if quota[c] > 0
    ]
    return max(shortfalls, key=lambda s: s.mean, default=Estimate(np.nan, np.nan, np.nan, 0))


def _necessity(
    system: SystemUnderTest, outside: dict[float, Scenario], runs: dict[float, FiniteRuns]
) -> Finding:
    """Counted run by run, on the key and traffic that each run really had."""
    overloaded = met = 0
    for found in (runs[load] for load in outside if load in runs):
        table = found.scenario.table
        for tally in found.tallies(0, found.slots):
            owed = table.quota * tally.arrived
            if owed @ table.cheapest_bits > tally.generated_bits:
                overloaded += 1
                if (np.array([c.sum() for c in tally.delay_counts]) >= owed).all():
                    met += 1
    loads = " and ".join(f"{load:g}" for load in outside)
    certified = not any(fluid_bound(variant).feasible for variant in outside.values())
    text = f"At loads {loads}, {met} of the {overloaded} overloaded runs met every quota."
    if certified:
        text += " The fluid LP's certificate shows that no scheduler could in the long run."
    verdict = Verdict.SUPPORTED if overloaded or certified else Verdict.INCONCLUSIVE
    verdict = Verdict.REFUTED if met else verdict
    return system.finding(
        "Necessity", Role.AS_WRITTEN, verdict, text, proved=certified, runs=overloaded, met=met
    )


def _sufficiency_inside(
    system: SystemUnderTest, inside: dict[float, Scenario], boundary: Scenario
) -> Finding:
    name, environment, unknown = "Sufficiency below load 1", system.environment, []
    for load, variant in inside.items():
        feasible, why = assumptions.by_the_oracles(environment, variant)
        if feasible is False:
            text = (
                f"At load {load:.4g} the condition holds with slack, and the store has "
                f"{variant.keys.capacity_bits:,} bits. {why} The paper's store has no cap."
            )
            return system.finding(
                name, Role.AS_WRITTEN, Verdict.REFUTED, text, variant, proved=True, load=load
            )
        unknown += [] if feasible else [load]
    if spell := _why_key_must_spill(system, boundary):
        text = (
            f"{spell} So every scheduler loses a fixed share of the key, and the loads within that "
            "share of 1 cannot be served. The paper's store has no cap."
        )
        return system.finding(name, Role.AS_WRITTEN, Verdict.REFUTED, text, boundary, proved=True)
    proved = not unknown
    while unknown and assumptions.feasibility(environment, inside[unknown[0]])[0]:
        del unknown[0]
    if unknown:
        met = [load for load in inside if load < unknown[0]]
        text = f"The quotas can be met at each load tried up to {max(met):.3g}. " if met else ""
        text += (
            "Neither an oracle nor the long run of dpp settles whether they can be met at load "
            f"{unknown[0]:.3g}. {RAISE_THE_BUDGET}"
        )
        return system.finding(name, Role.AS_WRITTEN, Verdict.INCONCLUSIVE, text, unsettled=unknown)
    who = "An oracle" if proved else "An oracle or dpp"
    text = f"{who} meets the quotas at each load tried, up to {max(inside):.3g}."
    return system.finding(name, Role.AS_WRITTEN, Verdict.SUPPORTED, text, proved=proved)


def _sufficiency_at_equality(system: SystemUnderTest, boundary: Scenario) -> Finding:
    name = "Sufficiency at load 1"
    if spell := _why_key_must_spill(system, boundary):
        text = f"At equality no bit may be lost. {spell} The paper's store has no cap."
        return system.finding(name, Role.AS_WRITTEN, Verdict.REFUTED, text, boundary, proved=True)
    feasible, why = assumptions.by_the_oracles(system.environment, boundary)
    return system.finding(name, Role.AS_WRITTEN, verdict_on(feasible), why, boundary, proved=True)


def _why_key_must_spill(system: SystemUnderTest, scenario: Scenario) -> str | None:
    """A spell that recurs, and whose key exceeds the store and all that its messages need."""
    table = scenario.table
    if not system.environment.not_iid:
        models = [c.arrivals.markov_model(scenario.frame) for c in scenario.classes]
        fewest = np.array([0 if model is None else model.values.min() for model in models])
        most_bits = scenario.keys.supply.peak(scenario.frame)
        if most_bits is not None and most_bits <= fewest @ table.cheapest_bits:
            return None
        return (
            "A long enough spell of the highest supply and the lowest traffic overflows any "
            "finite store, and it recurs."
        )
    if why_no_long_run(scenario):
        return None
    scenario = with_slots(scenario, system.natural_slots)
    trace = system.environment.trace(scenario, system.sampling.first_seed)
    needed = (trace.arrivals @ table.cheapest_bits).cumsum()
    made, waits = trace.supply_bits.cumsum(), int(table.horizon.max())
    # The spell from slot s + 1 to t can serve the messages that came after slot s - waits.
    lowest = np.minimum.accumulate(made[waits:] - needed[:-waits])
    surplus_bits = int(((made - needed)[waits:] - lowest).max(initial=0))
    if surplus_bits <= scenario.keys.capacity_bits:
        return None
    return (
        f"One spell of a run brings {surplus_bits:,} bits more than all its messages need, the "
        f"store holds {scenario.keys.capacity_bits:,}, and such spells recur."
    )


def _static_policy(system: SystemUnderTest, variants: dict[float, Scenario]) -> Finding:
    name = "A static policy that spends each slot's own key exists"
    for load, variant in variants.items():
        static = system.environment.static(variant)
        if static is None or static.feasible is None:
            text = "The static oracle is out of reach."
            return system.finding(name, Role.VARIANT, Verdict.INCONCLUSIVE, text)
        if not static.feasible:
            text = f"At load {load:.4g} the static oracle shows that none meets the quotas."
            return system.finding(
                name, Role.VARIANT, Verdict.REFUTED, text, variant, proved=True, load=load
            )
    text = "The static oracle meets the quotas at every load up to 1."
    return system.finding(name, Role.VARIANT, Verdict.SUPPORTED, text)
