"""The hindsight oracle's entry in the table of kinds."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.estimates import Estimate, estimate
from oracle.results.kind import BoundRow, Kind, dearest_links

if TYPE_CHECKING:
    from oracle.hindsight.solve import HindsightBound
    from oracle.programs.program import Program


class HindsightKind(Kind["HindsightBound"]):
    """The best schedule of one run, known in advance: a lower bound on it, for any scenario."""

    def solver(self) -> Callable[..., "HindsightBound"]:
        from oracle.hindsight.solve import hindsight_bound

        return hindsight_bound

    def program(self) -> Callable[..., "Program"]:
        from oracle.hindsight.program import hindsight_program

        return hindsight_program

    def cost_sentence(self, bound: "HindsightBound") -> str:
        who = "no scheduler that meets the quotas" if bound.quotas else "no scheduler"
        text = f"On the run of seed {bound.seed}, {who} costs less than {bound.cost:.7g} per slot"
        text += f" ({bound.status})."
        if bound.achieved_cost is None:
            return text
        text += f" A schedule made with hindsight costs {bound.achieved_cost:.7g} in the simulator"
        if bound.width is None:
            return f"{text}, but misses a quota."
        return f"{text}, so the optimum is known to within {100 * bound.width:.2g}%."

    def tables(self, bound: "HindsightBound") -> list[Table]:
        return link_tables([bound])

    def rows(
        self, with_quotas: Sequence["HindsightBound"], free: Sequence["HindsightBound"]
    ) -> list[BoundRow]:
        met = [bound.cost for bound in with_quotas if bound.cost is not None]
        some = "" if len(met) in (0, len(free)) else f" (the {len(met)} runs where one can)"
        lower = estimate(np.array([bound.cost for bound in free], float))
        return [
            BoundRow("hindsight", lower, "lower bound on these runs, for every scheduler"),
            BoundRow(
                "hindsight with quotas",
                estimate(met) if met else "infeasible",
                f"lower bound on these runs, for a scheduler that meets the quotas{some}",
            ),
            BoundRow(
                "hindsight schedule",
                mean_achieved(free),
                "whole messages, replayed in the simulator",
            ),
        ]


def link_tables(bounds: Sequence["HindsightBound"]) -> list[Table]:
    """On a network, each link's mean key price over the runs."""
    prices = {name: [bound.link_prices[name] for bound in bounds] for name in bounds[0].link_prices}
    if len(prices) < 2:
        return []
    rows = [{"link": name, "mean price of a key bit": estimate(p)} for name, p in prices.items()]
    dearest = dearest_links({name: float(np.mean(each)) for name, each in prices.items()})
    caption = f"The hindsight bound's key prices, as means over time. {dearest}"
    return [Table("hindsight-links", caption, rows)]


def mean_achieved(bounds: Sequence["HindsightBound"]) -> Estimate:
    """The cost of the schedules made with hindsight, over the runs."""
    return estimate(np.array([bound.achieved_cost for bound in bounds], float))


KIND = HindsightKind(name="hindsight", holds_for="schedule of this run", per_run=True, rank=20)
