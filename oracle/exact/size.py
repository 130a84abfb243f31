"""Counting a model's states, and refusing one that is too large before anything is allocated."""

import math
from bisect import bisect_left
from copy import copy

import numpy as np

from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from oracle.results.scope import require_one_store, why_not_one_store
from oracle.states.numbering import MOST_DIGITS, StateSpace, finite_sources, named_processes

MAX_STATES = 500_000
_MOST_CLASSES = 30  # the checker gives each class two of NumPy's 64 axes
# These three grow with `max_states` above its default.
_MOST_PLANS = 10_000_000  # decisions listed, over all queue codes
_MOST_SITUATIONS = 20_000_000  # states times the outcomes of chance
_MOST_CHOICES = 1_000_000_000  # decisions weighed in one sweep
_STEPS_PER_CHOICE = 800  # of a factorisation; fitted to timings
_INSTEAD = (
    "Use the fluid bound for the long run, or the hindsight bound for one run; "
    "the static bound is an upper one."
)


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


def _why_not_finite(scenario: Scenario) -> str:
    """Name the processes that are not finite Markov."""
    others = ", ".join(
        f"{name} ({process.model_dump()['kind']})"
        for name, process in named_processes(scenario).items()
        if process.markov_model(scenario.frame) is None
    )
    return (
        "the exact bound needs processes of kind pmf or markov, or a sequence or constant "
        f"rate with a short period, which rules out {others}. {_INSTEAD}"
    )


def checked_space(scenario: Scenario, max_states: int) -> StateSpace:
    """The states of a scenario that the exact oracle can solve."""
    if not max_states >= 1:
        raise InputError(f"max_states = {max_states}: give 1 or more")
    require_one_store(scenario, "exact")
    sources = finite_sources(scenario)
    if sources is None:
        raise InputError(_why_not_finite(scenario))
    space = StateSpace(scenario, sources)
    if space.count > max_states:
        raise TooLargeError(
            f"the exact bound needs {_shown(space.count)} states and max_states is "
            f"{max_states:,}: {_factors(space)}. {_INSTEAD}"
        )
    if len(space.bases) > _MOST_CLASSES:
        raise TooLargeError(f"the exact bound takes at most {_MOST_CLASSES} classes. {_INSTEAD}")
    _require_few_decisions(space, max(1.0, max_states / MAX_STATES))
    space.require_one_long_run()
    return space


def _require_few_decisions(space: StateSpace, headroom: float) -> None:
    service, admission = _plans(space)
    outcomes = _outcomes(space)
    branches = outcomes[-1] + math.prod(outcomes[:-1]) / math.prod(space.bases)
    for what, count, limit in (
        ("decisions", service + admission, _MOST_PLANS),
        ("outcomes of chance", space.count * branches, _MOST_SITUATIONS),
        ("choices", _variables_per_level(space) * space.levels, _MOST_CHOICES),
    ):
        if count > limit * headroom:
            raise TooLargeError(
                f"the exact bound's {space.count:,} states ({_factors(space)}) have about "
                f"{count:.2g} {what}, and the limit is {limit * headroom:.2g}; large batches, "
                f"AES modes and many supply values drive that. {_INSTEAD}"
            )


def work_of(space: StateSpace) -> float:
    """About how much work the exact bound takes, in choices of a sweep.

    A sweep weighs every plan at every node. An evaluation factorises a band, whose width is the
    number of levels by which one slot can move the store, in every phase that chance can lead to.
    """
    post_states = space.phases * math.prod(space.older_codes) * space.levels
    batch_bits = (np.array(space.bases) - 1) @ space.table.otp_bits
    reach = (int(space.sources[-1].model.values.max()) + int(batch_bits)) / space.unit_bits
    band = min(reach, space.levels / 2) * space.phases / space.period
    return _variables_per_level(space) * space.levels + post_states * band**2 / _STEPS_PER_CHOICE


def lp_remedy(scenario: Scenario, space: StateSpace, limit: int) -> tuple[str, str] | None:
    """If the occupation-measure LP may pass `limit` variables: how many, and what would fit."""
    if (count := space.levels * _variables_per_level(space)) <= limit:
        return None
    size = f"up to {_shown(int(count))}"
    # A store must hold the reserve and a few messages to be worth studying.
    useful = space.reserve_levels + 3 * int(space.table.otp_bits.max()) // space.unit_bits + 1
    useful, longest = min(useful, space.levels), max(space.horizons)

    def levels_within(horizon: int) -> int:
        shorter = copy(space)
        shorter.horizons = [min(tau, horizon) for tau in space.horizons]
        return int(limit / _variables_per_level(shorter))

    horizon = bisect_left(range(1, longest + 1), True, key=lambda h: levels_within(h) < useful)
    if horizon == 0:
        return size, f"no deadline is short enough, so reduce the rest: {_factors(space)}"
    changes = []
    if horizon < longest:
        changes.append(f"no deadline_ms above {horizon * scenario.slot_ms:.12g}")
    if (levels := levels_within(horizon)) < space.levels:
        changes.append(f"keys.capacity_bits of {(levels - 1) * space.unit_bits}")
    return size, f"it would fit with {' and '.join(changes)}"


def _variables_per_level(space: StateSpace) -> float:
    """The pairs of a node and a plan, as if every node were reachable and every plan paid for."""
    service, admission = _plans(space)
    fresh = _outcomes(space)[-1] / space.sources[-1].phases
    return (service * fresh + admission) * space.phases


def _plans(space: StateSpace) -> tuple[float, float]:
    """How many the service stage and the admission stage list."""
    arrivals = space.sources[:-1]
    service = math.prod(_service_plans(space, c) for c in range(len(arrivals)))
    older = math.prod(space.older_codes)
    return service, older * math.prod(float((s.model.values + 1).sum()) for s in arrivals)


def _outcomes(space: StateSpace) -> list[int]:
    """The pairs of a phase and a value that each process can draw."""
    return [1 if s.clocked else int(np.count_nonzero(s.model.probs)) for s in space.sources]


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
