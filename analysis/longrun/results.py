"""A scheduler's long-run values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.display.tables import Percent, Table, Tabulated
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.model import Scenario

Method = Literal["exact", "truncated", "simulated"]
_NEVER = 1e-9  # a chain's share of short slots that counts as none
_TOO_FINE = 1e-6  # a share of losses that the delivered percentage would round away


def ran_short(*shares: Estimate | None) -> bool:
    """Whether some slot was short or blocked, which the theorem for `dpp` does not allow."""
    return any(share is not None and share.mean > _NEVER for share in shares)


@dataclass(frozen=True, eq=False)
class Samples:
    """Independent estimates, one from each seed. An exact value is a single one."""

    cost: FloatArray
    backlog: FloatArray
    deficit_bits: FloatArray
    debt: FloatArray  # by seed and class


@dataclass(frozen=True, kw_only=True)
class Evaluation(Tabulated):
    """Long-run means per slot of one scheduler on one scenario.

    A simulated `~lyapunov_qkd.Estimate` has a 95% interval over the seeds.

    Attributes
    ----------
    scenario : Scenario
        The scenario that was evaluated.
    policy : str
        The scheduler's name.
    parameters : mapping
        The value that each of its parameters took.
    method : {"exact", "truncated", "simulated"}
        From the scheduler's Markov chain; from that chain with the debt U cut off; or from runs.
    settled : bool
        If False, the numbers only describe the last stretch of the runs.
    cost : Estimate
        J per slot.
    plain_cost : Estimate
        The same with no control variate.
    backlog : Estimate
        The sum of Q + U, in messages. A missed quota makes it infinite. It is NaN if not known.
    deficit_bits : Estimate
        The empty part of the store, Z = K_max - K, summed over the links.
    link_deficit_bits : mapping of str to Estimate
        On a network, each link's Z.
    short_share : Estimate
        The share of slots that left a message unsent for want of key.
    blocked_share : Estimate or None
        For `dpp` on a network, the share of slots in which a best route could not pay, even if
        another did.
    lost_share : mapping of str to Estimate
        The share of each class's messages that are discarded, however rarely.
    missed_quotas : tuple of str
        The classes that are seen to miss their quotas.
    notes : tuple of str
        Why it was simulated, what was still moving, and other cautions.
    states : int or None
        The size of the Markov chain, if one was solved.
    edge_mass : float or None
        The share of slots in which the chain cut U off.
    growing_state : str or None
        Names the scheduler's own numbers that still drifted at the end.
    seeds : tuple of int
        The seed of each run.
    warm_up_slots, slots : int
        The length of each run's warm-up, and of the whole run with it.
    branches : int
        The number of branches under tilted laws from which rare events were estimated.
    samples : Samples
        Each seed's own `cost`, `backlog`, `deficit_bits` and `debt`. A chain gives a single value.

    See Also
    --------
    evaluate
    """

    scenario: Scenario = field(repr=False)
    policy: str
    parameters: Mapping[str, Any]
    method: Method
    settled: bool
    cost: Estimate
    plain_cost: Estimate
    backlog: Estimate
    deficit_bits: Estimate
    link_deficit_bits: Mapping[str, Estimate] = field(default_factory=dict)
    short_share: Estimate
    blocked_share: Estimate | None = None
    lost_share: Mapping[str, Estimate]
    missed_quotas: tuple[str, ...]
    notes: tuple[str, ...] = ()
    states: int | None = None
    edge_mass: float | None = None
    growing_state: str | None = None
    seeds: tuple[int, ...] = ()
    warm_up_slots: int = 0
    slots: int = 0
    branches: int = 0
    samples: Samples = field(repr=False)

    @property
    def delivered_share(self) -> dict[str, Estimate]:
        """The share of each class's messages that are sent."""
        return {name: share.scaled(-1, 1) for name, share in self.lost_share.items()}

    @property
    def quotas_met(self) -> bool:
        """Whether no quota is seen to be missed."""
        return not self.missed_quotas

    @property
    def ran_short(self) -> bool:
        """Whether some slot was short or blocked, which the theorem for `dpp` does not allow."""
        return ran_short(self.short_share, self.blocked_share)

    @property
    def open_debts(self) -> list[str]:
        """Of settled values: the classes whose U is not seen to be stable."""
        debts = zip(self.scenario.table.names, self.samples.debt.T, strict=True)
        return [name for name, debt in debts if not np.isfinite(debt).all()]

    def to_dict(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if name != "samples"}
        estimates = {name: value for name, value in values.items() if isinstance(value, Estimate)}
        values |= {name: value.mean for name, value in estimates.items()}
        names = "link_deficit_bits", "delivered_share", "lost_share"
        mappings = {name: getattr(self, name) for name in names}
        values |= {name: {k: v.mean for k, v in each.items()} for name, each in mappings.items()}
        return values | {
            "scenario": self.scenario.name,
            "quotas_met": self.quotas_met,
            "interval": self.cost if self.method == "simulated" else None,
            "intervals": estimates | mappings,
        }

    def overview(self) -> Table:
        values: dict[str, Any] = {
            "cost J per slot": self.cost,
            "backlog Q + U (messages)": self.backlog,
            "key deficit Z (bits)": self.deficit_bits,
            **{f"Z of {name} (bits)": bits for name, bits in self.link_deficit_bits.items()},
            "short slots": Percent(self.short_share),
        }
        if self.blocked_share is not None:
            values["blocked slots (a best route could not pay)"] = Percent(self.blocked_share)
        for name, lost in self.lost_share.items():
            if lost.high >= _TOO_FINE or not lost.high > 0:
                values[f"{name} delivered"] = Percent(self.delivered_share[name])
            values[f"{name} lost (share)"] = lost
        heading = "long-run mean" if self.settled else "so far (not settled)"
        rows = [{"quantity": name, heading: value} for name, value in values.items()]
        basis = f"{self.method}, from {self.states or 0:,} states"
        if self.method == "simulated":
            basis = f"mean ± 95% interval over {len(self.seeds)} runs of {self.slots:,} slots"
            basis += f", without the first {self.warm_up_slots:,}"
            basis += f"; rare events from {self.branches:,} branches" * (self.branches > 0)
        return Table(f"long-run-{self.policy}", f"{self.policy} ({basis}).", rows)
