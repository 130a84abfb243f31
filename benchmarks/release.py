"""This checkout beside the first release, which is taken from the git history."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import report

RELEASE = "40c2cc8"
HERE = Path(__file__).parents[1]
_POLICIES = ("priority", "dpp")
_SIMULATE = f"""
import timeit
import lyapunov_qkd as lq
trace = lq.make_trace("vpp50")
for policy in {_POLICIES}:
    print(min(timeit.repeat(lambda: lq.simulate(trace, policy), number=1, repeat=500)))
"""


def python(source: Path, cache: Path, *arguments: str) -> tuple[str, float]:
    """The output and wall time of an interpreter that imports from `source`."""
    variables = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache)}
    command, started = [sys.executable, *arguments], time.perf_counter()
    done = subprocess.run(command, cwd=source, env=variables, capture_output=True, check=True)
    return done.stdout.decode(), time.perf_counter() - started


def measure(source: Path, scratch: Path) -> dict[str, float]:
    cache, study = scratch / "cache", ("-m", "analysis.cli", "study", "vpp50", "--out")
    python(source, cache, "-m", "compileall", "-q", "analysis", "grid", "lyapunov_qkd", "oracle")
    first, later = (python(source, cache, *study, str(scratch / out))[1] for out in "ab")
    simulated = python(source, cache, "-c", _SIMULATE)[0].split()
    by_policy = dict(zip(_POLICIES, map(float, simulated), strict=True))
    return by_policy | {"study": later, "compiling": first - later}


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["git", "clone", "-qn", HERE, folder / "release"], check=True)
        subprocess.run(["git", "-C", folder / "release", "checkout", "-q", RELEASE], check=True)
        then, now = measure(folder / "release", folder / "then"), measure(HERE, folder / "now")
    cases = {policy: (f"simulate vpp50 with {policy}", 1.1) for policy in _POLICIES}
    cases |= {"study": ("study vpp50", 0.7), "compiling": ("the first study's extra time", 0.5)}
    for key, (what, most) in cases.items():
        times = f"{now[key]:.3g} s over {then[key]:.3g} s"
        report(f"{what}, {times}", now[key] / then[key], "x", at_most=most)
