"""Verdicts on cases whose truth is known by construction, on other seeds than the tests use."""

import time
from collections import Counter

from analysis.verification.results import Verdict
from tests.verification.known import KNOWN

_BUDGET_SLOTS, _FIRST_SEED = 2**15, 100


def main() -> None:
    counts: Counter[str] = Counter()
    for case in KNOWN:
        started = time.process_time()
        result = case.result(budget_slots=_BUDGET_SLOTS, seed=_FIRST_SEED)
        decided = result.verdict in (Verdict.SUPPORTED, Verdict.REFUTED)
        counts["right" if result.verdict is case.right else "wrong" if decided else "open"] += 1
        cpu_s = time.process_time() - started
        print(f"{case.claim:16}{case.name:32}{case.truth!s:7}{cpu_s:5.1f} s  {result.outcome}")
    print(", ".join(f"{counts[kind]} {kind}" for kind in ("right", "open", "wrong")))
