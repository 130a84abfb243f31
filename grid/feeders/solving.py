"""Make a pandapower network fit for Newton's method, and solve its base case."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandapower as pp
from numpy.typing import NDArray
from scipy.sparse.linalg import spsolve

from grid.feeders.ratings import rated_switches
from lyapunov_qkd.errors import InputError

Net = Any  # a pandapowerNet
ComplexArray = NDArray[np.complex128]

COLLAPSED_PU = 0.4  # the equations have roots near zero volts, where no feeder operates
_VOLTAGE_SHARES = {
    "p_mw": ["const_i_p_percent", "const_z_p_percent"],
    "q_mvar": ["const_i_q_percent", "const_z_q_percent"],
}
_SHARE_COLUMNS = [column for pair in _VOLTAGE_SHARES.values() for column in pair]
_MODEL_OPTIONS = {
    *("trafo_model", "trafo3w_losses", "switch_rx_ratio", "neglect_open_switch_branches"),
    *("calculate_voltage_angles", "consider_line_temperature"),
    *("enforce_p_lims", "enforce_q_lims", "delta_q"),
}
# Where a network has no zero sequence: the neutral is as thick as a phase, and the source stiff.
_LINE_ZERO_SEQUENCE = {"r0_ohm_per_km": 4.0, "x0_ohm_per_km": 4.0, "c0_nf_per_km": 1.0}
_IMPEDANCE_PARTS = "rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt"
_USUAL_ZERO_SEQUENCE: dict[str, dict[str, Any]] = {
    "ext_grid": {"s_sc_max_mva": 1e5, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1},
    "trafo": {"vector_group": "Dyn", "vk0_percent": 0.0, "vkr0_percent": 0.0}  # 0 means as vk
    | {"mag0_percent": 1e4, "mag0_rx": 0.0, "si0_hv_partial": 0.9},
}


@contextmanager
def quietly() -> Iterator[None]:
    """Silence pandapower's advice and its dependencies' warnings; we check results ourselves."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def run_power_flow(net: Net, **options: Any) -> bool:
    """Solve `net` in place, and say whether it converged to an operating point."""
    options = {"max_iteration": 30} | options
    with quietly():
        try:
            # Compiling pandapower's numba path takes longer than all the solves of a study.
            pp.runpp(net, numba=False, voltage_depend_loads=False, **options)
        except pp.LoadflowNotConverged:
            return False
    return bool(net.converged and net.res_bus.vm_pu.min() > COLLAPSED_PU)


def least_impedance_pu(load_pu: float) -> float:
    """The impedance across which the whole load drops at most a millionth of the voltage.

    Across a smaller one, rounding error in the voltages swamps the current.
    """
    return 1e-6 / max(1.0, load_pu)


def solve_base_case(net: Net, labels: dict[int, str], name: str, remarks: list[str]) -> None:
    """Solve, leaving each voltage-dependent load at the constant power it settles on.

    pandapower's own treatment would scale a DER at such a load's bus along with the load.
    """
    load_pu = float((net.load.p_mw * net.load.scaling).abs().sum() / net.sn_mva)
    _keep_model_options(net, remarks)
    net.user_pf_options["tolerance_mva"] = 1e-8 * max(1.0, load_pu)  # in pu, despite its name
    _raise_impedances(net, least_impedance_pu(load_pu) / net.sn_mva)
    nominal = net.load.copy()
    net.load[_SHARE_COLUMNS] = 0.0
    for step in range(50):
        _solve_or_explain(net, labels, name, warm=step > 0)
        voltage = net.res_bus.vm_pu.loc[net.load.bus].fillna(1.0).to_numpy()
        change = 0.0
        for power, shares in _VOLTAGE_SHARES.items():
            current, impedance = nominal[shares].fillna(0.0).to_numpy(float).T / 100
            settled = nominal[power] * (1 + current * (voltage - 1) + impedance * (voltage**2 - 1))
            change += float((settled - net.load[power]).abs().sum())
            net.load[power] = settled
        if change < 1e-6:
            if step:
                remarks.append("Voltage-dependent loads are held at their power in the base case.")
            return
    raise InputError(f"{name}: the voltage-dependent loads do not settle. Check their shares.")


def by_phase(solved: Net, name: str, remarks: list[str]) -> Net:
    """A copy that pandapower can solve by phase, which it does for fewer kinds of element."""
    net, assumed = copy.deepcopy(solved), []
    for table in ("gen", "dcline", "trafo3w", "xward"):
        if net[table].in_service.any():
            raise InputError(
                f"{name} has asymmetric elements, and pandapower cannot solve its phases with a "
                f"'{table}' in service. Replace that, or give the feeder as an OpenDSS circuit."
            )
    net.sn_mva = 1.0  # the solver's tolerance is fixed, and in per unit
    with quietly():
        for table, create, sign in (
            ("motor", pp.create_loads, 1),
            ("ward", pp.create_loads, 1),
            ("storage", pp.create_sgens, -1),
        ):
            if len(drawn := sign * net[f"res_{table}"].fillna(0.0)):
                create(net, net[table].bus, drawn.p_mw, drawn.q_mvar)
                net[table]["in_service"] = False
        lines = {
            c: ratio * net.line[c.replace("0", "")] for c, ratio in _LINE_ZERO_SEQUENCE.items()
        }
        series = {f"{c}0_pu": net.impedance[f"{c}_pu"] for c in _IMPEDANCE_PARTS}
        for table, usual in (_USUAL_ZERO_SEQUENCE | {"line": lines, "impedance": series}).items():
            given = net[table].reindex(columns=list(usual))
            assumed += [table] if given.isna().any(axis=None) else []
            net[table][list(usual)] = given.astype(object).fillna(usual).infer_objects()
    net.trafo["vector_group"] = net.trafo.vector_group.astype(str).str.rstrip("0123456789")
    if assumed:
        remarks.append(f"Usual zero-sequence data fill the gaps in: {', '.join(assumed)}.")
    return net


def _keep_model_options(net: Net, remarks: list[str]) -> None:
    """Of the saved options, keep those that say what the network is, and not how to solve it."""
    saved = dict(net.get("user_pf_options") or {})
    if not saved.pop("voltage_depend_loads", True):
        net.load[_SHARE_COLUMNS] = 0.0
    net.user_pf_options = {key: value for key, value in saved.items() if key in _MODEL_OPTIONS}
    if unused := sorted(saved.keys() - _MODEL_OPTIONS - {"tolerance_mva"}):
        options = ", ".join(f"{key}={saved[key]}" for key in unused)
        remarks.append(f"Solved by Newton's method, without these saved options: {options}.")


def _raise_impedances(net: Net, least_pu: float) -> None:
    """Give jumpers and ideal regulators an impedance of `least_pu`, which is on 1 MVA."""
    line, trafo, impedance, switch = net.line, net.trafo, net.impedance, net.switch
    least_ohm = least_pu * net.bus.vn_kv**2
    per_km = least_ohm[line.from_bus].to_numpy() * line.parallel / line.length_km
    _raise_reactance(line, "r_ohm_per_km", "x_ohm_per_km", per_km)
    for way in ("ft", "tf"):
        _raise_reactance(impedance, f"r{way}_pu", f"x{way}_pu", least_pu * impedance.sn_mva)
    percent = 100 * least_pu * trafo.sn_mva * trafo.parallel
    trafo["vk_percent"] = trafo.vk_percent.mask(trafo.vk_percent.abs() < percent, percent)
    # pandapower fuses the buses of a switch with no impedance, and then cannot tell its current.
    is_branch = (switch.et == "b") & (rated_switches(net) | (switch.z_ohm > 0))
    raised = np.fmax(switch.z_ohm.to_numpy(float), least_ohm[switch.bus].to_numpy())
    switch["z_ohm"] = switch.z_ohm.mask(is_branch, raised)


def _raise_reactance(table: Any, resistance: str, reactance: str, least: Any) -> None:
    size = np.hypot(table[resistance].to_numpy(float), table[reactance].to_numpy(float))
    table[reactance] = table[reactance].mask(size < least, least)


def _solve_from_no_load(net: Net) -> bool:
    """Start from the voltages at no load. A flat start puts the whole of a regulator's step
    across its tiny impedance, and Newton's method does not find its way back from there."""
    run_power_flow(net, init="flat", max_iteration=1)  # only to build the admittance matrix
    internal = net._ppc["internal"]
    admittance, slack = internal["Ybus"].tocsr(), internal["ref"]
    rest = np.setdiff1d(np.arange(admittance.shape[0]), slack)
    voltage = np.array(internal["V"], dtype=complex)
    with quietly():
        driven = -admittance[rest][:, slack] @ voltage[slack]
        voltage[rest] = spsolve(admittance[rest][:, rest].tocsc(), driven)
    start = voltage[np.minimum(net._pd2ppc_lookups["bus"][net.bus.index], len(voltage) - 1)]
    # As lists, since pandapower compares them with a word where it has a bus of its own to start.
    size, degrees = np.abs(start).tolist(), np.angle(start, deg=True).tolist()
    return run_power_flow(net, init_vm_pu=size, init_va_degree=degrees)


def _solve_or_explain(net: Net, labels: dict[int, str], name: str, warm: bool) -> None:
    try:
        with suppress(FloatingPointError):  # the usual start divides by each branch's reactance
            if run_power_flow(net, init="results" if warm else "auto"):
                return
        if _solve_from_no_load(net):
            return
    except (ValueError, KeyError, IndexError, TypeError, UserWarning, FloatingPointError) as error:
        raise InputError(f"{name}: pandapower cannot solve this network ({error}).") from error
    suspect = ""
    if len(net.load):
        load = net.load.loc[net.load.p_mw.abs().fillna(np.inf).idxmax()]
        suspect = (
            f" The loads total {net.load.p_mw.sum():.4g} MW, and the largest is "
            f"{load.p_mw:.4g} MW at bus '{labels[load.bus]}'."
        )
    raise InputError(
        f"{name}: the power flow does not converge.{suspect} Check that loads and impedances "
        "are in the format's units."
    )
