"""How often each kind of 95% interval covers a truth that is known another way.

Long-run intervals are held to exact chains and closed forms. Intervals over whole runs of vpp50
are held to the mean of thousands of runs, from which the repeats are drawn.
"""

import sys
from collections.abc import Callable, Iterable

import numpy as np

import lyapunov_qkd as lq
from analysis import evaluate
from analysis.longrun.estimator import SEEDS
from analysis.studies.inputs import FEWER_SEEDS
from benchmarks.measure import report
from grid import compare_tracking, prepare_case
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means, share_of
from oracle import hindsight_bound

REPEATS = 200
FIRST_SEED = 1_000_000
POOL_RUNS, COSTLY_POOL_RUNS = 3_000, 600


def coverage(what: str, intervals: Iterable[Estimate], truth: float) -> None:
    covered = [interval.low <= truth <= interval.high for interval in intervals]
    report(f"{what} ({len(covered)} repeats)", 100 * np.mean(covered), "%", at_least=90)


def with_store(name: str, bits: int, **changes: object) -> lq.Scenario:
    store = {"keys.capacity_bits": bits, "keys.initial_bits": None}
    return lq.load_scenario(name).override(store | changes)


def long_run(what: str, scenario: lq.Scenario, policy: str, **settings: float) -> None:
    exact = evaluate(scenario, policy, **settings)
    assert exact.method != "simulated", exact.notes
    firsts = FIRST_SEED + SEEDS * np.arange(REPEATS)
    found = [
        evaluate(scenario, policy, simulate=True, seeds=range(first, first + SEEDS), **settings)
        for first in firsts.tolist()
    ]
    settled = [result for result in found if result.settled]
    report(f"{what}: settled", 100 * len(settled) / REPEATS, "%")
    for name in "cost", "backlog", "deficit_bits", "short_share":
        truth = getattr(exact, name).mean
        if np.isfinite(truth) and truth > 1e-6:
            coverage(f"{what}: {name}", (getattr(result, name) for result in settled), truth)
    for name, share in exact.delivered_share.items():
        if share.mean < 1 - 1e-6:
            shares = (result.delivered_share[name] for result in settled)
            coverage(f"{what}: {name} delivered", shares, share.mean)


def long_runs() -> None:
    no_quotas = {"classes.Urgent.quota": 0, "classes.Bulk.quota": 0}
    long_run("tiny, priority", with_store("tiny", 12, **no_quotas), "priority")
    long_run("large store and V", with_store("tiny", 100_000, **no_quotas), "dpp", V=125)
    long_run("rare losses", with_store("tiny", 336, **no_quotas), "dpp", V=4, sigma=4)
    long_run("load 1, V = 4", with_store("tiny-balanced", 336), "dpp", V=4, sigma=4)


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
        resampled(
            f"runs of {label} that meet the quotas", met, lambda m: share_of(int(m.sum()), len(m))
        )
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
        resampled(
            f"RMSE that {label} adds", errors - tracked.values("ideal"), estimate, FEWER_SEEDS
        )


PARTS = {"long-runs": long_runs, "whole-runs": whole_runs, "tracking": tracking}


def main(names: Iterable[str] = PARTS) -> None:
    for name in names:
        PARTS[name]()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
