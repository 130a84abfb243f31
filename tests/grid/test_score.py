"""The regulation score against theory and a plain reference, and where results show it."""

import json
import math
import re
from statistics import StatisticsError, correlation, fmean

import numpy as np
import pytest

import grid
from analysis.experiments.measures import measure_run
from analysis.feeders.section import pass_verdict, tracking_caveats
from analysis.report.output import to_json
from grid import score_hours
from grid.tracking.score import over_hours
from lyapunov_qkd import InputError, get_scheduler, load_scenario, make_trace, simulate

NOISE = np.random.default_rng(1000).standard_normal(1000)
SIGNAL = NOISE[:360]  # an hour of 10 s samples
PASSED = "share_of_hours_passed"


def parts(signal, response, step_s=10):
    (hour,) = score_hours(signal, response, step_s)
    return hour.score, hour.correlation, hour.delay, hour.precision


@pytest.mark.parametrize("samples", [360, 200, 45, 30, 3])
@pytest.mark.parametrize(("gain", "score"), [(1, 1), (0.5, 5 / 6), (1.5, 5 / 6), (0, 0)])
def test_a_scaled_response_scores_as_theory_says(samples, gain, score):
    assert parts(SIGNAL[:samples], gain * SIGNAL[:samples])[0] == pytest.approx(score)


def test_the_pass_mark_itself_passes():
    assert score_hours(SIGNAL, 0.25 * SIGNAL, 10)[0].passed is True
    assert score_hours(SIGNAL, 0.249 * SIGNAL, 10)[0].passed is False


@pytest.mark.parametrize("held", [0, 0.7])
def test_a_fleet_that_is_dead_for_20_minutes_fails_the_hour(held):
    signal = np.sin(2 * np.pi * np.arange(3600) / 100)
    response = np.where((np.arange(3600) // 1200) == 1, held, signal)
    score, fit, delay, _ = parts(signal, response, step_s=1)
    assert (fit, delay) == pytest.approx((2 / 3, 2 / 3))
    assert score < 0.75 if held else score == pytest.approx(2 / 3)


@pytest.mark.parametrize(("step_s", "late"), [(10, 1), (2, 2), (2, 5), (0.1, 7), (0.3, 33)])
@pytest.mark.parametrize("duration_s", [120, 7210])
def test_a_response_up_to_10_s_late_loses_nothing(step_s, late, duration_s):
    walk = np.random.default_rng(1002).standard_normal(round(duration_s / step_s) + late).cumsum()
    hours = score_hours(walk[late:], walk[:-late], step_s)[:2]
    assert [hour.score for hour in hours] == pytest.approx([1] * len(hours))


@pytest.mark.parametrize("late_s", [20, 60, 100])
def test_a_pure_delay_keeps_the_correlation_and_loses_its_share_of_300_s(late_s):
    late = NOISE[30 - late_s // 10 :][:360]
    assert parts(NOISE[30:390], late)[1:3] == pytest.approx((1, 1 - (late_s - 10) / 300))


def test_a_late_sine_has_the_precision_of_its_closed_form():
    phase, late = 2 * np.pi * np.arange(3600) / 100, 2 * np.pi * 10 / 100  # beyond the 10 s
    _, *found = parts(np.sin(phase), np.sin(phase - 2 * late), step_s=1)
    assert found == pytest.approx([1, 29 / 30, 1 - 2 * np.sin(late / 2)], abs=0.02)


def plain_fit(signal, response):
    try:
        return max(0, correlation(signal, response))
    except StatisticsError:
        return 0


def plain_scores(signal, response, prompt):
    """Each hour's score of 10 s samples, one sample at a time. `prompt` has no latency."""
    count, best = len(signal), []
    for sample in range(count):
        options = []
        for shift in range(min(30, count - 30) + 1):
            start = min(sample - sample % 30, count - 30 - shift)
            fit = plain_fit(signal[start:][:30], response[start + shift :][:30])
            options.append(fit + min(1, (310 - 10 * shift) / 300))
        start = min(sample, len(prompt) - 30)
        options.append(1 + plain_fit(signal[start:][:30], prompt[start:][:30]))
        moves = len(set(response[min(sample, count - 30) :][:30])) > 1
        best.append(moves * max(options) if sample % 30 == 0 else best[-1])
    scores = []
    for first in range(0, count, 360):
        precision = 0
        for given in response, prompt:
            pairs = list(zip(signal[first:][:360], given[first:], strict=False))
            error = sum(abs(a - g) for a, g in pairs) / sum(abs(a) for a, _ in pairs)
            precision = max(precision, 1 - error)
        scores.append((fmean(best[first:][:360]) + precision) / 3)
    return scores


@pytest.mark.parametrize(("step_s", "samples"), [(2, 765), (0.3, 48), (4, 100), (25, 400)])
def test_it_agrees_with_a_plain_reference_whatever_the_step(step_s, samples):
    generator, steps = np.random.default_rng(1001), round(samples * 10 / step_s)
    signal = np.sin(generator.normal(0, 0.1 * np.sqrt(step_s), steps).cumsum())
    response = 0.8 * np.roll(signal, round(40 / step_s)) + generator.normal(0, 0.3, steps)
    response[steps // 3 : steps // 2] = 0

    def means(values, later=0):
        tenths = np.repeat(values, round(10 * step_s))[later * round(10 * step_s) :]
        return tenths[: len(tenths) // 100 * 100].reshape(-1, 100).mean(axis=1).tolist()

    found = [hour.score for hour in score_hours(signal, response, step_s)]
    advanced = (means(response, later) for later in range(int(10 / step_s) + 1))
    prompt = max(advanced, key=lambda r: correlation(means(signal)[:-1], r[: samples - 1]))
    assert found == pytest.approx(plain_scores(means(signal), means(response), prompt))


def test_a_flat_signal_counts_for_precision_only():
    flat = np.full(36_000, 440.1)
    score, fit, delay, precision = parts(flat, 0.9 * flat, step_s=0.1)
    assert (score, precision) == pytest.approx((0.9, 0.9))
    assert np.isnan([fit, delay]).all()
    partly = np.where(np.arange(360) < 90, 0.7, SIGNAL)
    assert parts(partly, partly / 2) == pytest.approx((5 / 6, 1, 1, 0.5))


def test_hours_count_by_their_length_and_a_zero_signal_not_at_all():
    signal = np.concatenate([SIGNAL, np.zeros(360), SIGNAL[:180]])
    hours = score_hours(signal, np.append(SIGNAL, np.zeros(540)), 10, start_s=50)
    spans = [(hour.start_s, hour.duration_s, hour.passed) for hour in hours]
    assert spans == [(50, 3600, True), (3650, 3600, None), (7250, 1800, False)]
    assert over_hours(hours, "passed") == pytest.approx(2 / 3)
    assert over_hours(hours, "score") == pytest.approx(2 / 3)
    assert score_hours(SIGNAL[:2], SIGNAL[:2], 10) == score_hours([], [], 1) == ()
    assert math.isnan(over_hours((), "score"))


@pytest.mark.parametrize(
    ("response", "step_s", "problem"),
    [([1], 1, "same length"), ([1, math.nan], 1, "NaN"), ([1, 2], 0, "step_s = 0")],
)
def test_bad_series_are_named(response, step_s, problem):
    with pytest.raises(InputError, match=problem):
        score_hours([1, 2], response, step_s)


def small(**changes):
    """Two hours, with no key in the second."""
    keys = {"keys.capacity_bits": 100_000, "keys.initial_bits": 50_000}
    fleet = {"terminals": 5, "grid.fleet.placement": "random", "grid.tracking.window_s": 7200}
    run = {"duration_s": 7200, "keys.cut_off_s": [3600, 7200]}
    supply = {"keys.supply": {"kind": "constant", "rate_bps": 1e6}}
    return load_scenario("vpp50").override(keys | fleet | run | supply | changes)


@pytest.fixture(scope="module")
def compared():
    return grid.compare_tracking(grid.prepare_case(small()), ["priority"], seeds=3)


def test_the_hour_without_key_fails_in_every_form_of_the_result(compared):
    tracking = compared.examples["priority"]
    assert tracking.actual.hours == score_hours(
        tracking.reference_kw, tracking.actual.power_kw, 0.1
    )
    assert [hour.passed for hour in tracking.actual.hours] == [True, False]
    document = json.loads(to_json(tracking))["actual"]
    assert document["metrics"][PASSED] == 0.5
    scores = [hour["score"] for hour in document["hours"]]
    assert document["metrics"]["regulation_score"] == pytest.approx(fmean(scores))
    document = json.loads(to_json(compared))
    assert [hour["passed"] for hour in document["hours"]] == 3 * [True, False] + 6 * [True]
    record = measure_run(
        make_trace(compared.case.scenario), get_scheduler("priority"), ["tracking"]
    )
    assert [hour["score"] for hour in record["details"]["regulation"]] == scores
    assert record["metrics"]["tracking.regulation_score"] == pytest.approx(fmean(scores))
    assert "Of 6 tracked hours" in pass_verdict(compared)
    assert "6 with unbounded key; 3 with priority" in pass_verdict(compared)
    assert "set-point" not in pass_verdict(compared)  # the silent hours fail


def test_a_pass_with_twenty_minutes_of_silence_is_said_to_be_one():
    changes = {"duration_s": 3600, "keys.cut_off_s": [1200, 2400], "keys.capacity_bits": 10_000}
    case = grid.prepare_case(small(**changes | {"keys.initial_bits": 10_000}))
    found = grid.compare_tracking(case, ["priority"], seeds=[1000, 1001])
    # A minute at either end still has a set-point: from the store, or one that waited for key.
    assert set(found.values("priority", "silent_s")) <= {1080, 1140}
    assert found.values("priority", PASSED).any()
    assert (found.values("priority", "flat_score") < 0.75).all()
    assert not found.values("ideal", "silent_s").any()
    passes = found.values("priority", PASSED).sum()
    said = (
        rf"no set-point for as much as 1[89] minutes with priority \({passes:.0f} of whose passes"
    )
    assert re.search(said, pass_verdict(found))


def test_three_seeds_that_pass_do_not_prove_that_all_would(compared):
    share = compared.estimate("ideal", PASSED)
    assert (share.mean, share.low, share.high) == pytest.approx((1, 0.025 ** (1 / 3), 1))
    assert compared.difference("priority", metric="regulation_score").high < 0


def test_the_report_says_what_was_not_scored():
    case = grid.prepare_case(small(**{"grid.tracking.window_s": 600}))
    partly = grid.compare_tracking(case, ["priority"], seeds=1)
    assert "short of a full hour" in pass_verdict(partly)
    assert "set grid.tracking.window_s to 7200" in tracking_caveats(partly)[0]
    assert partly.hours["priority"][0][0].start_s == partly.examples["priority"].time_s[0] > 3000
    brief = case.track(simulate(case.scenario, "priority", record=True), range(200))
    assert json.loads(to_json(brief))["actual"]["metrics"]["regulation_score"] is None
    idle = grid.prepare_case(small(**{"duration_s": 60, "grid.reference.amplitude": 0}))
    assert "no regulation score" in pass_verdict(grid.compare_tracking(idle, ["fifo"], 2))
