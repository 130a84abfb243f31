"""Control variates for a long-run cost, priced by the fluid LP.

A run that happened to get more traffic or less key costs more, by about what the fluid LP's duals
say. The same goes for one that drew its store down or let a quota's debt grow. Each of these has
mean zero in a steady state, so taking it out changes the estimate's noise and not its mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analysis.longrun.cycles import at_long_run_rates
from analysis.longrun.stretches import Stretch
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from oracle.fluid import FluidBound, fluid_bound
from oracle.fluid.prices import message_values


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

    def steady_costs(self, stretch: Stretch, debts_are_stable: bool) -> FloatArray:
        """Each run's cost, under whichever prices leave the least noise, or none."""
        bounds = [self.free]
        if debts_are_stable and self.with_quotas.feasible:  # or else U's change has a mean
            bounds.append(self.with_quotas)
        plain = stretch.means.cost(self.scenario.table)
        controlled = [plain - self._control_variate(stretch, bound) for bound in bounds]
        return min([*reversed(controlled), plain], key=lambda costs: float(costs.var()))

    def _control_variate(self, stretch: Stretch, bound: FluidBound) -> FloatArray:
        price, means = bound.key_price_per_bit or 0.0, stretch.means
        multipliers = np.array([rates.quota_multiplier for rates in bound.classes.values()])
        values = message_values(self.scenario.table, price, multipliers)
        inputs = (means.arrived - self.rates.mean_arrivals) @ values
        inputs -= price * (means.supply_bits - self.rates.mean_supply_bits)
        borrowed = (stretch.last.debt - stretch.first.debt) @ multipliers
        borrowed += price * (stretch.last.deficit_bits - stretch.first.deficit_bits)
        return np.asarray(inputs - borrowed / stretch.slots)
