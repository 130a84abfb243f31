"""Tracking with the weights from the tracking model, and how closely J predicts the error."""

from typing import Any

import numpy as np

from benchmarks.measure import report
from grid import compare_tracking, prepare_case, weigh_by_tracking
from lyapunov_qkd import simulate
from lyapunov_qkd.estimates import Estimate, estimate

SEEDS = range(12)
_TWO_OUTAGES = {
    "kind": "regimes",
    "rate_bps": 70_000,
    "cycle_s": 1800,
    "degraded_start_s": [300, 600],
    "degraded_length_s": [200, 400],
    "outage_length_s": [200, 400],
}


def _storms(storm_bits: int, storm_slots: int, capacity_bits: int) -> dict[str, Any]:
    """A Markov supply whose good spells last 10 minutes on average, and a regulation signal."""
    supply = {
        "kind": "markov",
        "states": [{"values": [bits], "probs": [1]} for bits in (5500, storm_bits)],
        "transitions": [[1 - 1 / 6000, 1 / 6000], [1 / storm_slots, 1 - 1 / storm_slots]],
    }
    keys = {"capacity_bits": capacity_bits, "supply": supply}
    return {"keys": keys, "grid": {"reference": {"kind": "regulation"}}}


SCENARIOS: dict[str, dict[str, Any]] = {
    "long-outage": {
        "keys": {
            "capacity_bits": 1_000_000,
            "supply": {"kind": "regimes", "rate_bps": 45_000, "outage_length_s": [600, 600]},
        }
    },
    "mild-storms": _storms(200, 2000, 500_000),
    "deep-storms": _storms(50, 3000, 1_000_000),
    "two-outages": {
        "terminals": 80,
        "classes": {"Disp": {"arrivals": {"kind": "staggered", "periods_s": [2]}}},
        "keys": {"capacity_bits": 600_000, "supply": _TWO_OUTAGES},
        "grid": {"reference": {"kind": "ramps", "period_s": 60}},
    },
}
_AS_GIVEN, _WEIGHTED = ("key-aware", "dpp", "planner"), ("dpp", "planner", "key-aware")


def measure(name: str) -> tuple[dict[str, Estimate], dict[str, tuple[Estimate, Estimate]]]:
    """The RMSE by scheduler; and on the weighted scenario, the predicted and the added kW²."""
    case = prepare_case({"extends": "vpp50", "name": name} | SCENARIOS[name])
    weighted = weigh_by_tracking(case, judged_on=SEEDS)
    policies = {f"{policy}-weighted": policy for policy in _WEIGHTED}
    variants = dict.fromkeys(policies, weighted.scenario)
    found = compare_tracking(case, {p: p for p in _AS_GIVEN} | policies, SEEDS, variants=variants)
    errors = {}
    for label, policy in policies.items():
        runs = (simulate(weighted.scenario, policy, seed=seed) for seed in SEEDS)
        predicted_kw2 = np.array([weighted.predicted_kw2(run) for run in runs])
        added_kw2 = found.values(label) ** 2 - found.values("ideal") ** 2
        errors[policy] = estimate(predicted_kw2), estimate(added_kw2)
    shown = [label for label in found.scalars if label != "key-aware-weighted"]
    return {label: found.estimate(label) for label in shown}, errors


def main() -> None:
    for name in SCENARIOS:
        rmse_kw, errors = measure(name)
        for policy, other, most in ("planner", "key-aware", 0.8), ("dpp", "dpp", 0.5):
            ratio = rmse_kw[f"{policy}-weighted"].mean / rmse_kw[other].mean
            report(f"{name}: RMSE of weighted {policy} over {other}'s", ratio, "x", at_most=most)
        for policy, (predicted, added) in errors.items():
            report(f"{name}: J over the added error, {policy}", predicted.mean / added.mean, "x")


if __name__ == "__main__":
    main()
