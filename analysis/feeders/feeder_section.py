"""The feeder and its fleet, in words, tables and figures."""

from typing import Any

import numpy as np

from analysis.feeders.case import FeederCase
from analysis.report.content import Plot, Section
from grid import plots
from grid.feeders.feeder import Feeder
from grid.fleet import KINDS
from grid.placement.place import Placement
from grid.tracking.comparison import IDEAL, TrackingComparison
from lyapunov_qkd.display.tables import Table
from lyapunov_qkd.simulation.paired import basis_of

_METHODS = {"optimal": "sited and sized by LP", "random": "placed at random"}


def feeder_section(case: FeederCase) -> Section:
    """The base case and the placement, without any tracking."""
    feeder, placement = case.feeder, case.placement
    fleet = _fleet_sentence(placement) if placement else f"No DERs were placed. {case.refusal}"
    tables = [_cluster_table(placement), _der_table(placement)] if placement else []
    return Section(
        "The feeder",
        f"{_base_sentence(feeder)} {fleet}",
        [
            *_source_check(feeder),
            *_plots(placement or feeder),
            *tables,
            _bus_table(feeder, placement),
        ],
        [*feeder.notes, *(placement.notes if placement else ())],
    )


def limits_over_time(
    compared: TrackingComparison, example: TrackingComparison
) -> list[Table | Plot]:
    """How long the feeder is past its limits, and the whole of the `example` run."""
    columns = {
        "voltage past a limit (s)": "voltage_violation_s",
        "of that, for lack of key (s)": "shortage_voltage_violation_s",
        "overload (s)": "overload_s",
        "overload for lack of key (s)": "shortage_overload_s",
        "highest loading (%)": "max_loading_percent",
    }
    if compared.case.placement.feeder.regulators:
        columns["tap changes"] = "tap_changes"
    rows = [
        {"scheduler": "unbounded key" if label == IDEAL else label}
        | {heading: compared.estimate(label, metric) for heading, metric in columns.items()}
        for label in compared.scalars
    ]
    caption = (
        f"Time past the feeder's limits ({basis_of(compared.seeds)}). Lack of key is the cause "
        "where the same bus or branch is within its limits with unbounded key."
    )
    label, worst = max(example.examples.items(), key=lambda pair: pair[1].shortage_rmse_kw)

    def draw(figure: Any) -> None:
        plots.plot_feeder_over_time(worst, figure.subplots(3, sharex=True))

    about = f"The feeder and the fleet's charge with {label}, on seed {example.seeds[0]}."
    return [Table("limits", caption, rows), Plot("feeder-over-time", about, draw, (7.0, 6.5))]


def _base_sentence(feeder: Feeder) -> str:
    base = feeder.base
    voltage = base.phase_voltage_pu
    low, high = int(voltage.argmin()), int(voltage.argmax())
    return (
        f"Without DERs, {feeder.name} ({len(feeder.bus_names):,} buses) draws "
        f"{base.input_kw:,.2f} kW and loses {base.loss_kw:,.2f} kW. Voltage runs from "
        f"{voltage[low]:.4f} pu at {feeder.node_name(low)} to "
        f"{voltage[high]:.4f} pu at {feeder.node_name(high)}."
    )


def _source_check(feeder: Feeder) -> list[str]:
    if (check := feeder.source_check) is None:
        return []
    return [
        f"Checked against {check.source}: input {check.input_kw:,.2f} kW, losses "
        f"{check.loss_kw:,.2f} kW. The input here differs by {check.input_error_kw:+z,.2f} kW."
    ]


def _fleet_sentence(placement: Placement) -> str:
    fleet, hosting = placement.fleet, placement.hosting
    how = fleet.spec.placement
    method = _METHODS[how] if isinstance(how, str) else f"listed in {how.file.name}"
    verdict = "confirms the limits in" if hosting.within_limits else "finds a limit broken in"
    return (
        f"{len(fleet):,} DERs, {method}, regulate {fleet.regulation_kw:,.0f} kW either way. "
        f"AC power flow {verdict} the corners of their range, at the base load; at the tightest, "
        f"{hosting.tightest}."
    )


def _plots(source: Feeder | Placement) -> list[Plot]:
    def draw_map(figure: Any) -> None:
        plots.plot_feeder(source, figure.add_subplot())

    def draw_voltages(figure: Any) -> None:
        plots.plot_voltage_profile(source, figure.add_subplot())

    feeder = source.feeder if isinstance(source, Placement) else source
    about = "" if source is feeder else " A marker's area is the rating of that kind at its bus."
    size_in = (7.5, plots.map_height_in(feeder))
    return [
        Plot("feeder-map", f"{feeder.name} as a one-line diagram.{about}", draw_map, size_in),
        Plot("voltage-profile", "Voltage along the feeder, by AC power flow.", draw_voltages),
    ]


def _cluster_table(placement: Placement) -> Table:
    fleet, rows = placement.fleet, []
    for cluster in np.unique(fleet.cluster).tolist():
        here = fleet.cluster == cluster
        ratings = np.bincount(fleet.kind[here], fleet.rating_kw[here], len(KINDS))
        rows.append(
            {"cluster": cluster + 1, "DERs": int(here.sum()), "buses": len(set(fleet.bus[here]))}
            | {f"{kind} (kW)": float(kw) for kind, kw in zip(KINDS, ratings, strict=True)}
        )
    return Table("der-clusters", "Ratings by cluster", rows)


def _der_table(placement: Placement) -> Table:
    caption = "Each terminal's DER; grid.fleet.placement.file reads this table back"
    return Table("ders", caption, placement.der_rows(), folded=True)


def _bus_table(feeder: Feeder, placement: Placement | None) -> Table:
    nodes = feeder.nodes
    columns = {"load (kW)": feeder.load_kw[nodes.bus], "no DERs (pu)": feeder.base.phase_voltage_pu}
    if placement:
        columns["lowest with DERs (pu)"] = placement.hosting.min_voltage_pu
        columns["highest with DERs (pu)"] = placement.hosting.max_voltage_pu
        columns["lower limit (pu)"] = placement.limits.min_voltage_pu
        columns["upper limit (pu)"] = placement.limits.max_voltage_pu
    rows = [
        {"bus": feeder.bus_names[bus]}
        | ({"phase": str(phase)} if phase else {})
        | {heading: float(values[node]) for heading, values in columns.items()}
        for node, (bus, phase) in enumerate(zip(nodes.bus, nodes.phase, strict=True))
    ]
    return Table(
        "buses", "Each bus's voltage; the load is that of all its phases", rows, folded=True
    )
