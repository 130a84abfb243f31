"""What a process brings in one step, sorted into a few outcomes whose chances are exact.

The causal bound is valid only if the chances are exact. An outcome's `amount` feeds the value
function, and may be rough.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.process import MarkovModel

_LEAST_LEVELS, _MOST_SUMS = 8, 256


@dataclass(frozen=True, eq=False)
class StepOutcomes:
    """From phase i, a step ends in phase j with outcome b with the chance `chances[i, j, b]`.

    Each of a slot's `values` has a whole-number level. A step's outcome is the number of
    `cuts[i]` that the sum of its levels reaches.
    """

    chances: FloatArray
    amount: FloatArray  # [i, j, b]: about the step's total
    cuts: IntArray  # [i, b - 1]
    values: IntArray
    levels: IntArray

    def amounts_with_mean(self, mean: float) -> FloatArray:
        """For a process of one phase: each outcome's amount, scaled to the true mean of a step."""
        amount = self.amount[0, 0].clip(min=0)
        return np.asarray(amount * mean / (float(self.chances[0, 0] @ amount) or math.inf))

    def level_of(self, sample: IntArray) -> IntArray:
        return np.asarray(self.levels[np.searchsorted(self.values, sample)])

    def taken(self, phases: IntArray | int, level_sums: IntArray) -> IntArray:
        """The outcome of each step, from the phase before it and the sum of its levels."""
        return np.asarray((level_sums[:, None] >= self.cuts[phases]).sum(axis=1))


def modulated_outcomes(model: MarkovModel, step_slots: int, most: int) -> StepOutcomes:
    law, levels, unit, offset = _law_of_levels(model, step_slots)
    chances, level_sums, cuts = _binned(law, most)
    return StepOutcomes(chances, unit * level_sums + offset[..., None], cuts, model.values, levels)


def outcomes_by_last_phase(
    model: MarkovModel, step_slots: int, most: int
) -> tuple[FloatArray, FloatArray]:
    """By [phase, outcome], the chance and the total of a step that is known to end in the phase."""
    law, _, unit, offset = _law_of_levels(model, step_slots)
    shares = model.phase_shares
    law = np.einsum("i,ijs->js", shares.clip(min=1e-100), law)
    law /= law.sum(axis=1, keepdims=True).clip(min=1e-200)
    chances, level_sums, _ = _binned(law[:, None], most)
    chances, totals = chances[:, 0], (unit * level_sums[:, 0] + offset.diagonal()[:, None]).clip(0)
    mean = step_slots * model.value_shares @ model.values
    return chances, totals * mean / (shares @ (chances * totals).sum(axis=1) or math.inf)


def _law_of_levels(
    model: MarkovModel, step_slots: int
) -> tuple[FloatArray, IntArray, float, FloatArray]:
    """The law of a step's sum of levels by [i, j, sum], from powers of the generating function.

    Also each value's level, the amount of one level, and by [i, j] what the levels leave out.
    """
    most_levels = max(_LEAST_LEVELS, _MOST_SUMS // step_slots)
    spread = model.values - model.values.min()
    unit = max(float(np.gcd.reduce(spread)), spread.max() / most_levels, 1.0)
    levels = np.rint(spread / unit).astype(np.int64)
    sums = step_slots * int(levels.max()) + 1
    waves = np.exp(-2j * np.pi * np.outer(np.arange(sums // 2 + 1), levels) / sums)
    one_slot = model.transitions * (waves @ model.probs.T)[:, None, :]
    law = np.fft.irfft(np.linalg.matrix_power(one_slot, step_slots), sums, axis=0)
    law = np.moveaxis(np.where(law > 1e-15, law, 0.0), 0, -1)
    rounded_off = model.probs @ (model.values - unit * levels)  # by phase
    return law, levels, unit, step_slots * (rounded_off[:, None] + rounded_off) / 2


def poisson_outcomes(mean: float, most: int) -> StepOutcomes:
    """A step's count, which is its own level."""
    counts = np.arange(math.ceil(mean + 12 * math.sqrt(mean) + 30))
    law = np.diff(pdtr(counts, mean), prepend=0.0)
    chances, amount, cuts = _binned(law[None, None], most)
    return StepOutcomes(chances, amount, cuts, counts[:0], counts[:0])


def _binned(law: FloatArray, most: int) -> tuple[FloatArray, FloatArray, IntArray]:
    """Each bin's chance and mean sum, and the cuts, from the chances by [i, j, sum]."""
    sums = np.arange(law.shape[-1])
    found = [_cuts(row, most) for row in law.sum(axis=1)]
    bins = 1 + max(map(len, found))
    cuts = np.full((len(law), bins - 1), np.iinfo(np.int64).max)
    chances, totals = np.zeros((2, *law.shape[:2], bins))
    for i, own in enumerate(found):
        cuts[i, : len(own)] = own
        starts = np.append(0, own)
        chances[i, :, : len(starts)] = np.add.reduceat(law[i], starts, axis=1)
        totals[i, :, : len(starts)] = np.add.reduceat(law[i] * sums, starts, axis=1)
    return chances, totals / np.where(chances > 0, chances, 1.0), cuts


def _cuts(law: FloatArray, most: int) -> IntArray:
    """Bins of equal mass under the cube root of the law, which leaves the least variance."""
    possible = np.flatnonzero(law > 1e-9)
    if len(possible) <= most:
        return possible[1:]
    mass = np.cbrt(law[possible])
    middles = (mass.cumsum() - mass / 2) / mass.sum()
    return np.asarray(possible[1:][np.diff((middles * most).astype(np.int64)) > 0])
