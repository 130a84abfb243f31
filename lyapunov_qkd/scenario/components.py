"""A scenario's message classes and key store, and the processes that may feed them."""

from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    StringConstraints,
    field_serializer,
    model_validator,
)

from lyapunov_qkd import limits
from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.site_traffic import whole_fleet
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp, Pmf, Poisson, Sequence
from lyapunov_qkd.scenario.supply import Constant, Regimes
from lyapunov_qkd.scenario.traffic import Batch, FaultBursts, Periodic, Staggered, Tier
from lyapunov_qkd.spec import NonNegative, Positive, Share, Spec, Whole

Arrivals = Annotated[
    Pmf
    | Sequence
    | Poisson
    | Mmpp
    | Markov
    | Periodic
    | Staggered
    | Batch
    | Tier
    | FaultBursts
    | LogArrivals,
    Field(discriminator="kind"),
]
Supply = Annotated[
    Constant | Pmf | Sequence | Regimes | Markov | LogSupply, Field(discriminator="kind")
]
Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
KeyCost = Annotated[Whole, Field(ge=1, le=limits.MAX_KEY_COST_BITS)]
Bits = Annotated[Whole, Field(ge=0, le=limits.MAX_BITS)]
Weight = Annotated[NonNegative, Field(le=limits.MAX_WEIGHT)]


def _two_nodes(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("give two nodes, as in [Hub, North]")
    return value


Ends = Annotated[tuple[Name, Name], BeforeValidator(_two_nodes)]


class MessageClass(Spec):
    """One class of messages."""

    name: Name = Field(description="Shown in results")
    critical: bool = Field(False, description="May spend the reserve and this slot's fresh key")
    deadline_ms: Positive = Field(description="tau = deadline // slot, at least 1")
    key_bits: KeyCost = Field(description="k: key spent on one message with the one-time pad")
    aes_key_bits: KeyCost | None = Field(None, description="Key spent with AES, if allowed")
    aes_handshake_bits: Bits = Field(0, description="The part of that which merged sessions share")
    aes_penalty: Weight = Field(0.0, description="nu: cost of sending one message with AES")
    delay_weight: Weight = Field(description="lambda: cost of one message waiting one slot")
    drop_weight: Weight = Field(description="mu: cost of one discarded message")
    quota: Share = Field(0.0, description="theta: the least share to deliver")
    arrivals: Arrivals = Field(description="The arrival process")
    between: Ends | None = Field(None, description="On a network: the two nodes that it joins")
    site: Name | None = Field(
        None, description="In place of `between`: the hub's traffic with this site's terminals"
    )

    @field_serializer("arrivals", mode="wrap")
    def _as_written(self, arrivals: Any, dump: SerializerFunctionWrapHandler) -> Any:
        return dump(whole_fleet(arrivals))

    @property
    def kind_name(self) -> str:
        """`Meas` for the flow `Meas@North`; otherwise the name."""
        return self.name.removesuffix(f"@{self.site}") if self.site else self.name

    @property
    def tier_of(self) -> str | None:
        """`Disp` for the tier `Disp-1`, and for its flow `Disp-1@North`."""
        arrivals = whole_fleet(self.arrivals)
        return arrivals.of if isinstance(arrivals, Tier) else None

    @property
    def whole_name(self) -> str:
        """The name before any split into tiers, which finds the random streams: `Disp@North`."""
        return (self.tier_of or self.kind_name) + self.name.removeprefix(self.kind_name)


class KeyStore(Spec):
    """The key store and what fills it."""

    capacity_bits: Bits = Field(description="K_max")
    initial_bits: Bits | None = Field(None, description="K(0); half the capacity if left out")
    reserve_bits: Bits = Field(0, description="R: stored key that only critical classes may spend")
    supply: Supply = Field(description="The key-supply process")
    cut_off_s: tuple[NonNegative, NonNegative] | None = Field(
        None, description="[from, to]: one outage with no key at all, whatever the supply"
    )
    lifetime_s: Positive | None = Field(None, description="Stored key older than this is discarded")
    key_size_bits: KeyCost | None = Field(
        None, description="Key comes in whole keys of this size, so key costs are rounded up"
    )

    @property
    def start_bits(self) -> int:
        """K(0), given or not."""
        return self.capacity_bits // 2 if self.initial_bits is None else self.initial_bits


class Link(KeyStore):
    """A QKD link between two nodes, with its own supply and store."""

    between: Ends = Field(description="The two nodes that it joins")
    name: Name = Field("link", description="Shown in results; `First-Second` if left out")

    @model_validator(mode="after")
    def _named_by_its_ends(self) -> Self:
        if "name" not in self.model_fields_set:
            vars(self)["name"] = "-".join(self.between)
        return self
