"""Workers of a Dask cluster. Input files and the user's schedulers are carried to them."""

import math
import shutil
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask
import distributed
from distributed.comm import get_address_host_port

from analysis.experiments.identity import software
from analysis.experiments.work import Batch, Executor, Failure, Outcomes, run_batch
from lyapunov_qkd.errors import InputError, InputWarning, LqkdError

_CONNECT_S, _FETCH_S, _POLL_S = 15, 5, 0.1
_REPLACEMENT_S = 30  # ample for a nanny to restart a worker


class _Inputs(distributed.WorkerPlugin):  # type: ignore[misc, unused-ignore]
    """Gives every worker a copy of the input files, also one that joins later."""

    def __init__(self, files: Mapping[str, str]) -> None:
        self.name = f"lqkd-inputs-{uuid.uuid4().hex}"
        self.contents = {sha: (Path(p).name, Path(p).read_bytes()) for p, sha in files.items()}

    def setup(self, worker: Any) -> None:
        self.folder, self.copies = Path(worker.local_directory, self.name), {}
        for sha256, (name, content) in self.contents.items():
            (self.folder / sha256).mkdir(parents=True, exist_ok=True)
            (self.folder / sha256 / name).write_bytes(content)
            self.copies[sha256] = str(self.folder / sha256 / name)

    def teardown(self, worker: Any) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


@contextmanager
def cluster_executor(cluster: Any, files: Mapping[str, str]) -> Iterator[Executor]:
    """`cluster` is a scheduler's address, or a Dask cluster or client, which stays open."""
    setting = dask.config.get("lqkd.worker-timeout", _REPLACEMENT_S)
    try:
        patience_s = float(dask.utils.parse_timedelta(setting))
    except (ValueError, KeyError, TypeError, IndexError):
        raise InputError(
            f"DASK_LQKD__WORKER_TIMEOUT = {setting!r}: give a time such as 90s or 2h"
        ) from None
    with _client(cluster) as client:
        _remark_on_workers(threads := client.nthreads())
        try:
            client.register_plugin(inputs := _Inputs(files))
        except (ImportError, AttributeError) as error:
            raise LqkdError(
                f"the cluster cannot load lyapunov-qkd ({error}); install the same version for "
                "its scheduler and its workers"
            ) from error
        seen_at = time.monotonic() if threads else math.inf

        def deserted() -> bool:
            """Whether its workers have been gone for too long. Dask itself would wait for ever."""
            nonlocal seen_at
            seen_at = time.monotonic() if client.nthreads() else seen_at
            return time.monotonic() - seen_at > patience_s

        try:
            yield partial(_execute, client, inputs.name, deserted, patience_s)
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.unregister_worker_plugin(inputs.name)


def _client(cluster: Any) -> Any:
    if isinstance(cluster, distributed.Client):
        return nullcontext(cluster)
    try:
        if isinstance(cluster, str):
            get_address_host_port(cluster)
        return distributed.Client(cluster, timeout=_CONNECT_S, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{cluster!r} is no Dask address ({error}); write it as tcp://HOST:PORT"
        ) from error
    except OSError as error:
        raise LqkdError(
            f"no Dask scheduler answers at {cluster}; check the address that `dask scheduler` "
            "printed when it started"
        ) from error


def _remark_on_workers(threads: Mapping[str, int]) -> None:
    if not threads:
        warnings.warn("the cluster has no workers yet; waiting for one", InputWarning, stacklevel=2)
    elif max(threads.values()) > 1:
        warnings.warn(
            "a Dask worker computes one run at a time, whatever its threads; to use every core, "
            "start workers with --nworkers CORES --nthreads 1",
            InputWarning,
            stacklevel=2,
        )


def _run_there(batch: Batch, expected: Mapping[str, str], inputs: str) -> Outcomes:
    return run_batch(batch, expected, distributed.get_worker().plugins[inputs].copies)


def _execute(
    client: Any, inputs: str, deserted: Callable[[], bool], patience_s: float, batches: list[Batch]
) -> Iterator[tuple[Batch, Outcomes | None]]:
    batch_of = {f"lqkd-{uuid.uuid4().hex}": batch for batch in batches}
    # As a call and not an argument, a batch is not searched by Dask for tasks of its own.
    calls = [partial(_run_there, batch, software(), inputs) for batch in batches]
    futures = client.map(lambda call: call(), calls, key=list(batch_of))
    finished = distributed.as_completed(futures, loop=client.loop)
    try:
        while batch_of and (finished.has_ready() or not deserted()):
            if not finished.has_ready():
                time.sleep(_POLL_S)
                continue
            future = next(finished)
            try:
                outcomes = future.result(max(patience_s, _FETCH_S))
            except distributed.KilledWorker:
                outcomes = None
            except TimeoutError:  # the result was lost with its worker, and is due again
                finished.add(future)
                continue
            yield batch_of.pop(future.key), outcomes
    except (distributed.CancelledError, OSError) as error:
        raise LqkdError(f"the cluster stopped answering ({error})") from error
    finally:
        for future in futures:
            future.release()
    failure = Failure(
        f"the cluster lost its last worker, and none joined within {patience_s:g} s. "
        "A run that crashes can cause this; local workers would name it"
    )
    for batch in batch_of.values():
        yield batch, [failure] * len(batch)
