"""How one scenario's data overrides another's."""

import copy
from typing import Any

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.reporting import warn
from lyapunov_qkd.scenario.components import KeyStore, MessageClass
from lyapunov_qkd.scenario.messages import name_of, suggest

_REPLACED_WHOLE = ("arrivals", "supply")
_CLASS_KEYS = {name for name, field in MessageClass.model_fields.items() if field.is_required()}
_STORE_KEYS = {name for name, field in KeyStore.model_fields.items() if field.is_required()}


def merge(base: Any, changes: Any, key: str = "") -> Any:
    """Override key by key. Lists, processes and whatever names a `kind` are replaced whole."""
    if key == "classes" and _named(base) and isinstance(changes, list | dict):
        return _merge_classes(base, changes)
    if key == "links" and isinstance(base, list) and isinstance(changes, dict):
        return _merge_by_name(base, changes, key)
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    if key in _REPLACED_WHOLE or "kind" in changes:
        return changes
    if not key and (changes.get("links") or changes.get("keys")):  # one takes the other's place
        store, links = changes.get("keys"), base.get("links")
        if isinstance(store, dict) and isinstance(links, list) and "links" not in changes:
            if len(links) == 1:
                return merge(base, changes | {"keys": None, "links": {name_of(links[0], 0): store}})
            if not store.keys() >= _STORE_KEYS:
                raise no_single_store(f"keys.{next(iter(store))}", len(links))
        base = base | {"keys" if changes.get("links") else "links": None}
    return base | {name: merge(base.get(name), value, name) for name, value in changes.items()}


def no_single_store(path: str, links: int) -> InputError:
    field = path.removeprefix("keys.")
    return InputError(
        f"{path}: the scenario has {links} links in place of `keys`; set links.NAME.{field} "
        f"for one of them, or links.*.{field} for all"
    )


def _named(classes: Any) -> bool:
    return isinstance(classes, list) and all(isinstance(c, dict) and "name" in c for c in classes)


def _merge_classes(base: list[dict[str, Any]], changes: list[Any] | dict[str, Any]) -> Any:
    """Classes are matched by name, unless a list spells every one of its classes out."""
    if isinstance(changes, list):
        names = [str(entry["name"]) for entry in changes] if _named(changes) else []
        if not names or len(set(names)) < len(names):
            return changes  # validation will name the fault
        if all(entry.keys() >= _CLASS_KEYS for entry in changes):
            if lost := [str(c["name"]) for c in base if str(c["name"]) not in names]:
                warn(
                    "classes: a list of whole classes replaces the extended list, so "
                    f"{', '.join(lost)} will not be in the scenario. To keep them, write "
                    "`classes: {NAME: {...}}`."
                )
            return changes
        changes = dict(zip(names, changes, strict=True))
    return _merge_by_name(base, changes, "classes")


def _merge_by_name(base: list[Any], changes: dict[str, Any], key: str) -> list[Any]:
    """`null` removes an entry."""
    noun, mark_of_new = {"classes": ("class", "arrivals"), "links": ("link", "between")}[key]
    merged = {name_of(entry, index): entry for index, entry in enumerate(base)}
    for name, entry in changes.items():
        if str(name) not in merged and not (isinstance(entry, dict) and mark_of_new in entry):
            raise InputError(
                f"{key}.{name}: there is no such {noun}; {suggest(str(name), merged)} "
                "(a new one needs all its keys)"
            )
        if entry is None:
            del merged[str(name)]
        else:
            merged[str(name)] = merge(merged.get(str(name), {"name": name}), entry, noun)
    return list(merged.values())


def set_path(data: Any, path: str, value: Any, rest: str | None = None) -> None:
    """Set a dotted path such as `classes.Bulk.quota` in place.

    Lists are entered by name, and `*` stands for all their entries. `None` removes an entry.
    """
    holder, rest = data, rest or path
    while True:
        key: str | int
        if isinstance(holder, list) and rest.startswith("*."):
            for entry in holder:
                set_path(entry, path, copy.deepcopy(value), rest[2:])
            return
        if isinstance(holder, list):
            key, rest = _entry_of(holder, rest, path)
        elif isinstance(holder, dict):
            key, _, rest = rest.partition(".")
        else:
            raise InputError(f"{path}: {holder!r} has no part named {rest!r}")
        if not rest:
            if value is None and isinstance(holder, list) and isinstance(holder[int(key)], dict):
                del holder[int(key)]
            else:
                holder[key] = value
            return
        if isinstance(holder, dict) and holder.get(key) is None:
            holder[key] = {}
        holder = holder[key]


def _entry_of(entries: list[Any], rest: str, path: str) -> tuple[int, str]:
    names = [name_of(entry, index) for index, entry in enumerate(entries)]
    # A name may itself hold dots, so the longest match wins.
    for name in sorted(names, key=len, reverse=True):
        if rest == name or rest.startswith(f"{name}."):
            return names.index(name), rest[len(name) + 1 :]
    raise InputError(f"{path}: there is no {rest.split('.')[0]!r}; choose from {', '.join(names)}")
