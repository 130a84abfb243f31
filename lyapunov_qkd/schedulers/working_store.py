"""The working store: as much of a store as a default needs to guard.

A threshold that is a share of K_max makes a scheduler save key until a vast store is nearly full,
and lose messages meanwhile. So the defaults are shares of the working store, which follows the
traffic and the supply's droughts. Key above it is plentiful. A small store works as a whole.
"""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.limits import MAX_BITS
from lyapunov_qkd.scenario.components import KeyStore
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Frame, MarkovModel, Streams
from lyapunov_qkd.scenario.stochastic import Sequence
from lyapunov_qkd.scenario.supply import REGIMES, Regimes
from lyapunov_qkd.schedulers import scales
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.spec import Whole

Level = Annotated[Whole, Field(ge=1, le=MAX_BITS)]
Target = Level | Mapping[str, Level] | None  # one level for all links, or some by name

_MARGIN = 2  # the defaults start to give up messages at about half the working store
_NOISE_SLOTS = 60_000  # it evens out the traffic's noise over so many slots
_LONG_OVER_MEAN = 2  # of a drought whose length is about exponential
_NIGHT_S = 8 * 3600  # at its lowest rate, this stands for the poor half of a daily sine
_UNKNOWN_OUTAGE_S, _UNKNOWN_OUTAGE_SHARE = 900, 0.05  # the less of the two; a share of the run


def working_link_bits(scenario: Scenario) -> IntArray:
    """By link, above the reserve R: twice the key for a drought and a busy slot, and some more
    for noise. It is at most what a full store holds."""
    table, frame, measured = scenario.table, scenario.frame, scales.measured_classes(scenario)
    means = np.where(measured, 1.0, scales.declared_means(scenario))
    burst_bits = scales.declared_peaks(scenario) @ table.otp_bits
    noise_bits = np.sqrt(_NOISE_SLOTS * means @ np.square(table.otp_bits, dtype=np.float64))
    network, link_demand_bits = scenario.network, np.zeros(len(scenario.stores))
    for route, bits in zip(network.first_route[:-1], means * table.cheapest_bits, strict=True):
        hops = slice(*network.first_hop[route : route + 2])  # of the class's shortest route
        link_demand_bits[network.hop_link[hops]] += bits
    link_demand_bits = link_demand_bits.clip(min=link_demand_bits.mean())  # others take detours

    def needed_bits(keys: KeyStore, demand_bits: float) -> float:
        if isinstance(keys.supply, LogSupply):  # its droughts lie in the run's future
            outage_s = min(_UNKNOWN_OUTAGE_S, _UNKNOWN_OUTAGE_SHARE * frame.duration_s)
            bits = _MARGIN * (demand_bits * outage_s / frame.slot_s + burst_bits) + noise_bits
            return float(max(bits, keys.start_bits - keys.reserve_bits))
        # No store keeps up more than the mean supply.
        kept_up_bits = min(np.inf if measured.any() else demand_bits, keys.supply.mean(frame))
        return float(_MARGIN * (_drought_bits(keys, frame, kept_up_bits) + burst_bits) + noise_bits)

    needed = np.ceil(list(map(needed_bits, scenario.stores, link_demand_bits)))
    return np.minimum(needed, scales.usable_link_bits(scenario)).astype(np.int64)


def shares_of_working_store(
    scheduler: Scheduler, scenario: Scenario, *parameters: str
) -> dict[str, float]:
    """The class's values of these shares of the single store, scaled down to the working store."""
    usable_bits = scales.usable_bits(scenario)
    share = int(working_link_bits(scenario)[0]) / usable_bits if usable_bits else 1.0
    return {name: share * getattr(type(scheduler), name) for name in parameters}


class Targeted(Scheduler):
    """Takes a store that holds `target_bits` as full. This serves a network, link by link.

    The default is the top of the working store, unless a parameter is given that has its meaning
    from the size of the whole store.
    """

    target_bits: Target = None
    _set_the_scale: ClassVar[tuple[str, ...]] = ()

    def defaults(self, scenario: Scenario, given: Mapping[str, Any]) -> Mapping[str, Any]:
        if given.keys() & {"target_bits", *self._set_the_scale}:
            return {"target_bits": given.get("target_bits")}
        working, network = working_link_bits(scenario), scenario.network
        levels = {
            network.names[link]: int(network.reserve_bits[link] + working[link])
            for link in np.flatnonzero(working < scales.usable_link_bits(scenario))
        }
        return {"target_bits": (levels if scenario.is_network else sum(levels.values())) or None}


def link_targets(scenario: Scenario, target_bits: Target) -> IntArray:
    """By link; where there is no target, a level that no store passes."""
    network = scenario.network
    if not isinstance(target_bits, Mapping):
        return np.full(len(network), target_bits or MAX_BITS)
    levels = np.full(len(network), MAX_BITS)
    levels[[network.index(name) for name in target_bits]] = list(target_bits.values())
    return levels


def _drought_bits(keys: KeyStore, frame: Frame, demand_bits: float) -> float:
    """The key that a steady demand takes from the store in one of the supply's long droughts."""
    supply = keys.supply
    if isinstance(supply, Sequence):
        return _deepest_fall(demand_bits - bits for bits in 2 * supply.values)
    if isinstance(supply, Regimes):
        if supply.switches is None:
            longest_s = _NIGHT_S * bool(supply.diurnal), *(s for _, s in supply.ranges_s[1:])
            spells = [(r, s / frame.slot_s) for r, s in zip(REGIMES, longest_s, strict=True)]
        else:
            spells = [(s.regime, s.stop - s.start) for s in supply.spans(frame, Streams(0, ""))]
        lowest = (1 - supply.diurnal) * frame.slot_s
        return _deepest_fall(n * (demand_bits - lowest * supply.rate_in(r)) for r, n in spells)
    model = supply.markov_model(frame)
    return _LONG_OVER_MEAN * _mean_drought_bits(model, demand_bits) if model and demand_bits else 0


def _deepest_fall(shortfalls_bits: Iterable[float]) -> float:
    fall = deepest = 0.0
    for bits in shortfalls_bits:
        fall = max(0.0, fall + bits)
        deepest = max(deepest, fall)
    return deepest


def _mean_drought_bits(model: MarkovModel, demand_bits: float) -> float:
    """The shortfall until the poor phases are left, from the worst; or in the wait for a block."""
    shortfall_bits = demand_bits - model.probs @ model.values
    poor = shortfall_bits > 1e-9 * demand_bits
    leaving = np.eye(poor.sum()) - model.transitions[np.ix_(poor, poor)]
    fade_bits = np.linalg.solve(leaving, shortfall_bits[poor]).max(initial=0)
    paying_share = model.value_shares[model.values >= (1 - 1e-9) * demand_bits].sum()
    return float(max(fade_bits, demand_bits / paying_share))
