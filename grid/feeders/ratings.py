"""Every branch of a network with its rating, whichever pandapower table holds it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.pypower.idx_brch import F_BUS, PF, PT, QF, QT, T_BUS
from pandapower.pypower.idx_bus import VA, VM
from scipy import sparse

from lyapunov_qkd.arrays import FloatArray, IntArray

UNRATED_KA = 99_999.0
UNRATED_MVA = 1e5
UNRATED_PERCENT = 0.1  # a highest loading under this comes from such placeholders

_WINDINGS = ("hv", "mv", "lv")
_ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "impedance": ("from", "to")}
_Branch = tuple[str, int, float, float]  # name, row, and the rating at each end


@dataclass(frozen=True, eq=False)
class Ratings:
    """`rows` are the branches' places in pandapower's own matrix of branches.

    `mva` has a column for each end: the rated current, as a power at the bus's nominal voltage.
    It is infinite at an end with no rating. `end` is the more loaded one in the base case.
    """

    names: tuple[str, ...]
    rows: IntArray
    mva: FloatArray
    end: IntArray

    @classmethod
    def of(cls, net: Any, labels: Mapping[int, str]) -> "Ratings":
        """The branches of a solved network, named by the `labels` of their buses."""
        found = [*_branches(net, labels), *_switches(net, labels)]
        mva = np.array([branch[2:] for branch in found], float).reshape(-1, 2)
        rows = np.array([branch[1] for branch in found], np.int64)
        mva = np.where(mva > 0, mva, np.inf)
        # An idle branch has no more loaded end, and then the one with a rating counts.
        end = ((np.abs(currents_mva(net._ppc, rows)) + 1e-12) / mva).argmax(axis=1)
        return cls(tuple(branch[0] for branch in found), rows, mva, end)

    def current_matrix(self, model: Any) -> Any:
        """From the node voltages of pandapower's inner model to each current over its rating."""
        in_service = model["branch_is"]  # the model has rows only for these
        kept = np.flatnonzero(in_service[self.rows])
        rows = (np.cumsum(in_service) - 1)[self.rows[kept]] + self.end[kept] * in_service.sum()
        both_ends = sparse.vstack([model["Yf"], model["Yt"]], format="csr")
        scale = model["baseMVA"] / self.mva[kept, self.end[kept]]
        shape = len(self.names), both_ends.shape[0]
        return sparse.csr_matrix((scale, (kept, rows)), shape) @ both_ends


def currents_mva(case: Any, rows: IntArray) -> Any:
    """The current at both ends of these branches of a solved case, as a power at 1 pu."""
    branch = case["branch"][rows].real
    bus = case["bus"][branch[:, [F_BUS, T_BUS]].astype(np.int64)]
    voltage = bus[..., VM] * np.exp(1j * np.deg2rad(bus[..., VA]))
    with np.errstate(invalid="ignore", divide="ignore"):
        current = np.conj((branch[:, [PF, PT]] + 1j * branch[:, [QF, QT]]) / voltage)
    return np.nan_to_num(current, posinf=0.0, neginf=0.0)


def _rows(net: Any, table: str) -> range:
    return range(*net._pd2ppc_lookups["branch"].get(table, (0, 0)))


def _winding(net: Any, unit: int, side: int, mva: float) -> tuple[int, float, float]:
    """pandapower makes a star of three branches, of which only the first starts at its bus."""
    row = _rows(net, "trafo3w")[side * len(net.trafo3w) + net.trafo3w.index.get_loc(unit)]
    return (row, np.inf, mva) if side else (row, mva, np.inf)


def _branches(net: Any, labels: Mapping[int, str]) -> Iterator[_Branch]:
    kv = net.bus.vn_kv.to_dict()
    for table, sides in _ENDS.items():
        for row, unit in zip(_rows(net, table), net[table].itertuples(), strict=True):
            start, end = (getattr(unit, f"{side}_bus") for side in sides)
            kind, volts = table, np.array([kv[start], kv[end]])
            if table == "line":
                mva = np.sqrt(3) * unit.max_i_ka * unit.df * unit.parallel * volts
            elif table == "trafo":
                mva = unit.sn_mva * unit.df * unit.parallel * volts / [unit.vn_hv_kv, unit.vn_lv_kv]
            else:
                mva = np.full(2, unit.sn_mva)
            if table == "trafo" or (table == "impedance" and kv[start] != kv[end]):
                kind = "transformer"
            yield f"{kind} {labels[start]}-{labels[end]}", row, mva[0], mva[1]
    for index, unit in net.trafo3w.iterrows():
        buses = [unit[f"{side}_bus"] for side in _WINDINGS]
        name = "transformer " + "-".join(labels[bus] for bus in buses)
        for i, (side, bus) in enumerate(zip(_WINDINGS, buses, strict=True)):
            mva = unit[f"sn_{side}_mva"] * kv[bus] / unit[f"vn_{side}_kv"]
            yield f"{name} (winding at {labels[bus]})", *_winding(net, index, i, mva)


def _switches(net: Any, labels: Mapping[int, str]) -> Iterator[_Branch]:
    """A switch between buses is a branch of its own. Any other rates one end of its element."""
    own_rows = _rows(net, "switch")
    between_buses = net.switch.index[net._impedance_bb_switches] if own_rows else []
    row_of = dict(zip(between_buses, own_rows, strict=True))
    for index, switch in net.switch[rated_switches(net)].iterrows():
        mva = np.sqrt(3) * net.bus.vn_kv[switch.bus] * switch.in_ka
        name = f"switch {index} at {labels[switch.bus]}"
        if switch.et == "t3":
            buses = [net.trafo3w[f"{side}_bus"][switch.element] for side in _WINDINGS]
            yield name, *_winding(net, switch.element, buses.index(switch.bus), mva)
        elif switch.et != "b":
            table, first = ("line", "from_bus") if switch.et == "l" else ("trafo", "hv_bus")
            row = _rows(net, table)[net[table].index.get_loc(switch.element)]
            at_start = net[table][first][switch.element] == switch.bus
            yield (name, row, mva, np.inf) if at_start else (name, row, np.inf, mva)
        elif index in row_of:
            yield name, row_of[index], mva, mva


def rated_switches(net: Any) -> Any:
    """Which switches are closed and have a rating."""
    return net.switch.closed.to_numpy(bool) & (net.switch.in_ka.to_numpy(float) > 0)
