"""A causal scheduler that knows what a stored bit is worth."""

from lyapunov_qkd.schedulers.planner.scheduler import Planner

__all__ = ["Planner"]
