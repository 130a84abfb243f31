"""A balanced equivalent of the unbalanced IEEE 123 node test feeder.

The figures are those of the IEEE PES Distribution System Analysis Subcommittee.
"""

import math
from dataclasses import replace
from importlib.resources import files
from statistics import fmean
from typing import Any

import pandapower as pp
import pandas as pd

from grid.feeders.feeder import Feeder, SourceCheck, build_feeder
from grid.feeders.ratings import UNRATED_KA
from grid.feeders.solving import Net, quietly

_KV = 4.16
_HZ = 60.0
_KM_PER_MILE = 1.609344
_KM_PER_FOOT = 0.0003048
_TAP_STEP = 0.00625
_SUBSTATION_MVA = 5.0
_REGULATOR_PERCENT = 0.005  # published as ideal; a power flow needs some impedance

_REGULATORS = {  # the bus before each, and its taps by phase
    "RG1": ("150", [7]),
    "RG2": ("9", [-1]),
    "RG3": ("25", [0, -1]),
    "RG4": ("160", [8, 1, 5]),
}
_CAPACITORS_KVAR = {"83": 600, "88": 50, "90": 50, "92": 50}
_CLOSED = [
    ("RG1", "149"),
    ("13", "152"),
    ("18", "135"),
    ("60", "160"),
    ("97", "197"),
    ("XF1", "610"),
]
_OPEN = [("54", "94"), ("151", "300")]
_PUBLISHED_INPUT_KW = 3620.498
_PUBLISHED_LOSS_KW = 95.611


def ieee123() -> Feeder:
    """The feeder with its published bus names, and the taps of the published solution."""
    lines = _table("lines").merge(_table("configurations"), on="configuration")
    names = {*lines.from_bus, *lines.to_bus, *_REGULATORS, "150", "160", "XF1", "610"}
    ordered = sorted(names, key=lambda name: (not name.isdigit(), name.zfill(3)))
    bus = {name: i for i, name in enumerate(ordered)}
    with quietly():
        net = pp.create_empty_network(f_hz=_HZ, add_stdtypes=False)
        kv = [0.48 if name in ("XF1", "610") else _KV for name in bus]
        pp.create_buses(net, len(bus), kv, name=ordered)
        pp.create_ext_grid(net, bus["150"])
        _add_lines(net, bus, lines)
        _add_equipment(net, bus)
        _add_loads(net, bus, _table("loads"))
    note = "A balanced equivalent of an unbalanced feeder: a voltage stands for the phases' mean."
    feeder = build_feeder(net, "ieee123", [note])
    error_kw = feeder.base.input_kw - _PUBLISHED_INPUT_KW
    check = SourceCheck("the published solution", _PUBLISHED_INPUT_KW, _PUBLISHED_LOSS_KW, error_kw)
    return replace(feeder, source_check=check)


def _table(name: str) -> Any:
    with (files("grid.feeders") / "ieee123_tables" / f"{name}.csv").open() as text:
        return pd.read_csv(text, dtype={"from_bus": str, "to_bus": str, "bus": str})


def _add_lines(net: Net, bus: dict[str, int], lines: Any) -> None:
    """With n phases 120 degrees apart, each sees self - (n - 1) / 2 mutual. They carry 3 / n
    times the current of the three-phase line that stands for them."""
    coupling = (lines.phases - 1) / 2
    crowding = 3 / lines.phases
    microsiemens = (lines.b_self - coupling * lines.b_mutual) / crowding
    pp.create_lines_from_parameters(
        net,
        lines.from_bus.map(bus).to_numpy(),
        lines.to_bus.map(bus).to_numpy(),
        length_km=(lines.length_ft * _KM_PER_FOOT).to_numpy(),
        r_ohm_per_km=(crowding * (lines.r_self - coupling * lines.r_mutual)).values / _KM_PER_MILE,
        x_ohm_per_km=(crowding * (lines.x_self - coupling * lines.x_mutual)).values / _KM_PER_MILE,
        c_nf_per_km=1e3 * microsiemens.to_numpy() / (2 * math.pi * _HZ * _KM_PER_MILE),
        max_i_ka=UNRATED_KA,  # the published tables rate no line
    )


def _add_equipment(net: Net, bus: dict[str, int]) -> None:
    for name, (upstream, taps) in _REGULATORS.items():
        raised_kv = _KV * (1 + _TAP_STEP * fmean(taps))
        ends = bus[upstream], bus[name]
        pp.create_transformer_from_parameters(
            net, *ends, _SUBSTATION_MVA, _KV, raised_kv, 0.0, _REGULATOR_PERCENT, 0.0, 0.0
        )
    pp.create_transformer_from_parameters(
        net, bus["61"], bus["XF1"], 0.15, _KV, 0.48, 1.27, math.hypot(1.27, 2.72), 0.0, 0.0
    )
    for name, kvar in _CAPACITORS_KVAR.items():
        pp.create_shunt(net, bus[name], q_mvar=-kvar / 1e3)
    for start, end in _CLOSED + _OPEN:
        pp.create_switch(net, bus[start], bus[end], et="b", closed=(start, end) in _CLOSED)


def _add_loads(net: Net, bus: dict[str, int], loads: Any) -> None:
    pp.create_loads(
        net, loads.bus.map(bus).to_numpy(), loads.kw.to_numpy() / 1e3, loads.kvar.to_numpy() / 1e3
    )
    for power in "pq":
        net.load[f"const_i_{power}_percent"] = 100.0 * (loads.model == "current")
        net.load[f"const_z_{power}_percent"] = 100.0 * (loads.model == "impedance")
