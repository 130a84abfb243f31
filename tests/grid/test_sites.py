"""Tracking on a network: a site's lost messages reach its own DERs."""

import json

import numpy as np
import pytest
import yaml

import grid
from analysis import study
from analysis.cli import run
from analysis.studies.questions import QUESTIONS
from grid.tracking.window import scarcest_window
from lyapunov_qkd import InputError, load_scenario, make_trace, simulate

SITES = ["North", "Hill", "South"]
CUT = slice(100, 200)  # seconds, and so samples


def star(**changes):
    """Three sites with key to spare, but for Hill's link from 100 s to 200 s."""
    supply = {"kind": "constant", "rate_bps": 500_000}
    links = [{"between": ["Hub", s], "capacity_bits": 100_000, "supply": supply} for s in SITES]
    links[1]["cut_off_s"] = [CUT.start, CUT.stop]
    network = {"keys": None, "links": links, "hub": "Hub", "sites": SITES}
    fleet = {"terminals": 12, "clusters": 3, "grid": {"fleet": {"placement": "random"}}}
    return {"extends": "vpp50", "duration_s": 300} | network | fleet | changes


@pytest.fixture(scope="module")
def case():
    return grid.prepare_case(star())


def tracked(case, changes):
    scenario = case.scenario.override(changes)
    changed = grid.prepare_case(scenario, case.placement)
    return changed.track(simulate(scenario, "priority", seed=1000, record=True))


def test_cutting_off_one_site_harms_only_its_own_ders(case):
    tracking = tracked(case, {"grid.roles.measurement": None})
    fleet = case.placement.fleet
    at_hill = fleet.cluster[fleet.sites()[0]] == SITES.index("Hill")
    change_kw = tracking.actual.site_kw - tracking.ideal.site_kw
    assert not change_kw[: CUT.start].any()
    assert np.abs(change_kw[CUT, at_hill]).max(axis=0).min() > 1
    # Hill's stores end up with another charge, but never near enough to a limit to change alpha.
    assert not change_kw[:, ~at_hill].any()
    assert np.abs(change_kw[CUT.stop + 20 :]).max() < 1e-3
    at_hill_kw = np.sqrt(np.mean(change_kw[:, at_hill].sum(axis=1) ** 2))
    shortages = [tracking.shortage_at_kw([cluster]) for cluster in range(3)]
    assert shortages == pytest.approx([0, at_hill_kw, 0], rel=1e-4)


@pytest.mark.parametrize("pv", [0, 1])
def test_lost_measurements_reach_the_other_sites_only_if_ranges_change(pv):
    fleet = {"placement": "random", "mix": {"storage": 1, "pv": pv, "load": 0, "wind": 0}}
    case = grid.prepare_case(star(grid={"fleet": fleet}))
    compared = grid.compare_tracking(case, ["priority"], seeds=[1000, 1001])
    north, hill, south = (compared.values("priority", f"shortage_rmse_kw@{s}") for s in SITES)
    assert (north + south < hill).all()
    assert (north + south).any() == bool(pv)
    assert not compared.values("ideal", "shortage_rmse_kw@Hill").any()


def test_a_relay_round_the_failed_link_spares_the_site():
    scenario = star()
    scenario["links"].append(scenario["links"][0] | {"between": ["North", "Hill"]})
    tracking = tracked(grid.prepare_case(scenario), {})
    assert tracking.shortage_rmse_kw == 0


def test_the_faults_of_every_site_trip_their_own_clusters(case):
    changes = {"classes.Prot.arrivals.mean_interval_s": 20, "grid.tracking.delay_s": 2}
    tracking = tracked(case, changes)
    trace = make_trace(case.scenario.override(changes), 1000)
    for cluster, site in enumerate(SITES):
        after = [fault.start // 10 + 1 for fault in trace.faults(f"Prot@{site}")]
        assert after
        assert not tracking.ideal.cluster_kw[[s for s in after if s < 300], cluster].any()


def test_the_window_of_a_long_run_holds_the_link_that_failed(case):
    window = scarcest_window(make_trace(case.scenario, 1000), 140)
    assert window.start <= 10 * CUT.start < 10 * CUT.stop <= window.stop


def test_a_role_must_reach_every_site(case):
    with pytest.raises(InputError, match="'Disp@North', which has no flow to Hill and South"):
        tracked(case, {"grid.roles.dispatch": "Disp@North"})
    with pytest.raises(InputError, match="choose from Prot, Disp, Meas"):
        tracked(case, {"grid.roles.dispatch": "Set"})


def test_a_placement_must_be_of_the_scenarios_fleet(case):
    with pytest.raises(InputError, match="not of 15 terminals"):
        grid.prepare_case(load_scenario(star(terminals=15)), case.placement)


def test_a_study_opens_with_whether_the_fleet_passes(tmp_path):
    changes = {"duration_s": 100, "links.*.cut_off_s": [0, 100], "links.*.initial_bits": 0}
    dark = load_scenario(star()).override(changes)
    made = study(dark, tmp_path, seeds=1, skip=set(QUESTIONS) - {"feeder"})
    assert "regulation score of 0.75 in 1 with" in made.summary[0]
    assert "unbounded key; none with fifo" in made.summary[0]


def test_the_feeder_command_says_whether_the_fleet_passes(tmp_path, capsys):
    path = tmp_path / "star.yaml"
    path.write_text(yaml.safe_dump(star()))
    command = ["feeder", str(path), "--policy", "priority", "--seeds", "2"]
    assert run(command) == 0
    shown = capsys.readouterr().out
    assert "passes the market's regulation score of 0.75 in every one" in shown
    assert "By site" in shown
    assert run([*command, "--set", "links.*.cut_off_s=[0, 300]", "--json"]) == 0
    estimates = json.loads(capsys.readouterr().out)["tracking"]["estimates"]
    assert [found["share_of_hours_passed"]["mean"] for found in estimates.values()] == [0, 1]


def test_a_fleet_that_cannot_be_tracked_is_an_error_only_if_that_was_asked_for(tmp_path, capsys):
    path = tmp_path / "star.yaml"
    path.write_text(yaml.safe_dump(star()))
    command = ["feeder", str(path), "--set", "grid.roles.dispatch=Set", "--json"]
    assert run(command) == 0
    assert "no class has that name" in json.loads(capsys.readouterr().out)["tracking_refused"]
    assert run([*command, "--track"]) == 2
    assert run([*command, "--no-track"]) == 0
    assert json.loads(capsys.readouterr().out)["tracking_refused"] is None
