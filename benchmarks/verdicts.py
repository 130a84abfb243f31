"""Verdicts on cases whose truth is known by construction, at the full budget and on fresh seeds."""

import sys
import time
from collections import Counter

from analysis.verification import Verdict
from tests.verification.known import KNOWN

_FIRST_SEEDS = (0, 100, 200)


def main(budget_slots: int = 2**18, repeats: int = len(_FIRST_SEEDS)) -> None:
    counts: Counter[str] = Counter()
    for case in KNOWN:
        started = time.process_time()
        results = [case.result(budget_slots=budget_slots, seed=s) for s in _FIRST_SEEDS[:repeats]]
        for result in results:
            decided = result.verdict in (Verdict.SUPPORTED, Verdict.REFUTED)
            counts["right" if result.verdict is case.right else "WRONG" if decided else "open"] += 1
        outcomes = ", ".join(dict.fromkeys(result.outcome for result in results))
        cpu_s = (time.process_time() - started) / repeats
        print(
            f"{case.claim:16}{case.name:32}{case.truth!s:7}{cpu_s:5.1f} s  {outcomes}", flush=True
        )
    print(", ".join(f"{counts[kind]} {kind.lower()}" for kind in ("right", "open", "WRONG")))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
