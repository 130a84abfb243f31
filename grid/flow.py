"""AC power flow with DERs on the feeder. A balanced feeder is solved by pandapower."""

import copy
from typing import Any

import numpy as np
import pandapower as pp
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.feeders.feeder import Feeder, read_power_flow
from grid.feeders.model import Linearisation, PowerFlow, Solver
from grid.feeders.ratings import Ratings
from grid.feeders.solving import ComplexArray, quietly, run_power_flow
from lyapunov_qkd.arrays import FloatArray, IntArray

_ONLY_INJECTIONS_CHANGE = {"bus_pq": True, "trafo": False, "gen": False}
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
        self._start_afresh()

    def _start_afresh(self) -> None:
        with quietly():
            self._net, self._load = copy.deepcopy(self._feeder.net), 1.0
            self._ours = pp.create_sgens(self._net, self._feeder.bus_index, 0.0)
        run_power_flow(self._net, init="results")

    def solve(
        self, injection: ComplexArray, load: float = 1.0, taps: FloatArray | None = None
    ) -> PowerFlow | None:
        net = self._net
        net.sgen.loc[self._ours, "p_mw"] = injection.real / 1e3
        net.sgen.loc[self._ours, "q_mvar"] = injection.imag / 1e3
        if load != self._load:
            self._load = load
            for table, columns in _LOAD_COLUMNS.items():
                net[table][columns] = load * self._feeder.net[table][columns]
        # pandapower builds a DC line's two ends anew for each solution, and cannot reuse them.
        recycle = None if len(net.dcline) else _ONLY_INJECTIONS_CHANGE
        if run_power_flow(net, init="results", recycle=recycle):
            return read_power_flow(net, self._feeder.bus_index, self._ratings)
        self._start_afresh()
        return None

    def linearise(
        self, sources: Any, about_kw: FloatArray, load: float = 1.0
    ) -> Linearisation | None:
        point = self.solve(sources @ about_kw, load)
        if point is None:
            return None
        model = self._net._ppc["internal"]
        node = self._net._pd2ppc_lookups["bus"][self._feeder.bus_index]
        voltage, kw_per_pu = model["V"], 1e3 * model["baseMVA"]
        step = np.zeros((len(voltage), len(about_kw)), complex)
        np.add.at(step, node, sources.toarray() / kw_per_pu)
        free = np.concatenate([model["pv"], model["pq"]]).astype(np.int64)
        change, power_change = _voltage_change(model, free, step)
        return Linearisation(
            point=point,
            voltage_per_kw=(change * np.conj(voltage / np.abs(voltage))[:, None]).real[node],
            current_per_kw=_rated_currents(self._ratings, model) @ change,
            input_per_kw=kw_per_pu * (power_change - step)[model["ref"]].real.sum(axis=0),
            relay_per_kw=np.zeros((0, len(about_kw))),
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
