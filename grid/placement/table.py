"""Read the user's own fleet: each terminal's bus, kind and rating, and its phases and energy."""

import difflib
import re
from collections.abc import Mapping

import numpy as np

from grid.feeders.feeder import Feeder
from grid.fleet import KINDS, LOAD, PV, STORAGE, WIND, Fleet
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.reporting import as_yaml
from lyapunov_qkd.files.table import DataColumn, DataTable, read_table
from lyapunov_qkd.scenario.grid import DerTable, FleetSpec

_HEADERS = {
    "bus": ("bus", "bus name", "bus id", "bus number", "node"),
    "kind": ("kind", "type", "der type", "technology"),
    "rating": ("rating", "rated power", "power", "size", "capacity", "p", "p max", "kw", "mw"),
}
_PHASE_HEADERS = ("phase", "phases", "phasing", "ph")
_ENERGY_HEADERS = ("energy", "energy capacity", "storage capacity")
_KIND_OF_WORD = {
    **dict.fromkeys(("storage", "battery", "bess", "ess"), STORAGE),
    **dict.fromkeys(("pv", "solar", "photovoltaic"), PV),
    **dict.fromkeys(("load", "flexibleload", "flexload", "flex", "demandresponse"), LOAD),
    **dict.fromkeys(("wind", "windturbine"), WIND),
}


def read_fleet(
    source: DerTable, spec: FleetSpec, feeder: Feeder, cluster: IntArray
) -> tuple[Fleet, tuple[str, ...]]:
    """The fleet, and notes on what is not used. Row i is terminal i, which is in `cluster[i]`."""
    table = read_table(source)
    buses = _column(table, "bus", source.bus_column)
    kinds = _column(table, "kind", source.kind_column)
    ratings = _column(table, "rating", source.rating_column)
    bus, kind = _buses(table, buses, feeder), _kinds(table, kinds, source.kinds or {})
    rating_kw = table.in_unit(ratings, "kW", source.unit)
    if (bad := ~(rating_kw > 0)).any():
        raise table.bad_cells(ratings, bad, "is not a positive rating", "correct it")
    if len(table) != len(cluster):
        raise InputError(
            f"{table.source} lists {len(table)} DERs, and there are {len(cluster)} terminals; "
            f"give one row for each, or set `terminals: {len(table)}`"
        )
    in_kwh = [column for column in table.columns if column.unit and column.unit.dimension == "kWh"]
    phases = _optional(table, "phase", source.phase_column, table.named(*_PHASE_HEADERS))
    energies = _optional(
        table, "energy", source.energy_column, in_kwh or table.named(*_ENERGY_HEADERS)
    )
    used, notes = [buses, kinds, ratings, phases, energies], []
    if phases and feeder.phases == ("",):
        notes.append(f"{feeder.name} is balanced, so {phases} of {table.source} is not used.")
        phases = None
    energy_kwh = _energies(table, energies, kind) if energies else None
    if energy_kwh is not None and (energy_kwh[np.isin(kind, (PV, WIND))] > 0).any():
        notes.append(f"PV and wind store nothing, so their cells in {energies} are not used.")
    # The table that `lqkd feeder` writes shows the clusters, which follow from the rows' order.
    used += [c for c in table.named("cluster") if table.texts(c) == list(map(str, cluster + 1))]
    if unused := [str(column) for column in table.columns if column not in used]:
        notes.append(f"Not used in {table.source}: {listing(unused)}.")
    listed = _phases(table, phases, feeder, bus) if phases else ()
    return Fleet(spec, bus, kind, cluster, rating_kw, listed, energy_kwh), tuple(notes)


def _optional(
    table: DataTable, role: str, named: str | int | None, found: list[DataColumn]
) -> DataColumn | None:
    if named is not None:
        return table.column(named, f"{role}_column")
    return table.only(found, f"the {role}", f"{role}_column") if found else None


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


def _kinds(table: DataTable, column: DataColumn, own: Mapping[str, str]) -> IntArray:
    """The user's `own` names come first. Any other must have words of one kind only."""
    given = {name.casefold(): KINDS.index(kind) for name, kind in own.items()}

    def kind_of(text: str) -> int:
        words = re.findall(r"[a-z]+", text.lower())
        named = {_KIND_OF_WORD[word] for word in ("".join(words), *words) if word in _KIND_OF_WORD}
        return given.get(text.casefold(), named.pop() if len(named) == 1 else -1)

    texts = table.texts(column)
    kinds = np.array([kind_of(text) for text in texts], np.int64)
    if (unknown := kinds < 0).any():
        example = f"kinds: {{{as_yaml(texts[int(unknown.argmax())])}: storage}}"
        mend = f"say which of {', '.join(KINDS)} it acts as, beside `file`, as in `{example}`"
        raise table.bad_cells(column, unknown, "is not a kind of DER", mend)
    return kinds


def _energies(table: DataTable, column: DataColumn, kind: IntArray) -> FloatArray:
    """In kWh; NaN where a cell is empty."""
    if column.unit is None or column.unit.dimension != "kWh":
        raise InputError(f"{table.source}: {column} states no unit like kWh; name it energy_kwh")
    energy_kwh = table.quantities(column, column.unit)
    if (bad := (energy_kwh <= 0) & np.isin(kind, (STORAGE, LOAD))).any():
        raise table.bad_cells(
            column, bad, "is not a positive energy", "correct it or leave it empty"
        )
    return energy_kwh


def _phases(table: DataTable, column: DataColumn, feeder: Feeder, bus: IntArray) -> tuple[str, ...]:
    """Letters, from cells such as A, bc, A-N, L1, 1.2.3 and 3ph."""
    texts = [text.upper() for text in table.texts(column)]
    if "3" in texts and set(texts) <= {"", "1", "3"}:
        problem = "may be phase C, or three phases"
        raise table.bad_cells(column, np.equal(texts, "3"), problem, "write A, B, C or ABC")
    texts = [re.sub(r"^(?:3|THREE)\W?PH\w*$", "ABC", text) for text in texts]
    letters = str.maketrans("123", "ABC", "LN .,+-/")
    phases = ["".join(sorted(set(text.translate(letters)))) for text in texts]
    there = [feeder.nodes.phases_at(at) for at in bus]
    absent = np.array([not set(own) <= set(all_) for own, all_ in zip(phases, there, strict=True)])
    if absent.any():
        row = int(absent.argmax())
        mend = f"bus '{feeder.bus_names[bus[row]]}' has {listing(list(there[row]))}"
        raise table.bad_cells(column, absent, "is not a phase of its bus", mend)
    return tuple(phases)
