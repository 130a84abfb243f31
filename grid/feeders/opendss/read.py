"""Read an OpenDSS circuit as a feeder with its phases."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from grid.feeders.feeder import SWITCH_IMPEDANCE_PU, Feeder, SourceCheck
from grid.feeders.opendss.balanced import Balanced, balance
from grid.feeders.opendss.circuit import GENERATORS, Circuit, read_circuit
from grid.feeders.opendss.network import equivalent_network, voltage_bases
from grid.feeders.opendss.script import run_script
from grid.feeders.opendss.solver import PhaseSolver, own_engine
from grid.feeders.opendss.wiring import read_wiring
from grid.feeders.solving import quietly
from lyapunov_qkd.arrays import read_only
from lyapunov_qkd.display.tables import counted, listing
from lyapunov_qkd.errors import InputError

_HELD_CONTROLS = {"capcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher"}


def read_opendss(path: Path, spelling: Callable[[str], str] = str) -> Feeder:
    """The circuit's snapshot solution. `spelling` respells its buses, which OpenDSS lowers."""
    with own_engine() as dss, quietly():
        try:
            commands, script_notes = run_script(dss, path)
            circuit = read_circuit(dss)
            _check(circuit, path.name)
            balanced = balance(circuit)
            base_kv, inferred = voltage_bases(circuit, balanced)
            wiring = read_wiring(dss, circuit, balanced, base_kv)
            kinds = {name.partition(".")[0].lower() for name in dss.Circuit.AllElementNames()}
        finally:
            dss.Basic.ClearAll()
    make_solver = partial(PhaseSolver, commands, wiring)
    if (base := make_solver().solve(np.zeros(len(wiring.node_kv), complex))) is None:
        raise InputError(f"{path.name}: the power flow does not settle to within 0.000001 pu.")
    position = {bus: i for i, bus in enumerate(base_kv)}
    load_kw = np.zeros(len(position))
    for element in circuit.injections:
        if element.kind not in GENERATORS and element.buses[0] in position:
            load_kw[position[element.buses[0]]] += element.drawn_kva.real.sum()
    found = {
        "Where the script sets no fitting voltage base, the nominal one is used": [
            f"{base_kv[bus]:g} kV at '{bus}'" for bus in inferred
        ],
        "These controls stay as they are in the base case": sorted(kinds & _HELD_CONTROLS),
        "These settings of regulators are not followed": wiring.unused_settings,
    }
    notes = _notes(circuit, balanced) + [f"{k}: {_some(v)}." for k, v in found.items() if v]
    names, input_kw = tuple(map(spelling, position)), circuit.input_kva.real
    return Feeder(
        name=path.name,
        bus_names=names,
        bus_index=read_only(np.arange(len(names))),
        branch_names=tuple(gauge.name for gauge in wiring.gauges),
        head=position[circuit.sources[0].buses[0]],
        graph=_graph(circuit, balanced, base_kv, position),
        load_kw=read_only(load_kw),
        base=base,
        notes=(*notes, *script_notes),
        source_check=SourceCheck("OpenDSS", input_kw, circuit.loss_kw, base.input_kw - input_kw),
        nodes=wiring.nodes,
        branch_phase=np.array([gauge.phase for gauge in wiring.gauges], str),
        regulators=tuple(changer.name for changer in wiring.changers),
        make_solver=make_solver,
        network=partial(equivalent_network, circuit, balanced, base_kv, names, path.name),
    )


def _check(circuit: Circuit, name: str) -> None:
    if not circuit.sources or not np.abs(circuit.voltage).max() > 0:
        raise InputError(f"{name}: no voltage source is on, so nothing supplies the circuit.")
    if faults := [e.name for e in circuit.others if e.kind == "fault" and e.drawn_kva.any()]:
        raise InputError(
            f"{name}: the script leaves a short circuit on: {_some(faults)}. Remove it, or end "
            f"the script with 'Disable {faults[0]}'."
        )


def _graph(
    circuit: Circuit, balanced: Balanced, base_kv: dict[str, float], position: dict[str, int]
) -> Any:
    graph = nx.empty_graph(len(position))
    heads = dict.fromkeys(position[source.buses[0]] for source in circuit.sources)
    nx.add_star(graph, heads, impedance_pu=SWITCH_IMPEDANCE_PU)
    for branch in balanced.branches:
        near, *far = branch.buses
        for bus, ohm in zip(far, np.abs(branch.impedance_ohm.diagonal()), strict=True):
            impedance_pu = max(SWITCH_IMPEDANCE_PU, ohm / base_kv[near] ** 2)
            graph.add_edge(position[near], position[bus], impedance_pu=impedance_pu)
    return nx.freeze(graph)


def _some(names: Sequence[str]) -> str:
    return listing(names, 5)


def _notes(circuit: Circuit, balanced: Balanced) -> list[str]:
    notes = []
    if dead := [f"'{bus}'" for bus in circuit.base_kv if bus not in balanced.voltage]:
        unserved = [e.name for e in circuit.injections if e.buses[0] not in balanced.voltage]
        with_them = f" So are {_some(unserved)}." if unserved else ""
        notes.append(f"Buses that no source energises are left out: {_some(dead)}.{with_them}")
    lines = [m for branch in balanced.branches for m in branch.members if m.kind == "line"]
    if unrated := sum(line.amps == np.inf for line in lines):
        notes.append(f"No rating limits {unrated:,} of its {counted(len(lines), 'line')}.")
    if by_emergency := [line.name for line in lines if line.rated_by == "emergamps"]:
        notes.append(f"For lack of normamps, emergamps is the rating of {_some(by_emergency)}.")
    return notes
