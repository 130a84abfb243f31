"""One scheduler's independent runs, followed from their warm-up to a precise enough estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from analysis.longrun.control_variate import FluidPrices
from analysis.longrun.own_state import OwnState, reads_the_clock
from analysis.longrun.rare import rare_events, unseen
from analysis.longrun.results import Evaluation, Samples
from analysis.longrun.settling import OppositeStart, differs, first_deficit_bits
from analysis.longrun.stretches import RunReading, Stretch
from lyapunov_qkd.arrays import BoolArray, FloatArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.estimates import Estimate, estimate, ratio_of_means
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.simulation.driver import Driver

# The runs go on until the interval is within both shares, or within the last share of the cost.
_SHARE_OF_GAP, _SHARE_OF_COST, _FINEST_SHARE = 0.05, 0.01, 1e-4
_PART_OF_BUDGET = 0.2
_STABLE_SPREAD = 0.2  # of the mean of U, between runs; a walk without drift has about 0.6
_SURE = 0.999  # for the tests that are repeated after every stretch
_DRIFT = 1e-3  # of the cost, between two stretches
_NO_COST, _SHARE_OF_INTERVAL = 1e-9, 0.25  # what events that were not seen may be worth
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Case:
    """A scheduler and its store. With `until_short`, its runs end once a slot is short of key."""

    scenario: Scenario
    scheduler: Scheduler
    until_short: bool = False
    needs_backlog: bool = False  # so a chain that leaves U out will not do


class Replicas:
    """Call `review` after each stretch, until `finished`."""

    def __init__(
        self, case: Case, prices: FluidPrices, seeds: tuple[int, ...], reviews: Sequence[int]
    ) -> None:
        self._budget_slots = reviews[-1]
        self._case, self._prices, self._seeds = case, prices, seeds
        self._table, self._events = case.scenario.table, rare_events(case.scenario)
        self._drivers, others = ([self._new_driver() for _ in seeds] for _ in range(2))
        self._opposite = OppositeStart(case.scenario, others, reviews[0])
        self._readings = [RunReading.of(self._drivers)]
        self._own, self._clocked = OwnState(self._drivers), reads_the_clock(case.scheduler)
        self._warm: int | None = None  # the reading at which the warm-up ended
        self._objection: str | None = "the runs have not begun"
        self.finished = False

    def _new_driver(self) -> Driver:
        driver = Driver(self._case.scenario, self._case.scheduler, None)
        driver.displace(first_deficit_bits(self._case.scenario), np.zeros(len(self._table)))
        return driver

    @property
    def groups(self) -> list[Sequence[Driver]]:
        """The runs that must go on."""
        return [self._drivers] if self._warm else [self._drivers, self._opposite.drivers]

    def review(self) -> None:
        self._readings.append(RunReading.of(self._drivers))
        self._own.read(self._readings[-1].slot)
        sums = self._readings[-1].sums
        if self._case.until_short and (sums.short_slots + sums.blocked_slots).any():
            self.finished, self._objection = True, "the store ran short"
        elif self._warm is None:
            self._objection = self._opposite.objection(self._last)
            if self._objection is None:
                self._warm = len(self._readings) - 1
                self._objection = "the budget left nothing to measure after the warm-up"
        else:
            self._review_measured(self._warm)

    def _review_measured(self, warm: int) -> None:
        stretches = len(self._readings) - 1 - warm
        missed, unknown = self._debts()
        self._objection = None
        # Few seeds cannot prove a miss, so a debt that is not seen to level off counts too.
        behind = missed | unknown & (self._last.means.shortfall(self._table) > 0).all(axis=0)
        if behind.any() and (own := self._own.moving):
            self._objection = f"a quota is missed while the scheduler's own {own} still drifts"
        elif stretches > 1:
            earlier = Stretch(self._readings[warm], self._readings[-2])
            before, now = (self._costs(part) for part in (earlier, self._last))
            if differs(now - before, _DRIFT * abs(now.mean()), _SURE):
                self._objection = "the cost was still drifting"
                if len(self._seeds) == 1:
                    self._objection = "a single seed cannot tell noise from drift; give more seeds"
        if self._objection:
            self._warm = len(self._readings) - 2
        elif stretches > 1 and not unknown.any():
            cost = self._cost_estimate()
            gap = abs(cost.mean - self._prices.lower_bound(not missed.any()))
            wanted = min(_SHARE_OF_GAP * gap, _SHARE_OF_COST * cost.mean)
            precise = cost.half_width <= max(wanted, _FINEST_SHARE * cost.mean)
            # Precision alone gets a part of the budget, unless the warm-up shows slow mixing.
            enough = max(_PART_OF_BUDGET * self._budget_slots, 4 * self._readings[warm].slot)
            precise = precise or self._readings[-1].slot >= enough
            may_change = self._clocked or not self._own.is_at_rest
            self.finished = precise and not (may_change or self._unseen_event())

    def _unseen_event(self) -> str | None:
        """An event that could bias the cost, and is too rare for these runs."""
        negligible = max(_NO_COST, _SHARE_OF_INTERVAL * self._cost_estimate().half_width)
        if not (event := unseen(self._events, self._measured.slots * len(self._seeds), negligible)):
            return None
        return f"{event.name} is too rare or too slow for runs of this length"

    @property
    def _last(self) -> Stretch:
        return Stretch(*self._readings[-2:])

    @property
    def _measured(self) -> Stretch:
        if self._objection or self._warm is None:
            return self._last
        return Stretch(self._readings[self._warm], self._readings[-1])

    def _debts(self) -> tuple[BoolArray, BoolArray]:
        """The classes whose debt grows without end, and those where that is not known."""
        warm = self._warm
        if warm is None or warm == len(self._readings) - 1:
            missed = self._falls_short(self._last)
            return missed, np.zeros_like(missed)
        measured = Stretch(self._readings[warm], self._readings[-1])
        missed, debt = self._falls_short(measured), measured.means.debt
        shortfall = [estimate(s, _SURE) for s in measured.means.shortfall(self._table).T]
        # The two starts have agreed on every debt that is not vast. But two random walks without
        # drift meet too; their means differ widely from run to run, and their quota has no slack.
        slack = np.array([short.high < 0 for short in shortfall])
        wanders = ~slack & (debt.std(axis=0) > _STABLE_SPREAD * (1 + debt.mean(axis=0)))
        # A debt may gain less than a message in a run. Under a quota of 1 no loss is made up for.
        creeps = np.array([short.low > _ROUNDING for short in shortfall])
        creeps |= (self._table.quota == 1) & measured.means.lost.any(axis=0)
        early, late = Stretch(*self._readings[warm : warm + 2]), self._last
        # A debt without drift spreads as the square root of time; a stable one stays level.
        allowed = (late.last.slot / early.last.slot) ** 0.25 * early.means.debt + 1
        level = np.array([_upper(rise) <= 0 for rise in (late.means.debt - allowed).T])
        level &= late.first is not early.first
        return missed, ~missed & (wanders | creeps | (self._opposite.vast & ~level))

    def _falls_short(self, stretch: Stretch) -> BoolArray:
        shortfalls = stretch.means.shortfall(self._table).T
        noise = 1 / stretch.slots
        return np.array([s.mean() > 0 and differs(s, noise, _SURE) for s in shortfalls])

    def _costs(self, stretch: Stretch) -> FloatArray:
        if self._case.scheduler.unbounded_key:  # its deficit grows for ever, and has no price
            return stretch.means.cost(self._table)
        missed, unknown = self._debts()
        return self._prices.steady_costs(stretch, not (missed | unknown).any())

    def _cost_estimate(self) -> Estimate:
        """The interval also covers what the runs' spread cannot show."""
        measured = self._measured
        found = estimate(self._costs(measured))
        # By the rule of three, a discard may be this frequent and yet never have been seen.
        at_stake = self._table.drop_weight + self._table.delay_weight + self._table.aes_penalty
        one_discard = at_stake[measured.means.arrived.any(axis=0)].max(initial=0) / measured.slots
        half = max(found.half_width, 3 * one_discard / len(self._seeds))
        if found.half_width <= _ROUNDING * abs(found.mean):
            # Nothing is random, so every run cuts the same cycle short, and none makes up for it.
            half = max(half, one_discard * measured.means.lost.any())
            half += abs(float(self._costs(self._last).mean()) - found.mean)
        return replace(found, low=found.mean - half, high=found.mean + half)

    def _counted(self, share: Estimate, trials: float) -> Estimate:
        """A share of the `trials` in each run, with the same allowances as the cost."""
        if not 0 < share.mean < 1:
            return share
        events = 1 if share.half_width <= _ROUNDING else 3 / len(self._seeds)
        half = max(share.half_width, events / trials)
        return replace(share, low=share.mean - half, high=share.mean + half)

    def result(self) -> Evaluation:
        measured, (missed, unknown) = self._measured, self._debts()
        objection = self._objection or self._unseen_event()
        means, names, settled = measured.means, self._table.names, objection is None
        plain, debt = means.cost(self._table), means.debt
        notes = [f"Not settled after {measured.last.slot:,} slots: {objection}."]
        if settled:
            debt = np.where(missed, np.inf, np.where(unknown, np.nan, debt))
            notes = self._caveats(unknown)
        backlog = np.where(np.isinf(debt).any(axis=1), np.inf, (means.queue + debt).sum(axis=1))
        by_link = means.deficit_bits * (np.nan if self._case.scheduler.unbounded_key else 1)
        scenario, deficit_bits = self._case.scenario, by_link.sum(axis=1)
        links = zip(scenario.link_names, map(estimate, by_link.T), strict=True)
        routes = scenario.is_network and isinstance(self._case.scheduler, Dpp)
        return Evaluation(
            scenario=scenario,
            policy=self._case.scheduler.name,
            parameters=self._drivers[0].parameters,
            method="simulated",
            settled=settled,
            cost=self._cost_estimate() if settled else estimate(plain),
            plain_cost=estimate(plain),
            backlog=estimate(backlog),
            deficit_bits=estimate(deficit_bits),
            link_deficit_bits=dict(links) if scenario.is_network else {},
            short_share=self._counted(estimate(means.short_slots), measured.slots),
            blocked_share=self._counted(estimate(means.blocked_slots), measured.slots)
            if routes
            else None,
            delivered_share={
                name: self._counted(ratio_of_means(served, ended), ended.mean() * measured.slots)
                for name, served, ended in zip(
                    names, means.served.T, (means.served + means.lost).T, strict=True
                )
            },
            missed_quotas=tuple(names[c] for c in np.flatnonzero(missed)),
            notes=tuple(notes),
            growing_state=self._own.moving,
            seeds=self._seeds,
            warm_up_slots=measured.first.slot,
            slots=measured.last.slot,
            samples=Samples(
                self._costs(measured) if settled else plain, backlog, deficit_bits, debt
            ),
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


def _upper(values: FloatArray) -> float:
    found = estimate(values)
    return found.mean if math.isnan(found.high) else found.high
