"""The working store: as much of a store as the run can draw on.

A threshold that is a share of K_max makes a scheduler save key until a vast store is nearly full,
and lose messages meanwhile. So the defaults take the store as full at a level that follows the
traffic, and the droughts that the run is long enough to meet. It depends neither on the room above
it nor, for a modelled supply, on the initial key. A small store works as a whole.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.limits import MAX_BITS
from lyapunov_qkd.scenario import stochastic
from lyapunov_qkd.scenario.components import KeyStore
from lyapunov_qkd.scenario.logs import LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Frame, Process, Streams
from lyapunov_qkd.scenario.supply import REGIMES, Regimes
from lyapunov_qkd.schedulers import scales
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.spec import Whole

Level = Annotated[Whole, Field(ge=1, le=MAX_BITS)]
Target = Level | Mapping[str, Level] | None  # one level for all links, or some by name

_MARGIN = 2  # the defaults start to give up messages at about half the working store
# Against noise, a store of S bits costs S / T to fill and leaves a gap of 1 / S, so S ~ sqrt(T).
_NOISE_DEVIATIONS, _MOST_NOISE_SLOTS = 0.25, 10**6
_CUSHION_SHARE = 0.03  # of a run's key: the most that it pays for a cushion
_LONG_OVER_MEAN = 2  # of a drought whose length is about exponential
_DAY_S, _NIGHT_S = 24 * 3600, 8 * 3600  # a night at the lowest rate stands for a sine's poor half
_UNKNOWN_OUTAGE_S, _UNKNOWN_OUTAGE_SHARE = 900, 0.05  # the less of the two; a share of the run


class Targeted(Scheduler):
    """Takes a store that holds `target_bits` as full. This serves a network, link by link.

    The default is the top of the working store, unless a parameter is given that has its meaning
    from the size of the whole store.
    """

    target_bits: Target = None
    _set_the_scale: ClassVar[tuple[str, ...]] = ()

    def defaults(self, scenario: Scenario, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"target_bits": self._target(scenario, given, scenario.slots)}

    def _target(self, scenario: Scenario, given: Mapping[str, Any], slots: float) -> Target:
        if given.keys() & {"target_bits", *self._set_the_scale}:
            return given.get("target_bits")
        working, network = working_link_bits(scenario, slots), scenario.network
        levels = {
            network.names[link]: int(network.reserve_bits[link] + working[link])
            for link in np.flatnonzero(working < scales.usable_link_bits(scenario))
        }
        return (levels if scenario.is_network else sum(levels.values())) or None


def for_the_long_run(scheduler: Scheduler, scenario: Scenario) -> Scheduler:
    """With the working store of a run that has no end, whatever the scenario's length."""
    if not isinstance(scheduler, Targeted):
        return scheduler
    given = scheduler.settings_in(scenario) | vars(scheduler)
    return scheduler.with_parameters(target_bits=scheduler._target(scenario, given, math.inf))


def link_targets(scenario: Scenario, target_bits: Target) -> IntArray:
    """By link; where there is no target, a level that no store passes."""
    network = scenario.network
    if not isinstance(target_bits, Mapping):
        return np.full(len(network), target_bits or MAX_BITS)
    levels = np.full(len(network), MAX_BITS)
    levels[[network.index(name) for name in target_bits]] = list(target_bits.values())
    return levels


def usable_bits(scenario: Scenario, target_bits: Target) -> int:
    """The part of the single store that lies between the reserve R and the target."""
    return int(scales.usable_link_bits(scenario, link_targets(scenario, target_bits))[0])


def top_bits(scenario: Scenario, target_bits: Target) -> int:
    """K_max of the single store, or the target if that is less."""
    return min(scenario.keys.capacity_bits, int(link_targets(scenario, target_bits)[0]))


def working_link_bits(scenario: Scenario, slots: float) -> IntArray:
    """By link and above R, for a run of so many slots: twice the key for a drought, the key for a
    busy slot, and a cushion for noise and a second busy slot."""
    table, frame, measured = scenario.table, scenario.frame, scales.measured_classes(scenario)
    means, network = np.where(measured, 1.0, scales.declared_means(scenario)), scenario.network
    by_class = [means * table.cheapest_bits, scales.declared_peaks(scenario) * table.otp_bits]
    by_class.append(means * np.square(table.otp_bits, dtype=np.float64))
    loads = np.zeros((len(network), len(by_class)))
    for route, load in zip(network.first_route[:-1], np.transpose(by_class), strict=True):
        hops = slice(*network.first_hop[route : route + 2])  # of the class's shortest route
        loads[network.hop_link[hops]] += load
    # The other links take detours, and any may have to take a whole flow.
    loads = loads.clip(min=np.maximum(loads.mean(axis=0), np.max(by_class, axis=1)))

    def needed_bits(keys: KeyStore, demand_bits: float, busy_bits: float, variance: float) -> float:
        if isinstance(keys.supply, LogSupply):  # its droughts lie in the run's future
            outage_slots = min(_UNKNOWN_OUTAGE_S / frame.slot_s, _UNKNOWN_OUTAGE_SHARE * slots)
            drought_bits, least_bits = demand_bits * outage_slots, keys.start_bits
        else:  # no store keeps up more than the mean supply
            demand_bits = min(np.inf if measured.any() else demand_bits, keys.supply.mean(frame))
            drought_bits, least_bits = _drought_bits(keys.supply, frame, demand_bits, slots), 0
        run_slots = min(slots, _MOST_NOISE_SLOTS)
        noise_bits = _NOISE_DEVIATIONS * math.sqrt(run_slots * variance)
        cushion_bits = min(busy_bits + noise_bits, _CUSHION_SHARE * run_slots * demand_bits)
        bits = _MARGIN * drought_bits + busy_bits + cushion_bits
        return min(max(bits, least_bits - keys.reserve_bits), MAX_BITS)

    needed = [needed_bits(keys, *load) for keys, load in zip(scenario.stores, loads, strict=True)]
    return np.asarray(np.ceil(needed), np.int64)


def _drought_bits(supply: Process, frame: Frame, demand_bits: float, slots: float) -> float:
    """The key that a steady demand takes from the store in a long drought of such a run."""
    if isinstance(supply, stochastic.Sequence):
        values = (2 * supply.values)[: int(min(slots, 2 * len(supply.values)))]
        return _deepest_fall([demand_bits - bits for bits in values])
    if isinstance(supply, Regimes):
        if supply.switches is None:
            earliest_s, latest_s = np.cumsum(supply.ranges_s, axis=0).T
            longest_s = [_NIGHT_S * bool(supply.diurnal), *np.diff(latest_s)]
            # Each spell counts as far as the run reaches into the times at which it can lie.
            times_s = [(_DAY_S / 2, _DAY_S), *zip(earliest_s, latest_s[1:], strict=False)]
            reached = [np.interp(slots * frame.slot_s, ends_s, (0, 1)) for ends_s in times_s]
            spells = list(zip(REGIMES, np.multiply(reached, longest_s) / frame.slot_s, strict=True))
        else:
            spells = [(s.regime, s.stop - s.start) for s in supply.spans(frame, Streams(0, ""))]
        lowest = (1 - supply.diurnal) * frame.slot_s
        return _deepest_fall([n * (demand_bits - lowest * supply.rate_in(r)) for r, n in spells])
    if not (demand_bits and (model := supply.markov_model(frame))):
        return 0.0
    # The shortfall until the poor phases are left, from the worst; or in the wait for a block.
    shortfall_bits = demand_bits - model.probs @ model.values
    poor = shortfall_bits > 1e-9 * demand_bits
    leaving = np.eye(poor.sum()) - model.transitions[np.ix_(poor, poor)]
    fade_bits = np.linalg.solve(leaving, shortfall_bits[poor]).max(initial=0)
    shares, lacking_bits = model.value_shares, (demand_bits - model.values).clip(min=0)
    wait_bits = demand_bits / shares[lacking_bits <= 1e-9 * demand_bits].sum()
    in_the_run_bits = min(slots, MAX_BITS) * shares @ lacking_bits
    return float(min(_LONG_OVER_MEAN * max(fade_bits, wait_bits), in_the_run_bits))


def _deepest_fall(shortfalls_bits: Sequence[float]) -> float:
    drawn_bits = np.cumsum([0.0, *shortfalls_bits])
    return float((drawn_bits - np.minimum.accumulate(drawn_bits)).max())
