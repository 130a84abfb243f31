"""Control variates for a long-run cost, priced by the fluid LP.

A run that happened to get more traffic or less key costs more, by about what the fluid LP's duals
say. The same goes for one that drew its store down or let a quota's debt grow. Each of these has
mean zero in a steady state, so taking it out changes the estimate's noise and not its mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from analysis.longrun.cycles import at_long_run_rates
from analysis.longrun.link_prices import optimal_link_prices
from analysis.longrun.stretches import Quantity
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.branches import Sums
from oracle.fluid.prices import message_values
from oracle.fluid.solve import FluidBound, fluid_bound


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
        classes = tuple(spec.model_copy(update={"quota": 0.0}) for spec in self.rates.classes)
        problems = self.rates.model_copy(update={"classes": classes}), self.rates
        return [duals for problem in problems if (duals := _central_duals(problem))]

    def _controlled(self, prices: FloatArray, multipliers: FloatArray, means: Sums) -> FloatArray:
        rates = self.rates
        values = message_values(rates.table, prices, multipliers, rates.network)
        inputs = (means.arrived - rates.mean_arrivals) @ values
        inputs -= (means.supply_bits - rates.mean_link_bits) @ prices
        borrowed = means.debt_rise @ multipliers + means.deficit_rise_bits @ prices
        return np.asarray(means.cost(self.scenario.table) - (inputs - borrowed))


def _central_duals(scenario: Scenario) -> tuple[FloatArray, FloatArray] | None:
    """Where a range of prices is optimal, the middle one leaves the least noise."""
    if (optimal := optimal_link_prices(scenario)) is None:
        return None
    prices, table = optimal.central, scenario.table
    # A quota's multiplier is what it costs to send a message that the prices would refuse.
    never_refused = replace(table, drop_weight=np.full(len(table), np.inf))
    sending = message_values(never_refused, prices, 0 * table.quota, scenario.network)
    return prices, np.where(table.quota > 0, np.maximum(0, sending - table.drop_weight), 0.0)
