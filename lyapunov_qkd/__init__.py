"""The system: scenarios, traces, schedulers, the simulator and its metrics."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from lyapunov_qkd.comparison import Comparison, compare
    from lyapunov_qkd.engine.slot import Slot
    from lyapunov_qkd.errors import (
        IllegalDecisionError,
        InputError,
        InputWarning,
        LqkdError,
        MissingExtraError,
        OneLinkOnlyError,
        SolverError,
        TooLargeError,
    )
    from lyapunov_qkd.estimates import Estimate, estimate, paired_difference
    from lyapunov_qkd.history import History, Messages, Outcome
    from lyapunov_qkd.metrics import Metrics
    from lyapunov_qkd.online import Decision, OnlineScheduler, Service
    from lyapunov_qkd.resilience import Resilience, measure_resilience
    from lyapunov_qkd.scenario.fibre import key_rate_bps
    from lyapunov_qkd.scenario.loading import load_scenario, scenario_to_yaml
    from lyapunov_qkd.scenario.model import Scenario
    from lyapunov_qkd.schedulers.base import Scheduler, compiled
    from lyapunov_qkd.schedulers.budgets import send_on
    from lyapunov_qkd.schedulers.registry import get_scheduler
    from lyapunov_qkd.schedulers.search import Range
    from lyapunov_qkd.simulator import Run, simulate
    from lyapunov_qkd.trace import Trace, make_trace
    from lyapunov_qkd.version import __version__
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "Comparison",
    "Decision",
    "Estimate",
    "History",
    "IllegalDecisionError",
    "InputError",
    "InputWarning",
    "LqkdError",
    "Messages",
    "Metrics",
    "MissingExtraError",
    "OneLinkOnlyError",
    "OnlineScheduler",
    "Outcome",
    "Range",
    "Resilience",
    "Run",
    "Scenario",
    "Scheduler",
    "Service",
    "Slot",
    "SolverError",
    "TooLargeError",
    "Trace",
    "__version__",
    "compare",
    "compiled",
    "estimate",
    "get_scheduler",
    "key_rate_bps",
    "load_scenario",
    "make_trace",
    "measure_resilience",
    "paired_difference",
    "scenario_to_yaml",
    "send_on",
    "simulate",
]
