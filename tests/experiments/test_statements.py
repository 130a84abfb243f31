"""The rules that judge the paper's claims, on numbers whose verdict is known."""

import numpy as np
import pandas as pd
import pytest

from analysis.experiments.measured import DISCARDS, P99
from analysis.reproduce import statements as st
from analysis.reproduce.statements import Agreement
from lyapunov_qkd import estimate

BASE = pd.Series([10.0, 50.0, 20.0, 90.0])


@pytest.mark.parametrize(
    ("first", "label"),
    [
        (BASE - [1, 1.1, 0.9, 1], "agrees"),  # plain only because the seeds are paired
        (BASE + [1, 1.1, 0.9, 1], "differs"),  # noqa: RUF005
        (BASE - [3, -2, 1, -1], "cannot tell (within noise)"),
        (BASE - [-3, 2, -1, 1], "cannot tell (within noise)"),
        (BASE * (1 - 1e-14), "cannot tell"),
        (BASE * np.nan, "not measured"),
    ],
)
def test_lower_than(first, label):
    assert st.below(first, BASE).label == label
    assert st.above(BASE, first).label == label


def test_a_tie_agrees_only_where_the_claim_allows_it():
    assert st.below(BASE, BASE, or_equal=True).label == "agrees"


def test_runs_pair_by_seed_and_not_by_position():
    assert st.below((BASE - 1).iloc[:0:-1], BASE).label == "agrees"


def test_a_printed_number_is_shown_and_not_judged():
    found = st.beside(estimate([11, 11.1, 10.9]), "s")
    assert (found.verdict, found.measured) == ("not comparable", "11.00 ± 0.25 s")
    assert st.beside(estimate([np.nan])).verdict == "not measured"


@pytest.mark.parametrize(
    ("extra_loss", "labels"),
    [(0.5, ["agrees", "differs"]), (-9, ["agrees", "differs"]), (5, ["cannot tell"] * 2)],
)
def test_a_p99_that_is_lower_by_losing_messages_decides_nothing(extra_loss, labels):
    quick, slow = {P99: BASE - 1, DISCARDS: BASE + extra_loss}.get, lambda _: BASE
    assert [st.better(P99, quick, slow).label, st.better(P99, slow, quick).label] == labels


def test_a_claim_of_several_comparisons_counts_them():
    holds, fails, tie = (st.below(BASE + change, BASE) for change in (-1, 1, 0))
    noisy = st.below(BASE - [3, -2, 1, -1], BASE)
    idle, absent = st.Judgement(Agreement.IDLE, ""), st.Judgement(Agreement.NOT_MEASURED, "")

    def label(*parts):
        return st.every({str(i): part for i, part in enumerate(parts)}).label

    assert label(holds, holds) == "agrees"
    assert label(*[holds] * 12, *[tie] * 3) == "agrees in part (holds in 12 of 15)"
    assert label(holds, noisy, idle) == "agrees in part (holds in 1 of 3)"
    assert label(holds, fails, tie) == "differs (holds in 1 of 3)"
    assert label(tie, idle) == "cannot tell"
    assert label(noisy, noisy) == "cannot tell (within noise)"
    assert label(idle, idle) == "mechanism idle"
    assert label(noisy, fails, absent) == "differs"
    assert label(holds, absent) == label() == "not measured"


def test_many_comparisons_of_equals_seldom_differ_by_chance():
    random = np.random.default_rng(0)
    claims = [
        st.every({str(i): st.below(pd.Series(random.normal(size=10)), 0.0) for i in range(15)})
        for _ in range(60)
    ]
    assert sum(claim.verdict == "differs" for claim in claims) <= 4  # 19 without the widening


def test_a_mechanism_that_acts_in_rare_runs_alone_gets_no_verdict():
    found, rare, usual = st.below(BASE + 1, BASE), pd.Series([0, 0, 0.3]), pd.Series([0, 0.1, 0.1])
    assert st.unless_idle(found, "tokens", rare, rare).verdict == "mechanism idle"
    assert st.unless_idle(found, "tokens", rare, usual).verdict == "differs"
    assert st.unless_idle(found, "tokens", rare, None).verdict == "differs"  # it was not counted


def test_the_interval_of_a_reduction_covers_the_truth():
    random, covered = np.random.default_rng(0), 0
    for _ in range(300):
        old = pd.Series(random.uniform(5, 15, 10))
        found = st.reduction(0.6 * old + random.normal(0, 1, 10), old)
        covered += found.low <= 40 <= found.high
    assert 0.91 <= covered / 300 <= 0.98
