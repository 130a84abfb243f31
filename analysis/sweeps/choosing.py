"""Choosing the best value of a sweep, and checking the choice on seeds that had no part in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from analysis.sweeps.points import SweepPoint
from lyapunov_qkd.estimates import Estimate, fails_more_often, paired_difference

_RIVALS = 3


@dataclass(frozen=True)
class Confirmation:
    """The best value again, on fresh seeds. `extra_cost` is what each close rival costs more."""

    seeds: tuple[int, ...]
    point: SweepPoint
    extra_cost: Mapping[float, Estimate]

    @property
    def overturned_by(self) -> list[float]:
        return [V for V, extra in self.extra_cost.items() if extra.high < 0]

    @property
    def as_good(self) -> list[float]:
        return [V for V, extra in self.extra_cost.items() if extra.low <= 0 <= extra.high]

    def to_dict(self) -> dict[str, Any]:
        return {
            "seeds": self.seeds,
            "V": self.point.V,
            "cost": self.point.cost,
            "quota_share": self.point.quota_share,
            "rivals": [{"V": V, "extra_cost": extra} for V, extra in self.extra_cost.items()],
            "confirmed": self.point.settled and not self.overturned_by,
        }


def candidates(points: Sequence[SweepPoint]) -> list[SweepPoint]:
    """The settled points that do as well as any on the quotas, cheapest first."""
    settled = sorted((p for p in points if p.settled), key=lambda point: point.cost.mean)
    by_run = [point.met_by_run for point in settled if point.met_by_run is not None]
    if not by_run:
        return [point for point in settled if point.quotas_met] or settled
    # Asking for every run would let one or two of them decide.
    safest = max(by_run, key=lambda met: int(met.sum()))
    return [p for p, met in zip(settled, by_run, strict=True) if not fails_more_often(met, safest)]


def finalists(points: Sequence[SweepPoint]) -> list[float]:
    """The best value and its closest rivals; none where fresh seeds could tell nothing new."""
    close = candidates(points)[: 1 + _RIVALS]
    return [point.V for point in close] if any(point.cost.runs > 1 for point in close) else []


def confirmation(fresh: Sequence[SweepPoint], seeds: tuple[int, ...]) -> Confirmation:
    """`fresh` are the finalists on these seeds, the chosen one first."""
    best, *rivals = fresh
    extra = {rival.V: _extra_cost(rival, best) for rival in rivals if rival.settled}
    return Confirmation(seeds, best, extra if best.settled else {})


def _extra_cost(rival: SweepPoint, best: SweepPoint) -> Estimate:
    if not rival.cost.runs and not best.cost.runs:
        return Estimate.exactly(rival.cost.mean - best.cost.mean)
    return paired_difference(rival.samples.cost, best.samples.cost)
