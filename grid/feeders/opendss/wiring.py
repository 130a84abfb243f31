"""Where a circuit's phases, rated conductors and regulators are among the engine's own numbers."""

from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from grid.feeders.model import Nodes, Regulators
from grid.feeders.opendss.balanced import Balanced
from grid.feeders.opendss.circuit import Carrier, Circuit
from lyapunov_qkd.arrays import FloatArray, IntArray

_UNUSED_SETTINGS = ("reversible", "cogen", "inversetime", "vlimit", "ldc_z")
_LEAKAGE = 1e-5  # OpenDSS earths a floating winding by a millionth of its admittance


class Gauge(NamedTuple):
    """One end of a rated conductor. `place` is in the engine's list of all branches' currents."""

    name: str
    phase: str
    place: int
    amps: float


class TapChanger(NamedTuple):
    """A regulator's winding, and its relay, which sees (v_plus - v_minus) / pt_ratio + ohm i."""

    name: str
    transformer: str
    winding: int
    base_ratio: float
    base_tap: int
    ratio_per_tap: float
    plus: int
    minus: int
    pt_ratio: float
    place: int
    ohm: complex


@dataclass(frozen=True, eq=False)
class Wiring:
    """`to_pu` turns the engine's voltages into those of `nodes`. `to_ports` turns them into the
    volts across a DER at each node, and `node_kv` is the nominal voltage there.
    `conductor_node` is where each of the branches' currents enters."""

    nodes: Nodes
    node_kv: FloatArray
    to_pu: Any
    to_ports: Any
    conductor_node: IntArray
    gauges: list[Gauge]
    changers: list[TapChanger]
    regulators: Regulators
    unused_settings: list[str]


def read_wiring(
    dss: Any, circuit: Circuit, balanced: Balanced, base_kv: dict[str, float]
) -> Wiring:
    """The buses are those of `base_kv`, in its order."""
    neutral = _neutrals(circuit, balanced)
    three_wire = _three_wire_buses(balanced, neutral)
    rows: list[tuple[int, str, str, float]] = []
    letter: dict[int, str] = {}
    shape = sum(map(len, balanced.phases.values())), len(circuit.voltage)
    to_pu, to_ports = sparse.lil_array(shape), sparse.lil_array(shape)
    for position, (bus, kv) in enumerate(base_kv.items()):
        own = sorted(balanced.phases[bus], key=circuit.node_number.__getitem__)
        numbers = circuit.node_number[own]
        places = numbers - 1 if numbers.max() <= 3 else range(len(own))
        letter |= {node: ascii_uppercase[place] for node, place in zip(own, places, strict=True)}
        for node, following in zip(own, [*own[1:], own[0]], strict=True):
            row, volts = len(rows), 1e3 * kv / np.sqrt(3)
            if bus in three_wire and len(own) > 1:  # the voltage is that to the phases' centre
                weights = np.equal(own, node) - 1 / len(own)
                to_pu[row, own] = weights / abs(weights @ balanced.pattern[own]) / volts
                to_ports[row, [node, following]] = 1, -1
                rows.append((position, letter[node], letter[following], kv))
            else:
                to_ports[row, [node, neutral.get(bus, 0)]] = 1, -1
                to_pu[row, [node, neutral.get(bus, 0)]] = 1 / volts, -1 / volts
                rows.append((position, letter[node], letter[node], kv))
    bus_of_node, phase, partner, node_kv = map(np.array, zip(*rows, strict=True))
    elements = dss.PDElements
    sizes = np.multiply(elements.AllNumTerminals(), elements.AllNumConductors())
    first = dict(zip(map(str.lower, elements.AllNames()), np.cumsum(sizes) - sizes, strict=False))
    conductor_node = np.zeros(sizes.sum(), np.int64)
    for carrier in circuit.carriers:
        conductor_node[first[carrier.name.lower()] :][: carrier.nodes.size] = (
            carrier.entries.ravel()
        )
    gauges = [
        gauge
        for branch in balanced.branches
        for carrier in branch.members
        for gauge in _gauges(carrier, first[carrier.name.lower()], letter)
    ]
    return Wiring(
        Nodes(bus_of_node, phase, partner),
        node_kv,
        to_pu.tocsr(),
        to_ports.tocsr(),
        conductor_node,
        gauges,
        *_regulators(dss, circuit, balanced, first),
    )


def _neutrals(circuit: Circuit, balanced: Balanced) -> dict[str, int]:
    """Each bus's neutral: a node from 4 on that is no phase, and that a load or a line uses."""
    lines = [carrier for carrier in circuit.carriers if carrier.kind == "line"]
    return {
        circuit.node_bus[node]: node
        for element in (*lines, *circuit.injections)
        for node in element.nodes.ravel()[::-1].tolist()
        if circuit.node_number[node] > 3 and not balanced.pattern[node]
    }


def _three_wire_buses(balanced: Balanced, neutral: dict[str, int]) -> set[str]:
    """Those fed by windings of which none returns through the earth or a neutral."""
    reactors = [shunt for shunt in balanced.shunts if shunt.kind == "reactor"]
    earthed = [int(n) for r in reactors for n in r.nodes.flat if not balanced.pattern[n]]

    def returns(carrier: Carrier, bus: str) -> bool:
        """Whether current flows when the same voltage is put on all its other ends at the bus."""
        live = ~np.isin(carrier.nodes, [0, neutral.get(bus, 0), *earthed])
        ends = np.flatnonzero(live & np.equal(carrier.buses, bus)[:, None])
        admittance = carrier.admittance[np.ix_(ends, ends)]
        return bool(abs(admittance.sum()) > _LEAKAGE * abs(admittance.trace()))

    found: set[str] = set()
    for branch in balanced.branches:
        windings = [member for member in branch.members if member.kind == "transformer"]
        for bus in branch.buses[1:]:
            if not any(returns(w, bus) for w in windings) if windings else branch.buses[0] in found:
                found.add(bus)
    return found


def _gauges(carrier: Carrier, first: int, letter: dict[int, str]) -> list[Gauge]:
    """A line's neutral counts too. A transformer's carries the sum of its phases, and does not."""
    gauges = []
    for place, (end, node) in enumerate(np.ndenumerate(carrier.entries), first):
        phase, amps = letter.get(int(node), "N"), float(carrier.conductor_amps[end[0]])
        if node and amps < np.inf and (phase != "N" or carrier.kva is None):
            what = "neutral" if phase == "N" else f"phase {phase}"
            name = (
                f"{carrier.name.lower().replace('.', ' ', 1)} ({what} at {carrier.buses[end[0]]})"
            )
            gauges.append(Gauge(name, phase, place, amps))
    return gauges


def _regulators(
    dss: Any, circuit: Circuit, balanced: Balanced, first: dict[str, int]
) -> tuple[list[TapChanger], Regulators, list[str]]:
    """Those that the script lets move, and the settings of theirs that are not followed."""
    live = {m.name.lower(): m for branch in balanced.branches for m in branch.members}
    changers, rows, unused = [], [], []
    for control in dss.RegControls if dss.Solution.ControlMode() >= 0 else ():
        name, unit = control.Name(), dss.Transformers
        transformer = live.get(f"transformer.{control.Transformer().lower()}")
        if transformer is None or not control.MaxTapChange():
            continue
        said = {key: dss.Properties.Value(key).lower() for key in ("ptphase", "remoteptratio")}
        unused += [
            f"{key} of {name}"
            for key in _UNUSED_SETTINGS
            if dss.Properties.Value(key).lower() not in ("no", "0")
        ]
        unit.Name(control.Transformer())
        unit.Wdg(control.Winding())
        ends = transformer.nodes[control.Winding() - 1]
        winding_v = 1e3 * unit.kV() / (1 if unit.IsDelta() or len(ends) == 2 else np.sqrt(3))
        phase = _watched_phase(said["ptphase"], circuit.voltage[ends[:-1]])
        plus, minus = ends[phase], ends[-1]
        if unit.IsDelta() and len(ends) > 2:
            minus = ends[(phase + 1) % (len(ends) - 1)]
        pt_ratio = control.PTRatio()
        ohm = complex(control.ForwardR(), control.ForwardX()) / control.CTPrimary()
        if remote := control.MonitoredBus():
            there = _nodes_named(remote, circuit, len(ends) - 1)
            ohm, pt_ratio, plus = 0, float(said["remoteptratio"]), there[phase]
            minus = there[(phase + 1) % max(2, len(ends) - 1)] if unit.IsDelta() else 0
            winding_v *= abs(circuit.voltage[plus] / circuit.voltage[ends[phase]])
        place = first[transformer.name.lower()] + (control.Winding() - 1) * len(ends) + phase
        unit.Wdg(control.TapWinding())
        step = (unit.MaxTap() - unit.MinTap()) / unit.NumTaps()
        tap = round((unit.Tap() - 1) / step)
        winding = unit.Name(), control.TapWinding(), unit.Tap(), tap, step
        changers.append(TapChanger(name, *winding, plus, minus, pt_ratio, place, ohm))
        sign = 1 if control.TapWinding() == control.Winding() else -1
        room = (np.array([unit.MinTap(), unit.MaxTap()]) - unit.Tap()) / step
        band = control.ForwardVreg(), control.ForwardBand(), sign * step * winding_v / pt_ratio
        rows.append([*band, control.Delay(), control.TapDelay(), *(tap + np.trunc(room.round(6)))])
    return changers, Regulators.of(rows), unused


def _watched_phase(setting: str, voltage: Any) -> int:
    """The highest or lowest phase is the one that is so in the base case."""
    if setting.isdigit():
        return int(setting) - 1
    return int(np.abs(voltage).argmax() if setting == "max" else np.abs(voltage).argmin())


def _nodes_named(written: str, circuit: Circuit, phases: int) -> IntArray:
    """The nodes of a bus as a script writes it, as in 632.1.3, and then the earth."""
    bus, *numbers = written.lower().split(".")
    here = np.equal(circuit.node_bus, bus)
    wanted = [*map(int, numbers), *range(len(numbers) + 1, phases + 1), 0]
    return np.array([(here & (circuit.node_number == number)).argmax() for number in wanted])
