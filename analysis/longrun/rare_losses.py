"""What the plain runs were too short to see, from branches under tilted laws.

Runs that all missed a long outage agree with each other, so their spread cannot warn of it. The
branches of `lyapunov_qkd.simulation.branches` give every long-run mean a second time, with the
rare events in. A quantity takes that second value where those events move it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, repeat

import numpy as np

from analysis.longrun.control_variate import RegimeControls
from analysis.longrun.stretches import Quantity
from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.simulation import branches, tilts
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.sums import Sums, can_branch
from oracle.states.cycles import cycle_slots

LEAST_SHARE = 1e-10  # of losses that the branches resolve
_SELDOM, _PRECISE = 0.04, 0.03  # standard errors, over the mean
_SELDOM_IN_CYCLES = 0.15  # the phases of a seed's waves alone make an error of some percent
_SMALL_SHARE = 0.1  # of losses, to which rare spells may add
# By whether runs are compiled: the branches' work and the longest tilt, over a run's budget.
_WORK, _LONGEST_TILT = {True: 0.5, False: 1.2}, {True: 1 / 8, False: 1 / 2}
_LEAST_SLOTS = 1_000
_BUSY_SLOTS = 1_000, 20_000  # the range for the longest busy stretch that is sought out


@dataclass(frozen=True, eq=False)
class RareLosses:
    """Means by seed: of the plain runs, and of the branches with and without the rare slots."""

    plain: RegimeControls
    weighted: Sums | None = None
    common: Sums | None = None
    branches: int = 0
    is_whole: bool = False  # the branches sought out every kind of rare event
    is_thorough: bool = False  # so a class that lost nothing loses under `LEAST_SHARE`
    objection: str | None = None

    def shift(self, quantity: Quantity) -> float:
        """What rare events add to it, if the plain runs' interval does not allow for that."""
        if not (self.weighted and self.common):
            return 0.0
        shift = float((quantity(self.weighted) - quantity(self.common)).mean())
        plain = estimate(quantity(self.plain.whole.means))
        allowed = max(self.plain.LEAST_SPREAD * plain.half_width, 1e-9 * abs(plain.mean))
        return shift if abs(shift) > allowed else 0.0

    def branches_for(self, quantity: Quantity) -> Sums | None:
        """The branches' means, where rare events count or the plain runs saw too few."""
        if not self.weighted:
            return None
        errors = _relative_error(self.plain(quantity)), _relative_error(quantity(self.weighted))
        return (
            self.weighted if errors[0] > max(_SELDOM, errors[1]) or self.shift(quantity) else None
        )

    def of(self, quantity: Quantity) -> FloatArray:
        return quantity(means) if (means := self.branches_for(quantity)) else self.plain(quantity)

    def unpaid(self) -> BoolArray:
        """The classes whose debts from rare losses outlast the branches, and so are understated."""
        assert self.weighted and self.common
        lost = (self.weighted.lost - self.common.lost).mean(axis=0)
        left = (self.weighted.debt_rise - self.common.debt_rise).mean(axis=0)
        return np.asarray((lost > 0) & (left > lost / 2))

    def is_precise(self, quantity: Quantity, settle_for_the_rare_part: bool) -> bool:
        """Whether it is known as well as by the plain runs, or to a few percent of its shift."""
        if not (self.weighted and self.common and (shift := self.shift(quantity))):
            return True
        values = quantity(self.weighted) - settle_for_the_rare_part * quantity(self.common)
        return _error(values) <= max(_error(self.plain(quantity)), _PRECISE * abs(shift))


def column(name: str, index: int) -> Quantity:
    """One class's or link's part of a field of `Sums`."""
    return lambda means: getattr(means, name)[:, index]


def estimate_rare_losses(
    scenario: Scenario,
    drivers: Sequence[Driver],
    seeds: Sequence[int],
    controls: RegimeControls,
    cost: Quantity,
    budget_slots: int,
    every_share: bool,
) -> RareLosses:
    """Go on from settled runs. Without `every_share`, only as far as the cost or a quota needs."""
    measured, table, sources = controls.whole, scenario.table, tilts.sources_of(scenario)
    found = nothing = RareLosses(controls)
    plain = measured.means
    has_regimes = any(isinstance(keys.supply, Regimes) for keys in scenario.stores)
    errors = np.array([_relative_error(lost) for lost in plain.lost.T])
    seldom = errors > (_SELDOM_IN_CYCLES if has_regimes else _SELDOM)
    has_phases = any(len(source.model.transitions) > 1 for source in sources)
    often_short = _relative_error(plain.short_slots) <= _SELDOM
    if has_phases and not often_short:
        # Everyday losses with another cause say nothing of the spell that empties the store.
        seldom |= plain.lost.mean(axis=0) < _SMALL_SHARE * scenario.mean_arrivals
    seldom &= (scenario.mean_arrivals > 0) & (not drivers[0].scheduler.unbounded_key)
    cycle, compiled = cycle_slots(scenario), drivers[0].scheduler.is_compiled
    by_slots = every_share and not has_regimes  # else the regimes' lengths decide the shares
    most_slots = budget_slots * _LONGEST_TILT[compiled] / len(scenario.stores)
    if not (by_slots or has_phases):  # independent slots lose little by a slow drift
        most_slots = min(most_slots, max(measured.slots / 4, _BUSY_SLOTS[1]))
    busy_slots = by_slots * (np.clip(cycle, *_BUSY_SLOTS) if compiled else _BUSY_SLOTS[0] / 4)
    padded = plain.ended - plain.lost - plain.aes
    spent_bits = padded * table.otp_bits + plain.aes * table.aes_bits
    usual_bits = spent_bits.sum(axis=0) / plain.arrived.sum(axis=0).clip(1e-300)
    modes = tilts.modes_for(scenario, seldom, usual_bits, most_slots, busy_slots)
    if modes.is_partial and has_phases and modes.entries + seldom.any():
        why = "the rare spells of a Markov process are too slow for this budget"
        return replace(found, objection=why)
    if (modes.entries or has_regimes) and not can_branch(drivers[0]):
        why = "the scheduler's attributes cannot be copied, so rare losses cannot be estimated"
        return replace(found, objection=why)
    seen = measured.slots * len(seeds)
    is_whole = not (modes.is_partial or tilts.has_untilted_chance(scenario))
    short_slots = plain.short_slots * often_short
    usual = plain._replace(lost=plain.lost * (errors <= _SELDOM), short_slots=short_slots)

    def from_branches(every: Sums, rare: Sums, known: RareLosses) -> RareLosses:
        """What is `known` from other branches gains only the rare events of these."""
        if known.weighted:
            more = _filled(rare, usual, weight=0)
            return replace(known, weighted=Sums(*map(np.add, known.weighted, more)))
        others = Sums(*map(np.subtract, every, rare))
        return replace(known, weighted=_filled(every, usual), common=_filled(others, usual))

    def shares(found: RareLosses) -> FloatArray:
        lost = [found.of(column("lost", c)).mean() for c in range(len(table))]
        return np.asarray(lost / scenario.mean_arrivals.clip(1e-300))

    def threatened(found: RareLosses) -> BoolArray:
        return seldom & (shares(found) > 0.1 * (1 - table.quota))

    def refined(brancher: branches.Brancher, known: RareLosses, every_share: bool) -> RareLosses:
        def matters(found: RareLosses) -> bool:
            losses = (column("lost", c) for c in np.flatnonzero(threatened(found)).tolist())
            return any(map(found.shift, [cost, *losses]))

        if not (every_share or matters(from_branches(*brancher.screen(drivers), nothing))):
            return known
        for effort in chain([1], repeat(4)):
            found = from_branches(*brancher.round(drivers, effort), known)
            if effort > 1 and not (every_share or matters(found)):
                return known
            wanted = np.flatnonzero(threatened(found) | seldom & every_share).tolist()
            errors = [  # a share that is low by chance must not end the search
                _relative_error(lost)
                for c in wanted
                if (lost := found.of(column("lost", c))).mean() + 3 * _error(lost)
                > LEAST_SHARE * scenario.mean_arrivals[c]
            ]
            is_long = brancher.work_slots >= seen / 2
            precise = max(errors, default=0) <= _PRECISE and found.is_precise(cost, is_long)
            thorough = brancher.branches >= brancher.THOROUGH * len(brancher.entry)
            spent = brancher.work_slots >= _WORK[compiled] * budget_slots * len(seeds)
            if spent or (thorough and precise):
                break
        count = known.branches + brancher.branches
        return replace(found, branches=count, is_whole=is_whole, is_thorough=is_whole and thorough)

    if modes.entries:
        lead = math.ceil(modes.memory_slots / (4 if compiled else 8))
        cycles = math.ceil(max(_LEAST_SLOTS, lead * (4 if compiled else 0.25)) / cycle)
        by_slot = branches.SlotBrancher(scenario, seeds, round(cycles * cycle), seen, modes, lead)
        found = refined(by_slot, found, by_slots)
    if has_regimes:
        by_cycle = branches.RegimeBrancher(scenario, seeds, round(cycle), seen)
        found = refined(by_cycle, found, every_share and bool(seldom.any()))
    return found


def _filled(means: Sums, usual: Sums, weight: float = 1.0) -> Sums:
    """The weights add up to `weight` only in the mean. What they lack counts as `usual` slots."""
    lacking = (np.multiply.outer(weight - means.slots, each.mean(axis=0)) for each in usual)
    return Sums(*map(np.add, means, lacking))


def _error(values: FloatArray) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))


def _relative_error(values: FloatArray) -> float:
    return _error(values) / abs(float(values.mean())) if values.mean() else math.inf
