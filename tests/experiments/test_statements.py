"""The rules that judge the paper's claims, on numbers whose verdict is known."""

import numpy as np
import pandas as pd
import pytest

from analysis.reproduce import statements as st
from analysis.reproduce.statements import Agreement
from lyapunov_qkd import estimate

BASE = pd.Series([10.0, 50.0, 20.0, 90.0])


@pytest.mark.parametrize(
    ("first", "label"),
    [
        (BASE - [1, 1.1, 0.9, 1], "agrees"),  # plain only because the seeds are paired
        (BASE + [1, 1.1, 0.9, 1], "differs"),  # noqa: RUF005
        (BASE - [3, -2, 1, -1], "agrees (within noise)"),
        (BASE - [-3, 2, -1, 1], "differs (within noise)"),
        (BASE * (1 - 1e-14), "differs"),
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


@pytest.mark.parametrize(
    ("values", "paper", "label"),
    [
        ([11, 11.1, 10.9], 10, "agrees"),
        ([13, 13.1, 12.9], 10, "differs"),
        ([5, 10, 15], 10, "agrees (within noise)"),
        ([10, 15, 20], 10, "differs (within noise)"),
        ([13, 13.1, 12.9], (10, 12), "agrees"),
        ([np.nan, np.nan], 10, "not measured"),
    ],
)
def test_a_printed_number(values, paper, label):
    assert st.near(estimate(values), paper).label == label


def test_a_claim_of_several_parts_is_as_weak_as_its_weakest():
    firm, noisy = st.Judgement(Agreement.AGREES, "a"), st.Judgement(Agreement.AGREES, "b", True)
    wrong, doubtful = (
        st.Judgement(Agreement.DIFFERS, "c"),
        st.Judgement(Agreement.DIFFERS, "d", True),
    )
    absent = st.Judgement(Agreement.NOT_MEASURED, "e")

    def label(*parts):
        return st.every({str(i): part for i, part in enumerate(parts)}).label

    assert label(firm, firm) == "agrees"
    assert label(firm, noisy) == "agrees (within noise)"
    assert label(firm, doubtful) == "differs (within noise)"
    assert label(doubtful, wrong, absent) == "differs"
    assert label(firm, absent) == label() == "not measured"


def test_the_interval_of_a_reduction_covers_the_truth():
    random, covered = np.random.default_rng(0), 0
    for _ in range(300):
        old = pd.Series(random.uniform(5, 15, 10))
        found = st.reduction(0.6 * old + random.normal(0, 1, 10), old)
        covered += found.low <= 40 <= found.high
    assert 0.91 <= covered / 300 <= 0.98
