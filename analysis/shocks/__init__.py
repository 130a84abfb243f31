"""What happens when key runs short?"""

from analysis.shocks.measures import ablate, compare_resilience

__all__ = ["ablate", "compare_resilience"]
