"""One site's part of a class's arrivals.

Traffic that comes from terminals is drawn for the site's own terminals. A process that gives
totals for the whole fleet is drawn once, and each message falls to a terminal at random, as it
does on one link. Either way the sites together have the class's traffic.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.scenario.logs import LogArrivals
from lyapunov_qkd.scenario.process import Counts, Frame, Process, Streams, shared
from lyapunov_qkd.scenario.traffic import TerminalTraffic


class SiteTraffic(Process):
    """The messages of `whole` that come from the terminals of `site`."""

    whole: Process
    class_name: str
    site: str
    sites: tuple[str, ...]  # the site of each cluster

    def own_frame(self, frame: Frame) -> Frame:
        clusters = tuple(index for index, site in enumerate(self.sites) if site == self.site)
        return replace(frame, only_clusters=clusters)

    def share(self, frame: Frame) -> float:
        """Of the fleet's terminals."""
        return self.own_frame(frame).sender_count / frame.terminals

    @property
    def is_split(self) -> bool:
        """Whether the sites share out one draw, so that their flows depend on each other."""
        return not isinstance(self.whole, TerminalTraffic)

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        if not self.is_split:
            return self.whole.stream(self.own_frame(frame), streams)
        return (by_site[:, self._place] for by_site in self._by_site(frame, streams.seed))

    def sample(self, frame: Frame, streams: Streams) -> Counts:
        if not self.is_split or isinstance(self.whole, LogArrivals):  # whose file may change
            return super().sample(frame, streams)
        first = self.model_copy(update={"site": self.sites[0]})
        return _split_once(first, frame, streams.seed)[:, self._place]

    @property
    def _place(self) -> int:
        return list(dict.fromkeys(self.sites)).index(self.site)

    def _by_site(self, frame: Frame, seed: int) -> Iterator[Counts]:
        common, sites = arrival_streams(seed, self.class_name), dict.fromkeys(self.sites)
        shares = [self.model_copy(update={"site": site}).share(frame) for site in sites]
        draws = common("site")
        return (draws.multinomial(counts, shares) for counts in self.whole.stream(frame, common))

    @property
    def follows_seed(self) -> bool:
        return self.is_split or self.whole.follows_seed

    def repeats_after_s(self, frame: Frame) -> float | None:
        return self.whole.repeats_after_s(frame)

    def mean(self, frame: Frame) -> float:
        if self.is_split:
            return self.whole.mean(frame) * self.share(frame)
        return self.whole.mean(self.own_frame(frame))

    def peak(self, frame: Frame) -> int | None:
        return self.whole.peak(frame if self.is_split else self.own_frame(frame))

    def usual_peak(self, frame: Frame) -> float:
        return self.whole.usual_peak(frame if self.is_split else self.own_frame(frame))

    def check(self, frame: Frame) -> None:
        self.whole.check(frame)

    @property
    def follows_terminals(self) -> bool:
        return self.whole.follows_terminals

    def senders(self, frame: Frame, streams: Streams, start: int, stop: int) -> IntArray | None:
        if self.is_split:
            return None
        return self.whole.senders(self.own_frame(frame), streams, start, stop)


@shared
def _split_once(traffic: SiteTraffic, frame: Frame, seed: int) -> Counts:
    counts = next(traffic._by_site(frame, seed))
    return counts.astype(np.min_scalar_type(counts.max()))


def arrival_streams(seed: int, class_name: str) -> Streams:
    return Streams(seed, f"arrivals of {class_name}")


def whole_fleet(arrivals: Any) -> Any:
    """The process as the scenario wrote it."""
    return arrivals.whole if isinstance(arrivals, SiteTraffic) else arrivals


def frame_of(arrivals: Process, frame: Frame) -> Frame:
    """The frame whose `senders` are the terminals behind these arrivals."""
    return arrivals.own_frame(frame) if isinstance(arrivals, SiteTraffic) else frame


def at_site(whole: Process, class_name: str, site: str, sites: tuple[str, ...]) -> Process:
    if len(set(sites)) == 1:
        return whole
    return SiteTraffic(whole=whole, class_name=class_name, site=site, sites=sites)
