import json
from pathlib import Path

import highspy
import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import linprog

import lyapunov_qkd as lq
from oracle.certificate import Certificate, check_certificate
from oracle.feasibility import average_condition
from oracle.fluid.program import fluid_program
from oracle.fluid.solve import fluid_bound
from oracle.solving.highs import write_mps
from tests.strategies import scenarios, seeded

TINY = lq.load_scenario("tiny")


@pytest.mark.parametrize(
    ("source", "changes", "cost"),
    [
        (Path(__file__).parents[1] / "cases" / "walkthrough.yaml", {}, 3.541667),
        ("stationary", {}, 2.0975),
        ("tiny", {}, 0.465),
        ("tiny", {"keys.capacity_bits": 48}, 0.465),
        ("tiny", {"keys.reserve_bits": 4}, 0.465),
        ("tiny", {"classes.Bulk.aes_key_bits": 1, "classes.Bulk.aes_penalty": 0.5}, 0.225),
        ("tiny", {"classes.Bulk.quota": 0.79}, 1.1487),
        ("tiny", {"classes.Urgent.quota": 0.97, "classes.Bulk.quota": 0.72}, 0.5166),
    ],
)
def test_worked_values(source, changes, cost):
    assert fluid_bound(lq.load_scenario(source).override(changes)).cost == pytest.approx(
        cost, abs=1e-6
    )


@seeded(60)
@given(scenarios(classes=4))
def test_agrees_with_the_lp_in_rates_and_is_certified(scenario):
    t, mean = scenario.table, scenario.mean_arrivals
    plain = linprog(
        np.concatenate([t.delay_weight, t.delay_weight + t.aes_penalty, t.drop_weight]),
        A_ub=[np.concatenate([t.otp_bits, t.aes_bits, 0 * mean])],
        b_ub=[scenario.mean_supply_bits],
        A_eq=np.tile(np.eye(len(t)), 3),
        b_eq=mean,
        bounds=[(0, top) for top in (*mean, *mean * (t.aes_bits > 0), *mean * (1 - t.quota))],
    )
    bound = fluid_bound(scenario)
    assert bound.feasible == plain.success
    assert bound.cost == (pytest.approx(plain.fun, abs=1e-8) if plain.success else None)
    assert check_certificate(bound.certificate, scenario).valid


def test_prices_are_the_derivatives_of_the_cost():
    scenario = lq.load_scenario("stationary").override(
        {"keys.supply": {"kind": "constant", "rate_bps": 40}}
    )
    bound, step = fluid_bound(scenario), 1e-4

    def slope(path, value):
        return (fluid_bound(scenario.override({path: value})).cost - bound.cost) / step

    assert bound.key_price_per_bit == pytest.approx(-slope("keys.supply.rate_bps", 40 + 10 * step))
    assert bound.key_price_per_bit > 0
    assert bound.classes["Low"].quota_price == pytest.approx(slope("classes.Low.quota", 0.5 + step))
    assert bound.classes["Low"].quota_price > 0
    assert bound.classes["High"].quota_price == pytest.approx(
        slope("classes.High.quota", 0.9 + step), abs=1e-8
    )


def test_the_condition_holds_with_equality():
    scenario = TINY.override({"keys.supply": {"kind": "constant", "rate_bps": 10.45}})
    assert average_condition(scenario).otp.margin_bps == 0
    assert fluid_bound(scenario).cost == pytest.approx(0.4 * (0.065 + 3.5) + 0.7 * (0.0125 + 1.5))


def test_regimes_and_remedies():
    outage = average_condition("vpp50").regimes["outage"]
    assert outage.bridged_s == pytest.approx(4e6 / (outage.otp.demand_bps - 1200))
    short = TINY.override({"classes.Bulk.quota": 1})
    assert average_condition(short).remedies[-1] == "lower the quota of Bulk from 1 to 0.847"
    assert average_condition(short.override({"classes.Bulk.quota": 0.847})).otp.holds
    assert not average_condition(short.override({"classes.Bulk.quota": 0.848})).otp.holds


@pytest.mark.parametrize(
    "tamper",
    [
        lambda data: data.update(value=data["value"] + 1e-6),
        lambda data: data.update(claim="infeasible"),
        lambda data: data["evidence"].update(key_price=0.1),
        lambda data: data["evidence"].update(key_price=1e300),
        lambda data: data["evidence"].update(quota_multipliers=[-1, 0]),
        lambda data: data["evidence"].update(quota_multipliers=[0]),
        lambda data: data["evidence"].clear(),
    ],
)
def test_a_saved_certificate_holds_and_a_tampered_one_does_not(tmp_path, tamper):
    path = tmp_path / "certificate.json"
    fluid_bound(TINY).certificate.save(path)
    assert check_certificate(Certificate.load(path), TINY).valid
    tamper(data := json.loads(path.read_text()))
    path.write_text(json.dumps(data))
    assert not check_certificate(Certificate.load(path), TINY).valid


def test_the_exported_lp_has_the_same_value(tmp_path):
    write_mps(fluid_program("stationary").problem(), tmp_path / "fluid.mps")
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(tmp_path / "fluid.mps"))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(2.0975)
