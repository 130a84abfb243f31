"""Whether a certificate's evidence supports its claim."""

import importlib
from fractions import Fraction

import numpy as np

from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from oracle.checkers import scenario_of
from oracle.checkers.rounding import float_below
from oracle.results.certificate import BadEvidenceError, Certificate

# A claim is read to nine digits: those of format 1 may carry their solver's rounding error.
_CLAIM_PRECISION = 1e-9


def proven_value(certificate: Certificate, subject: Scenario | Trace) -> float:
    """What the evidence proves, rounded down. Raises `BadEvidenceError` where it proves nothing."""
    checker = importlib.import_module(f"oracle.checkers.{certificate.kind}")
    with np.errstate(all="ignore"):
        proven: Fraction = checker.prove(certificate, subject)
    return float_below(proven)


def objection(certificate: Certificate, subject: Scenario | Trace, proven: float) -> str | None:
    """Why a proven value does not support the claim; None if it does."""
    table, near_zero = scenario_of(subject).table, 1e-3
    if certificate.claim == "lower-bound":
        weights = np.concatenate([table.delay_weight, table.drop_weight, table.aes_penalty])
        near_zero *= min(1.0, float(weights.max()) or 1.0)
    if not certificate.value <= proven + _CLAIM_PRECISION * max(abs(proven), near_zero):
        return f"the evidence gives {proven:.10g}, not {certificate.value:.10g}"
    if certificate.claim == "infeasible" and proven <= 0:
        return f"the evidence gives {proven:.10g}, which is no contradiction"
    return None


def confirm(certificate: Certificate, subject: Scenario | Trace) -> None:
    """Stop a solver whose claim its evidence does not support. No number goes back to it."""
    try:
        reason = objection(certificate, subject, proven_value(certificate, subject))
    except BadEvidenceError as error:
        reason = str(error)
    if reason is not None:
        raise SolverError(f"the checker rejects the {certificate.kind} solver's result: {reason}")
