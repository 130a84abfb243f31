"""Evidence that a run has forgotten its start.

The measured run starts with no debt, and a store that is fuller than it will be. A second run on
the same trace starts from the other side, with a key deficit Z and debts U well above those of the
first, and is pushed out again whenever the first catches up. The steady state lies between them,
so once the two agree in the store, the debts, the losses and the cost, the start-up is over.

A missed quota's debt grows for ever, and the two never agree on it. The second run then gets a
vast debt. If it still behaves like the first, further growth changes nothing, and the cost has
settled although the backlog has not.

On a network each link has its own Z, and the two runs must agree on every one.
"""

from collections.abc import Sequence

import numpy as np

from analysis.bounds.drift import pad_bits_by_link
from analysis.longrun.cycles import at_long_run_rates
from analysis.longrun.link_prices import optimal_link_prices
from analysis.longrun.store import busy_slot_bits, link_sigmas
from analysis.longrun.stretches import Stretch, reading
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.dpp import Dpp
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.sums import Sums

_SHARE_OF_SPREAD = 0.25  # by which two runs' mean Z or U may differ, of its standard deviation
_NEGLIGIBLE = 1e-4  # a difference in cost or losses, relative to the cost or the arrivals
_CAUGHT_UP = 0.75  # of where the second run was put
_VAST = 1e4  # times any debt or weight in use
_MOST_DEBT = 1e13  # still counts fractions of a message


def differs(differences: FloatArray, negligible: float, confidence: float = 0.99) -> bool:
    """Whether paired differences have a mean that is neither negligible nor noise."""
    found = estimate(differences, confidence)
    return abs(found.mean) > negligible and not found.low <= 0 <= found.high


def first_deficit_bits(scenario: Scenario) -> IntArray:
    """Stores start full. But a network's link without supply is empty in the long run."""
    dead = (scenario.mean_link_bits == 0) & scenario.is_network
    return np.where(dead, scenario.network.capacity_bits, 0)


def near_deficit_bits(scenario: Scenario, scheduler: Scheduler, slots: int) -> IntArray:
    """The first run's Z. `dpp` takes long to get to V sigma^2 p, so it starts a little short."""
    optimal = isinstance(scheduler, Dpp) and optimal_link_prices(at_long_run_rates(scenario))
    if not optimal or scenario.has_lifetime:
        return first_deficit_bits(scenario)
    V, swing_bits = (
        scheduler.resolved(scenario).parameters["V"],
        scenario.mean_link_bits * slots / 10,
    )
    steady_bits = V * link_sigmas(scenario, scheduler) ** 2 * optimal.lowest
    near_bits = np.minimum(_CAUGHT_UP * steady_bits, steady_bits - swing_bits).astype(np.int64)
    fits = steady_bits < scenario.network.capacity_bits
    return np.asarray(np.maximum(first_deficit_bits(scenario), fits * near_bits))


class OppositeStart:
    """The second runs. `vast` marks the classes whose debt they have been given vastly."""

    _reading: Sums  # at the start of the current stretch

    def __init__(self, scenario: Scenario, drivers: Sequence[Driver], first_slots: int) -> None:
        self.drivers, self._scenario, self._table = drivers, scenario, scenario.table
        self._owing = scenario.quota_applies
        self._peaks = np.array([c.arrivals.usual_peak(scenario.frame) for c in scenario.classes])
        self._busy_bits = busy_slot_bits(scenario)
        self._message_bits = pad_bits_by_link(scenario).max(axis=0)
        self._shallowest = first_deficit_bits(scenario)
        in_use = (self._message_bits > 0) & (not drivers[0].scheduler.unbounded_key)
        self._deepest = np.where(in_use, scenario.network.capacity_bits, self._shallowest)
        self.vast = np.zeros(len(self._table), np.bool_)
        self._probed_at = 0  # the slot at which they were last given it
        # A store that would take longer than a stretch to refill starts only partly empty.
        refill_bits = scenario.mean_link_bits * first_slots / 4
        self._put_bits = (refill_bits + 2 * self._busy_bits).clip(self._shallowest, self._deepest)
        self._put_debt = np.where(self._owing, 2 * self._peaks + 2, 0.0)
        seeds = len(drivers)
        self._displace(np.tile(self._put_bits, (seeds, 1)), np.tile(self._put_debt, (seeds, 1)))

    def objection(self, measured: Stretch) -> str | None:
        """What has not settled over the last stretch; None if everything has."""
        other = Stretch(self._reading, reading(self._scenario, self.drivers))
        self._reading = other.last
        mine, theirs, last = measured.means, other.means, measured.last
        deficit_bits, debt = mine.deficit_bits.mean(axis=0), mine.debt.mean(axis=0)
        stores_caught_up = self._put_bits < np.minimum(self._deepest, deficit_bits / _CAUGHT_UP)
        caught_up = self._owing & ~self.vast & (debt > _CAUGHT_UP * self._put_debt)
        stores_apart = (self._deepest > self._shallowest) & _apart(
            mine.deficit_bits, theirs.deficit_bits, last.deficit_rise_bits, self._message_bits
        )
        store_caught_up, store_apart = stores_caught_up.any(), stores_apart.any()
        debts_apart = ~self.vast & _apart(mine.debt, theirs.debt, last.debt_rise, 1.0)
        behaves_alike = not store_apart and self._same_service(measured, other)
        unsettled = debts_apart | caught_up
        if behaves_alike and not store_caught_up and not unsettled.any():
            return None
        # A probe that fails costs time, so the next waits until the runs are much longer.
        was_vast, may_probe = self.vast, self.vast.any() or measured.stop > 6 * self._probed_at
        if was_vast.any() and not behaves_alike:
            if measured.start > self._probed_at:  # the first stretch may hold a transient
                self.vast = np.zeros_like(was_vast)
        elif behaves_alike and debts_apart.any() and may_probe:
            self.vast, self._probed_at = was_vast | unsettled, measured.stop
        if store_caught_up or caught_up.any() or (self.vast != was_vast).any():
            self._push(measured, stores_caught_up, caught_up | (self.vast != was_vast))
        if store_apart or store_caught_up:
            links = np.array(self._scenario.link_names)[stores_apart | stores_caught_up].tolist()
            on = f" on {listing(links)}" if self._scenario.is_network else ""
            return f"the store's level{on} still depends on where it started"
        if unsettled.any():
            names = [self._table.names[c] for c in np.flatnonzero(unsettled)]
            return f"the quota debt of {listing(names)} still depends on where it started"
        why = "the cost still depends on how the run started"
        costs = mine.cost(self._table), theirs.cost(self._table)
        if len(costs[0]) > 1 and not np.ptp(costs, axis=1).any():
            why += (
                f" ({costs[0][0]:.4g} from a full store, {costs[1][0]:.4g} from the opposite "
                "start); no seed makes a difference, so each start may keep to its own cycle"
            )
        return why

    def _same_service(self, measured: Stretch, other: Stretch) -> bool:
        mine, theirs = measured.means, other.means
        cost = mine.cost(self._table)
        one_message = 1 / measured.slots
        negligible = _NEGLIGIBLE * cost.mean() + one_message * self._table.drop_weight.min()
        if differs(theirs.cost(self._table) - cost, negligible):
            return False
        allowed = _NEGLIGIBLE * mine.arrived.mean(axis=0) + one_message
        confidence = 1 - 0.01 / len(allowed)
        pairs = zip((theirs.lost - mine.lost).T, allowed, strict=True)
        return not any(differs(lost, little, confidence) for lost, little in pairs)

    def _push(self, measured: Stretch, stores: BoolArray, classes: BoolArray) -> None:
        means, now = measured.means, self._reading
        debts = now.debt_rise.copy()
        level = np.maximum(means.deficit_bits.mean(axis=0), measured.last.deficit_rise_bits)
        deeper = np.minimum(self._deepest, 2 * (level + self._busy_bits))
        deficit_bits = np.where(stores, deeper, now.deficit_rise_bits)
        self._put_bits = np.where(stores, deeper.min(axis=0), self._put_bits)
        raised = 2 * (
            np.maximum(means.debt.mean(axis=0), measured.last.debt_rise) + self._peaks + 1
        )
        self._put_debt = np.where(classes, raised.min(axis=0), self._put_debt)
        # One factor for all classes keeps the debts in the proportion that they grow in.
        factor = min(_VAST * (1 + self._largest_weight() / raised.max()), _MOST_DEBT / raised.max())
        changed = classes | self.vast
        debts[:, changed] = np.where(self.vast, max(1, factor) * raised, raised)[:, changed]
        self._displace(deficit_bits, debts)

    def _largest_weight(self) -> float:
        """What a debt may have to outbid: V, by whatever name, times the worth of a message."""
        table, settings = self._table, self.drivers[0].parameters.values()
        V = max([1.0, *(abs(value) for value in settings if isinstance(value, int | float))])
        worth = (table.drop_weight + table.delay_weight + table.aes_penalty) / table.cheapest_bits
        return float(V * worth.max() * table.otp_bits.max())

    def _displace(self, deficit_bits: FloatArray, debts: FloatArray) -> None:
        for driver, bits, debt in zip(self.drivers, deficit_bits, debts, strict=True):
            driver.displace(bits.astype(np.int64), debt)
        self._reading = reading(self._scenario, self.drivers)


def _apart(
    mine: FloatArray, theirs: FloatArray, now: FloatArray, message: float | FloatArray
) -> BoolArray:
    allowed = _SHARE_OF_SPREAD * now.std(axis=0) + message
    return np.asarray(np.abs(theirs - mine).mean(axis=0) > allowed)
