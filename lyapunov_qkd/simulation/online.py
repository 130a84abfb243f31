"""Driving a scheduler one slot at a time, from one's own loop, with the simulator's code."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.engine.state import checkpoint
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.limits import MAX_BITS, MAX_MESSAGES_PER_SLOT
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import ClassTable
from lyapunov_qkd.scenario.network import Network
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.registry import Policy, check_scheduler_settings, get_scheduler
from lyapunov_qkd.schedulers.working_store import for_the_long_run
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.metrics import Metrics, measure

Counts = Mapping[str, int] | Sequence[int] | np.ndarray[Any, Any]
_MOST_TOTAL_BITS = 2**62


@dataclass(frozen=True, eq=False)
class Service:
    """What `OnlineScheduler.send` decided in one slot.

    Messages leave each queue oldest first, in the order of these counts.

    Attributes
    ----------
    slot : int
        The slot's number, from 0.
    sent_otp, sent_aes : ndarray of int
        Messages to send with the pad and with AES, by class.
    dropped, expired : ndarray of int
        Messages that the scheduler gave up, and those whose deadline passed, by class.
    spent_bits : int
        The key spent, over all links.
    route_otp, route_aes : ndarray of int
        The messages sent, by route. With one link, each class has one route.

    See Also
    --------
    OnlineScheduler
    """

    slot: int
    sent_otp: IntArray
    sent_aes: IntArray
    dropped: IntArray
    expired: IntArray
    spent_bits: int
    route_otp: IntArray
    route_aes: IntArray


@dataclass(frozen=True, eq=False)
class Decision(Service):
    """What `OnlineScheduler.step` decided in one slot: a `Service`, and the refusals.

    Attributes
    ----------
    refused : ndarray of int
        How many of the slot's arrivals were turned away, by class.

    See Also
    --------
    OnlineScheduler
    """

    refused: IntArray


class OnlineScheduler:
    """A scheduler that your own loop drives, one slot at a time.

    It keeps the queues' ages and the key store, while the caller keeps the messages. In each slot
    call `send` and then `admit`, or `step` for both. There is no last slot.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        Gives the classes and the key store. The caller supplies the arrivals and the key.
    policy : str, Scheduler or type, default "dpp"
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    trace : Trace, optional
        The run that a scheduler may look ahead in. Only one that is not causal needs it.
    **parameters
        The scheduler's parameters, such as ``V=100``.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> online = lq.OnlineScheduler("tiny", "priority")
    >>> _ = online.step(fresh_bits=0, arrivals={"Urgent": 1})
    >>> online.step(fresh_bits=0, arrivals={}).sent_otp, online.store_bits
    (array([1, 0]), 4)
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        policy: Policy = "dpp",
        *,
        trace: Trace | None = None,
        **parameters: Any,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self._scheduler = get_scheduler(policy, **parameters)
        check_scheduler_settings(self.scenario)
        self._driver = Driver(self.scenario, self._scheduler, trace, open_ended=True)
        self._engine, self._network = self._driver.engine, self.scenario.network
        self._first = checkpoint(self._engine)
        self._due: str | None = "send"
        self.parameters: Mapping[str, Any] = self._driver.parameters

    @property
    def slot(self) -> int:
        """The number of the slot that is open, or that opens next."""
        return int(self._engine["t"])

    @property
    def store_bits(self) -> int:
        """K; on a network, the sum over links."""
        return int(self._engine["store_bits"])

    @property
    def link_store_bits(self) -> IntArray:
        """K, by link."""
        return self._copy("link_store_bits")  # type: ignore[no-any-return]

    @property
    def queue(self) -> IntArray:
        """Q, in messages, by class."""
        return self._copy("queue")  # type: ignore[no-any-return]

    @property
    def virtual_queue(self) -> FloatArray:
        """U, the quota's debt, in messages, by class."""
        return self._copy("virtual_queue")  # type: ignore[no-any-return]

    @property
    def gauges(self) -> dict[str, float]:
        """The scheduler's own readings, by name."""
        names = self._driver.scheduler.gauges
        return dict(zip(names, self._engine["gauges"].tolist(), strict=True))

    def send(self, fresh_bits: int | Counts, store_bits: int | Counts | None = None) -> Service:
        """Open a slot in which `fresh_bits` of key appear, and serve it.

        `store_bits` is the key manager's own level before the fresh key, and replaces ours. In the
        metrics, a rise counts as key generated and a fall as overflow.

        On a network both are given by link name or in link order. A link that is left out has no
        fresh key, and keeps its level.
        """
        network, fresh = self._network, self._by_link(fresh_bits, "fresh_bits", 0)
        levels = None if store_bits is None else self._levels(store_bits)
        if self._engine["total_link_generated_bits"].max() + max(fresh) > _MOST_TOTAL_BITS:
            raise InputError("the key generated would pass 2^62 bits; count key in larger units")
        with self._turn("send", then="admit"):
            if self.slot == self.scenario.slots:
                self._plan_for_no_end()
            if levels is not None:
                self._driver.correct_stores(levels)
            waiting = self.queue
            self._driver.decide_service(read_only(np.array([fresh], np.int64)), 0)
            by_route = self._by_route("otp"), self._by_route("aes")
            dropped = self._copy("drop")
            self._driver.serve()
        otp, aes = (read_only(np.add.reduceat(n, network.first_route[:-1])) for n in by_route)
        expired = read_only(waiting - otp - aes - dropped - self._engine["queue"])
        spent_bits = int(self._engine["_link_spending_bits"].sum())
        return Service(self.slot, otp, aes, dropped, expired, spent_bits, *by_route)

    def admit(self, arrivals: Counts) -> IntArray:
        """Close the slot with its arrivals, by class name or in class order.

        Returns how many of each class are refused. The others can be sent from the next slot on.
        """
        row = self._row(arrivals)
        with self._turn("admit", then="send"):
            self._driver.decide_admission(row, 0)
            refused: IntArray = self._copy("refuse")
            self._driver.close_slot()
        return refused

    def step(
        self, fresh_bits: int | Counts, arrivals: Counts, store_bits: int | Counts | None = None
    ) -> Decision:
        """One whole slot. Bad input changes nothing."""
        counts = self._row(arrivals)[0]
        service = self.send(fresh_bits, store_bits)
        return Decision(**vars(service), refused=self.admit(counts))

    def metrics(self) -> Metrics:
        """The metrics of the slots so far."""
        if self._due != "send" or self.slot == 0:
            raise InputError("metrics need whole slots: call `admit` or `step` first")
        last = checkpoint(self._engine)
        return measure(self.scenario, last.tally, self._first, last)

    def _plan_for_no_end(self) -> None:
        """The loop has outlasted `duration_s`, so it may meet droughts that such a run cannot."""
        endless = for_the_long_run(self._scheduler, self.scenario)
        if endless is not self._scheduler:
            old, new = (vars(each.prepared(self.scenario)) for each in (self._scheduler, endless))
            changed = {k: v for k, v in new.items() if not np.array_equal(v, old.get(k, ()))}
            self._driver.update_scheduler(changed)
            self.parameters = {k: changed.get(k, v) for k, v in self.parameters.items()}

    @contextmanager
    def _turn(self, method: str, then: str) -> Iterator[None]:
        if self._due is None:
            raise InputError(
                f"the scheduler failed in slot {self.slot} and cannot go on; make a new one"
            )
        if self._due != method:
            raise InputError(
                f"slot {self.slot}: call `{self._due}` next, not `{method}`; "
                "each slot is `send(fresh_bits)` and then `admit(arrivals)`"
            )
        self._due = None
        yield
        self._due = then

    def _by_link(self, given: Any, what: str, others: ArrayLike) -> list[int]:
        if len(self._network) == 1:
            return [_whole(given, what, MAX_BITS)]
        return _counts(given, what, self._network, MAX_BITS, others)

    def _levels(self, store_bits: Any) -> IntArray:
        levels = np.array(self._by_link(store_bits, "store_bits", self.link_store_bits))
        capacities = self._engine["link_capacity_bits"]
        for link in np.flatnonzero(levels > capacities):
            of = f" of {self._network.names[link]}" if len(levels) > 1 else ""
            raise InputError(
                f"store_bits{of} = {levels[link]:,} is more than the store's {capacities[link]:,}; "
                "set the scenario's capacity_bits to the key manager's"
            )
        return levels

    def _copy(self, name: str) -> Any:
        return read_only(self._engine[name].copy())

    def _by_route(self, mode: str) -> IntArray:
        counts: IntArray = self._engine[f"route_{mode}"].copy()
        if len(self._network) > 1:
            counts[self._network.first_route[:-1]] += self._engine[f"send_{mode}"]
        return read_only(counts)

    def _row(self, arrivals: Any) -> Any:
        row = _counts(arrivals, "arrivals", self.scenario.table, MAX_MESSAGES_PER_SLOT, 0)
        return read_only(np.array([row], np.int32))


def _counts(
    given: Any, what: str, table: ClassTable | Network, most: int, others: ArrayLike
) -> list[int]:
    """A name that a mapping leaves out has its count in `others`."""
    names, counts = table.names, np.full(len(table), others).tolist()
    if hasattr(given, "items"):  # a pandas row goes by its labels too
        for name, count in given.items():
            counts[table.index(name)] = count
    elif (isinstance(given, list | tuple) or np.ndim(given) == 1) and len(given) == len(names):
        counts = list(given)
    else:
        raise InputError(
            f"{what} = {given!r}: give one count for each of {', '.join(names)}, or a dict by name"
        )
    return [_whole(n, f"{what} of {name}", most) for name, n in zip(names, counts, strict=True)]


def _whole(value: Any, name: str, most: int) -> int:
    number: Any = value if isinstance(value, Real) and not isinstance(value, bool) else -1
    if not 0 <= number <= most or number % 1:
        raise InputError(f"{name} = {value!r}: give a whole number from 0 to {most:,}")
    return int(number)
