"""The feeder and its fleet, in words, tables and figures."""

import numpy as np

from analysis.feeders.case import FeederCase
from analysis.report.content import Plot, Section
from grid import plots
from grid.feeders.feeder import Feeder
from grid.fleet import KINDS
from grid.placement.place import Placement
from lyapunov_qkd.display.tables import Table

_METHODS = {"optimal": "sited and sized by LP", "random": "placed at random"}


def feeder_section(case: FeederCase) -> Section:
    """The base case and the placement, without any tracking."""
    feeder, placement, base = case.feeder, case.placement, case.feeder.base
    voltage, shown = base.phase_voltage_pu, placement or feeder
    low, high = int(voltage.argmin()), int(voltage.argmax())
    headline = (
        f"Without DERs, {feeder.name} ({len(feeder.bus_names):,} buses) draws "
        f"{base.input_kw:,.2f} kW and loses {base.loss_kw:,.2f} kW. Voltage runs from "
        f"{voltage[low]:.4f} pu at {feeder.node_name(low)} to "
        f"{voltage[high]:.4f} pu at {feeder.node_name(high)}. "
    ) + (_fleet_sentence(placement) if placement else f"No DERs were placed. {case.refusal}")
    body: list[str | Table | Plot] = []
    if check := feeder.source_check:
        body.append(
            f"Checked against {check.source}: input {check.input_kw:,.2f} kW, losses "
            f"{check.loss_kw:,.2f} kW. The input here differs by {check.input_error_kw:+z,.2f} kW."
        )
    about = " A marker's area is the rating of that kind at its bus." if placement else ""
    diagram = f"{feeder.name} as a one-line diagram.{about}"
    size_in, profile = (
        (7.5, plots.map_height_in(feeder)),
        "Voltage along the feeder, by AC power flow.",
    )
    body += [
        Plot("feeder-map", diagram, lambda f: plots.plot_feeder(shown, f.gca()), size_in),
        Plot("voltage-profile", profile, lambda f: plots.plot_voltage_profile(shown, f.gca())),
    ]
    if placement:
        caption = "Each terminal's DER; grid.fleet.placement.file reads this table back"
        body += [
            _cluster_table(placement),
            Table("ders", caption, placement.der_rows(), folded=True),
        ]
    notes = [*feeder.notes, *(placement.notes if placement else ())]
    return Section("The feeder", headline, [*body, _bus_table(feeder, placement)], notes)


def _fleet_sentence(placement: Placement) -> str:
    fleet, hosting, how = placement.fleet, placement.hosting, placement.fleet.spec.placement
    method = _METHODS[how] if isinstance(how, str) else f"listed in {how.file.name}"
    verdict = "confirms the limits in" if hosting.within_limits else "finds a limit broken in"
    return (
        f"{len(fleet):,} DERs, {method}, regulate {fleet.regulation_kw:,.0f} kW either way. "
        f"AC power flow {verdict} the corners of their range, at the base load and at the extremes "
        f"of any profiles; at the tightest, {hosting.tightest}."
    )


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
    caption = "Each bus's voltage at the base load; the load is that of all its phases"
    return Table("buses", caption, rows, folded=True)
