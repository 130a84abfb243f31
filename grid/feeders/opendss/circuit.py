"""A solved circuit as plain data, in volts, siemens and kVA."""

from dataclasses import dataclass, replace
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
class Element:
    """An element's place in the circuit, with a row of `nodes` for each bus. Node 0 is earth.

    A *carrier* is a line, reactor, capacitor or transformer. It has an `admittance` between its
    conductors, and `amps`, their rating at each bus, which is infinite where the script gives none.
    A transformer has `taps`, one for each winding.
    """

    name: str
    buses: tuple[str, ...]
    nodes: IntArray
    drawn_kva: ComplexArray
    admittance: Any = None
    amps: Any = None
    rated_by: str = ""
    taps: Any = None

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0].lower()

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
class Circuit:
    """`injections` are the loads, generators and their like. `base_kv` is 0 where none is set.

    `voltage` is by node. A node's number is the one that follows its bus's name in a script.
    `sources` have their nominal kV. A positive-sequence model has one phase, and three `copies`.
    """

    frequency_hz: float
    copies: int
    base_kv: dict[str, float]
    voltage: ComplexArray
    node_bus: tuple[str, ...]
    node_number: IntArray
    sources: dict[Element, float]
    carriers: list[Element]
    injections: list[Element]
    faults: list[Element]

    @property
    def heads(self) -> list[str]:
        return list(dict.fromkeys(source.buses[0] for source in self.sources))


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
    hz, copies = dss.Solution.Frequency(), 3 if dss.Settings.CktModel() else 1
    circuit = Circuit(hz, copies, base_kv, voltage, node_bus, number, {}, [], [], [])
    for kind in map(str.lower, dss.Basic.Classes()):
        dss.Basic.SetActiveClass(kind)
        converts = dss.ActiveClass.ActiveClassParent() == "TPCClass"
        wanted = converts or kind in (*_CARRIERS, "fault")
        for position in range(dss.ActiveClass.Count() if wanted else 0):
            dss.ActiveClass.Next() if position else dss.ActiveClass.First()
            if not dss.CktElement.Enabled():
                continue
            element = _active_element(dss)
            if kind == "vsource":
                to_line = np.sqrt(3) if dss.CktElement.NumPhases() == 1 else 1
                circuit.sources[element] = to_line * float(dss.Properties.Value("basekv"))
            elif kind in _CARRIERS:
                circuit.carriers.append(_as_carrier(dss, element, copies))
            else:
                (circuit.injections if converts else circuit.faults).append(element)
    return circuit


def as_complex(pairs: Any) -> ComplexArray:
    """A bus with nothing but a load on it has no defined voltage, and is as dead as any."""
    return np.asarray(np.nan_to_num(np.array(pairs, dtype=float)).view(complex))


def _bus_name(dss: Any, written: str) -> str:
    dss.Circuit.SetActiveBus(written.partition(".")[0])
    return str(dss.Bus.Name())


def _active_element(dss: Any) -> Element:
    element = dss.CktElement
    buses = tuple(_bus_name(dss, bus) for bus in element.BusNames())
    nodes = np.array(element.NodeRef(), np.int64).reshape(len(buses), -1)
    drawn_kva = as_complex(element.Powers()).reshape(nodes.shape).sum(axis=1)
    return Element(element.Name(), buses, nodes, drawn_kva)


def _as_carrier(dss: Any, element: Element, copies: int) -> Element:
    def numbers(name: str) -> FloatArray:
        return np.array(dss.Properties.Value(name).strip("[] ").replace(",", " ").split(), float)

    admittance = copies * as_complex(dss.CktElement.YPrim()).reshape(element.nodes.size, -1).T
    if element.kind in _TRANSFORMERS:
        kva, phases = numbers("kvas"), dss.CktElement.NumPhases()
        if 0 < (normal_kva := numbers("normhkva").item()) < kva[0]:
            kva *= normal_kva / kva[0]
        rated = kva / numbers("kvs") / (phases / np.sqrt(3) if phases > 1 else 1)
        return replace(element, admittance=admittance, amps=rated, taps=numbers("taps"))
    stated = {"normamps": dss.CktElement.NormalAmps()}
    if element.kind == "line":  # a line code hands on even its defaults as if they had been set
        stated |= {"ratings": numbers("ratings").min(), "emergamps": dss.CktElement.EmergAmps()}
    elif '"normamps":' not in dss.Element.ToJSON().lower():  # the engine lists only what was set
        stated = {}
    by = next((key for key, amps in stated.items() if 0 < amps != DEFAULT_AMPS[key]), "")
    rated = np.full(len(element.buses), stated.get(by, np.inf))
    return replace(element, admittance=admittance, amps=rated, rated_by=by)
