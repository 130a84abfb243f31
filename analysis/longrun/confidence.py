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
    half = float(found.half_width * wanted / given)
    return replace(found, low=found.mean - half, high=found.mean + half, confidence=confidence)
