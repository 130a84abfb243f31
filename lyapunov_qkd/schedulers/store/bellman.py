"""The Bellman equation of the store, which the planner also solves again during a run.

Let W(s, K) be the value of the post-decision state: phase s, with K bits left. In a step that
brings g bits and the messages a, spending u bits on the best uses earns r_a(u), which is concave:

    W(s, K) = discount * E max_u [ r_a(u) + W(s', min(K_max, K + g - u)) ].

The slope of that maximum is the slopes of r_a and W(s', .) merged in falling order. Only slopes
are kept: the *price* is dW / dK, constant over each *cell* of the store.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.jit import kernel

_FAR_BITS = 1e300
_Function = TypeVar("_Function", bound=Callable[..., object])


def not_inlined(function: _Function) -> _Function:
    """A kernel that cannot allocate, like an `inlined` one, but runs too rarely to inline."""
    return kernel(function, _nrt=False, error_model="numpy")


class Equation(NamedTuple):
    """The equation's terms and its solution."""

    # The supply, as in `Phases`.
    successors: IntArray
    chances: FloatArray
    inflow_bits: FloatArray
    inflow_chances: FloatArray
    pace: IntArray
    step_slots: IntArray
    keeps_on_a_tie: BoolArray

    load: FloatArray  # [pace, outcome, class]: messages a step
    load_chances: FloatArray  # [pace, outcome]
    dependent: FloatArray  # [pace, use]: the share of the use that needs this store
    is_critical: BoolArray  # [class]
    use_bits: IntArray
    use_worth: FloatArray  # per bit
    use_order: IntArray  # by falling worth

    edges: FloatArray  # [cell + 1]: bits
    reserve_cells: int
    full_bits: FloatArray  # [phase]: what a full store holds, which a lifetime lowers
    horizon_slots: float  # of the discount
    prices: FloatArray  # [phase, cell]: the value of a stored bit at the end of a step
    entry_prices: FloatArray  # [phase, cell]: the same, before a step that ends in the phase
    merged_bits: FloatArray  # scratch
    merged_prices: FloatArray  # scratch


@not_inlined
def _merge(state: Equation, phase: int, outcome: int) -> None:
    """List cells and uses by falling worth: where each ends, and its price."""
    order, pace, cells = state.use_order, state.pace[phase], len(state.edges) - 1
    pieces, total, cell = 0, 0.0, 0
    # The first round fills the reserve, which only critical classes can draw on.
    reserve_price = state.prices[phase, state.reserve_cells - 1] if state.reserve_cells else 1e300
    for in_reserve in (True, False):
        last = state.reserve_cells if in_reserve else cells
        for position in range(len(order) + 1):
            worth, bits = -1.0, 0.0
            if position < len(order):
                use = order[position]
                worth = state.use_worth[use]
                early = state.is_critical[use >> 1] and worth >= reserve_price
                if worth < 0 or early != in_reserve:
                    continue
                bits = state.use_bits[use] * state.load[pace, outcome, use >> 1]
                bits *= state.dependent[pace, use]
            while cell < last and state.prices[phase, cell] > worth:
                total += state.edges[cell + 1] - state.edges[cell]
                state.merged_bits[pieces] = total
                state.merged_prices[pieces] = state.prices[phase, cell]
                pieces, cell = pieces + 1, cell + 1
            if bits > 0:
                total += bits
                state.merged_bits[pieces], state.merged_prices[pieces] = total, worth
                pieces += 1
    state.merged_bits[pieces], state.merged_prices[pieces] = _FAR_BITS, 0.0  # overflow


@not_inlined
def _add_shifted(state: Equation, phase: int, inflow_bits: float, weight: float) -> None:
    """Add the merged prices, averaged over each cell once the inflow has lifted it."""
    piece, at = 0, inflow_bits
    while state.merged_bits[piece] <= at:
        piece += 1
    for cell in range(len(state.edges) - 1):
        end, worth = state.edges[cell + 1] + inflow_bits, 0.0
        while state.merged_bits[piece] < end:
            worth += (state.merged_bits[piece] - at) * state.merged_prices[piece]
            at = state.merged_bits[piece]
            piece += 1
        worth += (end - at) * state.merged_prices[piece]
        at = end
        state.entry_prices[phase, cell] += (
            weight * worth / (state.edges[cell + 1] - state.edges[cell])
        )


@not_inlined
def back_up(state: Equation, phase: int, inflow_scale: float) -> int:
    """Renew a phase's prices from those of its successors. Returns the work, in cell updates."""
    cells, work = len(state.edges) - 1, 0
    for cell in range(cells):
        state.prices[phase, cell] = 0.0
    for branch in range(state.chances.shape[1]):
        chance, successor = state.chances[phase, branch], state.successors[phase, branch]
        if chance > 0:
            work += cells // 16  # far quicker than a merge
            for cell in range(cells):
                state.prices[phase, cell] += chance * state.entry_prices[successor, cell]
    for cell in range(cells):
        state.entry_prices[phase, cell] = 0.0
        if state.edges[cell] >= state.full_bits[phase]:
            state.prices[phase, cell] = 0.0
    pace = state.pace[phase]
    discounted_slots = 0 if state.keeps_on_a_tie[pace] else state.step_slots[pace]
    discount = math.exp(-discounted_slots / state.horizon_slots)
    for load in range(state.load_chances.shape[1]):
        if state.load_chances[pace, load] == 0:
            continue
        _merge(state, phase, load)
        for inflow in range(state.inflow_chances.shape[1]):
            weight = state.load_chances[pace, load] * state.inflow_chances[phase, inflow]
            if weight > 0:
                inflow_bits = state.inflow_bits[phase, inflow] * inflow_scale
                _add_shifted(state, phase, inflow_bits, weight * discount)
                work += cells
    return work


@not_inlined
def sweep(equation: Equation, passes: int) -> None:
    """Backward passes over the phases, each using the newest prices of those after it."""
    for _ in range(passes):
        for phase in range(len(equation.pace) - 1, -1, -1):
            back_up(equation, phase, 1.0)
