"""One scheduler's independent runs, followed from their warm-up to a precise enough estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from analysis.longrun.control_variate import FluidPrices, RegimeControls
from analysis.longrun.own_state import OwnState, reads_the_clock, reseed
from analysis.longrun.rare_losses import LEAST_SHARE, RareLosses, column, estimate_rare_losses
from analysis.longrun.results import Evaluation, Samples
from analysis.longrun.settling import OppositeStart, differs, first_deficit_bits, near_deficit_bits
from analysis.longrun.stretches import Quantity, Stretch, reading
from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.sums import Sums
from lyapunov_qkd.simulation.tilts import is_random
from oracle.states.cycles import cycle_slots

# The runs go on until the interval is within both shares, or within the last share of the cost.
_SHARE_OF_GAP, _SHARE_OF_COST, _FINEST_SHARE = 0.05, 0.01, 1e-4
_PART_OF_BUDGET = 0.2
_STABLE_SPREAD = 0.2  # of the mean of U, between runs; a walk without drift has about 0.6
_SURE = 0.999  # for the tests that are repeated after every stretch
_DRIFT = 1e-3  # of the cost, between two stretches
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Case:
    """A scheduler and its store. With `until_short`, its runs end once a slot is short of key."""

    scenario: Scenario
    scheduler: Scheduler
    until_short: bool = False
    needs_backlog: bool = False  # so a chain that leaves U out will not do
    needs_every_share: bool = False  # of losses, even where it moves neither the cost nor a quota


class Replicas:
    """Call `review` after each stretch, until `finished`."""

    def __init__(
        self, case: Case, prices: FluidPrices, seeds: tuple[int, ...], reviews: Sequence[int]
    ) -> None:
        self._case, self._prices, self._seeds, self._reviews = case, prices, seeds, reviews
        self._table, self._is_random = case.scenario.table, is_random(case.scenario)
        self._start_bits = near_deficit_bits(case.scenario, case.scheduler, reviews[0])
        self._drivers, others = ([self._new_driver(seed) for seed in seeds] for _ in range(2))
        self._opposite = OppositeStart(case.scenario, others, reviews[0])
        self._readings = [reading(case.scenario, self._drivers)]
        self._own, self._clocked = OwnState(self._drivers), reads_the_clock(case.scheduler)
        self._warm = 0  # the reading at which the warm-up ended, once it has
        self._objection: str | None = "the runs have not begun"
        self.finished = False

    def _new_driver(self, seed: int) -> Driver:
        driver = Driver(self._case.scenario, self._case.scheduler, None, seed=seed)
        driver.displace(self._start_bits, np.zeros(len(self._table)))
        reseed(driver.scheduler, seed)
        return driver

    @property
    def groups(self) -> list[Sequence[Driver]]:
        """The runs that must go on."""
        return [self._drivers] if self._warm else [self._drivers, self._opposite.drivers]

    def review(self) -> None:
        self._readings.append(sums := reading(self._case.scenario, self._drivers))
        self._own.read(self._last.stop)
        if self._case.until_short and (sums.short_slots + sums.blocked_slots).any():
            self.finished, self._objection = True, "the store ran short"
        elif self._warm:
            self._review_measured()
        elif objection := self._opposite.objection(self._last):
            self._objection = objection
        elif (sums.deficit_rise_bits.mean(axis=0) < self._start_bits).any():
            # The steady level was not between the two starts after all.
            self._objection = "the store's level still depends on where it started"
            self._start_bits = first_deficit_bits(self._case.scenario)
            for driver in self._drivers:
                driver.correct_stores(driver.engine["link_capacity_bits"] - self._start_bits)
        else:
            self._warm = len(self._readings) - 1
            self._objection = "the budget left nothing to measure after the warm-up"

    def _review_measured(self) -> None:
        (missed, unknown), last, self._objection = self._debts(), self._last, None
        earlier = Stretch(self._readings[self._warm], last.first)
        # Few seeds cannot prove a miss, so a debt that is not seen to level off counts too.
        behind = missed | unknown & (last.means.shortfall(self._table) > 0).all(axis=0)
        if behind.any() and (own := self._own.moving):
            self._objection = f"a quota is missed while the scheduler's own {own} still drifts"
        elif earlier.slots:
            before, now = (self._cost_of(part)(part.means) for part in (earlier, last))
            if differs(now - before, _DRIFT * abs(now.mean()), _SURE):
                self._objection = "the cost was still drifting"
                if len(self._seeds) == 1:
                    self._objection = "a single seed cannot tell noise from drift; give more seeds"
        if self._objection:
            self._warm = len(self._readings) - 2
        elif earlier.slots and self._own.is_at_rest and not self._clocked:
            self.finished = self._has_enough(missed, unknown)

    def _has_enough(self, missed: BoolArray, unknown: BoolArray) -> bool:
        controls, measured = self._controls(), self._measured
        costs = controls(cost := self._cost_of(measured))
        # Precision alone gets a part of the budget, unless the warm-up shows slow mixing.
        enough = max(_PART_OF_BUDGET * self._reviews[-1], 4 * measured.start)
        slots = (
            min((stop for stop in self._reviews if stop >= enough), default=math.inf)
            - measured.start
        )
        if costs.var() and not self._case.needs_every_share:  # controls do the work of more slots
            slots *= costs.var() / cost(measured.means).var()
        if (
            unknown.any()
        ):  # no length tells, if the waves of some seed's key are against it for good
            surplus = controls.explained(lambda means: means.shortfall(self._table))
            worst = (measured.means.shortfall(self._table) - surplus).mean(axis=0) + surplus.max(
                axis=0
            )
            return bool(measured.slots >= slots and surplus.any() and worst[unknown].max() > 0)
        found = self._cost_estimate(costs)
        gap = abs(found.mean - self._prices.lower_bound(not missed.any()))
        wanted = min(_SHARE_OF_GAP * gap, _SHARE_OF_COST * found.mean)
        return measured.slots >= slots or found.half_width <= max(
            wanted, _FINEST_SHARE * found.mean
        )

    @property
    def _counted_readings(self) -> list[Sums]:
        """Those since the warm-up, and at least the last two."""
        return self._readings[min(self._warm - len(self._readings), -2) if self._warm else -2 :]

    def _controls(self) -> RegimeControls:
        return RegimeControls(self._prices.rates, self._seeds, self._counted_readings)

    @property
    def _measured(self) -> Stretch:
        return Stretch(self._counted_readings[0], self._readings[-1])

    @property
    def _last(self) -> Stretch:
        return Stretch(*self._readings[-2:])

    def _debts(self) -> tuple[BoolArray, BoolArray]:
        """The classes whose debt grows without end, and those where that is not known."""
        measured, debt = self._measured, self._measured.means.debt
        shortfalls = measured.means.shortfall(self._table).T
        missed = np.array(
            [s.mean() > 0 and differs(s, 1 / measured.slots, _SURE) for s in shortfalls]
        )
        if self._warm in (0, len(self._readings) - 1):
            return missed, np.zeros_like(missed)
        shortfall = [estimate(each, _SURE) for each in shortfalls]
        # The two starts have agreed on every debt that is not vast. But two random walks without
        # drift meet too; their means differ widely from run to run, and their quota has no slack.
        slack = np.array([short.high < 0 for short in shortfall])
        wanders = ~slack & (debt.std(axis=0) > _STABLE_SPREAD * (1 + debt.mean(axis=0)))
        # A debt may gain less than a message in a run. Under a quota of 1 no loss is made up for.
        creeps = np.array([short.low > _ROUNDING for short in shortfall])
        creeps |= (self._table.quota == 1) & measured.means.lost.any(axis=0)
        early, late = Stretch(*self._counted_readings[:2]), self._last
        # A debt without drift spreads as the square root of time; a stable one stays level.
        allowed = (late.stop / early.stop) ** 0.25 * early.means.debt + 1
        level = np.array([_upper(rise) <= 0 for rise in (late.means.debt - allowed).T])
        level &= late.first is not early.first
        return missed, ~missed & (wanders | creeps | (self._opposite.vast & ~level))

    def _cost_of(self, stretch: Stretch) -> Quantity:
        if self._case.scheduler.unbounded_key:  # its deficit grows for ever, and has no price
            return lambda means: means.cost(self._table)
        missed, unknown = self._debts()
        return self._prices.steady_cost(stretch.means, not (missed | unknown).any())

    def _cost_estimate(self, costs: FloatArray, has_rare_losses: bool = False) -> Estimate:
        """The interval also covers what the runs' spread cannot show."""
        measured, found = self._measured, estimate(costs)
        # By the rule of three, a discard may be this frequent and yet never have been seen.
        at_stake = self._table.drop_weight + self._table.delay_weight + self._table.aes_penalty
        one_discard = at_stake[measured.means.arrived.any(axis=0)].max(initial=0) / measured.slots
        unseen = LEAST_SHARE * measured.slots if has_rare_losses else 3 / len(self._seeds)
        half = max(found.half_width, unseen * one_discard)
        if found.half_width <= _ROUNDING * abs(found.mean):
            # Nothing is random, so every run cuts the same cycle short, and none makes up for it.
            half = max(half, one_discard * measured.means.lost.any())
            half += abs(float(self._cost_of(self._last)(self._last.means).mean()) - found.mean)
        return replace(found, low=found.mean - float(half), high=found.mean + float(half))

    def _counted(self, found: Estimate, trials: float, most: float = math.inf) -> Estimate:
        """A count over the `trials` of each run, with the same allowances as the cost."""
        if not (trials and found.half_width >= 0 and (self._is_random or 0 < found.mean < most)):
            return found
        events = 1 if found.half_width <= _ROUNDING and found.mean else 3 / len(self._seeds)
        half = max(found.half_width, events / float(trials))
        return replace(found, low=max(0.0, found.mean - half), high=min(most, found.mean + half))

    def _lost_share(self, c: int, rare: RareLosses) -> Estimate:
        lost, slots = column("lost", c), self._measured.slots
        weighted = rare.branches_for(lost)
        ended = (weighted or self._measured.means).ended[:, c]
        share, trials = ratio_of_means(rare.of(lost), ended), ended.mean() * slots
        if (rare.is_whole and weighted) or (rare.is_thorough and not share.mean):
            return replace(share, low=max(0.0, share.low), high=max(share.high, LEAST_SHARE))
        if not share.mean:  # an unseen loss may take a whole cycle's messages
            trials = min(trials, slots / cycle_slots(self._case.scenario))
        return self._counted(share, trials, most=1)

    def result(self, more_notes: Sequence[str]) -> Evaluation:
        """Call it once: it takes the runs further, to estimate their rare losses."""
        controls, (missed, unknown), case = self._controls(), self._debts(), self._case
        scenario, table, measured = case.scenario, self._table, controls.whole
        cost, rare, slots = self._cost_of(measured), RareLosses(controls), measured.slots
        if self._objection is None and len(self._seeds) > 1:
            effort = cost, self._reviews[-1], case.needs_every_share
            rare = estimate_rare_losses(scenario, self._drivers, self._seeds, controls, *effort)
        objection = self._objection or rare.objection
        lost = [self._lost_share(c, rare) for c in range(len(table))]
        for c, (share, quota) in enumerate(zip(lost, table.quota, strict=True)):
            if share.mean > 0 and rare.branches_for(column("lost", c)):
                missed[c] |= share.low > 1 - quota or quota == 1
                unknown[c] = not missed[c] and (unknown[c] or share.high > 1 - quota)
        if rare.shift(_backlog):
            unknown |= rare.unpaid() & ~missed
        plain = (rare.branches_for(cost) or measured.means).cost(table)
        costs, notes = plain, [f"Not settled after {measured.stop:,} slots: {objection}."]
        debt, backlog = (rare.branches_for(_backlog) or measured.means).debt, rare.of(_backlog)
        if settled := objection is None:
            debt = np.where(missed, np.inf, np.where(unknown, np.nan, debt))
            backlog = backlog + (np.inf if missed.any() else np.nan if unknown.any() else 0.0)
            costs, notes = rare.of(cost), self._caveats(unknown)
        by_link = np.array(
            [rare.of(column("deficit_bits", n)) for n in range(len(scenario.stores))]
        )
        by_link *= np.nan if case.scheduler.unbounded_key else 1
        links = zip(scenario.link_names, by_link, strict=True) if scenario.is_network else ()
        short = rare.of(lambda means: means.short_slots)
        blocked = self._counted(estimate(measured.means.blocked_slots), slots, most=1)
        plain_cost = self._counted(estimate(plain), slots)
        routes = scenario.is_network and isinstance(case.scheduler, Dpp)
        return Evaluation(
            scenario=scenario,
            policy=case.scheduler.name,
            parameters=self._drivers[0].parameters,
            method="simulated",
            settled=settled,
            cost=self._cost_estimate(costs, rare.is_whole) if settled else plain_cost,
            plain_cost=plain_cost,
            backlog=self._counted(estimate(backlog), slots),
            deficit_bits=self._counted(estimate(by_link.sum(axis=0)), slots),
            link_deficit_bits={name: self._counted(estimate(bits), slots) for name, bits in links},
            short_share=self._counted(estimate(short), slots, most=1),
            blocked_share=blocked if routes else None,
            lost_share=dict(zip(table.names, lost, strict=True)),
            missed_quotas=tuple(table.names[c] for c in np.flatnonzero(missed)),
            notes=(*notes, *more_notes),
            growing_state=self._own.moving,
            seeds=self._seeds,
            warm_up_slots=measured.start,
            slots=measured.stop,
            branches=rare.branches,
            samples=Samples(costs, backlog, by_link.sum(axis=0), debt),
        )

    def _caveats(self, unknown: BoolArray) -> list[str]:
        notes = []
        if unknown.any():
            names = listing([self._table.names[c] for c in np.flatnonzero(unknown)])
            notes.append(
                f"The runs do not tell whether the quota debt of {names} stays bounded, so the "
                "backlog is not known."
            )
        if own := self._own.moving:
            notes.append(
                f"The scheduler's own {own} drifted to the end. If its decisions depend on that, "
                "a longer run may give another value."
            )
        if self._clocked:
            notes.append(
                "The scheduler reads the clock, so this holds only if it goes on as it did in "
                "these runs."
            )
        return notes


def _backlog(means: Sums) -> FloatArray:
    return np.asarray((means.queue + means.debt).sum(axis=1))


def _upper(values: FloatArray) -> float:
    found = estimate(values)
    return found.mean if math.isnan(found.high) else found.high
