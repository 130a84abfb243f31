"""The traffic as the plan sees it: a few strata of messages per step, with their chances."""

import math
from dataclasses import replace

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.logs import LogArrivals
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Counts, Frame, Process, Streams
from lyapunov_qkd.scenario.stochastic import Pmf, Poisson, Sequence
from lyapunov_qkd.scenario.traffic import Batch, Periodic, Staggered
from lyapunov_qkd.schedulers.planner.state import BURST_SLOTS, PlanState

_SAMPLE_SLOTS, _CLOCKED_SAMPLE_SLOTS = 200_000, 20_000
_MOST_WINDOWS, _BURST_QUANTILE = 5_000, 0.99
_CUTS = np.array([0, 0.1, 0.35, 0.65, 0.9, 0.97, 0.995, 1])  # finest where the key runs out
_STRATA = len(_CUTS) - 1


def is_recording(process: Process) -> bool:
    """Whether a process lists the run's own values, which the planner must not read."""
    return isinstance(process, LogArrivals | Sequence)


def typical_sample(
    process: Process, frame: Frame, owner: str, slots: int = _SAMPLE_SLOTS
) -> Counts:
    """A draw from the process's statistics, on streams that no run uses."""
    return process.sample(replace(frame, slots=slots), Streams(0, f"planner's {owner}"))


def believed_rates(model: Scenario) -> tuple[FloatArray, BoolArray]:
    """Messages a slot, and which of them are first guesses that the run must correct."""
    learned = np.array([is_recording(c.arrivals) for c in model.classes])
    guess = 1 / len(model.classes)
    rates = [
        guess if is_recording(c.arrivals) else c.arrivals.mean(model.frame) for c in model.classes
    ]
    return np.array(rates), learned


def stratify(values: FloatArray, keys: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean row of each stratum of `keys`, and its chance. Equal keys stay together."""
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    if len(counts) > _STRATA:
        middles = (counts.cumsum() - counts / 2) / len(keys)
        group = (np.searchsorted(_CUTS, middles) - 1)[group]
    sizes = np.bincount(group, minlength=_STRATA)
    sums = np.column_stack([np.bincount(group, column, _STRATA) for column in values.T])
    return sums / np.maximum(1, sizes)[:, None], sizes / len(keys)


def step_totals(sample: Counts, step_slots: int) -> FloatArray:
    """The sum over each whole step; a step longer than the sample is scaled up from it."""
    width = min(step_slots, len(sample))
    whole = sample[: len(sample) // width * width]
    return np.asarray(whole.reshape(-1, width).sum(axis=1) * (step_slots / width))


def describe_traffic(state: PlanState, model: Scenario, key_bits: IntArray) -> None:
    """Set the strata and the bursts. The steps and the rates are set already.

    In the strata clocked traffic counts as smooth: its batches do not add up as random ones do.
    """
    classes, steps = len(model.classes), state.step_slots
    state.burst, sampled = np.zeros((classes, BURST_SLOTS)), np.zeros(classes, np.bool_)
    state.is_memoryless = np.array([isinstance(c.arrivals, Pmf | Poisson) for c in model.classes])
    samples = []
    for c, each in enumerate(model.classes):
        if not is_recording(each.arrivals):
            clocked = isinstance(each.arrivals, Batch | Periodic | Staggered)
            slots = _CLOCKED_SAMPLE_SLOTS if clocked else _SAMPLE_SLOTS
            sample = typical_sample(each.arrivals, model.frame, each.name, slots)
            if sample.any():
                state.burst[c], sampled[c] = _bursts(sample), not clocked
                samples += [] if clocked else [sample]
    state.burst_size = (state.burst - np.outer(state.rates, np.arange(1, BURST_SLOTS + 1))).max(1)
    state.burst_size = state.burst_size.clip(min=0)
    state.batch_size = np.where(sampled, 0.0, state.burst_size)
    state.load = np.tile(steps[:, None, None] * state.rates, (1, _STRATA, 1))
    state.load_chances = np.tile(np.eye(_STRATA)[0], (len(steps), 1))
    for pace, step in enumerate(steps.tolist() if samples else ()):
        totals = np.column_stack([step_totals(sample, step) for sample in samples])
        means, state.load_chances[pace] = stratify(totals, totals @ key_bits[sampled])
        seen = state.load_chances[pace] @ means
        shape = np.divide(means, seen, out=np.ones_like(means), where=seen > 0)
        state.load[pace][:, sampled] *= shape


def _bursts(sample: Counts) -> FloatArray:
    """For each width, a high quantile of the messages in a window that opens with one."""
    total = np.append(0, np.append(sample, np.zeros(BURST_SLOTS)).cumsum())
    starts = np.flatnonzero(sample)[:_MOST_WINDOWS, None]
    windows = total[starts + np.arange(1, BURST_SLOTS + 1)] - total[starts]
    return np.asarray(np.quantile(windows, _BURST_QUANTILE, axis=0))


def step_for(capacity_bits: int, demand_bits: float, divisions: int, most: int) -> int:
    """A step in which the demand empties about one of `divisions` of the store."""
    return int(
        np.clip(capacity_bits / demand_bits / divisions if demand_bits else math.inf, 1, most)
    )
