"""Tune every scheduler with one method and one budget.

    python scripts/tune_defaults.py [--preset NAME] [SCHEDULER ...]

The defaults are multiples of a scenario's own scale, so one setting must serve four presets. It
minimises their mean of log(cost) + 10 * (quota shortfall), on tuning seeds. With `--preset` the
same search serves that preset alone, and prints the lines for its `schedulers:` section.

A scheduler with foreknowledge is tuned on top of the one without, so put that in place first.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Any

import yaml

from analysis.tuning.search import measure_trial, search
from lyapunov_qkd import Scenario, Scheduler, Trace, get_scheduler, load_scenario, make_trace
from lyapunov_qkd.schedulers import dpp, dpp_literal
from lyapunov_qkd.schedulers.key_aware.degradation import StuckOnAesWarning
from lyapunov_qkd.schedulers.key_aware.foreknowledge import lead_time_s
from lyapunov_qkd.schedulers.registry import BUILTIN
from lyapunov_qkd.schedulers.search import Range
from lyapunov_qkd.simulation.seeds import choosing_seeds

BUDGET = 500
SEEDS = {"vpp50": 6, "vpp200": 2, "tiny": 1, "stationary": 1}
SHORTFALL_WEIGHT = 10  # missing a quota by a point weighs as much as a tenth of the cost
_REJECTED = 1e6

Settings = Callable[..., dict[str, float]]


def _foreknowledge(scenario: Scenario, beta_ahead: float, store_fills: float) -> dict[str, float]:
    return {"beta_ahead": beta_ahead, "lead_s": lead_time_s(scenario, store_fills)}


_AHEAD = {"beta_ahead": Range(0.1, 1), "store_fills": Range(0.1, 30, log=True)}
SCALED: dict[str, tuple[Settings, dict[str, Range]]] = {
    "dpp": (
        dpp.scaled_settings,
        {
            "sigma_in_messages": Range(0.1, 100, log=True),
            "over_clearing": Range(0.5, 30, log=True),
            "over_least_worth": Range(0.03, 10, log=True),
        },
    ),
    "dpp-literal": (dpp_literal.scaled_settings, {"over_backlog": Range(0.01, 100, log=True)}),
    **{name: (_foreknowledge, _AHEAD) for name in BUILTIN if name.endswith("-foreknowledge")},
}
TUNED = ("key-aware", "priority-reserve", "priority-aes", "static-quota", *SCALED)


def _as_given(scenario: Scenario, **values: Any) -> dict[str, float]:
    return values


def _stuck_on_aes(scheduler: Scheduler, scenario: Scenario) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("error", StuckOnAesWarning)
        try:
            scheduler.prepared(scenario)
        except StuckOnAesWarning:
            return True
    return False


def tuned(name: str, cases: list[list[Trace]]) -> tuple[dict[str, float], Settings]:
    """The best values, and the function that turns them into a scenario's parameters."""
    scheduler = get_scheduler(name)
    settings, space = SCALED.get(name) or (_as_given, scheduler.search_space(cases[0][0].scenario))

    def score(values: dict[str, float]) -> float:
        total = 0.0
        for traces in cases:
            parameters = settings(traces[0].scenario, **values)
            if _stuck_on_aes(scheduler.with_parameters(**parameters), traces[0].scenario):
                return _REJECTED
            trial = measure_trial(scheduler, traces, parameters)
            total += math.log(trial.cost) + SHORTFALL_WEIGHT * trial.quota_shortfall
        return total / len(cases)

    return search(space, score, BUDGET), settings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("schedulers", nargs="*", default=TUNED, metavar="SCHEDULER")
    parser.add_argument("--preset", metavar="NAME", help="tune for this preset alone")
    options = parser.parse_args()
    cases = []
    for preset, seeds in (
        {options.preset: sum(SEEDS.values())} if options.preset else SEEDS
    ).items():
        hour = load_scenario(preset).override({"duration_s": 3600})
        cases.append([make_trace(hour, seed) for seed in choosing_seeds(seeds, range(hour.seeds))])
    for name in options.schedulers:
        values, settings = tuned(name, cases)
        if options.preset:
            values = settings(cases[0][0].scenario, **values)
        line = yaml.safe_dump({name: values}, default_flow_style=None, sort_keys=False)
        print(line, end="", flush=True)


if __name__ == "__main__":
    main()
