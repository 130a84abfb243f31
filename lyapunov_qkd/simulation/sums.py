"""A run's sums with a weight on each slot, and putting the run back to where it was."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.engine import loop
from lyapunov_qkd.engine.state import Engine
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.simulation.driver import Driver

_Inputs = tuple[NDArray[np.int32], IntArray]  # the arrivals and the key of some slots


class Sums(NamedTuple):
    """Sums over slots or their means per slot, by run and then by class or link."""

    slots: FloatArray
    short_slots: FloatArray
    blocked_slots: FloatArray  # in which the route that `dpp` chose could not pay
    arrived: FloatArray
    ended: FloatArray  # sent or lost
    lost: FloatArray
    aes: FloatArray
    queue: FloatArray
    debt: FloatArray
    debt_rise: FloatArray
    supply_bits: FloatArray
    deficit_bits: FloatArray
    deficit_rise_bits: FloatArray

    @classmethod
    def of(cls, scenario: Scenario, totals: FloatArray) -> Self:
        """`totals` is by run, field, and class or link."""
        columns: Any = (
            [0] * 3 + [slice(len(scenario.table))] * 7 + [slice(len(scenario.stores))] * 3
        )
        return cls(*(totals[:, field, at] for field, at in enumerate(columns)))

    def cost(self, table: ClassTable) -> FloatArray:
        return table.cost(self.queue, self.lost, self.aes)

    def shortfall(self, table: ClassTable) -> FloatArray:
        """The messages lost beyond what each quota allows."""
        return np.asarray(self.lost - (1 - table.quota) * self.ended)


def totals_of(driver: Driver) -> FloatArray:
    """A run's `Sums` so far, by field, and class or link. The rises are U and Z themselves."""
    sums = np.zeros((3, len(Sums._fields), max(len(driver.names), len(driver.link_names))))
    _tally(driver._pointer, 0.0, False, sums)
    return sums[2]  # type: ignore[no-any-return]


@inlined
def _note(sums: FloatArray, row: int, at: int, total: float, weight: float, rare: bool) -> None:
    """`sums[2]` holds the totals as they were a slot ago."""
    change = weight * (total - sums[2, row, at])
    sums[0, row, at] += change
    sums[1, row, at] += change * rare
    sums[2, row, at] = total


@inlined
def _tally(engine: Engine, weight: float, rare: bool, sums: FloatArray) -> None:
    _note(sums, 0, 0, engine.t, weight, rare)
    _note(sums, 1, 0, engine.total_short_slots, weight, rare)
    for c in range(len(engine.queue)):
        lost = engine.total_dropped[c] + engine.total_expired[c] + engine.total_refused[c]
        _note(sums, 3, c, engine.total_arrived[c], weight, rare)
        _note(sums, 4, c, engine.total_arrived[c] - engine.queue[c], weight, rare)
        _note(sums, 5, c, lost, weight, rare)
        _note(sums, 6, c, engine.total_aes[c], weight, rare)
        _note(sums, 7, c, engine.total_waiting[c], weight, rare)
        _note(sums, 8, c, engine.total_virtual[c], weight, rare)
        _note(sums, 9, c, engine.virtual_queue[c], weight, rare)
    for link in range(engine.links):
        deficit_bits = engine.link_capacity_bits[link] - engine.link_store_bits[link]
        _note(sums, 10, link, engine.total_link_generated_bits[link], weight, rare)
        _note(sums, 11, link, engine.total_link_deficit_bits[link], weight, rare)
        _note(sums, 12, link, deficit_bits, weight, rare)


@inlined
def _run_compiled(
    engine: Engine, given: _Inputs, weights: FloatArray, rare: BoolArray, sums: FloatArray
) -> int:
    arrivals, supply_bits = given
    for row in range(len(weights)):
        broken = loop.run_slots(engine, arrivals[row : row + 1], supply_bits[row : row + 1])
        if broken:
            return broken
        _tally(engine, weights[row], rare[row], sums)
    return loop.LEGAL


def run_weighted(
    driver: Driver, given: _Inputs, weights: FloatArray, rare: BoolArray
) -> FloatArray:
    sums, engine = np.multiply.outer([0, 0, 1], totals_of(driver)), driver._pointer
    with driver._draws.in_use(by_python=not driver.scheduler.is_compiled):
        if driver.scheduler.is_compiled:
            driver._require_legal(_run_compiled(engine, given, weights, rare, sums))
            return sums[:2]
        for row in range(len(weights)):
            driver.decide_service(given[1], row)
            driver.serve()
            driver.decide_admission(given[0], row)
            driver.close_slot()
            _tally(engine, weights.item(row), rare.item(row), sums)
    return sums[:2]


def can_branch(driver: Driver) -> bool:
    """False for a scheduler that holds what cannot be copied, such as an open file."""
    try:
        saved(driver, [])()
    except TypeError:
        return False
    return True


def memory_of(driver: Driver) -> list[memoryview]:
    """All that the engine and a compiled scheduler can change."""
    structs = [struct for struct in (driver.engine, driver._state) if struct]
    arrays = [array for struct in structs for array in (struct.words, *struct.arrays.values())]
    return [array.data.cast("B") for array in arrays if array.flags.writeable and array.size]


def saved(driver: Driver, memory: list[memoryview]) -> Callable[[], None]:
    """What puts the run back as it is now. Until then a plain scheduler works on copies."""
    copies = [part.tobytes() for part in memory]
    scheduler, own = driver.scheduler, vars(driver.scheduler)
    if not scheduler.is_compiled:
        shared = scheduler, driver.slot, *vars(driver.slot).values()
        scheduler.__dict__ = copy.deepcopy(own, {id(each): each for each in shared})

    def restore() -> None:
        scheduler.__dict__ = own
        for part, then in zip(memory, copies, strict=True):
            part[:] = then

    return restore
