"""Each command's time and memory, from a fresh process, on a small and on a large input.

`python -m benchmarks.commands [COMMAND ...]` prints the rows of the manual's table.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from itertools import pairwise
from pathlib import Path
from typing import Any

import lyapunov_qkd as lq

_PATIENCE_S = 300
# By command: its arguments for the small input, the large input's name, and its arguments for that.
CASES = {
    "init": ("new.yaml", "", ""),
    "check": ("plant.yaml", "100 links", "links.yaml"),
    "simulate": ("plant.yaml --seeds 100", "24 hours", "day.yaml --seeds 100"),
    "evaluate": ("plant.yaml", "20 classes", "classes.yaml"),
    "bound": ("plant.yaml", "20 classes", "classes.yaml"),
    "bound --kind hindsight": (
        "plant.yaml --certificate plant.json",
        "100 links",
        "links.yaml --certificate links.json",
    ),
    "certify": ("plant.yaml plant.json", "100 links", "links.yaml links.json"),
    "explain": ("plant.yaml", "24 hours", "day.yaml"),
    "sweep": ("plant.yaml", "10 ms slots", "fast.yaml"),
    "verify": ("plant.yaml", "20 classes", "classes.yaml"),
    "prove": ("tiny", "a store of 2,000 bits", "tiny --set keys.capacity_bits=2000"),
    "feeder": ("plant.yaml", "24 hours", "day.yaml --seeds 2"),
    "size": ("plant.yaml", "10 ms slots", "fast.yaml"),
    "tune": ("plant.yaml", "20 classes", "classes.yaml"),
    "experiment": ("few.yaml --out few", "24 hours", "days.yaml --out days"),
    "study": ("plant.yaml --out plant", "20 classes", "classes.yaml --out classes"),
}


def inputs() -> dict[str, dict[str, Any]]:
    plant = {"extends": "vpp50", "terminals": 70, "keys": {"capacity_bits": 3_000_000}}
    plant["keys"] |= {"supply": {"kind": "regimes", "rate_bps": 78_000}}
    classes = [
        each | {"name": each["name"] + suffix, "drop_weight": each["drop_weight"] * (1 + n / 4)}
        for n, suffix in enumerate(["", "2", "3", "4"])
        for each in lq.load_scenario("vpp50").to_dict()["classes"]
    ]
    sites = [f"S{n}" for n in range(50)]
    pairs = [("Hub", site) for site in sites] + list(pairwise([*sites, sites[0]]))
    link = {"capacity_bits": 400_000, "supply": {"kind": "regimes", "rate_bps": 3_000}}
    network = {"extends": "vpp50-sites", "sites": sites, "hub": "Hub", "clusters": len(sites)}
    network |= {"terminals": 200, "links": [link | {"between": pair} for pair in pairs]}
    vary = {"policies": ["priority", "dpp"], "seeds": 20, "vary": {"terminals": [60, 70, 80]}}
    return {
        "plant": plant,
        "day": plant | {"duration_s": 86_400},
        "fast": plant | {"slot_ms": 10},
        "classes": plant | {"terminals": 20, "classes": classes},
        "links": network | {"grid": None},
        "few": vary | {"scenario": "plant.yaml"},
        "days": vary | {"scenario": "day.yaml"},
    }


def measured(line: str, folder: str) -> str:
    """The wall time, and the peak memory of the largest process."""
    started, quiet = time.perf_counter(), subprocess.DEVNULL
    arguments = [sys.executable, "-m", "analysis.cli", *line.split()]
    with subprocess.Popen(arguments, cwd=folder, stdout=quiet, stderr=quiet) as process:
        (timer := threading.Timer(_PATIENCE_S, process.kill)).start()
        _, status, usage = os.wait4(process.pid, 0)
        timer.cancel()
    seconds = time.perf_counter() - started
    if status:
        return f"over {_PATIENCE_S} s" if seconds >= _PATIENCE_S else "failed"
    return f"{seconds:.{int(seconds < 10)}f} s, {usage.ru_maxrss / 2**20:.1f} GiB"


def main(chosen: tuple[str, ...] = ()) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, data in inputs().items():
            Path(folder, f"{name}.yaml").write_text(json.dumps(data))
        for command, (small, what, large) in CASES.items():
            if not chosen or command.split()[0] in chosen:
                cells = [measured(f"{command} {a}", folder) if a else "" for a in (small, large)]
                print(f"| `{command}` | {cells[0]} | {what} | {cells[1]} |", flush=True)


if __name__ == "__main__":
    main(tuple(sys.argv[1:]))
