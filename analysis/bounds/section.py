"""The ladder of bounds: how cheap any scheduler could be."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.bounds.scenario_bounds import Ladder, ladder
from analysis.bounds.words import bound_tables, describe_bound
from analysis.report.content import Section
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.tables import Percent, Table, show
from oracle.bound import Bound
from oracle.hindsight import HindsightBound

if TYPE_CHECKING:
    from analysis.studies.context import StudyContext

_HIGHER = 1.01  # the quotas raise the bound by enough to be told
_WIDE = 0.1  # a schedule this far above the bound leaves the optimum in doubt


def section(study: "StudyContext") -> Section:
    return ladder_section(ladder(study.scenario, runs=study.run_bounds))


def ladder_section(found: Ladder) -> Section:
    long_run: list[Bound] = [b for b in (found.fluid, found.exact, found.static) if b is not None]
    body: list[str | Table] = [ladder_table(found)]
    body += [describe_bound(bound) for bound in long_run if bound is not found.exact]
    body += [f"The {kind} oracle was not run: {why}" for kind, why in found.left_out.items()]
    body += [table for bound in long_run for table in bound_tables(bound)]
    named = {bound.kind: bound for bound in long_run} | {
        f"hindsight-{'quotas-' * bound.quotas}seed-{bound.seed}": bound
        for bound in (*found.runs.free, *found.runs.with_quotas)
    }
    files = {
        f"certificates/{name}.json": bound.certificate.to_json()
        for name, bound in named.items()
        if bound.certificate is not None
    }
    conclusions = [describe_bound(found.exact)] if found.exact else []
    conclusions.append(_on_these_runs(found))
    return Section("The best possible cost", conclusions, [*body, _runs_table(found)], files)


def _on_these_runs(found: Ladder) -> str:
    runs = found.runs
    which = f"average over these {len(runs.seeds)} runs" if runs.seeds[1:] else "this run"
    text = (
        f"On {which} no scheduler can cost less than {runs.mean}, even knowing the future; "
        f"a schedule made with that knowledge costs {_achieved(runs.free)}."
    )
    if _achieved(runs.free).mean > (1 + _WIDE) * runs.mean.mean + 1e-12:
        text += " The least cost lies between the two, so a gap to this bound may be overstated."
    met = [bound.cost for bound in runs.with_quotas if bound.cost is not None]
    if len(met) == len(runs.seeds) and estimate(met).mean > _HIGHER * runs.mean.mean + 1e-12:
        text += f" One that meets the quotas cannot cost less than {estimate(met)}."
    if found.exact is not None:
        if found.exact.cost is not None and runs.mean.mean > found.exact.cost:
            text += " J* is a long-run mean, and a finite run can be dearer by chance."
    elif (fluid := found.fluid.cost) is not None:
        text += f" In the long run, with quotas and an unlimited store, the bound is {show(fluid)}"
        if fluid > (estimate(met) if met else runs.mean).mean:
            text += "; it does not hold for a finite run"
        text += "."
    return text


def _achieved(bounds: Sequence[HindsightBound]) -> Estimate:
    return estimate(np.array([bound.achieved_cost for bound in bounds], float))


def _verdict(bound: Bound) -> Any:
    if bound.cost is None:
        return "infeasible" if bound.feasible is False else "not settled"
    return getattr(bound, "interval", None) or bound.cost


def ladder_table(found: Ladder) -> Table:
    runs = found.runs
    met = [bound.cost for bound in runs.with_quotas if bound.cost is not None]
    some = "" if len(met) in (0, len(runs.seeds)) else f" (the {len(met)} runs where one can)"
    rungs = [
        ("fluid", _verdict(found.fluid), "lower bound in the long run, with quotas"),
        ("hindsight", runs.mean, "lower bound on these runs, for every scheduler"),
        (
            "hindsight with quotas",
            estimate(met) if met else "infeasible",
            f"lower bound on these runs, for a scheduler that meets the quotas{some}",
        ),
        ("hindsight schedule", _achieved(runs.free), "whole messages, replayed in the simulator"),
    ]
    if (exact := found.exact) is not None:
        optimum = exact.status in ("optimal", "infeasible") and not exact.phase_hidden
        meaning = "J*, the optimum in the long run" if optimum else "lower bound on J*"
        rungs.append(("exact", _verdict(exact), f"{meaning}, with quotas"))
    if (static := found.static) is not None:
        meaning = "upper bound on J*" if static.bounds_optimum else "needs a larger store than this"
        meaning = meaning if static.feasible is not False else "it cannot meet the quotas"
        rungs.append(("static", _verdict(static), f"the paper's randomized oracle: {meaning}"))
    rows = [{"bound": name, "cost per slot": cost, "meaning": what} for name, cost, what in rungs]
    intervals = " Intervals are 95%, over the runs." if runs.seeds[1:] else ""
    return Table("bounds", f"The ladder of bounds.{intervals}", rows)


def _runs_table(found: Ladder) -> Table:
    rows = [
        {
            "seed": free.seed,
            "lower bound": free.cost,
            "schedule": free.achieved_cost,
            "width": None if free.width is None else Percent(free.width),
            "with quotas": _verdict(quotas),
            "stopped at": free.status,
        }
        for free, quotas in zip(found.runs.free, found.runs.with_quotas, strict=True)
    ]
    return Table("hindsight-runs", "The hindsight bound of each run.", rows, folded=True)
