"""The plan that a run starts with: made from the statistics alone, and kept for the next run."""

import math
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.engine.fingerprint import fingerprint
from lyapunov_qkd.engine.structs import Pointer, PointerType, Struct
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.process import Frame, Process
from lyapunov_qkd.scenario.supply import Constant, Regimes
from lyapunov_qkd.schedulers.planner import beliefs, bellman, learning
from lyapunov_qkd.schedulers.planner.chain import describe_chain
from lyapunov_qkd.schedulers.planner.regimes import describe_regimes
from lyapunov_qkd.schedulers.planner.state import LEARNED, STEADY, PlanState, blank_link, joined
from lyapunov_qkd.schedulers.scales import full_link_bits
from lyapunov_qkd.schedulers.shares import Shares
from lyapunov_qkd.schedulers.store.model import StoreModel, StoreSolution, with_shared_quotas
from lyapunov_qkd.schedulers.store.phases import Phases, chain_of, step_for
from lyapunov_qkd.schedulers.store.stages import STAGES
from lyapunov_qkd.schedulers.store.uses import Uses, multiplier_range

_MOST_WORK = 8_000_000  # cell updates, over all the links
_TOLERANCE = 1e-4
_STEERING_SHARE = 0.004  # of the cost: what following a quota's debt may add
_BURSTS_PER_SCALE = 4  # so that one lost burst moves a price only a little
_PRICED_SLOTS, _PRICED_UNKNOWN_SLOTS = 4_000, 40_000  # of demand
_SWING_SLOTS = 100_000
_CACHED_PLANS = 32


def starting_state(scenario: Scenario, model: Scenario) -> dict[str, Any]:
    """A run's own copy of the plan for `scenario`, made with the statistics of `model`."""
    logs = [keys.supply.file for keys in model.stores if isinstance(keys.supply, LogSupply)]
    versions = tuple((log.stat().st_mtime_ns, log.stat().st_size) for log in logs if log.is_file())
    plan = _plan(scenario, model, versions)
    return {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in plan.items()}


@lru_cache(maxsize=_CACHED_PLANS)
def _plan(scenario: Scenario, model: Scenario, versions_of_logs: object) -> dict[str, Any]:
    state, supplies, phases = _solved(scenario, model)
    plan = Struct(dict(sorted(vars(state).items())))  # it shares the arrays with `state`
    pointer: Any = Pointer(plan, PointerType("Plan", plan.members.values(), _code()))
    bellman.rank_uses(pointer, state.boost)
    for link, own in enumerate(phases):
        if state.supply_kind[link] == LEARNED:
            past_bits = beliefs.past_bits(supplies[link], model.frame)
            state.studied_slots[link] = len(past_bits)
            learning.study_history(pointer, link, past_bits)
            learning.estimate_chances(pointer, link)
            own.chances[:] = state.chances[link, *map(slice, own.chances.shape)]
            own.inflow_bits[:] = state.inflow_bits[link, : len(own.pace), :1]
            uses, rates = Uses.of(scenario.table), state.rates * state.crossing[link]
            state.entry_prices[link] = uses.fluid_price(rates, own.mean_bits)
        _settle(state, pointer, link)
    return vars(state)


def _solved(scenario: Scenario, model: Scenario) -> tuple[PlanState, list[Process], list[Phases]]:
    """Each link's model, solved where its supply is known."""
    table, (rates, learned) = scenario.table, beliefs.believed_rates(model)
    supplies, leaders = beliefs.believed_supplies(model)
    recorded = np.array([beliefs.is_recording(supply) for supply in supplies])
    is_known = not (learned.any() or recorded.any())
    shares = Shares.of(scenario, rates * is_known, supplies)
    demand_bits = shares.crossing @ (rates * table.otp_bits)
    demand_bits = demand_bits.clip(min=demand_bits.mean())  # idle links take detours
    full_bits = np.where(recorded, scenario.network.capacity_bits, full_link_bits(scenario))
    links, stores = [blank_link() for _ in supplies], []
    described = zip(links, supplies, full_bits, demand_bits, strict=True)
    phases = [_describe_supply(*each, model.frame) for each in described]
    burst_size, grace = beliefs.bursts(model, max(each.step_slots.max() for each in phases))
    for link, own in enumerate(links):
        # Key above this gains too little to be worth cells, unless the demand is only a guess.
        top_bits = demand_bits[link] * _PRICED_UNKNOWN_SLOTS
        if own.supply_kind != LEARNED:
            top_bits = max(demand_bits[link] * _PRICED_SLOTS, phases[link].swing_bits(_SWING_SLOTS))
        top_bits += burst_size @ table.otp_bits + scenario.stores[link].reserve_bits
        about = link, shares.dependent[link], math.inf if learned.any() else top_bits
        store = StoreModel.of(scenario, phases[link], model, rates, *about)
        stores += [store] if own.supply_kind != LEARNED and store.can_be_short else []
        vars(own).update(store.equation._asdict(), crossing=shares.crossing[link])
        own.leader = leaders[link]
        own.supply_kind = own.supply_kind if own.leader == link else STEADY
        own.usual_phases, own.stage_start = len(own.pace), store.phases.stage_start
        own.live, own.inflow_scale = np.ones(len(own.pace), np.bool_), np.ones(STAGES)
        own.credit_bits = np.zeros((len(own.pace), 2 * len(table)))
    if learned.any():  # the rates are guesses, which tell nothing of the quotas
        solutions = [replace(store.solved(), meets_quotas=False) for store in stores]
    else:
        solutions = with_shared_quotas(stores, shares.multipliers)

    state = joined(links)
    state.rates, state.rate_is_learned, state.burst_size = rates, learned, burst_size
    state.grace_slots = grace
    state.is_clocked = np.array([beliefs.is_clocked(each.arrivals) for each in model.classes])
    state.learns_routes = scenario.is_network and not is_known
    state.route_price, state.run_slots = np.zeros(len(scenario.network.routes)), scenario.slots
    _describe_classes(state, table)
    _follow(state, solutions, shares.multipliers)
    if any(keys.cut_off_s for keys in model.stores):
        state.debt_scale[:] = 0  # there is no long run in which to make good a debt
    can_send = state.regime_bits[:, 0] > state.dependent[:, 0, ::2] @ (rates * table.cheapest_bits)
    state.cycle_of_credit = state.cycle_slots.max() * can_send[state.cycle_slots > 0].all()
    return state, supplies, phases


@cache
def _code() -> str:
    return fingerprint(
        bellman.sweep, bellman.rank_uses, learning.study_history, learning.estimate_chances
    )


def _describe_supply(
    own: Any, supply: Process, full_bits: int, demand_bits: float, frame: Frame
) -> Phases:
    step = step_for(full_bits, demand_bits, most=50)
    if isinstance(supply, Regimes):
        return describe_regimes(own, supply, frame)
    if isinstance(supply, Constant):
        return Phases.steady(supply.mean(frame), step)
    if chain := chain_of(supply, frame):
        return describe_chain(own, chain, step)
    step = step_for(full_bits, demand_bits, most=600, divisions=24)
    return learning.describe_unknown(own, step, demand_bits)


def _describe_classes(state: PlanState, table: ClassTable) -> None:
    classes, state.pad_bits = len(table), table.otp_bits.copy()
    state.cipher_bits, state.cipher_penalty = table.aes_bits.copy(), table.aes_penalty.copy()
    state.gain = table.drop_weight - table.delay_weight
    state.toll = Uses.of(table).least_worth
    state.boost_unit, state.most_boost = multiplier_range(table)
    state.model_boost, state.debt_scale = (table.quota == 1) * state.most_boost, np.zeros(classes)
    state.arrived, state.arrived_by_review = np.zeros((2, classes), np.int64)
    state.delivered, state.sent = np.zeros((2, classes), np.int64)
    state.use_floor, state.next_review, state.last_review = np.zeros(2 * classes), 0, 0


def _follow(state: PlanState, solutions: list[StoreSolution], multipliers: FloatArray) -> None:
    """Take the models' quota prices, and let a debt move them so slowly that it costs little.

    A debt of variance s^2 a slot, which moves log y by 1 in `scale` messages, adds about
    y s^2 / (4 scale) to the cost. Where the quotas cannot be met it reacts at once.
    """
    multipliers = solutions[0].multipliers if solutions else multipliers
    state.model_boost = np.maximum(state.model_boost, np.log1p(multipliers / state.boost_unit))
    state.boost, state.mean_boost, state.planned_boost = np.tile(state.model_boost, (3, 1))
    if solutions and all(each.meets_quotas for each in solutions):
        variance = np.max([each.excess_variance for each in solutions], axis=0)
        allowed = 4 * _STEERING_SHARE * max(each.cost for each in solutions)
        scale = (multipliers + state.boost_unit) * variance / (allowed or math.inf)
        is_loose = state.model_boost < 0.99 * state.most_boost
        state.debt_scale = is_loose * (scale + _BURSTS_PER_SCALE * state.burst_size)


def _settle(state: PlanState, pointer: Any, link: int) -> None:
    """Sweep until the first prices converge. The work limit only shortens the look ahead."""
    prices, worth, sweeps = state.prices[link, state.phase[link]], state.use_worth, 2
    least_worth, most_work = worth[worth > 0].min(initial=math.inf), _MOST_WORK / len(state.phase)
    while state.work_done[link] < most_work:
        before = prices.copy()
        for _ in range(sweeps):
            bellman.sweep(pointer, link)
        if sweeps > 2 and np.all(np.abs(prices - before) <= _TOLERANCE * (before + least_worth)):
            break
        sweeps += sweeps // 2
    state.work_done[link] = 0
