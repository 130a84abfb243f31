"""Networks with more routes than a scheduler's list starts with."""

from pathlib import Path

import numpy as np
import pytest

import oracle
from analysis.explanations.section import gap_section
from analysis.explanations.split import explain
from analysis.feasibility.check import check_feasibility
from benchmarks.networks import flow, mesh, one_flow, random_flows, scenario_on, several_flows
from lyapunov_qkd import load_scenario, make_trace, simulate
from oracle import check_certificate, fluid_bound, hindsight_bound
from tests.oracle.test_network_bounds import plain_hindsight

WEAK = load_scenario(Path(__file__).parents[1] / "cases/shared-weak-link.yaml").override(
    {"duration_s": 60}
)
EIGHT = WEAK.override({"max_routes": 8})


def test_a_ninth_route_is_found_by_the_bounds_and_by_dpp():
    assert fluid_bound(WEAK).cost == pytest.approx(1.0)  # each of 100 messages waits a slot
    assert hindsight_bound(WEAK).cost == pytest.approx(59 / 60, rel=1e-3)
    assert simulate(WEAK, "dpp").cost < 1.5
    assert oracle.quota_feasibility(WEAK).feasible
    assert not WEAK.route_caveats


def test_only_max_routes_restricts_the_problem_and_then_the_answer_says_so():
    bound = fluid_bound(EIGHT, quotas=False)
    assert bound.cost == pytest.approx(90 + 10 * 0.01)
    assert oracle.quota_feasibility(EIGHT).feasible is False
    (said,) = EIGHT.route_caveats
    assert "first 8 routes" in said
    assert bound.to_dict()["caveats"] == list(hindsight_bound(EIGHT).caveats) == [said]
    assert said in bound._repr_html_().replace("&#x27;", "'")
    assert oracle.average_condition(EIGHT).caveats == (said,)
    assert oracle.program(EIGHT, "fluid").solve().caveats == (said,)
    assert said in gap_section(explain(EIGHT)).caveats
    assert "first 8 routes" in check_certificate(bound.certificate, EIGHT).reason
    assert not WEAK.override({"max_routes": 9}).route_caveats  # there are no more


@pytest.mark.parametrize("solve", [fluid_bound, hindsight_bound])
def test_a_claim_about_every_route_is_checked_on_every_route(solve):
    proof = solve(EIGHT, quotas=False).certificate
    marked = proof.model_copy(update={"evidence": {**proof.evidence, "every_route": True}})
    assert not check_certificate(marked, WEAK).valid
    assert solve(WEAK).certificate.evidence["every_route"]


def test_the_loss_of_a_link_leaves_every_other_route():
    losses = check_feasibility(WEAK).losses
    assert [loss.link for loss in losses if loss.breaks_quotas] == list(WEAK.link_names[-4:])
    assert losses[0].otp.cover == pytest.approx(50_000 / 9000)
    assert not any(loss.cut_off or loss.unrouted for loss in losses)


@pytest.mark.parametrize("per_s", [0, 1])
def test_the_list_has_a_way_round_a_link_that_mean_rates_can_do_with(per_s):
    light = WEAK.override({"classes.Setpoint.arrivals.values": [per_s]})
    assert light.network.routes[-1].nodes == ("Control", "R1", "R2", "R3", "Plant")


@pytest.mark.parametrize("seed", range(3))
def test_one_flow_gets_the_maximum_flow(seed):
    graph = mesh(12, 36, seed)
    feasible, carried = one_flow(graph, *sorted(graph, key=graph.degree)[-2:], slots=600)
    assert feasible == pytest.approx(1, abs=1e-9)
    assert carried >= 0.98


@pytest.mark.parametrize("seed", range(4))
def test_with_several_flows_the_bounds_equal_an_lp_on_edges(seed):
    graph = mesh(10, 22, seed)
    scenario = scenario_on(graph, random_flows(graph, 4, seed), 3)
    scenario = scenario.with_stores(key_size_bits=np.resize([1, 4, 16][: seed + 1], 22).tolist())
    assert several_flows(scenario) == pytest.approx((1, 1), abs=1e-7)
    assert oracle.program(scenario, "fluid").solve().cost == pytest.approx(
        fluid_bound(scenario).cost  # so the schedulers' list carries it
    )


def outages(seed):
    """Links fail at random, so that a run needs routes that the mean rates do not."""
    graph, rng = mesh(7, 15, seed), np.random.default_rng(seed)
    flows = [flow(0, 1, 2, deadline_ms=2000), flow(2, 3, 3, aes_key_bits=3, aes_penalty=0.4)]
    supplies = [
        {"kind": "sequence", "values": row.tolist()} for row in 60 * (rng.random((15, 12)) < 0.5)
    ]
    return scenario_on(graph, flows, 12).with_stores(
        supply=supplies, key_size_bits=rng.choice([1, 4], 15).tolist(), capacity_bits=4
    )


@pytest.mark.parametrize("seed", [0, 2])
def test_hindsight_finds_routes_that_the_list_lacks(seed):
    scenario = outages(seed)
    bound = hindsight_bound(scenario, tolerance=0)
    assert bound.status == "optimal"
    assert bound.cost == pytest.approx(plain_hindsight(make_trace(scenario), False), abs=1e-7)
    assert set(bound.run.scenario.network.routes) > set(scenario.network.routes)
    assert oracle.program(scenario, "hindsight").solve().cost == pytest.approx(bound.cost)
    run, found = simulate(scenario, "dpp"), explain(scenario, "dpp")
    assert sum(found.parts.values()) == pytest.approx(run.cost - found.bound, abs=1e-9)


def test_links_with_no_key_do_not_let_the_prices_run_away():
    scenario = Path(__file__).parents[1] / "cases/dead-links.yaml"
    bound = hindsight_bound(scenario, seed=1000, quotas=True, replay=False)
    assert bound.cost == pytest.approx(0.780556, rel=1e-3)  # by an LP on edges


def test_a_run_that_costs_nothing_has_the_bound_zero():
    """The LP's own cost may then round to just below zero."""
    free = load_scenario(Path(__file__).parents[1] / "cases/free-of-cost.yaml")
    assert {hindsight_bound(free, seed=seed).cost for seed in (0, 3, 13)} == {0}
