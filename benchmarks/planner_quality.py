"""How near the planner comes to the bounds, and to schedulers that were tuned for the case.

    python -m benchmarks.planner_quality [--only PART] [--seeds N] [LOG_SCENARIO.yaml ...]

Rivals are tuned on seeds from 1000 up, and all are judged on seeds from 0 up.
"""

import argparse
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from analysis.tuning.search import tune
from benchmarks.measure import report
from lyapunov_qkd import Scenario, Scheduler, compare, load_scenario
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.comparison import Comparison
from lyapunov_qkd.estimates import estimate, ratio_of_means
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.schedulers.planner import Planner
from lyapunov_qkd.schedulers.registry import COMPARED, Policy
from oracle.exact import exact_bound
from oracle.hindsight import hindsight_bound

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


def show_costs(runs: Comparison) -> None:
    for label in runs.ranking():
        met = f"{runs.values(label, 'quotas_met').sum():.0f} of {len(runs.seeds)}"
        print(f"  {label}: cost {runs.estimate(label)}, quotas met in {met}", flush=True)


def presets(seeds: int) -> None:
    for name in "vpp50", "vpp200":
        dpp = tuned_dpp(load_scenario(name))
        runs = compare(name, {"planner": "planner", "tuned dpp": dpp}, seeds)
        ours, theirs, bound = runs.values("planner"), runs.values("tuned dpp"), bounds_of(runs)
        print(f"{name}: hindsight bound {estimate(bound)}; {dpp}")
        show_costs(runs)
        closed = ratio_of_means(100 * (theirs - ours), theirs - bound)
        above = ratio_of_means(100 * (ours - bound), bound)
        report("  gap closed", closed.mean, f"± {closed.half_width:.2g} %", at_least=50)
        report("  above the bound", above.mean, f"± {above.half_width:.2g} %", at_most=10)
        more = runs.difference("planner", "tuned dpp", "quotas_met").mean * seeds
        report("  quotas met, more often than dpp", more, "runs", at_least=0)


def wrong_models(seeds: int) -> None:
    believed = load_scenario("vpp50")
    rivals = {"misled planner": Planner(model=believed), "planner": Planner()}
    dpp = tuned_dpp(believed)
    for surprise, changes in SURPRISES.items():
        runs = compare(believed.override(changes), {**rivals, "misled dpp": dpp}, seeds)
        print(f"vpp50, {surprise}:")
        show_costs(runs)
        loss = runs.values("misled planner") - runs.values("planner")
        print(
            f"  loss from the wrong model: {ratio_of_means(100 * loss, runs.values('planner'))} %"
        )


def stretch_before(scenario: Scenario) -> Scenario | None:
    """The same run, ending where this one starts, if the log reaches back so far."""
    supply = scenario.keys.supply
    if not isinstance(supply, LogSupply) or len(supply.history(scenario.frame)) < scenario.slots:
        return None
    if isinstance(supply.start, int | float):
        return scenario.override({"keys.supply.start": supply.start - scenario.duration_s})
    start = pd.Timestamp(str(supply.start)) - pd.Timedelta(seconds=scenario.duration_s)
    return scenario.override({"keys.supply.start": start.isoformat()})


def logs(paths: Sequence[Path], seeds: int) -> None:
    """Tuning on the log itself gives dpp a hindsight that no real one has: a hard yardstick."""
    if not paths:
        print("measured logs: skipped; name scenario files that have a log as their supply")
    for path in paths:
        scenario = load_scenario(path)
        dpp = tuned_dpp(scenario, tuning_seeds=1, budget=120)
        causal: dict[str, Policy] = {name: name for name in COMPARED}
        if earlier := stretch_before(scenario):
            causal["dpp tuned on the stretch before"] = tuned_dpp(earlier, 1, budget=120)
        runs = compare(scenario, {**causal, "dpp tuned on this log": dpp}, seeds)
        print(f"{scenario.name}: hindsight bound {estimate(bounds_of(runs))}; {dpp}")
        show_costs(runs)
        best = next(label for label in runs.ranking() if label in causal and label != "planner")
        for rival, target in (best, 0.0), ("dpp tuned on this log", None):
            more = runs.difference("planner", rival)
            report(f"  planner less {rival}", more.mean, f"± {more.half_width:.2g}", at_most=target)


def tiny(seeds: int) -> None:
    scenario = load_scenario("tiny").override({"duration_s": 100_000})
    optimum = exact_bound(scenario).cost or math.nan
    runs = compare(scenario, ["planner", "priority"], seeds)
    print(f"tiny, a million slots: J* {optimum:.6f}")
    show_costs(runs)
    print(f"  planner above J*: {estimate(100 * (runs.values('planner') / optimum - 1))} %")


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description="The planner's costs against bounds and rivals")
    parser.add_argument("logs", nargs="*", type=Path, help="scenarios on measured logs")
    parser.add_argument(
        "--seeds", type=int, default=30, help="a tenth as many, at least 3, on logs"
    )
    parser.add_argument("--only", choices=["presets", "wrong-models", "logs", "tiny"])
    given = parser.parse_args(arguments)
    paths = given.logs or sorted(CASES.glob("measured-*.yaml"))
    if given.only in (None, "presets"):
        presets(given.seeds)
    if given.only in (None, "wrong-models"):
        wrong_models(given.seeds)
    if given.only in (None, "logs"):
        logs(paths, max(3, given.seeds // 10))
    if given.only in (None, "tiny"):
        tiny(given.seeds)


if __name__ == "__main__":
    main(sys.argv[1:])
