"""The long run of a finite Markov chain, periodic or not, with any number of recurrent classes.

Within a class, pi is the stationary distribution, and h solves Poisson's equation h + g = c + P h.
For any h at all, g = pi c lies between the least and the greatest element of c + P h - h. That
range is computed from the solution, so a chain that rounding has spoilt is refused.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from analysis.chains.errors import NoFiniteChain
from lyapunov_qkd.arrays import FloatArray, IntArray
from oracle.states.stationary import TRANSIENT, leaky_factors, recurrent_labels, stationary_shares

_TOLERANCE = 1e-7  # of a mean, relative to the quantity's greatest value
_LEAK, _MOST_SOLVES = 1e-12, 30
_QUICK_FACTORS, _MOST_FACTORS = 1e10, 1e12  # the work of banded elimination
_MOST_PRODUCTS = 3e9  # multiplications in one iterative solve
_Solution = tuple[FloatArray, Callable[[FloatArray], FloatArray]]  # pi, and h for a given c


@dataclass(frozen=True, eq=False)
class RecurrentClass:
    """A run ends up in these `states` with `probability`, and then spends `shares` of its slots in
    each. The long-run mean of each checked quantity is within `errors` of `means`."""

    states: IntArray
    probability: float
    shares: FloatArray
    means: FloatArray
    errors: FloatArray


def recurrent_classes(
    transitions: Any, start: FloatArray, checked: FloatArray
) -> tuple[RecurrentClass, ...]:
    """`transitions` is a sparse P, `start` the law of the first state, and each column of
    `checked` a c."""
    labels = recurrent_labels(transitions)
    count, transient = labels.max() + 1, labels == TRANSIENT
    entries = _first_entries(transitions, start, transient) if count > 1 else None
    order = np.argsort(labels, kind="stable")
    found = []
    for states in np.split(order, np.searchsorted(labels[order], np.arange(count)))[1:]:
        probability = 1.0 if entries is None else float(entries[states].sum())
        solved = _stationary(transitions[states][:, states], checked[states])
        found.append(RecurrentClass(states, probability, *solved))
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
            visits = leaky_factors(inner, 0.0).solve(start[transient], trans="T")
        except RuntimeError:  # singular to working precision
            visits = np.zeros(inner.shape[0])
        entries += np.where(transient, 0.0, visits @ leaving)
    if not abs(entries.sum() - 1) < 1e-8:
        raise NoFiniteChain("a run takes too long to settle for its chain to be solved accurately")
    return np.asarray(entries / entries.sum())


def _stationary(transitions: Any, checked: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    for shares, poisson in _attempts(transitions):
        shares = shares.clip(min=0.0) / shares.clip(min=0.0).sum()
        if not np.abs(shares @ transitions - shares).sum() < 1e-11:
            continue
        means, errors = shares @ checked, []
        for column, mean in zip(checked.T, means, strict=True):
            errors.append(np.abs(column + drift(transitions, poisson(column)) - mean).max())
            if not errors[-1] <= _TOLERANCE * np.abs(column).max():
                break
        else:
            return shares, means, np.array(errors)
    raise NoFiniteChain(
        f"its chain of {len(checked):,} states mixes too slowly to be solved accurately"
    )


def drift(transitions: Any, values: FloatArray) -> FloatArray:
    """P h - h, summed over differences, which rounds far less where h is large."""
    steps = values[transitions.indices] - np.repeat(values, np.diff(transitions.indptr))
    return np.add.reduceat(transitions.data * steps, transitions.indptr[:-1])


def _attempts(transitions: Any) -> Iterator[_Solution]:
    """Long, thin chains factorise quickly; wide ones mix quickly, which suits iteration."""
    if transitions.shape[0] == 1:
        yield np.ones(1), np.zeros_like
    work = _elimination_work(transitions)
    if work > _QUICK_FACTORS:
        yield _by_iteration(transitions)
    if work <= _MOST_FACTORS:
        yield _by_factors(transitions)


def _elimination_work(transitions: Any) -> float:
    pattern = sparse.csr_array(transitions + transitions.T + sparse.eye_array(transitions.shape[0]))
    place = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return float((widths.astype(np.float64) ** 2).sum())


def _by_factors(transitions: Any) -> _Solution:
    size, factors = transitions.shape[0], leaky_factors(transitions, _LEAK)
    one_class = np.zeros(size, np.int64)
    shares, _ = stationary_shares(transitions, factors, one_class, _MOST_SOLVES, rare=True)

    def poisson(costs: FloatArray) -> FloatArray:
        bias, residual = np.zeros(size), costs
        for _ in range(5):
            bias += factors.solve(residual - shares @ residual)
            bias -= shares @ bias
            residual = costs + drift(transitions, bias)
            if np.ptp(residual) <= 1e-11 * np.abs(costs).max():
                break
        return bias

    return shares, poisson


def _by_iteration(transitions: Any) -> _Solution:
    """BiCGSTAB on I - P + 1 u, which is regular for any distribution u."""
    size, backwards = transitions.shape[0], sparse.csr_array(transitions.T)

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
    return shares, partial(solve, lambda h: h - transitions @ h + h.mean())
