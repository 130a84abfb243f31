"""Sweeps in words. Only settled points enter a headline."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from analysis.longrun.cycles import why_no_long_run
from analysis.report.content import Heading, Plot, Section
from analysis.sweeps.plots import draw_sweep
from analysis.sweeps.results import Sweep, SweepPoint, candidates
from lyapunov_qkd.display.tables import Percent, Table, listing, rounded, show
from lyapunov_qkd.estimates import show_exponent

_SAME_COST = 1e-12
_SHARP = 0.15  # the widest interval of a ratio that is quoted, as a share of it
_ON_THE_RATIO = (
    "The ratio to the best store counts all of the capacity, used or not. The automatic store is "
    "twice what dpp uses; --store sets your own rule."
)
_ON_THE_METHOD = "Simulated", "U is cut off"  # notes that the table's method column stands for


def sweep_section(*results: Sweep) -> Section:
    """Sweeps of one kind and scenario, in one figure. Several have one table to compare them."""
    first, names = results[0], [result.policy for result in results]
    results = tuple(
        replace(result, policy=f"{result.policy} ({number})")
        if names.count(result.policy) > 1
        else result
        for number, result in enumerate(results, start=1)
    )
    store = "a store that grows with V" if first.grow_store else "the store fixed"
    caption = f"{listing([result.policy for result in results])} with {store} ({first.basis})."
    table = replace(first.overview(), folded=True) if len(results) == 1 else _comparison(results)
    facts: dict[str, dict[str, Any]] = {}  # a column for each scheduler that has a settled point
    for result in results:
        for quantity, value in _facts(result).items() if result.settled else ():
            facts.setdefault(quantity, {"quantity": quantity})[result.policy] = value
    body: list[str | Table | Plot] = [
        *([Table(f"{table.name}-summary", caption, list(facts.values()))] if facts else []),
        *_method(first),
        Plot(table.name, caption, partial(draw_sweep, results), (7.6, 5.6)),
        table,
    ]
    caveats = [f"{result.policy}: {caveat}" for result in results for caveat in _caveats(result)]
    headline = " ".join([*map(_headline, results), *_best_possible(first)])
    return Section(f"Sweep of {first.parameter}", headline, body, caveats)


def _comparison(results: Sequence[Sweep]) -> Table:
    """A row for each value, with the settled points of every scheduler side by side."""
    first = results[0]
    quantities = {"cost J": "cost", "gap": "gap", "backlog": "backlog"}
    if first.grow_store:
        quantities = {"store (bits)": "capacity_bits"} | quantities
    rows = []
    for V in sorted({point.V for result in results for point in result.points}):
        at = {r.policy: p for r in results for p in r.settled if p.V == V}
        cells = {
            f"{heading}, {r.policy}": getattr(at[r.policy], name) if r.policy in at else None
            for heading, name in quantities.items()
            for r in results
        }
        rows.append({first.parameter: V} | cells)
    caption = f"At each {first.parameter} ({first.basis}). A cell is empty if no value settled."
    return Table("sweep", caption, rows)


def sweeps_section(sweeps: Sequence[Sweep]) -> Section:
    """A study's sweeps, each under its own heading. The first names the study's scenario."""
    body: list[str | Table | Plot] = []
    own: list[Section] = []
    for result in sweeps:
        part, name = sweep_section(result), result.scenario.name
        if result.scenario is sweeps[0].scenario:
            store = "a growing store" if result.grow_store else "this store"
            body.append(Heading(f"{result.policy} with {store}"))
            body += [item for item in part.body if not (isinstance(item, str) and item in body)]
            own.append(part)
        else:
            body.append(Heading(f"For comparison: the 1/V law on the preset {name}"))
            body += part.conclusions
            for item in part.body:
                if not isinstance(item, str):
                    item = replace(
                        item, name=f"{item.name}-{name}", caption=f"{name}: {item.caption}"
                    )
                body.append(item)
    if sweeps and not any(result.grow_store for result in sweeps):
        why = why_no_long_run(sweeps[0].scenario) or "it takes long; run lqkd sweep --grow-store"
        if sweeps[0].scenario.has_lifetime:
            why = "the key's lifetime limits what any store can hold"
        body.append(f"The sweep with a growing store, which tests the 1/V law, is left out: {why}.")
    caveats = [caveat for part in own for caveat in part.caveats]
    return Section("The choice of V", " ".join(part.headline for part in own), body, caveats)


def _headline(result: Sweep) -> str:
    policy, name = result.policy, result.parameter
    if not result.settled:
        return f"No value of {name} gives a long-run cost of {policy}. {result.points[0].notes[0]}"
    if result.grow_store:
        last, store = result.settled[-1], "grows with V" if name == "V" else f"suits each {name}"
        text = (
            f"With a store that {store}, the long-run gap of {policy} to the {last.reference.name} "
            f"is {_gap_text(last)} at {_at(result, [last.V])}. {result.law.in_words(name)}"
        )
        if point := _sharpest_large_store(result):
            text += (
                f" At {_at(result, [point.V])} its store of {point.capacity_bits:,} bits is "
                f"{result.store_ratio(point):.2f} times the least that any scheduler needs."
            )
        return text
    same, shown = _same_as_best(result), _reported(result)
    where = f"does best at {_at(result, [result.best.V])}"
    if len(same) == len(result.settled) > 1:
        where = f"costs the same at every {name} from {show(same[0])} to {show(same[-1])}"
    setting = "In the long run" if result.steady_state else "Over whole runs"
    seeds = "" if shown is result.best else " on fresh seeds"
    cost = f"{shown.cost} per slot{seeds}"
    missed = "" if result.keeps_quotas(result.best) else ", and it misses a quota"
    if (share := shown.quota_share) is not None and share.runs > 1 and share.mean < 1:
        missed = f", and it meets every quota in {Percent(share)} of runs"
    return f"{setting} with this store, {policy} {where}: {cost}{missed}."


def _sharpest_large_store(result: Sweep) -> SweepPoint | None:
    ratios = [(point, result.store_ratio(point)) for point in reversed(result.points)]
    return next((p for p, r in ratios if r and r.half_width <= _SHARP * r.mean), None)


def _best_possible(result: Sweep) -> list[str]:
    """What the converse says of every scheduler."""
    if (converse := result.converse) is None or converse.constant == 0:
        return []
    if converse.constant and converse.margin_bits:
        least = f"{converse.constant:.4g} / (K_max + {show(converse.margin_bits)})"
        return [f"No scheduler's gap is under {least}."]
    if converse.constant:
        return [f"With a large store no scheduler's gap is under {converse.constant:.4g} / K_max."]
    unique = result.key_prices and result.key_prices[0] == result.key_prices[1]
    why = "The key price is unique" if unique else "A quota binds"
    if not converse.decay_bits:
        return [f"{why}, and with a large enough store the best scheduler has no gap."]
    return [
        f"{why}, so in the end the best scheduler's gap falls exponentially: by the factor e for "
        f"each {rounded(converse.decay_bits)} bits more of store."
    ]


def _facts(result: Sweep) -> dict[str, Any]:
    point = result.settled[-1] if result.grow_store else _reported(result)
    which, share = "largest settled" if result.grow_store else "best", point.quota_share
    facts: dict[str, Any] = {f"{which} {result.parameter}": point.V, "cost J per slot": point.cost}
    if share is not None and share.runs > 1:
        facts["runs that meet every quota"] = Percent(share)
    else:
        facts["quotas met"] = point.quotas_met
    if result.steady_state:  # fresh whole runs have no bounds of their own
        facts[point.reference.name] = point.reference.cost
        facts["gap to it"] = point.gap
    if result.grow_store:
        for quantity, label in ("backlog", "backlog Q + U"), ("deficit_bits", "key deficit Z"):
            facts[label] = getattr(point, quantity)
            if result.grows(quantity):  # otherwise these points may just be too few to tell
                exponent = result.growth_of(quantity).exponent
                growth = f"exponent {show_exponent(exponent)}" if exponent else "yes"
                facts[f"{label} grows with {result.parameter}"] = growth
        for link, prices in result.link_prices.items():
            on = f" on {link}" if result.scenario.is_network else ""
            facts[f"optimal price of a bit{on}"] = " to ".join(map(show, dict.fromkeys(prices)))
    return facts


def _caveats(result: Sweep) -> Iterator[str]:
    if not result.settled:
        return
    if result.grow_store and (short := [p.V for p in result.settled if p.ran_short]):
        yield (
            f"Key runs short at {_at(result, short)}, and a larger store does not prevent it. The "
            "theorem's condition is not met there."
        )
    if not result.grow_store:
        yield from _doubts_on_the_best(result)
    if result.steady_state and (missed := [p.V for p in result.settled if not p.quotas_met]):
        yield (
            f"A quota is missed at {_at(result, missed)}. There the backlog grows without end, and "
            "the gap is to the bound without quotas."
        )
    if unsettled := [point for point in result.points if not point.settled]:
        yield (
            f"No fit or conclusion uses {_at(result, [p.V for p in unsettled])}. "
            f"{unsettled[-1].notes[0]} A larger --budget may settle it."
        )
    for note in dict.fromkeys(note for point in result.settled for note in point.notes):
        if not note.startswith(_ON_THE_METHOD):
            yield f"At {_at(result, [p.V for p in result.settled if note in p.notes])}: {note}"


def _doubts_on_the_best(result: Sweep) -> Iterator[str]:
    best, check, same = result.best, result.confirmation, _same_as_best(result)
    if check and check.overturned_by:
        yield f"On the fresh seeds {_at(result, check.overturned_by)} costs less."
    if len(same) == len(result.settled):
        return
    tied = check.as_good if check else [p.V for p in candidates(result.points)[1:] if p.V in same]
    edges = {result.points[0].V: "smallest", result.points[-1].V: "largest"}
    can_improve = not result.steady_state or _reported(result).gap.low > 0
    if tied:
        yield f"The best value is not told apart from {_at(result, tied)}."
    elif can_improve and len(same) == 1 and best.V in edges and best.V > 0:
        yield f"The best is the {edges[best.V]} value tried, so a better one may lie beyond it."
    cheapest = min(result.settled, key=lambda point: point.cost.mean)
    if cheapest.V not in same:
        misses = "is missed" if result.steady_state else "is missed more often"
        yield f"At {_at(result, [cheapest.V])} the cost is {cheapest.cost}, but a quota {misses}."


def _method(result: Sweep) -> list[str]:
    if result.steady_state:
        expected = [_expected_law(result)] if result.grow_store and result.parameter == "V" else []
        return expected + [_ON_THE_RATIO] * bool(result.converse_constant)
    if result.grow_store:
        return [
            "These are whole runs, and the fluid value is no bound on them: a large store starts "
            "with free key, so a gap can be negative."
        ]
    return [
        f"This is a sweep of whole runs of {result.scenario.duration_s:,g} s, each from the "
        "scenario's initial store, and not of long-run values. Each run is held to its own "
        "hindsight bound, which assumes the quotas only if the run met them."
    ]


def _expected_law(result: Sweep) -> str:
    if not (prices := result.link_prices.values()):
        return "The fluid LP is infeasible: no store lets the quotas be met in the long run."
    if not result.scenario.mean_link_bits.any():
        return "The supply gives no key, so no store helps."
    if any(math.isinf(high) for _, high in prices):
        return (
            "Where the optimal key price has no upper end, the quotas alone need the whole supply, "
            "so with any randomness no backlog is bounded."
        )
    if any(low < high for low, high in prices):
        return (
            "The fluid LP has a range of optimal key prices. The deficit of dpp wanders freely "
            "over it, so with random traffic or key it may lose in proportion to 1/V at every V."
        )
    return (
        "The fluid LP has one optimal price for a link's key. The deficit of dpp is drawn to it, "
        "so at large V expect its gap to fall faster than 1/V, which is only an upper bound."
    )


def _reported(result: Sweep) -> SweepPoint:
    """The best value, on fresh seeds if it is noisy: those that chose it flatter it."""
    check = result.confirmation
    return check.point if check and check.point.settled and result.best.cost.runs else result.best


def _same_as_best(result: Sweep) -> list[float]:
    cost = result.best.cost.mean
    return [point.V for point in result.settled if abs(point.cost.mean - cost) <= _SAME_COST]


def _at(result: Sweep, values: Sequence[float]) -> str:
    return f"{result.parameter} = {listing([show(value) for value in sorted(values)])}"


def _gap_text(point: SweepPoint) -> str:
    if point.gap.low <= 0 < point.gap.half_width:
        limit = max(point.gap.high, point.gap.half_width)
        unit = 10 ** math.floor(math.log10(limit))
        return f"under {show(float(math.ceil(limit / unit) * unit))}"
    return show(point.gap)
