"""Time and memory at ten times the usual size, over those at the usual size."""

import json
import tempfile
import tracemalloc
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import lyapunov_qkd as lq
from benchmarks.measure import best_seconds, report
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.measures import KEY_RATE
from lyapunov_qkd.files.series import read_series

Work = Callable[[], Any]


def more_slots(factor: int, _: Path) -> Work:
    return lambda: lq.simulate({"extends": "vpp50", "duration_s": 86_400 * factor}, "dpp")


def more_terminals(factor: int, _: Path) -> Work:
    return lambda: lq.simulate({"extends": "vpp50", "terminals": 500 * factor}, "dpp")


def more_classes(factor: int, folder: Path) -> Work:
    """From the scenario's file to the metrics."""
    data = lq.load_scenario("vpp50").to_dict()
    copies = range(10 * factor)
    data["classes"] = [c | {"name": f"{c['name']}{n}"} for n in copies for c in data["classes"]]
    (path := folder / f"{factor}.yaml").write_text(json.dumps(data))
    return lambda: lq.simulate(path, "dpp")


def more_links(factor: int, _: Path) -> Work:
    """A hub and a ring of sites: two links and five flows for each site."""
    sites = [f"S{n}" for n in range(5 * factor)]
    pairs = [("Hub", site) for site in sites] + list(pairwise([*sites, sites[0]]))
    link = {"capacity_bits": 500_000, "supply": {"kind": "regimes", "rate_bps": 12_000}}
    scenario = lq.load_scenario(
        {"extends": "vpp50-sites", "sites": sites, "hub": "Hub", "clusters": len(sites)}
        | {"terminals": 10 * len(sites), "links": [link | {"between": pair} for pair in pairs]}
    )
    print(f"{len(pairs)} links: the routes have {len(scenario.network.hop_link):,} hops")
    return lambda: lq.simulate(scenario, "dpp")


def more_rows(factor: int, folder: Path) -> Work:
    times = np.datetime64("2026-01-01T00:00:00") + np.arange(100_000 * factor)
    rows = "".join(f"{time},{50_000 + row % 997}\n" for row, time in enumerate(times))
    (path := folder / f"{factor}.csv").write_text(f"time,rate (bit/s)\n{rows}")
    return lambda: read_series(SeriesFormat(file=path), [KEY_RATE])


def traced_bytes(work: Work) -> int:
    """The peak of what Python and NumPy allocate."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    cases = {
        "10 days against 1": more_slots,
        "5,000 terminals against 500": more_terminals,
        "500 classes against 50": more_classes,
        "100 links against 10": more_links,
        "a log of 1,000,000 rows against 100,000": more_rows,
    }
    with tempfile.TemporaryDirectory() as folder:
        for what, case in cases.items():
            usual, large = (case(factor, Path(folder)) for factor in (1, 10))
            report(f"{what}, time", best_seconds(large, 2) / best_seconds(usual, 3), "x")
            report(f"{what}, memory", traced_bytes(large) / traced_bytes(usual), "x")
