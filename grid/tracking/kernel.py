"""The slot loop of the aggregator and its terminals.

Terminal i has output p_i and a range [lo_i, hi_i], and w_i is the fall in the feeder's import
per kW of p_i. From the ranges that it last heard of, the aggregator sets

    alpha = clip((target - sum w lo) / sum w (hi - lo), 0, 1),    u_i = lo_i + alpha (hi_i - lo_i).

A message carries the u_i or the range of the slot in which it was created. A terminal moves as

    dp/dt = clip((clip(u, lo, hi) - p) / lag, -ramp, ramp),

which is integrated exactly over each slot. A long run is followed a stretch at a time, so that
its messages need never all be in memory.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import inlined, kernel

SUSTAIN_S = 60.0  # a store offers no more power than it could hold for this long
FULL = 65_535  # the charge is recorded in two bytes, as a day has millions of samples


class Deliveries(NamedTuple):
    """Delivered messages in order of creation. Slots count from the start of the stretch."""

    created: IntArray
    terminal: IntArray
    delivered: IntArray


class Plant(NamedTuple):
    """The DERs, by terminal. `energy_kws` is zero for one that stores nothing."""

    rating_kw: FloatArray
    schedule_kw: FloatArray  # where its kind's factor is 1
    energy_kws: FloatArray
    efficiency: FloatArray
    ramp_kw_per_s: FloatArray
    weight: FloatArray
    cluster: IntArray
    kind: IntArray
    initial_charge: float
    lag_s: float
    slot_s: float
    delay_slots: int
    backup_slots: int
    timeout_slots: int


class Conditions(NamedTuple):
    """What happens to the fleet in a stretch, whatever the scheduler does."""

    target_kw: FloatArray  # of sum w p, by slot
    factor: FloatArray  # on what the weather allows, by slot and kind
    weather: FloatArray  # by step, cluster and kind
    weather_step: FloatArray  # each slot's place between the steps
    fault_slot: IntArray
    fault_cluster: IntArray


class _State(NamedTuple):
    """By terminal. Slots count from the start of the stretch."""

    power: FloatArray
    stored: FloatArray
    set_point: FloatArray
    heard_lo: FloatArray
    heard_hi: FloatArray
    heard_at: IntArray  # when the newest report was created
    set_at: IntArray  # the same for the set-point
    held_until: IntArray
    tripped_at: IntArray
    out_until: IntArray


class _Traffic(NamedTuple):
    """Deliveries, their `order` of delivery, and the set-point or the range that each carries."""

    created: IntArray
    terminal: IntArray
    delivered: IntArray
    order: IntArray
    carried: FloatArray


class Follower:
    """The fleet, driven a stretch at a time. Each terminal starts at its set-point."""

    def __init__(self, plant: Plant, sample_every: int) -> None:
        self._plant, self._sample_every, self._started = plant, sample_every, False
        levels, slots = np.zeros((5, len(plant.kind))), np.full((5, len(plant.kind)), -1)
        self._state, self._slots = _State(*[*levels, *slots]), slots
        self._state.stored[:] = plant.energy_kws * plant.initial_charge
        self._state.held_until[:] = plant.timeout_slots
        none = np.zeros(0, np.int64)
        self._waiting = [(Deliveries(none, none, none), np.zeros((0, size))) for size in (0, 1, 2)]

    def advance(
        self,
        now: Conditions,
        messages: Sequence[Deliveries],
        total_kw: FloatArray,
        der_kw: NDArray[np.float32],
        charge: NDArray[np.uint16],
    ) -> None:
        """Fill in sum w p at the end of each slot, and in each sample the outputs and charges.

        `messages` are those of protection, dispatch and measurement that the stretch creates.
        `charge` has a column for each DER that stores energy, and counts up to `FULL`.
        """
        traffic, slots = [], len(total_kw)
        for (old, carried), new in zip(self._waiting, messages, strict=True):
            created, terminal, delivered = map(np.concatenate, zip(old, new, strict=True))
            carried = np.vstack([carried, np.zeros((len(new.created), carried.shape[1]))])
            order = np.argsort(delivered, kind="stable")
            traffic.append(_Traffic(created, terminal, delivered, order, carried))
        fixed = self._plant, now, self._state, self._started, self._sample_every
        _follow(*fixed, traffic[0], traffic[1], traffic[2], total_kw, der_kw, charge)
        self._slots -= slots
        self._started, self._waiting, delay = True, [], self._plant.delay_slots
        for role, delay_slots in zip(traffic, (delay, delay, 0), strict=True):
            left = np.flatnonzero(role.delivered >= slots - delay_slots)
            old = Deliveries(
                role.created[left] - slots, role.terminal[left], role.delivered[left] - slots
            )
            self._waiting.append((old, role.carried[left]))


@inlined
def _decayed(gap_kw: float, decay: float) -> float:
    return gap_kw * decay if gap_kw > 1e-12 else 0.0  # subnormal numbers are very slow


@inlined
def actuate(
    power_kw: float, goal_kw: float, ramp: float, lag_s: float, slot_s: float, decay: float
) -> float:
    """The output one slot later. `decay` is exp(-slot_s / lag_s)."""
    gap, knee = abs(goal_kw - power_kw), ramp * lag_s
    if gap <= knee:
        left = _decayed(gap, decay)
    elif gap - ramp * slot_s >= knee:
        left = gap - ramp * slot_s
    elif lag_s > 0:
        left = knee * math.exp(((gap - knee) / ramp - slot_s) / lag_s)
    else:
        left = 0.0
    return goal_kw - math.copysign(left, goal_kw - power_kw)


@inlined
def _read_weather(plant: Plant, now: Conditions, slot: int, sky: FloatArray) -> None:
    """Each terminal's weather at the slot's step, its change until the next, and its schedule."""
    step = int(now.weather_step[slot])
    for i in range(sky.shape[1]):
        cluster, kind = plant.cluster[i], plant.kind[i]
        factor = now.factor[slot, kind]
        sky[0, i] = factor * now.weather[step, cluster, kind]
        sky[1, i] = factor * now.weather[step + 1, cluster, kind] - sky[0, i]
        sky[2, i] = factor * plant.schedule_kw[i]


@inlined
def _weather_turns(now: Conditions, slot: int) -> bool:
    turns = int(now.weather_step[slot]) != int(now.weather_step[slot - 1])
    for kind in range(now.factor.shape[1]):
        turns |= now.factor[slot, kind] != now.factor[slot - 1, kind]
    return turns


@inlined
def _find_ranges(
    plant: Plant, sky: FloatArray, late: float, stored: FloatArray, lo: FloatArray, hi: FloatArray
) -> None:
    per_s = 1 / max(SUSTAIN_S, plant.slot_s)
    for i in range(len(lo)):  # both cases are worked out, so that the loop is vectorised
        rating, energy = plant.rating_kw[i], plant.energy_kws[i]
        discharge = min(rating, stored[i] * plant.efficiency[i] * per_s)
        charge = min(rating, (energy - stored[i]) * per_s)
        available = rating * (sky[0, i] + late * sky[1, i])
        lo[i] = -charge if energy > 0 else 0.0
        hi[i] = discharge if energy > 0 else available


@inlined
def _move(
    plant: Plant, decay: float, goal: FloatArray, power: FloatArray, moved: FloatArray
) -> None:
    """`actuate` for every terminal. Nearly always none is at its ramp limit, which vectorises."""
    ramping = 0
    for i in range(len(goal)):
        gap = goal[i] - power[i]
        ramping += abs(gap) > plant.ramp_kw_per_s[i] * plant.lag_s
        moved[i] = goal[i] - math.copysign(_decayed(abs(gap), decay), gap)
    for i in range(len(goal) if ramping else 0):
        ramp = plant.ramp_kw_per_s[i]
        moved[i] = actuate(power[i], goal[i], ramp, plant.lag_s, plant.slot_s, decay)


@inlined
def _share(target_kw: float, weight: FloatArray, lo: FloatArray, hi: FloatArray) -> float:
    floor, span = 0.0, 0.0
    for i in range(len(lo)):
        floor += weight[i] * lo[i]
        span += weight[i] * (hi[i] - lo[i])
    return min(1.0, max(0.0, (target_kw - floor) / span)) if span > 0 else 0.0


@inlined
def _due(messages: _Traffic, start: int, slot: int) -> int:
    """The end, in their `order`, of the messages delivered up to `slot`."""
    while start < len(messages.order) and messages.delivered[messages.order[start]] <= slot:
        start += 1
    return start


@partial(kernel, error_model="numpy")  # a check for division by zero would stop vectorising
def _follow(
    plant: Plant,
    now: Conditions,
    state: _State,
    started: bool,
    sample_every: int,
    protection: _Traffic,
    dispatch: _Traffic,
    measurement: _Traffic,
    total_kw: FloatArray,
    der_kw: NDArray[np.float32],
    charge: NDArray[np.uint16],
) -> None:
    power, stored, set_point, heard_lo, heard_hi = state[:5]
    heard_at, set_at, held_until, tripped_at, out_until = state[5:]
    count, slot_s = len(plant.rating_kw), plant.slot_s
    decay = math.exp(-slot_s / plant.lag_s) if plant.lag_s > 0 else 0.0
    lo, hi, goal, moved = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    sky = np.empty((3, count))
    fault = new_set = new_report = done_trip = done_set = done_report = 0

    for slot in range(len(total_kw)):
        if slot == 0 or _weather_turns(now, slot):
            _read_weather(plant, now, slot, sky)
        _find_ranges(plant, sky, now.weather_step[slot] % 1, stored, lo, hi)
        if slot == 0 and not started:
            alpha = _share(now.target_kw[0], plant.weight, lo, hi)
            for i in range(count):
                heard_lo[i], heard_hi[i] = lo[i], hi[i]
                power[i] = set_point[i] = lo[i] + alpha * (hi[i] - lo[i])
        while fault < len(now.fault_slot) and now.fault_slot[fault] <= slot:
            for i in range(count):
                if plant.cluster[i] == now.fault_cluster[fault]:
                    tripped_at[i], out_until[i] = slot, slot + plant.backup_slots
            fault += 1

        # A message of an earlier stretch carries its value already.
        while new_report < len(measurement.order) and measurement.created[new_report] <= slot:
            if measurement.created[new_report] >= 0:
                i = measurement.terminal[new_report]
                measurement.carried[new_report, 0], measurement.carried[new_report, 1] = (
                    lo[i],
                    hi[i],
                )
            new_report += 1
        first, done_report = done_report, _due(measurement, done_report, slot)
        for m in measurement.order[first:done_report]:
            i = measurement.terminal[m]
            if measurement.created[m] >= heard_at[i]:
                heard_lo[i], heard_hi[i] = measurement.carried[m, 0], measurement.carried[m, 1]
                heard_at[i] = measurement.created[m]

        alpha = 0.0
        if new_set < len(dispatch.order) and dispatch.created[new_set] <= slot:
            alpha = _share(now.target_kw[slot], plant.weight, heard_lo, heard_hi)
        while new_set < len(dispatch.order) and dispatch.created[new_set] <= slot:
            if dispatch.created[new_set] >= 0:
                i = dispatch.terminal[new_set]
                dispatch.carried[new_set, 0] = heard_lo[i] + alpha * (heard_hi[i] - heard_lo[i])
            new_set += 1
        acted = slot - plant.delay_slots
        first, done_set = done_set, _due(dispatch, done_set, acted)
        for m in dispatch.order[first:done_set]:
            i = dispatch.terminal[m]
            if dispatch.created[m] >= set_at[i]:
                set_point[i], set_at[i] = dispatch.carried[m, 0], dispatch.created[m]
                held_until[i] = slot + plant.timeout_slots
        first, done_trip = done_trip, _due(protection, done_trip, acted)
        for m in protection.order[first:done_trip]:
            if protection.created[m] >= tripped_at[protection.terminal[m]]:
                out_until[protection.terminal[m]] = -1

        for i in range(count):
            wanted = set_point[i] if slot < held_until[i] else sky[2, i]
            goal[i] = min(hi[i], max(lo[i], wanted))
        _move(plant, decay, goal, power, moved)
        for i in range(count):
            p = min(hi[i], max(lo[i], moved[i]))
            power[i] = 0.0 if slot < out_until[i] else p
        for i in range(count):  # the charge of a DER that stores nothing is never used
            p, efficiency = power[i], plant.efficiency[i]
            stored[i] -= (p / efficiency if p > 0 else p * efficiency) * slot_s
        total = 0.0
        for i in range(count):
            total += plant.weight[i] * power[i]
        total_kw[slot] = total
        if slot % sample_every == 0:
            sample, store = slot // sample_every, 0
            for i in range(count):
                der_kw[sample, i] = power[i]
                if plant.energy_kws[i] > 0:
                    charge[sample, store] = FULL * max(0.0, stored[i]) / plant.energy_kws[i] + 0.5
                    store += 1
