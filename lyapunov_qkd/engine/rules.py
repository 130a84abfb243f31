"""The rules that a decision can break, and how each is put to the scheduler's author."""

from collections.abc import Sequence

from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.engine.slot import ROUTE_DECISIONS
from lyapunov_qkd.engine.state import Engine
from lyapunov_qkd.engine.structs import Struct
from lyapunov_qkd.jit import inlined

LEGAL, NEGATIVE, OVER_QUEUE, NO_AES, OVER_BUDGET, OVER_NONCRITICAL, OVER_ARRIVALS = range(7)


@inlined
def broken_count_rule(engine: Engine, c: int) -> int:
    """The rule that class c's counts break whatever the key, or `LEGAL`. It names c the culprit."""
    otp, aes, drop = engine.send_otp[c], engine.send_aes[c], engine.drop[c]
    waiting, engine.culprit = engine.queue[c], c
    if otp | aes | drop < 0:
        return NEGATIVE
    if otp > waiting or aes > waiting - otp or drop > waiting - otp - aes:
        return OVER_QUEUE
    if aes and not engine.aes_bits[c]:
        return NO_AES
    return LEGAL


def explain(rule: int, engine: Struct, link_names: Sequence[str]) -> str:
    c, link = engine["culprit"], engine["culprit_link"]
    asked = ", ".join(f"{name} = {engine[name][c]}" for name in ("send_otp", "send_aes", "drop"))
    if engine["is_network"]:
        routes = slice(*engine["first_route"][c : c + 2])
        asked += "".join(f", {n} = {engine[n][routes].tolist()}" for n in ROUTE_DECISIONS)
        spent = engine["_link_spending_bits"][link]
        noncritical_spent = engine["_link_noncritical_spending_bits"][link]
        where = f" on link {link_names[link]}"
    else:
        bits: IntArray = engine["send_otp"] * engine["otp_bits"]
        bits = (bits + engine["send_aes"] * engine["aes_bits"])[: c + 1]
        spent, noncritical_spent, where = bits.sum(), bits[~engine["critical"][: c + 1]].sum(), ""
    return {
        NEGATIVE: f"{asked}, but no count may be negative",
        OVER_QUEUE: f"{asked}, but the queue holds {engine['queue'][c]}",
        NO_AES: f"{asked}, but the class has no AES mode",
        OVER_BUDGET: f"the classes up to this one spend {spent} bits{where}, "
        f"but the key budget K + G is {engine['link_budget_bits'][link]}",
        OVER_NONCRITICAL: f"the non-critical classes up to this one spend {noncritical_spent} "
        f"bits{where}, but their budget max(0, K - R) is "
        f"{engine['link_noncritical_budget_bits'][link]}",
        OVER_ARRIVALS: f"refuse = {engine['refuse'][c]}, "
        f"but it must be from 0 to the slot's {engine['arrivals'][c]} arrivals",
    }[rule]
