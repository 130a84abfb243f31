"""The Little and Markov bound: P(critical waiting time > d) <= mean Q_crit / (lambda_crit d).

A message waits until it is sent or discarded. The waits of a run then add up to its queue lengths,
so the bound is tested on the run's own counts and has no sampling error. Waits are whole slots,
and it is tightest as d rises to one of them: P(wait >= w) <= mean wait / w.
"""

import numpy as np

from analysis.verification.evidence import Evidence, finding_that
from analysis.verification.results import Chart, ChartSeries
from analysis.verification.system import SystemUnderTest
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.simulation.history import History

_MOST_WAITS = 24
_ROUNDING = 1 + 1e-12


def delay_tail(system: SystemUnderTest) -> Evidence:
    history, table, slot_s = system.history, system.scenario.table, system.scenario.slot_s
    if not (messages := int(history.trace.arrivals[:, table.critical].sum(dtype=np.int64))):
        return Evidence()
    mean_wait = history.queue[:, table.critical].sum() / messages
    longest = int(table.horizon[table.critical].max())
    spread = np.geomspace(1, 10 * longest, _MOST_WAITS).round().astype(np.int64)
    waits = np.union1d(spread, [longest + 1])
    waiting, sent_late = counts_by_age(history, waits) / messages
    lost = float(history.discarded[:, table.critical].sum() / messages)
    bound, undelivered = mean_wait / waits, lost + sent_late
    holds, how = _compared(waiting, bound)
    text = f"Over {messages:,} critical messages, {how} It puts P99 under "
    text += f"{100 * mean_wait * slot_s:.3g} s, where the deadlines give {longest * slot_s:.3g} s."
    as_written = finding_that(holds, text, waits_s=waits * slot_s, measured=waiting, bound=bound)
    text = "No critical message is lost, so this is the waiting time."
    if lost:
        text = f"{100 * lost:.3g}% are lost and never delivered, which the bound rules out for any "
        text += f"d above {mean_wait * slot_s / lost:.3g} s."
    variant = finding_that(not lost and _compared(undelivered, bound)[0], text, lost_share=lost)
    holds, how = _compared(undelivered, bound + lost)
    repaired = finding_that(holds, f"With {100 * lost:.3g}% lost, {how}")
    delays_s = tuple((waits * slot_s).tolist())
    series = (
        ChartSeries("still waiting", delays_s, tuple(waiting.tolist())),
        ChartSeries("not yet delivered", delays_s, tuple(undelivered.tolist())),
        ChartSeries.bound("Little and Markov", delays_s, np.minimum(1, bound)),
    )
    return Evidence(
        {"Waiting time": as_written},
        {"Time to delivery": variant},
        {"Time to delivery, with the lost share added": repaired},
        Chart("Delay d (s)", "Share of critical messages", series, log_x=True),
    )


def counts_by_age(history: History, waits: IntArray) -> FloatArray:
    """How many critical messages reached each age, and how many were sent at it or a later one.

    Queues are first in, first out, so ages follow from the running totals in and out.
    """
    table, counts = history.trace.scenario.table, np.zeros((2, len(waits)))
    for c in np.flatnonzero(table.critical):
        admitted = history.trace.arrivals[:, c] - history.refused[:, c]
        entered = admitted.cumsum()
        left_before = np.append(0, entered[:-1]) - history.queue[:, c]
        sent = history.sent_otp[:, c] + history.sent_aes[:, c]
        for index, wait in enumerate(waits.tolist()):
            if wait <= table.horizon[c]:
                that_old = np.maximum(0, entered[:-wait] - left_before[wait:])
                counts[:, index] += np.minimum(that_old, [admitted[:-wait], sent[wait:]]).sum(
                    axis=1
                )
    return counts


def _compared(measured: FloatArray, bound: FloatArray) -> tuple[bool, str]:
    """Whether the bound holds, and how loose it is."""
    ratios = bound[measured > 0] / measured[measured > 0]
    if not len(ratios):
        return True, "none waits at all."
    span = " to ".join(dict.fromkeys(f"{ratio:.3g}" for ratio in (ratios.min(), ratios.max())))
    holds = bool(ratios.min() * _ROUNDING >= 1)
    return holds, f"the bound is {span} times the measured tail, where there is one."
