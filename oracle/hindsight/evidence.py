"""Turning segment prices into a certificate."""

from typing import Literal

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.trace import Trace
from oracle.hindsight.prices import dual_value
from oracle.results.certificate import Certificate
from oracle.solving.claims import build_certificate


def certify(
    trace: Trace,
    claim: Literal["lower-bound", "infeasible"],
    edges: IntArray,
    prices: FloatArray,
    multipliers: FloatArray | None,
) -> Certificate:
    """What these prices claim, not yet checked; `multipliers` assume the quotas."""
    changes = np.flatnonzero(np.append(True, prices[1:] != prices[:-1]))
    by_class = np.zeros(len(trace.scenario.classes)) if multipliers is None else multipliers
    evidence = {
        "quotas": multipliers is not None,
        "quota_multipliers": by_class.tolist(),
        "price_slots": np.diff(np.append(edges[changes], trace.slots)).tolist(),
        "key_prices": prices[changes].tolist(),
    }
    infeasible = claim == "infeasible"
    dual = dual_value(trace, np.repeat(prices, np.diff(edges)), by_class, infeasible=infeasible)
    return build_certificate("hindsight", trace, dual, evidence, infeasible=infeasible)


def tidy(prices: FloatArray, digits: int) -> FloatArray:
    """Round to significant digits, so that prices which differ by noise alone merge."""
    kept = prices > max(float(prices.max()) * 10.0 ** -(digits + 2), 1e-200)
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.where(kept, prices, 1.0))))
    return np.where(kept, np.round(prices * scale) / scale, 0.0)
