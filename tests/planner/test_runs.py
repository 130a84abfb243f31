"""The planner's costs against the bounds, and its conduct on every kind of scenario."""

import numpy as np
import pytest
from hypothesis import given

from analysis.studies.inputs import StudyInputs
from lyapunov_qkd import compare, load_scenario, make_trace, simulate
from lyapunov_qkd.display.style import new_figure
from lyapunov_qkd.estimates import ratio_of_means
from lyapunov_qkd.scenario.trace import supply_streams
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.simulation.driver import Driver
from oracle.exact.solve import exact_bound
from oracle.fluid.solve import fluid_bound
from oracle.hindsight.solve import hindsight_bound
from tests.planner.cases import DEAR_AND_CHEAP, SLOW_FADES, message_class, scenario_of, steady
from tests.strategies import scenarios, seeded
from tests.studies import section_of

STICKY = [[0.99, 0.01], [0.02, 0.98]]
ON_OFF = [{"values": [24], "probs": [1]}, {"values": [0], "probs": [1]}]
SUPPLIES = [
    {"kind": "constant", "rate_bps": 160},
    {"kind": "pmf", "values": [0, 160], "probs": [0.9, 0.1]},
    {"kind": "sequence", "values": [1600] + [0] * 99},
    {"kind": "markov", "states": ON_OFF, "transitions": STICKY},
    {"kind": "regimes", "rate_bps": 190, "outage_length_s": [5, 20]},
    {"kind": "regimes", "rate_bps": 190, "switches": [{"at_s": 90, "regime": "degraded"}]},
]
ARRIVALS = [
    {"kind": "poisson", "rate_per_s": 8},
    {"kind": "mmpp", "rates_per_s": [2, 20], "transitions": STICKY},
    {"kind": "sequence", "values": [16] + [0] * 19},
    {"kind": "periodic", "period_s": 0.125, "jitter_s": 0.3},
    {"kind": "batch", "period_s": 2, "per_terminal": 16},
    {"kind": "staggered", "periods_s": [0.125]},
    {"kind": "faults", "mean_interval_s": 1, "burst_s": 1, "probability": 0.8},
]


@pytest.mark.parametrize("supply", SUPPLIES)
@pytest.mark.parametrize("arrivals", ARRIVALS)
def test_it_is_no_worse_than_priority_on_every_kind_of_process(supply, arrivals):
    classes = [DEAR_AND_CHEAP[0] | {"arrivals": arrivals}, DEAR_AND_CHEAP[1]]
    trace = make_trace(scenario_of(classes, supply, 2000, duration_s=3600), 1000)
    assert simulate(trace, "planner").cost <= simulate(trace, "priority").cost


def test_on_vpp50_it_is_within_a_tenth_of_the_hindsight_bound():
    runs = compare("vpp50", "planner", range(2000, 2003))
    bound = np.mean([hindsight_bound("vpp50", seed=seed).cost for seed in runs.seeds])
    assert bound <= runs.estimate("planner").mean <= 1.1 * bound
    assert runs.values("planner", "quotas_met").all()


def test_while_saving_for_an_outage_it_lets_no_key_overflow_between_batches():
    degraded = simulate("vpp50", "planner", seed=1001).by_regime()["degraded"].keys
    assert degraded.final_bits > 3_800_000
    assert degraded.overflow_bits < 10_000


@pytest.mark.parametrize("changes", [{}, {"keys.reserve_bits": 4}])
def test_on_tiny_it_is_near_the_exact_optimum(changes):
    scenario = load_scenario("tiny").override(changes | {"duration_s": 100_000})
    assert simulate(scenario, "planner", seed=2000).cost == pytest.approx(
        exact_bound(scenario).cost, rel=0.03
    )


@pytest.mark.parametrize("capacity_bits", [60, 600, 6000, 60_000])
def test_more_store_does_not_cost_more(capacity_bits):
    """From 60 bits on J* is the fluid value, and a half-full start can only help."""
    scenario = load_scenario("tiny").override({"duration_s": 3000, "keys.capacity_bits": 48})
    larger = scenario.override({"keys.capacity_bits": capacity_bits})
    assert simulate(larger, "planner").cost <= 1.01 * simulate(scenario, "planner").cost


def test_a_thousandfold_store_costs_no_more_once_the_key_left_at_the_end_is_counted():
    """A bit that is left is worth at least the pad that it could have given to Meas."""
    costs = []
    for capacity_bits in 6 * 10**6, 6 * 10**7, 6 * 10**9:
        keys = {"keys.capacity_bits": capacity_bits, "keys.initial_bits": 10**6}
        run = simulate(load_scenario("vpp50").override(keys), "planner", seed=2000)
        costs.append((run.cost, run.cost - run.keys.final_bits / 896 / run.slots))
    (_, small_net), (large, large_net), (vast, _) = costs
    assert large_net <= small_net and vast <= 1.01 * large


def test_it_infers_a_phase_that_the_key_only_hints_at():
    states = [{"values": [0, 40], "probs": [p, 1 - p]} for p in (0.3, 0.9)]
    moves = [[0.998, 0.002], [0.002, 0.998]]
    scenario = scenario_of(
        DEAR_AND_CHEAP, {"kind": "markov", "states": states, "transitions": moves}
    )
    trace = make_trace(scenario, 1000)
    truth = next(scenario.keys.supply.phases(scenario.frame, supply_streams(1000)))
    driver, right = Driver(scenario, Planner(), trace), []
    for stop in range(30, trace.slots, 30):
        driver.run(trace, stop)
        right.append(driver.current_scheduler().phase[0] == truth[stop - 1])
    assert np.mean(right) > 0.93  # the last value alone is right 80% of the time


def test_told_to_meet_the_quotas_within_a_run_it_does_so_more_often():
    scenario = load_scenario(SLOW_FADES)
    runs = compare(
        scenario, {"long run": Planner(), "run": Planner(horizon="run")}, range(1000, 1012)
    )
    assert runs.values("run", "quotas_met").sum() > runs.values("long run", "quotas_met").sum()
    assert runs.estimate("run").mean > runs.estimate("long run").mean


def test_it_meets_a_binding_quota_at_about_the_fluid_cost():
    run = simulate("stationary", "planner", seed=2000)
    assert run.quotas_met
    assert run.cost == pytest.approx(fluid_bound("stationary").cost, rel=0.02)


def test_it_meets_the_quota_of_a_class_that_is_never_worth_sending():
    classes = [message_class("Dull", delay_weight=2, quota=0.5)]
    run = simulate(scenario_of(classes, steady(20)), "planner")
    assert 0.5 <= run.classes["Dull"].served / run.classes["Dull"].arrived < 0.55


def test_a_batch_larger_than_the_store_waits_for_its_key():
    batch = {"kind": "batch", "period_s": 60, "per_terminal": 100}
    fields = {"critical": False, "deadline_ms": 50_000, "delay_weight": 1e-4, "arrivals": batch}
    run = simulate(scenario_of([message_class("Log", **fields)], steady(5), 100), "planner")
    assert run.classes["Log"].discarded == 0


def test_with_key_to_spare_everything_goes_at_once_with_the_pad():
    trace = make_trace(load_scenario("vpp50").override({"keys.supply.rate_bps": 1e7}), 1000)
    assert simulate(trace, "planner").cost == simulate(trace, "ideal").cost


@pytest.mark.parametrize(
    "changes",
    [
        {"keys.capacity_bits": 0},
        {"keys.capacity_bits": 2**50},
        {"keys.reserve_bits": 4_000_000},
        {"keys.supply.rate_bps": 0},
        {"keys.supply.degraded_share": 1, "keys.supply.outage_share": 1},
        {"keys.supply.outage_length_s": [0, 0], "keys.supply.degraded_start_s": [0, 0]},
        {"classes.Prot.arrivals.probability": 0, "classes.Log.quota": 1},
        {"classes.Log.drop_weight": 0, "classes.Meas.aes_penalty": 0},
        {"duration_s": 0.1},
    ],
)
def test_at_the_extremes_it_does_no_worse_than_fifo(changes):
    trace = make_trace(load_scenario("vpp50").override(changes), 1000)
    assert simulate(trace, "planner").cost <= simulate(trace, "fifo").cost


@seeded(40)
@given(scenarios(classes=5, horizon=8, slots=300))
def test_decisions_are_legal_and_its_own_count_of_deliveries_is_right(scenario):
    trace = make_trace(scenario)
    driver = Driver(scenario, Planner(), trace)
    driver.run(trace, trace.slots)
    served = [c.served for c in simulate(trace, "planner").classes.values()]
    assert driver.current_scheduler().delivered.tolist() == served


def test_the_report_states_the_share_of_the_gap_closed():
    study = StudyInputs.of(load_scenario("tiny").override({"duration_s": 300}), (0, 1, 2))
    found = section_of("planner", study)
    dpp, planner = (study.comparison.estimate(label).mean for label in ("dpp", "planner"))
    stated = float(found.conclusions[0].split()[2].rstrip("%"))
    assert stated == pytest.approx(
        100 * (dpp - planner) / (dpp - study.run_bounds.mean.mean), abs=1
    )
    found.body[0].draw(figure := new_figure())
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["any time"]


def test_the_interval_of_a_ratio_covers_it():
    draws = np.random.default_rng(0).normal([3, 4], 0.5, (400, 20, 2))
    found = [ratio_of_means(*runs.T) for runs in draws]
    assert np.mean([e.low <= 0.75 <= e.high for e in found]) == pytest.approx(0.95, abs=0.03)
