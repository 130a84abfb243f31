"""What the theorem for `dpp` with a capped debt promises. docs/background/theorems.md proves it."""

import math
from dataclasses import dataclass

import numpy as np

from analysis.bounds.drift import dpp_constant
from lyapunov_qkd.arrays import FloatArray, read_only
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.dpp import Dpp
from oracle.fluid.solve import fluid_bound
from oracle.states.numbering import finite_sources


@dataclass(frozen=True, eq=False)
class CappedDebtGuarantee:
    """With a store of `capacity_bits` or more, no slot is short and these bounds hold."""

    capacity_bits: int
    least_cost: float
    most_cost: float
    most_shortfall: FloatArray  # by class: how far the delivered share can be under the quota


def never_short_capacity(scenario: Scenario, scheduler: Dpp) -> int:
    """A store with which `dpp` with a capped debt is short on no run of bounded arrivals."""
    ready, table = _prepared(scenario, scheduler), scenario.table
    peaks = [c.arrivals.peak(scenario.frame) for c in scenario.classes]
    if None in peaks:
        raise InputError("no store is never short, since the arrivals have no upper bound")
    worth = ready.V * (table.drop_weight - table.delay_weight) + _caps(ready)
    with_aes = (worth - ready.V * table.aes_penalty) / np.maximum(table.aes_bits, 1)
    price = max(0.0, *worth / table.otp_bits, *with_aes[table.aes_bits > 0])
    busiest_bits = int(np.maximum(table.otp_bits, table.aes_bits) @ np.array(peaks))
    return scenario.keys.reserve_bits + busiest_bits + math.ceil(ready.sigma**2 * price)


def capped_debt_guarantee(scenario: Scenario, scheduler: Dpp) -> CappedDebtGuarantee:
    """The theorem's bounds, or an `InputError` that names the assumption that fails."""
    ready, sources = _prepared(scenario, scheduler), finite_sources(scenario)
    if sources is None or any(len(source.model.probs) > 1 for source in sources):
        raise InputError("the theorem needs arrivals and key that are bounded and i.i.d.")
    acted_on = ready.steps_per_arrival / ready.steps_per_message
    if np.abs(acted_on - scenario.table.quota).max() > 1e-15:
        raise InputError("the theorem needs quotas of at most six decimals, since dpp rounds them")
    if (fluid := fluid_bound(scenario)).cost is None:
        raise InputError("the theorem needs quotas that the mean supply can meet")
    arrivals, B = scenario.mean_arrivals, dpp_constant(scenario, ready.sigma)
    asking = scenario.table.quota * arrivals > 0
    prices = np.array([c.quota_multiplier for c in fluid.classes.values()])[asking]
    margins = _caps(ready)[asking] - ready.V * prices
    if (margins <= 0).any():
        raise InputError(
            f"the theorem needs a debt_cap_per_V above {prices.max():.6g}, the highest quota price"
        )
    shortfall = np.zeros(len(arrivals))
    shortfall[asking] = B / margins / arrivals[asking]
    return CappedDebtGuarantee(
        capacity_bits=never_short_capacity(scenario, scheduler),
        least_cost=fluid.cost - B * float((prices / margins).max(initial=0.0)),
        most_cost=fluid.cost + B / ready.V,
        most_shortfall=read_only(shortfall),
    )


def _prepared(scenario: Scenario, scheduler: Dpp) -> Dpp:
    if scenario.is_network or scenario.has_lifetime:
        raise InputError("the theorem for a capped debt is about one link whose key keeps")
    if not (isinstance(scheduler, Dpp) and (ready := scheduler.prepared(scenario)).capped):
        raise InputError("the theorem is about dpp with its parameter debt_cap_per_V set")
    if "V" not in {*vars(scheduler), *scheduler.settings_in(scenario)}:
        raise InputError("give dpp its V: the default grows with the store that is being chosen")
    if ready.target_bits is not None:
        raise InputError("leave out dpp's target_bits: the theorem's store is needed as a whole")
    return ready


def _caps(ready: Dpp) -> FloatArray:
    return np.asarray(ready.most_steps / ready.steps_per_message)
