import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given

from lyapunov_qkd import load_scenario, make_trace, simulate
from lyapunov_qkd.errors import InputError, TooLargeError
from oracle.certificate import Certificate, check_certificate
from oracle.states.slot_states import least_batches, listed_states
from oracle.static.program import static_program
from oracle.static.scheduler import StaticOracle
from oracle.static.solve import Plan, static_bound
from tests.oracle.shared import (
    AES,
    BINDING,
    WORKED,
    assert_reproduces,
    is_valid,
    markov,
    pmf,
    sequence,
    simulated,
    tiny,
    value_through_mps,
)
from tests.strategies import scenarios, seeded

MIXING = {"classes.Bulk.quota": 0.56, "classes.Urgent.quota": 0, "keys.supply.values": [0, 3, 5]}
POISSON = {"classes.Bulk.arrivals": {"kind": "poisson", "rate_per_s": 7}}


@pytest.mark.parametrize(("changes", "_", "value"), WORKED)
def test_worked_cases(changes, _, value):
    bound = static_bound(scenario := tiny(changes))
    assert bound.cost == pytest.approx(value, abs=1e-9)
    assert bound.status == ("infeasible" if value is None else "optimal")
    assert (bound.sampled, bound.interval, bound.bounds_optimum) == (False, None, True)
    assert check_certificate(bound.certificate, scenario).valid


@seeded(30)
@given(scenarios())
def test_random_models_match_the_full_lp(scenario):
    bound, problem = static_bound(scenario), static_program(scenario, max_variables=None).problem()
    problem.solve("HIGHS")
    assert bound.status == problem.status
    assert check_certificate(bound.certificate, scenario).valid
    if bound.feasible:
        assert (bound.cost, bound.certificate.value) == pytest.approx((problem.value,) * 2)


def test_the_policy_is_randomized_affordable_and_has_the_stated_cost():
    scenario = tiny(MIXING)
    bound, table = static_bound(scenario), scenario.table
    # Of the slots with 3 bits and both messages, Bulk needs half to rise from 0.54 to 0.62.
    halves = static_bound(tiny(MIXING, {"classes.Bulk.quota": 0.62})).policy.plans([1, 1], 3)
    assert halves == pytest.approx({Plan((1, 0), (0, 0)): 0.5, Plan((0, 1), (0, 0)): 0.5})
    cost = 0.0
    laws = [c.arrivals for c in scenario.classes] + [scenario.keys.supply]
    for state in product(*(zip(law.values, law.probs, strict=True) for law in laws)):
        (*arrivals, bits), probs = zip(*state, strict=True)
        for plan, chance in bound.policy.plans(arrivals, bits).items():
            assert table.otp_bits @ plan.otp <= bits
            refused = np.subtract(arrivals, plan.otp)
            paid = table.delay_weight @ plan.otp + table.drop_weight @ refused
            cost += np.prod(probs) * chance * paid
    assert cost == pytest.approx(bound.cost)
    with pytest.raises(InputError, match="2 counts"):
        bound.policy.plans([1], 3)


def test_sequences_keep_step_with_each_other():
    changes = {"classes.Urgent.arrivals": sequence(1, 0), "classes.Bulk.arrivals": pmf({0: 1})}
    together = static_bound(tiny(changes, {"keys.supply": sequence(2, 0, 2, 0)}))
    apart = static_bound(tiny(changes, {"keys.supply": sequence(0, 2)}))
    assert together.cost == pytest.approx(0.1 / 2)
    assert (apart.feasible, apart.conflict.classes) == (False, ("Urgent",))
    assert apart.certificate.value == pytest.approx(0.65)


def test_the_listed_law_is_that_of_a_run():
    supply = markov([[0.9, 0.1], [0.3, 0.7]], {2: 0.5, 5: 0.5}, {0: 0.5, 2: 0.5})
    scenario = tiny({"keys.supply": supply, "classes.Bulk.arrivals": sequence(0, 2, 2)})
    states, trace = listed_states(scenario), make_trace(scenario)
    for arrivals, bits, prob in zip(states.arrivals, states.supply_bits, states.probs, strict=True):
        seen = (trace.arrivals == arrivals).all(axis=1) & (trace.supply_bits == bits)
        assert seen.mean() == pytest.approx(prob, abs=0.01)


def test_it_bounds_the_optimum_only_with_room_for_the_reserve_and_a_slots_key():
    for capacity, valid in (9, True), (8, False):
        bound = static_bound(tiny({"keys.reserve_bits": 4, "keys.capacity_bits": capacity}))
        assert (bound.bounds_optimum, bound.store_needed_bits) == (valid, 9)


@pytest.mark.parametrize(
    "changes",
    [{}, AES, MIXING, {"keys.reserve_bits": 7, "keys.initial_bits": 0}],
)
def test_simulating_the_policy_reproduces_the_lp(changes):
    scenario = tiny(changes, {"duration_s": 10_000})
    assert_reproduces(static_bound(scenario), scenario, StaticOracle)


def test_a_store_that_is_too_small_costs_more_but_breaks_no_rule():
    scenario = tiny({"keys.capacity_bits": 4, "keys.initial_bits": 0})
    assert simulated(scenario, StaticOracle)[0].low > static_bound(scenario).cost


def test_runs_on_different_traces_draw_differently():
    """Bulk gets the slot's 3 bits by a draw alone, whatever else the trace holds."""
    always = {f"classes.{name}.arrivals": pmf({1: 1}) for name in ("Urgent", "Bulk")}
    scenario = tiny(always, {"keys.supply": pmf({3: 0.5, 4: 0.5})})
    served = [simulate(scenario, StaticOracle, seed=s).classes["Bulk"].served for s in range(30)]
    binomial_spread = (scenario.slots * 0.25 * 0.75) ** 0.5
    assert np.std(served, ddof=1) == pytest.approx(binomial_spread, rel=0.4)


def test_a_sampled_value_is_an_estimate_whose_interval_holds_the_true_one():
    bound = static_bound(tiny(MIXING), max_states=1)
    assert (bound.status, bound.sampled, bound.certificate) == ("estimate", True, None)
    assert bound.interval.mean == pytest.approx(bound.cost)
    assert bound.interval.low < static_bound(tiny(MIXING)).cost < bound.interval.high
    assert bound.interval.half_width < 0.02 * bound.cost


def test_the_interval_counts_the_noise_that_a_binding_quota_adds(monkeypatch):
    scenario, bounds = tiny(MIXING, {"duration_s": 300}), []
    for first in range(1000, 1200, 5):
        monkeypatch.setattr("lyapunov_qkd.simulation.seeds.FIRST_CHOOSING_SEED", first)
        bounds.append(static_bound(scenario, max_states=1, runs=5))
    true = static_bound(scenario).cost
    assert sum(b.interval.low < true < b.interval.high for b in bounds) >= 35
    claimed = np.mean([b.interval.half_width for b in bounds]) / 2.776  # Student's t for 5 runs
    assert claimed == pytest.approx(np.std([b.cost for b in bounds]), rel=0.3)


def test_a_sampled_infeasibility_is_not_called_a_proof():
    bound = static_bound(tiny(POISSON, {"classes.Bulk.quota": 0.5}))
    assert (bound.feasible, bound.status, bound.cost) == (None, "infeasible-in-sample", None)
    assert bound.certificate is None
    assert "no proof" in bound.conflict.explanation


def test_a_short_mean_supply_is_proved_without_a_list_of_states():
    bound = static_bound(scenario := tiny(POISSON, {"classes.Bulk.quota": 1.0}))
    assert bound.feasible is False
    assert bound.certificate.value == pytest.approx(0.65 * 0.4 * 2 + 0.7 * 3 - 2.3)
    assert check_certificate(bound.certificate, scenario).valid


@pytest.mark.parametrize("preset", ["vpp50", "vpp200"])
def test_no_slot_of_a_preset_pays_for_a_batch(preset):
    bound, scenario = static_bound(preset), load_scenario(preset)
    assert (bound.feasible, bound.conflict.classes) == (False, ("Mkt", "Log"))
    assert check_certificate(bound.certificate, preset).valid
    assert not is_valid(bound.certificate, scenario.override({"terminals": 10}))
    trace = make_trace(scenario)
    assert trace.supply_bits.max() <= bound.store_needed_bits
    assert ((trace.arrivals == 0) | (trace.arrivals >= least_batches(scenario))).all()
    with pytest.raises(InputError, match=r"Mkt arrives .*quotas to false"):
        simulate(preset, StaticOracle)


def test_without_quotas_a_preset_has_an_estimate_that_its_policy_reproduces():
    bound = static_bound("vpp50", quotas=False)
    assert json.loads(json.dumps(bound.to_dict()))["interval"]["runs"] == 20
    cost, _ = simulated(load_scenario("vpp50"), StaticOracle, quotas=False)
    assert cost.low < bound.cost < cost.high
    fitted = [simulate("vpp50", StaticOracle, seed=s, quotas=False).cost for s in range(1000, 1020)]
    assert np.mean(fitted) == pytest.approx(bound.cost, rel=1e-4)


def test_a_run_that_ends_before_the_outage_is_sampled_over_a_whole_cycle():
    short = load_scenario("vpp50").override({"duration_s": 60})
    costs = [static_bound(s, quotas=False, runs=2).cost for s in (short, "vpp50")]
    assert costs[0] == costs[1]


@pytest.mark.parametrize("changes", [MIXING, BINDING])
def test_a_tampered_certificate_is_rejected(changes, tmp_path):
    scenario = tiny(changes)
    static_bound(scenario).certificate.save(tmp_path / "proof.json")
    proof = Certificate.load(tmp_path / "proof.json")
    assert is_valid(proof, scenario)
    assert not is_valid(proof, scenario, value=proof.value * 1.00001)
    assert not is_valid(proof, scenario, quota_multipliers=[0, 0])
    assert not is_valid(proof, scenario, quota_multipliers=[0, -1])
    assert not is_valid(proof, scenario, key_price=0.0)
    assert not is_valid(proof, scenario.override({"keys.supply.values": [3, 5, 6]}))
    assert not is_valid(proof, scenario.override(POISSON))


def test_a_time_limit_proves_nothing():
    bound = static_bound(tiny(BINDING), time_limit_s=0)
    assert (bound.feasible, bound.cost, bound.status) == (None, None, "time limit")


def test_the_lp_survives_export(tmp_path):
    assert value_through_mps(
        static_program(tiny(AES), max_variables=None).problem(), tmp_path
    ) == pytest.approx(1.9749)


def test_refusals_name_their_cause():
    with pytest.raises(TooLargeError, match="the static bound samples"):
        static_program("vpp50", max_variables=None).problem()
    with pytest.raises(InputError, match="runs = 1"):
        static_bound("tiny", runs=1)
    huge = {"classes.Bulk.arrivals": pmf({10**7: 1}), "keys.supply": pmf({2 * 10**7: 1})}
    with pytest.raises(TooLargeError, match="round the key costs"):
        static_bound(tiny(huge))
    with pytest.raises(TooLargeError, match="plans"):
        static_program(tiny(huge), max_variables=1000)


def test_evidence_that_underflows_proves_no_infeasibility():
    assert static_bound(tiny({})).feasible
    evidence = {"quota_multipliers": [0, 3 * 5e-324]}
    forged = Certificate(
        kind="static", claim="infeasible", value=0, scenario_name="tiny", evidence=evidence
    )
    assert not check_certificate(forged, tiny({})).valid
