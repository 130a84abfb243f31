import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import analysis
import lyapunov_qkd as lq
from analysis import sweep
from analysis.bounds.scenario_bounds import run_bounds
from analysis.cli import run
from analysis.figures.charts import log_axis
from analysis.longrun.store import growing_range
from analysis.report import writer
from analysis.sweeps import kept, runner
from analysis.sweeps.for_study import law_on_preset
from analysis.sweeps.section import sweep_section
from lyapunov_qkd.display.tables import Table
from oracle.exact.solve import exact_bound
from oracle.fluid.solve import fluid_bound

STATIONARY = lq.load_scenario("stationary").override({"duration_s": 10_000})
DPP = lq.get_scheduler("dpp", sigma=4)


def covers(found, truth, slack=0.0):
    """Twice the 95% interval, so that a test of many points does not fail by chance."""
    return abs(found.mean - truth) <= 2 * found.half_width + slack


def test_with_one_optimal_price_the_gap_falls_faster_than_any_power():
    result = sweep(STATIONARY, grow_store=True, simulate=True, budget_slots=2**20)
    points = result.points
    assert result.optimal_cost == pytest.approx(2.0975)
    assert all(p.quotas_met and p.settled and p.short_share.mean == 0 for p in points)
    assert (result.law.shape, result.law.exponent) == ("faster", None)
    assert abs(points[-1].gap.mean) < 1e-4
    # U settles at V times the multiplier of the one quota that binds, and Z at V sigma^2 p.
    fluid, sigma = fluid_bound(STATIONARY), lq.simulate("stationary").parameters["sigma"]
    values = [p.V for p in points[-4:]]
    debt, deficit = (
        np.polyfit(values, [getattr(p, name).mean for p in points[-4:]], 1)[0]
        for name in ("backlog", "deficit_bits")
    )
    assert debt == pytest.approx(fluid.classes["Low"].quota_multiplier, rel=0.01)
    assert deficit == pytest.approx(sigma**2 * fluid.key_price_per_bit, rel=0.01)


def test_on_a_balanced_scenario_the_gap_falls_as_one_over_v():
    result = sweep("balanced", DPP, V=[1, 2, 4, 8, 16], grow_store=True, budget_slots=2**19)
    assert result.key_prices == pytest.approx((1.98 / 4, 3.95 / 2))
    for point in result.points:
        assert point.settled and point.short_share.mean == 0
        assert covers(point.gap.scaled(point.V), 0.172, slack=0.007)
        assert point.gap.high < result.B / point.V
    assert result.law.shape == "power"
    assert result.law.exponent.low < -1 < result.law.exponent.high
    assert result.law.trend == "noisy"  # these short runs cannot rule out V^-0.9


def test_the_studys_example_shows_the_law():
    assert "falls as 1/V" in sweep_section(law_on_preset()).headline


def test_where_the_chain_fits_the_points_are_exact_and_have_their_stores_optimum():
    result = sweep("tiny-balanced", DPP, V=[1, 4, 16, 64], grow_store=True)
    costs = [0.262231556, 0.131597258, 0.089845471, 0.078763208]
    assert [point.cost.mean for point in result.points] == pytest.approx(costs, abs=1e-8)
    first = result.points[0]
    assert (first.store_optimum - 0.075) * first.capacity_bits == pytest.approx(2.7, abs=0.15)
    assert result.grows("deficit_bits") and not result.grows("backlog")


def test_on_the_plant_the_gap_falls_to_nothing():
    scheduler = lq.get_scheduler("dpp", sigma=1000)
    result = sweep(
        "vpp50", scheduler, V=[16, 4096, 262_144], grow_store=True, seeds=4, budget_slots=10**6
    )
    for point, truth in zip(result.points, [1.27, 0.46, 0.0], strict=True):
        assert point.settled and point.short_share.mean == 0
        assert covers(point.gap, truth, slack=0.01)


def test_poisson_traffic_at_a_large_v_is_run_until_it_settles():
    scenario = lq.load_scenario("tests/cases/poisson.yaml")
    result = sweep(
        scenario, V=growing_range(scenario, lq.get_scheduler("dpp"))[-1:], grow_store=True
    )
    assert result.points[-1].settled
    assert covers(result.points[-1].gap, 0) and result.points[-1].gap.high < 2e-3


def test_a_scheduler_that_spends_all_it_has_gets_a_floor():
    result = sweep(STATIONARY, "dpp-literal", V=[16, 64, 256], grow_store=True, seeds=4)
    assert result.law.shape == "floor"
    assert all(point.short_share.low > 0 for point in result.points)


def test_an_unsettled_point_enters_no_fit_and_no_choice():
    scenario = lq.load_scenario("tiny").override({"keys.capacity_bits": 10**6})
    result = sweep(scenario, V=[0.5, 1, 10**4], budget_slots=6_000, simulate=True)
    assert [point.settled for point in result.points] == [True, True, False]
    assert result.points[-1].cost.mean < result.best.cost.mean  # it lives off its full store
    assert result.best.V == 1
    assert "10,000" not in sweep_section(result).headline
    nothing = sweep(scenario, V=[10**4], budget_slots=6_000, simulate=True)
    assert nothing.to_dict()["best_V"] is None


def test_a_log_that_does_not_repeat_gives_no_long_run_point(tmp_path):
    (tmp_path / "log.csv").write_text("time_s,rate_bps\n0,20\n30,10\n60,30\n")
    supply = {"kind": "log", "file": tmp_path / "log.csv"}
    scenario = lq.load_scenario("tiny").override({"keys.supply": supply, "duration_s": 60})
    result = sweep(scenario, V=[1, 100], grow_store=True, seeds=2)
    assert not result.settled
    assert "repeat: true" in sweep_section(result).headline


def test_with_a_fixed_store_the_cost_is_u_shaped_above_the_exact_optimum():
    result = sweep("tiny", V=[0.03, 0.3, 0.6, 30], seeds=8, simulate=True)
    assert result.optimal_cost == pytest.approx(0.555095, abs=1e-6)
    assert result.optimal_cost < result.best.cost.low
    assert result.best.cost.high < min(result.points[0].cost.low, result.points[-1].cost.low)
    assert not {*result.confirmation.seeds} & {*result.seeds}


@pytest.mark.parametrize("first_seed", [0, 10, 20])
def test_one_run_that_misses_a_quota_does_not_decide_the_best_v(first_seed):
    seeds = range(first_seed, first_seed + 10)
    result = sweep("vpp50", V=[96.88, 387.5], seeds=seeds)
    assert result.best.V == 387.5
    assert not result.steady_state and "whole runs" in sweep_section(result).headline


def test_a_point_that_misses_a_quota_is_held_to_the_bound_without_quotas():
    scenario = lq.load_scenario("tiny").override({"classes.Bulk.quota": 0.79})
    result = sweep(scenario, "dpp-literal", V=[1e6], seeds=4, budget_slots=2**16)
    [point] = result.points
    assert result.optimal_cost == pytest.approx(1.381387, abs=1e-6)
    assert not point.quotas_met
    assert point.cost.mean < result.optimal_cost
    assert point.reference.cost == pytest.approx(exact_bound(scenario, quotas=False).cost)
    assert point.gap.low > 0


def test_a_finite_run_gets_the_quota_bound_only_if_it_met_the_quotas():
    scenario = STATIONARY.override({"duration_s": 100, "keys.initial_bits": 0})
    bounds = run_bounds(scenario, [0])
    missed, met = lq.simulate(scenario, "priority"), bounds.with_quotas[0].run
    assert (missed.quotas_met, met.quotas_met) == (False, True)
    assert bounds.valid_for([missed]) == bounds.free[0].cost
    assert bounds.valid_for([met]) == bounds.with_quotas[0].cost > 1.2 * bounds.free[0].cost


def test_over_another_parameter_the_store_is_still_sized_for_v():
    scheduler = DPP.with_parameters(V=4)
    [other] = sweep("tiny-balanced", scheduler, V=[2], parameter="sigma", grow_store=True).points
    [same] = sweep("tiny-balanced", DPP.with_parameters(sigma=2), V=[4], grow_store=True).points
    assert (other.capacity_bits, other.cost) == (same.capacity_bits, same.cost)


class Threshold(lq.Scheduler):
    V: float = 1.0

    def send(self, slot):
        if slot.store_bits >= self.V:
            slot.send_otp[0] = min(slot.queue[0], slot.budget_bits)


def test_exact_ties_are_named_and_rounding_is_no_gap():
    """A bit comes in every other slot, so half of the messages are lost unless none is sent."""
    message = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 1, "delay_weight": 0}
    message |= {"drop_weight": 1, "arrivals": {"kind": "sequence", "values": [1]}}
    keys = {"capacity_bits": 5, "supply": {"kind": "pmf", "values": [0, 1], "probs": [0.5, 0.5]}}
    result = sweep({"duration_s": 3600, "classes": [message], "keys": keys}, Threshold, V=[0, 2, 8])
    assert [point.gap.mean for point in result.points] == [0, 0, pytest.approx(0.5)]
    assert "not told apart from V = " in sweep_section(result).caveats[0]


@pytest.mark.parametrize(("floor", "pace"), [(0, "falls as 1/V"), (0.001, "may level off")])
def test_a_gap_that_nears_a_floor_is_not_said_to_fall_as_one_over_v(floor, pace):
    def point(V):
        cost = model.reference.cost + floor + 0.5 / V
        samples = replace(model.samples, cost=np.array([cost]))
        exact = replace(model.evaluation, cost=lq.Estimate.exactly(cost), samples=samples)
        return replace(model, V=V, evaluation=exact)

    found = sweep("tiny-balanced", DPP, V=[1], grow_store=True)
    [model] = found.points
    found = replace(found, points=tuple(point(2.0**power) for power in range(1, 8)))
    assert pace in sweep_section(found).headline


def test_a_best_value_at_the_edge_of_the_range_is_said_to_be_there():
    found = sweep("tiny", DPP, V=[0.01, 0.1])
    assert "the largest value tried" in sweep_section(found).caveats[0]


def one_message_a_slot(*supply_bits):
    """It takes one bit, and its loss costs 1. The supplies are equally likely."""
    message = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 1, "drop_weight": 1}
    message |= {"delay_weight": 0, "arrivals": {"kind": "pmf", "values": [1], "probs": [1]}}
    probs = [1 / len(supply_bits)] * len(supply_bits)
    supply = {"kind": "pmf", "values": list(supply_bits), "probs": probs}
    return {
        "duration_s": 3600,
        "classes": [message],
        "keys": {"capacity_bits": 5, "supply": supply},
    }


def test_no_better_value_is_promised_beyond_one_that_is_optimal():
    [text] = sweep_section(sweep(one_message_a_slot(0, 2), V=[0.01, 100])).conclusions
    assert text.endswith("0.08333 per slot.")


def test_a_threshold_in_whole_bits_is_not_taken_for_a_floor():
    """The store is a fair walk, so the gap is in inverse proportion to the levels that it uses."""
    found = sweep(one_message_a_slot(0, 2), V=[2, 4, 8, 16, 32], grow_store=True)
    assert "falls as 1/V" in sweep_section(found).headline


def test_a_link_without_key_blames_no_quota_and_has_no_law():
    section = sweep_section(sweep(one_message_a_slot(0), V=[1, 2], grow_store=True))
    assert "gives no key" in section.body[1] and "No settled V shows a gap" in section.headline


def test_several_schedulers_share_one_sweep(capsys):
    flags = "--policy dpp --policy dpp-literal --V 1,4 --json"
    assert run(f"sweep tiny-balanced {flags}".split()) == 0
    found = json.loads(capsys.readouterr().out)["policies"]
    assert [sweep["policy"] for sweep in found.values()] == ["dpp", "dpp-literal"]


@pytest.mark.parametrize("panel", ["cost", "gap", "backlog", "deficit", "tradeoff"])
def test_each_panel_draws_on_the_given_axes(panel):
    result = sweep("tiny-balanced", DPP, V=[1, 4], grow_store=True)
    ax = Figure(figsize=(3.5, 2.6)).add_subplot()
    assert getattr(analysis, f"plot_sweep_{panel}")(result, ax) is ax
    drawn = {tuple(line.get_ydata()) for line in ax.lines}
    name = {"deficit": "deficit_bits", "tradeoff": "cost"}.get(panel, panel)
    assert tuple(getattr(point, name).mean for point in result.points) in drawn


def test_schedulers_of_one_name_keep_a_column_each():
    found = [sweep("tiny-balanced", DPP.with_parameters(sigma=s), V=[1]) for s in (2, 4)]
    costs = sweep_section(*found).body[0].rows[1]
    assert [costs["dpp (1)"], costs["dpp (2)"]] == [each.best.cost for each in found]


def test_several_schedulers_get_one_table_without_diagnostics():
    found = [sweep("tiny-balanced", DPP.with_parameters(sigma=s), V=[1, 2]) for s in (2, 4)]
    _, table = (part for part in sweep_section(*found).body if isinstance(part, Table))
    assert [row["gap, dpp (2)"] for row in table.rows] == [p.gap for p in found[1].points]
    assert {column.split(",")[0] for column in table.columns} == {"V", "cost J", "gap", "backlog"}


@pytest.mark.parametrize("rule", ["80*V+16", "80 V + 16", "16+8e1*V^1", lambda V: 80 * V + 16])
def test_a_user_s_rule_sets_the_store(rule):
    found = sweep("tiny-balanced", DPP, V=[1, 4], store=rule)
    assert [point.capacity_bits for point in found.points] == [96, 336]
    assert found.points[1].cost.mean == pytest.approx(0.131597258, abs=1e-8)
    assert found.store_ratio(found.points[1]).mean == pytest.approx(336 * 0.056597258 / 2.5155)


@pytest.mark.parametrize("rule", ["", "80*W", "V-3", "2*", "V+", "0*V"])
def test_a_rule_that_gives_no_store_is_refused(rule):
    with pytest.raises(lq.InputError, match="store"):
        sweep("tiny-balanced", V=[1], store=rule)


class ShortAtSmallV(lq.Scheduler):
    """Refuses a message while the store is 100 bits under full, or at a large V 2 bits."""

    V: float = 1.0

    def send(self, slot):
        slot.send_otp[0] = min(slot.queue[0], slot.budget_bits)

    def admit(self, slot):
        if slot.capacity_bits - slot.store_bits > (100 if self.V < 2 else 2):
            slot.refuse[0] = slot.arrivals[0]


def test_the_automatic_store_never_shrinks_with_v():
    found = sweep(one_message_a_slot(0, 2), ShortAtSmallV, V=[1, 2], grow_store=True)
    assert 100 < found.points[0].capacity_bits <= found.points[1].capacity_bits


@pytest.mark.parametrize(
    ("flags", "step"),
    [
        ("--grow-store --simulate --budget 6000", (kept, "evaluate_cases")),
        ("--whole-runs --set duration_s=20", (runner, "paired_runs")),
    ],
)
def test_an_interrupted_sweep_goes_on_from_its_finished_points(
    flags, step, tmp_path, monkeypatch, capsys
):
    command = f"sweep tiny --V 0.5,1,2 --seeds 3 --json {flags}".split()
    compute, calls, stop = getattr(*step), [], [3]

    def counted(*arguments):
        calls.append(None)
        if len(calls) in stop:
            raise KeyboardInterrupt
        return compute(*arguments)

    monkeypatch.setattr(*step, counted)
    monkeypatch.setattr(writer, "save_plot", lambda *_: Path(__file__))
    assert run([*command, "--out", str(tmp_path / "cut")]) == 130
    stop.clear()
    answers, counts = [], []
    for out in ["--out", str(tmp_path / "cut")], ["--out", str(tmp_path / "whole")], []:
        calls.clear()
        assert run([*command, *out]) == 0
        answers.append(json.loads(capsys.readouterr().out))
        counts.append(len(calls))
    assert counts[0] == counts[1] - 2
    assert answers[0] == answers[1] == answers[2]
    assert not list(tmp_path.glob("*/.lqkd-points"))
    assert "a store of 12 bits" in (tmp_path / "cut" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("ends", [(1.1, 1.3), (2.1, 9), (11, 95), (0.3, 40), (3e-9, 7)])
def test_a_logarithmic_axis_has_two_labelled_ticks_whatever_its_limits(ends):
    ax = Figure(figsize=(2, 1)).add_subplot()
    ax.plot([1, 1e4], [1, 1e4])
    log_axis(ax, "x")
    log_axis(ax, "y")
    ax.set(xlim=ends, ylim=ends)
    for ticks in ax.get_xticks(), ax.get_yticks():
        assert sum(ends[0] <= tick <= ends[1] for tick in ticks) >= 2


def test_a_scheduler_without_the_parameter_is_refused():
    with pytest.raises(lq.InputError, match="no parameter V"):
        sweep("tiny", "priority")
