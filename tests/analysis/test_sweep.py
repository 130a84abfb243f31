import numpy as np
import pytest

import lyapunov_qkd as lq
from analysis.bounds.scenario_bounds import run_bounds
from analysis.longrun.control_variate import ControlVariate, transient_batches
from analysis.sweeps.runner import sweep
from oracle.exact import exact_bound
from oracle.fluid import fluid_bound

STATIONARY = lq.load_scenario("stationary").override({"duration_s": 10_000})


def test_with_a_growing_store_the_gap_falls_and_the_backlog_grows_linearly():
    result = sweep(STATIONARY, grow_store=True, seeds=3)
    points = result.points
    assert result.optimal_cost == pytest.approx(2.0975)
    assert all(point.quotas_met and point.settled for point in points)
    assert points[0].gap.low > points[2].gap.high > points[2].gap.low > abs(points[-1].gap.mean)
    assert abs(points[-1].gap.mean) < 1e-4
    # U settles at V times the multiplier of the one quota that binds.
    multiplier = fluid_bound(STATIONARY).classes["Low"].quota_multiplier
    slope = np.polyfit([p.V for p in points[-4:]], [p.backlog.mean for p in points[-4:]], 1)[0]
    assert slope == pytest.approx(multiplier, rel=0.01)


def test_with_a_fixed_store_the_cost_is_u_shaped_above_the_exact_optimum():
    result = sweep("tiny", seeds=4)
    assert result.optimal_cost == pytest.approx(0.555095, abs=1e-6)
    assert result.optimal_cost < result.best.cost.low
    assert result.best.cost.high < min(result.points[0].cost.low, result.points[-1].cost.low)


def test_a_point_that_misses_a_quota_is_held_to_the_bound_without_quotas():
    scenario = lq.load_scenario("tiny").override({"classes.Bulk.quota": 0.79})
    result = sweep(scenario, "dpp-literal", V=[1e6], seeds=3)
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


def test_the_control_variate_cuts_the_noise_and_not_the_mean():
    scenario = STATIONARY.override(
        {"duration_s": 1000, "keys.capacity_bits": 60, "keys.initial_bits": 30}
    )
    control = ControlVariate.of(scenario, fluid_bound(scenario))
    runs = [lq.simulate(scenario, V=0.5, sigma=4, seed=seed, marks=[1000]) for seed in range(60)]
    plain = [run.between(1000).cost for run in runs]
    steady = [control.steady_cost(run, 1000, run.slots) for run in runs]
    assert not lq.paired_difference(plain, steady, confidence=0.99).excludes_zero
    assert np.std(steady) < np.std(plain) / 4


def test_the_warm_up_rule_finds_the_end_of_a_ramp():
    noise = np.random.default_rng(0).normal(0, 0.1, 40)
    assert 8 <= transient_batches(np.minimum(np.arange(40.0), 8) + noise) <= 14


def test_a_scheduler_without_the_parameter_is_refused():
    with pytest.raises(lq.InputError, match="no parameter V"):
        sweep("tiny", "priority")
