"""What a result came from: the resolved scenario, the inputs' hashes and the versions."""

import platform
from importlib import metadata
from typing import Any

from lyapunov_qkd.display.tables import Percent, counted, listing, show
from lyapunov_qkd.files.readings import files_read
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.version import __version__

MANIFEST_FORMAT = 1
_MOST_NAMED = 6
_LIBRARIES = ("numpy", "scipy", "numba", "cvxpy", "highspy", "pandapower", "pandas", "matplotlib")


def versions() -> dict[str, str]:
    ours = {"lyapunov-qkd": __version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in _LIBRARIES}


def described(scenario: Scenario) -> str:
    """The traffic and the key, in a few sentences."""
    table, slot_s = scenario.table, scenario.slot_s
    classes = [
        f"{name} ({show(rate / slot_s)} a second, {counted(int(bits), 'bit')} each, deadline "
        f"{spec.deadline_ms:,g} ms, quota {Percent(spec.quota)})"
        for name, spec, rate, bits in zip(
            table.names, scenario.classes, scenario.mean_arrivals, table.otp_bits, strict=True
        )
    ]
    links = [
        f"{f'{name}: ' * scenario.is_network}a store of {keys.capacity_bits:,} bits, with a "
        f"{keys.supply.kind} supply of {show(bits / slot_s)} bit/s on average"
        for name, keys, bits in zip(
            scenario.link_names, scenario.stores, scenario.mean_link_bits, strict=True
        )
    ]
    return (
        f"Scenario {scenario.name} has {counted(scenario.slots, 'slot')} of {scenario.slot_ms:g} "
        f"ms. Messages: {listing(classes, _MOST_NAMED)}. Key: {listing(links, _MOST_NAMED)}."
    )


def manifest(scenario: Scenario | None = None, **details: Any) -> dict[str, Any]:
    about: dict[str, Any] = {"format": MANIFEST_FORMAT, "versions": versions(), **details}
    if scenario is not None:
        about["scenario"] = scenario.to_dict()
        about["descriptions"] = [described(scenario)]
        about["caveats"] = scenario.route_caveats
        about["input_sha256"] = {str(path): h for path, h in scenario.input_hashes().items()}
        about["files_read"] = [reading.to_dict() for reading in files_read(scenario)]
    return about
