"""What lost and late messages do to the fleet's power."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from analysis.feeders.case import FeederCase
from analysis.feeders.feeder_section import feeder_section
from analysis.report.content import Heading, Plot, Section
from grid.feeders.ratings import UNRATED_PERCENT
from grid.plots import plot_feeder_over_time, plot_tracking
from grid.tracking.comparison import COST, IDEAL, PASSED, PRECISION, SHORTAGE, TrackingComparison
from grid.tracking.messages import flows_named
from grid.tracking.score import HOUR_S, PASS_MARK, SHORTEST_S
from lyapunov_qkd.display.tables import Percent, Table, counted, listing
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.scenario.traffic import FaultBursts
from lyapunov_qkd.simulation.paired import basis_of

_SCORE = "regulation_score"
_SCORE_METHOD = (
    "The regulation score is the mean of correlation, delay and precision, as PJM scored each "
    f"hour before October 2025, and {PASS_MARK} passes. It is computed on 10 s means, and allows "
    "10 s of latency. Five minutes of flat signal count for precision only, and five of flat "
    "response score 0 for correlation and delay. The interval of the share that passes is "
    "binomial, with each seed as one trial. A silent minute is one whose set-points miss most "
    "DERs. These still drift with the weather and with faults, which the score takes for a "
    "response; the score if flat holds the response still in such minutes."
)
_LONG_SILENCE_S = 300.0  # the score judges each five minutes
_VIOLATIONS = {"NRMSE": "nrmse", "violations": "violations", "in violation (s)": "violation_s"}
_SCORES = {
    "score": _SCORE,
    "correlation": "correlation_score",
    "delay": "delay_score",
    "precision": PRECISION,
    "hours that pass": PASSED,
}
_SILENCE = {"silent (s)": "silent_s", "score": _SCORE, "score if flat": "flat_score"}
_VOLTAGE_LIMITS = {
    "voltage past a limit (s)": "voltage_violation_s",
    "of that, for lack of key (s)": "shortage_voltage_violation_s",
}
_LOADING_LIMITS = {
    "overload (s)": "overload_s",
    "overload for lack of key (s)": "shortage_overload_s",
    "highest loading (%)": "max_loading_percent",
}


def tracking_section(case: FeederCase) -> Section:
    """The fleet's tracking, or why there is none, and then the feeder."""
    title, feeder = "Power tracking on the feeder", feeder_section(case)
    below: list[str | Table | Plot] = [Heading(feeder.title), *feeder.conclusions, *feeder.body]
    if (compared := case.tracking) is None:
        refusal = case.tracking_refusal or case.refusal
        return Section(title, f"Power tracking was not studied: {refusal}", below)
    weights, example = weights_section(case), case.example or compared
    basis = basis_of(compared.seeds)
    limits = (
        f"Time past the feeder's limits ({basis}). Lack of key is the cause where the same bus or "
        "branch is within its limits with unbounded key."
    )
    columns = _VOLTAGE_LIMITS | _LOADING_LIMITS
    if compared.estimate(IDEAL, "max_loading_percent").mean < UNRATED_PERCENT:
        columns, limits = _VOLTAGE_LIMITS, f"{limits} No branch has a rating that matters."
    if case.feeder.regulators:
        columns = columns | {"tap changes": "tap_changes"}
    body: list[str | Table | Plot] = [
        _ranking_table(compared, case.variants),
        _outage_plot(example, len(compared.seeds)),
        Table(
            "violations", f"Violations of the tolerance ({basis}).", _rows(compared, _VIOLATIONS)
        ),
        _tracking_method(compared),
        *_score_parts(compared),
        *_site_tables(compared),
        Table("limits", limits, _rows(compared, columns)),
        _whole_run_plot(example),
        *([Heading(weights.title), weights.headline, *weights.body] if weights else []),
        *below,
        Table("tracking-runs", "Every run", compared.table().to_dict("records"), folded=True),
    ]
    findings = _power_error(compared), *_reversal(compared, case.variants), pass_verdict(compared)
    caveats = [*tracking_caveats(compared), *(weights.caveats if weights else ())]
    if case.weighted_refusal:
        caveats.append(f"No weights were fitted: {case.weighted_refusal}.")
    return Section(title, " ".join(findings), body, caveats)


def weights_section(case: FeederCase) -> Section | None:
    """The weights from tracking, and what more key is worth with them."""
    if (weighted := case.weighted) is None:
        return None
    (label,) = case.variants
    headline = (
        f"{weighted.scenario.name} has the same messages, with each weighted by the mean square "
        "tracking error that its loss adds, so its J is in kW²."
    )
    body: list[str | Table | Plot] = [
        weighted.overview(),
        "Classes with no effect on the power keep their weights relative to a single lost "
        f"dispatch message, at {weighted.kw2_per_unit:,.4g} kW² for each unit of the old J.",
    ]
    if (compared := case.tracking) and (worths := case.key_worth):
        falls = listing([f"{w.rmse_kw.text(unit=' kW')} for {w.more}" for w in worths])
        headline += f" {label} runs on it, and more key lowers its RMSE by {falls}."
        rows = [
            {"more key": w.more, "RMSE falls by (kW)": w.rmse_kw, "J falls by (kW²)": w.cost_kw2}
            for w in worths
        ]
        seeds = compared.seeds[: worths[0].rmse_kw.runs]
        caption = f"What more key is worth, paired by seed ({basis_of(seeds)})."
        body.insert(0, Table("key-worth", caption, rows))
    return Section("Weights from tracking", headline, body, list(weighted.notes))


def _reversal(compared: TrackingComparison, variants: Collection[str]) -> list[str]:
    """The best scheduler by J that another clearly beats at tracking, with a clearly higher J."""

    def is_above(label: str, other: str, metric: str | None = None) -> bool:
        return compared.difference(label, other, metric).low > 0

    for cheaper in _ranking(compared, COST, but=variants):
        for closer in _ranking(compared, but=variants):
            if is_above(closer, cheaper, COST) and is_above(cheaper, closer):
                return [
                    f"J and tracking disagree: {cheaper} has a lower J than {closer}, but its "
                    f"RMSE is higher by {compared.difference(cheaper, closer).text(unit=' kW')}."
                ]
    return []


def _power_error(compared: TrackingComparison) -> str:
    ranking = _ranking(compared)
    errors = []
    for label in dict.fromkeys([IDEAL, ranking[0], ranking[-1]]):
        precision = compared.estimate(label, PRECISION).mean
        beside = "" if math.isnan(precision) else f" (precision {precision:.3f})"
        errors.append(f"{compared.estimate(label).text(unit=' kW')}{beside} with {_name(label)}")
    if not any(compared.values(label, SHORTAGE).any() for label in ranking):
        errors[1:] = ["exactly as well with each scheduler"]
    elif len(ranking) > 1:
        errors[1:] = [f"from {errors[1]} to {errors[2]}"]
    feeder = compared.case.placement.feeder.name
    return f"On {feeder}, the fleet tracks its reference with an RMSE of {', and '.join(errors)}."


def pass_verdict(compared: TrackingComparison) -> str:
    """How many tracked hours reach the pass mark, and which messages that takes for granted."""
    # Renaming a class drops its role without an error, and that flatters every result.
    absent = listing([role for role, name in compared.case.roles if name is None])
    granted = f" Here {absent} cannot fail, for lack of a class in grid.roles." if absent else ""
    scored = [hour for run in compared.hours[IDEAL] for hour in run if hour.passed is not None]
    if not scored:
        return (
            f"There is no regulation score: it needs at least {SHORTEST_S:g} s of a reference "
            f"that is not zero.{granted}"
        )
    what = counted(len(scored), "tracked hour")
    if short_s := [hour.duration_s for hour in scored if hour.duration_s < HOUR_S]:
        what = counted(len(scored), "tracked period")
        what += f" ({len(short_s):,} of {short_s[0]:,.0f} s, short of a full hour)"
    if _is_partly_tracked(compared):
        what += " from each run's scarcest stretch"
    by_passes: dict[int, list[str]] = {}
    for label, runs in compared.hours.items():
        passes = sum(bool(hour.passed) for run in runs for hour in run)
        by_passes.setdefault(passes, []).append(_name(label))
    counts = "; ".join(
        f"{passes or 'none'} with {listing(labels)}"
        for passes, labels in sorted(by_passes.items(), reverse=True)
    )
    if list(by_passes) == [len(scored)]:
        least = math.floor(100 * compared.estimate(IDEAL, PASSED).low)
        counts = f"every one, with each scheduler (95% interval: {least}% to 100% of all)"
    return (
        f"Of {what}, the fleet passes the market's regulation score of {PASS_MARK} in "
        f"{counts}.{_silent_passes(compared)}{granted}"
    )


def _silent_passes(compared: TrackingComparison) -> str:
    """The score can pass an hour in which the fleet was out of reach for minutes."""
    most_s = {k: compared.values(k, "silent_in_a_pass_s").max() for k in compared.scalars}
    by_drift = {k: compared.values(k, "passes_by_drift").sum() for k in compared.scalars}
    findings = [
        f"{most_s[k] / 60:.0f} minutes with {k}"
        + (f" ({by_drift[k]:.0f} of whose passes rest on that drift)" if by_drift[k] else "")
        for k in compared.scalars
        if most_s[k] >= _LONG_SILENCE_S or by_drift[k]
    ]
    return bool(findings) * (
        " But a fleet out of reach drifts with the weather, which the score takes for a response. "
        f"In an hour that passes, most DERs get no set-point for as much as {listing(findings)}."
    )


def tracking_caveats(compared: TrackingComparison) -> list[str]:
    case, example, caveats = compared.case, next(iter(compared.examples.values())), []
    best, *others = ranking = _ranking(compared)
    if _is_partly_tracked(compared):
        window, slot_s = example.window, example.slot_s
        caveats.append(
            f"Only the {len(window) * slot_s:,.0f} s in which key is scarcest are tracked and "
            f"scored ({window.start * slot_s:,.0f} to {window.stop * slot_s:,.0f} s on seed "
            f"{compared.seeds[0]}), starting from fresh set-points. For the whole run, set "
            f"grid.tracking.window_s to {math.ceil(case.scenario.duration_s)}."
        )
    ties = [label for label in others if not compared.difference(label, best).excludes_zero]
    if ties and any(compared.values(label, SHORTAGE).any() for label in ranking):
        caveats.append(f"These runs do not separate the RMSE of {best} from {listing(ties)}.")
    for what, metric in ("Voltage", "voltage_violations"), ("A branch's loading", "overloads"):
        if past := [label for label in ranking if compared.values(label, metric).any()]:
            caveats.append(f"{what} passes a limit with {listing(past)}.")
    flows = flows_named(case.scenario, case.roles.protection)
    arrivals = [whole_fleet(flow.arrivals) for flow in case.scenario.classes if flow.name in flows]
    if arrivals and not any(isinstance(each, FaultBursts) for each in arrivals):
        caveats.append(
            f"No DER ever trips, because the arrivals of {case.roles.protection} are not of kind "
            "faults. Losing its messages therefore costs no power."
        )
    return caveats + [
        f"{label}: AC power flow did not converge at "
        f"{listing([f'{time_s:g} s' for time_s in check.not_converged_s])}."
        for label, check in compared.ac_checks.items()
        if check.not_converged_s
    ]


def _ranking(
    compared: TrackingComparison, metric: str | None = None, but: Collection[str] = ()
) -> list[str]:
    labels = [label for label in compared.scalars if label != IDEAL and label not in but]
    return sorted(labels, key=lambda label: compared.values(label, metric).mean())


def _is_partly_tracked(compared: TrackingComparison) -> bool:
    return len(next(iter(compared.examples.values())).window) < compared.case.scenario.slots


def _name(label: str) -> str:
    return "unbounded key" if label == IDEAL else label


def _share_above(
    compared: TrackingComparison, label: str, other: str, metric: str | None = None
) -> Percent | None:
    """A few runs in a hundred can make up the mean difference, so its interval would not hold."""
    return None if label == other else Percent(compared.exceeds(label, other, metric))


def _rows(compared: TrackingComparison, columns: dict[str, str]) -> list[dict[str, Any]]:
    """For each scheduler, the estimates of these metrics by heading."""

    def cell(label: str, metric: str) -> Any:
        found = compared.estimate(label, metric)
        return Percent(found) if metric in ("nrmse", PASSED) else found

    return [
        {"scheduler": _name(label)} | {name: cell(label, key) for name, key in columns.items()}
        for label in compared.scalars
    ]


def _ranking_table(compared: TrackingComparison, variants: Collection[str]) -> Table:
    """The J of a variant is in other units, so it is left out."""
    costs = {label: compared.estimate(label, COST) for label in _ranking(compared, but=variants)}
    ranks = {k: 1 + sum(other.mean < costs[k].mean for other in costs.values()) for k in costs}
    rows = [
        {
            "scheduler": _name(label),
            "RMSE (kW)": compared.estimate(label),
            "runs above unbounded key": _share_above(compared, label, IDEAL),
            "precision": compared.estimate(label, PRECISION),
            "J": costs.get(label),
            "rank by J": ranks.get(label),
        }
        for label in (IDEAL, *_ranking(compared))
    ]
    caption = f"Error at the feeder head, least first ({basis_of(compared.seeds)})."
    return Table("tracking", caption, rows)


def _tracking_method(compared: TrackingComparison) -> str:
    case, checks = compared.case, compared.ac_checks.values()
    log = case.reference.log
    text = (
        f"The reference {'is synthetic' if log is None else f'comes from {log.source}'}. NRMSE is "
        f"the RMSE over the fleet's regulation of {case.placement.fleet.regulation_kw:,.0f} kW. A "
        f"violation is a stretch in which the error passes ε = {case.tolerance_kw:,.5g} kW."
    )
    if solved := [check for check in checks if not np.isnan(check.power_error_kw)]:
        text += (
            f" At {sum(check.instants for check in checks)} sampled and worst instants of seed "
            f"{compared.seeds[0]}, AC power flow differs from the linearised feeder by at most "
            f"{max(check.voltage_error_pu for check in solved):.2g} pu and "
            f"{max(check.power_error_kw for check in solved):,.1f} kW at the head."
        )
    return text


def _score_parts(compared: TrackingComparison) -> list[str | Table]:
    if np.isnan(compared.values(IDEAL, _SCORE)).all():
        return []
    rows, basis = _rows(compared, _SCORES), basis_of(compared.seeds)
    for row, (label, runs) in zip(rows, compared.hours.items(), strict=True):
        row["lowest hour"] = float(np.nanmin([hour.score for run in runs for hour in run]))
        row["runs below unbounded key"] = _share_above(compared, IDEAL, label, _SCORE)
    return [
        Table("regulation-score", f"Regulation score ({basis}).", rows),
        Table("silence", f"Time without set-points ({basis}).", _rows(compared, _SILENCE)),
        _SCORE_METHOD,
        compared.hourly(),
    ]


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


def _outage_plot(compared: TrackingComparison, runs: int) -> Plot:
    shown = compared.examples, compared.outage, compared.regimes
    has_outage = any(span.regime == "outage" for span in compared.regimes)
    where = "through the outage" if has_outage else "where key is scarcest"
    caption = f"Reference and response {where}, on seed {compared.seeds[0]}."
    if runs > 1:
        caption += f" Of the {runs} runs it is the one on which the schedulers differ most."
    return Plot("tracking-outage", caption, lambda f: plot_tracking(*shown, f.gca()), (7.0, 3.6))


def _whole_run_plot(example: TrackingComparison) -> Plot:
    label, worst = max(example.examples.items(), key=lambda pair: pair[1].shortage_rmse_kw)

    def draw(figure: Any) -> None:
        plot_feeder_over_time(worst, figure.subplots(3, sharex=True))

    caption = f"The feeder and the fleet's charge with {label}, on seed {example.seeds[0]}."
    return Plot("feeder-over-time", caption, draw, (7.0, 6.5))
