import math
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy import stats

import lyapunov_qkd as lq
from lyapunov_qkd.scenario.process import Frame, Streams
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import stream_trace

FLIP = [[0.9, 0.1], [0.3, 0.7]]
MARKOV = {
    "kind": "markov",
    "states": [{"values": [0, 1], "probs": [0.5, 0.5]}, {"values": [6], "probs": [1]}],
    "transitions": FLIP,
}
# Each with its mean per slot for 12 terminals in 3 clusters, worked by hand.
ARRIVALS = [
    ({"kind": "pmf", "values": [0, 3], "probs": [0.75, 0.25]}, 0.75),
    ({"kind": "sequence", "values": [1, 0, 5, 2]}, 2),
    ({"kind": "poisson", "rate_per_s": 7}, 0.7),
    ({"kind": "poisson", "rate_per_s": 2, "per_terminal": True}, 2.4),
    ({"kind": "mmpp", "rates_per_s": [4, 40], "transitions": FLIP}, 1.3),
    (MARKOV, 1.875),
    ({"kind": "periodic", "period_s": 0.75, "jitter_s": 0.6}, 1.6),
    ({"kind": "batch", "period_s": 2.5, "per_terminal": 3, "offset_s": 1}, 1.44),
    ({"kind": "staggered", "periods_s": [1, 4]}, 0.9),
    ({"kind": "faults", "mean_interval_s": 2, "burst_s": 0.5, "probability": 0.3}, 0.3),
]
SUPPLIES = [
    ({"kind": "constant", "rate_bps": 33.3}, 3.33),
    (MARKOV, 1.875),
    ({"kind": "regimes", "rate_bps": 1000}, 100 * (2580 + 450 + 2.4) / 3600),
    ({"kind": "regimes", "rate_bps": 1000, "switches": [{"at_s": 900, "regime": "outage"}]}, 26.5),
]


def scenario_with(arrivals=ARRIVALS[0][0], supply=SUPPLIES[0][0], duration_s=600):
    entry = {"name": "A", "deadline_ms": 100, "key_bits": 1, "delay_weight": 1, "drop_weight": 1}
    return lq.load_scenario(
        {
            "duration_s": duration_s,
            "terminals": 12,
            "clusters": 3,
            "classes": [entry | {"arrivals": arrivals}],
            "keys": {"capacity_bits": 10, "supply": supply},
        }
    )


def assert_mean(samples, mean):
    found = lq.estimate([sample.mean() for sample in samples], confidence=0.999)
    assert found.low - 1e-3 * mean <= mean <= found.high + 1e-3 * mean
    assert found.half_width < 0.08 * mean


@pytest.mark.parametrize(("arrivals", "mean"), ARRIVALS)
def test_arrivals_have_their_stated_mean_and_peak(arrivals, mean):
    scenario = scenario_with(arrivals)
    samples = [lq.make_trace(scenario, seed).arrivals for seed in range(20)]
    assert scenario.mean_arrivals[0] == pytest.approx(mean)
    assert_mean(samples, mean)
    peak = scenario.classes[0].arrivals.peak(scenario.frame)
    assert peak is None or np.max(samples) <= peak


@pytest.mark.parametrize(("supply", "mean"), SUPPLIES)
def test_supplies_have_their_stated_mean_and_peak(supply, mean):
    scenario = scenario_with(supply=supply, duration_s=3600)
    samples = [lq.make_trace(scenario, seed).supply_bits for seed in range(20)]
    assert scenario.mean_supply_bits == pytest.approx(mean)
    assert_mean(samples, mean)
    assert np.max(samples) <= scenario.keys.supply.peak(scenario.frame)


@pytest.mark.parametrize("arrivals", [process for process, _ in ARRIVALS])
def test_a_longer_run_starts_the_same_and_every_message_has_a_terminal(arrivals):
    short, long = (lq.make_trace(scenario_with(arrivals, SUPPLIES[2][0], s), 3) for s in (60, 200))
    assert (long.arrivals[:600] == short.arrivals).all()
    assert (long.supply_bits[:600] == short.supply_bits).all()
    terminals = long.terminals("A")
    assert len(terminals) == long.arrivals.sum()
    assert set(terminals) == set(range(12))
    before, within = long.arrivals[:77].sum(), long.arrivals[77:400].sum()
    assert (long.terminals("A", 77, 400) == terminals[before : before + within]).all()


def test_changing_one_process_leaves_the_others_alone():
    scenario = lq.load_scenario("vpp50").override({"duration_s": 600})
    base = lq.make_trace(scenario, 4)
    changed = lq.make_trace(scenario.override({"classes.Disp.arrivals.jitter_s": 0.4}), 4)
    assert (base.arrivals == changed.arrivals).all(axis=0).tolist() == [1, 0, 1, 1, 1]
    assert (base.supply_bits == changed.supply_bits).all()
    fewer = lq.make_trace({"extends": "vpp50", "duration_s": 600, "classes": {"Prot": None}}, 4)
    assert (fewer.arrivals == base.arrivals[:, 1:]).all()
    assert (lq.make_trace(scenario, 5).supply_bits != base.supply_bits).any()


def test_jitter_is_triangular():
    process = {"kind": "periodic", "period_s": 1, "jitter_s": 0.2, "offset_s": 0.5}
    by_phase = lq.make_trace(scenario_with(process)).arrivals.reshape(-1, 10).sum(axis=0)
    assert by_phase[3:7].sum() == 12 * 600
    assert stats.chisquare(by_phase[3:7], np.array([1, 3, 3, 1]) * 900).pvalue > 0.001


def test_a_staggered_terminal_keeps_its_clusters_period():
    trace = lq.make_trace("vpp50")
    slots, terminals = np.repeat(np.arange(36_000), trace.arrivals[:, 2]), trace.terminals("Meas")
    for terminal in 0, 17, 25, 38, 49:
        assert set(np.diff(slots[terminals == terminal])) == {10 * (terminal // 10 + 1)}


def test_fault_messages_come_from_the_cluster_that_was_hit():
    trace = lq.make_trace("vpp50", 2)
    faults, slots = trace.faults("Prot"), np.repeat(np.arange(36_000), trace.arrivals[:, 0])
    assert len(faults) > 10
    for slot, terminal in zip(slots, trace.terminals("Prot"), strict=True):
        assert any(f.start <= slot < f.stop and f.cluster == terminal // 10 for f in faults)


def test_no_terminal_is_first_in_the_queue_more_than_its_share():
    trace = lq.make_trace(scenario_with({"kind": "staggered", "periods_s": [0.1]}))
    assert stats.chisquare(np.bincount(trace.terminals("A")[::12])).pvalue > 0.001


def test_each_hour_has_a_degradation_and_then_an_outage():
    trace = lq.make_trace({"extends": "vpp50", "duration_s": 7200}, 1)
    assert [s.regime for s in trace.regimes] == ["normal", "degraded", "outage"] * 2 + ["normal"]
    for hour in 0, 1:
        degraded, outage = trace.regimes[3 * hour + 1 : 3 * hour + 3]
        assert 9000 <= degraded.start - 36_000 * hour <= 15_000
        assert 6000 <= degraded.stop - degraded.start <= 12_000
        assert 600 <= outage.stop - outage.start <= 1800
        assert trace.supply_bits[outage.start : outage.stop].mean() == pytest.approx(120, rel=0.06)
        assert trace.supply_bits[degraded.start : degraded.stop].mean() == pytest.approx(
            3000, rel=0.15
        )


def test_a_window_keeps_its_part_of_the_regimes():
    switches = [{"at_s": 1, "regime": "outage"}, {"at_s": 3, "regime": "normal"}]
    supply = {"kind": "regimes", "rate_bps": 10, "switches": switches}
    trace = lq.make_trace({"extends": "tiny", "duration_s": 5, "keys": {"supply": supply}})
    assert trace.window(15, 40).regimes == (("outage", 0, 15), ("normal", 15, 25))


def test_a_markov_chain_switches_as_often_as_stated():
    busy = lq.make_trace(scenario_with(MARKOV, duration_s=5000)).arrivals[:, 0] == 6
    assert busy[1:][busy[:-1]].mean() == pytest.approx(0.7, abs=0.015)
    assert busy[1:][~busy[:-1]].mean() == pytest.approx(0.1, abs=0.006)


def test_a_constant_rate_carries_its_remainder():
    scenario = scenario_with(supply={"kind": "constant", "rate_bps": 23})
    assert (lq.make_trace(scenario).supply_bits.cumsum() == np.arange(1, 6001) * 23 // 10).all()


@pytest.mark.parametrize(
    ("arrivals", "supply", "words"),
    [([[1]], [1], "shape"), ([[1, -1]], [1], "from 0"), ([[1, 0]], [0.5], "whole")],
)
def test_given_arrays_are_checked(arrivals, supply, words):
    with pytest.raises(lq.InputError, match=words):
        lq.Trace.from_arrays("tiny", arrivals, supply)


def test_terminals_asked_for_again_are_the_same_whatever_became_of_the_first_answer():
    trace = lq.make_trace({"extends": "vpp50", "terminals": 300, "duration_s": 20})
    first = trace.terminals("Meas", 5, 90)
    expected = first.copy()
    first[:] = -1
    again = trace.terminals("Meas", 5, 90)
    assert again.dtype == expected.dtype
    assert again.tolist() == expected.tolist()
    assert len(trace.terminals("Meas", 5, 50)) == trace.arrivals[5:50, 2].sum()


CYCLIC = {
    "kind": "regimes",
    "rate_bps": 777,
    "cycle_s": 20,
    "degraded_start_s": [0, 8],
    "degraded_length_s": [3, 9],
    "outage_length_s": [0, 3],
    "diurnal": 0.3,
}


@pytest.mark.parametrize("frame_slots", [1, 7, 200])
@pytest.mark.parametrize(
    "processes",
    [{"arrivals": a} for a, _ in ARRIVALS] + [{"supply": s} for s, _ in [*SUPPLIES, (CYCLIC, 0)]],
)
def test_a_streamed_run_is_the_same_as_one_long_trace(processes, frame_slots):
    scenario = scenario_with(**processes, duration_s=30 if frame_slots == 1 else 140)
    assert_streams_as_it_samples(scenario, frame_slots)


def test_a_repeated_log_streams_past_its_end(tmp_path):
    (tmp_path / "log.csv").write_text("time_s,rate_bps\n0,17\n1.25,140\n2.5,3\n")
    scenario = scenario_with(supply={"kind": "log", "file": tmp_path / "log.csv", "repeat": True})
    assert_streams_as_it_samples(scenario, 60)
    assert scenario.keys.supply.lap_mean_per_s() == pytest.approx(160 / 3)


def assert_streams_as_it_samples(scenario, frame_slots):
    whole = lq.make_trace(scenario, 3)
    stream = stream_trace(scenario, 3, replace(scenario.frame, slots=frame_slots))
    parts = list(islice(stream, scenario.slots // frame_slots))
    count = len(parts) * frame_slots
    assert np.array_equal(np.vstack([part.arrivals for part in parts]), whole.arrivals[:count])
    assert np.array_equal(
        np.hstack([part.supply_bits for part in parts]), whole.supply_bits[:count]
    )


def test_the_mean_of_a_daily_cycle_counts_the_time_of_day_of_its_regimes():
    daily = {"cycle_s": 86_400, "degraded_start_s": [0, 9000], "degraded_length_s": [2e4, 4e4]}
    supply = {"kind": "regimes", "rate_bps": 10, "diurnal": 0.8, "drift": 0, **daily}
    scenario = scenario_with(supply=supply).override(
        {"classes.A.deadline_ms": 1e5, "slot_ms": 1e5, "duration_s": 86_400 * 400}
    )
    days = lq.make_trace(scenario).supply_bits.reshape(400, -1).mean(axis=1)
    found = lq.estimate(days, confidence=0.999)
    assert found.low < scenario.mean_supply_bits < found.high < 1.03 * found.low


def test_the_mean_supply_over_given_switches_counts_the_time_of_day():
    switches = [{"at_s": 20_000, "regime": "degraded"}]
    supply = {"kind": "regimes", "rate_bps": 1000, "diurnal": 0.5, "switches": switches}
    steady = {"noise": 0, "swing": 0, "drift": 0}
    changes = {"duration_s": 30_000, "keys.supply": supply | steady}
    scenario = lq.load_scenario("tiny").override(changes)
    drawn_bits = lq.make_trace(scenario, 0).supply_bits.mean()
    assert scenario.mean_link_bits[0] == pytest.approx(drawn_bits, rel=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_the_totals_of_regimes_have_every_bit_of_the_plain_formula(seed):
    rng, streams, frame = np.random.default_rng(seed), Streams(seed, ""), Frame(20_000, 0.3, 1, 1)
    shares = {name: rng.choice([0, 0.1, 1]) for name in ("noise", "swing", "drift", "diurnal")}
    periods = {name: 10 ** rng.uniform(0, 4) for name in ("swing_period_s", "drift_period_s")}
    supply = Regimes(rate_bps=10 ** rng.uniform(1, 9), **shares, **periods)
    swing_phase, drift_phase = streams("phases").random(2)

    def wave(amplitude, period_s, phase):
        angles = (np.arange(frame.slots) * frame.slot_s / period_s + phase) * (2 * np.pi)
        return 1 + amplitude * np.array(list(map(math.sin, angles)))

    bits = streams("noise").uniform(1 - supply.noise, 1 + supply.noise, frame.slots)
    bits = bits * wave(supply.swing, supply.swing_period_s, swing_phase)
    bits *= wave(supply.diurnal, 86_400, 0)
    drift = wave(supply.drift, supply.drift_period_s, drift_phase)
    for regime, start, stop in supply.spans(frame, streams):
        bits[start:stop] *= supply.rate_in(regime) * frame.slot_s
        bits[start:stop] *= drift[start:stop] if regime == "degraded" else 1
    halves = supply.running_totals(replace(frame, slots=10_000), streams)
    assert np.array_equal(np.concatenate(list(islice(halves, 2))), bits.cumsum())
