"""What a scheduler sees of one slot, and where it writes its decision."""

from typing import TYPE_CHECKING, Any

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.engine.structs import Member, Struct, assignment_problem
from lyapunov_qkd.errors import IllegalDecisionError, OneLinkOnlyError

DECISIONS = ("send_otp", "send_aes", "drop", "refuse", "gauges")
# A scheduler's Markov chain leaves these out of its state unless the scheduler reads them.
WATCHED = ("t", "virtual_queue", "arrivals", "served")
ROUTE_DECISIONS = ("route_otp", "route_aes")
# A network has none of these. Each has a twin by link, whose name starts with `link_`.
ONE_STORE = (
    *("capacity_bits", "reserve_bits", "store_bits", "full_bits"),
    *("fresh_bits", "budget_bits", "noncritical_budget_bits"),
)
_WRITABLE = (*DECISIONS, *ROUTE_DECISIONS, "_link_spending_bits", "_link_noncritical_spending_bits")


class Slot:
    """What a scheduler sees of slot t, and where it writes its decision.

    `Scheduler.send` is called once G(t) is known, and `Scheduler.admit` once A(t) is. Between the
    two the slot is served, so `admit` sees K(t+1), U(t+1) and the queues without this slot's
    arrivals. Arrays are by class, in priority order, unless they are said to be by link, route or
    hop.

    The members by link and by route serve one link too. A scheduler that reads those of the single
    store, such as `store_bits`, is refused on a network.

    Attributes
    ----------
    t : int
        The slot's number, from 0.
    classes, links : int
        The number of classes, and of links.
    is_network : bool
        Whether there are several links.
    critical : ndarray of bool
        Whether the class may spend the reserve and this slot's fresh key.
    horizon : ndarray of int
        tau, the number of slots in which a message can be sent.
    otp_bits, aes_bits : ndarray of int
        The key for one message in each mode. `aes_bits` is 0 where the class has no AES mode.
    delay_weight, drop_weight, aes_penalty : ndarray of float
        lambda, mu and nu: a message's cost for a slot's wait, for a discard, and for AES.
    quota : ndarray of float
        theta, the least share to deliver.
    queue, virtual_queue : ndarray
        Q and the quota's debt U, in messages.
    arrivals, served : ndarray of int
        A and S, in messages: those of slot t in `admit`, and of slot t - 1 in `send`.
    capacity_bits, reserve_bits, store_bits, fresh_bits : int
        K_max, R, K and G(t).
    full_bits : int
        What a full store would hold now: K_max, or less if key has a lifetime.
    budget_bits, noncritical_budget_bits : int
        What all classes together may spend, K + G, and what the non-critical ones may, max(0, K -
        R).
    link_capacity_bits, link_reserve_bits, link_store_bits, link_fresh_bits : ndarray of int
        K_max, R, K and G(t), by link.
    link_full_bits, link_budget_bits, link_noncritical_budget_bits : ndarray of int
        A full store and the two budgets, by link.
    first_route, route_class : ndarray of int
        Class c has the routes ``range(first_route[c], first_route[c + 1])``, fewest hops first.
        `route_class` is each route's class.
    first_hop : ndarray of int
        Route r has the hops ``range(first_hop[r], first_hop[r + 1])``.
    hop_link, hop_otp_bits, hop_aes_bits : ndarray of int
        By hop: its link, and the key that one message spends there in each mode.
    send_otp, send_aes, drop, refuse : ndarray of int
        The decision, in messages, which is zero unless set. Service and drops take the oldest
        first, and on a network these sends take the class's first route.
    route_otp, route_aes : ndarray of int
        The messages to send, by route.
    gauges : ndarray of float
        The scheduler's own readings, one for each of `Scheduler.gauges`.

    See Also
    --------
    Scheduler, send_on
    """

    # The scenario.
    classes: int
    capacity_bits: int  # K_max
    reserve_bits: int  # R
    critical: BoolArray
    horizon: IntArray  # tau
    otp_bits: IntArray  # k
    aes_bits: IntArray  # 0 where the class has no AES mode
    aes_penalty: FloatArray  # nu
    delay_weight: FloatArray  # lambda
    drop_weight: FloatArray  # mu
    quota: FloatArray  # theta

    # The state.
    t: int
    store_bits: int  # K
    full_bits: int  # what a full store would hold now: K_max, or less if key has a lifetime
    fresh_bits: int  # G(t)
    budget_bits: int  # K(t) + G(t): what all classes together may spend in `send`
    noncritical_budget_bits: int  # max(0, K(t) - R): how much of it the non-critical ones may
    queue: IntArray  # Q
    virtual_queue: FloatArray  # U(t+1) = max(0, U(t) + theta A(t) - S(t))
    arrivals: IntArray  # A(t) in `admit`; A(t-1) in `send`
    served: IntArray  # S(t) in `admit`; S(t-1) in `send`

    # The decision: counts of messages, zero unless set. Service and drops take the oldest first.
    send_otp: IntArray
    send_aes: IntArray
    drop: IntArray
    refuse: IntArray
    gauges: FloatArray  # the scheduler's own readings, which a recorded run keeps

    # The stores, by link.
    links: int
    is_network: bool  # several links; compiled code leaves out the branch that is not taken
    link_capacity_bits: IntArray
    link_reserve_bits: IntArray
    link_store_bits: IntArray
    link_full_bits: IntArray
    link_fresh_bits: IntArray
    link_budget_bits: IntArray
    link_noncritical_budget_bits: IntArray

    # The routes, and the decision by route.
    first_route: IntArray
    route_class: IntArray
    first_hop: IntArray
    hop_link: IntArray
    hop_otp_bits: IntArray  # what one message spends on that link
    hop_aes_bits: IntArray
    route_otp: IntArray
    route_aes: IntArray
    _link_spending_bits: IntArray
    _link_noncritical_spending_bits: IntArray

    # Each class's queue is a ring of batches: the slot of arrival, and the number of the class's
    # messages admitted up to then. `_head` and `_tail` count batches; `_left` counts departures.
    _batch_slot: IntArray
    _batch_end: IntArray
    _ring_start: IntArray
    _ring_mask: IntArray
    _head: IntArray
    _tail: IntArray
    _left: IntArray
    if TYPE_CHECKING:
        _now: int  # `t` by another name, since asking for an age is not reading the clock

    def oldest_age(self, c: int) -> int:
        """The age of class c's oldest message, from 1 to tau; 0 if none waits."""
        if self.queue[c] == 0:
            return 0
        head = self._ring_start[c] + (self._head[c] & self._ring_mask[c])
        return int(self._now - self._batch_slot[head])

    def expiring(self, c: int) -> int:
        """How many of class c's messages are in their last slot."""
        head = self._ring_start[c] + (self._head[c] & self._ring_mask[c])
        if self.queue[c] == 0 or self._now - self._batch_slot[head] < self.horizon[c]:
            return 0
        return int(self._batch_end[head] - self._left[c])

    def aged_at_least(self, c: int, age: int) -> int:
        """How many of class c's messages have this age or more."""
        start, mask = self._ring_start[c], self._ring_mask[c]
        low, high = self._head[c], self._tail[c]
        while low < high:
            middle = (low + high) // 2
            if self._now - self._batch_slot[start + (middle & mask)] >= age:
                low = middle + 1
            else:
                high = middle
        if low == self._head[c]:
            return 0
        return int(self._batch_end[start + ((low - 1) & mask)] - self._left[c])

    def age_of(self, c: int, position: int) -> int:
        """The age of the message with `position` older ones before it; 0 past the queue's end."""
        if position >= self.queue[c]:
            return 0
        start, mask = self._ring_start[c], self._ring_mask[c]
        low, high = self._head[c], self._tail[c] - 1
        while low < high:
            middle = (low + high) // 2
            if self._batch_end[start + (middle & mask)] - self._left[c] > position:
                high = middle
            else:
                low = middle + 1
        return int(self._now - self._batch_slot[start + (low & mask)])

    def is_critical(self, c: int) -> bool:
        """`critical[c]`, for our own compiled helpers to check a class that a user gave them."""
        return bool(self.critical[c])


SLOT_METHODS = ("oldest_age", "expiring", "aged_at_least", "age_of", "is_critical")


def slot_members(engine: Struct, watch_store: bool = True) -> list[Member]:
    """The engine's members that a scheduler may see: no trace, and so no future."""
    members = engine.members
    flags = {name: members[f"has_read_{name}"].word for name in WATCHED}
    if watch_store:
        flags |= dict.fromkeys(ONE_STORE, members["has_read_one_store"].word)
    return [
        members[name]._replace(writable=name in _WRITABLE, read_flag=flags.get(name))
        for name in Slot.__annotations__
    ] + [members["t"]._replace(name="_now", writable=False)]


class PythonSlot(Slot):
    """The slot as plain Python sees it."""

    _members: dict[str, Member]

    def __init__(self, engine: Struct) -> None:
        members = {member.name: member for member in slot_members(engine)}
        hidden = ("is_network", *(ONE_STORE if engine["is_network"] else ()))
        numbers = [m for m in members.values() if not m.ndim and m.name not in hidden]
        vars(self).update(
            is_network=engine["is_network"],
            _members=members,
            _words=engine.words,
            _number_names=[member.name for member in numbers],
            _number_words=[member.word for member in numbers],
        )
        for member in members.values():
            if member.ndim:
                vars(self)[member.name] = array = engine[member.name].view()
                array.flags.writeable = member.writable

    def refresh(self) -> None:
        """Catch up with the engine. Arrays are shared with it; numbers are not."""
        own = vars(self)
        own.update(zip(own["_number_names"], own["_words"][own["_number_words"]].tolist()))  # noqa: B905

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ONE_STORE:
                raise OneLinkOnlyError(f"`slot.{name}`")
            raise AttributeError(f"a slot has no `{name}`", name=name, obj=self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._members:
            raise IllegalDecisionError(f"a slot has no `{name}`; set one of {', '.join(DECISIONS)}")
        raise IllegalDecisionError(f"slot {self.t}: {assignment_problem(self._members[name])}")
