"""What a worker does with a batch, whether it is a local process or part of a cluster."""

import threading
import traceback
import warnings
from collections.abc import Callable, Mapping
from functools import cache, lru_cache, partial
from pathlib import Path

from analysis.experiments.identity import file_digest, software_differences
from analysis.experiments.jobs import (
    Batch,
    Failure,
    Job,
    Outcomes,
    PackedScenario,
    Record,
    with_files,
)
from analysis.experiments.measures import measure_bound, measure_run
from analysis.experiments.opened_files import noting_files
from analysis.experiments.pickling import unpack
from lyapunov_qkd.engine.fingerprint import is_ours
from lyapunov_qkd.errors import InputError, InputWarning, LqkdError
from lyapunov_qkd.scenario.loading import load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.registry import BUILTIN

_ONE_AT_A_TIME = threading.Lock()  # compiling and catching warnings are not safe across threads


def run_batch(
    batch: Batch, software: Mapping[str, str], copies: Mapping[str, str] | None = None
) -> Outcomes:
    """One outcome for each job. `copies` are local copies of input files, by their SHA-256."""
    if differences := software_differences(software):
        raise LqkdError(
            f"a worker would compute with other software: {'; '.join(differences)}. Install the "
            "same versions everywhere, and restart Python after changing lyapunov-qkd"
        )
    setting, seed = batch[0].setting, batch[0].seed

    @cache
    def trace() -> Trace:
        paths = tuple((p, _located(p, sha, copies or {})) for p, sha in setting.files.items())
        return make_trace(_scenario(setting, paths), seed)

    with _ONE_AT_A_TIME:
        return [_attempt(partial(_run, job, trace)) for job in batch]


def _run(job: Job, trace: Callable[[], Trace]) -> Record:
    if job.scheduler is None:
        return measure_bound(trace(), job.bound_tolerance)
    drawn, scheduler = trace(), unpack(job.scheduler)
    if is_ours(type(scheduler)) and scheduler.name in BUILTIN:
        return measure_run(drawn, scheduler, job.measures)
    with noting_files(job.scheduler.code) as opened:
        record = measure_run(drawn, scheduler, job.measures)
    return record | {"opened": opened}


def _attempt(work: Callable[[], Record]) -> Record | Failure:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        # Planning has checked these names, in the process that has all the user's classes.
        warnings.filterwarnings("ignore", ".* names no built-in scheduler", InputWarning)
        try:
            record = work()
        except (Exception, SystemExit) as error:
            cause = (
                str(error) if isinstance(error, LqkdError) else f"{type(error).__name__}: {error}"
            )
            return Failure(cause, traceback.format_exc())
    return record | {"notes": list(dict.fromkeys(str(warning.message) for warning in caught))}


def _located(path: str, sha256: str, copies: Mapping[str, str]) -> str:
    for candidate in path, copies.get(sha256, path):
        try:
            if file_digest(Path(candidate)) == sha256:
                return candidate
        except OSError:
            continue
    raise InputError(f"{path} was changed or removed while the experiment ran; run it again")


@lru_cache(maxsize=16)
def _scenario(setting: PackedScenario, paths: tuple[tuple[str, str], ...]) -> Scenario:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # given once already, when planning
        return load_scenario(with_files(setting.data, dict(paths)))
