"""What solving a program gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import Table, Tabulated
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.schedulers.base import Scheduler
from oracle.results.bound import KindName, plain_data
from oracle.results.certificate import Certificate


@dataclass(frozen=True, kw_only=True, eq=False)
class ProgramSolution(Tabulated):
    """The optimum of a `Program`. If it is infeasible, the numbers are None and `duals` is empty.

    Attributes
    ----------
    kind : str
        The kind of the program.
    status : {"optimal", "infeasible", "inaccurate"}
        It is "inaccurate" if the solver met only looser tolerances.
    feasible : bool
        Whether there is a solution.
    cost : float or None
        J per slot at the solution, whatever the objective was.
    objective : float or None
        The optimal value of the objective.
    certified : bool
        Whether `certificate` proves the answer. A changed program is never certified.
    label : str
        "certified", or "not certified" and why.
    classes : tuple of str
        The class names, in the order of the arrays.
    otp, aes, discarded : numpy.ndarray or None
        Mean messages a slot that are sent in each mode, or discarded, by class.
    waiting : numpy.ndarray or None
        The mean queue in messages, by class.
    duals : mapping
        By constraint name, how much the objective improves for each unit by which the constraint is
        loosened. For an equality, that is a unit added to its right side.
    certificate : Certificate or None
        The proof, if it is certified.
    make_scheduler : callable or None
        What `scheduler` calls, if there is a scheduler.
    caveats : tuple of str
        It says so if `max_routes` restricts the problem.

    Examples
    --------
    >>> from oracle import program
    >>> found = program("tiny", "fluid").solve()
    >>> found.certified, round(found.duals["key"], 3)
    (True, 0.65)
    """

    kind: KindName
    status: str
    feasible: bool
    cost: float | None = None
    objective: float | None = None
    certified: bool = False
    label: str
    classes: tuple[str, ...]
    otp: FloatArray | None = None
    aes: FloatArray | None = None
    discarded: FloatArray | None = None
    waiting: FloatArray | None = None
    duals: Mapping[str, FloatArray | float] = field(default_factory=dict, repr=False)
    certificate: Certificate | None = field(default=None, repr=False)
    make_scheduler: Callable[[], Scheduler] | None = field(default=None, repr=False)
    caveats: tuple[str, ...] = ()

    @cached_property
    def scheduler(self) -> Scheduler:
        """A scheduler that has these rates in the long run. Only a linear exact program has one."""
        if self.make_scheduler is None:
            raise InputError(
                "only an exact program that is feasible, linear in the rates and without integers "
                "gives a scheduler, and only if no Markov phase is hidden"
            )
        return self.make_scheduler()

    def __str__(self) -> str:
        answer = "is infeasible" if self.cost is None else f"costs {self.cost:.7g} per slot"
        if self.objective is not None and self.objective != self.cost:
            answer += f", with an objective of {self.objective:.7g}"
        if self.feasible and self.status != "optimal":
            answer += ", at reduced accuracy"
        return f"The {self.kind} program {answer} ({self.label})."

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = plain_data(self)
        return data | {"duals": plain_data(self.duals)}

    def overview(self) -> Table:
        columns = {"OTP": self.otp, "AES": self.aes, "discarded": self.discarded}
        rows = [
            {"class": name}
            | {f"{key} (1/slot)": rates[c] for key, rates in columns.items() if rates is not None}
            for c, name in enumerate(self.classes)
        ]
        return Table(f"{self.kind}-program", str(self), rows)
