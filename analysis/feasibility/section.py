"""Whether the quotas can be met."""

from typing import Any

from analysis.feasibility.check import Feasibility
from analysis.feasibility.links import with_unlisted_routes
from analysis.feasibility.links_section import (
    bottleneck_sentences,
    links_table,
    loss_sentences,
    route_sentences,
)
from analysis.report.content import Section
from lyapunov_qkd.display.tables import Percent, Table, counted, listing, show
from oracle.feasibility import AverageCondition, Balance


def feasibility_section(result: Feasibility) -> Section:
    average, network = result.average, result.scenario.is_network
    supply = links_table(result) if network else _supply_table(average)
    body: list[str | Table] = [supply, _class_table(result)]
    if average.remedies:
        remedies = "; ".join(average.remedies)
        body.append(f"Any one of these restores the condition on the one-time pad: {remedies}.")
    if result.blocks is not None:
        body += result.blocks.sentences
    conclusions = bottleneck_sentences(result) if network else [_on_average(average)]
    conclusions += [*_in_the_long_run(result), _on_the_runs(result)]
    conclusions += [*loss_sentences(result), *route_sentences(result)] if network else []
    if not result.scenario.table.quota.any():
        gives = (
            f" The link gives {show(average.otp.supply_bps)} bit/s on average, and every message "
            f"on the one-time pad would take {show(average.full_demand_bps)} bit/s."
        )
        conclusions = [f"No class has a quota, so there is none to miss.{'' if network else gives}"]
    return Section.of("Can the quotas be met?", conclusions, body)


def _on_average(average: AverageCondition) -> str:
    otp, cheapest = average.otp, average.cheapest
    opening = (
        f"The link gives {show(otp.supply_bps)} bit/s on average, and the quotas need "
        f"{show(otp.demand_bps)} bit/s on the one-time pad"
    )
    if otp.margin_bps > 0:
        return (
            f"{opening}: the average condition holds, with {show(otp.margin_bps)} bit/s to spare."
        )
    if otp.holds:
        return f"{opening}: the average condition holds, but with no margin."
    fails = f"{opening}: the average condition fails by {show(-otp.margin_bps)} bit/s"
    if cheapest.demand_bps == otp.demand_bps:
        return f"{fails}."
    outcome = "it holds" if cheapest.holds else "it still fails"
    return f"{fails}. With AES they need {show(cheapest.demand_bps)} bit/s, and {outcome}."


def _in_the_long_run(result: Feasibility) -> list[str]:
    if result.in_the_long_run is None:
        return []
    if result.in_the_long_run:
        return ["In the long run a scheduler can meet the quotas with this store (exact oracle)."]
    if result.exact is None or result.exact.conflict is None or not result.average.cheapest.holds:
        where = " on the listed routes" if with_unlisted_routes(result.scenario) else ""
        return [f"In the long run no scheduler can meet the quotas{where}, with any store."]
    return [
        "Yet in the long run no scheduler can meet the quotas (exact oracle): "
        f"{result.exact.conflict.explanation}."
    ]


def _on_the_runs(result: Feasibility) -> str:
    store = "With these stores"
    if not result.scenario.is_network:
        store = f"With this store of {result.scenario.keys.capacity_bits:,} bits"
    if len(result.runs) == 1:
        return f"{store} and seed {result.runs[0].seed}, {result.runs[0].explanation}."
    met, failed, unknown = (
        [r for r in result.runs if r.feasible is a] for a in (True, False, None)
    )
    clauses = []
    if met:
        count = f"{len(met)} of" if failed or unknown else "all"
        clauses.append(
            f"a schedule made with hindsight meets them on {count} {len(result.runs)} runs"
        )
    if failed:
        clauses.append(f"no scheduler can meet them on {len(failed)} of {len(result.runs)} runs")
    if unknown:
        runs = counted(len(unknown), "run")
        clauses.append(f"neither a schedule nor a proof against one was found on {runs}")
    example = next((run for run in failed if run.conflict), None)
    why = (
        f" On seed {example.seed}, {example.conflict.explanation}."
        if example and example.conflict
        else ""
    )
    return f"{store}, {listing(clauses)}.{why}"


def _supply_table(average: AverageCondition) -> Table:
    def row(period: str, share: float, otp: Balance, cheapest: Balance) -> dict[str, Any]:
        return {
            "period": period,
            "share of time": Percent(share),
            "supply (bit/s)": otp.supply_bps,
            "margin on OTP (bit/s)": otp.margin_bps,
            "margin in cheapest modes (bit/s)": cheapest.margin_bps,
        }

    rows = [row("overall", 1.0, average.otp, average.cheapest)]
    for name, regime in average.regimes.items():
        lasts = {"a full store lasts, on OTP (s)": None if regime.otp.holds else regime.bridged_s}
        rows.append(row(name, regime.time_share, regime.otp, regime.cheapest) | lasts)
    caption = "Mean supply against the key that the quotas need: necessary, but not sufficient."
    return Table("average-condition", caption, rows)


def _class_table(result: Feasibility) -> Table:
    scenario = result.scenario
    rows = [
        {
            "class": spec.name,
            "messages a second": per_s,
            "deadline (s)": spec.deadline_ms / 1000,
            "OTP bits": int(scenario.table.otp_bits[c]),
            "AES bits": int(scenario.table.aes_bits[c]) or None,
            "quota": Percent(spec.quota),
            "quota needs (bit/s)": result.average.class_demand_bps[spec.name],
        }
        for c, (spec, per_s) in enumerate(
            zip(scenario.classes, scenario.mean_arrivals / scenario.slot_s, strict=True)
        )
    ]
    caption = (
        f"The classes. Every message on OTP takes {show(result.average.full_demand_bps)} bit/s."
    )
    if scenario.is_network:
        caption += " These figures count one hop; a message spends as much on each further one."
    if len({keys.key_size_bits or 1 for keys in scenario.stores}) > 1:
        caption += (
            " Each link then rounds that up to its own key size, which the bottlenecks include and "
            "this table does not."
        )
    return Table("classes", caption, rows)
