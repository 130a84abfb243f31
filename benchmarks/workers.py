"""Two workers against one, start-up and writing included.

`python -m benchmarks.workers --full` also times the paper's whole evaluation on two workers.
"""

import sys
import tempfile
from functools import partial

from analysis.experiments.runner import run_experiment
from analysis.reproduce.evaluation import reproduce_paper
from benchmarks.measure import best_seconds, report
from lyapunov_qkd.simulation.threads import worker_count

GRID = {
    "scenario": "vpp50",
    "set": {"duration_s": 86_400},
    "policies": ["fifo", "priority", "key-aware", "dpp", "planner"],
    "vary": {"keys.capacity_bits": [1e6, 2e6, 4e6, 8e6, 16e6, 32e6]},
    "seeds": 10,
}


def run_grid(workers: int, seeds: int = 10) -> None:
    with tempfile.TemporaryDirectory() as folder:
        results = run_experiment(GRID | {"seeds": seeds}, folder, workers=workers)
    assert results.failures.empty and not results.reused


def run_evaluation() -> None:
    with tempfile.TemporaryDirectory() as folder:
        assert not reproduce_paper(folder, workers=2).to_dict()["failed"]


def main(full: bool = False) -> None:
    if worker_count() < 2:
        print("skipped: this needs two cores")
        return
    run_grid(1, seeds=1)  # compiles the schedulers, which later workers then load
    one, two = (best_seconds(partial(run_grid, n), repeats=2, warm_up=False) for n in (1, 2))
    report("300 day-long runs on 1 worker", one, "s")
    report("the same on 2 workers", two, "s")
    report("2 workers against 1", one / two, "times as fast", at_least=1.7)
    if full:
        seconds = best_seconds(run_evaluation, repeats=1, warm_up=False)
        report("the paper's whole evaluation on 2 workers", seconds / 60, "min", at_most=10)


if __name__ == "__main__":
    main(full="--full" in sys.argv[1:])
