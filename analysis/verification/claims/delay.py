"""The Little and Markov bound: P(critical waiting time > d) <= mean Q_crit / (lambda_crit d).

A message waits until it is sent or discarded. The waits of a run then add up to its queue lengths,
so the bound is tested on the run's own counts and has no sampling error. Waits are whole slots,
and it is tightest as d rises to one of them: P(wait >= w) <= mean wait / w.
"""

import numpy as np

from analysis.verification import assumptions
from analysis.verification.results import Chart, ChartSeries, Evidence, Role, Verdict
from analysis.verification.system import SystemUnderTest
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.simulation.history import History

_MOST_WAITS = 24
_ROUNDING = 1 + 1e-12


def delay_tail(system: SystemUnderTest) -> Evidence:
    checked = [assumptions.has_critical_traffic(system.scenario)]
    if not assumptions.all_hold(checked):
        return Evidence(checked, about_scheduler=False)
    history, table, slot_s = system.history, system.scenario.table, system.scenario.slot_s
    proof = "the waits add up to the queue lengths, and Markov's inequality does the rest"
    messages = int(history.trace.arrivals[:, table.critical].sum(dtype=np.int64))
    if not messages:
        return Evidence(checked, system.for_every_schedule(proof, [])[0], about_scheduler=False)
    mean_wait = history.queue[:, table.critical].sum() / messages
    longest = int(table.horizon[table.critical].max())
    waits = np.unique(
        np.append(np.geomspace(1, 10 * longest, _MOST_WAITS), longest + 1).round().astype(np.int64)
    )
    bound, waiting = mean_wait / waits, waited_at_least(history, waits) / messages
    lost = float(history.discarded[:, table.critical].sum() / messages)
    undelivered = lost + sent_no_sooner_than(history, waits) / messages
    findings = [
        system.finding(
            "Waiting time",
            Role.AS_WRITTEN,
            _holds(waiting, bound),
            f"Over {messages:,} critical messages, {_looseness(waiting, bound)} It puts P99 under "
            f"{100 * mean_wait * slot_s:.3g} s, where the deadlines alone give "
            f"{longest * slot_s:.3g} s.",
            waits_s=waits * slot_s,
            measured=waiting,
            bound=bound,
        ),
        system.finding(
            "Time to delivery",
            Role.VARIANT,
            Verdict.REFUTED if lost else _holds(undelivered, bound),
            f"{100 * lost:.3g}% are lost and never delivered, which the bound rules out for any "
            f"d above {mean_wait * slot_s / lost:.3g} s."
            if lost
            else "No critical message is lost, so this is the waiting time.",
            lost_share=lost,
        ),
        system.finding(
            "Time to delivery, with the lost share added",
            Role.REPAIRED,
            _holds(undelivered, bound + lost),
            f"With {100 * lost:.3g}% lost, {_looseness(undelivered, bound + lost)}",
        ),
    ]
    delays_s = tuple((waits * slot_s).tolist())
    series = (
        ChartSeries("still waiting", delays_s, tuple(waiting.tolist())),
        ChartSeries("not yet delivered", delays_s, tuple(undelivered.tolist())),
        ChartSeries.bound("Little and Markov", delays_s, np.minimum(1, bound)),
    )
    chart = Chart("Delay d (s)", "Share of critical messages", series, log_x=True)
    as_written, own = system.for_every_schedule(proof, findings[:1])
    return Evidence(checked, as_written + findings[1:], chart, own)


def waited_at_least(history: History, waits: IntArray) -> FloatArray:
    """How many critical messages reached each age."""
    return _reaching(history, waits, sent_only=False)


def sent_no_sooner_than(history: History, waits: IntArray) -> FloatArray:
    """How many critical messages were sent at each age or a later one."""
    return _reaching(history, waits, sent_only=True)


def _reaching(history: History, waits: IntArray, sent_only: bool) -> FloatArray:
    """Queues are first in, first out, so ages follow from the running totals in and out."""
    table, counts = history.trace.scenario.table, np.zeros(len(waits))
    for c in np.flatnonzero(table.critical):
        admitted = history.trace.arrivals[:, c] - history.refused[:, c]
        entered = admitted.cumsum()
        left_before = np.append(0, entered[:-1]) - history.queue[:, c]
        sent = history.sent_otp[:, c] + history.sent_aes[:, c]
        for index, wait in enumerate(waits.tolist()):
            if wait <= table.horizon[c]:
                that_old = np.maximum(0, entered[:-wait] - left_before[wait:])
                counts[index] += np.minimum(
                    that_old, sent[wait:] if sent_only else admitted[:-wait]
                ).sum()
    return counts


def _holds(measured: FloatArray, bound: FloatArray) -> Verdict:
    return Verdict.SUPPORTED if (measured <= bound * _ROUNDING).all() else Verdict.REFUTED


def _looseness(measured: FloatArray, bound: FloatArray) -> str:
    ratios = bound[measured > 0] / measured[measured > 0]
    if not len(ratios):
        return "none waits at all."
    least, most = f"{ratios.min():.3g}", f"{ratios.max():.3g}"
    span = least if least == most else f"{least} to {most}"
    return f"the bound is {span} times the measured tail, where there is one."
