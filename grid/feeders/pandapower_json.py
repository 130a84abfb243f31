"""Read a pandapower JSON file as data alone.

pandapower's loader imports any module that the file names, builds the controllers in it, and
reads a table from any path given in its place. So it is handed a document rebuilt from the
file's tables, curves and plain values, in which every module name is our own.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandapower as pp

from grid.feeders.feeder import Feeder, SourceCheck, build_feeder
from grid.feeders.flow import TAP_CONTROLLERS, input_kva, loss_kw
from grid.feeders.solving import quietly
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.text import read_feeder_text

_STALE_SHARE = 0.02
_TABLE_OPTIONS = ("orient", "dtype")
_OBJECT_TABLES = ("controller", "output_writer", "protection", "group")
_CURVE_MODULE = "pandapower.control.util.characteristic"
_CURVES = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")
_CURVE_FIELDS = (
    *("x_vals", "y_vals", "_x_vals", "_y_vals", "index"),
    *("interpolator_kind", "kwargs", "kind", "fill_value"),
)


def read_pandapower_json(path: Path) -> Feeder:
    """The network that `pandapower.to_json` saved. Of its controllers, those of taps count."""
    text = read_feeder_text(path)
    left_out: set[str] = set()
    try:
        entries = _entries(json.loads(text))
        controllers, has_profiles = _tap_controllers(entries), entries.pop("profiles", None)
        document = _data_only(entries, left_out)
        with quietly():
            net = pp.from_json_string(json.dumps(document), convert=True)
    except Exception as error:  # pandapower raises every kind of error on a damaged file
        raise InputError(
            f"{path.name} cannot be read as a pandapower network ({error}). "
            "Save it again with pandapower.to_json."
        ) from error
    notes = []
    if has_profiles:
        notes.append("Its profiles are not used. To follow them, save them for grid.profiles.")
    if left_out := left_out - set(TAP_CONTROLLERS):
        notes.append(f"Left out, because they are code, not data: {', '.join(sorted(left_out))}.")
    try:
        stored = _stored_solution(net)
        feeder = build_feeder(net, path.name, notes, controllers)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path.name}: a table lacks a column, or has one of the wrong type ({error}). "
            "Save the network again with pandapower.to_json."
        ) from error
    if stored is None:
        return feeder
    error_kw = input_kva(feeder.net).real - stored[0]
    if abs(error_kw) > _STALE_SHARE * abs(stored[0]):
        # Not refused: pandapower is the source's own solver, and nothing was converted.
        stale = "The file's stored results are not those of its tables, and are not used."
        feeder = replace(feeder, notes=(*feeder.notes, stale))
    return replace(feeder, source_check=SourceCheck("the results in the file", *stored, error_kw))


def _stored_solution(net: Any) -> tuple[float, float] | None:
    if not len(net.res_ext_grid) or net.res_ext_grid.p_mw.isna().all():
        return None
    return input_kva(net).real, loss_kw(net)


def _entries(document: Any) -> dict[str, Any]:
    entries = document.get("_object", document) if isinstance(document, dict) else None
    entries = _decoded(entries)
    if not isinstance(entries, dict) or not isinstance(entries.get("bus"), dict):
        raise ValueError("it has no table of buses")
    return entries


def _decoded(saved: Any) -> Any:
    return json.loads(saved) if isinstance(saved, str) else saved


def _tap_controllers(entries: dict[str, Any]) -> list[dict[str, Any]]:
    """The plain attributes of those in service."""
    if not _is_table(entries.get("controller")):
        return []
    cells = _decoded(entries["controller"]["_object"])
    rows = [dict(zip(cells["columns"], row, strict=True)) for row in cells["data"]]
    return [
        _plain(_decoded(row["object"]["_object"]), set())
        for row in rows
        if row.get("in_service") and row["object"].get("_class") in TAP_CONTROLLERS
    ]


def _data_only(entries: dict[str, Any], left_out: set[str]) -> dict[str, Any]:
    kept = {}
    for key, value in entries.items():
        if key.startswith("_"):
            continue
        if _is_table(value):
            table = _table(key, value, left_out)
            if key not in _OBJECT_TABLES:
                kept[key] = table
        elif (plain := _plain(value, left_out)) is not None:
            kept[key] = plain
    if not _is_table(entries["bus"]):  # version 1 wrote each table as plain columns
        return kept
    return {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept}


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _table(name: str, table: dict[str, Any], left_out: set[str]) -> dict[str, Any]:
    try:
        cells = json.loads(table["_object"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"its table '{name}' holds no data") from error
    if not isinstance(cells, dict):
        raise ValueError(f"its table '{name}' holds no data")
    options = {key: _plain(table[key], left_out) for key in _TABLE_OPTIONS if key in table}
    data = json.dumps(_plain(cells, left_out))
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": data, **options}


def _plain(value: Any, left_out: set[str]) -> Any:
    """`value` with None in place of every object that would have to be imported."""
    if isinstance(value, list):
        return [_plain(item, left_out) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _plain(item, left_out) for key, item in value.items()}
    if value["_module"] in ("numpy", "builtins"):
        inner = value.get("_object")
        if isinstance(inner, str) and str(value.get("_class")).startswith("float"):
            return float(inner)
        if not isinstance(inner, str):
            return _plain(inner, left_out)
    if value.get("_class") in _CURVES:
        return _curve(value, left_out)
    if not _is_table(value):  # one within a value, as of SimBench's load cases, is data
        left_out.add(str(value.get("_class"))[:40])
    return None


def _curve(saved: dict[str, Any], left_out: set[str]) -> dict[str, Any]:
    """A characteristic, such as a transformer's impedance by tap, from its points alone."""
    fields = _decoded(saved["_object"])
    points = {key: _plain(fields[key], left_out) for key in _CURVE_FIELDS if key in fields}
    return {"_module": _CURVE_MODULE, "_class": saved["_class"], "_object": json.dumps(points)}
