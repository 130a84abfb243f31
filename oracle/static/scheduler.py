"""The static randomized policy as a scheduler."""

from functools import lru_cache

import numpy as np

from lyapunov_qkd.engine.slot import Slot
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler, compiled
from oracle.solving.cache import SameProblem
from oracle.solving.draws import Seed, uniform
from oracle.static.knapsack import Knapsack, fill, read_plan, take_all
from oracle.static.solve import StaticBound, static_bound


@lru_cache(maxsize=8)
def _solved(problem: SameProblem, quotas: bool) -> StaticBound:
    return static_bound(problem.scenario, quotas=quotas)


@compiled
class StaticOracle(Scheduler):
    """The policy of `static_bound` as a scheduler, named ``static-oracle``.

    It admits a random plan that this slot's G pays for, and sends it in the next slot. While the
    store holds less than R + G, it plans with what the store holds above R. That ends once the
    store has reached R, provided that K_max >= R + max G.

    Parameters
    ----------
    quotas : bool, default True
        Whether the policy must meet the quotas in the long run. It refuses a scenario where it
        cannot.
    draw_seed : int, default 0
        Seeds its random choices, together with the arrivals and key seen so far.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from oracle import StaticOracle, static_bound
    >>> abs(lq.simulate("tiny", StaticOracle).cost - static_bound("tiny").cost) < 0.1
    True
    """

    name = "static-oracle"
    quotas: bool = True
    draw_seed: Seed = 0

    def setup(self, scenario: Scenario) -> None:
        bound = _solved(SameProblem(scenario), self.quotas)
        if (policy := bound.policy) is None:
            why = bound.conflict.explanation if bound.conflict else f"its LP ended {bound.status}"
            raise InputError(
                f"static-oracle has no policy for {scenario.name}: {why}. "
                "Lower a quota, or set its parameter quotas to false"
            )
        most, most_bits = policy.states.arrivals.max(axis=0), int(policy.states.supply_bits.max())
        if bound.sampled:  # leave room for states that the sample did not hold
            most = 2 * most + 10
            most_bits = scenario.keys.supply.peak(scenario.frame) or 2 * most_bits
        knapsack = Knapsack(scenario.table, most, most_bits)
        self.unit_bits, self.units, self.most = knapsack.unit_bits, knapsack.units, knapsack.most
        self.best, self.modes = knapsack.best, knapsack.modes
        self.worth, self.rule_ends = policy.worth, policy.weights.cumsum()
        self.counts, self.plan = np.zeros_like(most), np.zeros((2, len(most)), np.int64)
        self.random_state = np.array([self.draw_seed], np.uint64)

    def admit(self, slot: Slot) -> None:
        draw, rule = uniform(self.random_state, slot), 0
        while rule < len(self.rule_ends) - 1 and draw >= self.rule_ends[rule]:
            rule += 1
        bits = min(slot.fresh_bits, max(0, slot.store_bits - slot.reserve_bits))
        budget = min(bits // self.unit_bits, len(self.best) - 1)
        for c in range(len(self.counts)):
            self.counts[c] = min(slot.arrivals[c], self.most[c])
        if not take_all(self.worth[rule], self.units, self.counts, budget, self.plan):
            fill(self.worth[rule], self.units, self.counts, budget, self.best, self.modes)
            read_plan(self.units, self.counts, budget, self.modes, self.plan)
        for c in range(len(self.counts)):
            slot.refuse[c] = slot.arrivals[c] - self.plan[0, c] - self.plan[1, c]

    def send(self, slot: Slot) -> None:
        for c in range(len(self.counts)):
            slot.send_otp[c], slot.send_aes[c] = self.plan[0, c], self.plan[1, c]
