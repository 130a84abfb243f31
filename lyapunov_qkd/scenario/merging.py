"""How one scenario's data overrides another's."""

import warnings
from collections.abc import Mapping
from typing import Any

from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.scenario.components import MessageClass
from lyapunov_qkd.scenario.messages import suggest

_REPLACED_WHOLE = ("arrivals", "supply")
_CLASS_KEYS = {name for name, field in MessageClass.model_fields.items() if field.is_required()}


def merge(base: Any, changes: Any, key: str = "") -> Any:
    """Override key by key. Lists, processes and whatever names a `kind` are replaced whole."""
    if key == "classes" and _named(base) and isinstance(changes, list | dict):
        return _merge_classes(base, changes)
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    if key in _REPLACED_WHOLE or "kind" in changes:
        return changes
    return base | {name: merge(base.get(name), value, name) for name, value in changes.items()}


def _named(classes: Any) -> bool:
    return isinstance(classes, list) and all(isinstance(c, dict) and "name" in c for c in classes)


def _merge_classes(base: list[dict[str, Any]], changes: list[Any] | dict[str, Any]) -> Any:
    """Classes are matched by name, unless a list spells every one of its classes out."""
    merged = {str(entry["name"]): entry for entry in base}
    if isinstance(changes, list):
        names = [str(entry["name"]) for entry in changes] if _named(changes) else []
        if not names or len(set(names)) < len(names):
            return changes  # validation will name the fault
        if all(entry.keys() >= _CLASS_KEYS for entry in changes):
            _warn_of_lost_classes([name for name in merged if name not in names])
            return changes
        changes = dict(zip(names, changes, strict=True))
    for name, entry in changes.items():
        if str(name) not in merged and not (isinstance(entry, dict) and "arrivals" in entry):
            raise InputError(
                f"classes.{name}: there is no such class; {suggest(str(name), merged)} "
                "(a new one needs all its keys)"
            )
        if entry is None:
            del merged[str(name)]
        else:
            merged[str(name)] = merge(merged.get(str(name), {"name": name}), entry)
    return list(merged.values())


def _warn_of_lost_classes(lost: list[str]) -> None:
    if lost:
        warnings.warn(
            f"classes: a list of whole classes replaces the extended list, so {', '.join(lost)} "
            "will not be in the scenario. To keep them, write `classes: {NAME: {...}}`.",
            InputWarning,
            stacklevel=2,
        )


def set_path(data: dict[str, Any], path: str, value: Any) -> None:
    """Set a dotted path such as `classes.Bulk.quota` in place. Lists are entered by name."""
    holder: Any = data
    rest = path
    while True:
        key: str | int
        if isinstance(holder, list):
            key, rest = _entry_of(holder, rest, path)
        elif isinstance(holder, dict):
            key, _, rest = rest.partition(".")
        else:
            raise InputError(f"{path}: {holder!r} has no part named {rest!r}")
        if not rest:
            holder[key] = value
            return
        if isinstance(holder, dict) and holder.get(key) is None:
            holder[key] = {}
        holder = holder[key]


def _entry_of(entries: list[Any], rest: str, path: str) -> tuple[int, str]:
    names = [
        str(entry.get("name", index)) if isinstance(entry, Mapping) else str(index)
        for index, entry in enumerate(entries)
    ]
    # A name may itself hold dots, so the longest match wins.
    for name in sorted(names, key=len, reverse=True):
        if rest == name or rest.startswith(f"{name}."):
            return names.index(name), rest[len(name) + 1 :]
    raise InputError(f"{path}: there is no {rest.split('.')[0]!r}; choose from {', '.join(names)}")
