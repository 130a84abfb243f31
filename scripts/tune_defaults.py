"""Find every scheduler's defaults, with one method and one budget.

    python scripts/tune_defaults.py [SCHEDULER ...]

The defaults are multiples of a scenario's own scale, so one setting must serve every preset. It
minimises the mean over the presets of log(cost) + 10 * (quota shortfall), on tuning seeds.
"""

import math
import sys
from collections.abc import Callable
from typing import Any

from analysis.tuning.search import FIRST_TUNING_SEED, measure_trial, search
from lyapunov_qkd import Scenario, Trace, get_scheduler, load_scenario, make_trace
from lyapunov_qkd.schedulers import dpp, dpp_literal
from lyapunov_qkd.schedulers.key_aware.settings import lead_time_s
from lyapunov_qkd.schedulers.search import Range

BUDGET = 500
SEEDS = {"vpp50": 6, "vpp200": 2, "tiny": 1, "stationary": 1}
SHORTFALL_WEIGHT = 10  # missing a quota by a point weighs as much as a tenth of the cost


def _foreknowledge(scenario: Scenario, beta_ahead: float, store_fills: float) -> dict[str, float]:
    return {"beta_ahead": beta_ahead, "lead_s": lead_time_s(scenario, store_fills)}


SCALED: dict[str, tuple[Callable[..., dict[str, float]], dict[str, Range]]] = {
    "dpp": (
        dpp.scaled_settings,
        {
            "sigma_in_messages": Range(0.1, 100, log=True),
            "over_clearing": Range(0.5, 30, log=True),
            "over_least_worth": Range(0.03, 10, log=True),
        },
    ),
    "dpp-literal": (dpp_literal.scaled_settings, {"over_backlog": Range(0.01, 100, log=True)}),
    "key-aware-foreknowledge": (  # on top of the defaults that key-aware has now
        _foreknowledge,
        {"beta_ahead": Range(0.1, 1), "store_fills": Range(0.1, 30, log=True)},
    ),
}


def _as_given(scenario: Scenario, **values: Any) -> dict[str, float]:
    return values


def tuned_defaults(name: str, cases: list[list[Trace]]) -> dict[str, float]:
    scheduler = get_scheduler(name)
    settings, space = SCALED.get(name) or (_as_given, scheduler.search_space(cases[0][0].scenario))

    def score(values: dict[str, float]) -> float:
        trials = [measure_trial(scheduler, t, settings(t[0].scenario, **values)) for t in cases]
        scores = [math.log(t.cost) + SHORTFALL_WEIGHT * t.quota_shortfall for t in trials]
        return sum(scores) / len(scores)

    return search(space, score, BUDGET)


def main() -> None:
    cases = []
    for preset, seeds in SEEDS.items():
        hour = load_scenario(preset).override({"duration_s": 3600})
        cases.append([make_trace(hour, FIRST_TUNING_SEED + index) for index in range(seeds)])
    for name in sys.argv[1:] or ["key-aware", "priority-aes", "static-quota", *SCALED]:
        print(name, tuned_defaults(name, cases), flush=True)


if __name__ == "__main__":
    main()
