import math
from types import SimpleNamespace

import numpy as np
import pytest

from analysis.longrun.curve import settled_gaps
from analysis.longrun.law import name_the_law
from analysis.verification.claims.backlog import judge_exponent
from analysis.verification.results import Verdict
from analysis.verification.runs import growth_of
from analysis.verification.v_curve import Limit
from lyapunov_qkd.estimates import Estimate, at_confidence, estimate, fit_exponent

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
    return growth_of(ends, means, 0.95)[0]


@pytest.mark.parametrize(
    ("drift", "words"), [(-0.3, "stays bounded"), (0, "like sqrt(T)"), (0.1, "grows like T")]
)
def test_growth_tells_the_three_regimes_of_a_random_walk_apart(drift, words):
    assert sum(words in queue_growth(drift, seed) for seed in range(10)) >= 8


def points_of(samples, level=0.01, values=VALUES):
    """Each column is both the gaps to an optimum of 1 and the backlogs."""

    def found(column):
        return SimpleNamespace(
            cost=estimate(1 + column),
            backlog=estimate(column),
            samples=SimpleNamespace(cost=1 + column, backlog=column),
            short_share=Estimate.exactly(0.0),
            edge_mass=None,
            settled=True,
            method="simulated",
        )

    return settled_gaps(dict(zip(values, map(found, samples.T), strict=True)), 1.0, level)


@pytest.mark.parametrize(
    ("gap", "shape", "exponent"),
    [
        (lambda V: 0.2 / V, "power", -1),
        (lambda V: 0.2 / (V + 0.5), "power", -1),
        (lambda V: V**-0.6, "power", -0.6),
        (lambda V: 3 * V**-2.0, "power", -2),
        (lambda V: np.exp(-V), "faster", None),
        (lambda V: np.exp(-V / 30), "faster", None),
        (lambda V: 0.1 + 0.2 / V, "floor", None),
        (lambda V: 0.01 + 1 / V, "unclear", None),
        (lambda V: 0 * V, "unclear", None),
    ],
)
def test_laws_are_told_apart(gap, shape, exponent):
    draws, values = np.random.default_rng(1), 2.0 ** np.arange(9)
    samples = [gap(V) * draws.normal(1, 0.04, 16) + draws.normal(0, 1e-5, 16) for V in values]
    points = points_of(np.column_stack(samples), values=values)
    law = name_the_law(points, B=0)
    assert law.shape == shape
    if exponent is None:
        assert law.exponent is None
    else:
        assert abs(law.exponent.mean - exponent) <= 2 * law.exponent.half_width
    assert name_the_law(points).shape != "floor"  # that needs a broken proof or a short store


@pytest.mark.parametrize(
    ("gaps", "supported"),
    [
        (1 / VALUES, True),
        (50 / VALUES, True),  # the theorem allows any B
        (1 / (1 + VALUES), True),
        (1 / VALUES**2, True),
        (np.exp(-VALUES / 4), True),
        (0.2 + 0 * VALUES, False),
        (0.0001 + 1 / VALUES, False),
        (0.001 + np.exp(-VALUES), False),
        (VALUES**-0.8, False),
        (VALUES**-0.97, False),
    ],
)
def test_only_a_gap_that_falls_like_one_over_v_is_supported(gaps, supported):
    points = points_of(noisy(np.random.default_rng(0), gaps, spread=0.005))
    assert (name_the_law(points).trend == "keeps pace") is supported


@pytest.mark.parametrize("noise", [0.003, 0.01, 0.03, 0.1, 3])
def test_a_slower_law_that_sinks_into_the_noise_is_not_supported(noise):
    rng = np.random.default_rng(0)
    curves = (0.3 * VALUES**-0.8 + rng.normal(0, noise, (16, len(VALUES))) for _ in range(100))
    laws = [name_the_law(points_of(gaps)) for gaps in curves]
    assert sum(law.trend in ("keeps pace", "no gap") for law in laws) <= 1
    assert sum(law.in_words().startswith("It falls as 1/V") for law in laws) <= 1


@pytest.mark.parametrize(("floor", "least", "most"), [(0, 8, 30), (0.001, 0, 1)])
def test_a_noisy_last_gap_neither_undoes_the_law_nor_hides_a_floor(floor, least, most):
    rng, values = np.random.default_rng(0), 4.0 ** np.arange(6)
    curves = (floor + 0.3 / values + rng.normal(0, 0.001, (16, len(values))) for _ in range(30))
    trends = [name_the_law(points_of(gaps, values=values)).trend for gaps in curves]
    assert least <= trends.count("keeps pace") <= most


@pytest.mark.parametrize("floor", [0.001, 0.003])
def test_a_floor_in_the_noise_is_seen_or_lies_under_the_stated_limit(floor):
    rng, values = np.random.default_rng(0), 4.0 ** np.arange(6)
    gaps = floor + 0.3 * np.exp(-values / 2)
    curves = (gaps + rng.normal(0, 0.01, (16, len(values))) for _ in range(20))
    laws = [name_the_law(points_of(each, values=values)) for each in curves]
    accepted = [law for law in laws if law.trend == "keeps pace"]
    assert accepted and all(law.floor_at_most > floor for law in accepted)
    assert all("would not show" in law.in_words() for law in accepted)


def test_a_pace_that_ends_where_the_gap_is_still_large_does_not_count():
    gaps, noise = 0.03 + np.exp(-VALUES), np.where(VALUES > 4, 0.3, 1e-4)
    curve = gaps + noise * np.resize([1, -1], (16, 1))
    assert name_the_law(points_of(curve)).trend == "noisy"


def test_a_bound_that_only_just_holds_is_refuted_no_more_often_than_the_level():
    rng, level, repeats = np.random.default_rng(0), 0.1, 300
    curves = (1 / VALUES + rng.normal(0, 0.02, (16, len(VALUES))) for _ in range(repeats))
    verdicts = [Limit(1, "").judge(points_of(gaps, level))[0].verdict for gaps in curves]
    assert 0 < verdicts.count(Verdict.REFUTED) <= level * repeats


def test_an_interval_moved_to_another_confidence_is_the_one_taken_there():
    sample = np.random.default_rng(0).normal(size=6)
    assert at_confidence(estimate(sample), 0.999).low == pytest.approx(estimate(sample, 0.999).low)


@pytest.mark.parametrize(("power", "verdict"), [(1, "supported"), (1.2, "inconclusive")])
def test_a_backlog_that_outgrows_v_is_not_supported(power, verdict):
    backlogs = noisy(np.random.default_rng(0), 10 * VALUES**power)
    assert judge_exponent(points_of(backlogs), 0.01).verdict == verdict
