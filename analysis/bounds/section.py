"""The ladder of bounds: how cheap any scheduler could be."""

import math
from dataclasses import replace

import numpy as np

from analysis.bounds.brackets import Bracket
from analysis.bounds.ladder import Ladder
from analysis.bounds.wording import cost_cell, is_solved, link_tables, sentence_of, tables_of
from analysis.report.content import Section
from lyapunov_qkd.display.tables import Percent, Table, counted
from oracle.solving.columns import OPTIMAL_GAP

_HIGHER = 1.01  # the quotas raise the bound by enough to be told
_WIDE = 0.1  # a schedule this far above the bound leaves the optimum in doubt


def ladder_section(found: Ladder) -> Section:
    bounds, runs = found.by_kind.values(), found.runs
    body: list[str | Table] = [found.bracket.overview(), found.overview()]
    body += [f"The {kind} oracle was not run: {why}" for kind, why in found.left_out.items()]
    if found.static is not None and not is_solved(found.static):
        body.append(sentence_of(found.static))
    body += [table for bound in bounds for table in tables_of(bound)]
    body += [*link_tables(runs.free), _runs_table(found)]
    named = dict(found.by_kind)
    for bound in (*runs.free, *runs.with_quotas):
        problem = "hindsight-quotas" if bound.quotas else "hindsight"
        named[f"{problem}-seed-{bound.seed}"] = bound
    files = {
        f"certificates/{name}.json": bound.certificate.to_json()
        for name, bound in named.items()
        if bound.certificate is not None
    }
    headline, ends = _headline(found.bracket), found.bracket
    dearest = max(bound.achieved_cost or 0.0 for bound in runs.free)
    if ends.horizon == "long run" and dearest < (found.fluid.cost or 0.0) / 2:
        headline += " A run this short can cost less, as it starts with key and ends unfinished."
    return Section("The best possible cost", headline, body, _caveats(found), files)


def _headline(ends: Bracket) -> str:
    """Each end is given by its outer 95% limit, so that the sentence holds as it stands."""
    low, high = np.fmin(ends.lower.low, ends.lower.mean), np.fmax(ends.upper.high, ends.upper.mean)
    lower = f"{low:.4g} per slot, by the {ends.lower_bound} bound"
    if math.isinf(ends.upper.mean):
        return (
            "No scheduler that was tried is seen to meet the quotas in the long run. If any can, "
            f"J* is at least {lower}."
        )
    opening = "The quotas cannot be met, so there is no J*. " if ends.feasible is False else ""
    subject = ends.subject[0].upper() + ends.subject[1:]
    if ends.lower_bound == "exact" and ends.width.mean <= OPTIMAL_GAP:
        return f"{opening}{subject} is {ends.lower.mean:.6g} per slot, and exact-oracle attains it."
    width = Percent(replace(ends.width, skewed=False))  # a caveat says so
    wide = f" The ends' estimates are {width} apart." if math.isfinite(ends.width.mean) else ""
    return (
        f"{opening}{subject} lies between {lower}, and {high:.4g}, by the cost of "
        f"{' in turn with '.join(ends.turns) or ends.scheduler}.{wide}"
    )


def _caveats(found: Ladder) -> list[str]:
    ends, runs, exact = found.bracket, found.runs, found.exact
    of_a_run, who = ends.horizon == "run", ends.scheduler
    met = f"{ends.runs_meeting_quotas} of {counted(ends.runs, 'run')}"
    skewed = any(each.skewed for each in (ends.lower, ends.upper, ends.width))
    with_quotas = runs.mean_with_quotas or runs.mean
    possible = {
        "J* is the least long-run cost of a causal scheduler that meets the quotas.": not of_a_run,
        f"This is not J*, which is for the long run: {found.why_one_run}.": of_a_run,
        f"The bracket holds with the quotas met on average; {who} met them all on {met}.": (
            of_a_run and ends.holds_with_quotas
        ),
        "With quotas only the lower end holds, as no scheduler was seen to meet them.": (
            of_a_run and not ends.holds_with_quotas
        ),
        f"The bracket's ends are 95% limits, from the same {ends.runs} runs.": ends.runs > 1,
        "They are approximate, because a few runs lie far from the rest.": skewed,
        "The exact bound is for the long run, which leaves out keys.cut_off_s.": (
            of_a_run and exact is not None and "cut_off_s" in found.why_one_run
        ),
        "The hindsight bound is above the bracket, since a finite run can be dearer by chance.": (
            runs.mean.mean > ends.upper.mean
        ),
        f"The hindsight bound, {runs.mean}, is for every scheduler. One that meets the quotas "
        f"cannot cost less than {with_quotas}.": (
            all(bound.cost is not None for bound in runs.with_quotas)
            and with_quotas.mean > _HIGHER * runs.mean.mean + 1e-12
        ),
        "The fluid bound is above the hindsight bound here: it does not hold for a finite run.": (
            (found.fluid.cost or 0.0) > with_quotas.mean
        ),
        "The least cost with hindsight lies between that bound and its schedule, which are far "
        "apart, so a gap to the bound may be overstated.": (
            runs.mean_achieved.mean > (1 + _WIDE) * runs.mean.mean + 1e-12
        ),
    }
    caveats = [*ends.caveats, *(text for text, applies in possible.items() if applies)]
    if found.fluid.cost is None:
        caveats.append(sentence_of(found.fluid))
    if exact is not None and not exact.is_optimum:
        caveats.append(sentence_of(exact))
    return caveats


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
