"""All the bounds of a scenario side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from analysis.bounds.brackets import Bracket, bracket, why_no_long_run_bracket
from analysis.bounds.optimum import Optimum, optimum
from analysis.bounds.scenario_bounds import RunBounds, run_bounds
from analysis.bounds.wording import cost_cell, meaning_of
from lyapunov_qkd.display.tables import Table, Tabulated
from lyapunov_qkd.errors import LqkdError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.registry import Policy
from lyapunov_qkd.simulation.paired import Seeds, seed_list
from oracle.causal.solve import Horizon, why_no_distribution
from oracle.exact.solve import ExactBound
from oracle.fluid.solve import FluidBound, fluid_bound
from oracle.results.bound import Bound
from oracle.results.scope import why_not_one_store
from oracle.static.solve import SAMPLE_RUNS, StaticBound, static_bound

_STATIC_WORK = 40_000_000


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
    why_one_run : str
        Why the bracket is for one run instead, if it is.

    See Also
    --------
    ladder
    """

    runs: RunBounds
    by_kind: Mapping[str, Bound]
    left_out: Mapping[str, str]
    bracket: Bracket
    why_one_run: str = ""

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

    @property
    def caveats(self) -> tuple[str, ...]:
        """Those of the bracket."""
        return self.bracket.caveats

    def to_dict(self) -> dict[str, Any]:
        return {
            "bracket": self.bracket,
            "fluid": self.fluid,
            "hindsight": self.runs.free,
            "hindsight_with_quotas": self.runs.with_quotas,
            **{kind: self.by_kind.get(kind) for kind in ("causal", "exact", "static")},
            "left_out": self.left_out,
        }

    def overview(self) -> Table:
        runs = self.runs
        met = sum(bound.cost is not None for bound in runs.with_quotas)
        some = "" if met in (0, len(runs.seeds)) else f" (the {met} runs where one can)"
        which = (
            f"{len(runs.seeds)} runs"
            if runs.seeds[1:]
            else f"the run of seed {runs.seeds[0]} alone"
        )
        lines = [(kind, cost_cell(each), meaning_of(each)) for kind, each in self.by_kind.items()]
        lines[1:1] = [  # after the fluid bound
            ("hindsight", runs.mean, f"lower bound on {which}, for every scheduler"),
            (
                "hindsight with quotas",
                runs.mean_with_quotas or "infeasible",
                f"lower bound on {which}, for a scheduler that meets the quotas{some}",
            ),
            ("hindsight schedule", runs.mean_achieved, "whole messages, replayed in the simulator"),
        ]
        rows = [
            {"bound": name, "cost per slot": cost, "meaning": meaning}
            for name, cost, meaning in lines
        ]
        intervals = " Intervals are 95%, over the runs." if runs.seeds[1:] else ""
        caption = f"The ladder of bounds. Those for the long run are with quotas.{intervals}"
        return Table("bounds", caption, rows)


def ladder(
    scenario: ScenarioLike,
    seeds: Seeds = None,
    runs: RunBounds | None = None,
    *,
    horizon: Horizon | None = None,
    policies: Sequence[Policy] = (),
    exact: bool = True,
) -> Ladder:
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
    horizon, policies, exact : optional
        As for `bracket`.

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
    runs = runs or run_bounds(scenario, seed_list(seeds, scenario))
    found = bracket(scenario, horizon=horizon, policies=policies, exact=exact, runs=runs)
    one_store = why_not_one_store(scenario)
    reached = optimum(scenario) if exact else Optimum(None, "it was switched off")
    unused = "the bracket does without it; run lqkd bound --kind causal"
    answers: dict[str, Bound | str] = {
        "fluid": fluid_bound(scenario),
        "causal": found.causal or why_no_distribution(scenario) or unused,
        "exact": one_store or reached.exact or str(reached.out_of_reach),
        "static": one_store or _quick_static(scenario),
    }
    one_run = why_no_long_run_bracket(scenario) or "one run was asked for"
    return Ladder(
        runs,
        {kind: each for kind, each in answers.items() if isinstance(each, Bound)},
        {kind: each for kind, each in answers.items() if isinstance(each, str)},
        found,
        one_run if found.horizon == "run" else "",
    )


def _quick_static(scenario: Scenario) -> Bound | str:
    """With many classes nearly every slot is a state of its own, so fewer runs are sampled."""
    runs = _STATIC_WORK // (scenario.slots * len(scenario.classes) ** 2)
    try:
        return static_bound(scenario, runs=min(max(runs, 3), SAMPLE_RUNS))
    except LqkdError as error:
        return str(error)
