"""The pandapower network of a circuit's balanced equivalent."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower as pp

from grid.feeders.opendss.balanced import Balanced, Branch
from grid.feeders.opendss.circuit import GENERATORS, Circuit, Element
from grid.feeders.ratings import UNRATED_KA, UNRATED_MVA
from grid.feeders.solving import Net, quietly, solve_base_case
from lyapunov_qkd.errors import InputError

_LEAST_LEG_PU = 2e-6  # on 1 MVA; pandapower divides by each winding's own reactance


def equivalent_network(
    circuit: Circuit, balanced: Balanced, buses: Sequence[str], name: str
) -> Net:
    """Sources keep their solved voltage, loads their solved power, and shunts their admittance."""
    with quietly():
        net = pp.create_empty_network(name, circuit.frequency_hz, add_stdtypes=False)
        pp.create_buses(net, len(buses), list(balanced.base_kv.values()), name=list(buses))
        _add_elements(net, circuit, balanced)
    solve_base_case(net, dict(enumerate(buses)), f"the balanced equivalent of {name}", [])
    return net


def _add_elements(net: Net, circuit: Circuit, balanced: Balanced) -> None:
    base_kv = balanced.base_kv
    index = {bus: i for i, bus in enumerate(base_kv)}
    voltage_pu = {b: np.sqrt(3) * abs(balanced.voltage[b]) / 1e3 / kv for b, kv in base_kv.items()}
    head = balanced.voltage[circuit.heads[0]]
    for bus in circuit.heads:
        # Transformers here do not turn the voltage by their multiple of 30 degrees.
        degrees = (np.angle(balanced.voltage[bus] * np.conj(head), deg=True) + 15) % 30 - 15
        pp.create_ext_grid(net, index[bus], voltage_pu[bus], degrees)

    rows = defaultdict(list)
    for branch in balanced.branches:
        if len(branch.buses) > 3 or (len(branch.buses) == 3 and not branch.has_windings):
            raise InputError(
                f"{net.name}: {branch.members[0].name} joins {len(branch.buses)} buses, and at "
                "most three fit in pandapower. Leave out a winding that feeds nothing."
            )
        kv = base_kv[branch.buses[0]]
        mva = np.minimum(UNRATED_MVA, np.sqrt(3) * kv * branch.amps / 1e3)
        if len(branch.buses) == 3:
            kind, row = "transformers3w", _three_winding(branch, kv, mva, index)
        elif branch.has_windings or base_kv[branch.buses[1]] != kv:
            kind, row = "transformers", _transformer(branch, kv, mva.min(), index)
        else:
            kind, row = "lines", _line(branch, net.f_hz, index)
        rows[kind].append(row | {"name": " + ".join(m.name for m in branch.members)})
    for kind, own in rows.items():
        columns = {column: np.array([row[column] for row in own]) for column in own[0]}
        getattr(pp, f"create_{kind}_from_parameters")(net, **columns)

    for create_at, sign in (pp.create_loads, 1), (pp.create_sgens, -1):
        elements = [e for e in circuit.injections if (e.kind in GENERATORS) == (sign < 0)]
        if at_bus := _drawn_mva(elements, index):
            mva = sign * np.array(list(at_bus.values()))
            create_at(net, [index[bus] for bus in at_bus], mva.real, mva.imag)
    if shunts := _drawn_mva(balanced.shunts, index):
        drawn = np.array([mva / voltage_pu[bus] ** 2 for bus, mva in shunts.items()])
        pp.create_shunts(net, [index[bus] for bus in shunts], q_mvar=drawn.imag, p_mw=drawn.real)


def _drawn_mva(elements: Sequence[Element], live: dict[str, int]) -> dict[str, complex]:
    drawn: dict[str, complex] = defaultdict(complex)
    for element in elements:
        for bus, kva in zip(element.buses, element.drawn_kva.tolist(), strict=True):
            if bus in live and kva:
                drawn[bus] += kva / 1e3
    return drawn


def _line(branch: Branch, frequency_hz: float, index: dict[str, int]) -> dict[str, Any]:
    """The pi section that has this impedance and this admittance, each with one end open."""
    seen_ohm, seen_siemens = branch.impedance_ohm.item(), branch.no_load_siemens
    rise = np.sqrt(1 - seen_ohm * seen_siemens)
    ohm, siemens = seen_ohm / rise, 2 * seen_siemens / (1 + rise)
    start, end = sorted(branch.buses, key=branch.members[0].buses.index)
    return {
        "from_buses": index[start],
        "to_buses": index[end],
        "length_km": 1.0,
        "r_ohm_per_km": ohm.real,
        "x_ohm_per_km": ohm.imag,
        "c_nf_per_km": 1e9 * siemens.imag / (2 * np.pi * frequency_hz),
        "g_us_per_km": 1e6 * max(0.0, siemens.real),
        "max_i_ka": min(UNRATED_KA, branch.amps.min() / 1e3),
    }


def _core(branch: Branch, kv: float, mva: float) -> dict[str, float]:
    drawn_mva = branch.no_load_siemens * kv**2
    return {"pfe_kw": 1e3 * max(0.0, drawn_mva.real), "i0_percent": 100 * abs(drawn_mva) / mva}


def _short_circuit(impedance_pu: complex, mva: float, side: str = "") -> dict[str, float]:
    percent = 100 * mva * impedance_pu
    size = max(abs(percent), (1 + 1e-9) * abs(percent.real))  # pandapower takes a root of the rest
    return {f"vk{side}_percent": size, f"vkr{side}_percent": percent.real}


def _transformer(branch: Branch, kv: float, mva: float, index: dict[str, int]) -> dict[str, Any]:
    """pandapower's high side is here the side of the source, whichever voltage is higher."""
    # The ratio was found with the core's current flowing, and pandapower adds that drop itself.
    no_load_drop = abs(1 + branch.impedance_ohm.item() * branch.no_load_siemens / 2)
    return {
        "hv_buses": index[branch.buses[0]],
        "lv_buses": index[branch.buses[1]],
        "sn_mva": mva,
        "vn_hv_kv": kv,
        "vn_lv_kv": kv * branch.ratio.item() * no_load_drop,
        **_short_circuit(branch.impedance_ohm.item() / kv**2, mva),
        **_core(branch, kv, mva),
    }


def _three_winding(branch: Branch, kv: float, mva: Any, index: dict[str, int]) -> dict[str, Any]:
    seen = branch.impedance_ohm / kv**2
    shared = (seen[0, 1] + seen[1, 0]) / 2
    legs = np.array([shared, seen[0, 0] - shared, seen[1, 1] - shared])
    legs.imag[np.abs(legs.imag) < _LEAST_LEG_PU] = _LEAST_LEG_PU
    ratio = [1.0, *branch.ratio]
    row: dict[str, Any] = _core(branch, kv, mva[0])
    for i, side in enumerate(("hv", "mv", "lv")):
        row |= {f"{side}_buses": index[branch.buses[i]], f"sn_{side}_mva": mva[i]}
        row[f"vn_{side}_kv"] = kv * ratio[i]
        pair = [i, (i + 1) % 3]  # pandapower names each pair of windings after its first
        row |= _short_circuit(legs[pair].sum(), mva[pair].min(), f"_{side}")
    return row
