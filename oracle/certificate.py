"""Checking a certificate of any kind. No solver is loaded."""

from dataclasses import dataclass, replace

import numpy as np

from lyapunov_qkd.display.tables import counted
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from oracle.checkers import scenario_of
from oracle.checkers.verdict import objection, proven_value
from oracle.results.certificate import BadEvidenceError, Certificate

__all__ = ["Certificate", "CertificateCheck", "check_certificate"]

_HOLDS_FOR = {
    "fluid": "scheduler in the long run",
    "exact": "scheduler in the long run",
    "static": "static policy",
    "hindsight": "schedule of this run",
}
_UNMARKED_ROUTES = 8  # see `route_evidence`


@dataclass(frozen=True)
class CertificateCheck:
    """Whether a certificate's evidence supports its claim.

    Attributes
    ----------
    valid : bool
        True if it does, to nine digits.
    recomputed : float or None
        The value that the evidence proves, rounded down, in the unit of `Certificate.value`. None
        if the evidence is malformed.
    reason : str
        What was proved and for which schedulers, or what is wrong.

    See Also
    --------
    check_certificate
    """

    valid: bool
    recomputed: float | None
    reason: str


def check_certificate(certificate: Certificate, source: ScenarioLike | Trace) -> CertificateCheck:
    """Recompute a claim from its evidence, with no solver and all rounding directed against it.

    Parameters
    ----------
    certificate : Certificate
        A bound's `certificate`, or one from `Certificate.load`.
    source : str, Path, dict, Scenario or Trace
        The scenario to check it against, or the trace for a run of your own.

    Returns
    -------
    CertificateCheck
        The verdict, and the value that the evidence proves.

    Examples
    --------
    >>> from oracle import check_certificate, fluid_bound
    >>> proof = fluid_bound("tiny").certificate
    >>> check_certificate(proof, "tiny").valid
    True
    >>> check_certificate(proof.model_copy(update={"value": 0.6}), "tiny").valid
    False
    """
    subject = source if isinstance(source, Trace) else load_scenario(source)
    found, scenario = _check(certificate, subject), scenario_of(subject)
    if found.valid or scenario.max_routes or "every_route" in certificate.evidence:
        return found
    fewer = scenario.model_copy(update={"max_routes": _UNMARKED_ROUTES})
    narrower = replace(subject, scenario=fewer) if isinstance(subject, Trace) else fewer
    return _check(certificate, narrower) if fewer.route_caveats else found


def _check(certificate: Certificate, subject: Scenario | Trace) -> CertificateCheck:
    try:
        proven = proven_value(certificate, subject)
    except BadEvidenceError as error:
        return CertificateCheck(False, None, str(error))
    if (reason := objection(certificate, subject, proven)) is not None:
        return CertificateCheck(False, proven, reason)
    gives, whom = f"the evidence gives {proven:.10g}", _HOLDS_FOR[certificate.kind]
    if (scenario := scenario_of(subject)).route_caveats:
        whom += f", held to each flow's first {counted(scenario.max_routes or 0, 'route')},"
    if certificate.claim == "infeasible":
        return CertificateCheck(True, proven, f"{gives} > 0: no {whom} can meet all the quotas")
    if np.any(certificate.array("quota_multipliers", None)):
        whom += " that meets the quotas"
    reason = f"{gives} as a lower bound on the cost of any {whom}"
    return CertificateCheck(True, proven, reason.removesuffix(","))
