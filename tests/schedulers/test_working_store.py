"""More store, and more key in it, must not cost more under the defaults."""

from dataclasses import replace

import numpy as np
import pytest

import lyapunov_qkd as lq
from analysis import tune
from lyapunov_qkd.schedulers.scales import usable_link_bits
from lyapunov_qkd.schedulers.working_store import for_the_long_run, working_link_bits
from oracle import fluid_bound
from tests.schedulers.runs import assert_same_decisions

PLANT = lq.load_scenario("vpp50").override({"keys.initial_bits": 1_000_000})
VAST = PLANT.override({"keys.capacity_bits": 4 * 10**9})
GUARDING = ("dpp", "key-aware", "priority-aes", "priority-reserve")


def run_with(trace, policy, **keys):
    return lq.simulate(replace(trace, scenario=trace.scenario.with_stores(**keys)), policy)


@pytest.fixture(scope="module")
def trace():
    return lq.make_trace(PLANT, 1000)


@pytest.mark.parametrize("policy", GUARDING)
def test_a_thousand_times_the_store_costs_no_more(trace, policy):
    usual, *larger = (
        run_with(trace, policy, capacity_bits=n * 2_000_000) for n in (1, 10, 100, 1000)
    )
    assert all(run.cost < usual.cost and run.quotas_met >= usual.quotas_met for run in larger)


@pytest.mark.parametrize("policy", GUARDING)
@pytest.mark.parametrize(
    ("scenario", "initial_bits"),
    [
        ({"extends": "vpp50", "terminals": 60, "duration_s": 300}, 10**6),
        ({"extends": "tiny", "duration_s": 60}, 12),
    ],
)
def test_a_short_run_saves_no_key_for_after_its_end(scenario, initial_bits, policy):
    traces = [lq.make_trace(scenario, seed) for seed in range(1000, 1004)]
    costs = [
        sum(
            run_with(trace, policy, capacity_bits=n * initial_bits, initial_bits=initial_bits).cost
            for trace in traces
        )
        for n in (1, 4, 30, 1000)
    ]
    assert (costs <= 1.01 * np.minimum.accumulate(costs)).all()


def test_an_endless_run_saves_for_the_droughts_of_the_whole_cycle():
    short, dpp = VAST.override({"duration_s": 60}), lq.get_scheduler("dpp")
    outage_bits = 180 * (VAST.mean_arrivals @ VAST.table.cheapest_bits) / VAST.slot_s
    assert dpp.resolved(short).target_bits < outage_bits < for_the_long_run(dpp, short).target_bits
    assert for_the_long_run(dpp.with_parameters(V=5), short).target_bits is None


def test_key_aware_sheds_an_overload_before_a_large_store_runs_dry():
    scenario = lq.load_scenario("tiny").override({"keys.capacity_bits": 10**6})
    run = lq.simulate(scenario.with_stores(initial_bits=100), "key-aware", seed=1000)
    assert run.classes["Urgent"].discarded == 0
    assert run.cost == pytest.approx(fluid_bound(scenario).cost, abs=0.015)


@pytest.mark.parametrize("policy", [*GUARDING, "quota-first"])
def test_more_initial_key_costs_no_more(trace, policy):
    runs = [
        run_with(trace, policy, capacity_bits=4 * 10**9, initial_bits=n * 10**6)
        for n in (1, 10, 100, 1000)
    ]
    assert (np.diff([run.cost for run in runs]) <= 0).all()
    assert all(c.discarded == 0 for c in runs[-1].classes.values())
    if policy != "quota-first":  # which takes AES however much key there is
        assert runs[-1].cost == pytest.approx(lq.simulate(trace, "ideal").cost)


@pytest.mark.parametrize("policy", ["dpp", "priority-aes"])
def test_one_vast_store_in_a_network_is_not_filled(policy):
    sites = lq.load_scenario("vpp50-sites")
    trace, stores = lq.make_trace(sites, 1000), np.full(len(sites.stores), 10**6)
    usual = lq.simulate(trace, policy)
    stores[0] = 10**9
    run = run_with(trace, policy, capacity_bits=stores, initial_bits=500_000)
    assert list(run.parameters["target_bits"]) == [sites.link_names[0]]
    assert run.cost < 1.05 * usual.cost  # filling the working store once takes some AES


@pytest.mark.parametrize(
    "preset",
    ["tiny", "tiny-balanced", "stationary", "balanced", "vpp50", "vpp50-sites", "vpp200"],
)
def test_a_presets_store_works_as_a_whole(preset):
    scenario = lq.load_scenario(preset)
    assert (working_link_bits(scenario, scenario.slots) >= usable_link_bits(scenario)).all()


def test_given_parameters_are_of_the_whole_store():
    assert lq.get_scheduler("dpp", V=5).resolved(VAST).target_bits is None
    aes, scheme = (
        lq.get_scheduler(name, low_share=0.5).prepared(VAST)
        for name in ("priority-aes", "key-aware")
    )
    assert aes.low_bits[0] == scheme.low_bits == 2 * 10**9


@pytest.mark.parametrize("policy", [*GUARDING, "quota-first"])
def test_the_reported_parameters_repeat_the_run(policy):
    short = VAST.override({"duration_s": 600})
    run = lq.simulate(short, policy, record=True)
    assert_same_decisions(run, lq.simulate(short, policy, record=True, **run.parameters))


def test_the_deficit_below_a_target_obeys_the_theorems_inequality():
    scenario = lq.load_scenario("tiny").override({"keys.capacity_bits": 500, "duration_s": 600})
    history = lq.simulate(scenario, "dpp", V=30, sigma=1, target_bits=40, record=True).history
    deficit = np.maximum(0, 40 - history.store_bits)
    net_bits = history.sent_otp @ scenario.table.otp_bits - history.trace.supply_bits
    assert (deficit[1:] <= np.maximum(0, deficit + net_bits)[:-1]).all()
    refusing = history.refused[:-1, 1] > 0  # admission sees the next slot's store and debt
    worth = 30 * (2 - 0.05) + history.virtual_queue[1:, 1]
    np.testing.assert_array_equal(
        refusing, (history.trace.arrivals[:-1, 1] > 0) & (worth <= 3 * deficit[1:])
    )
    assert refusing.any()


def markov(leaving):
    states = [{"values": [bits], "probs": [1]} for bits in (100, 0)]
    rows = [[1 - leaving, leaving], [leaving, 1 - leaving]]
    return {"kind": "markov", "states": states, "transitions": rows}


@pytest.mark.parametrize(
    ("supply", "dry_slots"),
    [
        ({"kind": "sequence", "values": [0] * 300 + [10**4] + [0] * 700}, 1000),
        ({"kind": "pmf", "values": [0, 10**4], "probs": [0.999, 0.001]}, 2 * 1000),
        (markov(0.001), 2 * 1000),
        ({"kind": "regimes", "rate_bps": 1000, "outage_share": 0}, 1800),
    ],
)
def test_the_working_store_bridges_a_long_drought_twice(supply, dry_slots):
    def working_bits(supply):
        changes = {"keys.capacity_bits": 10**9, "keys.supply": supply}
        return working_link_bits(lq.load_scenario("tiny").override(changes), np.inf)[0]

    steady = working_bits({"kind": "sequence", "values": [100]})
    assert working_bits(supply) - steady == pytest.approx(2 * 2.9 * dry_slots, abs=1)


def test_tuning_V_keeps_the_target():
    short = VAST.override({"duration_s": 60})
    found = tune(short, "dpp", space={"V": None}, budget=10, tuning_seeds=1, seeds=1)
    assert found.scheduler.target_bits == working_link_bits(short, short.slots)[0]


@pytest.mark.parametrize("policy", GUARDING)
def test_a_link_that_never_runs_short_needs_no_aes(policy):
    steady = {"keys.supply": {"kind": "constant", "rate_bps": 60_000}, "keys.capacity_bits": 10**7}
    scenario = lq.load_scenario("vpp50").override(steady)
    run, ideal = (lq.simulate(scenario, name, seed=1000) for name in (policy, "ideal"))
    assert run.cost == pytest.approx(ideal.cost)
