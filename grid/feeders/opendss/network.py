"""The pandapower network of a circuit's balanced equivalent."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from grid.feeders.opendss.balanced import Balanced, Branch
from grid.feeders.opendss.circuit import GENERATORS, Circuit, Terminals
from grid.feeders.ratings import UNRATED_KA, UNRATED_MVA
from grid.feeders.solving import Net, quietly, solve_base_case
from lyapunov_qkd.errors import InputError

_BASE_TOLERANCE = 0.12  # a base further than this from the bus's nominal voltage is not its own
_LEAST_LEG_PU = 2e-6  # on 1 MVA; pandapower divides by each winding's own reactance


def voltage_bases(circuit: Circuit, balanced: Balanced) -> tuple[dict[str, float], list[str]]:
    """Each live bus's base in kV, and the buses for which the script's own would not do."""
    base_kv: dict[str, float] = {}
    inferred = []

    def settle(bus: str, nominal_kv: float) -> None:
        if bus not in base_kv:
            fits = abs(circuit.base_kv[bus] / nominal_kv - 1) < _BASE_TOLERANCE
            base_kv[bus] = circuit.base_kv[bus] if fits else float(f"{nominal_kv:.4g}")
            inferred.extend([] if fits else [bus])

    for source in circuit.sources:
        settle(source.buses[0], source.kv)
    for branch in balanced.branches:
        near_kv = base_kv[branch.buses[0]]
        for bus, ratio in zip(branch.buses[1:], branch.ratio / branch.taps, strict=True):
            if branch.has_windings:
                settle(bus, near_kv * ratio)
            else:
                base_kv.setdefault(bus, near_kv)
    return {bus: base_kv[bus] for bus in circuit.base_kv if bus in base_kv}, inferred


def equivalent_network(
    circuit: Circuit, balanced: Balanced, base_kv: dict[str, float], buses: Sequence[str], name: str
) -> Net:
    """Sources keep their solved voltage, loads their solved power, and shunts their admittance."""
    with quietly():
        net = pp.create_empty_network(name, circuit.frequency_hz, add_stdtypes=False)
        pp.create_buses(net, len(base_kv), list(base_kv.values()), name=list(buses))
        _add_elements(net, circuit, balanced, base_kv)
    solve_base_case(net, dict(enumerate(buses)), f"the balanced equivalent of {name}", [])
    return net


def _add_elements(
    net: Net, circuit: Circuit, balanced: Balanced, base_kv: dict[str, float]
) -> None:
    index = {bus: i for i, bus in enumerate(base_kv)}
    voltage_pu = {b: np.sqrt(3) * abs(balanced.voltage[b]) / 1e3 / kv for b, kv in base_kv.items()}
    head = balanced.voltage[circuit.sources[0].buses[0]]
    for bus in dict.fromkeys(source.buses[0] for source in circuit.sources):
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
        if len(branch.buses) == 3:
            create, row = (
                pp.create_transformers3w_from_parameters,
                _three_winding(branch, kv, index),
            )
        elif branch.has_windings or base_kv[branch.buses[1]] != kv:
            create, row = pp.create_transformers_from_parameters, _transformer(branch, kv, index)
        else:
            create, row = pp.create_lines_from_parameters, _line(branch, net.f_hz, index)
        rows[create].append(row | {"name": " + ".join(m.name for m in branch.members)})
    for create, of_kind in rows.items():
        create(
            net, **{column: values.to_numpy() for column, values in pd.DataFrame(of_kind).items()}
        )

    for create_at, sign in (pp.create_loads, 1), (pp.create_sgens, -1):
        elements = [e for e in circuit.injections if (e.kind in GENERATORS) == (sign < 0)]
        if at_bus := _drawn_mva(elements, index):
            mva = sign * np.array(list(at_bus.values()))
            create_at(net, [index[bus] for bus in at_bus], mva.real, mva.imag)
    if shunts := _drawn_mva(balanced.shunts, index):
        drawn = np.array([mva / voltage_pu[bus] ** 2 for bus, mva in shunts.items()])
        pp.create_shunts(net, [index[bus] for bus in shunts], q_mvar=drawn.imag, p_mw=drawn.real)


def _drawn_mva(elements: Sequence[Terminals], live: dict[str, int]) -> dict[str, complex]:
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
        "max_i_ka": min(UNRATED_KA, branch.amps / 1e3),
    }


def _core(branch: Branch, kv: float, mva: float) -> dict[str, float]:
    drawn_mva = branch.no_load_siemens * kv**2
    return {"pfe_kw": 1e3 * max(0.0, drawn_mva.real), "i0_percent": 100 * abs(drawn_mva) / mva}


def _short_circuit(impedance_pu: complex, mva: float, side: str = "") -> dict[str, float]:
    percent = 100 * mva * impedance_pu
    size = max(abs(percent), (1 + 1e-9) * abs(percent.real))  # pandapower takes a root of the rest
    return {f"vk{side}_percent": size, f"vkr{side}_percent": percent.real}


def _transformer(branch: Branch, kv: float, index: dict[str, int]) -> dict[str, Any]:
    """pandapower's high side is here the side of the source, whichever voltage is higher."""
    mva = min(UNRATED_MVA, branch.rating_va.min() / 1e6, np.sqrt(3) * kv * branch.amps / 1e3)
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


def _three_winding(branch: Branch, kv: float, index: dict[str, int]) -> dict[str, Any]:
    seen = branch.impedance_ohm / kv**2
    shared = (seen[0, 1] + seen[1, 0]) / 2
    legs = np.array([shared, seen[0, 0] - shared, seen[1, 1] - shared])
    legs.imag[np.abs(legs.imag) < _LEAST_LEG_PU] = _LEAST_LEG_PU
    mva, ratio = np.minimum(UNRATED_MVA, branch.rating_va / 1e6), [1.0, *branch.ratio]
    row: dict[str, Any] = _core(branch, kv, mva[0])
    for i, side in enumerate(("hv", "mv", "lv")):
        row |= {f"{side}_buses": index[branch.buses[i]], f"sn_{side}_mva": mva[i]}
        row[f"vn_{side}_kv"] = kv * ratio[i]
        pair = [i, (i + 1) % 3]  # pandapower names each pair of windings after its first
        row |= _short_circuit(legs[pair].sum(), mva[pair].min(), f"_{side}")
    return row
