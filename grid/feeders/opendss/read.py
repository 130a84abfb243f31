"""Read an OpenDSS circuit as a feeder with its phases."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from grid.feeders.feeder import SWITCH_IMPEDANCE_PU, Feeder, SourceCheck
from grid.feeders.opendss.balanced import Balanced
from grid.feeders.opendss.circuit import GENERATORS, Circuit, read_circuit
from grid.feeders.opendss.network import equivalent_network
from grid.feeders.opendss.script import run_script
from grid.feeders.opendss.solver import PhaseSolver, own_engine
from grid.feeders.opendss.wiring import Wiring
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
            wiring = Wiring(dss, circuit, balanced := Balanced(circuit))
            loss_kw = dss.Circuit.Losses()[0] / 1e3
            kinds = {name.partition(".")[0].lower() for name in dss.Circuit.AllElementNames()}
        finally:
            dss.Basic.ClearAll()
    solver, base_kv = partial(PhaseSolver, commands, wiring), balanced.base_kv
    if (base := solver().solve(np.zeros(len(wiring.node_kv), complex))) is None:
        raise InputError(f"{path.name}: the power flow does not settle to within 0.000001 pu.")
    position = {bus: i for i, bus in enumerate(base_kv)}
    load_kw = np.zeros(len(position))
    for element in circuit.injections:
        if element.kind not in GENERATORS and element.buses[0] in position:
            load_kw[position[element.buses[0]]] += element.drawn_kva.real.sum()
    lines, dead = (
        [m for m in balanced.members if m.kind == "line"],
        circuit.base_kv.keys() - base_kv,
    )
    unrated = sum(not line.rated_by for line in lines)
    notes = [f"No rating limits {unrated:,} of its {counted(len(lines), 'line')}."] * bool(unrated)
    found = {
        "No source energises these, so they are left out": [
            *(f"bus '{bus}'" for bus in sorted(dead)),
            *(element.name for element in circuit.injections if element.buses[0] in dead),
        ],
        "For lack of normamps, emergamps is the rating of": [
            line.name for line in lines if line.rated_by == "emergamps"
        ],
        "Where the script sets no fitting voltage base, the nominal one is used": [
            f"{base_kv[bus]:g} kV at '{bus}'" for bus in balanced.inferred
        ],
        "These controls stay as they are in the base case": sorted(kinds & _HELD_CONTROLS),
        "These settings of regulators are not followed": wiring.unused_settings,
    }
    notes += [f"{what}: {listing(which, 5)}." for what, which in found.items() if which]
    names = tuple(map(spelling, position))
    input_kw = -float(sum(source.drawn_kva.real.sum() for source in circuit.sources))
    return Feeder(
        name=path.name,
        bus_names=names,
        bus_index=read_only(np.arange(len(names))),
        branch_names=tuple(gauge.name for gauge in wiring.gauges),
        head=position[circuit.heads[0]],
        graph=_graph(circuit.heads, balanced, base_kv),
        load_kw=read_only(load_kw),
        base=base,
        notes=(*notes, *script_notes),
        source_check=SourceCheck("OpenDSS", input_kw, loss_kw, base.input_kw - input_kw),
        nodes=wiring.nodes,
        branch_phase=np.array([gauge.phase for gauge in wiring.gauges], str),
        regulators=tuple(changer.name for changer in wiring.changers),
        solver=solver,
        network=partial(equivalent_network, circuit, balanced, names, path.name),
    )


def _check(circuit: Circuit, name: str) -> None:
    if not circuit.sources or not np.abs(circuit.voltage).max() > 0:
        raise InputError(f"{name}: no voltage source is on, so nothing supplies the circuit.")
    if faults := [e.name for e in circuit.faults if e.drawn_kva.any()]:
        raise InputError(
            f"{name}: the script leaves a short circuit on: {listing(faults, 5)}. Remove it, or "
            f"end the script with 'Disable {faults[0]}'."
        )


def _graph(heads: list[str], balanced: Balanced, base_kv: dict[str, float]) -> Any:
    graph, position = nx.empty_graph(len(base_kv)), {bus: i for i, bus in enumerate(base_kv)}
    nx.add_star(graph, [position[bus] for bus in heads], impedance_pu=SWITCH_IMPEDANCE_PU)
    for branch in balanced.branches:
        near, *far = branch.buses
        for bus, ohm in zip(far, np.abs(branch.impedance_ohm.diagonal()), strict=True):
            impedance_pu = max(SWITCH_IMPEDANCE_PU, ohm / base_kv[near] ** 2)
            graph.add_edge(position[near], position[bus], impedance_pu=impedance_pu)
    return nx.freeze(graph)
