"""The width of the bracket on J*, and the CPU time of `lqkd bound` once its code is compiled."""

import json
import resource
import subprocess
import sys

from analysis import ladder
from benchmarks.measure import report
from lyapunov_qkd import load_scenario


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    ladder(load_scenario("vpp50").override({"duration_s": 10}), 1)  # fills the compiler's cache
    for name in "vpp50", "vpp200":
        started = children_seconds()
        command = [sys.executable, "-m", "analysis.cli", "bound", name, "--json"]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)[
            "bracket"
        ]
        lower, upper, width = (found[end] for end in ("lower", "upper", "width"))
        for end, value in ("lower", lower), ("upper", upper):
            report(f"{name}: {end} end", value["mean"], f"± {value['high'] - value['mean']:.2g}")
        error = f"± {100 * (width['high'] - width['mean']):.2g} %"
        report(f"  width, to {found['scheduler']}", 100 * width["mean"], error, at_most=2)
        report("  CPU time", children_seconds() - started, "s", at_most=20)


if __name__ == "__main__":
    main()
