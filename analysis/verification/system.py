"""A scenario and a scheduler under test, with the traces, bounds and runs that claims share."""

import inspect
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from analysis.bounds.drift import not_iid
from analysis.chains.proofs import Proof
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.cycles import why_no_long_run
from analysis.report.output import jsonable
from analysis.verification.results import (
    ANY_SCHEDULER,
    Counterexample,
    Finding,
    Role,
    Verdict,
    verdict_on,
)
from lyapunov_qkd.errors import IllegalDecisionError, InputError, SolverError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.schedulers.registry import BUILTIN, get_scheduler
from lyapunov_qkd.simulation.history import History
from lyapunov_qkd.simulation.simulator import simulate
from oracle.static.solve import StaticBound, static_bound

DEFAULT_BUDGET_SLOTS = 2**18
DEFAULT_LEVEL = 0.01
LEAST_BUDGET_SLOTS = 2**11
MOST_BUDGET_SLOTS = 2**26
SEEDS = 16
_PLAIN_PYTHON_SHARE = 32  # a scheduler that is not compiled gets runs this much shorter
_MOST_KEPT_CELLS = 40_000_000
_MOST_RECORDED_CELLS = 5_000_000

REFUSALS = InputError, SolverError, IllegalDecisionError

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class SamplingPlan:
    """The options of `verify`. Without `variants`, only the verdicts are sought."""

    budget_slots: int = DEFAULT_BUDGET_SLOTS
    level: float = DEFAULT_LEVEL
    first_seed: int = 0
    variants: bool = True
    V: tuple[float, ...] | None = None
    B: float | None = None
    weight: str = "V"

    def __post_init__(self) -> None:
        if not LEAST_BUDGET_SLOTS <= self.budget_slots <= MOST_BUDGET_SLOTS:
            raise InputError(
                f"budget = {self.budget_slots}: give a run length from {LEAST_BUDGET_SLOTS:,} "
                f"to {MOST_BUDGET_SLOTS:,} slots"
            )
        if not 1e-9 <= self.level <= 0.5:
            raise InputError(f"level = {self.level}: give a probability such as 0.01, at most 0.5")
        if self.V is not None and not (self.V and all(0 < V < math.inf for V in self.V)):
            raise InputError(f"V = {list(self.V)}: give one or more finite numbers above 0")
        if self.B is not None and not 0 <= self.B < math.inf:
            raise InputError(f"B = {self.B}: give a finite number, 0 or more")

    @property
    def seeds(self) -> tuple[int, ...]:
        return tuple(range(self.first_seed, self.first_seed + SEEDS))

    @property
    def states_the_limit(self) -> bool:
        """Whether B / V is given, so that no parameter need play the part of V."""
        return self.B is not None and self.V is not None

    @property
    def options(self) -> tuple[str, ...]:
        """The command-line options that ask for this plan."""
        flags = {"--budget": "budget_slots", "--level": "level", "--seed": "first_seed"}
        flags |= {"--V": "V", "--B": "B", "--weight": "weight"}
        words: list[str] = []
        for flag, name in flags.items():
            if (value := getattr(self, name)) != getattr(SamplingPlan, name):
                words += flag, ",".join(map(str, value)) if name == "V" else str(value)
        return tuple(words)


@dataclass(eq=False)
class _Remembering:
    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def once(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        if key not in self._memory:
            self._memory[key] = compute()
        value: _Value = self._memory[key]
        return value


@dataclass(eq=False)
class Environment(_Remembering):
    """A scenario with its traces and bounds, which every scheduler under test shares."""

    scenario: Scenario
    sampling: SamplingPlan
    _kept_cells: int = field(default=0, init=False, repr=False)

    @cached_property
    def not_iid(self) -> tuple[str, ...]:
        """The processes that are not drawn afresh in each slot."""
        return not_iid(self.scenario)

    @cached_property
    def prices(self) -> FluidPrices:
        return FluidPrices(self.scenario)

    @cached_property
    def witness(self) -> "SystemUnderTest":
        """`dpp`, whose runs show what some scheduler can do."""
        return SystemUnderTest(self, ANY_SCHEDULER, get_scheduler("dpp"))

    def static(self, scenario: Scenario) -> StaticBound | None:
        return self.once(("static", scenario), lambda: if_possible(lambda: static_bound(scenario)))

    def trace(self, variant: Scenario, seed: int) -> Trace:
        """The trace of a scenario that has our processes, so that all variants share the draws."""
        key = "trace", seed, variant.slots
        trace: Trace = self._memory.get(key) or make_trace(variant, seed)
        cells = trace.arrivals.size + 2 * trace.supply_bits.size
        if key not in self._memory and self._kept_cells + cells <= _MOST_KEPT_CELLS:
            self._memory[key] = trace
            self._kept_cells += cells
        return replace(trace, scenario=variant)


@dataclass(eq=False)
class SystemUnderTest(_Remembering):
    """One scheduler in its environment."""

    environment: Environment
    label: str
    scheduler: Scheduler
    peers: Sequence["SystemUnderTest"] = ()  # all that are judged together, this one among them

    @property
    def scenario(self) -> Scenario:
        return self.environment.scenario

    @property
    def sampling(self) -> SamplingPlan:
        return self.environment.sampling

    @property
    def weight(self) -> str | None:
        """The parameter that plays the part of V."""
        names = self.scheduler.parameter_names()
        return next((name for name in (self.sampling.weight, "V") if name in names), None)

    @property
    def unnamed_weight(self) -> str | None:
        """What to do if a user's scheduler has no V, but numbers that might be it by any name."""
        if self.weight or self.is_built_in or self.sampling.states_the_limit:
            return None
        kind = type(self.scheduler)
        public = (name for name in dir(kind) if name[0] != "_" and not hasattr(Scheduler, name))
        held = {name: getattr(kind, name) for name in public} | dict(self.parameters)
        if not (names := [name for name, value in held.items() if _holds_a_number(value)]):
            return None
        ready = all(name in self.parameters and isinstance(held[name], Real) for name in names)
        first = "" if ready else f"make it one annotated number, as in `{names[0]}: float`, and "
        return (
            f"If {' or '.join(f'`{name}`' for name in names)} plays the part of V, {first}name it "
            "with --weight; or give --V and --B."
        )

    def at(self, V: float) -> Scheduler:
        """The scheduler with that weight, if it has one."""
        return self.scheduler.with_parameters(**({self.weight: V} if self.weight else {}))

    @property
    def is_built_in(self) -> bool:
        return _is_built_in(self.scheduler)

    @property
    def is_dpp(self) -> bool:
        """The repaired theorems are about `dpp` itself, and not a subclass."""
        return type(self.scheduler) is Dpp and self.weight == "V"

    @property
    def caps_debt(self) -> bool:
        return self.is_dpp and self.parameters["debt_cap_per_V"] is not None

    @cached_property
    def parameters(self) -> Mapping[str, Any]:
        return self.scheduler.resolved(self.scenario).parameters

    @property
    def longest_slots(self) -> int:
        budget = self.sampling.budget_slots
        if self.scheduler.is_compiled:
            return budget
        return max(LEAST_BUDGET_SLOTS, budget // _PLAIN_PYTHON_SHARE)

    @property
    def most_slots(self) -> int:
        """How far a run may pass the budget to hold the scenario's own cycles."""
        return _PLAIN_PYTHON_SHARE * self.longest_slots

    @property
    def may_run_longer(self) -> bool:
        """Whether runs that have not settled may pass a budget that the user did not set."""
        return self.sampling.budget_slots == DEFAULT_BUDGET_SLOTS and self.scheduler.is_compiled

    @property
    def natural_slots(self) -> int:
        """The scenario's own length where time has a meaning in it, within reason."""
        if not self.environment.not_iid:
            return self.longest_slots
        least = 0 if why_no_long_run(self.scenario) else LEAST_BUDGET_SLOTS
        return min(max(least, self.scenario.slots), self.most_slots)

    def seeds_for(self, slots: int, least: int = 3) -> tuple[int, ...]:
        """Fewer seeds for runs longer than the budget."""
        return self.sampling.seeds[: max(least, SEEDS * self.longest_slots // slots)]

    @cached_property
    def history(self) -> History:
        """One run, slot by slot."""
        slots = min(self.natural_slots, _MOST_RECORDED_CELLS // len(self.scenario.network.routes))
        trace = self.environment.trace(with_slots(self.scenario, slots), self.sampling.first_seed)
        return simulate(trace, self.scheduler, record=True).history

    def finding(
        self,
        name: str,
        role: Role,
        verdict: Verdict,
        evidence: str,
        shown_by: Scenario | None = None,
        *,
        proved: bool = False,
        **numbers: Any,
    ) -> Finding:
        """A refuted finding gets its counterexample: `shown_by`, or else the scenario itself."""
        if verdict is not Verdict.REFUTED:
            proved = proved and verdict is Verdict.SUPPORTED
            return Finding(name, role, verdict, evidence, numbers, proved=proved)
        scenario, own = shown_by or self.scenario, self.scheduler
        given = {key: vars(own)[key] for key in own.parameter_names() if key in vars(own)}
        if given:
            settings = {**scenario.schedulers.get(own.name, {}), **jsonable(given)}
            scenario = scenario.override({"schedulers": {own.name: settings}})
        named = () if self is self.environment.witness else ("--policy", _policy_argument(own))
        example = Counterexample(scenario, self.label, (*named, *self.sampling.options))
        return Finding(name, role, verdict, evidence, numbers, example, proved)

    def for_every_schedule(
        self, proof: str, checks: Sequence[Finding]
    ) -> tuple[list[Finding], bool]:
        """The findings on a theorem, and whether its verdict is this scheduler's own.

        The `checks` on a run test the simulator, and decide only if one of them fails.
        """
        if any(check.verdict is Verdict.REFUTED for check in checks):
            return list(checks), True
        text = f"It holds for every schedule: {proof}."
        theorem = Finding("Theorem", Role.AS_WRITTEN, Verdict.SUPPORTED, text, proved=True)
        return [*(replace(check, role=Role.VARIANT) for check in checks), theorem], False

    def in_every_state(self, name: str, role: Role, proof: Proof) -> Finding:
        numbers: dict[str, Any] = {**proof.numbers, "path": proof.counterexample}
        verdict = verdict_on(proof.holds)
        return self.finding(name, role, verdict, proof.reason, proved=True, **numbers)


def if_possible(compute: Callable[[], _Value]) -> _Value | None:
    """None where an oracle or a scheduler fails on a scenario that we made, and not the user."""
    try:
        return compute()
    except REFUSALS:
        return None


def with_slots(scenario: Scenario, slots: int) -> Scenario:
    if slots == scenario.slots:
        return scenario
    # Half a slot more keeps rounding from losing the last one.
    return scenario.override({"duration_s": (slots + 0.5) * scenario.slot_s})


def _holds_a_number(value: Any) -> bool:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple | np.ndarray):
        return any(map(_holds_a_number, value.flat if isinstance(value, np.ndarray) else value))
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_built_in(scheduler: Scheduler) -> bool:
    return scheduler.name in BUILTIN and type(get_scheduler(scheduler.name)) is type(scheduler)


def _policy_argument(scheduler: Scheduler) -> str:
    kind = type(scheduler)
    if _is_built_in(scheduler):
        return kind.name
    try:
        return f"{inspect.getfile(kind)}:{kind.__name__}"
    except (TypeError, OSError):  # defined in a notebook
        return f"FILE.py:{kind.__name__}"
