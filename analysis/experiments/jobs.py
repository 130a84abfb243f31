"""The work that goes to a worker: runs that share one trace."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any

from analysis.experiments.pickling import PickledScheduler
from lyapunov_qkd.files.readings import Reading

BOUND_TOLERANCE = 1e-3
Record = dict[str, Any]  # a finished run, as plain data: metrics, details, parameters and notes


@dataclass(frozen=True)
class PackedScenario:
    """A scenario as plain data, with the SHA-256 of each file that it names, by path."""

    key: str
    slots: int = field(compare=False)
    data: Mapping[str, Any] = field(repr=False, compare=False)
    files: Mapping[str, str] = field(repr=False, compare=False)
    files_read: tuple[Reading, ...] = field(default=(), repr=False, compare=False)


@dataclass(frozen=True)
class Job:
    """One run, or without a scheduler the hindsight bound. `key` covers all that it depends on."""

    key: str
    setting: PackedScenario
    seed: int
    scheduler: PickledScheduler | None
    measures: tuple[str, ...]
    bound_tolerance: float = BOUND_TOLERANCE


@dataclass(frozen=True)
class Failure:
    """Why a cell has no result."""

    error: str
    traceback: str = ""


Batch = tuple[Job, ...]  # of one setting and one seed
Outcomes = list[Record | Failure]
# Runs batches in any order. In place of outcomes it gives None if the worker itself died.
Executor = Callable[[list[Batch]], Generator[tuple[Batch, Outcomes | None], None, None]]


def with_files(data: Any, replacements: Mapping[str, str], key: str = "") -> Any:
    """A scenario's data with each `file` entry replaced."""
    if isinstance(data, Mapping):
        return {name: with_files(part, replacements, name) for name, part in data.items()}
    if isinstance(data, list):
        return [with_files(part, replacements) for part in data]
    return replacements.get(data, data) if key == "file" and isinstance(data, str) else data
