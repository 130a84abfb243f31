"""The optimal policy of problem P as a scheduler."""

from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from oracle.exact.policy import SolvedPolicy, solved_policy
from oracle.exact.size import MAX_STATES
from oracle.exact.solve import solve_mdp
from oracle.exact.stages import Counts, places_of
from oracle.solving.cache import SameProblem
from oracle.solving.columns import AES, OPTIMAL_GAP, OTP, cost_prices
from oracle.solving.draws import Seed, new_state, uniform
from oracle.states.numbering import StateSpace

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
    prices = cost_prices(mdp.space.table, mixture.best.multipliers)
    return solved_policy(problem.scenario, mdp, mixture, prices)


def _all_but_the_supply(scenario: Scenario) -> dict[str, Any]:
    """What a policy's tables depend on."""
    traffic = scenario.model_dump(include={"classes", "slot_ms", "terminals"})
    return traffic | scenario.keys.model_dump(exclude={"supply", "initial_bits"})


@inlined
def _find_signal(values: IntArray, phases: IntArray, value: int, phase: int) -> int:
    """-1 if there is none."""
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        if values[middle] < value or (values[middle] == value and phases[middle] < phase):
            low = middle + 1
        else:
            high = middle
    return low if values[low] == value and phases[low] == phase else -1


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
    max_states : int, default 500000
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
        self.random_state = new_state(self.draw_seed)
        self.regime_of, self.regime, self.run_slots = policy.regime_of, 0, scenario.slots
        self.regime_ends = policy.regime_share.cumsum() * scenario.slots

        self.unit_bits, self.lowest_bits = space.unit_bits, space.lowest_bits
        self.levels, self.bases = space.levels, np.array(space.bases)
        self.queue_codes, self.post_codes = service.moves.queues, admission.moves.queues
        self.queue_code = self.post_code = 0
        self.arrival_places = np.array(places_of(space.bases))

        self.supply_values, self.supply_phases = service.signal_value, service.moves.signal_phase
        self.service_plans, self.service_presence = policy.service.plans, policy.service.presence
        self.plan_otp, self.plan_aes = service.counts[OTP], service.counts[AES]
        self.plan_drop, self.plan_post_code = service.turned_away, service.moves.target
        self.menu_start, self.bias = service.moves.menu_start, policy.bias
        self.plan_bits = service.moves.spent * space.unit_bits
        self.plan_noncritical_bits = service.moves.noncritical_spent * space.unit_bits
        self.plan_cost = service.costs(policy.prices)
        self.arrival_codes = admission.signal_value
        self.arrival_phases = admission.moves.signal_phase
        self.admission_plans = policy.admission.plans
        self.admission_presence = policy.admission.presence
        self.plan_refuse, self.plan_queue = admission.turned_away, admission.moves.target
        self._set_up_filters(space)

    def _set_up_filters(self, space: StateSpace) -> None:
        sizes = [source.phases for source in space.sources]
        self.period, self.phases_per_tick = space.period, space.phases // space.period
        self.phase_counts, self.phase_places = np.array(sizes), np.array(places_of(sizes))
        self.likeliest = np.zeros(len(sizes), np.int64)
        chains = {i: s.model for i, s in enumerate(space.sources) if s.phases > 1}
        widest = max((len(model.values) for model in chains.values()), default=1)
        self.belief, self.posterior = np.zeros((len(sizes), max(sizes))), np.zeros(max(sizes))
        self.transitions = np.zeros((len(sizes), max(sizes), max(sizes)))
        self.emitted = np.full((len(sizes), widest), -1)
        self.emission = np.zeros((len(sizes), max(sizes), widest))
        for i, model in chains.items():
            phases, values = model.probs.shape
            self.belief[i, :phases] = model.phase_shares
            self.transitions[i, :phases, :phases] = model.transitions
            self.emitted[i, :values] = model.values
            self.emission[i, :phases, :values] = model.probs

    def observe(self, source: int, value: int) -> None:
        """One step of the forward filter of a hidden Markov model."""
        phases, total = self.phase_counts[source], 0.0
        if phases == 1:
            return
        values, index = self.emitted[source], 0
        for other in range(len(values)):  # a value of another supply counts as the nearest known
            if values[other] >= 0 and abs(values[other] - value) < abs(values[index] - value):
                index = other
        for phase in range(phases):
            prior = 1e-100  # no phase is ruled out for good by underflow
            for old in range(phases):
                prior += self.belief[source, old] * self.transitions[source, old, phase]
            self.posterior[phase] = prior * self.emission[source, phase, index]
            total += self.posterior[phase]
        if total == 0:
            raise InputError(_FOREIGN)
        best = 0
        for phase in range(phases):
            self.belief[source, phase] = self.posterior[phase] / total
            best = phase if self.posterior[phase] > self.posterior[best] else best
        self.likeliest[source] = best

    def phase_at(self, t: int) -> int:
        phase = t % self.period * self.phases_per_tick
        for source in range(len(self.likeliest)):
            phase += self.likeliest[source] * self.phase_places[source]
        return phase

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
        best, least = 0, np.inf
        for plan in range(self.menu_start[self.queue_code], self.menu_start[self.queue_code + 1]):
            left_bits = slot.budget_bits - self.plan_bits[plan]
            if left_bits >= 0 and self.plan_noncritical_bits[plan] <= slot.noncritical_budget_bits:
                row = phase * self.post_codes + self.plan_post_code[plan]
                later = self.bias[row * self.levels + self.level_of(left_bits)]
                cost = self.plan_cost[plan] + later
                if cost < least:
                    best, least = plan, cost
        return best

    def plan_at(self, slot: Slot, row: int, plans: Counts, presence: FloatArray) -> int:
        """The plan for this store and a row of nodes, which is a signal and a queue code."""
        node, total = row * self.levels + self.level_of(slot.store_bits), 0.0
        plan = plans[len(self.regime_of) + self.regime if self.own_supply else -1, node]
        for policy in range(len(self.regime_of)):
            share = presence[policy, node]
            if share > 0 and self.regime_of[policy] == self.regime:
                total += share
                if total == share or uniform(self.random_state, slot) * total < share:
                    plan = plans[policy, node]
        return int(plan)

    def send(self, slot: Slot) -> None:
        self.regime = self.regime_at(slot.t)
        self.observe(len(slot.queue), slot.fresh_bits)
        phase = self.phase_at(slot.t)
        signal = _find_signal(self.supply_values, self.supply_phases, slot.fresh_bits, phase)
        if signal >= 0:
            row = signal * self.queue_codes + self.queue_code
            plan = self.plan_at(slot, row, self.service_plans, self.service_presence)
        elif self.any_supply:
            plan = self.cheapest_plan(slot, phase)
        else:
            raise InputError(_FOREIGN)
        self.post_code = self.plan_post_code[plan]
        for c in range(len(slot.queue)):
            slot.send_otp[c], slot.send_aes[c] = self.plan_otp[plan, c], self.plan_aes[plan, c]
            slot.drop[c] = self.plan_drop[plan, c]

    def admit(self, slot: Slot) -> None:
        code = 0
        for c in range(len(slot.queue)):
            if slot.arrivals[c] >= self.bases[c]:
                raise InputError(_FOREIGN)
            self.observe(c, slot.arrivals[c])
            code += slot.arrivals[c] * self.arrival_places[c]
        phase = self.phase_at(slot.t + 1)
        signal = _find_signal(self.arrival_codes, self.arrival_phases, code, phase)
        if signal < 0:
            raise InputError(_FOREIGN)
        row = signal * self.post_codes + self.post_code
        plan = self.plan_at(slot, row, self.admission_plans, self.admission_presence)
        self.queue_code = self.plan_queue[plan]
        for c in range(len(slot.queue)):
            slot.refuse[c] = self.plan_refuse[plan, c]
