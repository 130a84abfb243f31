"""Long-run values and sweeps on networks, against single links that must behave the same."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from analysis import evaluate, sweep, tune
from analysis.bounds.drift import dpp_constant
from analysis.longrun.cycles import at_long_run_rates, has_steady_state, why_no_long_run
from analysis.longrun.link_prices import optimal_link_prices
from analysis.longrun.store import busy_slot_bits
from analysis.tuning.section import scenario_lines
from lyapunov_qkd import InputError, load_scenario, simulate
from lyapunov_qkd.simulation.tilts import sources_of
from oracle.fluid.prices import optimal_key_prices
from oracle.fluid.solve import fluid_bound

CASES = Path(__file__).parents[1] / "cases"
RELAY = load_scenario(CASES / "relay.yaml")
QUICK = {"seeds": 6, "budget_slots": 12_000, "simulate": True}
DPP = {"V": 2, "sigma": 3}


def steady(bits):
    return {"kind": "constant", "rate_bps": 10 * bits}


def one_link(name, bits):
    """A preset with a steady supply, which is the same whatever its link is called."""
    return load_scenario(name).override({"keys.supply": steady(bits)})


def joined(*parts, more_links=()):
    """The scenarios side by side, each on a link of its own from one hub."""
    links, classes = [], []
    for number, part in enumerate(map(type(RELAY).to_dict, parts)):
        ends = {"between": ["Hub", f"Site{number}"]}
        links.append(part["keys"] | ends)
        classes += [spec | ends for spec in part["classes"]]
    return load_scenario({"duration_s": 1000, "classes": classes, "links": [*links, *more_links]})


def link(*ends, bits):
    return {"between": ends, "capacity_bits": 500, "supply": steady(bits)}


def test_a_link_on_no_route_changes_nothing():
    alone = one_link("stationary", 4)
    network = joined(alone, more_links=[link("Hub", "Idle", bits=7)])
    ours, theirs = (evaluate(each, "dpp", **QUICK, **DPP) for each in (network, alone))
    assert ours.settled
    assert ours.slots == theirs.slots
    for quantity in "cost", "backlog", "deficit_bits":
        assert getattr(ours.samples, quantity) == pytest.approx(getattr(theirs.samples, quantity))
    assert dpp_constant(network, 3) == pytest.approx(dpp_constant(alone, 3))


def test_two_disjoint_links_cost_the_sum_of_their_exact_costs():
    no_quota = {f"classes.{c.name}.quota": 0 for c in load_scenario("tiny").classes}
    first = load_scenario("tiny").override(no_quota)
    renamed = [c.model_copy(update={"name": f"Other{c.name}"}) for c in first.classes]
    second = first.override({"classes": renamed, "keys.supply": steady(1)})
    parts, network = (
        [evaluate(each, "dpp", **DPP) for each in (first, second)],
        joined(first, second),
    )
    found = evaluate(network, "dpp", **QUICK | {"seeds": 16}, **DPP)
    assert [part.method for part in parts] == ["exact", "exact"]
    assert found.cost.half_width < min(0.01 * found.cost.mean, found.plain_cost.half_width)
    total = sum(part.cost.mean for part in parts)
    assert found.cost.mean == pytest.approx(total, abs=2 * found.cost.half_width)
    for part, deficit in zip(parts, found.link_deficit_bits.values(), strict=True):
        assert deficit.mean == pytest.approx(part.deficit_bits.mean, rel=0.03)


def test_a_link_without_supply_lends_the_long_run_nothing():
    alone = one_link("stationary", 4)
    dead = link("Hub", "Site0", bits=0) | {"name": "Dead", "capacity_bits": 10**6}
    ours = evaluate(joined(alone, more_links=[dead]), "dpp", **QUICK, **DPP)
    assert ours.settled
    assert ours.samples.cost == pytest.approx(evaluate(alone, "dpp", **QUICK, **DPP).samples.cost)


def test_a_route_that_cannot_pay_blocks_the_slot_although_another_sends_the_message():
    message = {"name": "M", "critical": True, "deadline_ms": 100, "key_bits": 4, "drop_weight": 9}
    message |= {"between": ["A", "B"], "arrivals": {"kind": "sequence", "values": [1]}}
    message |= {"delay_weight": 0}
    # The small store looks cheap even when it is empty, and pays for one message in four.
    small = link("A", "B", bits=1) | {"name": "Small", "capacity_bits": 4}
    links = [small, link("A", "B", bits=3) | {"name": "Large"}]
    network = load_scenario({"duration_s": 100, "classes": [message], "links": links})
    settings = {"V": 100, "sigma": 1, "sigma_scales": {"Small": 100}}
    found = evaluate(network, "dpp", **QUICK, **settings)
    assert (found.short_share.mean, found.delivered_share["M"].mean) == (0, 1)
    assert found.blocked_share.mean > 0
    assert found.ran_short


@pytest.mark.parametrize("bits", [4, 4.5, 9])
def test_each_disjoint_link_has_the_prices_of_that_link_alone(bits):
    first, second = one_link("stationary", bits), load_scenario("tiny")
    found = optimal_link_prices(joined(first, second))
    expected = np.array([optimal_key_prices(first), optimal_key_prices(second)])
    assert np.column_stack([found.lowest, found.highest]) == pytest.approx(expected)


def test_two_equal_links_in_series_share_one_price_in_any_way():
    alone = one_link("stationary", 4)
    classes = [spec | {"between": ["A", "C"]} for spec in alone.to_dict()["classes"]]
    links = [link("A", "B", bits=4), link("B", "C", bits=4)]
    found = optimal_link_prices(
        load_scenario({"duration_s": 9, "classes": classes, "links": links})
    )
    price, _ = optimal_key_prices(alone)
    assert (found.lowest, found.highest) == (pytest.approx([0, 0]), pytest.approx([price] * 2))
    assert found.central.sum() == pytest.approx(price)


def test_the_gap_to_the_network_fluid_bound_falls_as_one_over_v():
    found = sweep(RELAY, grow_store=True, V=[0.5, 1, 2, 4], seeds=8, budget_slots=60_000)
    assert found.optimal_cost == pytest.approx(fluid_bound("balanced").cost)
    assert found.link_prices["Hub-Relay"] == pytest.approx(
        optimal_key_prices(load_scenario("balanced"))
    )
    assert found.law.shape == "power"
    assert found.law.exponent.mean == pytest.approx(-1, abs=0.15)
    assert all(not p.ran_short and 0 < p.gap.high < found.B / p.V for p in found.points)


def test_a_store_whose_key_expires_cannot_grow():
    with pytest.raises(InputError, match="leave out lifetime_s"):
        sweep(load_scenario("balanced").override({"keys.lifetime_s": 5}), grow_store=True)


def test_a_busy_slot_is_counted_in_whole_keys():
    assert busy_slot_bits(RELAY.with_stores(key_size_bits=[1, 3, 8])).tolist() == [14, 24, 48]


def test_every_link_and_flow_is_seen_through_to_its_process(tmp_path):
    (log := tmp_path / "log.csv").write_text("time_s,messages\n0,10\n1,30\n")
    arrivals = {"kind": "log", "file": log, "repeat": True}
    changes = {"terminals": 4, "clusters": 2, "sites": ["Site", "Relay"], "duration_s": 1000}
    data = RELAY.to_dict() | changes
    rare = {"kind": "pmf", "values": [0, 1], "probs": [0.9999, 0.0001]}
    data["classes"][1]["arrivals"] = rare
    sites = load_scenario(data)
    assert has_steady_state(sites)
    shared = next(source for source in sources_of(sites) if source.model.probs[0, 0] == 0.9999)
    assert shared.shares[2:4].tolist() == [0.5, 0.5] and shared.shares.sum() == 1
    logged = sites.override({"classes.High.arrivals": arrivals, "duration_s": 1})
    assert at_long_run_rates(logged).mean_arrivals[:2] == pytest.approx([1, 1])
    cut = sites.override({"links.Hub-Relay.cut_off_s": [1, 2]})
    assert "links.Hub-Relay.cut_off_s" in why_no_long_run(cut)


def test_the_long_run_with_a_lifetime_is_that_of_a_long_plain_run():
    scenario = load_scenario("stationary").override({"keys.lifetime_s": 0.5, "duration_s": 40_000})
    found = evaluate(scenario, "dpp", V=0.5, **QUICK)
    assert found.settled
    plain = simulate(scenario, "dpp", V=0.5, seed=50).cost
    assert found.cost.mean == pytest.approx(plain, abs=0.01 * plain + found.cost.half_width)


def test_moving_sigma_keeps_the_scale_of_each_link():
    triangle = load_scenario(CASES / "triangle.yaml")
    found = tune(triangle, "dpp", budget=10, tuning_seeds=1, seeds=1)
    assert found.trials[0].cost == simulate(triangle, "dpp").cost
    pasted = triangle.override(yaml.safe_load(scenario_lines(found)))
    assert simulate(pasted, "dpp").cost == found.best.cost
    sigma = found.trials[0].parameters["sigma"]
    swept = sweep(triangle, parameter="sigma", V=[sigma], seeds=1)
    assert swept.points[0].cost.mean == found.trials[0].cost


@pytest.mark.parametrize("command", [evaluate, tune])
def test_a_scheduler_of_one_store_is_refused_by_name(command):
    with pytest.raises(InputError, match="key-aware reads a single key store"):
        command(RELAY, "key-aware")
