"""From plain data to a checked scenario, with errors that name the file and the field."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.reporting import warn
from lyapunov_qkd.scenario.checks import FieldError, FieldPath
from lyapunov_qkd.scenario.components import MessageClass
from lyapunov_qkd.scenario.merging import set_path
from lyapunov_qkd.scenario.messages import describe, part_of, problems_of
from lyapunov_qkd.scenario.topology import check_node_names, listed_links

_MOST_PROBLEMS = 8
_Model = TypeVar("_Model", bound=BaseModel)


@dataclass(frozen=True)
class Layer:
    """The scenario's data as it stands once `source` has overridden what it extends."""

    source: str
    data: dict[str, Any]


def are_numbers(values: Iterable[Any]) -> bool:
    """A matrix has millions, which a walk through the data need not visit one by one."""
    return set(map(type, values)) <= {int, float}


def plain(value: Any) -> Any:
    """A private copy, with models and NumPy values as ordinary data."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(value) if are_numbers(value) else [plain(part) for part in value]
    return value.tolist() if hasattr(value, "tolist") else copy.copy(value)


def overridden(
    model: type[_Model], source: str, data: dict[str, Any], changes: Mapping[str, Any]
) -> _Model:
    """Validate `data` once the dotted paths of `changes` have been set in it."""
    for path, value in changes.items():
        set_path(data, path, listed_links(plain(value)) if path == "links" else plain(value))
    changed = validate(model, [Layer(source, data)])
    if any(path == "links" or path.endswith(".between") for path in changes):
        check_node_names(vars(changed).get("links"), source)
    return changed


def validate(model: type[_Model], layers: list[Layer]) -> _Model:
    data = layers[-1].data
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = problems_of(error, model, data)
    except FieldError as error:
        problems = [(error.path, error.problem)]
    lines = [f"{_source_of(path, layers)}: {describe(path, text, data)}" for path, text in problems]
    if len(lines) > _MOST_PROBLEMS:
        lines[_MOST_PROBLEMS:] = [f"and {len(lines) - _MOST_PROBLEMS} more"]
    raise InputError("\n".join(lines))


def _source_of(path: FieldPath, layers: list[Layer]) -> str:
    """The user's file, and the one it extends where the value comes from there."""
    values = [layer.data for layer in layers]
    for step in path:
        values = [part_of(value, step) for value in values]
    origin = len(layers) - 1
    while origin > 0 and values[origin - 1] == values[-1]:
        origin -= 1
    inherited = "" if origin == len(layers) - 1 else f" (from {layers[origin].source})"
    return layers[-1].source + inherited


def warn_of_fixed_traffic(terminals: int, classes: Iterable[MessageClass]) -> None:
    if fixed := [c.name for c in classes if not c.arrivals.follows_terminals]:
        warn(
            f"terminals = {terminals} leaves the traffic of {', '.join(fixed)} as it is, "
            "because those arrivals are totals and not per terminal."
        )
