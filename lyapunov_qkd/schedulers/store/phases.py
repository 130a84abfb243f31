"""A supply as a Markov chain over *phases*, which moves in *steps* of one or more slots."""

import math
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.scenario.process import Frame, MarkovModel, Process, stationary_distribution
from lyapunov_qkd.scenario.stochastic import Markov, Pmf
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.schedulers.store.outcomes import outcomes_by_last_phase
from lyapunov_qkd.schedulers.store.stages import AFTER, BEFORE, DEGRADED, OUTAGE, Stages, hazard

MOST_PHASES = 24  # of a `markov` supply whose chain is modelled
_MOST_OUTCOMES = 7  # of a step's key
_STEPS_PER_STAGE, _MOST_STRIDES = 40, 100
_OVERRUN_STEPS = 20  # phases past a stage's longest length


class Phases(NamedTuple):
    """A step leads to a phase, which sets its length and the law of its key."""

    successors: IntArray  # [phase, branch]
    chances: FloatArray  # [phase, branch]
    inflow_bits: FloatArray  # [phase, outcome]: the key of a step that ends in the phase
    inflow_chances: FloatArray  # [phase, outcome]
    pace: IntArray  # [phase]: index into `step_slots`; for `regimes`, the stage
    step_slots: IntArray  # [pace]
    keeps_on_a_tie: BoolArray  # [pace]: if so it has no discount

    @classmethod
    def steady(cls, slot_bits: float, step_slots: int) -> "Phases":
        sure = np.ones((1, 1))
        return cls.at_one_pace(
            np.zeros((1, 1), np.int64), sure, sure * slot_bits * step_slots, sure, step_slots
        )

    @classmethod
    def of_chain(cls, chain: MarkovModel, step_slots: int) -> "Phases":
        """A phase is the chain's state in the last slot of a step."""
        chances, bits = outcomes_by_last_phase(chain, step_slots, _MOST_OUTCOMES)
        moves = np.linalg.matrix_power(chain.transitions, step_slots)
        successors = np.tile(np.arange(len(moves)), (len(moves), 1))
        return cls.at_one_pace(successors, moves, bits, chances, step_slots)

    @classmethod
    def at_one_pace(
        cls,
        successors: IntArray,
        chances: FloatArray,
        inflow_bits: FloatArray,
        inflow_chances: FloatArray,
        step_slots: int,
    ) -> "Phases":
        pace, steps = np.zeros(len(chances), np.int64), np.array([step_slots])
        return cls(successors, chances, inflow_bits, inflow_chances, pace, steps, np.zeros(1, bool))

    @classmethod
    def of_regimes(cls, supply: Regimes, frame: Frame, overrun_chance: float = 0.0) -> "Phases":
        """A phase is a stage and the time spent in it; the normal stages go by the cycle's clock.

        A stage outlasts its range with `overrun_chance`. Given switch times are foreknowledge:
        without the cycle, trouble may start at any time.
        """
        stages = Stages.of(supply, frame.slot_s)
        cycle, clocked = stages.cycle, supply.switches is None
        steps = np.ceil(np.append(stages.most, cycle) / _STEPS_PER_STAGE).clip(1, 1e12)
        steps = steps.astype(np.int64)
        hazards = [_hazards(stages, stage, steps[stage], overrun_chance) for stage in range(AFTER)]
        hazards.append(np.append(np.zeros(math.ceil(cycle / steps[AFTER]) - 1), 1.0))
        if not clocked:
            steps[BEFORE] = steps[AFTER] = steps[OUTAGE]
            hazards[BEFORE] = np.array([min(1.0, steps[BEFORE] / cycle)])
            hazards[AFTER] = np.ones(1)
        sizes = [len(stage) for stage in hazards]
        start, pace = np.cumsum([0, *sizes]), np.repeat(np.arange(4), sizes)
        recovery = min(int((stages.least + stages.most).sum() / 2 / steps[AFTER]), sizes[AFTER] - 1)
        exits = np.array([start[DEGRADED], start[OUTAGE], start[AFTER] + recovery, start[BEFORE]])
        older = np.minimum(np.arange(start[-1]) + 1, start[pace + 1] - 1)
        ending = np.concatenate(hazards)
        sudden = np.where(pace == BEFORE, 0.0 if clocked else 0.5, 0.0)  # straight to an outage
        inflow_bits = (stages.bits[np.arange(4) % 3] * steps)[pace, None]
        return cls(
            np.column_stack([older, exits[pace], np.full_like(older, exits[1])]),
            np.column_stack([1 - ending, ending * (1 - sudden), ending * sudden]),
            inflow_bits,
            np.ones_like(inflow_bits),
            pace,
            steps,
            # The model leaves out the drift, which can spoil a refill that is left until late.
            np.isin(np.arange(4), (DEGRADED, OUTAGE)),
        )

    @property
    def stage_start(self) -> IntArray:
        """The first phase of each pace, and then the number of phases."""
        return np.searchsorted(self.pace, np.arange(len(self.step_slots) + 1))

    @property
    def moves(self) -> FloatArray:
        """The transition matrix of a step."""
        moves = np.zeros((len(self.pace), len(self.pace)))
        np.add.at(moves, (np.arange(len(moves))[:, None], self.successors), self.chances)
        return moves

    @property
    def step_bits(self) -> FloatArray:
        """By phase, the mean key of a step."""
        return np.asarray((self.inflow_bits * self.inflow_chances).sum(axis=1))

    @property
    def mean_bits(self) -> float:
        """The long-run mean of G."""
        shares = stationary_distribution(self.moves)
        return float(shares @ self.step_bits / (shares @ self.step_slots[self.pace]))

    def swing_bits(self, slots: float) -> float:
        """About how far the supply strays from its mean in so many slots, by Poisson's equation."""
        shares, steps = stationary_distribution(self.moves), self.step_slots[self.pace]
        extra = self.step_bits - self.mean_bits * steps
        ahead = np.linalg.solve(np.eye(len(steps)) - self.moves + shares, extra)
        spread = (self.inflow_chances * (self.inflow_bits - self.step_bits[:, None]) ** 2).sum(1)
        variance = shares @ (extra * (2 * ahead - extra) + spread) / (shares @ steps)
        return float(np.ptp(ahead) + math.sqrt(max(0.0, variance) * slots))

    def recent_bits(self, slots: int) -> FloatArray:
        """By phase, the mean key of the last `slots`: the capacity that such a lifetime leaves."""
        shares, steps = stationary_distribution(self.moves), self.step_slots[self.pace]
        back = (self.moves.T + 1e-100) * shares  # the chain in reverse
        stride = int(slots / (shares @ steps) / _MOST_STRIDES) + 1
        back = np.linalg.matrix_power(back / back.sum(axis=1, keepdims=True), stride)
        earlier = stride * np.array([steps, self.step_bits])
        passed, bits = np.zeros((2, len(steps)))
        while passed.min() < slots:
            bits += earlier[1] * ((slots - passed) / earlier[0]).clip(0, 1)
            passed, earlier = passed + earlier[0], earlier @ back.T
        return np.asarray(bits)


def _hazards(stages: Stages, stage: int, step: int, overrun_chance: float) -> FloatArray:
    """The chance that a stage ends in each step, given that it reaches it."""
    most, beyond = stages.most[stage], _OVERRUN_STEPS if overrun_chance else 1
    ages = np.arange(math.ceil(most / step) + beyond + 1.0) * step + step / 2
    overrun = np.exp(-(ages - most).clip(min=0) / max(step, most / 3))
    survival = (1 - overrun_chance) * stages.survival(stage, ages) + overrun_chance * overrun
    return hazard(survival[:-1], survival[1:])


def chain_of(supply: Process, frame: Frame) -> MarkovModel | None:
    """The chain of a `pmf` or `markov` supply, unless its states are too many to model."""
    few = isinstance(supply, Markov) and len(supply.states) <= MOST_PHASES
    return supply.markov_model(frame) if few or isinstance(supply, Pmf) else None


def step_for(capacity_bits: int, demand_bits: float, most: int, divisions: int = 64) -> int:
    """A step in which the demand empties about one of `divisions` of the store."""
    slots = capacity_bits / demand_bits / divisions if demand_bits else math.inf
    return int(max(1, min(slots, most)))
