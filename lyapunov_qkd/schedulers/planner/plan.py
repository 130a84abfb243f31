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
from lyapunov_qkd.scenario.process import Counts, stationary_distribution
from lyapunov_qkd.scenario.stochastic import Markov, Pmf
from lyapunov_qkd.scenario.supply import Constant, Regimes
from lyapunov_qkd.schedulers.planner import bellman, learning, traffic
from lyapunov_qkd.schedulers.planner.regimes import describe_regimes
from lyapunov_qkd.schedulers.planner.state import LEARNED, PlanState
from lyapunov_qkd.schedulers.store.uses import Uses

_CELLS = 96
_MOST_WORK = 8_000_000  # cell updates
_TOLERANCE = 1e-4
_FREE_WAIT_SHARE = 0.005  # of the cost of a discard
_LEAST_HORIZON_SLOTS = 1e6  # a faint discount: where keeping a bit gains nothing, spend it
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
    past_bits = _describe_supply(state, model, scenario.keys.capacity_bits, demand_bits)
    traffic.describe_traffic(state, model, table.cheapest_bits)
    state.studied_slots = len(past_bits)
    _describe_classes(state, table)
    _describe_store(state, scenario, demand_bits)
    if state.regime_bits[0] > state.rates @ table.cheapest_bits:
        state.credit_end = scenario.slots
    plan = Struct(dict(sorted(vars(state).items())))
    pointer: Any = Pointer(plan, PointerType("Plan", plan.members.values(), _code()))
    if state.supply_kind == LEARNED:
        learning.study_history(pointer, past_bits)
        learning.estimate_chances(pointer)
    _start_from_fluid(plan, pointer, table)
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
    state.stage_start, state.moves = np.zeros(1, np.int64), np.zeros((1, 1))
    state.keeps_on_a_tie = np.zeros(1, np.bool_)
    state.inflow_scale = state.seen_scale = 1.0
    state.degraded_cycle = state.floors_phase = -1
    return state


def _describe_supply(
    state: PlanState, model: Scenario, capacity_bits: int, demand_bits: float
) -> IntArray:
    """Set the chain. Returns the slots to learn it from, if it is to be learned."""
    supply, frame = model.keys.supply, model.frame
    past_bits: Counts = np.zeros(0, np.int64)
    if isinstance(supply, Regimes):
        describe_regimes(state, supply, frame)
    elif isinstance(supply, Constant | Pmf):
        step = traffic.step_for(capacity_bits, demand_bits, divisions=64, most=50)
        totals = np.ones(1)
        if isinstance(supply, Pmf):
            totals = traffic.step_totals(traffic.typical_sample(supply, frame, "supply"), step)
        bits, chances = traffic.stratify(totals[:, None], totals)
        state.inflow_bits = bits.T * (supply.mean(frame) * step / (totals.mean() or 1))
        state.inflow_chances, state.chances = chances[None], np.ones((1, 1))
        state.successors, state.pace = np.zeros((1, 1), np.int64), np.zeros(1, np.int64)
        state.step_slots = np.array([step])
    else:
        step = traffic.step_for(capacity_bits, demand_bits, divisions=24, most=600)
        learning.describe_unknown(state, step, demand_bits)
        if isinstance(supply, LogSupply):
            past_bits = supply.history(frame)
        elif isinstance(supply, Markov):
            past_bits = traffic.typical_sample(supply, frame, "supply")
    state.usual_phases = len(state.pace)
    state.live = np.ones(len(state.pace), np.bool_)
    return np.array(past_bits, np.int64)


def _describe_classes(state: PlanState, table: ClassTable) -> None:
    classes, bits = len(table), table.cheapest_bits
    state.is_critical, state.pad_bits = table.critical.copy(), table.otp_bits.copy()
    state.cipher_bits, state.cipher_penalty = table.aes_bits.copy(), table.aes_penalty.copy()
    state.gain = table.drop_weight - table.delay_weight
    state.slot_cost, state.is_fragile = table.delay_weight.copy(), table.quota == 1
    free_slots = _FREE_WAIT_SHARE * table.drop_weight / table.delay_weight.clip(min=1e-100)
    state.patience_slots = np.minimum(table.horizon, free_slots.clip(min=1)) - 1
    # A full boost lifts any class above all that have none, and keeps the order of those with one.
    worth = np.abs(state.gain - np.where(table.aes_bits > 0, table.aes_penalty, 0)) / bits
    worth = np.maximum(worth, np.abs(state.gain) / table.otp_bits)
    worth = np.maximum(worth, 1e-4 * (worth.max() or 1.0))
    state.boost_unit, state.most_boost = worth * bits, math.log(4 * worth.max() / worth.min())
    state.boost, state.mean_boost, state.planned_boost = np.zeros((3, classes))
    state.plain_worth = Uses.of(table).worth[::2].copy()
    state.arrived, state.delivered = np.zeros((2, classes), np.int64)
    state.arrived_by_review, state.most_in_slot = np.zeros((2, classes), np.int64)
    state.use_bits, state.use_order = np.zeros(2 * classes, np.int64), np.arange(2 * classes)
    state.use_worth, state.use_floor, state.use_wait_floor = np.zeros((3, 2 * classes))


def _describe_store(state: PlanState, scenario: Scenario, demand_bits: float) -> None:
    """Cells are finest near the empty store and just above the reserve, where prices are steep."""
    capacity, reserve = max(1, scenario.keys.capacity_bits), scenario.keys.reserve_bits
    state.reserve_cells = 0 if not reserve else _CELLS // 3 if reserve < capacity else _CELLS
    below = reserve * np.linspace(0, 1, state.reserve_cells + 1) ** 2
    above = (
        reserve + (capacity - reserve) * np.linspace(0, 1, _CELLS - state.reserve_cells + 1) ** 2
    )
    state.edges = np.append(below, above[1:])
    state.prices, state.entry_prices = np.zeros((2, len(state.pace), _CELLS))
    state.merged_bits, state.merged_prices = np.zeros((2, _CELLS + len(state.use_bits) + 1))
    state.kept_floors = np.zeros((len(state.pace), len(state.use_bits)))
    state.kept_slot_bits = np.zeros(len(state.pace))
    state.kept_version = np.zeros(len(state.pace), np.int64)
    state.horizon_slots = max(_LEAST_HORIZON_SLOTS, 10 * capacity / (demand_bits or 1.0))


def _mean_supply_bits(plan: Struct) -> float:
    """The chain's long-run mean of G."""
    phases = len(plan["pace"])
    moves = np.zeros((phases, phases))
    np.add.at(moves, (np.arange(phases)[:, None], plan["successors"]), plan["chances"])
    shares = stationary_distribution(moves)
    bits = (plan["inflow_bits"] * plan["inflow_chances"]).sum(axis=1)
    return float(shares @ bits / (shares @ plan["step_slots"][plan["pace"]]))


def _start_from_fluid(plan: Struct, pointer: Any, table: ClassTable) -> None:
    """Start at the fluid problem's key price, with the boosts that its binding quotas need."""
    bellman.rank_uses(pointer, plan["boost"])
    order, worth = plan["use_order"], plan["use_worth"]
    owed = table.quota * plan["rates"]
    wanted_bits = plan["use_bits"] * np.repeat(plan["rates"], 2) * (worth >= 0)
    wanted_bits = wanted_bits - np.minimum(wanted_bits, np.kron(owed * table.cheapest_bits, [1, 0]))
    short = wanted_bits[order].cumsum() > _mean_supply_bits(plan) - owed @ table.cheapest_bits
    price = max(0.0, worth[order[short.argmax()]]) if short.any() else 0.0
    lacking = (price - worth[::2]).clip(min=0) * table.cheapest_bits * (table.quota > 0)
    boost = np.where(table.quota == 1, plan["most_boost"], np.log1p(lacking / plan["boost_unit"]))
    for name in ("boost", "mean_boost", "planned_boost"):
        plan[name][:] = boost
    bellman.rank_uses(pointer, plan["boost"])
    plan["entry_prices"][:] = price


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
