"""A scenario's message classes and key store, and the processes that may feed them."""

from typing import Annotated

from pydantic import Field, StringConstraints

from lyapunov_qkd import limits
from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.stochastic import Markov, Mmpp, Pmf, Poisson, Sequence
from lyapunov_qkd.scenario.supply import Constant, Regimes
from lyapunov_qkd.scenario.traffic import Batch, FaultBursts, Periodic, Staggered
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


class KeyStore(Spec):
    """The key store and what fills it."""

    capacity_bits: Bits = Field(description="K_max")
    initial_bits: Bits | None = Field(None, description="K(0); half the capacity if left out")
    reserve_bits: Bits = Field(0, description="R: stored key that only critical classes may spend")
    supply: Supply = Field(description="The key-supply process")
    cut_off_s: tuple[NonNegative, NonNegative] | None = Field(
        None, description="[from, to]: one outage with no key at all, whatever the supply"
    )

    @property
    def start_bits(self) -> int:
        """K(0), given or not."""
        return self.capacity_bits // 2 if self.initial_bits is None else self.initial_bits
