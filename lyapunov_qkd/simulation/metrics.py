"""What happened over some slots: the cost J, each class's service, and the key's use.

J is the mean per slot of sum_c (lambda Q_c + mu D_c + nu S_c^AES), with the discards
D = dropped + expired + refused. A message counts in the slot where its fate is settled.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.engine.state import Checkpoint, Tally
from lyapunov_qkd.scenario.model import Scenario, as_written


@dataclass(frozen=True)
class Delays:
    """Percentiles of delay. Infinite where they fall on a lost message, NaN without messages."""

    median_s: float
    p95_s: float
    p99_s: float

    @classmethod
    def of(cls, within: Sequence[int], lost: int, slot_s: float) -> "Delays":
        """`within[a - 1]` messages were sent by age a, and `lost` never were."""
        if not (messages := within[-1] + lost):
            return cls(math.nan, math.nan, math.nan)
        ages = [bisect_left(within, -(-percent * messages // 100)) + 1 for percent in (50, 95, 99)]
        return cls(*[round(age * slot_s, 12) if age <= len(within) else math.inf for age in ages])


@dataclass(frozen=True)
class ClassMetrics:
    """One class. Over a whole run, arrived = served + discarded + pending."""

    arrived: int
    served: int
    served_aes: int
    expired: int
    dropped: int
    refused: int
    discarded: int
    pending: int
    delivered_share: float  # served / (served + discarded): a pending message is neither
    aes_share: float  # of the served
    quota: float
    quota_met: bool  # discarded <= (1 - theta) arrived
    mean_queue: float
    mean_virtual_queue: float
    delay_served: Delays  # flatters a scheduler that loses many messages
    delay_all: Delays  # a lost message counts as never delivered
    delay_counts: IntArray = field(repr=False, compare=False)


@dataclass(frozen=True)
class _KeyAccount:
    """Over a whole run, initial + generated = spent + overflow + final.

    Key that outlives its lifetime counts as overflow.
    """

    initial_bits: int
    generated_bits: int
    spent_bits: int
    overflow_bits: int
    final_bits: int
    mean_store_bits: float


@dataclass(frozen=True)
class KeyMetrics(_KeyAccount):
    critical_per_kbit: float  # critical messages delivered per 1000 bits spent on all classes


@dataclass(frozen=True)
class LinkMetrics(_KeyAccount):
    load: float  # spent / generated; over 1 while the store is drawn down


@dataclass(frozen=True)
class Metrics:
    """The results of a run, or of a part of one.

    Attributes
    ----------
    slots : int
        The number of slots measured.
    slot_s : float
        The length of a slot, in seconds.
    cost : float
        J, the mean cost per slot.
    delay_cost, discard_cost, aes_cost : float
        The parts of J that come from waiting, from discards and from AES.
    backlog : float
        The mean of the sum of Q + U, in messages.
    delivered_share : float
        Served messages over those served or discarded, from 0 to 1.
    quotas_met : bool
        Whether every class discarded at most 1 - theta of its arrivals.
    delay_served : Delays
        `median_s`, `p95_s` and `p99_s` of the delays of served messages.
    delay_all : Delays
        The same with lost messages counted as never delivered, so possibly infinite.
    classes : mapping of str to ClassMetrics
        Each class's messages: `arrived`, `served`, `served_aes`, `expired`, `dropped`, `refused`
        and `pending`, with its own shares, mean queues and delays.
    keys : KeyMetrics
        The key's account: `initial_bits`, `generated_bits`, `spent_bits`, `overflow_bits` and
        `final_bits`. On a network these are sums over links.
    links : mapping of str to LinkMetrics
        On a network, each link's account and its `load`, which is key spent over key generated.
    routes : mapping
        On a network, the messages sent, by class and then by route.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> first_minute = lq.simulate("tiny", "priority", marks=[600]).between(0, 600)
    >>> bulk = first_minute.classes["Bulk"]
    >>> bulk.arrived == bulk.served + bulk.discarded + bulk.pending
    True
    """

    slots: int
    slot_s: float
    cost: float
    delay_cost: float
    discard_cost: float
    aes_cost: float
    backlog: float  # mean of the sum of Q + U
    delivered_share: float
    quotas_met: bool
    delay_served: Delays
    delay_all: Delays
    classes: Mapping[str, ClassMetrics]
    keys: KeyMetrics
    # On a network: each link's key, and the messages sent by class and by the route's links.
    links: Mapping[str, LinkMetrics] = field(default_factory=dict, kw_only=True)
    routes: Mapping[str, Mapping[str, int]] = field(default_factory=dict, kw_only=True)

    @property
    def final_link_bits(self) -> list[int]:
        """The key that is left in each link's store, for one link too."""
        return [link.final_bits for link in self.links.values()] or [self.keys.final_bits]

    def to_dict(self) -> dict[str, Any]:
        """The metrics as nested plain data."""
        shown = [f.name for f in fields(Metrics) if self.links or not f.kw_only]
        return {name: _plain(getattr(self, name)) for name in shown}

    def scalars(self) -> dict[str, float]:
        """Every metric by its dotted name, such as `classes.Prot.delay_all.p99_s`."""
        return _flattened(Metrics.to_dict(self), "")

    def delay_ccdf(
        self, *class_names: str, count_lost: bool = True
    ) -> tuple[FloatArray, FloatArray]:
        """Delays d = 0, one slot, ... in seconds, and P(delay > d) over the classes together."""
        chosen = [self.classes[name] for name in class_names or self.classes]
        counts = _pooled([c.delay_counts for c in chosen])
        lost = sum(c.discarded for c in chosen) if count_lost else 0
        messages = counts.sum() + lost
        later = messages - np.append(0, counts.cumsum())
        return np.arange(len(later), dtype=np.float64) * self.slot_s, later / (messages or math.nan)


def measure(scenario: Scenario, tally: Tally, first: Checkpoint, last: Checkpoint) -> Metrics:
    """The metrics of the slots in `tally`, which begin at `first` and end at `last`."""
    table, slot_s = scenario.table, scenario.slot_s
    classes = {
        name: _measure_class(tally, c, float(table.quota[c]), int(last.queue[c]), slot_s)
        for c, name in enumerate(table.names)
    }
    served = np.array([c.served for c in classes.values()])
    discarded = np.array([c.discarded for c in classes.values()])
    delay, discard, aes = map(float, table.cost_parts(tally.waiting, discarded, tally.aes))
    parts = delay / tally.slots, discard / tally.slots, aes / tally.slots
    within, lost = _pooled(tally.delay_counts).cumsum().data, int(discarded.sum())
    critical_per_kbit = 1000 * _share(served[table.critical].sum(), tally.spent_bits)
    return Metrics(
        tally.slots,
        slot_s,
        sum(parts),
        *parts,
        backlog=float(tally.waiting.sum(dtype=float) + tally.virtual.sum()) / tally.slots,
        delivered_share=_share(served.sum(), served.sum() + lost),
        quotas_met=all(c.quota_met for c in classes.values()),
        delay_served=Delays.of(within, 0, slot_s),
        delay_all=Delays.of(within, lost, slot_s),
        classes=classes,
        keys=KeyMetrics(*_account(tally, first, last, slice(None)), critical_per_kbit),
        **(_measure_network(scenario, tally, first, last) if scenario.is_network else {}),
    )


def _account(
    tally: Tally, first: Checkpoint, last: Checkpoint, links: slice
) -> tuple[int, int, int, int, int, float]:
    """The fields of `_KeyAccount`, summed over these links."""
    flows = tally.link_generated_bits, tally.link_spent_bits, tally.link_overflow_bits
    by_link = first.link_store_bits, *flows, last.link_store_bits, tally.link_store_bits
    *bits, stored_bits = (sum(column[links].tolist()) for column in by_link)
    return *bits, stored_bits / tally.slots  # type: ignore[return-value]


def _measure_network(
    scenario: Scenario, tally: Tally, first: Checkpoint, last: Checkpoint
) -> dict[str, Any]:
    network, links = scenario.network, {}
    for link, name in enumerate(network.names):
        load = _share(tally.link_spent_bits[link], tally.link_generated_bits[link])
        links[name] = LinkMetrics(*_account(tally, first, last, slice(link, link + 1)), load)
    routes = {
        flow.name: {network.route_name(r): int(tally.route_sent[r]) for r in network.routes_of(c)}
        for c, flow in enumerate(scenario.classes)
    }
    return {"links": links, "routes": routes}


def _measure_class(tally: Tally, c: int, quota: float, pending: int, slot_s: float) -> ClassMetrics:
    delay_counts = read_only(tally.delay_counts[c])
    within = delay_counts.cumsum().data
    arrived, served = int(tally.arrived[c]), within[-1]
    discarded = int(tally.expired[c] + tally.dropped[c] + tally.refused[c])
    return ClassMetrics(
        arrived=arrived,
        served=served,
        served_aes=int(tally.aes[c]),
        expired=int(tally.expired[c]),
        dropped=int(tally.dropped[c]),
        refused=int(tally.refused[c]),
        discarded=discarded,
        pending=pending,
        delivered_share=_share(served, served + discarded),
        aes_share=_share(tally.aes[c], served),
        quota=quota,
        quota_met=discarded <= allowed_discards(quota, arrived),
        mean_queue=int(tally.waiting[c]) / tally.slots,
        mean_virtual_queue=float(tally.virtual[c]) / tally.slots,
        delay_served=Delays.of(within, 0, slot_s),
        delay_all=Delays.of(within, discarded, slot_s),
        delay_counts=delay_counts,
    )


def allowed_discards(quota: float, arrived: int) -> int:
    """The most discards that meet a quota on a finite run, in exact arithmetic."""
    share = as_written(quota)
    return (share.denominator - share.numerator) * int(arrived) // share.denominator


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else math.nan


def _pooled(histograms: Sequence[IntArray]) -> IntArray:
    pooled = np.zeros(max(map(len, histograms)), np.int64)
    for counts in histograms:
        pooled[: len(counts)] += counts
    return pooled


def _plain(value: Any) -> Any:
    if isinstance(value, (int, float)):
        return value
    parts = value if isinstance(value, dict) else vars(value)
    return {name: _plain(part) for name, part in parts.items() if type(part) is not np.ndarray}


def _flattened(data: dict[str, Any], prefix: str) -> dict[str, float]:
    flat: dict[str, float] = {}
    for name, value in data.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = float(value)
    return flat
