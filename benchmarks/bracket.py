"""The long-run bracket on J* without the exact oracle: its width and CPU time, and its coverage.

    python -m benchmarks.bracket [--random N [--run-scale X]]

With `--random`, the bracket is held to the exact J* of N small scenarios that are drawn at random.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from analysis import bracket
from benchmarks.measure import report
from lyapunov_qkd import Scenario, load_scenario
from oracle import exact_bound

CASES = Path(__file__).resolve().parents[1] / "tests" / "analysis" / "cases"
TARGETS: list[tuple[str | Path, dict[str, float], float]] = [  # the most width, in percent
    ("vpp50", {}, 1),
    ("vpp200", {}, 2),
    ("vpp50-tight", {}, 5),
    ("vpp50-sites", {}, 5),
    (CASES / "slow-fades.yaml", {}, 3),
    (CASES / "slow-fades.yaml", {"classes.Low.quota": 0}, 3),
    (CASES / "fades-bernoulli.yaml", {}, 3),
    (CASES / "fades-bernoulli.yaml", {"classes.Meter.quota": 0.76}, 3),
    (CASES / "fades-poisson.yaml", {}, 3),
]


def widths() -> None:
    bracket("tiny", exact=False)  # fills the compiler's cache
    for source, changes, most in TARGETS:
        scenario, started = load_scenario(source).override(changes), time.process_time()
        found = bracket(scenario, exact=False)
        print(f"{scenario.name} {changes or ''}: {found.lower} to {found.upper}, {found.scheduler}")
        error = f"± {100 * found.width.half_width:.2g} %"
        report("  width", 100 * found.width.mean, error, at_most=most)
        seconds = time.process_time() - started
        report("  CPU time", seconds, "s", at_most=60 if scenario.is_network else 20)


def random_scenario(seed: int) -> Scenario:
    """Slow fades, waiting and AES, with a store of 4 to 40 slots' demand. Most have a quota that
    binds: the class that loses most without one must lose 5 to 30% less."""
    rng = np.random.default_rng(seed)
    classes: list[dict[str, Any]] = []
    for c in range(rng.integers(2, 4)):
        chance, bits = rng.uniform(0.25, 0.8), int(rng.integers(2, 5))
        classes.append(
            {
                "name": f"c{c}",
                "critical": bool(rng.random() < 0.6),
                "deadline_ms": 100 * int(rng.integers(1, 4 if c < 2 else 2)),
                "key_bits": bits,
                "delay_weight": rng.uniform(0, 0.15),
                "drop_weight": float(np.exp(rng.uniform(0.3, 2.7))),
                "arrivals": {"kind": "pmf", "values": [0, 1], "probs": [1 - chance, chance]},
            }
        )
        if rng.random() < 0.35:
            classes[c] |= {"aes_key_bits": 1, "aes_penalty": rng.uniform(0.2, 1.2)}
    demand = sum(each["key_bits"] * each["arrivals"]["probs"][1] for each in classes)
    good, poor = int(np.ceil(demand * rng.uniform(1, 1.5))), int(demand * rng.uniform(0, 0.5))
    fading, recovering = np.exp(-rng.uniform(2.5, 5.5)), np.exp(-rng.uniform(2, 5))
    states = [
        {"values": [max(good - 1, poor + 1), good + 1], "probs": [0.5, 0.5]},
        {"values": [poor], "probs": [1]},
    ]
    moves = [[1 - fading, fading], [recovering, 1 - recovering]]
    keys = {
        "capacity_bits": int(demand * np.exp(rng.uniform(1.4, 3.7))),
        "supply": {"kind": "markov", "states": states, "transitions": moves},
    }
    scenario = load_scenario({"classes": classes, "duration_s": 3600, "keys": keys})
    if rng.random() >= 0.6:
        return scenario
    name, share = min(exact_bound(scenario).delivered_share.items(), key=lambda item: item[1])
    quota = round(share + (1 - share) * rng.uniform(0.05, 0.3), 3)
    return scenario.override({f"classes.{name}.quota": quota})


def coverage(scenarios: int, run_scale: float) -> None:
    """Each end has a 95% interval, so each may be on the wrong side of J* 2.5% of the time."""
    drawn = ((seed, random_scenario(seed)) for seed in count(1000))
    solved = ((seed, scenario, exact_bound(scenario).cost) for seed, scenario in drawn)
    rows, planned = [], []
    for seed, scenario, optimum in islice((row for row in solved if row[2]), scenarios):
        found = bracket(scenario, exact=False, samples=10, run_scale=run_scale)
        planned.append(found.scheduler == "planner" and found.upper.mean <= 1.02 * optimum)
        rows.append(np.array([found.lower.low, found.upper.mean, found.upper.high]) / optimum)
        print(f"{seed}: J* {optimum:.4f}; {found.lower} to {found.upper}, {found.scheduler}")
    lowest, upper, highest = np.array(rows).T
    report("lower ends above J*", 100 * np.mean(lowest > 1 + 1e-9), "%", at_most=5)
    report("upper ends below J*", 100 * np.mean(highest < 1 - 1e-9), "%", at_most=5)
    report("no scheduler seen to meet the quotas", 100 * np.isinf(upper).mean(), "%")
    report("upper ends within 2% of J*", 100 * np.mean(upper <= 1.02), "%")
    report("the planner within 2% of J*", 100 * np.mean(planned), "%", at_least=50)


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description="The bracket on J*, without the exact oracle")
    parser.add_argument("--random", type=int, metavar="N", help="hold it to the exact J* instead")
    parser.add_argument("--run-scale", type=float, default=0.1, help="of the random ones' runs")
    if (given := parser.parse_args(arguments)).random:
        coverage(given.random, given.run_scale)
    else:
        widths()


if __name__ == "__main__":
    main(sys.argv[1:])
