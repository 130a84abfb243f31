"""The kinds of oracle by name. A solver is loaded only when it is asked for."""

import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast, get_args

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.trace import Trace
from oracle.results.bound import Bound, KindName

if TYPE_CHECKING:
    from oracle.programs.program import Program


@dataclass(frozen=True)
class Kind:
    """The folder `oracle/NAME`: `NAME_bound` in solve.py, and `NAME_program` in program.py."""

    name: KindName

    @property
    def sampled(self) -> bool:
        """If so the bound has an interval, and neither a certificate nor one LP."""
        return self.name == "causal"

    @property
    def options(self) -> tuple[str, ...]:
        """The keywords that the solver takes."""
        return tuple(inspect.signature(self.solver()).parameters)[1:]

    def solver(self) -> Callable[..., Bound]:
        found = pkgutil.resolve_name(f"oracle.{self.name}.solve:{self.name}_bound")
        return cast(Callable[..., Bound], found)

    def program(self) -> Callable[..., "Program"]:
        if self.sampled:
            raise InputError(
                f"the {self.name} bound is a mean over sampled runs, so it has no single LP"
            )
        found = pkgutil.resolve_name(f"oracle.{self.name}.program:{self.name}_program")
        return cast(Callable[..., "Program"], found)


KINDS = {name: Kind(name) for name in get_args(KindName)}


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise InputError(f"no bound is of kind {name!r}; {suggest(name, list(KINDS))}")
    return KINDS[name]


def program(
    scenario: ScenarioLike | Trace,
    kind: str,
    *,
    quotas: bool | None = None,
    seed: int | None = None,
    max_variables: int | None = None,
) -> "Program":
    """The LP that defines a bound, to solve with constraints or an objective of your own.

    Parameters
    ----------
    scenario : str, Path, dict, Scenario or Trace
        A preset's name, a scenario file, or a scenario. Only "hindsight" takes a trace.
    kind : {"fluid", "static", "exact", "hindsight"}
        The bound. Its own function, such as `fluid_bound`, states the LP.
    quotas : bool, optional
        Whether the scenario's quotas must hold. By default they must, except in hindsight.
    seed : int, optional
        The run that a hindsight program is about; 0 by default.
    max_variables : int, optional
        A larger LP is not written out. The default allows a few minutes of solving at most. A
        linear change to the exact program does not need it written out.

    Returns
    -------
    Program
        The LP's expressions and constraints, ready for `Program.solve`.

    Raises
    ------
    TooLargeError
        If the LP has too many variables. The message says what would fit. The exact program has
        the limits of `exact_bound`.

    Examples
    --------
    >>> from oracle import program
    >>> lp = program("tiny", "fluid")
    >>> round(lp.solve().cost, 3)
    0.465
    >>> round(lp.solve(lp.served[lp.index("Bulk")] >= 0.55).cost, 3)
    1.11
    """
    entry = kind_named(kind)
    state = entry.program()
    if kind != "hindsight" and (seed is not None or isinstance(scenario, Trace)):
        raise InputError(f"the {kind} program is not about one run; give no seed and no trace")
    if max_variables is not None and not max_variables >= 1:
        raise InputError(f"max_variables = {max_variables}: give 1 or more")
    source = scenario if isinstance(scenario, Trace) else load_scenario(scenario)
    defining = {k: v for k, v in {"quotas": quotas, "seed": seed}.items() if v is not None}
    limit = {} if max_variables is None else {"max_variables": int(min(max_variables, 2**62))}
    exactly = {k: v for k, v in {"tolerance": 0.0, "replay": False}.items() if k in entry.options}
    bound = cache(partial(entry.solver(), source, **defining, **exactly))
    return replace(state(source, **defining, **limit), bound=bound)


def export_mps(
    scenario: ScenarioLike, kind: str, path: str | PathLike[str], **options: Any
) -> None:
    """Write the LP that defines a bound, for any other solver.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    kind : {"fluid", "static", "exact", "hindsight"}
        The bound.
    path : str or Path
        The MPS file to write. Its optimal value is the cost per slot.
    **options
        `quotas`, `max_variables` and, for hindsight, `seed`, as in `program`. By default the LP may
        be far larger than there.

    Examples
    --------
    >>> from pathlib import Path
    >>> from oracle import export_mps
    >>> export_mps("tiny", "fluid", "fluid.mps")
    >>> Path("fluid.mps").read_text().split()[-1]
    'ENDATA'
    """
    from oracle.solving.highs import write_mps

    stated = kind_named(kind).program()(scenario, **({"max_variables": None} | options))
    write_mps(stated.problem(), Path(path))
