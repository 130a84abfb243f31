"""The causal oracle's entry in the table of kinds."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from oracle.causal.scope import why_no_distribution
from oracle.results.kind import BoundRow, Kind

if TYPE_CHECKING:
    from oracle.causal.solve import CausalBound


class CausalKind(Kind["CausalBound"]):
    """A sampled lower bound on the expected cost of a run, for schedulers without foresight."""

    def solver(self) -> Callable[..., "CausalBound"]:
        from oracle.causal.solve import causal_bound

        return causal_bound

    def program(self) -> Callable[..., Any]:
        raise InputError("the causal bound is a mean over sampled runs, so it has no single LP")

    def why_unsupported(self, scenario: Scenario) -> str | None:
        return why_no_distribution(scenario)

    def cost_sentence(self, bound: "CausalBound") -> str:
        who = " and meets the quotas on average" if bound.quotas else ""
        caveat = " Whether any meets the quotas is left open." if bound.quotas else ""
        return (
            f"No scheduler that is causal{who} has an expected cost of a run below "
            f"{bound.cost:.5g} per slot. That is the lower end of the bound's 95% interval, "
            f"{bound.estimate} over {bound.estimate.runs} sampled runs.{caveat}"
        )

    def rows(
        self, with_quotas: Sequence["CausalBound"], free: Sequence["CausalBound"]
    ) -> list[BoundRow]:
        (bound,) = with_quotas
        who = "every causal scheduler"
        if any(bound.quota_multipliers.values()):
            who = "a causal scheduler that meets the quotas"
        return [BoundRow(self.name, bound.estimate, f"lower bound on the expected cost, for {who}")]


KIND = CausalKind(name="causal", holds_for="causal scheduler", per_run=False, rank=25, sampled=True)
