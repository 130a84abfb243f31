"""Simulated shares of rare losses against exact ones, and the CPU time that each takes."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import lyapunov_qkd as lq
from analysis import evaluate
from benchmarks.measure import report

FIRST_SEED = 1_000_000
Case = tuple[str, lq.Scenario, str, dict[str, Any], float]  # ends with the first class's share


def one_class(arrivals: Any, supply: Any, capacity_bits: int, **changes: Any) -> lq.Scenario:
    message = {"name": "A", "critical": True, "deadline_ms": 100, "key_bits": 1}
    message |= {"delay_weight": 0.1, "drop_weight": 2000, "arrivals": arrivals} | changes
    keys = {"capacity_bits": capacity_bits, "supply": supply}
    return lq.load_scenario({"duration_s": 3600, "classes": [message], "keys": keys})


def outages(onset: float, end: float, bits: int) -> dict[str, Any]:
    states = [{"values": [value], "probs": [1]} for value in (bits, 0)]
    return {"kind": "markov", "states": states, "transitions": [[1 - onset, onset], [end, 1 - end]]}


def longest_regimes(covered_slots: int) -> tuple[lq.Scenario, float]:
    """Two stages of up to 100 slots have no key, in a cycle of 1,000. Also the share of losses."""
    stages = {"degraded_length_s": [0, 10], "outage_length_s": [0, 10], "degraded_start_s": [9, 9]}
    flat = dict.fromkeys(["noise", "swing", "drift", "degraded_share", "outage_share"], 0)
    supply = {"kind": "regimes", "rate_bps": 10_000, "cycle_s": 100} | stages | flat
    arrivals = {"kind": "sequence", "values": [100]}
    share = sum(short**2 / 2 for short in range(200 - covered_slots)) / 100**2 / 1000
    return one_class(arrivals, supply, 100 * covered_slots, drop_weight=1e4), share


def poisson_truth(mean: float, bits: int, capacity: int) -> float:
    """The store's chain, by state reduction, which keeps the digits of tiny shares."""
    counts = np.arange(capacity + bits + int(20 * mean) + 50)
    chances, levels = stats.poisson.pmf(counts, mean), np.arange(capacity + 1)
    left = levels[:, None] + bits - counts
    moves = np.array([np.bincount(row.clip(0, capacity), chances, capacity + 1) for row in left])
    for k in range(capacity, 0, -1):
        moves[:k, k] /= moves[k, :k].sum()
        moves[:k, :k] += np.outer(moves[:k, k], moves[k, :k])
    shares = np.ones(capacity + 1)
    for k in range(1, capacity + 1):
        shares[k] = shares[:k] @ moves[:k, k]
    return float(shares @ (-left).clip(0) @ chances / shares.sum() / mean)


def by_chain(what: str, scenario: lq.Scenario, policy: str, **settings: Any) -> Case:
    exact = evaluate(scenario, policy, **settings)
    assert exact.method != "simulated", exact.notes
    return what, scenario, policy, settings, next(iter(exact.lost_share.values())).mean


def cases() -> Iterator[Case]:
    each_slot = {"kind": "sequence", "values": [1]}
    for bits in 5_500, 17_000:
        scenario = one_class(each_slot, outages(3e-5, 1e-3, 7), bits)
        yield by_chain(f"long outages, {bits:,} bits", scenario, "priority")
    coin = {"kind": "pmf", "values": [0, 1], "probs": [0.5, 0.5]}
    yield by_chain("rare outages", one_class(coin, outages(1e-7, 0.02, 2), 100), "fifo")
    batch = {"kind": "pmf", "values": [0, 1, 30], "probs": [0.5, 0.5 - 1e-9, 1e-9]}
    yield by_chain("rare batches", one_class(batch, each_slot, 10), "fifo")
    for mean, bits, capacity in (0.9, 1, 30), (0.9, 1, 85), (4.9, 5, 400), (1.0, 8, 3):
        arrivals = {"kind": "poisson", "rate_per_s": 10 * mean}
        scenario = one_class(arrivals, {"kind": "constant", "rate_bps": 10 * bits}, capacity)
        what = f"Poisson at load {mean / bits:.2f}, {capacity} bits"
        yield what, scenario, "priority", {}, poisson_truth(mean, bits, capacity)
    tiny = lq.load_scenario("tiny").override(
        {"classes.Urgent.quota": 0, "classes.Bulk.quota": 0, "keys.initial_bits": None}
    )
    for V in 0.15, 0.35:
        scenario = tiny.override({"keys.capacity_bits": 336})
        yield by_chain(f"two classes, dpp at V = {V}", scenario, "dpp", V=V, sigma=4)
    reserve = tiny.override({"keys.capacity_bits": 40, "keys.reserve_bits": 26})
    yield by_chain("two classes and a reserve", reserve, "priority")
    scenario = one_class(coin | {"values": [0, 2]}, outages(0.1, 0.3, 2), 60, deadline_ms=600)
    yield by_chain("a deadline of six slots", scenario, "fifo")
    scenario, share = longest_regimes(194)
    yield "the longest regimes", scenario, "priority", {}, share


def main() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + 16)
    for what, scenario, policy, settings, truth in cases():
        started = time.process_time()
        found = evaluate(scenario, policy, simulate=True, seeds=seeds, **settings)
        seconds, share = time.process_time() - started, next(iter(found.lost_share.values()))
        error = 100 * abs(share.mean / truth - 1)
        report(f"{what}: {share} for {truth:.3g}, off by", error, "%", at_most=20)
        report("  CPU time", seconds, "s", at_most=20)


if __name__ == "__main__":
    main()
