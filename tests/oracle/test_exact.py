import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import assume, given

from lyapunov_qkd.display import progress
from lyapunov_qkd.errors import InputError, TooLargeError
from oracle.certificate import Certificate, check_certificate
from oracle.exact.program import exact_program
from oracle.exact.size import MAX_STATES, _service_plans, checked_space, count_states
from oracle.exact.solve import exact_bound
from oracle.exact.stages import Mdp
from oracle.fluid.solve import fluid_bound
from oracle.static.solve import static_bound
from tests.oracle.plain import plain_optimum
from tests.oracle.shared import (
    AES,
    BINDING,
    CONFLICTING,
    WORKED,
    is_valid,
    markov,
    pmf,
    sequence,
    tiny,
    value_through_mps,
)
from tests.strategies import scenarios, seeded

SMALL = {"keys.capacity_bits": 6, "classes.Bulk.deadline_ms": 200, "classes.Urgent.quota": 0.3}
STICKY = [[0.9, 0.1], [0.3, 0.7]]


def assert_matches_the_plain_lp(scenario):
    bound, (shortfall, optimum, states) = exact_bound(scenario), plain_optimum(scenario)
    assert check_certificate(bound.certificate, scenario).valid
    assert bound.states == states <= count_states(scenario)
    if optimum is None:
        assert bound.status == "infeasible"
        assert bound.certificate.value == pytest.approx(shortfall, abs=1e-6)
    else:
        assert bound.status == "optimal"
        assert (bound.lower, bound.upper) == pytest.approx((optimum, optimum), abs=1e-6)
    return bound


@pytest.mark.parametrize(("changes", "optimum", "_"), WORKED)
def test_worked_cases(changes, optimum, _):
    bound = exact_bound(scenario := tiny(changes))
    assert check_certificate(bound.certificate, scenario).valid
    assert bound.feasible is (optimum is not None)
    assert bound.cost == pytest.approx(optimum, abs=1e-6)
    if optimum is not None:
        assert bound.status == "optimal"
        assert bound.lower <= bound.upper <= bound.lower * (1 + 1e-7)


@pytest.mark.parametrize(("changes", "optimum", "_"), WORKED[2:4])
def test_the_occupation_measure_lp_gives_the_worked_values(changes, optimum, _):
    assert exact_program(tiny(changes), max_variables=None).problem().solve(
        "HIGHS"
    ) == pytest.approx(optimum, abs=1e-6)


@seeded(12)
@given(scenarios(classes=2, horizon=2, arrivals=2, capacity=5))
def test_random_models_match_a_plain_enumeration(scenario):
    assume(count_states(scenario) <= 110)
    assert_matches_the_plain_lp(scenario)


@pytest.mark.parametrize(
    "changes",
    [
        {"keys.supply": sequence(0, 0, 7)},
        {"keys.supply": sequence(5, 0), "classes.Bulk.arrivals": sequence(0, 1, 1, 0)},
        {"keys.supply": {"kind": "constant", "rate_bps": 15}},
        {"keys.supply": markov([[0, 1], [1, 0]], {0: 0.5, 1: 0.5}, {4: 1})},
        {"keys.supply": markov(STICKY, {2: 0.5, 4: 0.5}, {0: 1}), "keys.reserve_bits": 2},
        {"classes.Bulk.arrivals": markov(STICKY, {0: 0.8, 1: 0.2}, {1: 1}), **AES},
        {"classes.Bulk.arrivals": pmf({0: 1}), "classes.Bulk.deadline_ms": 60_000},
        {"keys.supply": pmf({0: 0.8, 1000: 0.2})},
        {"keys.supply": pmf({0: 0.5, 4: 0.5}), "classes.Bulk.key_bits": 4}
        | {"keys.capacity_bits": 9, "keys.reserve_bits": 2},
    ],
)
def test_periodic_and_modulated_models_match_a_plain_enumeration(changes):
    assert assert_matches_the_plain_lp(tiny(SMALL, changes)).feasible


def test_a_periodic_chain_has_its_value_by_hand():
    """Each three slots pay for one of three messages, which waits one slot."""
    changes = {"classes.Urgent.arrivals": pmf({0: 1}), "classes.Bulk.arrivals": pmf({1: 1})}
    bound = exact_bound(tiny(changes, {"keys.supply": sequence(3, 0, 0)}))
    assert bound.cost == pytest.approx((0.05 + 2 * 2) / 3)
    assert bound.delivered_share == pytest.approx({"Bulk": 1 / 3})


def test_without_supply_everything_is_refused():
    scenario = tiny({"keys.supply": pmf({0: 1})})
    assert exact_bound(scenario, quotas=False).cost == pytest.approx(0.4 * 10 + 0.7 * 2)
    assert exact_bound(scenario).certificate.value == pytest.approx(0.65)


@seeded(6)
@given(scenarios(classes=2, horizon=2, arrivals=2, capacity=14))
def test_the_bounds_are_ordered_and_more_key_or_store_never_hurts(scenario):
    def cost(bound):
        assert bound.feasible is not None
        return bound.cost if bound.feasible else np.inf

    keys, optimum, static = scenario.keys, cost(exact_bound(scenario)), static_bound(scenario)
    assert cost(fluid_bound(scenario)) <= optimum + 1e-5
    assert not static.bounds_optimum or optimum <= cost(static) + 1e-5
    richer = scenario.override({"keys.supply.values": [g + 1 for g in keys.supply.values]})
    larger = scenario.override({"keys.capacity_bits": keys.capacity_bits + 3})
    assert cost(exact_bound(richer)) <= optimum + 1e-5
    assert cost(exact_bound(larger)) <= optimum + 1e-5
    assert cost(static_bound(richer)) <= cost(static) + 1e-5


def test_a_large_store_reaches_the_fluid_value_and_its_multiplier():
    scenario = tiny(BINDING, {"keys.capacity_bits": 624})
    bound, fluid = exact_bound(scenario), fluid_bound(scenario)
    assert (bound.states, bound.status) == (10_000, "optimal")
    assert bound.cost == pytest.approx(fluid.cost, abs=1e-6)
    multiplier = fluid.classes["Bulk"].quota_multiplier
    assert bound.quota_multipliers["Bulk"] == pytest.approx(multiplier, rel=1e-3)


@pytest.mark.parametrize("factor", [1e-6, 1e9])
def test_the_units_of_cost_and_key_do_not_matter(factor):
    scenario = tiny(BINDING)
    changes = {"keys.capacity_bits": 12 * 1024 + 5, "keys.supply.values": [0, 2048, 5120]}
    for c in scenario.classes:
        changes[f"classes.{c.name}.key_bits"] = c.key_bits * 1024
        changes[f"classes.{c.name}.drop_weight"] = c.drop_weight * factor
        changes[f"classes.{c.name}.delay_weight"] = c.delay_weight * factor
    bound = exact_bound(scenario.override(changes))
    assert (bound.states, bound.status) == (208, "optimal")
    assert bound.cost / factor == pytest.approx(1.381387, abs=1e-6)


def test_a_quota_that_can_only_just_be_met_is_feasible():
    bound = exact_bound(tiny({"classes.Urgent.quota": 1.0, "keys.supply.values": [2, 2, 3]}))
    assert bound.status == "optimal"
    assert bound.delivered_share["Urgent"] == pytest.approx(1.0, abs=1e-8)
    assert not exact_bound(tiny({"classes.Urgent.quota": 1.0})).feasible  # G can stay 0 for long


def test_a_conflict_names_the_quotas_and_the_least_cut_that_mends_it():
    bound = exact_bound(tiny(CONFLICTING))
    cut = bound.certificate.value
    assert bound.conflict.classes == ("Urgent", "Bulk")
    assert f"{100 * cut:.4g} percentage points" in bound.conflict.explanation
    for margin, feasible in [(1e-5, True), (-1e-5, False)]:
        lowered = {key: quota - cut - margin for key, quota in CONFLICTING.items()}
        assert exact_bound(tiny(lowered)).feasible is feasible


def test_a_limit_is_never_called_optimal_or_infeasible():
    for changes in BINDING, CONFLICTING:
        bound = exact_bound(scenario := tiny(changes), time_limit_s=0)
        assert (bound.status, bound.feasible, bound.cost) == ("time limit", None, None)
        assert check_certificate(bound.certificate, scenario).valid
    early = exact_bound(tiny(), time_limit_s=0, quotas=False)
    assert early.status == "time limit"
    assert early.lower < 0.555095 < early.upper


def test_a_loose_tolerance_brackets_the_optimum():
    bound = exact_bound(tiny(BINDING), tolerance=0.1)
    assert bound.status == "within tolerance"
    assert 0.9 * bound.upper <= bound.lower < 1.381387 < bound.upper


def test_a_hidden_phase_is_declared():
    told = exact_bound(tiny({"keys.supply": markov(STICKY, {2: 0.5, 5: 0.5}, {0: 1})}))
    hidden = exact_bound(tiny({"keys.supply": markov(STICKY, {0: 0.2, 5: 0.8}, {0: 1})}))
    assert (told.phase_hidden, told.note) == (False, None)
    assert hidden.phase_hidden
    assert "the key supply" in hidden.note
    assert "lower bound on J*" in hidden.note


@pytest.mark.parametrize("changes", [BINDING, CONFLICTING])
def test_a_tampered_certificate_is_rejected(changes, tmp_path):
    scenario = tiny(changes)
    exact_bound(scenario).certificate.save(tmp_path / "proof.json")
    proof = Certificate.load(tmp_path / "proof.json")
    states, bias = (np.array(proof.evidence[name]) for name in ("states", "bias"))
    assert is_valid(proof, scenario)
    assert not is_valid(proof, scenario, value=proof.value * 1.00001)
    assert not is_valid(proof, scenario, bias=bias + 0.5 * (states == 5))
    assert not is_valid(proof, scenario, bias=bias[:-1])
    assert not is_valid(proof, scenario, bias=bias + 1e18)
    assert not is_valid(proof, scenario, quota_multipliers=[0, 0])
    assert not is_valid(proof, scenario, quota_multipliers=[-1, 1])
    assert not is_valid(proof, scenario, states=states + 0.5)
    assert not is_valid(proof, scenario, states=[], bias=[])
    assert not is_valid(proof, scenario, states=states[1:], bias=bias[1:])  # a way out of the set
    assert not is_valid(proof, scenario.override({"keys.supply.values": [0, 3, 5]}))
    assert not is_valid(proof, "vpp50")


def test_the_checkers_load_no_solver():
    code = (
        "import sys, oracle.checkers.exact, oracle.checkers.static\n"
        "sys.exit(bool({'cvxpy', 'highspy', 'scipy.optimize'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_lp_survives_export(tmp_path):
    value = value_through_mps(exact_program(tiny(BINDING), max_variables=None).problem(), tmp_path)
    assert value == pytest.approx(1.381387, abs=1e-6)


def test_states_and_plans_are_counted_without_building_them():
    assert count_states("tiny") == 2 * 2**3 * 13
    assert count_states("stationary") == 3**26 * 1001
    assert count_states(tiny({"classes.Bulk.deadline_ms": 1e8})) == 10**100
    assert count_states("vpp50") is None
    assert checked_space(tiny({"keys.capacity_bits": 320_000}), MAX_STATES).count > 5_000_000
    space = checked_space(tiny(AES, {"classes.Bulk.arrivals": pmf({0: 0.5, 2: 0.5})}), 10**6)
    assert _service_plans(space, 0) * _service_plans(space, 1) == len(
        Mdp(space).service.turned_away
    )


@pytest.mark.parametrize("solve", [exact_bound, partial(exact_program, max_variables=None)])
def test_a_refusal_names_the_cause_and_another_bound(solve):
    with pytest.raises(TooLargeError, match=r"2\.5e\+15 states.*queues of Low.*hindsight"):
        solve("stationary")
    with pytest.raises(TooLargeError, match=r"208 states and max_states is 100: 13 key levels"):
        exact_bound("tiny", max_states=100)
    with pytest.raises(InputError, match=r"arrivals of Prot \(faults\).*hindsight"):
        solve("vpp50")
    batches = {"classes.Bulk.arrivals": pmf({0: 0.5, 2000: 0.5}), "classes.Bulk.deadline_ms": 100}
    with pytest.raises(TooLargeError, match="decisions"):
        solve(tiny(AES, batches))
    for wide in (
        {"keys.capacity_bits": 300_000, "keys.supply.values": [0, 701, 1_700]},
        {"keys.capacity_bits": 75, "classes.Bulk.deadline_ms": 1_500},
    ):
        with pytest.raises(TooLargeError, match="factor entries"):
            solve(tiny(wide))
    flipping = markov([[0, 1], [1, 0]], {0: 1}, {1: 1})
    with pytest.raises(InputError, match="out of step"):
        solve(tiny({"classes.Bulk.arrivals": flipping, "keys.supply": sequence(0, 5)}))


@pytest.mark.parametrize(
    "bad", [{"tolerance": -1}, {"tolerance": np.nan}, {"time_limit_s": -1}, {"max_states": 0}]
)
def test_bad_options_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        exact_bound("tiny", **bad)


def test_progress_is_reported_to_the_end():
    done = []
    with progress.reporting_to(lambda _, step, steps: done.append(step / steps)):
        exact_bound(tiny(BINDING))
    assert (done[0], done[-1]) == (0, 1)
    assert len(set(done)) > 2
