"""What the slow sines of a `regimes` supply, whose phases are drawn once a run, do to its long run.

A sine whose period divides the cycle meets the regimes at the same place in every cycle, so each
run has a mean supply of its own. Any other sine averages out, but only as fast as it beats with
the cycle.
"""

import math

import numpy as np

from lyapunov_qkd.scenario.supply import Regimes

_LOCKED = 1e-9  # turns of a sine per cycle, from a whole number


def slowest_beat_s(supply: Regimes) -> float:
    """The time in which every sine that averages out has done so."""
    beats = (_turns_gained(supply, frequency) for frequency, _, _ in _sines(supply))
    return max((supply.cycle_s / beat for beat in beats if beat > _LOCKED), default=0.0)


def most_shift_bps(supply: Regimes) -> float:
    """How far a run's own long-run mean can be from the mean over runs."""
    least, greatest = np.array(supply.ranges_s).T
    shift = 0.0
    for frequency, degraded_bps, outage_bps in _sines(supply):
        if _turns_gained(supply, frequency) <= _LOCKED:
            # The mean of exp(2 pi i f t) at each switch, whose time is a sum of uniform draws.
            turns = np.exp(1j * np.pi * frequency * (least + greatest))
            switches = (turns * np.sinc(frequency * (greatest - least))).cumprod()
            spans_s = (least + greatest)[1:] / 2
            if frequency:
                spans_s = np.diff(switches) / (2j * np.pi * frequency)
            shift += abs(spans_s @ [degraded_bps, outage_bps]) / supply.cycle_s
    return shift


def _sines(supply: Regimes) -> list[tuple[float, float, float]]:
    """Each one's frequency, and its amplitude when degraded and in an outage, less when normal."""
    swing, drift = 1 / supply.swing_period_s, 1 / supply.drift_period_s
    degraded, outage, normal = supply.rate_in("degraded"), supply.rate_in("outage"), supply.rate_bps
    sines = []
    if supply.swing:
        sines += [(swing, supply.swing * (degraded - normal), supply.swing * (outage - normal))]
    if supply.drift:
        sines += [(drift, supply.drift * degraded, 0.0)]
    if product := supply.swing * supply.drift * degraded / 2:
        sines += [(swing + drift, product, 0.0), (abs(swing - drift), product, 0.0)]
    return sines


def _turns_gained(supply: Regimes, frequency: float) -> float:
    return abs(math.remainder(frequency * supply.cycle_s, 1))
