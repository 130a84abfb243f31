from itertools import product
from pathlib import Path
from unittest.mock import patch

import cvxpy as cp
import highspy
import numpy as np
import pytest
from hypothesis import given, strategies as st

from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.scenario.trace import Trace, make_trace
from oracle.certificate import Certificate, check_certificate
from oracle.checkers import least_to_send
from oracle.checkers.hindsight import message_values
from oracle.hindsight import interior
from oracle.hindsight.coarse import CoarseLp
from oracle.hindsight.feasibility import quota_feasibility
from oracle.hindsight.prices import certify
from oracle.hindsight.problem import Problem
from oracle.hindsight.program import hindsight_program
from oracle.hindsight.solve import hindsight_bound
from oracle.solving.highs import write_mps
from tests.strategies import scenarios, seeded

ROOT = Path(__file__).parents[2]
WALKTHROUGH = ROOT / "tests/cases/walkthrough.yaml"
SMALL = scenarios() | scenarios(horizon=25, capacity=200, slots=150)  # the latter starts coarse


def direct(source, quotas=False):
    problem = hindsight_program(source, quotas=quotas, max_variables=None).problem()
    problem.solve(solver=cp.HIGHS)
    assert problem.status in (cp.OPTIMAL, cp.INFEASIBLE)
    return problem.value if problem.status == cp.OPTIMAL else None


def outage(capacity_bits, quota=1.0):
    """One 10-bit message a slot, and no key from 10 s to 15 s."""
    only = {
        "name": "Only",
        "critical": True,
        "deadline_ms": 100,
        "key_bits": 10,
        "delay_weight": 0.1,
        "drop_weight": 5,
        "quota": quota,
        "arrivals": {"kind": "sequence", "values": [1]},
    }
    supply = {"kind": "sequence", "values": [20] * 100 + [0] * 50 + [20] * 50}
    keys = {"capacity_bits": capacity_bits, "supply": supply}
    return load_scenario({"duration_s": 20, "classes": [only], "keys": keys})


def test_walkthrough_value():
    bound = hindsight_bound(WALKTHROUGH, tolerance=0)
    assert bound.status == "optimal"
    assert bound.cost == pytest.approx(2.833333, abs=1e-6)
    assert direct(WALKTHROUGH) == pytest.approx(2.833333, abs=1e-6)


@seeded(60)
@given(SMALL, st.booleans())
def test_agrees_with_the_direct_lp(scenario, quotas):
    bound, value = hindsight_bound(scenario, quotas=quotas, tolerance=0), direct(scenario, quotas)
    assert bound.status == ("infeasible" if value is None else "optimal")
    assert bound.cost == pytest.approx(value, abs=1e-7)
    assert check_certificate(bound.certificate, scenario).valid
    if bound.width is not None:
        assert bound.achieved_cost >= value - 1e-9


@seeded(30)
@given(SMALL, st.booleans())
def test_a_loose_tolerance_still_brackets_the_lp(scenario, quotas):
    bound, value = (
        hindsight_bound(scenario, quotas=quotas, tolerance=0.05),
        direct(scenario, quotas),
    )
    if value is not None:
        assert bound.cost - 1e-9 <= value <= bound.relaxed_cost + 1e-6
        assert bound.lp_gap <= 0.05


@seeded(30)
@given(scenarios(), st.integers(0, 1000))
def test_any_prices_give_a_lower_bound(scenario, seed):
    trace, rng = make_trace(scenario), np.random.default_rng(seed)
    best = hindsight_bound(trace, tolerance=0, replay=False)
    prices = best.key_price_per_bit * rng.uniform(0.9, 1.1, trace.slots)
    certificate = certify(trace, "lower-bound", np.arange(trace.slots + 1), prices, None)
    assert certificate.value <= direct(trace) + 1e-9


@seeded(30)
@given(scenarios(horizon=30, slots=20), st.integers(0, 1000))
def test_message_values_follow_their_definition(scenario, seed):
    table, prices = scenario.table, np.random.default_rng(seed).random(20)
    for c, t in product(range(len(table)), range(20)):
        wait, tau = table.delay_weight[c], table.horizon[c]
        modes = [(0, table.otp_bits[c]), (table.aes_penalty[c], table.aes_bits[c])]
        fates = [table.drop_weight[c] + 0.5] + [wait * (19 - t)] * int(t + tau >= 20)
        for (penalty, bits), age in product(modes, range(1, min(tau, 19 - t) + 1)):
            fates += [wait * age + penalty + bits * prices[t + age]] * int(bits > 0)
        values = message_values(
            table, c, least_to_send(scenario, c, prices[None], modes[1][0]), 0.5
        )
        assert values[t] == pytest.approx(min(fates))


@seeded(40)
@given(SMALL, st.sampled_from(["fifo", "priority", "dpp"]))
def test_no_scheduler_beats_the_bound(scenario, policy):
    run = simulate(scenario, policy)
    bound = hindsight_bound(scenario, quotas=run.quotas_met, tolerance=0, replay=False)
    assert bound.cost <= run.cost + 1e-9


@seeded(30)
@given(scenarios(), st.integers(1, 9))
def test_more_key_or_store_never_raises_the_bound(scenario, extra):
    trace = make_trace(scenario)
    larger = scenario.override({"keys.capacity_bits": scenario.keys.capacity_bits + extra})
    richer = Trace.from_arrays(scenario, trace.arrivals, trace.supply_bits + extra)
    base, *eased = (hindsight_bound(s, tolerance=0).cost for s in (trace, larger, richer))
    assert max(eased) <= base + 1e-7


@pytest.mark.parametrize("preset", ["vpp50", "vpp200"])
@pytest.mark.parametrize("quotas", [False, True])
def test_the_replayed_schedule_is_within_one_percent(preset, quotas):
    bound = hindsight_bound(preset, quotas=quotas)
    assert bound.status == "within tolerance"
    assert bound.cost <= bound.relaxed_cost <= bound.achieved_cost <= 1.01 * bound.cost
    assert bound.achieved_cost == bound.run.cost
    assert not bound.run.causal
    assert bound.achieved_quotas_met or not quotas
    assert len(bound.certificate.to_json()) < 20_000


def test_a_store_of_a_few_messages_is_solved_slot_by_slot():
    bound = hindsight_bound("tiny", quotas=True)
    assert bound.lp_gap <= 1e-3
    assert 0.45 < bound.cost < bound.achieved_cost < 0.555  # below the best causal cost


@pytest.mark.parametrize("name", ["measured-rate", "measured-blocks"])
def test_measured_days_get_a_narrow_bound(name):
    path = ROOT.parent / "shared/cases" / f"{name}.yaml"
    if not path.exists():
        pytest.skip("the measured key logs are not beside the checkout")
    assert 0 <= hindsight_bound(path).width < 0.01


def test_a_time_limit_gives_a_valid_bound_and_says_so():
    cut = hindsight_bound("vpp50", time_limit_s=1e-9)
    assert cut.status == "time limit"
    assert check_certificate(cut.certificate, "vpp50").valid
    assert cut.cost <= hindsight_bound("vpp50").relaxed_cost <= cut.achieved_cost


def test_a_work_limit_gives_a_valid_bound_and_says_so(monkeypatch):
    monkeypatch.setattr("oracle.hindsight.refine.LARGEST_LP", 5000)
    scenario = load_scenario("tiny").override({"duration_s": 200})
    bound = hindsight_bound(scenario)
    assert bound.status == "work limit"
    assert bound.cost < direct(scenario) < bound.relaxed_cost


@pytest.mark.parametrize(
    "changes",
    [
        {"keys.capacity_bits": 0, "keys.initial_bits": 0},
        {"keys.capacity_bits": 10**15},
        {"keys.supply": {"kind": "constant", "rate_bps": 0}, "keys.initial_bits": 0},
        {"keys.supply": {"kind": "constant", "rate_bps": 1e9}},
        {"classes.Bulk.drop_weight": 0, "classes.Urgent.drop_weight": 0},
        {"classes.Bulk.delay_weight": 0, "classes.Urgent.delay_weight": 0},
        {"classes.Bulk.deadline_ms": 1e6},
        {"classes.Bulk.arrivals": {"kind": "sequence", "values": [0]}},
        {"classes.Urgent.drop_weight": 1e7},
        {"duration_s": 0.1},
    ],
)
@pytest.mark.parametrize("quotas", [False, True])
def test_extreme_scenarios(changes, quotas):
    scenario = load_scenario("tiny").override({"duration_s": 10} | changes)
    bound = hindsight_bound(scenario, quotas=quotas, tolerance=0)
    value = direct(scenario, quotas)
    assert bound.cost == (value if value is None else pytest.approx(value, rel=1e-6, abs=1e-7))
    assert check_certificate(bound.certificate, scenario).valid


def test_the_conflict_names_the_outage_and_the_missing_key():
    answer = quota_feasibility(outage(300, quota=0.95))
    conflict = answer.conflict
    assert (answer.feasible, conflict.classes) == (False, ("Only",))
    assert conflict.stretches_s == ((10, 15),)
    assert conflict.shortfall_bits == pytest.approx((50 - 10) * 10 - 300)
    assert check_certificate(answer.certificate, outage(300, quota=0.95)).valid
    assert not check_certificate(answer.certificate, outage(400, quota=0.95)).valid


@seeded(60)
@given(SMALL)
def test_the_scan_and_the_lp_find_the_same_shortfall(scenario):
    scanned = quota_feasibility(scenario)
    with patch("oracle.hindsight.cuts._MOST_STEPS", 0):
        solved = quota_feasibility(scenario)
    assert scanned.relaxation_feasible == solved.relaxation_feasible
    if scanned.conflict:
        most = scanned.conflict.shortfall_bits
        assert most / 1.05 - 1e-3 <= solved.conflict.shortfall_bits <= most + 1e-3


def test_one_bit_of_store_decides_the_quota():
    assert quota_feasibility(outage(499)).feasible is False
    assert quota_feasibility(outage(500)).run.quotas_met


def test_only_the_relaxation_can_spend_fresh_key_on_a_noncritical_class():
    changes = {"classes.Only.critical": False, "classes.Only.quota": 0.5}
    answer = quota_feasibility(outage(0).override(changes))
    assert (answer.feasible, answer.relaxation_feasible) == (None, True)


def test_a_saved_certificate_checks_and_a_tampered_one_does_not(tmp_path):
    hindsight_bound("vpp50", seed=3).certificate.save(tmp_path / "bound.json")
    saved = Certificate.load(tmp_path / "bound.json")
    assert check_certificate(saved, "vpp50").valid
    prices = np.array(saved.evidence["key_prices"])
    for change in (
        {"value": saved.value * 1.0001},
        {"seed": 4},
        {"seed": None},
        {"claim": "infeasible"},
        {"evidence": {**saved.evidence, "key_prices": prices * 2}},
        {"evidence": {**saved.evidence, "key_prices": prices - 1}},
        {"evidence": {**saved.evidence, "price_slots": [1] * len(prices)}},
        {"evidence": {**saved.evidence, "quota_multipliers": [1e-9] * 5}},
    ):
        assert not check_certificate(saved.model_copy(update=change), "vpp50").valid, change


def test_the_exported_lp_has_the_same_value(tmp_path):
    write_mps(hindsight_program(WALKTHROUGH, max_variables=None).problem(), tmp_path / "lp.mps")
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(tmp_path / "lp.mps"))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(2.833333, abs=1e-6)


def test_bad_requests_are_refused():
    with pytest.raises(TooLargeError, match="shorten duration_s"):
        hindsight_program("stationary", max_variables=None).problem()
    with pytest.raises(InputError, match="tolerance"):
        hindsight_bound("tiny", tolerance=float("nan"))
    with pytest.raises(InputError, match="time_limit_s"):
        hindsight_bound("tiny", time_limit_s=-1)


@pytest.mark.parametrize("preset", ["vpp50-tight", "vpp50-sites"])
@pytest.mark.parametrize("pool_error", [0.0, 1.0, np.inf])
def test_pooled_batches_less_their_error_have_the_checked_dual_value(preset, pool_error):
    trace = make_trace({"extends": preset, "duration_s": 70}, 1)
    edges, links = np.arange(0, 701, 100), len(trace.scenario.stores)
    lp = CoarseLp.of(Problem.least_cost(trace, False), trace.scenario.network, edges, pool_error)
    prices = np.random.default_rng(0).uniform(0, 1e-3, (links, lp.segments))
    program, by_row = lp.program(), lp.key_row_prices(prices)
    priced = interior.priced_options(program, by_row)
    error, certificate = (
        lp.pooling_error(priced),
        certify(trace, "lower-bound", edges, prices, None),
    )
    assert check_certificate(certificate, trace).valid
    value = interior.value_of(program, by_row, priced)
    assert value - error == pytest.approx(certificate.value * trace.slots, rel=1e-10)
    assert (error > 1e-6) == (pool_error > 0)
