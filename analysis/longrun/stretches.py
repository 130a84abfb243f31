"""What independent runs did between two slots. Arrays are by seed, and then by class or link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import ClassTable
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.simulation.driver import Driver


@dataclass(frozen=True, eq=False)
class RunReading:
    """The state of each run at the start of `slot`, and its sums over the slots before."""

    slot: int
    deficit_bits: FloatArray
    debt: FloatArray
    sums: "Sums"

    @classmethod
    def of(cls, drivers: Sequence[Driver]) -> "RunReading":
        def read(name: str) -> FloatArray:
            return np.array([driver.engine[name] for driver in drivers], np.float64)

        arrived, queue = read("total_arrived"), read("queue")
        lost = read("total_dropped") + read("total_expired") + read("total_refused")
        deficit_bits = read("link_capacity_bits") - read("link_store_bits")
        sums = Sums(
            arrived=arrived,
            served=arrived - lost - queue,
            lost=lost,
            aes=read("total_aes"),
            queue=read("total_waiting"),
            debt=read("total_virtual"),
            deficit_bits=read("total_link_deficit_bits"),
            debt_rise=read("virtual_queue"),
            deficit_rise_bits=deficit_bits,
            supply_bits=read("total_link_generated_bits"),
            short_slots=read("total_short_slots"),
            blocked_slots=np.array([_blocked_slots(driver) for driver in drivers], np.float64),
        )
        return cls(drivers[0].engine["t"], deficit_bits, read("virtual_queue"), sums)


def _blocked_slots(driver: Driver) -> int:
    scheduler = driver.current_scheduler()
    return scheduler.blocked_slots if isinstance(scheduler, Dpp) else 0


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over slots, or their means per slot."""

    arrived: FloatArray
    served: FloatArray
    lost: FloatArray
    aes: FloatArray
    queue: FloatArray
    debt: FloatArray
    deficit_bits: FloatArray
    debt_rise: FloatArray
    deficit_rise_bits: FloatArray
    supply_bits: FloatArray
    short_slots: FloatArray
    blocked_slots: FloatArray  # in which the route that `dpp` chose could not pay

    def cost(self, table: ClassTable) -> FloatArray:
        return table.cost(self.queue, self.lost, self.aes)

    def shortfall(self, table: ClassTable) -> FloatArray:
        """The messages lost beyond what each quota allows."""
        return np.asarray(self.lost - (1 - table.quota) * (self.served + self.lost))


Quantity = Callable[[Sums], FloatArray]  # by seed


@dataclass(frozen=True, eq=False)
class Stretch:
    first: RunReading
    last: RunReading

    @property
    def slots(self) -> int:
        return self.last.slot - self.first.slot

    @property
    def means(self) -> Sums:
        """Per slot."""
        change: dict[str, Any] = {
            f.name: getattr(self.last.sums, f.name) - getattr(self.first.sums, f.name)
            for f in fields(Sums)
        }
        return Sums(**{name: total / self.slots for name, total in change.items()})
