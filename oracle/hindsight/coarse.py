"""The hindsight LP with the store's limits kept only at the edges of segments of slots.

It is a relaxation, and its dual is the certificate formula with one price for each segment. With
every slot a segment it is the full LP. Within a segment a message is best sent as early as it can
be, so messages that cannot reach another segment are alike and form one group, at no loss.

On a network a message buys the key of its commodity, and each segment shares a commodity out among
its routes. So a message has no more options than on one link, and a further route costs little.

Batches that can reach the same later segments differ only in their age. Pooling them at their mean
age shrinks the LP, and overstates its dual value by `pooling_error`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.network import Network
from lyapunov_qkd.scenario.paths import key_costs
from oracle.hindsight.interior import NO_ROW, BandedLp
from oracle.hindsight.problem import Plan, Problem

_OTP, _AES, _REFUSED, _PENDING = range(4)


class _Groups(NamedTuple):
    """One class's batches, in groups that have the same options."""

    batch_slot: IntArray
    batch_group: IntArray
    slot: FloatArray  # the mean over a group's messages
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
    age: FloatArray
    waits: BoolArray  # for a later segment, or to the end of the run


_Part = tuple[IntArray, FloatArray, FloatArray, IntArray, FloatArray]  # as in `BandedLp`


@dataclass(frozen=True, eq=False)
class CoarseLp:
    """Segment b is slots `edges[b]` to `edges[b + 1]`, and `network` has the routes.

    The rows are each segment's links and, on a network, its commodities; and then the quotas.
    """

    problem: Problem
    network: Network
    edges: IntArray
    groups: dict[int, _Groups]

    @classmethod
    def of(
        cls, problem: Problem, network: Network, edges: IntArray, pool_error: float
    ) -> "CoarseLp":
        """`pool_error` is about the most that one pool of batches may add to `pooling_error`."""
        segment_of = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        matters = (problem.table.drop_weight + problem.excess_cost > 0) & (problem.arrived > 0)
        classes = np.flatnonzero(matters).tolist()
        groups = {c: _group(problem, c, segment_of, pool_error) for c in classes}
        return cls(problem, network, edges, groups)

    @property
    def segments(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def loads(self) -> list[FloatArray]:
        """For each commodity that has rows, by [route, link]. On one link none has."""
        count = len(self.problem.commodities.examples) if len(self.network) > 1 else 0
        return [self.problem.loads(self.network, k) for k in range(count)]

    @property
    def width(self) -> int:
        """The rows of a segment."""
        return len(self.network) + len(self.loads)

    @property
    def key_rows(self) -> int:
        return self.segments * self.width

    @property
    def quota_classes(self) -> list[int]:
        return [c for c in self.groups if self.problem.excess_cost[c] > 0]

    @cached_property
    def work(self) -> float:
        """The effort of one solution, in options; pairs of options and the band count too."""
        commodity, _, examples = self.problem.commodities
        total, reach = 3.0 * self.key_rows, np.zeros((len(examples), self.segments))
        for c, groups in self.groups.items():
            options = groups.options.astype(np.float64)
            total += float(options.sum() + options @ options / 100)
            rows = commodity[c, :, None], groups.first_segment
            np.maximum.at(reach, rows, groups.sends / _modes(self.problem, c))
        places = np.arange(self.segments)
        band = (np.maximum.accumulate(places + reach, axis=1) - places).sum(axis=0)
        total += self.width * float(band @ band) / 200
        hops = sum(np.count_nonzero(loads) for loads in self.loads)
        return total + (hops and self.segments * (hops + self.width**3 / 200))

    def program(self) -> BandedLp:
        problem, parts = self.problem, [self._messages(c) for c in self.groups]
        limit = np.zeros((self.segments, self.width))
        income, room = np.split(limit, [len(self.network)], axis=1)
        income += np.add.reduceat(problem.supply_bits, self.edges[:-1], axis=1).T
        income[0] += problem.start_bits
        income[1:] += self._edge_capacity_bits
        if self.loads:
            room += 2 * self.most_bits + problem.commodities.bits.min()
            parts.append(self._routes(room))
        parts += [self._store(), self._excess()]
        counts, size, cost, row, use = map(np.concatenate, zip(*parts, strict=True))
        limits = np.append(limit, (problem.allowance + problem.arrived)[self.quota_classes])
        starts = np.append(0, counts.cumsum()).astype(np.int64)
        return BandedLp(starts, size, cost, row.astype(np.int32), use, limits, *self._bundles())

    @cached_property
    def most_bits(self) -> FloatArray:
        """By [segment, commodity], the key of all the messages that could be sent then."""
        most = np.zeros(self.key_rows)
        for counts, size, _, row, use in map(self._messages, self.groups):
            sends = (row != NO_ROW) & (row < self.key_rows)
            most += np.bincount(row[sends], (size.repeat(counts) * use)[sends], self.key_rows)
        return most.reshape(self.segments, -1)[:, len(self.network) :]

    def tolls(self) -> FloatArray:
        """By option, costs of about 1 in all, which choose among the optimal routings.

        Left alone, an interior point takes every free detour and runs stores nearly dry, so that
        its plan overdraws them inside segments. These favour short routes and half-full stores.
        """
        tolls = [np.zeros(len(options.group)) for options in self._options.values()]
        hops = (np.count_nonzero(loads, axis=1) for loads in self.loads)
        detours = np.concatenate([np.append(0, each - each[0]) for each in hops])
        all_bits = self.problem.arrived @ self.problem.table.otp_bits
        tolls.append(np.tile(detours / all_bits, self.segments))
        halves = self._store()[1]
        empty_low_or_full_high = np.resize([0.0, 1.0, 1.0, 0.0], 2 * len(halves))
        tolls.append(empty_low_or_full_high / np.repeat(halves * len(halves) / 2, 2))
        return np.concatenate([*tolls, np.zeros(2 * len(self.quota_classes))])

    def key_row_prices(self, prices: FloatArray) -> FloatArray:
        """From those by [link, segment]. A commodity's is that of the best of all its routes."""
        _, bits, examples = self.problem.commodities
        routed = examples[: len(self.loads)]
        least = [key_costs(self.network, c, aes, prices) / bits[c, int(aes)] for c, aes in routed]
        return np.vstack([prices, *least]).T.ravel()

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
            older = groups.slot[group] - slot
            own_loss = loss[group] + self.problem.table.delay_weight[c] * older
            saved = np.where(loss[group] < 0, own_loss.clip(min=0), (-own_loss).clip(min=0))
            error += float(self.problem.arrivals[c, slot] @ saved)
        return error

    def plan(self, amounts: FloatArray, negligible: float) -> Plan:
        """The solution slot by slot. It may overdraw the store inside a segment."""
        arrivals, done = self.problem.arrivals, 0
        slots = arrivals.shape[1]
        refused, sent = arrivals.copy(), np.zeros((2, *arrivals.shape))
        for c, groups in self.groups.items():
            options = self._options[c]
            x = amounts[done : done + len(options.group)]
            done += len(x)
            batches = arrivals[c, groups.batch_slot] / groups.size[groups.batch_group]
            lost = x[options.fate == _REFUSED][groups.batch_group] * batches
            refused[c, groups.batch_slot] = np.minimum(lost, arrivals[c, groups.batch_slot])
            early = slice(np.searchsorted(groups.batch_slot, slots - 1))
            for mode in range(_modes(self.problem, c)):
                own = x * (options.fate == mode)
                by_batch = np.bincount(options.group, own * ~options.waits)[groups.batch_group]
                sent[mode, c, groups.batch_slot[early] + 1] = (by_batch * batches)[early]
                later = own * options.waits
                by_segment = np.bincount(options.segment.clip(min=0), later, self.segments)
                sent[mode, c, self.edges[:-1]] += by_segment
        shares = self._shares(amounts[done:], negligible)
        return Plan(refused, sent[_OTP], sent[_AES], self.edges, self.network, shares)

    def _shares(self, amounts: FloatArray, negligible: float) -> list[FloatArray]:
        """An interior point leaves a `negligible` share on the routes that it does not want."""
        if not self.loads:
            return [np.ones((self.segments, 1))] * len(self.problem.commodities.examples)
        stops = np.cumsum([1 + len(loads) for loads in self.loads])
        amounts = amounts[: self.segments * stops[-1]].reshape(self.segments, -1)
        routed = [own[:, 1:] for own in np.split(amounts, stops[:-1], axis=1)]
        routed = [own * (own >= negligible * own.max(axis=1, keepdims=True)) for own in routed]
        return [own / own.sum(axis=1, keepdims=True) for own in routed]

    @cached_property
    def _options(self) -> dict[int, _Options]:
        return {c: self._options_of(c) for c in self.groups}

    def _options_of(self, c: int) -> _Options:
        groups, modes = self.groups[c], _modes(self.problem, c)
        counts = groups.options
        group = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(group)) - (counts.cumsum() - counts)[group]
        past_sends = place - groups.sends[group]
        later, mode = np.divmod(place, modes)
        fate = np.where(past_sends < 0, mode, _REFUSED + past_sends)
        segment = np.where(past_sends < 0, groups.first_segment[group] + later, NO_ROW)
        waits = np.where(past_sends < 0, later > 0, fate == _PENDING)
        leaves = np.where(fate == _PENDING, self.edges[-1] - 1, self.edges[segment])
        age = np.where(waits, leaves - groups.slot[group], fate != _REFUSED)
        return _Options(group, fate, segment, age, waits)

    def _messages(self, c: int) -> _Part:
        table, (_, fate, segment, age, _) = self.problem.table, self._options[c]
        commodity, bits, _ = self.problem.commodities
        place = len(self.network) + commodity[c, fate.clip(max=_AES)] if self.loads else 0
        row = np.where(segment == NO_ROW, NO_ROW, segment * self.width + place)
        fixed = np.array([0.0, table.aes_penalty[c], table.drop_weight[c], 0.0])
        use = np.array([*bits[c], 1.0, 0.0])
        if c in self.quota_classes:
            row[fate == _REFUSED] = self.key_rows + self.quota_classes.index(c)
        cost = fixed[fate] + table.delay_weight[c] * age
        return self.groups[c].options, self.groups[c].size, cost, row, use[fate]

    def _routes(self, room_bits: FloatArray) -> _Part:
        """A commodity's row has room for more than can be sent. Each bit is given up or routed."""
        counts = np.array([1 + len(loads) for loads in self.loads] * self.segments)
        given_up, rows = counts.cumsum() - counts, np.arange(self.key_rows).reshape(-1, self.width)
        row = np.full(counts.sum(), NO_ROW)
        row[given_up] = rows[:, len(self.network) :].ravel()
        first_bundle = self.key_rows + len(self.quota_classes)
        row[row == NO_ROW] = first_bundle + np.arange(len(row) - len(counts))
        return counts, room_bits.ravel(), np.zeros(len(row)), row, np.ones(len(row))

    def _bundles(self) -> tuple[IntArray, IntArray, FloatArray]:
        """Each route is a bundle in every segment."""
        loads = np.vstack([np.zeros((0, len(self.network))), *self.loads])
        routes, links = np.nonzero(loads)
        first_part = np.append(0, np.tile(np.bincount(routes), self.segments).cumsum())
        rows = np.arange(0, self.key_rows, self.width)[:, None] + links
        return first_part, rows.ravel(), np.tile(loads[routes, links], self.segments)

    @property
    def _edge_capacity_bits(self) -> FloatArray:
        """By inner edge and link."""
        return self.problem.capacity_bits[:, self.edges[1:-1] - 1].T

    def _store(self) -> _Part:
        """At an edge, each bit of room is filled by the segment before or lost to the next."""
        parts = 2 if self.loads else 1  # for `tolls`
        room_bits = self._edge_capacity_bits / parts
        edge, link = np.argwhere(room_bits).repeat(parts, axis=0).T
        rows = ((edge[:, None] + [0, 1]) * self.width + link[:, None]).ravel()
        free = np.zeros(len(rows))
        return np.full(len(edge), 2), room_bits[edge, link], free, rows, free + 1

    def _excess(self) -> _Part:
        """A quota's row has room for every message, which is given up or else paid for."""
        classes = self.quota_classes
        rows, cost = np.full(2 * len(classes), NO_ROW), np.zeros(2 * len(classes))
        rows[::2] = self.key_rows + np.arange(len(classes))
        cost[1::2] = self.problem.excess_cost[classes]
        size = self.problem.arrived[classes]
        return np.full(len(classes), 2), size, cost, rows, np.ones(len(rows))


def _modes(problem: Problem, c: int) -> int:
    return 2 if problem.table.aes_bits[c] > 0 else 1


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
    sends = np.where(slot[heads] < end, (last - first + 1)[heads], 0) * _modes(problem, c)
    size = np.add.reduceat(arrivals, heads)
    mean_slot = slot[heads] + np.add.reduceat(arrivals * (slot - slot[heads][group]), heads) / size
    return _Groups(slot, group, mean_slot, size, first[heads], sends, may_pend[heads])


def _pool_slots(problem: Problem, c: int, pool_error: float) -> int:
    """Pooling n slots, each with a messages, errs by at most lambda a n^2 / 8."""
    slots = problem.trace.slots
    curvature = float(problem.table.delay_weight[c] * problem.arrived[c]) / slots / 8
    return max(1, int(min(slots, math.sqrt(pool_error / curvature)))) if curvature else slots
