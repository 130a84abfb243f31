"""What a result came from: the resolved scenario, the inputs' hashes and the versions."""

import platform
from importlib import metadata
from typing import Any

from lyapunov_qkd.files.readings import files_read
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.version import __version__

MANIFEST_FORMAT = 1
_LIBRARIES = ("numpy", "scipy", "numba", "cvxpy", "highspy", "pandapower", "pandas", "matplotlib")


def versions() -> dict[str, str]:
    ours = {"lyapunov-qkd": __version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in _LIBRARIES}


def manifest(scenario: Scenario | None = None, **details: Any) -> dict[str, Any]:
    about: dict[str, Any] = {"format": MANIFEST_FORMAT, "versions": versions(), **details}
    if scenario is not None:
        about["scenario"] = scenario.to_dict()
        about["input_sha256"] = {str(path): h for path, h in scenario.input_hashes().items()}
        about["files_read"] = [reading.to_dict() for reading in files_read(scenario)]
    return about
