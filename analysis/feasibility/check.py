"""Can the quotas be met? On average, in the long run with this store, and on given runs."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from analysis.bounds.optimum import Optimum, optimum
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.routes import routes_between
from lyapunov_qkd.simulation.paired import Seeds, seed_list
from oracle.blocks import BlockDelivery, block_delivery, delivers_blocks
from oracle.exact.solve import ExactBound
from oracle.feasibility import AverageCondition, Balance, Bottlenecks, average_condition
from oracle.hindsight.feasibility import QuotaFeasibility, quota_feasibility


@dataclass(frozen=True)
class LinkLoss:
    """The quotas once one link gives no more key. Flows take any route that is left.

    `otp` and `cheapest` are the tightest bottlenecks that are left. They compare mean rates, so
    they are about the long run: a store can bridge a short outage.
    """

    link: str
    otp: Balance
    cheapest: Balance
    cut_off: tuple[str, ...]  # flows with a quota whose two nodes are no longer joined
    unrouted: tuple[str, ...]  # those whose nodes are joined, but not within `max_routes`
    starved: tuple[str, ...]  # all that then cross a bottleneck that is short, in any mode

    @property
    def breaks_quotas(self) -> bool:
        return not self.cheapest.holds

    def to_dict(self) -> dict[str, Any]:
        return {
            "link": self.link,
            "breaks_quotas": self.breaks_quotas,
            "cover": self.otp.cover,
            "cheapest_cover": self.cheapest.cover,
            "cut_off": self.cut_off,
            "unrouted": self.unrouted,
            "starved": self.starved,
        }


@dataclass(frozen=True)
class Feasibility:
    """Whether the quotas can be met: on average, `in_the_long_run`, and `on_the_runs`.

    Attributes
    ----------
    scenario : Scenario
        The scenario that was checked.
    average : AverageCondition
        The mean supply against the quotas' mean demand, in bit/s.
    exact : ExactBound or None
        The exact oracle's answer. None where it does not apply or is slow.
    runs : tuple of QuotaFeasibility
        The answer with hindsight, for each seed.
    blocks : BlockDelivery or None
        If one link delivers its key in blocks, what they ask of the store. Its `sentences` say it
        in words.
    bottlenecks : tuple of Balance
        On a network, the sets of links that are short of key on the one-time pad.
    cheapest_bottlenecks : tuple of Balance
        Those that AES does not relieve.
    losses : tuple of LinkLoss
        On a network, what follows if each `link` alone gives no more key: whether that
        `breaks_quotas`, and which flows are `cut_off` or `starved`.
    left_open : str or None
        Why `in_the_long_run` is None, if it is.

    See Also
    --------
    check_feasibility
    """

    scenario: Scenario
    average: AverageCondition
    exact: ExactBound | None
    runs: tuple[QuotaFeasibility, ...]
    blocks: BlockDelivery | None
    bottlenecks: tuple[Balance, ...] = ()
    cheapest_bottlenecks: tuple[Balance, ...] = ()
    losses: tuple[LinkLoss, ...] = ()
    left_open: str | None = None

    @property
    def in_the_long_run(self) -> bool | None:
        """Whether some causal scheduler meets the quotas with this store; None if not known."""
        return self.average.cheapest.holds and Optimum(self.exact).feasible

    @property
    def on_the_runs(self) -> bool | None:
        """Whether a schedule made with hindsight meets them on every run; None if not known."""
        answers = {run.feasible for run in self.runs}
        return False if False in answers else None if None in answers else True

    def to_dict(self) -> dict[str, Any]:
        average = self.average
        regimes = {
            name: {"time_share": regime.time_share, "bridged_s": regime.bridged_s}
            | _balances(regime.otp, regime.cheapest)
            for name, regime in average.regimes.items()
        }
        return {
            "scenario": self.scenario.name,
            **_balances(average.otp, average.cheapest),
            "full_demand_bps": average.full_demand_bps,
            "class_quota_demand_bps": average.class_demand_bps,
            "regimes": regimes,
            "remedies": average.remedies,
            "feasible_in_the_long_run": self.in_the_long_run,
            "long_run_left_open": self.left_open,
            "feasible_on_the_runs": self.on_the_runs,
            "exact": self.exact,
            "runs": self.runs,
            "blocks": self.blocks and asdict(self.blocks),
            **(self._network() if self.scenario.is_network else {}),
        }

    def _network(self) -> dict[str, Any]:
        scenario = self.scenario
        rates_bps = (scenario.mean_link_bits / scenario.slot_s).tolist()
        return {
            "link_supply_bps": dict(zip(scenario.link_names, rates_bps, strict=True)),
            "tightest": asdict(self.average.otp),
            "cheapest_tightest": asdict(self.average.cheapest),
            "bottlenecks": [asdict(balance) for balance in self.bottlenecks],
            "cheapest_bottlenecks": [asdict(balance) for balance in self.cheapest_bottlenecks],
            "link_losses": self.losses,
            "caveats": scenario.route_caveats,
        }


def check_feasibility(scenario: ScenarioLike, seeds: Seeds = 1) -> Feasibility:
    """Check whether the quotas can be met: on average, in the long run, and on given runs.

    Parameters
    ----------
    scenario : str, Path, dict or Scenario
        A preset's name, a scenario file, or a scenario.
    seeds : int or iterable of int, default 1
        The runs. A count N means seeds 0 to N - 1.

    Returns
    -------
    Feasibility
        The three answers. The last two are None where they are not known.

    Examples
    --------
    The mean supply covers these quotas, but the store is too small for them:

    >>> import lyapunov_qkd as lq
    >>> from analysis import check_feasibility
    >>> changes = {"duration_s": 60, "classes.Urgent.quota": 0.97, "classes.Bulk.quota": 0.72}
    >>> found = check_feasibility(lq.load_scenario("tiny").override(changes))
    >>> found.average.otp.holds, found.in_the_long_run
    (True, False)
    """
    scenario = load_scenario(scenario)
    chosen = steps(seed_list(seeds, scenario), "Checking the quotas")
    network, average, reached = scenario.is_network, average_condition(scenario), optimum(scenario)
    return Feasibility(
        scenario=scenario,
        average=average,
        exact=reached.exact,
        runs=tuple(quota_feasibility(scenario, seed=seed) for seed in chosen),
        blocks=block_delivery(scenario) if not network and delivers_blocks(scenario) else None,
        bottlenecks=Bottlenecks(scenario, cheapest=False).short() if network else (),
        cheapest_bottlenecks=Bottlenecks(scenario, cheapest=True).short() if network else (),
        losses=tuple(_link_losses(scenario)) if network else (),
        left_open=reached.why_undecided if average.cheapest.holds else None,
    )


def _link_losses(scenario: Scenario) -> Iterator[LinkLoss]:
    network, asking = scenario.first_network, scenario.quota_applies
    otp, cheapest = (Bottlenecks(scenario, aes) for aes in (False, True))
    for lost in steps(range(len(network)), "Losing a link"):
        left = network.ends[:lost] + network.ends[lost + 1 :]
        stranded = {
            flow.name: joined
            for flow, asks, routes in zip(scenario.classes, asking, network.by_class, strict=True)
            if asks and all(lost in route.links for route in routes)
            if not (joined := routes_between(left, scenario.ends_of(flow), 1)) or network.closed
        }
        short = {name for balance in cheapest.short(lost) for name in balance.flows}
        yield LinkLoss(
            network.names[lost],
            otp.tightest(lost),
            cheapest.tightest(lost),
            cut_off=tuple(name for name, joined in stranded.items() if not joined),
            unrouted=tuple(name for name, joined in stranded.items() if joined),
            starved=tuple(flow.name for flow in scenario.classes if flow.name in short),
        )


def _balances(otp: Balance, cheapest: Balance) -> dict[str, Any]:
    return {
        "supply_bps": otp.supply_bps,
        "quota_demand_bps": otp.demand_bps,
        "margin_bps": otp.margin_bps,
        "average_condition": otp.holds,
        "cheapest_quota_demand_bps": cheapest.demand_bps,
        "cheapest_margin_bps": cheapest.margin_bps,
        "cheapest_average_condition": cheapest.holds,
    }
