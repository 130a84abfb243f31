"""Events that a scenario declares, and that runs of a given length will hardly have seen.

Runs that all missed a long outage agree with each other, so their spread cannot warn of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Frame, Process, stationary_distribution
from lyapunov_qkd.scenario.site_traffic import SiteTraffic
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp, Pmf, Poisson
from lyapunov_qkd.scenario.traffic import FaultBursts
from oracle.states.numbering import named_processes

_ENOUGH = 20  # independent sightings, over all the runs


@dataclass(frozen=True)
class RareEvent:
    name: str
    per_slot: float  # independent sightings
    stake: float  # about the most that it can add to the cost per slot


def rare_events(scenario: Scenario) -> list[RareEvent]:
    """Each state of a Markov chain, each value of a distribution, and faults and messages."""
    table = scenario.table
    worth = table.drop_weight + table.delay_weight * table.horizon + table.aes_penalty
    per_bit = float((worth / table.cheapest_bits).max())
    idle_slot = float(scenario.mean_arrivals @ worth)
    # A message may be lost itself, or take the key of others.
    per_unit = [*(per_bit * table.otp_bits), *[per_bit] * len(scenario.stores)]
    return [
        RareEvent(f"{what} {name}", per_slot, max(share * idle_slot, amount * unit))
        for (name, process), unit in zip(named_processes(scenario).items(), per_unit, strict=True)
        for what, per_slot, share, amount in _events(process, scenario.frame)
    ]


def unseen(events: list[RareEvent], slots: float, negligible: float) -> RareEvent | None:
    """The weightiest of the events too rare for `slots`, unless together they are `negligible`."""
    rare = [event for event in events if event.per_slot * slots < _ENOUGH]
    if sum(event.stake for event in rare) <= negligible:
        return None
    return max(rare, key=lambda event: event.stake)


def _events(process: Process, frame: Frame) -> Iterator[tuple[str, float, float, float]]:
    """What it is, its sightings per slot, its share of the slots, and what it brings per slot."""
    if isinstance(process, SiteTraffic):
        part = process.share(frame)
        for what, per_slot, share, amount in _events(process.whole, frame):
            # A site sees every state of the whole, but only its own faults and messages.
            yield what, per_slot if share else part * per_slot, share, part * amount
    if isinstance(process, Markov | Mmpp):
        transitions = np.array(process.transitions, np.float64)
        shares = stationary_distribution(transitions)
        if isinstance(process, Markov):
            model = process.markov_model(frame)
            means = model.probs @ model.values
        else:
            rates = np.array(process.rates_per_s)
            means = rates * process.mean(frame) / (float(shares @ rates) or 1.0)
        for state, per_slot in enumerate(_sightings(transitions, shares)):
            yield f"state {state + 1} of", per_slot, shares[state], shares[state] * means[state]
    if isinstance(process, Markov | Pmf):
        model = process.markov_model(frame)
        for value, share in zip(model.values, model.value_shares, strict=True):
            yield f"the value {value} in", share, share, share * value
    elif isinstance(process, FaultBursts):
        yield "a fault in", frame.slot_s / process.mean_interval_s, 0.0, process.mean(frame)
    elif isinstance(process, Poisson | Mmpp):
        yield "a message in", process.mean(frame), 0.0, process.mean(frame)


def _sightings(transitions: FloatArray, shares: FloatArray) -> FloatArray:
    """Each state's squared share over the asymptotic variance of its time average.

    A count of visits would not do: they may come in clusters.
    """
    moves = transitions * (1 - np.eye(len(shares)))
    fundamental = np.linalg.inv(np.diag(moves.sum(axis=1)) - moves + shares)
    return np.asarray(shares / np.maximum(2 * fundamental.diagonal() - 1 - shares, 1e-300))
