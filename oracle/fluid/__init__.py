"""The fluid LP."""

from typing import TYPE_CHECKING

from lyapunov_qkd.lazy import lazy_exports

if TYPE_CHECKING:
    from oracle.fluid.program import fluid_problem
    from oracle.fluid.solve import FluidBound, fluid_bound
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = ["FluidBound", "fluid_bound", "fluid_problem"]
