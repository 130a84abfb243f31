"""In how many slots each mechanism of the scheme acted. One that never acts explains no result."""

from typing import Any

import numpy as np

MECHANISMS = {
    "tokens": "A message waited for a token, though the regular key could pay for it",
    "arbiter": "Non-critical classes competed for key that paid for some of their messages",
    "reserve": "A non-critical message waited, and the reserve would have paid for it",
    "preemption": "A critical message was paid for from the reserve",
    "aes": "A message was sent with AES",
    "downsampling": "Down-sampling refused an arrival",
    "soft_drop": "The queue cap refused an arrival",
    "active_drops": "A waiting message was dropped",
}
_GAUGES = {
    "tokens": "token_limited",
    "arbiter": "contended",
    "reserve": "reserve_withheld",
    "preemption": "reserve_drawn_bits",
    "downsampling": "downsampled",
    "soft_drop": "capped",
}


def slots_acted(history: Any) -> dict[str, int]:
    """The number of slots in which each of `MECHANISMS` acted, in the `History` of a recorded run.

    AES and drops are counted for any scheduler, and the others where it has the gauge for them.
    """
    acted = {name: history.gauges[g] for name, g in _GAUGES.items() if g in history.gauges}
    acted["aes"] = history.sent_aes.sum(axis=1, dtype=np.float64)
    acted["active_drops"] = history.dropped.sum(axis=1, dtype=np.float64)
    return {name: int(np.count_nonzero(acted[name])) for name in MECHANISMS if name in acted}
