"""Sweeps in words. Only settled points enter a sentence."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from analysis.longrun.cycles import why_no_long_run
from analysis.report.content import Heading, Plot, Section
from analysis.sweeps.choosing import candidates
from analysis.sweeps.plots import draw_sweep
from analysis.sweeps.points import SweepPoint
from analysis.sweeps.results import Sweep
from lyapunov_qkd.display.tables import Percent, Table, listing, show
from lyapunov_qkd.estimates import show_exponent
from lyapunov_qkd.scenario.model import Scenario

_SAME_COST = 1e-12
_ON_THE_METHOD = "Simulated", "U is cut off"  # notes that the table's method column stands for


def sweeps_section(sweeps: Sequence[Sweep]) -> Section:
    """A study's sweeps, each under its own heading. The first names the study's scenario."""
    body: list[str | Table | Plot] = []
    conclusions: list[str] = []
    for result in sweeps:
        part, name = sweep_section(result), result.scenario.name
        store = "a growing store" if result.grow_store else "this store"
        if result.scenario is sweeps[0].scenario:
            body.append(Heading(f"{result.policy} with {store}"))
            conclusions += part.conclusions
        else:
            body += [
                Heading(f"For comparison: the 1/V law on the preset {name}"),
                *part.conclusions,
            ]
            part = replace(part, body=[_renamed(item, name) for item in part.body])
        body += [item for item in part.body if not (isinstance(item, str) and item in body)]
    if sweeps and not any(result.grow_store for result in sweeps):
        body.append(_without_growing_store(sweeps[0].scenario))
    return Section.of("The choice of V", conclusions, body)


def _without_growing_store(scenario: Scenario) -> str:
    lead = "The sweep with a store that grows with V, which tests the 1/V law, is left out"
    if why := why_no_long_run(scenario):
        return f"{lead}. It needs a long run, and {why}."
    if scenario.has_lifetime:
        return f"{lead}, since the key's lifetime limits what any store can hold."
    return f"{lead} to save time. For it, run lqkd sweep --grow-store."


def _renamed(item: str | Table | Plot, scenario: str) -> str | Table | Plot:
    if isinstance(item, str):
        return item
    return replace(item, name=f"{item.name}-{scenario}", caption=f"{scenario}: {item.caption}")


def sweep_section(*results: Sweep) -> Section:
    """Sweeps of one kind and scenario, in one figure."""
    first = results[0]
    store = "a store that grows with V" if first.grow_store else "the store fixed"
    caption = f"{listing([result.policy for result in results])} with {store} ({first.basis})."
    tables = [replace(result.overview(), folded=True) for result in results]
    name = tables[0].name if len(results) == 1 else "sweep"
    plot = Plot(name, caption, partial(draw_sweep, results), (7.2, 5.2))
    remarks = [remark for result in results for remark in _remarks(result)]
    return Section.of(
        f"Sweep of {first.parameter}",
        [_conclusion(result) for result in results],
        [*dict.fromkeys(remarks), plot, *tables],
    )


def _at(result: Sweep, values: Sequence[float]) -> str:
    return f"{result.parameter} = {listing([show(value) for value in values])}"


def _conclusion(result: Sweep) -> str:
    if not result.settled:
        why = result.points[0].notes[0]
        return f"No value of {result.parameter} gives a long-run cost of {result.policy}. {why}"
    return _growing(result) if result.grow_store else _best(result)


def gap_text(point: SweepPoint) -> str:
    if point.gap.low <= 0 < point.gap.half_width:
        limit = max(point.gap.high, point.gap.half_width)
        unit = 10 ** math.floor(math.log10(limit))
        return f"under {show(float(math.ceil(limit / unit) * unit))}"
    return show(point.gap)


def _growing(result: Sweep) -> str:
    last, name = result.settled[-1], result.parameter
    first = next(point for point in result.settled if point.reference == last.reference)
    gaps = f"{gap_text(last)} at {_at(result, [last.V])}"
    if first is not last:
        gaps = f"{gap_text(first)} at {_at(result, [first.V])} and {gaps}"
    store = "that grows with V" if name == "V" else f"sized for each {name}"
    text = (
        f"With a store {store}, the long-run gap of {result.policy} to the "
        f"{last.reference.name} is {gaps}."
    )
    return " ".join(filter(None, [text, _law(result), _backlog(result)]))


def _law(result: Sweep) -> str:
    law, name = result.law, result.parameter
    if law.V_range is None:
        changes = result.settled[1:] and any(point.gap.low > 0 for point in result.settled)
        return "These points do not tell by what law it changes." if changes else ""
    over = f"from {name} = {show(law.V_range[0])} to {show(law.V_range[1])}"
    if law.exponent is not None and law.slowing:
        return (
            f"It falls ever more slowly, and may level off: the exponent is "
            f"{show_exponent(law.exponent)} {over}."
        )
    if law.exponent is not None:
        pace = f"1/{name}" if law.exponent.low <= -1 <= law.exponent.high else f"a power of {name}"
        return f"It falls as {pace}: the exponent is {show_exponent(law.exponent)} {over}."
    if law.shape == "floor":
        return f"It has a floor: it does not fall {over}."
    return f"In the end it falls faster than 1/{name}, and by no single power."


def _backlog(result: Sweep) -> str:
    top, parts = result.settled[-1], []
    if math.isinf(top.backlog.mean):
        return "A quota is missed, so the backlog grows without end."
    for quantity, label in ("backlog", "backlog Q + U"), ("deficit_bits", "key deficit Z"):
        if result.grows(quantity):
            exponent = result.growth_of(quantity).exponent
            parts.append(label + (f" (exponent {show_exponent(exponent)})" if exponent else ""))
    if not parts:
        return ""
    verb = "grow" if len(parts) > 1 else "grows"
    return f"The {' and the '.join(parts)} {verb} with {result.parameter}."


def _best(result: Sweep) -> str:
    best, checked = result.best, result.confirmation
    same = [p.V for p in result.settled if abs(p.cost.mean - best.cost.mean) <= _SAME_COST]
    where = f"does best at {_at(result, [best.V])}"
    if len(result.settled) == 1:
        where = f"has one settled point, {_at(result, [best.V])}"
    elif len(same) == len(result.settled):
        where = (
            f"costs the same at every {result.parameter} from {show(same[0])} to {show(same[-1])}"
        )
    cheapest = min(result.settled, key=lambda point: point.cost.mean)
    costly_quotas = cheapest.cost.mean < best.cost.mean - _SAME_COST
    condition = ", among the values that do best on the quotas" if costly_quotas else ""
    setting = "In the long run" if result.steady_state else "Over whole runs"
    # The cost on the seeds that chose it is flattered by the choice.
    shown = checked.point if checked and checked.point.settled and best.cost.runs else best
    on = "On fresh seeds it" if shown is not best else "It"
    text = [
        f"{setting} with this store{condition}, {result.policy} {where}.",
        f"{on} costs {shown.cost}{_standing(result, shown)}.",
    ]
    if checked and checked.overturned_by:
        text.append(f"But there {_at(result, checked.overturned_by)} costs less.")
    elif checked and checked.as_good and len(same) < len(result.settled):
        text.append(f"Those seeds do not separate it from {_at(result, sorted(checked.as_good))}.")
    elif not checked and len(same) < len(result.settled):
        tied = [p.V for p in candidates(result.points) if p.V in same and p is not best]
        text += [f"It costs the same at {_at(result, sorted(tied))}."] if tied else []
    can_improve = not result.steady_state or shown.gap.low > 0
    if can_improve and result.points[1:] and len(same) == 1 and not (checked and checked.as_good):
        edges = {result.points[0].V: "smallest", result.points[-1].V: "largest"}
        if best.V in edges and best.V > 0:
            text.append(
                f"That is the {edges[best.V]} value tried, so a better one may lie beyond it."
            )
    if costly_quotas:
        misses = "misses a quota" + ("" if result.steady_state else " more often")
        text.append(f"At {_at(result, [cheapest.V])} it costs {cheapest.cost}, but {misses}.")
    return " ".join(text)


def _standing(result: Sweep, point: SweepPoint) -> str:
    if not result.steady_state:
        if point.quota_share is None or not result.scenario.table.quota.any():
            return ""
        if point.quota_share.runs == 1:
            return ", and meets the quotas" if point.quotas_met else ", and misses a quota"
        return f", and meets every quota in {Percent(point.quota_share)} of runs"
    against = f"which is {point.gap} above"
    if point.gap.low <= 0 <= point.gap.high:
        against = "which is not told apart from" if point.gap.runs else "which equals"
    everywhere = "" if any(p.quotas_met for p in result.settled) else " at every settled value"
    missed = "" if point.quotas_met else f", and it misses a quota{everywhere}"
    return f", {against} the {point.reference.name} of {show(point.reference.cost)}{missed}"


def _remarks(result: Sweep) -> list[str]:
    if not (result.steady_state or result.grow_store):
        return [
            f"This is a sweep of whole runs of {result.scenario.duration_s:,g} s, each from the "
            "scenario's initial store, and not of long-run values. Each run is held to its own "
            "hindsight bound, which assumes the quotas only if the run met them."
        ]
    if not result.steady_state:
        return [
            "These are whole runs, and the fluid value is no bound on them: a large store starts "
            "with free key, so a gap can be negative."
        ]
    remarks = [_expected_law(result)] if result.grow_store and result.parameter == "V" else []
    if short := [p.V for p in result.settled if result.grow_store and p.ran_short]:
        remarks.append(
            f"{result.policy} runs short of key at {_at(result, short)}, and a larger store does "
            "not prevent it. The theorem's condition is not met there."
        )
    if len({point.reference for point in result.settled} - {result.reference}):
        remarks.append("A point that misses a quota is held to the bound without quotas.")
    if unsettled := [point for point in result.points if not point.settled]:
        remarks.append(
            f"{result.policy} has not settled at {_at(result, [p.V for p in unsettled])}, which "
            f"no fit or conclusion uses. {unsettled[-1].notes[0]} A larger --budget may settle it."
        )
    caveats: dict[str, list[float]] = {}
    for point in result.settled:
        for note in point.notes:
            if not note.startswith(_ON_THE_METHOD):
                caveats.setdefault(note, []).append(point.V)
    return remarks + [f"{result.policy} at {_at(result, V)}: {note}" for note, V in caveats.items()]


def _expected_law(result: Sweep) -> str:
    if not result.link_prices:
        return "The fluid LP is infeasible: no store lets the quotas be met in the long run."
    if result.key_prices is None:
        return _expected_on_links(result.link_prices)
    low, high = result.key_prices
    if high == 0:
        return (
            "Key is in surplus, so its price in the fluid LP is 0. Once the store outlasts the "
            "lulls in the supply, expect the gap of dpp to fall faster than 1/V, which is only an "
            "upper bound."
        )
    if low == high:
        return (
            f"The fluid LP has one optimal key price, {show(low)} a bit. The deficit of dpp is "
            "drawn to that price from both sides, so at large V expect its gap to fall faster "
            "than 1/V, which is only an upper bound."
        )
    if not result.scenario.mean_supply_bits:
        return "The link gives no key, so no store helps."
    if math.isinf(high):
        return (
            f"Every key price from {show(low)} a bit upwards is optimal in the fluid LP: the "
            "quotas alone need the whole supply, so with any randomness no backlog is bounded."
        )
    return (
        f"Every key price from {show(low)} to {show(high)} a bit is optimal in the fluid LP. The "
        "deficit of dpp wanders freely over that range, so with random traffic or key expect its "
        "gap to fall as 1/V and no faster."
    )


def _expected_on_links(prices: Mapping[str, tuple[float, float]]) -> str:
    if exhausted := [name for name, (_, high) in prices.items() if math.isinf(high)]:
        return (
            f"The quotas alone need the whole supply of {listing(exhausted)}, so with any "
            "randomness there no backlog is bounded."
        )
    if ranges := [f"{n} ({show(lo)} to {show(hi)})" for n, (lo, hi) in prices.items() if lo < hi]:
        return (
            f"The fluid LP has a range of optimal prices for a bit of {listing(ranges)}. The "
            "deficits of dpp wander within such ranges, so its gap may fall as 1/V and no faster."
        )
    priced = [f"{show(low)} on {name}" for name, (low, _) in prices.items() if low > 0]
    others = ", and 0 on the other links" if len(priced) < len(prices) else ""
    named = f"{listing(priced)}{others}" if priced else "0 on every link"
    return (
        f"The fluid LP has one optimal price for a bit of each link: {named}. Each deficit of dpp "
        "is drawn to its price, so at large V expect the gap to fall faster than 1/V, which is "
        "only an upper bound."
    )
