"""Profiles, the time of day, taps, charge and the limits over time."""

from functools import cache
from itertools import combinations

import numpy as np
import pandapower as pp
import pytest
from matplotlib.figure import Figure

import grid
from grid.feeders.model import Regulators, Scales
from grid.feeders.solving import quietly
from grid.fleet import PV, WIND
from grid.tracking import case as case_module
from grid.tracking.feeder_state import move_taps
from grid.tracking.signals import Day
from lyapunov_qkd import InputError, simulate
from lyapunov_qkd.scenario.grid import GridSpec
from tests.grid.samples import chain
from tests.grid.test_imports import CIRCUIT, written
from tests.grid.test_opendss_agrees import IEEE123, add_ders, engine_with, highest_loading, voltages
from tests.grid.test_tracking import short

RANDOM = {"grid.fleet.placement": "random", "grid.limits.enforce": False}


@cache
def placement_of(feeder, *fleet):
    return grid.place_fleet(grid.load_feeder(feeder), *fleet)


def tracked(scenario, policy="ideal"):
    spec = scenario.grid
    fleet = scenario.terminals, scenario.clusters, spec.fleet, spec.limits
    case = grid.prepare_case(scenario, placement_of(spec.feeder, *fleet))
    return case, case.track(simulate(scenario, policy, seed=1000, record=True))


def table(folder, text):
    return {"file": str(written(folder / "table.csv", text))}


@pytest.mark.parametrize(("start", "sun"), [("02:00", 0), ("8:00", 0.5), (None, 1)])
def test_pv_follows_the_time_of_day(start, sun):
    changes = {"grid.start_time": start, "grid.reference.amplitude": 0, "duration_s": 60}
    case, tracking = tracked(short(**RANDOM | changes))
    fleet = case.placement.fleet
    output = (
        tracking.actual.der_kw[:, fleet.kind == PV].mean(axis=0) / fleet.rating_kw[fleet.kind == PV]
    )
    assert output.mean() == pytest.approx(0.4 * sun, rel=0.15)
    assert tracking.actual.metrics.nrmse < 0.02  # the schedule follows the sun too


def test_the_sun_gives_what_a_table_says_and_so_does_the_wind(tmp_path):
    file = table(tmp_path, "t_s,load,pv,wind (%)\n0,1,0.5,0\n150,1,0.1,30\n")
    (tmp_path / "up.csv").write_text("t_s,P (MW)\n0,9\n150,9\n")
    changes = {
        "grid.profiles": dict.fromkeys(("load", "pv", "wind"), file),
        "grid.reference": {"file": str(tmp_path / "up.csv")},
        "grid.start_time": "01:00",
    }
    case, tracking = tracked(short(**RANDOM | changes))
    fleet = case.placement.fleet
    for kind, before, after in (PV, 0.5, 0.1), (WIND, 0, 0.3):
        shares = (tracking.actual.der_kw / fleet.rating_kw)[:, fleet.kind == kind]
        assert shares[:150].max() == pytest.approx(before, abs=1e-6)
        assert shares[150:].max() == pytest.approx(after, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("t_s,pv\n0,50\n300,60\n", "row 2.*50.*percent"),
        ("t_s,pv\n0,1\n9,1\n", "shorter"),
    ],
)
def test_a_bad_profile_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        grid.prepare_case(short(**RANDOM | {"grid.profiles": {"pv": table(tmp_path, changes)}}))
    with pytest.raises(InputError, match="time of day"):
        short(**{"grid.start_time": "25:00"})


@pytest.mark.parametrize("header", ["load", "factor", "multiplier", "Load factor (pu)", "value"])
@pytest.mark.parametrize(
    ("times", "start_time", "start_h", "load"),
    [
        (["00:00", "06:00", "12:00", "18:00"], "12:30", 12.5, 2.0),
        (["00:00", "06:00", "12:00", "18:00"], None, 0, 0.5),
        ([f"2025-07-15T{hour:02}:00:00+02:00" for hour in (3, 9, 15, 21)], None, 3, 0.5),
        ([f"2025-07-15T{hour:02}:00:00+02:00" for hour in (3, 9, 15, 21)], "09:00", 9, 1.0),
        ([0, 21600, 43200, 64800], "12:30", 12.5, 2.0),
        ([0, 21600, 43200, 64800], None, 0, 0.5),
        ([0, 1800, 3600, 5400], "12:30", 12.5, 0.5),
        ([0, 1800, 3600, 5400], None, 11.5, 0.5),
    ],
)
def test_a_table_s_clock_and_the_sun_agree(tmp_path, header, times, start_time, start_h, load):
    rows = "".join(f"{at},{factor}\n" for at, factor in zip(times, (0.5, 1, 2, 1.01), strict=True))
    file = table(tmp_path, f"{'time' if times[0] else 't_s'},{header}\n{rows}")
    day = Day.of(GridSpec(profiles={"load": file}, start_time=start_time), 3600)
    assert (day.start_s, day.scales(np.zeros(1))[0, 0]) == (3600 * start_h, load)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(("own", "start_time"), [(False, "18:00"), (True, None)])
def test_the_hours_of_a_day_count_from_midnight(tmp_path, first, own, start_time):
    rows = "".join(f"{first + hour},{0.5 + hour / 100}\n" for hour in range(24))
    file = table(tmp_path, f"hour,load\n{rows}") | {"repeat": True}
    file |= {"start": str(first + 18)} if own else {}
    day = Day.of(GridSpec(profiles={"load": file}, start_time=start_time), 86_400)
    assert day.start_s == 18 * 3600
    load, sun = day.scales(3600 * np.array([0.0, 6, 18])).T
    assert (load, sun) == (pytest.approx([0.68, 0.5, 0.62]), pytest.approx([0, 0, 1]))


def test_a_table_that_misses_the_start_time_is_refused(tmp_path):
    profiles = {"load": table(tmp_path, "time,load\n08:00,1\n09:00,1.1\n")}
    with pytest.raises(InputError, match="does not cover 06:00:00"):
        Day.of(GridSpec(profiles=profiles, start_time="6:00"), 60)


def test_a_feeder_s_own_pv_follows_the_sun(tmp_path):
    net = chain(3)
    with quietly():
        pp.create_sgens(net, [1, 2], 0.3, type=["PV", "CHP"])
    roof = "new pvsystem.roof bus1=b1 kv=10 kva=300 pmpp=300\nnew generator.g bus1=b2 kv=10 kw=300"
    for feeder in (
        grid.feeder_from_net(net),
        grid.load_feeder(written(tmp_path / "a.dss", CIRCUIT + roof)),
    ):
        solver, none = feeder.solver(), np.zeros(len(feeder.nodes.bus), complex)
        for sun in (0, 0.5, 1):
            flow = solver.solve(none, Scales(1, sun))
            assert flow.input_kw - flow.loss_kw == pytest.approx(100 - 300 * sun, abs=0.01)


def test_a_fleet_must_fit_at_the_peak_of_the_load(tmp_path):
    """A line of 1,300 kVA has room for 400 kW beside a load of 560 kVA, but not of 1,120."""
    with quietly():
        pp.to_json(chain(2, load_mw=0.5, max_i_ka=0.075), str(tmp_path / "net.json"))
    fleet = {"regulation_kw": 400, "mix": {"pv": 0, "wind": 0, "storage": 0}, "placement": "random"}
    spec = {"feeder": {"file": str(tmp_path / "net.json")}, "fleet": fleet}
    assert grid.prepare_case(short(clusters=1, grid=spec)).placement.hosting.within_limits
    spec["profiles"] = {"load": table(tmp_path, "t_s,load\n0,1\n100,2\n200,0.5\n")}
    with pytest.raises(grid.CannotHostError, match=r"b0-b1 reaches 11\d.*200% of the base load"):
        grid.prepare_case(short(clusters=1, grid=spec))


def test_a_solar_fleet_must_fit_at_noon_though_the_load_is_least_at_night(tmp_path):
    with quietly():
        pp.to_json(chain(2, load_mw=0.5, max_i_ka=0.075), str(tmp_path / "net.json"))
    day = table(tmp_path, "t_s,load,pv\n0,0.2,0\n100,0.8,1\n200,1,0\n")
    (tmp_path / "ders.csv").write_text("bus,kind,kw\nb1,pv,1750\n")
    spec = {"feeder": {"file": str(tmp_path / "net.json")}}
    spec["fleet"] = {"placement": {"file": str(tmp_path / "ders.csv")}, "power_factor": 1}
    spec["profiles"] = {name: day | {"factor_column": name} for name in ("load", "pv")}
    # The line carries 1.3 MW: enough for 1.75 less the base load of 0.5, but not less 0.4.
    with pytest.raises(grid.CannotHostError, match="80% of the base load"):
        grid.prepare_case(short(terminals=1, clusters=1, grid=spec))


def test_each_der_spends_its_own_energy(tmp_path):
    ders = table(tmp_path, "bus,kind,kw,kwh\n2,storage,30,2\n3,storage,30,50\n4,pv,5,\n")
    changes = {"terminals": 3, "clusters": 1, "grid.fleet": {"placement": ders, "efficiency": 1}}
    _, tracking = tracked(short(**changes))
    response = tracking.actual
    spent_kwh = np.trapezoid(response.der_kw[:, :2], axis=0) / 3600
    assert (response.charge[0] - response.charge[-1])[:2] * [2, 50] == pytest.approx(
        spent_kwh, abs=0.02
    )
    assert np.ptp(response.charge[:, 0]) > 10 * np.ptp(response.charge[:, 1]) > 0
    assert np.isnan(response.charge[:, 2]).all()


def test_with_a_timeout_a_silent_fleet_returns_to_its_schedule():
    supply = {"keys.supply": {"kind": "constant", "rate_bps": 0}, "keys.initial_bits": 0}
    quiet = RANDOM | supply | {"grid.roles.protection": None, "grid.reference.kind": "steps"}
    _, held = tracked(short(**quiet), "fifo")
    _, released = tracked(short(**quiet | {"grid.tracking.timeout_s": 30}), "fifo")
    assert abs(held.actual.power_kw[-1]) > 20
    assert released.actual.power_kw[:300] == pytest.approx(held.actual.power_kw[:300])
    assert released.actual.power_kw[500:] == pytest.approx(0, abs=0.01)


def test_a_run_followed_in_short_stretches_is_the_same(monkeypatch):
    scenario = short(**RANDOM | {"grid.tracking.timeout_s": 20})
    _, whole = tracked(scenario, "fifo")
    monkeypatch.setattr(case_module, "_MESSAGES_AT_ONCE", 1000)
    _, pieces = tracked(scenario, "fifo")
    assert np.array_equal(whole.actual.der_kw, pieces.actual.der_kw)
    assert whole.actual.metrics == pieces.actual.metrics


def test_a_regulator_waits_and_then_steps_into_its_band():
    regulators = Regulators.of([[120, 2, 0.75, 15, 2, -16, 2]])
    relay_v = np.array([117.0] * 10 + [120.0] * 10 + [117.8] * 30 + [110.0] * 30)[:, None]
    path = move_taps(regulators, relay_v, np.array([[0.75]]), 1.0, np.zeros(1), np.zeros(1))
    assert path[:, 0].tolist() == [0] * 35 + [1] * 2 + [2] * 43


@pytest.fixture(scope="module")
def evening(tmp_path_factory):
    load = table(tmp_path_factory.mktemp("day"), "t_s,load\n0,0.5\n100,0.9\n200,1.1\n")
    changes = {
        "grid.feeder": "ieee123",
        "grid.profiles": {"load": load},
        "grid.start_time": "17:00",
    }
    return tracked(short(**RANDOM | changes), "fifo")


def test_voltages_loadings_and_taps_over_time_are_those_of_opendss(evening):
    case, tracking = evening
    feeder, state = case.placement.feeder, tracking.actual.feeder
    assert (state.taps[-1] > state.taps[0]).any()
    assert (state.taps[:110] == state.taps[0]).all()
    for sample, load in (50, 0.5), (105, 0.9), (299, 1.1):
        engine = engine_with(IEEE123)
        add_ders(engine, case.placement, tracking.actual.der_kw[sample].astype(float))
        for control, tap in zip(engine.RegControls, state.taps[sample], strict=True):
            control.TapNumber(int(tap))
        engine.Text.Commands([f"set controlmode=off loadmult={load}", "solve"])
        voltage_pu = voltages(engine, feeder)
        lowest = [voltage_pu[feeder.nodes.phase == phase].min() for phase in "ABC"]
        assert state.lowest_pu[sample] == pytest.approx(lowest, abs=0.002)
        assert state.loading_percent[sample].max() == pytest.approx(
            highest_loading(engine), abs=1.5
        )
    assert 0 < tracking.actual.metrics.overload_s <= 100
    check = case.check_ac(tracking)
    assert 0 < check.voltage_error_pu < 0.002
    assert 0 < check.loading_error_percent < 1.5


def test_overloads_for_lack_of_key_are_told_from_those_that_come_anyway(tmp_path):
    # The fleet is told to stop charging as the load rises, and only one with key hears that.
    with quietly():
        pp.to_json(chain(2, load_mw=1.0, max_i_ka=0.075), str(tmp_path / "net.json"))
    rows = [(0.5, -500)] * 15 + [(1, 0)] * 3 + [(1.2, 0)] + [(0.5, 0)] * 11
    file = table(
        tmp_path,
        "t_s,load,P (kW)\n" + "".join(f"{10 * i},{a},{b}\n" for i, (a, b) in enumerate(rows)),
    )
    changes = {
        "clusters": 1,
        "keys.capacity_bits": 50_000,
        "keys.initial_bits": 50_000,
        "grid.feeder": {"file": str(tmp_path / "net.json")},
        "grid.fleet.mix": {"pv": 0, "wind": 0, "storage": 0},
        "grid.profiles": {"load": file},
        "grid.roles.protection": None,
        "keys.supply.outage_share": 0,
        "grid.reference": file | {"power_column": "P (kW)"},
    }
    _, tracking = tracked(short(**RANDOM | changes), "priority")
    actual, ideal = tracking.actual.metrics, tracking.ideal.metrics
    assert ideal.overload_s == pytest.approx(11, abs=1)
    assert (actual.overload_s, actual.overloads) == (40, 1)
    assert (actual.shortage_overload_s, ideal.shortage_overload_s) == (40 - ideal.overload_s, 0)


def test_the_figures_show_each_phase_and_keep_their_labels_apart(evening):
    case, tracking = evening
    axes = grid.plot_feeder_over_time(tracking, Figure().subplots(3))
    drawn = {line.get_label(): line.get_ydata() for line in axes[1].lines}
    assert drawn["phase B"] == pytest.approx(tracking.actual.feeder.loading_percent[:, 1])
    for plot, height, least in (grid.plot_feeder, 7.5, 128), (grid.plot_voltage_profile, 3.6, 15):
        figure = Figure((7.5, height), layout="constrained")
        ax = plot(case.placement, figure.add_subplot())
        figure.draw_without_rendering()
        boxes = [text.get_window_extent() for text in ax.texts]
        assert len(boxes) >= least
        assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_the_highest_loading_may_be_a_neutral_s(tmp_path):
    script = """new circuit.c basekv=0.4 bus1=a
new line.l a.1.2.3.0 b.1.2.3.4 phases=4 r1=0.01 x1=0.004 r0=0.01 x0=0.004 normamps=150
new load.l bus1=b.1.4 phases=1 kv=0.23 kw=23 pf=1
new generator.g bus1=b.2.4 phases=1 kv=0.23 kw=23 pf=1
set voltagebases=[0.4]
calcv
"""
    feeder = {"file": str(written(tmp_path / "a.dss", script))}
    changes = {"grid.feeder": feeder, "grid.fleet.regulation_kw": 0.1, "clusters": 1}
    _, tracking = tracked(short(**RANDOM | changes))
    highest = tracking.actual.metrics.max_loading_percent
    assert highest == pytest.approx(highest_loading(engine_with(script)), abs=0.5)
    assert highest > 110
    axes = grid.plot_feeder_over_time(tracking, Figure().subplots(3))
    assert "neutral" in [line.get_label() for line in axes[1].lines]
