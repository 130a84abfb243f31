"""What every oracle returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from lyapunov_qkd.tables import Table, Tabulated
from oracle.results.certificate import Certificate
from oracle.results.names import KindName


@dataclass(frozen=True)
class Conflict:
    """Why the quotas cannot be met."""

    classes: tuple[str, ...]  # whose quotas conflict
    explanation: str  # by how much and, on a finite run, when


@dataclass(frozen=True, kw_only=True)
class Bound(Tabulated):
    """The value of one oracle's problem, per slot. Fields without a repr stay out of JSON."""

    kind: KindName
    feasible: bool | None  # None: a limit was reached before either answer was proved
    cost: float | None  # None if infeasible
    status: str  # why the computation stopped: "optimal" and "infeasible" only where proved
    conflict: Conflict | None = None
    certificate: Certificate | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = plain_data(self)
        return data

    def overview(self) -> Table:
        rows = [
            {"field": name, "value": str(value)}
            for name, value in self.to_dict().items()
            if value is not None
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
