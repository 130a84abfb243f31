"""Paying for messages out of a slot's key budgets: those of one store, or of a route's links."""

from lyapunov_qkd.engine.links import affordable, charge
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.jit import inlined


@inlined
def pay_for(
    slot: Slot, c: int, wanted: int, bits_each: int, budget: int, noncritical_budget: int
) -> tuple[int, int, int]:
    """How many of `wanted` messages of class c can be paid for, and the two budgets after that."""
    critical = slot.is_critical(c)
    limit = budget if critical else min(budget, noncritical_budget)
    if wanted * bits_each > limit:
        wanted = limit // bits_each if limit >= bits_each else 0
    bits = wanted * bits_each
    return wanted, budget - bits, noncritical_budget - (0 if critical else bits)


@inlined
def send_on(slot: Slot, route: int, wanted: int, aes: bool = False) -> int:
    """Send as many messages on a route as its links can still pay for in this slot.

    It adds them to the slot's decision, and knows what its earlier calls in this slot have spent.

    Parameters
    ----------
    slot : Slot
        The slot that the scheduler's `send` was given.
    route : int
        The route's number. Class c has the routes from ``slot.first_route[c]`` up to
        ``slot.first_route[c + 1]``, so with one link its route is c.
    wanted : int
        The most messages to send. That many must be waiting.
    aes : bool, default False
        Whether to use AES in place of the one-time pad.

    Returns
    -------
    int
        The number of messages sent.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> class InOrder(lq.Scheduler):
    ...     def send(self, slot):
    ...         for c in range(slot.classes):
    ...             lq.send_on(slot, slot.first_route[c], slot.queue[c])
    >>> short = {"extends": "tiny", "duration_s": 60}
    >>> lq.simulate(short, InOrder).cost == lq.simulate(short, "priority").cost
    True
    """
    if not 0 <= route < len(slot.route_class):
        raise IndexError("no such route: class c has range(first_route[c], first_route[c + 1])")
    count = affordable(slot, route, wanted, aes)
    if count:
        otp = 0 if aes else count
        slot.route_otp[route] += otp
        slot.route_aes[route] += count - otp
        charge(slot, route, otp, count - otp)
    return count


@inlined
def send_in_order(slot: Slot, c: int, wanted: int) -> int:
    """Send with the pad on class c's routes, fewest hops first. Returns how many."""
    sent, route = 0, slot.first_route[c]
    while sent < wanted and route < slot.first_route[c + 1]:
        sent += send_on(slot, route, wanted - sent, False)
        route += 1
    return sent
