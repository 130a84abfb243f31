"""The key rate of a link from its loss: by a vendor's table, or by decoy-state BB84.

The formula is the asymptotic one of Ma, Qi, Zhao and Lo (2005), in bits a pulse:

    R = [Y1 mu exp(-mu) (1 - h(e1)) - f Q h(E)] / 2,    eta = eta_Bob 10^(-loss / 10),
    Y1 = Y0 + eta,                  e1 Y1 = Y0 / 2 + e_d eta,
    Q = Y0 + 1 - exp(-eta mu),      E Q = Y0 / 2 + e_d (1 - exp(-eta mu)).
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, ValidationError, model_validator

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.formats import CurveFormat
from lyapunov_qkd.files.reporting import warn
from lyapunov_qkd.spec import NonNegative, Number, Positive, Share, Spec

_USUAL_DB_PER_KM = 0.2
_LEAST_DB_PER_KM = 0.01  # far below the best hollow-core fibre
_MOST_LOSS_DB = 1000.0
_ROUNDING_DB = 1e-9  # 35 km at 0.2 dB/km must fit a table that ends at 7 dB


class DecoySystem(Spec):
    """Decoy-state BB84 with infinitely many decoys and no finite-size cost."""

    receiver_efficiency: Annotated[Positive, Field(le=1)] = Field(
        description="eta_Bob: the receiver's transmittance times its detectors' efficiency"
    )
    background_yield: Share = Field(description="Y0: dark and stray counts per pulse")
    misalignment: Annotated[NonNegative, Field(lt=0.5)] = Field(
        description="e_d: the chance that a photon hits the wrong detector"
    )
    error_correction: Annotated[Number, Field(ge=1)] = Field(
        description="f: bits disclosed over the Shannon limit"
    )
    mean_photons: Positive = Field(description="mu: photons in a signal pulse")
    pulses_per_s: Positive = Field(description="Signal pulses a second")

    def bits_per_pulse(self, loss_db: float) -> float:
        """R, which is not positive beyond the cut-off."""
        eta = self.receiver_efficiency * 10 ** (-loss_db / 10)
        mu, background = self.mean_photons, self.background_yield
        detected = -math.expm1(-eta * mu)
        gain, single_yield = background + detected, background + eta
        if gain == 0:
            return 0.0
        error = (background / 2 + self.misalignment * detected) / gain
        single_error = (background / 2 + self.misalignment * eta) / single_yield
        secret = single_yield * mu * math.exp(-mu) * (1 - _entropy(single_error))
        return (secret - self.error_correction * gain * _entropy(error)) / 2

    def rate_bps(self, loss_db: float) -> float | None:
        """None beyond the cut-off."""
        bits = self.bits_per_pulse(loss_db)
        return bits * self.pulses_per_s if bits > 0 and loss_db < _MOST_LOSS_DB else None

    def reach_db(self) -> tuple[float, float]:
        """The least and the greatest loss with key."""
        if self.rate_bps(0.0) is None:
            raise InputError(
                "this system gives no key even without loss; "
                "check misalignment, background_yield and mean_photons"
            )
        with_key, without = 0.0, _MOST_LOSS_DB
        while without - with_key > _ROUNDING_DB:
            middle = (with_key + without) / 2
            with_key, without = (middle, without) if self.rate_bps(middle) else (with_key, middle)
        return 0.0, with_key


GYS = DecoySystem(
    receiver_efficiency=0.045,
    background_yield=1.7e-6,
    misalignment=0.033,
    error_correction=1.22,
    mean_photons=0.48,
    pulses_per_s=2e6,
)


class RateTable(CurveFormat):
    """A vendor's table of key rate against loss."""

    def rate_bps(self, loss_db: float) -> float | None:
        """Interpolated in the logarithm of the rate; None outside the table."""
        losses_db, rates_bps, notes = _read_curve(self, *self.file_version())
        for note in notes:
            warn(note)
        nearest = np.abs(losses_db - loss_db).argmin()
        if abs(losses_db[nearest] - loss_db) <= _ROUNDING_DB:
            return float(rates_bps[nearest])
        if not losses_db[0] < loss_db < losses_db[-1]:
            return None
        return math.exp(np.interp(loss_db, losses_db, np.log(rates_bps)))

    def reach_db(self) -> tuple[float, float]:
        """The least and the greatest loss with key."""
        losses_db = _read_curve(self, *self.file_version())[0]
        return float(losses_db[0]), float(losses_db[-1])


def _form_of(system: Any) -> str:
    if isinstance(system, Mapping):
        return "(table)" if system.keys() & RateTable.model_fields.keys() else "(decoy)"
    if isinstance(system, RateTable):
        return "(table)"
    return "(decoy)" if isinstance(system, DecoySystem) else "(name)"


System = Annotated[
    Annotated[Literal["gys"], Tag("(name)")]
    | Annotated[DecoySystem, Tag("(decoy)")]
    | Annotated[RateTable, Tag("(table)")],
    Discriminator(_form_of),
]


class Fibre(Spec):
    """A link's loss, and the QKD system that runs over it."""

    loss_db: NonNegative | None = Field(None, description="The whole loss, connectors included")
    length_km: NonNegative | None = Field(None, description="The length, in place of loss_db")
    db_per_km: Positive = Field(_USUAL_DB_PER_KM, description="The loss of each km of length_km")
    system: System = Field(description="gys, decoy parameters, or {file: curve.csv}")

    @model_validator(mode="before")
    @classmethod
    def _known_system(cls, data: Any) -> Any:
        system = data.get("system", "gys") if isinstance(data, Mapping) else "gys"
        if _form_of(system) == "(name)" and system != "gys":
            raise ValueError(
                f"there is no system {system!r}; give gys, decoy parameters, "
                "or a vendor's table as {file: curve.csv}"
            )
        return data

    @model_validator(mode="after")
    def _one_loss(self) -> Self:
        if self.loss_db is None and self.length_km is None:
            raise ValueError("give loss_db or length_km")
        if self.loss_db is not None and self.length_km is not None:
            raise ValueError("give loss_db or length_km, not both; remove one, or set it to null")
        if self.loss_db is not None and self.db_per_km != _USUAL_DB_PER_KM:
            raise ValueError("db_per_km goes with length_km; loss_db is the whole loss already")
        if self.db_per_km < _LEAST_DB_PER_KM:
            raise ValueError(
                f"no fibre loses as little as {self.db_per_km:g} dB/km; if that is the loss of a "
                f"metre, set db_per_km to {self.db_per_km * 1_000:g}"
            )
        return self

    @property
    def total_loss_db(self) -> float:
        return (self.length_km or 0.0) * self.db_per_km if self.loss_db is None else self.loss_db

    def rate_bps(self) -> float:
        """The secret key rate. Out of the system's reach, an `InputError` gives that reach."""
        system = GYS if isinstance(self.system, str) else self.system
        if (rate_bps := system.rate_bps(self.total_loss_db)) is not None:
            return rate_bps
        least_db, greatest_db = system.reach_db()
        if self.total_loss_db < least_db:
            raise InputError(
                f"a loss of {self.total_loss_db:g} dB is below the table, which gives key from "
                f"{self._spelled(least_db)} to {self._spelled(greatest_db)} and is never "
                f"extrapolated; add a row, or give loss_db: {least_db:g} as with an attenuator"
            )
        limit = "the table's last row with key" if isinstance(system, RateTable) else "the cut-off"
        raise InputError(
            f"a loss of {self.total_loss_db:g} dB is beyond {limit}: the reach is "
            f"{self._spelled(greatest_db)}; shorten the link, or split it at a trusted relay"
        )

    def _spelled(self, loss_db: float) -> str:
        in_km = f" ({loss_db / self.db_per_km:.1f} km at {self.db_per_km:g} dB/km)"
        return f"{loss_db:.4g} dB{'' if self.length_km is None else in_km}"


def key_rate_bps(loss_db: float, system: str | Mapping[str, Any]) -> float:
    """The secret key rate of a QKD link with a given loss.

    Parameters
    ----------
    loss_db : float
        The link's whole loss, in dB.
    system : str or dict
        As under ``fibre:`` in a scenario: ``"gys"``, the parameters of decoy-state BB84, or a
        vendor's table as ``{"file": "curve.csv"}``.

    Returns
    -------
    float
        The rate, in bit/s.

    Raises
    ------
    InputError
        If the loss is beyond the system's reach.

    Examples
    --------
    >>> from lyapunov_qkd import key_rate_bps
    >>> round(key_rate_bps(10.0, "gys"))
    500
    """
    try:
        return Fibre.model_validate({"loss_db": loss_db, "system": system}).rate_bps()
    except ValidationError as error:
        problems = [
            ": ".join([*map(str, detail["loc"][-1:]), detail["msg"].removeprefix("Value error, ")])
            for detail in error.errors()
        ]
        raise InputError("\n".join(problems)) from None


def _entropy(probability: float) -> float:
    return -sum(p * math.log2(p) for p in (probability, 1 - probability) if p > 0)


@lru_cache(maxsize=16)
def _read_curve(
    table: RateTable, *version_of_file: int
) -> tuple[FloatArray, FloatArray, tuple[str, ...]]:
    # The readers load pyarrow, which a scenario without a table does not need.
    from lyapunov_qkd.files.rate_curve import read_rate_curve

    notes: list[str] = []
    curve = read_rate_curve(table, notes.append)
    return *curve, tuple(notes)
