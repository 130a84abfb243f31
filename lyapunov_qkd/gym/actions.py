"""An agent's action, and the rule that cuts it down to a legal decision.

`shares` is the action with a place for every mode: the pad by route, AES by route, drops by class
and refusals by class. The action leaves out AES on the routes of classes that have no such mode.
"""

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.budgets import send_on
from lyapunov_qkd.simulation.simulator import Run

Vector = NDArray[np.float32]


def action_places(scenario: Scenario) -> IntArray:
    """Where each entry of an action stands in `shares`."""
    table, owners = scenario.table, scenario.network.route_class
    offered = np.ones(2 * (len(owners) + len(table)), bool)
    offered[len(owners) : 2 * len(owners)] = table.aes_bits[owners] > 0
    return np.flatnonzero(offered)


def action_names(scenario: Scenario) -> tuple[str, ...]:
    network, classes = scenario.network, scenario.table.names
    routes = [
        f"{classes[c]} via {network.route_name(route)}" if scenario.is_network else classes[c]
        for route, c in enumerate(network.route_class)
    ]
    modes = {"send_otp": routes, "send_aes": routes, "drop": classes, "refuse": classes}
    names = [f"{mode}.{name}" for mode, owners in modes.items() for name in owners]
    return tuple(names[place] for place in action_places(scenario))


@inlined
def _count(share: float, whole: int) -> int:
    """The nearest number of messages; a half goes up."""
    return int(min(1.0, max(0.0, share)) * whole + 0.5)


@inlined
def send_shares(slot: Slot, shares: FloatArray) -> None:
    """Class by class: the pad on each route, AES on each route, then drops, each as far as the
    messages and the key that are left allow."""
    routes = len(slot.route_class)
    for c in range(slot.classes):
        waiting = left = slot.queue[c]
        for mode in range(2 if slot.aes_bits[c] else 1):
            for route in range(slot.first_route[c], slot.first_route[c + 1]):
                wanted = min(left, _count(shares[mode * routes + route], waiting))
                left -= send_on(slot, route, wanted, mode == 1)
        slot.drop[c] = min(left, _count(shares[2 * routes + c], waiting))


@inlined
def refuse_shares(slot: Slot, shares: FloatArray) -> None:
    for c in range(slot.classes):
        slot.refuse[c] = _count(shares[len(shares) - slot.classes + c], slot.arrivals[c])


def actions_of(run: Run) -> Vector:
    """The actions that repeat a recorded run, one slot to a step.

    Parameters
    ----------
    run : Run
        A run of any scheduler, from `simulate` with ``record=True``.

    Returns
    -------
    numpy.ndarray
        One action for each slot. They give the run's decisions exactly while its queues and
        arrivals stay below 8 million messages, which 32-bit shares can tell apart.

    Examples
    --------
    >>> from lyapunov_qkd import simulate
    >>> from lyapunov_qkd.gym import actions_of
    >>> actions_of(simulate("tiny", "priority", record=True)).shape
    (36000, 6)
    """
    if run.unbounded_key:
        raise InputError(f"{run.policy} spends key that the store lacks, so no actions repeat it")
    history, scenario = run.history, run.scenario
    otp = history.sent_otp if history.route_otp is None else history.route_otp
    aes = history.sent_aes if history.route_aes is None else history.route_aes
    waiting = history.queue[:, scenario.network.route_class]
    counts = np.hstack([otp, aes, history.dropped, history.refused])
    wholes = np.hstack([waiting, waiting, history.queue, history.trace.arrivals])
    shares: FloatArray = counts / np.maximum(wholes, 1)
    return shares[:, action_places(scenario)].astype(np.float32)
