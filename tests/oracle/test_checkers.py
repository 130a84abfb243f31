"""Checkers catch broken solvers and forged evidence, and never round in a claim's favour."""

import importlib
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

from lyapunov_qkd import load_scenario, make_trace
from lyapunov_qkd.errors import SolverError
from oracle import Certificate, check_certificate, exact_bound, hindsight_bound
from oracle.checkers import hindsight, least_to_send
from oracle.checkers.laws import mean_supply
from oracle.hindsight.prices import message_values
from oracle.kinds import KINDS
from oracle.solving.columns import WAITING, Column, ColumnGeneration
from tests.oracle.shared import BINDING, markov, pmf, tiny
from tests.strategies import scenarios, seeded

FORGED = Path(__file__).parent / "forged"
SHORT = {"duration_s": 20}
FOUR = ["fluid", "static", "exact", "hindsight"]


def claim(kind, what, value, seed=None, **evidence):
    return Certificate(
        kind=kind, claim=what, value=value, scenario_name="any", seed=seed, evidence=evidence
    )


def distort(monkeypatch, path, change):
    """Pass what a function returns through `change`."""
    module, name = path.split(":")
    owner = importlib.import_module(module)
    *outer, name = name.split(".")
    owner = getattr(owner, outer[0]) if outer else owner
    honest = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: change(honest(*args, **kwargs)))


def inflated(value):
    return value * 1.1


def with_a_bit_less(steps):
    return {max(0, value - 1) if value > 1 else value: step for value, step in steps.items()}


def with_longer_waits(stage):
    return replace(stage, counts={**stage.counts, WAITING: 2 * stage.counts[WAITING]})


BREAKS = [
    ("fluid", "oracle.fluid.prices:message_values", inflated),
    ("static", "oracle.solving.columns:cost_prices", inflated),
    ("static", "oracle.static.solve:listed_states", lambda s: replace(s, probs=1.001 * s.probs)),
    ("static", "oracle.static.knapsack:Knapsack.plans", lambda plans: plans * [1, 0]),
    ("exact", "oracle.exact.stages:_service_stage", with_longer_waits),
    ("exact", "oracle.states.numbering:StateSpace._steps", with_a_bit_less),
    ("hindsight", "oracle.hindsight.prices:message_values", inflated),
    ("hindsight", "oracle.hindsight.prices:_cheapest_fates", lambda fates: fates + 1e-6),
]


@pytest.mark.parametrize(("kind", "path", "change"), BREAKS)
def test_a_broken_solver_is_caught_by_its_checker(monkeypatch, kind, path, change):
    distort(monkeypatch, path, change)
    with pytest.raises(SolverError, match=f"the checker rejects the {kind} solver's result"):
        KINDS[kind].solver()(tiny(SHORT), quotas=False)


@pytest.mark.parametrize("kind", FOUR)
def test_a_broken_checker_changes_no_solvers_value(monkeypatch, kind):
    honest = KINDS[kind].solver()(tiny(SHORT))
    distort(monkeypatch, f"oracle.checkers.{kind}:prove", lambda value: value * 2)
    assert KINDS[kind].solver()(tiny(SHORT)).certificate.value == honest.certificate.value


def test_a_bound_above_its_own_schedule_is_an_error_even_if_the_checker_agrees(monkeypatch):
    distort(monkeypatch, "oracle.hindsight.prices:message_values", inflated)
    distort(monkeypatch, "oracle.checkers.hindsight:message_values", inflated)
    with pytest.raises(SolverError, match=r"the lower bound .* is above .* the LP's own solution"):
        hindsight_bound(tiny(SHORT))


def test_a_bound_above_the_replayed_schedule_is_an_error(monkeypatch):
    easier = make_trace(tiny(SHORT, {"classes.Bulk.drop_weight": 0.1}))
    solve = importlib.import_module("oracle.hindsight.solve")
    problem, replay = solve.Problem.least_cost(easier, False), solve.rounded_run
    monkeypatch.setattr(solve, "rounded_run", lambda _, *rest: replay(problem, *rest))
    with pytest.raises(SolverError, match="replayed in the simulator"):
        hindsight_bound(tiny(SHORT))


def test_a_bound_above_a_policys_cost_is_an_error():
    def price(*_):
        return Column(1.001, np.array([[0, 0], [0, 0], [0.1, 0], [0, 0]]), None)

    search = ColumnGeneration(price, tiny().table, np.ones(2), quotas=True, task="a test")
    with pytest.raises(SolverError, match=r"the lower bound 1\.001 is above 1,"):
        search.run()


@pytest.mark.parametrize("name", ["infeasible", "lower-bound"])
def test_a_huge_bias_does_not_turn_rounding_into_evidence(name):
    found = check_certificate(Certificate.load(FORGED / f"{name}.json"), FORGED / "scenario.yaml")
    assert not found.valid
    assert found.recomputed <= 0


def test_no_constant_added_to_the_bias_proves_more_than_the_optimum():
    supply = markov([[0.9, 0.1], [0.3, 0.7]], {2: 0.1, 3: 0.2, 5: 0.7}, {0: 1})
    bound = exact_bound(scenario := tiny({"keys.supply": supply}))
    evidence, rng = bound.certificate.evidence, np.random.default_rng(0)
    for shift in rng.choice([-1, 1], 60) * 10 ** rng.uniform(0, 25, 60):
        shifted = {**evidence, "bias": np.add(evidence["bias"], shift)}
        proven = check_certificate(claim("exact", "lower-bound", 0, **shifted), scenario).recomputed
        assert bound.lower - 1e-9 - 1e-14 * abs(shift) <= proven <= bound.upper


@pytest.mark.parametrize("size", [1.0, 2.0**58, 2.0**500, 2.0**-1060])
@pytest.mark.parametrize("kind", ["fluid", "static"])
def test_a_supply_that_exactly_meets_the_quotas_is_never_proved_short(kind, size):
    evidence = {"key_price": size, "quota_multipliers": [2 * size, 3 * size]}
    for bits, quota in (115, 0.3), (136, 0.4), (199, 0.7), (241, 0.9):
        scenario = tiny({"keys.supply": pmf({0: 0.99, bits: 0.01}), "classes.Bulk.quota": quota})
        assert not check_certificate(claim(kind, "infeasible", 0, **evidence), scenario).valid


def test_a_false_claim_is_rejected_however_small_the_weights():
    weights = {
        f"classes.{name}.{weight}": 1e-15
        for name in ("Urgent", "Bulk")
        for weight in ("delay_weight", "drop_weight")
    }
    forged = claim("fluid", "lower-bound", 1e-13, key_price=0, quota_multipliers=[0, 0])
    assert not check_certificate(forged, tiny(weights)).valid


def test_the_mean_of_a_chain_that_barely_mixes_is_enclosed():
    rare = 2.0**-40
    rows = [[0.5, 0.5, 0, 0], [0.5, 0.5 - rare, rare, 0], [0, 0, 0.75, 0.25], [rare, 0, 0.25, 0.75]]
    rows[3][3] -= rare
    low, high = mean_supply(tiny({"keys.supply": markov(rows, {0: 1}, {0: 1}, {9: 1}, {9: 1})}))
    # With shares 1 for the second and the last phase, the flows give the other two.
    first, third = 1 + 2 * Fraction(rare), 1 + 4 * Fraction(rare)
    assert low <= 9 * (third + 1) / (first + third + 2) <= high <= low * (1 + Fraction(1, 10**7))


def exact_hindsight_value(trace, prices, multipliers):
    table, keys, last = trace.scenario.table, trace.scenario.keys, trace.slots - 1
    p = [Fraction(price) for price in prices]
    total = -sum(price * int(bits) for price, bits in zip(p, trace.supply_bits, strict=True))
    total -= p[0] * keys.start_bits + keys.capacity_bits * sum(
        max(0, b - a) for a, b in pairwise(p)
    )
    for (t, c), count in np.ndenumerate(trace.arrivals):
        wait, y, tau = Fraction(table.delay_weight[c]), Fraction(multipliers[c]), table.horizon[c]
        fates = [Fraction(table.drop_weight[c]) + y] + [wait * (last - t)] * int(t + tau > last)
        for age in range(1, min(tau, last - t) + 1):
            fates.append(wait * age + int(table.otp_bits[c]) * p[t + age])
            if bits := int(table.aes_bits[c]):
                fates.append(wait * age + Fraction(table.aes_penalty[c]) + bits * p[t + age])
        total += int(count) * (min(fates) - y * (1 - Fraction(str(table.quota[c]))))
    return total / trace.slots


@seeded(25)
@given(scenarios(horizon=12, slots=30), st.integers(0, 1000), st.sampled_from([1, 1e-320, 1e22]))
def test_the_hindsight_checker_lies_just_below_exact_arithmetic(scenario, seed, size):
    trace, rng = make_trace(scenario), np.random.default_rng(seed)
    prices, multipliers = size * rng.random(30), size * rng.random(len(scenario.classes))
    evidence = {"key_prices": prices, "price_slots": [1] * 30, "quota_multipliers": multipliers}
    proven = hindsight.prove(claim("hindsight", "lower-bound", 0, quotas=True, **evidence), trace)
    assert 0 <= exact_hindsight_value(trace, prices, multipliers) - proven <= 1e-12 * max(size, 1)
    for c, y in enumerate(multipliers):
        table = scenario.table
        sent = least_to_send(scenario, c, prices[None], table.aes_penalty[c])
        solvers = message_values(table, scenario.network, c, prices[None], y)
        assert solvers == pytest.approx(hindsight.message_values(table, c, sent, y), rel=1e-14)


@pytest.mark.parametrize("kind", FOUR)
@pytest.mark.parametrize("changes", [{}, BINDING, {"classes.Bulk.quota": 1}])
def test_a_solvers_claim_holds_to_the_last_digit(kind, changes):
    scenario = tiny(SHORT, changes)
    certificate = KINDS[kind].solver()(scenario, quotas=True).certificate
    proven = check_certificate(certificate, scenario).recomputed
    assert certificate.value <= proven == pytest.approx(certificate.value, rel=1e-9)


def test_a_huge_weight_that_is_never_paid_hides_no_gap():
    usual = hindsight_bound("vpp50")
    bound = hindsight_bound(load_scenario("vpp50").override({"classes.Prot.drop_weight": 1e8}))
    assert bound.width == 1 - bound.cost / bound.achieved_cost < 0.01
    assert bound.lp_gap == 1 - bound.cost / bound.relaxed_cost <= 1e-3
    assert bound.cost == pytest.approx(usual.cost, rel=2e-3)
    enough = {"keys.supply.values": [2, 2, 5]}
    exact = exact_bound(tiny(enough, {"classes.Urgent.drop_weight": 1e12}))
    assert (exact.lower, exact.upper) == pytest.approx((exact_bound(tiny(enough)).cost,) * 2)


def test_a_wide_gap_is_reported_as_it_is():
    bound = hindsight_bound(tiny(SHORT, {"classes.Urgent.drop_weight": 1e8}), time_limit_s=0)
    assert bound.status == "time limit"
    assert bound.lp_gap == 1 - bound.cost / bound.relaxed_cost > 0.1


@pytest.mark.parametrize("replay", [False, True])
def test_a_cost_of_zero_has_no_gap(replay):
    free = {f"classes.{name}.delay_weight": 0 for name in ("Urgent", "Bulk")}
    bound = hindsight_bound(tiny(SHORT, free, {"keys.supply.values": [5, 6, 7]}), replay=replay)
    assert (bound.status, bound.cost, bound.relaxed_cost, bound.lp_gap) == ("optimal", 0, 0, 0)
