"""What the plain runs were too short to see, from branches under tilted laws.

Runs that all missed a long outage agree with each other, so their spread cannot warn of it. The
branches of `lyapunov_qkd.simulation.branches` give every long-run mean a second time, with the
rare events in. A quantity takes that second value where those events move it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, repeat

import numpy as np

from analysis.longrun.stretches import Quantity, Stretch
from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.simulation import branches, tilts
from lyapunov_qkd.simulation.branches import Sums
from lyapunov_qkd.simulation.driver import Driver
from oracle.states.cycles import cycle_slots

LEAST_SHARE = 1e-10  # of losses that the branches resolve
_SELDOM, _PRECISE = 0.04, 0.03  # standard errors, over the mean
_SELDOM_IN_CYCLES = 0.15  # the phases of a seed's waves alone make an error of some percent
_SMALL_SHARE = 0.1  # of losses, to which rare spells may add
_SHARE_OF_INTERVAL = 0.5  # by which rare events may move a plain value
# By whether runs are compiled: the branches' work and the longest tilt, over a run's budget.
_WORK, _LONGEST_TILT = {True: 0.5, False: 1.2}, {True: 1 / 8, False: 1 / 2}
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
    plain, table, sources = measured.means, scenario.table, tilts.sources_of(scenario)
    has_regimes = any(isinstance(keys.supply, Regimes) for keys in scenario.stores)
    errors = np.array([_relative_error(lost) for lost in plain.lost.T])
    seldom = errors > (_SELDOM_IN_CYCLES if has_regimes else _SELDOM)
    has_phases = any(len(source.model.transitions) > 1 for source in sources)
    if has_phases and _relative_error(plain.short_slots) > _SELDOM:
        # Everyday losses with another cause say nothing of the spell that empties the store.
        seldom |= plain.lost.mean(axis=0) < _SMALL_SHARE * scenario.mean_arrivals
    seldom &= (scenario.mean_arrivals > 0) & (not drivers[0].scheduler.unbounded_key)
    cycle, compiled = cycle_slots(scenario), drivers[0].scheduler.is_compiled
    by_slots = every_share and not has_regimes  # else the regimes' lengths decide the shares
    most_slots = budget_slots * _LONGEST_TILT[compiled] / len(scenario.stores)
    if not (by_slots or has_phases):  # independent slots lose little by a slow drift
        most_slots = min(most_slots, max(measured.slots / 4, _BUSY_SLOTS[1]))
    busy_slots = by_slots * (np.clip(cycle, *_BUSY_SLOTS) if compiled else _BUSY_SLOTS[0] / 4)
    spent_bits = (
        plain.ended - plain.lost - plain.aes
    ) * table.otp_bits + plain.aes * table.aes_bits
    usual_bits = spent_bits.sum(axis=0) / plain.arrived.sum(axis=0).clip(1e-300)
    modes = tilts.modes_for(scenario, seldom, usual_bits, most_slots, busy_slots)
    if modes.is_partial and has_phases and modes.entries + seldom.any():
        why = "the rare spells of a Markov process are too slow for this budget"
        return RareLosses(plain, objection=why)
    if (modes.entries or has_regimes) and not branches.can_branch(drivers[0]):
        why = "the scheduler's attributes cannot be copied, so rare losses cannot be estimated"
        return RareLosses(plain, objection=why)
    seen_slots = measured.slots * len(seeds)
    is_whole = not (modes.is_partial or tilts.has_untilted_chance(scenario))

    is_short = _relative_error(plain.short_slots) <= _SELDOM
    usual = plain._replace(
        lost=plain.lost * (errors <= _SELDOM), short_slots=plain.short_slots * is_short
    )

    def refined(brancher: branches.Brancher, known: RareLosses, every_share: bool) -> RareLosses:
        """What is `known` already gains only the rare events of these branches."""
        for effort in chain([1], repeat(4)):
            every, rare = brancher.round(drivers, effort)
            others = Sums(*map(np.subtract, every, rare))
            weighted, common = _filled(every, usual), _filled(others, usual)
            if known.weighted and known.common:
                parts = zip(known.weighted, weighted, common, strict=True)
                weighted, common = Sums(*(a + b - c for a, b, c in parts)), known.common
            thorough = brancher.branches >= brancher.THOROUGH * len(brancher.entry)
            count = known.branches + brancher.branches
            found = RareLosses(plain, weighted, common, count, is_whole, is_whole and thorough)
            lost = np.array([found.of(lost_by(c)) for c in range(len(table))])
            shares = lost.mean(axis=1) / scenario.mean_arrivals.clip(1e-300)
            wanted: BoolArray = seldom & (shares > 0.1 * (1 - table.quota))
            if not (every_share or wanted.any() or found.shift(cost)):
                return known
            wanted = (wanted | seldom & every_share) & (shares > LEAST_SHARE)
            precise = all(_relative_error(each) <= _PRECISE for each in lost[wanted])
            spent = brancher.work_slots >= _WORK[compiled] * budget_slots * len(seeds)
            is_long = brancher.work_slots >= seen_slots / 2
            if spent or (thorough and precise and found.is_precise(cost, is_long)):
                break
        return found

    found = RareLosses(plain)
    if modes.entries:
        lead = math.ceil(modes.memory_slots / (4 if compiled else 8))
        slots = round(
            math.ceil(max(_LEAST_SLOTS, lead * (4 if compiled else 0.25)) / cycle) * cycle
        )
        by_slot = branches.SlotBrancher(scenario, seeds, slots, seen_slots, modes, lead)
        found = refined(by_slot, found, by_slots)
    if has_regimes:
        by_cycle = branches.RegimeBrancher(scenario, seeds, round(cycle), seen_slots)
        found = refined(by_cycle, found, every_share and bool(seldom.any()))
    return found


def _filled(means: Sums, usual: Sums) -> Sums:
    """The weights add up to 1 only in the mean. What they lack counts as `usual` slots."""
    lacking = (np.multiply.outer(1 - means.slots, each.mean(axis=0)) for each in usual)
    return Sums(*map(np.add, means, lacking))


def _error(values: FloatArray) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))


def _relative_error(values: FloatArray) -> float:
    return _error(values) / abs(float(values.mean())) if values.mean() else math.inf
