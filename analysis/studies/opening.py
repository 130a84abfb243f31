"""What a study says first: the headlines of the main questions, and their figures."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from analysis.report.content import Opening, Plot, Section
from analysis.sweeps.plots import draw_laws
from analysis.sweeps.results import Sweep

_MAIN_QUESTIONS = ("feasibility", "network", "bounds", "comparison", "sweep", "sizing", "feeder")


def opening_of(results: Mapping[str, Any], sections: Mapping[str, Section]) -> Opening:
    """Both are by the name of their question. One that has no result has no sentence."""
    headlines = [sections[name].headline for name in _MAIN_QUESTIONS if name in results]
    parts = [part for section in sections.values() for part in section.body]
    plots = [part for part in parts if isinstance(part, Plot) and part.name in ("network", "costs")]
    return Opening(list(filter(None, headlines)), plots + _law_plots(results.get("sweep", ())))


def _growing(sweeps: Sequence[Sweep]) -> tuple[Sweep | None, Sweep | None]:
    """The first sweep with a growing store on the study's scenario, and on a preset."""
    growing = [result for result in sweeps if result.grow_store and len(result.settled) > 1]
    own = [result for result in growing if result.scenario is sweeps[0].scenario]
    others = [result for result in growing if result.scenario is not sweeps[0].scenario]
    return next(iter(own), None), next(iter(others), None)


def _law_plots(sweeps: Sequence[Sweep]) -> list[Plot]:
    own, example = _growing(sweeps)
    if own is None:
        return []
    caption = (
        f"The long run of {own.policy} with a store that grows with V, and 95% intervals. The "
        "theorem says that, if the quotas can be met, the cost of dpp comes within B / V of the "
        "ideal, while a backlog grows at most as V."
    )
    if example is not None:
        caption += f" The preset {example.scenario.name} shows that law, beside this scenario."
    return [Plot("law", caption, partial(draw_laws, own, example), (7.6, 2.6))]
