"""The feeder with DERs on it: AC power flow, and its linearisation.

Injections are complex, P + jQ in kW and kvar, and positive into the feeder.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.feeders.feeder import Feeder, PowerFlow, read_power_flow
from grid.feeders.ratings import Ratings
from grid.feeders.solving import COLLAPSED_PU, ComplexArray, quietly, run_power_flow
from lyapunov_qkd.arrays import FloatArray, IntArray

_ONLY_INJECTIONS_CHANGE = {"bus_pq": True, "trafo": False, "gen": False}
_MOST_CHORD_STEPS = 30


@dataclass(frozen=True, eq=False)
class Equations:
    """pandapower's AC equations S = V conj(Y V) at a solution, with some sources of power.

    `node` is each bus's row, and `step` the change in S per kW of each source.
    """

    admittance: Any
    voltage: ComplexArray
    slack: IntArray
    free: IntArray  # the nodes whose angle is unknown
    pq: IntArray  # those whose magnitude is unknown too
    jacobian: Any
    node: IntArray
    step: Any
    kw_per_pu: float
    tolerance_pu: float

    def solve(self, change_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For each row of changes in the sources: the buses' voltages, and the rise in input.

        This is Newton's method with the one Jacobian, which spares pandapower's tables and is many
        times faster. A row that it does not solve is NaN; full Newton may still solve that one.
        """
        start, free, pq = self.voltage[:, None], self.free, self.pq
        wanted = start * np.conj(self.admittance @ start) + self.step @ change_kw.T
        angle, size = (np.tile(part, len(change_kw)) for part in (np.angle(start), np.abs(start)))
        factors = splu(self.jacobian)
        with np.errstate(all="ignore"):  # a row without a solution diverges
            for _ in range(_MOST_CHORD_STEPS):
                voltage = size * np.exp(1j * angle)
                excess = voltage * np.conj(self.admittance @ voltage) - wanted
                mismatch = np.vstack([excess[free].real, excess[pq].imag])
                worst = np.abs(mismatch).max(axis=0, initial=0.0)
                if (worst < self.tolerance_pu / 100).all():
                    break
                correction = factors.solve(mismatch)
                angle[free] -= correction[: len(free)]
                size[pq] -= correction[len(free) :]
            solved = (worst < self.tolerance_pu) & (np.abs(voltage).min(axis=0) > COLLAPSED_PU)
            voltage_pu = np.where(solved, np.abs(voltage[self.node]), np.nan)
            rise_kw = self.kw_per_pu * excess[self.slack].real.sum(axis=0)
        return voltage_pu.T, np.where(solved, rise_kw, np.nan)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """An AC solution, and its change per kW along each of some directions (the last axis).

    A branch's `current` is a complex share of its rating, at the end that is more loaded.
    `equations` is None where a generator's reactive limit may change them.
    """

    point: PowerFlow
    current: ComplexArray
    voltage_per_kw: FloatArray
    current_per_kw: ComplexArray
    input_per_kw: FloatArray
    equations: Equations | None


class AcSolver:
    """pandapower's Newton-Raphson on a private copy of a feeder, with an injection at each bus."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self._start_afresh()

    def _start_afresh(self) -> None:
        with quietly():
            self._net = copy.deepcopy(self.feeder.net)
            self._ours = pp.create_sgens(self._net, self.feeder.bus_index, 0.0)
        run_power_flow(self._net, init="results")

    def solve(self, buses: IntArray, injection: ComplexArray) -> PowerFlow | None:
        """The solution with these injections added to the base case; None if there is none."""
        total = np.zeros(len(self._ours), complex)
        np.add.at(total, buses, injection / 1e3)
        self._net.sgen.loc[self._ours, "p_mw"] = total.real
        self._net.sgen.loc[self._ours, "q_mvar"] = total.imag
        # pandapower builds a DC line's two ends anew for each solution, and cannot reuse them.
        recycle = None if len(self._net.dcline) else _ONLY_INJECTIONS_CHANGE
        if run_power_flow(self._net, init="results", recycle=recycle):
            return read_power_flow(self._net, self.feeder.bus_index, self.feeder.ratings)
        self._start_afresh()
        return None

    def linearise(
        self, buses: IntArray, direction: ComplexArray, about_kw: FloatArray
    ) -> Linearisation | None:
        """Linearise where source i injects `about_kw[i] * direction[i]` at `buses[i]`."""
        point = self.solve(buses, about_kw * direction)
        if point is None:
            return None
        model = self._net._ppc["internal"]
        node = self._net._pd2ppc_lookups["bus"][self.feeder.bus_index]
        voltage, slack, kw_per_pu = model["V"], model["ref"], 1e3 * model["baseMVA"]
        step = np.zeros((len(voltage), len(buses)), complex)
        step[node[buses], np.arange(len(buses))] = direction / kw_per_pu
        free = np.concatenate([model["pv"], model["pq"]]).astype(np.int64)
        change, power_change, jacobian = _voltage_change(model, free, step)
        options = self._net._options
        equations = Equations(
            admittance=model["Ybus"],
            voltage=voltage,
            slack=slack,
            free=free,
            pq=model["pq"],
            jacobian=jacobian,
            node=node,
            step=sparse.csr_array(step),
            kw_per_pu=kw_per_pu,
            tolerance_pu=options["tolerance_mva"],
        )
        to_current = _rated_currents(self.feeder.ratings, model)
        return Linearisation(
            point=point,
            current=to_current @ voltage,
            voltage_per_kw=(change * np.conj(voltage / np.abs(voltage))[:, None]).real[node],
            current_per_kw=to_current @ change,
            input_per_kw=kw_per_pu * (power_change - step)[slack].real.sum(axis=0),
            equations=None if options["enforce_q_lims"] else equations,
        )


def _voltage_change(
    model: Any, free: IntArray, step: ComplexArray
) -> tuple[ComplexArray, ComplexArray, Any]:
    """dV for each column of injections, the dS it causes, and the Jacobian that gives them."""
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
    return 1j * (v @ angle) + unit @ size, by_angle @ angle + by_size @ size, jacobian


def _rated_currents(ratings: Ratings, model: Any) -> Any:
    """The matrix from node voltages to each branch's current over its rating."""
    in_service = model["branch_is"]  # pandapower keeps rows only for these
    kept = np.flatnonzero(in_service[ratings.rows])
    rows = (np.cumsum(in_service) - 1)[ratings.rows[kept]][:, None] + [0, in_service.sum()]
    both_ends = sparse.vstack([model["Yf"], model["Yt"]], format="csr")
    scale = model["baseMVA"] / ratings.mva[kept]
    # An idle branch has no more loaded end, and then the one with a rating counts.
    end = (scale * (np.abs(both_ends @ model["V"])[rows] + 1e-12)).argmax(axis=1)
    chosen = np.arange(len(kept)), end
    shape = len(ratings.names), both_ends.shape[0]
    return sparse.csr_matrix((scale[chosen], (kept, rows[chosen])), shape) @ both_ends
