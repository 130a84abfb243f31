"""Foreknowledge of regime switches, which the paper offers to its scheme and its baselines."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import REGIMES, Regimes, RegimeSpan
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.working_store import Target, Targeted, top_bits
from lyapunov_qkd.spec import NonNegative, Share


def lead_time_s(scenario: Scenario, store_fills: float, target_bits: Target = None) -> float:
    """Foreknowledge's lead, from its multiple of the normal time to fill the working store."""
    supply = scenario.keys.supply
    if not isinstance(supply, Regimes) or supply.rate_bps == 0:
        return 0.0
    bits = top_bits(scenario, target_bits)
    return min(float(f"{store_fills * bits / supply.rate_bps:.3g}"), 1e9)


def worsening_slots(regimes: Sequence[RegimeSpan]) -> IntArray:
    """The slots at which the supply enters a poorer regime, and then one that never comes."""
    starts = [
        after.start
        for before, after in pairwise(regimes)
        if REGIMES.index(after.regime) > REGIMES.index(before.regime)
    ]
    return np.array([*starts, np.iinfo(np.int64).max], np.int64)


class Forewarned(Targeted):
    """With `foreknowledge`, a scheduler is told when the supply will enter a poorer regime."""

    foreknowledge: bool = False
    beta_ahead: Share = 0.178  # the reserve fraction before such a switch
    lead_s: Annotated[NonNegative, Field(le=1e9)]  # how long before
    _store_fills = 0.535  # the default lead

    def defaults(self, scenario: Scenario, given: Mapping[str, Any]) -> Mapping[str, Any]:
        target = super().defaults(scenario, given)
        return {**target, "lead_s": lead_time_s(scenario, self._store_fills, **target)}

    @property
    def causal(self) -> bool:
        return not self.foreknowledge

    def setup(self, scenario: Scenario) -> None:
        super().setup(scenario)
        self.worsenings = worsening_slots(())
        self.next_worsening = 0
        self.lead_slots = round(self.lead_s / scenario.slot_s)

    def foresee(self, trace: Trace) -> None:
        self.worsenings = worsening_slots(trace.regimes)

    def switch_is_near(self, slot: Slot) -> bool:
        """Whether the next slot is within the lead of a switch. Call it in every slot."""
        if self.worsenings[self.next_worsening] <= slot.t + 1:
            self.next_worsening += 1
        return bool(self.worsenings[self.next_worsening] - (slot.t + 1) <= self.lead_slots)
