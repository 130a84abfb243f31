"""What the planner may know, and the `model` that it believes."""

import json

import pytest

from lyapunov_qkd import Trace, compare, load_scenario, make_trace, simulate
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.schedulers.planner.state import of_link
from lyapunov_qkd.simulation.driver import Driver
from tests.planner.cases import DEAR_AND_CHEAP, log_of, message_class, scenario_of
from tests.schedulers.runs import assert_same_decisions

CUT_S = 300


def recorded(source, **parameters):
    return simulate(source, "planner", seed=1000, record=True, **parameters)


def assert_same_until_cut(first, second):
    runs = recorded(first), recorded(second)
    assert runs[0].history.refused[: 10 * CUT_S].any()  # key is short, so knowledge would show
    assert_same_decisions(*runs, 10 * CUT_S)
    assert runs[0].cost != runs[1].cost


@pytest.mark.parametrize(("column", "usual"), [("rate_bps", 150), ("bits", 3000)])
@pytest.mark.parametrize("start_s", [0, 400])
def test_editing_a_supply_log_changes_no_earlier_decision(tmp_path, column, usual, start_s):
    def with_later(value):
        rows = [(t, usual if t < start_s + CUT_S else value) for t in range(0, 1100, 20)]
        log = log_of(tmp_path / f"{value}.csv", column, rows, start=start_s)
        return scenario_of(DEAR_AND_CHEAP, log, capacity_bits=4000)

    assert_same_until_cut(with_later(0), with_later(100 * usual))


def test_editing_an_arrivals_log_changes_no_earlier_decision(tmp_path):
    def with_later(count):
        rows = [(t, 8 if t < CUT_S else count) for t in range(601)]
        log = log_of(tmp_path / f"{count}.csv", "count", rows)
        logged = message_class("Dear", drop_weight=10, quota=0.9, arrivals=log)
        return scenario_of([logged, DEAR_AND_CHEAP[1]], {"kind": "constant", "rate_bps": 120})

    assert_same_until_cut(with_later(0), with_later(500))


def test_a_sequence_is_not_read_ahead():
    def with_later(bits, count):
        dear = {"kind": "sequence", "values": [1] * 10 * CUT_S + [count] * 3000}
        supply = {"kind": "sequence", "values": [15] * 10 * CUT_S + [bits] * 3000}
        return scenario_of([DEAR_AND_CHEAP[0] | {"arrivals": dear}, DEAR_AND_CHEAP[1]], supply)

    assert_same_until_cut(with_later(0, 9), with_later(90, 0))


def test_given_switch_times_are_not_read():
    def with_outage_at(at_s):
        switches = [{"at_s": at_s, "regime": "outage"}]
        return scenario_of(
            DEAR_AND_CHEAP, {"kind": "regimes", "rate_bps": 150, "switches": switches}
        )

    assert_same_until_cut(with_outage_at(CUT_S), with_outage_at(590))


def test_the_seed_is_not_read():
    trace = make_trace("vpp50", 1000)
    anonymous = Trace.from_arrays("vpp50", trace.arrivals, trace.supply_bits)
    assert_same_decisions(recorded(trace), recorded(anonymous))


def test_the_log_before_start_is_used_and_read_again_once_edited(tmp_path):
    def prices_after(past_bps):
        rows = [(t, past_bps if t < 2000 else 150) for t in range(0, 2700, 20)]
        log = log_of(tmp_path / "log.csv", "rate_bps", rows, start=2000)
        state = of_link(Planner().prepared(scenario_of(DEAR_AND_CHEAP, log)), 0)
        return state.prices[state.phase, 60]

    assert prices_after(50) == pytest.approx(1.0, abs=0.02)
    assert prices_after(5000) == pytest.approx(0.0, abs=0.02)


def test_a_model_is_a_scenario_or_overrides_and_is_kept_as_plain_data():
    truth, changes = load_scenario("vpp50"), {"keys.supply.outage_length_s": [5, 10]}
    by_overrides = recorded(truth, model=changes)
    by_scenario = recorded(truth, model=truth.override(changes))
    in_file = recorded(truth.override({"schedulers": {"planner": {"model": changes}}}))
    assert_same_decisions(by_overrides, by_scenario)
    assert_same_decisions(by_overrides, in_file)
    assert by_overrides.cost > 1.5 * recorded(truth).cost  # it kept too little for the outage
    assert json.loads(json.dumps(by_scenario.parameters)) == by_scenario.parameters


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("mine.py:Model", "should be a Scenario, or overrides"),
        ({"keys.supply.rate_bps": object()}, "plain data"),
        ({"keys.supply.rate": 1}, "planner: model:.*rate"),
        ({"slot_ms": 50}, "change only its statistics"),
        ({"classes.Prot.name": "Trip"}, r"needs the classes \(Prot"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(model, message):
    with pytest.raises(InputError, match=message):
        simulate("vpp50", "planner", model=model)


def test_it_corrects_a_wrong_rate_from_what_it_sees():
    believed = load_scenario("vpp50")
    truth = believed.override({"keys.supply.rate_bps": 48_000})
    trace, misled = make_trace(truth, 1000), Planner(model=believed)
    driver = Driver(truth, misled, trace)
    driver.run(trace, trace.regimes[1].start)
    assert driver.current_scheduler().inflow_scale[0, 0] == pytest.approx(0.8, abs=0.05)
    runs = compare(truth, {"misled": misled, "informed": Planner()}, range(1000, 1010))
    assert runs.estimate("misled").mean == pytest.approx(runs.estimate("informed").mean, rel=0.05)
