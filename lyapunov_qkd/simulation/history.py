"""A recorded run, slot by slot, and the fate of each message that follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray, read_only
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.trace import Trace

if TYPE_CHECKING:
    import pandas as pd

_BY_CLASS = ("queue", "virtual_queue", "sent_otp", "sent_aes", "dropped", "expired", "refused")


class Outcome(IntEnum):
    """How a message ended. Within a slot, messages leave a queue in this order.

    Attributes
    ----------
    SENT_OTP, SENT_AES
        It was sent with the one-time pad, or with AES.
    DROPPED
        The scheduler discarded it while it waited.
    EXPIRED
        Its deadline passed.
    REFUSED
        The scheduler turned it away on arrival.
    PENDING
        It still waited when the run ended.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> messages = lq.simulate("tiny", "priority", record=True).messages("Bulk")
    >>> int((messages.outcome == lq.Outcome.DROPPED).sum())
    0
    """

    SENT_OTP = 0
    SENT_AES = 1
    DROPPED = 2
    EXPIRED = 3
    REFUSED = 4
    PENDING = 5


@dataclass(frozen=True, eq=False)
class Messages:
    """The fate of one class's messages. Each array has an entry for each message, by arrival.

    Attributes
    ----------
    arrival_slot : ndarray of int
        The slot in which the message arrived.
    terminal : ndarray of int
        Its terminal, counted from 0.
    outcome : ndarray of int
        How it ended, as a value of `Outcome`.
    delivery_slot : ndarray of int
        The slot in which it was sent, or -1 if it never was.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> messages = lq.simulate("tiny", "priority", record=True).messages("Bulk")
    >>> int((messages.delivery_slot - messages.arrival_slot).max())  # the longest delay, in slots
    3
    """

    arrival_slot: IntArray
    terminal: IntArray
    outcome: NDArray[np.int8]  # values of `Outcome`
    delivery_slot: IntArray  # -1 unless sent


@dataclass(frozen=True, eq=False)
class History:
    """A recorded run, slot by slot. K, Q and U are as at the start of each slot.

    Attributes
    ----------
    trace : Trace
        The run's arrivals and key supply.
    store_bits : ndarray of int
        K, by slot. On a network it is by slot and link.
    queue : ndarray of int
        Q, in messages, by slot and class.
    virtual_queue : ndarray of float
        U, the quota's debt, in messages, by slot and class.
    sent_otp, sent_aes : ndarray of int
        Messages sent with the pad and with AES, by slot and class.
    dropped, expired, refused : ndarray of int
        Messages discarded in each of the three ways, by slot and class.
    gauges : mapping of str to ndarray
        The scheduler's own readings, by slot.
    route_otp, route_aes : ndarray of int or None
        On a network, the messages sent by slot and route. None for one link.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> history = lq.simulate("tiny", "priority", record=True).history
    >>> history.queue.shape, int(history.store_bits[0])
    ((36000, 2), 6)
    """

    trace: Trace
    store_bits: IntArray
    queue: IntArray
    virtual_queue: FloatArray
    sent_otp: IntArray
    sent_aes: IntArray
    dropped: IntArray
    expired: IntArray
    refused: IntArray
    gauges: Mapping[str, FloatArray]
    route_otp: IntArray | None = None
    route_aes: IntArray | None = None

    @property
    def time_s(self) -> FloatArray:
        """The time at which each slot starts."""
        return np.arange(self.trace.slots, dtype=np.float64) * self.trace.scenario.slot_s

    @property
    def served(self) -> IntArray:
        """S: the messages sent in either mode, by slot and class."""
        return self.sent_otp + self.sent_aes

    @property
    def discarded(self) -> IntArray:
        """D: the messages dropped, expired or refused, by slot and class."""
        return self.dropped + self.expired + self.refused

    @property
    def spent_bits(self) -> IntArray:
        """The key spent in each slot. On a network it is by slot and link."""
        return self.link_spent_bits.reshape(self.store_bits.shape)

    @property
    def link_spent_bits(self) -> IntArray:
        """By slot and link, for one link too."""
        return self.link_spending_bits(np.ones(self.queue.shape[1], np.bool_))

    def link_spending_bits(self, classes: BoolArray) -> IntArray:
        """By slot and link, what the chosen classes spent."""
        network = self.trace.scenario.network
        chosen = classes[network.route_class][:, None]
        otp = self.sent_otp if self.route_otp is None else self.route_otp
        aes = self.sent_aes if self.route_aes is None else self.route_aes
        return np.asarray(
            otp @ (network.key_use() * chosen) + aes @ (network.key_use(True) * chosen)
        )

    @property
    def link_store_bits(self) -> IntArray:
        """K by slot and link, for one link too."""
        return self.store_bits.reshape(self.trace.slots, -1)

    @property
    def cost(self) -> FloatArray:
        """Each slot's cost; J is its mean."""
        return self.trace.scenario.table.cost(self.queue, self.discarded, self.sent_aes)

    def table(self) -> "pd.DataFrame":
        """One row per slot, with columns such as `store_bits` and `Prot.queue`."""
        import pandas as pd

        columns: dict[str, Any] = {"time_s": self.time_s.round(9)}
        scenario = self.trace.scenario
        for link, link_name in enumerate(scenario.link_names):
            prefix = f"{link_name}." if scenario.is_network else ""
            columns[f"{prefix}supply_bits"] = self.trace.link_supply_bits[:, link]
            columns[f"{prefix}store_bits"] = self.link_store_bits[:, link]
        by_class = {"arrivals": self.trace.arrivals} | {n: getattr(self, n) for n in _BY_CLASS}
        for c, class_name in enumerate(self.trace.scenario.table.names):
            columns |= {f"{class_name}.{name}": array[:, c] for name, array in by_class.items()}
        return pd.DataFrame(columns | {f"gauge.{name}": v for name, v in self.gauges.items()})

    def messages(self, class_name: str, start: int = 0, stop: int | None = None) -> Messages:
        """The messages that arrive in slots [start, stop). Queues are first in, first out, so
        the n-th message admitted is the n-th to leave."""
        c = self.trace.scenario.table.index(class_name)
        start, stop, _ = slice(start, stop).indices(self.trace.slots)
        terminal = self.trace.terminals(class_name, start, stop)
        arrival_slot, delivery_slot = np.empty((2, len(terminal)), np.int64)
        outcome = np.empty(len(terminal), np.int8)
        if len(terminal) != self.trace.arrivals[start:stop, c].sum():
            raise InputError("the trace's arrivals are not its seed's; use Trace.from_arrays")
        layers = self.sent_otp, self.sent_aes, self.dropped, self.expired, self.refused
        fates = tuple(read_only(np.ascontiguousarray(layer).view()) for layer in layers)
        _follow(self.trace.arrivals, fates, c, start, stop, arrival_slot, outcome, delivery_slot)
        return Messages(arrival_slot, terminal, outcome, delivery_slot)


@kernel
def _follow(
    arrivals: NDArray[np.int32],
    fates: tuple[IntArray, ...],  # in the order of `Outcome`
    c: int,
    start: int,
    stop: int,
    arrival_slot: IntArray,
    outcome: NDArray[np.int8],
    delivery_slot: IntArray,
) -> None:
    """Fill the last three arrays. Exit `way` of slot `t` has room for `room` more messages."""
    exits, refused, room = fates[:-1], fates[-1], 0
    for slot in range(start):  # those that still wait at `start` leave first
        room -= arrivals[slot, c]
        for fate in fates:
            room += fate[slot, c]
    n, t, way = 0, start - 1, len(exits) - 1
    for slot in range(start, stop):
        if room == 0 and t < slot:  # every earlier message has left, so those exits are empty
            t, way = slot, len(exits) - 1
        for place in range(arrivals[slot, c]):
            arrival_slot[n], outcome[n], delivery_slot[n] = slot, Outcome.REFUSED, -1
            if place < arrivals[slot, c] - refused[slot, c]:
                while room <= 0 and t < len(arrivals):
                    way = (way + 1) % len(exits)
                    t += way == 0
                    room += exits[way][t, c] if t < len(arrivals) else 0
                outcome[n] = way if room > 0 else Outcome.PENDING.value
                if outcome[n] <= Outcome.SENT_AES:
                    delivery_slot[n] = t
                room -= 1
            n += 1
