"""Where a gap to hindsight comes from, in words."""

from dataclasses import replace
from functools import partial

import numpy as np

from analysis.explanations.plots import draw_gap
from analysis.explanations.split import Explanation, Explanations, Part
from analysis.report.content import Plot, Section
from lyapunov_qkd.display.tables import Percent, Table, counted, show

_TITLE = "Where the gap to hindsight comes from"
_CAUSES = {
    "sent_otp": "{} messages sent with the pad where a cheaper mode, or a refusal, cost less",
    "sent_aes": "{} messages sent with AES where the pad, or a refusal, cost less",
    "dropped": "{} messages dropped after a wait, where sending or refusing them cost less",
    "expired": "{} messages that expired, where sending or refusing them cost less",
    "refused": "{} messages refused that were worth their key",
    "pending": "{} messages still waiting at the end, where sending or refusing them cost less",
    "route": "{} messages sent on a route whose key was dearer than another's",
    "overflow": "key that overflowed while it had a price",
    "not_full": "a store that was not full when key became dearer",
    "unspent": "key left in the store when it became cheaper, or when the run ended",
}
_MISTIMED = "{} messages sent {} at a worse time than they could have been"
_CAVEATS = (
    "Each part is judged at the key prices of a scheduler that knows the run in advance, so some "
    "of the gap is the price of not knowing it, which no causal scheduler avoids.",
    "The bound ignores the quotas, so what a scheduler pays to meet them counts as gap too.",
    "The bound splits messages and lets any class spend any bit, so a reserve or a store of a few "
    "messages shows as parts that no scheduler avoids.",
)


def gap_section(found: Explanation) -> Section:
    """One scheduler."""
    caveats = *_CAVEATS, *found.caveats
    return Section(_TITLE, _sentence(found, found.policy), _detail(found, found.policy), caveats)


def gaps_section(found: Explanations) -> Section:
    """Every scheduler's largest part, and a few schedulers in full."""
    rows = []
    for label, each in found.by_label.items():
        row, part = {"scheduler": label, "gap": each.gap_estimate}, each.terms[0]
        if each.has_gap:
            share = Percent(round(part.value / each.gap, 2))
            row |= {"largest part": part.name, "its share": share, "meaning": _meaning(part)}
        rows.append(row)
    first = next(iter(found.by_label.values()))
    caption = (
        f"Each scheduler's gap to the hindsight bound ({first.basis}); lqkd explain gives more."
    )
    details = [part for label in found.shown for part in _detail(found.by_label[label], label)]
    headline = " ".join(_sentence(found.by_label[label], label) for label in found.shown)
    body = [Table("gaps", caption, rows), *details]
    return Section(_TITLE, headline, body, [*_CAVEATS, *first.caveats])


def _sentence(found: Explanation, label: str) -> str:
    runs = len(found.seeds)
    where = f"Over {counted(runs, 'run')}" if runs > 1 else "On this run"
    if not found.has_gap:
        return f"{where} {label} costs {show(found.cost)} per slot, which is the hindsight bound."
    part = found.terms[0]
    return (
        f"{where} {label} costs {show(found.cost)} per slot, {found.gap_estimate} more than the "
        f"hindsight bound. The largest part of that gap, {part.value / found.gap:.0%}, is "
        f"{_meaning(part)} ({part.name}){_when(found, part)}."
    )


def _meaning(part: Part) -> str:
    if part.timing > part.value / 2:
        mode = "with AES" if part.cause == "sent_aes" else "with the pad"
        return _MISTIMED.format(part.message_class, mode)
    meaning = _CAUSES[part.cause].format(part.message_class)
    return f"{meaning}, on the link {part.link}" if part.link else meaning


def _when(found: Explanation, part: Part) -> str:
    """The middle four fifths of a part, if they fall within half of the run."""
    first, last = np.searchsorted(part.over_time.cumsum(), np.array([0.1, 0.9]) * part.value)
    start_s, stop_s = found.edges_s[first], found.edges_s[last + 1]
    if stop_s - start_s > found.edges_s[-1] / 2:
        return ""
    return f", mostly between {show(start_s)} and {show(stop_s)} s"


def _detail(found: Explanation, label: str) -> list[Table | Plot]:
    if not found.has_gap:
        return []
    mean = ", as a mean over the runs" if found.seeds[1:] else ""
    caption = (
        f"The gap of {label}{mean}. The right side adds up the same parts from the start of the "
        "run; a message counts when its fate is settled."
    )
    table, meanings = found.overview(), {part.name: _meaning(part) for part in found.terms}
    rows = [{**row, "meaning": meanings[row["part"]]} for row in table.rows]
    plot = Plot(f"gap-{label}", caption, partial(draw_gap, found), (7.2, 3.2))
    return [plot, replace(table, rows=rows)]
