"""Theorems 1 and 2 and the supply condition, on schedulers whose behaviour is known."""

import numpy as np
import pytest

from analysis.bounds.drift import dpp_constant
from analysis.bounds.optimum import optimum
from analysis.longrun.control_variate import FluidPrices
from analysis.sweeps.runner import sweep
from analysis.verification.claims.supply import why_key_must_spill
from analysis.verification.loads import at_load, load_of
from analysis.verification.results import Role, Verdict
from analysis.verification.runner import verify
from analysis.verification.section import verdict_tables
from analysis.verification.system import Environment, SamplingPlan
from lyapunov_qkd.scenario.loading import load_scenario
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.simulation.simulator import simulate
from oracle.fluid.solve import fluid_bound
from tests.verification.broken import IgnoresDebt
from tests.verification.known import FAULTS, FREE

BUDGET = 2**14
DPP = get_scheduler("dpp", sigma=4, V=8)
INFEASIBLE = {"classes.Urgent.quota": 0.97, "classes.Bulk.quota": 0.72}


@pytest.fixture(scope="module")
def stationary():
    policies = {"dpp": DPP, "ignores": IgnoresDebt(sigma=4, V=8)}
    claims = "stability", "quotas", "cost-gap", "backlog-scaling"
    return verify("stationary", policies, claims, budget_slots=BUDGET, V=[0.25, 1, 4, 16, 64])


@pytest.mark.parametrize("claim", ["stability", "quotas", "cost-gap", "backlog-scaling"])
def test_dpp_is_supported_where_its_theorem_applies(stationary, claim):
    result = stationary.result(claim, "dpp")
    assert result.verdict is Verdict.SUPPORTED
    assert all(f.verdict is Verdict.SUPPORTED for f in result.findings if f.role is Role.REPAIRED)


def test_the_backlog_of_a_binding_quota_is_linear_in_v(stationary):
    found = stationary.result("backlog-scaling", "dpp").finding("Growing store")
    low, high = found.numbers["points"][-2:]
    rise = (high.found.backlog.mean - low.found.backlog.mean) / (high.V - low.V)
    assert rise == pytest.approx(5.92, rel=0.01)  # the fluid LP's multiplier of Low's quota
    assert 0.8 < found.numbers["exponent"].mean <= 1


def test_gaps_lost_in_noise_stay_out_of_the_fit(stationary):
    found = stationary.result("cost-gap", "dpp").finding("Growing store").numbers
    assert not found["points"][-1].is_resolved
    assert (found["law"].shape, found["law"].trend) == ("faster", "keeps pace")


def test_verify_and_sweep_find_the_same_gaps_and_the_same_law():
    values = [1, 2, 4, 8, 16, 32]
    swept = sweep("tiny-balanced", DPP, V=values, grow_store=True)
    tested = verify("tiny-balanced", DPP, "cost-gap", V=values).claims[0].finding("Growing store")
    assert [p.gap for p in tested.numbers["points"]] == [p.gap for p in swept.points]
    assert tested.numbers["law"] == swept.law
    assert (tested.verdict, swept.law.shape) == (Verdict.SUPPORTED, "power")


def test_a_fixed_store_breaks_the_bound_even_for_dpp():
    found = verify("tiny", DPP, "cost-gap", budget_slots=2048, V=[4, 64]).claims[0]
    assert found.verdict is Verdict.SUPPORTED
    found = found.finding("Fixed store")
    assert (found.role, found.verdict) == (Role.VARIANT, Verdict.REFUTED)
    assert "does not cover this store" in found.evidence


def test_u_is_stable_inside_the_boundary_and_grows_outside(stationary):
    result = stationary.result("stability", "dpp")
    assert result.finding("Inside the boundary").verdict is Verdict.SUPPORTED
    assert result.finding("On the boundary").verdict is not Verdict.SUPPORTED
    assert "grows like T" in result.finding("Outside the boundary").evidence


@pytest.mark.parametrize("claim", ["stability", "quotas", "backlog-scaling"])
def test_a_scheduler_that_ignores_u_is_refuted(stationary, claim):
    result = stationary.result(claim, "ignores")
    assert result.verdict is Verdict.REFUTED
    assert "Low" in result.reason


def test_the_literal_minimiser_stays_above_the_exact_optimum():
    result = verify("tiny", "dpp-literal", "cost-gap", budget_slots=BUDGET, V=[16, 1024]).claims[0]
    found = result.finding("Fixed store")
    assert result.verdict is Verdict.REFUTED
    assert found.numbers["optimum"] == pytest.approx(0.555095, abs=1e-6)
    assert found.numbers["points"][-1].gap.mean == pytest.approx(0.80 - 0.555, abs=0.03)


def test_every_scheduler_s_gap_is_judged_with_the_same_stores():
    """With the 12 bits of tiny the gap of key-aware is real, and with thousands it has none."""
    policies = {"dpp": get_scheduler("dpp", sigma=4), "key-aware": "key-aware"}
    found = verify("tiny", policies, "cost-gap", V=[4, 1024], budget_slots=2**17)
    own, papers = (
        found.result("cost-gap", name).findings[0].numbers["points"] for name in policies
    )
    assert [p.found.scenario.keys for p in own] == [p.found.scenario.keys for p in papers][
        : len(own)
    ]
    result = found.result("cost-gap", "key-aware")
    assert result.verdict is Verdict.SUPPORTED and abs(papers[-1].gap.mean) < 1e-3
    assert result.finding("Fixed store").verdict is Verdict.REFUTED


def test_a_level_gap_refutes_only_if_it_lasts_to_large_stores():
    def verdict(scenario, **options):
        return verify(scenario, "key-aware", "cost-gap", **options).claims[0].verdict

    assert verdict("tiny", V=[0.02, 1, 16], budget_slots=2048) is Verdict.INCONCLUSIVE
    assert verdict("stationary", V=[8, 128]) is Verdict.REFUTED


def test_without_a_v_one_large_store_that_leaves_no_gap_is_enough():
    (result,) = verify(FREE, "priority", "cost-gap", budget_slots=2048).claims
    assert (result.verdict, len(result.numbers["points"])) == (Verdict.SUPPORTED, 1)


def test_the_paper_s_scheme_is_judged_without_our_penalty_for_aes():
    (result,) = verify("vpp50", "key-aware", "cost-gap", V=[32], budget_slots=2**15).claims
    free = {f"classes.{name}.aes_penalty": 0 for name in load_scenario("vpp50").table.names}
    papers_bound = FluidPrices(load_scenario("vpp50").override(free)).lower_bound(True)
    assert result.verdict is not Verdict.REFUTED and "the paper's J" in result.reason
    assert result.numbers["optimum"] == pytest.approx(papers_bound)


def test_a_claim_that_no_scheduler_changes_has_one_row():
    claims = "drift-bound", "delay-tail", "zero-timeout"
    found = verify("tiny", ["dpp", "key-aware"], claims, budget_slots=2048)
    (table,) = verdict_tables(found.claims)
    outcomes = ["supported (proved)", "supported (proved)", "refuted (proved)"]
    assert table.cells() == [list(row) for row in zip(claims, outcomes, strict=True)]
    assert len(found.overview().rows) == 3
    for policy in "dpp", "key-aware":
        result = found.result("zero-timeout", policy)
        assert [finding.name for finding in result.deciding] == ["Constructed, as written"]


def test_a_store_that_must_spill_refutes_sufficiency_below_load_one():
    (result,) = verify("stationary", "dpp", "supply-condition", budget_slots=2048).claims
    assert result.finding("Sufficiency below load 1").outcome == "refuted (proved)"


@pytest.mark.parametrize(("capacity_bits", "spills"), [(4, True), (12, False)])
def test_a_cycle_spills_only_if_the_store_cannot_hold_its_glut(capacity_bits, spills):
    """Ten slots bring 3 bits each and ten bring none, for one message of 2 bits in every slot."""
    always = {"kind": "sequence", "values": [1]}
    only = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 2, "arrivals": always}
    only |= {"delay_weight": 0, "drop_weight": 1, "quota": 0.25}
    supply = {"kind": "sequence", "values": [3] * 10 + [0] * 10}
    keys = {"capacity_bits": capacity_bits, "supply": supply}
    scenario = load_scenario({"duration_s": 10, "classes": [only], "keys": keys})
    assert bool(why_key_must_spill(Environment(scenario, SamplingPlan(2048)), scenario)) is spills
    assert optimum(at_load(scenario, 1)).feasible is not spills


@pytest.mark.parametrize(("kind", "spills"), [("pmf", True), ("sequence", False)])
def test_random_traffic_falls_silent_through_a_glut_now_and_then(kind, spills):
    """Ten slots of 3 bits overfill the store only if nearly all of them bring no message."""
    mostly = {"kind": kind, "values": [0, *[1] * 9]} | ({"probs": [0.1] * 10} if spills else {})
    only = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 2, "arrivals": mostly}
    only |= {"delay_weight": 0, "drop_weight": 1, "quota": 0.25}
    supply = {"kind": "sequence", "values": [3] * 10 + [0] * 10}
    keys = {"capacity_bits": 26, "supply": supply}
    scenario = load_scenario({"duration_s": 10, "classes": [only], "keys": keys})
    assert bool(why_key_must_spill(Environment(scenario, SamplingPlan(2048)), scenario)) is spills
    assert optimum(at_load(scenario, 1)).feasible is not spills


def test_a_scenario_of_one_slot_gets_verdicts():
    found = verify(FAULTS / "one-slot.yaml", "dpp", budget_slots=2048)
    assert found.result("stability").verdict is Verdict.INCONCLUSIVE


def test_true_claims_survive_many_seeds():
    """The quota of Low is met exactly, so this is the hardest case for the level."""
    verdicts = [
        verify("stationary", DPP, "quotas", budget_slots=2048, level=0.2, seed=16 * n).claims[0]
        for n in range(5)
    ]
    assert Verdict.REFUTED not in [result.verdict for result in verdicts]


def test_the_theorem_for_dpp_holds_from_the_first_slot_with_aes_and_a_reserve():
    """Without quotas, the store that docs/background/theorems.md names is never short."""
    V, sigma, reserve_bits = 0.5, 4, 3
    changes = {"classes.Urgent.quota": 0, "classes.Bulk.quota": 0, "keys.reserve_bits": 3}
    changes |= {"classes.Bulk.aes_key_bits": 2, "classes.Bulk.aes_penalty": 0.5}
    capacity_bits = int(np.ceil(reserve_bits + (2 + 3) + sigma**2 * V * (10 - 0.1) / 2))
    changes |= {"keys.capacity_bits": capacity_bits, "keys.initial_bits": capacity_bits}
    scenario = load_scenario("tiny").override(changes)
    run = simulate(scenario, "dpp", V=V, sigma=sigma, record=True)
    assert (run.history.served == run.history.queue).all()
    assert run.cost <= fluid_bound(scenario).cost + dpp_constant(scenario, sigma) / V


def test_b_for_dpp_matches_a_sum_over_all_slots():
    squares = sum(
        pa * pb * (2 * a + 3 * b) ** 2
        for a, pa in enumerate([0.6, 0.4])
        for b, pb in enumerate([0.3, 0.7])
    )
    by_hand = ((1 + 0.65**2) * 0.4 + (1 + 0.25**2) * 0.7 + (squares + 0.4 * 4 + 0.3 * 25) / 16) / 2
    assert dpp_constant(load_scenario("tiny"), 4) == pytest.approx(by_hand)


@pytest.mark.parametrize(
    ("changes", "policy", "reason"),
    [
        (INFEASIBLE, "dpp", "exact oracle shows that the quotas cannot be met"),
        ({"classes.Bulk.quota": 1}, "dpp", "the quotas need 26.2 bit/s"),
        ({"keys.supply": {"kind": "regimes", "rate_bps": 30, "switches": []}}, "dpp", "long run"),
        ({}, "ideal", "unbounded key"),
    ],
)
def test_a_failed_assumption_is_named(changes, policy, reason):
    scenario = load_scenario("tiny").override(changes)
    claims = "stability", "quotas", "cost-gap", "backlog-scaling"
    for result in verify(scenario, policy, claims, budget_slots=2048).claims:
        assert result.verdict is Verdict.NOT_APPLICABLE
        assert reason in result.reason
        assert result.chart is None


def test_the_supply_condition_is_necessary_and_not_sufficient():
    scenario = load_scenario("tiny").override(INFEASIBLE)
    result = verify(scenario, "priority", "supply-condition", budget_slots=BUDGET).claims[0]
    inside = result.finding("Sufficiency below load 1")
    assert result.finding("Necessity").verdict is Verdict.SUPPORTED
    assert inside.verdict is result.verdict is Verdict.REFUTED
    assert load_of(inside.counterexample.scenario) < 1


def test_the_supply_condition_suffices_when_nothing_is_random():
    always = {"kind": "pmf", "values": [1], "probs": [1]}
    only = {"name": "A", "critical": True, "deadline_ms": 200, "key_bits": 2, "arrivals": always}
    only |= {"delay_weight": 0, "drop_weight": 1, "quota": 0.25}
    scenario = {"duration_s": 10, "classes": [only], "keys": {"capacity_bits": 4, "supply": always}}
    result = verify(scenario, "priority", "supply-condition", budget_slots=2048).claims[0]
    assert result.verdict is Verdict.SUPPORTED


@pytest.mark.parametrize("name", ["tiny", "vpp50"])
@pytest.mark.parametrize("load", [0.3, 0.95, 1, 1.25])
def test_a_scenario_can_be_moved_to_any_load(name, load):
    moved = load_of(at_load(load_scenario(name), load))
    assert moved == 1 if load == 1 else moved == pytest.approx(load, abs=1e-3)


def test_at_load_one_a_large_v_does_not_hide_the_growth_of_u():
    """U sits near 6 V, beside which sqrt(T) does not show in a short run."""
    roomy = {"keys.capacity_bits": 8000, "keys.initial_bits": 4000}
    scenario = at_load(load_scenario("stationary").override(roomy), 1)
    claims = "stability", "backlog-scaling"
    for result in verify(scenario, DPP, claims, budget_slots=2048, V=[1]).claims:
        assert result.verdict is Verdict.REFUTED
        assert "random walk" in result.reason


@pytest.mark.parametrize(("load", "claim"), [(1, "quotas"), (0.999, "quotas")])
def test_quotas_that_no_scheduler_may_meet_refute_nothing(load, claim):
    cramped = {"keys.capacity_bits": 12, "keys.initial_bits": 6}
    scenario = at_load(load_scenario("stationary").override(cramped), load)
    result = verify(scenario, "priority", claim, budget_slots=4096).claims[0]
    assert "whether any scheduler could do better" in result.reason
    assert Verdict.REFUTED not in [finding.verdict for finding in result.findings]
