"""What check, simulate, study and experiments say of a network, against figures worked by hand."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from analysis import check_feasibility, draw_links, plot_network, run_experiment, study
from analysis.feasibility.section import feasibility_section
from analysis.studies.inputs import StudyInputs, usual_seeds
from analysis.studies.network import link_use
from lyapunov_qkd import load_scenario, make_trace, simulate
from lyapunov_qkd.display.style import new_figure
from lyapunov_qkd.simulation.resilience import measure_resilience, with_worst_regimes
from oracle import hindsight_bound
from tests.sizing.links import constant, one_outage, steady, triangle

FILE = Path(__file__).parents[1] / "cases" / "triangle.yaml"
TRIANGLE = load_scenario(FILE)


def star(*rates_bps):
    """1,000 bit/s from A to each of B and C, on a link of its own."""
    only = triangle(0, 0, 0).to_dict()["classes"][0]
    links = [
        {"between": ["A", node], "capacity_bits": 300, "supply": constant(bps)}
        for node, bps in zip("BC", rates_bps, strict=True)
    ]
    classes = [only | {"name": f"to {node}", "between": ["A", node]} for node in "BC"]
    return load_scenario({"duration_s": 2, "classes": classes, "links": links})


def test_check_names_the_bottleneck_and_the_links_that_cannot_be_lost(lqkd):
    found = json.loads(lqkd("check", str(FILE), "--json").out)
    assert found["tightest"]["links"] == {"Hub-North": 1, "Hub-South": 1}
    assert (found["supply_bps"], found["quota_demand_bps"]) == pytest.approx((75, 47.2))
    assert found["bottlenecks"] == []
    losses = {loss["link"]: loss for loss in found["link_losses"]}
    assert [loss["breaks_quotas"] for loss in losses.values()] == [True, False, True]
    assert losses["North-South"]["starved"] == ["Trip", "Archive"]
    assert losses["North-South"]["cover"] == pytest.approx(15 / 22.2)


def test_every_bottleneck_that_is_short_is_named_with_its_flows():
    found = check_feasibility(star(900, 500))
    assert [(*b.links, *b.flows, b.margin_bps) for b in found.bottlenecks] == [
        ("A-C", "to C", pytest.approx(-500)),
        ("A-B", "to B", pytest.approx(-100)),
    ]
    section = feasibility_section(found)
    assert "A-C, gives 500 bit/s on average, and the quotas need 1,000" in section.headline
    assert [row[1:5] for row in section.body[0].cells()] == [
        ["A-C", "to C", "500", "1,000"],
        ["A-B", "to B", "900", "1,000"],
    ]


def test_a_flow_that_is_cut_off_is_told_from_one_that_lacks_a_listed_route():
    assert [loss.cut_off for loss in check_feasibility(star(2000, 2000)).losses] == [
        ("to B",),
        ("to C",),
    ]
    ring = triangle(2000, 2000, 2000).override({"duration_s": 2})
    assert not any(loss.breaks_quotas for loss in check_feasibility(ring).losses)
    found = check_feasibility(ring.override({"max_routes": 1}))
    assert (found.losses[0].cut_off, found.losses[0].unrouted) == ((), ("Only",))
    assert feasibility_section(found).body[1].cells()[0][-1] == "no route within max_routes: Only"


def test_a_shortage_that_another_route_would_mend_is_not_called_final():
    ring = triangle(600, 600, 600).override({"duration_s": 2})  # 1,200 bit/s over both routes
    said = feasibility_section(check_feasibility(ring.override({"max_routes": 1}))).conclusions
    assert "no scheduler can meet them on the listed routes" in said[0]
    found = check_feasibility(ring.override({"max_routes": 2}))
    assert found.average.otp.holds
    assert "listed" not in feasibility_section(found).conclusions[0]


def test_check_says_that_a_link_of_whole_keys_spends_more_than_the_table_of_classes():
    found = check_feasibility(star(2000, 2000).override({"links.A-C.key_size_bits": 256}))
    assert found.average.otp.demand_bps == pytest.approx(10 * 256)
    assert "its own key size" in feasibility_section(found).body[2].caption


@pytest.mark.parametrize(("share", "lifetime_s"), [(0, 5), (0.2, 5), (0.1, 50)])
def test_a_full_store_lasts_only_until_its_key_expires(share, lifetime_s):
    def link(outage_s):
        supply = one_outage(outage_s) | {"outage_share": share}
        return steady(supply, capacity_bits=20_000, lifetime_s=lifetime_s)

    lasts_s = check_feasibility(link(30)).average.regimes["outage"].bridged_s
    assert simulate(link(lasts_s - 0.5), "priority").quotas_met
    assert not simulate(link(lasts_s + 0.5), "priority").quotas_met


def test_a_network_without_quotas_has_no_bottleneck():
    found = check_feasibility(star(0, 500).override({"classes.*.quota": 0}))
    assert not any(loss.breaks_quotas for loss in found.losses)
    assert feasibility_section(found).conclusions == [
        "No class has a quota, so there is none to miss."
    ]


def test_simulate_shows_each_link_and_the_detours(lqkd):
    text = lqkd("simulate", str(FILE), "--policy", "priority").out
    run = simulate(TRIANGLE, "priority")
    for name, link in run.links.items():
        (line,) = (line for line in text.splitlines() if line.strip().startswith(name))
        assert line.split()[2:4] == [str(link.generated_bits), str(link.spent_bits)]
    direct, relayed = run.routes["Trip"].values()
    assert f"{100 * relayed / (direct + relayed):.4g}%" in text


def with_switches(scenario, **regimes_by_link):
    def supply(switches):
        listed = [{"at_s": at_s, "regime": regime} for at_s, regime in switches.items()]
        flat = {"noise": 0, "swing": 0, "drift": 0, "outage_share": 0}
        return {"kind": "regimes", "rate_bps": 4000, "switches": listed} | flat

    return scenario.override(
        {f"links.A-{node}.supply": supply(own) for node, own in regimes_by_link.items()}
    )


SHOCKED = with_switches(
    star(0, 0).with_stores(capacity_bits=1000, initial_bits=1000).override({"duration_s": 6}),
    B={1: "degraded", 5: "normal"},
    C={2: "outage", 4: "normal"},
)


def test_a_network_is_in_the_worst_regime_of_its_links():
    spans = with_worst_regimes(make_trace(SHOCKED)).regimes
    assert [(span.regime, span.start) for span in spans] == [
        ("normal", 0),
        ("degraded", 10),
        ("outage", 20),
        ("degraded", 40),
        ("normal", 50),
    ]


def test_the_reserve_is_drawn_on_the_link_that_runs_dry():
    found = measure_resilience(simulate(SHOCKED, "priority", record=True), reserve_share=0.3)
    assert (found.yardstick_bits, found.reserve_in_outage.drawn_bits) == (600, 300)
    assert (found.reserve.count, found.reserve.greatest_depth) == (1, 1)
    assert [recovery.censored for recovery in found.recoveries] == [False, True, False, False]


def test_a_links_price_is_what_more_key_on_it_saves():
    use = link_use(StudyInputs.of(TRIANGLE, (0,)))
    values = np.tile([1, 2], 60)
    values[::12] += 1
    more = TRIANGLE.override({"links.Hub-South.supply.values": values})
    before, after = (hindsight_bound(s, tolerance=0).cost for s in (TRIANGLE, more))
    assert use.by_price[0] == "Hub-South"
    assert use.prices["Hub-South"].mean == pytest.approx((before - after) * 120 / 10, rel=0.05)


def test_links_with_key_to_spare_have_no_price():
    use = link_use(StudyInputs.of(star(5000, 5000), (0,)))
    assert [price.mean for price in use.prices.values()] == [0, 0]


def test_the_plots_show_each_link():
    loads, prices = {"A-B": 0.25, "A-C": 1.0}, {"A-B": 0.0, "A-C": 0.002}
    ax = plot_network(SHOCKED, loads, prices, new_figure().add_subplot())
    assert {text.get_text() for text in ax.texts} == {"25%\n0/kbit", "100%\n2/kbit", *"ABC"}
    history = simulate(SHOCKED, "priority", record=True).history
    panels = draw_links(history.trace, {"priority": history.store_bits}, new_figure()).axes
    assert [panel.lines[0].get_ydata().min() for panel in panels] == [1000, 0]
    assert [patch.get_label() for panel in panels for patch in panel.patches] == [
        "degraded",
        "outage",
    ]


def test_a_study_draws_the_network_and_leaves_out_what_does_not_apply(tmp_path):
    skip = ["bounds", "gaps", "sweep", "theorems", "sizing"]
    found = study(SHOCKED, tmp_path / "out", seeds=1, skip=skip)
    assert set(found.comparison.runs) == {"fifo", "priority", "priority-aes", "dpp", "planner"}
    assert (tmp_path / "out/figures/network.png").exists()
    assert found.summary[1].startswith("More key is worth most on A-C")
    assert not re.search("Does not apply|Not computed", found.report.read_text(encoding="utf-8"))


def test_a_study_of_a_large_network_takes_fewer_seeds_unless_told():
    sites = load_scenario("vpp50-sites")
    assert (usual_seeds(sites), usual_seeds(sites.override({"seeds": 50}))) == (10, 50)


def test_init_writes_a_network(lqkd, tmp_path):
    lqkd("init", "mine.yaml", "--network")
    mine = load_scenario(tmp_path / "mine.yaml")
    assert (mine.name, mine.links) == ("mine", load_scenario("vpp50-sites").links)


def test_an_experiment_varies_and_measures_links(tmp_path):
    grid = {
        "scenario": SHOCKED.to_dict(),
        "policies": ["priority", "key-aware"],
        "seeds": 1,
        "vary": {"links": {"now": {}, "large": {"links.*.capacity_bits": 5000}}},
        "measure": ["regimes", "hours", "delays", "resilience", "mechanisms"],
        "bound": True,
    }
    results = run_experiment(grid, tmp_path, workers=1)
    rows = results.table.query("policy == 'priority'")
    assert rows["links.A-C.spent_bits"].tolist() == [5900 - 1000, 5900]
    assert set(results.details["regimes"]["regime"]) == {"normal", "degraded", "outage"}
    assert results.failures["error"].str.contains("reads a single key store").tolist() == [True] * 2
