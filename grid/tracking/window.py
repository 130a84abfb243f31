"""Choose a stretch of a run from its trace alone, so that every scheduler gets the same one."""

import numpy as np

from lyapunov_qkd.scenario.trace import Trace

_BINS_PER_WINDOW = 120
_MOST_BINS = 100_000


def scarcest_window(trace: Trace, length_s: float, within: range | None = None) -> range:
    """The slots of the stretch that is centred on the greatest shortage of key.

    Shortage is the demand at OTP cost that a store of the scenario's size would fail to meet.
    Where there is none, it is how empty that store gets. On a network each flow takes its first
    route, and the links are summed.
    """
    scenario, within = trace.scenario, within or range(trace.slots)
    length = max(1, round(length_s / scenario.slot_s))
    if length >= len(within):
        return within
    bin_slots = max(1, length // _BINS_PER_WINDOW, within.stop // _MOST_BINS)
    starts = np.arange(0, within.stop, bin_slots)
    network = scenario.network
    net_bits = np.add.reduceat(trace.link_supply_bits[: within.stop], starts).astype(float)
    arrivals = np.add.reduceat(trace.arrivals[: within.stop], starts, dtype=np.int64)
    net_bits -= arrivals @ network.key_use()[network.first_route[:-1]]
    short, empty = np.zeros(len(starts)), np.zeros(len(starts))
    for keys, changes in zip(scenario.stores, net_bits.T.tolist(), strict=True):
        capacity, stored = keys.capacity_bits, float(keys.start_bits)
        for i, change in enumerate(changes):
            short[i] += max(0.0, -stored - change)
            stored = min(capacity, max(0.0, stored + change))
            empty[i] += capacity - stored
    first = within.start // bin_slots
    scarcity = short[first:] if short[first:].any() else empty[first:]
    weights = np.bartlett(max(1, length // bin_slots) // 2 * 2 + 3)
    centred = np.convolve(scarcity, weights)[len(weights) // 2 :][: len(scarcity)]
    start = (first + int(centred.argmax())) * bin_slots + bin_slots // 2 - length // 2
    start = min(max(start, within.start), within.stop - length)
    return range(start, start + length)


def outage_window(trace: Trace, within: range | None = None, margin_s: float = 120.0) -> range:
    """The slots around a run's longest outage, or around its scarcest stretch if it has none.

    Parameters
    ----------
    trace : Trace
        The run. The choice depends on no scheduler.
    within : range, optional
        The slots to choose from. By default the whole run.
    margin_s : float, default 120
        The seconds to add before and after the outage. Without an outage, the window is four times
        this long.

    Returns
    -------
    range
        The window's slots.

    Examples
    --------
    >>> from grid import outage_window
    >>> from lyapunov_qkd import make_trace
    >>> len(outage_window(make_trace("tiny"), margin_s=10))
    400
    """
    within = within or range(trace.slots)
    outages = [
        range(max(span.start, within.start), min(span.stop, within.stop))
        for span in trace.regimes
        if span.regime == "outage"
    ]
    longest = max(outages, key=len, default=range(0))
    if not longest:
        return scarcest_window(trace, 4 * margin_s, within)
    margin = round(margin_s / trace.scenario.slot_s)
    return range(max(within.start, longest.start - margin), min(within.stop, longest.stop + margin))
