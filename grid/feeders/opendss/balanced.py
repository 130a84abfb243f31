"""Reduce conductors and windings to balanced branches, from their admittance matrices alone.

Each bus has a *pattern* u of unit phasors on its phases, and 0 on its neutrals. A branch's end has
a *measure* m: the balanced currents that carry 1 VA at 1 V, returning through its neutral if it has
one. Then m* v is the one voltage that stands for the phases. With the near end held at u and the
far end open, m* v there is the branch's ratio. With Z the matrix of impedances seen from the far
end, its impedance is 3 m* Z m: self minus mutual for three phases, and 3 times self for one.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from grid.feeders.opendss.circuit import Carrier, Circuit
from grid.feeders.solving import ComplexArray
from lyapunov_qkd.arrays import FloatArray, IntArray

_PHASE_SHARE = 0.25  # of a bus's highest voltage; a node below it is a neutral
_FURTHER_PHASE_SHARE = 0.7  # the same for nodes from 4 on, which by custom are neutrals
_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
_LEAST_AMPS = 0.1  # a smaller current may be only the charging
_ROUNDING = 1e-14
_ANGLE_STEP = np.pi / 6  # windings turn a voltage by multiples of this


@dataclass(frozen=True, eq=False)
class Branch:
    """All that joins the same buses, of which the first is the one nearer the source.

    `ratio` and `taps` are each further bus's to the first. The impedances among those buses and
    the admittance at no load are referred to the first. `rating` is in VA for each bus where there
    are windings; `amps` is the balanced current at which the first conductor reaches its rating.
    """

    members: list[Carrier]
    buses: tuple[str, ...]
    ratio: FloatArray
    taps: FloatArray
    impedance_ohm: ComplexArray
    no_load_siemens: complex
    rating_va: FloatArray
    amps: float

    @property
    def has_windings(self) -> bool:
        return any(member.kva is not None for member in self.members)


@dataclass
class Balanced:
    """The part of a circuit that its sources reach, with `branches` in order from them.

    `voltage` is each bus's solved one, to neutral. `phases` are its nodes that are phases, and
    `pattern` is by node. `shunts` are the carriers in no branch.
    """

    pattern: ComplexArray
    voltage: dict[str, complex] = field(default_factory=dict)
    phases: dict[str, list[int]] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    shunts: list[Carrier] = field(default_factory=list)


def balance(circuit: Circuit) -> Balanced:
    """Walk outwards from the sources."""
    nodes_at: dict[str, set[int]] = defaultdict(set)
    for element in (*circuit.sources, *circuit.carriers):
        for node in element.nodes[element.nodes != 0].tolist():
            nodes_at[circuit.node_bus[node]].add(node)
    pattern = np.zeros_like(circuit.voltage)
    for at_bus in map(sorted, nodes_at.values()):
        pattern[at_bus] = _pattern(circuit.voltage[at_bus], circuit.node_number[at_bus])

    found = Balanced(pattern)
    groups: dict[frozenset[str], list[Carrier]] = defaultdict(list)
    for carrier in circuit.carriers:
        groups[_joined_buses(carrier, circuit.voltage)].append(carrier)
    groups_at = defaultdict(list)
    for buses in groups:
        for bus in buses:
            groups_at[bus].append(buses)
    waiting = deque(source.buses[0] for source in circuit.sources)
    while waiting:
        if (bus := waiting.popleft()) in found.voltage:
            continue
        phases = [node for node in sorted(nodes_at[bus]) if pattern[node]]
        found.phases[bus] = phases
        level = np.vdot(pattern[phases], circuit.voltage[phases]) / max(1, len(phases))
        found.voltage[bus] = complex(level * pattern[phases[0]]) if phases else 0j
        for buses in groups_at[bus]:
            if members := groups.pop(buses, None):
                if branch := _branch(members, bus, pattern, circuit):
                    found.branches.append(branch)
                    waiting += branch.buses[1:]
                else:
                    found.shunts += members
    found.shunts += [carrier for members in groups.values() for carrier in members]
    return found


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


def _joined_buses(carrier: Carrier, voltage: ComplexArray) -> frozenset[str]:
    """The buses between which it carries power. A capacitor's star point is not one of them."""
    highest = np.abs(voltage[carrier.nodes * carrier.coupled]).max(axis=1)
    least = _PHASE_SHARE * highest.max() if carrier.kind in ("capacitor", "reactor") else 0.0
    return frozenset(bus for bus, size in zip(carrier.buses, highest, strict=True) if size > least)


def _branch(
    members: list[Carrier], first: str, pattern: ComplexArray, circuit: Circuit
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
    if all(member.kva is None for member in members):
        ratio /= np.abs(ratio)
    currents = measures / ratio.conj()  # each carries 1 VA when the first bus is at 1 V
    change = impedance @ currents
    rating_va, amps = _ratings(members, places, buses, no_load, change)
    drawn = np.array([np.vdot(u * at[0], admittance @ no_load) / 3])
    parts = drawn.view(float)
    parts[np.abs(parts) < _ROUNDING * np.abs(admittance).max()] = 0  # all there is, in a jumper
    taps = np.array([_mean_tap(members, bus) for bus in buses])
    return Branch(
        members=members,
        buses=buses,
        ratio=np.abs(ratio),
        taps=taps[1:] / taps[0],
        impedance_ohm=3 * currents.conj().T @ change,
        no_load_siemens=drawn.item(),
        rating_va=rating_va,
        amps=amps,
    )


def _measure(
    u: ComplexArray,
    at_end: np.typing.NDArray[np.bool],
    admittance: ComplexArray,
    solved_amps: ComplexArray,
) -> ComplexArray:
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


def _ratings(
    members: list[Carrier],
    places: list[IntArray],
    buses: tuple[str, ...],
    no_load: ComplexArray,
    change: ComplexArray,
) -> tuple[FloatArray, float]:
    """See what share of the branch's load each winding and each conductor takes."""
    rating_va, amps = np.full(len(buses), np.inf), np.inf
    for member, place in zip(members, places, strict=True):
        currents = member.admittance @ change[place]
        if member.kva is None:
            amps = min(amps, member.amps / max(3 * np.abs(currents).max(), 1e-12))
            continue
        powers = (no_load[place, None] * currents.conj()).reshape(*member.nodes.shape, -1)
        shares = np.abs(powers.sum(axis=1)).max(axis=1)
        for bus, kva, share in zip(member.buses, member.kva, shares, strict=True):
            if bus in buses and share > 1e-9:
                rating_va[buses.index(bus)] = min(rating_va[buses.index(bus)], 1e3 * kva / share)
    return rating_va, amps


def _mean_tap(members: list[Carrier], bus: str) -> float:
    taps = [
        tap
        for member in members
        if member.taps is not None
        for own, tap in zip(member.buses, member.taps, strict=True)
        if own == bus
    ]
    return float(np.mean(taps or [1.0]))
