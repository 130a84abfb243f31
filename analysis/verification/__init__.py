"""Numerical tests of the paper's claims, which can refute them. See docs/background/theorems.md."""

from analysis.verification.results import (
    Assumption,
    ClaimResult,
    Counterexample,
    Finding,
    Role,
    Search,
    Verdict,
    Verification,
)
from analysis.verification.runner import CLAIMS, verify
from analysis.verification.searching import search
from lyapunov_qkd.estimates import fit_exponent

__all__ = [
    "CLAIMS",
    "Assumption",
    "ClaimResult",
    "Counterexample",
    "Finding",
    "Role",
    "Search",
    "Verdict",
    "Verification",
    "fit_exponent",
    "search",
    "verify",
]
