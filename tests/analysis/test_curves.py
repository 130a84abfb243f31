"""Curves of J* against worked values, closed forms and the exact program."""

import json

import cvxpy as cp
import pytest

from analysis import bound_curve
from analysis.bounds.brackets import Bracket
from analysis.curves.curve import BoundCurve, CurvePoint, curves_around
from analysis.curves.section import curves_section
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate
from oracle import exact_bound, program
from tests.oracle.shared import pmf, tiny


def test_a_curve_against_the_store_has_the_worked_values_and_their_chord():
    curve = bound_curve("tiny", "keys.capacity_bits", [48, 12.0, 48])
    assert [point.value for point in curve.points] == [12, 48]
    for point, optimum in zip(curve.points, (0.555095, 0.465542), strict=True):
        assert (point.lower, point.upper) == pytest.approx((optimum, optimum), abs=1e-6)
        assert point.slope.mean == pytest.approx((0.465542 - 0.555095) / 36, rel=1e-4)
    assert curve.edges == ()


def test_the_slope_against_a_quota_is_its_price_and_the_edge_holds_the_largest_quota():
    curve = bound_curve("tiny", "classes.Bulk.quota", [0.7899, 0.79, 0.7901, 0.95])
    price = exact_bound(tiny({"classes.Bulk.quota": 0.79})).quota_multipliers["Bulk"]
    assert curve.points[1].slope.mean == pytest.approx(0.7 * price, rel=1e-2)
    assert (curve.points[-1].lower, curve.points[-1].upper, curve.points[-1].slope) == (None,) * 3
    lp, (edge,) = program("tiny", "exact"), curve.edges
    largest = lp.solve(objective=cp.Maximize(lp.served[1] / 0.7)).objective
    assert edge.feasible_at < largest < edge.infeasible_at < edge.feasible_at + 0.16 / 31
    assert f"= {edge.infeasible_at}, and can be" in curves_section([curve]).caveats[0]


def test_the_key_rate_scales_the_supply():
    """Each slot has one message of 2 bits, so the share sent is the rate over 20 bit/s."""
    alone = {"classes.Urgent.arrivals": pmf({1: 1}), "classes.Bulk.arrivals": pmf({0: 1})}
    curve = bound_curve(tiny(alone, {"keys.supply": pmf({1: 1})}), "key-rate", [10, 15, 17.5])
    costs = [None, 0.75 * 0.1 + 0.25 * 10, 0.875 * 0.1 + 0.125 * 10]
    assert [point.lower for point in curve.points] == pytest.approx(costs)
    assert curve.points[1].slope.mean == pytest.approx(-9.9 / 20)
    assert curve.edges[0].infeasible_at < 0.65 * 20 <= curve.edges[0].feasible_at


def test_the_edge_of_a_store_is_between_whole_numbers():
    scenario = tiny({"classes.Urgent.quota": 0.97, "classes.Bulk.quota": 0.72})
    (edge,) = bound_curve(scenario, "store", [4, 24], halvings=9).edges
    assert edge.feasible_at == edge.infeasible_at + 1
    for bits, feasible in zip(edge, (False, True), strict=True):
        assert exact_bound(scenario.override({"keys.capacity_bits": bits})).feasible is feasible


def test_the_headline_of_a_sampled_curve_gives_the_outer_limits():
    lower, upper = Estimate(1.02, 0.9, 1.14, 10), Estimate(1.05, 0.93, 1.17, 10)
    ends = Bracket("long run", True, lower, "causal", upper, "planner", Estimate.exactly(0.03), 10)
    curve = BoundCurve("store", (CurvePoint(12, ends), CurvePoint(48, ends)), ())
    assert "is 0.9 to 1.17 at 12" in curves_section([curve]).headline


def test_a_study_has_less_and_more_of_the_store_and_of_the_key():
    store, rate = curves_around(tiny())
    assert [point.value for point in (*store.points, *rate.points)] == [6, 12, 24, 18.4, 23, 28.8]
    for curve in store, rate:
        less, own, more = (point.lower for point in curve.points)
        assert less > own == pytest.approx(0.555095, abs=1e-6)
        assert own > more


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        ("store", [12, 12], "two or more"),
        ("store", [12, 12.5], "whole number"),
        ("key-rate", [-1, 20], "0 or more"),
        ("key-rate", [float("nan"), 20], "finite"),
        ("keys.capacity", [12, 24], "capacity_bits"),
    ],
)
def test_mistakes_are_named(key, values, message):
    with pytest.raises(InputError, match=message):
        bound_curve("tiny", key, values)


def test_the_command_gives_json_and_a_report(lqkd, tmp_path):
    done = lqkd("bound", "tiny", "--over", "store=12,48", "--out", tmp_path / "out", "--json")
    first = json.loads(done.out)["curve"][0]
    assert [first[key] for key in ("value", "lower", "upper", "slope")] == pytest.approx(
        [12, 0.555095, 0.555095, -0.0024876], abs=1e-6
    )
    assert "against store" in (tmp_path / "out" / "report.html").read_text("utf-8")
    for bad in "store", "store=a,b", "store=1,000", "=1,2":
        assert lqkd("bound", "tiny", "--over", bad).status == 2
    assert lqkd("bound", "tiny", "--over", "store=12,48", "--kind", "fluid").status == 2
