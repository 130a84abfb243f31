"""The dynamic programme against closed forms and plain value iteration."""

import numpy as np
import pytest

from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.simulation.key_values import key_values
from tests.planner.cases import DEAR_AND_CHEAP, SLOW_FADES, log_of, message_class, scenario_of


def at(values, state, level_bits):
    return values.prices[state][np.searchsorted(values.edges_bits, level_bits) - 1]


@pytest.mark.parametrize(("rate_bps", "price"), [(50, 1.0), (150, 0.1), (250, 0.0)])
def test_with_a_steady_supply_the_price_is_the_marginal_messages_worth(rate_bps, price):
    values = key_values(scenario_of(DEAR_AND_CHEAP, {"kind": "constant", "rate_bps": rate_bps}))
    assert at(values, "any time", 500) == pytest.approx(price, abs=2e-3)
    assert values.uses == {"send Dear": 1.0, "send Cheap": 0.1}


def test_prices_are_the_slopes_that_plain_value_iteration_finds():
    supply = {"kind": "pmf", "values": [0, 8], "probs": [0.5, 0.5]}
    classes = [message_class("A", key_bits=3, drop_weight=9), message_class("B", key_bits=3)]
    levels, spent = np.arange(25), np.arange(7)
    earned = np.minimum(spent, 3) * 3 + np.maximum(spent - 3, 0) / 3
    worth = np.zeros(25)
    for _ in range(3000):
        left = levels[:, None, None] + np.array([0, 8])[:, None] - spent
        worth = np.where(left >= 0, earned + worth[left.clip(0, 24)], -np.inf).max(2).mean(1)
    values = key_values(scenario_of(classes, supply, capacity_bits=24))
    ours = np.append(0, np.cumsum(values.prices["any time"] * np.diff(values.edges_bits)))
    assert np.interp(levels, values.edges_bits, ours) == pytest.approx(worth - worth[0], rel=0.02)


@pytest.mark.parametrize("lasts_s", [30, 70, 100, 130, 190])
def test_in_an_outage_a_bit_is_worth_the_chance_that_it_is_needed(lasts_s):
    # Dear earns 1 a bit and needs 100 bit/s, through an outage of 50 to 150 s.
    supply = {"kind": "regimes", "rate_bps": 1000, "outage_share": 0, "outage_length_s": [50, 150]}
    values = key_values(scenario_of(DEAR_AND_CHEAP[:1], supply, capacity_bits=20_000))
    chance = np.clip((150 - lasts_s) / 100, 0, 1)
    assert at(values, "outage for 0 s", 100 * lasts_s) == pytest.approx(chance, abs=0.05)


def test_prices_fall_with_the_level_and_stay_below_the_best_use():
    values = key_values("vpp50")
    for prices in values.prices.values():
        assert np.all(np.diff(prices) <= 1e-12)
        assert 0 <= prices[-1] <= prices[0] <= values.uses["send Prot"]
    assert at(values, "outage for 0 s", 2e6) > 100 * at(values, "normal for 0 s", 2e6)


def test_it_learns_the_size_and_interval_of_blocks(tmp_path):
    # A block pays for all of Dear and half of Cheap, if none is spent early or left to overflow.
    supply = log_of(tmp_path / "log.csv", "bits", [(60 * i, 9000) for i in range(101)])
    scenario = scenario_of(DEAR_AND_CHEAP, supply, 10_000, duration_s=6000, initial_bits=0)
    late = simulate(scenario, "planner", marks=[30_000]).between(30_000)
    assert late.classes["Dear"].discarded == 0
    assert late.cost == pytest.approx(0.5, rel=0.03)
    assert key_values(scenario).learned


def test_it_finds_the_price_of_a_quota_that_the_fluid_lp_calls_slack():
    """Policy iteration on (phase, K) with whole messages gives 5.18."""
    policy = key_values(SLOW_FADES)
    assert policy.quota_multipliers == pytest.approx({"High": 0, "Mid": 0, "Low": 5.18}, rel=0.01)
    good, _, none = policy.thresholds_bits.values()
    assert good["send Low"] < 100 < 1000 < none["send Low"] and none["send High"] == 0


def test_a_policy_keeps_its_prices_under_another_supply():
    policy = key_values(SLOW_FADES)
    steady = {"keys.supply": {"kind": "constant", "rate_bps": 290}, "duration_s": 60}
    other = load_scenario(SLOW_FADES).override(steady)
    for state, prices in key_values(other, policy.scheduler).prices.items():
        np.testing.assert_array_equal(prices, policy.prices[state])
    assert simulate(other, policy.scheduler).cost == 0


def test_a_run_leaves_the_kept_plan_as_it_was():
    scenario = load_scenario("vpp50").override({"keys.supply.rate_bps": 35_000})
    before = Planner().prepared(scenario).prices.copy()
    first = simulate(scenario, "planner", seed=1000)
    np.testing.assert_array_equal(Planner().prepared(scenario).prices, before)
    assert simulate(scenario, "planner", seed=1000).cost == first.cost
