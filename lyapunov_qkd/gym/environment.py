"""The slot loop behind Gymnasium's interface."""

from collections.abc import Callable
from itertools import islice
from typing import Any, cast

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import IntArray, read_only
from lyapunov_qkd.engine.state import checkpoint
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.gym.actions import Vector, action_names
from lyapunov_qkd.gym.agent import Agent, HeldAction, observation_limits, observe
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.trace import Trace, make_trace, stream_trace
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.metrics import Metrics, measure
from lyapunov_qkd.simulation.seeds import FIRST_CHOOSING_SEED


class ScheduleEnv(gymnasium.Env[Vector, Vector]):
    """One run of a scenario as an episode, registered as ``lyapunov_qkd/Schedule-v0``.

    The reward is minus the cost of the step's slots, so an episode's return is -J times its
    slots. The quotas are not part of the reward.

    An action holds shares from 0 to 1: of each queue to send with the pad, to send with AES and
    to drop, and of each class's arrivals to refuse. A share becomes the nearest whole number of
    messages. The classes are then taken in priority order, and within each the pad, AES and drops
    in turn. Every count is cut to the messages that still wait and to the key that is left.

    Parameters
    ----------
    scenario : str, Path, mapping or Scenario, default "tiny"
        A preset's name, a scenario file or a scenario. Its duration is an episode's length.
    slots_per_step : int, default 1
        The number of slots for which each action holds. The last step may be shorter.
    render_mode : None
        There is nothing to render.

    Attributes
    ----------
    observation_names : tuple of str
        The entries of an observation. By class: `queue`, `expiring` and `virtual_queue` in
        messages, and `oldest_age` in slots. By link: `store_bits` and `fresh_bits`.
    action_names : tuple of str
        The entries of an action: `send_otp` and `send_aes` by route, `drop` and `refuse` by class.

    Examples
    --------
    >>> import gymnasium
    >>> import lyapunov_qkd.gym
    >>> env = gymnasium.make("lyapunov_qkd/Schedule-v0", scenario="tiny", slots_per_step=10)
    >>> observation, info = env.reset(seed=1000)
    >>> observation, reward, terminated, truncated, info = env.step([1, 1, 0, 0, 0, 0])
    >>> env.unwrapped.metrics().slots
    10
    """

    def __init__(
        self, scenario: ScenarioLike = "tiny", slots_per_step: int = 1, render_mode: None = None
    ) -> None:
        if render_mode is not None:  # on a TypeError, libraries try again without it
            raise TypeError(f"render_mode = {render_mode!r}: this environment draws nothing")
        self.scenario = load_scenario(scenario)
        self.slots_per_step: int = Agent(slots_per_step=slots_per_step).slots_per_step
        limits = observation_limits(self.scenario)
        self.observation_names, self.action_names = tuple(limits), action_names(self.scenario)
        most = np.array(list(limits.values()), np.float32)
        self.observation_space = gymnasium.spaces.Box(np.zeros_like(most), most.clip(min=1))
        self.action_space = gymnasium.spaces.Box(0, 1, (len(self.action_names),))
        self._table = self.scenario.table
        self._driver: Driver | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start the run that `simulate` has for this seed.

        Without a seed it draws one of 1000 or over, and ``info["seed"]`` says which.
        """
        if options:
            raise InputError(f"options = {options!r}: there are none; change the scenario instead")
        drawn = int(self.np_random.integers(FIRST_CHOOSING_SEED, 2**31))
        trace = make_trace(self.scenario, drawn if seed is None else seed)
        super().reset(seed=None if seed is None else trace.seed)
        self._trace, self._driver = trace, (driver := Driver(self.scenario, HeldAction(), trace))
        self._first, self._totals = checkpoint(driver.engine), _totals(driver)
        return self._observe(driver), {"seed": trace.seed}

    def step(self, action: ArrayLike) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Run the next slots. The end of the run truncates the episode; nothing terminates it.

        ``info["arrived"]`` and ``info["discarded"]`` count the step's messages by class.
        """
        driver = self._driver
        if driver is None or driver.engine["t"] == self._trace.slots:
            raise gymnasium.error.ResetNeeded("no episode is running; call `reset`")
        cast(HeldAction, driver.scheduler).hold(action)
        stop = min(driver.engine["t"] + self.slots_per_step, self._trace.slots)
        driver.run(self._trace, stop)
        before, self._totals = self._totals, _totals(driver)
        arrived, waiting, discarded, aes = self._totals - before
        reward = 0.0 - float(self._table.cost(waiting, discarded, aes))
        info = {"arrived": arrived, "discarded": discarded}
        return self._observe(driver), reward, False, stop == self._trace.slots, info

    def metrics(self) -> Metrics:
        """The metrics of the episode so far, as `simulate` measures them."""
        if self._driver is None or self._driver.engine["t"] == 0:
            raise InputError("metrics need whole slots: call `reset` and `step` first")
        last = checkpoint(self._driver.engine)
        return measure(self.scenario, last.tally, self._first, last)

    def as_scheduler(self, policy: Callable[[Vector], ArrayLike]) -> Agent:
        """A function from observation to action as a scheduler, with this environment's step."""
        return Agent(policy, slots_per_step=self.slots_per_step)

    def __getstate__(self) -> dict[str, Any]:
        """A copy goes on with the episode. The engine holds addresses, so its numbers travel."""
        if self._driver is None:
            return vars(self)
        engine = self._driver.engine
        numbers = {name: engine[name] for name in engine.members if not name.endswith("_address")}
        return vars(self) | {"_trace": self._trace.seed, "_driver": numbers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (numbers := state["_driver"]) is not None:
            self._trace = make_trace(self.scenario, state["_trace"])
            self._driver = Driver(self.scenario, HeldAction(), self._trace)
            engine = self._driver.engine
            for name, value in numbers.items():
                if name not in engine.arrays:
                    engine[name] = value
                elif engine[name].flags.writeable:
                    engine[name][...] = value

    def _observe(self, driver: Driver) -> Vector:
        t, trace = driver.engine["t"], self._trace
        driver.show_key(trace.link_supply_bits[t:] if t < trace.slots else _next_key(trace), 0)
        return observe(driver.slot)


def _next_key(trace: Trace) -> IntArray:
    """G of the slot after the run, since a learner bootstraps from the last observation. A
    measured log may have ended, so its last slot stands in."""
    scenario = trace.scenario
    _, after = islice(stream_trace(scenario, cast(int, trace.seed), scenario.frame), 2)
    measured = [isinstance(keys.supply, LogSupply) for keys in scenario.stores]
    return read_only(np.where(measured, trace.link_supply_bits[-1:], after.link_supply_bits[:1]))


def _totals(driver: Driver) -> IntArray:
    """By class: the messages so far that arrived, waited a slot, were discarded, and used AES."""
    total = driver.engine.arrays
    discarded = total["total_expired"] + total["total_dropped"] + total["total_refused"]
    return np.array((total["total_arrived"], total["total_waiting"], discarded, total["total_aes"]))
