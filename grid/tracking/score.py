"""The regulation score: PJM's performance score, as used before October 2025.

The signal s and the response r are averaged over each 10 s. An hour's score is the mean of

    correlation  of s(t) with r(t + d), over each 5 minutes,
    delay        (310 - d) / 300, for the shift d from 0 to 300 s that maximises the sum of the two,
    precision    1 - mean |r - s| / mean |s|, over the hour,

each of which counts from 0 to 1. A response that is up to 10 s late loses nothing: its latency is
found as the shift of at most 10 s that correlates best, and it is also scored without that latency.
Five minutes in which the signal moves and the response is flat score 0 for correlation and delay.
Five minutes of flat signal have neither, and an hour that is all flat is scored on precision alone.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError

PASS_MARK = 0.75
HOUR_S = 3600.0
SHORTEST_S = 30.0  # two samples always correlate perfectly
_SAMPLE_S = _LATENCY_S = 10.0
_MOST_LATENCIES = 100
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
        1 less the part of that shift beyond 10 s, over 300 s.
    precision : float
        1 less the mean absolute error over the mean absolute signal, up to 10 s of latency apart.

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
    if len(asked) * step_s < SHORTEST_S - _ROUNDING:
        return ()
    latencies_s = np.arange(0, _LATENCY_S + _ROUNDING, max(step_s, _LATENCY_S / _MOST_LATENCIES))
    asked, advanced = _samples(asked, step_s)[0], _samples(given, step_s, latencies_s)
    given, prompt = advanced[0], _without_latency(asked, advanced)
    correlation, delay = _best_shifts(asked, given, prompt)
    hours = []
    for first in range(0, len(asked), _HOUR):
        hour = slice(first, first + _HOUR)
        precision = float(
            np.fmax.reduce([_precision(asked[hour], r[hour]) for r in (given, prompt)])
        )
        parts = _mean(correlation[hour]), _mean(delay[hour]), precision
        score = _mean(parts) if asked[hour].any() else math.nan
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


def _samples(values: FloatArray, step_s: float, later_s: ArrayLike = (0.0,)) -> FloatArray:
    """The mean over each whole 10 s, whether or not the step divides it; a row for each start.

    Single instants would not do: a signal that steps on the 10 s would be caught at every jump.
    """
    per_sample = _SAMPLE_S / step_s
    edges = np.arange(int(len(values) / per_sample + _ROUNDING) + 1) * per_sample
    edges = np.add.outer(np.divide(later_s, step_s), edges)
    edges = np.where(np.abs(edges - edges.round()) < 1e-6, edges.round(), edges)
    totals = np.interp(edges, np.arange(len(values) + 1), np.append(0.0, values.cumsum()))
    return np.asarray(np.diff(totals) / per_sample)


def _without_latency(asked: FloatArray, advanced: FloatArray) -> FloatArray:
    """The row that correlates best with the signal, less a last sample that may pass the end."""
    if (length := len(asked) - 1) * _SAMPLE_S >= SHORTEST_S:
        signal, _ = _unit_stretches(asked, np.array(0), length)
        starts = np.arange(len(advanced)) * len(asked)
        fits = _unit_stretches(advanced.ravel(), starts, length)[0] @ signal
        if best := int(fits.round(12).argmax()):
            return np.asarray(advanced[best, :length])
    return np.asarray(advanced[0])


def _precision(asked: FloatArray, given: FloatArray) -> float:
    size, error = np.abs(asked[: len(given)]).sum(), np.abs(given - asked[: len(given)]).sum()
    return max(0.0, float(1 - error / size)) if size else math.nan


def _best_shifts(
    asked: FloatArray, given: FloatArray, prompt: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """By sample, the correlation and the delay score of its 5 minutes; NaN where those are flat."""
    blocks = np.arange(0, len(asked), _BLOCK)
    shifts = np.arange(min(_LONGEST_SHIFT, max(0, len(asked) - _BLOCK)) + 1)
    correlation, asks, moves = _correlations(asked, given, blocks, shifts)
    promptly, _, _ = _correlations(asked, prompt, blocks, shifts[:1])
    correlation[:, :1] = np.maximum(correlation[:, :1], promptly)
    delay = 1 - (shifts - _LATENCY_S / _SAMPLE_S).clip(min=0) / _LONGEST_SHIFT
    best = (correlation + delay).argmax(axis=1)
    chosen = np.array([correlation[np.arange(len(best)), best], delay[best]]) * moves
    by_sample = np.repeat(np.where(asks, chosen, np.nan), _BLOCK, axis=1)[:, : len(asked)]
    return by_sample[0], by_sample[1]


def _correlations(
    asked: FloatArray, given: FloatArray, blocks: IntArray, shifts: IntArray
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """By block and shift; and by block, whether the signal moves, and whether the response does.

    Where the shifted response would pass its end, both series move back to fit.
    """
    length = min(_BLOCK, len(given))
    starts = np.minimum(blocks[:, None], len(given) - length - shifts)
    signal, asks = _unit_stretches(asked, starts, length)
    response, moves = _unit_stretches(given, starts + shifts, length)
    return (signal * response).sum(axis=-1).clip(0, 1), asks[:, 0], moves[:, 0]


def _unit_stretches(values: FloatArray, starts: Any, length: int) -> tuple[FloatArray, BoolArray]:
    """The stretch from each start, centred and of norm 1, and whether it varies; if not, zeros."""
    stretches = values[starts[..., None] + np.arange(length)]
    stretches -= stretches.mean(axis=-1, keepdims=True)
    norm = np.linalg.norm(stretches, axis=-1)
    varies = norm > 1e-6 * np.abs(values).max()
    return stretches / np.where(varies, norm, np.inf)[..., None], varies
