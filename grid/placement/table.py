"""Read the user's own fleet: a bus, a kind and a rating for each terminal."""

import difflib
import re

import numpy as np

from grid.feeders.feeder import Feeder
from grid.fleet import KINDS, LOAD, PV, STORAGE, WIND, Fleet
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.table import DataColumn, DataTable, read_table
from lyapunov_qkd.scenario.grid import DerTable, FleetSpec

_HEADERS = {
    "bus": ("bus", "bus name", "bus id", "bus number", "node"),
    "kind": ("kind", "type", "der type", "technology"),
    "rating": ("rating", "rated power", "power", "size", "capacity", "p", "p max", "kw", "mw"),
}
_KIND_OF_WORD = {
    **dict.fromkeys(("storage", "battery", "bess", "ess"), STORAGE),
    **dict.fromkeys(("pv", "solar", "photovoltaic"), PV),
    **dict.fromkeys(("load", "flexibleload", "flexload", "flex", "demandresponse"), LOAD),
    **dict.fromkeys(("wind", "windturbine"), WIND),
}


def read_fleet(source: DerTable, spec: FleetSpec, feeder: Feeder, cluster: IntArray) -> Fleet:
    """Row i of the table is terminal i, which is in `cluster[i]`."""
    table = read_table(source)
    bus = _buses(table, _column(table, "bus", source.bus_column), feeder)
    kind = _kinds(table, _column(table, "kind", source.kind_column))
    ratings = _column(table, "rating", source.rating_column)
    rating_kw = table.in_unit(ratings, "kW", source.unit)
    if (bad := ~(rating_kw > 0)).any():
        raise table.bad_cells(ratings, bad, "is not a positive rating", "correct it")
    if len(table) != len(cluster):
        raise InputError(
            f"{table.source} lists {len(table)} DERs, and there are {len(cluster)} terminals; "
            f"give one row for each, or set `terminals: {len(table)}`"
        )
    return Fleet(spec, bus, kind, cluster, rating_kw)


def _column(table: DataTable, role: str, named: str | int | None) -> DataColumn:
    if named is not None:
        return table.column(named, f"{role}_column")
    if len(table.columns) == len(_HEADERS) and not any(c.header for c in table.columns):
        table.report(f"{table.source}: no header, so the columns are read as bus, kind and rating")
        return table.columns[list(_HEADERS).index(role)]
    in_kw = [column for column in table.columns if column.unit and column.unit.dimension == "kW"]
    if role == "rating" and len(in_kw) == 1:
        return in_kw[0]
    return table.only(table.named(*_HEADERS[role]), f"the {role}", f"{role}_column")


def _spelling(name: str) -> str:
    """A bus name without what a spreadsheet changes: case, and the zeros around a whole number."""
    whole = re.fullmatch(r"0*(\d+)(?:[.,]0{1,2})?", name)
    return whole[1] if whole else name.casefold()


def _buses(table: DataTable, column: DataColumn, feeder: Feeder) -> IntArray:
    exact = {name: bus for bus, name in enumerate(feeder.bus_names)}
    alike: dict[str, int] = {}
    for name, bus in exact.items():
        alike[_spelling(name)] = -1 if _spelling(name) in alike else bus
    names = table.texts(column)
    buses = np.array([exact.get(name, alike.get(_spelling(name), -1)) for name in names], np.int64)
    if (unknown := buses < 0).any():
        close = difflib.get_close_matches(names[int(unknown.argmax())], feeder.bus_names)
        mend = f"its buses have names such as {', '.join(close or feeder.bus_names[:3])}"
        raise table.bad_cells(column, unknown, f"is not a bus of {feeder.name}", mend)
    return buses


def _kinds(table: DataTable, column: DataColumn) -> IntArray:
    words = (re.sub(r"[\W_]", "", text.lower()) for text in table.texts(column))
    kinds = np.array([_KIND_OF_WORD.get(word, -1) for word in words], np.int64)
    if (kinds < 0).any():
        raise table.bad_cells(column, kinds < 0, "is not a kind of DER", f"use {', '.join(KINDS)}")
    return kinds
