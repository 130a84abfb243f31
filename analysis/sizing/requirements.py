"""Everything that can be sized in a scenario, for one target."""

from dataclasses import dataclass

from analysis.sizing.answer import Frontier, Sizing, frontier, size
from analysis.sizing.axes import Quantity
from analysis.sizing.target import LONG_RUN_SLOTS, Target
from lyapunov_qkd.progress import steps
from lyapunov_qkd.scenario.model import Scenario

_STUDY_SHARE = 0.75  # 11 runs; a stricter target is for `lqkd size`


@dataclass(frozen=True)
class Requirements:
    answers: tuple[Sizing, ...]
    frontier: Frontier | None


def requirements(scenario: Scenario) -> Requirements | None:
    """None where no traffic has a quota."""
    asking = scenario.table.quota * scenario.mean_arrivals > 0
    if not asking.any():
        return None
    short = scenario.slots <= LONG_RUN_SLOTS
    target = Target(share_of_runs=_STUDY_SHARE if short else None)
    quantities: list[Quantity] = ["key-rate", "store"] if scenario.mean_supply_bits else ["store"]
    if all(c.arrivals.follows_terminals for c in scenario.classes):
        quantities.append("terminals")
    answers = [
        size(scenario, quantity, target=target, hardest_run=False)
        for quantity in steps(quantities, "Sizing")
    ]
    curve, own = None, scenario.keys.capacity_bits
    if short and own and scenario.mean_supply_bits:
        smaller, larger = frontier(scenario, [own // 4, own * 4], target=target).points
        curve = Frontier((smaller, answers[0], larger))
    return Requirements(tuple(answers), curve)
