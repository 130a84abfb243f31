"""Every scheduler's speed on vpp50 beside `priority`, and what compiling one's own gains."""

from functools import partial

from benchmarks.measure import best_seconds, report
from lyapunov_qkd import Scheduler, Slot, compiled, load_scenario, make_trace, simulate
from lyapunov_qkd.schedulers.registry import BUILTIN

TARGETS = {"key-aware": 1 / 3, "planner": 1 / 3}
LENGTHS_S = {"one hour": 3600, "ten hours": 36_000}


class Mine(Scheduler):
    def send(self, slot: Slot) -> None:
        budget = slot.noncritical_budget_bits
        for c in range(slot.classes):
            slot.send_otp[c] = min(slot.queue[c], budget // slot.otp_bits[c])
            budget -= slot.send_otp[c] * slot.otp_bits[c]


@compiled
class MineCompiled(Mine):
    pass


def main() -> None:
    for length, duration_s in LENGTHS_S.items():
        trace = make_trace(load_scenario("vpp50").override({"duration_s": duration_s}))
        own = {"one's own, compiled": MineCompiled}
        for label, policy in (
            {name: name for name in BUILTIN if not name.endswith("-oracle")} | own
        ).items():
            if label != "priority":
                seconds = best_seconds(partial(simulate, trace, policy), 9)
                ratio = best_seconds(partial(simulate, trace, "priority"), 9) / seconds
                report(f"{label}, {length}", ratio, "x priority's speed", TARGETS.get(label))
    trace = make_trace("vpp50")
    plain_s, compiled_s = (
        best_seconds(partial(simulate, trace, p), 3) for p in (Mine, MineCompiled)
    )
    report("one's own, compiled, one hour", plain_s / compiled_s, "x its plain speed")


if __name__ == "__main__":
    main()
