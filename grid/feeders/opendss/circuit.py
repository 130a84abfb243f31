"""A solved circuit as plain data, in volts, siemens and kVA."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from grid.feeders.solving import ComplexArray
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray

_TRANSFORMERS = ("transformer", "autotrans")
_CARRIERS = ("line", "reactor", "capacitor", *_TRANSFORMERS)
GENERATORS = ("generator", "pvsystem", "storage", "windgen", "isource")
# What OpenDSS assumes where a line has no rating. The first that the script sets is its rating.
DEFAULT_AMPS = {"normamps": 400.0, "ratings": 400.0, "emergamps": 600.0}


@dataclass(frozen=True, eq=False)
class Terminals:
    """An element's place in the circuit, with a row of `nodes` for each bus. Node 0 is earth."""

    name: str
    buses: tuple[str, ...]
    nodes: IntArray
    drawn_kva: ComplexArray

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0].lower()


@dataclass(frozen=True, eq=False)
class Carrier(Terminals):
    """A line, reactor, capacitor or transformer. `admittance` is between its conductors.

    A transformer has `kva` and `taps` for each winding. Anything else has `amps`, which is
    infinite where the script gives no rating. `conductor_amps` is the rating at each bus.
    """

    admittance: ComplexArray
    conductor_amps: FloatArray
    amps: float = np.inf
    rated_by: str = ""
    kva: FloatArray | None = None
    taps: FloatArray | None = None

    @property
    def entries(self) -> IntArray:
        """The nodes at which the engine's currents enter it.

        An autotransformer's series winding is counted once more in its second terminal.
        """
        nodes = self.nodes.copy()
        if self.kind == "autotrans":
            nodes[0, nodes.shape[1] // 2 :] = 0
        return nodes

    @property
    def coupled(self) -> BoolArray:
        """Which of its `nodes` are not cut off from its other buses."""
        bus = np.repeat([self.buses.index(bus) for bus in self.buses], self.nodes.shape[1])
        joined = (self.admittance != 0) & (bus[:, None] != bus)
        return np.asarray(joined.any(axis=1).reshape(self.nodes.shape))


@dataclass(frozen=True, eq=False)
class VoltageSource(Terminals):
    """A voltage source, with its nominal voltage between lines."""

    kv: float


@dataclass(frozen=True, eq=False)
class Circuit:
    """`injections` are the loads, generators and their like. `base_kv` is 0 where none is set.

    `voltage` is by node. A node's number is the one that follows its bus's name in a script.
    """

    frequency_hz: float
    loss_kw: float
    base_kv: dict[str, float]
    voltage: ComplexArray
    node_bus: tuple[str, ...]
    node_number: IntArray
    sources: list[VoltageSource]
    carriers: list[Carrier]
    injections: list[Terminals]
    others: list[Terminals]

    @property
    def input_kva(self) -> complex:
        return -complex(sum(source.drawn_kva.sum() for source in self.sources))


def read_circuit(dss: Any) -> Circuit:
    """The solution that the engine holds."""
    base_kv = {}
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        base_kv[dss.Bus.Name()] = np.sqrt(3) * dss.Bus.kVBase()
    voltage = np.append(0, as_complex(dss.Circuit.YNodeVArray()))
    nodes = [node.rpartition(".") for node in dss.Circuit.YNodeOrder()]
    node_bus = ("", *(_bus_name(dss, bus) for bus, _, _ in nodes))
    number = np.array([0, *(int(number) for _, _, number in nodes)])
    solution = dss.Solution.Frequency(), dss.Circuit.Losses()[0] / 1e3
    circuit = Circuit(*solution, base_kv, voltage, node_bus, number, [], [], [], [])
    copies = 3 if dss.Settings.CktModel() else 1  # a positive-sequence model has one phase of three
    for kind in map(str.lower, dss.Basic.Classes()):
        dss.Basic.SetActiveClass(kind)
        family = dss.ActiveClass.ActiveClassParent()
        if family not in ("TPDClass", "TPCClass"):  # those that deliver or convert power
            continue
        for _ in _each(dss, kind):
            if not dss.CktElement.Enabled():
                continue
            place = _terminals(dss)
            if kind == "vsource":
                kv = float(dss.Properties.Value("basekv"))
                kv *= np.sqrt(3) if dss.CktElement.NumPhases() == 1 else 1
                circuit.sources.append(VoltageSource(*place, kv))
            elif kind in _CARRIERS:
                circuit.carriers.append(_carrier(dss, kind, place, copies))
            else:
                found = circuit.injections if family == "TPCClass" else circuit.others
                found.append(Terminals(*place))
    return circuit


def _each(dss: Any, kind: str) -> Iterator[None]:
    """Make each element of a class the active one in turn."""
    dss.Basic.SetActiveClass(kind)
    more = dss.ActiveClass.First()
    while more:
        yield
        more = dss.ActiveClass.Next()


def as_complex(pairs: Any) -> ComplexArray:
    """A bus with nothing but a load on it has no defined voltage, and is as dead as any."""
    return np.asarray(np.nan_to_num(np.array(pairs, dtype=float)).view(complex))


def _bus_name(dss: Any, written: str) -> str:
    dss.Circuit.SetActiveBus(written.partition(".")[0])
    return str(dss.Bus.Name())


def _terminals(dss: Any) -> tuple[str, tuple[str, ...], IntArray, ComplexArray]:
    element = dss.CktElement
    buses = [_bus_name(dss, bus) for bus in element.BusNames()]
    nodes = np.array(element.NodeRef(), np.int64).reshape(len(buses), -1)
    drawn_kva = as_complex(element.Powers()).reshape(nodes.shape).sum(axis=1)
    return element.Name(), tuple(buses), nodes, drawn_kva


def _carrier(dss: Any, kind: str, place: Any, copies: int) -> Carrier:
    name, buses, nodes, drawn_kva = place
    admittance = copies * as_complex(dss.CktElement.YPrim()).reshape(nodes.size, nodes.size).T
    if kind in _TRANSFORMERS:
        kva, taps = (_numbers(dss.Properties.Value(name)) for name in ("kvas", "taps"))
        if 0 < (normal_kva := float(dss.Properties.Value("normhkva"))) < kva[0]:
            kva *= normal_kva / kva[0]
        phases, kv = dss.CktElement.NumPhases(), _numbers(dss.Properties.Value("kvs"))
        rated = kva / kv / (phases / np.sqrt(3) if phases > 1 else 1)
        return Carrier(
            name, buses, nodes, drawn_kva, admittance, rated, kva=copies * kva, taps=taps
        )
    stated = {"normamps": dss.CktElement.NormalAmps()}
    if kind == "line":  # a line code hands on even its defaults as if the script had set them
        stated["ratings"] = _numbers(dss.Properties.Value("ratings")).min()
        stated["emergamps"] = dss.CktElement.EmergAmps()
    elif '"normamps":' not in dss.Element.ToJSON().lower():  # the engine lists only what was set
        stated = {}
    by = next((key for key, amps in stated.items() if 0 < amps != DEFAULT_AMPS[key]), "")
    amps = stated.get(by, np.inf)
    return Carrier(
        name, buses, nodes, drawn_kva, admittance, np.full(len(buses), amps), copies * amps, by
    )


def _numbers(text: str) -> FloatArray:
    return np.array(text.strip("[] ").replace(",", " ").split(), dtype=float)
