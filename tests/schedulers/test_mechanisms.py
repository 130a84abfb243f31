"""Which mechanisms of `key-aware` act, where it switches to AES, and its least reserve."""

import numpy as np
import pytest

from lyapunov_qkd import InputWarning, Trace, get_scheduler, load_scenario, make_trace, simulate
from lyapunov_qkd.schedulers.key_aware.activity import MECHANISMS, slots_acted
from tests.schedulers.test_key_aware import two_classes

VPP, TIGHT = load_scenario("vpp50"), load_scenario("vpp50-tight")
NOTHING = {"beta": 0, "reserve_min_scale": 0, "aes": False, "m_max": 1, "soft_drop": False}
NOTHING |= {"drop_margin": 0, "buckets": {"U": 9, "B": 9}, "low_share": 0}
HALF_KEPT = {"reserve_min_scale": 9, "reserve_max_share": 0.5}


@pytest.mark.parametrize(
    ("first_arrivals", "settings", "expected"),
    [
        ([1, 3], {}, {}),
        ([0, 3], {"buckets": {"B": 1}, "alpha": 0.01}, {"tokens": 2}),  # one message a slot
        ([0, 3], HALF_KEPT, {"reserve": 4}),  # they wait for all of their four slots
        ([1, 0], HALF_KEPT, {"preemption": 1}),
        ([0, 3], {"aes": True, "low_share": 0.9}, {"aes": 1}),
        ([0, 4], {"m_max": 2, "gamma_up": 2, "low_share": 0.9}, {"downsampling": 1}),
        (
            [0, 3],
            {"soft_drop": True, "soft_drop_share": 1, "queue_caps": {"B": 1}},
            {"soft_drop": 1},
        ),
        (
            [0, 3],
            HALF_KEPT | {"drop_margin": 1, "window_share": 1},
            {"reserve": 3, "active_drops": 3},
        ),
    ],
)
def test_each_mechanism_is_counted_in_the_slots_where_it_acts(first_arrivals, settings, expected):
    trace = Trace.from_arrays(two_classes(), [first_arrivals, *[[0, 0]] * 6], [0] * 7)
    run = simulate(trace, "key-aware", record=True, **NOTHING | settings)
    assert slots_acted(run.history) == dict.fromkeys(MECHANISMS, 0) | expected


@pytest.mark.parametrize("seed", range(3))
def test_two_arbiters_first_part_in_a_slot_that_counts_as_contended(seed):
    trace = make_trace(TIGHT, seed)
    drr, strict = (
        simulate(trace, "key-aware", record=True, arbiter=a).history for a in ("drr", "priority")
    )
    first = np.flatnonzero((drr.served != strict.served).any(axis=1))[0]
    assert drr.gauges["contended"][first] == 1
    assert drr.gauges["contended"].mean() < 0.1


def test_the_tokens_are_idle_on_vpp50_and_act_on_the_tight_preset():
    for scenario, acts in (VPP, False), (TIGHT, True):
        trace = make_trace(scenario)
        usual, other = (simulate(trace, "key-aware", record=True, rho=x) for x in (0.85, 0.7))
        assert (slots_acted(usual.history)["tokens"] > 0) == (usual.cost != other.cost) == acts


def switch_levels(scenario, **parameters):
    """The store's level at each switch between the ciphers, as it falls and rises slowly."""
    steady = scenario.override({"keys.initial_bits": scenario.keys.capacity_bits})
    step = scenario.keys.capacity_bits // 200_000
    arrivals = np.zeros((40_000, 5), int)
    arrivals[: 20_000 : max(1, 40 // step), 1] = 1  # Disp drains three fifths or more
    supply = np.where(np.arange(40_000) < 20_000, 0, 20 * step)
    run = simulate(
        Trace.from_arrays(steady, arrivals, supply), "key-aware", record=True, **parameters
    )
    switches = np.flatnonzero(np.diff(run.history.gauges["aes_mode"]))
    return run.history.store_bits[switches] / scenario.keys.capacity_bits


@pytest.mark.parametrize("scenario", [VPP, TIGHT], ids=["vpp50", "tight"])
@pytest.mark.parametrize(
    "change",
    [
        {"beta": 0.02, "reserve_min_scale": 0},
        {"beta": 0.2, "reserve_min_scale": 0, "reserve_max_share": 1},
        {"hysteresis_band": 0.1},
    ],
)
def test_the_switch_point_moves_with_the_reserve_and_the_band_unless_it_is_held(scenario, change):
    usual = switch_levels(scenario)
    held = switch_levels(scenario, hold_switch_point=True, **change)
    assert len(usual) == len(held) == 2
    assert held.mean() == pytest.approx(usual.mean(), abs=0.003)
    assert abs(switch_levels(scenario, **change).mean() - usual.mean()) > 0.03


def test_holding_the_switch_point_changes_nothing_at_the_usual_setting():
    for scenario in VPP, TIGHT:
        held = get_scheduler("key-aware", hold_switch_point=True).resolved(scenario)
        usual = get_scheduler("key-aware").resolved(scenario)
        assert held.low_share == pytest.approx(usual.low_share, abs=1e-5)


def test_a_warning_comes_just_where_the_way_back_from_aes_is_lost():
    assert len(switch_levels(VPP, low_share=0.8, hysteresis_band=0.099)) == 2
    with pytest.warns(InputWarning, match=r"never returns from AES.* 0\.901 .* 0\.9 "):
        assert len(switch_levels(VPP, low_share=0.8, hysteresis_band=0.101)) == 1
    with pytest.warns(InputWarning, match="priority-aes never returns"):
        get_scheduler("priority-aes", low_share=0.9, hysteresis_band=0.2).prepared(VPP)
    get_scheduler("key-aware", low_share=0.95, aes=False).prepared(VPP)


def test_the_least_reserve_follows_the_peak_of_logged_arrivals(tmp_path):
    (tmp_path / "log.csv").write_text("time_s,count\n0,1\n0.3,5\n0.6,2\n0.8,30\n1,0\n")
    log = {"kind": "log", "file": tmp_path / "log.csv", "count_column": "count"}
    scenario = two_classes(capacity_bits=1000).override({"classes.U.arrivals": log})
    settings = {"beta": 0, "reserve_min_scale": 2, "aes": False, "target_bits": None}
    run = simulate(scenario, "key-aware", record=True, **settings)
    peak_so_far = np.maximum.accumulate([1, *run.history.trace.arrivals[:-1, 0]])
    assert peak_so_far[-1] == 30
    # R_min = 2 * peak * 10 bits, up to R_max.
    assert run.history.gauges["reserve_bits"].tolist() == np.minimum(20 * peak_so_far, 206).tolist()
