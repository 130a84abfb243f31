"""When a search must stop, and the status that it then reports."""

import math
import time

from lyapunov_qkd.errors import InputError

OPTIMAL, WITHIN_TOLERANCE = "optimal", "within tolerance"
TIME_LIMIT, ITERATION_LIMIT, WORK_LIMIT = "time limit", "iteration limit", "work limit"
STALLED, PRECISION_LIMIT = "stalled", "precision limit"


def deadline_after(time_limit_s: float | None) -> float:
    """When a search that starts now must end, on the monotonic clock. It takes at least a step."""
    if time_limit_s is not None and not time_limit_s >= 0:
        raise InputError(f"time_limit_s = {time_limit_s}: give 0 or more seconds, or None")
    return math.inf if time_limit_s is None else time.monotonic() + time_limit_s


def has_passed(deadline: float) -> bool:
    return time.monotonic() >= deadline


def final_status(gap: float, optimal_gap: float, tolerance: float, limit: str) -> str:
    """The best that a relative gap allows; `limit` is what ended the search otherwise."""
    if gap <= optimal_gap:
        return OPTIMAL
    return WITHIN_TOLERANCE if gap <= tolerance else limit
