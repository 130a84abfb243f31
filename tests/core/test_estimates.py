import math

import numpy as np
import pytest
from scipy import stats

import lyapunov_qkd as lq
from lyapunov_qkd.estimates import Estimate, jackknife_values


def test_the_interval_is_students():
    sample = [1.0, 4.0, 2.5, 9.0]
    found = lq.estimate([*sample, math.nan])
    assert (found.low, found.high) == pytest.approx(
        stats.ttest_1samp(sample, 0).confidence_interval()
    )
    assert (found.runs, str(found)) == (4, "4.1 ± 5.5")


def test_no_interval_is_made_up():
    assert math.isnan(lq.estimate([3.0]).low)
    assert lq.estimate([1.0, math.inf]).mean == math.inf
    assert not lq.estimate([3.0]).excludes_zero


def test_differences_are_paired_on_shared_traces():
    comparison = lq.compare("tiny", ["fifo", "priority"], seeds=5)
    fifo, priority = (
        [lq.simulate("tiny", p, seed=s).cost for s in range(5)] for p in comparison.runs
    )
    difference = comparison.difference("fifo", "priority")
    assert (difference.low, difference.high) == pytest.approx(
        stats.ttest_rel(fifo, priority).confidence_interval()
    )
    assert np.array_equal(comparison.table().query("policy == 'fifo'").cost, fifo)


def test_the_jackknife_of_a_mean_gives_back_the_values():
    values = np.random.default_rng(0).exponential(size=12)
    assert jackknife_values(np.mean, values) == pytest.approx(values)


def test_a_negative_factor_swaps_the_ends_of_an_interval():
    assert Estimate(2, 1, 4, 9).scaled(-10, 100) == Estimate(80, 60, 90, 9)
