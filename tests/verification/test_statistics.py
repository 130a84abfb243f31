import math
from types import SimpleNamespace

import numpy as np
import pytest

from analysis.verification import Verdict, fit_exponent
from analysis.verification.claims.tradeoff import judge_exponent, judge_gaps
from analysis.verification.replicas import QUOTA_TOLERANCE, judge_share
from analysis.verification.statistics import Growth
from analysis.verification.v_curve import Curve, Point
from lyapunov_qkd.estimates import estimate

VALUES = 4.0 ** np.arange(5)


def noisy(rng, means, spread=0.1, seeds=16):
    """Each seed's noise is shared by all points, as it is with shared traces."""
    noise = rng.normal(size=(seeds, 1)) + rng.normal(size=(seeds, len(means)))
    return means * (1 + spread * noise)


@pytest.mark.parametrize("slope", [-2, -1, -0.5, 0, 1])
def test_the_fit_recovers_a_slope_and_its_interval_covers_it(slope):
    rng = np.random.default_rng(0)
    fits = [fit_exponent(VALUES, noisy(rng, 3 * VALUES**slope), 0.9) for _ in range(500)]
    assert np.mean([fit.mean for fit in fits]) == pytest.approx(slope, abs=0.002)
    assert np.mean([fit.low <= slope <= fit.high for fit in fits]) == pytest.approx(0.9, abs=0.04)


def test_no_slope_is_fitted_to_a_mean_that_is_not_positive():
    assert math.isnan(fit_exponent([1, 2], [[1, 1], [1, -1], [1, 0]]).mean)


def queue_growth(drift, seed):
    """A reflected random walk, whose mean grows like 1, sqrt(T) or T."""
    walk = np.random.default_rng(seed).normal(drift, 2, (16, 2**15)).cumsum(axis=1)
    queue = walk - np.minimum(0, np.minimum.accumulate(walk, axis=1))
    ends = 2 ** np.arange(9, 16)
    means = np.column_stack([queue[:, end // 2 : end].mean(axis=1) for end in ends])
    return Growth.of(ends, means, 0.95)


@pytest.mark.parametrize(
    ("drift", "words"), [(-0.3, "stays bounded"), (0, "like sqrt(T)"), (0.1, "grows like T")]
)
def test_growth_tells_the_three_regimes_of_a_random_walk_apart(drift, words):
    assert sum(words in str(queue_growth(drift, seed)) for seed in range(10)) >= 8


def curve_of(gaps, constant, confidence=0.99):
    scenario = SimpleNamespace(table=SimpleNamespace(drop_weight=np.ones(1)))
    replicas = SimpleNamespace(scenario=scenario, warm_up_slots=10**9)
    points = [
        Point(V, replicas, g, estimate(g, confidence)) for V, g in zip(VALUES, gaps.T, strict=True)
    ]
    return Curve(tuple(points), (), 0.0, constant, confidence)


@pytest.mark.parametrize(
    ("gaps", "constant", "verdict"),
    [
        (1 / VALUES, 1, Verdict.SUPPORTED),
        (50 / VALUES, 1, Verdict.SUPPORTED),  # the theorem allows any B
        (1 / VALUES**2, 1, Verdict.SUPPORTED),
        (0.2 + 0 * VALUES, 1, Verdict.REFUTED),
        (0.2 + 1 / VALUES, 1, Verdict.REFUTED),
        (0.2 + 0 * VALUES, 1000, Verdict.INCONCLUSIVE),  # level, but still under B / V
        (VALUES**-0.5, 1, Verdict.INCONCLUSIVE),
    ],
)
def test_verdicts_on_known_gap_curves(gaps, constant, verdict):
    assert judge_gaps(curve_of(noisy(np.random.default_rng(0), gaps), constant))[0] is verdict


def test_a_gap_lost_in_large_noise_is_inconclusive():
    noise = np.random.default_rng(0).normal(size=(16, len(VALUES)))
    assert judge_gaps(curve_of(noise, 1))[0] is Verdict.INCONCLUSIVE


def test_claims_that_only_just_hold_are_refuted_no_more_often_than_the_level():
    rng, level, repeats = np.random.default_rng(0), 0.1, 1000
    verdicts = {"gap": [], "share": [], "exponent": []}
    for _ in range(repeats):
        gaps = 1 / VALUES + rng.normal(0, 0.02, (16, len(VALUES)))
        verdicts["gap"].append(judge_gaps(curve_of(gaps, 1, 1 - level))[0])
        share = estimate(rng.normal(0.5 - QUOTA_TOLERANCE, 0.01, 16), 1 - level)
        verdicts["share"].append(judge_share(share, 0.5))
        backlogs = noisy(rng, VALUES[:3], spread=0.5)
        verdicts["exponent"].append(judge_exponent(fit_exponent(VALUES[:3], backlogs, 1 - level)))
    for found in verdicts.values():
        assert found.count(Verdict.REFUTED) <= level * repeats
    assert Verdict.REFUTED in verdicts["share"]  # at this level the test is not idle


def test_a_quadratic_backlog_is_refuted():
    backlogs = noisy(np.random.default_rng(0), VALUES**2)
    assert judge_exponent(fit_exponent(VALUES, backlogs)) is Verdict.REFUTED
