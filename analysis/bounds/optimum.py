"""J* itself, where it can be had."""

from analysis.bounds.scenario_bounds import quick_exact
from lyapunov_qkd.errors import LqkdError
from lyapunov_qkd.scenario.model import Scenario


def store_optimum(scenario: Scenario, quotas: bool) -> float | None:
    """J* where the exact oracle gives it quickly."""
    try:
        exact = quick_exact(scenario, quotas)
    except LqkdError:  # `lqkd bound` says why
        return None
    if exact is None or exact.status != "optimal" or exact.phase_hidden:
        return None
    return exact.cost
