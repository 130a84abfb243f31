"""Whether the quotas can be met, and on a network which links decide that."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

from analysis.feasibility.check import Feasibility
from analysis.report.content import Section
from lyapunov_qkd.display.tables import Percent, Table, listing, show
from lyapunov_qkd.scenario.model import Scenario
from oracle.feasibility import AverageCondition, Balance

_MOST_NAMES = 8
_LONG_RUN = {
    True: " In the long run a scheduler can meet them with this store (exact oracle).",
    False: " Yet in the long run no scheduler can meet them with this store (exact oracle).",
    None: " That is not sufficient, and this check leaves the long run open.",
}
_ON_RUNS = {
    True: "a schedule made with hindsight meets them",
    False: "no scheduler can meet them",
    None: "neither a schedule nor a proof against one was found",
}


def feasibility_section(result: Feasibility) -> Section:
    average, scenario = result.average, result.scenario
    supply = _network_tables(result) if scenario.is_network else [_supply_table(average)]
    body: list[str | Table] = [*supply, _class_table(result)]
    if average.remedies:
        remedies = "; ".join(average.remedies)
        body.append(f"Any one of these closes the shortfall: {remedies}.")
    body += result.blocks.sentences if result.blocks else []
    headline = f"{_in_the_long_run(result)} {_on_the_runs(result)}"
    if not scenario.table.quota.any():
        headline = "No class has a quota, so there is none to miss."
    caveats = [*_shortages(result), *(_network_caveats(result) if scenario.is_network else ())]
    return Section("Can the quotas be met?", headline, body, caveats)


def _in_the_long_run(result: Feasibility) -> str:
    otp, cheapest = result.average.otp, result.average.cheapest
    if not otp.demand_bps:
        return "No class with a quota has any traffic, so any supply covers the quotas."
    needs_aes = not otp.holds and result.scenario.table.aes_bits.any()
    balance = cheapest if needs_aes else otp
    source = f"The bottleneck, {_links_named(balance)}," if balance.links else "The link"
    text = (
        f"{source} gives {show(balance.supply_bps)} bit/s on average, and the quotas need "
        f"{show(balance.demand_bps)} bit/s {'with AES' if needs_aes else 'on the one-time pad'}"
    )
    if balance.holds:
        only = ", but only with AES" if needs_aes else ""
        return f"{text}: the average condition holds{only}.{_LONG_RUN[result.in_the_long_run]}"
    where = " on the listed routes" if result.scenario.route_caveats else ""
    return f"{text}. So in the long run no scheduler can meet them{where}, with any store."


def _on_the_runs(result: Feasibility) -> str:
    scenario, runs = result.scenario, result.runs
    store = (
        "these stores"
        if scenario.is_network
        else f"a store of {scenario.keys.capacity_bits:,} bits"
    )
    clauses = [
        f"{_ON_RUNS[answer]} on "
        + (f"{count} of {len(runs)} runs" if runs[1:] else f"the run of seed {runs[0].seed}")
        for answer, count in Counter(run.feasible for run in runs).most_common()
    ]
    return f"With {store}, {listing(clauses)}."


def _shortages(result: Feasibility) -> Iterator[str]:
    """What is short or open in the long run, and what is short on one run that is not met."""
    if result.average.cheapest.holds and result.exact and result.exact.conflict:
        yield f"In the long run, {result.exact.conflict.explanation}."
    if result.left_open and result.average.otp.demand_bps:
        yield (
            f"The long run is open because {result.left_open}. "
            "lqkd bound looks for a scheduler that meets the quotas."
        )
    if unmet := [run for run in result.runs if not run.feasible]:
        run = min(unmet, key=lambda run: run.conflict is None)
        yield f"On seed {run.seed}, {(run.conflict or run).explanation}."


def _network_caveats(result: Feasibility) -> Iterator[str]:
    average = result.average
    if average.cheapest.holds and average.otp.demand_bps:
        if fatal := [loss.link for loss in result.losses if loss.breaks_quotas]:
            which = f"any one of {_few(fatal)}" if fatal[1:] else fatal[0]
            yield f"Losing {which} for good would break the quotas."
        else:
            aes = "" if all(loss.otp.holds for loss in result.losses) else ", if need be with AES"
            yield f"The mean rates would still cover the quotas without any one link{aes}."


def _links_named(balance: Balance) -> str:
    """With the weight of each link that does not count in full."""
    return _few([n if w == 1 else f"{n} (counted {w:.3g} times)" for n, w in balance.links.items()])


def _flows_named(scenario: Scenario, names: Collection[str]) -> str:
    """Flows in a few words: all that have a quota at a site go by the site's name."""
    asking = scenario.quota_applies
    flows = [flow for flow, asks in zip(scenario.classes, asking, strict=True) if asks]
    at_site = {site: [f.name for f in flows if f.site == site] for site in scenario.sites or ()}
    whole = [s for s, own in at_site.items() if len(own) > 1 and all(n in names for n in own)]
    rest = [flow.name for flow in flows if flow.name in names and flow.site not in whole]
    return _few([f"the flows of {_few(whole)}"] * bool(whole) + rest)


def _few(names: list[str]) -> str:
    return listing(names, _MOST_NAMES)


def _network_tables(result: Feasibility) -> list[Table]:
    links = _links_table(result)
    return [_bottleneck_table(result), links] if result.average.otp.demand_bps else [links]


def _bottleneck_table(result: Feasibility) -> Table:
    found = {"one-time pad": result.bottlenecks or [result.average.otp]}
    if result.scenario.table.aes_bits.any():
        found["cheapest"] = result.cheapest_bottlenecks or [result.average.cheapest]
    rows = [
        {
            "modes": modes,
            "links": _links_named(balance),
            "flows with no way round": _flows_named(result.scenario, balance.flows),
            "supply (bit/s)": balance.supply_bps,
            "quotas need (bit/s)": balance.demand_bps,
            "cover": Percent(balance.cover),
        }
        for modes, balances in found.items()
        for balance in balances
    ]
    caption = (
        "Each bottleneck that is short of key, or else the tightest. The cover is the mean supply "
        "over the quotas' need; 100% is necessary, but not sufficient."
    )
    return Table("bottlenecks", caption, rows)


def _links_table(result: Feasibility) -> Table:
    scenario, rows = result.scenario, []
    rates_bps = scenario.mean_link_bits / scenario.slot_s
    for keys, rate_bps, loss in zip(scenario.stores, rates_bps, result.losses, strict=True):
        row: dict[str, Any] = {"link": loss.link, "mean supply (bit/s)": rate_bps}
        row["store (bits)"] = keys.capacity_bits
        if scenario.has_lifetime:
            row["lifetime (s)"] = keys.lifetime_s
        if loss.otp.demand_bps:
            row["cover without it, on OTP"] = Percent(loss.otp.cover)
            row["in cheapest modes"] = Percent(loss.cheapest.cover)
            stranded = loss.cut_off + loss.unrouted
            harms = {
                "cut off": loss.cut_off,
                "no route within max_routes": loss.unrouted,
                "short of key": [name for name in loss.starved if name not in stranded],
            }
            row["flows then"] = "; ".join(
                f"{harm}: {_flows_named(scenario, flows)}" for harm, flows in harms.items() if flows
            )
        rows.append(row)
    return Table("links", "The links, and what is left if one gives no more key.", rows)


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
