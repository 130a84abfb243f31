"""Long-run cost from finite runs: a warm-up, and control variates priced by the fluid LP.

A run that happened to get more traffic or less key costs more, by about what the fluid LP's duals
say. The same goes for one that drew its store down or let a quota's debt grow. Each of these has
mean zero in a steady state, so taking it out changes the estimate's noise and not its mean.
"""

from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulator import Run
from oracle.fluid import FluidBound
from oracle.fluid.prices import message_values


@dataclass(frozen=True, eq=False)
class ControlVariate:
    """What one more message, key bit or unit of quota debt is worth."""

    message_values: FloatArray
    key_price: float
    quota_multipliers: FloatArray
    mean_arrivals: FloatArray
    mean_supply_bits: float

    @classmethod
    def of(cls, scenario: Scenario, fluid: FluidBound) -> "ControlVariate":
        """From a feasible fluid bound of the scenario."""
        multipliers = np.array([rates.quota_multiplier for rates in fluid.classes.values()])
        price = fluid.key_price_per_bit or 0.0
        values = message_values(scenario.table, price, multipliers)
        return cls(values, price, multipliers, scenario.mean_arrivals, scenario.mean_supply_bits)

    def input_noise(self, run: Run, start: int, stop: int) -> float:
        """The cost per slot that the arrivals and supply between two marks add to the mean."""
        tally = run.checkpoints[stop].tally.plus(run.checkpoints[start].tally, -1)
        traffic = self.message_values @ (tally.arrived / tally.slots - self.mean_arrivals)
        key_bits = tally.generated_bits / tally.slots - self.mean_supply_bits
        return float(traffic - self.key_price * key_bits)

    def borrowed(self, run: Run, start: int, stop: int) -> float:
        """The cost per slot put off by drawing the store down and letting U grow.

        Its mean is zero only if U is stable, that is, if the quotas are met in the long run.
        """
        first, last = run.checkpoints[start], run.checkpoints[stop]
        debt = self.quota_multipliers @ (last.virtual_queue - first.virtual_queue)
        return float(debt + self.key_price * (first.store_bits - last.store_bits)) / (stop - start)

    def steady_cost(self, run: Run, start: int, stop: int) -> float:
        """The cost between two marks, less input noise and with what was borrowed paid back."""
        cost = run.between(start, stop).cost
        return cost - self.input_noise(run, start, stop) + self.borrowed(run, start, stop)
