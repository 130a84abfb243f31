"""Checking a certificate of any kind. No solver is loaded."""

import math
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.trace import Trace
from oracle.kinds import KINDS
from oracle.results.certificate import BadEvidenceError, Certificate

__all__ = ["Certificate", "CertificateCheck", "check_certificate"]

_RELATIVE_ROUNDING = 1e-9
_UNDERFLOW = 1e-200  # near 1e-308 a rounding error is no longer in proportion to the numbers


@dataclass(frozen=True)
class CertificateCheck:
    """Whether the evidence supports the claim, and the value that it does support."""

    valid: bool
    recomputed: float | None
    reason: str


def check_certificate(certificate: Certificate, source: ScenarioLike | Trace) -> CertificateCheck:
    """Recompute a claim from the scenario, or from the trace for a run of one's own."""
    kind = KINDS[certificate.kind]
    subject = source if isinstance(source, Trace) else load_scenario(source)
    try:
        with np.errstate(all="ignore"):
            proof = kind.checker(certificate, subject)
    except BadEvidenceError as error:
        return CertificateCheck(False, None, str(error))
    if not (math.isfinite(proof.value) and math.isfinite(proof.scale)):
        return CertificateCheck(False, None, "the evidence overflows")
    proven = proof.less_rounding
    supported = certificate.value <= proven + _RELATIVE_ROUNDING * max(abs(proven), 1e-3)
    gives = f"the evidence gives {proof.value:.10g}"
    if not supported:
        return CertificateCheck(False, proof.value, f"{gives}, not {certificate.value:.10g}")
    whom = kind.holds_for
    if certificate.claim == "lower-bound":
        assumed = np.any(certificate.array("quota_multipliers", None))
        whom += " that meets the quotas" if assumed else ""
        return CertificateCheck(True, proof.value, f"{gives} as the least cost of any {whom}")
    if proven <= _UNDERFLOW:
        return CertificateCheck(False, proof.value, f"{gives}, which is no contradiction")
    return CertificateCheck(True, proof.value, f"{gives} > 0: no {whom} can meet all the quotas")
