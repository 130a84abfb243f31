"""The slot loop of the aggregator and its terminals.

Terminal i has output p_i and a range [lo_i, hi_i], and w_i is the fall in the feeder's import
per kW of p_i. From the ranges that it last heard of, the aggregator sets

    alpha = clip((target - sum w lo) / sum w (hi - lo), 0, 1),    u_i = lo_i + alpha (hi_i - lo_i).

A message carries the u_i or the range of the slot in which it was created. A terminal moves as

    dp/dt = clip((clip(u, lo, hi) - p) / lag, -ramp, ramp),

which is integrated exactly over each slot.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import inlined, kernel

SUSTAIN_S = 60.0  # a store offers no more power than it could hold for this long


class Deliveries(NamedTuple):
    """Delivered messages in order of creation. Slots count from the start of the window."""

    created: IntArray
    terminal: IntArray
    delivered: IntArray


class Plant(NamedTuple):
    """The DERs, by terminal. `energy_kws` is zero for one that stores nothing."""

    rating_kw: FloatArray
    energy_kws: FloatArray
    efficiency: FloatArray
    ramp_kw_per_s: FloatArray
    weight: FloatArray
    cluster: IntArray
    kind: IntArray
    site: IntArray
    initial_charge: float
    lag_s: float
    slot_s: float
    delay_slots: int
    backup_slots: int


class Conditions(NamedTuple):
    """What happens to the fleet whatever the scheduler does."""

    target_kw: FloatArray  # of sum w p, by slot
    weather: FloatArray  # by step, cluster and kind
    weather_step: FloatArray  # each slot's place between the steps
    fault_slot: IntArray
    fault_cluster: IntArray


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
def _read_weather(plant: Plant, now: Conditions, step: int, sky: FloatArray) -> None:
    """Each terminal's weather at `step`, and its change until the next."""
    for i in range(sky.shape[1]):
        sky[0, i] = now.weather[step, plant.cluster[i], plant.kind[i]]
        sky[1, i] = now.weather[step + 1, plant.cluster[i], plant.kind[i]] - sky[0, i]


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
def _due(messages: Deliveries, order: IntArray, start: int, slot: int) -> int:
    """The end, in `order`, of the messages delivered up to `slot`."""
    while start < len(order) and messages.delivered[order[start]] <= slot:
        start += 1
    return start


@partial(kernel, error_model="numpy")  # a check for division by zero would stop vectorising
def follow(
    plant: Plant,
    now: Conditions,
    protection: Deliveries,
    dispatch: Deliveries,
    measurement: Deliveries,
    orders: tuple[IntArray, IntArray, IntArray],
    sample_every: int,
    total_kw: FloatArray,
    site_kw: NDArray[np.float32],
    cluster_kw: NDArray[np.float32],
) -> None:
    """Fill in sum w p at the end of each slot, and the outputs in every sampled slot.

    `orders` sorts each class by delivery. The run starts with every terminal at its set-point.
    """
    count, slot_s = len(plant.rating_kw), plant.slot_s
    decay = math.exp(-slot_s / plant.lag_s) if plant.lag_s > 0 else 0.0
    stored = plant.energy_kws * plant.initial_charge
    lo, hi = np.empty(count), np.empty(count)
    step, sky = int(now.weather_step[0]), np.empty((2, count))
    _read_weather(plant, now, step, sky)
    _find_ranges(plant, sky, now.weather_step[0] - step, stored, lo, hi)
    heard_lo, heard_hi = lo.copy(), hi.copy()
    set_point = lo + _share(now.target_kw[0], plant.weight, lo, hi) * (hi - lo)
    power, goal, moved = set_point.copy(), np.empty(count), np.empty(count)
    heard_at, set_at = np.full(count, -1), np.full(count, -1)
    tripped_at, out_until = np.full(count, -1), np.full(count, -1)
    sent_kw = np.empty(len(dispatch.created))
    sent_lo, sent_hi = np.empty(len(measurement.created)), np.empty(len(measurement.created))
    fault = new_set = new_report = done_trip = done_set = done_report = 0

    for slot in range(len(total_kw)):
        if step != int(now.weather_step[slot]):
            step = int(now.weather_step[slot])
            _read_weather(plant, now, step, sky)
        _find_ranges(plant, sky, now.weather_step[slot] - step, stored, lo, hi)
        while fault < len(now.fault_slot) and now.fault_slot[fault] <= slot:
            for i in range(count):
                if plant.cluster[i] == now.fault_cluster[fault]:
                    tripped_at[i], out_until[i] = slot, slot + plant.backup_slots
            fault += 1

        while new_report < len(sent_lo) and measurement.created[new_report] <= slot:
            i = measurement.terminal[new_report]
            sent_lo[new_report], sent_hi[new_report] = lo[i], hi[i]
            new_report += 1
        first, done_report = done_report, _due(measurement, orders[2], done_report, slot)
        for m in orders[2][first:done_report]:
            i = measurement.terminal[m]
            if measurement.created[m] >= heard_at[i]:
                heard_lo[i], heard_hi[i] = sent_lo[m], sent_hi[m]
                heard_at[i] = measurement.created[m]

        alpha = 0.0
        if new_set < len(sent_kw) and dispatch.created[new_set] <= slot:
            alpha = _share(now.target_kw[slot], plant.weight, heard_lo, heard_hi)
        while new_set < len(sent_kw) and dispatch.created[new_set] <= slot:
            i = dispatch.terminal[new_set]
            sent_kw[new_set] = heard_lo[i] + alpha * (heard_hi[i] - heard_lo[i])
            new_set += 1
        acted = slot - plant.delay_slots
        first, done_set = done_set, _due(dispatch, orders[1], done_set, acted)
        for m in orders[1][first:done_set]:
            i = dispatch.terminal[m]
            if dispatch.created[m] >= set_at[i]:
                set_point[i], set_at[i] = sent_kw[m], dispatch.created[m]
        first, done_trip = done_trip, _due(protection, orders[0], done_trip, acted)
        for m in orders[0][first:done_trip]:
            if protection.created[m] >= tripped_at[protection.terminal[m]]:
                out_until[protection.terminal[m]] = -1

        for i in range(count):
            goal[i] = min(hi[i], max(lo[i], set_point[i]))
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
            for i in range(count):
                site_kw[slot // sample_every, plant.site[i]] += power[i]
                cluster_kw[slot // sample_every, plant.cluster[i]] += power[i]
