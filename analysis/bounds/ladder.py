"""All the bounds of a scenario side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

from analysis.bounds.brackets import Bracket, bracket
from analysis.bounds.optimum import optimum
from analysis.bounds.scenario_bounds import RunBounds, run_bounds
from lyapunov_qkd.display.tables import Table, Tabulated
from lyapunov_qkd.errors import LqkdError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.simulation.paired import Seeds, seed_list
from oracle.exact.solve import ExactBound
from oracle.fluid.solve import FluidBound, fluid_bound
from oracle.kinds import KINDS
from oracle.results.bound import Bound
from oracle.results.kind import BoundRow
from oracle.static.solve import StaticBound

_BY_RANK = sorted(KINDS.values(), key=lambda kind: kind.rank)


@dataclass(frozen=True)
class Ladder(Tabulated):
    """A scenario's bounds side by side.

    In the long run, with quotas, ``fluid <= hindsight <= exact <= static``. The hindsight bound of
    a finite run need not keep that order.

    Attributes
    ----------
    runs : RunBounds
        The hindsight bounds of its `seeds`: `free` without the quotas, and `with_quotas`. Its
        `mean` is that of `free` in cost per slot, with a 95% interval.
    by_kind : mapping of str to Bound
        The bounds that have one value for the scenario.
    left_out : mapping of str to str
        Why each other kind is missing.
    bracket : Bracket
        The bracket on J*.

    See Also
    --------
    ladder
    """

    runs: RunBounds
    by_kind: Mapping[str, Bound]
    left_out: Mapping[str, str]
    bracket: Bracket

    @property
    def fluid(self) -> FluidBound:
        """The fluid bound, with quotas."""
        return cast(FluidBound, self.by_kind["fluid"])

    @property
    def exact(self) -> ExactBound | None:
        """The exact bound with quotas, or None if it is left out."""
        return cast(ExactBound | None, self.by_kind.get("exact"))

    @property
    def static(self) -> StaticBound | None:
        """The static bound with quotas, or None if it is left out."""
        return cast(StaticBound | None, self.by_kind.get("static"))

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = {"bracket": self.bracket}
        for kind in _BY_RANK:
            if kind.per_run:
                data[kind.name] = self.runs.free
                data[f"{kind.name}_with_quotas"] = self.runs.with_quotas
            else:
                data[kind.name] = self.by_kind.get(kind.name)
        return data | {"left_out": self.left_out}

    def overview(self) -> Table:
        lines: list[BoundRow] = []
        for kind in _BY_RANK:
            if kind.per_run:
                lines += kind.rows(self.runs.with_quotas, self.runs.free)
            elif kind.name in self.by_kind:
                lines += kind.rows([self.by_kind[kind.name]], [])
        rows = [
            {"bound": name, "cost per slot": cost, "meaning": meaning}
            for name, cost, meaning in lines
        ]
        intervals = " Intervals are 95%, over the runs." if self.runs.seeds[1:] else ""
        return Table("bounds", f"The ladder of bounds.{intervals}", rows)


def ladder(scenario: ScenarioLike, seeds: Seeds = None, runs: RunBounds | None = None) -> Ladder:
    """Every bound that can be had quickly, and the bracket on J* that follows from them.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    seeds : int or iterable of int, optional
        The runs whose hindsight bounds are computed. A count N means seeds 0 to N - 1. By default
        the scenario's count.
    runs : RunBounds, optional
        Those bounds, if they are at hand from another `Ladder.runs`.

    Returns
    -------
    Ladder
        The bounds, each in cost per slot.

    Examples
    --------
    >>> from analysis import ladder
    >>> found = ladder({"extends": "tiny", "duration_s": 60}, seeds=2)
    >>> found.fluid.cost < found.exact.cost < found.static.cost
    True
    """
    scenario = load_scenario(scenario)
    by_kind: dict[str, Bound] = {"fluid": fluid_bound(scenario)}  # no ladder is without it
    runs = runs or run_bounds(scenario, seed_list(seeds, scenario))
    found = bracket(scenario, runs=runs)
    if found.causal is not None:
        by_kind["causal"] = found.causal
    left_out: dict[str, str] = {}
    for kind in _BY_RANK:
        if kind.per_run or kind.name in by_kind:
            continue
        if why := kind.why_unsupported(scenario):
            left_out[kind.name] = why
            continue
        if kind.sampled:
            left_out[kind.name] = f"the bracket does without it; run lqkd bound --kind {kind.name}"
            continue
        if kind.name == "exact" and (why := optimum(scenario).out_of_reach):
            left_out[kind.name] = why
            continue
        try:
            exact = optimum(scenario).exact if kind.name == "exact" else None
            by_kind[kind.name] = exact or kind.solver()(scenario)
        except LqkdError as error:
            left_out[kind.name] = str(error)
    return Ladder(runs, by_kind, left_out, found)
