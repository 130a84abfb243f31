"""The best that any scheduler could have done on one run, had it known the run in advance."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from oracle.hindsight.feasibility import QuotaFeasibility, Shortage, quota_feasibility
    from oracle.hindsight.program import hindsight_problem
    from oracle.hindsight.solve import HindsightBound, hindsight_bound
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "HindsightBound",
    "QuotaFeasibility",
    "Shortage",
    "hindsight_bound",
    "hindsight_problem",
    "quota_feasibility",
]
