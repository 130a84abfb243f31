"""A feeder that has been checked and solved, whatever it was read from."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import NDArray

from grid.feeders.flow import BRANCH_TABLES, BalancedSolver, ThreePhaseSolver, tap_controls
from grid.feeders.model import Nodes, PowerFlow, Solver
from grid.feeders.ratings import Ratings
from grid.feeders.solving import Net, by_phase, quietly, solve_base_case
from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import InputError

_LOAD_TABLES = ("load", "asymmetric_load", "motor", "ward", "xward")
_MODELLED_TABLES = (
    *BRANCH_TABLES,
    *_LOAD_TABLES,
    *("ext_grid", "gen", "sgen", "asymmetric_sgen", "storage", "shunt", "switch"),
)
_UNSUPPORTED_TABLES = ("svc", "tcsc", "ssc", "vsc", "bus_dc")
SWITCH_IMPEDANCE_PU = 1e-9  # keeps distinct buses at distinct distances


@dataclass(frozen=True)
class SourceCheck:
    """The source's own solution, and how far ours is from it."""

    source: str
    input_kw: float
    loss_kw: float
    input_error_kw: float


@dataclass(frozen=True, eq=False)
class Feeder:
    """A connected network and its base case, with no DERs.

    A bus is known by its position in `bus_names`, and a node is one phase of one bus. A balanced
    feeder has one node for each bus.

    Attributes
    ----------
    name : str
        The name that results show.
    bus_names, branch_names : tuple of str
        The buses and the branches, in the order of every array. An unbalanced feeder has a branch
        for each end of each rated conductor.
    bus_index : ndarray of int
        Each bus's index in `net`.
    head : int
        The position of the bus that supplies the feeder.
    graph : networkx.Graph
        Joins the buses that conduct, with the impedance between them as `impedance_pu`.
    load_kw : ndarray of float
        The load at each bus.
    base : PowerFlow
        The AC solution: `input_kw`, `input_kvar`, `loss_kw`, `voltage_pu` by bus,
        `phase_voltage_pu` by node, `loading_percent` by branch and `taps` by regulator.
    notes : tuple of str
        What was assumed or changed in reading the feeder.
    source_check : SourceCheck or None
        The source's own solution, if it has one, and how far ours is from it.
    nodes : Nodes
        Each node's `bus` and `phase`. The phase is a letter, or empty on a balanced feeder.
    branch_phase : ndarray of str
        Each branch's phase, or N for a neutral.
    regulators : tuple of str
        The names of the tap changers that move with the voltage.
    largest_default_kw : float
        The most that a fleet regulates unless its size is given.
    network : pandapower.pandapowerNet or callable
        What `net` gives, or for an OpenDSS circuit the function that makes it.
    ratings : Ratings or None
        The ratings of a pandapower network's branches.
    solver : callable
        Makes a new solver of its AC power flow, whose answers depend on no earlier one's.

    See Also
    --------
    load_feeder, feeder_from_net
    """

    name: str
    bus_names: tuple[str, ...] = field(repr=False)
    bus_index: IntArray = field(repr=False)
    branch_names: tuple[str, ...] = field(repr=False)
    head: int
    graph: Any = field(repr=False)
    load_kw: FloatArray = field(repr=False)
    base: PowerFlow = field(repr=False)
    notes: tuple[str, ...] = ()
    source_check: SourceCheck | None = None
    nodes: Nodes = field(repr=False, kw_only=True)
    branch_phase: NDArray[np.str_] = field(repr=False, kw_only=True)
    regulators: tuple[str, ...] = ()
    largest_default_kw: float = field(default=np.inf, repr=False)
    network: Any = field(repr=False, kw_only=True)
    ratings: Ratings | None = field(default=None, repr=False)
    solver: Callable[[], Solver] = field(repr=False, kw_only=True)

    @cached_property
    def net(self) -> Net:
        """The solved balanced network, or a circuit's equivalent. Copy it before changing it."""
        return self.network() if isinstance(self.network, partial) else self.network

    @property
    def phases(self) -> tuple[str, ...]:
        """The letters of its phases. A balanced feeder has one phase, whose name is empty."""
        return tuple(np.unique(self.nodes.phase).tolist())

    @property
    def phase_voltage_pu(self) -> dict[str, dict[str, float]]:
        """The base case's voltage by bus name and phase; empty for a balanced feeder."""
        found: dict[str, dict[str, float]] = {}
        columns = self.nodes.bus, self.nodes.phase.tolist(), self.base.phase_voltage_pu.tolist()
        for bus, phase, voltage in zip(*columns, strict=True):
            if phase:
                found.setdefault(self.bus_names[bus], {})[phase] = voltage
        return found

    @property
    def voltage_pu(self) -> dict[str, float]:
        """The base case's voltage at each bus, by name: the mean of its phases."""
        return dict(zip(self.bus_names, self.base.voltage_pu.tolist(), strict=True))

    def to_dict(self) -> dict[str, Any]:
        """The base case."""
        return {
            "name": self.name,
            "input_kw": self.base.input_kw,
            "input_kvar": self.base.input_kvar,
            "loss_kw": self.base.loss_kw,
            "voltage_pu": self.voltage_pu,
            **({"phase_voltage_pu": self.phase_voltage_pu} if self.phases != ("",) else {}),
            "source_check": self.source_check and asdict(self.source_check),
        }

    def node_name(self, node: int) -> str:
        """Such as ``bus '65' (phase A)``."""
        name, phase = self.bus_names[self.nodes.bus[node]], self.nodes.phase[node]
        return f"bus '{name}' (phase {phase})" if phase else f"bus '{name}'"

    def distance_pu(self) -> FloatArray:
        """The impedance of the shortest path from the head to each bus."""
        length = nx.single_source_dijkstra_path_length(self.graph, self.head, weight="impedance_pu")
        return np.array([length[bus] for bus in range(len(self.bus_names))], dtype=float)


def build_feeder(
    net: Net, name: str, notes: Sequence[str] = (), controllers: Sequence[Mapping[str, Any]] = ()
) -> Feeder:
    """Check and solve a pandapower network, which the feeder then owns.

    `controllers` are the attributes of its tap controllers.
    """
    _check_elements(net, name)
    remarks = [*notes, *_remarks_on_elements(net)]
    labels = _bus_labels(net, remarks)
    bus_index = net.bus.index[net.bus.in_service.to_numpy(bool)].to_numpy(np.int64)
    position = {bus: i for i, bus in enumerate(bus_index.tolist())}
    names = tuple(labels[bus] for bus in position)
    heads = _slack_buses(net, position, name)
    graph = _conducting_graph(net, position, name)
    if len(heads) > 1:
        remarks.append(f"Its {len(heads)} slack buses count as one head; the input is their sum.")
        nx.add_star(graph, heads, impedance_pu=SWITCH_IMPEDANCE_PU)
    _check_connected(graph, heads[0], names, name)
    solve_base_case(net, labels, name, remarks)
    ratings, controls = Ratings.of(net, labels), tap_controls(net, controllers)
    asymmetric = net.asymmetric_load.in_service.any() or net.asymmetric_sgen.in_service.any()
    phases, kind = (["A", "B", "C"], ThreePhaseSolver) if asymmetric else ([""], BalancedSolver)
    solved = by_phase(net, name, remarks) if asymmetric else net
    solver, phase = partial(kind, solved, bus_index, ratings, controls), np.tile(phases, len(names))
    try:
        base = solver().solve(np.zeros(len(phase), complex))
    except (NotImplementedError, KeyError, ValueError) as error:
        raise InputError(f"{name}: pandapower cannot solve its phases ({error}).") from error
    if base is None:
        raise InputError(f"{name}: the power flow by phase does not converge.")
    return Feeder(
        name=name,
        bus_names=names,
        bus_index=read_only(bus_index),
        branch_names=tuple(f"{b} (phase {p})" if p else b for b in ratings.names for p in phases),
        head=heads[0],
        graph=nx.freeze(graph),
        load_kw=read_only(_load_kw(net, bus_index)),
        base=base,
        notes=tuple(remarks),
        nodes=Nodes(np.repeat(np.arange(len(names)), len(phases)), phase, phase),
        branch_phase=np.tile(phases, len(ratings.names)),
        regulators=tuple(f"{control.table} {control.unit}" for control in controls),
        network=net,
        ratings=ratings,
        solver=solver,
    )


def _load_kw(net: Net, bus_index: IntArray) -> FloatArray:
    total = np.zeros(len(bus_index))
    for table in _LOAD_TABLES:
        if len(net[table]):
            at_bus = net[f"res_{table}"].p_mw.groupby(net[table].bus).sum()
            total += 1e3 * at_bus.reindex(bus_index, fill_value=0.0).to_numpy(float)
    return total


def _bus_columns(table: Any) -> list[str]:
    return [column for column in table if column == "bus" or str(column).endswith("_bus")]


def _remarks_on_elements(net: Net) -> list[str]:
    """Name what is in service but is simplified, or is in a table that pandapower passes over."""
    in_service = {
        table
        for table, rows in net.items()
        if isinstance(rows, pd.DataFrame) and _bus_columns(rows) and not table.startswith("_")
        if "in_service" in rows and rows.in_service.any()
    }
    remarks = []
    if "dcline" in in_service:
        remarks.append("DC lines carry their scheduled power whatever the DERs do.")
    own_limits = [net[table].get("max_loading_percent") for table in ("line", "trafo", "trafo3w")]
    if any(
        limit is not None and limit.astype(float).between(0, 100, "neither").any()
        for limit in own_limits
    ):
        remarks.append(
            "The branches' own max_loading_percent is not used. All are held to "
            "grid.limits.max_loading_percent."
        )
    if unknown := sorted(in_service - set(_MODELLED_TABLES)):
        remarks.append(f"Not modelled: the elements of type {', '.join(unknown)}.")
    return remarks


def _check_elements(net: Net, name: str) -> None:
    for table in _UNSUPPORTED_TABLES:
        if table in net and len(net[table]) and net[table].in_service.any():
            raise InputError(
                f"{name}: elements of type '{table}' are not supported. Take them out of service."
            )
    for table in _MODELLED_TABLES:
        for column in _bus_columns(net[table]):
            unknown = net[table][column][~net[table][column].isin(net.bus.index)]
            if len(unknown):
                raise InputError(
                    f"{name}: {table} {unknown.index[0]} is at bus {unknown.iloc[0]}, "
                    "which the feeder does not have. Add the bus or remove the element."
                )
    unrated = net.bus[net.bus.in_service.to_numpy(bool) & ~(net.bus.vn_kv > 0)]
    if len(unrated):
        raise InputError(
            f"{name}: bus '{unrated.name.iloc[0]}' has no nominal voltage. Give every bus one."
        )


def _bus_labels(net: Net, remarks: list[str]) -> dict[int, str]:
    """Each bus's own name, made unique by its index where it has to be."""
    own = {
        int(bus): "" if pd.isna(name) else str(name).strip() for bus, name in net.bus.name.items()
    }
    own = {bus: name or str(bus) for bus, name in own.items()}
    uses = Counter(own.values())
    if len(uses) < len(own):
        remarks.append("Buses that share a name are told apart by their index, as in 'name#3'.")
    return {bus: name if uses[name] == 1 else f"{name}#{bus}" for bus, name in own.items()}


def _slack_buses(net: Net, position: dict[int, int], name: str) -> list[int]:
    buses = [
        *net.ext_grid.bus[net.ext_grid.in_service.to_numpy(bool)],
        *net.gen.bus[net.gen.in_service.to_numpy(bool) & net.gen.slack.to_numpy(bool)],
    ]
    heads = list(dict.fromkeys(position[bus] for bus in buses if bus in position))
    if not heads:
        raise InputError(
            f"{name} has no slack bus in service, so nothing supplies it. Put an external grid "
            "at the feeder head (in MATPOWER: a bus of type 3 with a generator)."
        )
    return heads


def _conducting_graph(net: Net, position: dict[int, int], name: str) -> Any:
    with quietly():
        try:
            branches = pp.topology.create_nxgraph(
                net, calc_branch_impedances=True, branch_impedance_unit="pu", include_dclines=False
            )
        except (ValueError, KeyError, UserWarning, FloatingPointError) as error:
            raise InputError(f"{name}: the branch data is unusable ({error}).") from error
    graph = nx.Graph()
    graph.add_nodes_from(position.values())
    for start, end, (table, index), data in branches.edges(keys=True, data=True):
        impedance = float(data["z_pu"])
        if table != "switch" and not 0 < impedance < np.inf:
            raise InputError(
                f"{name}: {table} {index} has an impedance of {impedance:g}. "
                "Give it a positive one, or replace it by a switch."
            )
        ends = position[start], position[end]
        impedance = max(SWITCH_IMPEDANCE_PU, impedance)
        if not graph.has_edge(*ends) or impedance < graph.edges[ends]["impedance_pu"]:
            graph.add_edge(*ends, impedance_pu=impedance)
    return graph


def _check_connected(graph: Any, head: int, names: tuple[str, ...], name: str) -> None:
    islanded = sorted(set(graph) - nx.node_connected_component(graph, head))
    if islanded:
        shown = listing([f"'{names[bus]}'" for bus in islanded], 5)
        raise InputError(
            f"{name}: islanded from the head '{names[head]}': bus {shown}. "
            "Close the line or switch that feeds it, or take the bus out of service."
        )
