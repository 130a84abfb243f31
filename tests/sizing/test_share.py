"""The sufficient size against links whose share of successful runs is known exactly."""

import numpy as np
import pytest
from scipy.stats import binom

from analysis.sizing.axes import SizeAxis
from analysis.sizing.outcomes import Progress, SizedRuns, SizingEffort, Successes
from analysis.sizing.plots import plot_shares
from analysis.sizing.requirements import requirements
from analysis.sizing.runner import size
from analysis.sizing.section import requirements_section
from analysis.sizing.sufficient import confirm
from analysis.sizing.target import Target
from lyapunov_qkd.display.style import new_figure
from lyapunov_qkd.estimates import share_of
from lyapunov_qkd.schedulers.registry import get_scheduler
from tests.sizing.links import constant, steady

# The outage lasts from 1 to 21 s and takes 1,000 bit/s from a full store.
RANDOM_OUTAGE = {
    "kind": "regimes",
    "rate_bps": 100_000,
    "noise": 0,
    "swing": 0,
    "drift": 0,
    "outage_share": 0,
    "cycle_s": 25,
    "degraded_start_s": [1, 1],
    "degraded_length_s": [1, 1],
    "outage_length_s": [1, 21],
}


def true_share(store_bits):
    return min(1, (store_bits / 1000 - 1) / 20)


class Drawn(Successes):
    """Each run needs a size that is drawn beforehand, so nothing is simulated."""

    def __init__(self, runs, succeeds):
        super().__init__(runs, get_scheduler("priority"))
        self.rule, self.calls = succeeds, 0

    def succeeds(self, position, seed):
        self.calls += 1
        return self.rule(position, seed)


def store_runs(share, **effort):
    axis = SizeAxis.of("store", steady(constant(3000)))
    return SizedRuns(axis, Target(share_of_runs=share), SizingEffort(**effort), Progress())


def confirmed(outcomes):
    position, runs = confirm(outcomes, 1000)
    return position, runs, outcomes.failed_seeds(position, range(runs), replay=True)


def test_the_share_against_the_size_follows_the_outages_law():
    scenario = steady(RANDOM_OUTAGE, duration_s=25)
    target = Target(share_of_runs=0.75)
    answer = size(scenario, "store", target=target, policies=["priority"], hardest_run=False)
    assert 16_000 <= answer.sufficient <= 1.15 * 16_000
    assert answer.estimated == pytest.approx(16_000, rel=0.08)
    assert answer.lower_bound < 16_000
    assert len(answer.shares) == 7
    for point in answer.shares:
        assert abs(point.share.mean - true_share(point.size)) < 1.5 * point.share.half_width + 0.01
    ax = plot_shares(answer, new_figure().add_subplot())
    drawn = ax.containers[0].lines[0].get_xydata().tolist()
    assert drawn == [[point.size, point.share.mean] for point in answer.shares]


def test_the_study_sizes_for_95_percent_whatever_the_scenarios_seeds():
    found = requirements(steady(constant(3000), duration_s=2).override({"seeds": 2}))
    assert all(answer.share.low >= 0.95 and answer.runs == 72 for answer in found.answers)
    section = requirements_section(found)
    assert "in 95% of runs" in " ".join(section.conclusions)
    assert "sizing-share-key-rate" in [getattr(part, "name", None) for part in section.body]


@pytest.mark.parametrize("spread", [0.05, 0.25])
def test_two_looks_keep_the_confidence_and_come_close(spread):
    """A run needs 10,000 bits times 1 + `spread` times an exponential draw."""
    runs = store_runs(0.9, most_runs=300, close_enough=1.1)
    random, truth = np.random.default_rng(1), 1 + spread * np.log(10)
    ratios, looks = [], set()
    for _ in range(100):
        needs = 1e4 * (1 + spread * random.exponential(size=300))
        outcomes = Drawn(runs, lambda position, seed, needs=needs: position >= needs[seed])
        position, count, failed = confirmed(outcomes)
        order_statistic = np.sort(needs[:count])[-1 - len(failed)]
        assert position == pytest.approx(order_statistic, rel=2e-3)
        assert outcomes.calls < 2.5 * count + 120 + count  # the search, and the replay
        ratios.append(position / 1e4 / truth)
        looks.add(count)
    assert np.sum(np.less(ratios, 1)) <= binom.ppf(0.99, 100, 0.05)
    assert np.quantile(ratios, 0.95) <= 1.15
    assert looks == {36, 300} if spread < 0.1 else 300 in looks


def test_a_run_that_fails_with_more_key_is_caught_by_the_replay():
    def succeeds(position, seed):
        if seed == 35:
            return position >= 2000
        return position >= 1000 and not (seed > 20 and 1990 <= position < 2100)

    position, _, failed = confirmed(Drawn(store_runs(0.9, most_runs=36), succeeds))
    assert 2100 <= position < 2200
    assert failed == []


def test_runs_that_no_size_saves_are_allowed_for():
    runs = store_runs(0.9, most_runs=200)
    outcomes = Drawn(runs, lambda position, seed: seed % 50 and position >= 5000)
    position, _, failed = confirmed(outcomes)
    assert position == pytest.approx(5000, rel=2e-3)
    assert failed == [0, 50, 100, 150]


@pytest.mark.parametrize("share", [0.3, 0.5, 0.95, 0.99])
def test_the_allowed_failures_are_those_that_keep_the_interval_above_the_share(share):
    target = Target(share_of_runs=share)
    assert target.allowed_failures(target.confirming_runs - 1) == -1
    for runs in target.confirming_runs, 1000:
        successes = runs - target.allowed_failures(runs)
        assert share_of(successes - 1, runs).low < share <= share_of(successes, runs).low
