"""A tuning's result in words and tables."""

import yaml

from analysis.report.output import jsonable
from analysis.report.run_tables import runs_meeting
from analysis.tuning.search import BEFORE, TUNED, Tuning
from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.simulation.paired import basis_of


def tuning_parts(result: Tuning) -> list[str | Table]:
    comparison, first = result.comparison, result.trials[0]
    parameters = [
        {"parameter": name, "from": limits.low, "to": limits.high}
        | {BEFORE: first.parameters[name], TUNED: result.parameters[name]}
        for name, limits in result.space.items()
    ]
    costs = [
        {"setting": label, "cost J": comparison.estimate(label)}
        | {"quotas met": runs_meeting(comparison, label)}
        for label in (BEFORE, TUNED)
    ]
    searched = f"{len(result.trials)} settings, each on {len(result.tuning_seeds)} tuning seeds"
    return [
        Table("tuned-parameters", f"{result.scheduler.name}: {searched}", parameters),
        Table("tuned-costs", f"On other seeds: {basis_of(comparison.seeds)}", costs),
        _verdict(result),
        f"\nTo use the result, put this in the scenario:\n\n{scenario_lines(result)}",
    ]


def scenario_lines(result: Tuning) -> str:
    """The `schedulers:` entry, with the settings that were held fixed."""
    scheduler = result.scheduler
    given = {name: value for name, value in scheduler.parameters.items() if name in vars(scheduler)}
    settings = {**scheduler.settings_in(result.comparison.scenario), **given}
    return yaml.safe_dump({"schedulers": {scheduler.name: jsonable(settings)}}, sort_keys=False)


def _verdict(result: Tuning) -> str:
    change = result.change
    if result.best is result.trials[0]:
        verdict = "No setting was better than the starting one."
    elif change.runs < 2:
        verdict = f"Tuning changes the cost by {change}; one seed gives no interval."
    elif not change.excludes_zero:
        verdict = f"These seeds do not separate the two: the paired difference is {change}."
    else:
        verb = "lowers" if change.mean < 0 else "raises"
        verdict = f"Tuning {verb} the cost: the paired difference is {change}."
    if result.best.quota_shortfall:
        before, tuned = result.trials[0].quota_shortfall, result.best.quota_shortfall
        return (
            f"{verdict} The tuned setting misses a quota on a tuning seed: its shortfall is "
            f"{100 * tuned:.3g} points, against {100 * before:.3g} before. A smaller shortfall "
            "counts for more than any cost, unless you pass --no-quotas."
        )
    if result.trials[0].quota_shortfall:
        return f"{verdict} It meets the quotas on every tuning seed, which the first did not."
    return verdict
