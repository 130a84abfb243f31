"""What happens when key runs short?"""

from analysis.shocks.measures import (
    FULL_SCHEME,
    ResilienceComparison,
    ablate,
    compare_resilience,
    critical_ccdf,
    regime_estimates,
)

__all__ = [
    "FULL_SCHEME",
    "ResilienceComparison",
    "ablate",
    "compare_resilience",
    "critical_ccdf",
    "regime_estimates",
]
