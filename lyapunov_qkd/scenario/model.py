"""A scenario: the message classes, the key store or the links, and the clock.

Notation: class c has key cost k, horizon tau, delay weight lambda, drop weight mu, quota theta
and AES penalty nu. The store holds K <= K_max bits, of which R are kept for critical classes.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from lyapunov_qkd import limits
from lyapunov_qkd.arrays import BoolArray, FloatArray, read_only
from lyapunov_qkd.display.tables import counted
from lyapunov_qkd.errors import InputError, OneLinkOnlyError
from lyapunov_qkd.files.hashing import sha256_of
from lyapunov_qkd.scenario.checks import FieldError, check_classes, check_clock, check_store
from lyapunov_qkd.scenario.class_table import ClassTable as ClassTable
from lyapunov_qkd.scenario.components import KeyStore, Link, MessageClass, Name
from lyapunov_qkd.scenario.grid import GridSpec
from lyapunov_qkd.scenario.merging import no_single_store
from lyapunov_qkd.scenario.network import ONE_LINK_ENDS, ONE_LINK_NAME, Network, routing, whole_keys
from lyapunov_qkd.scenario.network_checks import check_links, check_routes
from lyapunov_qkd.scenario.process import Frame, Process
from lyapunov_qkd.scenario.routes import FIRST_ROUTES, Ends, RoutesByClass, routes_between
from lyapunov_qkd.scenario.sites import flows_of, folded
from lyapunov_qkd.scenario.validation import overridden, warn_of_fixed_traffic
from lyapunov_qkd.spec import FrozenMapping, Positive, Spec, Whole

FormatVersion = Annotated[Literal[1], BeforeValidator(lambda v: 1 if v == "1" else v)]
_FEWEST_USUAL_SEEDS, _MOST_USUAL_SEEDS, _SLOTS_OVER_SEEDS = 10, 100, 3_600_000
FleetSize = Annotated[Whole, Field(ge=1, le=limits.MAX_TERMINALS)]


class Scenario(Spec):
    """Everything that defines a problem, apart from the seed and the scheduler.

    Get one from `load_scenario`. It cannot be changed, but `override` makes a changed copy. The
    attributes are the keys of a scenario file.

    Attributes
    ----------
    format : int
        The version of the file format.
    name : str
        The name that results show.
    slot_ms : float
        The length of a slot, in milliseconds.
    duration_s : float
        The length of a run, in seconds. It is rounded down to whole slots.
    seeds : int
        The number of runs behind each interval.
    terminals, clusters : int
        The number of terminals, and of the clusters that they fill evenly.
    merging_scale : int
        g, the number of a cluster's terminals that share one AES session.
    classes : tuple of MessageClass
        The message classes, in priority order.
    keys : KeyStore
        The key store and its supply. On a network, reading it raises `OneLinkOnlyError`.
    links : tuple of Link or None
        A network's links, each with a store and a supply of its own.
    hub : str or None
        The control centre's node.
    sites : tuple of str or None
        The node of each cluster.
    max_routes : int or None
        If set, a class may use only so many routes, fewest hops first. By default it may use all.
    schedulers : mapping
        Parameters, by scheduler name.
    grid : GridSpec or None
        The feeder case study.

    Examples
    --------
    >>> from lyapunov_qkd import load_scenario
    >>> larger = load_scenario("tiny").override({"keys.capacity_bits": 48})
    >>> larger.keys.capacity_bits, larger.table.names
    (48, ('Urgent', 'Bulk'))
    """

    format: FormatVersion = Field(1, description="Version of the file format")
    name: Name = Field("scenario", description="Shown in results; a file's name if left out")
    slot_ms: Annotated[Positive, Field(ge=1e-6, le=1e9)] = Field(100, description="Slot length")
    duration_s: Positive = Field(description="Length of a run, rounded down to whole slots")
    seeds: Annotated[Whole, Field(ge=1, le=1_000_000)] = Field(
        _MOST_USUAL_SEEDS,
        description="Runs behind each interval; by default fewer if they are long",
    )
    terminals: FleetSize = Field(1, description="Scales the traffic that is given per terminal")
    clusters: Annotated[Whole, Field(ge=1, le=limits.MAX_CLUSTERS)] = Field(
        1, description="Terminals fill them in order, evenly"
    )
    merging_scale: FleetSize = Field(
        1, description="g: terminals of a cluster that share one AES session"
    )
    classes: tuple[MessageClass, ...] = Field(
        min_length=1, max_length=limits.MAX_CLASSES, description="In priority order"
    )
    if TYPE_CHECKING:
        keys: KeyStore  # see `_the_one_store`
    else:
        keys: KeyStore | None = Field(None, description="The key store and its supply")
    links: tuple[Link, ...] | None = Field(
        None, min_length=1, max_length=limits.MAX_LINKS, description="In place of `keys`: a network"
    )
    hub: Name | None = Field(None, description="The control centre's node")
    sites: tuple[Name, ...] | None = Field(
        None, min_length=1, description="The node of each cluster"
    )
    max_routes: Annotated[Whole, Field(ge=1, le=limits.MAX_ROUTES_PER_CLASS)] | None = Field(
        None, description="Restricts a class to so many routes, fewest hops first"
    )
    schedulers: FrozenMapping[FrozenMapping[Any]] = Field(
        default_factory=dict, validate_default=True, description="Parameters by scheduler name"
    )
    grid: GridSpec | None = Field(None, description="The feeder case study")
    _routes: RoutesByClass | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        frame, written = self.frame, self.classes
        check_links(vars(self)["keys"], self.links)
        most = self.max_routes or FIRST_ROUTES
        check_routes(self.links, written, self.hub, self.sites, frame, most)
        if self.sites:
            vars(self)["classes"] = flows_of(written, self.sites)
            if len({flow.name for flow in self.classes}) < len(self.classes):
                raise FieldError(("classes",), "two classes or flows share a name; rename one")
        check_clock(frame, len(self.classes), len(self.stores))
        for index, keys in enumerate(self.stores):
            path = ("links", index) if self.links else ("keys",)
            check_store(keys, path, frame, self.lifetime_of(keys))
        horizons = [self.horizon_of(c) for c in written]
        check_classes(written, horizons, frame, self.slot_ms, max(self._key_sizes))
        if "seeds" not in self.model_fields_set:
            vars(self)["seeds"] = self.usual_seeds
        return self

    @property
    def usual_seeds(self) -> int:
        """A short run holds few outages or faults, so its costs are skewed and need many runs."""
        return min(_MOST_USUAL_SEEDS, max(_FEWEST_USUAL_SEEDS, _SLOTS_OVER_SEEDS // self.slots))

    @property
    def slot_s(self) -> float:
        """The length of a slot, in seconds."""
        return self.slot_ms / 1000

    @property
    def slots(self) -> int:
        """The number of slots in a run."""
        return _whole_slots(self.duration_s, 1000, self.slot_ms)

    @property
    def frame(self) -> Frame:
        return Frame(self.slots, self.slot_s, self.terminals, self.clusters)

    def horizon_of(self, message_class: MessageClass) -> int:
        """tau, in exact arithmetic."""
        return _whole_slots(message_class.deadline_ms, 1, self.slot_ms)

    def lifetime_of(self, keys: KeyStore) -> int:
        """N, in slots; 0 where key keeps for ever. No run reaches the greatest value."""
        return min(2**60, _whole_slots(keys.lifetime_s or 0, 1000, self.slot_ms))

    def ends_of(self, message_class: MessageClass) -> Ends:
        """The two nodes that a class joins."""
        if self.hub and message_class.site:
            return self.hub, message_class.site
        return message_class.between or (self.links[0].between if self.links else ONE_LINK_ENDS)

    @property
    def stores(self) -> tuple[KeyStore, ...]:
        """Each link's store and supply; for one link, just `keys`."""
        keys = vars(self)["keys"]
        return (self.links or ()) if keys is None else (keys,)

    @property
    def is_network(self) -> bool:
        """Whether there are several links."""
        return len(self.stores) > 1

    @property
    def has_lifetime(self) -> bool:
        """Whether key expires on some link."""
        return any(keys.lifetime_s for keys in self.stores)

    @property
    def link_names(self) -> tuple[str, ...]:
        return tuple(link.name for link in self.links) if self.links else (ONE_LINK_NAME,)

    @property
    def link_paths(self) -> list[str]:
        """By link, what its keys start with in `override`."""
        return [f"links.{link.name}" for link in self.links] if self.links else ["keys"]

    @property
    def processes(self) -> list[Process]:
        """The classes' arrivals, and then the links' supplies."""
        return [c.arrivals for c in self.classes] + [keys.supply for keys in self.stores]

    @property
    def _key_sizes(self) -> tuple[int, ...]:
        return tuple(keys.key_size_bits or 1 for keys in self.stores)

    @property
    def network(self) -> Network:
        """The links, and the routes that schedulers choose from, as arrays."""
        if (first := self.first_network).closed:
            return first
        from lyapunov_qkd.scenario.flows import listed_routes

        return first.with_routes(
            self._routes
            or listed_routes(first, self.table, self.mean_arrivals, self.mean_link_bits)
        )

    def with_routes(self, by_class: RoutesByClass | None) -> "Scenario":
        """A copy whose list stays this one whatever its rates; with None, one that follows them."""
        copy = self.model_copy()
        copy._routes = None if self.first_network.closed else by_class
        return copy

    @property
    def route_caveats(self) -> list[str]:
        """What every answer must say if `max_routes` rules out a route; else nothing."""
        if not self.max_routes or all(len(r) <= self.max_routes for r in self._first_routes):
            return []
        return [
            f"This holds only for each flow's first {counted(self.max_routes, 'route')}, because "
            "the scenario sets max_routes. Remove it to allow every route."
        ]

    @property
    def _link_ends(self) -> tuple[Ends, ...]:
        return tuple(link.between for link in self.links) if self.links else (ONE_LINK_ENDS,)

    @property
    def _first_routes(self) -> RoutesByClass:
        """One more than are listed, to tell whether there are more."""
        links, most = self._link_ends, self.max_routes or FIRST_ROUTES
        return tuple(routes_between(links, self.ends_of(c), most + 1) for c in self.classes)

    @property
    def first_network(self) -> Network:
        """`network` with only the routes of fewest hops, which takes no LP to find."""
        found = self._first_routes
        listed = tuple(routes[: self.max_routes or FIRST_ROUTES] for routes in found)
        bits = tuple((c.key_bits, self.aes_bits_of(c)) for c in self.classes)
        by_link = [
            (keys.capacity_bits, keys.start_bits, keys.reserve_bits, self.lifetime_of(keys))
            for keys in self.stores
        ]
        capacity, initial, reserve, lifetime = read_only(np.array(by_link, np.int64).T.copy())
        return Network(
            **vars(routing(self._key_sizes, bits, listed)),
            names=self.link_names,
            ends=self._link_ends,
            capacity_bits=capacity,
            initial_bits=initial,
            reserve_bits=reserve,
            lifetime_slots=lifetime,
            closed=bool(self.max_routes) or listed == found,
        )

    def aes_bits_of(self, message_class: MessageClass) -> int:
        """The AES key cost with the handshake shared by merged sessions; 0 without AES."""
        if message_class.aes_key_bits is None:
            return 0
        sharing = min(self.merging_scale, max(1, self.terminals // self.clusters))
        handshake = message_class.aes_handshake_bits
        return message_class.aes_key_bits - handshake + -(-handshake // sharing)

    @property
    def table(self) -> ClassTable:
        """The classes' horizons, key costs, weights and quotas, as arrays by class."""

        def column(field: str, dtype: type) -> Any:
            return read_only(np.array([getattr(c, field) for c in self.classes], dtype))

        sizes = set(self._key_sizes)
        key_size = sizes.pop() if len(sizes) == 1 else 1
        aes_bits = np.array([self.aes_bits_of(c) for c in self.classes], np.int64)
        return ClassTable(
            names=tuple(c.name for c in self.classes),
            critical=column("critical", np.bool_),
            horizon=read_only(np.array([self.horizon_of(c) for c in self.classes], np.int64)),
            otp_bits=read_only(whole_keys(column("key_bits", np.int64), key_size)),
            aes_bits=read_only(whole_keys(aes_bits, key_size)),
            aes_penalty=column("aes_penalty", np.float64),
            delay_weight=column("delay_weight", np.float64),
            drop_weight=column("drop_weight", np.float64),
            quota=column("quota", np.float64),
        )

    @property
    def mean_arrivals(self) -> FloatArray:
        """Mean A_c, in messages per slot."""
        frame = self.frame
        return np.array([c.arrivals.mean(frame) for c in self.classes])

    @property
    def quota_applies(self) -> BoolArray:
        """By class, whether it has both a quota and traffic."""
        return self.table.quota * self.mean_arrivals > 0

    @property
    def mean_supply_bits(self) -> float:
        """Mean G, in bits per slot."""
        return self.keys.supply.mean(self.frame)

    @property
    def mean_link_bits(self) -> FloatArray:
        """Mean G of each link, in bits per slot."""
        frame = self.frame
        return np.array([keys.supply.mean(frame) for keys in self.stores], np.float64)

    def override(self, changes: Mapping[str, Any]) -> "Scenario":
        """A validated copy, e.g. `{"keys.capacity_bits": 48, "classes.Bulk.quota": 0.79}`.

        On a network, `links.Hub-North.capacity_bits` changes one link and `links.*.capacity_bits`
        all. `classes.Meas.quota` changes a class at every site, `classes.Meas@North.quota` at one.
        """
        named = [c.name for c in self.classes if c.site]
        apart = [n for n in named if any(path.startswith(f"classes.{n}.") for path in changes)]
        data = self._plain(apart)
        if self.links and not self.is_network:
            changes = {re.sub(r"^keys\.", "links.*.", path): v for path, v in changes.items()}
        elif self.links and "links" not in changes:
            for path in changes:
                if path.startswith("keys."):
                    raise no_single_store(path, len(self.links))
        if "seeds" not in self.model_fields_set:
            del data["seeds"]  # the usual number follows the run's length
        changed = overridden(Scenario, self.name, data, changes)
        if changed.terminals != self.terminals:
            warn_of_fixed_traffic(changed.terminals, changed.classes)
        return changed

    def with_stores(self, **fields: Any) -> "Scenario":
        """A copy with fields of every store changed. A list or array has a value for each link."""
        paths = self.link_paths
        changes: dict[str, Any] = {}
        for field, value in fields.items():
            values = list(value) if np.ndim(value) else [value] * len(paths)
            if len(values) != len(paths):
                raise InputError(f"{field}: give one value, or one for each of {len(paths)} links")
            changes |= {f"{path}.{field}": v for path, v in zip(paths, values, strict=True)}
        return self.override(changes)

    def with_quotas(self, quotas: ArrayLike) -> "Scenario":
        """A copy with one quota for all classes, or one for each. They are not validated."""
        pairs = zip(self.classes, np.full(len(self.classes), quotas, float).tolist(), strict=True)
        classes = tuple(spec.model_copy(update={"quota": quota}) for spec, quota in pairs)
        return self.model_copy(update={"classes": classes})

    def to_dict(self) -> dict[str, Any]:
        """Plain data with every default filled in, which `load_scenario` reads back."""
        return self._plain()

    def _plain(self, flows_apart: Collection[str] = ()) -> dict[str, Any]:
        data: dict[str, Any] = self.model_dump(mode="json")
        if self.sites:
            data["classes"] = folded(data["classes"], self.sites, flows_apart)
        return data

    def input_hashes(self) -> dict[Path, str]:
        """The SHA-256 of each file that the scenario reads."""
        paths = list(_paths_in(self.model_dump()))
        if self.grid is not None and not isinstance(self.grid.feeder, str):
            paths += self.grid.feeder.files()
        return {path: sha256_of(path) for path in dict.fromkeys(paths)}


def _the_one_store(scenario: Scenario) -> KeyStore:
    """The key store and its supply. A network has no such thing, and refuses."""
    if len(stores := scenario.stores) > 1:
        raise OneLinkOnlyError(
            f"{scenario.name} has {len(stores)} links, but this needs a single key store"
        )
    return stores[0]


# Whatever reads `keys` models one store, so it cannot give a wrong answer for a network.
Scenario.keys = property(_the_one_store)  # type: ignore[assignment]


@lru_cache(maxsize=1024)
def as_written(number: float) -> Fraction:
    """The decimal that the user wrote, so that 0.3 // 0.1 is 3."""
    return Fraction(f"{number:.15g}")


@lru_cache(maxsize=1024)
def _whole_slots(time: float, unit_ms: int, slot_ms: float) -> int:
    return as_written(time) * unit_ms // as_written(slot_ms)


def _paths_in(data: Any) -> Iterator[Path]:
    if isinstance(data, Path):
        yield data
    elif isinstance(data, dict | list | tuple):
        for part in data.values() if isinstance(data, dict) else data:
            yield from _paths_in(part)
