"""Whether a scenario has a long run, and the cycle that it comes in."""

import math

from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Regimes
from oracle.states.numbering import named_processes

_LEAST_SLOTS = 2_000
_LONGEST_JOINT_CYCLE = 8  # times the longest single one


def why_one_history(scenario: Scenario) -> str | None:
    """None if the scenario can be run without end."""
    for name, process in named_processes(scenario).items():
        if process.repeats_after_s(scenario.frame) is None:
            if isinstance(process, Regimes):
                return f"`switches` give {name} one history; leave them out to have it cycle"
            return f"the log of {name} is one history; set `repeat: true` to have it cycle"
    for path, keys in zip(scenario.link_paths, scenario.stores, strict=True):
        if keys.cut_off_s is not None:
            return f"`{path}.cut_off_s` is one event in one history; leave it out"
    return None


def cycle_slots(scenario: Scenario, room_slots: float = _LEAST_SLOTS) -> float:
    """A time that holds whole cycles of the slowest process, and of as many others as fit."""
    frame = scenario.frame
    periods_s = (process.repeats_after_s(frame) for process in scenario.processes)
    joint, *others = sorted((max(1.0, (s or 0) / frame.slot_s) for s in periods_s), reverse=True)
    most = max(room_slots, _LONGEST_JOINT_CYCLE * joint)
    for period in others:
        multiples = (joint * count for count in range(1, math.floor(most / joint) + 1))
        joint = next((m for m in multiples if abs(math.remainder(m, period)) < 1e-6), joint)
    return joint
