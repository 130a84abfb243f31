"""The bracket on J* at several values of one key, its slope, and where the quotas give out."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple, cast

from analysis.bounds.brackets import Bracket, bracket, why_no_long_run_bracket
from analysis.bounds.optimum import optimum
from analysis.sizing.axes import UNITS, Quantity, SizeAxis, chosen_links, size_of
from lyapunov_qkd.display.tables import Table, Tabulated, listing
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.threads import AT_ONCE, shared_out
from oracle.fluid.solve import fluid_bound

_RATE_STEP_BPS = 1e-6
_SCALED = re.compile(r"(?:links\.(?P<link>.+)\.)?(?P<quantity>key-rate|store)")
_AROUND: dict[Quantity, tuple[float, ...]] = {"store": (0.5, 2), "key-rate": (0.8, 1.25)}


class CurvePoint(NamedTuple):
    """`slope` has the range that the neighbouring brackets allow."""

    value: float
    bracket: Bracket
    slope: Estimate | None = None

    @property
    def lower(self) -> float | None:
        return None if self.bracket.feasible is False else self.bracket.lower.mean

    @property
    def upper(self) -> float | None:
        known = self.bracket.feasible is not False and math.isfinite(self.bracket.upper.mean)
        return self.bracket.upper.mean if known else None

    def to_dict(self) -> dict[str, Any]:
        slope = self.slope
        return {
            "value": self.value,
            "feasible": self.bracket.feasible,
            "lower": self.lower,
            "upper": self.upper,
            "slope": slope and slope.mean,
            "slope_range": slope and [slope.low, slope.high],
            "bracket": None if self.lower is None else self.bracket,
        }


class QuotaEdge(NamedTuple):
    """The quotas cannot be met at one value, and can at the other, if there is one."""

    infeasible_at: float
    feasible_at: float | None


@dataclass(frozen=True)
class BoundCurve(Tabulated):
    """J* against one key of a scenario.

    Attributes
    ----------
    key : str
        What was varied.
    points : tuple
        One for each `value`, in rising order, with its `bracket`. `lower` and `upper` are the ends
        in cost per slot: both None if the quotas cannot be met, and `upper` if no scheduler was
        found to meet them. `slope` is that of the chord between the neighbouring points, in cost
        per slot for each unit of the key. Its `low` and `high` are what their brackets allow.
    edges : tuple
        Where the quotas become infeasible: between `infeasible_at` and `feasible_at`. The latter is
        None if no value on that side is known to be feasible.

    See Also
    --------
    bound_curve, plot_bound_curve
    """

    key: str
    points: tuple[CurvePoint, ...]
    edges: tuple[QuotaEdge, ...]

    @property
    def label(self) -> str:
        """The key, with its link in words, and its unit if the name lacks one."""
        scaled: Any = _SCALED.fullmatch(self.key)
        of = f" of {scaled['link']}" if scaled and scaled["link"] else ""
        return f"{scaled['quantity']}{of} ({UNITS[scaled['quantity']]})" if scaled else self.key

    @property
    def subject(self) -> str:
        """What is bracketed."""
        of_a_run = any(point.bracket.horizon == "run" for point in self.points)
        return "the best cost of one run" if of_a_run else "J*"

    @property
    def caveats(self) -> list[str]:
        """Those of its brackets."""
        return list(dict.fromkeys(text for each in self.points for text in each.bracket.caveats))

    def to_dict(self) -> dict[str, Any]:
        edges = [edge._asdict() for edge in self.edges]
        return {"key": self.key, "curve": self.points, "quota_edges": edges}

    def overview(self) -> Table:
        span = self.points[-1].value - self.points[0].value
        rows, unit = [], 1000 ** max(0, int(math.log10(span) // 3))
        heading = "slope" if unit == 1 else f"slope per {unit:,}"
        for point in self.points:
            ends, row = point.bracket, dict[str, Any]({self.label: point.value})
            met = "met" if ends.holds_with_quotas else "open"
            row["quotas"] = (
                "infeasible" if point.lower is None else met if ends.quotas else "left out"
            )
            if point.lower is not None:
                row |= {"lower": ends.lower, "bound": ends.lower_bound}
            if point.upper is not None:
                row |= {"upper": ends.upper, "scheduler": ends.scheduler}
                row[heading] = point.slope and point.slope.scaled(unit)
            rows.append(row)
        caption = (
            f"The bracket on {self.subject}, in cost per slot. Intervals are 95%. A slope is that "
            "of the chord between the neighbouring rows, with the range that their brackets allow."
        )
        return Table(f"bound-against-{self.key}", caption, rows)


def bound_curve(
    scenario: ScenarioLike,
    key: str,
    values: Iterable[float],
    *,
    halvings: int = 5,
    **options: Any,
) -> BoundCurve:
    """Bracket J* at several values of one key.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    key : str
        A dotted key of the scenario, such as ``classes.Bulk.quota``. As in `size`, "key-rate"
        scales the supply to a mean in bit/s, and "store" scales the capacity and the first level.
        On a network they scale all the links, and ``links.A-B.store`` one of them.
    values : iterable of float
        Two or more values of the key.
    halvings : int, default 5
        How often to halve a gap in which the quotas become infeasible. This asks the fluid bound,
        and the exact oracle where it is quick.
    **options
        For `bracket`, such as `horizon` and `policies`.

    Returns
    -------
    BoundCurve
        The brackets, their slope, and where the quotas become infeasible.

    Examples
    --------
    >>> from analysis import bound_curve
    >>> curve = bound_curve("tiny", "store", [12, 48])
    >>> [round(point.lower, 4) for point in curve.points]
    [0.5551, 0.4655]
    """
    scenario, given = load_scenario(scenario), list(values)
    if not all(isinstance(value, Real) and math.isfinite(value) for value in given):
        raise InputError(f"the values of {key} must be finite numbers")
    ordered = sorted(set(map(_tidy, given)))
    if len(ordered) < 2:
        raise InputError(f"a curve needs two or more different values of {key}")
    return _curves(scenario, {key: ordered}, halvings, **options)[0]


def curves_around(scenario: Scenario, **options: Any) -> list[BoundCurve] | None:
    """For a study: J* with less and more store and key. None where it has no bracket.

    On a network they are those of the link whose key is worth most, or else is most in use.
    """
    if why_no_long_run_bracket(scenario):
        return None
    links, values = fluid_bound(scenario, quotas=False).links, {}
    ranks = [(n.key_price_per_bit * n.supply_bps, n.key_use_bps) for n in links.values()]
    link = ranks.index(max(ranks))
    path = f"links.{scenario.link_names[link]}." if scenario.is_network else ""
    for quantity, factors in _AROUND.items():
        size = size_of(scenario, quantity, (link,))
        near = [float(f"{size * factor:.3g}") for factor in factors]
        near = [each // 1 if quantity == "store" else each for each in near]
        if size:
            values[path + quantity] = sorted({*map(_tidy, [*near, float(f"{size:.9g}")])} - {0})
    return _curves(scenario, values, 0, **{"run_scale": 1 / 8} | options) or None


def _tidy(value: float) -> float:
    """A whole number becomes an int, which keys that count need."""
    return int(value) if value % 1 == 0 else float(value)


def _curves(
    scenario: Scenario, values: Mapping[str, Sequence[float]], halvings: int, **options: Any
) -> list[BoundCurve]:
    """Bad values are refused before any work. A scenario on several curves is bracketed once."""
    cases = {
        key: {value: _at(scenario, key, value) for value in own} for key, own in values.items()
    }
    distinct = list(dict.fromkeys(case for own in cases.values() for case in own.values()))
    work, title = partial(bracket, **options), f"Bracketing against {listing(list(values))}"
    found, curves = shared_out(work, distinct, title, 1 if options.get("policies") else AT_ONCE), []
    for key, own in cases.items():
        points = [CurvePoint(value, found[distinct.index(case)]) for value, case in own.items()]
        pairs = [(a, b) for a, b in pairwise(points) if (a.lower is None) != (b.lower is None)]
        sloped = (point._replace(slope=_slope(points, n)) for n, point in enumerate(points))
        edges = (_edge(scenario, key, pair, halvings) for pair in pairs)
        curves.append(BoundCurve(key, tuple(sloped), tuple(edges)))
    return curves


def _at(scenario: Scenario, key: str, value: float) -> Scenario:
    if not (scaled := _SCALED.fullmatch(key)):
        return scenario.override({key: value})
    quantity, links = cast(Quantity, scaled["quantity"]), chosen_links(scenario, scaled["link"])
    step, whole = (1, "a whole number of ") if quantity == "store" else (_RATE_STEP_BPS, "")
    if value < 0 or (whole and value % 1):
        raise InputError(f"{key} = {value}: give {whole}{UNITS[quantity]}, 0 or more")
    if math.isclose(value, size_of(scenario, quantity, links), rel_tol=1e-8):
        return scenario
    axis = SizeAxis(quantity, scenario, step, 0, 0, 0, links)
    return scenario.override(axis.settings(round(value / step)))


def _slope(points: Sequence[CurvePoint], place: int) -> Estimate | None:
    """Between the middles of the brackets on either side, or from this one at an end."""
    own = points[place]
    near = [
        point
        for point in points[max(0, place - 1) : place + 2]
        if point.upper is not None and point.bracket.quotas == own.bracket.quotas
    ]
    if own.upper is None or len(near) < 2:
        return None
    before, after, span = near[0].bracket, near[-1].bracket, near[-1].value - near[0].value
    rise = (after.lower.mean + after.upper.mean - before.lower.mean - before.upper.mean) / 2
    least, most = after.lower.low - before.upper.high, after.upper.high - before.lower.low
    if not (before.runs or after.runs):  # the exact oracle's ends differ by its tolerance alone
        return Estimate.exactly(0.0 if least <= 0 <= most else rise / span)
    return Estimate(rise / span, least / span, most / span, max(before.runs, after.runs))


def _edge(scenario: Scenario, key: str, pair: Sequence[CurvePoint], halvings: int) -> QuotaEdge:
    bad, other = sorted(pair, key=lambda point: point.lower is not None)
    infeasible, unrefuted = bad.value, other.value
    feasible = other.value if other.bracket.feasible else None
    for _ in range(halvings):
        middle = float(f"{(infeasible + unrefuted) / 2:.14g}")
        if isinstance(infeasible + unrefuted, int) and abs(infeasible - unrefuted) > 1:
            middle = round(middle)
        try:
            between = _at(scenario, key, middle)
        except InputError:  # the key takes whole numbers, and none is left
            break
        answer = fluid_bound(between).feasible is not False and optimum(between).feasible
        if answer is False:
            infeasible = middle
        else:
            unrefuted, feasible = middle, middle if answer else feasible
    return QuotaEdge(infeasible, feasible)
