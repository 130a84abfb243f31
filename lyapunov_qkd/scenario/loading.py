"""Scenarios from presets, YAML files and plain data, and back to YAML."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.yaml_text import read_yaml
from lyapunov_qkd.limits import MAX_EXTENDS_DEPTH
from lyapunov_qkd.scenario.merging import merge
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.scenario.sites import folded
from lyapunov_qkd.scenario.topology import check_node_names, listed_links
from lyapunov_qkd.scenario.validation import (
    Layer,
    are_numbers,
    overridden,
    plain,
    validate,
    warn_of_fixed_traffic,
)

PRESET_FOLDER = Path(__file__).parent / "presets"
PRESETS = (
    "vpp50",
    "vpp50-tight",
    "vpp50-sites",
    "vpp200",
    "tiny",
    "stationary",
    "balanced",
    "tiny-balanced",
)

_TABLES = ("supply", "arrivals", "system", "reference", "placement")

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]


def load_scenario(source: ScenarioLike) -> Scenario:
    """Read and check a scenario.

    Parameters
    ----------
    source : str, Path, dict or Scenario
        A preset's name, a YAML file, or a dict with the keys of such a file. A scenario is returned
        as it is.

    Returns
    -------
    Scenario
        The scenario, with every default filled in.

    Raises
    ------
    InputError
        If the scenario cannot be read, or a key is wrong. The message names the key.

    Examples
    --------
    >>> from lyapunov_qkd import load_scenario
    >>> load_scenario({"extends": "tiny", "duration_s": 60}).slots
    600
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        layers = _layers_of(plain(source), "scenario", Path.cwd(), ())
    else:
        layers = _layers_of_file(os.fspath(source), Path(), (), "")
    scenario = validate(Scenario, layers)
    check_node_names(scenario.links, layers[-1].source, _was_written(layers[-1].data))
    if len(layers) > 1 and layers[-2].data.get("terminals", 1) != scenario.terminals:
        warn_of_fixed_traffic(scenario.terminals, scenario.classes)
    return scenario


def load_with_changes(source: str, changes: Mapping[str, Any]) -> Scenario:
    """A preset or file with dotted paths set. They may be what a refused file lacks."""
    try:
        scenario = load_scenario(source)
    except InputError:
        if not changes:
            raise
        last = _layers_of_file(source, Path(), (), "")[-1]
        return overridden(Scenario, last.source, last.data, changes)
    return scenario.override(changes) if changes else scenario


def scenario_to_yaml(scenario: Scenario, *, defaults: bool = True) -> str:
    """The text of a YAML file that loads as the same scenario.

    Parameters
    ----------
    scenario : Scenario
        The scenario to write out.
    defaults : bool, default True
        Whether to include the keys that have their default values.

    Returns
    -------
    str
        The YAML text.

    Examples
    --------
    >>> from lyapunov_qkd import load_scenario, scenario_to_yaml
    >>> scenario_to_yaml(load_scenario("tiny"), defaults=False).splitlines()[:2]
    ['format: 1', 'name: tiny']
    """
    data = scenario.to_dict() if defaults else {"format": 1} | _without_defaults(scenario)
    if not defaults:
        if scenario.sites:
            flows = [{"site": None} | flow for flow in data["classes"]]
            classes = folded(flows, scenario.sites)
            data["classes"] = [{k: v for k, v in c.items() if v is not None} for c in classes]
        data.pop("seeds", None)
        data |= {} if scenario.seeds == scenario.usual_seeds else {"seeds": scenario.seeds}
    return yaml.safe_dump(data, sort_keys=False, default_flow_style=None, allow_unicode=True)


def example_yaml(name: str, preset: str = "vpp50") -> str:
    """A commented preset under another name, as a start for a scenario of one's own."""
    text = (PRESET_FOLDER / f"{preset}.yaml").read_text(encoding="utf-8")
    return text.replace(f"name: {preset}\n", yaml.safe_dump({"name": name}, allow_unicode=True))


def _without_defaults(value: Any) -> Any:
    if isinstance(value := whole_fleet(value), BaseModel):
        fields = type(value).model_fields
        return {
            name: _without_defaults(part)
            for name, part in sorted(value, key=lambda item: item[0] != "kind")
            if name in ("kind", "ask")
            or part != fields[name].get_default(call_default_factory=True)
        }
    if isinstance(value, tuple):
        return [_without_defaults(part) for part in value]
    return str(value) if isinstance(value, Path) else plain(value)


def _layers_of_file(name: str, folder: Path, chain: tuple[Path, ...], named_by: str) -> list[Layer]:
    is_preset = name in PRESETS
    path = PRESET_FOLDER / f"{name}.yaml" if is_preset else folder / _as_path(name)
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        raise InputError(
            f"{named_by}{path}: there is no such scenario file or preset. "
            f"Check the path; for a preset, {suggest(name, PRESETS)}"
        )
    if path.resolve() in chain:
        raise InputError(f"{named_by}{path} extends itself; remove one `extends`")
    if len(chain) >= MAX_EXTENDS_DEPTH:
        raise InputError(f"{named_by}over the limit of {MAX_EXTENDS_DEPTH} files in a chain")
    data = read_yaml(path)
    if not isinstance(data, dict):
        raise InputError(
            f"{path}: a scenario is a set of `key: value` entries; `lqkd init` writes an example"
        )
    source = f"preset {name}" if is_preset else str(path)
    return _layers_of({"name": path.stem} | data, source, path.parent, (*chain, path.resolve()))


def _layers_of(
    data: dict[str, Any], source: str, folder: Path, chain: tuple[Path, ...]
) -> list[Layer]:
    data = anchor_files(_read_as_before(data) if _was_written(data) else data, folder)
    if "links" in data:
        data["links"] = listed_links(data["links"])
    parent = data.pop("extends", None)
    if parent is None:
        return [Layer(source, data)]
    if not isinstance(parent, str | os.PathLike):
        raise InputError(f"{source}: extends = {parent!r}: give one preset's name or one file")
    layers = _layers_of_file(os.fspath(parent), folder, chain, f"{source}: extends: ")
    try:
        return [*layers, Layer(source, merge(layers[-1].data, data))]
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _was_written(data: dict[str, Any]) -> bool:
    """`to_dict` and `scenario_to_yaml` write `duration_s: 60.0`, as people do not."""
    return (
        data.get("format") == 1 and type(data.get("duration_s")) is float and "extends" not in data
    )


def _read_as_before(data: Any, key: str = "") -> Any:
    """Version 0.2.0 wrote its tables with an absolute path, and without the `ask` of later ones."""
    if isinstance(data, list) and not are_numbers(data):
        return [_read_as_before(part) for part in data]
    if not isinstance(data, dict):
        return data
    if key in _TABLES and _as_path(str(data.get("file"))).is_absolute():
        return {"ask": False} | data
    return {name: _read_as_before(part, name) for name, part in data.items()}


def _as_path(text: str) -> Path:
    """Scenario files travel between systems, so either slash separates folders."""
    return Path(os.path.expanduser(text.replace("\\", "/")))  # noqa: PTH111 (never raises)


def anchor_files(data: Any, folder: Path, key: str = "") -> Any:
    """Make each `file` entry relative to the folder of the file that names it."""
    if isinstance(data, dict):
        return {name: anchor_files(part, folder, name) for name, part in data.items()}
    if isinstance(data, list):
        return list(data) if are_numbers(data) else [anchor_files(part, folder) for part in data]
    return str(folder / _as_path(data)) if key == "file" and isinstance(data, str) else data
