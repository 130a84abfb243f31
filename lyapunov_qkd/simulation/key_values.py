"""The planner's policy, for people to read."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray, read_only
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import ClassTable
from lyapunov_qkd.scenario.trace import make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.planner.learning import LEVELS
from lyapunov_qkd.schedulers.planner.scheduler import Planner
from lyapunov_qkd.schedulers.planner.state import CHAIN, LEARNED, REGIMES, of_link
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.schedulers.store.stages import AFTER, BEFORE, DEGRADED, OUTAGE
from lyapunov_qkd.schedulers.store.uses import Uses
from lyapunov_qkd.simulation.driver import Driver

_TIE = 1e-9  # of the most that a bit earns; a price this near what a use earns does not stop it


@dataclass(frozen=True, eq=False)
class KeyValues:
    """What a stored bit is worth, in cost, at each store level and in some states of the supply.

    Attributes
    ----------
    edges_bits : ndarray of float
        The store levels between which a price holds.
    prices : mapping of str to ndarray
        For each state, the price from ``edges_bits[i]`` to ``edges_bits[i + 1]``.
    uses : mapping of str to float
        What a bit earns in each way of spending it, with its quota's price. A use stops where
        the price of key is above that.
    thresholds_bits : mapping of str to mapping of str to float
        By state and use, the key that the use must leave in the store; infinite if it is never
        taken. A run moves them a little, to follow the quotas and to make room for batches.
    quota_multipliers : mapping of str to float
        Each quota's price y, which is added to the cost of a discard.
    scheduler : Scheduler
        The planner that believes in this supply, whatever supply it is run under.
    learned : bool
        Whether the prices are those at the end of a run, and not those that it starts with.

    See Also
    --------
    key_values : Computes one.
    """

    edges_bits: FloatArray
    prices: Mapping[str, FloatArray]
    uses: Mapping[str, float]
    learned: bool
    thresholds_bits: Mapping[str, Mapping[str, float]]
    quota_multipliers: Mapping[str, float]
    scheduler: Scheduler


def key_values(
    scenario: ScenarioLike,
    planner: Scheduler | None = None,
    *,
    seed: int = 0,
    link: str | None = None,
) -> KeyValues:
    """The policy of `planner`: the prices that it puts on stored key, and its thresholds.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    planner : Scheduler, optional
        A planner with parameters of your own.
    seed : int, default 0
        Where the planner learns as it goes, the prices are those after this run.
    link : str, optional
        On a network, the name of the link whose key is priced; by default the first.

    Returns
    -------
    KeyValues
        The price by state of the supply and level of the store, and the thresholds by state.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> list(lq.key_values("tiny").prices)
    ['any time']
    """
    scenario, planner = load_scenario(scenario), planner or Planner()
    index = scenario.network.index(link) if link else 0
    state = of_link(planner.prepared(scenario), index)
    if learned := bool(state.supply_kind == LEARNED or state.rate_is_learned.any()):
        trace = make_trace(scenario, seed)
        driver = Driver(scenario, planner, trace)
        driver.run(trace, trace.slots)
        state = of_link(driver.current_scheduler(), index)
    phases = {"any time": 0}
    if state.supply_kind == REGIMES:
        phases = dict(_regime_phases(state, scenario.slot_s))
    elif state.supply_kind == CHAIN:
        rates_bps = state.chain_bits @ state.likelihood / scenario.slot_s
        states = enumerate(rates_bps[: state.stage_start[1]])
        phases = {f"state {n + 1}, at {rate:,.0f} bit/s": n for n, rate in states}
    elif state.supply_kind == LEARNED:
        phases = dict(_learned_phases(state, scenario.slot_s))
    table, multipliers = scenario.table, state.boost_unit * np.expm1(state.planned_boost)
    prices = {label: read_only(state.prices[phase].copy()) for label, phase in phases.items()}
    priced = table.priced(multipliers)
    reserve_bits = scenario.stores[index].reserve_bits
    uses, thresholds = uses_and_thresholds(priced, reserve_bits, state.edges, prices)
    believed = planner.believed(scenario) if isinstance(planner, Planner) else scenario
    stores = zip(believed.link_paths, believed.stores, strict=True)
    statistics = {f"{path}.supply": keys.model_dump(mode="json")["supply"] for path, keys in stores}
    return KeyValues(
        edges_bits=read_only(state.edges.copy()),
        prices=prices,
        uses=uses,
        learned=learned,
        thresholds_bits=thresholds,
        quota_multipliers=dict(zip(table.names, multipliers.tolist(), strict=True)),
        scheduler=get_scheduler(planner, model=getattr(planner, "model", None) or statistics),
    )


def uses_and_thresholds(
    table: ClassTable, reserve_bits: int, edges_bits: FloatArray, prices: Mapping[str, FloatArray]
) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
    """What a bit earns in each use, and its threshold by state. `table` has the quotas' prices."""
    labels = [f"{use} {name}" for name in table.names for use in ("send", "pad for")]
    bits, worth = Uses.of(table)
    taken = np.flatnonzero(bits).tolist()
    tie = _TIE * np.abs(table.drop_weight / table.otp_bits).max()

    def threshold(use: int, by_level: FloatArray) -> float:
        if worth[use] < -tie and not table.quota[use // 2]:  # a quota makes it send all the same
            return math.inf
        level = edges_bits[np.count_nonzero(by_level > max(0.0, worth[use]) + tie)]
        return float(level if table.critical[use // 2] else max(level, reserve_bits))

    return {labels[use]: float(worth[use]) for use in taken}, {
        state: {labels[use]: threshold(use, by_level) for use in taken}
        for state, by_level in prices.items()
    }


def _regime_phases(state: Any, slot_s: float) -> Iterator[tuple[str, int]]:
    """Each regime at its start, and when it is as likely as not to have ended."""
    for stage, name in (BEFORE, "normal"), (DEGRADED, "degraded"), (OUTAGE, "outage"):
        first, stop = state.stage_start[stage : stage + 2].tolist()
        if stop - first == 1:
            yield name, first
            continue
        median = int((state.chances[first:stop, 0].cumprod() <= 0.5).argmax())
        for age in 0, median:
            yield f"{name} for {age * state.step_slots[stage] * slot_s:,.0f} s", first + age
    if state.cycle_slots:
        yield "normal again", int(state.successors[state.stage_start[AFTER] - 1, 1])


def _learned_phases(state: Any, slot_s: float) -> Iterator[tuple[str, int]]:
    """The lowest, the usual and the highest level, and dry spells up to the longest seen."""
    step_s, seen = state.step_slots[0] * slot_s, np.flatnonzero(state.level_steps).tolist()
    dry_ages = np.flatnonzero(state.moves[LEVELS:].sum(axis=1))
    usual = int(state.level_steps.argmax())
    if seen and state.moves[LEVELS:].sum() > state.moves[:LEVELS].sum():
        yield "just after a block", usual
    elif seen:
        for level in seen[-1], usual, seen[0]:
            yield f"at {state.inflow_bits[level, 0] / step_s:,.0f} bit/s", level
    if len(dry_ages) or not seen:
        for age in (dry_ages.max(initial=0) * np.array([0.2, 0.4, 0.6, 1])).astype(int).tolist():
            yield f"no key for {(age + 1) * step_s:,.4g} s", LEVELS + age
