"""All that the planner holds, as numbers and arrays that compiled code can read.

A *phase* is what has been observed of the supply, such as "40 s into an outage". The plan moves
in *steps* of several slots. The store is cut into *cells*. The *uses* of key are those of
`store/uses.py`. A *price* is the marginal value of stored key. A use's *floor* is its protection
level: the key that it must leave in the store.
A *boost* is a quota's Lagrange multiplier, on a log scale.
"""

from typing import Any

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray

STEADY, CHAIN, REGIMES, LEARNED = range(4)
BURST_SLOTS = 16  # the longest burst that the plan keeps a stock for


class PlanState:
    """In a run these are attributes of the scheduler itself."""

    # The supply, as a Markov chain over phases.
    supply_kind: int
    phase: int
    successors: IntArray  # [phase, branch]
    chances: FloatArray  # [phase, branch]
    live: BoolArray  # [phase]: whether it can occur
    inflow_bits: FloatArray  # [phase, outcome]: the key of a step that ends in the phase
    inflow_chances: FloatArray  # [phase, outcome]
    inflow_scale: float  # the supply seen over the supply believed
    pace: IntArray  # [phase]: index into `step_slots`
    slot_bits: float  # the mean of G in the current phase
    step_slots: IntArray  # [pace]

    # Inferring the state of a `markov` supply.
    belief: FloatArray  # [phase]: its chance, given the key so far
    next_belief: FloatArray  # scratch
    slot_moves: FloatArray  # [phase, phase]: the chain's chances in one slot
    chain_bits: IntArray  # [value]: the values that G takes, rising
    likelihood: FloatArray  # [value, phase]

    # Following the regimes.
    regime: int
    regime_since: int
    regime_bits: FloatArray  # [regime]: mean G
    stage_start: IntArray  # [stage]: its first phase; one more element ends the last stage
    cycle_slots: float  # 0 where the regimes follow no clock
    credit_end: int  # the end of the run if the normal regime can send every message; else 0
    degraded_cycle: int  # the last cycle in which the link left the normal regime
    smoothing: float
    smoothed_bits: float
    passing_slots: int  # in a row in which an outage has looked like degradation
    seen_scale: float
    scale_tolerance: float

    # Learning the supply.
    level_edges: FloatArray  # [level - 1]: bits a step
    level_steps: FloatArray  # [level]: steps seen at the level
    moves: FloatArray  # [phase, branch]: moves seen
    pooled: FloatArray  # [branch]: scratch
    step_bits: int
    step_age: int
    steps_seen: int
    studied_slots: int  # before the run

    # The traffic.
    load: FloatArray  # [pace, outcome, class]: messages a step
    load_chances: FloatArray  # [pace, outcome]
    rates: FloatArray  # [class]: messages a slot
    burst: FloatArray  # [class, w - 1]: messages that the busiest w slots in a row bring
    burst_size: FloatArray  # [class]: how far those exceed the mean
    batch_size: FloatArray  # [class]: `burst_size` for clocked traffic; else 0
    is_memoryless: BoolArray  # [class]: if so, `load` carries every burst of a step or more
    rate_is_learned: BoolArray  # [class]
    arrived: IntArray  # [class]
    arrived_by_review: IntArray  # [class]
    most_in_slot: IntArray  # [class]
    delivered: IntArray  # [class]

    # The classes and their quotas.
    is_critical: BoolArray
    pad_bits: IntArray
    cipher_bits: IntArray  # with AES; 0 without
    cipher_penalty: FloatArray
    slot_cost: FloatArray  # lambda
    gain: FloatArray  # mu - lambda
    patience_slots: FloatArray  # a wait that costs next to nothing
    is_fragile: BoolArray  # whether one burst could use up the rest of its allowance
    plain_worth: FloatArray  # per bit, of sending a message without a boost
    boost_unit: FloatArray  # the quota's multiplier y is boost_unit * (exp(boost) - 1)
    model_boost: FloatArray  # the quota's price in the model of the store
    debt_scale: FloatArray  # messages of debt that raise the boost by 1, margin apart
    boost: FloatArray
    mean_boost: FloatArray
    planned_boost: FloatArray
    most_boost: float

    # The uses: 2 c sends a message of class c, and 2 c + 1 upgrades it.
    use_bits: IntArray
    use_worth: FloatArray  # per bit
    use_order: IntArray  # by falling worth
    use_floor: FloatArray  # the least store level at which a bit is cheap enough for the use
    use_wait_floor: FloatArray  # the same for a message that may wait; NaN until asked for
    kept_floors: FloatArray  # [phase, use]
    kept_slot_bits: FloatArray  # [phase]
    kept_version: IntArray  # [phase]: the version that those two are from
    version: int  # rises whenever the prices or the boosts change
    floors_phase: int  # the phase that the floors were set for; -1 if they are out of date

    # The prices.
    edges: FloatArray  # [cell + 1]: bits
    reserve_cells: int
    prices: FloatArray  # [phase, cell]: the value of a stored bit at the end of a step
    entry_prices: FloatArray  # [phase, cell]: the same, before a step that ends in the phase
    merged_bits: FloatArray  # scratch
    merged_prices: FloatArray  # scratch
    usual_phases: int  # the phases from here on are rare, and most sweeps leave them out
    sweeps_done: int
    horizon_slots: float  # of the discount
    keeps_on_a_tie: BoolArray  # [pace]: if so it has no discount

    # Planning again during a run.
    next_review: int
    last_review: int
    sweeps_due: int
    work_due: int
    work_done: int


def of_link(state: object, link: int) -> Any:
    """A planner's members as one link sees them."""
    return [state][link]
