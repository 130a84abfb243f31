"""A network as one model of the store for each link: the traffic that depends on the link.

For link l, every other link gives key steadily, at its rate during l's stage. A fluid LP then
routes the uses of key twice: with no key on l, and with plenty. What only the second serves depends
on l. So a link is spared what other routes can carry, and what the rest of its route cannot.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.process import Process
from lyapunov_qkd.scenario.supply import Regimes
from lyapunov_qkd.schedulers.scales import usable_link_bits
from lyapunov_qkd.schedulers.store.stages import DEGRADED, OUTAGE, STAGES, Stages
from lyapunov_qkd.schedulers.store.uses import Uses, top_multipliers

# Over the least worth of a bit. They break ties: few hops, every quota, and little key from l.
_HOP_COST, _QUOTA_BONUS, _PLENTY_COST = 1e-5, 1e-3, 1e-2
# A detour can fail too. So in its outage a link guards this share of the messages that it carries
# when any one other link is out.
_GUARD = 0.2


class Shares(NamedTuple):
    dependent: FloatArray  # [link, stage, use]: the share of the use that needs the link's key
    crossing: FloatArray  # [link, class]: the share of the messages that usually cross the link
    multipliers: FloatArray  # [class]: the quotas' prices in the fluid LP

    @classmethod
    def of(cls, scenario: Scenario, rates: FloatArray, supplies: Sequence[Process]) -> "Shares":
        """With these messages a slot. Where they are all 0, each class takes its first route."""
        network, table = scenario.network, scenario.table
        crossing = 1.0 * (network.key_use()[network.first_route[:-1]] > 0).toarray().T
        dependent, none = crossing.repeat(2, 1)[:, None].repeat(STAGES, 1), np.zeros(len(table))
        if not (scenario.is_network and rates.any()):
            return cls(dependent, crossing, none)
        mean_bits = np.array([supply.mean(scenario.frame) for supply in supplies])
        top = top_multipliers(table)
        multipliers = _MeanRouting(scenario, rates, none, top).multipliers(mean_bits).clip(0, top)
        flows, alone = _MeanRouting(scenario, rates, multipliers, none), 1 - np.eye(len(supplies))
        stored_bits = usable_link_bits(scenario)
        for link, supply in enumerate(supplies):
            beside = _beside(supply, supplies, mean_bits, stored_bits, scenario.slot_s)
            for stage, others_bits in enumerate(beside):
                dependent[link, stage:] = flows.dependent(link, others_bits * alone[link])
        guarded = _GUARD * np.max([flows.crossing(mean_bits * row) for row in alone], axis=0)
        dependent[:, OUTAGE, ::2] = np.maximum(dependent[:, OUTAGE, ::2], guarded)
        return cls(dependent, flows.crossing(mean_bits), multipliers)


def _beside(
    own: Process,
    supplies: Sequence[Process],
    mean_bits: FloatArray,
    stored_bits: IntArray,
    slot_s: float,
) -> FloatArray:
    """By [stage of `own`, link], the key a slot that the link gives then.

    Links degrade together. Outages come together only if they follow no clock, as a cut cable's
    do. A link's store moves its rate towards its mean, as far as it can even the two out.
    """
    if not isinstance(own, Regimes):
        return mean_bits[None]
    then_bits, stages = np.tile(mean_bits, (STAGES, 1)), Stages.of(own, slot_s)
    for link, supply in enumerate(supplies):
        if isinstance(supply, Regimes):
            together = supply.switches is not None or own.outage_share == 1
            regimes = [0, DEGRADED, OUTAGE if together else DEGRADED, 0]
            then_bits[:, link] = Stages.of(supply, slot_s).bits[regimes]
    trouble = 1 + (stages.least + stages.most)[1:].sum() / 2
    evened_bits = stored_bits / np.array([stages.cycle, trouble, trouble, stages.cycle])[:, None]
    return np.asarray(mean_bits.clip(then_bits - evened_bits, then_bits + evened_bits))


class _MeanRouting:
    """The fluid LP in bits a slot, over the whole demand. Its rows are the links and the classes.

    Its columns are each class's sends within its quota, other sends and upgrades; the routes; and
    further key for each link. Sends within a quota earn `bonus` more.
    """

    def __init__(
        self, scenario: Scenario, rates: FloatArray, multipliers: FloatArray, bonus: FloatArray
    ) -> None:
        table, network = scenario.table, scenario.network
        self.uses = Uses.of(table.priced(multipliers))
        self.unit_bits, self.unit_worth = float(rates @ table.otp_bits), self.uses.least_worth
        self.demand = rates.repeat(2) * self.uses.bits / self.unit_bits
        self.links, owner, self.firsts = len(network), network.route_class, network.first_route[:-1]
        self.hops = sparse.csr_array(network.key_use() / table.otp_bits[owner, None]).T
        self.carried = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        served, further = sparse.hstack([sparse.eye_array(len(table))] * 3), np.ones(self.links)
        blocks = [[None, self.hops, -sparse.diags_array(further)], [served, -self.carried, None]]
        matrix, rows = sparse.block_array(blocks, format="csc"), self.links + len(table)

        send, upgrade = self.uses.worth.reshape(-1, 2).T / self.unit_worth
        first = send + bonus / self.uses.bits[::2] / self.unit_worth + _QUOTA_BONUS
        cost = -np.hstack(
            [first, send, upgrade, -_HOP_COST * self.hops.sum(0), -_PLENTY_COST * further]
        )
        sends = np.array([table.quota, 1 - table.quota]) * self.demand[::2]
        upper = np.hstack([*sends, self.demand[1::2], np.full(len(owner), np.inf), 0 * further])
        self.solver = highspy.Highs()
        self.solver.silent()
        self.solver.addRows(rows, np.full(rows, -np.inf), np.zeros(rows), 0, [], [], [])
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self.solver.addCols(len(cost), cost, 0 * cost, upper, *entries)

    def _solved(self, supply_bits: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The key of each use and each route, and the further key."""
        for link, bits in enumerate(supply_bits.tolist()):
            self.solver.changeRowBounds(link, -math.inf, bits / self.unit_bits)
        self.solver.run()
        found = np.array(self.solver.getSolution().col_value).clip(min=0)
        served, routed, further = np.split(found, [3 * len(self.firsts), -self.links])
        first, others, upgrades = served.reshape(3, -1)
        return np.column_stack([first + others, upgrades]).ravel(), routed, further

    def multipliers(self, supply_bits: FloatArray) -> FloatArray:
        """By class, how far the price of a message's key passes what sending it earns."""
        self._solved(supply_bits)
        prices = -np.array(self.solver.getSolution().row_dual[self.links :]) * self.unit_worth
        short = prices - self.uses.worth[::2]
        return np.where(short > _PLENTY_COST * self.unit_worth, short * self.uses.bits[::2], 0.0)

    def dependent(self, link: int, supply_bits: FloatArray) -> FloatArray:
        without, column = self._solved(supply_bits)[0], self.solver.getNumCol() - self.links + link
        self.solver.changeColBounds(column, 0.0, math.inf)
        served, _, further = self._solved(supply_bits)
        self.solver.changeColBounds(column, 0.0, 0.0)
        gained = np.where(served > without + 1e-9, served - without, 0.0)
        gained *= further[link] / (gained.sum() or 1.0)  # uses of equal worth may have swapped
        return np.asarray(gained / np.where(self.demand > 0, self.demand, 1.0)).clip(0, 1)

    def crossing(self, supply_bits: FloatArray) -> FloatArray:
        routed = self._solved(supply_bits)[1]
        routed[self.firsts] += 1e-12
        return np.asarray(
            ((self.hops * routed) @ self.carried.T).toarray() / (self.carried @ routed)
        )
