"""The cost, which the paper minimises and never reports, and where the savings come from."""

from analysis.experiments.definition import BOUND
from analysis.reproduce import drawing, statements as st
from analysis.reproduce.subset import (
    CRITICAL_REFUSED,
    PAPER_COST,
    PRIORITY,
    SCHEME,
    STATIC,
    WITH_AES,
    WITH_RESERVE,
    ResultSubset,
)
from lyapunov_qkd.display.tables import Table, listing
from lyapunov_qkd.errors import InputError


def cost_table(subset: ResultSubset) -> Table:
    results, rows = subset.results, []
    for label in sorted(results.levels("policy"), key=lambda p: results.estimate(p).mean):
        row = {"scheduler": label, "cost J": results.estimate(label)}
        if label != BOUND:
            bounded = subset.has_bound and label in _bounded(subset)
            row |= {
                "above the bound": results.difference(label, BOUND) if bounded else None,
                "AES penalty": results.estimate(label, "aes_cost"),
                "the paper's J": results.estimate(label, PAPER_COST),
                "critical refused (%)": results.estimate(label, CRITICAL_REFUSED),
                "quotas met": _quotas_met(subset, label),
            }
        rows.append(row)
    caption = (
        "Cost per slot. The paper's J is J without the AES penalty. No scheduler's J is below the "
        "hindsight bound on the same trace, whether or not it meets the quotas. The bound does "
        "not apply to the paper's J, nor to ideal, whose key is unbounded "
        f"({drawing.basis(subset)})."
    )
    return Table("costs", caption, rows)


def _bounded(subset: ResultSubset) -> list[str]:
    return [p for p in subset.policies if not subset.values(p, "unbounded_key").any()]


def _quotas_met(subset: ResultSubset, label: str) -> str:
    met = subset.values(label, "quotas_met")
    return f"{int(met.sum())} of {len(met)}"


def ranking(subset: ResultSubset) -> str:
    results = subset.results
    if not (order := sorted(_bounded(subset), key=lambda label: results.estimate(label).mean)):
        raise InputError("no scheduler with bounded key was run")
    best = order[0]
    text = f"The lowest cost on {subset.name} is {results.estimate(best)}, with {best}"
    if ties := [p for p in order[1:] if not results.difference(p, best).excludes_zero]:
        text += f" (these seeds do not separate it from {listing(ties)})"
    text += f", which meets every quota in {_quotas_met(subset, best)} runs."
    if subset.has_bound:
        text += f" The hindsight bound is {results.estimate(BOUND)}."
    if refusing := [p for p in order if subset.values(p, CRITICAL_REFUSED).max() > 0]:
        text += (
            f" The paper's scheme turns away only non-critical arrivals, but here "
            f"{listing(refusing)} refused some critical ones."
        )
    if {PRIORITY, STATIC} <= set(order):
        added = results.difference(STATIC, PRIORITY)
        change = f"by {added:+}" if added.excludes_zero else f"by nothing measurable ({added})"
        text += f" The quotas of {STATIC} change the cost of {PRIORITY} {change}."
    return text


def _conclusion(subset: ResultSubset) -> str:
    results = subset.results
    text = (
        f"On {subset.name} the paper's scheme costs {results.estimate(SCHEME)} per slot, or "
        f"{results.estimate(SCHEME, PAPER_COST)} by the paper's own J, which has no penalty for "
        f"AES. It meets every quota in {_quotas_met(subset, SCHEME)} runs. "
        f"Fixed priority costs {results.estimate(PRIORITY)}"
    )
    if WITH_RESERVE in subset.policies:
        text += f", and {results.estimate(WITH_RESERVE)} with a reserve"
    if WITH_AES not in subset.policies:
        return f"{text}."
    saved = results.difference(WITH_AES, SCHEME)
    if not saved.excludes_zero:
        rest = "these seeds do not separate that from the whole scheme"
    elif saved.mean > 0:
        rest = f"the whole scheme saves a further {saved}"
    else:
        rest = f"the whole scheme costs {saved.scaled(-1)} more than that"
    return f"{text}. With just the switch to AES it costs {results.estimate(WITH_AES)}; {rest}."


TOPIC = st.Topic(
    "Cost",
    "overall",
    "All schedulers run on the same traces, and each was tuned with the same effort on other "
    "seeds. key-aware is the paper's scheme, and fifo, priority and static-quota are its "
    "baselines, none of which may use AES. priority-aes adds only the switch to AES to priority, "
    "and priority-reserve only a reserve. The penalty for a message sent with AES is ours. "
    "Without it AES is free, and every scheduler that has it would be tuned to use it always. "
    "dpp and planner are ours too, and unlike key-aware they may refuse critical arrivals.",
    (ranking, cost_table),
    conclusion=_conclusion,
    shown=2,
)
