"""Use every dependency once, with answers that are known. Writes into the current folder."""

import contextlib
import io
import json
import math
from pathlib import Path

import distributed
import gymnasium
import openpyxl

import lyapunov_qkd as lq
from analysis import load_results, run_experiment
from analysis.cli import run

SHORT = "tiny", "--set", "duration_s=20"
CIRCUIT = """
new circuit.line basekv=10 bus1=head mvasc3=1e9 mvasc1=1e9
new line.only bus1=head bus2=end r1=1 x1=1 r0=1 x0=1 c1=0 c0=0 length=1
new load.only bus1=end kv=10 kw=1000 kvar=0 model=1
set voltagebases=[10]
calcvoltagebases
"""


def lqkd(*arguments: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert run(arguments) == 0, arguments
    return printed.getvalue()


def answer(*arguments: str) -> dict:
    return json.loads(lqkd(*arguments, "--json"))


@lq.compiled
class FirstClass(lq.Scheduler):
    def send(self, slot):
        slot.send_otp[0] = min(slot.aged_at_least(0, 1), slot.budget_bits // slot.otp_bits[0])


def main() -> None:
    assert "--for" in lqkd("size", "--help")
    assert "priority" in lqkd("simulate", *SHORT, "--policy", "priority")
    assert lq.simulate("tiny", FirstClass).keys.spent_bits > 0

    env = gymnasium.make("lyapunov_qkd.gym:lyapunov_qkd/Schedule-v0", slots_per_step=36_000)
    env.reset(seed=0)
    reward = env.step([1, 1, 0, 0, 0, 0])[1]
    assert math.isclose(-reward / 36_000, lq.simulate("tiny", "priority").cost)

    kinds = "fluid", "static", "exact"
    fluid, static, exact = (answer("bound", "tiny", "--kind", kind)["cost"] for kind in kinds)
    assert fluid < exact < static
    assert math.isclose(exact, 0.5550952, rel_tol=1e-6)
    hindsight = answer("bound", *SHORT, "--kind", "hindsight", "--tolerance", "0")
    assert hindsight["cost"] <= hindsight["achieved_cost"] + 1e-9

    book = openpyxl.Workbook()
    for row in ("time_s", "rate_bps"), (0, 10), (10, 30):
        book.active.append(row)
    book.save("link.xlsx")
    logged = *SHORT, "--set", "keys.supply={kind: log, file: link.xlsx}", "--policy", "priority"
    assert answer("simulate", *logged)["keys"]["generated_bits"] == 400
    lqkd("size", *logged, "--share", "0.5", "--out", "sizing")
    assert list(Path("sizing/figures").glob("*.png"))

    assert math.isclose(answer("feeder", "ieee33")["loss_kw"], 202.7, rel_tol=1e-3)
    Path("line.dss").write_text(CIRCUIT)
    assert math.isclose(answer("feeder", "line.dss")["loss_kw"], 10.2, rel_tol=1e-2)

    experiment = {"scenario": "tiny", "set": {"duration_s": 20}, "seeds": 2}
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **local
    ) as cluster:
        run_experiment(experiment | {"policies": ["priority"]}, "grid", cluster=cluster)
    assert len(load_results("grid").table) == 2


if __name__ == "__main__":
    main()
