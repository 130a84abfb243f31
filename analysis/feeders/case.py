"""A feeder with its fleet placed, and the fleet's tracking under each scheduler."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from analysis.sizing.axes import Quantity, SizeAxis, size_of
from analysis.workers.pool import Pool
from grid.feeders.feeder import Feeder
from grid.feeders.load import BUILT_IN, FORMAT_OF_SUFFIX, load_feeder
from grid.placement.hosting import CannotHostError
from grid.placement.place import Placement
from grid.tracking.case import CaseStudy, place_scenario, prepare_case
from grid.tracking.comparison import COST, IDEAL, TrackingComparison, compare_tracking
from grid.tracking.weights import WeightedScenario, weigh_by_tracking
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.estimates import Estimate, paired_difference
from lyapunov_qkd.files.readings import Reading, files_read
from lyapunov_qkd.scenario.grid import FeederFile
from lyapunov_qkd.scenario.loading import PRESETS, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.paired import labelled, seed_list
from lyapunov_qkd.simulation.threads import worker_count

_DEFAULT_FLEET = "vpp50"
_TRACKED = ("fifo", "priority", "dpp")
_USUAL_SEEDS = 10
_MOST_PLOTTED = 4
_MORE_KEY: dict[str, tuple[Quantity, float]] = {
    "1 kbit/s of mean key rate": ("key-rate", 1e3),
    "1 Mbit of store": ("store", 1e6),
}


@dataclass(frozen=True)
class KeyWorth:
    """How far the RMSE and J of the weighted scenario fall with `more` key, paired by seed."""

    more: str
    rmse_kw: Estimate
    cost_kw2: Estimate


@dataclass(frozen=True, eq=False)
class FeederCase:
    """`refusal` says why there is no placement, and `tracking_refusal` why one was not tracked."""

    feeder: Feeder
    placement: Placement | None
    refusal: str | None = None
    tracking: TrackingComparison | None = None
    files: tuple[Path, ...] = ()  # all that `place_on_feeder` read
    files_read: tuple[Reading, ...] = ()
    example: TrackingComparison | None = None  # one run, on which the schedulers differ most
    tracking_refusal: str | None = None
    weighted: WeightedScenario | None = None
    weighted_refusal: str | None = None
    caveats: Sequence[str] = ()  # of the scenario
    key_worth: tuple[KeyWorth, ...] = ()

    @property
    def variants(self) -> dict[str, Scenario]:
        """The weighted scenario, under the label of the scheduler that is tracked on it."""
        return {"planner-weighted": self.weighted.scenario} if self.weighted else {}

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.feeder.to_dict(),
            "notes": [*self.feeder.notes, *(self.placement.notes if self.placement else ())],
            "placement": self.placement and self.placement.to_dict(),
            "placement_refused": self.refusal,
            "tracking": self.tracking and self.tracking.to_dict(),
            "tracking_refused": self.tracking_refusal,
            "weighted": self.weighted and self.weighted.to_dict(),
            "key_worth": [vars(worth) for worth in self.key_worth],
        }


def place_on_feeder(
    source: str,
    changes: Mapping[str, Any] | None = None,
    policies: Sequence[Scheduler] = (),
    seeds: int | None = None,
    track: bool | None = None,
    weigh: bool = False,
) -> FeederCase:
    """A scenario's feeder and fleet, or a feeder with the fleet of vpp50; `changes` override keys.

    Unless `track` says otherwise, the fleet is tracked for a scenario, or where `policies` or
    `seeds` are given. A failure to place or to track is an error only if the caller asked for it.
    `weigh` adds the weights from tracking.
    """
    if track is False and (policies or seeds):
        raise InputError("--policy and --seeds are for tracking; leave out --no-track")
    asked = bool(track or policies or seeds or weigh)
    is_scenario = source in PRESETS or Path(source).suffix.lower() in (".yaml", ".yml")
    if is_scenario:
        scenario = load_scenario(source).override(changes or {})
        if scenario.grid is None:
            raise InputError(
                f"{source} has no grid section; add one, or name a feeder ({', '.join(BUILT_IN)}) "
                f"or a file ({', '.join(FORMAT_OF_SUFFIX)})"
            )
        feeder, own_files = load_feeder(scenario.grid.feeder), []
    elif weigh:
        raise InputError(f"--weighted needs a scenario; name {source} in its grid section")
    else:
        feeder, scenario = load_feeder(source), load_scenario(_DEFAULT_FLEET)
        path = Path(source).expanduser().resolve()
        own_files = [] if source.lower() in BUILT_IN else FeederFile(file=path).files()
        terminals = (changes or {}).get("terminals")
        room = [len(feeder.bus_names) - 1, terminals if isinstance(terminals, int) else 5]
        scenario = scenario.override({"clusters": max(1, min(5, *room)), **(changes or {})})
    files = (*own_files, *scenario.input_hashes())
    try:
        fleet = place_scenario(scenario, feeder)
    except InputError as error:
        if is_scenario or changes or asked:
            raise
        return FeederCase(feeder, None, str(error), files=files)
    read, caveats = files_read(scenario), scenario.route_caveats
    placed = FeederCase(feeder, fleet, files=files, files_read=read, caveats=caveats)
    if not (asked or (is_scenario and track is None)):
        return placed
    schedulers = labelled(policies or _TRACKED)
    chosen = seed_list(seeds or min(scenario.seeds, _USUAL_SEEDS), scenario)
    try:
        case = prepare_case(scenario, fleet)
        if weigh:
            placed = replace(placed, weighted=weigh_by_tracking(case, judged_on=chosen))
        if track is False:
            return placed
        own = tuple(schedulers) if policies else ()
        return _tracked(placed, case, schedulers, chosen, own, worker_count())
    except InputError as error:
        if asked:
            raise
        return replace(placed, tracking_refusal=str(error))


def feeder_case(
    scenario: Scenario,
    schedulers: Mapping[str, Scheduler],
    seeds: tuple[int, ...],
    own: tuple[str, ...] = (),
) -> FeederCase | None:
    """For a study, with the weights from tracking. None for a scenario without a feeder."""
    if scenario.grid is None:
        return None
    try:
        case = prepare_case(scenario)
    except CannotHostError as error:
        return FeederCase(load_feeder(scenario.grid.feeder), None, str(error))
    placed = FeederCase(case.placement.feeder, case.placement)
    try:
        placed = replace(placed, weighted=weigh_by_tracking(case, judged_on=seeds))
    except InputError as error:
        placed = replace(placed, weighted_refusal=str(error))
    return _tracked(placed, case, schedulers, seeds, own, workers=1)  # a study has its own


def _tracked(
    placed: FeederCase,
    case: CaseStudy,
    schedulers: Mapping[str, Scheduler],
    seeds: tuple[int, ...],
    own: tuple[str, ...],
    workers: int,
) -> FeederCase:
    """`own` are the labels that the user asked for, which the example always shows."""
    variants = placed.variants
    larger = {k: v for weighted in variants.values() for k, v in _with_more_key(weighted).items()}
    every = variants | larger
    policies = {**schedulers, **labelled(dict.fromkeys(every, "planner"))}
    labels = [label for label in policies if label not in larger]

    def on(seed: int, chosen: Iterable[str]) -> partial[TrackingComparison]:
        runs = {label: policies[label] for label in chosen}
        scenarios = {label: every[label] for label in runs if label in every}
        return partial(compare_tracking, case, runs, [seed], variants=scenarios)

    with Pool(min(workers, len(seeds)), __name__, caller_works=True) as pool:
        tasks = [pool.submit(on(seeds[0], policies), travels=False)]
        for i, seed in enumerate(seeds[1:], 1):
            work = on(seed, policies if i < _USUAL_SEEDS else labels)
            tasks.append(pool.submit(partial(_without_examples, work)))
        pool.finish(tasks, "Tracking power")
    runs = [task.result() for task in tasks]
    compared = replace(
        runs[0],
        seeds=seeds,
        scalars={k: [run.scalars[k][0] for run in runs] for k in (*labels, IDEAL)},
        hours={k: tuple(run.hours[k][0] for run in runs) for k in (*labels, IDEAL)},
        examples={label: runs[0].examples[label] for label in labels},
    )

    def fall(more: str, metric: str) -> Estimate:
        pairs = [
            [run.values(k, metric)[0] for k in (*variants, more)] for run in runs[:_USUAL_SEEDS]
        ]
        return paired_difference(*np.transpose(pairs))

    worth = tuple(KeyWorth(more, fall(more, "rmse_kw"), fall(more, COST)) for more in larger)
    example = on(*_most_telling(compared, (*own, *variants)))()
    return replace(placed, tracking=compared, example=example, key_worth=worth)


def _without_examples(work: Callable[[], TrackingComparison]) -> TrackingComparison:
    return replace(work(), examples={})


def _with_more_key(weighted: Scenario) -> dict[str, Scenario]:
    """A supply or a network keeps its shape."""
    links, larger = tuple(range(len(weighted.stores))), {}
    for more, (quantity, step) in _MORE_KEY.items():
        size = round(size_of(weighted, quantity, links) + step)
        axis = SizeAxis(quantity, weighted, 1, size, size, size, links)
        larger[more] = weighted.override(axis.settings(size))
    return larger


def _most_telling(compared: TrackingComparison, own: tuple[str, ...]) -> tuple[int, list[str]]:
    """The run on which the schedulers differ most, and a few that differ on it."""
    errors = {label: compared.values(label) for label in compared.scalars if label != IDEAL}
    run = int(np.ptp(list(errors.values()), axis=0).argmax())
    ranked = sorted(errors, key=lambda label: (errors[label][run], errors[label].mean()))
    labels = [label for label in own if label in errors]
    for label in (ranked[0], ranked[-1], *ranked[-2:0:-1]):
        if not any(np.isclose(errors[label][run], errors[k][run], rtol=0.05) for k in labels):
            labels.append(label)
    return compared.seeds[run], labels[: len(own) + _MOST_PLOTTED]
