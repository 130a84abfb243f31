"""How often each kind of 95% interval covers a truth that is known another way.

Long-run intervals are held to exact chains and closed forms. Intervals over whole runs of vpp50
are held to the mean of thousands of runs, from which the repeats are drawn.
"""

import argparse
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import lyapunov_qkd as lq
from analysis import Evaluation, evaluate
from analysis.longrun.estimator import SEEDS
from analysis.studies.inputs import FEWER_SEEDS
from benchmarks.measure import report
from benchmarks.rare_losses import longest_regimes, one_class, outages
from grid import compare_tracking, prepare_case
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means, share_of
from oracle import hindsight_bound

REPEATS = 200
MOST_SECONDS = np.inf  # of CPU time for a case's repeats, which `--seconds` sets
FIRST_SEED = 1_000_000
POOL_RUNS, COSTLY_POOL_RUNS = 3_000, 600


def coverage(what: str, intervals: Iterable[Estimate], truth: float) -> None:
    covered = [interval.low <= truth <= interval.high for interval in intervals]
    report(f"{what} ({len(covered)} repeats)", 100 * np.mean(covered), "%", at_least=90)


def with_store(name: str, bits: int, **changes: object) -> lq.Scenario:
    store = {"keys.capacity_bits": bits, "keys.initial_bits": None}
    return lq.load_scenario(name).override(store | changes)


def repeated(run: Callable[[range], Any], seeds: int = SEEDS) -> list[Any]:
    found: list[Any] = []
    end = time.process_time() + MOST_SECONDS
    while len(found) < REPEATS and time.process_time() < end:
        first = FIRST_SEED + seeds * len(found)
        found.append(run(range(first, first + seeds)))
    return found


def simulated(scenario: lq.Scenario, policy: str, **settings: Any) -> list[Evaluation]:
    return repeated(lambda on: evaluate(scenario, policy, simulate=True, seeds=on, **settings))


def long_run(what: str, scenario: lq.Scenario, policy: str, **settings: Any) -> None:
    exact = evaluate(scenario, policy, **settings)
    assert exact.method != "simulated", exact.notes
    found = simulated(scenario, policy, **settings)
    settled = [result for result in found if result.settled]
    report(f"{what}: settled", 100 * len(settled) / len(found), "%")
    for name in "cost", "backlog", "deficit_bits", "short_share":
        truth = getattr(exact, name).mean
        if np.isfinite(truth):
            coverage(f"{what}: {name}", (getattr(result, name) for result in settled), truth)
    for name, share in exact.lost_share.items():
        shares = (result.lost_share[name] for result in settled)
        coverage(f"{what}: {name} lost", shares, max(0.0, share.mean))


def long_runs() -> None:
    no_quotas = {"classes.Urgent.quota": 0, "classes.Bulk.quota": 0}
    long_run("tiny, priority", with_store("tiny", 12, **no_quotas), "priority")
    long_run("large store and V", with_store("tiny", 100_000, **no_quotas), "dpp", V=125)
    long_run("rare losses", with_store("tiny", 336, **no_quotas), "dpp", V=4, sigma=4)
    long_run("load 1, V = 4", with_store("tiny-balanced", 336), "dpp", V=4, sigma=4)


def rare_outages() -> None:
    """A small budget leaves fewer branches than by default, which is the harder test."""
    coin = {"kind": "pmf", "values": [0, 1], "probs": [0.5, 0.5]}
    for what, onset, bits in ("rare outages", 1e-7, 30), ("rare long outages", 1e-3, 350):
        scenario = one_class(coin, outages(onset, 0.02, 3), bits)
        long_run(what, scenario, "priority", budget_slots=2**16)
    for what, covered_slots in ("common losses", 100), ("rare losses", 194):
        scenario, share = longest_regimes(covered_slots)
        values = simulated(scenario, "priority", budget_slots=2**15)
        coverage(f"regimes, {what}: A lost", (each.lost_share["A"] for each in values), share)
        coverage(f"regimes, {what}: cost", (each.cost for each in values), 10 + 1e6 * share)
    # Runs that start full and last 70 mean outages have the long-run cost, to within 1.5%.
    scenario = one_class(coin, outages(1e-4, 0.02, 3), 120)
    scenario = scenario.override({"duration_s": 350, "keys.initial_bits": 120})
    found = repeated(lambda on: lq.compare(scenario, "priority", on), FEWER_SEEDS)
    exact = evaluate(scenario, "priority")
    truths = {"cost": exact.cost.mean, "delivered_share": exact.delivered_share["A"].mean}
    for metric, truth in truths.items():
        intervals = (runs.estimate("priority", metric) for runs in found)
        coverage(f"whole runs with rare outages: {metric}", intervals, truth)


def resampled(
    what: str,
    pool: np.ndarray,
    interval: Callable[[np.ndarray], Estimate],
    seeds: int | None = None,
) -> None:
    """The pool stands for all runs, so the truth is its own mean."""
    draws, seeds = np.random.default_rng(0), seeds or lq.load_scenario("vpp50").seeds
    truth = interval(pool).mean
    samples = [pool[draws.integers(len(pool), size=seeds)] for _ in range(5 * REPEATS)]
    coverage(f"vpp50, {what}, whose mean is {truth:.5g}", map(interval, samples), truth)


def whole_runs() -> None:
    labels = ["dpp", "planner", "key-aware", "priority"]
    runs = lq.compare("vpp50", labels, range(FIRST_SEED, FIRST_SEED + POOL_RUNS))
    for label in labels:
        resampled(f"cost of {label}", runs.values(label), estimate)
    resampled("dpp less planner", runs.values("dpp") - runs.values("planner"), estimate)
    resampled("backlog of dpp", runs.values("dpp", "backlog"), estimate)
    resampled("delivered share of key-aware", runs.values("key-aware", "delivered_share"), estimate)
    for label in "dpp", "key-aware":
        met = runs.values(label, "quotas_met")
        resampled(f"runs of {label} that meet the quotas", met, counted)
    seeds = runs.seeds[:COSTLY_POOL_RUNS]
    bounds = np.array([hindsight_bound("vpp50", seed=seed).cost for seed in seeds])
    dpp, planner = (runs.values(label)[: len(seeds)] for label in ("dpp", "planner"))
    resampled("hindsight bound", bounds, estimate)
    resampled("gap of planner", planner - bounds, estimate)
    closed = np.column_stack([dpp - planner, dpp - bounds])
    resampled("share of the gap closed", closed, lambda pairs: ratio_of_means(*pairs.T))


def tracking() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + COSTLY_POOL_RUNS)
    tracked = compare_tracking(prepare_case(lq.load_scenario("vpp50")), ["dpp", "fifo"], seeds)
    for label in "dpp", "fifo":
        errors = tracked.values(label)
        resampled(f"tracking RMSE of {label}", errors, estimate, FEWER_SEEDS)
        above = (errors > tracked.values("ideal") * (1 + 1e-9)).astype(float)
        resampled(f"runs on which {label} adds to the RMSE", above, counted, FEWER_SEEDS)


def counted(successes: np.ndarray) -> Estimate:
    return share_of(int(successes.sum()), len(successes))


PARTS = {
    "long-runs": long_runs,
    "rare-outages": rare_outages,
    "whole-runs": whole_runs,
    "tracking": tracking,
}


def main(names: Iterable[str] = PARTS) -> None:
    for name in names:
        PARTS[name]()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seconds", type=float, default=MOST_SECONDS)
    arguments = parser.parse_args()
    MOST_SECONDS = arguments.seconds
    main(arguments.parts)
