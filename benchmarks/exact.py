"""The exact oracle against its occupation-measure LP on HiGHS, and at up to 5 million states."""

import time
import warnings
from pathlib import Path

import cvxpy as cp

from benchmarks.measure import best_seconds, peak_gib, report
from lyapunov_qkd import Scenario, load_scenario
from oracle.exact.program import exact_program
from oracle.exact.solve import exact_bound

_DIRECT_LIMIT_S = 60.0
SLOW_FADES = Path(__file__).parents[1] / "tests" / "analysis" / "cases" / "slow-fades.yaml"


def model(deadline_ms: int, capacity_bits: int) -> Scenario:
    """`tiny` with a quota that binds, which takes many rounds of pricing."""
    return load_scenario("tiny").override(
        {
            "classes.Bulk.quota": 0.79,
            "classes.Bulk.deadline_ms": deadline_ms,
            "keys.capacity_bits": capacity_bits,
        }
    )


def _against_the_direct_lp(shape: str, scenario: Scenario) -> None:
    ours_s = best_seconds(lambda: exact_bound(scenario), repeats=3)
    bound, problem = exact_bound(scenario), exact_program(scenario, max_variables=None).problem()
    started = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of an unfinished solve, which is reported below
            problem.solve(solver=cp.HIGHS, time_limit=_DIRECT_LIMIT_S)
    except (cp.SolverError, ValueError):
        pass
    direct_s = time.perf_counter() - started
    what = f"exact, {bound.states:,} states ({shape}, {bound.status})"
    if problem.status == cp.OPTIMAL:
        report(f"{what}, faster than the direct LP by", direct_s / ours_s, "x", at_least=10)
        report(f"{what}, differs from the direct LP by", abs(problem.value - bound.cost), "a slot")
    else:
        unsolved = f"{what}, faster than the direct LP (no answer in {direct_s:.0f} s) by over"
        report(unsolved, direct_s / ours_s, "x", at_least=10)


def _with_a_users_constraint(scenario: Scenario) -> None:
    def solve() -> None:
        lp = exact_program(scenario, quotas=False)
        assert lp.solve(lp.served >= 0.75 * lp.arrivals).status == "optimal"

    ratio = best_seconds(solve, repeats=2) / best_seconds(lambda: exact_bound(scenario), repeats=2)
    report("exact, 100,000 states, a user's constraint over the bound", ratio, "x", at_most=5)


def _with_slow_fades() -> None:
    seconds = best_seconds(lambda: exact_bound(SLOW_FADES), repeats=2, warm_up=False)
    report("exact, slow fades, 486,081 states", seconds, "s")


def _at_full_size(shape: str, scenario: str, states: int) -> None:
    """`scenario` is code. The certificate's checker shares none with the solver."""
    started = time.perf_counter()
    peak = peak_gib(
        "from benchmarks.exact import SLOW_FADES, load_scenario, model\n"
        "from oracle import check_certificate, exact_bound\n"
        f"bound = exact_bound(scenario := {scenario})\n"
        f"assert bound.status == 'optimal' and bound.states >= {states}\n"
        "assert check_certificate(bound.certificate, scenario).recomputed > 0.999999 * bound.upper"
    )
    report(f"exact, {states:,} states ({shape}), peak memory", peak, "GiB", at_most=4)
    report(f"exact, {states:,} states ({shape}), with start-up", time.perf_counter() - started, "s")


def main() -> None:
    _against_the_direct_lp("large store", model(300, 624))
    _against_the_direct_lp("long deadline", model(700, 39))
    _with_a_users_constraint(model(300, 6249))
    _with_slow_fades()
    _at_full_size("long deadline", "model(1000, 48)", 100_000)
    larger = "load_scenario(SLOW_FADES).override({'keys.capacity_bits': 61_750})"
    _at_full_size("slow fades", larger, 5_000_000)


if __name__ == "__main__":
    main()
