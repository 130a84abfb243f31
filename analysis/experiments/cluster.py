"""Workers of a Dask cluster. Input files and the user's schedulers are carried to them."""

import shutil
import tempfile
import time
import uuid
import warnings
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask
import distributed
from distributed.comm import get_address_host_port

from analysis.experiments.identity import software
from analysis.experiments.jobs import Batch, Executor, Failure, Outcomes
from analysis.experiments.work import run_batch
from lyapunov_qkd.errors import InputError, InputWarning, LqkdError

_CONNECT_S = 15
_REPLACEMENT_S = 30  # ample for a nanny to restart a worker
_LEAST_FETCH_S = 5
_POLL_S = 0.02
_COUNT_WORKERS_S = 0.5


class _Inputs(distributed.WorkerPlugin):  # type: ignore[misc, unused-ignore]
    """Gives every worker a copy of the input files, also one that joins later."""

    def __init__(self, files: Mapping[str, str]) -> None:
        self.name = f"lqkd-inputs-{uuid.uuid4().hex}"
        self.contents = {sha: (Path(p).name, Path(p).read_bytes()) for p, sha in files.items()}
        self.copies: dict[str, str] = {}

    def setup(self, worker: Any) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="lqkd-inputs-", dir=worker.local_directory))
        for sha256, (name, content) in self.contents.items():
            (self.folder / sha256).mkdir()
            (self.folder / sha256 / name).write_bytes(content)
            self.copies[sha256] = str(self.folder / sha256 / name)

    def teardown(self, worker: Any) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


class _Watch:
    """Notices when a cluster that had workers has been without any for too long.

    Dask itself would wait for ever for another to join.
    """

    def __init__(self, client: Any) -> None:
        self.client, self.counted_at = client, time.monotonic()
        self.seen_at = self.counted_at if client.nthreads() else None
        setting = dask.config.get("lqkd.worker-timeout", _REPLACEMENT_S)
        try:
            self.patience_s = float(dask.utils.parse_timedelta(setting))
        except (ValueError, KeyError, TypeError, IndexError):
            raise InputError(
                f"DASK_LQKD__WORKER_TIMEOUT = {setting!r}: give a time such as 90s or 2h"
            ) from None

    def deserted(self) -> bool:
        if (now := time.monotonic()) - self.counted_at < _COUNT_WORKERS_S:
            return False
        self.counted_at = now
        if self.client.nthreads():
            self.seen_at = now
        return self.seen_at is not None and now - self.seen_at > self.patience_s

    @property
    def failure(self) -> Failure:
        return Failure(
            f"the cluster lost its last worker, and none joined within {self.patience_s:g} s. "
            "A run that crashes can cause this; local workers would name it"
        )


def _run_there(batch: Batch, expected: Mapping[str, str], inputs: str) -> Outcomes:
    return run_batch(batch, expected, distributed.get_worker().plugins[inputs].copies)


@contextmanager
def cluster_executor(cluster: Any, files: Mapping[str, str]) -> Iterator[Executor]:
    """`cluster` is a scheduler's address, or a Dask cluster or client, which stays open."""
    with ExitStack() as stack:
        own = not isinstance(cluster, distributed.Client)
        client = stack.enter_context(_connect(cluster)) if own else cluster
        _remark_on_workers(client.nthreads())
        inputs, watch = _Inputs(files), _Watch(client)
        try:
            client.register_plugin(inputs)
        except (ImportError, AttributeError) as error:
            raise LqkdError(
                f"the cluster cannot load lyapunov-qkd ({error}); install the same version for "
                "its scheduler and its workers"
            ) from error
        try:
            yield partial(_execute, client, inputs.name, watch)
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.unregister_worker_plugin(inputs.name)


def _connect(cluster: Any) -> Any:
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


def _execute(
    client: Any, inputs: str, watch: _Watch, batches: list[Batch]
) -> Generator[tuple[Batch, Outcomes | None], None, None]:
    run = partial(_run_there, expected=software(), inputs=inputs)
    keys = [f"lqkd-{uuid.uuid4().hex}" for _ in batches]
    futures = client.map(lambda packed: run(packed.batch), [*map(_Opaque, batches)], key=keys)
    batch_of = dict(zip(keys, batches, strict=True))
    finished = distributed.as_completed(futures, loop=client.loop)
    try:
        while batch_of:
            if finished.has_ready():
                future = next(finished)
                try:
                    outcomes = future.result(max(watch.patience_s, _LEAST_FETCH_S))
                except distributed.KilledWorker:
                    outcomes = None
                except TimeoutError:  # the result was lost with its worker, and is due again
                    if watch.deserted():
                        break
                    finished.add(future)
                    continue
                yield batch_of.pop(future.key), outcomes
            elif watch.deserted():
                break
            else:
                time.sleep(_POLL_S)
        for batch in batch_of.values():
            yield batch, [watch.failure] * len(batch)
    except (distributed.CancelledError, OSError) as error:
        raise LqkdError(f"the cluster stopped answering ({error})") from error
    finally:
        for future in futures:
            future.release()


class _Opaque:
    """Keeps Dask from searching a batch for tasks of its own."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
