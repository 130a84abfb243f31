"""Schedulers' resilience over several seeds, and what each mechanism of `key-aware` adds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.supply import REGIMES
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import KEY_AWARE_VARIANTS, Policy, get_scheduler
from lyapunov_qkd.simulation.comparison import Comparison, compare
from lyapunov_qkd.simulation.paired import (
    PairedResults,
    Policies,
    Scalars,
    Seeds,
    labelled,
    paired_runs,
    seed_list,
)
from lyapunov_qkd.simulation.resilience import (
    Recovery,
    Resilience,
    measure_resilience,
    with_worst_regimes,
)
from lyapunov_qkd.simulation.simulator import Run, simulate

FULL_SCHEME = "key-aware"
_MOST_CELLS_IN_A_RUN = 8_000_000  # slots times classes; about 0.5 GiB when recorded
_MOST_CELLS_OVER_SEEDS = 14_000_000

ByRegime = dict[str, dict[str, dict[str, Estimate]]]  # by scheduler, regime and metric


@dataclass(frozen=True)
class ResilienceComparison(PairedResults):
    """`results[label]` has one result per seed, each of the run's first `slots` slots."""

    headline_metrics = "reserve.count", "recovery.time_s", "mode_switches"

    seeds: tuple[int, ...]
    slots: int
    results: Mapping[str, tuple[Resilience, ...]]

    def _all_scalars(self) -> Scalars:
        return {label: [r.scalars() for r in found] for label, found in self.results.items()}

    def recoveries(self, label: str) -> dict[str, list[Recovery]]:
        """Every recovery on every seed, by kind of switch."""
        found: dict[str, list[Recovery]] = {}
        for result in self.results[label]:
            for recovery in result.recoveries:
                found.setdefault(recovery.switch, []).append(recovery)
        return found


def compare_resilience(
    scenario: ScenarioLike,
    policies: Policies,
    seeds: Seeds = None,
    most_slots: int | None = None,
) -> ResilienceComparison:
    """Only one recorded run is held at a time."""
    scenario = load_scenario(scenario)
    schedulers, chosen = labelled(policies), seed_list(seeds, scenario)
    slots = min(scenario.slots, most_slots or scenario.slots)

    def measure(trace: Trace, scheduler: Policy) -> Resilience:
        trace = with_worst_regimes(trace)
        trace = trace if slots == trace.slots else trace.window(0, slots)
        return measure_resilience(simulate(trace, scheduler, record=True))

    results = paired_runs(scenario, schedulers, chosen, measure, "Recording")
    return ResilienceComparison(chosen, slots, results)


def ablate(scenario: ScenarioLike, seeds: Seeds = None, **parameters: Any) -> Comparison:
    """`key-aware` with these parameters beside its variants, each of which changes its own few.

    Foreknowledge is left out where the supply has no regimes to know of.
    """
    scenario = load_scenario(scenario)
    schedulers = {FULL_SCHEME: get_scheduler(FULL_SCHEME, **parameters)}
    for name in KEY_AWARE_VARIANTS:
        variant: Any = get_scheduler(name)
        if variant.causal or scenario.stores[0].supply.kind == "regimes":
            kept = {key: value for key, value in parameters.items() if key not in variant.changes}
            if name.endswith("no-reserve"):  # or it would also go to AES later
                kept["hold_switch_point"] = True
            schedulers[name] = variant.with_parameters(**kept)
    return compare(scenario, schedulers, seeds)


def regime_estimates(comparison: Comparison, label: str) -> dict[str, dict[str, Estimate]]:
    """Every metric in each regime, over the seeds on which that regime occurs."""
    parts = [run.by_regime() for run in comparison.runs[label]]
    estimates: dict[str, dict[str, Estimate]] = {}
    for regime in REGIMES:
        if rows := [part[regime].scalars() for part in parts if regime in part]:
            estimates[regime] = {name: estimate([row[name] for row in rows]) for name in rows[0]}
    return estimates


def critical_ccdf(comparison: Comparison, label: str) -> tuple[FloatArray, FloatArray]:
    """Delays d in seconds, and the mean over seeds of P(a critical message waits longer than d).

    A lost message waits for ever, so the last value is the share lost.
    """
    names = [c.name for c in comparison.scenario.classes if c.critical]
    if not names:
        raise InputError(f"{comparison.scenario.name} has no critical class")
    curves = [run.delay_ccdf(*names) for run in comparison.runs[label]]
    defined = [later for _, later in curves if not np.isnan(later[0])]
    return curves[0][0], np.mean(defined, axis=0) if defined else curves[0][1]


@dataclass(frozen=True)
class Shocks:
    """`recorded` may cover fewer seeds and slots than `comparison`, to bound the memory."""

    comparison: Comparison
    by_regime: ByRegime
    ablations: Comparison | None  # None on a network, where `key-aware` does not run
    recorded: ResilienceComparison


def measure_shocks(
    comparison: Comparison, schedulers: Mapping[str, Scheduler], recorded_seeds: tuple[int, ...]
) -> Shocks:
    """All of the above for compared schedulers, which on one link include `key-aware`."""
    scenario, ablations = comparison.scenario, None
    if scenario.is_network:
        runs = paired_runs(scenario, schedulers, comparison.seeds, _run_by_regime, "Regimes")
        comparison = replace(comparison, runs=runs)
    else:
        scheme = schedulers[FULL_SCHEME]
        given = {name: value for name, value in scheme.parameters.items() if name in vars(scheme)}
        ablations = ablate(scenario, comparison.seeds, **given)
    # A route's record is two of a class's seven arrays.
    classes = len(scenario.classes) + scenario.is_network * len(scenario.network.routes) // 3
    slots = min(scenario.slots, _MOST_CELLS_IN_A_RUN // classes)
    seeds = recorded_seeds[: max(2, _MOST_CELLS_OVER_SEEDS // (slots * classes))]
    return Shocks(
        comparison,
        {label: regime_estimates(comparison, label) for label in comparison.runs},
        ablations,
        compare_resilience(scenario, schedulers, seeds, slots),
    )


def _run_by_regime(trace: Trace, scheduler: Policy) -> Run:
    return simulate(with_worst_regimes(trace), scheduler)
