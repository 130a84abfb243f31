"""Compiled loops of the processes. Apart from them, so that loading them needs no compiler."""

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import inlined, kernel
from lyapunov_qkd.scenario.process import EXACT_FLOOR_SLACK

Wave = tuple[float, float, float]  # 1 + amplitude sin(2 pi (t / period_s + phase)), in that order
_MOST_TURNS = 128


@kernel
def walk(first: FloatArray, onward: FloatArray, draws: FloatArray) -> IntArray:
    """The phase of each slot, from cumulative start and transition probabilities."""
    phases = np.empty(len(draws), np.int64)
    cumulative = first
    for t in range(len(draws)):
        phases[t] = min(np.searchsorted(cumulative, draws[t], side="right"), len(first) - 1)
        cumulative = onward[phases[t]]
    return phases


@inlined
def _turn(wave: Wave, time_s: float) -> complex:
    angle = (time_s / wave[1] + wave[2]) * (2 * np.pi)
    return complex(np.cos(angle), np.sin(angle)) if wave[0] else 0j


@kernel
def add_up_waves(
    noise: FloatArray,
    total: float,
    first: int,
    slot_s: float,
    level: float,
    waves: tuple[Wave, ...],
) -> float:
    """Replace `noise`, from slot `first` on, by running totals of noise x level x three waves.

    Sines are slow, so each is turned on from the last slot's. They are taken afresh wherever that
    error could change the rounded total, which therefore has every bit of the plain formula's.
    """
    (u, v, w), end_s = waves, (first + len(noise)) * slot_s
    highest, error = level, 20.0  # in roundings: of the product, and of each sine's angle and turns
    for amplitude, period_s, _ in waves:
        highest *= 1 + amplitude
        error += amplitude * (10 * 2 * np.pi * (end_s / period_s + 1) + 4 * _MOST_TURNS)
    du, dv = _turn((1.0, u[1], 0.0), slot_s), _turn((1.0, v[1], 0.0), slot_s)
    dw, a, b, c = _turn((1.0, w[1], 0.0), slot_s), 0j, 0j, 0j
    for t in range(len(noise)):
        doubt, fresh = noise[t] * (highest * error * 2.0**-53), t % _MOST_TURNS == 0
        while True:
            if fresh:
                time_s = (first + t) * slot_s
                a, b, c = _turn(u, time_s), _turn(v, time_s), _turn(w, time_s)
            bits = noise[t] * (a.imag * u[0] + 1) * (b.imag * v[0] + 1) * level
            bits *= c.imag * w[0] + 1
            if fresh or total + (bits - doubt) == total + (bits + doubt):
                break
            fresh = True
        noise[t] = total = total + bits
        a, b, c = a * du, b * dv, c * dw
    return total


@inlined
def _floor_exactly(value: float) -> np.int64:
    """`process.floor_exactly` for one number."""
    relative, absolute = EXACT_FLOOR_SLACK
    return np.int64(np.floor(value + (abs(value) * relative + absolute)))


@kernel
def whole_steps(totals: FloatArray, before: float) -> IntArray:
    """The rises of `floor_exactly` along running totals, without its long temporary arrays."""
    steps = np.empty(len(totals), np.int64)
    done = _floor_exactly(before)
    for t in range(len(totals)):
        whole = _floor_exactly(totals[t])
        steps[t], done = whole - done, whole
    return steps
