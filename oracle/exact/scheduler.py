"""The optimal policy of problem P as a scheduler."""

from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError, SolverError
from lyapunov_qkd.jit import inlined
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from oracle.exact.policy import OptimalPolicy, optimal_policy
from oracle.exact.size import MAX_STATES
from oracle.exact.solve import solve_mdp
from oracle.exact.stages import Counts, Mdp, places_of
from oracle.solving.cache import SameProblem
from oracle.solving.columns import OPTIMAL_GAP
from oracle.solving.draws import Seed, new_state, uniform
from oracle.states.numbering import StateSpace

_FOREIGN = (
    "exact-oracle met arrivals or key that the scenario's processes cannot give in that slot; "
    "run it on a whole trace drawn from the scenario that it was solved for"
)


@lru_cache(maxsize=4)
def _solved(problem: SameProblem, quotas: bool, max_states: int) -> tuple[Mdp, OptimalPolicy]:
    bound, mdp, mixture = solve_mdp(problem.scenario, OPTIMAL_GAP, None, max_states, quotas)
    if bound.conflict:
        raise InputError(
            f"exact-oracle has no policy for {problem.scenario.name}: "
            f"{bound.conflict.explanation}. Lower a quota, or set its parameter quotas to false"
        )
    if not mixture.feasible:
        raise SolverError(f"exact-oracle found no policy that meets the quotas ({bound.status})")
    return mdp, optimal_policy(mdp, mixture)


@inlined
def _find_signal(values: IntArray, phases: IntArray, value: int, phase: int) -> int:
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        if values[middle] < value or (values[middle] == value and phases[middle] < phase):
            low = middle + 1
        else:
            high = middle
    if values[low] != value or phases[low] != phase:
        raise InputError(_FOREIGN)
    return low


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

    def setup(self, scenario: Scenario) -> None:
        mdp, policy = _solved(SameProblem(scenario), self.quotas, self.max_states)
        space, service, admission = mdp.space, mdp.service, mdp.admission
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
        self.plan_otp, self.plan_aes, self.plan_drop = service.decision
        self.plan_post_code = service.moves.target
        self.arrival_codes = admission.signal_value
        self.arrival_phases = admission.moves.signal_phase
        self.admission_plans = policy.admission.plans
        self.admission_presence = policy.admission.presence
        self.plan_refuse, self.plan_queue = admission.decision[0], admission.moves.target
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
        for index in range(self.emitted.shape[1]):
            if self.emitted[source, index] == value:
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

    def plan_at(self, slot: Slot, row: int, plans: Counts, presence: FloatArray) -> int:
        """The plan for this store and a row of nodes, which is a signal and a queue code."""
        level = min(max(0, slot.store_bits - self.lowest_bits) // self.unit_bits, self.levels - 1)
        node, total = row * self.levels + level, 0.0
        plan = plans[len(self.regime_of) + self.regime, node]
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
        row = signal * self.queue_codes + self.queue_code
        plan = self.plan_at(slot, row, self.service_plans, self.service_presence)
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
        row = signal * self.post_codes + self.post_code
        plan = self.plan_at(slot, row, self.admission_plans, self.admission_presence)
        self.queue_code = self.plan_queue[plan]
        for c in range(len(slot.queue)):
            slot.refuse[c] = self.plan_refuse[plan, c]
