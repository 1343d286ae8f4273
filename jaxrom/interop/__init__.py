"""Our systems as Diffrax's terms, and our integrators as its solvers."""

from jaxrom.interop._solver import diffrax_solver
from jaxrom.interop._terms import diffrax_terms

__all__ = ["diffrax_solver", "diffrax_terms"]
