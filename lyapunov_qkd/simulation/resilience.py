"""How a recorded run meets shocks: reserve activations, recovery times and mode switches.

Each is defined on what was sent and stored, so schedulers with and without a reserve compare.
A network is taken to be in the worst regime of any of its links.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import REGIMES, Regime, RegimeSpan
from lyapunov_qkd.scenario.trace import Trace
from lyapunov_qkd.schedulers.scales import full_link_bits
from lyapunov_qkd.simulation.history import History
from lyapunov_qkd.simulation.simulator import Run

_RESERVE_SHARE = 0.1


@dataclass(frozen=True)
class Activations:
    """Spells in which critical messages were paid for from a reserve. Means are NaN without any."""

    count: int
    mean_duration_s: float  # from a spell's first draw to the end of its last
    total_duration_s: float
    mean_depth: float  # a spell's depth is the greatest share of the reserve gone, from 0 to 1
    greatest_depth: float
    drawn_bits: int


@dataclass(frozen=True)
class Recovery:
    """The time from a regime switch until service is good again, and stays so."""

    at_s: float
    before: Regime
    after: Regime
    time_s: float  # the length of the regime if `censored`: the true time is no shorter
    censored: bool

    @property
    def switch(self) -> str:
        return f"{self.before}_to_{self.after}"


@dataclass(frozen=True)
class Resilience:
    """How one run met shocks: its use of a reserve, its recoveries and its mode switches.

    Attributes
    ----------
    yardstick_bits : int
        The size of the common reserve that every scheduler is measured against, summed over links.
    reserve : Activations
        The spells in which critical messages drew on that reserve: their `count`,
        `mean_duration_s`, `total_duration_s` and `drawn_bits`, and their `mean_depth` and
        `greatest_depth` as shares of the reserve.
    reserve_in_outage : Activations or None
        The same during outages. None if the run has no outage.
    own_reserve, own_reserve_in_outage : Activations or None
        The same for the scheduler's own reserve, if it reports one.
    recoveries : tuple of Recovery
        For each regime switch, the `time_s` until every class meets its quota and goes on doing so.
        If it is `censored`, the true time is no shorter.
    mode_switches : int
        How often a message was sent in another mode than the one before it, summed over classes.
    mode_switches_by_class : mapping of str to int
        The same for each class.

    See Also
    --------
    measure_resilience
    """

    yardstick_bits: int  # summed over links
    reserve: Activations
    reserve_in_outage: Activations | None  # None if the run has no outage
    own_reserve: Activations | None
    own_reserve_in_outage: Activations | None
    recoveries: tuple[Recovery, ...]
    mode_switches: int  # summed over classes
    mode_switches_by_class: Mapping[str, int]

    def scalars(self) -> dict[str, float]:
        """Every figure by a dotted name, such as `reserve.count`; NaN where it does not apply.

        `recovery.<switch>.time_s` is a lower bound unless its `censored_share` is 0.
        """
        flat = {"mode_switches": float(self.mode_switches)}
        flat |= {f"mode_switches.{c}": float(n) for c, n in self.mode_switches_by_class.items()}
        for name in ("reserve", "reserve_in_outage", "own_reserve", "own_reserve_in_outage"):
            for f in fields(Activations):
                flat[f"{name}.{f.name}"] = float(getattr(getattr(self, name), f.name, math.nan))
        groups = {"recovery": list(self.recoveries)}
        for recovery in self.recoveries:
            groups.setdefault(f"recovery.{recovery.switch}", []).append(recovery)
        for name, group in groups.items():
            flat[f"{name}.time_s"] = _mean([r.time_s for r in group])
            flat[f"{name}.censored_share"] = _mean([float(r.censored) for r in group])
        return flat


def with_worst_regimes(trace: Trace) -> Trace:
    """The trace with regimes for a whole network, which give its runs `by_regime`."""
    spans = [s for link in range(len(trace.scenario.stores)) for s in trace.regimes_of(link)]
    if trace.regimes or not spans:
        return trace
    worst = np.zeros(trace.slots, np.int8)
    for span in spans:
        part = worst[span.start : span.stop]
        np.maximum(part, REGIMES.index(span.regime), out=part)
    edges = [0, *(np.flatnonzero(np.diff(worst)) + 1).tolist(), trace.slots]
    regimes = (RegimeSpan(REGIMES[worst[start]], start, stop) for start, stop in pairwise(edges))
    return replace(trace, regimes=tuple(regimes))


def measure_resilience(
    run: Run,
    *,
    reserve_share: float = _RESERVE_SHARE,
    gap_s: float = 1.0,
    window_s: float | None = None,
) -> Resilience:
    """Measure a recorded run's reserve activations, recovery times and mode switches.

    A network is taken to be in the worst regime of any of its links.

    Parameters
    ----------
    run : Run
        A run made with ``record=True``.
    reserve_share : float, default 0.1
        The bottom share of each full store that counts as the reserve, from 0 to 1. The scenario's
        R counts instead if it is more.
    gap_s : float, default 1.0
        Draws on the reserve with pauses of at most this many seconds are one activation.
    window_s : float, optional
        The window, in seconds, in which service must meet the quotas to count as recovered. By
        default the longest deadline.

    Returns
    -------
    Resilience
        The measures, which are defined alike for schedulers with and without a reserve.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> run = lq.simulate("tiny", "priority", record=True)
    >>> found = lq.measure_resilience(run, reserve_share=0.25)
    >>> found.yardstick_bits, found.mode_switches
    (3, 0)
    """
    if not 0 <= reserve_share <= 1 or not 0 <= gap_s < math.inf:
        raise InputError("reserve_share must be from 0 to 1, and gap_s 0 or more")
    history, reserve_bits = run.history, yardstick_bits(run.scenario, reserve_share)
    common = _yardstick_draws(history, reserve_bits)
    if run.unbounded_key:
        common = np.zeros_like(common[0]), common[1]
    in_outage = np.zeros(run.slots, np.bool_)
    for span in with_worst_regimes(history.trace).regimes:
        in_outage[span.start : span.stop] = span.regime == "outage"
    own, gap_slots = _own_draws(history), math.floor(gap_s / run.slot_s + 1e-9)

    def whole_run(drawn_bits: IntArray, depth: FloatArray) -> Activations:
        return activations(drawn_bits, depth, gap_slots, run.slot_s)

    def outages(drawn_bits: IntArray, depth: FloatArray) -> Activations | None:
        return whole_run(drawn_bits * in_outage, depth) if in_outage.any() else None

    switches = mode_switches(history)
    return Resilience(
        yardstick_bits=int(reserve_bits.sum()),
        reserve=whole_run(*common),
        reserve_in_outage=outages(*common),
        own_reserve=None if own is None else whole_run(*own),
        own_reserve_in_outage=None if own is None else outages(*own),
        recoveries=recoveries(history, window_s),
        mode_switches=sum(switches.values()),
        mode_switches_by_class=switches,
    )


def yardstick_bits(scenario: Scenario, reserve_share: float = _RESERVE_SHARE) -> IntArray:
    """By link, the common reserve that every scheduler is measured against."""
    shares = [round(reserve_share * bits) for bits in full_link_bits(scenario).tolist()]
    return np.maximum([keys.reserve_bits for keys in scenario.stores], shares)


def activations(
    drawn_bits: IntArray, depth: FloatArray, gap_slots: int, slot_s: float
) -> Activations:
    """Group the slots that draw on a reserve into spells."""
    slots = np.flatnonzero(drawn_bits)
    if not len(slots):
        return Activations(0, math.nan, 0.0, math.nan, math.nan, 0)
    firsts = np.flatnonzero(np.append(True, np.diff(slots) > gap_slots + 1))
    durations_s = (np.maximum.reduceat(slots, firsts) - slots[firsts] + 1) * slot_s
    depths = np.maximum.reduceat(depth[slots], firsts)
    return Activations(
        count=len(firsts),
        mean_duration_s=_mean(durations_s),
        total_duration_s=float(durations_s.sum()),
        mean_depth=_mean(depths),
        greatest_depth=float(depths.max()),
        drawn_bits=int(drawn_bits.sum()),
    )


def recoveries(history: History, window_s: float | None = None) -> tuple[Recovery, ...]:
    """The recovery after each regime switch.

    A window is good if every class delivers at least its quota of the messages whose fate is
    settled in it. The recovery time runs from the switch to the first slot from which every
    window within the regime is good. If the last is not, or none fits, the time is censored.
    """
    scenario = history.trace.scenario
    table, slot_s = scenario.table, scenario.slot_s
    if window_s is not None and not 0 < window_s < math.inf:
        raise InputError(f"window_s = {window_s!r}: give a time above 0")
    window = int(table.horizon.max()) if window_s is None else max(1, round(window_s / slot_s))
    found = []
    for before, span in pairwise(with_worst_regimes(history.trace).regimes):
        length = span.stop - span.start
        slots = _slots_until_good(history, slice(span.start, span.stop), window)
        censored = slots > length - window
        time_s = round((length if censored else slots) * slot_s, 9)
        at_s = round(span.start * slot_s, 9)
        found.append(Recovery(at_s, before.regime, span.regime, time_s, censored))
    return tuple(found)


def mode_switches(history: History) -> dict[str, int]:
    """For each class, how often a message is sent in another mode than the one before it.

    A class starts on the one-time pad, and within a slot that goes first.
    """
    names = history.trace.scenario.table.names
    counts = dict.fromkeys(names, 0)
    for c in np.flatnonzero(history.trace.scenario.table.aes_bits):
        used = np.column_stack([history.sent_otp[:, c] > 0, history.sent_aes[:, c] > 0])
        counts[names[c]] = int(np.count_nonzero(np.diff(np.flatnonzero(used) & 1, prepend=0)))
    return counts


def _slots_until_good(history: History, part: slice, window: int) -> int:
    """The slots of `part` up to the start of the last whole window in it that misses a quota."""

    def per_window(counts: IntArray) -> IntArray:
        totals = np.append(0, counts).cumsum()
        return np.asarray(totals[window:] - totals[: max(0, len(totals) - window)])

    lost, slots = history.dropped[part] + history.expired[part] + history.refused[part], 0
    for c, quota in enumerate(history.trace.scenario.table.quota):
        if lost[:, c].any():
            served = per_window(history.sent_otp[part, c] + history.sent_aes[part, c])
            short = served < quota * (served + per_window(lost[:, c])) * (1 - 1e-12)
            slots = max(slots, int(np.flatnonzero(short).max(initial=-1)) + 1)
    return slots


def _yardstick_draws(history: History, reserve_bits: IntArray) -> tuple[IntArray, FloatArray]:
    """Critical spending beyond what fresh key and the store above the reserve cover.

    Critical classes are taken to spend first. Depth is the share of the reserve missing after, on
    the worst of the links that draw.
    """
    spent = history.link_spending_bits(history.trace.scenario.table.critical)
    fresh, store = history.trace.link_supply_bits, history.link_store_bits
    drawn = np.maximum(0, spent - fresh - np.maximum(0, store - reserve_bits))
    depth = (1 - (store + fresh - spent) / np.maximum(1, reserve_bits)).clip(0, 1)
    return drawn.sum(axis=1), (depth * (drawn > 0)).max(axis=1)


def _own_draws(history: History) -> tuple[IntArray, FloatArray] | None:
    if not {"reserve_bits", "reserve_drawn_bits"} <= history.gauges.keys():
        return None
    drawn, held = history.gauges["reserve_drawn_bits"], history.gauges["reserve_bits"]
    return drawn.astype(np.int64), (drawn / np.maximum(1, held)).clip(0, 1)


def _mean(values: ArrayLike) -> float:
    return float(np.mean(np.asarray(values))) if np.size(values) else math.nan
