"""Problem P on (phase, K), with messages that are divisible and do not wait.

Its best policy is a threshold rule: in each phase, a use of key is taken while the store is above a
level. Policy iteration finds that rule for given multipliers y of the quotas, and cutting planes
find the y at which the priced cost is greatest. The planner acts on the solution. The causal bound
takes its penalty from it, and is valid however rough it is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression, linprog
from scipy.sparse.linalg import splu

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.schedulers.store.bellman import Equation, sweep
from lyapunov_qkd.schedulers.store.phases import Phases
from lyapunov_qkd.schedulers.store.traffic import StepTraffic
from lyapunov_qkd.schedulers.store.uses import Uses, multiplier_range, top_multipliers

_CELLS, _NETWORK_CELLS, _MOST_DENSE_STATES = 96, 48, 1000
_LONGEST_LIFETIME_SLOTS = 10**9
_LEAST_HORIZON_SLOTS = 1e6  # a faint discount: where keeping a bit gains nothing, spend it
_LOADS, _FEW_LOADS, _MANY_PHASES = 27, 9, 8  # outcomes of a step's traffic
_PASSES, _MOST_POLICIES, _MOST_CUTS = 4, 25, 40
_TOLERANCE = 2e-4  # of the cost
_SETTLED = 1e-6  # of a price
_NO_EXCESS = 1e-7  # of the arrivals


@dataclass(frozen=True, eq=False)
class StoreSolution:
    """A threshold rule and its long run. Means are per slot."""

    multipliers: FloatArray  # [class]: the y that it was made for
    cost: float
    excess: FloatArray  # [class]: discards less the quota's allowance
    excess_variance: FloatArray  # [class]: the variance of the total excess grows by this a slot
    cost_to_go: FloatArray  # [phase, edge]: of the priced cost, after a step; up to a constant
    last_phase_cost: float  # the priced cost while in the last phase
    meets_quotas: bool = True  # False if no mixture of the rules that were tried does

    @property
    def priced_cost(self) -> float:
        return self.cost + float(self.multipliers @ self.excess)


@dataclass(frozen=True, eq=False)
class StoreModel:
    """One store with its supply and its traffic. `equation` holds the latest solution's prices."""

    table: ClassTable
    rates: FloatArray  # [class]: messages a slot
    phases: Phases
    equation: Equation

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        phases: Phases,
        believed: Scenario,
        rates: FloatArray,
        link: int,
        dependent: FloatArray,
        top_bits: float = math.inf,
    ) -> "StoreModel":
        """The costs and a store of `scenario`, with the traffic of `believed` at these rates.

        `dependent` is the link's part of `Shares.dependent`. Key above `top_bits` counts as free.
        """
        table, keys, count = scenario.table, scenario.stores[link], len(phases.pace)
        own_rates = rates * dependent.reshape(len(dependent), -1, 2).any(axis=2)
        most = _LOADS if count < _MANY_PHASES else _FEW_LOADS
        steps = [
            StepTraffic.of(believed, own_rates[pace], step, most)
            for pace, step in enumerate(phases.step_slots.tolist())
        ]
        load = np.zeros((len(steps), max(len(step.chances) for step in steps), len(table)))
        load_chances = np.zeros(load.shape[:2])
        for pace, step in enumerate(steps):
            own = slice(len(step.chances))
            load[pace, own], load_chances[pace, own] = step.load, step.chances
        cells = _NETWORK_CELLS if scenario.is_network else _CELLS
        if phases.chances.shape[1] == count and not scenario.is_network:  # all phases are linked
            cells = min(cells, _MOST_DENSE_STATES // count)
        full_bits = np.full(count, max(1, min(keys.capacity_bits, top_bits)), np.float64)
        if keys.lifetime_s and phases.chances.any():
            lifetime_slots = min(scenario.lifetime_of(keys), _LONGEST_LIFETIME_SLOTS)
            full_bits = phases.recent_bits(lifetime_slots).clip(1, full_bits)
        top_bits = full_bits.max() if top_bits < math.inf else max(1, keys.capacity_bits)
        edges, reserve_cells = _cut(top_bits, min(top_bits, keys.reserve_bits), cells)
        emptying_slots = edges[-1] / (float(rates @ table.otp_bits) or 1.0)
        uses = Uses.of(table)
        equation = Equation(
            **phases._asdict(),
            load=load,
            load_chances=load_chances,
            dependent=dependent.copy(),
            is_critical=table.critical.copy(),
            use_bits=uses.bits,
            use_worth=uses.worth,
            use_order=np.arange(len(uses.bits)),
            edges=edges,
            reserve_cells=reserve_cells,
            full_bits=full_bits,
            horizon_slots=float(max(_LEAST_HORIZON_SLOTS, 10 * emptying_slots)),
            prices=np.zeros((count, cells)),
            entry_prices=np.zeros((count, cells)),
            merged_bits=np.zeros(cells + len(uses.bits) + 1),
            merged_prices=np.zeros(cells + len(uses.bits) + 1),
        )
        return cls(table, rates, phases, equation)

    @property
    def can_be_short(self) -> bool:
        """Whether some step may bring less key than its messages want."""
        equation = self.equation
        shares = equation.dependent.reshape(len(equation.dependent), -1, 2).max(axis=2)
        most_bits = (equation.load * shares[: len(equation.load), None]) @ self.table.otp_bits
        return bool((most_bits.max(axis=1)[equation.pace, None] > equation.inflow_bits).any())

    def with_quotas(self, least: FloatArray) -> StoreSolution:
        """The solution at the quotas' true prices, or at the highest if they cannot be met.

        No price goes below `least`, which is what the rest of a network asks.
        """
        unit, top = multiplier_range(self.table)[0], top_multipliers(self.table)
        best = self.solved(least)
        tried, least, slack = [best], best.multipliers, _NO_EXCESS * self.rates
        if (best.excess <= slack).all():
            return best
        # Each rule is a plane over y, and the priced cost is below them all. Try their peak.
        for _ in range(_MOST_CUTS):
            scale = abs(best.priced_cost) or 1.0
            reach = np.minimum(top, 3 * (best.multipliers + unit))
            planes = [[1.0, *((slack - each.excess) * unit / scale)] for each in tried]
            peak = linprog(
                -np.eye(len(unit) + 1)[0],
                planes,
                [each.cost / scale for each in tried],
                bounds=[(None, None), *zip(least / unit, reach / unit, strict=True)],
            )
            if not peak.success or -peak.fun - best.priced_cost / scale <= _TOLERANCE:
                break
            tried.append(self.solved((peak.x[1:] * unit).clip(least, top)))
            best = max(tried, key=lambda each: each.priced_cost)
        best = best if best is tried[-1] else self.solved(best.multipliers)
        short = (best.multipliers >= 0.99 * top) & (best.excess > slack)
        return replace(best, meets_quotas=not short.any())

    def solved(self, multipliers: FloatArray | None = None) -> StoreSolution:
        """Policy iteration, from the prices that the last call left."""
        equation, table = self.equation, self.table
        multipliers = np.zeros(len(table)) if multipliers is None else multipliers
        uses = Uses.of(table.priced(multipliers))
        equation.use_bits[:], equation.use_worth[:] = uses
        equation.use_order[:] = np.argsort(-uses.worth, kind="stable")
        ranking = uses.ranking[equation.dependent[:, uses.ranking].any(axis=0)]
        widths, before, floors_before = np.diff(equation.edges), math.inf, None
        for _ in range(_MOST_POLICIES):
            sweep(equation, _PASSES - 1)
            first_prices = equation.prices[0].copy()
            sweep(equation, 1)
            floors = self._floors(ranking)
            if floors_before is not None and np.array_equal(floors, floors_before):
                break
            solution, entry_cost = self._evaluated(multipliers, uses, ranking, floors)
            if np.allclose(first_prices, equation.prices[0], _SETTLED, 0):  # by the sweeps alone
                break
            # A rule that is not yet the best has a value that is not concave; take its envelope.
            for phase, prices in enumerate(-np.diff(entry_cost) / widths):
                fit = isotonic_regression(prices, weights=widths, increasing=False)
                equation.entry_prices[phase] = fit.x.clip(min=0)
            if abs(before - solution.priced_cost) <= _TOLERANCE / 10 * abs(solution.priced_cost):
                break
            before, floors_before = solution.priced_cost, floors
        return solution

    def _floors(self, ranking: IntArray) -> FloatArray:
        """By [phase, place in the ranking], the key that a use must leave in the store."""
        equation = self.equation
        cells = (equation.prices[:, :, None] > equation.use_worth[ranking] * (1 + 1e-9)).sum(axis=1)
        reserved = np.where(self.table.critical[ranking // 2], 0, equation.reserve_cells)
        floors: FloatArray = equation.edges[np.maximum(cells, reserved)]
        return floors.clip(max=equation.full_bits[:, None])

    def _step(self, ranking: IntArray, floors: FloatArray) -> tuple[Any, FloatArray]:
        """From each (phase, edge) before a step: the law of the edge after it, and by place in the
        ranking the mean key denied. A level between two edges is split between them."""
        equation, edges = self.equation, self.equation.edges
        load, load_chances = equation.load[equation.pace], equation.load_chances[equation.pace]
        use_bits = equation.dependent[equation.pace] * equation.use_bits
        # The axes are phase, edge, load and inflow.
        chances = load_chances[:, None, :, None] * equation.inflow_chances[:, None, None, :]
        bits = edges[:, None, None] + equation.inflow_bits[:, None, None, :] + 0 * chances
        denied = np.zeros((len(load), len(edges), len(ranking)))
        for place, use in enumerate(ranking):
            wanted = load[:, None, :, None, use // 2] * use_bits[:, use, None, None, None]
            taken = np.minimum(wanted, bits - floors[:, place, None, None, None]).clip(min=0)
            denied[..., place] = np.einsum("peli,pli->pe", wanted - taken, chances[:, 0])
            bits -= taken
        bits = np.minimum(bits, equation.full_bits[:, None, None, None])
        position = np.interp(bits, edges, np.arange(len(edges)))
        cell = position.astype(np.int64).clip(max=len(edges) - 2)
        states = np.arange(len(load) * len(edges)).reshape(len(load), -1, 1, 1)
        rows, lower = (states + 0 * cell).ravel(), (states[:, :1] + cell).ravel()
        upward = (position - cell) * chances
        weights = np.append(chances - upward, upward)
        places = np.tile(rows, 2), np.append(lower, lower + 1)
        law = sparse.csr_array((weights, places), shape=(states.size, states.size))
        return law, denied.reshape(states.size, len(ranking))

    def _evaluated(
        self, multipliers: FloatArray, uses: Uses, ranking: IntArray, floors: FloatArray
    ) -> tuple[StoreSolution, FloatArray]:
        """A rule's long run, and its cost to go by [phase, edge] before a step."""
        equation, table, edges = self.equation, self.table, len(self.equation.edges)
        law, denied = self._step(ranking, floors)
        pace = np.repeat(equation.pace, edges)
        slots = equation.step_slots[pace]
        discounted_slots = np.where(equation.keeps_on_a_tie[pace], 0, slots)
        discount = np.exp(-discounted_slots / equation.horizon_slots)
        onward = sparse.kron(sparse.csr_array(self.phases.moves), sparse.eye_array(edges), "csr")
        system = sparse.eye_array(len(pace)) - sparse.diags_array(discount) @ law @ onward
        factors = splu(sparse.csc_array(system), "NATURAL", diag_pivot_thresh=0.0)
        shares = np.ones(len(pace))
        for _ in range(4):  # inverse iteration
            shares = factors.solve(shares, trans="T").clip(min=0)
            shares /= shares @ slots

        # The amounts are what denials add to the cost, and to the discards of each class in `sent`.
        is_send, sent = ranking % 2 == 0, ranking[ranking % 2 == 0] // 2
        lost = denied[:, is_send] / uses.bits[2 * sent]
        amounts = np.column_stack([denied @ uses.worth[ranking], lost])
        means = shares @ amounts
        centred = amounts - np.outer(slots, means)
        to_go = factors.solve(centred * discount[:, None])
        discards, variance = self.rates * (uses.worth[::2] <= 0), np.zeros(len(table))
        discards[sent] = means[1:]
        variance[sent] = shares @ (centred * (2 * to_go - centred))[:, 1:]
        excess = discards - self.rates * (1 - table.quota)
        earned = self.rates.repeat(2) @ (uses.bits * uses.worth.clip(min=0))
        undenied = float(self.rates @ (table.drop_weight + multipliers * table.quota) - earned)
        last_share = float(shares[-edges:] @ slots[-edges:]) or math.inf
        solution = StoreSolution(
            multipliers=multipliers,
            cost=max(0.0, undenied + float(means[0] - multipliers @ excess)),
            excess=excess,
            excess_variance=np.maximum(variance, discards),
            cost_to_go=(onward @ to_go[:, 0]).reshape(-1, edges),
            last_phase_cost=undenied + float(shares[-edges:] @ amounts[-edges:, 0]) / last_share,
        )
        return solution, to_go[:, 0].reshape(-1, edges)


def with_shared_quotas(models: Sequence[StoreModel], least: FloatArray) -> list[StoreSolution]:
    """Each link's solution, at the highest prices that any link or the fluid LP finds."""
    found = []
    for model in models:
        found.append(model.with_quotas(least))
        least = found[-1].multipliers
    return [
        own if np.array_equal(own.multipliers, least) else model.solved(least)
        for model, own in zip(models, found, strict=True)
    ]


def _cut(capacity: float, reserve: float, cells: int) -> tuple[FloatArray, int]:
    """The cells' edges, and how many the reserve takes. They are finest near the empty store and
    just above the reserve, where prices are steep."""
    reserve_cells = 0 if not reserve else cells // 3 if reserve < capacity else cells
    below = reserve * np.linspace(0, 1, reserve_cells + 1) ** 2
    above = reserve + (capacity - reserve) * np.linspace(0, 1, cells - reserve_cells + 1) ** 2
    return np.append(below, above[1:]), reserve_cells
