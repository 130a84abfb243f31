"""A long-run evaluation in words."""

from analysis.longrun.results import Evaluation
from analysis.report.content import Section
from lyapunov_qkd.display.tables import listing


def evaluation_section(found: Evaluation) -> Section:
    if not found.settled:
        lead = (
            f"The long-run cost of {found.policy} is not known: its runs did not settle. "
            "A larger --budget or more --seeds may settle it, and a large V or store delays that."
        )
    else:
        cost = f"{found.cost:.9g}" if found.method == "exact" else f"{found.cost}"
        cost = f"{found.cost:.6g}" if found.method == "truncated" else cost
        lead = f"In the long run {found.policy} costs {cost} per slot{_quotas(found)}."
    body = [*found.notes]
    if found.settled and found.method == "simulated":
        body.append(
            f"Each run has {found.slots:,} slots. The first {found.warm_up_slots:,} are left out: "
            "by then it agreed with a run from the opposite start."
        )
    return Section.of("The long run", [lead], [*body, found.overview()])


def _quotas(found: Evaluation) -> str:
    if found.missed_quotas:
        return f", and misses the quota of {listing(found.missed_quotas)}"
    if not found.scenario.table.quota.any():
        return ""
    # No run can show that a loss never happens, as a quota of 1 asks.
    unsure = found.scenario.table.quota.max() == 1 or not found.backlog.mean < float("inf")
    unsure &= found.method == "simulated"
    return ", and is not seen to miss a quota" if unsure else ", and meets the quotas"
