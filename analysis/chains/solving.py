"""The long run of a finite Markov chain, periodic or not, with any number of recurrent classes.

Within a class, pi is the stationary distribution, and h solves Poisson's equation h + g = c + P h.
For any h at all, g = pi c lies between the least and the greatest element of c + P h - h. That
range is computed from the solution, so a chain that rounding has spoilt is refused.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from analysis.chains.errors import NoFiniteChain
from lyapunov_qkd.arrays import FloatArray, IntArray

_TOLERANCE = 1e-7  # of the cost, relative to the dearest state
_SHIFT = 1e-12  # makes I - P regular
_QUICK_FACTORS, _MOST_FACTORS = 1e10, 1e12  # the work of banded elimination
_MOST_PRODUCTS = 3e9  # multiplications in one iterative solve


@dataclass(frozen=True, eq=False)
class RecurrentClass:
    """A run ends up in these `states` with `probability`, and then spends `shares` of its slots in
    each. Its mean cost is within `cost_error` of the one that the shares give."""

    states: IntArray
    probability: float
    shares: FloatArray
    cost_error: float


def recurrent_classes(
    transitions: Any, start: FloatArray, costs: FloatArray
) -> tuple[RecurrentClass, ...]:
    """`transitions` is a sparse P, `start` the law of the first state, and `costs` c."""
    count, label = csgraph.connected_components(transitions, connection="strong")
    source = np.repeat(label, np.diff(transitions.indptr))
    closed = np.ones(count, np.bool_)
    closed[source[source != label[transitions.indices]]] = False
    entering = np.ones(count)
    if closed.sum() > 1:
        entering = np.bincount(label, _first_entries(transitions, start, ~closed[label]), count)
    order = np.argsort(label, kind="stable")
    ends = np.searchsorted(label[order], np.arange(count + 1))
    found = []
    for k in np.flatnonzero(closed):
        states = order[ends[k] : ends[k + 1]]
        shares, error = _stationary(transitions[states][:, states], costs[states])
        found.append(RecurrentClass(states, float(entering[k]), shares, error))
    return tuple(found)


def _first_entries(transitions: Any, start: FloatArray, transient: Any) -> FloatArray:
    """The probability that each state is the first recurrent one of a run."""
    entries = np.where(transient, 0.0, start)
    if transient.any():
        leaving = transitions[transient]
        inner = leaving[:, transient]
        if _elimination_work(inner) > _MOST_FACTORS:
            raise NoFiniteChain("too many states before a run settles in a recurrent class")
        try:
            visits = _factors(inner, 0.0).solve(start[transient], trans="T")
        except RuntimeError:  # singular to working precision
            visits = np.zeros(inner.shape[0])
        entries += np.where(transient, 0.0, visits @ leaving)
    if not abs(entries.sum() - 1) < 1e-8:
        raise NoFiniteChain("a run takes too long to settle for its chain to be solved accurately")
    return np.asarray(entries / entries.sum())


def _stationary(transitions: Any, costs: FloatArray) -> tuple[FloatArray, float]:
    for shares, bias in _attempts(transitions, costs):
        shares = shares.clip(min=0.0) / shares.clip(min=0.0).sum()
        error = float(np.abs(costs + _drift(transitions, bias) - shares @ costs).max())
        balanced = np.abs(shares @ transitions - shares).sum() < 1e-11
        if balanced and error <= _TOLERANCE * np.abs(costs).max() + 1e-300:
            return shares, error
    raise NoFiniteChain(
        f"its chain of {len(costs):,} states mixes too slowly to be solved accurately"
    )


def _drift(transitions: Any, values: FloatArray) -> FloatArray:
    """P h - h, summed over differences, which rounds far less where h is large."""
    steps = values[transitions.indices] - np.repeat(values, np.diff(transitions.indptr))
    return np.add.reduceat(transitions.data * steps, transitions.indptr[:-1])


def _attempts(transitions: Any, costs: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Long, thin chains factorise quickly; wide ones mix quickly, which suits iteration."""
    if len(costs) == 1:
        yield np.ones(1), np.zeros(1)
    work = _elimination_work(transitions)
    if work > _QUICK_FACTORS:
        yield _by_iteration(transitions, costs)
    if work <= _MOST_FACTORS:
        yield _by_factors(transitions, costs)


def _elimination_work(transitions: Any) -> float:
    pattern = sparse.csr_array(transitions + transitions.T + sparse.eye_array(transitions.shape[0]))
    place = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return float((widths.astype(np.float64) ** 2).sum())


def _factors(transitions: Any, shift: float) -> Any:
    matrix = sparse.csc_array((1 + shift) * sparse.eye_array(transitions.shape[0]) - transitions)
    return linalg.splu(matrix, diag_pivot_thresh=0.0)  # a dominant diagonal needs no pivoting


def _by_factors(transitions: Any, costs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Inverse iteration, which unlike fixing one state's share cannot overflow."""
    factors, shares = _factors(transitions, _SHIFT), np.full(len(costs), 1 / len(costs))
    for _ in range(30):
        before, shares = shares, factors.solve(shares, trans="T")
        shares /= shares.sum()
        if np.abs(shares - before).sum() < 1e-14:
            break
    bias = np.zeros(len(costs))
    for _ in range(5):
        residual = costs + _drift(transitions, bias)
        bias += factors.solve(residual - shares @ residual)
        bias -= shares @ bias
    return shares, bias


def _by_iteration(transitions: Any, costs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """BiCGSTAB on I - P + 1 u, which is regular for any distribution u."""
    size, backwards = len(costs), sparse.csr_array(transitions.T)

    def solve(product: Any, right: FloatArray) -> FloatArray:
        operator = linalg.LinearOperator((size, size), product, dtype=float)
        steps = int(_MOST_PRODUCTS / (transitions.nnz + 10 * size) / 2)
        found = right.copy()  # from 0 the first residual is an eigenvector, and the method stalls
        for _ in range(3):  # each pass removes the rounding of the one before
            residual = right - product(found)
            if not (scale := np.linalg.norm(residual)) > 1e-14 * np.linalg.norm(found):
                break
            with np.errstate(all="ignore"):
                step, status = linalg.bicgstab(operator, residual / scale, rtol=1e-7, maxiter=steps)
            if status > 0 or not np.isfinite(step).all():
                break
            found += scale * step
        return found

    shares = solve(lambda x: x - backwards @ x + x.sum() / size, np.full(size, 1 / size))
    return shares, solve(lambda h: h - transitions @ h + h.mean(), costs)
