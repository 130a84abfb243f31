"""The ladder of bounds: how cheap any scheduler could be."""

import math
from dataclasses import replace

from analysis.bounds.brackets import Bracket
from analysis.bounds.ladder import Ladder
from analysis.report.content import Section
from lyapunov_qkd.display.tables import Percent, Table, counted, show
from lyapunov_qkd.estimates import estimate
from oracle.hindsight.kind import link_tables, mean_achieved
from oracle.kinds import KINDS
from oracle.results.kind import cost_cell

_HIGHER = 1.01  # the quotas raise the bound by enough to be told
_WIDE = 0.1  # a schedule this far above the bound leaves the optimum in doubt


def ladder_section(found: Ladder) -> Section:
    bounds = found.by_kind.values()
    body: list[str | Table] = [found.overview()]
    body += [KINDS[bound.kind].sentence(bound) for bound in bounds if bound is not found.exact]
    body += [f"The {kind} oracle was not run: {why}" for kind, why in found.left_out.items()]
    body += [table for bound in bounds for table in KINDS[bound.kind].tables(bound)]
    body += link_tables(found.runs.free)
    named = dict(found.by_kind)
    for bound in (*found.runs.free, *found.runs.with_quotas):
        problem = "hindsight-quotas" if bound.quotas else "hindsight"
        named[f"{problem}-seed-{bound.seed}"] = bound
    files = {
        f"certificates/{name}.json": bound.certificate.to_json()
        for name, bound in named.items()
        if bound.certificate is not None
    }
    conclusions = [KINDS[found.exact.kind].sentence(found.exact)] if found.exact else []
    if found.bracket.lower_bound == "exact":
        conclusions[0] += " That is for the long run, with quotas, and exact-oracle attains it."
    else:
        # Its sentence calls a second number J*, and that may lie far outside the bracket.
        if found.exact and found.exact.cost is not None and not found.exact.phase_hidden:
            conclusions[0] += (
                " Unlike the bracket, that is for the long run, which leaves out keys.cut_off_s."
            )
        conclusions.insert(0, _bracket_sentence(found.bracket))
    conclusions.append(_on_these_runs(found))
    return Section.of("The best possible cost", conclusions, [*body, _runs_table(found)], files)


def _bracket_sentence(found: Bracket) -> str:
    """What J* means here, the two ends, the width, and what holds of the quotas."""
    runs, who = counted(found.runs, "run"), found.scheduler
    estimates = found.lower, found.upper, found.width
    lower, upper, width = (replace(each, skewed=False) for each in estimates)  # said once, below
    text = (
        f"The best possible cost J* lies between the {found.lower_bound} bound, {lower} per slot, "
        f"and the cost of {who}, {upper}."
    )
    if math.isfinite(width.mean):
        text += f" That bracket is {Percent(width)} wide."
    if found.runs > 1:
        text += f" The intervals are 95%, from the same {runs}"
        skewed = any(each.skewed for each in estimates)
        text += ", and approximate because a few runs lie far from the rest." if skewed else "."
    what = "expected cost of a run" if found.runs > 1 else "cost of this one run"
    quotas = "with the quotas met on average" if found.quotas else "without quotas"
    text += f" J* is here the least {what} for a causal scheduler, {quotas}."
    met = f"on {found.runs_meeting_quotas} of {runs}"
    if found.quotas:
        return f"{text} Taken one by one, {who} met them {met}."
    if found.holds_with_quotas:
        return f"{text} The bracket also holds with quotas on average, which {who} met {met}."
    return f"{text} With quotas only its lower end holds, as {who} missed them on average."


def _on_these_runs(found: Ladder) -> str:
    runs = found.runs
    which = f"the run of seed {runs.seeds[0]}"
    if runs.seeds[1:]:
        which = f"average over these {len(runs.seeds)} runs"
    text = (
        f"On {which} no scheduler can cost less than {runs.mean}, even knowing the future; "
        f"a schedule made with that knowledge costs {mean_achieved(runs.free)}."
    )
    if mean_achieved(runs.free).mean > (1 + _WIDE) * runs.mean.mean + 1e-12:
        text += " The least cost lies between the two, so a gap to this bound may be overstated."
    met = [bound.cost for bound in runs.with_quotas if bound.cost is not None]
    if len(met) == len(runs.seeds) and estimate(met).mean > _HIGHER * runs.mean.mean + 1e-12:
        text += f" One that meets the quotas cannot cost less than {estimate(met)}."
    if runs.mean.mean > found.bracket.upper.mean:
        if found.bracket.horizon == "long run":
            text += " J* is a long-run mean, and a finite run can be dearer by chance."
        else:
            text += " The bracket is for the expected cost, and a run can be dearer by chance."
    if found.exact is None and (fluid := found.fluid.cost) is not None:
        text += f" In the long run, with quotas and an unlimited store, the bound is {show(fluid)}"
        if fluid > (estimate(met) if met else runs.mean).mean:
            text += "; it does not hold for a finite run"
        text += "."
    return text


def _runs_table(found: Ladder) -> Table:
    rows = [
        {
            "seed": free.seed,
            "lower bound": free.cost,
            "schedule": free.achieved_cost,
            "width": None if free.width is None else Percent(free.width),
            "with quotas": cost_cell(quotas),
            "stopped at": free.status,
        }
        for free, quotas in zip(found.runs.free, found.runs.with_quotas, strict=True)
    ]
    return Table("hindsight-runs", "The hindsight bound of each run.", rows, folded=True)
