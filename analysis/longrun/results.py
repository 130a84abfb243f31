"""A scheduler's long-run values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.estimates import Estimate
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.tables import Percent, Table, Tabulated

Method = Literal["exact", "truncated", "simulated"]
_NEVER = 1e-9  # a chain's share of short slots that counts as none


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

    Unless `settled`, the numbers only describe the last stretch of the runs, and `notes` say what
    was still moving. A missed quota makes the backlog infinite; it is NaN where it is not known.
    """

    scenario: Scenario = field(repr=False)
    policy: str
    parameters: Mapping[str, Any]
    method: Method
    settled: bool
    cost: Estimate
    plain_cost: Estimate  # with no control variate
    backlog: Estimate  # the sum of Q + U, in messages
    deficit_bits: Estimate  # Z = K_max - K, summed over the links
    link_deficit_bits: Mapping[str, Estimate] = field(default_factory=dict)  # on a network
    short_share: Estimate  # of slots that left a message unsent for want of key
    # For `dpp` on a network: of slots in which a best route could not pay, even if another did.
    blocked_share: Estimate | None = None
    delivered_share: Mapping[str, Estimate]
    missed_quotas: tuple[str, ...]
    notes: tuple[str, ...] = ()
    states: int | None = None  # of the Markov chain
    edge_mass: float | None = None  # the share of slots in which a truncated U was cut off
    growing_state: str | None = None  # the scheduler's own numbers that drifted to the end
    seeds: tuple[int, ...] = ()
    warm_up_slots: int = 0
    slots: int = 0  # of each run, with its warm-up
    samples: Samples = field(repr=False)

    @property
    def quotas_met(self) -> bool:
        return not self.missed_quotas

    @property
    def ran_short(self) -> bool:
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
        links = self.link_deficit_bits
        return values | {
            "link_deficit_bits": {name: bits.mean for name, bits in links.items()},
            "scenario": self.scenario.name,
            "delivered_share": {name: share.mean for name, share in self.delivered_share.items()},
            "quotas_met": self.quotas_met,
            "interval": self.cost if self.method == "simulated" else None,
            "intervals": estimates
            | {"delivered_share": self.delivered_share, "link_deficit_bits": links},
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
        values |= {f"{name} delivered": Percent(s) for name, s in self.delivered_share.items()}
        heading = "long-run mean" if self.settled else "so far (not settled)"
        rows = [{"quantity": name, heading: value} for name, value in values.items()]
        basis = f"{self.method}, from {self.states or 0:,} states"
        if self.method == "simulated":
            basis = f"mean ± 95% interval over {len(self.seeds)} runs"
        return Table(f"long-run-{self.policy}", f"{self.policy} ({basis}).", rows)
