"""What every oracle returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Literal

import numpy as np

from lyapunov_qkd.display.tables import Table, Tabulated
from oracle.results.certificate import Certificate, CertifiedKind

KindName = Literal[CertifiedKind, "causal"]


@dataclass(frozen=True)
class Conflict:
    """Why the quotas cannot be met.

    Attributes
    ----------
    classes : tuple of str
        The classes whose quotas conflict.
    explanation : str
        By how much they conflict and, on a finite run, when.

    See Also
    --------
    Shortage : The same for one run, with its figures.
    """

    classes: tuple[str, ...]
    explanation: str


@dataclass(frozen=True, kw_only=True)
class Bound(Tabulated):
    """What every oracle returns. Each kind adds attributes of its own.

    Attributes
    ----------
    kind : {"fluid", "static", "exact", "hindsight", "causal"}
        The oracle.
    feasible : bool or None
        Whether its problem has a solution. None if neither answer was proved.
    cost : float or None
        The bound, in cost per slot. None if the problem is infeasible, or if the search stopped
        before it had a value.
    status : str
        Why the computation stopped. It is "optimal" or "infeasible" only where that was proved.
    conflict : Conflict or None
        Why the quotas cannot be met, if they cannot.
    certificate : Certificate or None
        Evidence for `check_certificate`. A sampled bound has none.
    caveats : tuple of str
        If the scenario's `max_routes` rules out a route, a sentence that says so.

    See Also
    --------
    fluid_bound, static_bound, exact_bound, hindsight_bound, causal_bound
    """

    kind: KindName
    feasible: bool | None
    cost: float | None
    status: str
    conflict: Conflict | None = None
    certificate: Certificate | None = field(default=None, repr=False, compare=False)
    caveats: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain data, without the bulky ones such as the certificate."""
        data: dict[str, Any] = plain_data(self)
        if not self.caveats:
            del data["caveats"]
        return data

    def overview(self) -> Table:
        rows = [
            {"field": name, "value": str(value)}
            for name, value in self.to_dict().items()
            if value is not None and name != "caveats"
        ]
        return Table(f"{self.kind}-bound", f"The {self.kind} bound.", rows)


def plain_data(value: Any) -> Any:
    if is_dataclass(value):
        return {f.name: plain_data(getattr(value, f.name)) for f in fields(value) if f.repr}
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain_data(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
