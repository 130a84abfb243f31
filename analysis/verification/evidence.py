"""How the test of a claim states what it found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from analysis.chains.proofs import Proof
from analysis.verification.results import Chart, Counterexample, Finding, Role, Verdict
from lyapunov_qkd.scenario.model import Scenario


@dataclass(frozen=True)
class Evidence:
    """What testing one claim yields: findings by their role and name, and a chart."""

    as_written: Mapping[str, Finding] = field(default_factory=dict)
    variants: Mapping[str, Finding] = field(default_factory=dict)
    repaired: Mapping[str, Finding] = field(default_factory=dict)
    chart: Chart | None = None

    @property
    def findings(self) -> list[Finding]:
        roles = zip(Role, (self.as_written, self.variants, self.repaired), strict=True)
        return [replace(f, name=n, role=role) for role, named in roles for n, f in named.items()]


def finding_that(
    holds: bool | None,
    evidence: str,
    shown_by: Scenario | None = None,
    *,
    proved: bool = False,
    **numbers: Any,
) -> Finding:
    """If it fails, it does so on the scenario `shown_by` under any scheduler, if that is given."""
    verdict = {True: Verdict.SUPPORTED, False: Verdict.REFUTED, None: Verdict.INCONCLUSIVE}[holds]
    example = Counterexample(shown_by) if shown_by and verdict is Verdict.REFUTED else None
    return Finding(verdict, evidence, proved and holds is not None, numbers, example)


supported, refuted, inconclusive = (partial(finding_that, holds) for holds in (True, False, None))
not_applicable = partial(Finding, Verdict.NOT_APPLICABLE)


def in_every_state(proof: Proof) -> Finding:
    found = finding_that(proof.holds, proof.reason, proved=True)
    return found.framed("", "", **proof.numbers, path=proof.counterexample)
