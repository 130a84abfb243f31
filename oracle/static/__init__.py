"""The paper's static randomized oracle: an upper bound on J*, and the scheduler that attains it."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from oracle.static.program import static_problem
    from oracle.static.scheduler import StaticOracle
    from oracle.static.solve import Plan, StaticBound, StaticPolicy, static_bound
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = ["Plan", "StaticBound", "StaticOracle", "StaticPolicy", "static_bound", "static_problem"]
