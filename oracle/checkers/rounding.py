"""Rounding that is directed against a claim.

One floating-point operation errs by at most u = 2^-53 of its result. Sums, products and minima of
numbers that are not negative cannot cancel, so after n roundings the relative error is at most
about n u (Higham, Accuracy and Stability of Numerical Algorithms, lemma 3.1). The checkers keep
such sums apart, widen each by that much, and subtract them as exact fractions.
"""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from lyapunov_qkd.arrays import FloatArray

UNIT = 2.0**-53
UNDERFLOW = 1e-300  # more than all the errors of results too small for the relative bound


def sum_at_least(terms: Iterable[float], roundings: int) -> Fraction:
    """Not above the true sum of terms >= 0, each of which was rounded so many times."""
    total = Fraction(math.fsum(terms)) * (1 - (roundings + 1) * Fraction(UNIT))
    return max(Fraction(0), total - Fraction(UNDERFLOW))


def sum_at_most(terms: Iterable[float], roundings: int) -> Fraction:
    """Not below the true sum of terms >= 0. They must not come from a product that underflows."""
    return Fraction(math.fsum(terms)) / (1 - (roundings + 1) * Fraction(UNIT))


def shrunk(values: FloatArray, roundings: int) -> FloatArray:
    """Not above the true values >= 0, each of which was rounded so many times."""
    return np.maximum(0.0, values * (1 - 2 * (roundings + 1) * UNIT) - UNDERFLOW)


def down(values: FloatArray) -> FloatArray:
    """Not above the true result of one operation, of any sign, or the least of several such."""
    return np.nextafter(values, -np.inf)


def up(values: FloatArray) -> FloatArray:
    return np.nextafter(values, np.inf)


def mean_error(size: FloatArray, terms: int) -> FloatArray:
    """The most by which sum p (a - b) is off, where `size` is sum p |a - b| over so many terms.

    It covers the sum's own rounding, and that of reading and normalising the probabilities p.
    """
    return size * (2 * (terms + 8) * UNIT) + UNDERFLOW


def float_below(value: Fraction) -> float:
    nearest = float(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)
