"""A scenario and a scheduler under test, with the traces, bounds and runs that claims share."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np

from analysis.bounds.drift import not_iid
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.cycles import why_no_long_run
from lyapunov_qkd.errors import IllegalDecisionError, InputError, SolverError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.schedulers.registry import BUILTIN, get_scheduler
from lyapunov_qkd.simulation.history import History
from lyapunov_qkd.simulation.simulator import simulate

LEAST_BUDGET_SLOTS = 2**11
MOST_BUDGET_SLOTS = 2**26
SEEDS = 16
_PLAIN_PYTHON_SHARE = 32  # a scheduler that is not compiled gets runs this much shorter
_MOST_RECORDED_CELLS = 5_000_000

REFUSALS = InputError, SolverError, IllegalDecisionError

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class SamplingPlan:
    """The options of `verify`. Without `variants`, only the verdicts are sought."""

    budget_slots: int = 2**18
    level: float = 0.01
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
class Environment:
    """A scenario with its bounds and long runs, which every scheduler under test shares."""

    scenario: Scenario
    sampling: SamplingPlan
    memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def is_iid(self) -> bool:
        """Whether every process is drawn afresh in each slot."""
        return not not_iid(self.scenario)

    @cached_property
    def prices(self) -> FluidPrices:
        return FluidPrices(self.scenario)

    @cached_property
    def witness(self) -> "SystemUnderTest":
        """`dpp`, whose runs show what some scheduler can do."""
        return SystemUnderTest(self, "dpp", get_scheduler("dpp"))


@dataclass(eq=False)
class SystemUnderTest:
    """One scheduler in its environment."""

    environment: Environment
    label: str
    scheduler: Scheduler
    peers: Sequence["SystemUnderTest"] = ()  # all that are judged together, this one among them
    memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        scheduler, sampling = self.scheduler, self.environment.sampling
        self.scenario, self.sampling = self.environment.scenario, sampling
        self.peers, self.is_built_in = self.peers or [self], is_built_in(scheduler)
        names = (name for name in (sampling.weight, "V") if name in scheduler.parameter_names())
        self.weight = next(names, None)  # the parameter that plays the part of V
        # The repaired theorems are about `dpp` itself, and not a subclass.
        self.is_dpp = type(scheduler) is Dpp and self.weight == "V"
        share = 1 if scheduler.is_compiled else _PLAIN_PYTHON_SHARE
        self.longest_slots = max(LEAST_BUDGET_SLOTS, sampling.budget_slots // share)
        # A run may pass the budget to hold the scenario's own cycles, or in order to settle
        # unless the user set the budget.
        self.most_slots = _PLAIN_PYTHON_SHARE * self.longest_slots
        self.may_run_longer = share == 1 and sampling.budget_slots == SamplingPlan.budget_slots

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

    def at(self, V: float | None) -> Scheduler:
        """The scheduler with that weight, if it has one."""
        return self.scheduler.with_parameters(**({self.weight: V} if self.weight and V else {}))

    @property
    def caps_debt(self) -> bool:
        return self.is_dpp and self.parameters["debt_cap_per_V"] is not None

    @cached_property
    def parameters(self) -> Mapping[str, Any]:
        return self.scheduler.resolved(self.scenario).parameters

    @property
    def natural_slots(self) -> int:
        """The scenario's own length where time has a meaning in it, within reason."""
        if self.environment.is_iid:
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
        trace = make_trace(with_slots(self.scenario, slots), self.sampling.first_seed)
        return simulate(trace, self.scheduler, record=True).history


def remembered(compute: _Function) -> _Function:
    """Its values are kept in its first argument, which is an environment or a system."""

    @wraps(compute)
    def recall(owner: Environment | SystemUnderTest, *arguments: Hashable) -> Any:
        if (key := (compute, *arguments)) not in owner.memory:
            owner.memory[key] = compute(owner, *arguments)
        return owner.memory[key]

    return cast(_Function, recall)


def is_built_in(scheduler: Scheduler) -> bool:
    return scheduler.name in BUILTIN and type(get_scheduler(scheduler.name)) is type(scheduler)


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
