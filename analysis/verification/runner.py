"""The claims by name. `verify` tests them on any scenario, and `prove` on a Markov chain."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from analysis.bounds.drift import not_iid
from analysis.chains import proofs
from analysis.chains.chain import build_chain
from analysis.chains.errors import NoFiniteChain, NotMarkov
from analysis.chains.values import values_of
from analysis.report.manifest import described, manifest
from analysis.report.output import jsonable, output_folder, to_json, write_text
from analysis.report.writer import REPORT_FILES, write_report
from analysis.verification import assumptions
from analysis.verification.claims import backlog, cost_gap, delay, drift, stability, supply
from analysis.verification.claims.timeouts import zero_timeout
from analysis.verification.evidence import Evidence, finding_that, supported
from analysis.verification.lyapunov.check import Bound, StateFunction, check_lyapunov
from analysis.verification.lyapunov.quadratic import best_quadratic
from analysis.verification.results import (
    Assumption,
    ClaimResult,
    Counterexample,
    Finding,
    Proofs,
    Search,
    Verdict,
    Verification,
)
from analysis.verification.section import by_scenario, report_section
from analysis.verification.system import Environment, SamplingPlan, SystemUnderTest, is_built_in
from analysis.workers.pool import Pool
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulation.driver import may_run_on
from lyapunov_qkd.simulation.paired import Policies, labelled
from lyapunov_qkd.simulation.threads import worker_count

_Found = TypeVar("_Found", bound=Verification)
DEFAULT_POLICIES = ("dpp", "dpp-literal", "key-aware")
_NETWORK_FORM = " The paper has one store; this tests our extension to a network."


@dataclass(frozen=True)
class Claim:
    """With a `proof` for every schedule, the test checks the simulator, and decides if it fails."""

    statement: str
    test: Callable[[SystemUnderTest], Evidence]
    assumes: Callable[[SystemUnderTest], list[Assumption]] = assumptions.of_the_theorems
    about_scheduler: bool = True
    proof: str | None = None
    otherwise: Callable[[SystemUnderTest], Evidence] | None = None  # where an assumption fails


CLAIMS = {
    "supply-condition": Claim(
        "The quotas can be met if and only if mean G >= sum k theta mean A.",
        lambda system: supply.supply_condition(system.environment),
        assumptions.of_the_supply_condition,
        about_scheduler=False,
    ),
    "drift-bound": Claim(
        "In one slot L grows by at most B + sum Q (A - S - E) + sum U (theta A - S).",
        drift.drift_bound,
        assumptions.pays_for_key,
        proof="square the recursions of Q and U",
    ),
    "stability": Claim(
        "Theorem 1: every real and virtual queue is strongly stable.", stability.stability
    ),
    "quotas": Claim(
        "Theorem 1: each class's long-run share is at least its quota.",
        stability.quotas,
        otherwise=stability.shares_in_whole_runs,
    ),
    "cost-gap": Claim("Theorem 2: for some B, J_V <= J* + B / V at every V.", cost_gap.cost_gap),
    "backlog-scaling": Claim("Theorem 2: the mean of sum Q + U is O(V).", backlog.backlog_scaling),
    "zero-timeout": Claim(
        "Proposition 1: no critical message times out in a window whose key demand is covered.",
        zero_timeout,
        assumptions.of_the_proposition,
        about_scheduler=False,
    ),
    "delay-tail": Claim(
        "P(critical waiting time > d) <= mean Q_crit / (lambda_crit d).",
        delay.delay_tail,
        assumptions.has_critical_traffic,
        about_scheduler=False,
        proof="the waits add up to the queue lengths, and Markov's inequality does the rest",
    ),
}
_STATED_FOR_A_CHAIN = {
    "no-critical-timeout": "No critical message expires, in any run.",
    "drift-bound": "In the mean, L grows by at most B + sum Q (A - S - E) + sum U (theta A - S).",
    "quotas": CLAIMS["quotas"].statement,
    "fluid-gap": "J <= J_fluid + B / V, at this one V.",
}


def suite() -> list[Scenario]:
    """One scenario with an exact J*, one with a binding quota, and the paper's own plant."""
    pinned = {"schedulers": {"dpp": {"sigma": 4}}}
    small = [load_scenario(name).override(pinned) for name in ("tiny", "stationary")]
    return [*small, load_scenario("vpp50")]


def verify(
    scenario: ScenarioLike | None = None,
    policies: Policies | None = None,
    claims: str | Iterable[str] | None = None,
    *,
    budget_slots: int = SamplingPlan.budget_slots,
    level: float = SamplingPlan.level,
    seed: int = 0,
    V: float | Iterable[float] | None = None,
    B: float | None = None,
    weight: str = "V",
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
) -> Verification:
    """Test the paper's claims for each scheduler on a scenario, or on the built-in suite.

    :doc:`/guides/verify` states each claim, and how it is tested.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario, optional
        By default the suite: `tiny`, `stationary` and `vpp50`.
    policies : str, Scheduler, list or dict, optional
        One scheduler or several. A dict gives them labels. By default `dpp`, `dpp-literal` and
        `key-aware`, or on a network those of them that can run there.
    claims : str or iterable of str, optional
        Any of "supply-condition", "drift-bound", "stability", "quotas", "cost-gap",
        "backlog-scaling", "zero-timeout" and "delay-tail". By default all.
    budget_slots : int, default 262144
        The most slots of a run, unless the scenario's cycles need more.
    level : float, default 0.01
        The most chance that noise refutes a true claim.
    seed : int, default 0
        The first of the seeds.
    V : float or iterable of float, optional
        The values at which Theorem 2 is tested. By default a range from the scenario's scale.
    B : float, optional
        The constant to test in ``J_V <= J* + B / V``.
    weight : str, default "V"
        The name of the parameter that plays the part of V, in the schedulers that have it.
    out : str or Path, optional
        A folder for a report and the counterexamples.
    workers : int, optional
        The number of processes; by default one for each core. It changes no result.

    Returns
    -------
    Verification
        A verdict on each claim, with its evidence.

    Examples
    --------
    >>> from analysis import verify
    >>> verify("tiny", "priority", "quotas").result("quotas").outcome
    'supported (proved)'
    """
    given = None if scenario is None else load_scenario(scenario)
    schedulers, names = labelled(policies or usual_policies(given)), claim_names(claims)
    options: dict[str, Any] = {"level": level, "B": B, "weight": weight}
    sampling = plan_for(schedulers, seed, V, budget_slots=budget_slots, **options)

    def compute() -> Verification:
        scenarios = suite() if given is None else [given]
        results = _shared_out(scenarios, schedulers, names, sampling, worker_count(workers))
        return Verification(tuple(results), level, budget_slots, sampling.seeds)

    return reported(compute, out, given)


def prove(
    source: ScenarioLike,
    policy: Policy = "dpp",
    *,
    B: float | None = None,
    lyapunov: StateFunction | str | None = None,
    bound: Bound | str = None,
    V: float | None = None,
    find: bool = False,
    max_states: int | None = None,
    debt_limit: float | Sequence[float] | None = None,
) -> Proofs:
    """Settle four claims in every state that a scheduler reaches.

    They are ``no-critical-timeout``, ``drift-bound``, ``quotas`` and ``fluid-gap``. A proof is
    about this one scenario, with these parameters. :doc:`/guides/verify` states each claim.

    Parameters
    ----------
    source : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policy : str, Scheduler or type, default "dpp"
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    B : float, optional
        The constant in ``J <= J_fluid + B / V``. By default the least that works is given.
    lyapunov : callable or str, optional
        A Lyapunov function to check too, as in `check_lyapunov`.
    bound : float, callable or str, optional
        The bound on its drift plus penalty.
    V : float, optional
        The weight of the cost in both. By default the scheduler's parameter V, or else 1. It does
        not set that parameter.
    find : bool, default False
        Whether to search for the best quadratic Lyapunov function too.
    max_states : int, optional
        Give up beyond this many states. By default 300,000, or 20,000 for a scheduler that is not
        compiled.
    debt_limit : float or sequence of float, optional
        Where to cut the debt U off, in messages, for all classes or for each. By default the limits
        grow until U passes them in at most one slot in a million.

    Returns
    -------
    Proofs
        Each claim's result, and the long-run values.

    Examples
    --------
    >>> from analysis import prove
    >>> found = prove("tiny", "priority")
    >>> found.claim("quotas").holds, found.claim("no-critical-timeout").holds
    (True, False)
    """
    scenario, scheduler = load_scenario(source), get_scheduler(policy)
    if bound is not None and lyapunov is None:
        raise InputError("a bound is for the drift of a Lyapunov function; give the function too")
    V = proofs.weight_of(scheduler.resolved(scenario).parameters, V)
    limits: dict[str, Any] = {"max_states": max_states, "debt_limit": debt_limit}
    names, checked = (scenario.name, scheduler.name), None
    try:
        if lyapunov is not None:
            checked = check_lyapunov(scenario, scheduler, lyapunov, V=V, bound=bound, **limits)
    except NotMarkov as error:
        return Proofs(*names, None, str(error), (), None, None)
    try:
        chain = build_chain(scenario, scheduler, **limits)
        values = values_of(chain)
    except NoFiniteChain as error:
        return Proofs(*names, None, str(error), (), checked, None)
    tests = proofs.prove_no_timeout, proofs.prove_drift_bound, proofs.prove_quotas
    found = [test(chain) for test in tests] + ([proofs.prove_fluid_gap(chain, B, V)] if V else [])
    claims = tuple(_as_result(proof, *names) for proof in found)
    return Proofs(*names, values, None, claims, checked, best_quadratic(chain) if find else None)


def _as_result(proof: proofs.Proof, scenario: str, policy: str) -> ClaimResult:
    claim, found = proof.claim, finding_that(proof.holds, proof.reason, proved=True)
    found = replace(found, name=claim, numbers=proof.numbers, counterexample=proof.counterexample)
    return ClaimResult(claim, policy, scenario, _STATED_FOR_A_CHAIN[claim], (), (found,), None)


def reported(
    compute: Callable[[], _Found], out: str | os.PathLike[str] | None, scenario: Scenario | None
) -> _Found:
    """With a report in `out`, if given. An unfit folder is refused before any run."""
    if out is None:
        return compute()
    with output_folder(Path(out).expanduser(), REPORT_FILES) as folder:
        found = compute()
        scenarios = by_scenario(found)
        sections = [report_section(found, results, name) for name, results in scenarios.items()]
        effort = {name: getattr(found, name) for name in ("level", "budget_slots", "seeds")}
        about = manifest(scenario, **effort)
        if scenario is None and not isinstance(found, Search):
            about["descriptions"] = [described(each) for each in suite()]
        subtitle = ", ".join(scenarios) or "No counterexample was found"
        write_report(folder, "The paper's claims, tested", subtitle, sections, about)
        write_text(folder / "verdicts.json", to_json(found))
    return found


def plan_for(
    schedulers: Mapping[str, Scheduler],
    seed: int = 0,
    V: float | Iterable[float] | None = None,
    **options: Any,
) -> SamplingPlan:
    """From the keywords of `verify`."""
    values = None if V is None else tuple(map(float, V if isinstance(V, Iterable) else [V]))
    plan = SamplingPlan(first_seed=seed, V=values, **options)
    known = {name for each in schedulers.values() for name in each.parameter_names()}
    if plan.weight != "V" and plan.weight not in known:
        mend = suggest(plan.weight, sorted(known)) if known else "they have none"
        raise InputError(f"weight = {plan.weight!r}: no scheduler here has that parameter; {mend}")
    return plan


def _shared_out(
    scenarios: Sequence[Scenario],
    schedulers: Mapping[str, Scheduler],
    claims: Sequence[str],
    sampling: SamplingPlan,
    workers: int,
) -> list[ClaimResult]:
    """The curves over V share few runs with the other tests, so each of the two can be a task.

    With cycles the time goes into long runs, which use all cores through threads already.
    """
    pairs = [(label, claim) for label in schedulers for claim in claims]
    with_v = [(k, "backlog-scaling") for k, s in schedulers.items() if "V" in s.parameter_names()]
    over_v = [pair for pair in pairs if pair[1] == "cost-gap" or pair in with_v]
    travels = workers > 1 and all(map(is_built_in, schedulers.values()))
    halves, work = list(filter(None, [over_v, [p for p in pairs if p not in over_v]])), []
    for scenario in scenarios:
        parts = halves if travels and not not_iid(scenario) else [pairs]
        work += [partial(examine, scenario, schedulers, part, sampling) for part in parts]
    with Pool(min(workers, len(work)) if travels else 1, __name__, caller_works=True) as pool:
        pool.finish(tasks := [pool.submit(each) for each in work], "Part")
    found = {(r.scenario, r.policy, r.claim): r for task in tasks for r in task.result()}
    return [found[scenario.name, *pair] for scenario in scenarios for pair in pairs]


def examine(
    scenario: Scenario,
    schedulers: Mapping[str, Scheduler],
    pairs: Sequence[tuple[str, str]],
    sampling: SamplingPlan,
) -> list[ClaimResult]:
    """Each pair has a scheduler's label and a claim."""
    environment = Environment(scenario, sampling)
    systems = {k: SystemUnderTest(environment, k, each) for k, each in schedulers.items()}
    for system in systems.values():
        system.peers = list(systems.values())
        if scenario.is_network:
            _ = system.history  # a run refuses a scheduler that reads a single store, by name
        system.scheduler.prepared(scenario)  # its refusal of the user's own scenario is an error
        for V in sampling.V or ():
            system.at(V)  # and so is its refusal of the user's own V
    return [judge(systems[label], claim) for label, claim in steps(pairs, "Claim")]


def judge(system: SystemUnderTest, name: str) -> ClaimResult:
    claim = CLAIMS[name]
    checked, own, evidence = claim.assumes(system), claim.about_scheduler, Evidence()
    if assumptions.all_hold(checked):
        evidence = claim.test(system)
        checks = evidence.as_written
        if claim.proof and not (own := Verdict.REFUTED in {f.verdict for f in checks.values()}):
            theorem = supported(f"It holds for every schedule: {claim.proof}.", proved=True)
            variants = {**checks, **evidence.variants}
            evidence = replace(evidence, as_written={"Theorem": theorem}, variants=variants)
    elif claim.otherwise and system.sampling.variants:
        evidence = claim.otherwise(system)
    extended = system.scenario.is_network and claim.assumes is assumptions.of_the_theorems
    findings = tuple(_with_its_command(found, system, name) for found in evidence.findings)
    names = name, system.label, system.scenario.name, claim.statement + _NETWORK_FORM * extended
    return ClaimResult(*names, tuple(checked), findings, evidence.chart, own)


def _with_its_command(found: Finding, system: SystemUnderTest, claim: str) -> Finding:
    """A refutation that has no scenario of its own is shown by the system itself."""
    if found.verdict is not Verdict.REFUTED:
        return found
    if not isinstance(example := found.counterexample, Counterexample):
        scenario, own = system.scenario, system.scheduler
        if given := {key: vars(own)[key] for key in own.parameter_names() if key in vars(own)}:
            settings = {**scenario.schedulers.get(own.name, {}), **jsonable(given)}
            scenario = scenario.override({"schedulers": {own.name: settings}})
        policy = own.name if system.is_built_in else f"{_file_of(type(own))}:{type(own).__name__}"
        example = Counterexample(scenario, system.label, ("--policy", policy))
    options = "--claim", claim, *example.options, *system.sampling.options
    return replace(found, counterexample=replace(example, options=options))


def _file_of(kind: type) -> str:
    try:
        return inspect.getfile(kind)
    except (TypeError, OSError):  # defined in a notebook
        return "FILE.py"


def usual_policies(scenario: Scenario | None) -> list[str]:
    """The default schedulers; on a network, those of them that can run there."""
    return [n for n in DEFAULT_POLICIES if not scenario or may_run_on(scenario, get_scheduler(n))]


def claim_names(claims: str | Iterable[str] | None) -> list[str]:
    names = list(dict.fromkeys([claims] if isinstance(claims, str) else claims or CLAIMS))
    for name in names:
        if name not in CLAIMS:
            raise InputError(f"no claim is named {name!r}; {suggest(name, CLAIMS)}")
    return names
