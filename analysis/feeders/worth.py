"""What more key is worth in kilowatts, to the best scheduler of a weighted scenario."""

from dataclasses import dataclass

from analysis.sizing.axes import Quantity, SizeAxis, size_of
from grid.tracking.comparison import COST, TrackingComparison, compare_tracking
from grid.tracking.weights import best_policy
from lyapunov_qkd.estimates import Estimate, paired_difference
from lyapunov_qkd.scenario.model import Scenario

_MOST_SEEDS = 10
_STEPS: dict[str, tuple[Quantity, float]] = {
    "1 kbit/s of mean key rate": ("key-rate", 1e3),
    "1 Mbit of store": ("store", 1e6),
}


@dataclass(frozen=True)
class KeyWorth:
    """How far the RMSE and J fall with `more` key, paired by seed."""

    more: str
    rmse_kw: Estimate
    cost_kw2: Estimate


def worth_of_key(
    weighted: Scenario, compared: TrackingComparison, label: str
) -> tuple[KeyWorth, ...]:
    """`label` is the run of `weighted` in `compared`. A supply or a network keeps its shape."""
    links, larger = tuple(range(len(weighted.stores))), {}
    for more, (quantity, step) in _STEPS.items():
        size = round(size_of(weighted, quantity, links) + step)
        axis = SizeAxis(quantity, weighted, 1, size, size, size, links)
        larger[more] = weighted.override(axis.settings(size))
    seeds, policies = compared.seeds[:_MOST_SEEDS], dict.fromkeys(larger, best_policy(weighted))
    runs = compare_tracking(compared.case, policies, seeds, variants=larger)

    def fall(more: str, metric: str) -> Estimate:
        before = compared.values(label, metric)[: len(seeds)]
        return paired_difference(before, runs.values(more, metric))

    return tuple(KeyWorth(more, fall(more, "rmse_kw"), fall(more, COST)) for more in larger)
