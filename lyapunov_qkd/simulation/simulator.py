"""Running a scheduler on a trace."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from lyapunov_qkd.arrays import read_only
from lyapunov_qkd.engine import loop
from lyapunov_qkd.engine.state import Checkpoint, Tally, checkpoint
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import REGIMES, RegimeSpan
from lyapunov_qkd.scenario.trace import Trace, as_trace
from lyapunov_qkd.schedulers.registry import Policy, check_scheduler_settings, get_scheduler
from lyapunov_qkd.simulation.driver import Driver
from lyapunov_qkd.simulation.history import History, Messages
from lyapunov_qkd.simulation.metrics import Metrics, measure


@dataclass(frozen=True)
class Run(Metrics):
    """One scheduler on one trace. It has every attribute of `Metrics`, for the whole run.

    Attributes
    ----------
    policy : str
        The scheduler's name.
    parameters : mapping
        The value that each of its parameters took.
    causal : bool
        False if the scheduler looked ahead in the trace.
    unbounded_key : bool
        True for the ideal run, to which no bound applies.
    seed : int or None
        The trace's seed. None for a trace that was given as arrays.
    scenario : Scenario
        The scenario that was run.
    regimes : tuple of RegimeSpan
        The supply's regimes, each with its `start` and `stop` slot. A network's are by link, in
        `Trace.regimes_of`.
    checkpoints : mapping
        The running totals at each marked slot, which `between` and `by_regime` read.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> keys = lq.simulate("tiny", "priority", seed=3).keys
    >>> gone_bits = keys.spent_bits + keys.overflow_bits
    >>> keys.initial_bits + keys.generated_bits == gone_bits + keys.final_bits
    True
    """

    policy: str
    parameters: Mapping[str, Any]
    causal: bool
    unbounded_key: bool
    seed: int | None
    scenario: Scenario = field(repr=False)
    regimes: tuple[RegimeSpan, ...] = field(repr=False)
    checkpoints: Mapping[int, Checkpoint] = field(repr=False, compare=False)
    _history: History | None = field(repr=False, compare=False)

    @property
    def history(self) -> History:
        """Q, U, K and every decision, slot by slot."""
        if self._history is None:
            raise InputError("this run was not recorded; pass record=True to simulate")
        return self._history

    def messages(self, class_name: str, start: int = 0, stop: int | None = None) -> Messages:
        """The fate of each message that arrives in slots [start, stop) of a recorded run."""
        return self.history.messages(class_name, start, stop)

    def between(self, start: int, stop: int | None = None) -> Metrics:
        """The metrics of slots [start, stop). Both must be `marks` of the run, or its ends."""
        return self._over([(start, self.slots if stop is None else stop)])

    def by_regime(self) -> dict[str, Metrics]:
        """The metrics of each supply regime that occurs, with all of its spans together."""
        spans = {r: [(s.start, s.stop) for s in self.regimes if s.regime == r] for r in REGIMES}
        return {regime: self._over(parts) for regime, parts in spans.items() if parts}

    def to_dict(self) -> dict[str, Any]:
        about = "policy", "parameters", "causal", "unbounded_key", "seed"
        return {name: getattr(self, name) for name in about} | super().to_dict()

    def _over(self, spans: list[tuple[int, int]]) -> Metrics:
        at = self.checkpoints
        for start, stop in spans:
            if not (start in at and stop in at and start < stop):
                raise InputError(
                    f"slots {start} to {stop} are not a span between two marks; "
                    f"pass marks=[{start}, {stop}] to simulate"
                )
        tallies = (at[stop].tally.plus(at[start].tally, -1) for start, stop in spans)
        return measure(
            self.scenario, reduce(Tally.plus, tallies), at[spans[0][0]], at[spans[-1][1]]
        )


def simulate(
    source: ScenarioLike | Trace,
    policy: Policy = "dpp",
    *,
    seed: int = 0,
    record: bool = False,
    marks: Iterable[int] = (),
    **parameters: Any,
) -> Run:
    """Run one scheduler on one trace.

    Parameters
    ----------
    source : str, Path, dict, Scenario or Trace
        A scenario, or the trace of one run.
    policy : str, Scheduler or type, default "dpp"
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    seed : int, default 0
        Chooses the scenario's trace. It is ignored if a trace is given.
    record : bool, default False
        Whether to keep every slot in `Run.history`.
    marks : iterable of int, optional
        Slots at which the totals are noted, so that `Run.between` works without a recording.
    **parameters
        The scheduler's parameters, such as ``V=100``.

    Returns
    -------
    Run
        The cost J per slot, each class's service, and the key's use.

    Raises
    ------
    IllegalDecisionError
        If the scheduler breaks a rule of the slot, such as the key budget.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> run = lq.simulate("tiny", "dpp", seed=1, V=20)
    >>> run.slots, run.quotas_met
    (36000, True)
    """
    scheduler = get_scheduler(policy, **parameters)
    trace = as_trace(source, seed)
    check_scheduler_settings(trace.scenario)
    stops = sorted({0, trace.slots, *map(int, marks), *(span.start for span in trace.regimes)})
    if stops[0] < 0 or stops[-1] > trace.slots:
        raise InputError(f"marks must be slots from 0 to {trace.slots}")
    driver = Driver(trace.scenario, scheduler, trace, record)
    checkpoints = {}
    for stop in stops:
        driver.run(trace, stop)
        checkpoints[stop] = checkpoint(driver.engine)
    first, last = checkpoints[0], checkpoints[trace.slots]
    return Run(
        **vars(measure(trace.scenario, last.tally, first, last)),
        policy=scheduler.name,
        parameters=driver.parameters,
        causal=driver.scheduler.causal,
        unbounded_key=scheduler.unbounded_key,
        seed=trace.seed,
        scenario=trace.scenario,
        regimes=trace.regimes,
        checkpoints=checkpoints,
        _history=_history_of(driver, trace) if record else None,
    )


def _history_of(driver: Driver, trace: Trace) -> History:
    layers = read_only(driver.engine["history"])
    gauges = read_only(driver.engine["gauge_history"])
    network = trace.scenario.is_network
    by_route = read_only(driver.engine["route_history"]) if network else (None, None)
    return History(
        trace=trace,
        store_bits=read_only(driver.engine["store_history"]).reshape(trace.supply_bits.shape),
        virtual_queue=read_only(driver.engine["virtual_history"]),
        **dict(zip(loop.HISTORY_LAYERS, layers, strict=True)),
        gauges=dict(zip(driver.scheduler.gauges, gauges.T, strict=True)),
        route_otp=by_route[0],
        route_aes=by_route[1],
    )
