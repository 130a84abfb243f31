"""How near a sufficient size is to where its scheduler really reaches the share.

    python -m benchmarks.sizing [--seeds N] [SCENARIO ...]

The study's sizes are replayed on fresh seeds, with plain runs and none of the search's shortcuts.
A size is right if the share is reached at it, and close if it is missed at one 1.15 times harder.
The name `mesh31` stands for a grid of 31 links, whose key rate is sized as by `lqkd size`, timed,
and replayed on a fifth of the seeds.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analysis.sizing.answer import Sizing
from analysis.sizing.axes import SizeAxis
from analysis.sizing.requirements import requirements
from analysis.sizing.runner import size
from benchmarks.measure import report
from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.estimates import share_of
from lyapunov_qkd.scenario.trace import make_trace

FIRST_FRESH_SEED = 2_000_000
WITHIN = 1.15


def mesh31() -> dict[str, Any]:
    """Four rows of five nodes, with the hub in the middle and a site at each corner."""
    pairs = [(f"n{r}x{c}", f"n{r}x{c + 1}") for r in range(4) for c in range(4)]
    pairs += [(f"n{r}x{c}", f"n{r + 1}x{c}") for r in range(3) for c in range(5)]
    link = {"capacity_bits": 500_000, "supply": {"kind": "regimes", "rate_bps": 15_000}}
    fields = "name", "deadline_ms", "key_bits", "delay_weight", "drop_weight", "quota", "arrivals"
    rows = [
        ("Trip", 200, 1024, 1, 150, 0.98, {"kind": "faults", "mean_interval_s": 200}),
        ("Set", 1000, 512, 0.1, 15, 0.9, {"kind": "periodic", "period_s": 2, "jitter_s": 0.3}),
        ("Tele", 4000, 768, 0.01, 3, 0.8, {"kind": "poisson", "rate_per_s": 40}),
        ("Bill", 60_000, 4096, 0.001, 5, 0.7, {"kind": "batch", "period_s": 60}),
    ]
    rest: list[dict[str, Any]] = [{"critical": True}] * 2
    rest += [{"aes_key_bits": 128, "aes_penalty": 0.8}, {"aes_key_bits": 256, "aes_penalty": 1}]
    return {
        "name": "mesh31",
        "duration_s": 3600,
        "terminals": 80,
        "clusters": 4,
        "hub": "n2x2",
        "sites": ["n0x0", "n0x4", "n3x0", "n3x4"],
        "links": [link | {"between": pair} for pair in pairs],
        "classes": [dict(zip(fields, a, strict=True)) | b for a, b in zip(rows, rest, strict=True)],
    }


def check(answer: Sizing, seeds: int) -> None:
    assert answer.sufficient is not None
    assert answer.scheduler is not None
    sized = answer.sized()
    axis = SizeAxis.of(answer.quantity, sized)
    position = round(answer.sufficient / axis.step)
    harder_position = axis.eased(position, 1 / WITHIN)
    harder = sized.override(axis.settings(harder_position))
    met = np.zeros(2, np.int64)
    for seed in range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + seeds):
        trace = make_trace(sized, seed)
        same = answer.quantity == "store"  # a store changes no draw
        other = replace(trace, scenario=harder) if same else make_trace(harder, seed)
        met += [simulate(one, answer.scheduler).quotas_met for one in (trace, other)]
    print(f"{sized.name}, {answer.quantity}, from {answer.runs} runs of {answer.policy}:")
    target = 100 * answer.target.share
    for at, count, limit in zip(
        (answer.sufficient, axis.size(harder_position)), met, ("at_least", "at_most"), strict=True
    ):
        share = share_of(int(count), seeds).scaled(100)
        unit = f"% of runs succeed ({share.low:.1f} to {share.high:.1f})"
        report(f"  at {at:,} {answer.unit}", share.mean, unit, **{limit: target})


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description="The study's sizes on fresh seeds")
    parser.add_argument("scenarios", nargs="*", default=["vpp50", "mesh31"])
    parser.add_argument("--seeds", type=int, default=2000)
    given = parser.parse_args(arguments)
    for name in given.scenarios:
        if name == "mesh31":
            started = time.perf_counter()
            sized = size(mesh31())
            report("mesh31, sizing the key rate", time.perf_counter() - started, "s", at_most=30)
            check(sized, given.seeds // 5)
            continue
        found = requirements(load_scenario(name))
        for answer in found.answers if found else ():
            if answer.sufficient is not None:
                check(answer, given.seeds)


if __name__ == "__main__":
    main(sys.argv[1:])
