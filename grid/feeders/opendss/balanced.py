"""Reduce conductors and windings to balanced branches, from their admittance matrices alone.

Each bus has a *pattern* u of unit phasors on its phases, and 0 on its neutrals. A branch's end has
a *measure* m: the balanced currents that carry 1 VA at 1 V, returning through its neutral if it has
one. Then m* v is the one voltage that stands for the phases. With the near end held at u and the
far end open, m* v there is the branch's ratio. With Z the matrix of impedances seen from the far
end, its impedance is 3 m* Z m: self minus mutual for three phases, and 3 times self for one.
"""

from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from grid.feeders.opendss.circuit import Circuit, Element
from grid.feeders.solving import ComplexArray
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray

_PHASE_SHARE = 0.25  # of a bus's highest voltage; a node below it is a neutral
_FURTHER_PHASE_SHARE = 0.7  # the same for nodes from 4 on, which by custom are neutrals
_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
_LEAST_AMPS = 0.1  # a smaller current may be only the charging
_BASE_TOLERANCE = 0.12  # a base further than this from the bus's nominal voltage is not its own
_ROUNDING = 1e-14
_ANGLE_STEP = np.pi / 6  # windings turn a voltage by multiples of this


@dataclass(frozen=True, eq=False)
class Branch:
    """All that joins the same buses, of which the first is the one nearer the source.

    `ratio` is each further bus's to the first, and `turns` the same without the taps. The
    impedances among those buses and the admittance at no load are referred to the first. So is
    `amps`, the balanced current at which the first conductor at each bus reaches its rating.
    """

    members: list[Element]
    buses: tuple[str, ...]
    ratio: FloatArray
    turns: FloatArray
    impedance_ohm: ComplexArray
    no_load_siemens: complex
    amps: FloatArray

    @property
    def has_windings(self) -> bool:
        return any(member.taps is not None for member in self.members)


class Balanced:
    """The part of a circuit that its sources reach, with `branches` in order from them.

    `voltage` is each bus's solved one, to neutral. `phases` are its nodes that are phases, and
    `pattern` is by node. `shunts` are the carriers in no branch. `base_kv` has the live buses in
    the script's order, and `inferred` those for which the script's own base would not do.
    """

    def __init__(self, circuit: Circuit) -> None:
        nodes_at: dict[str, set[int]] = defaultdict(set)
        for element in (*circuit.sources, *circuit.carriers):
            for node in element.nodes[element.nodes != 0].tolist():
                nodes_at[circuit.node_bus[node]].add(node)
        self.pattern = pattern = np.zeros_like(circuit.voltage)
        for at_bus in map(sorted, nodes_at.values()):
            pattern[at_bus] = _pattern(circuit.voltage[at_bus], circuit.node_number[at_bus])
        groups: dict[frozenset[str], list[Element]] = defaultdict(list)
        for carrier in circuit.carriers:
            groups[_joined_buses(carrier, circuit.voltage)].append(carrier)
        groups_at = defaultdict(list)
        for buses in groups:
            for bus in buses:
                groups_at[bus].append(buses)

        self.voltage: dict[str, complex] = {}
        self.phases: dict[str, list[int]] = {}
        self.branches: list[Branch] = []
        self.inferred, base_kv = [], {}
        # Each bus waits with its nominal voltage, and whether the script's base may refine that.
        waiting = deque((source.buses[0], kv, True) for source, kv in circuit.sources.items())
        while waiting:
            bus, kv, new_level = waiting.popleft()
            if bus in base_kv:
                continue
            if new_level and abs(circuit.base_kv[bus] / kv - 1) < _BASE_TOLERANCE:
                kv = circuit.base_kv[bus]
            elif new_level:
                kv = float(f"{kv:.4g}")
                self.inferred.append(bus)
            base_kv[bus] = kv
            self.phases[bus] = phases = [node for node in sorted(nodes_at[bus]) if pattern[node]]
            level = np.vdot(pattern[phases], circuit.voltage[phases]) / max(1, len(phases))
            self.voltage[bus] = complex(level * pattern[phases[0]]) if phases else 0j
            for members in filter(None, (groups.pop(buses, None) for buses in groups_at[bus])):
                if branch := _branch(members, bus, pattern, circuit):
                    self.branches.append(branch)
                    steps = zip(branch.buses[1:], branch.turns.tolist(), strict=True)
                    waiting += [(far, kv * step, branch.has_windings) for far, step in steps]
        self.base_kv = {bus: base_kv[bus] for bus in circuit.base_kv if bus in base_kv}
        self.members = [member for branch in self.branches for member in branch.members]
        in_branches = set(self.members)
        self.shunts = [carrier for carrier in circuit.carriers if carrier not in in_branches]


def _pattern(voltage: ComplexArray, number: IntArray) -> ComplexArray:
    """The regular phasors nearest to a bus's voltages."""
    pattern = np.zeros_like(voltage)
    share = np.where(number <= 3, _PHASE_SHARE, _FURTHER_PHASE_SHARE)
    is_phase = np.abs(voltage) > share * np.abs(voltage).max(initial=0.0)
    if not (phases := voltage[is_phase]).size:
        return pattern
    if len(phases) == 3:
        shape = _SEQUENCES[np.abs(_SEQUENCES.conj() @ phases).argmax()]
    else:
        shape = np.exp(1j * _ANGLE_STEP * np.round(np.angle(phases / phases[0]) / _ANGLE_STEP))
    pattern[is_phase] = shape * np.exp(1j * np.angle(np.vdot(shape, phases)))
    return pattern


def _joined_buses(carrier: Element, voltage: ComplexArray) -> frozenset[str]:
    """The buses between which it carries power. A capacitor's star point is not one of them."""
    highest = np.abs(voltage[carrier.nodes * carrier.coupled]).max(axis=1)
    least = _PHASE_SHARE * highest.max() if carrier.kind in ("capacitor", "reactor") else 0.0
    return frozenset(bus for bus, size in zip(carrier.buses, highest, strict=True) if size > least)


def _branch(
    members: list[Element], first: str, pattern: ComplexArray, circuit: Circuit
) -> Branch | None:
    """None where the members join no phases of two buses."""
    bus_of = {
        node: circuit.node_bus[node]
        for member in members
        for node in member.nodes[member.coupled].tolist()
        if node
    }
    nodes = np.array([0, *bus_of])
    buses = tuple(dict.fromkeys([first, *bus_of.values()]))
    at = np.array([[False] + [own == bus for own in bus_of.values()] for bus in buses])
    u = pattern[nodes]
    if len(buses) < 2 or not (at & (u != 0)).any(axis=1).all():
        return None

    position = {node: i for i, node in enumerate(bus_of, 1)}
    places = [np.array([position.get(n, 0) for n in m.nodes.ravel().tolist()]) for m in members]
    admittance = np.zeros((len(nodes), len(nodes)), complex)
    for member, place in zip(members, places, strict=True):
        np.add.at(admittance, np.ix_(place, place), member.admittance)
    far = at[1:].any(axis=0)
    impedance = np.zeros_like(admittance)
    impedance[np.ix_(far, far)] = np.linalg.pinv(admittance[np.ix_(far, far)], rcond=_ROUNDING)
    no_load = u * at[0] - impedance @ admittance @ (u * at[0])
    solved_amps = admittance @ circuit.voltage[nodes]
    measures = np.column_stack([_measure(u, end, admittance, solved_amps) for end in at[1:]])
    ratio = measures.conj().T @ no_load
    if not (np.abs(ratio) > 1e-6).all():
        return None
    if not (units := [member for member in members if member.taps is not None]):
        ratio /= np.abs(ratio)
    currents = measures / ratio.conj()  # each carries 1 VA when the first bus is at 1 V
    change = impedance @ currents
    most = np.zeros(len(nodes))  # by node, the largest share of a conductor's rating
    for member, place in zip(members, places, strict=True):
        rated = circuit.copies * np.repeat(member.amps, member.nodes.shape[1])
        np.maximum.at(most, place, np.abs(member.admittance @ change[place]).max(axis=1) / rated)
    drawn = np.array([np.vdot(u * at[0], admittance @ no_load) / 3])
    parts = drawn.view(float)
    parts[np.abs(parts) < _ROUNDING * np.abs(admittance).max()] = 0  # all there is, in a jumper
    windings = [pair for unit in units for pair in zip(unit.buses, unit.taps, strict=True)]
    taps = np.array([np.mean([t for own, t in windings if own == bus] or [1.0]) for bus in buses])
    return Branch(
        members=members,
        buses=buses,
        ratio=np.abs(ratio),
        turns=np.abs(ratio) * taps[0] / taps[1:] if units else np.ones(len(ratio)),
        impedance_ohm=3 * currents.conj().T @ change,
        no_load_siemens=drawn.item(),
        amps=1 / np.maximum(3 * (at * most).max(axis=1), _ROUNDING),
    )


def _measure(u: ComplexArray, at_end: BoolArray, admittance: Any, solved_amps: Any) -> ComplexArray:
    measure: ComplexArray = u * at_end
    neutrals = at_end & (u == 0)
    own = admittance[np.ix_(at_end, at_end)]
    if neutrals.any():
        # The solution shows how the return divides among neutrals, idle wires and the earth.
        outward = solved_amps[at_end & ~neutrals]
        shown = abs(outward.sum()) > max(_LEAST_AMPS, np.abs(outward).max() / 2)
        shares = solved_amps[neutrals] / outward.sum() if shown else -1 / neutrals.sum()
        measure[neutrals] = shares * measure.sum()
    elif at_end.sum() > 1 and np.abs(own.sum(axis=1)).max() < 1e-5 * np.abs(own).max():
        measure[at_end] -= measure[at_end].mean()  # no current returns through the earth
    return np.asarray(measure / np.vdot(u, measure))
