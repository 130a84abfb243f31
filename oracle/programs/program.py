"""A bound's LP, to which a user adds constraints or gives another objective."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import Equality, Inequality

from lyapunov_qkd.arrays import FloatArray, read_only
from lyapunov_qkd.display.tables import Table, Tabulated
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from oracle.programs.direct import INFEASIBLE, solve_directly
from oracle.programs.families import Family, OwnVariable, link_bits, sums_into
from oracle.programs.solution import ProgramSolution
from oracle.results.bound import Bound, KindName
from oracle.solving.claims import require_below, small_cost
from oracle.solving.columns import RATES

Constraints: TypeAlias = (
    cp.Constraint | Iterable[cp.Constraint] | Mapping[str, cp.Constraint] | None
)
Objective: TypeAlias = cp.Minimize | cp.Maximize | cp.Expression | None

_AGREEMENT = 1e-6  # relative, between the LP's value and its certificate
_LEAST_RANGE, _MOST_RANGE = 0.1, 1e3  # of an objective as the solver gets it
_HOMOGENEOUS = cp.maximum, cp.minimum, cp.max, cp.min, cp.abs, cp.norm1, cp.norm_inf


class SolverOutcome(NamedTuple):
    """A solver's status, the deferred rows that it used, and a way to a scheduler if it has one."""

    status: str
    rows: dict[str, cp.Constraint]
    make_scheduler: Callable[[], Scheduler] | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Program(Tabulated):
    """The LP of one kind of bound, from `program`. Its expressions mean the same in every kind.

    Attributes
    ----------
    kind : {"fluid", "static", "exact", "hindsight"}
        The bound that it defines.
    scenario : Scenario
        The scenario that it was made for.
    arrivals : numpy.ndarray
        Mean messages a slot, by class. For hindsight it is the mean over the run.
    otp, aes, discarded : cvxpy.Expression
        Mean messages a slot that are sent in each mode, or discarded, by class.
    waiting : cvxpy.Expression
        The mean queue in messages, by class.
    families : mapping
        The built-in constraints by name, each with its `meaning`.
    by_route : pair of cvxpy.Expression, or None
        On a network, `otp` and `aes` by route, in the order of ``scenario.network.routes``.
    slots : int
        The number of slots over which the variables are totals: a run's for hindsight, or else 1.
    bound : callable or None
        Runs the kind's own solver, whose certificate confirms the unchanged LP's value.

    Examples
    --------
    The most `Bulk` messages a slot that the key allows, with the quotas met:

    >>> import cvxpy as cp
    >>> from oracle import program
    >>> lp = program("tiny", "fluid")
    >>> round(lp.solve(objective=cp.Maximize(lp.served[lp.index("Bulk")])).objective, 3)
    0.593
    """

    kind: KindName
    scenario: Scenario
    arrivals: FloatArray
    otp: cp.Expression
    aes: cp.Expression
    discarded: cp.Expression
    waiting: cp.Expression
    families: Mapping[str, Family]
    by_route: tuple[cp.Expression, cp.Expression] | None = None
    slots: int = 1
    bound: Callable[[], Bound] | None = None

    def __post_init__(self) -> None:
        # Python swaps the sides of `a == b` if b's type derives from a's, as that of `0.1 * x` does
        # from that of a matrix product. The dual would change its sign.
        for name in RATES:
            rates = cp.reshape(getattr(self, name), len(self.arrivals), order="C")
            object.__setattr__(self, name, rates)

    @property
    def classes(self) -> tuple[str, ...]:
        """The class names, in the order of every vector."""
        return self.scenario.table.names

    def index(self, name: str) -> int:
        """The place of the class of this `name` in every vector."""
        return self.scenario.table.index(name)

    @cached_property
    def served(self) -> cp.Expression:
        """Messages sent a slot in either mode, by class."""
        return self.otp + self.aes

    @cached_property
    def key_bits(self) -> cp.Expression:
        """Key bits spent a slot, by class; on a network, on all the links together."""
        table, network = self.scenario.table, self.scenario.network
        if self.by_route is None:
            return cp.multiply(table.otp_bits, self.otp) + cp.multiply(table.aes_bits, self.aes)
        otp, aes = self.by_route
        otp_bits, aes_bits = (network.key_use(mode).sum(axis=1) for mode in (False, True))
        by_route = cp.multiply(otp_bits, otp) + cp.multiply(aes_bits, aes)
        return sums_into(network.route_class, len(table)) @ by_route

    @cached_property
    def link_bits(self) -> cp.Expression:
        """Key bits spent a slot, by link, in the order of `scenario.link_names`."""
        spent = link_bits(self.scenario.network, *(self.by_route or (self.otp, self.aes)))
        return cp.reshape(spent, len(self.scenario.stores), order="C")

    @cached_property
    def cost(self) -> cp.Expression:
        """J = sum_c lambda Q + mu d + nu s^AES"""
        table = self.scenario.table
        delay, discards = table.delay_weight @ self.waiting, table.drop_weight @ self.discarded
        return delay + discards + table.aes_penalty @ self.aes

    @property
    def constraints(self) -> dict[str, cp.Constraint]:
        """The built-in constraints, by name."""
        return {name: family.constraint for name, family in self.families.items()}

    @cached_property
    def variables(self) -> dict[str, cp.Variable]:
        """The kind's own variables, by name. Its `program.py` says what they are."""
        return {v.name(): v for row in self.constraints.values() for v in row.variables()}

    def problem(self, constraints: Constraints = (), objective: Objective = None) -> cp.Problem:
        """The cvxpy problem, for another solver or for export. The arguments are `solve`'s."""
        rows = [family.for_solver() for family in self.families.values()]
        return self._checked(self._goal(objective), [*rows, *self._named(constraints).values()])

    def solve(self, constraints: Constraints = (), objective: Objective = None) -> ProgramSolution:
        """Solve the program with your changes. The program itself stays as it is.

        An exact program that is linear in the rates is solved as fast as its bound, and gives a
        scheduler. Any other goes to a general solver.

        Parameters
        ----------
        constraints : cvxpy.Constraint, or a list or dict of them, optional
            Convex constraints to add. A dict names their duals. Those of a list are named "0", "1"
            and so on.
        objective : cvxpy.Minimize, cvxpy.Maximize or cvxpy.Expression, optional
            What to optimise in place of the least `cost`. A bare expression is minimised.

        Returns
        -------
        ProgramSolution
            The optimum, with its rates and duals. Its `cost` is None if the program is infeasible.

        Raises
        ------
        InputError
            If the objective is unbounded, or no solver takes that kind of program.
        """
        added, goal = self._named(constraints), self._goal(objective)
        scaled = {name: Family(row, "added", self._size_of(row)) for name, row in added.items()}
        rows = self._rows(deferred=False)
        rows |= {name: self._zoomed(family.for_solver()) for name, family in scaled.items()}
        unit = self.cost_unit if objective is None else self._unit_of(goal.expr)
        if goal.expr.is_pwl() and all(row.args[0].is_pwl() for row in added.values()):
            unit /= self.slots  # or one message's cost would be below the solver's tolerance
        problem = self._checked(type(goal)(goal.expr / unit), list(rows.values()))
        status, later_rows, make_scheduler = self._optimise(problem, unit)
        changed = bool(added) or objective is not None
        label = f"not certified: {'the program was changed' if changed else 'it has no proof'}"
        found = infeasible = ProgramSolution(
            kind=self.kind,
            status=INFEASIBLE,
            feasible=False,
            label=label,
            classes=self.classes,
            caveats=tuple(self.scenario.route_caveats),
        )
        if status != INFEASIBLE:
            rates = {name: read_only(np.maximum(0.0, getattr(self, name).value)) for name in RATES}
            duals = self._duals(later_rows | rows, {**self.families, **scaled}, unit)
            found = replace(
                infeasible,
                status=status,
                feasible=True,
                cost=float(self.cost.value),
                objective=float(np.asarray(goal.expr.value).item()),
                duals={} if problem.is_mixed_integer() else duals,
                make_scheduler=make_scheduler,
                **rates,
            )
        if changed or self.bound is None:
            return found
        bound = self.bound()
        return self._certified(infeasible if bound.feasible is False else found, bound)

    def _rows(self, deferred: bool) -> dict[str, cp.Constraint]:
        return {name: f.for_solver() for name, f in self.families.items() if f.deferred == deferred}

    def _optimise(self, problem: cp.Problem, unit: float) -> SolverOutcome:
        """`problem` lacks the deferred families, and counts its objective in `unit`."""
        rows = self._rows(deferred=True)
        whole = cp.Problem(problem.objective, [*rows.values(), *problem.constraints])
        return SolverOutcome(solve_directly(whole, f"the {self.kind} program"), rows)

    def __repr__(self) -> str:
        count = sum(variable.size for variable in self.variables.values())
        names = ", ".join(self.families)
        return f"<{self.kind} program of {self.scenario.name}: {count:,} variables; {names}>"

    def overview(self) -> Table:
        rows = [
            {"constraint": name, "rows": None if f.deferred else int(f.constraint.size)}
            | {"meaning": f.meaning}
            for name, f in self.families.items()
        ]
        return Table(f"{self.kind}-constraints", f"The {self.kind} program.", rows)

    @property
    def cost_unit(self) -> float:
        """Solvers' tolerances are absolute, so the smallest class sets the unit, within reason."""
        table = self.scenario.table
        sizes = self.arrivals * (table.drop_weight + table.delay_weight + table.aes_penalty)
        return float(max(sizes[sizes > 0].min(), sizes.max() * 1e-6)) if sizes.any() else 1.0

    def _samples(self, expression: cp.Expression, others: float) -> FloatArray:
        """Its values at a few likely rates, where the user's variables are at `others`."""
        sizes = {id(getattr(self, name)): self.arrivals for name in RATES}
        for sent in self.by_route or ():
            sizes[id(sent)] = self.arrivals[self.scenario.network.route_class]
        draw = np.random.default_rng(0).uniform
        points = [{at: n * draw(0.1, 0.9, len(n)) for at, n in sizes.items()} for _ in range(8)]
        with np.errstate(all="ignore"):
            return np.array([_value_at(expression, rates, others) for rates in points])

    def _size_of(self, row: cp.Constraint) -> FloatArray | None:
        """Of each row's terms, if below 1. A rare class's row would vanish in the tolerance."""
        if not isinstance(row, Equality | Inequality):
            return None
        left, right = (np.abs(self._samples(side, 1.0)).max(axis=0) for side in row.args)
        return _below_one(np.maximum(left, right))

    def _zoomed(self, part: Any) -> Any:
        """The same value, where the variable that cvxpy makes for a maximum is of about 1 too."""
        if isinstance(part, cp.Expression) and part.is_affine():
            return part
        args = [self._zoomed(arg) for arg in part.args]
        if isinstance(part, _HOMOGENEOUS):
            size = _below_one(np.abs(self._samples(part, 1.0)).max(axis=0))
            size = size if all(arg.shape in (part.shape, ()) for arg in args) else size.max()
            return cp.multiply(size, part.copy([arg / size for arg in args]))
        return part.copy(args)

    def _unit_of(self, objective: cp.Expression) -> float:
        """Scales an objective that varies too little with the rates for a solver, or too much."""
        with np.errstate(invalid="ignore"):
            spread = float(np.ptp(self._samples(objective, np.nan)))
        if _MOST_RANGE < spread < np.inf:
            return spread / _MOST_RANGE
        return spread / _LEAST_RANGE if 0 < spread < _LEAST_RANGE else 1.0

    def _goal(self, objective: Objective) -> cp.Minimize | cp.Maximize:
        if isinstance(objective, cp.Minimize | cp.Maximize):
            goal = objective
        elif objective is None or (isinstance(objective, cp.Expression) and objective.is_scalar()):
            goal = cp.Minimize(self.cost if objective is None else objective)
        else:
            raise InputError("the objective must be cp.Minimize or cp.Maximize of one number")
        if not goal.is_dcp():
            raise InputError(
                "the objective is not convex by cvxpy's rules: minimise a convex expression, or "
                "maximise a concave one"
            )
        return goal

    def _named(self, constraints: Constraints) -> dict[str, cp.Constraint]:
        if isinstance(constraints, Mapping):
            named = {str(name): row for name, row in constraints.items()}
        elif isinstance(constraints, Iterable) and not isinstance(constraints, cp.Expression | str):
            named = {str(place): row for place, row in enumerate(constraints)}
        else:
            named = {} if constraints is None else {"0": constraints}
        for name, row in named.items():
            if name in self.families:
                raise InputError(f"the program has a constraint named {name!r}; use another name")
            if not isinstance(row, cp.Constraint):
                raise InputError(
                    f"constraint {name!r} is a {type(row).__name__}; give one comparison of the "
                    "program's expressions, such as lp.aes <= 0.2 * lp.served"
                )
            if not row.is_dcp():
                raise InputError(
                    f"constraint {name!r} is not convex by cvxpy's rules; multiply a ratio out, "
                    "as in lp.aes <= 0.2 * lp.served"
                )
        return named

    def _checked(self, goal: cp.Minimize | cp.Maximize, rows: list[cp.Constraint]) -> cp.Problem:
        """Another program's variables would be free here, and the change would do nothing."""
        written = [f.constraint for f in self.families.values() if "constraint" in vars(f)]
        parts = *written, *(getattr(self, name) for name in RATES)
        problem, own = cp.Problem(goal, rows), {v.id for part in parts for v in part.variables()}
        if any(isinstance(v, OwnVariable) and v.id not in own for v in problem.variables()):
            raise InputError(
                "a constraint or the objective uses the expressions of another program; write it "
                "as a function of the program, and call that with this one"
            )
        for parameter in problem.parameters():
            if parameter.value is None:
                raise InputError(f"the cvxpy parameter {parameter.name()} has no value")
        return problem

    def _duals(
        self, rows: Mapping[str, cp.Constraint], families: Mapping[str, Family], unit: float
    ) -> dict[str, Any]:
        """Undo the scaling, also on the user's own constraint objects. A cone has its own parts."""
        solved = {name: [part.value for part in row.dual_variables] for name, row in rows.items()}
        duals = {}
        for name, values in solved.items():
            for part, value in zip(families[name].constraint.dual_variables, values, strict=True):
                if value is not None:
                    dual = families[name].dual_of(np.asarray(value, np.float64) * unit) + 0.0
                    part.save_value(dual)
                    if len(values) == 1:
                        duals[name] = read_only(dual.copy()) if dual.ndim else float(dual)
        return duals

    def _certified(self, found: ProgramSolution, bound: Bound) -> ProgramSolution:
        """Hold the unchanged LP's answer against the certificate of the kind's own solver."""
        proof = bound.certificate
        if found.cost is None and bound.feasible:
            raise SolverError(f"the solver calls the {self.kind} LP infeasible, but it is not")
        if proof is None or (found.cost is None and proof.claim != "infeasible"):
            return found
        if found.cost is not None:
            room = _AGREEMENT * max(found.cost, small_cost(self.scenario.table, self.arrivals))
            require_below(proof.value, found.cost, room, f"a solution of the {self.kind} LP")
            if found.cost > proof.value + room:
                return replace(found, label=f"not certified: only {proof.value:.7g} is proved")
        return replace(found, certified=True, label="certified", certificate=proof)


def _below_one(size: FloatArray) -> FloatArray:
    return np.where((size > 0) & (size < 1), size, 1.0)


def _value_at(expression: Any, rates: Mapping[int, FloatArray], others: float) -> Any:
    """With these values by id, and `others` for a user's variables; NaN if it needs any more."""
    if id(expression) in rates:
        return rates[id(expression)]
    if isinstance(expression, cp.Constant | cp.Parameter) and expression.value is not None:
        return expression.value
    if type(expression) is cp.Variable:
        return np.full(expression.shape, others)
    if isinstance(expression, Atom):
        parts = [_value_at(part, rates, others) for part in expression.args]
        if not any(np.isnan(np.sum(part)) for part in parts):
            return expression.numeric(parts)
    return np.full(expression.shape, np.nan)
