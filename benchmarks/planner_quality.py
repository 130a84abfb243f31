"""How near the planner comes to the bounds, and to schedulers that were tuned for the case.

    python -m benchmarks.planner_quality [--only PART] [--seeds N] [LOG_SCENARIO.yaml ...]

Rivals are tuned on seeds from 1000 up, and all are judged on seeds from 0 up.
"""

import argparse
import math
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from analysis.cli.common import say
from analysis.tuning.search import tune
from lyapunov_qkd import Scenario, Scheduler, compare, load_scenario
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import Percent, Table
from lyapunov_qkd.estimates import estimate, ratio_of_means
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.schedulers.registry import COMPARED
from lyapunov_qkd.simulation.comparison import Comparison
from oracle.exact.solve import exact_bound
from oracle.hindsight.solve import hindsight_bound

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
LONG_OUTAGES = {"keys.supply.outage_length_s": [120, 360]}
LOW_SUPPLY = {"keys.supply.rate_bps": 48_000}
SURPRISES: dict[str, Mapping[str, object]] = {
    "outages twice as long": LONG_OUTAGES,
    "supply 20% lower": LOW_SUPPLY,
    "both": LONG_OUTAGES | LOW_SUPPLY,
}


def tuned_dpp(scenario: Scenario, tuning_seeds: int = 20, budget: int = 200) -> Scheduler:
    return tune(scenario, "dpp", budget=budget, tuning_seeds=tuning_seeds, seeds=1).scheduler


def bounds_of(runs: Comparison) -> FloatArray:
    return np.array([hindsight_bound(runs.scenario, seed=seed).cost for seed in runs.seeds])


def outcome(runs: Comparison, label: str) -> str:
    """The cost, and in brackets the number of runs that meet the quotas."""
    return f"{runs.estimate(label)} ({runs.values(label, 'quotas_met').sum():.0f})"


def caption(what: str, seeds: int) -> str:
    return f"{what} Seeds 0 to {seeds - 1}; in brackets, how many runs meet the quotas."


def presets(seeds: int) -> Table:
    rows = []
    for name in "vpp50", "vpp200":
        dpp = tuned_dpp(load_scenario(name))
        runs = compare(name, {"planner": "planner", "tuned dpp": dpp}, seeds)
        ours, theirs, bound = runs.values("planner"), runs.values("tuned dpp"), bounds_of(runs)
        row = {"Scenario": name, "Hindsight bound": estimate(bound)}
        row |= {label: outcome(runs, label) for label in ("planner", "tuned dpp")}
        row["Share of dpp's gap closed"] = Percent(ratio_of_means(theirs - ours, theirs - bound))
        row["Above the bound"] = Percent(ratio_of_means(ours - bound, bound))
        rows.append(row)
    return Table("presets", caption("Costs against the bound without quotas.", seeds), rows)


def wrong_models(seeds: int) -> Table:
    believed = load_scenario("vpp50")
    rivals = {"planner": Planner(), "misled planner": Planner(model=believed)}
    rivals["misled dpp"] = tuned_dpp(believed)
    rows = []
    for surprise, changes in SURPRISES.items():
        runs = compare(believed.override(changes), rivals, seeds)
        informed = runs.values("planner")
        loss = Percent(ratio_of_means(runs.values("misled planner") - informed, informed))
        costs = {label: outcome(runs, label) for label in rivals}
        rows.append({"The link": surprise, **costs, "The planner's loss": loss})
    what = "Costs on links worse than vpp50. A misled scheduler was planned or tuned for vpp50."
    return Table("wrong-models", caption(what, seeds), rows)


def stretch_before(scenario: Scenario) -> Scenario | None:
    """The same run, ending where this one starts, if the log reaches back so far."""
    supply = scenario.keys.supply
    if not isinstance(supply, LogSupply) or len(supply.history(scenario.frame)) < scenario.slots:
        return None
    if isinstance(supply.start, int | float):
        return scenario.override({"keys.supply.start": supply.start - scenario.duration_s})
    start = pd.Timestamp(str(supply.start)) - pd.Timedelta(seconds=scenario.duration_s)
    return scenario.override({"keys.supply.start": start.isoformat()})


def logs(paths: Sequence[Path], seeds: int) -> Table:
    """Tuning on the log itself gives dpp a hindsight that no real one has: a hard yardstick."""
    rows = []
    for path in paths:
        scenario = load_scenario(path)
        tuned = {"dpp tuned on this log": tuned_dpp(scenario, tuning_seeds=1, budget=120)}
        if earlier := stretch_before(scenario):
            tuned["dpp tuned on the stretch before"] = tuned_dpp(earlier, 1, budget=120)
        runs = compare(scenario, {**{name: name for name in COMPARED}, **tuned}, seeds)
        best = next(label for label in runs.ranking() if label in COMPARED and label != "planner")
        about = {"Scenario": scenario.name}
        rows.append(about | {"Scheduler": "hindsight bound", "Cost": estimate(bounds_of(runs))})
        for label in "planner", best, *tuned:
            more = None if label == "planner" else runs.difference(label, "planner")
            row = {"Scheduler": label, "Cost": outcome(runs, label), "Less the planner's": more}
            rows.append(about | row)
    what = "Costs beside the best other scheduler at its defaults, and beside a tuned dpp."
    return Table("logs", caption(what, seeds), rows)


def grid_of(rows: int, columns: int) -> Scenario:
    """vpp50's traffic from the middle of a grid of links to five sites on its rim."""
    supply = {"kind": "regimes", "rate_bps": 15_000}
    nodes = [(row, column) for row in range(rows) for column in range(columns)]
    pairs = [(a, b) for a in nodes for b in nodes if b in ((a[0] + 1, a[1]), (a[0], a[1] + 1))]
    links = [
        {"between": [str(a), str(b)], "capacity_bits": 10**6, "supply": supply} for a, b in pairs
    ]
    sites = [str(nodes[n]) for n in (0, columns // 2, columns - 1, -columns, -1)]
    where = {"links": links, "hub": str((rows // 2, columns // 2)), "sites": sites}
    return load_scenario({"extends": "vpp50", "name": "grid", "keys": None, "grid": None} | where)


def networks(seeds: int) -> Table:
    rows = []
    for scenario in load_scenario("vpp50-sites"), grid_of(7, 8):
        started = time.process_time()
        Planner().prepared(scenario)
        row = {"Links": len(scenario.stores), "Planning, CPU s": time.process_time() - started}
        runs = compare(scenario, ["planner", "dpp", "quota-first"], seeds)
        rows.append(row | {label: outcome(runs, label) for label in runs.ranking()})
    return Table("networks", caption("Costs on vpp50-sites and on a grid.", seeds), rows)


def tiny(seeds: int) -> Table:
    scenario = load_scenario("tiny").override({"duration_s": 100_000})
    optimum = exact_bound(scenario).cost or math.nan
    runs = compare(scenario, ["planner"], seeds)
    row = {"Exact J*": f"{optimum:.6f}", "planner": outcome(runs, "planner")}
    row["Above J*"] = Percent(estimate(runs.values("planner") / optimum - 1))
    return Table("tiny", caption("Costs on tiny, over a million slots.", seeds), [row])


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description="The planner's costs against bounds and rivals")
    parser.add_argument("logs", nargs="*", type=Path, help="scenarios on measured logs")
    parser.add_argument(
        "--seeds", type=int, default=30, help="a tenth as many, at least 3, on logs"
    )
    parser.add_argument("--only", choices=["presets", "wrong-models", "logs", "networks", "tiny"])
    given = parser.parse_args(arguments)
    paths = given.logs or sorted(CASES.glob("measured-*.yaml"))
    if given.only in (None, "presets"):
        say(presets(given.seeds))
    if given.only in (None, "wrong-models"):
        say(wrong_models(given.seeds))
    if given.only in (None, "logs"):
        skipped = "Measured logs are skipped; name scenario files that have a log as their supply."
        say(logs(paths, max(3, given.seeds // 10)) if paths else skipped)
    if given.only in (None, "networks"):
        say(networks(max(3, given.seeds // 3)))
    if given.only in (None, "tiny"):
        say(tiny(given.seeds))


if __name__ == "__main__":
    main(sys.argv[1:])
