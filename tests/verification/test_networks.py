"""The theorem for `dpp` on networks, and the claims where key expires or comes in whole keys."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from analysis.bounds.drift import dpp_constant, not_iid, pad_bits_by_link
from analysis.verification.assumptions import has_long_run
from analysis.verification.claims.drift import drift_plus_penalty
from analysis.verification.claims.stability import delivered, shares_by_class
from analysis.verification.claims.timeouts import constructed_scenarios
from analysis.verification.constants import frame_slots, multi_slot_constant, quota_margin
from analysis.verification.loads import at_load, load_of
from analysis.verification.results import Verdict
from analysis.verification.runner import CLAIMS, examine, verify
from analysis.verification.searching import simplifications
from analysis.verification.system import Environment, SamplingPlan
from lyapunov_qkd import InputError, load_scenario, make_trace, simulate
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.simulation.paired import labelled
from tests.analysis.test_network_long_run import joined, one_link
from tests.strategies import networks, seeded

RELAY = load_scenario(Path(__file__).parents[1] / "cases" / "relay.yaml")
THEOREMS = "stability", "quotas", "cost-gap", "backlog-scaling"


@seeded(25)
@given(networks(key_sizes=(None, 2)))
def test_dpp_keeps_within_the_least_bound_in_every_slot_that_is_not_short(scenario):
    history = simulate(scenario, "dpp", V=3, sigma=2, record=True).history
    left, right, paid = drift_plus_penalty(history, 3, 2)
    assert (left <= right + 1e-7)[paid].all()


def test_routing_by_other_prices_breaks_that_bound():
    scenario, sigmas = RELAY.override({"duration_s": 300}), np.array([3, 6, 1.5])

    def excess(scales):
        scales = dict(zip(RELAY.link_names, scales, strict=True))
        history = simulate(scenario, "dpp", V=2, sigma=3, sigma_scales=scales, record=True).history
        left, right, paid = drift_plus_penalty(history, 2, sigmas)
        assert paid.mean() > 0.9
        return (left - right)[paid].max()

    assert excess(sigmas / 3) == pytest.approx(0, abs=1e-8)
    assert excess([1, 1, 1]) > 0.1


def test_the_constant_matches_the_moments_of_a_trace_whose_flows_share_one_draw():
    changes = {"terminals": 3, "clusters": 3, "sites": ["Site", "Relay", "Site"], "max_routes": 1}
    data = RELAY.to_dict() | changes | {"duration_s": 40_000}
    data["links"] = data["links"][1:]  # both sites' flows take the first of these
    data["classes"][2]["arrivals"] = {"kind": "pmf", "values": [0, 9], "probs": [0.8, 0.2]}
    scenario, sigmas = load_scenario(data), np.array([2, 5])
    trace, quota = make_trace(scenario), scenario.table.quota
    demand = trace.arrivals @ pad_bits_by_link(scenario)
    sampled = (trace.arrivals**2 @ (1 + quota**2)).mean()
    sampled += ((demand**2 + trace.supply_bits**2) / sigmas**2).sum(axis=1).mean()
    assert not not_iid(scenario)
    assert dpp_constant(scenario, sigmas) == pytest.approx(sampled / 2, rel=0.01)


def test_the_multi_slot_constant_of_disjoint_links_is_the_sum_of_theirs():
    cycles = [9, 9, 0, 0], [3, 0]
    parts = [
        load_scenario(name).override({"keys.supply": {"kind": "sequence", "values": values}})
        for name, values in zip(("stationary", "tiny"), cycles, strict=True)
    ]
    network = joined(*parts)
    frame = frame_slots(network)
    apart = (
        multi_slot_constant(p, s, frame, [0, 1]).mean for p, s in zip(parts, (2, 5), strict=True)
    )
    assert multi_slot_constant(network, [2, 5], frame, [0, 1]).mean == pytest.approx(sum(apart))


def test_two_routes_leave_the_margin_of_one_link_with_their_key():
    ours, theirs = quota_margin(RELAY), quota_margin(load_scenario("balanced"))
    assert ours == pytest.approx(theirs)


def test_on_a_network_the_theorem_for_dpp_is_tested_and_those_of_one_store_are_not():
    scenario = RELAY.override({"schedulers": {"dpp": {"V": 1}}})
    plan = SamplingPlan(2048, variants=False, V=(0.125, 0.5, 2))
    pairs = [("dpp", claim) for claim in CLAIMS]
    found = {r.claim: r for r in examine(scenario, labelled("dpp"), pairs, plan)}
    for result in found.values():
        if result.claim in ("supply-condition", "zero-timeout"):
            assert result.verdict is Verdict.NOT_APPLICABLE
            assert "one key store, and here are 3 links" in result.reason
        else:
            assert result.verdict is Verdict.SUPPORTED, result.reason
            assert ("extension to a network" in result.statement) == (result.claim in THEOREMS)
    assert found["cost-gap"].finding("J - J_fluid <= B / V for dpp").verdict == "supported"


def test_a_scheduler_of_one_store_is_refused_by_name_unless_it_is_only_a_default():
    assert [r.policy for r in verify(RELAY, claims="zero-timeout", budget_slots=2048).claims] == [
        "dpp"
    ]
    with pytest.raises(InputError, match="key-aware reads a single key store"):
        verify(RELAY, "key-aware", "cost-gap", budget_slots=2048)


def test_a_bottleneck_at_load_one_refutes_stability_and_one_beyond_it_is_named():
    # The quotas need 3.45 bits a slot, of which the relay brings 1.5.
    direct = {"kind": "pmf", "values": [0, 3], "probs": [0.35, 0.65]}
    on_the_boundary = RELAY.override({"links.Hub-Site.supply": direct})
    assert verify(on_the_boundary, claims="stability", budget_slots=2048).claims[0].outcome == (
        "refuted (proved)"
    )
    beyond = on_the_boundary.override({"classes.Low.quota": 0.6})
    result = verify(beyond, claims="stability", budget_slots=2048).claims[0]
    assert result.verdict is Verdict.NOT_APPLICABLE
    assert "bottleneck, Hub-Site and Hub-Relay" in result.reason


@pytest.mark.parametrize(("rate_bps", "holds"), [(40, True), (45, False)])
def test_a_link_with_a_mean_of_its_own_in_each_run_must_not_straddle_two_prices(rate_bps, holds):
    swinging = load_scenario("vpp50").keys.supply
    swinging = swinging.model_copy(
        update={"rate_bps": rate_bps * swinging.rate_bps / 50_540}  # its mean over a cycle
    )
    alone = one_link("stationary", 4).override({"keys.supply": swinging, "duration_s": 3600})
    network = joined(alone, load_scenario("tiny")).override({"duration_s": 3600})
    assert has_long_run(Environment(network, SamplingPlan())).holds is holds


def test_a_lifetime_leaves_only_the_claims_whose_proofs_it_does_not_break():
    found = verify(
        load_scenario("tiny").override({"keys.lifetime_s": 0.3}), "dpp", budget_slots=2048
    )
    for claim in "supply-condition", *THEOREMS:
        assert found.result(claim).verdict is Verdict.NOT_APPLICABLE
        assert "Key expires" in found.result(claim).reason
    drift = found.result("drift-bound")
    assert [f.verdict for f in drift.findings] == [Verdict.SUPPORTED] * 2 + [Verdict.NOT_APPLICABLE]
    assert found.result("zero-timeout").finding("Real run, repaired").verdict is Verdict.SUPPORTED


def test_changed_scenarios_keep_to_whole_keys():
    scenario = load_scenario("stationary").override(
        {"keys.key_size_bits": 3, "keys.supply": {"kind": "constant", "rate_bps": 400}}
    )
    assert load_of(at_load(scenario, 1.25)) == pytest.approx(1.25, abs=1e-3)
    for constructed in constructed_scenarios(scenario):
        assert constructed.table.otp_bits.tolist() == [3, 3, 6]


def test_a_counterexample_on_a_network_shrinks_link_by_link():
    simpler = dict(simplifications(RELAY))
    assert simpler["links.Hub-Relay half"].network.capacity_bits.tolist() == [600, 300, 600]


def test_of_many_flows_the_evidence_leads_with_the_tightest_and_the_legend_has_the_classes():
    scenario = load_scenario("vpp50-sites")
    shares = dict.fromkeys(scenario.table.names, Estimate.exactly(1.0))
    shares["Log@Hill"] = Estimate.exactly(0.7)
    text = delivered(scenario, shares, list(shares))
    assert text.startswith("From the least to spare: Log@Hill delivers 0.7 against 0.7, Prot@")
    assert text.endswith("and 20 more.")
    drawn = {series.label: len(series.y) for series in shares_by_class(scenario, shares)}
    assert drawn == dict.fromkeys(["Prot", "Disp", "Meas", "Mkt", "Log"], 5)
