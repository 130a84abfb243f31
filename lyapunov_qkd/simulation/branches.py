"""Means that include rare events, by importance sampling, for any scheduler.

A *trunk* is an ordinary run of N slots. At B random slots its state is saved, a *branch* goes on
from there under the tilted laws of `tilts.py`, and the state is put back. Let R be the sum, over
the earlier slots, of the likelihood ratio of a branch that began there; one recursion gives it for
the trunk and the branches alike. A slot like this one then turns up N + B R times as often as in a
single true slot, so it is weighted by 1 / (N + B R). That is the balance heuristic of multiple
importance sampling (Veach and Guibas, 1995). The weighted sums are unbiased whatever the tilts
are, and no weight is above that of a plain run. The scheduler sees only its traffic and key.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.engine import loop
from lyapunov_qkd.engine.state import Engine
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.jit import inlined, kernel
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Streams
from lyapunov_qkd.scenario.trace import stream_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.tilts import Modes, Source, has_untilted_chance, modes_for, sources_of

# A run's running totals. Each has a row that is long enough for the classes and for the links.
TOTALS = (
    *("slots", "short_slots", "arrived", "lost", "aes", "queue", "debt", "debt_rise"),
    *("supply_bits", "deficit_bits", "deficit_rise_bits"),
)
_ENDLESS_RATIO = 1e16  # a branch ends here, where its slots weigh nothing
_RUN_TRUNKS, _MOST_RUN_SLOTS = 64, 100_000
_FEW_SIGHTINGS = 10
_MARGIN = 2  # for trunks that are few, and shorter than a run
_LEAST_BRANCHES = 8  # of a trunk
# The time of one compiled slot goes on a 700th of a branch's upkeep, on copying 1,000 bytes, or on
# 300 products of the recursion. Work is counted so, and not timed, for a seed to give one result.
_UPKEEP_SLOTS, _BYTES_A_SLOT, _PRODUCTS_A_SLOT = 700, 1_000, 300


class Brancher:
    """Runs trunks of `slots` slots with their branches, one for each driver and seed.

    The first `skipped_slots` of a trunk are not measured. Without any, a trunk is the start of a
    run, and its driver is put back afterwards. A slot is *rare* if its R is above `rare_ratio`;
    under the true law R gets there about once in that many slots.
    """

    def __init__(
        self,
        scenario: Scenario,
        sources: list[Source],
        modes: Modes,
        seeds: Sequence[int],
        slots: int,
        skipped_slots: int,
        rare_ratio: float,
    ) -> None:
        self._sources, self._modes, self._classes = sources, modes, len(scenario.classes)
        self._slots, self._skipped, self._rare_ratio = slots, skipped_slots, rare_ratio
        self._scenario, self._frame = scenario, replace(scenario.frame, slots=slots)
        self._draws = [Streams(seed, "branches")("inputs") for seed in seeds]
        self._laws, self._lead = _tables(modes), max(source.burst_slots for source in sources)
        self._columns = [np.flatnonzero(source.shares) for source in sources]
        self._shape = 2, len(TOTALS), max(self._classes, len(scenario.stores))
        froms, tos = np.nonzero(modes.switches)
        firsts = np.searchsorted(froms, np.arange(len(modes.laws) + 1))
        self._switches = firsts, tos.copy(), modes.switches[froms, tos]
        self._entry = np.zeros(len(modes.laws))
        self._entry[: modes.entries] = 1 / modes.entries
        self._life_slots = np.linalg.solve(
            np.eye(len(modes.laws)) - modes.switches, np.ones(len(modes.laws))
        ).clip(max=modes.memory_slots)
        self.work_slots, self.branches = 0.0, 0

    def round(self, drivers: Sequence[Driver], effort: float) -> FloatArray:
        """Weighted sums by driver, all slots or the rare ones, `TOTALS`, and class or link.

        The branches get `effort` times the work of their trunks, and the sums that much weight.
        """
        upkeep, per_slot, modes = 0.0, 1.0, len(self._entry)
        if drivers[0].scheduler.is_compiled:
            upkeep = _UPKEEP_SLOTS + sum(map(len, _memory_of(drivers[0]))) / _BYTES_A_SLOT
            per_slot += modes * (10 + 2 * len(self._sources)) / _PRODUCTS_A_SLOT
        each = per_slot * self._entry @ self._life_slots + upkeep
        count = max(_LEAST_BRANCHES, math.ceil(effort * per_slot * self._slots / each))
        self.work_slots += len(drivers) * (per_slot * self._slots + count * each)
        try:
            found = np.array([self._trunk(*run, count) for run in enumerate(drivers)])
        except Exception as error:
            error.add_note("on rare traffic or key, which was drawn to estimate rare losses")
            raise
        self.branches += count * len(drivers)
        # The next round favours the modes that led to each class's losses (cross-entropy).
        lost = found[:, :-1, 0, TOTALS.index("lost")].sum(axis=0)
        if lost.any():
            shares = (lost / lost.sum(axis=0).clip(1e-300)).sum(axis=1)
            entry = self._entry[: len(lost)]
            entry[:] = 0.5 * entry + 0.35 * shares / shares.sum() + 0.15 / len(lost)
        return np.asarray(effort * found.sum(axis=1))

    def _trunk(self, run: int, driver: Driver, count: int) -> FloatArray:
        """The sums by a branch's first mode, and last those of the trunk."""
        draws, lead = self._draws[run], self._lead
        trace = next(stream_trace(self._scenario, int(draws.integers(2**62)), self._frame))
        replayed = np.column_stack([trace.arrivals, trace.link_supply_bits])
        sums = np.zeros((self._modes.entries + 1, *self._shape))
        values = np.zeros((lead + self._slots, len(self._sources)), np.int64)
        ratios = np.zeros(self._slots)

        def go(start: int, stop: int, mode: int, phases: IntArray, by_mode: FloatArray) -> None:
            """Draws into the rows from `start` on, which the trunk has yet to reach."""
            rows = values[lead + start : lead + stop], ratios[start:stop]
            chain = self._entry, *self._switches
            stop = start + _draw(draws, *self._laws, *chain, mode, phases, by_mode, *rows)
            inputs = replayed[start:stop].copy()
            for index, source in enumerate(self._sources):
                own = values[lead + start - source.burst_slots : lead + stop, index]
                inputs[:, self._columns[index]] = source.spread(own, draws)
            weights = 1 / (1 + count / self._slots * ratios[start:stop])
            weights[: max(0, self._skipped - start)] = 0
            rare = ratios[start:stop] > self._rare_ratio
            arrivals = inputs[:, : self._classes].astype(np.int32)
            _run(driver, arrivals, inputs[:, self._classes :].copy(), weights, rare, sums[mode])

        shares = (source.model.phase_shares for source in self._sources)
        phases = np.array([draws.choice(len(p), p=p) for p in shares])
        by_mode, done, memory = np.zeros_like(self._entry), 0, _memory_of(driver)
        rewind = _saved(driver, memory) if self._skipped == 0 else lambda: None
        starts = np.sort(draws.integers(self._slots, size=count)).tolist()
        modes = draws.choice(len(self._entry), count, p=self._entry).tolist()
        for start, mode in zip(starts, modes, strict=True):
            go(done, start, -1, phases, by_mode)
            restore, done = _saved(driver, memory), start
            go(start, self._slots, mode, phases.copy(), by_mode.copy())
            restore()
        go(done, self._slots, -1, phases, by_mode)
        rewind()
        return sums


def rare_losses_of_a_run(
    scenario: Scenario, scheduler: Scheduler, seeds: Sequence[int], seldom_lost: BoolArray
) -> FloatArray:
    """By class, an upper limit on the losses a slot in events that these seeds will hardly hold.

    It is 0 where no branch finds any, or none can be run. The trunks start as a run does, and end
    once that start is forgotten.
    """
    sources, nothing = sources_of(scenario), np.zeros(len(seldom_lost))
    if not sources or has_untilted_chance(scenario) or not scheduler.resolved(scenario).causal:
        return nothing
    modes = modes_for(
        scenario, sources, seldom_lost, scenario.table.otp_bits.astype(np.float64), np.inf
    )
    rare_ratio = scenario.slots * len(seeds) / _FEW_SIGHTINGS
    slots = min(scenario.slots, 2 * modes.memory_slots, _MOST_RUN_SLOTS)
    seeds = range(seeds[0], seeds[0] + _RUN_TRUNKS) if scheduler.is_compiled else seeds
    if not (modes.entries and can_branch(driver := Driver(scenario, scheduler, None))):
        return nothing
    brancher = Brancher(scenario, sources, modes, seeds, slots, 0, rare_ratio)
    sums = brancher.round([driver] * len(seeds), effort=1)
    lost = sums[:, 1, TOTALS.index("lost"), : len(nothing)] / slots
    return np.array([_MARGIN * estimate(each).high for each in lost.T])


def _tables(modes: Modes) -> tuple[IntArray, FloatArray, FloatArray, FloatArray, FloatArray]:
    """Each source's values; then for moves and for values, cumulative and relative chances."""
    true = modes.laws[-1]
    phases, most = np.max([model.probs.shape for model in true], axis=0)
    values = np.array([np.pad(model.values, (0, most - len(model.values))) for model in true])
    tables = []
    for name, width in ("transitions", phases), ("probs", most):
        chances = np.zeros((len(modes.laws), len(true), phases, width))
        for mode, source in np.ndindex(chances.shape[:2]):
            part = getattr(modes.laws[mode][source], name)
            chances[mode, source, : len(part), : part.shape[1]] = part
        totals = chances.cumsum(axis=3)
        tables.append(totals / totals[..., -1:].clip(1e-300))
        tables.append(np.moveaxis(chances / chances[-1].clip(1e-100), 0, 3).copy())
    return values, tables[0], tables[1], tables[2], tables[3]


@inlined
def _pick(cumulative: FloatArray, mode: int, source: int, phase: int, draw: float) -> int:
    low, high = 0, cumulative.shape[3] - 1
    while low < high:
        middle = (low + high) // 2
        if cumulative[mode, source, phase, middle] > draw:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def _draw(
    draws: np.random.Generator,
    values: IntArray,
    moves: FloatArray,
    move_ratios: FloatArray,
    probs: FloatArray,
    value_ratios: FloatArray,
    entry: FloatArray,
    first_switch: IntArray,
    switch_to: IntArray,
    switch_probs: FloatArray,
    mode: int,
    phases: IntArray,
    by_mode: FloatArray,
    drawn: IntArray,
    ratios: FloatArray,
) -> int:
    """Fill `drawn` and R, and return the slots that the branch lasted. Mode -1 is the trunk.

    `by_mode` is R by the mode that its branches are in as the next slot begins.
    """
    count, is_branch = len(entry), mode >= 0
    now, mode = np.empty(count), mode % count
    for t in range(len(drawn)):
        for j in range(count):
            now[j], by_mode[j] = by_mode[j] + entry[j], 0.0
        for s in range(len(phases)):
            phase = before = phases[s]
            if moves[mode, s, before, 0] < 1:
                phase = phases[s] = _pick(moves, mode, s, before, draws.random())
            value = _pick(probs, mode, s, phase, draws.random())
            drawn[t, s] = values[s, value]
            for j in range(count):
                now[j] *= move_ratios[s, before, phase, j] * value_ratios[s, phase, value, j]
        total = 0.0
        for i in range(count):
            if now[i] > 1e-30:  # subnormal numbers are slow
                total += now[i]
                for k in range(first_switch[i], first_switch[i + 1]):
                    by_mode[switch_to[k]] += min(now[i], 1e100) * switch_probs[k]
        ratios[t] = total
        if is_branch:
            draw = draws.random()
            for k in range(first_switch[mode], first_switch[mode + 1]):
                draw -= switch_probs[k]
                if draw < 0:
                    mode = switch_to[k]
                    break
            if draw >= 0 or total > _ENDLESS_RATIO:
                return t + 1
    return len(drawn)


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
        _note(sums, 2, c, engine.total_arrived[c], weight, rare)
        _note(sums, 3, c, lost, weight, rare)
        _note(sums, 4, c, engine.total_aes[c], weight, rare)
        _note(sums, 5, c, engine.total_waiting[c], weight, rare)
        _note(sums, 6, c, engine.total_virtual[c], weight, rare)
        _note(sums, 7, c, engine.virtual_queue[c], weight, rare)
    for link in range(engine.links):
        _note(sums, 8, link, engine.total_link_generated_bits[link], weight, rare)
        _note(sums, 9, link, engine.total_link_deficit_bits[link], weight, rare)
        _note(sums, 10, link, -engine.link_store_bits[link], weight, rare)


@inlined
def _run_compiled(
    engine: Engine,
    arrivals: NDArray[np.int32],
    supply_bits: IntArray,
    weights: FloatArray,
    rare: BoolArray,
    sums: FloatArray,
) -> int:
    for row in range(len(weights)):
        broken = loop.run_slots(engine, arrivals[row : row + 1], supply_bits[row : row + 1])
        if broken:
            return broken
        _tally(engine, weights[row], rare[row], sums)
    return loop.LEGAL


def _run(
    driver: Driver,
    arrivals: NDArray[np.int32],
    supply_bits: IntArray,
    weights: FloatArray,
    rare: BoolArray,
    into: FloatArray,
) -> None:
    sums, engine = np.zeros((3, *into.shape[1:])), driver._pointer
    _tally(engine, 0.0, False, sums)
    if driver.scheduler.is_compiled:
        driver._require_legal(_run_compiled(engine, arrivals, supply_bits, weights, rare, sums))
    else:
        for row in range(len(weights)):
            driver.run_on(arrivals[row : row + 1], supply_bits[row : row + 1])
            _tally(engine, weights.item(row), rare.item(row), sums)
    into += sums[:2]


def can_branch(driver: Driver) -> bool:
    """False for a scheduler that holds what cannot be copied, such as an open file."""
    try:
        _saved(driver, [])()
    except TypeError:
        return False
    return True


@contextmanager
def put_back(drivers: Sequence[Driver]) -> Iterator[None]:
    """Afterwards the runs are as they were."""
    restores = [_saved(driver, _memory_of(driver)) for driver in drivers]
    yield
    for restore in restores:
        restore()


def _memory_of(driver: Driver) -> list[memoryview]:
    """All that the engine and a compiled scheduler can change."""
    structs = [struct for struct in (driver.engine, driver._state) if struct]
    arrays = [array for struct in structs for array in (struct.words, *struct.arrays.values())]
    return [array.data.cast("B") for array in arrays if array.flags.writeable and array.size]


def _saved(driver: Driver, memory: list[memoryview]) -> Callable[[], None]:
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
