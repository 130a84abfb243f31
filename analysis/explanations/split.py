"""A scheduler's gap to the hindsight bound, split by class, by outcome and over time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from analysis.bounds.scenario_bounds import RunBounds
from analysis.explanations.terms import terms_of
from lyapunov_qkd.arrays import FloatArray, read_only
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.display.tables import Percent, Table, Tabulated
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import RegimeSpan
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.base import Scheduler
from lyapunov_qkd.schedulers.registry import Policy, get_scheduler
from lyapunov_qkd.simulation.paired import Seeds, basis_of, paired_runs, seed_list
from lyapunov_qkd.simulation.simulator import Run, simulate
from oracle.hindsight.solve import HindsightBound, hindsight_bound

_TIME_BINS = 360
_STUDY_WORK = 1_000_000  # slots times routes, for each scheduler
_MOST_STUDY_RUNS = 30


@dataclass(frozen=True, eq=False)
class Part:
    """One term of a gap, in cost per slot of the run.

    Attributes:
        message_class: Whose messages it is about; None for a term of the store.
        cause: The messages' outcome, such as "sent_aes" or "refused", or on a network "route".
            For a store it is "overflow", "not_full" or "unspent".
        by_run: Its value on each run.
        over_time: Its mean over the runs, by the stretch of time in which it was settled.
        timing: For sent messages, how much of `value` is due to when they were sent. The rest is
            due to the mode, or to sending them at all.
        link: On a network, whose store it is about.
    """

    message_class: str | None
    cause: str
    by_run: FloatArray
    over_time: FloatArray
    timing: float
    link: str | None = None

    @property
    def name(self) -> str:
        store = f"store@{self.link}" if self.link else "store"
        return f"{self.message_class or store}.{self.cause}"

    @property
    def value(self) -> float:
        return float(self.by_run.mean())


@dataclass(frozen=True, eq=False)
class Explanation(Tabulated):
    """A scheduler's gap to the hindsight bound: ``gap = cost - bound``, the sum of `parts`.

    All are in cost per slot, and are means over the runs.

    Attributes
    ----------
    policy : str
        The scheduler's name.
    seeds : tuple of int
        The runs. It is empty for a trace that was given as arrays.
    cost, bound : float
        The scheduler's cost, and the hindsight bound without quotas.
    terms : tuple of Part
        Each part in full, the largest first: its `name` and `value`, its value `by_run`, and its
        value `over_time`.
    edges_s : numpy.ndarray
        The edges of the stretches of time in `over_time`, in seconds.
    slot_s : float
        The length of a slot, in seconds.
    regimes : tuple of RegimeSpan
        The supply's regimes, where there is one run.
    caveats : tuple of str
        Those of the bound.

    See Also
    --------
    explain, draw_gap
    """

    policy: str
    seeds: tuple[int, ...]
    cost: float
    bound: float
    terms: tuple[Part, ...] = field(repr=False)
    edges_s: FloatArray = field(repr=False)
    slot_s: float = field(repr=False)
    regimes: tuple[RegimeSpan, ...] = field(repr=False)
    caveats: tuple[str, ...] = field(repr=False)

    @property
    def gap(self) -> float:
        """The cost less the bound, per slot."""
        return self.cost - self.bound

    @property
    def gap_estimate(self) -> Estimate:
        """The gap with its 95% interval over the runs."""
        return estimate(np.sum([part.by_run for part in self.terms], axis=0))

    @property
    def parts(self) -> dict[str, float]:
        """By name, such as `Meas.sent_aes` or `store.overflow`; the largest first."""
        return {part.name: part.value for part in self.terms}

    @property
    def by_class(self) -> dict[str, float]:
        """The messages' parts; the store's are not among them."""
        return _totals((p.message_class, p.value) for p in self.terms if p.message_class)

    @property
    def by_outcome(self) -> dict[str, float]:
        """All the parts, by `Part.cause`."""
        return _totals((part.cause, part.value) for part in self.terms)

    @property
    def has_gap(self) -> bool:
        """Whether the gap is more than rounding error."""
        return self.gap > 1e-9 * self.cost

    @property
    def basis(self) -> str:
        """What the figures rest on, in words."""
        return basis_of(self.seeds) if self.seeds else "a given trace"

    def to_dict(self) -> dict[str, Any]:
        names = "policy", "seeds", "cost", "bound", "gap", "parts", "by_class", "by_outcome"
        timed = {part.name: part.over_time.tolist() for part in self.terms if part.value > 0}
        over_time = {"edges_s": self.edges_s.tolist(), "parts": timed}
        return {n: getattr(self, n) for n in (*names, "caveats")} | {"over_time": over_time}

    def overview(self) -> Table:
        rows = [
            {"part": part.name, "cost per slot": estimate(part.by_run)}
            | {"share of the gap": Percent(round(part.value / self.gap, 3))}
            for part in self.terms
            if self.has_gap and part.value >= 1e-3 * self.gap
        ]
        caption = f"The parts of {self.policy}'s gap that reach 0.1% of it ({self.basis})."
        return Table("gap-parts", caption, rows)


@dataclass(frozen=True)
class Explanations:
    """Several schedulers on the same runs. `shown` are the labels to give in full."""

    by_label: Mapping[str, Explanation]
    shown: tuple[str, ...]


def explain(
    source: ScenarioLike | Trace,
    policy: Policy = "dpp",
    *,
    seed: int = 0,
    seeds: Seeds = None,
    **parameters: Any,
) -> Explanation:
    """Split a scheduler's cost, less the hindsight bound without quotas, into exact parts.

    No part is negative. :doc:`/guides/explain` defines each.

    Parameters
    ----------
    source : str, Path, dict, Scenario or Trace
        A scenario, or the trace of one run.
    policy : str, Scheduler or type, default "dpp"
        A built-in name, ``FILE.py:CLASS``, or a scheduler or its class.
    seed : int, default 0
        Chooses the scenario's trace. It is ignored if a trace is given.
    seeds : int or iterable of int, optional
        Average over these runs instead. A count N means seeds 0 to N - 1.
    **parameters
        The scheduler's parameters, such as ``V=100``.

    Returns
    -------
    Explanation
        The gap in cost per slot, by class, by outcome and over time.

    Examples
    --------
    >>> from analysis import explain
    >>> found = explain({"extends": "tiny", "duration_s": 60}, "priority")
    >>> max(found.parts, key=found.parts.get)
    'Urgent.expired'
    >>> abs(sum(found.parts.values()) - found.gap) < 1e-8
    True
    """
    scheduler = get_scheduler(policy, **parameters)
    if scheduler.unbounded_key:
        raise InputError(f"{scheduler.name} has unlimited key, so no bound holds for it")

    def explained(trace: Trace, one: Scheduler) -> Explanation:
        return _split(simulate(trace, one, record=True), hindsight_bound(trace, replay=False))

    if isinstance(source, Trace):
        if seeds is not None:
            raise InputError("a trace is one run; leave out seeds, or give a scenario")
        return _averaged([explained(source, scheduler)])
    scenario = load_scenario(source)
    chosen = (seed,) if seeds is None else seed_list(seeds, scenario)
    return _averaged(paired_runs(scenario, {0: scheduler}, chosen, explained, "Explaining")[0])


def explain_all(
    scenario: Scenario, schedulers: Mapping[str, Scheduler], bounds: RunBounds, own: Sequence[str]
) -> Explanations:
    """On the first few of the runs. The user's schedulers are shown in full, or else the best."""
    count = np.clip(
        _STUDY_WORK // (scenario.slots * len(scenario.network.routes)), 1, _MOST_STUDY_RUNS
    )
    splits: dict[str, list[Explanation]] = {
        label: [] for label, scheduler in schedulers.items() if not scheduler.unbounded_key
    }
    for seed, bound in steps(list(zip(bounds.seeds, bounds.free, strict=True))[:count], "Gaps"):
        trace = make_trace(scenario, seed)
        for label, found in splits.items():
            found.append(_split(simulate(trace, schedulers[label], record=True), bound))
    means = {label: _averaged(found) for label, found in splits.items()}
    ranked = sorted(means, key=lambda label: means[label].gap)
    shown = tuple(label for label in own if label in means) or tuple(ranked[:1])
    return Explanations({label: means[label] for label in ranked}, shown)


def _split(run: Run, bound: HindsightBound) -> Explanation:
    assert bound.cost is not None and bound.key_price_per_bit is not None  # it has no quotas
    bins, parts = min(_TIME_BINS, run.slots), []
    for term in terms_of(run, bound.key_price_per_bit):
        over_time = np.bincount(term.slots * bins // run.slots, term.amounts, bins) / run.slots
        total = over_time.sum(keepdims=True)
        timing = term.timing / run.slots
        parts.append(Part(term.owner, term.cause, total, over_time, timing, term.link))
    missed = run.cost - bound.cost - sum(part.value for part in parts)
    worth = bound.key_price_per_bit.max() * (run.keys.generated_bits + run.keys.initial_bits)
    if abs(missed) > 1e-8 * (run.cost + worth / run.slots):
        raise SolverError(f"the parts of {run.policy}'s gap miss it by {missed:.3g}")
    edges_s = read_only(np.ceil(np.arange(bins + 1) * run.slots / bins) * run.slot_s)
    about = run.policy, () if run.seed is None else (run.seed,), run.cost, bound.cost
    return Explanation(*about, tuple(parts), edges_s, run.slot_s, run.regimes, bound.caveats)


def _averaged(runs: Sequence[Explanation]) -> Explanation:
    """The runs have their parts in the same order; the result has them by size."""
    first, parts = runs[0], []
    for same in zip(*(run.terms for run in runs), strict=True):
        by_run = read_only(np.concatenate([part.by_run for part in same]))
        over_time = read_only(np.mean([part.over_time for part in same], axis=0))
        timing = sum(part.timing for part in same) / len(runs)
        parts.append(replace(same[0], by_run=by_run, over_time=over_time, timing=timing))
    return replace(
        first,
        seeds=tuple(seed for run in runs for seed in run.seeds),
        cost=sum(run.cost for run in runs) / len(runs),
        bound=sum(run.bound for run in runs) / len(runs),
        terms=tuple(sorted(parts, key=lambda part: -part.value)),
        regimes=() if runs[1:] else first.regimes,
    )


def _totals(pairs: Iterable[tuple[str, float]]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for name, value in pairs:
        totals[name] = totals.get(name, 0.0) + value
    return dict(sorted(totals.items(), key=lambda pair: -pair[1]))
