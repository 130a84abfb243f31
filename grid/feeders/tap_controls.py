"""pandapower's tap controllers, as regulators."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from grid.feeders.solving import Net

TAP_CONTROLLERS = ("DiscreteTapControl", "ContinuousTapControl")
_DELAYS_S = 15.0, 2.0  # pandapower's have none, so these are OpenDSS's defaults


class TapControl(NamedTuple):
    """A row of `trafo` or `trafo3w`, the bus that it watches, and its row of `Regulators`."""

    table: str
    unit: int
    bus: int
    settings: tuple[float, ...]


def tap_controls(net: Net, saved: Iterable[Mapping[str, Any]]) -> tuple[TapControl, ...]:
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
            settings = (low + high) / 2, high - low, step, *_DELAYS_S, unit.tap_min, unit.tap_max
            if unit.in_service and step and np.isfinite([*settings, unit.tap_pos]).all():
                found.append(TapControl(table, index, int(unit[f"{side}_bus"]), settings))
    return tuple(found)
