"""What the planner may know before a run: the statistics of the supplies and of the traffic."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.components import KeyStore
from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Frame, Process, Streams
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.scenario.stochastic import Markov, Pmf, Poisson, Sequence
from lyapunov_qkd.scenario.supply import Constant, Regimes
from lyapunov_qkd.scenario.traffic import InRounds, Tier
from lyapunov_qkd.schedulers.planner.state import BURST_SLOTS

_SAMPLE_SLOTS, _CLOCKED_SAMPLE_SLOTS = 200_000, 20_000
_BULK = 0.6
_FREE_WAIT_SHARE = 0.005  # of the cost of a discard
_MOST_WINDOWS, _BURST_QUANTILE = 5_000, 0.99


def is_recording(process: Process) -> bool:
    """Whether a process lists the run's own values, which the planner must not read."""
    return isinstance(whole_fleet(process), LogArrivals | LogSupply | Sequence)


def is_clocked(process: Process) -> bool:
    return isinstance(whole_fleet(process), InRounds | Tier)


def believed_rates(model: Scenario) -> tuple[FloatArray, BoolArray]:
    """Messages a slot, and which of them are first guesses that the run must correct."""
    processes, guess = [each.arrivals for each in model.classes], 1 / len(model.classes)
    rates = [guess if is_recording(each) else each.mean(model.frame) for each in processes]
    return np.array(rates), np.array([is_recording(each) for each in processes])


def believed_supplies(model: Scenario) -> tuple[list[Process], list[int]]:
    """Each link's supply and its leader. A steady link goes through the stages of the neighbour
    that loses most in an outage, since it must then carry more."""
    supplies = [_with_cut_off(keys, model.frame) for keys in model.stores]
    ends, leaders = model.network.ends, list(range(len(supplies)))
    cycles = {n: supply for n, supply in enumerate(supplies) if isinstance(supply, Regimes)}
    for link, supply in enumerate(supplies):
        near = [n for n in cycles if set(ends[n]) & set(ends[link])]
        if near and isinstance(supply, Constant):
            leaders[link] = max(near, key=lambda n: cycles[n].rate_bps * cycles[n].ranges_s[2][1])
            steady = {"rate_bps": supply.rate_bps, "degraded_share": 1.0, "outage_share": 1.0}
            supplies[link] = cycles[leaders[link]].model_copy(update=steady)
    return supplies, leaders


def _with_cut_off(keys: KeyStore, frame: Frame) -> Process:
    """The planner knows how long a cut-off lasts, and expects one at any time of the run."""
    supply, (start_s, stop_s) = keys.supply, keys.cut_off_s or (0.0, 0.0)
    length_s = min(stop_s - start_s, frame.duration_s)
    if not (length_s > 0 and isinstance(supply, Constant | Regimes)):
        return supply
    cycle_s = max(frame.duration_s - length_s, length_s)
    cut = {"switches": (), "outage_share": 0.0, "cycle_s": cycle_s}
    if isinstance(supply, Regimes):
        least_s, most_s = supply.outage_length_s
        return supply.model_copy(update=cut | {"outage_length_s": (least_s, most_s + length_s)})
    cut |= {"degraded_share": 1, "degraded_length_s": (0, 0), "noise": 0, "swing": 0}
    return Regimes.model_validate(
        cut | {"rate_bps": supply.rate_bps, "outage_length_s": (length_s, length_s)}
    )


def past_bits(supply: Process, frame: Frame) -> IntArray:
    """The slots to learn a supply from before the run."""
    if isinstance(supply, Markov):
        return _typical_sample(supply, replace(frame, slots=_SAMPLE_SLOTS), "supply")
    return np.array(supply.history(frame) if isinstance(supply, LogSupply) else [], np.int64)


def _typical_sample(process: Process, frame: Frame, owner: str) -> IntArray:
    """A draw from the process's statistics, on streams that no run uses."""
    return np.array(process.sample(frame, Streams(0, f"planner's {owner}")), np.int64)


def bursts(model: Scenario, step_slots: int) -> FloatArray:
    """By class, the size of a burst, and the slots whose key it can use at next to no cost.

    The model of the store sees the bursts of memoryless traffic that last a step or more.
    """
    found = []
    for each in model.classes:
        slots = _CLOCKED_SAMPLE_SLOTS if is_clocked(each.arrivals) else _SAMPLE_SLOTS
        width = 0 if is_recording(each.arrivals) else BURST_SLOTS
        if isinstance(whole_fleet(each.arrivals), Pmf | Poisson):
            width = min(width, step_slots - each.critical)
        size, lasts = _burst(each.arrivals, replace(model.frame, slots=slots), width)
        free_slots = _FREE_WAIT_SHARE * each.drop_weight / (each.delay_weight or 1e-100)
        wait = min(model.horizon_of(each), max(1.0, free_slots))
        found.append((size, lasts + each.critical + wait - 2))
    return np.array(found, np.float64).T.copy()


@lru_cache(maxsize=1024)
def _burst(process: Process, frame: Frame, width: int) -> tuple[float, int]:
    """The most by which a high quantile passes the mean, in a window that opens with a message,
    and the slots that bring the bulk of that."""
    if not width or not (sample := _typical_sample(process, frame, "traffic")).any():
        return 0.0, 1
    total, widths = np.pad(sample, (1, width)).cumsum(), np.arange(1, width + 1)
    starts = np.flatnonzero(sample)[:_MOST_WINDOWS, None]
    busiest = np.quantile(total[starts + widths] - total[starts], _BURST_QUANTILE, axis=0)
    excess = busiest - process.mean(frame) * widths
    return max(0.0, float(excess.max())), int((excess >= _BULK * excess.max()).argmax()) + 1
