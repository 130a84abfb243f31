"""The regulation score: PJM's performance score, as used before October 2025.

The signal s and the response r are averaged over each 10 s. An hour's score is the mean of

    correlation  of s(t) with r(t + d), over each 5 minutes,
    delay        (300 - d) / 300, for the shift d from 0 to 300 s that maximises the sum of the two,
    precision    1 - mean |r - s| / mean |s|, over the hour,

none of which counts below 0. There is no allowance of 10 s for latency. Five minutes of flat
signal have no correlation and no delay, and an hour that is all flat is scored on precision alone.
A flat response to a signal that varies has no correlation at any shift, so d is 0: a fleet that
never moves has a delay score of 1, and scores 1/3.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.errors import InputError

PASS_MARK = 0.75
HOUR_S = 3600.0
SHORTEST_S = 30.0  # two samples always correlate perfectly
_SAMPLE_S = 10.0
_HOUR, _BLOCK, _LONGEST_SHIFT = 360, 30, 30  # in samples
_ROUNDING = 1e-9


@dataclass(frozen=True)
class HourScore:
    """One hour's regulation score and its parts, each from 0 to 1.

    A part that is undefined is NaN, and so is the score of an hour whose signal is all zero.

    Attributes
    ----------
    start_s, duration_s : float
        The hour's start and length, in seconds. The last hour may be shorter than 3600 s.
    score : float
        The mean of those of the three parts that are defined.
    correlation : float
        The correlation of the signal with the response, at the best shift.
    delay : float
        1 less that shift over 300 s.
    precision : float
        1 less the mean absolute error over the mean absolute signal.

    See Also
    --------
    score_hours
    """

    start_s: float
    duration_s: float
    score: float
    correlation: float
    delay: float
    precision: float

    @property
    def passed(self) -> bool | None:
        """Whether the score is at least 0.75; None where there is no score."""
        return None if math.isnan(self.score) else self.score >= PASS_MARK - _ROUNDING

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"passed": self.passed}


def score_hours(
    signal: ArrayLike, response: ArrayLike, step_s: float, start_s: float = 0.0
) -> tuple[HourScore, ...]:
    """Score each hour of a response by PJM's performance score, as used before October 2025.

    Parameters
    ----------
    signal, response : array_like
        The power asked for and the power given, as departures from the schedule, in the same unit.
    step_s : float
        The seconds for which each value holds.
    start_s : float, default 0
        The time of the first value, in seconds. It only labels the hours.

    Returns
    -------
    tuple of HourScore
        One score for each hour. Series of under 30 s have none.

    Examples
    --------
    >>> import numpy as np
    >>> from grid import score_hours
    >>> signal = np.sin(np.arange(1800) / 20)
    >>> round(score_hours(signal, signal / 2, step_s=2)[0].score, 4)
    0.8333
    """
    asked, given = np.asarray(signal, np.float64), np.asarray(response, np.float64)
    if asked.ndim != 1 or asked.shape != given.shape:
        raise InputError(
            f"the signal has shape {asked.shape} and the response {given.shape}; "
            "give two series of the same length"
        )
    if not (np.isfinite(asked).all() and np.isfinite(given).all()):
        raise InputError("the signal or the response has a NaN or an infinity; fill the gaps")
    if not 0 < step_s < math.inf:
        raise InputError(f"step_s = {step_s!r}: give the seconds between two values, above 0")
    asked, given = _samples(asked, step_s), _samples(given, step_s)
    if len(asked) * _SAMPLE_S < SHORTEST_S:
        return ()
    correlation, delay = _best_shifts(asked, given)
    hours = []
    for first in range(0, len(asked), _HOUR):
        hour = slice(first, first + _HOUR)
        size, error = np.abs(asked[hour]).mean(), np.abs(given[hour] - asked[hour]).mean()
        precision = max(0.0, float(1 - error / size)) if size else math.nan
        parts = _mean(correlation[hour]), _mean(delay[hour]), precision
        score = _mean(parts) if size else math.nan
        span_s = start_s + first * _SAMPLE_S, len(asked[hour]) * _SAMPLE_S
        hours.append(HourScore(*span_s, score, *parts))
    return tuple(hours)


def over_hours(hours: Sequence[HourScore], attribute: str) -> float:
    """The mean over the hours that have a value, each weighted by its length."""
    values = np.array([getattr(hour, attribute) for hour in hours], np.float64)
    return _mean(values, np.array([hour.duration_s for hour in hours]))


def _mean(values: ArrayLike, weights: FloatArray | None = None) -> float:
    numbers = np.asarray(values, np.float64)
    if not (known := ~np.isnan(numbers)).any():
        return math.nan
    return float(np.average(numbers[known], weights=None if weights is None else weights[known]))


def _samples(values: FloatArray, step_s: float) -> FloatArray:
    """The mean over each whole 10 s, whether or not the step divides it.

    Single instants would not do: a signal that steps on the 10 s would be caught at every jump.
    """
    per_sample = _SAMPLE_S / step_s
    edges = np.arange(int(len(values) / per_sample + _ROUNDING) + 1) * per_sample
    edges = np.where(np.abs(edges - edges.round()) < 1e-6, edges.round(), edges)
    totals = np.interp(edges, np.arange(len(values) + 1), np.append(0.0, values.cumsum()))
    return np.asarray(np.diff(totals) / per_sample)


def _best_shifts(asked: FloatArray, given: FloatArray) -> tuple[FloatArray, FloatArray]:
    """By sample, the correlation and the delay score of its 5 minutes; NaN where those are flat.

    Where the shifted response would pass the end of the run, both series move back to fit.
    """
    length = min(_BLOCK, len(asked))
    last = len(asked) - length
    shifts = np.arange(min(_LONGEST_SHIFT, last) + 1)
    starts = np.minimum(np.arange(0, len(asked), _BLOCK)[:, None], last - shifts)
    signal, varies = _unit_stretches(asked, starts, length)
    response, _ = _unit_stretches(given, starts + shifts, length)
    correlation = (signal * response).sum(axis=-1).clip(0, 1)  # by block and shift
    delay = 1 - shifts / _LONGEST_SHIFT
    best = (correlation + delay).argmax(axis=1)
    chosen = np.where(varies[:, 0], [correlation[np.arange(len(best)), best], delay[best]], np.nan)
    by_sample = np.repeat(chosen, _BLOCK, axis=1)[:, : len(asked)]
    return by_sample[0], by_sample[1]


def _unit_stretches(values: FloatArray, starts: Any, length: int) -> tuple[FloatArray, BoolArray]:
    """The stretch from each start, centred and of norm 1, and whether it varies; if not, zeros."""
    stretches = values[starts[..., None] + np.arange(length)]
    stretches -= stretches.mean(axis=-1, keepdims=True)
    norm = np.linalg.norm(stretches, axis=-1)
    varies = norm > 1e-6 * np.abs(values).max()
    return stretches / np.where(varies, norm, np.inf)[..., None], varies
