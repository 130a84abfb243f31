"""Turning validation failures into sentences: the field, its value and the mend."""

import difflib
import reprlib
from collections.abc import Iterable, Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from lyapunov_qkd.scenario.checks import FieldPath

_ABSENT = object()


def suggest(word: str, choices: Iterable[str]) -> str:
    """The closest choice as a question, or else all of them."""
    options = list(choices)
    longer = [option for option in options if option.lower().startswith(f"{word.lower()}_")]
    folded = {option.lower(): option for option in options}
    similar = [folded[match] for match in difflib.get_close_matches(word.lower(), folded, n=1)]
    if close := longer or similar:
        return f"did you mean {close[0]!r}?"
    return f"choose from {', '.join(options)}" if options else "there are none to choose from"


def problems_of(
    error: ValidationError, model: type[BaseModel], data: Any
) -> list[tuple[FieldPath, str]]:
    """Each failure's place in `data` and what is wrong there; misspelt keys come first."""
    details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    problems = {}
    for detail in details:
        path = _path_in(data, detail)
        # A list is reported as too short when its entries have failed.
        if detail["type"] != "too_short" or not detail["input"]:
            problems[path] = _problem(detail, _keys_at(model, detail["loc"][:-1]))
    return list(problems.items())


def describe(path: FieldPath, problem: str, data: Any) -> str:
    """One line such as `classes.Bulk.quota = 1.5: should be at most 1`."""
    parts, value = [], data
    for step in path:
        value = part_of(value, step)
        parts.append(name_of(value, step) if isinstance(step, int) else step)
    entries = value if isinstance(value, list) else [value]
    bulky = any(isinstance(e, dict) or (isinstance(e, list) and len(e) > 4) for e in entries)
    shown = "" if value is _ABSENT or bulky else f" = {_brief(value)}"
    return f"{'.'.join(parts) or 'the scenario'}{shown}: {problem}"


def name_of(entry: Any, index: int) -> str:
    """What a list's entry is called: its name, a link's two nodes, or else its number."""
    if not isinstance(entry, dict):
        return str(index)
    ends = entry.get("between") if "arrivals" not in entry else None
    unnamed = "-".join(map(str, ends)) if isinstance(ends, list) and len(ends) == 2 else index
    return str(entry.get("name", unnamed))


def part_of(data: Any, step: str | int) -> Any:
    if isinstance(data, dict):
        return data.get(step, _ABSENT)
    if isinstance(data, list | tuple) and isinstance(step, int) and step < len(data):
        return data[step]
    return _ABSENT


def _brief(value: Any) -> str:
    shortener = reprlib.Repr()
    shortener.maxstring, shortener.maxlist = 300, 12
    return "(empty)" if value is None else shortener.repr(value)


def _path_in(data: Any, detail: ErrorDetails) -> FieldPath:
    """The location without the union tags that pydantic puts into it."""
    path: list[str | int] = []
    for position, step in enumerate(detail["loc"], start=1):
        is_tag = isinstance(data, dict) and data.get("kind") == step
        is_last = position == len(detail["loc"])
        if part_of(data, step) is not _ABSENT and not (is_tag and not is_last):
            path.append(step)
            data = part_of(data, step)
        elif is_last and detail["type"] == "missing":
            path.append(step)
    return (*path, "kind") if detail["type"].startswith("union_tag") else tuple(path)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _keys_at(model: type[BaseModel], location: FieldPath) -> dict[str, str]:
    """The keys that are allowed at a location, with their descriptions."""
    models = [model]
    for step in location:
        fields = [m.model_fields[step] for m in models if step in m.model_fields]
        tagged = [m for m in models if getattr(m.model_fields.get("kind"), "default", 0) == step]
        inner = [found for field in fields for found in _models_in(field.annotation)]
        models = tagged or inner or models
    return {key: field.description or "" for m in models for key, field in m.model_fields.items()}


def _problem(detail: ErrorDetails, keys: dict[str, str]) -> str:
    context = detail.get("ctx", {})
    key = str(detail["loc"][-1]) if detail["loc"] else ""
    match detail["type"]:
        case "extra_forbidden":
            return f"unknown key; {suggest(key, keys)}"
        case "missing":
            return f"missing; add it ({keys[key]})" if keys.get(key) else "missing; add it"
        case "union_tag_invalid":
            kinds = [kind.strip("' ") for kind in context["expected_tags"].split(",")]
            return f"unknown kind; {suggest(context['tag'], kinds)}"
        case "union_tag_not_found":
            return "missing; a process is always given whole, starting with its kind"
        case "model_type" | "model_attributes_type" | "dict_type":
            return "should be a set of `key: value` entries"
        case "tuple_type" if key in ("links", "classes"):
            return "should be a list; start each entry with `- `"
        case "tuple_type":
            return "should be a list, such as [1, 2]"
        case "too_long" if key in ("links", "classes"):
            return f"over the limit of {context['max_length']:,} {key}; use fewer"
        case "too_short" if context["min_length"] == 1:
            return "is empty; give at least one entry"
        case "int_from_float":
            return "should be a whole number"
        case "literal_error" if key == "format":
            return "this release reads format 1; upgrade lyapunov-qkd to read a later one"
    return detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
