"""Weights from tracking, against closed forms and against runs that they were not fitted on."""

import numpy as np
import pytest

from grid import compare_tracking, prepare_case, weigh_by_tracking
from lyapunov_qkd import InputError, load_scenario, simulate
from oracle import quota_feasibility

SMALL = {"terminals": 10, "duration_s": 600, "grid.fleet.placement": "random"}


def small(preset="vpp50", **changes):
    return load_scenario(preset).override(SMALL | changes)


def with_outage(length_s):
    supply = {"kind": "regimes", "rate_bps": 20_000, "cycle_s": 600, "degraded_start_s": [100, 200]}
    supply |= {"degraded_length_s": [50, 50], "outage_length_s": [length_s, length_s]}
    return small(**{"keys.supply": supply, "keys.capacity_bits": 60_000})


def tiers_of(weighted, name="Disp"):
    return [flow for flow in reversed(weighted.scenario.classes) if flow.whole_name == name]


@pytest.fixture(scope="module")
def case():
    return prepare_case(with_outage(200))


@pytest.fixture(scope="module")
def weighted(case):
    return weigh_by_tracking(case)


def test_a_ramp_has_the_weights_of_its_closed_form(tmp_path):
    """A set-point that is held for T seconds of a slope s has a mean square error of (s T)² / 3."""
    rows = "".join(f"{t / 10},{0.2 * t / 10 - 48}\n" for t in range(4801))
    (tmp_path / "ramp.csv").write_text(f"time_s,power_kw\n{rows}", encoding="utf-8")
    instant = {"delay_s": 0, "lag_s": 0, "ramp_per_s": 1000}
    grid = {"reference": {"file": str(tmp_path / "ramp.csv")}, "tracking": instant}
    grid |= {"fleet": {"placement": "random", "mix": {"pv": 0, "wind": 0, "load": 0}}}
    grid |= {"roles": {"protection": None}}
    steady = {"duration_s": 480, "classes.Disp.arrivals.jitter_s": 0, "grid": grid}
    found = weigh_by_tracking(small(**steady))
    held_kw2 = [np.mean((0.2 * np.arange(1, 10 * 2**n + 1) / 10) ** 2) for n in range(6)]
    added_kw2 = [found.added_kw2[f"Disp-{tier}"] for tier in range(1, 6)]
    assert added_kw2 == pytest.approx(np.diff(held_kw2), rel=0.02)
    weights = [flow.drop_weight / 2**tier for tier, flow in enumerate(tiers_of(found)[:5], 1)]
    assert weights == pytest.approx(
        added_kw2, rel=1e-3
    )  # a message a slot, of which a tier's share
    assert "Losing Meas changed no power" in found.notes[0]


def test_on_fresh_seeds_j_is_near_the_added_error_and_tracking_improves(case, weighted):
    seeds, variants = range(2000, 2006), {"planner": weighted.scenario, "dpp": weighted.scenario}
    found = compare_tracking(case, ["planner", "dpp", "key-aware"], seeds, variants=variants)
    runs = [simulate(weighted.scenario, "planner", seed=seed) for seed in seeds]
    added_kw2 = np.mean(found.values("planner") ** 2 - found.values("ideal") ** 2)
    assert np.mean([weighted.predicted_kw2(run) for run in runs]) == pytest.approx(
        added_kw2, rel=0.4
    )
    assert found.estimate("planner").mean < 0.8 * found.estimate("key-aware").mean
    assert (
        found.estimate("dpp").mean < compare_tracking(case, ["dpp"], seeds).estimate("dpp").mean / 2
    )


def test_with_every_message_delivered_the_tiers_change_no_power(case, weighted):
    runs = (simulate(each, "ideal", record=True) for each in (case.scenario, weighted.scenario))
    whole, tiered = (case.track(run).actual.power_kw for run in runs)
    assert np.array_equal(whole, tiered)


def test_a_variant_with_other_key_is_tracked_in_the_same_window(case):
    brief = prepare_case(case.scenario.override({"grid.tracking.window_s": 60}), case.placement)
    steady = brief.scenario.override({"keys.supply": {"kind": "constant", "rate_bps": 1e6}})
    found = compare_tracking(brief, {"a": "fifo", "b": "fifo"}, [1000], variants={"a": steady})
    first, second = found.examples.values()
    assert (
        first.window == second.window != brief.track(simulate(steady, "fifo", record=True)).window
    )
    assert first.shortage_rmse_kw == 0 < second.shortage_rmse_kw


def test_a_quota_that_is_out_of_reach_leaves_its_losses_to_the_finest_tier(weighted):
    assert [flow.quota for flow in tiers_of(weighted)] == [0.9, 1, 1, 1, 1, 1]
    assert "quota of Disp was out of reach" in weighted.notes[0]


def test_the_tiers_quotas_add_up_to_the_quota_of_the_class():
    scenario = with_outage(200).override({"classes.Disp.quota": 0.6})
    found = weigh_by_tracking(scenario)
    quotas = [flow.quota for flow in tiers_of(found)]
    assert np.dot(quotas, [1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 32]) == pytest.approx(0.6)
    assert quotas[0] < 0.6 < quotas[-1]
    demands = (each.mean_arrivals @ each.table.quota for each in (scenario, found.scenario))
    assert next(demands) == pytest.approx(next(demands))
    alone = {f"classes.{name}.quota": 0 for name in ("Prot", "Meas", "Mkt", "Log")}
    assert quota_feasibility(found.scenario.override(alone), seed=2000).feasible


def test_classes_without_a_role_keep_their_ratios_to_a_single_lost_set_point(weighted):
    weights = {flow.name: flow for flow in weighted.scenario.classes}
    ratio = weights["Mkt"].drop_weight / weights["Disp-1"].drop_weight
    assert ratio == pytest.approx(10 / 20, rel=1e-3)
    assert weights["Meas"].aes_penalty / weights["Meas"].drop_weight == pytest.approx(1 / 4, 1e-3)


def test_a_network_has_tiers_and_a_quota_for_each_site(tmp_path):
    scenario = small("vpp50-sites", duration_s=8)
    found = weigh_by_tracking(scenario, judged_on=range(2000))
    assert min(found.seeds) >= 2000
    for site in set(scenario.sites):
        quotas = [flow.quota for flow in tiers_of(found, f"Disp@{site}")]
        assert np.dot(quotas, [1 / 2, 1 / 2]) == pytest.approx(0.95)
    found.save(tmp_path / "weighted.yaml")
    assert load_scenario(tmp_path / "weighted.yaml").to_dict() == found.scenario.to_dict()


def test_dispatch_without_rounds_gets_one_weight_and_a_note():
    arrivals = {"kind": "poisson", "rate_per_s": 1, "per_terminal": True}
    scenario = small(**{"duration_s": 10, "classes.Disp.arrivals": arrivals})
    found = weigh_by_tracking(scenario)
    assert found.scenario.table.names == scenario.table.names
    assert any("Disp has no tiers" in note for note in found.notes)


def test_what_cannot_be_weighted_is_named(weighted):
    with pytest.raises(InputError, match="has tiers already"):
        weigh_by_tracking(weighted.scenario)
    with pytest.raises(InputError, match=r"a class in grid\.roles\.dispatch"):
        weigh_by_tracking(small(**{"grid.roles.dispatch": None}))
    arrivals = {"kind": "poisson", "rate_per_s": 0, "per_terminal": True}
    silent = {"duration_s": 10, "classes.Disp.arrivals": arrivals}
    with pytest.raises(InputError, match="adds no tracking error"):
        weigh_by_tracking(small(**silent))
