"""Independent runs side by side on endless traces, and what they did between two slots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.trace import Trace, stream_trace
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.sums import Sums, totals_of
from lyapunov_qkd.simulation.threads import in_threads

Quantity = Callable[[Sums], FloatArray]  # by seed
# One frame is held for each seed. A short one takes longer to set up than to draw.
_FRAME_SLOTS, _MOST_FRAME_CELLS = 2**15, 2**20


def reading(scenario: Scenario, drivers: Sequence[Driver]) -> Sums:
    """The sums over all slots so far. Their `debt_rise` is U, and their `deficit_rise_bits` Z."""
    sums = Sums.of(scenario, np.array([totals_of(driver) for driver in drivers]))
    if scenario.is_network and isinstance(drivers[0].scheduler, Dpp):
        sums.blocked_slots[:] = [vars(d.current_scheduler())["blocked_slots"] for d in drivers]
    return sums


@dataclass(frozen=True, eq=False)
class Stretch:
    """Slots `start` to `stop`, between two readings."""

    first: Sums
    last: Sums

    @property
    def start(self) -> int:
        return int(self.first.slots[0])

    @property
    def stop(self) -> int:
        return int(self.last.slots[0])

    @property
    def slots(self) -> int:
        return self.stop - self.start

    @cached_property
    def means(self) -> Sums:
        return Sums(*((b - a) / self.slots for a, b in zip(self.first, self.last, strict=True)))


def run_side_by_side(
    scenario: Scenario, seeds: Sequence[int]
) -> Callable[[Sequence[Sequence[Driver]], int], None]:
    """What runs groups, of a driver for each seed, on to a slot. They share each seed's trace."""
    fitting = _MOST_FRAME_CELLS // len(scenario.processes)
    frame = replace(scenario.frame, slots=min(_FRAME_SLOTS, max(256, fitting)))
    streams = [stream_trace(scenario, seed, frame) for seed in seeds]
    held: dict[int, Trace] = {}

    def advance(groups: Sequence[Sequence[Driver]], stop: int) -> None:
        def run(seed: int) -> None:
            while (slot := groups[0][seed].engine["t"]) < stop:
                if not (row := slot % frame.slots):
                    held[seed] = next(streams[seed])
                rows = slice(row, row + stop - slot)
                for group in groups:
                    group[seed].run_on(held[seed].arrivals[rows], held[seed].supply_bits[rows])

        # Plain Python gains nothing from threads, and may share state between its copies.
        compiled = all(group[0].scheduler.is_compiled for group in groups)
        list(in_threads(run, range(len(seeds)), len(seeds) if compiled else 1))

    return advance
