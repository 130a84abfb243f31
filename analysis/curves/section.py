"""Curves of J*: what more store, more key or a looser quota is worth."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from analysis.curves.curve import BoundCurve
from analysis.curves.plots import plot_bound_curve
from analysis.report.content import Plot, Section
from lyapunov_qkd.display.tables import listing, show


def curves_section(curves: Sequence[BoundCurve]) -> Section:
    subject = curves[0].subject
    caption = f"The band holds {subject}. Where it is shaded grey, no scheduler meets the quotas."
    plot = Plot("bound-curve", caption, partial(_draw, curves))
    names = [curve.label.rsplit(" (", 1)[0] for curve in curves]
    return Section(
        f"{subject[0].upper()}{subject[1:]} against {listing(names)}",
        " ".join(map(_headline, curves)),
        [plot, *(curve.overview() for curve in curves)],
        list(dict.fromkeys(text for c in curves for text in (*c.caveats, *_caveats(c)))),
    )


def _draw(curves: Sequence[BoundCurve], figure: Figure) -> None:
    for place, curve in enumerate(curves, 1):
        plot_bound_curve(curve, figure.add_subplot(1, len(curves), place))


def _headline(curve: BoundCurve) -> str:
    """Each end is given by its outer 95% limit, so that the sentence holds as it stands."""
    values = []
    points = [point for point in curve.points if point.lower is not None]
    for point in points[:1] + points[1:][-1:]:
        least, most = point.bracket.lower, point.bracket.upper
        lower, upper = show(np.fmin(least.low, least.mean)), show(np.fmax(most.high, most.mean))
        ends = f"at least {lower}" if point.upper is None else f"{lower} to {upper}"
        values.append(f"{lower if lower == upper else ends} at {point.value:,}")
    if not values:
        return f"No scheduler can meet the quotas at any of these values of {curve.label}."
    return f"Against {curve.label}, {curve.subject} per slot is {listing(values)}."


def _caveats(curve: BoundCurve) -> Iterator[str]:
    for infeasible, feasible in curve.edges:
        can = "" if feasible is None else f", and can be at {feasible:,}"
        yield f"The quotas cannot be met at {curve.label} = {infeasible:,}{can}."
    points = [point for point in curve.points if point.lower is not None]
    possible = {
        "No scheduler that was tried meets the quotas": [p for p in points if p.upper is None],
        "The bracket leaves the quotas out": [p for p in points if not p.bracket.quotas],
    }
    for text, where in possible.items():
        if where:
            yield f"{text} at {curve.label} = {listing([f'{point.value:,}' for point in where])}."
