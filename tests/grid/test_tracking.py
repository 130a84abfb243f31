from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import grid
from grid.plots import one_line_layout
from grid.tracking.results import count_stretches
from grid.tracking.signals import PowerReference, weather
from grid.tracking.window import scarcest_window
from lyapunov_qkd import InputError, Trace, load_scenario, make_trace, simulate
from lyapunov_qkd.scenario.grid import FleetSpec, LogReference, SyntheticReference
from tests.grid.samples import chain, shared_file

OUTAGE = {
    "kind": "regimes",
    "rate_bps": 60_000,
    "switches": [{"at_s": 100, "regime": "outage"}, {"at_s": 200, "regime": "normal"}],
}


def short(**changes):
    base = {"duration_s": 300, "keys.capacity_bits": 400_000, "keys.initial_bits": 200_000}
    return load_scenario("vpp50").override(base | {"keys.supply": OUTAGE} | changes)


@pytest.fixture(scope="module")
def case():
    return grid.prepare_case(short())


@pytest.fixture(scope="module")
def starved(case):
    return case.track(simulate(case.scenario, "fifo", record=True))


def test_with_unbounded_key_all_lossless_schedulers_track_alike(case):
    rich = short(**{"keys.supply": {"kind": "constant", "rate_bps": 1e9}})
    for scenario, policy in ((rich, "fifo"), (rich, "priority"), (case.scenario, "ideal")):
        tracking = case.track(simulate(scenario, policy, seed=3, record=True))
        assert tracking.shortage_rmse_kw == 0
        assert tracking.actual.metrics == tracking.ideal.metrics
        assert 0 < tracking.actual.metrics.nrmse < 0.1


def test_an_outage_costs_accuracy_and_metrics_follow_their_definitions(starved):
    error = starved.actual.power_kw - starved.reference_kw
    metrics = starved.actual.metrics
    assert metrics.rmse_kw > 2 * starved.ideal.metrics.rmse_kw
    assert metrics.rmse_kw == pytest.approx(np.linalg.norm(error) / np.sqrt(3000))
    assert metrics.nrmse == pytest.approx(metrics.rmse_kw / 550)
    assert metrics.violation_s == pytest.approx(0.1 * (np.abs(error) > 55).sum())
    assert metrics.voltage_violations == 0
    assert count_stretches(np.array([1, 1, 0, 1, 0, 0, 1], bool)) == 3


def test_partial_service_favours_no_terminal():
    scenario = short(**{"keys.supply": {"kind": "constant", "rate_bps": 10_000}})
    sent = simulate(scenario, "priority", record=True).messages("Disp")
    share = np.bincount(sent.terminal, sent.delivery_slot >= 0) / np.bincount(sent.terminal)
    assert 0.4 < share.mean() < 0.6
    assert share.std() < 2 * np.sqrt(0.25 / 300)


def test_ac_power_flow_confirms_the_response_and_would_notice_a_wrong_one(case, starved):
    check = case.check_ac(starved)
    assert check.instants >= 6
    assert check.not_converged_s == ()
    assert 0 < check.voltage_error_pu < 0.003
    assert 0 < check.power_error_kw < 0.02 * 550
    lowest_pu = case.voltage_pu(starved.actual.site_kw).min(axis=1)
    assert lowest_pu == pytest.approx(starved.actual.min_voltage_pu, abs=1e-4)
    der_kw = starved.actual.der_kw.copy()
    der_kw[0], der_kw[-1] = -1e5, 0
    wrong = case.check_ac(replace(starved, actual=replace(starved.actual, der_kw=der_kw)))
    assert wrong.not_converged_s == (0.0,)
    assert wrong.power_error_kw > 50


def test_a_fleet_past_the_limits_shows_voltage_violations():
    fleet = {"placement": "random", "regulation_kw": 2500, "mix": {"pv": 0, "wind": 0}}
    reference = {"kind": "steps", "period_s": 10}
    changes = {"grid.fleet": fleet, "grid.limits.enforce": False, "grid.reference": reference}
    case = grid.prepare_case(short(**changes))
    metrics = case.track(simulate(case.scenario, "ideal", record=True)).actual.metrics
    assert metrics.voltage_violations > 1
    assert 0 < metrics.voltage_violation_s < 300
    assert metrics.min_voltage_pu < 0.9031


def test_a_window_sees_the_same_conditions_as_the_whole_run(case):
    run = simulate(case.scenario, "ideal", record=True)
    whole, part = case.track(run), case.track(run, range(1000, 2000))
    assert part.reference_kw == pytest.approx(whole.reference_kw[1000:2000])
    assert part.actual.power_kw[200:] == pytest.approx(whole.actual.power_kw[1200:2000], abs=0.01)


def test_scarcest_window_centres_on_the_shortage(case):
    supply = np.full(50_000, 1000)
    supply[5000:5500] = supply[30_000:31_000] = 0
    arrivals = np.tile([0, 1, 0, 0, 0], (50_000, 1))
    trace = Trace.from_arrays(short(**{"keys.capacity_bits": 200_000}), arrivals, supply)
    window = scarcest_window(trace, 400)
    assert len(window) == 4000
    assert (window.start + window.stop) / 2 == pytest.approx(30_760, abs=50)
    assert grid.outage_window(make_trace(case.scenario), margin_s=10) == range(900, 2100)


@pytest.mark.parametrize("kind", ["mixed", "steps", "ramps", "regulation"])
def test_synthetic_references_are_bounded_centred_and_seeded(kind):
    reference = PowerReference.of(SyntheticReference(kind=kind), 100.0, 1.0)
    time_s = np.arange(100_000.0)
    values = reference.at(time_s, 1)
    assert 70 < np.abs(values).max() <= 80
    assert abs(values.mean()) < 6
    assert reference.at(time_s[500:900], 1) == pytest.approx(values[500:900])
    assert not np.allclose(values, reference.at(time_s, 2))


def test_weather_has_the_mean_that_sizing_assumes():
    shares = weather(0, 2e5, 3)
    assert shares.mean(axis=(0, 1)) == pytest.approx([1, 0.8, 1, 0.75], abs=0.01)
    assert 0.5 <= shares.min() < shares.max() <= 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [("t_s,P (MW)\n0,0.1\n2,-0.05\n", [100, 100, -50]), ("t_s,regd\n0,1\n2,-0.5\n", [80, 80, -40])],
)
def test_reference_from_a_table(tmp_path, text, expected):
    (tmp_path / "p.csv").write_text(text)
    spec = LogReference(file=tmp_path / "p.csv")
    assert PowerReference.of(spec, 100, 4).at(np.array([0, 1.9, 2]), 0) == pytest.approx(expected)
    with pytest.raises(InputError, match="shorter than the run"):
        PowerReference.of(spec, 100, 5)


def test_the_regd_signal_is_followed():
    file = str(shared_file("regulation/regd-2020-07-22.csv"))
    case = grid.prepare_case(short(**{"grid.reference": {"kind": "log", "file": file}}))
    tracking = case.track(simulate(case.scenario, "ideal", record=True))
    assert np.abs(tracking.reference_kw).max() == pytest.approx(440, rel=0.05)
    assert tracking.actual.metrics.nrmse < 0.06


def test_roles_that_never_fail_leave_nothing_to_shortage():
    roles = {"protection": None, "dispatch": None, "measurement": None}
    case = grid.prepare_case(short(**{"grid.roles": roles}))
    tracking = case.track(simulate(case.scenario, "fifo", record=True))
    assert tracking.shortage_rmse_kw == 0
    assert tracking.actual.metrics.nrmse < 0.1


def test_mistakes_are_named(case):
    with pytest.raises(InputError, match=r"roles.dispatch.*'Setpoints'"):
        grid.prepare_case(short(**{"grid.roles.dispatch": "Setpoints"}))
    with pytest.raises(InputError, match=r"write \{file: net.json\}"):
        short(**{"grid.feeder": "net.json"})
    with pytest.raises(InputError, match="record=True"):
        case.track(simulate(case.scenario, "fifo"))
    with pytest.raises(InputError, match="terminals = 60"):
        case.track(simulate(short(terminals=60), "fifo", record=True))
    with pytest.raises(InputError, match="within 0 to 3000"):
        case.track(simulate(case.scenario, "fifo", record=True), range(4000))


def test_comparison_pairs_each_scheduler_with_the_ideal_run(case, starved):
    compared = grid.compare_tracking(case, ["fifo", "priority"], seeds=3)
    assert compared.values("fifo")[0] == starved.actual.metrics.rmse_kw
    assert compared.values("ideal")[0] == starved.ideal.metrics.rmse_kw
    assert compared.difference("fifo").mean > compared.difference("priority").mean > 0
    assert len(compared.table()) == 9


@pytest.mark.parametrize("name", ["ieee33", "ieee123"])
def test_layout_gives_each_bus_its_own_place(name):
    place = one_line_layout(grid.load_feeder(name))
    assert len(np.unique(place, axis=0)) == len(place)


def test_names_stay_plain_text_in_figures(starved):
    formula = r"$\bad{$"
    feeder = grid.feeder_from_net(chain(names=["a", formula, "c", "d"]))
    placement = grid.place_fleet(feeder, 4, 2, FleetSpec(placement="random"))
    figure = Figure()
    axes = figure.subplots(3)
    grid.plot_feeder(placement, axes[0])
    grid.plot_voltage_profile(placement, axes[1])
    grid.plot_tracking({formula: starved}, range(500, 900), ax=axes[2])
    figure.draw_without_rendering()
    assert r"\$\bad{\$" in [text.get_text() for text in axes[0].texts]
    assert axes[2].lines[0].get_ydata() == pytest.approx(starved.actual.power_kw[500:900])
