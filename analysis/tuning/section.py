"""A tuning's result in words and tables."""

import yaml

from analysis.report.content import Section
from analysis.report.output import jsonable
from analysis.report.run_tables import runs_meeting
from analysis.tuning.search import BEFORE, TUNED, Tuning
from lyapunov_qkd.display.tables import Table, counted
from lyapunov_qkd.simulation.paired import basis_of


def tuning_section(result: Tuning) -> Section:
    comparison, trials = result.comparison, {BEFORE: result.trials[0], TUNED: result.best}
    parameters = [
        {"parameter": name, "searched from": limits.low, "to": limits.high}
        | {label: trial.parameters[name] for label, trial in trials.items()}
        for name, limits in result.space.items()
    ]
    costs = [
        {"setting": label, "cost J": comparison.estimate(label)}
        | {"quotas met": runs_meeting(comparison, label)}
        for label in trials
    ]
    seeds = counted(len(result.tuning_seeds), "tuning seed")
    body: list[str | Table] = [
        Table("tuned-parameters", f"{len(result.trials)} settings, each on {seeds}", parameters),
        Table("tuned-costs", f"On other seeds: {basis_of(comparison.seeds)}", costs),
        f"To use the result, put this in the scenario:\n\n{scenario_lines(result)}",
    ]
    before, tuned = (100 * trial.quota_shortfall for trial in trials.values())
    shortfall = (
        f"On the tuning seeds the quotas are missed by {before:.3g} percentage points before, and "
        f"by {tuned:.3g} when tuned. A smaller shortfall counts for more than any cost, unless you "
        "pass --no-quotas."
    )
    return Section("Tuning", _headline(result), body, [shortfall] if before or tuned else [])


def scenario_lines(result: Tuning) -> str:
    """The `schedulers:` entry, with the settings that were held fixed."""
    scheduler = result.scheduler
    given = {name: value for name, value in scheduler.parameters.items() if name in vars(scheduler)}
    settings = {**scheduler.settings_in(result.comparison.scenario), **given}
    return yaml.safe_dump({"schedulers": {scheduler.name: jsonable(settings)}}, sort_keys=False)


def _headline(result: Tuning) -> str:
    name, change = result.scheduler.name, result.change
    if result.best is result.trials[0]:
        return f"No setting of {name} was better than the starting one."
    clear = change.runs > 1 and change.excludes_zero
    verb = ("lowers" if change.mean < 0 else "raises") if clear else "is not shown to change"
    return f"Tuning {verb} the cost of {name}: the paired difference is {change} per slot."
