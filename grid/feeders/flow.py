"""AC power flow of a pandapower network with DERs on it: balanced, or by phase."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
from pandapower.auxiliary import sequence_to_phase
from pandapower.pypower.dSbus_dV import dSbus_dV
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.feeders.model import UNSCALED, Linearisation, PowerFlow, Regulators, Scales, Solver
from grid.feeders.ratings import Ratings, currents_mva
from grid.feeders.solving import COLLAPSED_PU, ComplexArray, Net, quietly, run_power_flow
from lyapunov_qkd.arrays import FloatArray, IntArray, read_only

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "dcline")
TAP_CONTROLLERS = ("DiscreteTapControl", "ContinuousTapControl")
_TAP_DELAYS_S = 15.0, 2.0  # pandapower's controllers have none, so these are OpenDSS's defaults
_SOLAR = "(?i)pv|solar"
_LOAD_COLUMNS = {
    **{table: ["scaling"] for table in ("load", "asymmetric_load", "motor")},
    **{table: ["ps_mw", "qs_mvar"] for table in ("ward", "xward")},
}


class TapControl(NamedTuple):
    """A row of `trafo` or `trafo3w`, the bus that it watches, and its row of `Regulators`."""

    table: str
    unit: int
    bus: int
    settings: tuple[float, ...]


def tap_controls(net: Net, saved: Iterable[Mapping[str, Any]]) -> list[TapControl]:
    """From the attributes of each controller in service, under their names old or new."""
    found = []
    for control in saved:
        table, side = control.get("element") or control.get("trafotable", "trafo"), control["side"]
        indices = np.atleast_1d(control.get("element_index", control.get("tid")))
        for place, index in enumerate(indices.tolist()):
            unit = net[table].loc[index]
            step = unit.tap_step_percent / 100 * (1 if unit.tap_side == side else -1)
            edges: list[Any] = [control.get(key) for key in ("vm_lower_pu", "vm_upper_pu")]
            if edges[0] is None:  # a continuous controller can only come within half a step
                edges = [np.add(control["vm_set_pu"], way * 0.6 * abs(step)) for way in (-1, 1)]
            low, high = (np.broadcast_to(edge, indices.shape)[place] for edge in edges)
            row = (low + high) / 2, high - low, step, *_TAP_DELAYS_S, unit.tap_min, unit.tap_max
            if unit.in_service and step and np.isfinite([*row, unit.tap_pos]).all():
                found.append(TapControl(table, index, int(unit[f"{side}_bus"]), row))
    return found


def input_kva(net: Net) -> complex:
    """The power that all slack buses supply, in the solution that `net` holds."""
    slack = net.gen.index[net.gen.slack.to_numpy(bool)]
    tables = [net.res_ext_grid, *([net.res_gen.reindex(slack)] if len(slack) else [])]
    return 1e3 * sum(complex(table.p_mw.sum(), table.q_mvar.sum()) for table in tables)


def loss_kw(net: Net) -> float:
    """The losses of all branches, in the solution that `net` holds."""
    loss_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in BRANCH_TABLES if len(net[table]))
    if len(between_buses := net.switch.index[net.switch.et.to_numpy() == "b"]):
        flows = net.res_switch.reindex(between_buses, columns=["p_from_mw", "p_to_mw"])
        loss_mw += np.nansum(flows.to_numpy(float))
    return 1e3 * float(loss_mw)


@dataclass(eq=False)
class _NetSolver(Solver):
    """`base` is a solved network, which is left as it is. `buses` are those in service."""

    base: Net
    buses: IntArray
    ratings: Ratings
    controls: list[TapControl]

    def __post_init__(self) -> None:
        self.regulators = Regulators.of([control.settings for control in self.controls])
        self._net, self._scales = copy.deepcopy(self.base), UNSCALED
        self._solar = self.base.sgen.scaling[self.base.sgen.type.astype(str).str.contains(_SOLAR)]

    def _adjust(self, scales: Scales, taps: FloatArray | None) -> None:
        net, base = self._net, self.base
        for i, (table, unit, _, _) in enumerate(self.controls):
            net[table].loc[unit, "tap_pos"] = base[table].tap_pos[unit] if taps is None else taps[i]
        for table, columns in _LOAD_COLUMNS.items() if scales.load != self._scales.load else ():
            net[table][columns] = scales.load * base[table][columns]
        if len(self._solar):
            net.sgen.loc[self._solar.index, "scaling"] = scales.sun * self._solar
        self._scales = scales

    def _flow(self, kva: complex, loss: float, by_bus: Any, currents: ComplexArray) -> PowerFlow:
        """`by_bus` has a column of voltages for each phase. `currents` is by phase, branch, end."""
        voltage_pu = by_bus.loc[self.buses].to_numpy(float, copy=True)
        shares, end = currents * (1 / self.ratings.mva), self.ratings.end
        return PowerFlow(
            input_kw=kva.real,
            input_kvar=kva.imag,
            loss_kw=loss,
            voltage_pu=read_only(voltage_pu.mean(axis=1)),
            loading_percent=read_only(100 * np.abs(shares).max(axis=2).T.ravel()),
            phase_voltage_pu=read_only(voltage_pu.ravel()),
            current=shares[:, np.arange(len(end)), end].T.ravel(),
            taps=np.array([self._net[c.table].tap_pos[c.unit] for c in self.controls], float),
            relay_v=np.array([by_bus.loc[control.bus].mean() for control in self.controls], float),
        )


class BalancedSolver(_NetSolver):
    """pandapower's Newton-Raphson."""

    def __post_init__(self) -> None:
        super().__post_init__()
        with quietly():
            self._ours = pp.create_sgens(self._net, self.buses, 0.0)
        self._recycle: dict[str, bool] | None = None

    def solve(
        self, injection: ComplexArray, scales: Scales = UNSCALED, taps: FloatArray | None = None
    ) -> PowerFlow | None:
        net = self._net
        self._adjust(scales, taps)
        net.sgen.loc[self._ours, "p_mw"] = injection.real / 1e3
        net.sgen.loc[self._ours, "q_mvar"] = injection.imag / 1e3
        if not run_power_flow(net, init="results", recycle=self._recycle):
            self.__post_init__()  # the next solution must not start from this one
            return None
        if not len(net.dcline):  # pandapower builds a DC line's two ends anew for each solution
            self._recycle = {"bus_pq": True, "trafo": bool(self.controls), "gen": False}
        currents = currents_mva(net._ppc, self.ratings.rows)[None]
        return self._flow(input_kva(net), loss_kw(net), net.res_bus[["vm_pu"]], currents)

    def linearise(
        self, sources: Any, about_kw: FloatArray, scales: Scales = UNSCALED, taps: Any = None
    ) -> Linearisation | None:
        """From the Jacobian, which takes one solution for any number of sources."""
        if (point := self.solve(sources @ about_kw, scales, taps)) is None:
            return None
        model, node_of = self._net._ppc["internal"], self._net._pd2ppc_lookups["bus"]
        voltage, pq, kw_per_pu = model["V"], model["pq"], 1e3 * model["baseMVA"]
        step = np.zeros((len(voltage), len(about_kw)), complex)
        np.add.at(step, node_of[self.buses], sources.toarray() / kw_per_pu)
        free = np.concatenate([model["pv"], pq]).astype(np.int64)
        by_size, by_angle = dSbus_dV(model["Ybus"], voltage)
        power = sparse.hstack([by_angle[:, free], by_size[:, pq]], format="csr")
        jacobian = sparse.vstack([power[free].real, power[pq].imag], format="csc")
        moves = splu(jacobian).solve(np.vstack([step[free].real, step[pq].imag]))
        angle, size = np.zeros(step.shape), np.zeros(step.shape)
        angle[free], size[pq] = np.split(moves, [len(free)])
        change = voltage[:, None] * (1j * angle + size / np.abs(voltage)[:, None])
        return Linearisation(
            point=point,
            voltage_per_kw=size[node_of[self.buses]],
            current_per_kw=self.ratings.current_matrix(model) @ change,
            input_per_kw=kw_per_pu * (power @ moves - step)[model["ref"]].real.sum(axis=0),
            relay_per_kw=size[node_of[[control.bus for control in self.controls]]],
        )


class ThreePhaseSolver(_NetSolver):
    """pandapower's solution by sequence networks. Each bus has three nodes."""

    def __post_init__(self) -> None:
        super().__post_init__()
        net = self._net
        self.node_kv = np.repeat(net.bus.vn_kv[self.buses].to_numpy(float), 3)
        with quietly():
            self._ours = [pp.create_asymmetric_sgen(net, bus) for bus in self.buses]
        for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
            # pandapower passes over any other type, such as PV.
            net[table]["type"] = np.where(net[table].type.isin(["delta"]), "delta", "wye")

    def solve(
        self, injection: ComplexArray, scales: Scales = UNSCALED, taps: FloatArray | None = None
    ) -> PowerFlow | None:
        net, mva = self._net, injection.reshape(-1, 3) / 1e3
        self._adjust(scales, taps)
        net.asymmetric_sgen.loc[self._ours, [f"p_{phase}_mw" for phase in "abc"]] = mva.real
        net.asymmetric_sgen.loc[self._ours, [f"q_{phase}_mvar" for phase in "abc"]] = mva.imag
        try:
            with quietly():
                pp.runpp_3ph(net, numba=False, max_iteration=100)
        except pp.LoadflowNotConverged:
            return None
        by_bus = net.res_bus_3ph.filter(like="vm_")
        if not by_bus.loc[self.buses].to_numpy().min() > COLLAPSED_PU:
            return None
        sequences = [net[f"_ppc{sequence}"] for sequence in range(3)]
        currents = np.array([3 * currents_mva(ppc, self.ratings.rows) for ppc in sequences])
        by_phase = sequence_to_phase(currents.reshape(3, -1)).reshape(currents.shape)
        # pandapower leaves out of a slack's power what is drawn at its own bus.
        node = net._pd2ppc_lookups["bus"]
        slacks = node[net.ext_grid.bus[net.ext_grid.in_service.to_numpy(bool)]]
        heads = net.res_bus_3ph.loc[self.buses[np.isin(node[self.buses], slacks)]]
        onward, net_drawn = (
            complex(*(table.filter(like=part).sum().sum() for part in ("p_", "q_")))
            for table in (net.res_ext_grid_3ph, heads)
        )
        supplied = onward + (net_drawn + onward)
        lost = [
            net[f"res_{table}_3ph"].filter(like="pl_").sum().sum() for table in ("line", "trafo")
        ]
        return self._flow(1e3 * supplied, 1e3 * float(sum(lost)), by_bus, by_phase)
