"""A scenario's processes as the checkers read them, with limits on their long-run statistics."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Frame, MarkovModel, Process
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp, Pmf, Poisson, Sequence
from lyapunov_qkd.scenario.supply import Constant
from oracle.checkers.rounding import UNDERFLOW, down, mean_error, shrunk, up

# How far a mean that a process works out from its parameters or its log is trusted.
_STATED_MEAN = Fraction(1, 2**48)


class Enclosure(NamedTuple):
    low: Fraction
    high: Fraction


class FiniteLaw(NamedTuple):
    """A finite process. One that has a `cycle` follows the clock, and has no phase of its own."""

    model: MarkovModel
    cycle: IntArray | None

    @property
    def phases(self) -> int:
        return len(self.model.probs) if self.cycle is None else 1


def finite_laws(scenario: Scenario) -> list[FiniteLaw] | None:
    """Each class's arrivals and then the supply, or None unless all are finite."""
    laws = []
    for process in (*(c.arrivals for c in scenario.classes), scenario.keys.supply):
        if (model := process.markov_model(scenario.frame)) is None:
            return None
        cyclic = isinstance(process, Sequence | Constant)
        laws.append(FiniteLaw(model, model.values[model.probs.nonzero()[1]] if cyclic else None))
    return laws


def mean_arrivals(scenario: Scenario) -> list[Enclosure]:
    return [_mean(c.arrivals, scenario.frame) for c in scenario.classes]


def mean_supply(scenario: Scenario, link: int | None = None) -> Enclosure:
    """Of one link, or of the single store."""
    keys = scenario.keys if link is None else scenario.stores[link]
    return _mean(keys.supply, scenario.frame)


def least_value_shares(model: MarkovModel) -> FloatArray:
    """For each value, a share of the slots that it has at least in the long run."""
    probs = shrunk(model.probs, len(model.values) + 4)  # for reading and normalising them
    return shrunk(_phase_shares(model.transitions)[0] @ probs, len(probs))


def _mean(process: Process, frame: Frame) -> Enclosure:
    if isinstance(process, Pmf):
        transitions, by_phase = np.ones((1, 1)), [_weighted_mean(process.values, process.probs)]
    elif isinstance(process, Markov):
        transitions = np.array(process.transitions)
        by_phase = [_weighted_mean(state.values, state.probs) for state in process.states]
    elif isinstance(process, Mmpp):
        transitions, each = np.array(process.transitions), process.per_terminal
        steady = (Poisson(rate_per_s=rate, per_terminal=each) for rate in process.rates_per_s)
        by_phase = [Fraction(poisson.mean(frame)) for poisson in steady]
    else:
        transitions, by_phase = np.ones((1, 1)), [Fraction(process.mean(frame))]
    low, high = (
        sum(Fraction(share) * mean for share, mean in zip(shares, by_phase, strict=True))
        for shares in _phase_shares(transitions / transitions.sum(axis=1, keepdims=True))
    )
    return Enclosure(low * (1 - _STATED_MEAN), high * (1 + _STATED_MEAN))


def _weighted_mean(values: tuple[int, ...], probs: tuple[float, ...]) -> Fraction:
    weights = [Fraction(prob) for prob in probs]
    return Fraction(sum(v * w for v, w in zip(values, weights, strict=True)), sum(weights))


def _phase_shares(transitions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Lower and upper limits on the stationary distribution.

    For any h, the drift sum_j P(i, j) (h(j) - h(i)) has a long-run mean of 0. So the mean of f lies
    between the least and the greatest f(i) + drift(i), and a good h makes the two meet. Here f is
    each phase's indicator. A second pass mends what a nearly decomposable chain leaves.
    """
    phases = len(transitions)
    low = high = np.eye(phases)
    if phases == 1:
        return low[0], high[0]
    moves = transitions * (1 - np.eye(phases))
    balance = np.diag(moves.sum(axis=1)) - moves
    balance[:, 0] = 1.0  # h(0) is 0, and the mean takes its place among the unknowns
    for _ in range(2):
        potentials = np.linalg.solve(balance, low)
        potentials[0] = 0.0
        drift, error = np.empty_like(low), np.empty_like(low)
        for i, row in enumerate(moves):
            (targets,) = row.nonzero()
            steps = potentials[targets] - potentials[i]
            drift[i] = row[targets] @ steps
            error[i] = mean_error(row[targets] @ np.abs(steps), len(targets))
        low, high = down(low + down(drift - error)), up(high + up(drift + error))
    least = np.where(low.min(axis=0) > UNDERFLOW, low.min(axis=0), 0.0)
    return least, np.fmin(high.max(axis=0), 1.0)
