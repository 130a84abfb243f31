"""AC power flow with DERs on the feeder. A balanced feeder is solved by pandapower."""

import copy
from typing import Any

import numpy as np
import pandapower as pp
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.feeders.feeder import Feeder, read_power_flow
from grid.feeders.model import UNSCALED, Linearisation, PowerFlow, Regulators, Scales, Solver
from grid.feeders.ratings import Ratings
from grid.feeders.solving import ComplexArray, quietly, run_power_flow
from lyapunov_qkd.arrays import FloatArray, IntArray

_LOAD_COLUMNS = {
    **{table: ["scaling"] for table in ("load", "asymmetric_load", "motor")},
    **{table: ["ps_mw", "qs_mvar"] for table in ("ward", "xward")},
}


def solver_for(feeder: Feeder) -> Solver:
    """A new solver, whose answers depend on no earlier one's."""
    return feeder.make_solver() if feeder.make_solver else BalancedSolver(feeder)


class BalancedSolver(Solver):
    """pandapower's Newton-Raphson."""

    def __init__(self, feeder: Feeder) -> None:
        assert feeder.ratings is not None
        self._feeder, self._ratings = feeder, feeder.ratings
        self.regulators = Regulators.of([control.settings for control in feeder.controls])
        self._start_afresh()

    def _start_afresh(self) -> None:
        with quietly():
            self._net, self._scales = copy.deepcopy(self._feeder.net), UNSCALED
            self._ours = pp.create_sgens(self._net, self._feeder.bus_index, 0.0)
        run_power_flow(self._net, init="results")

    def solve(
        self, injection: ComplexArray, scales: Scales = UNSCALED, taps: FloatArray | None = None
    ) -> PowerFlow | None:
        net, controls = self._net, self._feeder.controls
        for control, tap in zip(
            controls, self._feeder.base.taps if taps is None else taps, strict=True
        ):
            net[control.table].loc[control.unit, "tap_pos"] = tap
        net.sgen.loc[self._ours, "p_mw"] = injection.real / 1e3
        net.sgen.loc[self._ours, "q_mvar"] = injection.imag / 1e3
        if scales != self._scales:
            self._scales, base = scales, self._feeder.net
            for table, columns in _LOAD_COLUMNS.items():
                net[table][columns] = scales.load * base[table][columns]
            solar = base.sgen.scaling[base.sgen.type.astype(str).str.contains("(?i)pv|solar")]
            net.sgen.loc[solar.index, "scaling"] = scales.sun * solar
        # pandapower builds a DC line's two ends anew for each solution, and cannot reuse them.
        changing = {"bus_pq": True, "trafo": bool(controls), "gen": False}
        recycle = None if len(net.dcline) else changing
        if run_power_flow(net, init="results", recycle=recycle):
            return read_power_flow(net, self._feeder.bus_index, self._ratings, controls)
        self._start_afresh()
        return None

    def linearise(
        self, sources: Any, about_kw: FloatArray, scales: Scales = UNSCALED
    ) -> Linearisation | None:
        point = self.solve(sources @ about_kw, scales)
        if point is None:
            return None
        model = self._net._ppc["internal"]
        node_of = self._net._pd2ppc_lookups["bus"]
        node = node_of[self._feeder.bus_index]
        voltage, kw_per_pu = model["V"], 1e3 * model["baseMVA"]
        step = np.zeros((len(voltage), len(about_kw)), complex)
        np.add.at(step, node, sources.toarray() / kw_per_pu)
        free = np.concatenate([model["pv"], model["pq"]]).astype(np.int64)
        change, power_change = _voltage_change(model, free, step)
        size_change = (change * np.conj(voltage / np.abs(voltage))[:, None]).real
        return Linearisation(
            point=point,
            voltage_per_kw=size_change[node],
            current_per_kw=_rated_currents(self._ratings, model) @ change,
            input_per_kw=kw_per_pu * (power_change - step)[model["ref"]].real.sum(axis=0),
            relay_per_kw=size_change[node_of[[control.bus for control in self._feeder.controls]]],
        )


def _voltage_change(
    model: Any, free: IntArray, step: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """dV for each column of injections, and the dS that it causes."""
    admittance, voltage, pq = model["Ybus"], model["V"], model["pq"]
    v, unit = sparse.diags(voltage), sparse.diags(voltage / np.abs(voltage))
    current = sparse.diags(admittance @ voltage)
    by_angle = (1j * v @ (current - admittance @ v).conj()).tocsr()
    by_size = (v @ (admittance @ unit).conj() + current.conj() @ unit).tocsr()
    jacobian = sparse.bmat(
        [
            [by_angle[free][:, free].real, by_size[free][:, pq].real],
            [by_angle[pq][:, free].imag, by_size[pq][:, pq].imag],
        ],
        format="csc",
    )
    solution = splu(jacobian).solve(np.vstack([step[free].real, step[pq].imag]))
    angle, size = np.zeros(step.shape), np.zeros(step.shape)
    angle[free], size[pq] = solution[: len(free)], solution[len(free) :]
    return 1j * (v @ angle) + unit @ size, by_angle @ angle + by_size @ size


def _rated_currents(ratings: Ratings, model: Any) -> Any:
    """The matrix from node voltages to each branch's current over its rating."""
    in_service = model["branch_is"]  # pandapower keeps rows only for these
    kept = np.flatnonzero(in_service[ratings.rows])
    end = ratings.end[kept]
    rows = (np.cumsum(in_service) - 1)[ratings.rows[kept]] + end * in_service.sum()
    both_ends = sparse.vstack([model["Yf"], model["Yt"]], format="csr")
    scale = model["baseMVA"] / ratings.mva[kept, end]
    shape = len(ratings.names), both_ends.shape[0]
    return sparse.csr_matrix((scale, (kept, rows)), shape) @ both_ends
