"""A size at which no scheduler succeeds: too many runs have a certificate of infeasibility.

A certificate's shortfall falls in a straight line as key or store is added. Its zero is the next
size to try, as in Newton's method, and the same prices often prove that size without a solver.
"""

from dataclasses import dataclass

from analysis.sizing.outcomes import Successes
from lyapunov_qkd.display.progress import report
from oracle.certificate import Certificate
from oracle.hindsight.feasibility import relaxed_feasibility
from oracle.hindsight.prices import value_on

_WORK = 3e5  # where an LP is needed; a run that is left undecided only weakens the bound
_NEWTON_STEPS = 12
_TASK = "Proving a bound"


@dataclass(frozen=True)
class Refutation:
    """Certificates, by seed, that the quotas cannot be met at `position`."""

    position: int
    certificates: dict[int, Certificate]


class _Prover:
    def __init__(self, known: Successes, count: int, needed: int) -> None:
        self.runs, self.needed = known.runs, needed
        self.seeds = known.hardest_first(range(count))
        self.cuts: dict[int, Certificate] = {}
        # The least position at which a seed had no cut; it has none where a scheduler succeeded.
        self.cleared_at = dict(known.passed_at)

    def refute(self, position: int) -> Refutation | None:
        found: dict[int, Certificate] = {}
        open_seeds = [s for s in self.seeds if self.cleared_at.get(s, position + 1) > position]
        for tried, seed in enumerate(open_seeds):
            if len(found) == self.needed or len(found) + len(open_seeds) - tried < self.needed:
                break
            report(_TASK, tried, len(open_seeds))
            if (cut := self._cut(position, seed)) is None:
                self.cleared_at[seed] = position
            else:
                found[seed] = self.cuts[seed] = cut
        report(_TASK, 1, 1)
        self.seeds.sort(key=lambda seed: seed not in found)
        return (
            Refutation(position, dict(sorted(found.items()))) if len(found) == self.needed else None
        )

    def reach(self, refuted: Refutation, toward: int) -> int:
        """The last position on the way to `toward` at which all its certificates should hold."""
        share = 1.0
        for seed, cut in refuted.certificates.items():
            there = value_on(self.runs.trace(toward, seed), cut).value
            if there <= 0:
                share = min(share, cut.value / (cut.value - there))
        return refuted.position + int(share * (toward - refuted.position) * (1 - 1e-4))

    def _cut(self, position: int, seed: int) -> Certificate | None:
        trace = self.runs.trace(position, seed)
        known = self.cuts.get(seed)
        if known is not None and (value := value_on(trace, known).less_rounding) > 0:
            return known.model_copy(update={"value": value})
        return relaxed_feasibility(trace, work=_WORK).certificate


def highest_refuted(
    known: Successes, count: int, failures: int, sufficient: int | None, tolerance: float
) -> Refutation | None:
    """The easiest position at which so many of the first `count` runs must fail, or None.

    A `sufficient` position and a scheduler's `known` outcomes only shorten the search.
    """
    axis, prover = known.runs.axis, _Prover(known, count, failures)
    high = axis.easiest if sufficient is None else sufficient
    if sufficient is None and (hopeless := prover.refute(high)) is not None:
        return hopeless
    best, factor = None, 0.9
    while best is None:
        if high == axis.hardest:
            return None
        probe = axis.eased(high, factor) if factor > 1e-3 or sufficient is None else axis.hardest
        if (best := prover.refute(probe)) is None:
            high, factor = probe, max(factor**2, 1e-3)
    steps = 0
    while high > (nearest := axis.eased(best.position, 1 + tolerance)):
        steps += 1
        newton = steps <= _NEWTON_STEPS
        probe = prover.reach(best, high) if newton else (best.position + high) // 2
        probe = min(max(probe, nearest), high - 1)
        if (refuted := prover.refute(probe)) is None:
            high = probe
        else:
            best = refuted
    return best
