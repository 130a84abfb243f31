"""Every interval: of a mean, a paired difference, a ratio, and any other statistic of runs."""

import math
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.latex import latex_of

# Student's interval covers under about 93% once the runs number less than 10 skewness squared.
_RUNS_PER_SQUARED_SKEWNESS = 10
_LEAST_TELLING_SKEWNESS = 1.2  # ten normal values pass it by chance 4% of the time
_TINY, _WIDE_PERCENT = 1e-4, 10
_FORMAT = re.compile(r"(?P<align>.?[<>^])?(?P<sign>[-+ ]?)(?P<width>\d*)(?P<number>.*?)(?P<tex>L?)")


@dataclass(frozen=True)
class Estimate:
    """A mean over runs, with its confidence interval.

    A format such as ``.3f`` applies to each number, and a final ``L`` gives LaTeX.

    Attributes
    ----------
    mean : float
        The mean, in the unit of the quantity.
    low, high : float
        The interval's ends. They are NaN where the runs cannot give an interval.
    runs : int
        The number of runs behind it; 0 for a value that was computed exactly.
    confidence : float
        The interval's level, from 0 to 1.
    skewed : bool
        Whether the runs are too few for how skewed they are. The interval has then been widened,
        and is approximate.

    Examples
    --------
    >>> from lyapunov_qkd import Estimate
    >>> f"{Estimate(1.35, 1.1, 1.6, runs=10):.3f}"
    '1.350 ± 0.250'
    """

    mean: float
    low: float
    high: float
    runs: int
    confidence: float = 0.95
    skewed: bool = False

    @classmethod
    def exactly(cls, value: float) -> "Estimate":
        """A value that was computed, and so rests on no runs."""
        return cls(value, value, value, 0)

    @property
    def half_width(self) -> float:
        """Half the interval's length, in the unit of the quantity; NaN if there is no interval."""
        return (self.high - self.low) / 2

    @property
    def is_point(self) -> bool:
        """Whether the interval has no width, but for rounding."""
        return self.half_width <= 1e-14 * abs(self.mean)

    @property
    def excludes_zero(self) -> bool:
        """Whether the whole interval is above 0 or below it; false if there is no interval."""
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
        return self.text()

    def __format__(self, spec: str) -> str:
        parts = _FORMAT.fullmatch(spec)
        assert parts  # every group may be empty
        text = self.text(parts["number"], sign=parts["sign"])
        if parts["tex"]:
            text = latex_of(text)
        return format(text, f"{parts['align'] or '>'}{parts['width']}")

    def text(self, number_format: str = "", unit: str = "", sign: str = "") -> str:
        """`mean ± half-width`, or `mean (low to high)` if it is lopsided, tiny or a wide share."""
        if math.isnan(self.mean):
            return "n/a"
        if math.isinf(self.mean):
            return "∞" if self.mean > 0 else "-∞"
        if not self.half_width > 1e-9 * abs(self.mean):
            plain = number_format or (",.0f" if abs(self.mean) >= 1e4 else ".4g")
            return f"{self.mean:{sign}{plain}}{unit}"
        each = number_format or f"z,.{max(0, 1 - math.floor(math.log10(self.half_width)))}f"
        lopsided = abs((self.low + self.high) / 2 - self.mean) > 0.1 * self.half_width
        tiny = not number_format and 0 <= self.low < 0.99 * self.high < _TINY
        by_ends = lopsided or tiny or (unit == "%" and self.half_width >= _WIDE_PERCENT)
        if by_ends and not number_format:  # they need one digit less than a half-width does
            each = "z.3g" if tiny else f"z,.{max(0, -math.floor(math.log10(self.half_width)))}f"
        mean, note = f"{self.mean:{sign}{each}}", " (skewed)" if self.skewed else ""
        if by_ends:
            return f"{mean}{unit} ({self.low:{each}} to {self.high:{each}}){note}"
        return f"{mean} ± {self.half_width:{each}}{unit}{note}"


def estimate(values: ArrayLike, confidence: float = 0.95) -> Estimate:
    """The mean of independent runs, with Student's t interval.

    Parameters
    ----------
    values : array_like
        One value for each run, in any unit. A NaN marks a run where the metric is undefined, and is
        left out.
    confidence : float, default 0.95
        The interval's level, from 0 to 1.

    Returns
    -------
    Estimate
        The mean and its interval, in the unit of the values. One run gives no interval.

    Examples
    --------
    >>> from lyapunov_qkd import estimate
    >>> print(estimate([1.0, 2.0, 3.0]))
    2.0 ± 2.5
    """
    from scipy.special import stdtrit

    sample = np.asarray(values, dtype=np.float64).ravel()
    sample = sample[~np.isnan(sample)]
    runs = len(sample)
    if runs < 2 or not np.isfinite(sample).all():
        mean = sum(sample.tolist()) / runs if runs else math.nan
        return Estimate(mean, math.nan, math.nan, runs, confidence)
    mean = float(sample.mean())
    quantile, error = float(stdtrit(runs - 1, (1 + confidence) / 2)), float(sample.std(ddof=1))
    skewness = 0.0
    if error > 1e-9 * abs(mean):
        skewness = abs(float((((sample - mean) / sample.std()) ** 3).mean()))
    skewed = skewness > _LEAST_TELLING_SKEWNESS and runs < _RUNS_PER_SQUARED_SKEWNESS * skewness**2
    if skewed:  # the first term of the Cornish-Fisher expansion of the t statistic
        quantile += skewness * (2 * quantile**2 + 1) / (6 * math.sqrt(runs))
    half = quantile * error / math.sqrt(runs)
    return Estimate(mean, mean - half, mean + half, runs, confidence, skewed)


def paired_difference(first: ArrayLike, second: ArrayLike, confidence: float = 0.95) -> Estimate:
    """The mean of `first` less `second`, over runs that share their traces.

    Parameters
    ----------
    first, second : array_like
        One value for each seed, in the same order and the same unit.
    confidence : float, default 0.95
        The interval's level, from 0 to 1.

    Returns
    -------
    Estimate
        The mean difference and its interval, in the unit of the values.

    Examples
    --------
    >>> from lyapunov_qkd import paired_difference
    >>> print(paired_difference([11.0, 22.0, 33.0], [10.0, 20.0, 30.0]))
    2.0 ± 2.5
    """
    with np.errstate(invalid="ignore"):  # infinity less infinity is undefined, and left out
        return estimate(np.subtract(first, second, dtype=np.float64), confidence)


def joint_confidence(level: float, intervals: int) -> float:
    """The confidence for each of several intervals to all hold, but for `level` (Bonferroni)."""
    return 1 - level / max(1, intervals)


def at_confidence(found: Estimate, confidence: float) -> Estimate:
    """The same runs' interval at another confidence. An exact value stays as it is."""
    from scipy.special import stdtrit

    if found.runs < 2:
        return found
    wanted, given = stdtrit(found.runs - 1, (1 + np.array([confidence, found.confidence])) / 2)
    low, high = (
        found.mean + (np.array([found.low, found.high]) - found.mean) * wanted / given
    ).tolist()
    return replace(found, low=low, high=high, confidence=confidence)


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


def share_of(successes: float, runs: int, confidence: float = 0.95) -> Estimate:
    """The share of runs that succeeded, with Clopper and Pearson's exact interval."""
    from scipy.special import betaincinv

    tail, failures = (1 - confidence) / 2, runs - successes
    low = float(betaincinv(successes, failures + 1, tail)) if successes else 0.0
    high = float(betaincinv(successes + 1, failures, 1 - tail)) if failures else 1.0
    return Estimate(successes / runs, low, high, runs, confidence)


def fails_more_often(succeeded: ArrayLike, other: ArrayLike, level: float = 0.05) -> bool:
    """Whether the first fails on clearly more of the same runs, by McNemar's exact test."""
    mine, theirs = np.asarray(succeeded, np.bool_), np.asarray(other, np.bool_)
    worse, better = int((theirs & ~mine).sum()), int((mine & ~theirs).sum())
    return worse > better and share_of(worse, worse + better, 1 - level).low > 0.5


def jackknife_values(statistic: Callable[[FloatArray], float], samples: ArrayLike) -> FloatArray:
    """One value per run, whose `estimate` is the statistic with the jackknife's interval.

    `samples` has a row per run, and `statistic` takes any choice of those rows.
    """
    rows = np.asarray(samples, np.float64)
    if len(rows) < 2:
        return np.full(len(rows), statistic(rows))
    left_out = np.array([statistic(np.delete(rows, run, axis=0)) for run in range(len(rows))])
    return np.asarray(statistic(rows) + (len(rows) - 1) * (left_out.mean() - left_out))


def fit_exponent(x: ArrayLike, samples: ArrayLike, confidence: float = 0.95) -> Estimate:
    """The least-squares slope of log mean y on log x, where `samples[seed, i]` is y at `x[i]`.

    The interval is the jackknife's over seeds, so points may share their traces. It covers the
    sampling noise of the slope over these x, and not the curvature beyond them. NaN unless there
    are two points and three seeds, and every mean is positive.
    """
    log_x, y = np.log(np.asarray(x, np.float64)), np.asarray(samples, np.float64)
    seeds = len(y)
    undefined = Estimate(math.nan, math.nan, math.nan, seeds, confidence)
    if seeds < 3 or len(log_x) < 2:
        return undefined
    if not (y.sum(axis=0) - y > 0).all():
        return undefined
    centred = log_x - log_x.mean()
    weights = centred / (centred @ centred)
    slopes = jackknife_values(lambda rows: float(np.log(rows.mean(axis=0)) @ weights), y)
    return estimate(slopes, confidence)


def show_exponent(fit: Estimate) -> str:
    """To two decimals, with the half-width rounded up."""
    return (
        f"{round(fit.mean, 2) + 0.0:.2f} ± {np.ceil(fit.half_width * 100 - 1e-9) / 100 + 0.0:.2f}"
    )
