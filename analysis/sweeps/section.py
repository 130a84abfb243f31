"""The V-sweeps of the report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from analysis.report.content import Plot, Section
from analysis.sweeps.plots import draw_sweep
from analysis.sweeps.points import SweepPoint
from analysis.sweeps.runner import Sweep
from lyapunov_qkd.paired import basis_of
from lyapunov_qkd.tables import Table, show


def sweeps_section(sweeps: Sequence[Sweep]) -> Section:
    parts = [sweep_section(result) for result in sweeps]
    body: list[str | Table | Plot] = []
    for item in (item for part in parts for item in part.body):
        if not (isinstance(item, str) and item in body):  # the method is told once
            body.append(item)
    conclusions = [conclusion for part in parts for conclusion in part.conclusions]
    return Section("The choice of V", conclusions, body)


def sweep_section(result: Sweep) -> Section:
    store = "a store that grows with V" if result.grow_store else "the store fixed"
    caption = f"{result.policy} with {store} ({basis_of(result.seeds)})."
    table = replace(result.overview(), folded=True)
    plot = Plot(table.name, caption, partial(draw_sweep, result), (7.2, 5.2))
    return Section(
        f"Sweep of {result.parameter}",
        [_conclusion(result)],
        [_method(result), plot, table],
    )


def _conclusion(result: Sweep) -> str:
    name = result.parameter
    if result.grow_store:
        first, last = result.points[0], result.points[-1]
        against = (
            "" if first.reference == last.reference else f" (there to the {first.reference.name})"
        )
        return (
            f"With a store that grows with {name}, from {name} = {show(first.V)} to {show(last.V)} "
            f"the gap of {result.policy} to the {last.reference.name} goes from "
            f"{first.gap}{against} to {last.gap}, and its backlog from {first.backlog} to "
            f"{last.backlog} messages."
        )
    best, cheapest = result.best, min(result.points, key=lambda point: point.cost.mean)
    alike = [p.V for p in result.points if _does_as_well(p, best)]
    where = f"does best at {name} = {show(best.V)}"
    if len(alike) == len(result.points) > 1:
        where = f"does the same at every {name} from {show(alike[0])} to {show(alike[-1])}"
    elif len(alike) > 1:
        where += f", and as well at {len(alike) - 1} more up to {show(alike[-1])}"
    costly_quotas = cheapest.cost.mean < best.cost.mean
    against = f"which is {best.gap} above"
    if result.steady_state and best.gap.low <= 0 <= best.gap.high:
        against = "which these runs do not separate from"
    condition = " and every quota met" if costly_quotas else ""
    text = (
        f"With this store{condition}, {result.policy} {where}: "
        f"{'in the long run ' if result.steady_state else ''}it costs {best.cost}, {against} the "
        f"{best.reference.name} of {show(best.reference.cost)}."
    )
    if not best.quotas_met:
        return f"{text} No {name} in the range meets all quotas on every run."
    if costly_quotas:
        text += f" At {name} = {show(cheapest.V)} it costs {cheapest.cost}, but can miss a quota."
    return text


def _does_as_well(point: SweepPoint, best: SweepPoint) -> bool:
    return (point.quotas_met, point.cost.mean) == (best.quotas_met, best.cost.mean)


def _method(result: Sweep) -> str:
    if result.steady_state:
        method = (
            "Costs are long-run estimates: each V has its own warm-up, and the luck of each run's "
            "traffic and supply is taken out at the fluid LP's prices. A point that misses a quota "
            "is held to the bound without quotas."
        )
        if not all(point.settled for point in result.points):
            method += (
                " Where a point has not settled, its backlog was still growing: a quota is being "
                "missed, or the run is too short for that V."
            )
    elif result.grow_store:
        method = (
            "These runs have no steady state, and the fluid value is a long-run figure, so it is "
            "no bound on them: a large store starts with free key, and a gap can be negative."
        )
    else:
        method = (
            "Each run is held to its own hindsight bound, which assumes the quotas only if the "
            "run met them."
        )
    chosen = " The best value is chosen on these same seeds; lqkd tune checks one on fresh seeds."
    return method + ("" if result.grow_store else chosen)
