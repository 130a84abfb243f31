"""Whether a scheduler needs the scenario's initial key afresh in every run.

A mean rate that covers the quotas is not enough for a scheduler that wastes key, or for a store
that spills it. So runs are made back to back, each starting with the key that the last one left.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from analysis.sizing.outcomes import Outcomes
from analysis.sizing.sufficient import Confirmation
from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputWarning
from lyapunov_qkd.estimates import Estimate, share_of
from lyapunov_qkd.simulation.simulator import simulate


@dataclass(frozen=True, eq=False)
class Repeats:
    """Runs back to back, not counting the first, which has the initial key."""

    share: Estimate  # of those that succeed
    refuted: bool  # whether they show the target's share missed
    used_aes: BoolArray  # by class


def back_to_back(outcomes: Outcomes, confirmed: Confirmation) -> Repeats:
    """At the confirmed size, on the seeds after those that confirmed it."""
    runs, target = outcomes.runs, outcomes.runs.target
    scenario, count = runs.scenario(confirmed.position), target.confirming_runs
    scheduler, met = outcomes.scheduler.resolved(scenario), []
    used_aes = np.zeros(len(scenario.classes), np.bool_)
    for seed in steps(range(confirmed.runs, confirmed.runs + count + 1), "Runs back to back"):
        run = simulate(replace(runs.trace(confirmed.position, seed), scenario=scenario), scheduler)
        met.append(run.quotas_met)
        used_aes |= [c.served_aes > 0 for c in run.classes.values()]
        left_bits = [link.final_bits for link in run.links.values()] or [run.keys.final_bits]
        if left_bits != [keys.start_bits for keys in scenario.stores]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InputWarning)  # said once, not for every run
                scenario = scenario.with_stores(initial_bits=left_bits)
    failures = met[1:].count(False)
    share = share_of(count - failures, count, target.confidence)
    return Repeats(share, failures >= target.refuting_failures(count), used_aes)
