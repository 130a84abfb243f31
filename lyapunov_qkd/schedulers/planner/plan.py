"""The plan that a run starts with: made from the statistics alone, and kept for the next run."""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.engine.fingerprint import fingerprint
from lyapunov_qkd.engine.structs import Pointer, PointerType, Struct
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.stochastic import Markov
from lyapunov_qkd.scenario.supply import Constant, Regimes
from lyapunov_qkd.schedulers.planner import bellman, learning, traffic
from lyapunov_qkd.schedulers.planner.chain import describe_chain
from lyapunov_qkd.schedulers.planner.regimes import describe_regimes
from lyapunov_qkd.schedulers.planner.state import LEARNED, PlanState
from lyapunov_qkd.schedulers.store.model import StoreModel, StoreSolution, multiplier_range
from lyapunov_qkd.schedulers.store.phases import Phases, chain_of, step_for
from lyapunov_qkd.schedulers.store.uses import Uses

_MOST_WORK = 8_000_000  # cell updates
_TOLERANCE = 1e-4
_FREE_WAIT_SHARE = 0.005  # of the cost of a discard
_STEERING_SHARE = 0.004  # of the cost: what following a quota's debt may add
_BURSTS_PER_SCALE = 4  # so that one lost burst moves a price only a little
_CACHED_PLANS = 32


def starting_state(scenario: Scenario, model: Scenario) -> dict[str, Any]:
    """A run's own copy of the plan for `scenario`, made with the statistics of `model`."""
    supply, version = model.keys.supply, None
    if isinstance(supply, LogSupply) and supply.file.is_file():
        version = supply.file.stat().st_mtime_ns, supply.file.stat().st_size
    plan = _plan(scenario, model, version)
    return {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in plan.items()}


@lru_cache(maxsize=_CACHED_PLANS)
def _plan(scenario: Scenario, model: Scenario, version_of_log: object) -> dict[str, Any]:
    state, table = _blank_state(), scenario.table
    state.rates, state.rate_is_learned = traffic.believed_rates(model)
    demand_bits = float(state.rates @ table.otp_bits)
    phases = _describe_supply(state, model, scenario.keys.capacity_bits, demand_bits)
    store = StoreModel.of(scenario, phases, model, state.rates)
    traffic.describe_bursts(state, model)
    _describe_classes(state, table)
    if state.supply_kind != LEARNED:
        solution = store.solved() if state.rate_is_learned.any() else store.with_quotas()
        _follow(state, solution)
    vars(state).update(store.equation._asdict())
    _describe_phases(state, phases)
    if state.regime_bits[0] > state.rates @ table.cheapest_bits:
        state.credit_end = scenario.slots
    plan = Struct(dict(sorted(vars(state).items())))
    pointer: Any = Pointer(plan, PointerType("Plan", plan.members.values(), _code()))
    if state.supply_kind == LEARNED:
        past_bits = _past_bits(model)
        plan["studied_slots"] = len(past_bits)
        learning.study_history(pointer, past_bits)
        learning.estimate_chances(pointer)
        learned = phases._replace(chances=plan["chances"], inflow_bits=plan["inflow_bits"])
        plan["entry_prices"][:] = Uses.of(table).fluid_price(state.rates, learned.mean_bits)
    bellman.rank_uses(pointer, plan["boost"])
    _settle(plan, pointer)
    plan["work_done"] = 0
    return {name: plan[name] for name in plan.members}


@cache
def _code() -> str:
    return fingerprint(
        bellman.sweep, bellman.rank_uses, learning.study_history, learning.estimate_chances
    )


def _blank_state() -> PlanState:
    """Every member has its type whatever the supply, so that one compiled form serves all."""
    state = PlanState()
    for name, kind in PlanState.__annotations__.items():
        if kind in (int, float):
            setattr(state, name, kind())
    state.regime_bits, state.level_edges, state.level_steps, state.pooled = np.zeros((4, 1))
    state.belief, state.next_belief = np.zeros((2, 1))
    state.moves, state.slot_moves, state.likelihood = np.zeros((3, 1, 1))
    state.chain_bits = np.zeros(1, np.int64)
    state.inflow_scale = state.seen_scale = 1.0
    state.degraded_cycle = state.floors_phase = -1
    return state


def _describe_supply(
    state: PlanState, model: Scenario, capacity_bits: int, demand_bits: float
) -> Phases:
    supply, frame = model.keys.supply, model.frame
    step = step_for(capacity_bits, demand_bits, most=50)
    if isinstance(supply, Regimes):
        return describe_regimes(state, supply, frame)
    if isinstance(supply, Constant):
        return Phases.steady(supply.mean(frame), step)
    if chain := chain_of(supply, frame):
        return describe_chain(state, chain, step)
    step = step_for(capacity_bits, demand_bits, most=600, divisions=24)
    return learning.describe_unknown(state, step, demand_bits)


def _past_bits(model: Scenario) -> IntArray:
    """The slots to learn a supply from before the run."""
    supply, frame = model.keys.supply, model.frame
    if isinstance(supply, Markov):
        return np.array(traffic.typical_sample(supply, frame, "supply"), np.int64)
    return np.array(supply.history(frame) if isinstance(supply, LogSupply) else [], np.int64)


def _describe_classes(state: PlanState, table: ClassTable) -> None:
    classes, state.pad_bits = len(table), table.otp_bits.copy()
    state.cipher_bits, state.cipher_penalty = table.aes_bits.copy(), table.aes_penalty.copy()
    state.gain = table.drop_weight - table.delay_weight
    state.slot_cost, state.is_fragile = table.delay_weight.copy(), table.quota == 1
    free_slots = _FREE_WAIT_SHARE * table.drop_weight / table.delay_weight.clip(min=1e-100)
    state.patience_slots = np.minimum(table.horizon, free_slots.clip(min=1)) - 1
    state.boost_unit, state.most_boost = multiplier_range(table)
    state.model_boost, state.debt_scale = state.is_fragile * state.most_boost, np.zeros(classes)
    state.plain_worth = Uses.of(table).worth[::2].copy()
    state.arrived, state.delivered = np.zeros((2, classes), np.int64)
    state.arrived_by_review, state.most_in_slot = np.zeros((2, classes), np.int64)
    state.use_floor, state.use_wait_floor = np.zeros((2, 2 * classes))


def _follow(state: PlanState, solution: StoreSolution) -> None:
    """Take the model's quota prices, and let a debt move them so slowly that it costs little.

    A debt of variance s^2 a slot, which moves log y by 1 in `scale` messages, adds about
    y s^2 / (4 scale) to the cost. Where the quotas cannot be met it reacts at once.
    """
    boost = np.log1p(solution.multipliers / state.boost_unit)
    state.model_boost = np.maximum(state.model_boost, boost)
    wandering = (solution.multipliers + state.boost_unit) * solution.excess_variance
    loose = (state.model_boost < 0.99 * state.most_boost) & solution.meets_quotas
    scale = wandering / (4 * _STEERING_SHARE * solution.cost or math.inf)
    state.debt_scale = loose * (scale + _BURSTS_PER_SCALE * state.burst_size)


def _describe_phases(state: PlanState, phases: Phases) -> None:
    count = state.usual_phases = len(phases.pace)
    state.stage_start, state.live = phases.stage_start, np.ones(count, np.bool_)
    state.kept_floors = np.zeros((count, len(state.use_bits)))
    state.kept_slot_bits, state.kept_version = np.zeros(count), np.zeros(count, np.int64)
    state.boost, state.mean_boost, state.planned_boost = np.tile(state.model_boost, (3, 1))


def _settle(plan: Struct, pointer: Any) -> None:
    """Sweep until the prices converge. Stopping at the work limit only shortens the look ahead."""
    prices, worth, sweeps = plan["prices"], plan["use_worth"], 2
    least_worth = worth[worth > 0].min(initial=math.inf)
    while plan["work_done"] < _MOST_WORK:
        before = prices.copy()
        for _ in range(sweeps):
            bellman.sweep(pointer)
            if plan["work_done"] >= _MOST_WORK:
                break
        if sweeps > 2 and np.all(np.abs(prices - before) <= _TOLERANCE * (before + least_worth)):
            break
        sweeps *= 2
