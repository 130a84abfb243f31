"""Turning segment prices into a certificate."""

from typing import Literal

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.trace import Trace
from oracle.checkers.hindsight import prove
from oracle.results.certificate import Certificate, build_certificate


def certify(
    trace: Trace,
    claim: Literal["lower-bound", "infeasible"],
    edges: IntArray,
    prices: FloatArray,
    multipliers: FloatArray | None,
) -> Certificate:
    """The claim that the checker derives from these prices; `multipliers` assume the quotas."""
    changes = np.flatnonzero(np.append(True, prices[1:] != prices[:-1]))
    unused = np.zeros(len(trace.scenario.classes))
    evidence = {
        "quotas": multipliers is not None,
        "quota_multipliers": (unused if multipliers is None else multipliers).tolist(),
        "price_slots": np.diff(np.append(edges[changes], trace.slots)).tolist(),
        "key_prices": prices[changes].tolist(),
    }
    return build_certificate("hindsight", prove, trace, evidence, infeasible=claim == "infeasible")[
        0
    ]


def tidy(prices: FloatArray, digits: int) -> FloatArray:
    """Round to significant digits, so that prices which differ by noise alone merge."""
    kept = prices > max(float(prices.max()) * 10.0 ** -(digits + 2), 1e-200)
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.where(kept, prices, 1.0))))
    return np.where(kept, np.round(prices * scale) / scale, 0.0)
