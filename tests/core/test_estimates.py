import math

import numpy as np
import pytest
from scipy import stats

import lyapunov_qkd as lq
from lyapunov_qkd.display.tables import Percent, Table
from lyapunov_qkd.estimates import Estimate, jackknife_values, share_of
from lyapunov_qkd.simulation.paired import PairedResults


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


@pytest.mark.parametrize("successes", [0, 1, 17, 20])
def test_a_share_of_runs_has_the_exact_binomial_interval(successes):
    found = share_of(successes, 20)
    assert (found.low, found.high) == pytest.approx(stats.binomtest(successes, 20).proportion_ci())


def test_a_lopsided_interval_is_shown_by_its_ends():
    assert str(Percent(share_of(10, 10))) == "100% (69 to 100)"


def test_a_wide_share_and_a_tiny_number_are_shown_by_their_ends():
    assert str(Percent(share_of(1, 2))) == "50% (1 to 99)"
    assert str(Estimate(1.7e-9, 1.61e-9, 1.79e-9, 16)) == "1.7e-09 (1.61e-09 to 1.79e-09)"


def test_the_seeds_on_which_one_exceeds_another_are_counted():
    found = lq.compare("tiny", {"a": "priority", "b": "dpp", "same": "dpp"}, seeds=4)
    assert (found.exceeds("a", "b"), found.exceeds("same", "b")) == (share_of(4, 4), share_of(0, 4))


def test_a_mean_that_a_few_runs_decide_has_no_interval():
    found = PairedResults()
    found.scalars = {n: [{"x": float(run < n)} for run in range(30)] for n in (0, 9, 10)}
    assert [math.isnan(found.estimate(n, "x").low) for n in (0, 9, 10)] == [True, True, False]
    assert found.difference(10, 9, "x").mean == 1 / 30 and math.isnan(
        found.difference(10, 9, "x").low
    )


def test_few_skewed_runs_are_marked_beside_the_number():
    draws = np.random.default_rng(0)
    assert str(lq.estimate([1, 1.1, 0.9, 1, 1.2, 1, 0.8, 9])).endswith(" (skewed)")
    # Student's own interval covers the mean of 30 lognormal values 88% of the time.
    found = [lq.estimate(row) for row in draws.lognormal(size=(3000, 30))]
    assert np.mean([e.low <= math.exp(0.5) <= e.high for e in found]) > 0.9
    assert not lq.estimate(draws.exponential(size=400)).skewed
    assert np.mean([lq.estimate(row).skewed for row in draws.normal(size=(400, 10))]) < 0.08


@pytest.mark.parametrize(
    ("spec", "text"),
    [
        ("", "-1.35 ± 0.25"),
        (".3f", "-1.350 ± 0.250"),
        ("<14.1f", "-1.4 ± 0.2    "),
        (".0%", "-135% ± 25%"),
        ("L", r"$-$1.35 $\pm$ 0.25"),
    ],
)
def test_an_estimate_takes_a_format(spec, text):
    assert format(Estimate(-1.35, -1.6, -1.1000001, 10), spec) == text


def test_a_table_is_written_as_latex():
    rows = [{"class": "[a_b] & 5%", "θ": Estimate(2, 1, 3, 9)}]
    lines = Table("my table", "J* of #1", rows).to_latex().splitlines()
    assert [line.strip() for line in lines[2:9]] == [
        r"\caption{J{*} of \#1}",
        r"\label{tab:my-table}",
        r"\begin{tabular}{lr}",
        r"\toprule",
        r"class & $\theta$ \\",
        r"\midrule",
        r"{[}a\_b] \& 5\% & 2.0 $\pm$ 1.0 \\",
    ]


def test_a_mean_that_rounds_to_zero_has_no_sign():
    assert str(Estimate(-1e-7, -2.21e-5, 2.19e-5, 16)) == "0.000000 ± 0.000022"
    assert str(Estimate(-1e-6, -2.3e-5, 2.1e-5, 16)) == "-0.000001 ± 0.000022"
