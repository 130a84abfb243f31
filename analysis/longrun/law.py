"""Naming the law by which a gap falls with V: a power, faster than any, a floor, or unclear."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any, Literal

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.estimates import Estimate, fit_exponent

Shape = Literal["power", "faster", "floor", "unclear"]

_CLEAR_OF_NOISE = 0.4  # the widest interval of a gap that is fitted, as a share of the gap
_ROUNDING = 1e-9
_LEAST_POINTS, _LEAST_SPAN = 4, 8  # for a power law
_SHARP, _VAGUE = 0.07, 0.2  # half-widths of an exponent
_BEND = 0.02  # the least change of an exponent that counts
_LEVEL, _SLOW, _STEEP = -0.25, -0.9, -1.25  # exponents that are clearly not -1


@dataclass(frozen=True, eq=False)
class Measured:
    """A quantity at one V. `samples` has a value for each seed, or a single exact one."""

    V: float
    value: Estimate
    samples: FloatArray

    @property
    def is_resolved(self) -> bool:
        value = self.value
        return _ROUNDING < value.mean < math.inf and value.half_width < _CLEAR_OF_NOISE * value.mean


@dataclass(frozen=True)
class Law:
    """`exponent` is that of a power law, -1 for 1/V. `V_range` is what the shape rests on.

    `slowing` marks a fall that is slower than 1/V at its end and flattening, as it is near a floor.
    """

    shape: Shape
    exponent: Estimate | None = None
    V_range: tuple[float, float] | None = None
    slowing: bool = False

    def to_dict(self) -> dict[str, Any]:
        exponent = None if self.exponent is None else self.exponent.mean
        return vars(self) | {"exponent": exponent, "interval": self.exponent}


def name_the_law(gaps: Sequence[Measured], may_be_floor: bool) -> Law:
    """The law of settled gaps, by rising V.

    A gap may stay level over a wide range of V and still fall later. So a level one is a floor
    only with `may_be_floor`: some evidence that the theorem will not bring it down.
    """
    gaps = [gap for gap in gaps if gap.V > 0]
    clear = [gap for gap in gaps if gap.is_resolved]
    if not clear:
        return Law("unclear")
    beyond = [gap for gap in gaps if gap.V > clear[-1].V]
    power = power_law(clear)
    falling = power.exponent if power.exponent and power.exponent.high < _LEVEL else None
    if falling and not any(_lies_below(gap, clear[-1], falling.low) for gap in beyond):
        return replace(power, slowing=_is_slowing(clear))
    if not beyond and len(clear) > 2 and clear[-1].V >= 4 * clear[-3].V:
        top = clear[-3:]
        if min(_exponent(top).low, _exponent(top[1:]).low) > _LEVEL:
            return Law("floor", V_range=(top[0].V, top[-1].V)) if may_be_floor else Law("unclear")
    return _faster(clear, beyond)


def power_law(points: Sequence[Measured]) -> Law:
    """The longest straight end of a curve on logarithmic axes, if it has one.

    The exponent's interval is widened by the difference between the two halves of the range, or by
    the most that one step departs from it beyond noise. So it covers a bend as well as the noise.
    """
    fits = []
    for first in range(len(points) - _LEAST_POINTS + 1):
        part = points[first:]
        if part[-1].V >= _LEAST_SPAN * part[0].V:
            fit, middle = _exponent(part), len(part) // 2
            lower, upper = _exponent(part[: len(part) - middle]), _exponent(part[middle:])
            steps = (_exponent(pair) for pair in pairwise(part))
            kinks = (abs(step.mean - fit.mean) - step.half_width for step in steps)
            half = fit.half_width + max(abs(upper.mean - lower.mean), *kinks)
            widened = replace(fit, low=fit.mean - half, high=fit.mean + half, skewed=False)
            fits.append((max(half, _SHARP), first, Law("power", widened, (part[0].V, part[-1].V))))
    usable = [fit for fit in fits if fit[0] <= _VAGUE]
    return min(usable, key=lambda fit: fit[:2])[2] if usable else Law("unclear")


def _is_slowing(points: Sequence[Measured]) -> bool:
    before, now = _exponent(points[-4:-2]), _exponent(points[-2:])
    return now.low > max(_SLOW, before.high + _BEND)


def _faster(clear: Sequence[Measured], beyond: Sequence[Measured]) -> Law:
    """Steeper than 1/V, and steepening."""
    last = clear[-1]
    if len(clear) > 2:
        before, now = _exponent(clear[-3:-1]), _exponent(clear[-2:])
        if now.high < min(_STEEP, before.low):
            return Law("faster", V_range=(clear[-2].V, last.V))
    for earlier, gap in combinations([*clear[-2:], *beyond], 2):
        if earlier in clear and gap in beyond:
            upto = [point for point in clear if point.V <= earlier.V][-2:]
            so_far = _exponent(upto).low if len(upto) > 1 else 0.0
            if _lies_below(gap, earlier, min(_STEEP, so_far)):
                return Law("faster", V_range=(earlier.V, gap.V))
    return Law("unclear")


def _lies_below(gap: Measured, earlier: Measured, exponent: float) -> bool:
    """Whether a gap is clearly under the power law that goes on from an earlier one."""
    limit = max(gap.value.high, gap.value.half_width, _ROUNDING)
    return bool(limit < earlier.value.low * (gap.V / earlier.V) ** exponent)


def _exponent(points: Sequence[Measured]) -> Estimate:
    seeds = max(len(point.samples) for point in points)
    rows = seeds if seeds > 1 else 3  # exact values are the same on every seed
    samples = np.column_stack([np.resize(point.samples, rows) for point in points])
    fit = fit_exponent([point.V for point in points], samples)
    return fit if seeds > 1 else Estimate.exactly(fit.mean)
