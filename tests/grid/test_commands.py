import json
import pickle
import re

import pandapower as pp
import pytest

from analysis.cli import run
from analysis.feeders.case import FeederCase, place_on_feeder
from analysis.feeders.section import tracking_section
from analysis.report.content import Plot
from analysis.studies.inputs import StudyInputs
from analysis.workers.pool import Pool
from grid import compare_tracking, prepare_case
from grid.feeders.solving import quietly
from lyapunov_qkd import get_scheduler, load_scenario
from lyapunov_qkd.display.style import new_figure
from lyapunov_qkd.display.tables import Table
from tests.grid.samples import chain
from tests.studies import section_of

RANDOM = "--set", "grid.fleet.placement=random"
SMALL = {"terminals": 10, "grid.fleet.placement": "random"}


def answer(capsys, *arguments):
    assert run(["feeder", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_feeder_command_and_its_table_of_ders_read_back(capsys, tmp_path):
    first = answer(capsys, "ieee33", "--terminals", 10, "--out", tmp_path)
    assert first["input_kw"] == pytest.approx(3917.68, abs=0.005)
    assert first["loss_kw"] == pytest.approx(202.68, abs=0.005)
    assert first["voltage_pu"]["18"] == pytest.approx(0.9131, abs=5e-5)
    assert first["placement"]["regulation_kw"] == pytest.approx(110)
    assert (tmp_path / "figures" / "feeder-map.png").exists()
    table = f"grid.fleet.placement={{file: '{tmp_path / 'tables' / 'ders.csv'}'}}"
    again = answer(capsys, "ieee33", "--terminals", 10, "--set", table)
    assert again["placement"]["ders"] == [pytest.approx(d) for d in first["placement"]["ders"]]


def test_a_fleet_that_does_not_fit_is_an_error_only_if_it_was_asked_for(capsys, tmp_path):
    with quietly():
        pp.to_json(chain(3, load_mw=0.01, max_i_ka=0.002), str(tmp_path / "weak.json"))
    shown = answer(capsys, tmp_path / "weak.json")
    assert shown["input_kw"] == pytest.approx(20, abs=0.01)
    assert shown["placement"] is None
    assert "cannot host" in shown["placement_refused"]
    assert run(["feeder", str(tmp_path / "weak.json"), "--terminals", "40", *RANDOM]) == 2
    assert "line b0-b1" in capsys.readouterr().err


def feeder_section(scenario="vpp50", **changes):
    schedulers = {name: get_scheduler(name) for name in ("fifo", "priority")}
    return section_of(
        "feeder", StudyInputs(load_scenario(scenario).override(changes), (0, 1), schedulers)
    )


def test_study_section_states_its_window_and_ranks_the_schedulers():
    keys = {"keys.supply": {"kind": "constant", "rate_bps": 5000}, "keys.capacity_bits": 100_000}
    found = feeder_section(**SMALL | keys | {"duration_s": 240, "grid.tracking.window_s": 120})
    assert "Only the 120 s" in found.caveats[0]
    assert ") with fifo. Of 2 tracked" in found.headline
    table = next(part for part in found.body if isinstance(part, Table))
    ranks = [(row["scheduler"], row["rank by J"]) for row in table.rows]
    assert ranks[0] == ("unbounded key", None)
    assert set(ranks[1:3]) == {("planner-weighted", None), ("priority", 1)}
    assert ranks[3] == ("fifo", 2)
    limits = next(part for part in found.body if isinstance(part, Table) and part.name == "limits")
    assert "highest loading (%)" not in limits.rows[0]  # ieee33 has placeholders for ratings
    figure = new_figure()
    next(part for part in found.body if isinstance(part, Plot)).draw(figure)
    assert {"fifo", "priority"} <= {line.get_label() for line in figure.axes[0].lines}


def test_the_study_says_when_j_and_tracking_disagree():
    """Where dispatch costs more to send than to lose, `dpp` keeps J low by starving it."""
    changes = {"duration_s": 120, "classes.Disp.delay_weight": 30, "classes.Disp.quota": 0}
    case = prepare_case(load_scenario("vpp50").override(SMALL | changes))
    compared = compare_tracking(case, ["dpp", "priority"], 6)
    found = tracking_section(FeederCase(case.placement.feeder, case.placement, tracking=compared))
    assert "J and tracking disagree: dpp has a lower J than priority" in found.headline


def test_any_number_of_workers_gives_the_same_results(monkeypatch):
    """Each seed's task makes the round trip that it would make to a worker."""
    changes = SMALL | {"duration_s": 40, "grid.feeder": "ieee123", "grid.limits.enforce": False}
    submit = Pool.submit

    def by_pickle(pool, work, **how):
        return submit(pool, lambda: pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(work))())))

    monkeypatch.setattr(Pool, "submit", by_pickle)
    monkeypatch.setenv("LQKD_WORKERS", "1")
    found = place_on_feeder("vpp50", changes, [get_scheduler("fifo")], seeds=2).tracking
    assert found.table().equals(compare_tracking(found.case, ["fifo"], 2).table())


def test_the_weighted_scenario_is_written_with_the_worth_of_key(capsys, tmp_path):
    file, supply = tmp_path / "weighted.yaml", "keys.supply={kind: constant, rate_bps: 2000}"
    changes = "duration_s=60", "keys.capacity_bits=20000", supply
    changes += tuple(f"{key}={value}" for key, value in SMALL.items())
    arguments = ["vpp50", *(f"--set={change}" for change in changes), "--weighted", str(file)]
    shown = answer(capsys, *arguments, "--seeds", 2, "--policy", "priority")
    written = load_scenario(file)
    weights = {name: own["drop_weight"] for name, own in shown["weighted"]["classes"].items()}
    assert weights == {each.name: each.drop_weight for each in written.classes}
    errors = {
        label: own["rmse_kw"]["mean"] for label, own in shown["tracking"]["estimates"].items()
    }
    more = {"keys.supply.rate_bps": 3000}, {"keys.capacity_bits": 1_020_000}
    for worth, change in zip(shown["key_worth"], more, strict=True):
        found = compare_tracking(prepare_case(written.override(change)), ["planner"], 2)
        fall_kw = errors["planner-weighted"] - found.estimate("planner").mean
        assert 0 < worth["rmse_kw"]["mean"] == pytest.approx(fall_kw)
    assert run(["feeder", *arguments]) == 2
    assert "--force" in capsys.readouterr().err
    assert run(["feeder", "ieee33", "--weighted", str(file), "--force"]) == 2
    assert load_scenario(file) == written


def test_study_section_says_when_the_feeder_cannot_host_the_fleet():
    found = feeder_section(**{"terminals": 500, "grid.fleet.placement": "random"})
    assert "ieee33 cannot host 500 DERs" in found.conclusions[0]


def test_study_section_is_absent_without_a_grid():
    assert feeder_section("tiny") is None


def shown_for(capsys, *changes):
    short = "duration_s=60", *(f"{key}={value}" for key, value in SMALL.items())
    settings = [part for change in (*short, *changes) for part in ("--set", change)]
    assert run(["feeder", "vpp50", "--seeds", "1", "--policy", "fifo", *settings]) == 0
    return " ".join(capsys.readouterr().out.split())


def test_the_verdict_names_the_roles_that_cannot_fail(capsys):
    assert not re.search("cannot fail|No DER ever trips", shown_for(capsys))
    shown = shown_for(capsys, "grid.roles={protection: null, dispatch: null, measurement: null}")
    assert "Here protection, dispatch and measurement cannot fail" in shown


def test_a_protection_class_without_faults_is_said_to_trip_nothing(capsys):
    assert "the arrivals of Mkt are not" in shown_for(capsys, "grid.roles.protection=Mkt")
