"""The hindsight LP with the store's limits kept only at the edges of segments of slots.

It is a relaxation, and its dual is the certificate formula with one price for each segment. With
every slot a segment it is the full LP. Within a segment a message is best sent as early as it can
be, so messages that cannot reach another segment are alike and form one group, at no loss.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from oracle.hindsight.interior import NO_ROW, Program
from oracle.hindsight.problem import Problem, Schedule

_OTP, _AES, _REFUSED, _PENDING = range(4)


class _Groups(NamedTuple):
    """One class's batches, in groups that have the same options."""

    batch_slot: IntArray
    batch_group: IntArray
    slot: IntArray  # of a group's first batch
    size: FloatArray
    first_segment: IntArray
    sends: IntArray  # options that send: segments within reach, times modes
    may_pend: BoolArray

    @property
    def options(self) -> IntArray:
        return self.sends + np.where(self.may_pend, 2, 1)


class _Options(NamedTuple):
    group: IntArray
    fate: IntArray
    segment: IntArray
    age: IntArray


@dataclass(frozen=True, eq=False)
class CoarseLp:
    """Segment b is slots `edges[b]` to `edges[b + 1]`. Rows: the segments, then the quotas."""

    problem: Problem
    edges: IntArray
    groups: dict[int, _Groups]

    @classmethod
    def of(cls, problem: Problem, edges: IntArray) -> "CoarseLp":
        segment_of = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        matters = (problem.table.drop_weight + problem.excess_cost > 0) & (problem.arrived > 0)
        groups = {c: _group(problem, c, segment_of) for c in np.flatnonzero(matters).tolist()}
        return cls(problem, edges, groups)

    @property
    def segments(self) -> int:
        return len(self.edges) - 1

    @property
    def quota_classes(self) -> list[int]:
        return [c for c in self.groups if self.problem.excess_cost[c] > 0]

    @property
    def work(self) -> float:
        """The effort of one solution, in options; pairs of options and the band count too."""
        total, reach = 3.0 * self.segments, np.zeros(self.segments)
        for c, groups in self.groups.items():
            options = groups.options.astype(np.float64)
            total += float(options.sum() + options @ options / 100)
            np.maximum.at(reach, groups.first_segment, groups.sends / _modes(self.problem, c))
        last = np.maximum.accumulate(np.arange(self.segments) + reach)
        return total + float(((last - np.arange(self.segments)) ** 2).sum()) / 200

    def program(self) -> Program:
        problem = self.problem
        parts = [self._messages(c) for c in self.groups] + [self._store(), self._excess()]
        counts, size, cost, row, use = map(np.concatenate, zip(*parts, strict=True))
        income = np.add.reduceat(problem.supply_bits, self.edges[:-1])
        income[0] += problem.start_bits
        income[1:] += problem.capacity_bits
        limit = np.append(income, (problem.allowance + problem.arrived)[self.quota_classes])
        starts = np.append(0, counts.cumsum()).astype(np.int64)
        return Program(starts, size, cost, row.astype(np.int32), use, limit)

    def schedule(self, amounts: FloatArray) -> Schedule:
        """The solution slot by slot. It may overdraw the store inside a segment."""
        arrivals, done = self.problem.arrivals, 0
        refused, sent = arrivals.copy(), np.zeros((2, *arrivals.shape))
        for c, groups in self.groups.items():
            options = self._options(c)
            x = amounts[done : done + len(options.group)]
            done += len(x)
            batches = arrivals[c, groups.batch_slot] / groups.size[groups.batch_group]
            lost = x[options.fate == _REFUSED][groups.batch_group] * batches
            refused[c, groups.batch_slot] = np.minimum(lost, arrivals[c, groups.batch_slot])
            for mode in range(_modes(self.problem, c)):
                at_once = (options.fate == mode) & (options.age == 1)
                by_group = np.bincount(options.group[at_once], x[at_once], len(groups.size))
                by_batch = by_group[groups.batch_group] * batches
                sent[mode, c] = np.bincount(groups.batch_slot + 1, by_batch, len(sent[0, 0]) + 1)[
                    :-1
                ]
                later = (options.fate == mode) & (options.age > 1)
                by_segment = np.bincount(options.segment[later], x[later], self.segments)
                sent[mode, c, self.edges[:-1]] += by_segment
        return Schedule(refused, sent[_OTP], sent[_AES], self.edges)

    def _options(self, c: int) -> _Options:
        groups, modes = self.groups[c], _modes(self.problem, c)
        counts = groups.options
        group = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(group)) - (counts.cumsum() - counts)[group]
        past_sends = place - groups.sends[group]
        fate = np.where(past_sends < 0, place % modes, _REFUSED + past_sends)
        segment = np.where(past_sends < 0, groups.first_segment[group] + place // modes, NO_ROW)
        age = np.maximum(1, self.edges[segment] - groups.slot[group])
        age = np.where(fate == _PENDING, self.edges[-1] - 1 - groups.slot[group], age)
        return _Options(group, fate, segment, np.where(fate == _REFUSED, 0, age))

    def _messages(self, c: int) -> tuple[IntArray, FloatArray, FloatArray, IntArray, FloatArray]:
        table, (_, fate, row, age) = self.problem.table, self._options(c)
        fixed = np.array([0.0, table.aes_penalty[c], table.drop_weight[c], 0.0])
        use = np.array([table.otp_bits[c], table.aes_bits[c], 1.0, 0.0])
        if c in self.quota_classes:
            row[fate == _REFUSED] = self.segments + self.quota_classes.index(c)
        cost = fixed[fate] + table.delay_weight[c] * age
        return self.groups[c].options, self.groups[c].size, cost, row, use[fate]

    def _store(self) -> tuple[IntArray, FloatArray, FloatArray, IntArray, FloatArray]:
        """At an edge, each bit of room is filled by the segment before or lost to the next."""
        capacity = self.problem.capacity_bits
        edges = self.segments - 1 if capacity > 0 else 0
        rows = (np.arange(2 * edges) + 1) // 2
        free = np.zeros(2 * edges)
        return np.full(edges, 2), np.full(edges, capacity), free, rows, free + 1

    def _excess(self) -> tuple[IntArray, FloatArray, FloatArray, IntArray, FloatArray]:
        """A quota's row has room for every message, which is given up or else paid for."""
        classes = self.quota_classes
        rows, cost = np.full(2 * len(classes), NO_ROW), np.zeros(2 * len(classes))
        rows[::2] = self.segments + np.arange(len(classes))
        cost[1::2] = self.problem.excess_cost[classes]
        size = self.problem.arrived[classes]
        return np.full(len(classes), 2), size, cost, rows, np.ones(len(rows))


def _modes(problem: Problem, c: int) -> int:
    return 2 if problem.table.aes_bits[c] > 0 else 1


def _group(problem: Problem, c: int, segment_of: IntArray) -> _Groups:
    table, end = problem.table, len(segment_of) - 1
    reach = int(table.horizon[c])
    if problem.excess_cost[c] == 0 and table.delay_weight[c] * reach > table.drop_weight[c]:
        reach = max(1, int(table.drop_weight[c] / table.delay_weight[c]))  # refusing beats waiting
    slot = np.flatnonzero(problem.arrivals[c])
    first, last = segment_of[np.minimum(slot + 1, end)], segment_of[np.minimum(slot + reach, end)]
    may_pend = slot + table.horizon[c] > end
    alone = (last > first) | may_pend
    opens = alone | np.append(True, alone[:-1] | (first[1:] != first[:-1]))
    heads = np.flatnonzero(opens)
    sends = np.where(slot[heads] < end, (last - first + 1)[heads], 0) * _modes(problem, c)
    size = np.add.reduceat(problem.arrivals[c, slot], heads)
    return _Groups(
        slot, opens.cumsum() - 1, slot[heads], size, first[heads], sends, may_pend[heads]
    )
