"""What is possible: feasibility, bounds and their certificates."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from oracle.causal import CausalBound, causal_bound
    from oracle.certificate import Certificate, CertificateCheck, check_certificate
    from oracle.exact import ExactBound, ExactOracle, count_states, exact_bound
    from oracle.feasibility import AverageCondition, Balance, average_condition
    from oracle.fluid import FluidBound, fluid_bound
    from oracle.hindsight import (
        HindsightBound,
        QuotaFeasibility,
        Shortage,
        hindsight_bound,
        quota_feasibility,
    )
    from oracle.kinds import export_mps, program
    from oracle.programs.program import Program
    from oracle.programs.solution import ProgramSolution
    from oracle.results.bound import Bound, Conflict
    from oracle.static import StaticBound, StaticOracle, static_bound
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "AverageCondition",
    "Balance",
    "Bound",
    "CausalBound",
    "Certificate",
    "CertificateCheck",
    "Conflict",
    "ExactBound",
    "ExactOracle",
    "FluidBound",
    "HindsightBound",
    "Program",
    "ProgramSolution",
    "QuotaFeasibility",
    "Shortage",
    "StaticBound",
    "StaticOracle",
    "average_condition",
    "causal_bound",
    "check_certificate",
    "count_states",
    "exact_bound",
    "export_mps",
    "fluid_bound",
    "hindsight_bound",
    "program",
    "quota_feasibility",
    "static_bound",
]
