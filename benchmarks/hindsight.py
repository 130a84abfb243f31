"""The hindsight bound against the direct LP, and its growth with the length of the run."""

import time
from functools import partial
from statistics import fmean

import cvxpy as cp

from benchmarks.measure import best_seconds, peak_gib, report
from lyapunov_qkd import load_scenario
from lyapunov_qkd.scenario.trace import Trace, make_trace
from oracle import check_certificate
from oracle.hindsight.program import hindsight_program
from oracle.hindsight.solve import hindsight_bound

WINDOW_SLOTS = 3600


def outage_window() -> Trace:
    """Six minutes of vpp50 around its outage."""
    trace = make_trace("vpp50")
    outage = next(span for span in trace.regimes if span.regime == "outage")
    start = (outage.start + outage.stop - WINDOW_SLOTS) // 2
    return trace.window(start, start + WINDOW_SLOTS)


def seconds_for_hours(hours: float) -> float:
    """The mean over three seeds, since the rounds of refinement differ from run to run."""
    scenario = load_scenario("vpp50").override({"duration_s": hours * 3600})
    traces = (make_trace(scenario, seed) for seed in range(3))
    return fmean(best_seconds(partial(hindsight_bound, t), 2, warm_up=False) for t in traces)


def network_hour() -> None:
    """The worst of three seeds."""
    hindsight_bound({"extends": "vpp50-sites", "duration_s": 10})  # which may compile
    widths, seconds = [], []
    for seed in range(3):
        started = time.process_time()
        width = hindsight_bound("vpp50-sites", seed=seed).width
        seconds.append(time.process_time() - started)
        assert width is not None
        widths.append(100 * width)
    report("1 hour of vpp50-sites, width of the bracket", max(widths), "%", at_most=2)
    report("1 hour of vpp50-sites, CPU time", max(seconds), "s", at_most=8)


def main() -> None:
    window = outage_window()
    fast_s, bound = best_seconds(lambda: hindsight_bound(window)), hindsight_bound(window)
    problem = hindsight_program(window, max_variables=None).problem()
    direct_s = best_seconds(lambda: problem.solve(solver=cp.HIGHS), repeats=1, warm_up=False)
    report("6 minutes, direct LP on HiGHS", direct_s, "s")
    report("6 minutes, speed over the direct LP", direct_s / fast_s, "x", at_least=300)
    assert bound.cost is not None
    below = 100 * (1 - bound.cost / problem.value)
    report("6 minutes, bound below the direct LP", below, "%", at_most=0.1)

    for preset in "vpp50", "vpp200":
        bound = hindsight_bound(preset)
        assert bound.cost is not None and bound.achieved_cost is not None
        above = 100 * (bound.achieved_cost / bound.cost - 1)
        report(f"{preset}, replayed schedule above the bound", above, "%", at_most=1)

    network_hour()
    report("1 hour of vpp50", seconds_for_hours(1), "s")
    proof = hindsight_bound("vpp50").certificate
    assert proof is not None
    check_s = best_seconds(lambda: check_certificate(proof, "vpp50"))
    report("checking 1 hour of vpp50", check_s, "s", at_most=2)
    day_s = seconds_for_hours(24)
    report("24 hours of vpp50", day_s, "s")
    report("24 hours over 2.4 hours", day_s / seconds_for_hours(2.4), "x", at_most=15)
    code = (
        "from oracle import hindsight_bound\n"
        "hindsight_bound({'extends': 'vpp50', 'duration_s': 86400})"
    )
    report("24 hours, peak memory", peak_gib(code), "GiB", at_most=2)


if __name__ == "__main__":
    main()
