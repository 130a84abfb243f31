"""Weights from the tracking model, so that J is the mean square error that scarce key adds, in kW².

The error grows with the age of a set-point, so losses in a row cost far more than single ones. The
dispatch class is therefore split by its rounds: the odd ones are tier 1, the odd multiples of 2
tier 2, and so on. Let E_t be the error that is added when tiers 1 to t are lost, and A_t the
messages of tier t in a slot. Its drop weight is

    mu_t = (E_t - E_(t-1)) / A_t,

so J is E_t for a scheduler that gives up the tiers in order. Protection and measurement have one
tier each. docs/guides/weights.md has the method and its limits.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from grid.tracking.case import CaseStudy, prepare_case
from grid.tracking.messages import flows_named
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.display.tables import Table, Tabulated, listing
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.components import MessageClass
from lyapunov_qkd.scenario.loading import ScenarioLike, scenario_to_yaml
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.scenario.traffic import InRounds
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.simulation.seeds import choosing_seeds
from lyapunov_qkd.simulation.simulator import Run, simulate

_HEADING = "# Weights from the tracking model: J is in kW^2.\n"
_WINDOW_S, _WINDOWS, _MOST_SEEDS = 3600.0, 4, 8
_LAST_PERIOD_S = 30.0  # a set-point of this age is little better than none
_WEIGHTS = "drop_weight", "delay_weight", "aes_penalty"


@dataclass(frozen=True)
class WeightedScenario(Tabulated):
    """A scenario with dispatch in tiers, whose J is in kW².

    Attributes
    ----------
    scenario : Scenario
        It has the messages and the key supply of the original on every seed.
    added_kw2 : mapping of str to float
        By class, the mean square error that its loss adds. For a tier, the finer ones are lost
        already. A class that the fleet's power does not depend on is left out.
    kw2_per_unit : float
        What one unit of the original J became in the classes that are left out.
    seeds : tuple of int
        The seeds that the weights were fitted on.
    notes : tuple of str
        What could not be fitted as usual.

    See Also
    --------
    weigh_by_tracking
    """

    scenario: Scenario = field(repr=False)
    added_kw2: Mapping[str, float]
    kw2_per_unit: float
    seeds: tuple[int, ...]
    notes: tuple[str, ...]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the scenario as a YAML file."""
        text = _HEADING + scenario_to_yaml(self.scenario, defaults=False)
        Path(path).write_text(text, encoding="utf-8")

    def predicted_kw2(self, run: Run) -> float:
        """The part of a run's J that stands for tracking error: losses, and waits beyond a slot."""
        total = 0.0
        for flow in self.scenario.classes:
            if flow.kind_name in self.added_kw2:
                own = run.classes[flow.name]
                late = own.mean_queue - own.served / run.slots
                total += flow.drop_weight * own.discarded / run.slots + flow.delay_weight * late
        return total

    def overview(self) -> Table:
        rows = [
            {
                "class": flow.name,
                "its loss adds (kW²)": self.added_kw2.get(flow.kind_name),
                "drop weight": flow.drop_weight,
                "delay weight": flow.delay_weight,
                "AES penalty": flow.aes_penalty if flow.aes_key_bits else None,
                "quota": flow.quota,
            }
            for flow in self.scenario.classes
        ]
        caption = f"Weights from tracking, fitted on seeds {self.seeds[0]} to {self.seeds[-1]}."
        return Table("weights", caption, rows)

    def to_dict(self) -> dict[str, Any]:
        keys = {*_WEIGHTS, "quota"}
        classes = {flow.name: flow.model_dump(include=keys) for flow in self.scenario.classes}
        return {k: v for k, v in vars(self).items() if k != "scenario"} | {"classes": classes}


def weigh_by_tracking(
    source: ScenarioLike | CaseStudy, *, judged_on: Collection[int] = ()
) -> WeightedScenario:
    """Split dispatch into tiers, and weight each message by the tracking error that its loss adds.

    Parameters
    ----------
    source : str, Path, dict, Scenario or CaseStudy
        A scenario with a ``grid:`` section, or its case from `prepare_case`.
    judged_on : collection of int, optional
        Seeds to keep out of the fit. Those below 1000 are never used.

    Returns
    -------
    WeightedScenario
        Its `scenario` suits every scheduler and bound, and `save` writes that as a file.

    Examples
    --------
    >>> from grid import weigh_by_tracking
    >>> weighted = weigh_by_tracking({"extends": "vpp50", "duration_s": 16})
    >>> weighted.scenario.table.names
    ('Prot', 'Disp-3', 'Disp-2', 'Disp-1', 'Meas', 'Mkt', 'Log')
    """
    case = source if isinstance(source, CaseStudy) else prepare_case(source)
    original, dispatch = case.scenario, case.roles.dispatch
    if dispatch is None:
        raise InputError("weights from tracking need a class in grid.roles.dispatch")
    if any(flow.tier_of for flow in original.classes):
        raise InputError(f"{original.name} has tiers already; weight the scenario it came from")
    runs = min(_MOST_SEEDS, math.ceil(_WINDOWS * _WINDOW_S / original.duration_s))
    seeds = tuple(choosing_seeds(runs, judged_on))
    scenario = _in_tiers(original, flows_named(original, dispatch))
    roles = {name: _tiers_of(scenario, name) for _, name in case.roles if name}
    harms = _measure_harms(case, scenario, roles, seeds)
    if dispatch not in harms:
        raise InputError(f"losing every message of {dispatch} adds no tracking error to weight by")
    scenario, added_kw2, kw2_per_unit = _with_weights(scenario, roles, harms, dispatch)
    scenario = _with_dpp_fitted(scenario, seeds)
    scenario, unmet = _with_quotas_shared(scenario, seeds)
    notes = [
        f"Losing {name} changed no power in the fitting runs, so its weights are not from tracking."
        for name in roles
        if name not in harms
    ]
    if len(roles[dispatch]) == 1:
        notes.append(
            f"{dispatch} has no tiers, as the run has too few rounds of it. Each loss is weighted "
            "as a share of losing all, which overstates single losses."
        )
    if unmet:
        notes.append(
            f"The quota of {listing(unmet)} was out of reach when the weights were fitted, so the "
            "finest tiers have all the losses that it allows."
        )
    if original.schedulers:
        notes.append("The weighted scenario drops `schedulers`, which suited the old weights.")
    return WeightedScenario(scenario, added_kw2, kw2_per_unit, seeds, tuple(notes))


def _in_tiers(scenario: Scenario, dispatch: Collection[str]) -> Scenario:
    """The last tier comes first, as classes are in priority order. No weight changes yet."""
    frame, classes = scenario.frame, []
    whole = [whole_fleet(flow.arrivals) for flow in scenario.classes if flow.name in dispatch]
    count = 1
    if all(isinstance(arrivals, InRounds) for arrivals in whole):
        period_s = max(arrivals.repeats_after_s(frame) for arrivals in whole)
        last_period_s = min(max(_LAST_PERIOD_S, 4 * period_s), _WINDOW_S / 4, frame.duration_s / 4)
        count += max(0, math.ceil(math.log2(last_period_s / period_s)))
    for _, group in groupby(scenario.classes, lambda c: (c.kind_name, c.name in dispatch)):
        flows = list(group)
        if count > 1 and flows[0].name in dispatch:
            classes += [_tier(flow, tier, count) for tier in range(count, 0, -1) for flow in flows]
        else:
            classes += [flow.model_dump(mode="json") for flow in flows]
    name = f"{scenario.name}-weighted"
    return scenario.override({"name": name, "classes": classes, "schedulers": {}})


def _tier(flow: MessageClass, tier: int, count: int) -> dict[str, Any]:
    data, kind, half = flow.model_dump(mode="json"), flow.kind_name, 2 ** (tier - 1)
    first, every = (half, 2 * half) if tier < count else (0, half)
    arrivals = {"kind": "tier", "of": kind, "every": every, "first": first}
    name = f"{kind}-{tier}{flow.name.removeprefix(kind)}"
    return data | {"name": name, "arrivals": arrivals | {"rounds": data["arrivals"]}}


def _tiers_of(scenario: Scenario, name: str) -> list[list[int]]:
    """From the finest tier on, the positions of its flows among the classes."""
    flows = [scenario.table.index(flow) for flow in reversed(flows_named(scenario, name))]
    return [list(own) for _, own in groupby(flows, lambda c: scenario.classes[c].kind_name)]


@dataclass(frozen=True)
class _Harm:
    """What a role's messages are worth to the fleet, in mean square error."""

    lost_kw2: FloatArray  # by tier, with the finer ones lost too
    late_kw2: float  # with every message sent at its deadline
    arrivals: FloatArray  # by tier, in messages a slot


def _measure_harms(
    case: CaseStudy, scenario: Scenario, roles: Mapping[str, list[list[int]]], seeds: Sequence[int]
) -> dict[str, _Harm]:
    """Track runs with unbounded key, less some messages. A role without effect is left out."""
    length = min(scenario.slots, max(1, round(_WINDOW_S / scenario.slot_s)))
    parts = min(math.ceil(_WINDOWS / len(seeds)), scenario.slots // length)
    starts = [(scenario.slots * (2 * n + 1) // parts - length) // 2 for n in range(parts)]
    errors: dict[str, list[Any]] = {name: [] for name in roles}
    arrivals = []
    for seed in steps(seeds, "Fitting weights"):
        ideal = simulate(scenario, "ideal", seed=seed, record=True)
        for window in (range(start, start + length) for start in starts):
            arrivals.append(ideal.history.trace.arrivals[window.start : window.stop].mean(axis=0))
            for name, tiers in roles.items():
                errors[name].append([_added(case, run, window) for run in _harmed(ideal, tiers)])
    means, harms = np.mean(arrivals, axis=0), {}
    for name, tiers in roles.items():
        *lost_kw2, late_kw2 = np.mean(errors[name], axis=0).max(axis=1)
        if lost_kw2[-1] > 1e-12 * case.placement.fleet.regulation_kw**2:
            by_tier = np.array([means[flows].sum() for flows in tiers])
            harms[name] = _Harm(np.array(lost_kw2), late_kw2, by_tier)
    return harms


def _added(case: CaseStudy, run: Run, window: range) -> tuple[float, float]:
    """The rise in the mean square error, and the mean square distance from the ideal response.

    They differ by a cross term. Where the harm is slight its noise can make the rise negative, so
    the distance serves as a floor.
    """
    tracking = case.track(run, window)
    rise_kw2 = tracking.actual.metrics.rmse_kw**2 - tracking.ideal.metrics.rmse_kw**2
    return rise_kw2, tracking.shortage_rmse_kw**2


def _harmed(ideal: Run, tiers: list[list[int]]) -> Iterator[Run]:
    """The run with one more tier refused each time, and then with all sent at their deadline."""
    history, horizon = ideal.history, ideal.scenario.table.horizon
    arrivals, sent, refused = history.trace.arrivals, history.served, history.refused.copy()
    harmed = replace(history, sent_otp=sent, sent_aes=np.zeros_like(sent), refused=refused)
    for flows in tiers:
        sent[:, flows], refused[:, flows] = 0, arrivals[:, flows]
        yield replace(ideal, _history=harmed)
    for c in np.concatenate(tiers):
        sent[horizon[c] :, c], refused[:, c] = arrivals[: -horizon[c], c], 0
    yield replace(ideal, _history=harmed)


def _with_weights(
    scenario: Scenario,
    roles: Mapping[str, list[list[int]]],
    harms: Mapping[str, _Harm],
    dispatch: str,
) -> tuple[Scenario, dict[str, float], float]:
    """Also the error that each class's loss adds, and the rate for the user's own weights."""
    table, added_kw2 = scenario.table, {}
    fitted: dict[int, tuple[float, float, float]] = {}
    for name in sorted(harms, key=lambda name: name == dispatch):
        harm, tiers = harms[name], roles[name]
        # Once the error levels off, noise could make a tier cheaper than a finer one.
        each = np.diff(harm.lost_kw2, prepend=0) / harm.arrivals
        drop = isotonic_regression(each, weights=harm.arrivals).x
        for flows, weight, arrivals in zip(tiers, drop, harm.arrivals, strict=True):
            added_kw2[scenario.classes[flows[0]].kind_name] = float(weight * arrivals)
            for c in flows:
                tau, own = table.horizon[c], table.drop_weight[c]
                delay = min(harm.late_kw2 / harm.arrivals.sum() / max(1, tau - 1), drop[0] / tau)
                fitted[c] = weight, delay, table.aes_penalty[c] * drop[0] / (own or 1)
    finest = roles[dispatch][0]
    kw2_per_unit = float(fitted[finest[0]][0] / (table.drop_weight[finest].mean() or 1))
    changes = {}
    for c, flow in enumerate(scenario.classes):
        weights = fitted.get(c) or [kw2_per_unit * getattr(flow, key) for key in _WEIGHTS]
        for key, weight in zip(_WEIGHTS, weights, strict=True):
            changes[f"classes.{flow.name}.{key}"] = float(f"{weight:.4g}")
    return scenario.override(changes), added_kw2, kw2_per_unit


def _with_dpp_fitted(scenario: Scenario, seeds: Sequence[int]) -> Scenario:
    """The tiers' worths span decades, and an empty store must cost more than those to give up.

    Halving sigma raises every price fourfold, which is about one tier.
    """
    usual = get_scheduler("dpp").resolved(scenario).parameters
    given = {key: value for key, value in usual.items() if value is not None}
    sigmas = [float(f"{usual['sigma'] / 2**halvings:.4g}") for halvings in range(7)]
    options: list[dict[str, Any]] = [given | {"sigma": sigma} for sigma in sigmas]
    traces = [make_trace(scenario, seed) for seed in seeds]
    costs = [sum(simulate(trace, "dpp", **each).cost for trace in traces) for each in options]
    return scenario.override({"schedulers.dpp": options[int(np.argmin(costs))]})


def _with_quotas_shared(scenario: Scenario, seeds: Sequence[int]) -> tuple[Scenario, list[str]]:
    """Quotas for the tiers that add up to their class's, and the classes that could not meet it.

    One quota over all tiers acts as one price on each of their losses. So that price is raised
    until the class meets its quota. The tiers' quotas are in proportion to what each then delivers.
    """
    table, means = scenario.table, scenario.mean_arrivals
    tiers = [c for c, flow in enumerate(scenario.classes) if flow.tier_of and flow.quota]
    prices = (0.0, *np.unique(table.drop_weight[tiers]))
    delivered_at = cache(partial(_delivered_shares, scenario, tiers, seeds))
    changes: dict[str, float] = {}
    unmet = []
    for name in dict.fromkeys(scenario.classes[c].whole_name for c in tiers):
        own = [c for c in tiers if scenario.classes[c].whole_name == name]
        shares, quota = means[own] / means[own].sum(), table.quota[own[0]]
        tried = (delivered_at(price)[own] for price in prices)
        delivered = next((each for each in tried if shares @ each >= quota - 1e-12), None)
        if delivered is None:
            delivered = ((quota - shares.cumsum()) / shares + 1).clip(0, 1)
            unmet.append(name)
        quotas = np.ceil(1e4 * delivered * quota / (shares @ delivered) - 1e-6) / 1e4
        quotas[-1] = max(0, round((quota - shares[:-1] @ quotas[:-1]) / shares[-1], 12))
        changes |= {f"classes.{table.names[c]}.quota": q for c, q in zip(own, quotas, strict=True)}
    return scenario.override(changes), unmet


def _delivered_shares(
    scenario: Scenario, tiers: list[int], seeds: Sequence[int], price: float
) -> FloatArray:
    """By class, without quotas and with `price` added to the drop weights of `tiers`."""
    names, drop_weight = scenario.table.names, scenario.table.drop_weight
    priced = {f"classes.{names[c]}.drop_weight": drop_weight[c] + price for c in tiers}
    free = scenario.override(priced | {f"classes.{name}.quota": 0 for name in names})
    runs = [simulate(free, "planner", seed=seed).classes.values() for seed in seeds]
    lost, arrived = np.sum([[(c.discarded, c.arrived) for c in run] for run in runs], axis=0).T
    return np.asarray(1 - lost / np.maximum(1, arrived))
