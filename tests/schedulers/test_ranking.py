import numpy as np
import pytest

from lyapunov_qkd.schedulers.ranking import rank_descending


@pytest.mark.parametrize("length", [0, 1, 5, 10, 37, 500])
def test_ranking_is_a_stable_sort_of_the_indices(length):
    rng = np.random.default_rng(length)
    keys, order = rng.integers(0, 20, length).astype(float), rng.permutation(length)
    rank_descending(order, keys, length)
    assert order.tolist() == np.argsort(-keys, kind="stable").tolist()


@pytest.mark.parametrize("length", [0, 1, 10, 500])
def test_stable_ranking_leaves_ties_in_their_places(length):
    rng = np.random.default_rng(length)
    keys, order = rng.integers(0, 20, length).astype(float), rng.permutation(length)
    expected = sorted(order.tolist(), key=lambda index: -keys[index])
    rank_descending(order, keys, length, stable=True)
    assert order.tolist() == expected
