"""Exact evaluation at 100,000 states, for three shapes of chain."""

import time

from analysis.chains.values import ChainValues, chain_values
from benchmarks.measure import peak_gib, report
from lyapunov_qkd import load_scenario
from lyapunov_qkd.schedulers.dpp import Dpp

_BALANCED = {
    "classes.Urgent.quota": 0,
    "classes.Bulk.quota": 0,
    "keys.supply.probs": [0.3, 0.2, 0.5],
}
SHAPES = {
    "large store": (_BALANCED | {"keys.capacity_bits": 80 * 560 + 16}, Dpp(V=560, sigma=4)),
    "long deadline": ({"classes.Bulk.deadline_ms": 1400}, "priority"),
    "two debts": ({}, Dpp(V=1, sigma=4, debt_cap_per_V=3)),
}


def solve(shape: str) -> ChainValues:
    changes, policy = SHAPES[shape]
    return chain_values(load_scenario("tiny").override(changes), policy)


def main() -> None:
    for policy in "priority", Dpp(V=1, sigma=4, debt_cap_per_V=0.1):  # these may compile
        chain_values("tiny", policy)
    for shape in SHAPES:
        started = time.process_time()
        states = solve(shape).states
        seconds = time.process_time() - started
        assert states >= 100_000
        what = f"chain of {states:,} states ({shape})"
        report(f"{what}, CPU time", seconds, "s", at_most=10)
        peak = peak_gib(f"from benchmarks.chains import solve\nsolve({shape!r})")
        report(f"{what}, peak memory", peak, "GiB", at_most=1)


if __name__ == "__main__":
    main()
