"""Running experiments: plan the cells, reuse what is stored, compute the rest, and tabulate."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from analysis.experiments.definition import Experiment, ExperimentLike, load_experiment
from analysis.experiments.folder import RESULT_FILES, write_results
from analysis.experiments.identity import software
from analysis.experiments.plan import cells_of
from analysis.experiments.results import Results
from analysis.experiments.store import STORE_FOLDER, Record, RunStore
from analysis.experiments.tabulation import tabulate
from analysis.experiments.work import Batch, Executor, Failure, Job, Outcomes, run_batch
from analysis.report.output import output_folder
from analysis.workers.pool import Pool
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError, InputWarning, import_extra
from lyapunov_qkd.simulation.threads import worker_count

# A batch shares a trace, and is the most that an interruption can lose on one worker.
_MOST_JOBS_PER_BATCH = 16
_MOST_SLOTS_PER_BATCH = 4_000_000
_CRASH = Failure("the worker process died during this run: it crashed, or ran out of memory")


def run_experiment(
    experiment: ExperimentLike,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    cluster: Any = None,
) -> Results:
    """Run every cell of an experiment's grid, on this machine or on a Dask cluster.

    Parameters
    ----------
    experiment : str, Path, dict or Experiment
        Anything that `load_experiment` takes.
    out : str or Path, optional
        A folder for the results. Each run is stored there as it finishes, so that a second call
        computes only what is missing or has changed.
    workers : int, optional
        The number of local processes; by default one for each core. It changes no number.
    cluster : str, or a Dask cluster or client, optional
        Run there instead. A string is the address of its scheduler.

    Returns
    -------
    Results
        One row for each run. A cell that fails is listed in `Results.failures`.

    Examples
    --------
    >>> from analysis import run_experiment
    >>> grid = {
    ...     "scenario": {"extends": "tiny", "duration_s": 300},
    ...     "policies": ["priority", "dpp"],
    ...     "vary": {"keys.capacity_bits": [12, 48]},
    ...     "seeds": 5,
    ... }
    >>> results = run_experiment(grid, workers=1)
    >>> results.where({"keys.capacity_bits": 48}).difference("dpp", "priority").high < 0
    True
    """
    experiment = load_experiment(experiment)
    if out is None:
        return run_experiments([experiment], None, workers=workers, cluster=cluster)[0]
    folder = Path(out).expanduser()
    with output_folder(folder, RESULT_FILES) as staging:
        store = RunStore(folder / STORE_FOLDER)
        (results,) = run_experiments([experiment], store, workers=workers, cluster=cluster)
        write_results(results, staging)
    return results


def run_experiments(
    experiments: Sequence[Experiment],
    store: RunStore | None,
    *,
    workers: int | None = None,
    cluster: Any = None,
) -> list[Results]:
    """Several experiments on one set of workers. A run that two of them need is made once."""
    if workers is not None and cluster is not None:
        raise InputError("give a number of workers for this machine or a cluster, not both")
    count = worker_count(workers)
    plans = [cells_of(experiment) for experiment in experiments]
    jobs = {job.key: job for cells in plans for _, job in cells if isinstance(job, Job)}
    reused = {key: record for key in jobs if store and (record := store.get(key))}
    outcomes: dict[str, Record | Failure] = dict(reused)
    if missing := [job for key, job in jobs.items() if key not in reused]:
        batches = _batches(missing)
        with _executor(batches, count, cluster) as execute:
            finished = _computed(batches, execute)
            for _, (job, outcome) in zip(steps(missing, "Runs"), finished, strict=True):
                if store and not isinstance(outcome, Failure):
                    store.put(job.key, outcome)
                outcomes[job.key] = outcome
    found = [tabulate(e, p, outcomes, reused) for e, p in zip(experiments, plans, strict=True)]
    for note in dict.fromkeys(note for results in found for note in results.about["notes"]):
        warnings.warn(note, InputWarning, stacklevel=2)
    return found


def _computed(batches: list[Batch], execute: Executor) -> Iterator[tuple[Job, Record | Failure]]:
    """A batch whose worker died is tried again job by job, which finds the job at fault."""
    again: list[Batch] = []
    for batch, found in execute(batches):
        if found is None:
            again += [(job,) for job in batch]
        else:
            yield from zip(batch, found, strict=True)
    for (job,), found in execute(again) if again else ():
        yield job, found[0] if found else _CRASH


def _batches(jobs: Iterable[Job]) -> list[Batch]:
    """Long traces come first, so that no worker is left alone with one at the end."""
    by_trace = defaultdict(list)
    for job in jobs:
        by_trace[job.setting.key, job.seed].append(job)
    batches = []
    for shared in by_trace.values():
        size = max(1, min(_MOST_JOBS_PER_BATCH, _MOST_SLOTS_PER_BATCH // shared[0].setting.slots))
        batches += [tuple(shared[i : i + size]) for i in range(0, len(shared), size)]
    return sorted(batches, key=lambda batch: -batch[0].setting.slots)


@contextmanager
def _executor(batches: list[Batch], workers: int, cluster: Any) -> Iterator[Executor]:
    if cluster is None:
        # The caller does not work, so that it outlives a scheduler that crashes its process.
        with Pool(min(workers, len(batches)), run_batch.__module__, caller_works=False) as pool:
            yield partial(_run_locally, pool)
        return
    import_extra("distributed", "cluster", "Running on a cluster")
    from analysis.experiments.cluster import cluster_executor

    files = {path: sha for batch in batches for path, sha in batch[0].setting.files.items()}
    with cluster_executor(cluster, files) as execute:
        yield execute


def _run_locally(pool: Pool, batches: list[Batch]) -> Iterator[tuple[Batch, Outcomes | None]]:
    batch_of = {pool.submit(partial(run_batch, batch, software())): batch for batch in batches}
    for task in pool.finishing(batch_of):
        yield batch_of[task], None if task.lost else task.result()
