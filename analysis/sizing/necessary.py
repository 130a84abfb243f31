"""A size at which no scheduler succeeds: too many runs have a certificate of infeasibility.

A certificate's shortfall falls in a straight line as key or store is added, so its prices prove
every size up to the line's zero, which is their *reach*. The solver is asked only for the runs
that could lift the bound, from there on, as in Newton's method.

On a network the mean rates' bottleneck is tried first, as one store. Only then is an LP solved.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from analysis.sizing.outcomes import Successes
from oracle.certificate import Certificate
from oracle.hindsight.cuts import can_try_every_set, deepest_cut
from oracle.hindsight.feasibility import any_cut, shortage
from oracle.hindsight.prices import value_on
from oracle.hindsight.problem import Problem
from oracle.solving.claims import confirmed

_Solver = Callable[[Problem], Certificate | None]
_WORK = 3e5  # where an LP is needed; a run that is left undecided only weakens the bound
_PATIENCE_SLOTS = 1.5e6  # in the runs in a row that may have no certificate, for each link


def bounds(
    known: Successes, found: int | None, count: int, bottleneck: Mapping[str, float]
) -> dict[str, Any]:
    """The attributes of a `Sizing` that hold for every scheduler. `count` runs confirm `found`."""
    runs, axis, target = known.runs, known.runs.axis, known.runs.target
    few = runs.effort.bound_runs or target.runs
    prover = _Prover(known, axis.easiest if found is None else found - 1, bottleneck)
    whole = 0 if axis.quantity == "key-rate" else round(axis.step)  # the next size is the bound
    facts: dict[str, Any] = {"bound_runs": few, "lower_bound": None if whole < 0 else 0}
    if refuted := prover.highest_refuted(few, min(target.refuting_failures(few), few)):
        position, proofs = refuted
        facts |= {
            "upper_bound" if whole < 0 else "lower_bound": runs.size(position) + whole,
            "attainable": False if position == axis.easiest else None,
            "refuted_at": runs.size(position),
            "refuted_seeds": tuple(proofs),
            "refuted_settings": axis.settings(position),
            "conflict": shortage(runs.trace(position, min(proofs)), proofs[min(proofs)]),
            "certificates": proofs,
        }
    too_many = max(0, target.allowed_failures(count)) + 1
    if runs.effort.hardest_run and (hardest := prover.highest_refuted(count, too_many)):
        facts["hardest_run_bound"] = runs.size(hardest[0]) + whole
    return facts


class _Prover:
    """It looks at positions up to `ceiling`, on the runs that the scheduler found hardest first."""

    def __init__(self, known: Successes, ceiling: int, bottleneck: Mapping[str, float]) -> None:
        self.known, self.runs, self.ceiling = known, known.runs, ceiling
        self.cuts: dict[int, Certificate] = {}
        self.reach: dict[int, float] = {}
        self.fruitful: set[_Solver] = set()
        scenario = self.runs.axis.scenario
        weights = np.array([bottleneck.get(n, not bottleneck) for n in scenario.link_names], float)
        solvers: list[_Solver] = [partial(deepest_cut, weights=weights)]
        if not can_try_every_set(scenario, scenario.slots):
            solvers.append(partial(any_cut, work=_WORK))
        # The least position at which a solver had no cut for a seed, or a scheduler succeeded.
        self.cleared_at = {solver: dict(known.passed_at) for solver in solvers}

    def highest_refuted(
        self, count: int, failures: int
    ) -> tuple[int, dict[int, Certificate]] | None:
        """The easiest position at which so many of `count` runs must fail, and their proofs."""
        axis, seeds = self.runs.axis, self.known.hardest_first(range(count))
        slots = axis.scenario.slots * len(axis.scenario.stores)
        patience = max(failures, int(_PATIENCE_SLOTS / slots))
        probe, factor = self.ceiling, 0.9
        while probe >= axis.hardest:
            holders = sorted(seeds, key=lambda seed: -self.reach.get(seed, -math.inf))[:failures]
            if holders[-1] not in self.reach:  # go down until the hardest runs have cuts
                lowest = probe == axis.hardest
                if not self._refutes(probe, seeds, failures, patience if lowest else 1):
                    lower = probe - 1 if lowest else axis.eased(probe, factor)
                    probe = axis.start if lower < axis.start < probe else lower
                    factor = max(factor**2, 1e-3)
                continue
            level = int(self.reach[holders[-1]])
            above = min(axis.eased(level, 1 + self.runs.effort.tolerance), self.ceiling)
            if above > level and self._refutes(above, seeds, failures, patience):
                continue
            found = dict(self.runs.each(partial(self._certificate, level), sorted(holders)))
            if len(valid := {seed: cut for seed, cut in found.items() if cut}) == failures:
                return level, valid
            for seed in found.keys() - valid.keys():  # other draws came with this size
                for cleared_at in self.cleared_at.values():
                    cleared_at[seed] = level
                del self.reach[seed]
        return None

    def _refutes(self, position: int, seeds: list[int], failures: int, patience: int) -> bool:
        """Seek cuts until enough reach the position, or `patience` runs in a row have none."""
        for solver, cleared_at in self.cleared_at.items():
            short = [seed for seed in seeds if self.reach.get(seed, -math.inf) < position]
            missing, misses = failures - len(seeds) + len(short), 0
            waiting = [seed for seed in short if cleared_at.get(seed, math.inf) > position]
            while 0 < missing <= len(waiting):
                # Where another solver has found every cut so far, this one gives up sooner.
                most = patience if solver in self.fruitful or not self.cuts else patience / 2
                if misses >= most:
                    break
                count = max(2, min(missing, math.ceil(most)))  # whatever the number of cores
                batch, waiting = waiting[:count], waiting[count:]
                for seed, cut in self.runs.each(partial(self._solve, solver, position), batch):
                    if cut is None:
                        cleared_at[seed], misses = position, misses + 1
                    else:
                        (self.cuts[seed], self.reach[seed]), missing, misses = cut, missing - 1, 0
                        self.fruitful.add(solver)
            if missing <= 0:
                return True
        return False

    def _solve(self, solver: _Solver, low: int, seed: int) -> tuple[Certificate, int] | None:
        """A cut at `low` and its reach, which is found by bisection if the line is bent."""
        if (cut := solver(Problem.least_shortfall(self.runs.trace(low, seed)))) is None:
            return None

        def value(position: int) -> float:
            return value_on(self.runs.trace(position, seed), cut).less_rounding

        high = int(min(self.ceiling, self.cleared_at[solver].get(seed, math.inf) - 1))
        if high == low or (there := value(high)) > 0:
            return cut, high
        zero = low + int(cut.value / (cut.value - there) * (high - low) * (1 - 1e-4))
        if zero == low or value(zero) > 0:
            return cut, zero
        while zero > self.runs.axis.eased(low, 1 + self.runs.effort.tolerance):
            middle = (low + zero) // 2
            low, zero = (middle, zero) if value(middle) > 0 else (low, middle)
        return cut, low

    def _certificate(self, position: int, seed: int) -> Certificate | None:
        trace, cut = self.runs.trace(position, seed), self.cuts[seed]
        value = value_on(trace, cut).less_rounding
        return confirmed(cut.model_copy(update={"value": value}), trace) if value > 0 else None
