"""A network's bottlenecks and the loss of each link, in words and tables."""

from collections.abc import Collection
from typing import Any

from analysis.feasibility.check import Feasibility
from analysis.feasibility.links import LinkLoss, with_unlisted_routes
from lyapunov_qkd.display.tables import Percent, Table, counted, listing, show
from lyapunov_qkd.scenario.model import Scenario
from oracle.feasibility import Balance

_MOST_NAMES = 8


def flows_named(scenario: Scenario, names: Collection[str]) -> str:
    """Flows in a few words: all that have a quota at a site go by the site's name."""
    asking = scenario.quota_applies
    flows = [flow for flow, asks in zip(scenario.classes, asking, strict=True) if asks]
    at_site = {site: [f.name for f in flows if f.site == site] for site in scenario.sites or ()}
    whole = [s for s, own in at_site.items() if len(own) > 1 and all(n in names for n in own)]
    rest = [flow.name for flow in flows if flow.name in names and flow.site not in whole]
    return _few([f"the flows of {_few(whole)}"] * bool(whole) + rest)


def _few(names: list[str]) -> str:
    return listing(names, _MOST_NAMES)


def links_named(balance: Balance) -> str:
    """With the weight of each link that does not count in full."""
    return _few([n if w == 1 else f"{n} (counted {w:.3g} times)" for n, w in balance.links.items()])


def _strain(scenario: Scenario, balance: Balance) -> str:
    one = len(balance.links) == 1
    limited = balance.flows.keys() & with_unlisted_routes(scenario)
    return (
        f"{links_named(balance)} {'gives' if one else 'together give'} {show(balance.supply_bps)} "
        f"bit/s on average, where the quotas of {flows_named(scenario, balance.flows)} need "
        f"{show(balance.demand_bps)} bit/s and have no way round"
        f"{' on the listed routes' if limited else ''}"
    )


def bottleneck_sentences(result: Feasibility) -> list[str]:
    scenario, otp, cheapest = result.scenario, result.average.otp, result.average.cheapest
    if not otp.demand_bps:
        return ["No class with a quota has any traffic, so the average condition holds."]
    if otp.holds:
        margin = f"{show(otp.margin_bps)} bit/s to spare" if otp.margin_bps else "no margin"
        return [
            f"The average condition holds on the one-time pad, with {margin} at the bottleneck: "
            f"{_strain(scenario, otp)}."
        ]

    def shortages(found: tuple[Balance, ...]) -> str:
        return ". Also, ".join(_strain(scenario, balance) for balance in found)

    fails = f"The average condition fails on the one-time pad: {shortages(result.bottlenecks)}."
    if not scenario.table.aes_bits.any():
        return [fails]
    if cheapest.holds:
        return [fails, f"With AES it holds: at the bottleneck, {_strain(scenario, cheapest)}."]
    return [fails, f"With AES it still fails: {shortages(result.cheapest_bottlenecks)}."]


def loss_sentences(result: Feasibility) -> list[str]:
    """None where the quotas fail with every link at work."""
    scenario, losses = result.scenario, result.losses
    if not result.average.cheapest.holds or not result.average.otp.demand_bps:
        return []
    fatal = [loss for loss in losses if loss.breaks_quotas]
    needs_aes = [loss.link for loss in losses if not loss.breaks_quotas and not loss.otp.holds]
    text = "The mean rates would still cover the quotas after the loss of any one link."
    if fatal:
        which = _few([f"{loss.link} ({_harm(scenario, loss)})" for loss in fatal])
        others = " The mean rates would cover them after the loss of any other."
        text = (
            f"Losing {'one link' if len(fatal) == 1 else 'any one of these links'} for good would "
            f"break the quotas: {which}.{others * (len(fatal) < len(losses))}"
        )
    if needs_aes and result.average.otp.holds:
        which = needs_aes[0] if len(needs_aes) == 1 else f"any one of {_few(needs_aes)}"
        text += f" Without {which}, that takes AES."
    return [text]


def route_sentences(result: Feasibility) -> list[str]:
    """A shortage may come from `max_routes`, which costs nothing to raise."""
    scenario = result.scenario
    if not (limited := with_unlisted_routes(scenario)):
        return []
    return [
        f"All this is for each flow's first {counted(scenario.max_routes, 'route')}. A higher "
        f"max_routes would list more for {flows_named(scenario, limited)}."
    ]


def _harm(scenario: Scenario, loss: LinkLoss) -> str:
    short = [name for name in loss.starved if name not in loss.cut_off + loss.unrouted]
    harms = [
        text.format(flows_named(scenario, names))
        for text, names in (
            ("cuts off {}", loss.cut_off),
            ("leaves no listed route for {}, though a higher max_routes would", loss.unrouted),
            ("leaves too little key for {}", short),
        )
        if names
    ]
    return "; ".join(harms)


def links_table(result: Feasibility) -> Table:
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
            row["flows then short"] = flows_named(scenario, loss.starved) or None
        rows.append(row)
    average, caption = result.average, "The links."
    if average.otp.demand_bps:
        caption += (
            " The cover is the mean supply over the quotas' need at the bottleneck; 100% is "
            f"necessary, but not sufficient. With every link it is {Percent(average.otp.cover)} "
            f"on OTP and {Percent(average.cheapest.cover)} in the cheapest modes."
        )
    return Table("links", caption, rows)
