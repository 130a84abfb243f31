"""Put a fleet on a feeder, and confirm that the feeder can host it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from grid.feeders.feeder import Feeder
from grid.fleet import KINDS, Fleet
from grid.placement.clusters import cluster_buses, host_buses
from grid.placement.hosting import CannotHostError, FeederLimits, Host, Hosting, Moment
from grid.placement.siting import site_at_random, site_optimally, unsited_fleet
from grid.placement.table import read_fleet
from lyapunov_qkd.arrays import IntArray
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.scenario.grid import DerTable, FleetSpec, LimitsSpec
from lyapunov_qkd.scenario.process import Frame

REGULATION_KW_PER_TERMINAL = 11.0
MAX_DERS = 20_000


@dataclass(frozen=True, eq=False)
class Placement:
    """A fleet of DERs on a feeder, and the check that the feeder can host it.

    Attributes
    ----------
    feeder : Feeder
        The feeder without the DERs.
    fleet : Fleet
        Each terminal's DER: its `bus`, `kind`, `cluster`, `rating_kw` and `energy_kwh`.
        `regulation_kw` is how far they can move together, either way.
    limits : FeederLimits
        The limits of each node, in per unit, and of each branch, in percent of its rating.
    hosting : Hosting
        The extremes that the fleet can cause, and whether they are `within_limits`.
    cluster_of_bus : ndarray of int or None
        Each bus's cluster. None where your own table placed the DERs.
    table_notes : tuple of str
        What that table holds and the fleet does not use.

    See Also
    --------
    place_fleet
    """

    feeder: Feeder
    fleet: Fleet
    limits: FeederLimits
    hosting: Hosting
    cluster_of_bus: IntArray | None
    table_notes: tuple[str, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """What the DER table leaves unused, and where the feeder is outside its limits."""
        spec, base = self.limits.spec, self.feeder.base
        voltage, notes = base.phase_voltage_pu, list(self.table_notes)
        outside = np.maximum(spec.min_voltage_pu - voltage, voltage - spec.max_voltage_pu)
        if outside.max() > 0:
            worst, buses = int(outside.argmax()), set(self.feeder.nodes.bus[outside > 0])
            notes.append(
                f"Before any DER, {len(buses)} of {len(base.voltage_pu)} buses are outside "
                f"{spec.min_voltage_pu:g} to {spec.max_voltage_pu:g} pu, and "
                f"{self.feeder.node_name(worst)} is at {voltage[worst]:.4f} pu. The fleet may "
                f"make such a bus at most {spec.voltage_allowance_pu:g} pu worse."
            )
        if (self.limits.max_loading_percent > spec.max_loading_percent).any():
            worst = int(base.loading_percent.argmax())
            notes.append(
                f"Before any DER, {self.feeder.branch_names[worst]} carries "
                f"{base.loading_percent[worst]:.1f}% of its rating. The fleet may add "
                f"{spec.loading_allowance_percent:g} points to any branch, even past "
                f"{spec.max_loading_percent:g}%."
            )
        if not self.hosting.within_limits:
            notes.append(f"The feeder cannot host the whole range: {self.hosting.tightest}.")
        return tuple(notes)

    def der_rows(self) -> list[dict[str, Any]]:
        """Each terminal's DER, as ``grid.fleet.placement.file`` reads it back."""
        fleet, feeder, rows = self.fleet, self.feeder, []
        for i, (bus, energy_kwh) in enumerate(zip(fleet.bus, fleet.energy_kwh, strict=True)):
            phases = fleet.phases[i] or feeder.nodes.phases_at(bus)
            rows.append(
                {"cluster": int(fleet.cluster[i]) + 1, "bus": feeder.bus_names[bus]}
                | ({"phase": phases} if phases else {})
                | {"kind": KINDS[fleet.kind[i]], "rating_kw": float(fleet.rating_kw[i])}
                | {"energy_kwh": float(energy_kwh) or None}
            )
        return rows

    def to_dict(self) -> dict[str, Any]:
        """The DERs, and whether the feeder can host them."""
        return {
            "regulation_kw": self.fleet.regulation_kw,
            "within_limits": self.hosting.within_limits,
            "tightest": self.hosting.tightest,
            "ders": self.der_rows(),
        }


def place_fleet(
    feeder: Feeder,
    terminals: int,
    clusters: int = 5,
    fleet: FleetSpec | None = None,
    limits: LimitsSpec | None = None,
    moments: Sequence[Moment] = (),
) -> Placement:
    """Place one DER for each terminal on a feeder, and check by AC power flow that they fit.

    Parameters
    ----------
    feeder : Feeder
        The feeder to place them on.
    terminals : int
        The number of terminals.
    clusters : int, default 5
        The number of clusters, each of which takes one part of the feeder.
    fleet : FleetSpec, optional
        A scenario's ``grid.fleet``. By default the placement is optimised, and the fleet regulates
        11 kW for each terminal; on ``ieee123``, at most 1,100 kW.
    limits : LimitsSpec, optional
        A scenario's ``grid.limits``. By default 0.95 to 1.05 pu and 100% loading, widened where the
        base case is near or beyond them.
    moments : sequence of Moment, optional
        Other loads at which the fleet must fit. `prepare_case` gives those of the profiles.

    Returns
    -------
    Placement
        The fleet, and the voltages and loadings that it can cause.

    Raises
    ------
    CannotHostError
        If the fleet's range can break a limit, and the limits are enforced.

    Examples
    --------
    >>> from grid import load_feeder, place_fleet
    >>> placed = place_fleet(load_feeder("ieee33"), terminals=8, clusters=2)
    >>> round(placed.fleet.regulation_kw), placed.hosting.within_limits
    (88, True)
    """
    spec, bounds = fleet or FleetSpec(), FeederLimits.of(feeder.base, limits or LimitsSpec())
    if terminals < 1 or clusters < 1:
        raise InputError("a fleet needs at least one terminal and one cluster")
    if terminals > MAX_DERS:
        raise TooLargeError(f"{terminals:,} terminals: a feeder takes at most {MAX_DERS:,} DERs")
    cluster = Frame(1, 1.0, terminals, clusters).cluster_of_terminal
    host, cluster_of_bus = Host(feeder, bounds, moments), None
    notes: tuple[str, ...] = ()
    if isinstance(spec.placement, DerTable):
        placed, notes = read_fleet(spec.placement, spec, feeder, cluster)
        hosting = host.check(placed)
    else:
        hosts = host_buses(feeder, clusters)
        cluster_of_bus = cluster_buses(feeder, hosts, clusters)
        usual_kw = min(REGULATION_KW_PER_TERMINAL * terminals, feeder.largest_default_kw)
        even = unsited_fleet(spec, cluster, spec.regulation_kw or usual_kw)
        if spec.placement == "optimal":
            placed, hosting = site_optimally(host, even, hosts, cluster_of_bus)
        else:
            placed = site_at_random(even, hosts, cluster_of_bus)
            hosting = host.check(placed)
    if bounds.spec.enforce and not hosting.within_limits:
        raise CannotHostError(
            f"{feeder.name} cannot host {terminals} DERs that regulate {placed.regulation_kw:.0f} "
            f"kW either way: {hosting.tightest}. Placed like this, about "
            f"{_hosted_kw(host, placed):.0f} kW would fit. Lower "
            "grid.fleet.regulation_kw (or the table's ratings), widen grid.limits, or set "
            "grid.limits.enforce to false to study the violations."
        )
    return Placement(feeder, placed, bounds, hosting, cluster_of_bus, notes)


def _hosted_kw(host: Host, fleet: Fleet) -> float:
    """Shrink the fleet until AC power flow confirms it."""
    for _ in steps(range(30), "Finding a fleet that fits, attempt"):
        hosting = host.check(fleet)
        if hosting.within_limits:
            return fleet.regulation_kw
        fleet = replace(fleet, rating_kw=fleet.rating_kw * 0.97 / min(hosting.usage**0.7, 4.0))
    return 0.0
