"""In how many slots each mechanism of the paper's scheme acted."""

import pandas as pd

from analysis.experiments.measured import (
    IDLE_SHARE,
    idle_share,
)
from analysis.reproduce import statements as st
from analysis.reproduce.subset import (
    ResultSubset,
)
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.display.tables import Table, listing
from lyapunov_qkd.estimates import estimate
from lyapunov_qkd.schedulers.key_aware.activity import MECHANISMS

_NAMES = {
    "aes": "AES",
    "downsampling": "down-sampling",
    "soft_drop": "soft drop",
    "active_drops": "active drops",
}


def _slots(subset: ResultSubset, mechanism: str) -> pd.Series:
    return subset.values(SCHEME, f"slots_acted.{mechanism}")


def _is_idle(subset: ResultSubset, mechanism: str) -> bool:
    return idle_share(subset.activity(SCHEME, mechanism)) is not None


def mechanism_table(subset: ResultSubset) -> Table:
    rows = []
    for mechanism, meaning in MECHANISMS.items():
        if len(slots := _slots(subset, mechanism).dropna()):
            rows.append(
                {
                    "mechanism": _NAMES.get(mechanism, mechanism),
                    "a slot counts if": meaning,
                    "slots": estimate(slots),
                    "in the median run": float(slots.median()),
                    "runs with any": f"{(slots > 0).sum()} of {len(slots)}",
                    "idle": _is_idle(subset, mechanism),
                }
            )
    caption = (
        f"The slots in which each mechanism of {SCHEME} acted, out of {subset.scenario.slots:,} "
        f"({subset.basis})."
    )
    return Table("mechanisms", caption, rows)


def _headline(subset: ResultSubset) -> str:
    counted = [m for m in MECHANISMS if _slots(subset, m).notna().any()]
    groups = {
        word: listing([_NAMES.get(m, m) for m in counted if _is_idle(subset, m) == idle])
        for word, idle in (("Acting", False), ("Idle", True))
    }
    return " ".join(
        f"{word} on {subset.name}: {names or 'none'}." for word, names in groups.items()
    )


TOPIC = st.Topic(
    "Which mechanisms act",
    "overall",
    "A claim about a mechanism can be tested only where it acts. One is idle if it acts in fewer "
    f"than {IDLE_SHARE:.1%} of the slots of the median run, though it may still matter in a "
    "rare run. The forecast, the guard band and the buckets act through the tokens, and the "
    "weights through the tokens and the arbiter.",
    (mechanism_table,),
    headline=_headline,
    shown=2,
)
