"""What the plain runs were too short to see, from branches under tilted laws.

Runs that all missed a long outage agree with each other, so their spread cannot warn of it. The
branches of `lyapunov_qkd.simulation.branches` give every long-run mean a second time, with the
rare events in. A quantity takes that second value where those events move it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from analysis.longrun.cycles import at_worst_regimes
from analysis.longrun.lockstep import Lockstep
from analysis.longrun.stretches import Quantity, RunReading, Stretch, Sums
from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.simulation.branches import TOTALS, Brancher, can_branch, put_back
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.tilts import has_untilted_chance, modes_for, sources_of
from oracle.states.cycles import cycle_slots

LEAST_SHARE = 1e-10  # of losses that the branches resolve
_SELDOM, _PRECISE = 0.04, 0.03  # standard errors, over the mean
_SMALL_SHARE = 0.1  # of losses, to which rare spells may add
_FEW_SIGHTINGS = 5  # an event that the plain runs see less often is rare
_SHARE_OF_INTERVAL = 0.5  # by which rare events may move a plain value
_BRANCHES_PER_MODE = 150
_PART_OF_BUDGET = 0.5
_PART_OF_A_TRUNK = {True: 1 / 8, False: 1 / 2}  # the longest tilt, by whether runs are compiled
_LEAST_SLOTS = 1_000
_BUSY_SLOTS = 1_000, 20_000  # the range for the longest busy stretch that is sought out


@dataclass(frozen=True, eq=False)
class RareLosses:
    """Means by seed: of the plain runs, and of the branches with and without the rare slots."""

    plain: Sums
    weighted: Sums | None = None
    common: Sums | None = None
    branches: int = 0
    is_whole: bool = False  # the branches sought out every kind of rare event
    is_thorough: bool = False  # so a class that lost nothing loses under `LEAST_SHARE`
    objection: str | None = None

    def shift(self, quantity: Quantity) -> float:
        """What rare events add to it, if the plain runs' interval does not allow for that."""
        if self.weighted is None or self.common is None:
            return 0.0
        shift = float((quantity(self.weighted) - quantity(self.common)).mean())
        plain = estimate(quantity(self.plain))
        allowed = max(_SHARE_OF_INTERVAL * plain.half_width, 1e-9 * abs(plain.mean))
        return shift if abs(shift) > allowed else 0.0

    def means_for(self, quantity: Quantity) -> Sums:
        """The branches' means where rare events count, or where the plain runs saw too few."""
        if self.weighted is None:
            return self.plain
        plain, weighted = (_relative_error(quantity(m)) for m in (self.plain, self.weighted))
        is_finer = plain > max(_SELDOM, weighted)
        return self.weighted if is_finer or self.shift(quantity) else self.plain

    def of(self, quantity: Quantity) -> FloatArray:
        return quantity(self.means_for(quantity))

    def is_precise(self, quantity: Quantity, settle_for_the_rare_part: bool) -> bool:
        """Whether it is known as well as by the plain runs, or to a few percent of its shift."""
        if self.weighted is None or self.common is None or not (shift := self.shift(quantity)):
            return True
        values = quantity(self.weighted) - settle_for_the_rare_part * quantity(self.common)
        return _error(values) <= max(_error(quantity(self.plain)), _PRECISE * abs(shift))


class WorstCycle:
    """What settled runs do in a cycle with the longest regimes, which no tilt seeks out."""

    def __init__(self, scenario: Scenario, drivers: Sequence[Driver], seeds: Sequence[int]) -> None:
        cycles_s = [k.supply.cycle_s for k in scenario.stores if isinstance(k.supply, Regimes)]
        self._cycle_slots = max(cycles_s, default=0) / scenario.slot_s
        self._means: Sums | None = None
        if cycles_s and can_branch(drivers[0]):
            with put_back(drivers):
                first, traces = RunReading.of(drivers), Lockstep(at_worst_regimes(scenario), seeds)
                traces.advance([drivers], round(cycle_slots(scenario)))
                self._means = Stretch(first, RunReading.of(drivers)).means

    def allowed_for(self, found: Estimate, quantity: Quantity, slots: int) -> Estimate:
        """By the rule of three, so many such cycles may be missing from runs of `slots` slots."""
        if self._means is None:
            return found
        worst = quantity(self._means)
        unseen = min(1.0, 3 * self._cycle_slots / (slots * len(worst)))
        high = found.mean + unseen * (float(worst.max()) - found.mean)
        return replace(found, high=max(found.high, high))


def lost_by(c: int) -> Quantity:
    return lambda means: means.lost[:, c]


def estimate_rare_losses(
    scenario: Scenario,
    drivers: Sequence[Driver],
    seeds: Sequence[int],
    measured: Stretch,
    cost: Quantity,
    budget_slots: int,
    every_share: bool,
) -> RareLosses:
    """Go on from settled runs. Without `every_share`, only as far as the cost or a quota needs."""
    plain, table, sources = measured.means, scenario.table, sources_of(scenario)
    seldom = np.array([_relative_error(lost) > _SELDOM for lost in plain.lost.T])
    has_phases = any(len(source.model.transitions) > 1 for source in sources)
    if has_phases and _relative_error(plain.short_slots) > _SELDOM:
        # Everyday losses with another cause say nothing of the spell that empties the store.
        seldom |= plain.lost.mean(axis=0) < _SMALL_SHARE * scenario.mean_arrivals
    seldom &= (scenario.mean_arrivals > 0) & (not drivers[0].scheduler.unbounded_key)
    cycle, compiled = cycle_slots(scenario), drivers[0].scheduler.is_compiled
    # The lengths of regimes then decide the losses, and plain runs draw those more cheaply.
    every_share &= not any(isinstance(keys.supply, Regimes) for keys in scenario.stores)
    most_slots = budget_slots * _PART_OF_A_TRUNK[compiled] / len(scenario.stores)
    if not (every_share or has_phases):  # independent slots lose little by a slow drift
        most_slots = min(most_slots, max(measured.slots / 4, _BUSY_SLOTS[1]))
    busy_slots = np.clip(cycle, *_BUSY_SLOTS) if compiled else _BUSY_SLOTS[0] / 4
    busy_slots *= every_share
    spent_bits = (plain.served - plain.aes) * table.otp_bits + plain.aes * table.aes_bits
    usual_bits = spent_bits.sum(axis=0) / plain.arrived.sum(axis=0).clip(1e-300)
    modes = modes_for(scenario, sources, seldom, usual_bits, most_slots, busy_slots)
    if modes.is_partial and has_phases and modes.entries + seldom.any():
        why = "the rare spells of a Markov process are too slow for this budget"
        return RareLosses(plain, objection=why)
    if not modes.entries:
        return RareLosses(plain)
    skipped, kept = (
        math.ceil(slots / cycle)
        for slots in (modes.memory_slots, max(_LEAST_SLOTS, (1 + compiled) * modes.memory_slots))
    )
    slots, skipped = round((skipped + kept) * cycle), round(skipped * cycle)
    is_whole = not (modes.is_partial or has_untilted_chance(scenario))
    if not can_branch(drivers[0]):
        why = "the scheduler's attributes cannot be copied, so rare losses cannot be estimated"
        return RareLosses(plain, objection=why)
    rare_ratio = measured.slots * len(seeds) / _FEW_SIGHTINGS
    brancher = Brancher(scenario, sources, modes, seeds, slots, skipped, rare_ratio)
    sums = brancher.round(drivers, effort=1)
    while True:
        thorough = brancher.branches >= _BRANCHES_PER_MODE * modes.entries
        found = RareLosses(
            plain,
            _means(sums[:, 0], plain),
            _means(sums[:, 0] - sums[:, 1], plain),
            brancher.branches,
            is_whole,
            is_whole and thorough,
        )
        lost = np.array([found.of(lost_by(c)) for c in range(len(table))])
        shares = lost.mean(axis=1) / scenario.mean_arrivals.clip(1e-300)
        wanted: BoolArray = seldom & (shares > 0.1 * (1 - table.quota))
        if not (every_share or wanted.any() or found.shift(cost)):
            return RareLosses(plain)
        wanted = (wanted | seldom & every_share) & (shares > LEAST_SHARE)
        precise = all(_relative_error(each) <= _PRECISE for each in lost[wanted])
        spent = brancher.work_slots >= _PART_OF_BUDGET * budget_slots * len(seeds)
        is_long = brancher.work_slots >= _PART_OF_BUDGET * measured.slots * len(seeds)
        if spent or (thorough and precise and found.is_precise(cost, is_long)):
            return found
        sums += brancher.round(drivers, effort=4)


def _means(sums: FloatArray, like: Sums) -> Sums:
    rows = dict(zip(TOTALS, np.moveaxis(sums / sums[:, :1, :1], 1, 0), strict=True))
    short_slots, _ = rows.pop("short_slots")[:, 0], rows.pop("slots")
    means = {name: row[:, : getattr(like, name).shape[1]] for name, row in rows.items()}
    return replace(like, **means, served=means["arrived"] - means["lost"], short_slots=short_slots)


def _error(values: FloatArray) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))


def _relative_error(values: FloatArray) -> float:
    return _error(values) / abs(float(values.mean())) if values.mean() else math.inf
