"""What a link and store are sized for, and how many runs it takes to say so."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import bdtr, bdtrc

from analysis.sizing.axes import chosen_links
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.supply import Regimes

LONG_RUN_SLOTS = 100_000
MOST_RUNS = 10_000


@dataclass(frozen=True)
class Target:
    """What to size for: that a given share of all runs succeed.

    A run succeeds if it meets the quotas, and loses no message of the classes in `no_loss`.

    Parameters
    ----------
    no_loss : str or sequence of str, optional
        The classes that may lose no message. On a network a class stands for its flows at all
        sites.
    quotas : bool, default True
        Whether the scenario's quotas count.
    outage_s : float, optional
        The length in seconds of the supply's random outages. A supply that has none is cut off for
        that long: in mid-run, or from where the scenario's own cut starts.
    share_of_runs : float, optional
        The share of runs that must succeed, above 0 and below 1. By default 0.9, or 0.5 for runs of
        over 100,000 slots.
    confidence : float, default 0.95
        That of the bound and of the sufficient size, each on its own.
    outage_link : str, optional
        On a network, the link that has the outage. By default every link has it.

    Examples
    --------
    >>> import lyapunov_qkd as lq
    >>> from analysis import Target
    >>> Target(no_loss="Prot", outage_s=180).describe(lq.load_scenario("vpp50"))
    'meet the quotas and lose no Prot message through an outage of 180 s in 90% of runs of 3,600 s'
    """

    no_loss: tuple[str, ...] = ()
    quotas: bool = True
    outage_s: float | None = None
    share_of_runs: float | None = None
    confidence: float = 0.95
    outage_link: str | None = None

    def __post_init__(self) -> None:
        names = [self.no_loss] if isinstance(self.no_loss, str) else self.no_loss
        object.__setattr__(self, "no_loss", tuple(names))
        if self.share_of_runs is not None and not 0 < self.share_of_runs < 1:
            raise InputError(
                f"share of runs = {self.share_of_runs:g}: give a share above 0 and below 1, such "
                "as 0.99; no number of runs can show that all succeed"
            )
        if not 0.5 <= self.confidence < 1:
            raise InputError(f"confidence = {self.confidence:g}: give a share from 0.5 to below 1")
        if self.outage_s is not None and not 0 < self.outage_s < math.inf:
            raise InputError(f"outage = {self.outage_s:g} s: give a length above 0")
        if self.outage_link is not None and self.outage_s is None:
            raise InputError(f"the outage on {self.outage_link} needs a length, in seconds")
        if self.runs > MOST_RUNS:
            raise InputError(
                f"that target takes {self.runs:,} runs, past the limit of {MOST_RUNS:,}; ask for "
                "a smaller share of longer runs"
            )

    def resolved(self, scenario: Scenario) -> "Target":
        """A copy with the default `share_of_runs` for this scenario filled in."""
        default = 0.5 if scenario.slots > LONG_RUN_SLOTS else 0.9
        return replace(self, share_of_runs=self.share_of_runs or default)

    @property
    def share(self) -> float:
        """`share_of_runs`, or 0.9 while that is not set."""
        return self.share_of_runs or 0.9

    @property
    def runs(self) -> int:
        """The fewest runs that can prove the target met, by all succeeding, or prove it missed."""
        return math.ceil(math.log(1 - self.confidence) / math.log(max(self.share, 1 - self.share)))

    def refuting_failures(self, runs: int) -> int:
        """The fewest failures among `runs` runs that show the target missed."""
        chances = bdtrc(np.arange(runs), runs, 1 - self.share)  # of more failures than that
        return 1 + int(np.count_nonzero(chances > 1 - self.confidence))

    @property
    def confirming_runs(self) -> int:
        """The fewest runs for which `allowed_failures` is not negative."""
        return math.ceil(math.log((1 - self.confidence) / 2) / math.log(self.share))

    def allowed_failures(self, runs: int) -> int:
        """The most failures among `runs` runs that keep the interval of the share above the target.

        The interval is two-sided, so this test takes half of the error that the confidence allows.
        """
        chances = bdtr(np.arange(runs), runs, 1 - self.share)  # of no more failures than that
        return int(np.count_nonzero(chances <= (1 + 1e-9) * (1 - self.confidence) / 2)) - 1

    def settings(self, scenario: Scenario) -> dict[str, Any]:
        """The changes to a scenario that make its quotas the target."""
        table = scenario.table
        quotas = table.quota.copy() if self.quotas else np.zeros(len(table))
        for name in self.no_loss:
            flows = [c for c, flow in enumerate(scenario.classes) if flow.kind_name == name]
            quotas[flows or table.index(name)] = 1.0
        if not (quotas * scenario.mean_arrivals).any():
            raise InputError(
                "there is nothing to size for: give a class with traffic a quota, or ask for no "
                "loss of one"
            )
        changes: dict[str, Any] = {
            f"classes.{name}.quota": float(quota)
            for name, quota, old in zip(table.names, quotas, table.quota, strict=True)
            if quota != old
        }
        if self.outage_s is not None and self.outage_s >= scenario.duration_s:
            raise InputError(f"an outage of {self.outage_s:g} s fills the run; raise duration_s")
        for link in self.outage_links(scenario):
            path = scenario.link_paths[link]
            if self.cuts_supply(scenario, link):
                length = math.ceil((self.outage_s or 0) / scenario.slot_s - 1e-9)
                start = (latest := max(0, scenario.slots - length)) // 2
                if (own_s := scenario.stores[link].cut_off_s) is not None:
                    start = math.floor(min(own_s[0] / scenario.slot_s + 1e-6, latest))
                ends = start, start + length
                changes[f"{path}.cut_off_s"] = [float(f"{t * scenario.slot_s:.15g}") for t in ends]
            else:
                changes[f"{path}.supply.outage_length_s"] = [self.outage_s, self.outage_s]
        return changes

    def outage_links(self, scenario: Scenario) -> tuple[int, ...]:
        """The links that have the target's outage."""
        return () if self.outage_s is None else chosen_links(scenario, self.outage_link)

    def cuts_supply(self, scenario: Scenario, link: int = 0) -> bool:
        """Whether the link's outage is one cut, as its supply has no random ones to lengthen."""
        if self.outage_s is None or link not in self.outage_links(scenario):
            return False
        supply = scenario.stores[link].supply
        if not isinstance(supply, Regimes) or supply.switches is not None:
            return True
        latest_end_s = supply.degraded_start_s[1] + supply.degraded_length_s[1] + self.outage_s
        if latest_end_s > min(supply.cycle_s, scenario.duration_s):
            raise InputError(
                f"an outage of {self.outage_s:g} s can end at {latest_end_s:g} s, after the run or "
                "the supply's cycle; raise duration_s and "
                f"{scenario.link_paths[link]}.supply.cycle_s"
            )
        return False

    def describe(self, scenario: Scenario) -> str:
        """To follow "to", as in "enough to ..."."""
        goals = ["meet the quotas"] if self.quotas else []
        if self.no_loss:
            goals.append(f"lose no {' or '.join(self.no_loss)} message")
        outage = f" through an outage of {self.outage_s:g} s" if self.outage_s else ""
        if outage and scenario.is_network:
            outage += f" on {self.outage_link or 'every link'}"
        runs = f"{100 * self.share:g}% of runs of {scenario.duration_s:,.10g} s"
        return f"{listing(goals)}{outage} in {runs}"
