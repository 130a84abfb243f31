"""Whether the exact oracle can reach a scenario, and whether its value is J*."""

import re
from dataclasses import dataclass
from functools import lru_cache

from lyapunov_qkd.errors import LqkdError
from lyapunov_qkd.scenario.model import Scenario
from oracle.exact.size import MAX_STATES, checked_space, work_of
from oracle.exact.solve import ExactBound, exact_bound
from oracle.solving.cache import SameProblem

QUICK_WORK = 25_000_000  # as `work_of` counts it; about the time that a sampled bracket takes


@dataclass(frozen=True)
class Optimum:
    """What the exact oracle settles about the long run, which leaves any cut-off of the key out.

    Where A and G hide a Markov phase, the oracle solves for a scheduler that is told the phase.
    Its lower bound and its "infeasible" then hold for every scheduler, but the rest does not.
    """

    exact: ExactBound | None
    out_of_reach: str | None = None  # why there is no answer

    @property
    def lower(self) -> float | None:
        """A proved lower bound on J*. None if out of reach or infeasible: use the fluid bound."""
        return None if self.exact is None else self.exact.lower

    @property
    def upper(self) -> float | None:
        """The cost of a real scheduler, `exact-oracle`, which meets the quotas if it had to."""
        return self.exact.upper if self.exact and self.feasible else None

    @property
    def cost(self) -> float | None:
        """J* itself, or None if `lower` is not known to be attained."""
        return self.lower if self.exact and self.exact.is_optimum else None

    @property
    def feasible(self) -> bool | None:
        """Whether some causal scheduler meets the quotas with this store; None if undecided."""
        if self.exact is None or (self.exact.feasible and self.exact.phase_hidden):
            return None
        return self.exact.feasible

    @property
    def why_undecided(self) -> str | None:
        """Why `feasible` is None, as a clause."""
        if self.exact is None:
            cause = re.split(r"\. |: |, which", str(self.out_of_reach))[0]  # without the details
            return f"the exact oracle was not run: {cause}"
        if self.exact.feasible is None:
            return f"the exact oracle stopped with the status {self.exact.status!r}"
        told = "a scheduler can meet them if it is told the Markov phases, which A and G hide"
        return told if self.feasible is None else None


def optimum(scenario: Scenario, quotas: bool = True) -> Optimum:
    """Ask the exact oracle, if it applies and is the quicker way. Recent answers are remembered.

    This never raises: the oracle's refusal, or its failure, becomes `Optimum.out_of_reach`.
    """
    return _remembered(SameProblem(scenario), quotas)


@lru_cache(maxsize=32)
def _remembered(problem: SameProblem, quotas: bool) -> Optimum:
    try:
        space = checked_space(problem.scenario, MAX_STATES)  # or it refuses, and says why
        if work_of(space) > QUICK_WORK:
            return Optimum(
                None, f"its {space.count:,} states take a while; run lqkd bound --kind exact"
            )
        return Optimum(exact_bound(problem.scenario, quotas=quotas))
    except LqkdError as error:
        return Optimum(None, str(error))
