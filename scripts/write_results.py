"""Measure the results that the manual quotes, and write them to docs/reference/results.md.

    python -m scripts.write_results [PART ...] [--logs SCENARIO.yaml ...]

A part that is not named keeps its text. `logs` needs scenarios on measured logs, so it runs only if
they are given. `paper` keeps its runs in out/results, and a second call reuses them.
"""

import argparse
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from textwrap import fill

from analysis import bracket, load_experiment, plot_costs, sweep, verify
from analysis.experiments.definition import BOUND, Experiment
from analysis.experiments.runner import run_experiments
from analysis.experiments.store import RunStore
from analysis.report.content import Plot
from analysis.report.writer import save_plot
from analysis.reproduce import costs
from analysis.reproduce.evaluation import EXPERIMENT_FOLDER
from analysis.reproduce.results import PaperEvaluation
from analysis.reproduce.section import notes_of, verdict_section
from analysis.reproduce.subset import ResultSubset
from analysis.reproduce.topics import TOPICS
from analysis.sweeps.plots import draw_panels, plot_sweep_backlog, plot_sweep_gap, plot_sweep_store
from analysis.sweeps.section import sweep_section
from analysis.verification.section import by_scenario, verdict_tables
from benchmarks import planner_quality, weights
from lyapunov_qkd import compare
from lyapunov_qkd.display.tables import Percent, Table, listing

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGE = DOCS / "reference" / "results.md"
RUNS = DOCS.parent / "out" / "results"
SHOWN = ("vpp50", "vpp50-tight")
IN_NO_STATEMENT = ("dpp", "planner", "ideal")
DERIVED = ("above the bound", "AES penalty")  # columns that follow from the others
PLANNER_SEEDS, LOG_SEEDS = 30, 3
OPENING = """# Results

`python -m scripts.write_results` writes this page, so change that script and not this text. Costs
are per slot. Each ± gives a 95% interval, unless the caption says otherwise.
"""
Parts = Iterator[str | Table]


def figure(plot: Plot) -> str:
    with tempfile.TemporaryDirectory() as folder:
        drawn = save_plot(plot, Path(folder), plot.name)
        shutil.copyfile(drawn, DOCS / "figures" / drawn.name)
    return f"![{plot.caption}](../figures/{drawn.name})"


def law(_: argparse.Namespace) -> Parts:
    yield (
        "From `lqkd sweep S --grow-store`, which runs `dpp` with a store that grows with V. "
        "[Sweeping V](../guides/sweeps.md) has the method."
    )
    names = "tiny-balanced", "balanced", "vpp50"
    tiny, balanced, vpp50 = sweeps = [sweep(name, grow_store=True) for name in names]
    panels = [(tiny, plot_sweep_store, "gap"), (balanced, plot_sweep_gap, "gap")]
    panels += [(balanced, plot_sweep_backlog, "backlog"), (vpp50, plot_sweep_gap, "gap")]
    caption = "The gap of dpp beside the limit for any scheduler, and its gap and backlog against V"
    yield figure(Plot("law", caption, partial(draw_panels, panels), (9.6, 3.0)))
    for found in sweeps:
        section = sweep_section(found)
        yield f"**On `{found.scenario.name}`.** {' '.join(section.conclusions)}"
        yield next(part for part in section.body if isinstance(part, Table))


def theorems(_: argparse.Namespace) -> Parts:
    yield (
        "From `lqkd verify`, whose built-in suite sets sigma = 4 for `dpp` on `tiny` and "
        "`stationary`. [Verifying a theorem](../guides/verify.md) describes the tests, and "
        "[Theorems](../background/theorems.md) says why the refuted claims fail. Every "
        "scheduler's cost gap is judged with the same growing stores, and that of `key-aware` by "
        "the paper's own J. A claim that is supported for all three schedulers is left out."
    )
    shared: dict[str, dict[str, str]] = {}
    for scenario, results in by_scenario(verify()).items():
        own, common = verdict_tables(results)
        rows = [row for row in own.rows if set(row.values()) != {row["Claim"], "supported"}]
        yield replace(own, rows=rows)
        for row in common.rows:
            shared.setdefault(row["Claim"], {"Claim": row["Claim"]})[scenario] = row["Verdict"]
    yield replace(common, rows=list(shared.values()))


def paper_experiment(name: str) -> Experiment:
    """The shipped experiment, without the runs that this page does not show."""
    whole = load_experiment(EXPERIMENT_FOLDER / f"{name}.yaml")
    shown = replace(whole, scenarios=tuple(s for s in whole.scenarios if s.name in SHOWN))
    if name == costs.TOPIC.experiment:
        return shown
    judged = {k: v for k, v in whole.schedulers.items() if k not in IN_NO_STATEMENT}
    return replace(shown, schedulers=judged, bound=False)


def cost_figure(view: ResultSubset) -> str:
    runs = compare(view.scenario, [p for p in view.policies if p != "ideal"], view.seeds)
    bound = view.results.estimate(BOUND).mean
    plot = Plot(
        f"{view.name}-costs",
        f"The cost of each scheduler on {view.name}",
        lambda canvas: plot_costs(runs, bound, canvas.add_subplot()),
        (7.0, 3.3),
    )
    return figure(plot)


def paper(_: argparse.Namespace) -> Parts:
    experiments = {t.experiment: paper_experiment(t.experiment) for t in TOPICS if t.claims}
    seeds = min(len(experiment.seeds or ()) for experiment in experiments.values())
    yield (
        f"These are the experiments of `lqkd reproduce` that a verdict rests on, each with {seeds} "
        f"seeds: {listing([f'`{name}`' for name in experiments])}. They are run on "
        f"{listing([f'`{name}`' for name in SHOWN])} only, and our own schedulers and the bound "
        "only in the first. The full report adds `vpp200`, and each statement's verdict and "
        "values. [The method](../background/paper.md) says how a verdict is reached. A mechanism "
        "of `key-aware` is *idle* if it [hardly acts](schedulers.md#which-mechanisms-act)."
    )
    results = run_experiments(list(experiments.values()), RunStore(RUNS))
    evaluation = PaperEvaluation(experiments, dict(zip(experiments, results, strict=True)))
    yield from notes_of(evaluation)
    for view in evaluation.views[costs.TOPIC.experiment]:
        yield f"### Costs on {view.name}"
        if view.name == SHOWN[0]:
            yield cost_figure(view)
        table = costs.cost_table(view)
        rows = [{k: v for k, v in row.items() if k not in DERIVED} for row in table.rows]
        yield replace(table, rows=rows, caption=table.caption if view.name == SHOWN[0] else "")
        for topic in evaluation.topics:
            same = [v for v in evaluation.views[topic.experiment] if v.name == view.name]
            if topic.headline and same:
                yield " ".join(
                    [topic.headline(same[0]), *(topic.caveats(same[0]) if topic.caveats else [])]
                )
    yield "### The paper's statements"
    yield " ".join(verdict_section(evaluation).conclusions)


def brackets(_: argparse.Namespace) -> Parts:
    yield "From `lqkd bound S`. [Bounds](../background/bounds.md#what-is-j) has the method."
    rows = []
    for name in "vpp50", "vpp200", "vpp50-tight":
        found = bracket(name)
        row = {"Scenario": name, "Bound": found.lower_bound, "Lower end": found.lower}
        row |= {"Scheduler": found.scheduler, "Upper end": found.upper}
        row |= {"Width": Percent(found.width), "Quotas": "with" if found.quotas else "without"}
        rows.append(row | {"Runs": found.runs})
    yield Table("brackets", "J*, in the long run with the quotas, lies between the ends.", rows)


def planner(_: argparse.Namespace) -> Parts:
    yield (
        "From `python -m benchmarks.planner_quality`. `dpp` has its V and sigma tuned by "
        "[the search of `lqkd tune`](schedulers.md#tuning), on 20 seeds from 1000."
    )
    yield planner_quality.presets(PLANNER_SEEDS)
    yield planner_quality.wrong_models(PLANNER_SEEDS)
    yield planner_quality.tiny(PLANNER_SEEDS)


def logs(given: argparse.Namespace) -> Parts:
    yield (
        "From `python -m benchmarks.planner_quality --only logs FILE ...`. "
        "[The planner](planner.md#the-measured-logs) describes the logs and the test's limits."
    )
    yield planner_quality.logs(given.logs, LOG_SEEDS)


def tracking_weights(_: argparse.Namespace) -> Parts:
    yield (
        "From `python -m benchmarks.weights`, which defines these variants of `vpp50`. "
        "[The weights](../guides/weights.md#weights-from-tracking) are fitted on other seeds than "
        f"the {len(weights.SEEDS)} that are shown. The second table has the part of J that stands "
        "for tracking, beside the mean square error that scarce key really adds."
    )
    errors, predictions = [], []
    for name in weights.SCENARIOS:
        rmse_kw, by_policy = weights.measure(name)
        errors.append({"Scenario": name} | rmse_kw)
        predictions += [
            {"Scenario": name, "Scheduler": policy, "J predicts": predicted, "Added": added}
            | {"Ratio": round(predicted.mean / added.mean, 2)}
            for policy, (predicted, added) in by_policy.items()
        ]
    yield Table("weights-rmse", "Tracking RMSE, in kW.", errors)
    yield Table("weights-prediction", "On the weighted scenario, in kW².", predictions)


PARTS: dict[str, tuple[str, Callable[[argparse.Namespace], Parts]]] = {
    "law": ("The law of the gap", law),
    "theorems": ("The theorems", theorems),
    "paper": ("The paper's evaluation", paper),
    "bracket": ("The bracket on J*", brackets),
    "planner": ("The planner", planner),
    "weights": ("Weights from tracking", tracking_weights),
    "logs": ("The planner on measured logs", logs),
}


def markdown(part: str | Table) -> str:
    if isinstance(part, str):
        return fill(part, 100, break_long_words=False, break_on_hyphens=False)
    head, *body = (f"| {' | '.join(row)} |" for row in (part.columns, *part.cells()))
    lines = [markdown(part.caption), "", head, "|---" * len(part.columns) + "|", *body]
    return "\n".join(lines).lstrip()


def with_section(page: str, title: str, parts: Iterable[str | Table]) -> str:
    """`page` with that section replaced, and all of them in the order of `PARTS`."""
    sections = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", page, re.DOTALL | re.MULTILINE))
    sections[title] = "\n\n".join(map(markdown, parts))
    titles = [title for title, _ in PARTS.values() if title in sections]
    return "\n".join([OPENING, *(f"## {t}\n\n{sections[t].strip()}\n" for t in titles)])


def main() -> None:
    parser = argparse.ArgumentParser(description="Write docs/reference/results.md")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--logs", nargs="+", type=Path, metavar="SCENARIO.yaml")
    given = parser.parse_args()
    possible = [name for name in PARTS if name != "logs" or given.logs]
    if wrong := [name for name in given.parts if name not in possible]:
        parser.error(f"cannot write {wrong[0]}; with these flags choose from {', '.join(possible)}")
    for name in given.parts or possible:
        title, measure = PARTS[name]
        parts = list(measure(given))
        page = PAGE.read_text("utf-8") if PAGE.exists() else ""
        PAGE.write_text(with_section(page, title, parts), "utf-8")
        print(f"Wrote: {title}", flush=True)


if __name__ == "__main__":
    main()
