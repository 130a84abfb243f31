"""Whether a scenario has a long run, the cycle that it comes in, and its long-run mean rates."""

import math

from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Poisson
from lyapunov_qkd.scenario.supply import Constant, Regimes
from lyapunov_qkd.schedulers.base import Scheduler
from oracle.states.numbering import named_processes

_LEAST_SLOTS = 2_000
_LEAST_SLOTS_PER_DEADLINE = 100
_LONGEST_JOINT_CYCLE = 8  # times the longest single one


def why_no_long_run(scenario: Scenario, scheduler: Scheduler | None = None) -> str | None:
    """None if the scenario, and the scheduler on it, can be run without end."""
    for name, process in named_processes(scenario).items():
        if process.repeats_after_s(scenario.frame) is None:
            if isinstance(process, Regimes):
                return f"`switches` give {name} one history; leave them out to have it cycle"
            return f"the log of {name} is one history; set `repeat: true` to have it cycle"
    if scenario.keys.cut_off_s is not None:
        return "`keys.cut_off_s` is one event in one history; leave it out"
    if scheduler is not None and not scheduler.resolved(scenario).causal:
        return f"{scheduler.name} is shown its whole run in advance, so that run must end"
    return None


def has_steady_state(scenario: Scenario) -> bool:
    """Whether a run is a long sample of unchanging statistics, and not one particular history."""
    needed = max(_LEAST_SLOTS, _LEAST_SLOTS_PER_DEADLINE * int(scenario.table.horizon.max()))
    processes = named_processes(scenario).values()
    particular = any(isinstance(p, Regimes | LogSupply | LogArrivals) for p in processes)
    return scenario.slots >= needed and not particular and scenario.keys.cut_off_s is None


def cycle_slots(scenario: Scenario) -> float:
    """A time that holds whole cycles of the slowest process, and of as many others as it can."""
    frame = scenario.frame
    periods_s = (process.repeats_after_s(frame) for process in named_processes(scenario).values())
    joint, *others = sorted((max(1.0, (s or 0) / frame.slot_s) for s in periods_s), reverse=True)
    most = max(_LEAST_SLOTS, _LONGEST_JOINT_CYCLE * joint)
    for period in others:
        multiples = (joint * count for count in range(1, math.floor(most / joint) + 1))
        joint = next((m for m in multiples if abs(math.remainder(m, period)) < 1e-6), joint)
    return joint


def at_long_run_rates(scenario: Scenario) -> Scenario:
    """For the fluid LP: each log replaced by a process with the mean of its whole lap."""
    keys, classes = scenario.keys, list(scenario.classes)
    if isinstance(log := keys.supply, LogSupply) and log.repeat:
        keys = keys.model_copy(update={"supply": Constant(rate_bps=log.lap_mean_per_s())})
    for index, spec in enumerate(classes):
        if isinstance(spec.arrivals, LogArrivals) and spec.arrivals.repeat:
            steady = Poisson(rate_per_s=spec.arrivals.lap_mean_per_s())
            classes[index] = spec.model_copy(update={"arrivals": steady})
    return scenario.model_copy(update={"keys": keys, "classes": tuple(classes)})
