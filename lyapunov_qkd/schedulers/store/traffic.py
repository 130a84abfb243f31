"""The arrivals of a step as joint outcomes of the classes whose steps are independent."""

from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Frame, Process
from lyapunov_qkd.scenario.site_traffic import frame_of, whole_fleet
from lyapunov_qkd.scenario.stochastic import Pmf, Poisson
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.scenario.traffic import FaultBursts
from lyapunov_qkd.schedulers.store.outcomes import (
    StepOutcomes,
    modulated_outcomes,
    poisson_outcomes,
)

_LEAST_FOR_A_CLASS, _MOST_FOR_A_CLASS = 3, 7


@dataclass(frozen=True, eq=False)
class StepTraffic:
    """A step brings about `load[o, c]` messages with the chance `chances[o]`.

    A step's arrivals are those that it can first send, so they begin one slot before it. Classes
    that are not in `random` count at their mean; their arrivals carry no penalty.
    """

    load: FloatArray
    chances: FloatArray
    random: dict[int, StepOutcomes]

    @classmethod
    def of(cls, scenario: Scenario, rates: FloatArray, step_slots: int, most: int) -> "StepTraffic":
        """At most `most` outcomes, spent on the classes whose demand for key varies most.

        `rates` are the mean messages a slot.
        """
        frame, means = scenario.frame, rates * step_slots
        processes = {
            c: each.arrivals
            for c, each in enumerate(scenario.classes)
            if means[c] > 0
            if isinstance(each.arrivals, Pmf)
            or isinstance(whole_fleet(each.arrivals), Poisson | FaultBursts)
        }
        share = int(most ** (1 / max(1, len(processes))) + 1e-9)
        share = min(max(share, _LEAST_FOR_A_CLASS), _MOST_FOR_A_CLASS)
        found = {c: _outcomes(each, frame, step_slots, share) for c, each in processes.items()}
        counts = {c: each.amounts_with_mean(means[c]) for c, each in found.items()}
        bits = scenario.table.otp_bits.astype(np.float64)
        variance = {c: found[c].chances[0, 0] @ (counts[c] - means[c]) ** 2 for c in found}
        load, chances, random = means[None], np.ones(1), {}
        for c in sorted(found, key=lambda c: -variance[c] * bits[c] ** 2):
            if len(chances) * len(counts[c]) <= most:
                load = np.repeat(load, len(counts[c]), axis=0)
                load[:, c] = np.tile(counts[c], len(chances))
                chances, random[c] = np.kron(chances, found[c].chances[0, 0]), found[c]
        return cls(load, chances, random)

    def taken(self, trace: Trace, edges: IntArray) -> IntArray:
        """The outcome of each step but the first, which is short of a slot of arrivals."""
        taken = np.zeros(len(edges) - 2, np.int64)
        for c, outcomes in self.random.items():
            each, levels = trace.scenario.classes[c], trace.arrivals[:, c].astype(np.int64)
            if isinstance(whole_fleet(each.arrivals), FaultBursts):
                starts = [fault.start for fault in trace.faults(each.name)]
                levels = np.bincount(np.array(starts, np.int64), minlength=trace.slots)
            elif isinstance(each.arrivals, Pmf):
                levels = outcomes.level_of(levels)
            sums = np.diff(np.append(0, levels.cumsum())[edges[1:] - 1])
            taken = taken * outcomes.chances.shape[-1] + outcomes.taken(0, sums)
        return taken


def _outcomes(process: Process, frame: Frame, step_slots: int, most: int) -> StepOutcomes:
    if isinstance(process, Pmf):
        return modulated_outcomes(process.markov_model(frame), step_slots, most)
    if isinstance(bursts := whole_fleet(process), FaultBursts):  # by the faults that start
        clusters = frame_of(process, frame).only_clusters or range(frame.clusters)
        faults = step_slots * frame.slot_s / bursts.mean_interval_s * len(clusters) / frame.clusters
        return poisson_outcomes(faults, _LEAST_FOR_A_CLASS)
    return poisson_outcomes(process.mean(frame) * step_slots, most)
