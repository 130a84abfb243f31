"""A study's network: each link's load under the best scheduler, and the price of its key."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from analysis.comparisons.standings import real
from analysis.figures.network import MOST_PANELS, draw_links, links_size_in, plot_network
from analysis.report.content import Plot, Section
from analysis.studies.inputs import StudyInputs
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.display.tables import Percent, Table, listing, rounded
from lyapunov_qkd.estimates import Estimate, estimate
from lyapunov_qkd.scenario.trace import Trace, make_trace
from lyapunov_qkd.schedulers.registry import COMPARED
from lyapunov_qkd.simulation.paired import basis_of
from lyapunov_qkd.simulation.simulator import simulate
from oracle.hindsight.solve import negligible_price

_MOST_CELLS_RECORDED = 20_000_000  # slots times routes
_LEVEL = 0.95  # of the highest price
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class LinkUse:
    """By link. A price is per bit: the hindsight bound's, as a mean over the run."""

    inputs: StudyInputs
    policy: str
    loads: Mapping[str, Estimate]
    prices: Mapping[str, Estimate]
    example: Trace  # the start of the first run
    store_bits: Mapping[str, IntArray]  # by scheduler, on `example`

    @property
    def by_price(self) -> list[str]:
        return sorted(self.prices, key=lambda name: -self.prices[name].mean)


def link_use(inputs: StudyInputs) -> LinkUse | None:
    """None for a single link."""
    scenario, comparison = inputs.scenario, inputs.comparison
    if not scenario.is_network:
        return None
    best, names, bounds = real(comparison)[0], scenario.link_names, inputs.run_bounds.free
    prices = {name: estimate([bound.link_prices[name] for bound in bounds]) for name in names}
    floor = negligible_price(scenario)
    trace = make_trace(scenario, inputs.seeds[0])
    if (most := _MOST_CELLS_RECORDED // len(scenario.network.routes)) < trace.slots:
        trace = trace.window(0, most)
    return LinkUse(
        inputs,
        best,
        {name: comparison.estimate(best, f"links.{name}.load") for name in names},
        {name: price.scaled(price.mean > floor) for name, price in prices.items()},
        trace,
        {
            label: simulate(trace, scheduler, record=True).history.store_bits
            for label, scheduler in inputs.own_and("priority", best).items()
            if not scheduler.unbounded_key
        },
    )


def network_section(use: LinkUse) -> Section:
    inputs, scenario = use.inputs, use.inputs.scenario
    loads = {name: load.mean for name, load in use.loads.items()}
    prices = {name: price.mean for name, price in use.prices.items()}
    shown = [name for name in scenario.link_names if name in use.by_price[:MOST_PANELS]]
    which = "each link" if len(shown) == len(prices) else f"the {len(shown)} dearest links"
    body: list[str | Table | Plot] = [
        Plot(
            "network",
            f"The network, not to scale. Each link shows its load under {use.policy} (width), and "
            "the price of its key in cost per kbit (colour; grey is none).",
            lambda figure: plot_network(scenario, loads, prices, figure.add_subplot()),
            (7.2, 4.2),
        ),
        "A link's load is the key spent over the key generated. Its price is about what one more "
        "bit would save a scheduler that knew the whole run, as a mean over time, with no regard "
        "to the quotas. It holds for small changes: more key on one link moves the bottleneck.",
        _table(use),
        Plot(
            "link-stores",
            f"Seed {inputs.seeds[0]}: the store of {which}.",
            lambda figure: draw_links(use.example, use.store_bits, figure, shown),
            links_size_in(len(shown)),
        ),
    ]
    if left_out := [name for name in COMPARED if name not in inputs.schedulers]:
        body.append(f"This study leaves out {listing(left_out)}, which read a single key store.")
    return Section("Which links are short of key?", _headline(use), body)


def _headline(use: LinkUse) -> str:
    top = use.prices[use.by_price[0]].mean
    if top == 0:
        return "With hindsight no link's key has a price, so more would not lower the bound."
    level = [name for name in use.prices if use.prices[name].mean >= _LEVEL * top]
    names = listing(level) if len(level) <= _MOST_NAMED else f"{len(level)} links"
    saving = rounded(1000 * top, 2)
    text = (
        f"More key is worth most on {names}, where each further kbit saves a cost of about {saving}"
    )
    if spare := sum(price.mean == 0 for price in use.prices.values()):
        text += f"; on {spare} of the {len(use.prices)} links it saves next to nothing"
    return f"{text}."


def _table(use: LinkUse) -> Table:
    scenario = use.inputs.scenario
    rows: list[dict[str, Any]] = [
        {
            "link": name,
            "mean supply (bit/s)": bits / scenario.slot_s,
            f"load under {use.policy}": Percent(use.loads[name]),
            "price (cost per kbit)": use.prices[name].scaled(1000),
        }
        for name, bits in zip(scenario.link_names, scenario.mean_link_bits, strict=True)
    ]
    return Table("network", f"Load and price by link ({basis_of(use.inputs.seeds)}).", rows)
