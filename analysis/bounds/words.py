"""What a bound says, in sentences and small tables."""

from lyapunov_qkd.tables import Percent, Table, show
from oracle.bound import Bound
from oracle.exact import ExactBound
from oracle.fluid import FluidBound
from oracle.hindsight import HindsightBound
from oracle.static import StaticBound


def describe_bound(bound: Bound) -> str:
    opening = f"The {bound.kind} problem"
    if bound.conflict is not None:
        verdict = "is infeasible" if bound.feasible is False else "looks infeasible"
        return f"{opening} {verdict}: {bound.conflict.explanation}."
    if bound.cost is None:
        return f"{opening} was not settled either way; the search stopped at: {bound.status}."
    if isinstance(bound, FluidBound):
        return (
            f"Fluid bound: {bound.cost:.7g} per slot, a lower bound on J* in the long run but not "
            f"on a finite run. A key bit has the price {bound.key_price_per_bit:.6g}."
        )
    if isinstance(bound, ExactBound):
        return _exact(bound)
    if isinstance(bound, StaticBound):
        return _static(bound)
    assert isinstance(bound, HindsightBound)
    return _hindsight(bound)


def _exact(bound: ExactBound) -> str:
    size = f"{bound.states:,} states{'' if bound.quotas else ', without quotas'}"
    value = f"is {bound.cost:.7g}"
    if bound.status != "optimal":
        value = f"lies between {bound.lower:.7g} and {bound.upper:.7g}"
        size += f"; stopped at: {bound.status}"
    name = "The exact oracle's value" if bound.phase_hidden else "The best possible cost J*"
    return f"{name} {value} per slot ({size}). {bound.note or ''}".strip()


def _static(bound: StaticBound) -> str:
    value = (
        f"{bound.interval} (an estimate, with its 95% interval)"
        if bound.interval
        else f"{bound.cost:.7g}"
    )
    problem = "J*" if bound.quotas else "the optimum without quotas"
    meaning = f"That is an upper bound on {problem}."
    if not bound.bounds_optimum:
        meaning = f"It bounds {problem} only with a store of {show(bound.store_needed_bits)} bits."
    stop = "" if bound.status in ("optimal", "estimate") else f" It stopped at: {bound.status}."
    return f"The static randomized oracle costs {value} per slot. {meaning}{stop}"


def _hindsight(bound: HindsightBound) -> str:
    who = "no scheduler that meets the quotas" if bound.quotas else "no scheduler"
    text = f"On the run of seed {bound.seed}, {who} costs less than {bound.cost:.7g} per slot"
    text += f" ({bound.status})."
    if bound.achieved_cost is None:
        return text
    text += f" A schedule made with hindsight costs {bound.achieved_cost:.7g} in the simulator"
    if bound.width is None:
        return f"{text}, but misses a quota."
    return f"{text}, so the optimum is known to within {100 * bound.width:.2g}%."


def bound_tables(bound: Bound) -> list[Table]:
    """The optimal solution by class, for the long-run bounds."""
    if isinstance(bound, FluidBound) and bound.classes:
        rows = [
            {
                "class": name,
                "OTP (1/s)": rates.otp_per_s,
                "AES (1/s)": rates.aes_per_s,
                "discarded (1/s)": rates.discarded_per_s,
                "price of the quota, dJ/dθ": rates.quota_price,
            }
            for name, rates in bound.classes.items()
        ]
        return [Table("fluid-rates", "The fluid LP's rates and prices.", rows, folded=True)]
    if isinstance(bound, ExactBound | StaticBound) and bound.delivered_share:
        rows = [
            {
                "class": name,
                "delivered": Percent(share),
                "quota multiplier": bound.quota_multipliers[name],
            }
            for name, share in bound.delivered_share.items()
        ]
        caption = f"The {bound.kind} oracle's policy."
        return [Table(f"{bound.kind}-policy", caption, rows, folded=True)]
    return []
