"""Whether gaps at rising V stay under a stated B / V, and whether they fall like 1 / V."""

from collections.abc import Sequence

import numpy as np

from analysis.verification.constants import Constant
from analysis.verification.long_run import RAISE_THE_BUDGET
from analysis.verification.results import Verdict
from analysis.verification.v_curve import Point, by_seed, v_list
from lyapunov_qkd.estimates import estimate

_SPAN, _LEVEL = 16, 1.15  # over this many times in V, V times the gap may rise by this factor
UNSEEN = 0.01  # of the cost: the widest interval in which "no gap" still says something
FITTED_POINTS = 3
_WHAT_SETTLES = "Larger values with --V may settle it, and --B tests a constant of your own."
FLATTEST_SLOPE = float(np.log(_LEVEL) / np.log(_SPAN)) - 1


def judge_against(points: Sequence[Point], constant: Constant) -> tuple[Verdict, str, Point]:
    """Whether the gap is at most B / V at each V, and the point that decides."""
    broken = [point for point in points if point.least > constant.B / point.V]
    point = max(broken or points, key=lambda p: p.V * (p.least if broken else p.most))
    text = (
        f"At V = {point.V:.6g} the gap is {point.gap}, where {constant} allows "
        f"{constant.B / point.V:.3g}"
    )
    if broken:
        return Verdict.REFUTED, f"{text}.", point
    if point.most > constant.B / point.V:
        return Verdict.INCONCLUSIVE, f"{text}: too close to tell. {RAISE_THE_BUDGET}", point
    tried = v_list([each.V for each in points])
    return Verdict.SUPPORTED, f"{text}. It is the tightest of V = {tried}.", point


def judge_trend(points: Sequence[Point]) -> tuple[Verdict, str]:
    """Whether V times the gap has stopped rising, so that some B fits. It never refutes.

    A gap that merely sinks into the noise shows nothing: V^-0.8 does that too.
    """
    top, clear = points[-1], [index for index, point in enumerate(points) if point.is_resolved]
    if not clear:
        if sees_no_gap(top):
            return Verdict.SUPPORTED, f"No V shows a gap. At V = {top.V:.6g} it is {top.gap}."
        return Verdict.INCONCLUSIVE, f"The noise hides the gap, {top.gap}. {RAISE_THE_BUDGET}"
    for last in range(clear[-1], len(points)):
        base = next((p for p in reversed(points[:last]) if _keeps_pace(p, points[last])), None)
        if base is not None and not _heads_for_a_floor(points[: last + 1]):
            least_B = max(point.V * point.gap.high for point in points)
            law = f"it falls like 1 / V or faster, and B = {least_B:.3g} fits every V tried."
            return Verdict.SUPPORTED, f"{_two_gaps(base, points[last])}: {law}"
    if not (earlier := [point for point in points if _SPAN * point.V <= top.V]):
        text = f"The values of V that settled span less than {_SPAN}-fold."
        return Verdict.INCONCLUSIVE, f"{text} Give a wider range with --V, or a constant with --B."
    text = _two_gaps(base := earlier[-1], top)
    if top.V * top.least <= base.V * base.gap.high and not _heads_for_a_floor(points):
        return Verdict.INCONCLUSIVE, f"{text}: the noise hides its law. {RAISE_THE_BUDGET}"
    return Verdict.INCONCLUSIVE, f"{text}: it has not yet fallen like 1 / V. {_WHAT_SETTLES}"


def _two_gaps(first: Point, last: Point) -> str:
    return f"The gap is {first.gap} at V = {first.V:.6g} and {last.gap} at V = {last.V:.6g}"


def _keeps_pace(earlier: Point, later: Point) -> bool:
    """Whether V times the gap has fallen, or over a wide range has hardly risen."""
    allowed = _LEVEL * earlier.gap.mean if _SPAN * earlier.V <= later.V else earlier.least
    return earlier.is_resolved and later.V * later.most <= earlier.V * allowed


def sees_no_gap(point: Point) -> bool:
    return not point.is_resolved and point.most <= UNSEEN * point.found.cost.mean


def _heads_for_a_floor(points: Sequence[Point]) -> bool:
    """Whether V times the gap rises no slower than before, as with a floor or a lower power."""
    last = points[-FITTED_POINTS:]
    if len(last) < FITTED_POINTS or not last[-1].is_resolved:
        return False
    values = np.array([point.V for point in last])
    rises = np.diff(values * by_seed([point.gaps for point in last])) / np.diff(np.log(values))
    rounding = last[-1].V * last[-1].rounding
    rising = estimate(rises[:, 1], last[-1].confidence).low > rounding
    return rising and estimate(rises[:, 1] - rises[:, 0]).high >= -rounding
