"""Counting a model's states, and refusing one that is too large before anything is allocated."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from oracle.results.scope import require_one_store, why_not_one_store
from oracle.states.numbering import MOST_DIGITS, StateSpace, finite_sources, named_processes

MAX_STATES = 6_000_000
_MOST_CLASSES = 30  # the checker gives each class two of NumPy's 64 axes
_INSTEAD = (
    "Use the fluid bound for the long run, or the hindsight bound for one run; "
    "the static bound is an upper one."
)


class Sizes(NamedTuple):
    decisions: float  # listed once, for all key levels
    outcomes_of_chance: float  # from all the states
    choices: float  # weighed in one sweep; the variables of the LP
    factor_entries: float  # of one policy's chain


_MOST = Sizes(2e7, 4e7, 2e9, 3e8)  # they grow with `max_states` above its default


def count_states(scenario: ScenarioLike) -> int | None:
    """The size of the MDP of `exact_bound`, without building it.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.

    Returns
    -------
    int or None
        Phases times queue contents times key levels, reachable or not, capped at 10^100. None where
        a process is not finite Markov, on a network, and where key has a lifetime.

    Examples
    --------
    `tiny` has 2 queues of `Urgent`, 8 of `Bulk`, and 13 levels of its store:

    >>> from oracle import count_states
    >>> count_states("tiny"), count_states("vpp50")
    (208, None)
    """
    scenario = load_scenario(scenario)
    sources = None if why_not_one_store(scenario) else finite_sources(scenario)
    return None if sources is None else StateSpace(scenario, sources).count


def checked_space(scenario: Scenario, max_states: int) -> StateSpace:
    """The states of a scenario that the exact oracle can solve."""
    if not max_states >= 1:
        raise InputError(f"max_states = {max_states}: give 1 or more")
    require_one_store(scenario, "exact")
    if (sources := finite_sources(scenario)) is None:
        others = ", ".join(
            f"{name} ({process.model_dump()['kind']})"
            for name, process in named_processes(scenario).items()
            if process.markov_model(scenario.frame) is None
        )
        raise InputError(
            "the exact bound needs processes of kind pmf or markov, or a sequence or constant "
            f"rate with a short period, which rules out {others}. {_INSTEAD}"
        )
    space = StateSpace(scenario, sources)
    if space.count > max_states:
        raise TooLargeError(
            f"the exact bound needs {_shown(space.count)} states and max_states is "
            f"{max_states:,}: {_factors(space)}. {_INSTEAD}"
        )
    if len(space.bases) > _MOST_CLASSES:
        raise TooLargeError(f"the exact bound takes at most {_MOST_CLASSES} classes. {_INSTEAD}")
    for what, count, most in zip(Sizes._fields, _sizes(space), _MOST, strict=True):
        if count > (limit := most * max(1.0, max_states / MAX_STATES)):
            raise TooLargeError(
                f"the exact bound's {space.count:,} states ({_factors(space)}) have about "
                f"{count:.2g} {what.replace('_', ' ')}, and the limit is {limit:.2g}; large "
                f"batches, AES modes and many supply values drive that. {_INSTEAD}"
            )
    space.require_one_long_run()
    return space


def work_of(space: StateSpace) -> float:
    """About how much work the exact bound takes, in choices of a sweep."""
    sizes = _sizes(space)
    return sizes.choices + 4 * sizes.outcomes_of_chance + sizes.factor_entries * _band(space) / 800


def _sizes(space: StateSpace) -> Sizes:
    """As if every node were reachable and every plan paid for."""
    *arrivals, supply = space.sources
    older = math.prod(space.older_codes)
    service = math.prod(_service_plans(space, c) for c in range(len(arrivals)))
    admission = older * math.prod(float((s.model.values + 1).sum()) for s in arrivals)
    *batches, fresh = (1 if s.clocked else (s.model.probs > 0).sum() for s in space.sources)
    return Sizes(
        service + admission,
        space.count * (fresh + math.prod(map(float, batches)) / math.prod(space.bases)),
        (service * fresh / supply.phases + admission) * space.phases * space.levels,
        space.phases * older * space.levels * min(_band(space), 1000),  # sparse factors beyond
    )


def _band(space: StateSpace) -> float:
    """The width of a chain's factors: from one slot's reach in the store, or from long queues."""
    batch_bits = int((np.array(space.bases) - 1) @ space.table.otp_bits)
    reach = (int(space.sources[-1].model.values.max()) + batch_bits) / space.unit_bits
    by_store = min(reach, space.levels / 2) * space.phases / space.period
    return max(by_store, math.prod(space.older_codes) / 12)  # as measured


def lp_remedy(scenario: Scenario, space: StateSpace, limit: int) -> tuple[str, str] | None:
    """If the occupation-measure LP may pass `limit` variables: how many, and what would fit."""
    if (count := _sizes(space).choices) <= limit:
        return None
    size = f"up to {_shown(int(count))}"
    # A store must hold the reserve and a few messages to be worth studying.
    useful = space.reserve_levels + 3 * int(space.table.otp_bits.max()) // space.unit_bits + 1
    useful, longest, classes = min(useful, space.levels), max(space.horizons), scenario.classes

    def levels_within(horizon: int) -> int:
        most_ms = horizon * scenario.slot_ms
        cut = [c.model_copy(update={"deadline_ms": min(c.deadline_ms, most_ms)}) for c in classes]
        shorter = StateSpace(scenario.model_copy(update={"classes": tuple(cut)}), space.sources)
        return int(limit * space.levels / _sizes(shorter).choices)

    horizon = bisect_left(range(1, longest + 1), True, key=lambda h: levels_within(h) < useful)
    if horizon == 0:
        return size, f"no deadline is short enough, so reduce the rest: {_factors(space)}"
    changes = []
    if horizon < longest:
        changes.append(f"no deadline_ms above {horizon * scenario.slot_ms:.12g}")
    if (levels := levels_within(horizon)) < space.levels:
        changes.append(f"keys.capacity_bits of {(levels - 1) * space.unit_bits}")
    return size, f"it would fit with {' and '.join(changes)}"


def _service_plans(space: StateSpace, c: int) -> float:
    """The ways to send and drop, summed over class c's queue codes."""
    base, tau = space.bases[c], space.horizons[c]
    codes = np.arange(space.queue_codes[c])
    last = codes // base ** (tau - 1) + 1.0
    younger = sum((codes // base**age % base for age in range(tau - 1)), np.zeros(len(codes)))
    pairs = younger * (younger + 1) / 2
    if not space.table.aes_bits[c]:
        return float((last * (younger + 1) + pairs).sum())
    return float(((younger + 1) * last * (last + 1) / 2 + pairs * (last + (younger + 2) / 3)).sum())


def _factors(space: StateSpace) -> str:
    """What the count is the product of, largest first."""
    factors = [(space.levels, f"key levels (capacity_bits in steps of {space.unit_bits})")]
    factors += [(space.phases, "phases of the processes")]
    factors += [
        (codes, f"queues of {name} (0 to {base - 1} messages at each of {tau} ages)")
        for codes, name, base, tau in zip(
            space.queue_codes, space.table.names, space.bases, space.horizons, strict=True
        )
    ]
    large = sorted((factor for factor in factors if factor[0] > 1), reverse=True)
    shown = [f"{_shown(size)} {what}" for size, what in large[:4]]
    if len(large) > 4:
        shown.append("smaller factors")
    return " times ".join(shown)


def _shown(count: int) -> str:
    if count >= 10**MOST_DIGITS:
        return f"over 1e{MOST_DIGITS}"
    return f"{count:,}" if count < 10**12 else f"{count:.2g}"
