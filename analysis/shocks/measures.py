"""Schedulers' resilience over several seeds, and what each mechanism of `key-aware` adds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from analysis.experiments.measured import MeasuredRuns, measured
from analysis.experiments.records import RunRows, delay_rows, rows_of
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import KEY_AWARE_VARIANTS, get_scheduler
from lyapunov_qkd.simulation.comparison import Comparison, compare
from lyapunov_qkd.simulation.paired import Policies, Seeds, labelled, paired_runs, seed_list
from lyapunov_qkd.simulation.resilience import with_worst_regimes
from lyapunov_qkd.simulation.simulator import Run, simulate

SCHEME = "key-aware"
NO_FORECAST, NO_RESERVE, NO_DEGRADATION, WRR = ABLATIONS = tuple(
    f"{SCHEME}-{name}" for name in ("no-forecast", "no-reserve", "no-degradation", "wrr")
)
FORESEEING = f"{SCHEME}-foreknowledge"
REMOVES = {
    NO_FORECAST: ("tokens",),
    NO_RESERVE: ("reserve", "preemption"),
    NO_DEGRADATION: ("aes", "downsampling", "soft_drop"),
    WRR: ("arbiter",),
}
_MOST_CELLS_IN_A_RUN = 8_000_000  # slots times classes; about 0.5 GiB when recorded
_MOST_CELLS_OVER_SEEDS = 14_000_000


@dataclass(frozen=True)
class Shocks:
    """`recorded` may cover fewer seeds and slots than `runs`, to bound the memory."""

    runs: MeasuredRuns  # with their regimes, and the delays of the critical classes
    recorded: MeasuredRuns
    ablations: MeasuredRuns | None  # None on a network, where `key-aware` does not run


def compare_resilience(
    scenario: ScenarioLike, policies: Policies, seeds: Seeds = None, most_slots: int | None = None
) -> MeasuredRuns:
    """Its `results` are as an experiment's with `measure: [resilience]`, of the first `most_slots`.

    Only one recorded run is held at a time.
    """
    scenario = load_scenario(scenario)
    schedulers, chosen = labelled(policies), seed_list(seeds, scenario)
    slots = min(scenario.slots, most_slots or scenario.slots)

    def measure(trace: Trace, scheduler: Scheduler) -> RunRows:
        trace = with_worst_regimes(trace)
        trace = trace if slots == trace.slots else trace.window(0, slots)
        return rows_of(simulate(trace, scheduler, record=True), ["resilience"])

    runs = paired_runs(scenario, schedulers, chosen, measure, "Recording")
    return measured(scenario, chosen, runs)


def ablate(scenario: ScenarioLike, seeds: Seeds = None, **parameters: Any) -> Comparison:
    """`key-aware` with these parameters beside its variants, each of which changes its own few.

    Foreknowledge is left out where the supply has no regimes to know of.
    """
    scenario = load_scenario(scenario)
    schedulers = {SCHEME: get_scheduler(SCHEME, **parameters)}
    for name in KEY_AWARE_VARIANTS:
        variant: Any = get_scheduler(name)
        if variant.causal or scenario.stores[0].supply.kind == "regimes":
            kept = {key: value for key, value in parameters.items() if key not in variant.changes}
            if name == NO_RESERVE:  # or it would also go to AES later
                kept["hold_switch_point"] = True
            schedulers[name] = variant.with_parameters(**kept)
    return compare(scenario, schedulers, seeds)


def measure_shocks(
    comparison: Comparison, schedulers: Mapping[str, Scheduler], recorded_seeds: tuple[int, ...]
) -> Shocks:
    """For compared schedulers, which on one link include `key-aware`."""
    scenario, seeds = comparison.scenario, comparison.seeds
    runs, ablations = comparison.runs, None
    if scenario.is_network:
        runs = paired_runs(scenario, schedulers, seeds, _run_by_regime, "Regimes")
    else:
        scheme = schedulers[SCHEME]
        given = {name: value for name, value in scheme.parameters.items() if name in vars(scheme)}
        variants = ablate(scenario, seeds, **given).runs
        ablations = measured(scenario, seeds, {k: [*map(rows_of, v)] for k, v in variants.items()})
    # A route's record is two of a class's seven arrays.
    classes = len(scenario.classes) + scenario.is_network * len(scenario.network.routes) // 3
    slots = min(scenario.slots, _MOST_CELLS_IN_A_RUN // classes)
    fewer = recorded_seeds[: max(2, _MOST_CELLS_OVER_SEEDS // (slots * classes))]
    return Shocks(
        measured(scenario, seeds, {label: [*map(_rows, own)] for label, own in runs.items()}),
        compare_resilience(scenario, schedulers, fewer, slots),
        ablations,
    )


def _run_by_regime(trace: Trace, scheduler: Scheduler) -> Run:
    return simulate(with_worst_regimes(trace), scheduler)


def _rows(run: Run) -> RunRows:
    metrics, details = rows_of(run, ["regimes"])
    critical = [c.name for c in run.scenario.classes if c.critical]
    return RunRows(metrics, details | {"delays": delay_rows(run, critical)})
