"""Tracking 200 DERs on IEEE 123: a day, and an hour against a pandapower run for each second."""

import copy
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower as pp

from benchmarks.measure import best_seconds, own_peak_gib, report
from grid import CaseStudy, Tracking, prepare_case
from lyapunov_qkd import simulate

_SOLVED_SECONDS = 100  # timed, and scaled up to the hour


def _pandapower_seconds(case: CaseStudy, tracking: Tracking) -> float:
    """`runpp` on the balanced equivalent, compiled, each run starting from the last solution."""
    feeder, fleet = case.placement.feeder, case.placement.fleet
    first, _ = fleet.sites()
    net = copy.deepcopy(feeder.net)
    pp.create_sgens(net, feeder.bus_index[fleet.bus[first]], 0.0)
    injections_mva = tracking.actual.site_kw * fleet.direction[first] / 1e3

    def solve() -> None:
        for injection in injections_mva[:_SOLVED_SECONDS]:
            net.sgen["p_mw"], net.sgen["q_mvar"] = injection.real, injection.imag
            pp.runpp(net, init="results", voltage_depend_loads=False)

    return best_seconds(solve, repeats=2) * len(injections_mva) / _SOLVED_SECONDS


def _day() -> None:
    """It goes first, so that the process's peak memory is its own."""
    with tempfile.TemporaryDirectory() as folder:
        load, hours = Path(folder) / "load.csv", np.arange(96) / 4
        rows = np.column_stack([hours, 0.7 - 0.3 * np.cos(2 * np.pi * (hours - 5) / 24)])
        np.savetxt(load, rows, "%.4f", ",", header="time (h),load", comments="")
        for duration_s in (60, 86_400):  # the first only compiles
            started = time.process_time()
            grid = {"profiles": {"load": {"file": load}}, "reference": {"kind": "regulation"}}
            case = prepare_case({"extends": "vpp200", "duration_s": duration_s, "grid": grid})
            case.check_ac(case.track(simulate(case.scenario, "dpp", seed=1000, record=True)))
    report(
        "a day: placing, simulating, tracking, checking",
        time.process_time() - started,
        "s",
        at_most=20,
    )
    report("a day: the process's peak memory", own_peak_gib(), "GiB", at_most=1)


def main() -> None:
    _day()
    case = prepare_case("vpp200")
    fresh, again = [], []
    for seed in range(1000, 1004):
        run = simulate(case.scenario, "priority", seed=seed, record=True)
        started = time.perf_counter()
        tracking = case.track(run)
        case.check_ac(tracking)
        fresh.append(time.perf_counter() - started)
        again.append(best_seconds(lambda run=run: case.track(run), repeats=1, warm_up=False))
    fresh_s, again_s = float(np.median(fresh[1:])), float(np.median(again[1:]))
    baseline_s = _pandapower_seconds(case, tracking)
    report("a pandapower run for each second of the hour", baseline_s, "s")
    report("tracking a new trace, with its ideal run and AC check", fresh_s, "s")
    report("tracking a further scheduler on that trace", again_s, "s")
    report("speed-up, new trace", baseline_s / fresh_s, "x", at_least=100)
    report("speed-up, further scheduler", baseline_s / again_s, "x")


if __name__ == "__main__":
    main()
