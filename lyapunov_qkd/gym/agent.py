"""A policy of the environment as a scheduler."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.gym.actions import action_places, checked, refuse_shares, send_shares
from lyapunov_qkd.gym.observations import Vector, observe
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from lyapunov_qkd.spec import Whole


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
        self._shares[self._places] = checked(action, len(self._places))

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
