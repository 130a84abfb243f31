"""A feeder and its fleet, as words, tables and figures."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from analysis.report.content import Plot, Section
from grid import plots
from grid.feeders.feeder import Feeder
from grid.feeders.load import BUILT_IN, FORMAT_OF_SUFFIX, load_feeder
from grid.fleet import KINDS
from grid.placement.place import Placement, place_fleet
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.grid import GridSpec
from lyapunov_qkd.scenario.loading import PRESETS, load_scenario
from lyapunov_qkd.tables import Table

_DEFAULT_FLEET = "vpp50"
_METHODS = {"optimal": "sited and sized by LP", "random": "placed at random"}


@dataclass(frozen=True, eq=False)
class FeederView:
    """`refusal` says why there is no placement."""

    feeder: Feeder
    placement: Placement | None
    refusal: str | None = None

    def to_dict(self) -> dict[str, Any]:
        feeder, check = self.feeder, self.feeder.source_check
        return {
            "name": feeder.name,
            "input_kw": feeder.base.input_kw,
            "input_kvar": feeder.base.input_kvar,
            "loss_kw": feeder.base.loss_kw,
            "voltage_pu": feeder.voltage_pu,
            "source_check": asdict(check) if check else None,
            "notes": [*feeder.notes, *(self.placement.notes if self.placement else ())],
            "placement": self.placement and _placement_document(self.placement),
            "placement_refused": self.refusal,
        }


def view_feeder(source: str, changes: Mapping[str, Any] | None = None) -> FeederView:
    """A scenario's feeder and fleet, or a feeder with the fleet of vpp50; `changes` override keys.

    A fleet that cannot be placed is an error only if the caller chose it.
    """
    is_scenario = source in PRESETS or Path(source).suffix.lower() in (".yaml", ".yml")
    if is_scenario:
        scenario = load_scenario(source).override(changes or {})
        if scenario.grid is None:
            raise InputError(
                f"{source} has no grid section; add one, or name a feeder ({', '.join(BUILT_IN)}) "
                f"or a file ({', '.join(FORMAT_OF_SUFFIX)})"
            )
        feeder = load_feeder(scenario.grid.feeder)
    else:
        feeder, scenario = load_feeder(source), load_scenario(_DEFAULT_FLEET)
        terminals = (changes or {}).get("terminals")
        room = [len(feeder.bus_names) - 1, terminals if isinstance(terminals, int) else 5]
        scenario = scenario.override({"clusters": max(1, min(5, *room)), **(changes or {})})
    spec = scenario.grid or GridSpec()
    try:
        fleet = place_fleet(feeder, scenario.terminals, scenario.clusters, spec.fleet, spec.limits)
    except InputError as error:
        if is_scenario or changes:
            raise
        return FeederView(feeder, None, str(error))
    return FeederView(feeder, fleet)


def feeder_section(view: FeederView) -> Section:
    """The base case and the placement, without any tracking."""
    feeder, placement = view.feeder, view.placement
    fleet = _fleet_sentence(placement) if placement else f"No DERs were placed. {view.refusal}"
    notes = [*_check_sentences(feeder), *feeder.notes, *(placement.notes if placement else ())]
    tables = [_cluster_table(placement), _der_table(placement)] if placement else []
    body: list[str | Table | Plot] = [*notes, *_plots(placement or feeder), *tables]
    body.append(_bus_table(feeder, placement))
    return Section("The feeder", [_base_sentence(feeder), fleet], body)


def _base_sentence(feeder: Feeder) -> str:
    base = feeder.base
    low, high = int(base.voltage_pu.argmin()), int(base.voltage_pu.argmax())
    return (
        f"Without DERs, {feeder.name} ({len(feeder.bus_names):,} buses) draws "
        f"{base.input_kw:,.2f} kW and loses {base.loss_kw:,.2f} kW. Voltage runs from "
        f"{base.voltage_pu[low]:.4f} pu at bus '{feeder.bus_names[low]}' to "
        f"{base.voltage_pu[high]:.4f} pu at bus '{feeder.bus_names[high]}'."
    )


def _check_sentences(feeder: Feeder) -> list[str]:
    if (check := feeder.source_check) is None:
        return []
    sentence = (
        f"Checked against {check.source}: input {check.input_kw:,.2f} kW, losses "
        f"{check.loss_kw:,.2f} kW. The input here differs by {check.input_error_kw:+z,.2f} kW"
    )
    if check.voltage_error_pu is not None:
        sentence += f", and a three-phase bus's voltage by up to {check.voltage_error_pu:.4f} pu"
    return [f"{sentence}."]


def _fleet_sentence(placement: Placement) -> str:
    fleet, hosting = placement.fleet, placement.hosting
    how = fleet.spec.placement
    method = _METHODS[how] if isinstance(how, str) else f"listed in {how.file.name}"
    verdict = "confirms the limits in" if hosting.within_limits else "finds a limit broken in"
    return (
        f"{len(fleet):,} DERs, {method}, regulate {fleet.regulation_kw:,.0f} kW either way. "
        f"AC power flow {verdict} the corners of their range; at the tightest, {hosting.tightest}."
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


def _der_rows(placement: Placement) -> list[dict[str, Any]]:
    fleet, names = placement.fleet, placement.feeder.bus_names
    columns = (part.tolist() for part in (fleet.cluster, fleet.bus, fleet.kind, fleet.rating_kw))
    return [
        {"cluster": cluster + 1, "bus": names[bus], "kind": KINDS[kind], "rating_kw": rating_kw}
        for cluster, bus, kind, rating_kw in zip(*columns, strict=True)
    ]


def _der_table(placement: Placement) -> Table:
    caption = "Each terminal's DER; grid.fleet.placement.file reads this table back"
    return Table("ders", caption, _der_rows(placement), folded=True)


def _bus_table(feeder: Feeder, placement: Placement | None) -> Table:
    columns = {"load (kW)": feeder.load_kw, "no DERs (pu)": feeder.base.voltage_pu}
    if placement:
        columns["lowest with DERs (pu)"] = placement.hosting.min_voltage_pu
        columns["highest with DERs (pu)"] = placement.hosting.max_voltage_pu
        columns["lower limit (pu)"] = placement.limits.min_voltage_pu
        columns["upper limit (pu)"] = placement.limits.max_voltage_pu
    rows = [
        {"bus": name} | {heading: float(values[bus]) for heading, values in columns.items()}
        for bus, name in enumerate(feeder.bus_names)
    ]
    return Table("buses", "Each bus's voltage", rows, folded=True)


def _placement_document(placement: Placement) -> dict[str, Any]:
    return {
        "regulation_kw": placement.fleet.regulation_kw,
        "within_limits": placement.hosting.within_limits,
        "tightest": placement.hosting.tightest,
        "ders": _der_rows(placement),
    }
