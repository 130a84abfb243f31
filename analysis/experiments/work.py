"""The runs that go to a worker, and what it does with them, on this machine or in a cluster."""

import json
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

from analysis.experiments.identity import digest, has_digest, software
from analysis.experiments.measures import measure_bound, measure_run
from analysis.experiments.pickling import PickledScheduler, unpack
from analysis.experiments.store import Record, noting_files
from lyapunov_qkd.engine.fingerprint import is_ours
from lyapunov_qkd.errors import InputError, InputWarning, LqkdError
from lyapunov_qkd.files.readings import files_read
from lyapunov_qkd.scenario.loading import load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.registry import BUILTIN

_ONE_AT_A_TIME = threading.Lock()  # compiling and catching warnings are not safe across threads


class PackedScenario:
    """A scenario as JSON, with the SHA-256 of each file that it names, by path.

    `key` follows the files' content, and neither their place nor the scenario's name.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.slots, self.text = scenario.slots, json.dumps(scenario.to_dict())
        self.files_read, self.caveats = files_read(scenario), scenario.route_caveats
        hashes = {str(path): sha for path, sha in scenario.input_hashes().items()}
        # An OpenDSS script reads further files, which the scenario does not name.
        self.files = {path: sha for path, sha in hashes.items() if json.dumps(path) in self.text}
        content = json.loads(self.with_files(lambda path, sha: sha + "".join(Path(path).suffixes)))
        self.key = digest(content | {"name": None, "seeds": None}, [*hashes.values()])

    def with_files(self, replacement: Callable[[str, str], str]) -> str:
        """The text, with each file replaced by a function of its path and its SHA-256."""
        text = self.text
        for path, sha256 in self.files.items():
            text = text.replace(json.dumps(path), json.dumps(replacement(path, sha256)))
        return text


@dataclass(frozen=True)
class Job:
    """One run, or without a scheduler the hindsight bound. `key` covers all that it depends on."""

    key: str
    setting: PackedScenario
    seed: int
    scheduler: PickledScheduler | None
    measures: tuple[str, ...]
    bound_tolerance: float


@dataclass(frozen=True)
class Failure:
    """Why a cell has no result."""

    error: str
    traceback: str = ""


Batch = tuple[Job, ...]  # of one setting and one seed
Outcomes = list[Record | Failure]
# Runs batches in any order. In place of outcomes it gives None if the worker itself died.
Executor = Callable[[list[Batch]], Iterator[tuple[Batch, Outcomes | None]]]


def run_batch(
    batch: Batch, expected: Mapping[str, str], copies: Mapping[str, str] | None = None
) -> Outcomes:
    """One outcome for each job. `copies` are local copies of input files, by their SHA-256."""
    if differences := [
        f"{name} is {own[:12]} on the worker and {expected.get(name, 'absent')[:12]} here"
        for name, own in software().items()
        if expected.get(name) != own
    ]:
        raise LqkdError(
            f"a worker would compute with other software: {'; '.join(differences)}. Install the "
            "same versions everywhere, and restart Python after changing lyapunov-qkd"
        )

    def located(path: str, sha256: str) -> str:
        for candidate in path, (copies or {}).get(sha256, path):
            if has_digest(candidate, sha256):
                return candidate
        raise InputError(f"{path} was changed or removed while the experiment ran; run it again")

    @cache
    def trace() -> Trace:
        setting = batch[0].setting
        return make_trace(_scenario(setting.key, setting.with_files(located)), batch[0].seed)

    with _ONE_AT_A_TIME:
        return [_attempt(job, trace) for job in batch]


@lru_cache(maxsize=16)
def _scenario(key: str, text: str) -> Scenario:
    """The key tells apart two contents of a file with one path."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # given once already, when planning
        return load_scenario(json.loads(text))


def _attempt(job: Job, trace: Callable[[], Trace]) -> Record | Failure:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        # Planning has checked these names, in the process that has all the user's classes.
        warnings.filterwarnings("ignore", ".* names no built-in scheduler", InputWarning)
        try:
            record = _run(job, trace())
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, LqkdError) else f"{type(error).__name__}: "
            return Failure(f"{kind}{error}", traceback.format_exc())
    return record | {"notes": list(dict.fromkeys(str(warning.message) for warning in caught))}


def _run(job: Job, trace: Trace) -> Record:
    if job.scheduler is None:
        return measure_bound(trace, job.bound_tolerance)
    scheduler = unpack(job.scheduler)
    if is_ours(type(scheduler)) and scheduler.name in BUILTIN:
        return measure_run(trace, scheduler, job.measures)
    with noting_files(job.scheduler.code) as opened:
        record = measure_run(trace, scheduler, job.measures)
    return record | {"opened": opened}
