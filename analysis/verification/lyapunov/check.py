"""Checking a Lyapunov function: E[L' - L + V cost | state] <= bound, in every reachable state.

Where that holds with a constant bound on a finite chain, summing it over the slots gives
J <= bound / V, since L is bounded there. L need not be positive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import stats

from analysis.chains.chain import Chain, build_chain
from analysis.chains.errors import NoFiniteChain, NotMarkov
from analysis.chains.paths import SamplePath, ShortestPaths
from analysis.chains.proofs import rounded_up, weight_of
from analysis.chains.solving import drift
from analysis.verification.lyapunov.sampling import Stop, over_visits
from analysis.verification.lyapunov.states import ChainState, DebtsLeftOut, StateTable
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import Table, Tabulated
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.schedulers.user_files import load_function
from oracle.fluid.solve import fluid_bound

StateFunction: TypeAlias = Callable[[ChainState], float]
Bound: TypeAlias = float | StateFunction | None
_Method: TypeAlias = Literal["exact", "truncated", "sampled"]
_ROUNDING = 1e-10  # of the bound and the cost
_SUM_ROUNDING = 1e-14  # of the changes in L, whose mean may be far smaller than they are
_LEVEL = 0.01  # the most chance that drawn outcomes make a true bound fail


@dataclass(frozen=True, eq=False)
class LyapunovCheck(Tabulated):
    """What ``E[L' - L + V cost | state]`` comes to in the states that were checked.

    The bounds, the excess and the standard error are in the unit of L.

    Attributes
    ----------
    method : {"exact", "truncated", "sampled"}
        The states are all the reachable ones, those whose debt U stays under a limit, or some that
        one run visited. Only "exact" is a proof.
    states : int
        How many were checked.
    V : float
        The weight of the cost.
    least_bound : float
        The greatest value in any checked state, and so the least constant bound that holds there.
    least_B : float or None
        ``least_bound - V J_fluid``. None if the fluid LP is infeasible.
    holds : bool or None
        Whether the given bound holds in those states. None without one, or if noise leaves it open.
    excess : float or None
        How far the value passes the given bound in the worst state.
    worst_state : ChainState
        Where the excess is greatest or, without a bound, the value.
    path : SamplePath
        The slots from the start to that state. It is a shortest way, unless the states were
        sampled.
    standard_error : float
        That of the worst state's value, where the slot's outcomes were drawn; otherwise 0.
    why_sampled : str or None
        Why the states could not be listed.

    See Also
    --------
    check_lyapunov
    """

    method: _Method
    states: int
    V: float
    least_bound: float
    least_B: float | None
    holds: bool | None
    excess: float | None
    worst_state: ChainState
    path: SamplePath
    standard_error: float = 0.0
    why_sampled: str | None = None

    @property
    def proved(self) -> bool:
        """Whether the bound, or without one `least_bound`, holds in every reachable state."""
        return self.method == "exact" and self.holds is not False

    @property
    def cost_bound(self) -> float | None:
        """least_bound / V, if that is a proved bound on the long-run cost."""
        return self.least_bound / self.V if self.method == "exact" and self.V > 0 else None

    def overview(self) -> Table:
        bounds = {"Least bound": self.least_bound, "Least B": self.least_B}
        bounds["Long-run cost at most"] = self.cost_bound
        cells = {"Method": self.method, "States": f"{self.states:,}", "V": f"{self.V:.6g}"}
        cells |= {name: rounded_up(value) for name, value in bounds.items() if value is not None}
        if self.excess is not None:
            cells["Your bound"] = {True: "holds", False: "fails", None: "open"}[self.holds]
            cells["Most excess over it"] = f"{self.excess:.6g}"
        cells["Worst state"] = f"{self.worst_state!r}; it can start slot {len(self.path):,}"
        if self.standard_error:
            cells["Standard error there"] = f"{self.standard_error:.2g}"
        rows = [{"Quantity": name, "Value": value} for name, value in cells.items()]
        caption = "The bound on E[L' - L + V cost | state], which is B + V J_fluid"
        return Table("lyapunov", caption, rows)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"proved": self.proved, "cost_bound": self.cost_bound}


def check_lyapunov(
    source: ScenarioLike,
    policy: Policy,
    function: StateFunction | str,
    *,
    V: float | None = None,
    bound: Bound | str = None,
    max_states: int | None = None,
    debt_limit: float | Sequence[float] | None = None,
    seed: int = 0,
) -> LyapunovCheck:
    """Check ``E[L' - L + V cost | state] <= bound`` in every reachable state, or in visited ones.

    If that holds in every state of a finite chain with a constant bound, then J <= bound / V.

    Parameters
    ----------
    source : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policy : str, Scheduler or type
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    function : callable or str
        L, which takes a state and returns a number; or ``FILE.py:NAME``. A state has `store_bits`,
        `empty_bits`, `queue`, `ages`, `virtual_queue`, `phases`, `scheduler` and `scenario`.
    V : float, optional
        The weight of the cost. By default the scheduler's parameter V, or else 1. It does not set
        that parameter.
    bound : float, callable or str, optional
        A number, a function of the state, or ``FILE.py:NAME``. Leave it out to get the least
        constant that works.
    max_states : int, optional
        As in `chain_values`. With more states than this, some that one run visits are checked.
    debt_limit : float or sequence of float, optional
        Where to cut the debt U off, in messages, as in `chain_values`.
    seed : int, default 0
        The seed of that run.

    Returns
    -------
    LyapunovCheck
        Whether the bound holds, and the worst state.

    Examples
    --------
    >>> from analysis import check_lyapunov
    >>> def L(state):
    ...     return 0.5 * state.empty_bits + 2 * state.queue.sum()
    >>> check = check_lyapunov("tiny", "priority", L, V=1, bound=3)
    >>> check.proved, check.states
    (True, 148)
    """
    scenario, scheduler = load_scenario(source), get_scheduler(policy)
    function = load_function(function) if isinstance(function, str) else function
    bound = load_function(bound) if isinstance(bound, str) else bound
    V = weight_of(scheduler.resolved(scenario).parameters, V)
    if not callable(function):
        raise InputError(f"{function!r} is no function; write `def L(state): return ...`")
    if not (bound is None or callable(bound) or np.isfinite(bound)):
        raise InputError(f"bound = {bound}: give a finite number or a function of the state")

    def on_chain(with_debts: bool) -> LyapunovCheck:
        limits: dict[str, Any] = {"max_states": max_states, "debt_limit": debt_limit}
        chain = build_chain(scenario, scheduler, **limits, with_debts=with_debts)
        return check_values(chain, _evaluate(function, StateTable.of(chain)), V, bound)

    try:
        try:
            return on_chain(with_debts=False)
        except DebtsLeftOut:
            return on_chain(with_debts=True)
    except NotMarkov:
        raise
    except NoFiniteChain as error:
        why_sampled = str(error)
    visits = over_visits(scenario, scheduler, seed, partial(_at_a_stop, function, V, bound))
    measured = np.array([numbers for (numbers, _), _ in visits])
    found = _conclude("sampled", measured, lambda n: (visits[n][0][1], visits[n][1]), V, bound)
    return replace(found, why_sampled=why_sampled)


def check_values(chain: Chain, values: FloatArray, V: float, bound: Bound) -> LyapunovCheck:
    """The check for a function that has these `values` in the chain's states."""
    table, paths = StateTable.of(chain), ShortestPaths(chain)
    inside, penalty = paths.states_inside(), V * chain.costs
    found, allowed = drift(chain.transitions, values) + penalty, _allowed(bound, table)
    changes = chain.expected(np.abs(values[chain.target] - values[chain.source]))
    rounding, noise = _rounding(allowed, penalty, changes), np.zeros(len(chain))

    def locate(row: int) -> tuple[ChainState, SamplePath]:
        state = int(inside[row])
        return ChainState(table, state), paths.along(paths.moves_to(state))

    measured = np.column_stack([found, allowed, noise, rounding])[inside]
    return _conclude("truncated" if chain.truncated else "exact", measured, locate, V, bound)


def _at_a_stop(
    function: StateFunction,
    V: float,
    bound: Bound,
    stop: Stop,
    states: StateTable,
    costs: FloatArray,
) -> tuple[list[float], ChainState]:
    values, here = _evaluate(function, states), states.only(0)
    changes, allowed = values[1:] - values[0], _allowed(bound, here)[0]
    steps = changes + V * costs
    error = steps.std(ddof=1) / np.sqrt(len(steps)) if stop.drawn else 0.0
    rounding = _rounding(allowed, V * (stop.probs @ costs), stop.probs @ np.abs(changes))
    return [stop.probs @ steps, allowed, error, rounding], ChainState(here, 0)


def _conclude(
    method: _Method,
    measured: FloatArray,
    locate: Callable[[int], tuple[ChainState, SamplePath]],
    V: float,
    bound: Bound,
) -> LyapunovCheck:
    """A row of `measured` has a state's value, its bound, its standard error and its rounding."""
    found, allowed, errors, roundings = measured.T
    excess = found - allowed
    over = excess - roundings
    fails = over > stats.norm.isf(_LEVEL / len(found)) * errors
    worst = int(np.where(fails | ~fails.any(), excess, -np.inf).argmax())
    holds = False if fails.any() else None if (over > 0).any() else True
    (state, path), least = locate(worst), float(found.max())
    fluid = fluid_bound(state.scenario).cost
    return LyapunovCheck(
        method=method,
        states=len(found),
        V=V,
        least_bound=least,
        least_B=None if fluid is None else least - V * fluid,
        holds=None if bound is None else holds,
        excess=None if bound is None else float(excess[worst]),
        worst_state=state,
        path=path,
        standard_error=float(errors[worst]),
    )


def _rounding(allowed: Any, penalty: Any, changes: Any) -> Any:
    """It scales with L, V and the bound, so that their unit cannot decide a check."""
    return _ROUNDING * (np.abs(allowed) + penalty) + _SUM_ROUNDING * changes


def _allowed(bound: Bound, table: StateTable) -> FloatArray:
    if callable(bound):
        return _evaluate(bound, table)
    return np.full(len(table.rows), bound or 0.0, np.float64)


def _evaluate(function: StateFunction, table: StateTable) -> FloatArray:
    name, values = getattr(function, "__name__", "the function"), np.empty(len(table.rows))
    for index in range(len(values)):
        state = ChainState(table, index)
        try:
            value = function(state)
        except DebtsLeftOut:
            raise
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            raise InputError(f"{name} fails in the state {state!r}: {problem}") from error
        number = value[()] if isinstance(value, np.ndarray) else value
        if not (isinstance(number, Real | np.bool_) and abs(number) < 1e300):
            problem = "it must return one finite number"
            raise InputError(f"{name} returns {value!r} in the state {state!r}; {problem}")
        values[index] = number
    return values
