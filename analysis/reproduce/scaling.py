"""Scans of one field: the fleet's size, the density of faults, session merging, the time of day."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.experiments.definition import BOUND
from analysis.experiments.measured import (
    AES,
    CRITICAL,
    DISCARDS,
    EFFICIENCY,
    HEADINGS,
    P99,
    headed,
)
from analysis.figures import charts
from analysis.report.content import Plot
from analysis.reproduce import statements as st
from analysis.reproduce.subset import (
    PRIORITY,
    ResultSubset,
)
from analysis.shocks.measures import SCHEME
from lyapunov_qkd.scenario.model import Scenario

_MILD = 0.2
_TERMINALS, _FAULTS = "terminals", "classes.Prot.arrivals.mean_interval_s"
_SCALING = headed(P99, EFFICIENCY, DISCARDS, "cost")
_BURSTS = {
    f"classes.Prot.{DISCARDS}": "Prot discarded (%)",
    f"classes.Disp.{DISCARDS}": "Disp discarded (%)",
    f"classes.Disp.{P99}": "Disp P99 of served (s)",
} | headed("cost")
_MERGING = headed(DISCARDS, EFFICIENCY, AES, "cost")
_DAY = headed("cost", DISCARDS, CRITICAL, EFFICIENCY)


def _curves(ax: Axes, parts: Mapping[Any, ResultSubset], metric: str, heading: str) -> None:
    """A metric against the keys of `parts`, with a line for each scheduler and a 95% band."""
    first = next(iter(parts.values()))
    styles = charts.line_styles(first.policies)
    if metric == "cost" and first.has_bound:
        styles[BOUND] = charts.BOUND_LINE
    for label, style in styles.items():
        found = [part.results.estimate(label, metric) for part in parts.values()]
        ax.plot(list(parts), [e.mean for e in found], **style)
        low, high = [max(e.low, 0) for e in found], [e.high for e in found]
        ax.fill_between(list(parts), low, high, color=style["color"], alpha=0.13, linewidth=0)
    ax.set_ylabel(heading)
    if metric == "cost":
        charts.log_around_lines(ax)


def scan_figure(
    name: str, axis: str, label: str, headings: Mapping[str, str], about: str, subset: ResultSubset
) -> Plot:
    parts = subset.along(axis)

    def draw(figure: Figure) -> None:
        axes = figure.subplots(2, 2, sharex=True)
        for ax, (metric, heading) in zip(axes.flat, headings.items(), strict=True):
            _curves(ax, parts, metric, heading)
        for ax in axes[-1]:
            ax.set_xlabel(label)
            ax.set_xticks(list(parts))
        figure.align_ylabels()
        charts.legend_above(figure)

    return Plot(name, f"{about} ({subset.basis}).", draw, (charts.WIDTH_IN, 5.0))


def _scan(name: str, axis: str, label: str, headings: Mapping[str, str], about: str) -> list[Any]:
    return [
        partial(scan_figure, name, axis, label, headings, about),
        lambda subset: subset.table(name, "The values behind the figure", headings, folded=True),
    ]


def day_figure(subset: ResultSubset) -> Plot:
    hours = sorted(set(subset.detail("hours")["hour"]))
    parts = {hour + 0.5: subset.within("hours", "hour", hour) for hour in hours}

    def draw(figure: Figure) -> None:
        supply, cost, lost = figure.subplots(3, 1, sharex=True, height_ratios=(1, 2, 2))
        rates_kbps = [
            part.results.table.eval("`keys.generated_bits` / slots / slot_s").mean() / 1e3
            for part in parts.values()
        ]
        supply.plot(list(parts), rates_kbps, color="#555555")
        supply.set(ylabel="G (kbit/s)", ylim=(0, 1.1 * max(rates_kbps) or 1))
        _curves(cost, parts, "cost", HEADINGS["cost"])
        _curves(lost, parts, DISCARDS, HEADINGS[DISCARDS])
        lost.set(xlabel="time (h)", xlim=(0, len(hours)))
        figure.align_ylabels()
        charts.legend_above(figure)

    caption = f"The key rate, the cost and the discards, hour by hour ({subset.basis})."
    return Plot("day", caption, draw, (charts.WIDTH_IN, 5.6))


def _feasible_sizes(subset: ResultSubset) -> dict[Any, ResultSubset]:
    """The paper claims nothing where the mean supply cannot pay for the quotas, even with AES."""

    def feasible(scenario: Scenario) -> bool:
        table = scenario.table
        needed_bits = (table.quota * scenario.mean_arrivals) @ table.cheapest_bits
        return bool(needed_bits <= scenario.mean_supply_bits)

    return {n: part for n, part in subset.along(_TERMINALS).items() if feasible(part.scenario)}


def _over_sizes(
    judge: Callable[[dict[Any, ResultSubset]], st.Judgement], subset: ResultSubset
) -> st.Judgement:
    if len(sizes := _feasible_sizes(subset)) < 2:
        why = "fewer than two sizes meet the paper's average supply condition"
        return st.Judgement(st.Agreement.CANNOT_TELL, why)
    return judge(sizes)


def _quicker(sizes: dict[Any, ResultSubset]) -> st.Judgement:
    tails = {n: (part.tail(SCHEME), part.tail(PRIORITY)) for n, part in sizes.items()}
    return st.every({f"{n} terminals": st.shorter_tail(*pair) for n, pair in tails.items()})


def _more_efficient(sizes: dict[Any, ResultSubset]) -> st.Judgement:
    pairs = {n: [s.values(p, EFFICIENCY) for p in (SCHEME, PRIORITY)] for n, s in sizes.items()}
    return st.every({f"{n} terminals": st.above(a, b, "per kbit") for n, (a, b) in pairs.items()})


def _ends(metric: str, sizes: dict[Any, ResultSubset]) -> tuple[Any, Any, float]:
    """The scheme's values on the smallest and the largest fleet, and the ratio of their sizes."""
    first, *_, last = sorted(sizes.values(), key=lambda part: part.scenario.terminals)
    growth = last.scenario.terminals / first.scenario.terminals
    return first.values(SCHEME, metric), last.values(SCHEME, metric), growth


def _against(found: st.Judgement, factor: str) -> st.Judgement:
    return replace(found, measured=f"largest fleet against {factor} the smallest: {found.measured}")


def _sublinear(sizes: dict[Any, ResultSubset]) -> st.Judgement:
    small, large, growth = _ends(P99, sizes)
    return _against(st.below(large, growth * small, "s"), f"{growth:g} times")


def _mild_decline(sizes: dict[Any, ResultSubset]) -> st.Judgement:
    small, large, _ = _ends(EFFICIENCY, sizes)
    return _against(st.above(large, (1 - _MILD) * small, "per kbit"), f"{1 - _MILD:.0%} of")


_CLAIMS = (
    st.win("key-aware's P99 is below priority's at every size", partial(_over_sizes, _quicker)),
    st.Statement(
        "Its P99 grows less than in proportion to the fleet", partial(_over_sizes, _sublinear)
    ),
    st.win(
        "Its key efficiency is above priority's at every size",
        partial(_over_sizes, _more_efficient),
    ),
    st.Statement(
        f"Its key efficiency declines no more than mildly (taken as {_MILD:.0%})",
        partial(_over_sizes, _mild_decline),
    ),
)
TOPICS = (
    st.Topic(
        "Scaling, with key to match",
        "scaling",
        "The paper does not say whether the key supply grows with the fleet, so both are run.",
        _scan("scaling", _TERMINALS, "terminals", _SCALING, "Key and faults grow with the fleet"),
        _CLAIMS,
    ),
    st.Topic(
        "Scaling, on one link",
        "scaling-one-link",
        "The traffic grows, and the link and the store stay as they are. The claims are judged on "
        "the sizes that meet the paper's average supply condition, with AES where a class has it.",
        _scan("scaling-one-link", _TERMINALS, "terminals", _SCALING, "The key stays fixed"),
        _CLAIMS,
    ),
)
# The paper describes these experiments and prints no result of them.
UNREPORTED = (
    st.Topic(
        "Dense fault bursts",
        "bursts",
        "The paper describes this experiment and gives no result of it.",
        _scan("bursts", _FAULTS, "mean time between faults (s)", _BURSTS, "Denser to the left"),
    ),
    st.Topic(
        "Session merging",
        "merging",
        "terminals that share an AES session share its handshake, which makes a message cheaper. "
        "The paper describes this scan and gives no result of it.",
        _scan("merging", "merging_scale", "terminals in a session", _MERGING, "Session merging"),
    ),
    st.Topic(
        "A whole day",
        "day",
        "The key rate swings over the day. The paper describes this run and gives no result of it.",
        (day_figure, lambda subset: subset.table("day", "Over the whole run", _DAY)),
    ),
)
