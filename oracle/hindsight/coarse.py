"""The hindsight LP with the store's limits kept only at the edges of segments of slots.

It is a relaxation, and its dual is the certificate formula with one price for each segment. With
every slot a segment it is the full LP. Within a segment a message is best sent as early as it can
be, so messages that cannot reach another segment are alike and form one group, at no loss.
Each link has a row in each segment, and a route of several links is a bundle of those rows.

Batches that can reach the same later segments differ only in their age. Pooling them at their mean
age shrinks the LP, and overstates its dual value by `pooling_error`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from oracle.hindsight.interior import NO_ROW, BandedLp
from oracle.hindsight.problem import Problem, Schedule

_OTP, _AES, _REFUSED, _PENDING = range(4)


class _Groups(NamedTuple):
    """One class's batches, in groups that have the same options."""

    batch_slot: IntArray
    batch_group: IntArray
    slot: FloatArray  # the mean over a group's messages
    size: FloatArray
    first_segment: IntArray
    sends: IntArray  # options that send: segments within reach, times routes, times modes
    may_pend: BoolArray

    @property
    def options(self) -> IntArray:
        return self.sends + np.where(self.may_pend, 2, 1)


class _Options(NamedTuple):
    group: IntArray
    fate: IntArray
    segment: IntArray
    age: FloatArray
    waits: BoolArray  # for a later segment, or to the end of the run
    way: IntArray  # for one that sends: the route within its class, times modes, plus the mode


_Path = tuple[tuple[int, float], ...]  # links, and the bits spent on each for one of the class's


@dataclass(frozen=True, eq=False)
class CoarseLp:
    """Segment b is slots `edges[b]` to `edges[b + 1]`.

    The rows are the links of each segment in turn, and then the quotas.
    """

    problem: Problem
    edges: IntArray
    groups: dict[int, _Groups]

    @classmethod
    def of(cls, problem: Problem, edges: IntArray, pool_error: float) -> "CoarseLp":
        """`pool_error` is about the most that one pool of batches may add to `pooling_error`."""
        segment_of = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        matters = (problem.table.drop_weight + problem.excess_cost > 0) & (problem.arrived > 0)
        classes = np.flatnonzero(matters).tolist()
        return cls(problem, edges, {c: _group(problem, c, segment_of, pool_error) for c in classes})

    @property
    def segments(self) -> int:
        return len(self.edges) - 1

    @property
    def key_rows(self) -> int:
        return self.segments * len(self.problem.network)

    @property
    def quota_classes(self) -> list[int]:
        return [c for c in self.groups if self.problem.excess_cost[c] > 0]

    @cached_property
    def work(self) -> float:
        """The effort of one solution, in options; pairs of options and the band count too."""
        links = len(self.problem.network)
        total, reach = 3.0 * self.key_rows, np.zeros(self.segments)
        for c, groups in self.groups.items():
            options = groups.options.astype(np.float64)
            within_reach = groups.sends / _ways(self.problem, c)
            pairs = options if links == 1 else within_reach * links / 2  # see `_normal_matrix`
            total += float(options.sum() + pairs @ pairs / 100)
            np.maximum.at(reach, groups.first_segment, within_reach)
        last = np.maximum.accumulate(np.arange(self.segments) + reach)
        return total + links**3 * float(((last - np.arange(self.segments)) ** 2).sum()) / 200

    def program(self) -> BandedLp:
        problem = self.problem
        parts = [self._messages(c) for c in self.groups] + [self._store(), self._excess()]
        counts, size, cost, row, use = map(np.concatenate, zip(*parts, strict=True))
        income = np.add.reduceat(problem.supply_bits, self.edges[:-1], axis=1).T
        income[0] += problem.start_bits
        income[1:] += self._edge_capacity_bits
        limit = np.append(income, (problem.allowance + problem.arrived)[self.quota_classes])
        starts = np.append(0, counts.cumsum()).astype(np.int64)
        return BandedLp(starts, size, cost, row.astype(np.int32), use, limit, *self._bundles())

    def tolls(self) -> FloatArray:
        """By option, costs of about 1 in all, which choose among the optimal routings.

        Left alone, an interior point takes every free detour and runs stores nearly dry, so that
        its plan overdraws them inside segments. These favour short routes and half-full stores.
        """
        problem, table, tolls = self.problem, self.problem.table, []
        for c in self.groups:
            hops, options = np.diff(problem.network.first_hop)[problem.routes(c)], self._options[c]
            bits = np.array([table.otp_bits[c], table.aes_bits[c], 0, 0])[options.fate]
            detours = (hops - hops[0])[options.way // _modes(problem, c)]
            tolls.append(bits * detours / (problem.arrived @ table.otp_bits))
        halves = self._store()[1]
        empty_low_or_full_high = np.resize([0.0, 1.0, 1.0, 0.0], 2 * len(halves))
        tolls.append(empty_low_or_full_high / np.repeat(halves * len(halves) / 2, 2))
        return np.concatenate([*tolls, np.zeros(2 * len(self.quota_classes))])

    def pooling_error(self, priced: FloatArray) -> float:
        """What messages save by choosing by their own age, given each option's cost with key."""
        done, error = 0, 0.0
        for c, groups in self.groups.items():
            waits, starts = self._options[c].waits, groups.options.cumsum() - groups.options
            own = priced[done : done + len(waits)]
            done += len(waits)
            now = np.minimum.reduceat(np.where(waits, np.inf, own), starts)
            loss = np.minimum.reduceat(np.where(waits, own, np.inf), starts) - now
            pooled = np.flatnonzero(np.isfinite(loss)[groups.batch_group])
            slot, group = groups.batch_slot[pooled], groups.batch_group[pooled]
            own_loss = loss[group] + self.problem.table.delay_weight[c] * (
                groups.slot[group] - slot
            )
            saved = np.where(loss[group] < 0, own_loss.clip(min=0), (-own_loss).clip(min=0))
            error += float(self.problem.arrivals[c, slot] @ saved)
        return error

    def schedule(self, amounts: FloatArray) -> Schedule:
        """The solution slot by slot. It may overdraw the store inside a segment."""
        arrivals, done = self.problem.arrivals, 0
        slots = arrivals.shape[1]
        refused, sent = arrivals.copy(), np.zeros((2, len(self.problem.network.routes), slots))
        for c, groups in self.groups.items():
            options = self._options[c]
            x = amounts[done : done + len(options.group)]
            done += len(x)
            batches = arrivals[c, groups.batch_slot] / groups.size[groups.batch_group]
            lost = x[options.fate == _REFUSED][groups.batch_group] * batches
            refused[c, groups.batch_slot] = np.minimum(lost, arrivals[c, groups.batch_slot])
            ways, modes = _ways(self.problem, c), _modes(self.problem, c)
            sends = options.fate <= _AES
            at_once, later = sends & ~options.waits, sends & options.waits
            by_group = _table(options.way, options.group, x, at_once, (ways, len(groups.size)))
            by_segment = _table(options.way, options.segment, x, later, (ways, self.segments))
            early = slice(np.searchsorted(groups.batch_slot, slots - 1))
            for way in range(ways):
                row = sent[way % modes, self.problem.routes(c).start + way // modes]
                by_batch = by_group[way, groups.batch_group[early]] * batches[early]
                row[groups.batch_slot[early] + 1] = by_batch
                row[self.edges[:-1]] += by_segment[way]
        return Schedule(refused, sent[_OTP], sent[_AES], self.edges)

    @cached_property
    def _options(self) -> dict[int, _Options]:
        return {c: self._options_of(c) for c in self.groups}

    def _options_of(self, c: int) -> _Options:
        groups, modes = self.groups[c], _modes(self.problem, c)
        counts = groups.options
        group = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(group)) - (counts.cumsum() - counts)[group]
        past_sends = place - groups.sends[group]
        later, way = np.divmod(place, _ways(self.problem, c))
        fate = np.where(past_sends < 0, way % modes, _REFUSED + past_sends)
        segment = np.where(past_sends < 0, groups.first_segment[group] + later, NO_ROW)
        waits = np.where(past_sends < 0, later > 0, fate == _PENDING)
        leaves = np.where(fate == _PENDING, self.edges[-1] - 1, self.edges[segment])
        age = np.where(waits, leaves - groups.slot[group], fate != _REFUSED)
        return _Options(group, fate, segment, age, waits, way)

    def _messages(self, c: int) -> tuple[IntArray, FloatArray, FloatArray, IntArray, FloatArray]:
        table, (_, fate, segment, age, _, way) = self.problem.table, self._options[c]
        first, stride = np.array([self._place_of(path) for path in self._paths[c]]).T
        row = np.where(segment == NO_ROW, NO_ROW, first[way] + stride[way] * segment)
        fixed = np.array([0.0, table.aes_penalty[c], table.drop_weight[c], 0.0])
        use = np.array([table.otp_bits[c], table.aes_bits[c], 1.0, 0.0])
        if c in self.quota_classes:
            row[fate == _REFUSED] = self.key_rows + self.quota_classes.index(c)
        cost = fixed[fate] + table.delay_weight[c] * age
        return self.groups[c].options, self.groups[c].size, cost, row, use[fate]

    @cached_property
    def _paths(self) -> dict[int, list[_Path]]:
        """For each class, the path of each of its ways to send."""
        table, network = self.problem.table, self.problem.network
        paths: dict[int, list[_Path]] = {}
        for c in self.groups:
            unit = np.array([[table.otp_bits[c]], [table.aes_bits[c] or 1]])
            by_mode = (self.problem.link_bits[c] / unit)[: _modes(self.problem, c)].tolist()
            paths[c] = [
                tuple((link, bits[link]) for link in sorted(network.routes[route].links))
                for route in network.routes_of(c)
                for bits in by_mode
            ]
        return paths

    @cached_property
    def _bundled(self) -> dict[_Path, int]:
        """The paths that are more than a row, numbered. Each is a bundle in every segment."""
        paths = dict.fromkeys(path for own in self._paths.values() for path in own)
        bundled = (path for path in paths if len(path) > 1 or path[0][1] != 1)
        return {path: number for number, path in enumerate(bundled)}

    def _place_of(self, path: _Path) -> tuple[int, int]:
        """Its row or bundle in the first segment, and the step to that of the next."""
        if path not in self._bundled:
            return path[0][0], len(self.problem.network)
        return self.key_rows + len(self.quota_classes) + self._bundled[path], len(self._bundled)

    def _bundles(self) -> tuple[IntArray, IntArray, FloatArray]:
        parts = np.array([part for path in self._bundled for part in path]).reshape(-1, 2)
        lengths = np.tile([len(path) for path in self._bundled], self.segments)
        first_rows = np.arange(0, self.key_rows, len(self.problem.network))
        rows = first_rows[:, None] + parts[:, 0].astype(np.int64)
        first_part = np.append(0, lengths.cumsum()).astype(np.int64)
        return first_part, rows.ravel(), np.tile(parts[:, 1], self.segments)

    @property
    def _edge_capacity_bits(self) -> FloatArray:
        """By inner edge and link."""
        return self.problem.capacity_bits[:, self.edges[1:-1] - 1].T

    def _store(self) -> tuple[IntArray, FloatArray, FloatArray, IntArray, FloatArray]:
        """At an edge, each bit of room is filled by the segment before or lost to the next."""
        parts = 2 if self.problem.has_choice_of_routes else 1  # for `tolls`
        room_bits = self._edge_capacity_bits.ravel() / parts
        before = np.flatnonzero(room_bits).repeat(parts)
        rows = np.column_stack([before, before + len(self.problem.network)]).ravel()
        free = np.zeros(len(rows))
        return np.full(len(before), 2), room_bits[before], free, rows, free + 1

    def _excess(self) -> tuple[IntArray, FloatArray, FloatArray, IntArray, FloatArray]:
        """A quota's row has room for every message, which is given up or else paid for."""
        classes = self.quota_classes
        rows, cost = np.full(2 * len(classes), NO_ROW), np.zeros(2 * len(classes))
        rows[::2] = self.key_rows + np.arange(len(classes))
        cost[1::2] = self.problem.excess_cost[classes]
        size = self.problem.arrived[classes]
        return np.full(len(classes), 2), size, cost, rows, np.ones(len(rows))


def _modes(problem: Problem, c: int) -> int:
    return 2 if problem.table.aes_bits[c] > 0 else 1


def _ways(problem: Problem, c: int) -> int:
    return _modes(problem, c) * len(problem.network.routes_of(c))


def _table(
    rows: IntArray, columns: IntArray, x: FloatArray, chosen: BoolArray, shape: tuple[int, int]
) -> FloatArray:
    """The chosen amounts, summed by row and column."""
    cells = rows[chosen] * shape[1] + columns[chosen]
    return np.asarray(np.bincount(cells, x[chosen], shape[0] * shape[1]), float).reshape(shape)


def _group(problem: Problem, c: int, segment_of: IntArray, pool_error: float) -> _Groups:
    table, end = problem.table, len(segment_of) - 1
    reach = int(table.horizon[c])
    if problem.excess_cost[c] == 0 and table.delay_weight[c] * reach > table.drop_weight[c]:
        reach = max(1, int(table.drop_weight[c] / table.delay_weight[c]))  # refusing beats waiting
    slot = np.flatnonzero(problem.arrivals[c])
    first, last = segment_of[np.minimum(slot + 1, end)], segment_of[np.minimum(slot + reach, end)]
    may_pend = slot + table.horizon[c] > end
    pool = np.where((last > first) | may_pend, slot // _pool_slots(problem, c, pool_error), -1)
    opens = np.zeros(len(slot), np.bool_)
    for feature in (pool, first, last, may_pend):
        opens[1:] |= feature[1:] != feature[:-1]
    opens[-1] |= slot[-1] == end  # too late to be sent
    opens[0] = True
    heads, group, arrivals = np.flatnonzero(opens), opens.cumsum() - 1, problem.arrivals[c, slot]
    sends = np.where(slot[heads] < end, (last - first + 1)[heads], 0) * _ways(problem, c)
    size = np.add.reduceat(arrivals, heads)
    mean_slot = slot[heads] + np.add.reduceat(arrivals * (slot - slot[heads][group]), heads) / size
    return _Groups(slot, group, mean_slot, size, first[heads], sends, may_pend[heads])


def _pool_slots(problem: Problem, c: int, pool_error: float) -> int:
    """Pooling n slots, each with a messages, errs by at most lambda a n^2 / 8."""
    slots = problem.trace.slots
    curvature = float(problem.table.delay_weight[c] * problem.arrived[c]) / slots / 8
    return max(1, int(min(slots, math.sqrt(pool_error / curvature)))) if curvature else slots
