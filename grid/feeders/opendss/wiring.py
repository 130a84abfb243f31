"""Where a circuit's phases, rated conductors and regulators are among the engine's own numbers."""

from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from grid.feeders.model import Nodes
from grid.feeders.opendss.balanced import Balanced
from grid.feeders.opendss.circuit import Circuit, Element
from lyapunov_qkd.arrays import IntArray

_UNUSED_SETTINGS = ("reversible", "cogen", "inversetime", "vlimit", "ldc_z")
_OFF = ("no", "0")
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
    settings: list[float]  # its row of `Regulators`


class Wiring:
    """`to_pu` turns the engine's voltages into those of `nodes`. `to_ports` turns them into the
    volts across a DER at each node, and `node_kv` is the nominal voltage there.
    `conductor_node` is where each of the branches' currents enters."""

    def __init__(self, dss: Any, circuit: Circuit, balanced: Balanced) -> None:
        letter, elements = self._find_phases(circuit, balanced), dss.PDElements
        sizes = np.multiply(elements.AllNumTerminals(), elements.AllNumConductors())
        first = dict(zip(map(str.lower, elements.AllNames()), sizes.cumsum() - sizes, strict=False))
        self.conductor_node = np.zeros(sizes.sum(), np.int64)
        for carrier in circuit.carriers:
            start = first[carrier.name.lower()]
            self.conductor_node[start : start + carrier.nodes.size] = carrier.entries.ravel()
        members = {member.name.lower(): member for member in balanced.members}
        self.gauges = [g for name, m in members.items() for g in _gauges(m, first[name], letter)]
        self.changers: list[TapChanger] = []
        self.unused_settings: list[str] = []
        for control in dss.RegControls if dss.Solution.ControlMode() >= 0 else ():
            name = f"transformer.{control.Transformer().lower()}"
            if name in members and control.MaxTapChange():
                unused = [
                    k for k in _UNUSED_SETTINGS if dss.Properties.Value(k).lower() not in _OFF
                ]
                self.unused_settings += [f"{key} of {control.Name()}" for key in unused]
                self.changers.append(_tap_changer(dss, circuit, members[name], first[name]))

    def _find_phases(self, circuit: Circuit, balanced: Balanced) -> dict[int, str]:
        """Return the letter of each of the engine's nodes that is a phase."""
        neutral = _neutrals(circuit, balanced)
        letter: dict[int, str] = {}
        three_wire = _three_wire_buses(balanced, neutral)
        rows: list[tuple[int, str, str, float]] = []
        shape = sum(map(len, balanced.phases.values())), len(circuit.voltage)
        to_pu, to_ports = sparse.lil_array(shape), sparse.lil_array(shape)
        for position, (bus, kv) in enumerate(balanced.base_kv.items()):
            own = sorted(balanced.phases[bus], key=circuit.node_number.__getitem__)
            numbers = circuit.node_number[own]
            places = numbers - 1 if numbers.max() <= 3 else range(len(own))
            letter |= {node: ascii_uppercase[at] for node, at in zip(own, places, strict=True)}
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
        *columns, self.node_kv = map(np.array, zip(*rows, strict=True))
        self.nodes, self.to_pu, self.to_ports = Nodes(*columns), to_pu.tocsr(), to_ports.tocsr()
        return letter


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

    def returns(carrier: Element, bus: str) -> bool:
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


def _gauges(carrier: Element, first: int, letter: dict[int, str]) -> list[Gauge]:
    """A line's neutral counts too. A transformer's carries the sum of its phases, and does not."""
    gauges, kind = [], carrier.name.lower().replace(".", " ", 1)
    for place, (end, node) in enumerate(np.ndenumerate(carrier.entries), first):
        phase, amps = letter.get(int(node), "N"), float(carrier.amps[end[0]])
        if node and amps < np.inf and (phase != "N" or carrier.taps is None):
            what = "neutral" if phase == "N" else f"phase {phase}"
            name = f"{kind} ({what} at {carrier.buses[end[0]]})"
            gauges.append(Gauge(name, phase, place, amps))
    return gauges


def _tap_changer(dss: Any, circuit: Circuit, transformer: Element, first: int) -> TapChanger:
    """The engine's active regulator. `first` is its transformer's place among the currents."""
    control, unit = dss.RegControls, dss.Transformers
    watched, remote_ratio = (dss.Properties.Value(k).lower() for k in ("ptphase", "remoteptratio"))
    unit.Name(control.Transformer())
    unit.Wdg(control.Winding())
    ends = transformer.nodes[control.Winding() - 1]
    winding_v = 1e3 * unit.kV() / (1 if unit.IsDelta() or len(ends) == 2 else np.sqrt(3))
    volts = np.abs(circuit.voltage[ends[:-1]])  # the highest or lowest is that of the base case
    extremes = {"max": volts.argmax(), "min": volts.argmin()}
    phase = int(watched) - 1 if watched.isdigit() else extremes[watched]
    plus, minus, pt_ratio = ends[phase], ends[-1], control.PTRatio()
    if unit.IsDelta() and len(ends) > 2:
        minus = ends[(phase + 1) % (len(ends) - 1)]
    ohm = complex(control.ForwardR(), control.ForwardX()) / control.CTPrimary()
    if remote := control.MonitoredBus():
        there = _nodes_named(remote, circuit, len(ends) - 1)
        ohm, pt_ratio, plus = 0, float(remote_ratio), there[phase]
        minus = there[(phase + 1) % max(2, len(ends) - 1)] if unit.IsDelta() else 0
        winding_v *= abs(circuit.voltage[plus] / circuit.voltage[ends[phase]])
    place = first + (control.Winding() - 1) * len(ends) + phase
    unit.Wdg(control.TapWinding())
    step = (unit.MaxTap() - unit.MinTap()) / unit.NumTaps()
    tap, sign = (
        round((unit.Tap() - 1) / step),
        1 if control.TapWinding() == control.Winding() else -1,
    )
    room = (np.array([unit.MinTap(), unit.MaxTap()]) - unit.Tap()) / step
    band = control.ForwardVreg(), control.ForwardBand(), sign * step * winding_v / pt_ratio
    settings = [*band, control.Delay(), control.TapDelay(), *(tap + np.trunc(room.round(6)))]
    winding = unit.Name(), control.TapWinding(), unit.Tap(), tap, step
    return TapChanger(control.Name(), *winding, plus, minus, pt_ratio, place, ohm, settings)


def _nodes_named(written: str, circuit: Circuit, phases: int) -> IntArray:
    """The nodes of a bus as a script writes it, as in 632.1.3, and then the earth."""
    bus, *numbers = written.lower().split(".")
    here = np.equal(circuit.node_bus, bus)
    wanted = [*map(int, numbers), *range(len(numbers) + 1, phases + 1), 0]
    return np.array([(here & (circuit.node_number == number)).argmax() for number in wanted])
