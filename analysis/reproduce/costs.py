"""The cost, which the paper minimises and never reports, and where the savings come from."""

from analysis.experiments.definition import BOUND
from analysis.experiments.measured import CRITICAL_REFUSED, PAPER_COST
from analysis.reproduce import statements as st
from analysis.reproduce.subset import PRIORITY, WITH_AES, ResultSubset
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.display.tables import Table, listing
from lyapunov_qkd.errors import InputError


def cost_table(subset: ResultSubset) -> Table:
    results, rows = subset.results, []
    for label in sorted(results.levels("policy"), key=lambda p: results.estimate(p).mean):
        row = {"scheduler": label, "cost J": results.estimate(label)}
        if label != BOUND:
            bounded = subset.has_bound and label in subset.bounded_policies
            row |= {
                "above the bound": results.difference(label, BOUND) if bounded else None,
                "AES penalty": results.estimate(label, "aes_cost"),
                "the paper's J": results.estimate(label, PAPER_COST),
                "critical refused (%)": results.estimate(label, CRITICAL_REFUSED),
                "quotas met": subset.quota_share(label),
            }
        rows.append(row)
    caption = (
        "Cost per slot. The paper's J is J without the AES penalty. No scheduler's J is below the "
        "hindsight bound on the same trace, whether or not it meets the quotas. The bound does "
        "not apply to the paper's J, nor to ideal, whose key is unbounded "
        f"({subset.basis})."
    )
    return Table("costs", caption, rows)


def _ranking(subset: ResultSubset) -> list[str]:
    if not (labels := subset.bounded_policies):
        raise InputError("no scheduler with bounded key was run")
    return sorted(labels, key=lambda label: subset.results.estimate(label).mean)


def difference_table(subset: ResultSubset) -> Table:
    ranking = _ranking(subset)
    others = [p for p in ranking if p in (ranking[0], SCHEME, PRIORITY)]
    rows = [
        {"scheduler": label}
        | {f"less {p}": subset.results.difference(label, p) if p != label else None for p in others}
        for label in ranking
    ]
    return Table("cost-differences", f"Differences in cost, paired by seed ({subset.basis}).", rows)


def _headline(subset: ResultSubset) -> str:
    ranking = _ranking(subset)
    shown = [p for p in ranking if p in (ranking[0], SCHEME, WITH_AES, PRIORITY)]
    costs = listing([f"{subset.results.estimate(p)} with {p}" for p in shown])
    return f"On {subset.name}, from the lowest up, the cost per slot is {costs}."


def _caveats(subset: ResultSubset) -> list[str]:
    ranking, caveats = _ranking(subset), []
    for label in (p for p in ranking if p in (ranking[0], SCHEME)):
        differences = {p: subset.results.difference(p, label) for p in ranking if p != label}
        if ties := [p for p, difference in differences.items() if not difference.excludes_zero]:
            caveats.append(f"these seeds do not separate {label} from {listing(ties)}")
    if missing := [p for p in ranking if subset.values(p, "quotas_met").mean() < 0.5]:
        caveats.append(f"a quota is missed on most runs by {listing(missing)}")
    if refusing := [p for p in ranking if subset.values(p, CRITICAL_REFUSED).max() > 0]:
        caveats.append(
            f"{listing(refusing)} refused some critical arrivals, which {SCHEME} may not"
        )
    return [f"On {subset.name} {caveat}." for caveat in caveats]


TOPIC = st.Topic(
    "Cost",
    "overall",
    "All schedulers run on the same traces, and each was tuned with the same effort on other "
    "seeds. key-aware is the paper's scheme, and fifo, priority and static-quota are its "
    "baselines, none of which may use AES. priority-aes adds only the switch to AES to priority, "
    "and priority-reserve only a reserve. The penalty for a message sent with AES is ours. "
    "Without it AES is free, and every scheduler that has it would be tuned to use it always. "
    "dpp and planner are ours too, and unlike key-aware they may refuse critical arrivals.",
    (cost_table, difference_table),
    headline=_headline,
    caveats=_caveats,
    shown=2,
)
