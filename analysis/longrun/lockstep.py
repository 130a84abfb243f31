"""Running many schedulers side by side on endless traces, of which a frame is held at a time."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from analysis.workers.pool import worker_count
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import stream_trace
from lyapunov_qkd.simulation.driver import Driver

_FRAME_CELLS = 2**17  # slots times classes


class _Feed:
    """One seed's trace, and how far it has been used."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        frame = replace(scenario.frame, slots=max(256, _FRAME_CELLS // len(scenario.classes)))
        self._frames = stream_trace(scenario, seed, frame)
        self._frame, self._row = next(self._frames), 0

    def run(self, drivers: Sequence[Driver], slots: int) -> None:
        while slots:
            if self._row == self._frame.slots:
                self._frame, self._row = next(self._frames), 0
            rows = slice(self._row, min(self._row + slots, self._frame.slots))
            for driver in drivers:
                driver.run_on(self._frame.arrivals[rows], self._frame.supply_bits[rows])
            self._row, slots = rows.stop, slots - (rows.stop - rows.start)


class Lockstep:
    """The traces of some seeds, all used up to `slot`."""

    def __init__(self, scenario: Scenario, seeds: Sequence[int]) -> None:
        self.slot = 0
        self._feeds = [_Feed(scenario, seed) for seed in seeds]

    def advance(self, groups: Sequence[Sequence[Driver]], stop: int) -> None:
        """Run each group, which has a driver for each seed, on to slot `stop`."""
        by_seed = list(zip(*groups, strict=True))
        # Plain Python gains nothing from threads, and may share state between its copies.
        compiled = all(driver.scheduler.is_compiled for driver in by_seed[0])
        pool = ThreadPoolExecutor(min(len(by_seed), worker_count()))
        try:
            each = pool.map if compiled else map
            list(each(_Feed.run, self._feeds, by_seed, [stop - self.slot] * len(by_seed)))
        finally:
            pool.shutdown(cancel_futures=True)
        self.slot = stop
