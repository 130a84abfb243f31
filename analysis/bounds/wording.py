"""One bound of any kind in words and tables."""

from collections.abc import Mapping, Sequence

from lyapunov_qkd.display.tables import Percent, Table, listing, show
from lyapunov_qkd.estimates import Estimate, estimate
from oracle.causal.solve import CausalBound
from oracle.exact.solve import ExactBound
from oracle.fluid.solve import FluidBound
from oracle.hindsight.solve import HindsightBound
from oracle.results.bound import Bound
from oracle.static.solve import StaticBound


def cost_cell(bound: Bound) -> float | Estimate | str:
    """The cost, with its interval if it is an estimate, or why there is none."""
    match bound:
        case StaticBound(interval=Estimate() as sampled):
            return sampled
    if bound.cost is None:
        return "infeasible" if bound.feasible is False else "not settled"
    return bound.cost


def meaning_of(bound: Bound) -> str:
    """What the cost is. It completes "The bound is ... per slot:"."""
    match bound:
        case CausalBound(horizon="long run"):
            return "lower bound on J*, with 95% confidence"
        case CausalBound():
            who = "that meets the quotas on average" if bound.quotas else "with or without quotas"
            return f"lower bound on the expected cost of a run, for a causal scheduler {who}"
        case HindsightBound():
            who = "a scheduler that meets the quotas" if bound.quotas else "every scheduler"
            return f"lower bound on the run of seed {bound.seed}, for {who}"
        case ExactBound():
            settled = bound.is_optimum or bound.feasible is False
            what = "J*, the optimum in the long run" if settled else "lower bound on J*"
            return f"{what}, with{'' if bound.quotas else 'out'} quotas ({bound.states:,} states)"
        case StaticBound(feasible=False):
            return "the paper's randomized oracle, which cannot meet the quotas"
        case StaticBound():
            problem = "J*" if bound.quotas else "the optimum without quotas"
            store = f" only with a store of {show(bound.store_needed_bits)} bits"
            store = "" if bound.bounds_optimum else store
            return f"the paper's randomized oracle, a long-run upper bound on {problem}{store}"
    return "lower bound on J* in the long run, but not on a finite run"


def is_solved(bound: Bound) -> bool:
    """Whether the search ended with its problem's optimum."""
    return bound.status in ("optimal", "estimate", "sampled")


def sentence_of(bound: Bound) -> str:
    """The answer, and then what a reader must know with it."""
    opening = f"The {bound.kind} problem"
    if bound.conflict is not None:
        state = "is infeasible" if bound.feasible is False else "looks infeasible"
        return f"{opening} {state}: {bound.conflict.explanation}."
    if bound.cost is None:
        return f"{opening} was not settled either way; the search stopped at: {bound.status}."
    remarks = [f"The {bound.kind} bound is {bound.cost:.7g} per slot: {meaning_of(bound)}."]
    if not is_solved(bound):
        remarks.append(f"The search stopped at: {bound.status}.")
    match bound:
        case CausalBound():
            remarks.append(
                f"It is the lower end of the 95% interval {bound.estimate}, over "
                f"{bound.estimate.runs} sampled runs."
            )
            if bound.quotas:
                remarks.append("Whether any scheduler meets the quotas is left open.")
        case StaticBound(interval=Estimate()):
            remarks.append(f"It is an estimate, with the 95% interval {bound.interval}.")
        case ExactBound():
            if bound.status != "optimal":
                remarks.append(f"The best policy found costs {bound.upper:.7g}.")
            if bound.note:
                remarks.append(bound.note)
        case HindsightBound(achieved_cost=float() as achieved, width=width):
            verdict = "but misses a quota"
            if width is not None:
                verdict = f"so the optimum is known to within {100 * width:.2g}%"
            remarks.append(f"A schedule made with hindsight costs {achieved:.7g}, {verdict}.")
    return " ".join(remarks)


def tables_of(bound: Bound) -> list[Table]:
    """The optimal solution by class and by link, where there is one to show."""
    match bound:
        case FluidBound(feasible=True):
            return _fluid_tables(bound)
        case HindsightBound():
            return link_tables([bound])
        case ExactBound() | StaticBound() if bound.delivered_share:
            multipliers = bound.quota_multipliers
            rows = [
                {"class": name, "delivered": Percent(share), "quota multiplier": multipliers[name]}
                for name, share in bound.delivered_share.items()
            ]
            caption = f"The {bound.kind} oracle's policy."
            return [Table(f"{bound.kind}-policy", caption, rows, folded=True)]
    return []


def link_tables(bounds: Sequence[HindsightBound]) -> list[Table]:
    """On a network, each link's mean key price over the runs."""
    links = bounds[0].link_prices
    prices = {name: estimate([bound.link_prices[name] for bound in bounds]) for name in links}
    if len(prices) < 2:
        return []
    rows = [{"link": name, "mean price of a key bit": price} for name, price in prices.items()]
    dearest = _dearest_links({name: price.mean for name, price in prices.items()})
    caption = f"The hindsight bound's key prices, as means over time. {dearest}"
    return [Table("hindsight-links", caption, rows)]


def _fluid_tables(bound: FluidBound) -> list[Table]:
    by_class = [
        {
            "class": name,
            "OTP (1/s)": rates.otp_per_s,
            "AES (1/s)": rates.aes_per_s,
            "discarded (1/s)": rates.discarded_per_s,
            "price of the quota, dJ/dθ": rates.quota_price,
        }
        for name, rates in bound.classes.items()
    ]
    caption = "The fluid LP's rates and prices."
    if bound.key_price_per_bit is not None:
        caption += f" A key bit has the price {bound.key_price_per_bit:.6g}."
        return [Table("fluid-rates", caption, by_class, folded=True)]
    by_link = [
        {
            "link": name,
            "mean supply (bit/s)": link.supply_bps,
            "load": Percent(link.key_use_bps / link.supply_bps) if link.supply_bps else None,
            "price of a key bit": link.key_price_per_bit,
        }
        for name, link in bound.links.items()
    ]
    dearest = _dearest_links(dict(zip(bound.links, bound.link_prices, strict=True)))
    of_links = (
        "The links in the fluid LP. One more bit a slot on a link lowers the bound by at most its "
        f"price. {dearest}"
    )
    return [
        Table("fluid-links", of_links, by_link),
        Table("fluid-rates", caption, by_class, folded=True),
    ]


def _dearest_links(prices: Mapping[str, float]) -> str:
    highest = max(prices.values())
    if highest == 0:
        return "Key has no price on any link."
    names = [name for name, price in prices.items() if price >= highest * (1 - 1e-3)]
    return f"Key is dearest on {listing(names)}, where a bit has the price {highest:.4g}."
