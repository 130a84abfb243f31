"""The optimal policy of problem P as a scheduler."""

from functools import lru_cache, reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field
from scipy import sparse

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from oracle.exact.policy import SolvedPolicy
from oracle.exact.size import MAX_STATES
from oracle.exact.solve import solve_mdp
from oracle.exact.stages import places_of
from oracle.solving.cache import SameProblem
from oracle.solving.columns import AES, OPTIMAL_GAP, OTP
from oracle.solving.draws import Seed, uniform

_RARE = 1e-9  # share of the slots; a policy of the mixture need not be good at so rare a node
_FOREIGN = (
    "exact-oracle met arrivals or key that the scenario's processes cannot give in that slot; "
    "run it on a whole trace drawn from the scenario that it was solved for. The scheduler of "
    "analysis.optimal_policy takes another supply"
)


@lru_cache(maxsize=4)
def _solved(problem: SameProblem, quotas: bool, max_states: int) -> SolvedPolicy:
    bound, mdp, mixture = solve_mdp(problem.scenario, OPTIMAL_GAP, None, max_states, quotas)
    if bound.conflict:
        raise InputError(
            f"exact-oracle has no policy for {problem.scenario.name}: "
            f"{bound.conflict.explanation}. Lower a quota, or set its parameter quotas to false"
        )
    if not mixture.feasible:
        raise SolverError(f"exact-oracle found no policy that meets the quotas ({bound.status})")
    return SolvedPolicy(problem.scenario, mdp, mixture)


def _all_but_the_supply(scenario: Scenario) -> dict[str, Any]:
    """What a policy's tables depend on."""
    traffic = scenario.model_dump(include={"classes", "slot_ms", "terminals"})
    return traffic | scenario.keys.model_dump(exclude={"supply", "initial_bits"})


@compiled
class ExactOracle(Scheduler):
    """The policy of `exact_bound` as a scheduler, named ``exact-oracle``.

    It attains J* in the long run. It knows the processes' laws, but not their future, and infers
    each Markov phase from the values seen. Where they leave doubt it acts on the likeliest phase.
    It is then a heuristic, which may cost more or miss a quota.

    Parameters
    ----------
    quotas : bool, default True
        Whether the policy must meet the quotas in the long run. It refuses a scenario where it
        cannot.
    max_states : int, default 6000000
        As in `exact_bound`.
    draw_seed : int, default 0
        Seeds its random choices, together with the arrivals and key seen so far.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from oracle import ExactOracle, exact_bound
    >>> abs(lq.simulate("tiny", ExactOracle).cost - exact_bound("tiny").cost) < 0.03
    True
    """

    name = "exact-oracle"
    quotas: bool = True
    max_states: Annotated[int, Field(ge=1)] = MAX_STATES
    draw_seed: Seed = 0
    _followed: SolvedPolicy | None = None

    def following(self, policy: SolvedPolicy) -> Self:
        """A copy that keeps to a policy which is already solved, under any supply."""
        scheduler = self.with_parameters()
        scheduler._followed = policy
        return scheduler

    def policy_for(self, scenario: Scenario) -> SolvedPolicy:
        """The tables that it follows in a `scenario`."""
        if self._followed is None:
            ready = self.resolved(scenario)
            return _solved(SameProblem(scenario), ready.quotas, ready.max_states)
        given, own = map(_all_but_the_supply, (scenario, self._followed.scenario))
        if other := [key for key in own if given[key] != own[key]]:
            raise InputError(
                f"this policy was solved for other {' and '.join(other)}. It can run under another "
                "supply, but for any other change it must be solved again"
            )
        return self._followed

    def setup(self, scenario: Scenario) -> None:
        policy = self.policy_for(scenario)
        space, service, admission = policy.mdp.space, policy.mdp.service, policy.mdp.admission
        self.any_supply = self._followed is not None
        self.own_supply = scenario.keys.supply == policy.scenario.keys.supply
        self.random_state = np.array([self.draw_seed], np.uint64)
        self.regime_of, self.regime, self.run_slots = policy.regime_of, 0, scenario.slots
        self.regime_ends = policy.regime_share.cumsum() * scenario.slots
        self.plans, self.presence, self.bias = policy.plans, policy.presence, policy.bias
        self.unit_bits, self.lowest_bits = space.unit_bits, space.lowest_bits
        self.levels, self.bases = space.levels, np.array(space.bases)
        self.arrival_places = np.array(places_of(space.bases))
        self.code, self.post_codes = 0, admission.moves.queues  # the queues, before a decision

        self.plan_otp, self.plan_aes = service.counts[OTP], service.counts[AES]
        self.plan_drop, self.plan_post_code = service.turned_away, service.moves.target
        self.menu_start, self.plan_cost = service.moves.menu_start, service.costs(policy.prices)
        self.plan_spent, self.plan_floor = service.moves.spent, service.moves.floor
        self.plan_refuse, self.plan_queue = admission.turned_away, admission.moves.target

        # Both stages' signals in one list, in the order of stage and clock.
        supply, arrivals = service.moves.signal_phase, admission.moves.signal_phase
        self.signal_phase, self.period = np.append(supply, arrivals), space.period
        self.signal_value = np.append(service.signal_value, admission.signal_value)
        sizes = np.repeat([service.moves.queues, self.post_codes], [len(supply), len(arrivals)])
        self.first_node = (sizes.cumsum() - sizes) * space.levels
        starts = (s.model.phase_shares if s.phases > 1 else np.ones(1) for s in space.sources)
        self.belief = reduce(np.multiply.outer, starts).flatten()
        self.posterior = np.zeros(len(self.belief))
        ticks = np.append(supply, arrivals + space.phases) // len(self.belief)
        self.first_signal = np.searchsorted(ticks, np.arange(2 * space.period + 1))
        chance = sparse.hstack([service.chance, admission.chance], "csc")
        self.chance, self.first_chance = chance.data, chance.indptr.astype(np.int64)
        self.chance_from = chance.indices.astype(np.int64) % len(self.belief)

    def likeliest_signal(self, tick: int, value: int) -> int:
        """One step of the forward filter of the phases. A new value counts as the nearest known."""
        first, end = self.first_signal[tick], self.first_signal[tick + 1]
        best, most, total = first, 0.0, 0.0
        for signal in range(first, end):
            if abs(self.signal_value[signal] - value) < abs(self.signal_value[best] - value):
                best = signal
        for signal in range(best, end):
            if self.signal_value[signal] == self.signal_value[best]:
                weight = 0.0  # 1e-100 keeps underflow from ruling a phase out for good
                for at in range(self.first_chance[signal], self.first_chance[signal + 1]):
                    weight += (self.belief[self.chance_from[at]] + 1e-100) * self.chance[at]
                self.posterior[self.signal_phase[signal] % len(self.belief)] = weight
                total += weight
                if weight > most:
                    best, most = signal, weight
        for phase in range(len(self.belief)):
            self.belief[phase], self.posterior[phase] = self.posterior[phase] / total, 0.0
        return int(best)

    def regime_at(self, t: int) -> int:
        """Each regime gets one stretch of the run, since a switch can take long with a large store.

        A longer trace goes through them back and forth.
        """
        t %= 2 * self.run_slots
        t, regime = min(t, 2 * self.run_slots - 1 - t), 0
        while regime < len(self.regime_ends) - 1 and t >= self.regime_ends[regime]:
            regime += 1
        return regime

    def level_of(self, bits: int) -> int:
        return min(max(0, bits - self.lowest_bits) // self.unit_bits, self.levels - 1)

    def cheapest_plan(self, slot: Slot, phase: int) -> int:
        """For fresh key that the tables lack: the least cost now, plus the bias of what is left."""
        best, least, level = 0, np.inf, self.level_of(slot.store_bits)
        for plan in range(self.menu_start[self.code], self.menu_start[self.code + 1]):
            left_bits = slot.budget_bits - self.plan_spent[plan] * self.unit_bits
            if left_bits >= 0 and level >= self.plan_floor[plan]:
                row = phase * self.post_codes + self.plan_post_code[plan]
                later = self.bias[row * self.levels + self.level_of(left_bits)]
                if self.plan_cost[plan] + later < least:
                    best, least = plan, self.plan_cost[plan] + later
        return best

    def plan_at(self, slot: Slot, signal: int) -> int:
        node = self.first_node[signal] + self.code * self.levels + self.level_of(slot.store_bits)
        plan = self.plans[len(self.regime_of) + self.regime if self.own_supply else -1, node]
        total = 0.0
        for policy in range(len(self.regime_of)):
            share = self.presence[policy, node]
            if share > (0 if self.own_supply else _RARE) and self.regime_of[policy] == self.regime:
                total += share
                if total == share or uniform(self.random_state, slot) * total < share:
                    plan = self.plans[policy, node]
        return int(plan)

    def send(self, slot: Slot) -> None:
        self.regime = self.regime_at(slot.t)
        signal = self.likeliest_signal(slot.t % self.period, slot.fresh_bits)
        if self.signal_value[signal] == slot.fresh_bits:
            plan = self.plan_at(slot, signal)
        elif self.any_supply:
            plan = self.cheapest_plan(slot, self.signal_phase[signal])
        else:
            raise InputError(_FOREIGN)
        self.code = self.plan_post_code[plan]
        for c in range(len(slot.queue)):
            slot.send_otp[c], slot.send_aes[c] = self.plan_otp[plan, c], self.plan_aes[plan, c]
            slot.drop[c] = self.plan_drop[plan, c]

    def admit(self, slot: Slot) -> None:
        value, known = 0, True
        for c in range(len(slot.queue)):
            value += slot.arrivals[c] * self.arrival_places[c]
            known &= slot.arrivals[c] < self.bases[c]
        signal = self.likeliest_signal(self.period + (slot.t + 1) % self.period, value)
        if not known or self.signal_value[signal] != value:
            raise InputError(_FOREIGN)
        plan = self.plan_at(slot, signal)
        self.code = self.plan_queue[plan]
        for c in range(len(slot.queue)):
            slot.refuse[c] = self.plan_refuse[plan, c]
