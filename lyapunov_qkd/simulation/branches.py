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
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.jit import kernel
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Streams
from lyapunov_qkd.scenario.supply import REGIMES, Regimes, Switch
from lyapunov_qkd.scenario.trace import draw_arrivals, draw_supply
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation import tilts
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.paired import are_few
from lyapunov_qkd.simulation.sums import Sums, can_branch, memory_of, run_weighted, saved, totals_of
from lyapunov_qkd.simulation.threads import in_threads

_FEW_SIGHTINGS = 5  # an event that the plain runs see less often is rare
_ENDLESS_RATIO = 1e16  # a branch ends here, where its slots weigh nothing
_RUN_TRUNKS, _MOST_RUN_SLOTS = 64, 100_000
_MARGIN = 2  # for trunks that are few, and shorter than a run
_LEAST_BRANCHES = 2  # of a trunk, for each unit of effort
# The time of one compiled slot goes on a 700th of a branch's upkeep, on copying 1,000 bytes, or on
# 300 products of the recursion. Work is counted so, and not timed, for a seed to give one result.
_UPKEEP_SLOTS, _BYTES_A_SLOT, _PRODUCTS_A_SLOT = 700, 1_000, 300


class Brancher:
    """Runs a trunk of `slots` slots with its branches, for each driver and seed.

    A branch begins in one of `entries` modes. A slot is *rare* if its R is above `rare_ratio`;
    under the true law R gets there about once in that many slots.
    """

    SCREENED, THOROUGH = 20.0, 150  # branches for each mode; a screen has two modes' more

    def __init__(
        self, scenario: Scenario, seeds: Sequence[int], slots: int, entries: int, rare_ratio: float
    ) -> None:
        self._scenario, self._slots, self._rare_ratio = scenario, slots, rare_ratio
        self._draws = [Streams(seed, type(self).__name__)("inputs") for seed in seeds]
        # Apart from the other draws, so that every scheduler's trunks share their traces.
        self._trace_seeds = [Streams(seed, type(self).__name__)("traces") for seed in seeds]
        self.entry = np.full(entries, 1 / entries)
        self.work_slots, self.branches, self._effort = 0.0, 0, 0.0
        self._sums = np.zeros(())

    def round(self, drivers: Sequence[Driver], effort: float) -> tuple[Sums, Sums]:
        """Weighted means per slot over all rounds so far: of all slots, and of the rare ones.

        The branches get `effort` times the work of their trunks, and the sums that much weight.
        """
        trunk_work, branch_work = self._work(drivers[0])
        count = math.ceil(effort * max(_LEAST_BRANCHES, trunk_work / branch_work))
        self.work_slots += len(drivers) * (trunk_work + count * branch_work)
        self.branches += len(drivers) * count
        found = np.zeros((len(drivers), len(self.entry) + 1, 2, *totals_of(drivers[0]).shape))

        def run(n: int) -> None:
            modes = self._draws[n].choice(len(self.entry), count, p=self.entry).tolist()
            seed = int(self._trace_seeds[n].integers(2**62))
            self._trunk(drivers[n], self._draws[n], seed, modes, found[n])

        threads = len(set(drivers)) if drivers[0].scheduler.is_compiled else 1
        try:
            list(in_threads(run, range(len(drivers)), threads))
        except Exception as error:
            error.add_note("on rare traffic or key, which was drawn to estimate rare losses")
            raise
        # The next round favours the modes that led to each class's losses (cross-entropy).
        lost = found[:, :-1, 0, Sums._fields.index("lost")].sum(axis=0)
        if lost.any():
            shares = (lost / lost.sum(axis=0).clip(1e-300)).sum(axis=1)
            self.entry = 0.5 * self.entry + 0.35 * shares / shares.sum() + 0.15 / len(lost)
        self._sums, self._effort = self._sums + effort * found.sum(axis=1), self._effort + effort
        means = self._sums / (self._effort * self._slots)
        return Sums.of(self._scenario, means[:, 0]), Sums.of(self._scenario, means[:, 1])

    def screen(self, drivers: Sequence[Driver]) -> tuple[Sums, Sums]:
        """A round on just enough drivers to try every mode, which later rounds leave out."""
        count = max(_LEAST_BRANCHES, np.divide(*self._work(drivers[0])))
        trunks = self.SCREENED * (len(self.entry) + 2) / count
        few = drivers[: max(2, math.ceil(trunks))]
        found = self.round(few, effort=max(1, trunks / len(few)))
        self._sums, self._effort, self.branches = np.zeros(()), 0.0, 0
        return found

    def _work(self, driver: Driver) -> tuple[float, float]:
        """Of a trunk and of a branch, in the time of a plain slot."""
        return self._slots + _UPKEEP_SLOTS, self._slots + _UPKEEP_SLOTS

    def _trunk(
        self, driver: Driver, draws: Generator, seed: int, modes: list[int], sums: FloatArray
    ) -> None:
        """Add to `sums` by a branch's first mode, and last the trunk's own."""
        raise NotImplementedError


class RegimeBrancher(Brancher):
    """Its unit is a cycle of `slots` slots, and not a slot. R is that of the regimes' lengths."""

    SCREENED, THOROUGH = 0.7, 10  # the boxes overlap, and little but the lengths is left to chance

    def __init__(self, scenario: Scenario, seeds: Sequence[int], slots: int, seen: float) -> None:
        self._cycles = [
            (link, keys.supply, start_s)
            for link, keys in enumerate(scenario.stores)
            if isinstance(keys.supply, Regimes)
            for start_s in np.arange(0, (slots - 0.5) * scenario.slot_s, keys.supply.cycle_s)
        ]
        ranges_s = np.reshape([supply.ranges_s for _, supply, _ in self._cycles], (-1, 3, 2))
        self._longest_s, self._range_s = ranges_s[..., 1], np.ptp(ranges_s, axis=2)
        self._boxes = tilts.regime_boxes(self._range_s > 0)
        super().__init__(scenario, seeds, slots, len(self._boxes), seen / slots / _FEW_SIGHTINGS)
        lengthened = (self._boxes < 1).sum(axis=(1, 2)).clip(1, 2) ** 2  # the worst has both
        self.entry = lengthened / lengthened.sum()

    def _trunk(
        self, driver: Driver, draws: Generator, seed: int, modes: list[int], sums: FloatArray
    ) -> None:
        first, memory = totals_of(driver), memory_of(driver)
        frame = replace(self._scenario.frame, slots=self._slots)
        arrivals = draw_arrivals(self._scenario, seed, frame)
        for mode in [*modes, -1]:
            shorter = draws.random(self._range_s.shape) * (self._boxes[mode] if mode >= 0 else 1)
            ratio = self.entry @ ((shorter < self._boxes) / self._boxes).prod(axis=(1, 2))
            times_s = (self._longest_s - shorter * self._range_s).cumsum(axis=1)
            restore = saved(driver, memory)
            driver.run_on(arrivals, draw_supply(self._switching_at(times_s), seed, frame))
            weighted = (totals_of(driver) - first) / (1 + len(modes) * ratio)
            sums[mode] += weighted, weighted * (ratio > self._rare_ratio)
            if mode >= 0:
                restore()

    def _switching_at(self, times_s: FloatArray) -> Scenario:
        supplies: list[Any] = [keys.supply for keys in self._scenario.stores]
        for (link, _, start_s), own_s in zip(self._cycles, times_s, strict=True):
            stages = zip(start_s + own_s, (*REGIMES[1:], REGIMES[0]), strict=True)
            switches = (
                *(supplies[link].switches or ()),
                *(Switch(at_s=s, regime=r) for s, r in stages),
            )
            supplies[link] = supplies[link].model_copy(update={"switches": switches})
        return tilts.with_supplies(self._scenario, supplies)


class SlotBrancher(Brancher):
    """A trunk follows `lead_slots` in which R builds up, and its branches may outlast it.

    Without a lead, a trunk is a whole run. Its branches end with it, and its driver is put back.
    """

    def __init__(
        self,
        scenario: Scenario,
        seeds: Sequence[int],
        slots: int,
        seen_slots: float,
        modes: tilts.Modes,
        lead_slots: int,
    ) -> None:
        super().__init__(scenario, seeds, slots, modes.entries, seen_slots / _FEW_SIGHTINGS)
        self._sources, self._laws, self._lead = modes.sources, _tables(modes), lead_slots
        self._end = slots + (lead_slots and lead_slots + modes.memory_slots)
        self._switches = modes.switches
        lives = np.linalg.inv(np.eye(len(modes.laws)) - modes.switches).sum(axis=1)
        self._life_slots = lives.clip(max=modes.memory_slots)

    def _work(self, driver: Driver) -> tuple[float, float]:
        upkeep, per_slot = 0.0, 1.0
        if driver.scheduler.is_compiled:
            upkeep = _UPKEEP_SLOTS + sum(map(len, memory_of(driver))) / _BYTES_A_SLOT
            per_slot += len(self._life_slots) * (10 + 2 * len(self._sources)) / _PRODUCTS_A_SLOT
        life_slots = self.entry @ self._life_slots[: len(self.entry)]
        return per_slot * (self._lead + self._slots), per_slot * life_slots + upkeep

    def _trunk(
        self, driver: Driver, draws: Generator, seed: int, modes: list[int], sums: FloatArray
    ) -> None:
        run = self._scenario, seed, replace(self._scenario.frame, slots=self._end)
        replayed, classes = (
            np.column_stack([draw_arrivals(*run), draw_supply(*run)]),
            len(driver.names),
        )
        burst = max(source.burst_slots for source in self._sources)
        values = np.zeros((burst + self._end, len(self._sources)), np.int64)
        ratios, entry = np.zeros(self._end), np.zeros(len(self._life_slots))
        entry[: len(self.entry)] = self.entry

        def go(start: int, stop: int, mode: int, state: tuple[IntArray, FloatArray]) -> None:
            """Draws into the rows from `start` on, which the trunk has yet to reach."""
            rows = values[burst + start : burst + stop], ratios[start:stop]
            stop = start + _draw(draws, self._laws, (entry, self._switches), mode, state, *rows)
            inputs = replayed[start:stop].copy()
            for index, source in enumerate(self._sources):
                own = values[burst + start - source.burst_slots : burst + stop, index]
                inputs[:, source.shares > 0] = source.spread(own, draws)
            weights = 1 / (1 + len(modes) / self._slots * ratios[start:stop])
            weights[: max(0, self._lead - start)] = 0
            given = inputs[:, :classes].astype(np.int32), inputs[:, classes:].copy()
            sums[mode] += run_weighted(
                driver, given, weights, ratios[start:stop] > self._rare_ratio
            )

        shares = (source.model.phase_shares for source in self._sources)
        phases = np.array([draws.choice(len(p), p=p) for p in shares])
        state, done, memory = (phases, np.zeros_like(entry)), 0, memory_of(driver)
        starts = (self._lead + draws.integers(self._slots, size=len(modes))).tolist()
        # The next round goes on from a whole number of cycles, which mode -1 marks here.
        stops = [*zip(starts, modes, strict=True), (self._slots if self._lead else 0, -1)]
        for start, mode in sorted(stops):
            go(done, start, -1, state)
            restore, done = saved(driver, memory), start
            if mode < 0:
                rewind = restore
            else:
                go(start, self._end, mode, copy.deepcopy(state))
                restore()
        go(done, self._lead + self._slots, -1, state)
        rewind()


def rare_losses_of_a_run(
    scenario: Scenario, scheduler: Scheduler, seeds: Sequence[int], has_lost: BoolArray
) -> FloatArray:
    """By class, an upper limit on the losses a slot in events that these seeds will hardly hold.

    `has_lost` is by seed and class. The limit is 0 if every class loses in many runs, and where no
    branch finds a loss or none can be run. The trunks start as a run does, and end once that start
    is forgotten.
    """
    seldom_lost, nothing = np.array(list(map(are_few, has_lost.T))), np.zeros(has_lost.shape[1])
    untilted = tilts.has_untilted_chance(scenario)
    if untilted or not (seldom_lost.any() and scheduler.resolved(scenario).causal):
        return nothing
    modes = tilts.modes_for(scenario, seldom_lost, scenario.table.otp_bits.astype(float), np.inf)
    if not (modes.entries and can_branch(driver := Driver(scenario, scheduler, None))):
        return nothing
    seen_slots = scenario.slots * len(seeds) / _MARGIN
    slots = min(scenario.slots, 2 * modes.memory_slots, _MOST_RUN_SLOTS)
    seeds = range(seeds[0], seeds[0] + _RUN_TRUNKS) if scheduler.is_compiled else seeds
    brancher = SlotBrancher(scenario, seeds, slots, seen_slots, modes, lead_slots=0)
    _, rare = brancher.round([driver] * len(seeds), effort=2)
    return np.array([_MARGIN * estimate(each).high for each in rare.lost.T])


def _tables(modes: tilts.Modes) -> tuple[IntArray, FloatArray, FloatArray, FloatArray, FloatArray]:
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


@kernel
def _draw(
    draws: np.random.Generator,
    laws: tuple[IntArray, FloatArray, FloatArray, FloatArray, FloatArray],
    chain: tuple[FloatArray, FloatArray],
    mode: int,
    state: tuple[IntArray, FloatArray],
    drawn: IntArray,
    ratios: FloatArray,
) -> int:
    """Fill `drawn` and R, and return the slots that the branch lasted. Mode -1 is the trunk.

    `state` has the sources' phases, and R by the mode that its branches are in as a slot begins.
    """
    values, moves, move_ratios, probs, value_ratios = laws
    (entry, switches), (phases, by_mode) = chain, state
    count, is_branch = len(entry), mode >= 0
    now, mode = np.empty(count), mode % count
    for t in range(len(drawn)):
        for j in range(count):
            now[j], by_mode[j] = by_mode[j] + entry[j], 0.0
        for s in range(len(phases)):
            before = phases[s]
            if moves[mode, s, before, 0] < 1:
                phases[s] = np.searchsorted(moves[mode, s, before], 1 - draws.random())
            phase = phases[s]
            value = np.searchsorted(probs[mode, s, phase], 1 - draws.random())
            drawn[t, s] = values[s, value]
            for j in range(count):
                now[j] *= move_ratios[s, before, phase, j] * value_ratios[s, phase, value, j]
        total = 0.0
        for i in range(count):
            if now[i] > 1e-30:  # subnormal numbers are slow
                total, ratio = total + now[i], min(now[i], 1e100)
                for j in range(count):
                    by_mode[j] += ratio * switches[i, j]
        ratios[t] = total
        if is_branch:
            draw = draws.random()
            for j in range(count):
                draw -= switches[mode, j]
                if draw < 0:
                    mode = j
                    break
            if draw >= 0 or total > _ENDLESS_RATIO:
                return t + 1
    return len(drawn)
