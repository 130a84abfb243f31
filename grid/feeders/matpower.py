"""Read a MATPOWER case (.m or .mat), and check the result against the case's bus equations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from pandapower.converter.pypower import from_ppc

from grid.feeders.feeder import Feeder, SourceCheck, build_feeder
from grid.feeders.matlab.statements import read_case_file
from grid.feeders.ratings import UNRATED_MVA
from grid.feeders.solving import least_impedance_pu, quietly
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.text import read_feeder_text

_BUS, _TYPE, _PD, _QD, _GS, _BS, _VA, _BASE_KV = 0, 1, 2, 3, 4, 5, 8, 9
_PG, _QG, _VG, _GEN_STATUS = 1, 2, 5, 7
_FROM, _TO, _R, _X, _B, _RATE, _TAP, _SHIFT, _STATUS = 0, 1, 2, 3, 4, 5, 8, 9, 10
_PQ_BUS, _PV_BUS, _SLACK_BUS, _ISOLATED_BUS = 1, 2, 3, 4
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_USED_COLUMNS = {
    "bus": [_BUS, _TYPE, _PD, _QD, _GS, _BS, _VA, _BASE_KV],
    "gen": [_BUS, _PG, _QG, _VG, _GEN_STATUS],
    "branch": [_FROM, _TO, _R, _X, _B, _TAP, _SHIFT, _STATUS],
}
_KNOWN_FIELDS = {
    *("baseMVA", *_LEAST_COLUMNS, "version", "gencost", "areas"),
    *("bus_name", "gentype", "genfuel", "order", "et", "success", "iterations"),
}
_MISMATCH_SHARE = 1e-4


@dataclass(frozen=True)
class _Case:
    base_mva: float
    bus: FloatArray
    gen: FloatArray
    branch: FloatArray

    def rows_of(self, numbers: FloatArray) -> IntArray:
        """Where these buses are in `bus`."""
        order = np.argsort(self.bus[:, _BUS])
        return order[np.searchsorted(self.bus[order, _BUS], numbers)]


def read_matpower(path: Path) -> Feeder:
    """The case as a feeder, checked against MATPOWER's own equations. Buses keep their numbers."""
    notes: list[str] = []
    fields = _read_mat(path) if path.suffix.lower() == ".mat" else _read_m(path, notes)
    written = _case(path.name, fields)
    _check_buses(written, path.name)
    case = _in_service(written)
    notes += _remarks(fields, written, case)
    try:
        with quietly():
            net = from_ppc(_for_pandapower(case))
    except (ValueError, KeyError, IndexError, UserWarning) as error:
        raise InputError(f"{path.name}: pandapower cannot convert this case ({error}).") from error
    net.bus["name"] = [str(number) for number in net.bus.index]
    feeder = build_feeder(net, path.name, notes)
    return replace(feeder, source_check=_check_against_case(feeder, case))


def _read_mat(path: Path) -> Mapping[str, Any]:
    try:
        variables = scipy.io.loadmat(path, simplify_cells=True)
    except Exception as error:  # scipy raises every kind of error on a damaged file
        raise InputError(
            f"{path.name} cannot be read as a MATLAB file ({error}). Save it with -v7."
        ) from error
    cases = {
        n: value for n, value in variables.items() if isinstance(value, dict) and "bus" in value
    }
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(
            f"{path.name} holds several cases ({', '.join(cases)}). Save one alone, or name it mpc."
        )
    loose = {name: value for name, value in variables.items() if not name.startswith("__")}
    return cases.get("mpc") or next(iter(cases.values()), loose)


def _read_m(path: Path, notes: list[str]) -> Mapping[str, Any]:
    file = read_case_file(read_feeder_text(path), path.name)
    if file.changes:
        more = f"; and {len(file.changes) - 5} more" if len(file.changes) > 5 else ""
        notes.append(f"The file's own changes were applied: {'; '.join(file.changes[:5])}{more}.")
    return file.fields


def _case(name: str, fields: Mapping[str, Any]) -> _Case:
    matrices = {}
    for table, least in _LEAST_COLUMNS.items():
        try:
            matrix = np.array(fields[table], dtype=float, ndmin=2)
        except (KeyError, TypeError, ValueError):
            matrix = np.empty((0, 0))
        if matrix.shape[1] < least or not matrix.size:
            raise InputError(
                f"{name}: mpc.{table} should be a matrix with at least {least} numbers in each "
                "row. Save the case with MATPOWER's savecase."
            )
        for row, used in np.argwhere(~np.isfinite(matrix[:, _USED_COLUMNS[table]]))[:1]:
            raise InputError(
                f"{name}: row {row + 1}, column {_USED_COLUMNS[table][used] + 1} of mpc.{table} "
                "is not a finite real number."
            )
        matrices[table] = matrix
    try:
        base_mva = float(np.asarray(fields["baseMVA"], dtype=float).item())
    except (KeyError, TypeError, ValueError):
        base_mva = np.nan
    if not 0 < base_mva < np.inf:
        raise InputError(f"{name}: mpc.baseMVA should be one positive number.")
    return _Case(base_mva, **matrices)


def _check_buses(case: _Case, name: str) -> None:
    numbers, counts = np.unique(case.bus[:, _BUS], return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{name}: bus {numbers[counts.argmax()]:g} is listed twice.")
    for number, kind in case.bus[:, [_BUS, _TYPE]].tolist():
        if number % 1 or number < 0 or kind not in (_PQ_BUS, _PV_BUS, _SLACK_BUS, _ISOLATED_BUS):
            raise InputError(
                f"{name}: bus {number:g} has type {kind:g}. A bus needs a whole number that is "
                "not negative, and a type from 1 to 4."
            )
    for table, used in (("branch", case.branch[:, [_FROM, _TO]]), ("gen", case.gen[:, [_BUS]])):
        for row, column in np.argwhere(~np.isin(used, numbers))[:1]:
            raise InputError(
                f"{name}: row {row + 1} of mpc.{table} names bus {used[row, column]:g}, "
                "which is not in mpc.bus."
            )


def _in_service(case: _Case) -> _Case:
    """What MATPOWER solves, with every tap written out and no impedance near zero."""
    bus = case.bus[case.bus[:, _TYPE] != _ISOLATED_BUS]
    gen = case.gen[(case.gen[:, _GEN_STATUS] > 0) & np.isin(case.gen[:, _BUS], bus[:, _BUS])]
    joined = np.isin(case.branch[:, [_FROM, _TO]], bus[:, _BUS]).all(axis=1)
    branch = case.branch[(case.branch[:, _STATUS] != 0) & joined]
    bus[~np.isin(bus[:, _BUS], gen[:, _BUS]), _TYPE] = _PQ_BUS
    branch[branch[:, _TAP] == 0, _TAP] = 1.0
    # Twice the least, so that it is not raised again whichever side of a tap it is seen from.
    least = 2 * least_impedance_pu(bus[:, _PD].clip(0).sum() / case.base_mva)
    branch[np.hypot(branch[:, _R], branch[:, _X]) < least, _X] = least
    return _Case(case.base_mva, bus, gen, branch)


def _remarks(fields: Mapping[str, Any], written: _Case, case: _Case) -> list[str]:
    remarks = []
    filled = {name.partition(".")[0] for name, value in fields.items() if getattr(value, "size", 1)}
    if unused := sorted(filled - _KNOWN_FIELDS):
        remarks.append(f"Not modelled: {', '.join(f'mpc.{name}' for name in unused)}.")
    if len(isolated := written.bus[written.bus[:, _TYPE] == _ISOLATED_BUS]):
        remarks.append(
            f"Buses of type 4 are left out: {len(isolated)}, "
            f"with {1e3 * isolated[:, _PD].sum():,.1f} kW of load."
        )
    at_head = case.gen[case.bus[case.rows_of(case.gen[:, _BUS]), _TYPE] == _SLACK_BUS, _BUS]
    if len(set(at_head)) < len(at_head):
        remarks.append("The input is that of all generators at the slack bus together.")
    return remarks


def _for_pandapower(case: _Case) -> dict[str, Any]:
    """The same equations, in the forms that pandapower's converter gets right."""
    bus, gen, branch = case.bus.copy(), case.gen.copy(), case.branch.copy()
    if not (bus[:, _BASE_KV] > 0).all():
        bus[:, _BASE_KV] = 1.0  # the case is in per unit, so any common base serves
    branch[~((branch[:, _RATE] > 0) & (branch[:, _RATE] < UNRATED_MVA)), _RATE] = UNRATED_MVA
    starts, ends = case.rows_of(branch[:, _FROM]), case.rows_of(branch[:, _TO])
    tap = case.branch[:, _TAP]
    is_transformer = (tap != 1) | (branch[:, _SHIFT] != 0)

    # Its transformers have a reactance and no charging.
    charging_mvar = is_transformer * branch[:, _B] * case.base_mva / 2
    np.add.at(bus[:, _BS], starts, charging_mvar / tap**2)
    np.add.at(bus[:, _BS], ends, charging_mvar)
    branch[is_transformer, _B] = 0.0
    resistive = is_transformer & (np.abs(branch[:, _X]) < 1e-6 * np.abs(branch[:, _R]))
    branch[resistive, _X] = 1e-6 * np.abs(branch[resistive, _R])

    # Their tap is on the high side, so one on the low side is seen from the other end.
    low = is_transformer & (bus[starts, _BASE_KV] < bus[ends, _BASE_KV])
    branch[np.ix_(low, [_FROM, _TO])] = branch[np.ix_(low, [_TO, _FROM])]
    branch[np.ix_(low, [_R, _X])] *= tap[low, None] ** 2
    branch[low, _TAP], branch[low, _SHIFT] = 1 / tap[low], -branch[low, _SHIFT]

    # It takes a bus's voltage from the first generator, and MATPOWER from the last.
    voltage_of = dict(zip(gen[:, _BUS], gen[:, _VG], strict=True))
    gen[:, _VG] = [voltage_of[number] for number in gen[:, _BUS]]
    kept = bus[case.rows_of(gen[:, _BUS]), _TYPE] != _SLACK_BUS
    kept[np.unique(gen[:, _BUS], return_index=True)[1]] = True
    return {"baseMVA": case.base_mva, "bus": bus, "gen": gen[kept], "branch": branch}


def _check_against_case(feeder: Feeder, case: _Case) -> SourceCheck:
    """Put our voltages into the case's own bus equations, which the conversion has not touched."""
    bus, gen, branch = case.bus, case.gen, case.branch
    solved = feeder.net.res_bus.loc[bus[:, _BUS].astype(np.int64)]
    voltage = solved.vm_pu.to_numpy() * np.exp(1j * np.radians(solved.va_degree.to_numpy()))
    demand = (
        bus[:, _PD] + 1j * bus[:, _QD] + np.abs(voltage) ** 2 * (bus[:, _GS] - 1j * bus[:, _BS])
    )
    ends = case.rows_of(branch[:, [_FROM, _TO]])
    inner = voltage[ends]
    inner[:, 0] /= branch[:, _TAP] * np.exp(1j * np.radians(branch[:, _SHIFT]))
    current = (inner - inner[:, ::-1]) / (branch[:, [_R]] + 1j * branch[:, [_X]])
    flows = case.base_mva * inner * np.conj(current + 0.5j * branch[:, [_B]] * inner)
    np.add.at(demand, ends, flows)
    slack = bus[:, _TYPE] == _SLACK_BUS
    mismatch = demand.copy()
    np.subtract.at(mismatch, case.rows_of(gen[:, _BUS]), gen[:, _PG] + 1j * gen[:, _QG])
    mismatch.imag[bus[:, _TYPE] == _PV_BUS] = 0
    mismatch[slack] = 0
    worst = int(np.abs(mismatch).argmax())
    if not abs(mismatch[worst]) <= 1e-7 * case.base_mva + _MISMATCH_SHARE * abs(bus[:, _PD]).sum():
        raise InputError(
            f"{feeder.name}: the converted network misses MATPOWER's equations by "
            f"{abs(mismatch[worst]):.3g} MVA at bus {bus[worst, _BUS]:g}, so it is refused. "
            "Look at the branches there."
        )
    input_kw = 1e3 * float(demand[slack].real.sum())
    error_kw = feeder.base.input_kw - input_kw
    return SourceCheck("MATPOWER's equations", input_kw, 1e3 * float(flows.real.sum()), error_kw)
