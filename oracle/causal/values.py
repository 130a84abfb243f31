"""The store model's value function along a run, and the key price that it gives there.

V(row, K) is a heuristic: the bound is valid whatever it is, and tight where it is good.
The uses of key come in the order of `Uses.ranking`.
"""

from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.jit import inlined, kernel
from oracle.causal.supply import Branches


class Values(NamedTuple):
    """`cost_to_go[row, i]` is V at K = i `cell_bits`."""

    cost_to_go: FloatArray
    floor_bits: FloatArray  # [row, use]: below this level a bit is worth more kept than used
    cell_bits: float
    worth: FloatArray  # [use]
    stage: IntArray  # [row]: on a network, what depends on the link changes with it
    demand_bits: FloatArray  # [stage, traffic outcome, use]
    unsent_cost: FloatArray  # [stage, traffic outcome]: of a step in which nothing is sent

    def at(self, row: int, bits: float) -> float:
        levels = np.arange(self.cost_to_go.shape[1]) * self.cell_bits
        return float(np.interp(bits, levels, self.cost_to_go[row]))


@inlined
def _step_cost(values: Values, successor: int, outcome: int, bits: float) -> float:
    """The least cost of a step that has `bits` to spend or keep, and of all that follows it."""
    stage = values.stage[successor]
    cost = values.unsent_cost[stage, outcome]
    if bits < 0 and len(values.worth):  # the slope just below an empty store
        cost, bits = cost - bits * values.worth[0], 0.0
    for use in range(len(values.worth)):
        spare = bits - values.floor_bits[successor, use]
        spent = min(values.demand_bits[stage, outcome, use], spare)
        if spent < 0:
            break
        cost, bits = cost - spent * values.worth[use], bits - spent
    cells = values.cost_to_go.shape[1] - 1
    place = min(max(0.0, bits) / values.cell_bits, cells)
    cell = min(int(place), cells - 1)
    low, high = values.cost_to_go[successor, cell], values.cost_to_go[successor, cell + 1]
    return float(cost + low + (place - cell) * (high - low))


class ReferencePath(NamedTuple):
    """One run by step: the supply's branches, the traffic's chances, and what happened."""

    supply: Branches
    traffic_chances: FloatArray  # [outcome]
    outcome: IntArray


@inlined
def _mean_price(values: Values, path: ReferencePath, step: int, bits: float) -> float:
    """The mean over the step's outcomes of V's fall across the cell that is centred on `bits`."""
    fall, supply = 0.0, path.supply
    for branch in range(supply.chances.shape[1]):
        if supply.chances[step, branch] == 0:
            continue
        successor = supply.successors[step, branch]
        low = bits + supply.inflow_bits[step, branch] - values.cell_bits / 2
        for outcome in range(len(path.traffic_chances)):
            chance = supply.chances[step, branch] * path.traffic_chances[outcome]
            if chance > 0:
                fall += chance * _step_cost(values, successor, outcome, low)
                fall -= chance * _step_cost(values, successor, outcome, low + values.cell_bits)
    return fall / values.cell_bits


@inlined
def _level_at(values: Values, path: ReferencePath, step: int, price: float, guess: float) -> float:
    """The store level at which the mean price is `price`, searched for outwards from `guess`.

    Holding the mean price steady, unless the store is full or empty, is what makes the bound
    tight: any other drift would pay for storing or spending a whole store of key.
    """
    top, near = (values.cost_to_go.shape[1] - 1) * values.cell_bits, guess
    near_miss = _mean_price(values, path, step, near) - price
    stride = values.cell_bits if near_miss > 0 else -values.cell_bits
    while True:
        if abs(near_miss) <= 1e-7 * price or near == (top if stride > 0 else 0.0):
            return near
        far = min(top, max(0.0, near + stride))
        far_miss = _mean_price(values, path, step, far) - price
        if far_miss * near_miss <= 0:
            break
        near, near_miss, stride = far, far_miss, 3 * stride
    while abs(far - near) > values.cell_bits / 2:
        middle = (near + far) / 2
        miss = _mean_price(values, path, step, middle) - price
        if miss * near_miss > 0:
            near, near_miss = middle, miss
        else:
            far, far_miss = middle, miss
    return near + (far - near) * near_miss / (near_miss - far_miss)


@kernel
def follow_prices(
    values: Values, path: ReferencePath, start_bits: float, modes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The price q of each step, and by step the surprise in q, in V + q K, and in each class's
    cost of a message at q. A surprise is the value less its exact mean over the step's outcomes.

    `modes[c, m]` holds the fixed cost and the bits of each way in which a message can leave.
    """
    supply, steps, classes = path.supply, len(path.outcome), len(modes)
    prices, surprises = np.zeros(steps), np.zeros((steps, 2 + classes))
    level, found = start_bits, np.zeros(2 + classes)
    for step in range(steps):
        if step:
            level = _level_at(values, path, step, prices[step - 1], level)
        for branch in range(supply.chances.shape[1]):
            successor = supply.successors[step, branch]
            bits = level + supply.inflow_bits[step, branch]
            for outcome in range(len(path.traffic_chances)):
                happened = branch == supply.taken[step] and outcome == path.outcome[step]
                chance = supply.chances[step, branch] * path.traffic_chances[outcome]
                if chance == 0 and not happened:
                    continue
                low = _step_cost(values, successor, outcome, bits - values.cell_bits / 2)
                high = _step_cost(values, successor, outcome, bits + values.cell_bits / 2)
                price = max(0.0, (low - high) / values.cell_bits)
                found[0], found[1] = price, (low + high) / 2 + price * level
                for c in range(classes):
                    found[2 + c] = np.inf
                    for mode in range(modes.shape[1]):
                        cost = modes[c, mode, 0] + price * modes[c, mode, 1]
                        found[2 + c] = min(found[2 + c], cost)
                for part in range(len(found)):
                    surprises[step, part] += (happened - chance) * found[part]
                if happened:
                    prices[step] = price
    return prices, surprises
