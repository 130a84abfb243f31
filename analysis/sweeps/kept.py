"""The finished points of a sweep, on disk, so that an interrupted one goes on where it stopped."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from analysis.experiments.identity import digest, file_digest, software
from analysis.experiments.pickling import pack
from analysis.experiments.store import RunStore
from analysis.longrun import results
from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.estimator import EvaluationEffort, evaluate_cases
from analysis.longrun.replicas import Case
from analysis.sweeps import results as points
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler

_Result = TypeVar("_Result")
_COMPUTING = "bounds", "chains", "longrun", "sweeps"
_STORED = vars(results) | vars(points)  # the classes of a result, by name


class KeptPoints:
    """Each result is named by all that it depends on, so an edit gives no stale point."""

    def __init__(self, folder: Path) -> None:
        self._store, root = RunStore(folder), Path(__file__).parents[1]
        sources = sorted(path for name in _COMPUTING for path in (root / name).glob("*.py"))
        self._code = digest(software(), [file_digest(path) for path in sources])

    def once(
        self, scenario: Scenario, scheduler: Scheduler, how: Any, compute: Callable[[], _Result]
    ) -> _Result:
        """`how` is what else decides the result, such as the seeds."""
        try:
            inputs = scenario.to_dict(), list(scenario.input_hashes().values()), pack(scheduler).key
        except InputError:  # a scheduler that holds a lock or an open file has no digest
            return compute()
        if (record := self._store.get(key := digest(self._code, inputs, how))) is not None:
            kept: _Result = json.loads(record["point"], object_hook=partial(_revived, scenario))
            return kept
        found = compute()
        self._store.put(key, {"point": json.dumps(found, default=_plain)})
        return found

    def evaluate(
        self, prices: FluidPrices, cases: Sequence[Case], effort: EvaluationEffort
    ) -> list[results.Evaluation]:
        """As `evaluate_cases`, but each case is finished before the next begins."""

        def evaluated(case: Case) -> results.Evaluation:
            def compute() -> results.Evaluation:
                return replace(evaluate_cases(prices, [case], effort)[0], parameters={})

            found = self.once(case.scenario, case.scheduler, (effort, case.until_short), compute)
            return replace(found, parameters=case.scheduler.resolved(case.scenario).parameters)

        return [evaluated(case) for case in steps(cases, "Sweeping")]


def _plain(value: Any) -> Any:
    if isinstance(value, Scenario):
        return {"is a": "Scenario"}
    if isinstance(value, np.ndarray):
        return {"is a": "array", "values": value.tolist()}
    if is_dataclass(value):
        return {"is a": type(value).__name__} | {
            f.name: getattr(value, f.name) for f in fields(value)
        }
    return dict(value) if isinstance(value, Mapping) else value.item()


def _revived(scenario: Scenario, data: dict[str, Any]) -> Any:
    match data.pop("is a", None):
        case None:
            return data
        case "Scenario":
            return scenario
        case "array":
            return np.array(data["values"])
        case name:
            assert is_dataclass(_STORED[name]), name
            return _STORED[name](**{k: tuple(v) if type(v) is list else v for k, v in data.items()})
