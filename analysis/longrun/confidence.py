"""Intervals that hold together."""

from dataclasses import replace

import numpy as np

from lyapunov_qkd.estimates import Estimate


def joint_confidence(level: float, intervals: int) -> float:
    """The confidence for each of several intervals to all hold, but for `level` (Bonferroni)."""
    return 1 - level / max(1, intervals)


def at_confidence(found: Estimate, confidence: float) -> Estimate:
    """The same runs' interval at another confidence. An exact value stays as it is."""
    from scipy.special import stdtrit

    if found.runs < 2:
        return found
    wanted, given = stdtrit(found.runs - 1, (1 + np.array([confidence, found.confidence])) / 2)
    low, high = (
        found.mean + (np.array([found.low, found.high]) - found.mean) * wanted / given
    ).tolist()
    return replace(found, low=low, high=high, confidence=confidence)
