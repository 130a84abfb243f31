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
    reserve: int
    signal_phase: IntArray
    signal_fresh: IntArray
    signal_menu: IntArray  # a node's menu is this plus its queue code
    menu_start: IntArray  # a menu is a range of plans, of which the first spends nothing
    target: IntArray  # by plan, as are the next two
    spent: IntArray
    noncritical_spent: IntArray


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
        return sparse.kron(self.chance, same, format="csr")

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

    def targets(self, nodes: IntArray, plans: Counts | IntArray) -> IntArray:
        moves = self.moves
        signal, _, level = np.unravel_index(nodes, self.node_shape)
        kept = np.minimum(level + moves.signal_fresh[signal] - moves.spent[plans], moves.levels - 1)
        queues = moves.signal_phase[signal] * moves.next_queues + moves.target[plans]
        return np.asarray(queues * moves.levels + kept)

    def transitions(self, plans: Counts) -> sparse.csr_array:
        """The stage as a stochastic matrix, with one plan for each node."""
        draws, targets = self.draws, _all_targets(self.moves, plans.reshape(self.node_shape))
        csr = draws.data.copy(), targets[draws.indices], draws.indptr.copy()
        return sparse.csr_array(csr, shape=(draws.shape[0], self.outcomes))

    def legal_pairs(self, nodes: IntArray) -> tuple[IntArray, IntArray]:
        """Every (node, plan) that the key budgets allow."""
        moves = self.moves
        signal, queues, level = np.unravel_index(nodes, self.node_shape)
        menus = moves.signal_menu[signal] + queues
        row, offset = expand(np.diff(moves.menu_start)[menus])
        plans = moves.menu_start[menus][row] + offset
        legal = moves.spent[plans] <= (level + moves.signal_fresh[signal])[row]
        legal &= moves.noncritical_spent[plans] <= np.maximum(0, level - moves.reserve)[row]
        return nodes[row[legal]], plans[legal]


@kernel
def _lowest_level(moves: Moves, signal: int, plan: int) -> int:
    """The least store that pays for a plan."""
    noncritical = moves.noncritical_spent[plan]
    above_reserve = noncritical + moves.reserve if noncritical else 0
    return int(max(above_reserve, moves.spent[plan] - moves.signal_fresh[signal]))


@kernel
def _choose(
    moves: Moves, after: FloatArray, costs: FloatArray, plans: Counts, best: FloatArray, tie: float
) -> None:
    levels, leader = moves.levels, np.empty(moves.levels, np.int32)
    for signal in range(len(best)):
        first_row, fresh = (
            moves.signal_phase[signal] * moves.next_queues,
            moves.signal_fresh[signal],
        )
        for queues in range(moves.queues):
            menu = moves.signal_menu[signal] + queues
            least, current = best[signal, queues], plans[signal, queues]
            least[:] = np.inf
            for plan in range(moves.menu_start[menu], moves.menu_start[menu + 1]):
                start, change = (first_row + moves.target[plan]) * levels, fresh - moves.spent[plan]
                lowest, cost = _lowest_level(moves, signal, plan), costs[plan]
                spills = max(lowest, min(levels, levels - change))
                then = after[start + lowest + change : start + spills + change]
                own_least, own_leader = least[lowest:spills], leader[lowest:spills]
                for at in range(spills - lowest):  # without a branch, it becomes vector code
                    value = cost + then[at]
                    own_leader[at] = plan if value < own_least[at] else own_leader[at]
                    own_least[at] = min(value, own_least[at])
                when_full = cost + after[start + levels - 1]
                for level in range(spills, levels):
                    if when_full < least[level]:
                        least[level], leader[level] = when_full, plan
            for level in range(levels):
                old = current[level]
                if old != leader[level]:
                    kept = min(level + fresh - moves.spent[old], levels - 1)
                    held = costs[old] + after[(first_row + moves.target[old]) * levels + kept]
                    if least[level] < held - tie - 1e-15 * abs(held):
                        current[level] = leader[level]


@kernel
def _all_targets(moves: Moves, plans: Counts) -> IntArray:
    targets = np.empty(plans.shape, np.int64)
    for signal, queues, level in np.ndindex(plans.shape):
        plan = plans[signal, queues, level]
        row = moves.signal_phase[signal] * moves.next_queues + moves.target[plan]
        kept = min(level + moves.signal_fresh[signal] - moves.spent[plan], moves.levels - 1)
        targets[signal, queues, level] = row * moves.levels + kept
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
                    row = moves.signal_phase[signal] * moves.next_queues + moves.target[plan]
                    kept = level + moves.signal_fresh[signal] - moves.spent[plan]
                    target = row * moves.levels + min(kept, moves.levels - 1)
                    if not seen[target]:
                        seen[target] = True
                        found.append(target)
    return np.array(found, dtype=np.int64)


class Mdp:
    """Both stages, and the `states` and `post_states` reachable from "queues empty, store full"."""

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.service, self.admission = _service_stage(space), _admission_stage(space)
        stages = self.service, self.admission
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
    """The chance of each signal, and each signal's phase and value."""
    reached = {value: np.unique(step.indices) for value, step in steps.items()}
    chance = sparse.hstack([steps[value][:, phases] for value, phases in reached.items()], "csr")
    values = np.repeat(list(reached), [len(phases) for phases in reached.values()])
    return chance, np.concatenate(list(reached.values())).astype(np.int64), values


def _service_stage(space: StateSpace) -> Stage:
    table, codes, older = space.table, space.queue_codes, space.older_codes
    by_class = [
        _class_service(base, tau, bool(aes))
        for base, tau, aes in zip(space.bases, space.horizons, table.aes_bits, strict=True)
    ]
    menu, target, (otp, aes, dropped, lost, waiting) = _joint(by_class, places_of(codes), older)
    spent = (otp * table.otp_bits + aes * table.aes_bits) // space.unit_bits
    chance, phase, bits = _signals(space.supply_steps)
    moves = Moves(
        *(math.prod(codes), math.prod(older), space.levels, space.reserve_levels),
        *(phase, bits // space.unit_bits, np.zeros_like(phase)),
        np.searchsorted(menu, np.arange(math.prod(codes) + 1)),
        *(target, spent.sum(axis=1), spent @ ~table.critical),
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
        *(post_codes, queues, space.levels, 0),
        *(phase, np.zeros_like(phase), code * post_codes),
        np.searchsorted(menu, np.arange(queues + 1)),
        *(target, nothing, nothing),
    )
    return Stage(moves, chance, code, {DISCARDED: refused}, refused)
