"""What a solver may claim: its own value, which its checker accepts, and never above a real cost.

This is the one place where a solver meets a checker, and all that comes back is an error.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.trace import Trace
from oracle.checkers.verdict import confirm
from oracle.results.certificate import Certificate, CertifiedKind

_ROUNDING = 3e-14  # of the solver and the checker together, relative to the size of the terms


class DualValue(NamedTuple):
    """A solver's value for its prices. `scale` is the size of the sums whose difference it is."""

    value: float
    scale: float

    @property
    def less_rounding(self) -> float:
        return self.value - _ROUNDING * self.scale


def without_costs(table: ClassTable) -> ClassTable:
    """The problem in which only the quotas matter."""
    zeros = np.zeros(len(table))
    return replace(table, delay_weight=zeros, drop_weight=zeros, aes_penalty=zeros)


def draft_certificate(
    kind: CertifiedKind,
    subject: Scenario | Trace,
    dual: DualValue,
    evidence: Mapping[str, Any],
    *,
    infeasible: bool,
) -> Certificate:
    """The claim of the solver's value, less rounding. Report it only once `confirmed`."""
    return Certificate(
        kind=kind,
        claim="infeasible" if infeasible else "lower-bound",
        value=dual.less_rounding,
        scenario_name=subject.scenario.name if isinstance(subject, Trace) else subject.name,
        seed=subject.seed if isinstance(subject, Trace) else None,
        evidence=evidence,
    )


def confirmed(certificate: Certificate, subject: Scenario | Trace) -> Certificate:
    """The same certificate, or a `SolverError` if its checker rejects it."""
    confirm(certificate, subject)
    return certificate


def certified(
    kind: CertifiedKind,
    scenario: Scenario,
    dual: DualValue,
    multipliers: FloatArray,
    *,
    infeasible: bool,
    **evidence: Any,
) -> Certificate:
    """The checked certificate of quota multipliers, and of any further `evidence`."""
    evidence = {"quota_multipliers": multipliers.tolist(), **evidence}
    draft = draft_certificate(kind, scenario, dual, evidence, infeasible=infeasible)
    return confirmed(draft, scenario)


def small_cost(table: ClassTable, arrivals: FloatArray) -> float:
    """What a search measures its error against where the cost is about 0.

    It comes from the smallest weight, since a huge one that is never paid says nothing of the cost.
    """
    weights = np.array([table.delay_weight, table.drop_weight, table.aes_penalty])[:, arrivals > 0]
    return 1e-4 * float(arrivals.sum() * weights[weights > 0].min()) if weights.any() else 0.0


def require_below(lower: float, achieved: float, rounding: float, what: str) -> None:
    """A lower bound above a cost that was achieved means that one of the two is wrong."""
    if lower > achieved + rounding:
        raise SolverError(
            f"the lower bound {lower:.10g} is above {achieved:.10g}, the cost of {what}"
        )
