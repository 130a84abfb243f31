"""The bracket on networks and with a key lifetime, against the LP of a decision process."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from analysis import bound_curve, bracket, optimal_policy
from analysis.curves.curve import curves_around
from lyapunov_qkd import load_scenario, make_trace, simulate
from lyapunov_qkd.estimates import estimate
from oracle import fluid_bound, hindsight_bound
from oracle.causal import solve

MOVES, CAPACITY, ARRIVAL, DROP, WET = [[0.9, 0.1], [0.1, 0.9]], (5, 2, 2), (0.7, 0.6), (5, 1), 0.6
ROUTES = [(0, 0, 0), (1, 0, 0), (0, 1, 1)], [(0, 0, 0), (0, 1, 0), (1, 0, 1)]  # none is the first


@pytest.fixture(autouse=True)
def few_runs(monkeypatch):
    monkeypatch.setattr(solve, "MOST_RUNS", 12)
    monkeypatch.setattr("analysis.bounds.brackets._LONG_RUN", 8_000)
    monkeypatch.setattr("analysis.bounds.trials._PILOT_WORK", 1)


def coin(chance):
    return {"kind": "pmf", "values": [0, 1], "probs": [1 - chance, chance]}


def triangle(quota=0.0, lifetime_s=None):
    """A-B gives 2 bits a slot or none, in spells. A-C tosses a coin, and B-C is steady."""
    states = [{"values": [bits], "probs": [1]} for bits in (0, 2)]
    fades = {"kind": "markov", "states": states, "transitions": MOVES}
    supplies = fades, coin(WET), {"kind": "constant", "rate_bps": 10}
    links = [
        {"between": list(ends), "capacity_bits": bits, "supply": supply}
        for ends, bits, supply in zip(("AB", "AC", "BC"), CAPACITY, supplies, strict=True)
    ]
    links[0]["lifetime_s"] = lifetime_s
    classes = [
        {"name": f"To{to}", "between": ["A", to], "critical": True, "deadline_ms": 100}
        | {"key_bits": 1, "delay_weight": 0, "drop_weight": drop, "arrivals": coin(chance)}
        for to, drop, chance in zip("BC", DROP, ARRIVAL, strict=True)
    ]
    classes[1]["quota"] = quota
    return load_scenario({"duration_s": 60, "links": links, "classes": classes})


def optimum(quota, expires):
    """Over the long-run shares of (levels, last phase, what the slot brings, decision)."""
    states = list(product(*(range(bits + 1) for bits in CAPACITY), (0, 1)))
    number, columns, entries = {state: n for n, state in enumerate(states)}, [], []
    draws = list(product((0, 1), repeat=4))
    for (state, n), (d, (phase, wet, *came)) in product(number.items(), enumerate(draws)):
        for sent in product(*(own if a else own[:1] for own, a in zip(ROUTES, came, strict=True))):
            left = np.add(state[:3], (2 * phase, wet, 1)) - np.sum(sent, axis=0)
            if left.min() >= 0:
                left = np.minimum(left, CAPACITY)
                left[0] = min(left[0], 2 * (state[3] + phase)) if expires else left[0]
                after, column = number[(*left, phase)], len(columns)
                entries.append((n * len(draws) + d, column, 1.0))
                for e, (moved, *tosses) in enumerate(draws):
                    chances = np.where(tosses, [WET, *ARRIVAL], 1 - np.array([WET, *ARRIVAL]))
                    chance = MOVES[phase][moved] * chances.prod()
                    entries.append((after * len(draws) + e, column, -chance))
                columns.append([a - any(route) for a, route in zip(came, sent, strict=True)])
    rows, places, values = zip(*entries, strict=True)
    lost, balance = np.array(columns), sparse.csr_array((values, (rows, places)))
    equal = sparse.vstack([balance, np.ones((1, len(lost)))])
    total = np.append(np.zeros(balance.shape[0]), 1)
    return linprog(lost @ DROP, [lost[:, 1]], [(1 - quota) * ARRIVAL[1]], equal, total).fun


@pytest.mark.parametrize(("quota", "lifetime_s"), [(0, None), (0.8, None), (0, 0.2)])
def test_it_holds_the_optimum_of_a_triangle(quota, lifetime_s):
    scenario, best = triangle(quota, lifetime_s), optimum(quota, lifetime_s is not None)
    found = bracket(scenario)
    assert (found.horizon, found.quotas, found.lower_bound) == ("long run", True, "causal")
    assert 0.6 * best < found.lower.low < best < found.upper.high


def test_no_scheduler_pays_a_penalty_on_average_or_less_than_the_bound():
    scenario = triangle(lifetime_s=0.3).with_stores(reserve_bits=1).override({"duration_s": 5})
    scenario = scenario.override({"classes.ToC.critical": False, "classes.ToC.deadline_ms": 300})
    critical, reserve_bits = scenario.table.critical, scenario.network.reserve_bits
    split = (critical, 0 * reserve_bits), (~critical, reserve_bits)
    parts = [solve.Part.of(scenario, *each, quotas=False) for each in split]
    relaxation, paid = solve.Relaxation(scenario, False, parts, runs=100), []
    for seed in range(1000, 1100):
        relaxed = relaxation.run(make_trace(scenario, seed))
        run = simulate(relaxed.trace, "priority", record=True)
        paid.append(relaxed.paid_by(run))
        assert relaxed.cost <= run.cost + paid[-1] + 1e-9
    assert np.ptp(paid) > 0.1 and not estimate(paid, confidence=0.999).excludes_zero


def test_without_the_penalty_it_is_the_hindsight_bound():
    scenario = triangle(lifetime_s=0.3)
    whole = solve.Part.of(scenario, np.ones(2, bool), np.zeros(3, int), quotas=False)
    relaxed = solve.Relaxation(scenario, False, [whole], 10, penalised=False).run(
        make_trace(scenario)
    )
    assert relaxed.cost == pytest.approx(hindsight_bound(scenario, tolerance=0).cost, rel=0.005)


def test_a_curve_against_one_link_falls_and_stays_above_the_fluid_bound():
    curve = bound_curve(triangle(), "links.A-B.store", [1, 40], samples=10)
    small, large = curve.points
    assert small.lower > large.upper and large.lower >= fluid_bound(triangle()).cost
    assert curve.label == "store of A-B (bits)"


def test_a_study_varies_the_link_whose_key_is_worth_most():
    scenario = triangle().override({"links.A-C.supply": coin(0.1)})
    store, rate = curves_around(scenario, samples=10)
    assert (store.key, rate.key) == ("links.A-B.store", "links.A-B.key-rate")
    assert [point.value for point in rate.points] == [8, 10, 12.5]


def test_a_message_pays_for_the_cheapest_of_all_routes_and_not_of_those_listed():
    """Only the ninth route avoids the weak link."""
    scenario = load_scenario(Path(__file__).parents[1] / "cases" / "shared-weak-link.yaml")
    scenario = scenario.override({"duration_s": 10}).with_stores(initial_bits=0)
    eight, links = scenario.override({"max_routes": 8}), len(scenario.stores)
    classes, edges = np.ones(len(scenario.classes), bool), np.arange(0, scenario.slots + 1, 10)
    part = solve.Part(classes, np.zeros(links, int), edges, 0.0 * classes, [])
    limited, free = (
        solve.Relaxation(each, False, [part], 10).run(make_trace(each)).cost
        for each in (eight, scenario.with_routes(eight.network.by_class))
    )
    assert free <= hindsight_bound(scenario, replay=False).relaxed_cost < limited / 2


def test_it_says_so_if_the_routes_are_limited():
    found = bracket(triangle().override({"max_routes": 1}), run_scale=0.1)
    assert "max_routes" in found.caveats[0]


def test_the_number_of_workers_changes_no_result(monkeypatch):
    found = []
    for workers in "12":
        monkeypatch.setenv("LQKD_WORKERS", workers)
        found.append(bracket(triangle(), run_scale=0.2))
    assert found[0] == found[1]


def test_the_policy_is_by_link():
    levels = [optimal_policy(triangle(), link=name).edges_bits[-1] for name in ("A-B", "A-C")]
    assert levels == [5, 2]
