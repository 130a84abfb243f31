"""The law by which a gap falls with V: its shape, and whether it keeps pace with 1/V."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any, Literal

import numpy as np

from analysis.longrun.curve import UNSEEN, GapPoint, gap_to
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import show
from lyapunov_qkd.estimates import Estimate, estimate, fit_exponent, show_exponent

Shape = Literal["power", "faster", "floor", "unclear"]
Trend = Literal["keeps pace", "lags", "no gap", "noisy", "narrow"]

_CLEAR_OF_NOISE = 0.4  # the widest interval of a gap that is fitted, as a share of the gap
_ROUNDING = 1e-9
_LEAST_POINTS, _LEAST_SPAN = 4, 8  # for a power law
_SHARP, _VAGUE = 0.07, 0.2  # half-widths of an exponent
_BEND = 0.02  # the least change of an exponent that counts
_LEVEL, _SLOW, _STEEP = -0.25, -0.9, -1.25  # exponents that are clearly not -1
_WIDE, _RISE = 16, 1.15  # over this many times in V, V times the gap may rise by this factor
_IN_WORDS: dict[Trend, str] = {
    "keeps pace": "It falls as 1/{V} or faster{over}.",
    "lags": "It is not seen to fall as fast as 1/{V}{over}.",
    "no gap": "No settled {V} shows a gap.",
    "noisy": "The noise hides whether it keeps pace with 1/{V}.",
    "narrow": f"The values that settled span less than {_WIDE}-fold, which tells no law.",
}


@dataclass(frozen=True, eq=False)
class Measured:
    """A quantity at one V. `samples` has a value for each seed, or a single exact one."""

    V: float
    value: Estimate
    samples: FloatArray

    @property
    def can_be_fitted(self) -> bool:
        value = self.value
        return _ROUNDING < value.mean < math.inf and value.half_width < _CLEAR_OF_NOISE * value.mean


@dataclass(frozen=True)
class ScalingLaw:
    """`exponent` is that of a power law, -1 for 1/V. `V_range` is what the shape rests on.

    A `faster` gap falls as exp(-`rate` V) between the last two V that are clear of the noise.
    `slowing` marks a fall that is slower than 1/V at its end and flattening, as it is near a floor.
    A gap's `trend` says whether it keeps pace with 1/V, over `trend_range`. That is a stricter
    test than an exponent whose interval holds -1, as the wide one of a noisy V^-0.8 does too.
    No range of V rules out a floor that lies under all its gaps, and so under `floor_at_most`.
    """

    shape: Shape
    exponent: Estimate | None = None
    V_range: tuple[float, float] | None = None
    slowing: bool = False
    trend: Trend | None = None
    trend_range: tuple[float, float] | None = None
    rate: float | None = None
    floor_at_most: float | None = None

    def to_dict(self) -> dict[str, Any]:
        exponent = None if self.exponent is None else self.exponent.mean
        return vars(self) | {"exponent": exponent, "interval": self.exponent}

    def in_words(self, name: str = "V") -> str:
        """Of a gap, where `name` is the parameter that plays the part of V."""
        floor = (
            f" A floor under {self.floor_at_most:.2g} would not show." if self.floor_at_most else ""
        )
        return self._fall_in_words(name) + floor

    def _fall_in_words(self, name: str) -> str:
        def over(ends: tuple[float, float] | None) -> str:
            return f" from {name} = {show(ends[0])} to {show(ends[1])}" if ends else ""

        trend = _IN_WORDS[self.trend or "narrow"].format(V=name, over=over(self.trend_range))
        if self.shape == "faster":
            rate = f", at last as exp(-{self.rate:.3g} {name})" if self.rate else ""
            return f"It falls faster than 1/{name}{over(self.V_range)}{rate}."
        if self.shape == "floor":
            return f"It has a floor: it does not fall{over(self.V_range)}."
        if self.exponent is None:
            return trend
        fit = f"exponent is {show_exponent(self.exponent)}{over(self.V_range)}."
        if self.slowing:
            return f"It falls ever more slowly, and may level off: the {fit}"
        if self.trend == "keeps pace" and self.exponent.low <= -1 <= self.exponent.high:
            exponent = show_exponent(self.exponent)
            return f"It falls as 1/{name}{over(self.V_range)}, with the exponent {exponent}."
        return f"{trend} The {fit}"


def name_the_law(points: Sequence[GapPoint], B: float | None = None) -> ScalingLaw:
    """The law of settled gaps, by rising V. `B` is the constant of a proof, if there is one.

    A gap may stay level over a wide range of V and still fall later. So a level one is a floor
    only with some evidence that the theorem will not bring it down: it is above B / V, or the
    store runs short.
    """
    if not (points := [point for point in points if point.V > 0]):
        return ScalingLaw("unclear")
    gaps, (trend, trend_range) = [_measured(point) for point in points], _trend(points)
    beyond_the_proof = B is not None and gaps[-1].value.low * gaps[-1].V > B
    law = _shape(gaps, may_be_floor=beyond_the_proof or points[-1].found.short_share.low > 0)
    if law.slowing:
        return replace(law, trend="lags", trend_range=law.V_range)
    if law.shape == "faster" and trend != "keeps pace":
        law = ScalingLaw("unclear")
    least = min(max(point.gap.high, point.gap.half_width) for point in points)
    floor = least if trend == "keeps pace" and least > points[-1].rounding else None
    return replace(law, trend=trend, trend_range=trend_range, floor_at_most=floor)


def _measured(point: GapPoint) -> Measured:
    found = point.found
    return Measured(point.V, gap_to(found.cost, point.bound), found.samples.cost - point.bound)


def _trend(points: Sequence[GapPoint]) -> tuple[Trend, tuple[float, float] | None]:
    """Whether V times the gap has stopped rising, so that some B fits.

    A gap that merely sinks into the noise shows nothing: V^-0.8 does that too. Nor does a noisier
    one at a larger V undo what the others show, unless V times it is higher still.
    """
    top = points[-1]
    if not any(point.is_resolved for point in points):
        return "no gap" if top.shows_no_gap else "noisy", None
    for count, last in reversed(list(enumerate(points, start=1))):
        base = next((p for p in reversed(points[: count - 1]) if _keeps_pace(p, last)), None)
        if _heads_for_a_floor(points[:count]):
            break
        # Noise beyond `last` may hide a floor as high as its gap, so that must be negligible.
        is_final = last is top or min(p.most for p in points) <= UNSEEN * top.found.cost.mean
        if base is not None and is_final and not _is_undone(last, points[count:]):
            return "keeps pace", (base.V, last.V)
    if (base := next((p for p in reversed(points) if _WIDE * p.V <= top.V), None)) is None:
        return "narrow", None
    if top.V * top.least <= base.V * base.gap.high and not _heads_for_a_floor(points):
        return "noisy", None
    return "lags", (base.V, top.V)


def _is_undone(last: GapPoint, later: Sequence[GapPoint]) -> bool:
    """Whether the later gaps lie above 1/V from `last` on: one of them, or all taken together."""
    if any(p.is_resolved and p.V * p.gap.mean > last.V * last.gap.high for p in later):
        return True
    if not later:
        return False
    allowed = [last.V * last.gap.high / point.V + point.rounding for point in later]
    return estimate((_by_seed([_measured(p) for p in later]) - allowed).mean(axis=1)).low > 0


def _keeps_pace(earlier: GapPoint, later: GapPoint) -> bool:
    """Whether V times the gap has fallen, or over a wide range has hardly risen."""
    allowed = _RISE * earlier.gap.mean if _WIDE * earlier.V <= later.V else earlier.least
    return earlier.is_resolved and later.V * later.most <= earlier.V * allowed


def _heads_for_a_floor(points: Sequence[GapPoint]) -> bool:
    """Whether V times the gap rises no slower than before, as with a floor or a lower power.

    One slight rise alone is no sign of either: a threshold in whole bits makes such steps.
    """
    last = points[-3:]
    if len(last) < 3 or not last[-1].is_resolved:
        return False
    values = np.array([point.V for point in last])
    rises = np.diff(values * _by_seed([_measured(p) for p in last])) / np.diff(np.log(values))
    rounding = last[-1].V * last[-1].rounding
    before, now = (estimate(step, last[-1].confidence) for step in rises.T)
    if before.high <= rounding and exponent_of([_measured(p) for p in last[1:]]).high < _SLOW:
        return False
    return now.low > rounding and estimate(rises[:, 1] - rises[:, 0]).high >= -rounding


def _shape(gaps: Sequence[Measured], may_be_floor: bool) -> ScalingLaw:
    clear = [gap for gap in gaps if gap.can_be_fitted]
    if not clear:
        return ScalingLaw("unclear")
    beyond = [gap for gap in gaps if gap.V > clear[-1].V]
    power = power_law(clear)
    falling = power.exponent if power.exponent and power.exponent.high < _LEVEL else None
    if falling and not any(_lies_below(gap, clear[-1], falling.low) for gap in beyond):
        return replace(power, slowing=_is_slowing(clear))
    if not beyond and len(clear) > 2 and clear[-1].V >= 4 * clear[-3].V:
        top = clear[-3:]
        if min(exponent_of(top).low, exponent_of(top[1:]).low) > _LEVEL:
            floor = ScalingLaw("floor", V_range=(top[0].V, top[-1].V))
            return floor if may_be_floor else ScalingLaw("unclear")
    return _faster(clear, beyond)


def power_law(points: Sequence[Measured]) -> ScalingLaw:
    """The longest straight end of a curve on logarithmic axes, if it has one.

    The exponent's interval is widened by the difference between the two halves of the range, or by
    the most that one step departs from it beyond noise. So it covers a bend as well as the noise.
    """
    fits: dict[float, ScalingLaw] = {}
    for first in range(len(points) - _LEAST_POINTS + 1):
        part = points[first:]
        if part[-1].V >= _LEAST_SPAN * part[0].V:
            fit, middle = exponent_of(part), len(part) // 2
            lower, upper = exponent_of(part[: len(part) - middle]), exponent_of(part[middle:])
            steps = (exponent_of(pair) for pair in pairwise(part))
            kinks = (abs(step.mean - fit.mean) - step.half_width for step in steps)
            half = fit.half_width + max(abs(upper.mean - lower.mean), *kinks)
            widened = replace(fit, low=fit.mean - half, high=fit.mean + half, skewed=False)
            if half <= _VAGUE:
                law = ScalingLaw("power", widened, (part[0].V, part[-1].V))
                fits.setdefault(max(half, _SHARP), law)  # of equally sharp ones, the longest
    return fits[min(fits)] if fits else ScalingLaw("unclear")


def _is_slowing(points: Sequence[Measured]) -> bool:
    before, now = exponent_of(points[-4:-2]), exponent_of(points[-2:])
    return now.low > max(_SLOW, before.high + _BEND)


def _faster(clear: Sequence[Measured], beyond: Sequence[Measured]) -> ScalingLaw:
    """Steeper than 1/V, and steepening."""
    last = clear[-1]
    if len(clear) > 2:
        before, now = exponent_of(clear[-3:-1]), exponent_of(clear[-2:])
        if now.high < min(_STEEP, before.low):
            rate = math.log(clear[-2].value.mean / last.value.mean) / (last.V - clear[-2].V)
            return ScalingLaw("faster", V_range=(clear[-2].V, last.V), rate=rate)
    for earlier, gap in combinations([*clear[-2:], *beyond], 2):
        if earlier in clear and gap in beyond:
            upto = [point for point in clear if point.V <= earlier.V][-2:]
            so_far = exponent_of(upto).low if len(upto) > 1 else 0.0
            if _lies_below(gap, earlier, min(_STEEP, so_far)):
                return ScalingLaw("faster", V_range=(earlier.V, gap.V))
    return ScalingLaw("unclear")


def _lies_below(gap: Measured, earlier: Measured, exponent: float) -> bool:
    """Whether a gap is clearly under the power law that goes on from an earlier one."""
    limit = max(gap.value.high, gap.value.half_width, _ROUNDING)
    return bool(limit < earlier.value.low * (gap.V / earlier.V) ** exponent)


def exponent_of(points: Sequence[Measured], confidence: float = 0.95) -> Estimate:
    """The slope on logarithmic axes."""
    fit = fit_exponent([point.V for point in points], _by_seed(points), confidence)
    return fit if any(len(point.samples) > 1 for point in points) else Estimate.exactly(fit.mean)


def _by_seed(points: Sequence[Measured]) -> FloatArray:
    """A column for each V. An exact value is the same on every seed, and a fit needs three."""
    seeds = max(len(point.samples) for point in points)
    return np.column_stack([np.resize(p.samples, seeds if seeds > 1 else 3) for p in points])
