"""Problem P as a constrained average-cost MDP: its optimum J*, and a scheduler that attains it."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from oracle.exact.program import exact_problem
    from oracle.exact.scheduler import ExactOracle
    from oracle.exact.size import MAX_STATES, count_states
    from oracle.exact.solve import ExactBound, exact_bound
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "MAX_STATES",
    "ExactBound",
    "ExactOracle",
    "count_states",
    "exact_bound",
    "exact_problem",
]
