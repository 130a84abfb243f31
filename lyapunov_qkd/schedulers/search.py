"""The ranges in which a scheduler's parameters are tuned."""

import math
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter, ValidationError

from lyapunov_qkd.errors import InputError

_REACH = 30


@dataclass(frozen=True)
class Range:
    """The values that tuning may try for one parameter of a scheduler.

    Parameters
    ----------
    low, high : float
        The least and the greatest value, in the parameter's unit.
    log : bool, default False
        Whether to search evenly in the logarithm of the distance from `origin`.
    whole : bool, default False
        Whether only whole numbers are tried.
    origin : float, default 0
        The value from which a logarithmic range measures distance. It must be below `low`.

    Examples
    --------
    >>> from lyapunov_qkd import Range
    >>> Range(1, 100, log=True).value_at(0.5)
    10.0
    """

    low: float
    high: float
    log: bool = False
    whole: bool = False
    origin: float = 0.0

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"range {self.low:g} to {self.high:g}: give a finite low, then high")
        if self.log and self.low <= self.origin:
            raise InputError(f"a logarithmic range must start above {self.origin:g}")
        if self.whole and math.ceil(self.low) > self.high:
            raise InputError(f"range {self.low:g} to {self.high:g} holds no whole number")

    def value_at(self, position: float) -> float:
        """The value at a position from 0 to 1, to three digits of its distance from `origin`."""
        first, last = self._warped(self.low), self._warped(self.high)
        warped = first + position * (last - first)
        distance = math.exp(warped) if self.log else warped
        if self.whole:
            nearest = round(self.origin + distance)
            return min(max(nearest, math.ceil(self.low)), math.floor(self.high))
        digits = 3 + max(0, math.ceil(math.log10(abs(distance) / (self.high - self.low) or 1)))
        rounded = float(f"{self.origin + float(f'{distance:.{digits}g}'):.15g}")
        return min(max(rounded, self.low), self.high)

    def position_of(self, value: float) -> float:
        """The position of the range's value nearest to `value`."""
        first, last = self._warped(self.low), self._warped(self.high)
        return (self._warped(min(max(value, self.low), self.high)) - first) / (last - first)

    def _warped(self, value: float) -> float:
        return math.log(value - self.origin) if self.log else value - self.origin


def range_around(value: float, annotation: TypeAdapter[Any]) -> Range | None:
    """The default range of a parameter; None if its annotation allows no other value."""
    whole = isinstance(value, int)
    ends = (value / _REACH, value * _REACH) if value else (0, _REACH if whole else 1)
    low, high = sorted(_furthest_valid(value, end, annotation, whole) for end in ends)
    return Range(low, high, log=low > 0, whole=whole) if low < high else None


def _furthest_valid(start: float, end: float, annotation: TypeAdapter[Any], whole: bool) -> float:
    """Bisect from the valid `start` towards `end`, whatever form the annotation's limits take."""
    valid, trial = start, end
    for _ in range(40):
        candidate = round(trial) if whole else float(f"{trial:.6g}")
        try:
            annotation.validate_python(candidate)
            valid, start = candidate, trial
        except ValidationError:
            end = trial
        trial = (start + end) / 2
    return valid
