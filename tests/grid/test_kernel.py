"""The slot loop on fleets small enough to work out by hand."""

import numpy as np
import pytest

from grid.fleet import PV, STORAGE
from grid.tracking.kernel import Conditions, Deliveries, Follower, Plant

SLOT_S = 0.1


def messages(*rows):
    """From (created, terminal, delivered)."""
    return Deliveries(*np.array(rows, np.int64).reshape(-1, 3).T.copy())


def respond(target_kw, kinds=(STORAGE,), prot=(), disp=(), meas=(), faults=(), sun=None, **changes):
    """The output of each 10 kW terminal in each slot. Each is a cluster of its own."""
    count, slots = len(kinds), len(target_kw)
    kind, ones = np.array(kinds, np.int64), np.ones(count)
    plant = Plant(
        rating_kw=10 * ones,
        energy_kws=np.where(kind == STORAGE, 1e9, 0.0),
        efficiency=ones,
        ramp_kw_per_s=1e9 * ones,
        weight=ones,
        cluster=np.arange(count),
        kind=kind,
        schedule_kw=np.where(kind == PV, 5.0, 0.0),
        initial_charge=0.5,
        lag_s=0.0,
        slot_s=SLOT_S,
        delay_slots=0,
        backup_slots=20,
        timeout_slots=2**60,
    )._replace(**changes)
    factor = np.ones((slots, 4))
    factor[:, PV] = 1.0 if sun is None else sun
    struck = np.array(faults, np.int64).reshape(-1, 2)
    found = []
    for length in (slots, max(3, slots // 50)):  # in one stretch, and in many
        follower, total_kw = Follower(plant, 1), np.empty(slots)
        der_kw, charge = (np.zeros((slots, count), kind) for kind in (np.float32, np.uint16))
        for start in range(0, slots, length):
            part, ahead = slice(start, start + length), struck[struck[:, 0] >= start] - [start, 0]
            target = np.array(target_kw[part], float)
            clear = np.ones((2, count, 4)), np.zeros(len(target))
            now = Conditions(target, factor[part], *clear, *ahead.T.copy())
            traffic = [
                messages(
                    *[(a - start, i, b - start) for a, i, b in role if 0 <= a - start < length]
                )
                for role in (prot, disp, meas)
            ]
            follower.advance(now, traffic, total_kw[part], der_kw[part], charge[part])
        assert total_kw == pytest.approx(der_kw @ plant.weight, abs=1e-5)
        found.append(der_kw)
    assert np.array_equal(*found)
    return der_kw


@pytest.mark.parametrize(("lag_s", "ramp"), [(0.5, 1e9), (0.37, 3.1), (0.0, 3.1), (2.0, 3.0)])
@pytest.mark.parametrize("step_kw", [8.0, -8.0])
def test_step_response_has_its_closed_form(lag_s, ramp, step_kw):
    settings = {"lag_s": lag_s, "ramp_kw_per_s": np.array([ramp]), "delay_slots": 3}
    power = respond([0] + [step_kw] * 99, disp=[(1, 0, 2)], **settings)[:, 0]
    # The set-point acts from slot 5, and the output is read at the end of each slot.
    t = np.maximum(0, (np.arange(100) + 1 - 5) * SLOT_S)
    tail_kw = min(8.0, ramp * lag_s)
    ramp_s = (8.0 - tail_kw) / ramp
    settling = 8.0 - tail_kw * np.exp(-np.maximum(0, t - ramp_s) / (lag_s or 1))
    expected = np.where(t < ramp_s, ramp * t, settling)
    assert power == pytest.approx(np.sign(step_kw) * expected, abs=1e-5)


def test_a_set_point_is_that_of_its_creation_and_stays_until_the_next():
    power = respond(np.arange(10), disp=[(2, 0, 4), (7, 0, 8)])[:, 0]
    assert power == pytest.approx([0, 0, 0, 0, 2, 2, 2, 2, 7, 7])


def test_after_the_timeout_a_der_returns_to_its_schedule_until_the_next_set_point():
    disp = [(slot, i, slot + 1) for slot in (1, 7) for i in (0, 1)]
    sun = [1] * 6 + [0.5] * 4
    power = respond([20] * 10, (STORAGE, PV), disp=disp, sun=sun, timeout_slots=3)
    assert power[:, 0] == pytest.approx([10, 10, 10, 10, 10, 0, 0, 0, 10, 10])
    assert power[:, 1] == pytest.approx([10, 10, 10, 10, 10, 5, 2.5, 2.5, 5, 5])


def test_an_overtaken_set_point_is_ignored():
    assert respond(np.arange(8), disp=[(1, 0, 6), (2, 0, 3)])[-1, 0] == pytest.approx(2)


def test_the_split_makes_up_for_losses():
    weight = np.array([1.0, 1.2])
    power = respond([0, 11, 11], (STORAGE, STORAGE), disp=[(1, 0, 2), (1, 1, 2)], weight=weight)
    assert power[-1] == pytest.approx([5, 5])


@pytest.mark.parametrize(("reports", "expected"), [([], [2, 6]), ([(3, 0, 4)], [2, 10])])
def test_a_lost_measurement_leaves_stale_headroom(reports, expected):
    # The sun goes from 10 kW to 2 kW. Unaware, the aggregator still asks the panel for 8 of 14.
    setting = {"sun": [1, 1] + [0.2] * 6, "disp": [(5, 0, 6), (5, 1, 6)], "meas": reports}
    assert respond([14] * 8, (PV, STORAGE), **setting)[-1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prot", "out_slots"),
    [([(5, 0, 6)], 1), ([(11, 0, 12)], 7), ([], 20), ([(5, 1, 6)], 20), ([(4, 0, 6)], 20)],
)
def test_a_tripped_der_waits_for_its_own_protection_message(prot, out_slots):
    power = respond([10] * 40, (STORAGE, STORAGE), prot=prot, faults=[(5, 0)])
    assert np.flatnonzero(power[:, 0] == 0).tolist() == list(range(5, 5 + out_slots))
    assert power[:, 1] == pytest.approx(5)


@pytest.mark.parametrize(("target_kw", "energy_kws"), [(10, 0.9 * 1000), (-10, -1000 / 0.9)])
def test_a_battery_gives_no_more_than_it_holds(target_kw, energy_kws):
    store = {"energy_kws": np.array([2000.0]), "efficiency": np.array([0.9])}
    power = respond([target_kw] * 12_000, **store)[:, 0].astype(float)
    assert power[0] == pytest.approx(target_kw)
    assert power.sum() * SLOT_S == pytest.approx(energy_kws, rel=1e-5)
