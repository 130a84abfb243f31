"""The interface between a scheduler and the slot loop."""

import copy
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, ClassVar, Self, SupportsIndex, TypeVar, get_origin, get_type_hints

import numpy as np
from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.search import Range, range_around

_BEFORE_THE_RUN = ("defaults", "setup", "foresee", "search_space", "settings_in")


class Scheduler:
    """The base class of every scheduler.

    Subclass it and write `send`, and also `admit` if arrivals are to be refused. An annotated class
    attribute is a parameter. Its value comes from the constructor, or else from the scenario's
    ``schedulers:`` section, or else from `defaults`, or else from the class.

    Parameters
    ----------
    **parameters
        Values for the subclass's parameters. Each is checked against its annotation.

    Attributes
    ----------
    name : str
        The name that results show. It is the class's own name unless set.
    gauges : tuple of str
        Names for the elements of ``slot.gauges``, which a recorded run keeps.
    is_compiled : bool
        Whether it runs as machine code, which `compiled` sets.
    unbounded_key : bool
        True only for the ideal run, which has all the key that it needs.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> class Cautious(lq.Scheduler):
    ...     floor_bits: int = 6
    ...
    ...     def send(self, slot):
    ...         lq.send_on(slot, 0, slot.queue[0])
    ...         if slot.store_bits >= self.floor_bits:
    ...             lq.send_on(slot, 1, 1 if slot.queue[1] else 0)
    >>> lq.simulate({"extends": "tiny", "duration_s": 60}, Cautious(floor_bits=8)).parameters
    {'floor_bits': 8}
    """

    name: ClassVar[str] = "scheduler"  # the class's own name unless set
    gauges: ClassVar[tuple[str, ...]] = ()  # names for the elements of `slot.gauges`
    is_compiled: ClassVar[bool] = False
    unbounded_key: ClassVar[bool] = False  # for the ideal run, which no bound applies to
    # Defaults for a run that does not end when the scenario says, such as an online one.
    _without_the_end: ClassVar[Mapping[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__
        methods = [key for key, value in vars(cls).items() if inspect.isfunction(value)]
        if any(key[:2] != "__" and key not in _BEFORE_THE_RUN for key in methods):
            # New code needs its own @compiled.
            cls.is_compiled = vars(cls).get("is_compiled", False)
        # Annotations written as text can be evaluated now, but not in another process.
        with suppress(NameError):
            cls.__annotations__ = inspect.get_annotations(cls, eval_str=True)

    def __init__(self, **parameters: Any) -> None:
        vars(self).update(self._validated(parameters, self.name))

    def defaults(self, scenario: Scenario, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Values that follow the scenario's scale, for parameters that are not `given`."""
        return {}

    def setup(self, scenario: Scenario) -> None:
        """Create the state of a new run, as attributes of self."""

    def send(self, slot: Slot) -> None:
        """Set `slot.send_otp[c]`, `slot.send_aes[c]` and `slot.drop[c]`."""
        raise NotImplementedError

    def admit(self, slot: Slot) -> None:
        """Set `slot.refuse[c]`, out of `slot.arrivals[c]`."""

    @property
    def causal(self) -> bool:
        """False for a scheduler that asks to `foresee` the run. Results say so."""
        return True

    def foresee(self, trace: Trace) -> None:
        """Called after `setup` with the whole run, if the scheduler is not `causal`."""

    def search_space(self, scenario: Scenario) -> Mapping[str, Range]:
        """Where tuning looks. By default: each number from a thirtieth of its value to 30 times
        it, or from 0 to 1 if it is 0, within the limits of its annotation."""
        adapters, space = _parameters_of(type(self)), {}
        for key, value in self.resolved(scenario).parameters.items():
            if type(value) in (int, float) and (found := range_around(value, adapters[key])):
                space[key] = found
        return space

    @classmethod
    def parameter_names(cls) -> tuple[str, ...]:
        return tuple(_parameters_of(cls))

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters that have a value."""
        return {key: getattr(self, key) for key in self.parameter_names() if hasattr(self, key)}

    def with_parameters(self, **parameters: Any) -> Self:
        """A copy with some parameters changed."""
        changed = copy.deepcopy(self)
        vars(changed).update(self._validated(parameters, self.name))
        return changed

    def settings_in(self, scenario: Scenario) -> dict[str, Any]:
        """The parameters that the scenario's `schedulers:` section gives this scheduler."""
        where = f"{scenario.name}: schedulers.{self.name}"
        return self._validated(scenario.schedulers.get(self.name, {}), where)

    def resolved(self, scenario: Scenario) -> Self:
        """A copy in which every parameter has the value that it takes in `scenario`."""
        given = self.settings_in(scenario)
        given |= {key: vars(self)[key] for key in self.parameter_names() if key in vars(self)}
        resolved = self.with_parameters(**{**self.defaults(scenario, given), **given})
        for key in self.parameter_names():
            if key in vars(resolved):
                continue
            if isinstance(default := getattr(resolved, key, None), int | float):
                vars(resolved).update(self._validated({key: default}, self.name))
            elif hasattr(resolved, key):  # a run must not change a list that the class holds
                vars(resolved)[key] = copy.deepcopy(default)
        return resolved

    def prepared(self, scenario: Scenario) -> Self:
        """A copy that is ready for slot 0."""
        if type(self).send is Scheduler.send:
            raise InputError(f"scheduler {self.name} needs a method `send(self, slot)`")
        ready = self.resolved(scenario)
        for key in _containers_of(type(self)):  # a run must not change what the class holds
            vars(ready).setdefault(key, copy.deepcopy(getattr(type(self), key)))
        ready.setup(scenario)
        if unset := [key for key in self.parameter_names() if not hasattr(ready, key)]:
            raise InputError(f"scheduler {self.name}: parameter {unset[0]} has no value; give one")
        return ready

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """A scheduler that was loaded from a file travels with the file's text."""
        origin = vars(type(self)).get("_origin")
        return (origin, (), self.__getstate__()) if origin else super().__reduce_ex__(protocol)

    def __repr__(self) -> str:
        shown = ", ".join(f"{key}={value!r}" for key, value in self.parameters.items())
        return f"{type(self).__name__}({shown})"

    @classmethod
    def _validated(cls, parameters: Mapping[str, Any], where: str) -> dict[str, Any]:
        adapters, valid = _parameters_of(cls), {}
        for key, value in parameters.items():
            if key not in adapters:
                mend = suggest(key, adapters) if adapters else "it has none"
                if isinstance(plain := getattr(cls, key, None), int | float):
                    mend = f"to make it one, annotate it: `{key}: float = {plain}`"
                raise InputError(f"{where}: unknown parameter {key!r}; {mend}")
            try:
                valid[key] = adapters[key].validate_python(value)
            except ValidationError as error:
                problem = error.errors()[0]["msg"].removeprefix("Value error, ")
                problem = problem.removeprefix("Input ")
                raise InputError(f"{where}: {key} = {value!r}: {problem}") from None
        return valid


def _find_parameters(kind: type[Scheduler]) -> dict[str, TypeAdapter[Any]]:
    try:
        hints = get_type_hints(kind, include_extras=True)
    except NameError as error:
        raise InputError(f"scheduler {kind.name}: in an annotation, {error}; import it") from None
    return {
        key: _adapter(hint)
        for key, hint in hints.items()
        if get_origin(hint) is not ClassVar and key[0] != "_" and not hasattr(Scheduler, key)
    }


_parameters_of: Callable[[type], dict[str, TypeAdapter[Any]]] = cache(_find_parameters)


def _adapter(hint: Any) -> TypeAdapter[Any]:
    config = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    try:
        return TypeAdapter(hint, config=config)
    except PydanticUserError:  # a dataclass or a model, which brings its own rules
        return TypeAdapter(hint)


def _containers_of(kind: type[Scheduler]) -> list[str]:
    held = {key: value for base in reversed(kind.__mro__[:-1]) for key, value in vars(base).items()}
    mutable = list, dict, set, np.ndarray
    return [key for key, value in held.items() if isinstance(value, mutable) and key[:2] != "__"]


_Kind = TypeVar("_Kind", bound=type[Scheduler])


def compiled(kind: _Kind) -> _Kind:
    """A class decorator that runs `send` and `admit` as machine code, with the same decisions.

    They may then use numbers, NumPy arrays, and other functions and methods that do the same.

    Parameters
    ----------
    kind : type
        A subclass of `Scheduler`.

    Returns
    -------
    type
        The same class. It is compiled when it first runs.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> @lq.compiled
    ... class UrgentOnly(lq.Scheduler):
    ...     def send(self, slot):
    ...         slot.send_otp[0] = min(slot.queue[0], slot.budget_bits // slot.otp_bits[0])
    >>> lq.simulate("tiny", UrgentOnly).classes["Bulk"].served
    0
    """
    if not (inspect.isclass(kind) and issubclass(kind, Scheduler)):
        raise InputError("@compiled goes on a subclass of Scheduler, not on a function or method")
    kind.is_compiled = True
    return kind
