"""What an agent sees of a slot, and a policy of the environment as a scheduler."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.gym.actions import Vector, action_places, refuse_shares, send_shares
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.limits import MAX_BITS, MAX_MESSAGES_PER_SLOT
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.spec import Whole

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


@compiled
class HeldAction(Scheduler):
    """Applies the action that it was last told to `hold`, in every slot."""

    _reads_links = True
    _places: IntArray
    _shares: FloatArray

    def prepared(self, scenario: Scenario) -> Self:
        """`setup` is left to subclasses."""
        ready = super().prepared(scenario)
        ready._places = action_places(scenario)
        ready._shares = np.zeros(ready._places[-1] + 1)
        return ready

    def hold(self, action: ArrayLike) -> None:
        size = len(self._places)
        try:
            entries = np.asarray(action, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"action = {action!r}: give {size} shares from 0 to 1") from None
        if entries.shape != (size,):
            raise InputError(f"the action has shape {entries.shape}, for {size} `action_names`")
        if np.isnan(entries).any():
            raise InputError(f"action = {entries}: a share is NaN")
        self._shares[self._places] = entries

    def send(self, slot: Slot) -> None:
        send_shares(slot, self._shares)

    def admit(self, slot: Slot) -> None:
        refuse_shares(slot, self._shares)


class Agent(HeldAction):
    """A policy of the environment as a scheduler, for `compare`, `explain` and the rest.

    It sees the environment's observations, and its actions are cut by the same rule. So on each
    seed a policy that draws no random numbers has exactly its cost in the environment.

    Parameters
    ----------
    policy : callable, optional
        Takes an observation and returns an action, both as in the environment without wrappers.
        A subclass can define the method ``act(self, observation)`` instead.
    slots_per_step : int, default 1
        The number of slots for which each action holds, as in the environment.

    Examples
    --------
    To send all that the key allows, and to drop and refuse nothing, is the rule of `priority`:

    >>> from lyapunov_qkd import load_scenario, simulate
    >>> from lyapunov_qkd.gym import Agent
    >>> short = load_scenario("tiny").override({"duration_s": 60})
    >>> greedy = Agent(lambda observation: [1, 1, 0, 0, 0, 0])
    >>> simulate(short, greedy).cost == simulate(short, "priority").cost
    True
    """

    name = "agent"
    _reads_links = True

    slots_per_step: Annotated[Whole, Field(ge=1)] = 1
    _slots_left = 0

    def __init__(
        self, policy: Callable[[Vector], ArrayLike] | None = None, **parameters: Any
    ) -> None:
        super().__init__(**parameters)
        if policy is not None and not callable(policy):
            raise InputError(f"policy = {policy!r}: give a function from observation to action")
        self.policy = policy

    def act(self, observation: Vector) -> ArrayLike:
        """The action for a step that begins with this observation."""
        if self.policy is None:
            raise InputError(f"{self.name} needs a policy, or a method `act(self, observation)`")
        return self.policy(observation)

    def send(self, slot: Slot) -> None:
        if self._slots_left == 0:
            self.hold(self.act(observe(slot)))
            self._slots_left = self.slots_per_step
        self._slots_left -= 1
        send_shares(slot, self._shares)

    def admit(self, slot: Slot) -> None:
        refuse_shares(slot, self._shares)
        if self._slots_left == 0:
            self._shares[:] = 0  # a spent action would multiply the states of the agent's chain
