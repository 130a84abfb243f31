"""The average supply condition, mean G >= sum_c k_c theta_c mean A_c, as the load crosses it.

It is about what some scheduler can do, so the runs here are those of the environment's witness.
"""

from functools import partial
from itertools import chain

import numpy as np

from analysis.bounds.drift import not_iid
from analysis.longrun.cycles import why_no_long_run
from analysis.verification.assumptions import by_the_oracles, feasibility
from analysis.verification.evidence import Evidence, finding_that, inconclusive, refuted, supported
from analysis.verification.loads import at_load, load_of
from analysis.verification.results import Chart, ChartSeries, Finding
from analysis.verification.runs import FiniteRuns, runs_of
from analysis.verification.system import Environment, if_possible, remembered, with_slots
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import make_trace
from oracle.fluid.solve import fluid_bound
from oracle.states.numbering import named_processes
from oracle.static.solve import static_bound

_LOADS = (0.5, 0.8, 0.9, 0.95, 0.99, 1.0, 1.05, 1.25)
_FLOOR_LOADS = np.linspace(0.6, 1.25, 14)
_SHORTENING = 8  # of the longest run: there are many loads, and a shortfall shows early
_NO_CAP = "The paper's store has no cap."
_Loads = dict[float, Scenario]


@remembered
def supply_condition(environment: Environment) -> Evidence:
    scenario, sampling = environment.scenario, environment.sampling
    loads = {load: at_load(scenario, load) for load in _LOADS}
    if 0 < (own := load_of(scenario)) < 1 and not np.isclose(own, _LOADS, atol=1e-3).any():
        loads = dict(sorted((loads | {own: scenario}).items()))
    tried = (if_possible(partial(_from_empty, environment, loads[x])) for x in steps(loads, "Load"))
    runs = {load: found for load, found in zip(loads, tried, strict=True) if found}
    shortfalls = {load: _worst_shortfall(found, sampling.level) for load, found in runs.items()}
    spill = why_key_must_spill(environment, loads[1])
    as_written = {
        "Necessity": _necessity({x: v for x, v in loads.items() if x > 1}, runs),
        "Sufficiency below load 1": _below_load_one(environment, loads, spill, shortfalls),
        "Sufficiency at load 1": _at_load_one(environment, loads[1], spill),
    }
    variants = {}
    if sampling.variants and environment.is_iid:
        variants["A static policy that spends each slot's own key exists"] = _static_policy(loads)
    series = (
        ChartSeries.of("worst class under dpp", runs, list(shortfalls.values())),
        ChartSeries.bound("least possible", _FLOOR_LOADS, 1 - 1 / _FLOOR_LOADS),
    )
    chart = Chart("Load", "Shortfall, as a share of the quota", series)
    return Evidence(as_written, variants, chart=chart)


def _from_empty(environment: Environment, variant: Scenario) -> FiniteRuns:
    """An empty store, so that no initial stock hides a deficit."""
    witness = environment.witness
    slots = min(witness.natural_slots, witness.longest_slots)
    slots //= _SHORTENING if environment.is_iid else 1
    return runs_of(witness, variant.with_stores(initial_bits=0), slots)


def _worst_shortfall(runs: FiniteRuns, level: float) -> Estimate:
    quota, shares = runs.scenario.table.quota, runs.shares(level, runs.scenario.slots // 2)
    shortfalls = [share.scaled(-1 / quota[c], 1) for c, share in shares.items() if quota[c] > 0]
    return max(shortfalls, key=lambda shortfall: shortfall.mean, default=estimate([]))


def _necessity(outside: _Loads, runs: dict[float, FiniteRuns]) -> Finding:
    """Counted run by run, on the key and traffic that each run really had."""
    overloaded = met = 0
    for found in (runs[load] for load in outside if load in runs):
        table = found.scenario.table
        for tally in found.tallies(0, found.scenario.slots):
            owed = table.quota * tally.arrived
            if owed @ table.cheapest_bits > tally.generated_bits:
                overloaded += 1
                met += bool((np.array([c.sum() for c in tally.delay_counts]) >= owed).all())
    loads = " and ".join(f"{load:g}" for load in outside)
    text = f"At loads {loads}, {met} of the {overloaded} overloaded runs met every quota."
    if certified := not any(fluid_bound(variant).feasible for variant in outside.values()):
        text += " The fluid LP's certificate shows that no scheduler could in the long run."
    holds = not met if overloaded or certified else None
    return finding_that(holds, text, proved=certified, runs=overloaded, met=met)


def _below_load_one(
    environment: Environment, loads: _Loads, spill: str | None, shortfalls: dict[float, Estimate]
) -> Finding:
    inside = {load: variant for load, variant in loads.items() if load < 1}
    for load, variant in inside.items():
        feasible, why = by_the_oracles(environment, variant)
        if feasible is False:
            text = f"At load {load:.4g} the condition holds with slack, and the store has "
            text += f"{variant.keys.capacity_bits:,} bits. {why} {_NO_CAP}"
            return refuted(text, variant, proved=True, load=load)
    if spill:
        text = f"{spill} So every scheduler loses a fixed share of the key, and the loads within "
        text += f"that share of 1 cannot be served. {_NO_CAP}"
        return refuted(text, loads[1], proved=True)
    unproved = [x for x, variant in inside.items() if not by_the_oracles(environment, variant)[0]]
    # Where dpp clearly falls short in its short runs, a long run would show no more.
    short = (x for x in unproved if x in shortfalls and shortfalls[x].low > 0)
    unshown = (x for x in unproved if not feasibility(environment, inside[x])[0])
    if doubt := next(chain(short, unshown), None):
        text = f"Neither an oracle nor dpp shows that the quotas can be met at load {doubt:.3g}."
        return inconclusive(text, unsettled=unproved)
    text = f"meets the quotas at each load tried, up to {max(inside):.3g}."
    return supported(f"An oracle {'or dpp ' * bool(unproved)}{text}", proved=not unproved)


def _at_load_one(environment: Environment, boundary: Scenario, spill: str | None) -> Finding:
    if spill:
        return refuted(f"At equality no bit may be lost. {spill} {_NO_CAP}", boundary, proved=True)
    return finding_that(*by_the_oracles(environment, boundary), boundary, proved=True)


def why_key_must_spill(environment: Environment, scenario: Scenario) -> str | None:
    """A spell that recurs, and whose key exceeds the store and all that its messages need.

    A class that is drawn afresh in each slot now and then has its lowest traffic all through it.
    """
    table, witness = scenario.table, environment.witness
    models = [c.arrivals.markov_model(scenario.frame) for c in scenario.classes]
    fewest = np.array([0 if model is None else model.values.min() for model in models])
    if environment.is_iid:
        most_bits = scenario.keys.supply.peak(scenario.frame)
        if most_bits is not None and most_bits <= fewest @ table.cheapest_bits:
            return None
        return (
            "A long enough spell of the highest supply and the lowest traffic overflows any "
            "finite store, and it recurs."
        )
    if why_no_long_run(scenario):
        return None
    trace = make_trace(with_slots(scenario, witness.natural_slots), witness.sampling.first_seed)
    has_memory = np.isin(list(named_processes(scenario)), not_iid(scenario))[: len(table)]
    needed = (np.where(has_memory, trace.arrivals, fewest) @ table.cheapest_bits).cumsum()
    made, waits = trace.supply_bits.cumsum(), int(table.horizon.max())
    # The spell from slot s + 1 to t can serve the messages that came after slot s - waits.
    lowest = np.minimum.accumulate(made[waits:] - needed[:-waits])
    surplus_bits = int(((made - needed)[waits:] - lowest).max(initial=0))
    if surplus_bits <= scenario.keys.capacity_bits:
        return None
    return (
        f"With any i.i.d. traffic at its lowest, one spell brings {surplus_bits:,} bits more than "
        f"its messages need. The store holds {scenario.keys.capacity_bits:,}; such spells recur."
    )


def _static_policy(loads: _Loads) -> Finding:
    for load in (load for load in loads if load <= 1):
        static = if_possible(partial(static_bound, loads[load]))
        if static is None or static.feasible is None:
            return inconclusive("The static oracle is out of reach.")
        if not static.feasible:
            text = f"At load {load:.4g} the static oracle shows that none meets the quotas."
            return refuted(text, loads[load], proved=True, load=load)
    return supported("The static oracle meets the quotas at every load up to 1.")
