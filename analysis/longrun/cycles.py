"""Whether a scenario has a long run, and its long-run mean rates."""

from collections.abc import Iterable

from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Process
from lyapunov_qkd.scenario.site_traffic import SiteTraffic, whole_fleet
from lyapunov_qkd.scenario.stochastic import Poisson
from lyapunov_qkd.scenario.supply import Constant, Regimes
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.simulation.tilts import with_supplies
from oracle.states.cycles import why_one_history

_LEAST_SLOTS = 2_000
_LEAST_SLOTS_PER_DEADLINE = 100


def why_no_long_run(scenario: Scenario, scheduler: Scheduler | None = None) -> str | None:
    """None if the scenario, and the scheduler on it, can be run without end."""
    if why := why_one_history(scenario):
        return why
    if scheduler is not None and not scheduler.resolved(scenario).causal:
        return f"{scheduler.name} is shown its whole run in advance, so that run must end"
    return None


def has_steady_state(scenario: Scenario) -> bool:
    """Whether a run is a long sample of unchanging statistics, and not one particular history."""
    needed = max(_LEAST_SLOTS, _LEAST_SLOTS_PER_DEADLINE * int(scenario.table.horizon.max()))
    processes = map(whole_fleet, scenario.processes)
    particular = any(isinstance(p, Regimes | LogSupply | LogArrivals) for p in processes)
    particular |= any(keys.cut_off_s is not None for keys in scenario.stores)
    return scenario.slots >= needed and not particular


def at_long_run_rates(scenario: Scenario) -> Scenario:
    """For the fluid LP: each log replaced by a process with the mean of its whole lap."""
    classes = [c.model_copy(update={"arrivals": _steady(c.arrivals)}) for c in scenario.classes]
    supplies = (_steady(keys.supply) for keys in scenario.stores)
    return with_supplies(scenario, supplies).model_copy(update={"classes": tuple(classes)})


def at_supply_rates(rates: Scenario, link_bits: Iterable[float]) -> Scenario:
    """For the fluid LP: each link with a steady supply of that many bits a slot."""
    steady = (Constant(rate_bps=max(0.0, bits / rates.slot_s)) for bits in link_bits)
    return with_supplies(rates, steady)


def _steady(process: Process) -> Process:
    if isinstance(process, SiteTraffic):
        return process.model_copy(update={"whole": _steady(process.whole)})
    if isinstance(process, LogSupply) and process.repeat:
        return Constant(rate_bps=process.lap_mean_per_s())
    if isinstance(process, LogArrivals) and process.repeat:
        return Poisson(rate_per_s=process.lap_mean_per_s())
    return process
