"""Sizes on networks and with key lifetimes, against closed forms."""

import json
import math
from itertools import pairwise

import pytest
from hypothesis import assume, given, strategies as st

from analysis.sizing.axes import least_mean_bps
from analysis.sizing.runner import frontier, size
from analysis.sizing.section import sizing_section
from analysis.sizing.target import Target
from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import scenario_to_yaml
from lyapunov_qkd.scenario.trace import make_trace
from oracle.certificate import check_certificate
from tests.sizing.links import PER_TERMINAL, QUICK, constant, steady, triangle
from tests.strategies import networks, seeded


def through_outage(seconds, link=None):
    return Target(outage_s=seconds, outage_link=link, share_of_runs=0.5, confidence=0.75)


def brackets(answer, needed, within=0.02):
    low, high = needed * (1 - within), needed * (1 + within)
    return low <= answer.lower_bound <= answer.sufficient <= high


def test_one_link_must_make_up_what_the_detour_lacks():
    answer = size(triangle(100, 900, 400), "key-rate", target=QUICK, link="A-C", hardest_run=False)
    assert brackets(answer, 1000 - 400)
    assert answer.long_run_bps == pytest.approx(600)
    assert answer.settings.keys() == {"links.A-C.supply.rate_bps"}


def test_a_common_factor_brings_the_maximum_flow_up_to_the_demand():
    answer = size(triangle(100, 900, 400), "key-rate", target=QUICK, hardest_run=False)
    assert brackets(answer, 2 * 1400)
    assert answer.factor == pytest.approx(2, rel=0.02)
    assert answer.long_run_bps == pytest.approx(2800)
    assert answer.links == pytest.approx({"A-C": 200, "A-B": 1800, "B-C": 800}, rel=0.02)


def test_a_store_bridges_only_what_cannot_go_round_the_outage():
    scenario = triangle(9000, 9000, 400)
    answer = size(scenario, "store", target=through_outage(10, "A-C"), link="A-C")
    assert brackets(answer, 10 * (1000 - 400) - 300)  # B-C has 300 bits in store
    assert answer.conflict.links == ("A-C", "B-C")
    assert "a store on A-C of 5," in sizing_section([answer]).conclusions[0]


def test_a_store_that_cannot_help_points_to_the_links_that_are_short():
    scenario = triangle(0, 9000, 400)  # nothing gets past B-C's 400 bit/s
    answer = size(scenario, "store", target=QUICK, link="A-B", hardest_run=False)
    assert answer.attainable is False
    assert "Key runs short on A-C and B-C" in " ".join(sizing_section([answer]).caveats)


def test_with_every_link_out_the_two_routes_share_the_outage():
    answer = size(triangle(9000, 9000, 9000), "store", target=through_outage(10), hardest_run=False)
    assert brackets(answer, 3 * 10_000 / 2)
    assert answer.sufficient == sum(keys.capacity_bits for keys in answer.sized().stores)


def test_no_size_of_a_link_helps_a_bottleneck_elsewhere():
    answer = size(triangle(100, 900, 400), "key-rate", target=QUICK, link="A-B", hardest_run=False)
    assert (answer.attainable, answer.sustainable, answer.long_run_bps) == (False, False, math.inf)
    assert answer.bottleneck == ("A-C", "B-C")
    assert "the bottleneck (A-C and B-C) gives 500 of" in sizing_section([answer]).caveats[0]


def test_initial_key_counts_only_for_its_lifetime():
    keys = {"capacity_bits": 10**6, "initial_bits": 10**6, "lifetime_s": 12}
    answer = size(steady(constant(3000), duration_s=40, **keys), "key-rate", target=QUICK)
    assert brackets(answer, 1000 * (40 - 12) / 40)
    assert not answer.sustainable


def test_no_store_bridges_an_outage_that_outlasts_the_key():
    scenario = steady(constant(3000), lifetime_s=12, duration_s=40)
    assert brackets(size(scenario, "store", target=through_outage(10)), 10_000)
    hopeless = size(scenario, "store", target=through_outage(13))
    assert hopeless.attainable is False
    assert "lifetime" in sizing_section([hopeless]).caveats[0]


def test_sites_keep_a_terminal_each_and_a_class_stands_for_its_flows():
    only = steady(constant(0), 0.0, PER_TERMINAL).to_dict()["classes"]
    scenario = triangle(3300, 9000, 1200).override(
        {"classes": only, "hub": "A", "sites": ["B", "C"], "clusters": 2, "terminals": 2}
    )
    target = Target(["Only"], share_of_runs=0.5, confidence=0.75)
    answer = size(scenario, "terminals", target=target, hardest_run=False)
    assert (answer.sufficient, answer.upper_bound) == (9, 9)  # C has four, and 4,500 bit/s


def test_a_size_holds_over_every_route_unless_max_routes_is_set():
    """The eight shortest routes share one link of 100 bit/s, and the ninth has 5,000."""
    rates_bps = {("A", "G"): 100} | dict.fromkeys(pairwise("AXYZC"), 5000)
    rates_bps |= {ends: 5000 for n in "12345678" for ends in [("G", f"M{n}"), (f"M{n}", "C")]}
    links = [
        {"between": list(ends), "capacity_bits": 300, "initial_bits": 0, "supply": constant(bps)}
        for ends, bps in rates_bps.items()
    ]
    scenario = triangle(1, 1, 1).override({"links": links, "duration_s": 20})
    every, eight = (
        size(one, target=QUICK, policies=["priority"], hardest_run=False)
        for one in (scenario, scenario.override({"max_routes": 8}))
    )
    assert brackets(every, every.current * 1000 / 5100)
    assert brackets(eight, every.current * 1000 / 100)
    assert not every.to_dict()["caveats"]
    assert "max_routes" in eight.to_dict()["caveats"][0]


def test_the_frontier_of_one_link():
    scenario = triangle(9000, 9000, 400)
    curve = frontier(scenario, [1000, 9000], target=through_outage(10, "A-C"), link="A-C")
    assert curve.stores_bits == [1000, 9000]
    assert [point.attainable for point in curve.points] == [False, True]


@seeded(5)
@given(networks(lifetimes=(None, 0.3), key_sizes=(None, 2)), st.sampled_from(["key-rate", "store"]))
def test_the_bound_is_certified_and_below_a_size_that_works(scenario, quantity):
    assume(scenario.table.quota.any())
    link = scenario.link_names[-1] if len(scenario.classes) % 2 else None
    answer = size(scenario, quantity, target=QUICK, most_runs=3, link=link, hardest_run=False)
    for certificate in answer.certificates.values():
        assert check_certificate(certificate, answer.sized(refuted=True)).valid
    if answer.sufficient is not None:
        assert answer.lower_bound <= answer.sufficient
        runs = [simulate(answer.trace(seed), answer.scheduler) for seed in range(answer.runs)]
        assert answer.failed_seeds == tuple(run.seed for run in runs if not run.quotas_met)
    assert sizing_section([answer]).conclusions


def test_the_least_mean_rate_passes_from_one_bottleneck_to_the_next():
    assert least_mean_bps(triangle(0, 0, 0), (0, 1, 2)) == pytest.approx(1500)
    assert least_mean_bps(triangle(1000, 5, 5), (1,)) == 0


def test_an_outage_falls_on_the_named_link_alone():
    scenario, target = triangle(100, 900, 400), through_outage(10, "A-B")
    written = make_trace(scenario.override(target.settings(scenario))).supply_bits
    assert (written == 0).sum(axis=0).tolist() == [0, 100, 0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: size(s, link="A-D"), "choose from A-C, A-B, B-C"),
        (lambda s: size(s, target=through_outage(1, "D")), "no link is named 'D'"),
        (lambda s: size(s, "terminals", link="A-C"), "belong to no link"),
        (lambda s: Target(outage_link="A-C"), "needs a length"),
    ],
)
def test_bad_requests_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(triangle(1, 1, 1))


def test_the_command_writes_a_network_that_can_be_replayed(lqkd, tmp_path):
    (tmp_path / "net.yaml").write_text(scenario_to_yaml(triangle(9000, 9000, 400)))
    flags = "--for store --link A-C --outage 10 --outage-link A-C --share 0.5 --policy priority"
    answer = json.loads(lqkd("size", "net.yaml", *flags.split(), "--json", "--out", "out").out)
    assert answer["lower_bound"] <= 5700 <= answer["sufficient"] == answer["links"]["A-C"]
    assert simulate(
        load_scenario(tmp_path / "out/sizing/store/sufficient.yaml"), "priority"
    ).quotas_met


@pytest.mark.parametrize(
    "command",
    [
        "size --share 0.5 --policy priority --out out",
        "explain --policy priority --out out",
        "check",
        "bound --kind fluid",
        "simulate --policy priority --seeds 1",
    ],
)
def test_every_answer_says_once_that_max_routes_restricts_it(lqkd, tmp_path, command):
    scenario = triangle(2000, 2000, 2000).override({"duration_s": 2, "max_routes": 1})
    (tmp_path / "net.yaml").write_text(scenario_to_yaml(scenario))
    (name, *flags), (caveat,) = command.split(), scenario.route_caveats
    assert lqkd(name, "net.yaml", *flags).out.count(caveat) == 1
    assert lqkd(name, "net.yaml", *flags, "--json").json["caveats"].count(caveat) == 1
    if "--out" in flags:
        assert "the scenario sets max_routes" in (tmp_path / "out/report.html").read_text()
    assert "sets max_routes" not in lqkd(name, "net.yaml", *flags, "--set", "max_routes=2").out
