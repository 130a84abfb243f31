"""Arrivals that come from terminals: periodic, batch, staggered, their tiers, and fault bursts.

Counts are drawn without listing messages, so a trace costs the same for any fleet size.
Which terminal sent which message is worked out on request, from streams of its own.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.limits import MAX_DRAWS, MAX_MESSAGES_PER_SLOT, MAX_PERIOD_S
from lyapunov_qkd.scenario.process import Counts, Frame, Process, Streams, floor_exactly, shared
from lyapunov_qkd.spec import NonNegative, Positive, Share, Whole


class TerminalTraffic(Process):
    """Only the frame's `senders` send."""

    @property
    def follows_terminals(self) -> bool:
        return True


def _tally(events: Iterable[tuple[IntArray, IntArray]], frame: Frame) -> Iterator[Counts]:
    """Each frame's messages by slot, from the slots and counts of the events drawn for it."""
    later: list[tuple[IntArray, IntArray]] = []
    for (start, stop), drawn in zip(frame.chunks(), events, strict=False):
        found = np.zeros(frame.slots + 2, np.int64)  # its ends take what lies outside the frame
        parts, later = [*later, drawn], []
        for slots, counts in parts:
            np.add.at(found, (slots.ravel() - (start - 1)).clip(0, frame.slots + 1), counts.ravel())
            if (beyond := slots >= stop).any():
                later.append((slots[beyond], counts[beyond]))
        yield found[1:-1]


def _in_slot_order(slots: IntArray, terminals: IntArray, start: int, stop: int) -> IntArray:
    inside = (slots >= start) & (slots < stop)
    return terminals[inside][np.argsort(slots[inside], kind="stable")]


def _require_few_draws(draws: float, mend: str) -> None:
    if draws > MAX_DRAWS:
        raise TooLargeError(
            f"this needs {draws:.3g} draws, over the limit of {MAX_DRAWS:,}; {mend}"
        )


class _Kept(NamedTuple):
    """The rounds `first`, `first + every`, and so on. Round 0 is the first that is due in a run."""

    first: int
    every: int

    def holds(self, rounds: IntArray) -> BoolArray:
        return np.asarray(rounds % self.every == self.first)

    def among_first(self, messages: IntArray, round_size: int) -> IntArray:
        """How many of the first `messages` are in these rounds."""
        if self.every == 1:
            return messages
        cycles, rest = np.divmod(messages, self.every * round_size)
        in_cycle = (rest - self.first * round_size).clip(0, round_size)
        return np.asarray(cycles * round_size + in_cycle)


_ALL = _Kept(0, 1)


class _Rounds(TerminalTraffic):
    """Every terminal sends in each round; the rounds are a period apart."""

    period_s: Positive = Field(le=MAX_PERIOD_S, description="Time between rounds")
    offset_s: NonNegative = Field(
        0.0, le=MAX_PERIOD_S, description="Time of a round within the period"
    )

    def _shape(self) -> tuple[int, float]:
        """Messages per terminal and round, and the jitter in seconds."""
        raise NotImplementedError

    @shared
    def _slots(self, slot_s: float, rounds: range) -> IntArray:
        """By round, the slots that it can touch."""
        jitter_s = self._shape()[1]
        first = floor_exactly((self._due_s(rounds) - jitter_s) / slot_s)
        return first + np.arange(math.ceil(2 * jitter_s / slot_s) + 1)

    @shared
    def _chances(self, slot_s: float, rounds: range) -> FloatArray:
        """By round, a message's probability of each of its slots."""
        ends_s = (self._slots(slot_s, rounds) + 1) * slot_s - self._due_s(rounds)
        ends = (ends_s / self._shape()[1]).clip(-1, 1)
        triangular_cdf = 0.5 + ends - ends * np.abs(ends) / 2
        return np.asarray(np.diff(triangular_cdf, prepend=0.0).clip(0, 1))

    def _due_s(self, rounds: range) -> FloatArray:
        return np.arange(rounds.start, rounds.stop)[:, None] * self.period_s + self.offset_s

    def _rounds(self, frame: Frame, streams: Streams) -> Iterator[tuple[IntArray, ...]]:
        """For each further round that can reach a frame: its number, slots and their messages."""
        (each, jitter_s), draws = self._shape(), streams("jitter")
        size = each * frame.sender_count
        first = math.floor((-jitter_s - self.offset_s) / self.period_s)
        for _, stop in frame.chunks():
            last = math.ceil((stop * frame.slot_s + jitter_s - self.offset_s) / self.period_s)
            rounds, first = range(first, last + 1), last + 1
            slots = self._slots(frame.slot_s, rounds)
            if jitter_s and rounds:
                counts = draws.multinomial(size, self._chances(frame.slot_s, rounds))
            else:
                counts = np.full(slots.shape, size)
            yield np.arange(rounds.start, rounds.stop), slots, counts

    def stream(self, frame: Frame, streams: Streams, kept: _Kept = _ALL) -> Iterator[Counts]:
        drawn = self._rounds(frame, streams)
        events = ((slots, counts * kept.holds(rounds)[:, None]) for rounds, slots, counts in drawn)
        return _tally(events, frame)

    @property
    def follows_seed(self) -> bool:
        return self._shape()[1] > 0

    def repeats_after_s(self, frame: Frame) -> float:
        return self.period_s

    def senders(
        self, frame: Frame, streams: Streams, start: int, stop: int, kept: _Kept = _ALL
    ) -> IntArray:
        rounds, slots, counts = next(self._rounds(frame, streams))
        first = int(np.searchsorted(slots[:, -1], start))
        last = max(first, int(np.searchsorted(slots[:, 0], stop)))
        size = self._shape()[0] * frame.sender_count
        own = np.flatnonzero(kept.holds(rounds[first:last]))
        order = streams("order", skip=first * size).random((last - first, size))[own].argsort()
        when = np.repeat(slots[first + own].ravel(), counts[first + own].ravel())
        return _in_slot_order(when, frame.senders[order.ravel() % frame.sender_count], start, stop)

    def mean(self, frame: Frame) -> float:
        return self._shape()[0] * frame.sender_count * frame.slot_s / self.period_s

    def peak(self, frame: Frame) -> int:
        each, jitter_s = self._shape()
        rounds = math.ceil((frame.slot_s + 2 * jitter_s) / self.period_s - 1e-9)
        return max(1, rounds) * each * frame.sender_count

    def check(self, frame: Frame) -> None:
        rounds = (frame.duration_s + 2 * self._shape()[1]) / self.period_s + 3
        per_round = 2 * self._shape()[1] / frame.slot_s + 1
        _require_few_draws(rounds * per_round, "lengthen period_s or shorten the run or jitter")


class Periodic(_Rounds):
    """One message per terminal and period, each with its own triangular jitter."""

    kind: Literal["periodic"] = "periodic"
    jitter_s: NonNegative = Field(0.0, description="The largest shift, either way")

    def _shape(self) -> tuple[int, float]:
        return 1, self.jitter_s


class Batch(_Rounds):
    """All terminals' messages at once, every period."""

    kind: Literal["batch"] = "batch"
    per_terminal: Annotated[Whole, Field(ge=1, le=MAX_MESSAGES_PER_SLOT)] = Field(
        1, description="Messages of each terminal in a batch"
    )

    def _shape(self) -> tuple[int, float]:
        return self.per_terminal, 0.0


class Staggered(TerminalTraffic):
    """Each terminal sends once a period; a cluster's terminals take turns at even intervals."""

    kind: Literal["staggered"] = "staggered"
    periods_s: tuple[Positive, ...] = Field(
        min_length=1, description="The period of each cluster; a short list is repeated"
    )

    def _rates(self, frame: Frame) -> FloatArray:
        """Each cluster's messages per slot."""
        periods_s = np.resize(self.periods_s, frame.clusters)
        return np.asarray(frame.cluster_sizes * frame.slot_s / periods_s)

    @staticmethod
    def _sent_before(start: int, stop: int, rate: float, cluster: int, frame: Frame) -> IntArray:
        """For each slot from `start` to `stop`, the cluster's messages before it."""
        # Clusters start a part of an interval apart, so that they do not send in step.
        return -floor_exactly(cluster / frame.clusters - np.arange(start, stop + 1) * rate)

    @shared
    def _counts(self, frame: Frame, start: int, kept: _Kept) -> IntArray:
        total = np.zeros(frame.slots + 1, np.int64)
        for cluster, rate in enumerate(self._rates(frame)):
            if rate:
                sent = self._sent_before(start, start + frame.slots, rate, cluster, frame)
                total += kept.among_first(sent, frame.cluster_sizes[cluster])
        return np.diff(total)

    def stream(self, frame: Frame, streams: Streams, kept: _Kept = _ALL) -> Iterator[Counts]:
        return (self._counts(frame, start, kept) for start, _ in frame.chunks())

    @property
    def follows_seed(self) -> bool:
        return False

    def repeats_after_s(self, frame: Frame) -> float:
        return max(self.periods_s)

    def senders(
        self, frame: Frame, streams: Streams, start: int, stop: int, kept: _Kept = _ALL
    ) -> IntArray:
        slots, terminals = [], []
        for cluster, rate in enumerate(self._rates(frame)):
            members = np.flatnonzero(frame.cluster_of_terminal == cluster)
            sent = self._sent_before(start, stop, rate, cluster, frame)
            rounds, turns = np.divmod(np.arange(sent[0], sent[-1]), max(1, len(members)))
            own = kept.holds(rounds)
            slots.append(np.repeat(np.arange(start, stop), np.diff(sent))[own])
            terminals.append(members[turns[own]])
        return _in_slot_order(np.concatenate(slots), np.concatenate(terminals), start, stop)

    def mean(self, frame: Frame) -> float:
        return float(self._rates(frame).sum())

    def peak(self, frame: Frame) -> int:
        return int(np.ceil(self._rates(frame) - 1e-9).sum())


InRounds = Periodic | Batch | Staggered


class Tier(TerminalTraffic):
    """Some of the rounds of a class that has been split.

    It draws from that class's random streams, so the tiers together are its very messages.
    """

    kind: Literal["tier"] = "tier"
    of: str = Field(min_length=1, description="The name of the class that was split")
    every: Annotated[Whole, Field(ge=1, le=2**20)] = Field(description="It has one round in these")
    first: Annotated[Whole, Field(ge=0)] = Field(description="Its first round, counted from 0")
    rounds: InRounds = Field(discriminator="kind", description="The arrivals of the whole class")

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        return self.rounds.stream(frame, streams, _Kept(self.first, self.every))

    def repeats_after_s(self, frame: Frame) -> float:
        return self.every * self.rounds.repeats_after_s(frame)

    def senders(self, frame: Frame, streams: Streams, start: int, stop: int) -> IntArray:
        return self.rounds.senders(frame, streams, start, stop, _Kept(self.first, self.every))

    def mean(self, frame: Frame) -> float:
        return self.rounds.mean(frame) / self.every

    def peak(self, frame: Frame) -> int:
        return self.rounds.peak(frame)

    def check(self, frame: Frame) -> None:
        if self.first >= self.every:
            raise InputError(f"first = {self.first}: give a round from 0 to {self.every - 1}")
        self.rounds.check(frame)


@dataclass(frozen=True)
class Fault:
    """A fault that makes one cluster send protection messages in slots [start, stop)."""

    start: int
    stop: int
    cluster: int


class FaultBursts(TerminalTraffic):
    """Faults at Poisson times. Each hits one cluster, whose terminals then send at random."""

    kind: Literal["faults"] = "faults"
    mean_interval_s: Positive = Field(description="Mean time between faults")
    burst_s: Positive = Field(1.0, description="How long the terminals send after a fault")
    probability: Share = Field(0.5, description="Chance that a terminal sends in a slot of it")

    def _burst_slots(self, frame: Frame) -> int:
        return max(1, round(self.burst_s / frame.slot_s))

    def _bursts(self, frame: Frame, streams: Streams) -> Iterator[tuple[IntArray, ...]]:
        """For the faults that begin in each frame: their slots, messages in each, and clusters."""
        gaps, places, senders = streams("times"), streams("cluster"), streams("count")
        batch = int(1.2 * frame.duration_s / self.mean_interval_s) + 32
        times_s = gaps.exponential(self.mean_interval_s, batch).cumsum()
        for _, stop in frame.chunks():
            while times_s[-1] < stop * frame.slot_s:
                later_s = np.append(times_s[-1], gaps.exponential(self.mean_interval_s, batch))
                times_s = np.append(times_s, later_s.cumsum()[1:])
            due_s, times_s = np.split(times_s, [np.searchsorted(times_s, stop * frame.slot_s)])
            clusters = (places.random(len(due_s)) * frame.clusters).astype(np.int64)
            slots = frame.slot_of(due_s)[:, None] + np.arange(self._burst_slots(frame))
            sizes = frame.cluster_sizes[clusters, None]
            yield slots, senders.binomial(sizes, self.probability, slots.shape), clusters

    def faults(self, frame: Frame, streams: Streams) -> tuple[Fault, ...]:
        slots, _, clusters = next(self._bursts(frame, streams))
        return tuple(
            Fault(int(burst[0]), min(int(burst[-1]) + 1, frame.slots), int(cluster))
            for burst, cluster in zip(slots, clusters, strict=True)
            if frame.only_clusters is None or cluster in frame.only_clusters
        )

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        return _tally(((slots, counts) for slots, counts, _ in self._bursts(frame, streams)), frame)

    def senders(self, frame: Frame, streams: Streams, start: int, stop: int) -> IntArray:
        slots, counts, clusters = next(self._bursts(frame, streams))
        when, who = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for fault in np.flatnonzero((slots[:, -1] >= start) & (slots[:, 0] < stop)):
            members = np.flatnonzero(frame.cluster_of_terminal == clusters[fault])
            draws = streams(f"order {fault}").random((slots.shape[1], len(members)))
            offset, member = np.nonzero(draws.argsort(axis=1) < counts[fault, :, None])
            when.append(slots[fault, offset])
            who.append(members[member])
        return _in_slot_order(np.concatenate(when), np.concatenate(who), start, stop)

    def mean(self, frame: Frame) -> float:
        per_fault = (
            frame.sender_count / frame.clusters * self.probability * self._burst_slots(frame)
        )
        return per_fault * frame.slot_s / self.mean_interval_s

    def peak(self, frame: Frame) -> int | None:
        return None if self.probability > 0 else 0  # faults can overlap

    def usual_peak(self, frame: Frame) -> float:
        overlap = max(1.0, self.burst_s / self.mean_interval_s)
        return float(frame.cluster_sizes.max() * overlap)

    def check(self, frame: Frame) -> None:
        faults = frame.duration_s / self.mean_interval_s + 1
        _require_few_draws(
            faults * (self.burst_s / frame.slot_s + 1), "make the faults rarer or shorter"
        )
