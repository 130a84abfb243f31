"""A long-run evaluation in words."""

from analysis.longrun.results import Evaluation
from analysis.report.content import Section
from lyapunov_qkd.display.tables import listing


def evaluation_section(found: Evaluation) -> Section:
    digits = {"exact": ".9g", "truncated": ".6g", "simulated": ""}[found.method]
    cost = format(found.cost, digits)
    headline = f"In the long run {found.policy} costs {cost} per slot{_quotas(found)}."
    caveats = [*found.notes]
    if not found.settled:
        headline = f"The long-run cost of {found.policy} is not known: its runs did not settle."
        caveats.append(
            "A larger --budget or more --seeds may settle it, and a large V or store delays that."
        )
    return Section("The long run", headline, [found.overview()], caveats)


def _quotas(found: Evaluation) -> str:
    if found.missed_quotas:
        return f", and misses the quota of {listing(found.missed_quotas)}"
    if not found.scenario.table.quota.any():
        return ""
    allowed = zip(found.lost_share.values(), 1 - found.scenario.table.quota, strict=True)
    # A stable debt shows that a quota is met, but not where the runs lost next to nothing.
    unsure = any(lost.low == 0 and lost.high > most for lost, most in allowed)
    unsure |= found.method == "simulated" and not found.backlog.mean < float("inf")
    return ", and is not seen to miss a quota" if unsure else ", and meets the quotas"
