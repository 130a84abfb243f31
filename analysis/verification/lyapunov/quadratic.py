"""Finding the quadratic Lyapunov function that proves the least bound on a scheduler's cost.

The LP that `find_lyapunov` states is solved on some states, and those that break the solution are
added until none does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import cvxpy as cp
import numpy as np

from analysis.chains.chain import Chain, build_chain
from analysis.chains.paths import ShortestPaths
from analysis.chains.proofs import rounded_up
from analysis.chains.solving import drift
from analysis.verification.lyapunov.check import LyapunovCheck, check_values
from analysis.verification.lyapunov.states import ChainState, StateTable
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.display.tables import Table, Tabulated
from lyapunov_qkd.errors import SolverError, TooLargeError
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.schedulers.registry import Policy
from oracle.solving.highs import solve

_MOST_VARIABLES = 20
_STATES_PER_ROUND = 500
_MOST_ROUNDS = 60
_TOLERANCE = 1e-7  # relative to the dearest state's cost


@dataclass(frozen=True)
class Quadratic:
    """A Lyapunov function. `terms` maps one or two of a state's `variables` to a coefficient."""

    terms: Mapping[tuple[str, ...], float]
    by_age: bool = True

    def __call__(self, state: ChainState) -> float:
        if any(name.startswith("U[") for names in self.terms for name in names):
            _ = state.virtual_queue
        values = state.variables(self.by_age)
        products = (np.prod([values.get(name, 0.0) for name in names]) for names in self.terms)
        return float(np.dot(list(products), list(self.terms.values())))


@dataclass(frozen=True, eq=False)
class LyapunovSearch(Tabulated):
    """The quadratic Lyapunov function that gives the least bound on a scheduler's cost.

    Attributes
    ----------
    function : Quadratic
        L, which takes a state. Its `terms` map one or two variables' names to a coefficient.
    check : LyapunovCheck
        Its check in every state, with V = 1.
    cost : float
        The chain's own long-run cost per slot.

    See Also
    --------
    find_lyapunov
    """

    function: Quadratic
    check: LyapunovCheck
    cost: float

    @property
    def cost_bound(self) -> float | None:
        """The bound on the long-run cost that the function proves; None on a truncated chain."""
        return self.check.cost_bound

    def overview(self) -> Table:
        bound = rounded_up(self.check.least_bound)
        proves = f"proves a cost of at most {bound}"
        if self.cost_bound is None:
            proves = f"gives {bound} on the truncated chain, which is no proof"
        terms = self.function.terms.items()
        rows = [{"Term": _product(names), "Coefficient": weight} for names, weight in terms]
        return Table("quadratic", f"This L {proves}; the chain's cost is {self.cost:.6g}", rows)

    def to_dict(self) -> dict[str, Any]:
        terms = [{"variables": k, "coefficient": v} for k, v in self.function.terms.items()]
        return {"terms": terms} | {n: getattr(self, n) for n in ("cost", "cost_bound", "check")}


def _product(names: tuple[str, ...]) -> str:
    return f"{names[0]}²" if names[1:] == names[:1] else " · ".join(names)


def find_lyapunov(
    source: ScenarioLike,
    policy: Policy,
    *,
    max_states: int | None = None,
    debt_limit: float | Sequence[float] | None = None,
) -> LyapunovSearch:
    """Find the quadratic Lyapunov function that proves the least bound on a scheduler's cost.

    Parameters
    ----------
    source : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    policy : str, Scheduler or type
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    max_states : int, optional
        Give up beyond this many states. By default 300,000, or 20,000 for a scheduler that is not
        compiled.
    debt_limit : float or sequence of float, optional
        Where to cut the debt U off, in messages, for all classes or for each. By default the limits
        grow until U passes them in at most one slot in a million.

    Returns
    -------
    LyapunovSearch
        The function, and the bound on the cost per slot that it proves.

    Raises
    ------
    NoFiniteChain
        If the states cannot be listed.

    Notes
    -----
    L is a weighted sum of the state's variables and their products in pairs. The weights solve::

        minimise    g
        subject to  cost(s) + E[L' - L | s] <= g     in every state s

    The bound comes from checking L in every state, so it does not rest on the solver.

    Examples
    --------
    >>> from analysis import find_lyapunov
    >>> best = find_lyapunov("tiny", "priority")
    >>> round(best.cost, 3), round(best.cost_bound, 3)
    (0.799, 1.427)
    """
    return best_quadratic(build_chain(source, policy, max_states=max_states, debt_limit=debt_limit))


def best_quadratic(chain: Chain) -> LyapunovSearch:
    """`find_lyapunov` on a chain that has been built."""
    variables, by_age = _varying(chain)
    columns = list(variables.values())
    products = [(i,) for i in range(len(columns))] + [
        (i, j)
        for i, j in combinations_with_replacement(range(len(columns)), 2)
        if i != j or len(np.unique(columns[i])) > 2  # else the square adds nothing
    ]

    def term(product: tuple[int, ...], states: Any = slice(None)) -> FloatArray:
        return np.asarray(np.prod([columns[i][states] for i in product], axis=0))

    def term_drifts(states: IntArray) -> FloatArray:
        rows = chain.transitions[states]
        own = np.repeat(states, np.diff(rows.indptr))
        steps = np.array([term(p, rows.indices) - term(p, own) for p in products]).T
        return np.add.reduceat(rows.data[:, None] * steps, rows.indptr[:-1])

    inside = ShortestPaths(chain).states_inside()
    chosen = np.random.default_rng(0).permutation(inside)[:_STATES_PER_ROUND]
    weights, values = np.zeros(len(products)), np.zeros(len(chain))
    for _ in range(_MOST_ROUNDS if products else 0):
        weights, bound = _solve(term_drifts(chosen), chain.costs[chosen])
        values = sum((w * term(p) for w, p in zip(weights, products, strict=True)), 0 * chain.costs)
        excess = (chain.costs + drift(chain.transitions, values) - bound)[inside]
        too_high = excess > _TOLERANCE * chain.costs.max()
        broken = np.flatnonzero(too_high & ~np.isin(inside, chosen))
        if not len(broken):
            break
        # The worst states are often neighbours, so an even spread of the others is added too.
        ranked, half = broken[np.argsort(-excess[broken])], _STATES_PER_ROUND // 2
        chosen = np.union1d(chosen, inside[[*ranked[:half], *ranked[:: 1 + len(ranked) // half]]])
    else:
        if products:
            raise SolverError(f"the LP for a quadratic L did not settle in {_MOST_ROUNDS} rounds")
    names, weighted = list(variables), zip(products, weights.tolist(), strict=True)
    terms = {tuple(names[i] for i in product): weight for product, weight in weighted if weight}
    check = check_values(chain, values, 1.0, None)
    return LyapunovSearch(Quadratic(terms, by_age), check, float(chain.shares @ chain.costs))


def _varying(chain: Chain) -> tuple[dict[str, FloatArray], bool]:
    """The variables that differ between states, with the queues by age unless that is too many."""
    for by_age in True, False:
        every = StateTable.of(chain).variables(by_age).items()
        varying = {k: v for k, v in every if np.isfinite(v).all() and np.ptp(v) > 0}
        if len(varying) <= _MOST_VARIABLES:
            return varying, by_age
    raise TooLargeError(
        f"the state has {len(varying)} variables, and a quadratic L is searched for over at most "
        f"{_MOST_VARIABLES}; write a function of your own"
    )


def _solve(drifts: FloatArray, costs: FloatArray) -> tuple[FloatArray, float]:
    """The LP on some states, with each column scaled to 1 since HiGHS's tolerances are absolute."""
    sizes, unit = np.abs(drifts).max(axis=0), float(costs.max()) or 1.0
    scales = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 1e-12)
    weights, bound = cp.Variable(len(sizes)), cp.Variable(nonneg=True)
    in_every_state = costs / unit + (drifts * scales) @ weights <= bound
    solve(cp.Problem(cp.Minimize(bound), [in_every_state]), "the LP for a quadratic L")
    kept = np.where(np.abs(weights.value) > 1e-10, weights.value, 0.0)
    return kept * scales * unit, float(bound.value) * unit
