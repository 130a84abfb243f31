"""What each scheduler's lost and late messages do to power on the scenario's feeder."""

from typing import Any

import numpy as np

from analysis.feeders.case import FeederCase
from analysis.feeders.score_section import score_body, score_conclusion
from analysis.feeders.section import feeder_section
from analysis.report.content import Plot, Section
from grid.plots import plot_tracking
from grid.tracking.comparison import IDEAL, SHORTAGE, TrackingComparison
from grid.tracking.messages import flows_named
from lyapunov_qkd.display.tables import Percent, Table, listing
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.scenario.traffic import FaultBursts

TITLE = "Power tracking on the feeder"


def tracking_section(case: FeederCase) -> Section:
    """Tracking first, and then the feeder, as a study shows them."""
    feeder = feeder_section(case)
    if case.tracking is None:
        refusal = f"Power tracking was not studied: {case.refusal}"
        return Section.of(TITLE, [refusal], [feeder.conclusions[0], *feeder.body])
    (power,) = power_sections(case)
    *shown, runs = power.body
    return Section.of(TITLE, power.conclusions, [*shown, *feeder.conclusions, *feeder.body, runs])


def power_sections(case: FeederCase) -> list[Section]:
    """Tracking without the feeder, or why it failed; nothing where it was not tried."""
    if (compared := case.tracking) is None:
        refusal = f"Power tracking was not studied: {case.tracking_refusal}"
        return [Section.of(TITLE, [refusal], [])] if case.tracking_refusal else []
    body: list[str | Table | Plot] = [
        _method(compared),
        tracking_table(compared),
        _outage_plot(case.example or compared, len(compared.seeds)),
        *score_body(compared),
        *_site_tables(compared),
        *ac_sentences(compared),
        Table("tracking-runs", "Every run", compared.table().to_dict("records"), folded=True),
    ]
    return [Section.of(TITLE, [*_conclusions(compared), score_conclusion(compared)], body)]


def tracking_table(compared: TrackingComparison) -> Table:
    """Each scheduler's tracking beside that with unbounded key."""
    rows = [
        {
            "scheduler": "unbounded key" if label == IDEAL else label,
            "RMSE (kW)": compared.estimate(label),
            "above unbounded key (kW)": None if label == IDEAL else compared.difference(label),
            "NRMSE": Percent(compared.estimate(label, "nrmse")),
            "violations": compared.estimate(label, "violations"),
            "in violation (s)": compared.estimate(label, "violation_s"),
            "voltage past a limit (s)": compared.estimate(label, "voltage_violation_s"),
        }
        for label in compared.scalars
    ]
    over = f"means over {len(compared.seeds)} seeds, with 95% intervals"
    caption = f"Tracking error at the feeder head: {over if compared.seeds[1:] else 'one seed'}"
    return Table("tracking", caption, rows)


def _site_tables(compared: TrackingComparison) -> list[Table]:
    sites, fleet = compared.case.scenario.sites or (), compared.case.placement.fleet
    labels = [label for label in compared.scalars if label != IDEAL]
    rows = [
        {"site": site, "DERs": sum(sites[cluster] == site for cluster in fleet.cluster.tolist())}
        | {f"{label} (kW)": compared.estimate(label, f"{SHORTAGE}@{site}") for label in labels}
        for site in dict.fromkeys(sites)
    ]
    caption = "By site: the RMS distance of its DERs' output from that with unbounded key"
    return [Table("tracking-sites", caption, rows)] if rows else []


def ac_sentences(compared: TrackingComparison) -> list[str]:
    """How far the linearised feeder was from AC power flow, and where that had no solution."""
    checks = list(compared.ac_checks.values())
    sentences = [
        f"{label}: AC power flow did not converge at "
        f"{listing([f'{time_s:g} s' for time_s in check.not_converged_s])}."
        for label, check in compared.ac_checks.items()
        if check.not_converged_s
    ]
    if solved := [check for check in checks if not np.isnan(check.power_error_kw)]:
        sentences.append(
            f"At {sum(check.instants for check in checks)} sampled and worst instants of seed "
            f"{compared.seeds[0]}, AC power flow differs from the linearised feeder by at most "
            f"{max(check.voltage_error_pu for check in solved):.2g} pu and "
            f"{max(check.power_error_kw for check in solved):,.1f} kW at the head."
        )
    return sentences


def tracking_ranking(compared: TrackingComparison) -> list[str]:
    labels = [label for label in compared.scalars if label != IDEAL]
    return sorted(labels, key=lambda label: compared.estimate(label).mean)


def _rmse(compared: TrackingComparison, label: str) -> str:
    return compared.estimate(label).text(unit=" kW")


def _conclusions(compared: TrackingComparison) -> list[str]:
    ranking, case = tracking_ranking(compared), compared.case
    opening = (
        f"On {case.placement.feeder.name}, the fleet tracks its reference with an RMSE of "
        f"{_rmse(compared, IDEAL)} when key is unbounded."
    )
    if not any(compared.values(label, SHORTAGE).any() for label in ranking):
        return [f"{opening} Every scheduler does exactly as well on this supply."]
    best, worst = ranking[0], ranking[-1]
    sentence = f"{opening} On this supply the lowest is {_rmse(compared, best)}, with {best}"
    ties = [label for label in ranking[1:] if not compared.difference(label, best).excludes_zero]
    if len(compared.seeds) == 1:
        sentence += " (one seed, so no interval)"
    elif ties:
        others = "any other" if ties == ranking[1:] else listing(ties)
        sentence += f" (these seeds do not separate it from {others})"
    if worst != best:
        sentence += f", and the highest is {_rmse(compared, worst)}, with {worst}"
    past = [label for label in ranking if compared.values(label, "voltage_violations").any()]
    voltage = f" Voltage passes a limit with {listing(past)}." if past else ""
    return [f"{sentence}.{voltage}"]


def _method(compared: TrackingComparison) -> str:
    case, example = compared.case, next(iter(compared.examples.values()))
    log, slot_s = case.reference.log, example.slot_s
    reference = "is synthetic" if log is None else f"comes from {log.source}"
    text = (
        f"The reference {reference}. NRMSE is the RMSE over the fleet's regulation of "
        f"{case.placement.fleet.regulation_kw:,.0f} kW. A violation is a stretch in which the "
        f"error passes ε = {case.tolerance_kw:,.5g} kW."
    )
    if len(window := example.window) < case.scenario.slots:
        text += (
            f" Only the {len(window) * slot_s:,.0f} s in which key is scarcest are tracked "
            f"({window.start * slot_s:,.0f} to {window.stop * slot_s:,.0f} s on seed "
            f"{compared.seeds[0]}), starting from fresh set-points; see grid.tracking.window_s."
        )
    protection = case.roles.protection
    flows = flows_named(case.scenario, protection)
    arrivals = [whole_fleet(flow.arrivals) for flow in case.scenario.classes if flow.name in flows]
    if arrivals and not any(isinstance(each, FaultBursts) for each in arrivals):
        text += (
            f" No DER ever trips, because the arrivals of {protection} are not of kind faults. "
            "Losing its messages therefore costs no power."
        )
    return text


def _outage_plot(compared: TrackingComparison, runs: int) -> Plot:
    def draw(figure: Any) -> None:
        plot_tracking(compared.examples, compared.outage, compared.regimes, figure.add_subplot())

    has_outage = any(span.regime == "outage" for span in compared.regimes)
    where = "through the outage" if has_outage else "where key is scarcest"
    caption = f"Reference and response {where}, on seed {compared.seeds[0]}."
    if runs > 1:
        caption += f" Of the {runs} runs it is the one on which the schedulers differ most."
    return Plot("tracking-outage", caption, draw, (7.0, 3.6))
