"""The fluid LP."""

from oracle.fluid.solve import FluidBound, fluid_bound, fluid_problem

__all__ = ["FluidBound", "fluid_bound", "fluid_problem"]
