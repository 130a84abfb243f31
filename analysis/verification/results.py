"""What `verify` and `prove` return: for each claim and scheduler, findings and their verdict."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum
from typing import Any, Literal, TypeVar

from analysis.chains.errors import NoFiniteChain
from analysis.chains.paths import SamplePath
from analysis.chains.values import ChainValues
from analysis.report.output import file_stem, jsonable
from analysis.verification.lyapunov.check import LyapunovCheck
from analysis.verification.lyapunov.quadratic import LyapunovSearch
from lyapunov_qkd.display.tables import Table, Tabulated
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.loading import scenario_to_yaml
from lyapunov_qkd.scenario.model import Scenario


class Verdict(StrEnum):
    """What the tests of a claim found.

    Attributes
    ----------
    SUPPORTED
        The measurements are consistent with it. That is no proof, unless the result is `proved`
        too.
    REFUTED
        It fails, by a proof or by more than sampling noise explains.
    INCONCLUSIVE
        The tests could not tell.
    NOT_APPLICABLE
        An assumption of the claim fails here, or there was nothing to test.

    See Also
    --------
    verify, ClaimResult
    """

    SUPPORTED = "supported"
    REFUTED = "refuted"
    INCONCLUSIVE = "inconclusive"
    NOT_APPLICABLE = "not applicable"


class Role(StrEnum):
    """Only findings about the claim as written decide its verdict."""

    AS_WRITTEN = "as written"
    VARIANT = "variant"  # another reading of the claim, or a changed scenario
    REPAIRED = "repaired"


ANY_SCHEDULER = "Any scheduler"
_Entry = TypeVar("_Entry")
_PRECEDENCE = (Verdict.REFUTED, Verdict.INCONCLUSIVE, Verdict.SUPPORTED, Verdict.NOT_APPLICABLE)


@dataclass(frozen=True)
class Assumption:
    """`holds` is None where it could not be settled; the claim is then tested all the same."""

    statement: str
    holds: bool | None
    detail: str


@dataclass(frozen=True)
class Counterexample:
    """A scenario, with the scheduler's parameters in it, and the options that show the failure."""

    scenario: Scenario = field(repr=False)
    policy: str = ANY_SCHEDULER
    options: tuple[str, ...] = ()

    @property
    def file_name(self) -> str:
        return f"{file_stem(self.scenario.name)}-{file_stem(self.policy)}.yaml"

    @property
    def yaml(self) -> str:
        return scenario_to_yaml(self.scenario, defaults=False)

    @property
    def command(self) -> str:
        """To be run in the folder that holds the file."""
        return shlex.join(["lqkd", "verify", self.file_name, *self.options])

    def to_dict(self) -> dict[str, Any]:
        return {"file": self.file_name, "command": self.command, "yaml": self.yaml}


@dataclass(frozen=True)
class Finding:
    """One test of a claim. `evidence` says in words what `numbers` holds.

    With `proved`, the verdict is exact for this scenario: it comes from every state of a Markov
    chain, a certificate, an argument or a counterexample, and no sampling noise can change it.
    """

    verdict: Verdict
    evidence: str
    proved: bool = False
    numbers: Mapping[str, Any] = field(default_factory=dict, repr=False)
    counterexample: Counterexample | SamplePath | None = None
    name: str = ""
    role: Role = Role.AS_WRITTEN

    @property
    def outcome(self) -> str:
        return f"{self.verdict} (proved)" if self.proved else str(self.verdict)

    def framed(self, before: str = "", after: str = "", **numbers: Any) -> "Finding":
        """With more sentences around its evidence, and more numbers."""
        evidence = " ".join(filter(None, (before, self.evidence, after)))
        return replace(self, evidence=evidence, numbers={**self.numbers, **numbers})

    def to_dict(self) -> dict[str, Any]:
        return dict(jsonable(vars(self)))


@dataclass(frozen=True)
class ChartSeries:
    """A measured curve, with intervals if it has any, or a bound."""

    label: str
    x: tuple[float, ...]
    y: tuple[float, ...]
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    kind: Literal["measured", "bound", "ceiling"] = "measured"  # ceiling: an upper limit alone

    @classmethod
    def of(cls, label: str, x: Iterable[float], estimates: Sequence[Estimate]) -> "ChartSeries":
        y, low, high = (tuple(getattr(e, n) for e in estimates) for n in ("mean", "low", "high"))
        return cls(label, tuple(map(float, x)), y, low, high)

    @classmethod
    def bound(cls, label: str, x: Iterable[float], y: Iterable[float]) -> "ChartSeries":
        return cls(label, tuple(map(float, x)), tuple(map(float, y)), kind="bound")


@dataclass(frozen=True)
class Chart:
    """The numbers behind a claim's figure."""

    x_label: str
    y_label: str
    series: tuple[ChartSeries, ...]
    log_x: bool = False
    log_y: bool = False
    categories: tuple[str, ...] = ()  # if given, the names of x = 0, 1, ..., drawn as bars


@dataclass(frozen=True)
class ClaimResult(Tabulated):
    """One claim, tested for one scheduler on one scenario.

    Its `verdict` follows from the assumptions, and from the findings about the claim as written.

    Attributes
    ----------
    claim : str
        The claim's name, such as "cost-gap".
    policy, scenario : str
        The scheduler's label and the scenario's name.
    statement : str
        The claim in words.
    assumptions : tuple of Assumption
        Each has a `statement`, a `detail`, and whether it `holds`: True, False or None.
    findings : tuple of Finding
        One for each test, with its `name`, `verdict`, `evidence` and `numbers`. Its `role` says
        whether it is about the claim as written, a variant or a repaired claim.
    chart : Chart or None
        The numbers that `plot_claim` draws.
    about_scheduler : bool
        If False, the verdict is the same for every scheduler: the claim is about the scenario, or
        holds for every schedule, or is refuted by a constructed case.

    See Also
    --------
    verify, plot_claim
    """

    claim: str
    policy: str
    scenario: str
    statement: str
    assumptions: tuple[Assumption, ...]
    findings: tuple[Finding, ...]
    chart: Chart | None = field(repr=False)
    about_scheduler: bool = True

    @property
    def subject(self) -> str:
        """Whom the verdict is about."""
        return self.policy if self.about_scheduler else ANY_SCHEDULER

    @property
    def verdict(self) -> Verdict:
        """Not applicable if an assumption fails; otherwise the worst on the claim as written."""
        if any(assumption.holds is False for assumption in self.assumptions):
            return Verdict.NOT_APPLICABLE
        verdicts = (f.verdict for f in self.findings if f.role is Role.AS_WRITTEN)
        return min(verdicts, key=_PRECEDENCE.index, default=Verdict.NOT_APPLICABLE)

    @property
    def deciding(self) -> tuple[Finding, ...]:
        """The findings that give the verdict."""
        wanted = Role.AS_WRITTEN, self.verdict
        return tuple(f for f in self.findings if (f.role, f.verdict) == wanted)

    @property
    def proved(self) -> bool:
        """One proved finding refutes the claim; to support it, all must be proved."""
        proofs = [finding.proved for finding in self.deciding]
        return any(proofs) and (all(proofs) or self.verdict is Verdict.REFUTED)

    @property
    def holds(self) -> bool | None:
        """True if the claim is proved, False if it is disproved, and otherwise None."""
        return self.verdict is Verdict.SUPPORTED if self.proved else None

    @property
    def outcome(self) -> str:
        """The verdict in words, which say whether it is proved."""
        return f"{self.verdict} (proved)" if self.proved else str(self.verdict)

    @property
    def reason(self) -> str:
        """The assumptions that fail, or else the evidence of the deciding findings."""
        if failed := [a.detail for a in self.assumptions if a.holds is False]:
            return " ".join(failed)
        return " ".join(
            f.evidence if f.name == self.claim else f"{f.name}: {f.evidence}" for f in self.deciding
        )

    @property
    def numbers(self) -> dict[str, Any]:
        """The numbers of the deciding findings, by name."""
        return {name: value for f in self.deciding for name, value in f.numbers.items()}

    @property
    def counterexample(self) -> Counterexample | SamplePath | None:
        """That of a deciding finding, if any.

        From `verify` it has a `scenario`, and a `command` that reruns it. From `prove` it is a run,
        with a `trace` to simulate.
        """
        return next((f.counterexample for f in self.deciding if f.counterexample), None)

    def finding(self, name: str) -> Finding:
        """The finding of this name."""
        return _named(name, "finding", {finding.name: finding for finding in self.findings})

    def to_dict(self) -> dict[str, Any]:
        derived = "verdict", "proved", "holds", "reason", "numbers", "counterexample"
        values = vars(self) | {name: getattr(self, name) for name in derived}
        values["assumptions"] = [asdict(assumption) for assumption in self.assumptions]
        return dict(jsonable(values | {"chart": self.chart and asdict(self.chart)}))

    def overview(self) -> Table:
        rows = [
            {"Finding": f.name, "Role": f.role, "Verdict": f.outcome, "Evidence": f.evidence}
            for f in self.findings
        ]
        title = f"{self.claim}, {self.subject} on {self.scenario}: {self.outcome}"
        return Table("findings", f"{title}. {self.reason}", rows)


def _named(name: str, kind: str, known: Mapping[str, _Entry]) -> _Entry:
    if name not in known:
        raise InputError(f"no {kind} is named {name!r}; there are {list(known)}")
    return known[name]


def distinct(results: Iterable[ClaimResult]) -> list[ClaimResult]:
    """With each claim that is not about a scheduler only once."""
    return list({(r.scenario, r.claim, r.subject): r for r in results}.values())


def _overview(results: Iterable[ClaimResult], caption: str) -> Table:
    headings = "Scenario", "Claim", "Scheduler", "Verdict", "Why"
    cells = ((r.scenario, r.claim, r.subject, r.outcome, r.reason) for r in distinct(results))
    rows = [dict(zip(headings, row, strict=True)) for row in cells]
    return Table("verdicts", caption, rows)


@dataclass(frozen=True)
class Verification(Tabulated):
    """The paper's claims, tested. `result` picks one out.

    Attributes
    ----------
    claims : tuple of ClaimResult
        One for each scenario, scheduler and claim.
    level : float
        The most chance that sampling noise refutes a claim that is true.
    budget_slots : int
        The limit on a run's length that was asked for.
    seeds : tuple of int
        The seeds of the runs.

    See Also
    --------
    verify
    """

    claims: tuple[ClaimResult, ...]
    level: float
    budget_slots: int
    seeds: tuple[int, ...]

    def result(
        self, claim: str, policy: str | None = None, scenario: str | None = None
    ) -> ClaimResult:
        """The one entry that matches."""
        found = [r for r in self.claims if r.claim == claim and policy in (None, r.policy)]
        found = [r for r in found if scenario in (None, r.scenario)]
        if len(found) != 1:
            raise InputError(
                f"{len(found)} results match claim {claim!r}, policy {policy!r} and scenario "
                f"{scenario!r}; name a claim, policy and scenario that were verified"
            )
        return found[0]

    def to_dict(self) -> dict[str, Any]:
        return dict(jsonable(vars(self)))

    def overview(self) -> Table:
        return _overview(self.claims, "The paper's claims, tested")


@dataclass(frozen=True)
class Search(Verification):
    """`claims` are the confirmed refutations, each on its shrunk scenario."""

    tries: int
    not_refuted: tuple[tuple[str, str], ...]  # claim and policy

    def to_dict(self) -> dict[str, Any]:
        unrefuted = [{"claim": claim, "policy": policy} for claim, policy in self.not_refuted]
        return super().to_dict() | {"not_refuted": jsonable(unrefuted)}


@dataclass(frozen=True, eq=False)
class Proofs(Tabulated):
    """What `prove` settled for one scheduler on one scenario.

    Attributes
    ----------
    scenario, policy : str
        Their names.
    values : ChainValues or None
        The long-run values.
    why_no_chain : str or None
        Why the states could not be listed. There are then no values and no claims.
    claims : tuple of ClaimResult
        Each has its `claim`, its `reason`, any `counterexample`, and `holds`, which is True if it
        is proved, False if it is disproved, and None if it is open.
    lyapunov : LyapunovCheck or None
        The check of the function that was given.
    quadratic : LyapunovSearch or None
        The best quadratic function, if it was asked for.

    See Also
    --------
    prove
    """

    scenario: str
    policy: str
    values: ChainValues | None
    why_no_chain: str | None
    claims: tuple[ClaimResult, ...]
    lyapunov: LyapunovCheck | None
    quadratic: LyapunovSearch | None

    def claim(self, name: str) -> ClaimResult:
        """One of `no-critical-timeout`, `drift-bound`, `quotas` and `fluid-gap`."""
        if self.why_no_chain:
            raise NoFiniteChain(self.why_no_chain)
        return _named(name, "claim", {result.claim: result for result in self.claims})

    def overview(self) -> Table:
        if self.why_no_chain:
            return Table("verdicts", "Nothing is proved", [{"Why": self.why_no_chain}])
        return _overview(self.claims, "Proofs")

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))
