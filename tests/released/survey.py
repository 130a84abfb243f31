"""What this checkout offers to programs. At a release, pin it:

python -m tests.released.survey tests/stored/interface-VERSION.json
"""

import dataclasses
import enum
import importlib
import inspect
import io
import json
import sys
import tempfile
from collections.abc import Mapping
from contextlib import chdir, redirect_stdout
from functools import cached_property
from pathlib import Path

from typer.main import get_command

import analysis
import grid
import lyapunov_qkd as lq
import oracle
from analysis.cli import build_app, run
from lyapunov_qkd.schedulers.registry import BUILTIN, get_scheduler

PACKAGES = ("lyapunov_qkd", "oracle", "grid", "analysis")
SAMPLES = Path(__file__).parents[1] / "stored" / "format-1"

# What the manual names below the packages' own exports.
DOCUMENTED = (
    "analysis.chains.capped_debt.capped_debt_guarantee",
    "analysis.chains.capped_debt.never_short_capacity",
    "analysis.chains.chain.build_chain",
    "analysis.chains.errors.NoFiniteChain",
    "analysis.figures.planner.plot_key_values",
    "analysis.shocks.ResilienceComparison",
    "analysis.shocks.ablate",
    "analysis.shocks.compare_resilience",
    "analysis.shocks.critical_ccdf",
    "analysis.shocks.regime_estimates",
    "lyapunov_qkd.files.readings.files_read",
    "lyapunov_qkd.gym.Agent",
    "lyapunov_qkd.gym.ScheduleEnv",
    "lyapunov_qkd.gym.actions_of",
    "lyapunov_qkd.progress.reporting_to",
    "lyapunov_qkd.scenario.logs.LogSupply",
    "lyapunov_qkd.scenario.process.Frame",
    "lyapunov_qkd.scenario.process.Streams",
    "lyapunov_qkd.schedulers.budgets.pay_for",
    "lyapunov_qkd.schedulers.key_aware.activity.slots_acted",
    "lyapunov_qkd.schedulers.parts.pay_for",
    "lyapunov_qkd.schedulers.planner.Planner",
    "lyapunov_qkd.schedulers.planner.key_values",
    "oracle.blocks.block_delivery",
    "oracle.exact.exact_problem",
    "oracle.fluid.fluid_problem",
    "oracle.hindsight.hindsight_problem",
    "oracle.static.static_problem",
)

_SHORT = "--set duration_s=20"
_CONFLICT = "--set classes.Urgent.quota=0.97 --set classes.Bulk.quota=0.72"
COMMAND_LINES = (
    "init",
    f"check tiny {_SHORT} {_CONFLICT}",
    "check {samples}/plant.yaml",
    "check {samples}/network.yaml",
    "simulate {samples}/network.yaml",
    f"simulate tiny {_SHORT}",
    f"simulate tiny {_SHORT} --seeds 2",
    f"simulate tiny {_SHORT} --seeds 2 --policy fifo --policy dpp",
    f"bound tiny {_SHORT}",
    "bound tiny --kind fluid",
    "bound tiny --kind fluid --set classes.Bulk.quota=1",
    "bound tiny --kind static",
    f"bound tiny --kind static {_CONFLICT}",
    "bound {samples}/plant.yaml --kind static --no-quotas",
    "bound tiny --kind exact",
    "bound tiny --kind exact --time-limit 1e-9",
    "bound tiny --kind exact --tolerance 0.2",
    f"bound tiny --kind exact {_CONFLICT}",
    f"bound tiny --kind hindsight {_SHORT} --tolerance 0",
    "bound tiny --kind hindsight --tolerance 0.5",
    "bound tiny --kind hindsight --tolerance 0 --time-limit 1e-9",
    f"bound tiny --kind hindsight {_SHORT} --quotas --set classes.Bulk.quota=1",
    f"bound tiny --kind causal {_SHORT} --runs 10",
    "bound {samples}/network.yaml --kind fluid",
    "evaluate tiny --policy priority",
    f"explain tiny {_SHORT}",
    "prove tiny --policy priority",
    "certify {samples}/small.yaml {samples}/hindsight.json",
    f"sweep tiny {_SHORT} --seeds 2 --V 1,4",
    "sweep tiny --seeds 2 --V 1,4 --grow-store",
    "verify tiny --policy dpp-literal --budget 8192",
    "verify --search --tries 1 --claim zero-timeout --policy priority --budget 8192",
    "feeder ieee33 --terminals 5",
    f"size tiny {_SHORT} --share 0.5 --policy priority --store 12",
    f"tune tiny {_SHORT} --budget 10 --seeds 2 --tuning-seeds 1",
    "experiment {samples}/experiment.yaml --out runs --workers 1",
    "reproduce --copy files",
    "reproduce --quick --from one --out paper --workers 1",
    f"study tiny {_SHORT} --seeds 2 --out study --skip sweep,planner,resilience,theorems,sizing",
)
_STATUS_KEYS = ("status", "kind")


def names():
    """Exports, signatures, members of classes, flags and schedulers; nothing is run."""
    found = {"policies": sorted(BUILTIN)}
    paths = list(DOCUMENTED)
    for package in map(importlib.import_module, PACKAGES):
        found[package.__name__] = sorted(package.__all__)
        paths += [f"{package.__name__}.{name}" for name in package.__all__]
    for path in paths:
        module, _, name = path.rpartition(".")
        member = getattr(importlib.import_module(module), name)
        member = getattr(member, "py_func", member)
        if inspect.isfunction(member):
            found[f"{path}()"] = _parameters(member)
        elif inspect.isclass(member):
            found |= _class_entries(path, member)
    for name, command in get_command(build_app()).commands.items():
        flags = [flag for p in command.params for flag in (*p.opts, *p.secondary_opts)]
        found[f"lqkd {name}"] = sorted(flag for flag in flags if flag.startswith("--"))
    for name in found["policies"]:
        found[f"parameters of {name}"] = sorted(get_scheduler(name).parameter_names())
    return found


def _parameters(function):
    """Positional ones carry their place, since moving one breaks a caller."""
    return [
        f"{place}: {name}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else name
        for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items())
    ]


def _is_ours(kind):
    return kind.__module__.partition(".")[0] in PACKAGES


def _members(kind):
    own = [base for base in kind.__mro__ if _is_ours(base)]
    declared = {name for b in own for name in (*vars(b), *vars(b).get("__annotations__", ()))}
    return sorted(name for name in declared if not name.startswith(("_", "model_")))


def _class_entries(path, kind):
    if issubclass(kind, enum.Enum):
        return {path: [f"{member.name} = {member.value}" for member in kind]}
    entries = {path: _members(kind)}
    if dataclasses.is_dataclass(kind) and kind.__name__ in ("Estimate", "Range", "Target", "Frame"):
        entries[f"{path}()"] = _parameters(kind)
    for name in entries[path]:
        if inspect.isroutine(method := getattr(kind, name, None)) and callable(method):
            entries[f"{path}.{name}()"] = _parameters(method)
    return entries


def answer_of(line):
    """The keys of a command's JSON as dotted paths, and its status words. Writes files."""
    if "--from one" in line:
        with redirect_stdout(io.StringIO()):
            run(["reproduce", "--copy", "one"])
        for file in Path("one").glob("*.yaml"):
            if file.stem != "ablation":
                file.unlink()
    with redirect_stdout(io.StringIO()) as printed:
        status = run([word.format(samples=SAMPLES) for word in (*line.split(), "--json")])
    assert status == 0, line
    return sorted(set(_keys(json.loads(printed.getvalue()), "")))


def _keys(value, path):
    if isinstance(value, dict):
        for key, part in value.items():
            yield f"{path}{key}"
            if key in _STATUS_KEYS and not path:
                yield f"{key} = {part}"
            yield from _keys(part, f"{path}{key}.")
    elif isinstance(value, list):
        for part in value:
            yield from _keys(part, f"{path[:-1]}[].")


def results():
    """The attributes of what the exported functions return, as dotted paths. Writes files."""
    tiny = lq.load_scenario("tiny").override({"duration_s": 20})
    plant = lq.load_scenario(SAMPLES / "plant.yaml").override({"terminals": 5})
    recorded, case = lq.simulate(plant, record=True), grid.prepare_case(plant)
    fluid, half = oracle.fluid_bound(tiny), analysis.Target(share_of_runs=0.5)
    online = lq.OnlineScheduler(tiny)
    skipped = "sweep", "planner", "resilience", "theorems", "sizing"
    returned = {
        "load_scenario": plant,
        "simulate": recorded,
        "compare": lq.compare(tiny, ["fifo"], 2),
        "measure_resilience": lq.measure_resilience(recorded),
        "OnlineScheduler.step": online.step(1, [1, 0]),
        "average_condition": oracle.average_condition(plant),
        "check_certificate": oracle.check_certificate(fluid.certificate, tiny),
        "fluid_bound": fluid,
        "static_bound": oracle.static_bound(tiny),
        "exact_bound": oracle.exact_bound(tiny),
        "hindsight_bound": oracle.hindsight_bound(tiny),
        "quota_feasibility": oracle.quota_feasibility(tiny.override({"classes.Bulk.quota": 1})),
        "prepare_case": case,
        "compare_tracking": grid.compare_tracking(case, ["fifo"], 1),
        "check_feasibility": analysis.check_feasibility(tiny),
        "ladder": analysis.ladder(tiny, 1),
        "sweep": analysis.sweep(tiny, V=[1, 4], seeds=2),
        "frontier": analysis.frontier(tiny, [12], target=half, policies=["priority"]),
        "tune": analysis.tune(tiny, "dpp", budget=10, tuning_seeds=1, seeds=2),
        "verify": analysis.verify("tiny", ["priority"], ["zero-timeout"], budget_slots=8192),
        "load_experiment": analysis.load_experiment(SAMPLES / "experiment.yaml"),
        "load_results": analysis.load_results(SAMPLES / "results"),
        "study": analysis.study(tiny, "report", seeds=2, skip=skipped),
    }
    tops = {type(result) for result in returned.values()}
    return {
        name: sorted(set(_attributes(result, "", tops - {type(result)})))
        for name, result in returned.items()
    }


def _attributes(value, path, told_elsewhere, depth=0):
    if isinstance(value, Mapping | tuple | list):
        parts = list(value.values() if isinstance(value, Mapping) else value)
        for part in parts[:8]:
            yield from _attributes(part, f"{path[:-1]}[].", told_elsewhere, depth)
    elif _is_ours(type(value)) and type(value) not in told_elsewhere and depth < 3:
        if isinstance(value, enum.Enum | lq.Scheduler):
            return
        held = getattr(value, "__dict__", {})
        for name in _members(type(value)):
            yield path + name
            if name in held and not isinstance(getattr(type(value), name, None), cached_property):
                yield from _attributes(held[name], f"{path}{name}.", told_elsewhere, depth + 1)


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        survey = {
            "names": names(),
            "commands": {line: answer_of(line) for line in COMMAND_LINES},
            "results": results(),
        }
    parts = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(v)}" for key, v in entries.items())
        + "\n }"
        for part, entries in survey.items()
    ]
    target.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")
