"""The evidence for a bound, as a file that anyone can recheck without a solver.

Every certificate is a dual solution. From any such evidence a short formula in `checkers/` gives
a number that no scheduler can beat, so evidence can be weak but never wrong. Infeasibility is the
same formula with all costs set to zero: a positive value is then a contradiction.
"""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import ValidationError, field_serializer

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.messages import describe, problems_of
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.spec import FrozenMapping, Spec

CertifiedKind = Literal["fluid", "static", "exact", "hindsight"]
_LARGEST = 1e200  # no sum or product of a checker then overflows


class BadEvidenceError(InputError):
    """Evidence of the wrong shape or sign, from which nothing follows."""


def route_evidence(scenario: Scenario) -> dict[str, bool]:
    """Marks a claim about every route. One without the mark may be for the first eight only."""
    return {"every_route": True} if scenario.is_network and not scenario.max_routes else {}


class Certificate(Spec):
    """The evidence for a bound, which `check_certificate` rechecks without a solver.

    Attributes
    ----------
    format : int
        The version of the file format, which is 1.
    kind : {"fluid", "static", "exact", "hindsight"}
        The oracle whose problem the claim is about.
    claim : {"lower-bound", "infeasible"}
        Either the problem's cost is at least `value`, or its quotas cannot be met.
    value : float
        For a lower bound, a cost per slot. For infeasibility, a positive lower limit on the
        discards beyond the quotas, weighted by the evidence's multipliers.
    scenario_name : str
        The scenario that it was made for. The checker takes the scenario from its caller.
    seed : int or None
        The run, for a claim about one run of a scenario.
    evidence : mapping
        A dual solution, such as key prices and quota multipliers.

    Examples
    --------
    >>> from oracle import Certificate, check_certificate, fluid_bound
    >>> fluid_bound("tiny").certificate.save("proof.json")
    >>> check_certificate(Certificate.load("proof.json"), "tiny").valid
    True
    """

    format: Literal[1] = 1
    kind: CertifiedKind
    claim: Literal["lower-bound", "infeasible"]
    value: float
    scenario_name: str
    seed: int | None = None
    evidence: FrozenMapping[Any]

    @field_serializer("evidence")
    def _as_lists(self, evidence: Mapping[str, Any]) -> dict[str, Any]:
        return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in evidence.items()}

    def array(self, name: str, shape: tuple[int, ...] | None, signed: bool = False) -> FloatArray:
        """A piece of evidence: finite, of this shape if given, and not negative unless signed."""
        try:
            values = np.asarray(self.evidence[name], dtype=np.float64)
        except (KeyError, TypeError, ValueError, OverflowError):
            raise BadEvidenceError(f"the evidence has no numbers named {name!r}") from None
        if shape is not None and values.shape != shape:
            raise BadEvidenceError(f"{name} has shape {values.shape}; the scenario needs {shape}")
        if not np.isfinite(values).all() or (not signed and (values < 0).any()):
            raise BadEvidenceError(f"{name} must be finite{'' if signed else ' and not negative'}")
        if (np.abs(values) > _LARGEST).any():
            raise BadEvidenceError(f"the evidence overflows: {name} is above {_LARGEST:g}")
        return values

    def to_json(self) -> str:
        return json.dumps(self.model_dump())

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to a JSON file."""
        Path(path).write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Certificate":
        """Read a file that `save` wrote."""
        try:
            data = json.loads(Path(path).read_bytes())
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(f"{path}: cannot be read as a certificate: {error}") from error
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            field, problem = problems_of(error, cls, data)[0]
            raise InputError(f"{path}: {describe(field, problem, data)}") from None
