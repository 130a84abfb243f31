"""An experiment's batches on this machine's pool of workers."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import partial

from analysis.experiments.identity import software
from analysis.experiments.jobs import Batch, Executor, Outcomes
from analysis.experiments.work import run_batch
from analysis.workers.pool import Pool


@contextmanager
def local_executor(count: int) -> Iterator[Executor]:
    # The caller does not work, so that it outlives a scheduler that crashes its process.
    with Pool(count, run_batch.__module__, caller_works=False) as pool:
        yield partial(_execute, pool)


def _execute(
    pool: Pool, batches: list[Batch]
) -> Generator[tuple[Batch, Outcomes | None], None, None]:
    batch_of = {pool.submit(partial(run_batch, batch, software())): batch for batch in batches}
    for task in pool.finishing(batch_of):
        yield batch_of[task], None if task.lost else task.result()
