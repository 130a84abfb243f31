"""Read an OpenDSS circuit as a balanced equivalent, and check it against OpenDSS's solution."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from grid.feeders.feeder import Feeder, SourceCheck, build_feeder
from grid.feeders.opendss.balanced import Balanced, balance
from grid.feeders.opendss.circuit import Circuit, read_circuit
from grid.feeders.opendss.network import build_network, solved_pu, voltage_bases
from grid.feeders.opendss.script import run_script
from grid.feeders.solving import quietly
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import InputError, import_extra

MAX_INPUT_ERROR = 0.02  # of the larger of the input and the load
MAX_REACTIVE_ERROR = 0.05  # of the larger of the apparent input and the load
MAX_VOLTAGE_ERROR_PU = 0.02  # against the positive sequence, at three-phase buses

_WEAK_SOURCE_PU = 0.01
_SWITCHES = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")


def read_opendss(path: Path) -> Feeder:
    """The circuit's snapshot solution as a feeder."""
    module = import_extra("opendssdirect", "opendss", "Reading an OpenDSS circuit")
    with _own_engine(module) as dss, quietly():
        script_notes = run_script(dss, path)
        circuit = read_circuit(dss)
    if not circuit.sources or not np.abs(circuit.voltage).max() > 0:
        raise InputError(f"{path.name}: no voltage source is on, so nothing supplies the circuit.")
    with quietly():
        balanced = balance(circuit)
        base_kv, inferred = voltage_bases(circuit, balanced)
        net = build_network(circuit, balanced, base_kv, path.name)
    notes = ["A balanced equivalent: loads, generators and taps are held at OpenDSS's solution."]
    notes += _left_out(circuit, balanced)
    if inferred:
        bases = _some([f"{base_kv[bus]:g} kV at '{bus}'" for bus in inferred])
        notes.append(
            f"Where the script sets no fitting voltage base, the nominal one is used: {bases}."
        )
    feeder = build_feeder(net, path.name, notes)
    errors_pu = {
        bus: abs(feeder.base.voltage_pu[i] - voltage)
        for i, (bus, voltage) in enumerate(solved_pu(balanced, base_kv).items())
    }
    three_phase = {bus: error for bus, error in errors_pu.items() if balanced.phases[bus] >= 3}
    check = _compare(feeder, circuit, three_phase)
    notes = [*feeder.notes, *_weak_sources(circuit, feeder)]
    if (
        error_pu := errors_pu[worst := max(errors_pu, key=errors_pu.__getitem__)]
    ) > MAX_VOLTAGE_ERROR_PU:
        notes.append(
            f"Unbalance is not modelled. At '{worst}', which has fewer than three phases, the "
            f"voltage here is {error_pu:.3f} pu from OpenDSS's."
        )
    return replace(feeder, source_check=check, notes=(*notes, *script_notes))


@contextmanager
def _own_engine(module: Any) -> Iterator[Any]:
    """An engine that leaves the caller's circuit alone. Its switches are shared by all engines."""
    before = {name: getattr(module.Basic, name)() for name in _SWITCHES}
    try:
        for name in _SWITCHES:
            getattr(module.Basic, name)(False)
        dss = module.NewContext()
        try:
            yield dss
        finally:
            dss.Basic.ClearAll()
    finally:
        for name, value in before.items():
            getattr(module.Basic, name)(value)


def _some(names: Sequence[str]) -> str:
    return listing(names, 5)


def _left_out(circuit: Circuit, balanced: Balanced) -> list[str]:
    notes = []
    if dead := [f"'{bus}'" for bus in circuit.base_kv if bus not in balanced.voltage]:
        unserved = [e.name for e in circuit.injections if e.buses[0] not in balanced.voltage]
        with_them = f" So are {_some(unserved)}." if unserved else ""
        notes.append(f"Buses that no source energises are left out: {_some(dead)}.{with_them}")
    if circuit.others:
        notes.append(f"Not modelled: {_some([element.name for element in circuit.others])}.")
    return notes


def _weak_sources(circuit: Circuit, feeder: Feeder) -> list[str]:
    load_mva = float(np.abs(feeder.load_kw).sum()) / 1e3
    return [
        f"The voltage at '{source.buses[0]}' is held, though {source.name} has a short-circuit "
        f"power of only {source.short_circuit_mva:.4g} MVA, so that DERs of {load_mva:.3g} MVA "
        f"could move it by up to {load_mva / source.short_circuit_mva:.3f} pu. To count that, "
        "write the source's impedance as a Reactor after a stiff source."
        for source in circuit.sources
        if 0 < source.short_circuit_mva < load_mva / _WEAK_SOURCE_PU
    ]


def _compare(feeder: Feeder, circuit: Circuit, errors_pu: dict[str, float]) -> SourceCheck:
    worst = max(errors_pu, key=errors_pu.__getitem__, default=None)
    error_pu = None if worst is None else float(errors_pu[worst])
    ours, theirs = complex(feeder.base.input_kw, feeder.base.input_kvar), circuit.input_kva
    error = ours - theirs
    load_kw = max(
        float(np.abs(feeder.load_kw).sum()), abs(theirs) / 10, 1.0
    )  # never next to nothing
    if not (
        abs(error.real) <= MAX_INPUT_ERROR * max(abs(theirs.real), load_kw)
        and abs(error.imag) <= MAX_REACTIVE_ERROR * max(abs(theirs), load_kw)
        and (error_pu or 0) <= MAX_VOLTAGE_ERROR_PU
    ):
        at_bus = f", and is {error_pu:.4f} pu off at bus '{worst}'" if worst else ""
        others = _some([element.name for element in circuit.others if element.drawn_kva.any()])
        cause = (
            f"There is no equivalent here for {others}; disable it."
            if others
            else "The circuit is too unbalanced, or has a loop whose phases or taps do not match."
        )
        raise InputError(
            f"{feeder.name}: the balanced equivalent draws {ours.real:.1f} kW and {ours.imag:.1f} "
            f"kvar where OpenDSS gives {theirs.real:.1f} kW and {theirs.imag:.1f} kvar{at_bus}. "
            f"It is refused: the limits are {MAX_INPUT_ERROR:.0%} for kW, {MAX_REACTIVE_ERROR:.0%} "
            f"for kvar and {MAX_VOLTAGE_ERROR_PU} pu. {cause}"
        )
    return SourceCheck("OpenDSS", theirs.real, circuit.loss_kw, error.real, error_pu)
