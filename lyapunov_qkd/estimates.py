"""Every interval: of a mean, a paired difference, a ratio, and any other statistic of runs."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import FloatArray


@dataclass(frozen=True)
class Estimate:
    """A mean and its interval. The interval is NaN where the runs cannot give one."""

    mean: float
    low: float
    high: float
    runs: int
    confidence: float = 0.95

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0

    def scaled(self, factor: float, shift: float = 0.0) -> "Estimate":
        """The estimate of `shift` + `factor` times the quantity."""
        mean, *ends = (shift + factor * value for value in (self.mean, self.low, self.high))
        low, high = ends if factor >= 0 else reversed(ends)
        return replace(self, mean=mean, low=low, high=high)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        """The mean, to the digits that the interval supports."""
        if math.isnan(self.mean):
            return "n/a"
        if not self.half_width > 1e-9 * abs(self.mean):
            return f"{self.mean:,.0f}" if abs(self.mean) >= 1e4 else f"{self.mean:.4g}"
        digits = max(0, 1 - math.floor(math.log10(self.half_width)))
        return f"{self.mean:,.{digits}f} ± {self.half_width:,.{digits}f}"


def estimate(values: ArrayLike, confidence: float = 0.95) -> Estimate:
    """The mean of one value per run. A NaN, a run where the metric is undefined, is left out."""
    from scipy.special import stdtrit

    sample = np.asarray(values, dtype=np.float64).ravel()
    sample = sample[~np.isnan(sample)]
    runs = len(sample)
    if runs < 2 or not np.isfinite(sample).all():
        mean = sum(sample.tolist()) / runs if runs else math.nan
        return Estimate(mean, math.nan, math.nan, runs, confidence)
    mean = float(sample.mean())
    half = float(stdtrit(runs - 1, (1 + confidence) / 2) * sample.std(ddof=1) / math.sqrt(runs))
    return Estimate(mean, mean - half, mean + half, runs, confidence)


def paired_difference(first: ArrayLike, second: ArrayLike, confidence: float = 0.95) -> Estimate:
    """The mean of first - second over runs that share their traces."""
    with np.errstate(invalid="ignore"):  # infinity less infinity is undefined, and left out
        return estimate(np.subtract(first, second, dtype=np.float64), confidence)


def ratio_of_means(above: ArrayLike, below: ArrayLike, confidence: float = 0.95) -> Estimate:
    """mean(above) / mean(below) over paired runs, with the delta method's interval.

    A run that lacks either value is left out. Undefined where mean(below) is 0.
    """
    pairs = np.column_stack([above, below]).astype(np.float64)
    top, bottom = pairs[~np.isnan(pairs).any(axis=1)].T
    if not bottom.sum():
        return estimate([], confidence)
    ratio = float(top.sum() / bottom.sum())
    linearised = ratio + (top - ratio * bottom) / bottom.mean()
    return replace(estimate(linearised, confidence), mean=ratio)


def jackknife_values(statistic: Callable[[FloatArray], float], samples: ArrayLike) -> FloatArray:
    """One value per run, whose `estimate` is the statistic with the jackknife's interval.

    `samples` has a row per run, and `statistic` takes any choice of those rows.
    """
    rows = np.asarray(samples, np.float64)
    if len(rows) < 2:
        return np.full(len(rows), statistic(rows))
    left_out = np.array([statistic(np.delete(rows, run, axis=0)) for run in range(len(rows))])
    return np.asarray(statistic(rows) + (len(rows) - 1) * (left_out.mean() - left_out))
