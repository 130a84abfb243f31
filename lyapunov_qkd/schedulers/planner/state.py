"""All that the planner holds, as numbers and arrays that compiled code can read.

A *phase* is what has been observed of a supply, such as "40 s into an outage". The plan moves in
*steps* of several slots. A store is cut into *cells*. The *uses* of key are those of
`store/uses.py`. A *price* is the marginal value of stored key. A use's *floor* is its protection
level: the key that it must leave in a store.
A *boost* is a quota's Lagrange multiplier, on a log scale.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.schedulers.store.bellman import Equation

STEADY, CHAIN, REGIMES, LEARNED = range(4)
BURST_SLOTS = 16  # the longest burst that counts as one lump
_VECTORS = "belief next_belief chain_bits regime_bits level_edges level_steps pooled"
_MATRICES = "slot_moves likelihood moves"


class LinkState:
    """These, and a link's terms of `Equation`, have the link as their first axis."""

    supply_kind: IntArray
    phase: IntArray
    leader: IntArray  # the link whose phase it takes: itself, or a neighbour that has outages
    live: BoolArray  # [phase]: whether it can occur
    inflow_scale: FloatArray  # [pace]: the supply planned for over the supply believed

    # Inferring the state of a `markov` supply.
    belief: FloatArray  # [phase]: its chance, given the key so far
    next_belief: FloatArray  # scratch
    slot_moves: FloatArray  # [phase, phase]: the chain's chances in one slot
    chain_bits: IntArray  # [value]: the values that G takes, rising
    chain_values: IntArray  # how many
    likelihood: FloatArray  # [value, phase]

    # Following the regimes.
    regime: IntArray
    regime_since: IntArray
    regime_bits: FloatArray  # [regime]: mean G
    stage_start: IntArray  # [stage]: its first phase; one more element ends the last stage
    cycle_slots: FloatArray  # 0 where the regimes follow no clock
    degraded_cycle: IntArray  # the last cycle in which the link left the normal regime, from 1
    smoothing: FloatArray
    smoothed_bits: FloatArray
    passing_slots: IntArray  # in a row in which an outage has looked like degradation
    seen_scale: FloatArray  # the normal rate seen over the one believed
    degraded_scale: FloatArray  # the same for the degraded rate
    scale_tolerance: FloatArray

    # Learning the supply.
    level_edges: FloatArray  # [level - 1]: bits a step
    level_steps: FloatArray  # [level]: steps seen at the level
    moves: FloatArray  # [phase, branch]: moves seen
    pooled: FloatArray  # [branch]: scratch
    step_bits: IntArray
    step_age: IntArray
    steps_seen: IntArray
    studied_slots: IntArray  # before the run

    # What the model pools away.
    crossing: FloatArray  # [class]: the share of its messages that cross the link
    entered_phase: IntArray  # the phase that the next three were set for; -1 if out of date
    slot_bits: FloatArray  # the mean of G
    room_bits: FloatArray  # at the top of the store, for batches
    marginal_worth: FloatArray  # of the last use that the supply pays for
    credit_bits: FloatArray  # [phase, use]: how far a wait lowers the floor; NaN until asked for

    # One slot's decision.
    left_bits: IntArray
    noncritical_bits: IntArray
    last_full_bits: IntArray
    ceiling_bits: FloatArray  # key above this will overflow or expire
    link_price: FloatArray
    tolled_price: FloatArray

    # Planning again during a run.
    usual_phases: IntArray  # the phases from here on are rare, and most sweeps leave them out
    sweeps_done: IntArray
    sweeps_due: IntArray
    work_due: IntArray
    work_done: IntArray


class PlanState(LinkState):
    """In a run these are attributes of the scheduler itself."""

    # The traffic, by class.
    rates: FloatArray  # messages a slot
    burst_size: FloatArray  # how far the busiest few slots in a row exceed the mean
    grace_slots: FloatArray  # whose key such a burst can use at next to no cost
    is_clocked: BoolArray
    rate_is_learned: BoolArray
    arrived: IntArray
    arrived_by_review: IntArray
    delivered: IntArray
    sent: IntArray  # in this slot

    # The classes and their quotas.
    pad_bits: IntArray
    cipher_bits: IntArray  # with AES; 0 without
    cipher_penalty: FloatArray
    gain: FloatArray  # mu - lambda
    boost_unit: FloatArray  # the quota's multiplier y is boost_unit * (exp(boost) - 1)
    model_boost: FloatArray  # the quota's price in the model of the store
    debt_scale: FloatArray  # messages of debt that raise the boost by 1, margin apart
    boost: FloatArray
    mean_boost: FloatArray
    planned_boost: FloatArray
    most_boost: float
    cycle_of_credit: float  # in slots; 0 unless its normal regimes can send every message
    run_slots: int

    use_floor: FloatArray  # with one link, the level at which a bit is cheap enough; or NaN
    learns_routes: bool  # whether `dependent` follows the run
    route_price: FloatArray  # [route]: scratch
    next_review: int
    toll: float  # on a bit of an empty link, which spreads the load where prices tie
    last_review: int

    if TYPE_CHECKING:

        def __getattr__(self, term_of_the_equation: str) -> Any: ...


_SHARED = {"is_critical", "use_bits", "use_worth", "use_order", "merged_bits", "merged_prices"}
_BY_LINK = {*LinkState.__annotations__, *Equation._fields} - _SHARED


def blank_link() -> Any:
    """Every member has its type whatever the supply, so that one compiled form serves all."""
    axes = dict.fromkeys(_VECTORS.split(), 1) | dict.fromkeys(_MATRICES.split(), 2)
    dtypes = {IntArray: np.int64, FloatArray: np.float64, BoolArray: np.bool_}
    kinds = LinkState.__annotations__.items()
    return SimpleNamespace(**{n: np.zeros([1] * axes.get(n, 0), dtypes[kind]) for n, kind in kinds})


def joined(links: Sequence[Any]) -> PlanState:
    """The links' members side by side, padded with zeros."""
    state = PlanState()
    vars(state).update({name: getattr(links[0], name) for name in _SHARED})
    for name in _BY_LINK:
        parts = [np.asarray(getattr(own, name)) for own in links]
        shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
        whole: Any = np.zeros([len(parts), *shape], parts[0].dtype)
        setattr(state, name, whole)
        for link, part in enumerate(parts):
            whole[link, *map(slice, part.shape)] = part
    return state


def of_link(state: object, link: int) -> Any:
    """A planner's members as one link sees them."""
    own = {name: getattr(state, name)[link] for name in _BY_LINK}
    return SimpleNamespace(**vars(state) | own)
