"""The recurrent classes of a sparse Markov chain, and the stationary distribution within each.

The chain may be periodic. A *leak*, a discount of 1 - leak just below 1, makes I - P regular.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lyapunov_qkd.arrays import FloatArray, IntArray

TRANSIENT = -1
MOST_IMBALANCE = 1e-12  # total of |x P - x| for a distribution x to count as stationary


def recurrent_labels(transitions: Any) -> IntArray:
    """Each state's recurrent class, numbered from 0, or else `TRANSIENT`."""
    count, label = connected_components(transitions, connection="strong")
    origin = np.repeat(label, np.diff(transitions.indptr))
    closed = np.ones(count, np.bool_)
    closed[origin[origin != label[transitions.indices]]] = False
    return np.asarray(np.where(closed, closed.cumsum() - 1, TRANSIENT)[label])


def leaky_factors(transitions: Any, leak: float) -> Any:
    """The LU factors of I - (1 - leak) P. Its dominant diagonal needs no pivoting."""
    matrix = sparse.eye_array(transitions.shape[0]) - (1 - leak) * transitions
    return splu(sparse.csc_array(matrix), diag_pivot_thresh=0.0)


def stationary_shares(
    transitions: Any, factors: Any, labels: IntArray, most_steps: int, *, rare: bool = False
) -> tuple[FloatArray, float]:
    """The shares within every recurrent class, and the greatest imbalance of a class.

    This is inverse iteration, which unlike fixing one state's share cannot overflow. With `rare` it
    goes on until even the smallest shares have settled, which takes longest.
    """
    recurrent = labels != TRANSIENT
    own, shares = labels[recurrent], recurrent.astype(np.float64)
    for step in range(most_steps):
        before, shares = shares, factors.solve(shares, trans="T").clip(min=0.0) * recurrent
        shares[recurrent] /= np.bincount(own, shares[recurrent])[own]
        imbalance = np.bincount(own, np.abs(shares @ transitions - shares)[recurrent]).max()
        settled = not rare or (np.abs(shares - before) <= 1e-10 * shares + 1e-300).all()
        if step and settled and imbalance <= MOST_IMBALANCE:
            break
    return shares, float(imbalance)
