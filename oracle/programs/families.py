"""Named families of constraints, and the pieces that every kind's LP has.

By class, in mean messages a slot: A arrive, s^OTP and s^AES are sent, d are discarded, and Q wait.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.scenario.model import ClassTable
from lyapunov_qkd.scenario.network import Network


class OwnVariable(cp.Variable):  # type: ignore[misc]
    """A program's own variables. The type tells them from those of a user."""

    def __init__(self, count: int, name: str, nonneg: bool = True) -> None:
        super().__init__(count, name=name, nonneg=nonneg)


@dataclass(frozen=True, eq=False)
class Family:
    """Constraints of one form, in natural units. A function `stated` writes them when needed."""

    stated: cp.Constraint | Callable[[], cp.Constraint]
    meaning: str
    size: FloatArray | float | None = None  # of its terms; the solver gets them divided by this
    share: FloatArray | float = 1.0  # of the slots that a row is about; its dual is for one slot

    @cached_property
    def constraint(self) -> cp.Constraint:
        return self.stated() if self.deferred else self.stated

    @property
    def deferred(self) -> bool:
        return not isinstance(self.stated, cp.Constraint)

    def for_solver(self) -> cp.Constraint:
        """Solvers' tolerances are absolute, so they need rows of about 1."""
        if self.size is None:
            return self.constraint
        return type(self.constraint)(*(side / self.size for side in self.constraint.args))

    def dual_of(self, solved: FloatArray) -> FloatArray:
        """The dual in natural units, from that of the row `for_solver`."""
        return solved / (self.share * (1.0 if self.size is None else self.size))


def quota(table: ClassTable, arrivals: FloatArray, discarded: cp.Expression) -> Family:
    """d <= (1 - theta) A. A class with no quota gets a slack row, so that its dual is 0."""
    size = np.where(arrivals > 0, arrivals, 1.0)
    allowed = np.where(table.quota * arrivals > 0, (1 - table.quota) * arrivals, 2 * size)
    return Family(discarded <= allowed, "discards a slot stay within the quota, by class", size)


def link_bits(network: Network, otp: cp.Expression, aes: cp.Expression) -> cp.Expression:
    """What messages by route spend, by link."""
    return network.key_use().T.astype(float) @ otp + network.key_use(aes=True).T.astype(float) @ aes


def sums_into(rows: IntArray, height: int) -> sparse.csr_array:
    """The matrix that adds element i of a vector to element `rows[i]` of the result."""
    entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
    return sparse.csr_array(entries, shape=(height, len(rows)))


def too_large(kind: str, variables: str, limit: int, remedy: str) -> TooLargeError:
    return TooLargeError(
        f"the {kind} LP has {variables} variables, and the limit is {limit:,}; {remedy}. "
        f"The {kind} bound itself does not write this LP out"
    )
