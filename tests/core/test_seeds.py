import pytest

from lyapunov_qkd.simulation.seeds import choosing_seeds, fresh_seeds


@pytest.mark.parametrize(
    ("judged_on", "first"),
    [
        (range(1000), 1000),
        (range(10_000, 10_100), 1000),
        ([1005], 1000),
        ([1004], 1_000_000),
        (range(2000), 1_000_000),
        ([1000, 1_000_002], 1_000_000_000),
    ],
)
def test_seeds_for_choosing_step_aside_from_those_that_judge(judged_on, first):
    assert choosing_seeds(5, judged_on) == range(first, first + 5)


def test_fresh_seeds_are_as_many_and_none_of_those_used():
    assert fresh_seeds([7, 2, 4]) == (8, 9, 10)
