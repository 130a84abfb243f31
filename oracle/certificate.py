"""Checking a certificate of any kind. No solver is loaded."""

from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.trace import Trace
from oracle.checkers.verdict import objection, proven_value
from oracle.kinds import KINDS
from oracle.results.certificate import BadEvidenceError, Certificate

__all__ = ["Certificate", "CertificateCheck", "check_certificate"]


@dataclass(frozen=True)
class CertificateCheck:
    """Whether the evidence supports the claim, and the value that it proves, rounded down."""

    valid: bool
    recomputed: float | None
    reason: str


def check_certificate(certificate: Certificate, source: ScenarioLike | Trace) -> CertificateCheck:
    """Recompute a claim from its evidence, with all rounding directed against it.

    Args:
        certificate: A bound's `certificate`, or one from `Certificate.load`.
        source: The scenario to check it against, or the trace for a run of one's own.
    """
    subject = source if isinstance(source, Trace) else load_scenario(source)
    try:
        proven = proven_value(certificate, subject)
    except BadEvidenceError as error:
        return CertificateCheck(False, None, str(error))
    if (reason := objection(certificate, subject, proven)) is not None:
        return CertificateCheck(False, proven, reason)
    gives, whom = f"the evidence gives {proven:.10g}", KINDS[certificate.kind].holds_for
    if certificate.claim == "infeasible":
        return CertificateCheck(True, proven, f"{gives} > 0: no {whom} can meet all the quotas")
    if np.any(certificate.array("quota_multipliers", None)):
        whom += " that meets the quotas"
    return CertificateCheck(True, proven, f"{gives} as a lower bound on the cost of any {whom}")
