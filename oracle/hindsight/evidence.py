"""Turning segment prices into a certificate."""

from typing import Literal

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.trace import Trace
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
    """What prices by [link, segment] claim, not yet checked; `multipliers` assume the quotas."""
    prices = np.atleast_2d(prices)
    changes = np.flatnonzero(np.append(True, (prices[:, 1:] != prices[:, :-1]).any(axis=0)))
    by_class = np.zeros(len(trace.scenario.classes)) if multipliers is None else multipliers
    evidence = {
        "quotas": multipliers is not None,
        "quota_multipliers": by_class.tolist(),
        "price_slots": np.diff(np.append(edges[changes], trace.slots)).tolist(),
        "key_prices": as_given(trace, prices[:, changes]).tolist(),
    }
    infeasible = claim == "infeasible"
    by_slot = np.repeat(prices, np.diff(edges), axis=1)
    dual = dual_value(trace, by_slot, by_class, infeasible=infeasible)
    return build_certificate("hindsight", trace, dual, evidence, infeasible=infeasible)


def as_given(trace: Trace, prices: FloatArray) -> FloatArray:
    """Prices by [link, time], laid out like the trace's supply: by time, and then by any link."""
    return prices.T if trace.scenario.is_network else prices[0]


def tidy(prices: FloatArray, digits: int) -> FloatArray:
    """Round to significant digits, so that prices which differ by noise alone merge."""
    kept = prices > max(float(prices.max()) * 10.0 ** -(digits + 2), 1e-200)
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.where(kept, prices, 1.0))))
    return np.where(kept, np.round(prices * scale) / scale, 0.0)
