"""The exact oracle's entry in the table of kinds."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.scenario.model import Scenario
from oracle.exact.size import why_not_finite
from oracle.results.kind import BoundRow, Kind, cost_cell, policy_tables
from oracle.results.scope import why_not_one_store
from oracle.states.numbering import finite_sources

if TYPE_CHECKING:
    from oracle.exact.solve import ExactBound
    from oracle.programs.program import Program


class ExactKind(Kind["ExactBound"]):
    """The constrained average-cost MDP: J* itself, where every process is finite Markov."""

    def solver(self) -> Callable[..., "ExactBound"]:
        from oracle.exact.solve import exact_bound

        return exact_bound

    def program(self) -> Callable[..., "Program"]:
        from oracle.exact.program import exact_program

        return exact_program

    def why_unsupported(self, scenario: Scenario) -> str | None:
        if why := why_not_one_store(scenario):
            return why
        return why_not_finite(scenario) if finite_sources(scenario) is None else None

    def cost_sentence(self, bound: "ExactBound") -> str:
        size = f"{bound.states:,} states{'' if bound.quotas else ', without quotas'}"
        value = f"is {bound.cost:.7g}"
        if bound.status != "optimal":
            value = f"lies between {bound.lower:.7g} and {bound.upper:.7g}"
            size += f"; stopped at: {bound.status}"
        name = "The exact oracle's value" if bound.phase_hidden else "The best possible cost J*"
        return f"{name} {value} per slot ({size}). {bound.note or ''}".strip()

    def rows(
        self, with_quotas: Sequence["ExactBound"], free: Sequence["ExactBound"]
    ) -> list[BoundRow]:
        (bound,) = with_quotas
        optimum = bound.is_optimum or bound.feasible is False
        meaning = "J*, the optimum in the long run" if optimum else "lower bound on J*"
        return [BoundRow(self.name, cost_cell(bound), f"{meaning}, with quotas")]

    def tables(self, bound: "ExactBound") -> list[Table]:
        return policy_tables(self.name, bound.delivered_share, bound.quota_multipliers)


KIND = ExactKind(name="exact", holds_for="scheduler in the long run", per_run=False, rank=30)
