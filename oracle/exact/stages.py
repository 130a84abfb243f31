"""One slot of problem P as two stages, each a draw of chance and then a decision.

    state --G(t)--> send and drop --> post-decision state --A(t)--> admit --> state

A *post-decision state* (`post_states`) is a state without its age-1 messages. A *signal* is what
chance shows: the next phase and the value. A *node* (signal, queues, key level) is where a decision
is made. Its *plans* depend on the queues and the arrivals alone, so they are listed once and not
once per key level.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray
from scipy import sparse

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.jit import kernel
from oracle.solving.columns import AES, DISCARDED, OTP, WAITING
from oracle.states.numbering import StateSpace, expand

Counts = NDArray[np.int32]


class Moves(NamedTuple):
    """A stage's structure, as the kernels need it. Key is counted in levels."""

    queues: int  # joint queue codes before the decision
    next_queues: int  # and after it
    levels: int
    signal_phase: IntArray
    signal_fresh: IntArray
    signal_menu: IntArray  # a node's menu is this plus its queue code
    menu_start: IntArray  # a menu is a range of plans, of which the first spends nothing
    target: IntArray  # by plan, as are the next two
    spent: IntArray
    floor: IntArray  # the least store that the non-critical limit asks for


@dataclass(frozen=True, eq=False)
class Stage:
    """The counts are by plan and class."""

    moves: Moves
    chance: sparse.csr_array  # phase to signal
    signal_value: IntArray  # G in bits, or the code of A
    counts: Mapping[int, Counts]  # what a plan adds to each of the `RATES`
    turned_away: Counts  # dropped or refused; the other discards expire

    def costs(self, prices: FloatArray) -> FloatArray:
        """By plan, for prices by rate and class."""
        return np.asarray(sum(counts @ prices[rate] for rate, counts in self.counts.items()))

    @property
    def node_shape(self) -> tuple[int, int, int]:
        return len(self.signal_value), self.moves.queues, self.moves.levels

    @cached_property
    def draws(self) -> sparse.csr_array:
        """The probability of each node, from each state or post-decision state."""
        same = sparse.eye_array(self.moves.queues * self.moves.levels)
        draws = sparse.kron(self.chance, same, format="csr")
        draws.indices, draws.indptr = sparse.safely_cast_index_arrays(draws)
        return draws

    @property
    def outcomes(self) -> int:
        return int(self.chance.shape[0] * self.moves.next_queues * self.moves.levels)

    def idle_plans(self) -> Counts:
        menus = self.moves.signal_menu[:, None] + np.arange(self.moves.queues)
        return np.repeat(self.moves.menu_start[menus].ravel(), self.moves.levels).astype(np.int32)

    def backup(self, after: FloatArray, costs: FloatArray, plans: Counts, tie: float) -> FloatArray:
        """The least expected cost from before the draw. Improves `plans` by more than `tie`."""
        best = np.empty(self.node_shape)
        _choose(self.moves, after, costs, plans.reshape(best.shape), best, tie)
        return np.asarray(self.chance @ best.reshape(len(best), -1)).ravel()

    def under(self, plans: Counts) -> tuple[sparse.csr_array, sparse.csr_array]:
        """With one plan for each node: the probability of each plan, and of each outcome."""
        draws, targets = self.draws, _all_targets(self.moves, plans.reshape(self.node_shape))
        rows, listed, nodes = draws.shape[0], len(self.turned_away), draws.indices.astype(np.intp)
        return (
            sparse.csr_array((draws.data, plans[nodes], draws.indptr), (rows, listed)),
            sparse.csr_array((draws.data, targets[nodes], draws.indptr), (rows, self.outcomes)),
        )

    def choices(self, nodes: IntArray) -> tuple[IntArray, IntArray, IntArray]:
        """Every choice that the key budgets allow: its place in `nodes`, plan and outcome."""
        moves, (signal, queues, level) = self.moves, np.unravel_index(nodes, self.node_shape)
        menus = moves.signal_menu[signal] + queues
        at, offset = expand(np.diff(moves.menu_start)[menus])
        plans, signal, level = moves.menu_start[menus][at] + offset, signal[at], level[at]
        legal = level >= _lowest_level(moves, signal, plans)
        return at[legal], plans[legal], _outcome(moves, signal, plans, level)[legal]


@register_jitable(_nrt=False, forceinline=True)  # type: ignore[untyped-decorator]
def _lowest_level(moves: Moves, signal: Any, plan: Any) -> Any:
    """The least store that pays for a plan."""
    return np.maximum(moves.floor[plan], moves.spent[plan] - moves.signal_fresh[signal])


@register_jitable(_nrt=False, forceinline=True)  # type: ignore[untyped-decorator]
def _outcome(moves: Moves, signal: Any, plan: Any, level: Any) -> Any:
    kept = np.minimum(level + moves.signal_fresh[signal] - moves.spent[plan], moves.levels - 1)
    queues = moves.signal_phase[signal] * moves.next_queues + moves.target[plan]
    return queues * moves.levels + kept


@kernel
def _choose(
    moves: Moves, after: FloatArray, costs: FloatArray, plans: Counts, best: FloatArray, tie: float
) -> None:
    levels, leader = moves.levels, np.empty(moves.levels, np.int32)
    for signal, queues in np.ndindex(best.shape[:2]):
        menu = moves.signal_menu[signal] + queues
        least, current = best[signal, queues], plans[signal, queues]
        least[:] = np.inf
        for plan in range(moves.menu_start[menu], moves.menu_start[menu + 1]):
            lowest = _lowest_level(moves, signal, plan)
            if lowest >= levels:
                continue
            cost, start = costs[plan], _outcome(moves, signal, plan, lowest)
            end = _outcome(moves, signal, plan, levels - 1)  # from there on the store is full
            then, own_least, own_leader = after[start:end], least[lowest:], leader[lowest:]
            for at in range(end - start):  # without a branch, it becomes vector code
                value = cost + then[at]
                own_leader[at] = plan if value < own_least[at] else own_leader[at]
                own_least[at] = min(value, own_least[at])
            for level in range(lowest + end - start, levels):
                if cost + after[end] < least[level]:
                    least[level], leader[level] = cost + after[end], plan
        for level in range(levels):
            old = current[level]
            if old != leader[level]:
                held = costs[old] + after[_outcome(moves, signal, old, level)]
                if least[level] < held - tie - 1e-15 * abs(held):
                    current[level] = leader[level]


@kernel
def _all_targets(moves: Moves, plans: Counts) -> Counts:
    targets = np.empty_like(plans)
    for signal, queues in np.ndindex(plans.shape[:2]):
        for level, plan in enumerate(plans[signal, queues]):
            targets[signal, queues, level] = _outcome(moves, signal, plan, level)
    return targets.ravel()


@kernel
def _spread(
    moves: Moves, starts: IntArray, signals: IntArray, frontier: IntArray, seen: BoolArray
) -> IntArray:
    """Mark and return what one stage leads to from `frontier` and was not `seen`."""
    found = []
    for origin in frontier:
        code, level = divmod(origin, moves.levels)
        phase, queues = divmod(code, moves.queues)
        for signal in signals[starts[phase] : starts[phase + 1]]:
            menu = moves.signal_menu[signal] + queues
            for plan in range(moves.menu_start[menu], moves.menu_start[menu + 1]):
                if level >= _lowest_level(moves, signal, plan):
                    target = _outcome(moves, signal, plan, level)
                    if not seen[target]:
                        seen[target] = True
                        found.append(target)
    return np.array(found, dtype=np.int64)


class Mdp:
    """Both stages, and the `states` and `post_states` reachable from "queues empty, store full"."""

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.stages = stages = _service_stage(space), _admission_stage(space)
        self.service, self.admission = stages
        seen = [np.zeros(stage.outcomes, np.bool_) for stage in stages]
        graphs = [(s.chance.indptr.astype(int), s.chance.indices.astype(int)) for s in stages]
        frontier = np.array([space.levels - 1])
        while len(frontier):
            for stage, graph, marks in zip(stages, graphs, seen, strict=True):
                frontier = _spread(stage.moves, *graph, frontier, marks)
        self.post_states, self.states = np.flatnonzero(seen[0]), np.flatnonzero(seen[1])


class _ClassPlans(NamedTuple):
    """One class's plans, sorted by the menu that they are on."""

    menu: IntArray
    target: IntArray
    counts: tuple[IntArray, ...]


def _class_service(base: int, tau: int, has_aes: bool) -> _ClassPlans:
    codes = np.arange(base**tau)
    waiting = sum((codes // base**age % base for age in range(tau)), np.zeros_like(codes))
    expiring = codes // base ** (tau - 1)
    code, sent = expand(waiting + 1)
    row, aes = expand(sent + 1 if has_aes else np.ones_like(sent))
    code, sent = code[row], sent[row]
    # Dropping a message in its last slot is the same as letting it expire.
    row, kept = expand(waiting[code] - np.maximum(sent, expiring[code]) + 1)
    code, sent, aes = code[row], sent[row], aes[row]
    target, left = np.zeros_like(code), kept.copy()
    for age in range(tau - 1):
        staying = np.minimum(left, code // base**age % base)
        target += staying * base**age
        left -= staying
    lost = waiting[code] - sent - kept
    dropped = np.where(lost > np.maximum(0, expiring[code] - sent), lost, 0)
    return _ClassPlans(code, target, (sent - aes, aes, dropped, lost, waiting[code]))


def _joint(
    by_class: Sequence[_ClassPlans], menu_places: Sequence[int], target_sizes: Sequence[int]
) -> tuple[IntArray, IntArray, list[Counts]]:
    """Every combination of the classes' plans: its menu, its target and its counts by class."""
    picks = np.indices([len(plans.menu) for plans in by_class], np.int32).reshape(len(by_class), -1)
    menu = np.sum([p.menu[i] * n for p, i, n in zip(by_class, picks, menu_places, strict=True)], 0)
    order = np.argsort(menu, kind="stable")
    chosen = list(zip(by_class, picks[:, order], strict=True))
    target = np.ravel_multi_index([plans.target[i] for plans, i in chosen], target_sizes)
    counts = [
        np.column_stack([plans.counts[k].astype(np.int32)[i] for plans, i in chosen])
        for k in range(len(by_class[0].counts))
    ]
    return menu[order], np.asarray(target), counts


def places_of(sizes: Sequence[int]) -> list[int]:
    """What each digit of a mixed-radix number is worth; the last counts ones."""
    return [math.prod(sizes[i + 1 :]) for i in range(len(sizes))]


def _signals(steps: dict[Any, sparse.csr_array]) -> tuple[sparse.csr_array, IntArray, IntArray]:
    """The chance of each signal, and each signal's phase and value. They are sorted by phase."""
    reached = {value: np.unique(step.indices) for value, step in steps.items()}
    chance = sparse.hstack([steps[value][:, phases] for value, phases in reached.items()], "csr")
    values = np.repeat(list(reached), [len(phases) for phases in reached.values()])
    order = np.argsort(phase := np.concatenate(list(reached.values())), kind="stable")
    return chance[:, order], phase[order].astype(np.int64), values[order]


def _service_stage(space: StateSpace) -> Stage:
    table, codes, older = space.table, space.queue_codes, space.older_codes
    by_class = [
        _class_service(base, tau, bool(aes))
        for base, tau, aes in zip(space.bases, space.horizons, table.aes_bits, strict=True)
    ]
    menu, target, (otp, aes, dropped, lost, waiting) = _joint(by_class, places_of(codes), older)
    spent = (otp * table.otp_bits + aes * table.aes_bits) // space.unit_bits
    noncritical = spent @ ~table.critical
    chance, phase, bits = _signals(space.supply_steps)
    moves = Moves(
        *(math.prod(codes), math.prod(older), space.levels),
        *(phase, bits // space.unit_bits, np.zeros_like(phase)),
        np.searchsorted(menu, np.arange(math.prod(codes) + 1)),
        *(target, spent.sum(axis=1), (noncritical + space.reserve_levels) * (noncritical > 0)),
    )
    counts = {OTP: otp, AES: aes, DISCARDED: lost, WAITING: waiting}
    return Stage(moves, chance, bits, counts, dropped)


def _admission_stage(space: StateSpace) -> Stage:
    older, by_class = space.older_codes, []
    post_codes, arrival_places = math.prod(older), places_of(space.bases)
    for c, place in enumerate(places_of(older)):
        values = space.sources[c].model.values
        row, admitted = (np.tile(index, older[c]) for index in expand(values + 1))
        post_code, arrived = np.repeat(np.arange(older[c]), len(row) // older[c]), values[row]
        menu = arrived * arrival_places[c] * post_codes + post_code * place
        by_class.append(
            _ClassPlans(menu, post_code * space.bases[c] + admitted, (arrived - admitted,))
        )
    menu, target, (refused,) = _joint(by_class, [1] * len(by_class), space.queue_codes)
    steps = {int(np.dot(a, arrival_places)): step for a, step in space.arrival_steps.items()}
    chance, phase, code = _signals(steps)
    nothing, queues = np.zeros_like(target), math.prod(space.queue_codes)
    moves = Moves(
        *(post_codes, queues, space.levels),
        *(phase, np.zeros_like(phase), code * post_codes),
        np.searchsorted(menu, np.arange(queues + 1)),
        *(target, nothing, nothing),
    )
    return Stage(moves, chance, code, {DISCARDED: refused}, refused)
