"""What an agent sees of a slot, once its key has appeared."""

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.limits import MAX_BITS, MAX_MESSAGES_PER_SLOT
from lyapunov_qkd.scenario.model import Scenario

Vector = NDArray[np.float32]
_BY_CLASS = ("queue", "expiring", "oldest_age", "virtual_queue")
_BY_LINK = ("store_bits", "fresh_bits")


def observation_limits(scenario: Scenario) -> dict[str, float]:
    """Each entry's name, in order, with a value that it cannot pass."""
    table, network = scenario.table, scenario.network
    most = float(MAX_MESSAGES_PER_SLOT)
    by_class = most * table.horizon, most, table.horizon, most * scenario.slots
    by_link = network.capacity_bits, MAX_BITS
    return {
        f"{kind}.{name}": float(limit)
        for kinds, names, limits in (
            (_BY_CLASS, table.names, by_class),
            (_BY_LINK, network.names, by_link),
        )
        for kind, each in zip(kinds, limits, strict=True)
        for name, limit in zip(names, np.full(len(names), each), strict=True)
    }


def observe(slot: Slot) -> Vector:
    size = len(_BY_CLASS) * len(slot.queue) + len(_BY_LINK) * len(slot.link_store_bits)
    observation = np.empty(size, np.float32)
    _fill(slot, observation)
    return observation


@inlined
def _fill(slot: Slot, observation: Vector) -> None:
    classes, links = slot.classes, slot.links
    for c in range(classes):
        observation[c] = slot.queue[c]
        observation[classes + c] = slot.expiring(c)
        observation[2 * classes + c] = slot.oldest_age(c)
        observation[3 * classes + c] = slot.virtual_queue[c]
    for link in range(links):
        observation[4 * classes + link] = slot.link_store_bits[link]
        observation[4 * classes + links + link] = slot.link_fresh_bits[link]
