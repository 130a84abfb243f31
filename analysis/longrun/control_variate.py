"""Control variates for long-run means.

A run that happened to get more traffic or less key costs more, by about what the fluid LP's duals
say. The same goes for one that drew its store down or let a quota's debt grow. Each of these has
mean zero in a steady state, so taking it out changes the estimate's noise and not its mean.

Under `regimes` it matters when the key was lacking, which no price tells. There the lengths of the
regimes, the key and the traffic are controls for any quantity, with slopes fitted to the runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise, starmap

import numpy as np

from analysis.longrun.cycles import at_long_run_rates
from analysis.longrun.link_prices import optimal_link_prices
from analysis.longrun.stretches import Quantity, Stretch
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.scenario.trace import link_streams
from lyapunov_qkd.simulation.sums import Sums
from oracle.fluid.prices import message_values
from oracle.fluid.solve import FluidBound, fluid_bound

_LEAST_SEEDS = 8  # to fit slopes to
_LEAST_VARIANCE = 0.003  # of a combination of controls that each have 1
_LEAST_GAIN = 0.7  # of the spread; a smaller gain may be chance


@dataclass(frozen=True)
class FluidPrices:
    """A scenario's fluid LP at its long-run rates, with and without the quotas."""

    scenario: Scenario

    @cached_property
    def rates(self) -> Scenario:
        return at_long_run_rates(self.scenario)

    @cached_property
    def with_quotas(self) -> FluidBound:
        return fluid_bound(self.rates)

    @cached_property
    def free(self) -> FluidBound:
        if not self.scenario.table.quota.any():
            return self.with_quotas
        return fluid_bound(self.rates, quotas=False)

    def lower_bound(self, quotas_met: bool) -> float:
        binding = self.with_quotas if quotas_met and self.with_quotas.feasible else self.free
        return binding.cost or 0.0

    def steady_cost(self, means: Sums, debts_are_stable: bool) -> Quantity:
        """The cost under whichever prices leave these runs the least noise, or under none."""
        # While some U grows, its change has a mean, and a quota's multiplier must not price it.
        duals = self._duals[: None if debts_are_stable else 1]
        costs: list[Quantity] = [partial(self._controlled, *prices) for prices in reversed(duals)]
        costs.append(lambda means: means.cost(self.scenario.table))
        return min(costs, key=lambda cost: float(cost(means).var()))

    @cached_property
    def _duals(self) -> list[tuple[FloatArray, FloatArray]]:
        """Key prices and quota multipliers: without the quotas, and with them where that can be."""
        problems = self.rates.with_quotas(0), self.rates
        return [duals for problem in problems if (duals := _central_duals(problem))]

    def _controlled(self, prices: FloatArray, multipliers: FloatArray, means: Sums) -> FloatArray:
        rates = self.rates
        values = message_values(rates.table, prices, multipliers, rates.network)
        inputs = (means.arrived - rates.mean_arrivals) @ values
        inputs -= (means.supply_bits - rates.mean_link_bits) @ prices
        borrowed = means.debt_rise @ multipliers + means.deficit_rise_bits @ prices
        return np.asarray(means.cost(self.scenario.table) - (inputs - borrowed))


class RegimeControls:
    """A quantity's mean by seed between the first and the last of some readings."""

    # Events too rare for the runs are sought out only if they move a mean by this share of its
    # plain interval. So controls may not narrow that interval further.
    LEAST_SPREAD = 0.5

    def __init__(self, rates: Scenario, seeds: tuple[int, ...], readings: Sequence[Sums]) -> None:
        self._stretches = list(starmap(Stretch, pairwise(readings)))
        self.whole = Stretch(readings[0], readings[-1])
        self._weights = np.array([each.slots / self.whole.slots for each in self._stretches])
        self._corrections = np.zeros((len(seeds), len(self._stretches), len(seeds)))
        if len(seeds) < _LEAST_SEEDS or not _surplus_s(rates, seeds, 0, 1).size:
            return
        controls = np.array([_controls(rates, seeds, each) for each in self._stretches])
        spread = controls.std(axis=(0, 1))
        random = spread > abs(controls.mean(axis=(0, 1)))  # a fixed period that is cut short is not
        if not random.any():
            return
        controls = controls[..., random] / spread[random]
        # Whole slots shift the key's mean a little. That shows in the key less what the lengths
        # explain, if little else varies, and a slope fitted to it would shift every run alike.
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(np.concatenate(controls).T)))
        controls = controls @ axes
        by_seed = np.tensordot(self._weights, controls, 1)
        kept = (sizes > _LEAST_VARIANCE) & (abs(by_seed.mean(axis=0)) < by_seed.std(axis=0))
        controls = controls[..., kept]
        # Each seed gets slopes that were fitted to the others, so its mean stays as it was.
        for seed, own in enumerate(by_seed[:, kept]):
            root = np.sqrt(np.outer(self._weights, np.arange(len(seeds)) != seed))
            design = np.dstack([controls, np.ones_like(root)]) * root[..., None]
            slopes = np.linalg.pinv(design.reshape(root.size, -1))[:-1]
            self._corrections[seed] = (own @ slopes).reshape(root.shape) * root

    def explained(self, quantity: Quantity) -> FloatArray:
        """By seed, what the controls add to it."""
        return np.tensordot(self._corrections, [quantity(each.means) for each in self._stretches])

    def __call__(self, quantity: Quantity) -> FloatArray:
        values = (plain := quantity(self.whole.means)) - self.explained(quantity)
        if not 0 < values.std() < _LEAST_GAIN * plain.std():
            return plain
        widening = max(1.0, self.LEAST_SPREAD * plain.std() / values.std())
        return np.asarray(values.mean() + widening * (values - values.mean()))


def _controls(rates: Scenario, seeds: tuple[int, ...], stretch: Stretch) -> FloatArray:
    """By seed: numbers whose mean is 0."""
    demand_bits = (stretch.means.arrived - rates.mean_arrivals) @ rates.table.otp_bits
    lengths_s = _surplus_s(rates, seeds, stretch.start, stretch.stop)
    return np.column_stack(
        [lengths_s, stretch.means.supply_bits - rates.mean_link_bits, demand_bits]
    )


@lru_cache(maxsize=64)
def _surplus_s(scenario: Scenario, seeds: tuple[int, ...], start: int, stop: int) -> FloatArray:
    """By seed: how much longer than usual each link's degradations and outages were."""
    rows: list[list[float]] = [[] for _ in seeds]
    ends_s = start * scenario.slot_s, stop * scenario.slot_s
    for link, keys in enumerate(scenario.stores):
        if isinstance(supply := keys.supply, Regimes):
            for row, seed in zip(rows, seeds, strict=True):
                times_s = supply.cycle_switches_s(link_streams(scenario, seed, link), *ends_s)
                lengths_s = np.diff(times_s.reshape(-1, 3)).mean(axis=0)
                row.extend(lengths_s - np.mean(supply.ranges_s[1:], axis=1))
    return np.array(rows)


def _central_duals(scenario: Scenario) -> tuple[FloatArray, FloatArray] | None:
    """Where a range of prices is optimal, the middle one leaves the least noise."""
    if (optimal := optimal_link_prices(scenario)) is None:
        return None
    prices, table = optimal.central, scenario.table
    # A quota's multiplier is what it costs to send a message that the prices would refuse.
    never_refused = replace(table, drop_weight=np.full(len(table), np.inf))
    sending = message_values(never_refused, prices, 0 * table.quota, scenario.network)
    return prices, np.where(table.quota > 0, np.maximum(0, sending - table.drop_weight), 0.0)
