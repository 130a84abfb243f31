"""The static oracle's entry in the table of kinds."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from lyapunov_qkd.display.tables import Table, show
from lyapunov_qkd.scenario.model import Scenario
from oracle.results.kind import BoundRow, Kind, cost_cell, policy_tables
from oracle.results.scope import why_not_one_store

if TYPE_CHECKING:
    from oracle.programs.program import Program
    from oracle.static.solve import StaticBound


class StaticKind(Kind["StaticBound"]):
    """The paper's static randomized policy: an upper bound on J*, sampled if states are many."""

    def solver(self) -> Callable[..., "StaticBound"]:
        from oracle.static.solve import static_bound

        return static_bound

    def program(self) -> Callable[..., "Program"]:
        from oracle.static.program import static_program

        return static_program

    def why_unsupported(self, scenario: Scenario) -> str | None:
        return why_not_one_store(scenario)

    def cost_sentence(self, bound: "StaticBound") -> str:
        value = (
            f"{bound.interval} (an estimate, with its 95% interval)"
            if bound.interval
            else f"{bound.cost:.7g}"
        )
        problem = "J*" if bound.quotas else "the optimum without quotas"
        meaning = f"That is an upper bound on {problem}."
        if not bound.bounds_optimum:
            needed = show(bound.store_needed_bits)
            meaning = f"It bounds {problem} only with a store of {needed} bits."
        stop = "" if bound.status in ("optimal", "estimate") else f" It stopped at: {bound.status}."
        return f"The static randomized oracle costs {value} per slot. {meaning}{stop}"

    def rows(
        self, with_quotas: Sequence["StaticBound"], free: Sequence["StaticBound"]
    ) -> list[BoundRow]:
        (bound,) = with_quotas
        if bound.feasible is False:
            meaning = "it cannot meet the quotas"
        elif bound.bounds_optimum:
            meaning = "upper bound on J*"
        else:
            meaning = "needs a larger store than this"
        cost = bound.interval or cost_cell(bound)
        return [BoundRow(self.name, cost, f"the paper's randomized oracle: {meaning}")]

    def tables(self, bound: "StaticBound") -> list[Table]:
        return policy_tables(self.name, bound.delivered_share, bound.quota_multipliers)


KIND = StaticKind(name="static", holds_for="static policy", per_run=False, rank=40)
