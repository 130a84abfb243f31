"""How near a sufficient size is to where its scheduler really reaches the share.

    python -m benchmarks.sizing [--seeds N] [SCENARIO ...]

The study's sizes are replayed on fresh seeds, with plain runs and none of the search's shortcuts.
A size is right if the share is reached at it, and close if it is missed at one 1.15 times harder.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analysis.sizing.answer import Sizing
from analysis.sizing.axes import SizeAxis
from analysis.sizing.requirements import requirements
from benchmarks.measure import report
from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.estimates import share_of
from lyapunov_qkd.scenario.trace import make_trace

FIRST_FRESH_SEED = 2_000_000
WITHIN = 1.15


def check(answer: Sizing, seeds: int) -> None:
    assert answer.sufficient is not None
    assert answer.scheduler is not None
    sized = answer.sized()
    axis = SizeAxis.of(answer.quantity, sized)
    position = round(answer.sufficient / axis.step)
    harder_position = axis.eased(position, 1 / WITHIN)
    harder = sized.override(axis.settings(harder_position))
    met = np.zeros(2, np.int64)
    for seed in range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + seeds):
        trace = make_trace(sized, seed)
        same = answer.quantity == "store"  # a store changes no draw
        other = replace(trace, scenario=harder) if same else make_trace(harder, seed)
        met += [simulate(one, answer.scheduler).quotas_met for one in (trace, other)]
    print(f"{sized.name}, {answer.quantity}, from {answer.runs} runs of {answer.policy}:")
    target = 100 * answer.target.share
    for size, count, limit in zip(
        (answer.sufficient, axis.size(harder_position)), met, ("at_least", "at_most"), strict=True
    ):
        share = share_of(int(count), seeds).scaled(100)
        unit = f"% of runs succeed ({share.low:.1f} to {share.high:.1f})"
        report(f"  at {size:,} {answer.unit}", share.mean, unit, **{limit: target})


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description="The study's sizes on fresh seeds")
    parser.add_argument("scenarios", nargs="*", default=["vpp50"])
    parser.add_argument("--seeds", type=int, default=2000)
    given = parser.parse_args(arguments)
    for name in given.scenarios:
        found = requirements(load_scenario(name))
        for answer in found.answers if found else ():
            if answer.sufficient is not None:
                check(answer, given.seeds)


if __name__ == "__main__":
    main(sys.argv[1:])
