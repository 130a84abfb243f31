"""A trace: one run's arrivals A_c(t) and key supply G(t), fixed before any scheduler acts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.limits import MAX_BITS, MAX_MESSAGES_PER_SLOT
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Counts, Frame, Process, Streams, shared
from lyapunov_qkd.scenario.site_traffic import arrival_streams, frame_of, whole_fleet
from lyapunov_qkd.scenario.supply import Regimes, RegimeSpan
from lyapunov_qkd.scenario.traffic import Fault, FaultBursts


@dataclass(frozen=True, eq=False)
class Trace:
    """One run's arrivals and key supply, which are fixed before any scheduler acts.

    `make_trace` draws one, and `from_arrays` takes your own.

    Attributes
    ----------
    scenario : Scenario
        Gives the classes and the key store.
    seed : int or None
        The seed that it was drawn from. None for given arrays.
    arrivals : ndarray of int
        A, in messages, by slot and class.
    supply_bits : ndarray of int
        G, by slot. On a network it is by slot and link.
    regimes : tuple of RegimeSpan
        The supply's regimes. On a network each link has its own, which `regimes_of` gives.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> trace = lq.Trace.from_arrays("tiny", arrivals=[[1, 1], [0, 0]], supply_bits=[0, 0])
    >>> lq.simulate(trace, "priority").keys.spent_bits
    5
    """

    scenario: Scenario
    seed: int | None
    arrivals: NDArray[np.int32]
    supply_bits: IntArray
    regimes: tuple[RegimeSpan, ...] = ()

    @property
    def slots(self) -> int:
        """The number of slots."""
        return len(self.supply_bits)

    @property
    def link_supply_bits(self) -> IntArray:
        """G by slot and link, for one link too."""
        return self.supply_bits.reshape(self.slots, -1)

    def store_limit_bits(self) -> IntArray:
        """[t, link]: the most that K(t+1) can be. That is K_max, or the key of the last N slots."""
        network, supply = self.scenario.first_network, self.link_supply_bits
        limit = np.broadcast_to(network.capacity_bits, supply.shape).copy()
        for link in np.flatnonzero(network.lifetime_slots):
            made = np.append(network.initial_bits[link], supply[:, link]).cumsum()
            lifetime = min(network.lifetime_slots[link], len(made))
            made[lifetime:] = made[lifetime:] - made[: len(made) - lifetime]
            limit[:, link] = np.minimum(limit[:, link], made[1:])
        return limit

    def regimes_of(self, link: int) -> tuple[RegimeSpan, ...]:
        """The regimes of one link's supply; none for a network's given arrays."""
        if not self.scenario.is_network:
            return self.regimes
        return () if self.seed is None else _regimes(self.scenario, self.seed, link)

    @classmethod
    def from_arrays(
        cls, scenario: ScenarioLike, arrivals: ArrayLike, supply_bits: ArrayLike
    ) -> "Trace":
        """A trace of one's own, of any length; the scenario gives the classes and the store."""
        scenario = load_scenario(scenario)
        messages = _whole(arrivals, "arrivals", MAX_MESSAGES_PER_SLOT)
        supply = _whole(supply_bits, "supply_bits", MAX_BITS)
        links = len(scenario.stores)
        if not supply.ndim or supply.shape[1:] != (links,) * (links > 1) or not len(supply):
            each = f"slot and each of the {links} links" if links > 1 else "slot"
            raise InputError(f"supply_bits needs one number for each {each}, and at least one slot")
        if messages.shape != (shape := (len(supply), len(scenario.classes))):
            raise InputError(f"arrivals has shape {messages.shape}; (slots, classes) is {shape}")
        demand_bits = messages.sum(axis=0, dtype=np.float64) @ scenario.table.otp_bits
        if max(supply.sum(dtype=np.float64), demand_bits) > MAX_BITS:
            raise InputError("the trace's total passes 2^53 bits; count key in larger units")
        return cls(
            scenario,
            None,
            read_only(messages.astype(np.int32, order="C")),
            read_only(supply.astype(np.int64, order="C")),
        )

    def window(self, start: int, stop: int, initial_bits: ArrayLike | None = None) -> "Trace":
        """Slots [start, stop) as a run of their own, which begins with empty queues.

        On a network, `initial_bits` is by link.
        """
        if not 0 <= start < stop <= self.slots:
            raise InputError(f"slots {start} to {stop} are not within 0 to {self.slots}")
        scenario = self.scenario
        if initial_bits is not None:
            scenario = scenario.with_stores(initial_bits=initial_bits)
        regimes = tuple(
            RegimeSpan(span.regime, max(span.start, start) - start, min(span.stop, stop) - start)
            for span in self.regimes
            if span.start < stop and span.stop > start
        )
        part = slice(start, stop)
        return Trace(scenario, None, self.arrivals[part], self.supply_bits[part], regimes)

    def faults(self, class_name: str) -> tuple[Fault, ...]:
        """The faults behind a class's arrivals; none unless they are fault bursts."""
        process = self.scenario.classes[self.scenario.table.index(class_name)].arrivals
        bursts, frame = whole_fleet(process), frame_of(process, self.scenario.frame)
        if self.seed is None or not isinstance(bursts, FaultBursts):
            return ()
        return bursts.faults(frame, arrival_streams(self.seed, class_name))

    def terminals(self, class_name: str, start: int = 0, stop: int | None = None) -> IntArray:
        """The terminal of each message that arrives in slots [start, stop), in queue order.

        A slot's messages queue in random order, so partial service favours no terminal.
        Arrivals that name no terminal get one at random.
        """
        index, frame = self.scenario.table.index(class_name), self.scenario.frame
        process, stop = self.scenario.classes[index].arrivals, self.slots if stop is None else stop
        streams = arrival_streams(self.seed or 0, self.scenario.classes[index].whole_name)
        if self.seed is not None:
            found = _terminals(process, frame, streams, start, stop, log_version(process))
            return found.astype(np.int64)
        draws = _queue_draws(self.arrivals[:, index], streams, start, stop)
        own = frame_of(process, frame).senders
        return own[(draws * len(own)).astype(np.int64)]


@shared
def _terminals(
    process: Process, frame: Frame, streams: Streams, start: int, stop: int, version: object
) -> Counts:
    counts = _sample(process, frame, streams)
    draws = _queue_draws(counts, streams, start, stop)
    if (senders := process.senders(frame, streams, start, stop)) is None:
        own = frame_of(process, frame).senders
        return _narrow(own)[(draws * len(own)).astype(np.int64)]
    # One integer key, slot above draw, sorts much faster than the two keys apart.
    slots = np.repeat(np.arange(len(counts[start:stop])) << 35, counts[start:stop].astype(np.int64))
    return _narrow(senders)[np.argsort(slots | (draws * 2**35).astype(np.int64))]


def _queue_draws(counts: Counts, streams: Streams, start: int, stop: int) -> FloatArray:
    earlier, here = (int(part.sum(dtype=np.int64)) for part in (counts[:start], counts[start:stop]))
    return streams("queue order", skip=earlier).random(here)


def _sample(process: Process, frame: Frame, streams: Streams) -> Counts:
    """Drawn once for all the scenarios that have this process, whatever else they change."""
    return shared.get(
        _key(process, frame, streams), lambda: _narrow(process.sample(frame, streams))
    )


def _stream(process: Process, frame: Frame, streams: Streams) -> Iterator[Counts]:
    """Likewise. Its generator catches up only when it comes to a frame that has not been kept."""
    key, frames = _key(process, frame, streams), enumerate(process.stream(frame, streams))

    def draw(wanted: int) -> Counts:
        return _narrow(next(counts for number, counts in frames if number == wanted))

    return (shared.get((key, number), partial(draw, number)) for number in count())


def _key(process: Process, frame: Frame, streams: Streams) -> object:
    return process, frame, streams if process.follows_seed else None, log_version(process)


def _narrow(counts: Counts) -> Counts:
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


def log_version(process: Process) -> tuple[int, int] | None:
    """What changes with the file behind a process; None if it has no file."""
    whole = whole_fleet(process)
    return whole.file_version() if isinstance(whole, LogArrivals | LogSupply) else None


def make_trace(scenario: ScenarioLike, seed: int = 0) -> Trace:
    """Draw the arrivals and the key supply of one run.

    Each process has random streams of its own, found from the seed and from its class's name. So a
    change to one class leaves the others' traffic alone.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    seed : int, default 0
        A whole number, 0 or more. It gives the same trace in every command and for every scheduler.

    Returns
    -------
    Trace
        The arrivals in messages and the supply in bits, by slot.

    Examples
    --------
    >>> from lyapunov_qkd import make_trace
    >>> make_trace("tiny", seed=3).arrivals.shape
    (36000, 2)
    """
    scenario = load_scenario(scenario)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed = {seed!r}: give a whole number, 0 or more")
    return draw_trace(scenario, int(seed))


def draw_trace(scenario: Scenario, seed: int, keep_supply: bool = True) -> Trace:
    """A supply that will not be needed again is not kept, since it would crowd out the traffic."""
    return Trace(
        scenario,
        seed,
        draw_arrivals(scenario, seed),
        draw_supply(scenario, seed, keep=keep_supply),
        () if scenario.is_network else _regimes(scenario, seed, 0),
    )


def draw_arrivals(scenario: Scenario, seed: int, frame: Frame | None = None) -> NDArray[np.int32]:
    """A(t) of the scenario's trace for `seed`. A `frame` gives it another length."""
    frame, classes = frame or scenario.frame, scenario.classes
    traffic = (_sample(c.arrivals, frame, arrival_streams(seed, c.whole_name)) for c in classes)
    return _as_columns(traffic, frame.slots, len(classes))


def draw_supply(
    scenario: Scenario, seed: int, frame: Frame | None = None, keep: bool = True
) -> IntArray:
    """G(t), likewise."""
    frame, stores = frame or scenario.frame, enumerate(scenario.stores)
    draw = _sample if keep else lambda process, *where: process.sample(*where)
    links = (draw(keys.supply, frame, link_streams(scenario, seed, n)) for n, keys in stores)
    return _by_link(scenario, links, 0, frame.slots)


def stream_trace(scenario: Scenario, seed: int, frame: Frame) -> Iterator[Trace]:
    """The seed's run without end, a frame at a time. It begins as `make_trace` does."""
    classes = scenario.classes
    traffic = [_stream(c.arrivals, frame, arrival_streams(seed, c.whole_name)) for c in classes]
    stores = enumerate(scenario.stores)
    links = [_stream(keys.supply, frame, link_streams(scenario, seed, n)) for n, keys in stores]
    for start, stop in frame.chunks():
        arrivals = _as_columns(map(next, traffic), frame.slots, len(traffic))
        yield Trace(scenario, None, arrivals, _by_link(scenario, map(next, links), start, stop))


def _by_link(scenario: Scenario, links: Iterable[Counts], start: int, stop: int) -> IntArray:
    """G in slots [start, stop), with none while a link is cut off."""
    bits = np.empty((stop - start, len(scenario.stores)), np.int64)
    for link, (keys, drawn_bits) in enumerate(zip(scenario.stores, links, strict=True)):
        bits[:, link] = drawn_bits
        if keys.cut_off_s is not None:
            ends = scenario.frame.slot_of(np.minimum(keys.cut_off_s, stop * scenario.slot_s))
            bits[slice(*(ends - start).clip(min=0)), link] = 0
    return read_only(bits if scenario.is_network else bits.ravel())


def _regimes(scenario: Scenario, seed: int, link: int) -> tuple[RegimeSpan, ...]:
    supply, streams = scenario.stores[link].supply, link_streams(scenario, seed, link)
    return supply.spans(scenario.frame, streams) if isinstance(supply, Regimes) else ()


def _as_columns(traffic: Iterable[Counts], slots: int, classes: int) -> NDArray[np.int32]:
    arrivals = np.empty((slots, classes), np.int32)
    for index, counts in enumerate(traffic):
        arrivals[:, index] = counts
    return read_only(arrivals)


def as_trace(source: ScenarioLike | Trace, seed: int = 0) -> Trace:
    """The trace itself, or the scenario's trace for `seed`."""
    return source if isinstance(source, Trace) else make_trace(source, seed)


def supply_streams(seed: int) -> Streams:
    return Streams(seed, "supply")


def link_streams(scenario: Scenario, seed: int, link: int) -> Streams:
    """A link's streams follow its name, so adding another link does not change its key."""
    if not scenario.is_network:
        return supply_streams(seed)
    return Streams(seed, f"supply of {scenario.link_names[link]}")


def _whole(values: ArrayLike, name: str, most: int) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not np.all((array >= 0) & (array <= most)):
        raise InputError(f"{name} must be numbers from 0 to {most:,}")
    if array.dtype.kind == "f" and np.any(array % 1):
        raise InputError(f"{name} must be whole numbers")
    return array
