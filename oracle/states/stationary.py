"""The recurrent classes of a sparse Markov chain, and the stationary distribution within each.

The chain may be periodic. A *leak*, a discount of 1 - leak just below 1, makes I - P regular.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lyapunov_qkd.arrays import FloatArray, IntArray

TRANSIENT = -1
MOST_IMBALANCE = 1e-12  # total of |x P - x| for a distribution x to count as stationary
_WIDEST_BAND = 400  # diagonals; up to here a dense band is quicker than sparse factors
_MOST_BAND_ENTRIES = 120_000_000


def recurrent_labels(transitions: Any) -> IntArray:
    """Each state's recurrent class, numbered from 0, or else `TRANSIENT`."""
    count, label = connected_components(transitions, connection="strong")
    origin = np.repeat(label, np.diff(transitions.indptr))
    closed = np.ones(count, np.bool_)
    closed[origin[origin != label[transitions.indices]]] = False
    return np.asarray(np.where(closed, closed.cumsum() - 1, TRANSIENT)[label])


def leaky_factors(transitions: Any, leak: float, places: IntArray | None = None) -> Any:
    """The LU factors of I - (1 - leak) P. Its dominant diagonal needs no pivoting.

    `places` is an order of the states in which P may be a narrow band.
    """
    if places is not None:
        rows = np.repeat(places, np.diff(transitions.indptr))
        reach = places[transitions.indices] - rows
        width = reach.max(initial=0) - reach.min(initial=0)
        if width <= min(_WIDEST_BAND, _MOST_BAND_ENTRIES / len(places)):
            return _BandFactors(rows, reach, (leak - 1) * transitions.data, places)
    matrix = sparse.eye_array(transitions.shape[0]) - (1 - leak) * transitions
    return splu(sparse.csc_array(matrix), diag_pivot_thresh=0.0)


class _BandFactors:
    """Of I plus `entries`. LAPACK gets the transpose, in which it finds no rows to swap."""

    def __init__(
        self, rows: IntArray, reach: IntArray, entries: FloatArray, places: IntArray
    ) -> None:
        self.places, self.order = places, np.argsort(places)
        self.widths = int(reach.max(initial=0)), -int(reach.min(initial=0))
        diagonal = sum(self.widths)
        band = np.zeros((len(places), diagonal + self.widths[0] + 1))
        band[rows, diagonal + reach] = entries
        band[:, diagonal] += 1
        self.band, self.pivots, _ = dgbtrf(band.T, *self.widths, overwrite_ab=True)

    def solve(self, right: FloatArray, trans: str = "N") -> FloatArray:
        found, _ = dgbtrs(self.band, *self.widths, right[self.order], self.pivots, trans == "N")
        return np.asarray(found[self.places])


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
