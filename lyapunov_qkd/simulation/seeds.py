"""Which seeds a choice is made on, and which judge it.

The runs that pick a winner flatter it, so no answer is judged on a seed that had a part in
choosing it. Seeds below 1000 are for evaluation: nothing is tuned, fitted or trained on them.
"""

from collections.abc import Collection

FIRST_CHOOSING_SEED = 1000


def choosing_seeds(count: int, judged_on: Collection[int]) -> range:
    """`count` seeds to tune, fit or search on, none of which is among the seeds `judged_on`.

    They start at 1000. If one of those would also judge, they start at 1,000,000, then at
    1,000,000,000, and so on. Where the judging seeds are not known yet, pass all that may be used.

    >>> choosing_seeds(5, judged_on=range(100))
    range(1000, 1005)
    >>> choosing_seeds(5, judged_on=range(2000))
    range(1000000, 1000005)
    """
    first = FIRST_CHOOSING_SEED
    while not set(range(first, first + count)).isdisjoint(judged_on):
        first *= 1000
    return range(first, first + count)


def fresh_seeds(chosen_on: Collection[int]) -> tuple[int, ...]:
    """As many seeds again, to confirm a winner that was picked on the user's own seeds.

    >>> fresh_seeds([0, 1, 2])
    (3, 4, 5)
    """
    first = max(chosen_on) + 1
    return tuple(range(first, first + len(chosen_on)))
