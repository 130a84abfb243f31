"""What each kind of oracle says about itself."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from lyapunov_qkd.display.tables import Percent, Table, listing
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.model import Scenario
from oracle.results.bound import Bound
from oracle.results.names import KindName

Result = TypeVar("Result", bound=Bound)


class BoundRow(NamedTuple):
    """A line in the table of bounds."""

    name: str
    cost: float | Estimate | str
    meaning: str


@dataclass(frozen=True, kw_only=True)
class Kind(ABC, Generic[Result]):
    """A kind of oracle. Only `solver` and `program` import a solver, when they are called."""

    name: KindName
    holds_for: str  # completes "a lower bound on the cost of any ..."
    per_run: bool  # whether it has a value for each seed's run, or one for the scenario
    rank: int  # the table of bounds goes from the lowest rank to the highest
    sampled: bool = False  # if so it has an interval, and neither a certificate nor one LP

    @abstractmethod
    def solver(self) -> Callable[..., Result]:
        """The function from a scenario and `options` to the bound."""

    @abstractmethod
    def program(self) -> Callable[..., Any]:
        """The function that states the bound's LP, as an `oracle.programs.program.Program`."""

    @abstractmethod
    def cost_sentence(self, bound: Result) -> str:
        """What a bound that has a cost says."""

    @abstractmethod
    def rows(self, with_quotas: Sequence[Result], free: Sequence[Result]) -> list[BoundRow]:
        """Its lines in the table of bounds. Only a kind that is `per_run` gets `free` bounds."""

    @property
    def options(self) -> tuple[str, ...]:
        """The keywords that the solver takes."""
        return tuple(inspect.signature(self.solver()).parameters)[1:]

    def why_unsupported(self, scenario: Scenario) -> str | None:
        """Why this oracle does not apply to a scenario, at any size; None if it does."""
        return None

    def sentence(self, bound: Result) -> str:
        opening = f"The {self.name} problem"
        if bound.conflict is not None:
            state = "is infeasible" if bound.feasible is False else "looks infeasible"
            return f"{opening} {state}: {bound.conflict.explanation}."
        if bound.cost is None:
            return f"{opening} was not settled either way; the search stopped at: {bound.status}."
        return self.cost_sentence(bound)

    def tables(self, bound: Result) -> list[Table]:
        """The optimal solution by class, where there is one to show."""
        return []


def cost_cell(bound: Bound) -> float | str:
    """The cost, or why there is none."""
    if bound.cost is None:
        return "infeasible" if bound.feasible is False else "not settled"
    return bound.cost


def dearest_links(prices: Mapping[str, float]) -> str:
    """Where key is dearest, in a sentence."""
    highest = max(prices.values())
    if highest == 0:
        return "Key has no price on any link."
    names = [name for name, price in prices.items() if price >= highest * (1 - 1e-3)]
    return f"Key is dearest on {listing(names)}, where a bit has the price {highest:.4g}."


def policy_tables(
    kind: KindName, delivered_share: Mapping[str, float], multipliers: Mapping[str, float]
) -> list[Table]:
    """What an optimal policy delivers, if one was found."""
    rows = [
        {"class": name, "delivered": Percent(share), "quota multiplier": multipliers[name]}
        for name, share in delivered_share.items()
    ]
    if not rows:
        return []
    return [Table(f"{kind}-policy", f"The {kind} oracle's policy.", rows, folded=True)]
