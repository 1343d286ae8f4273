"""Our systems and integrators in Diffrax, and our solutions in ParaView."""

from jaxrom.interop._solver import diffrax_solver
from jaxrom.interop._terms import diffrax_terms
from jaxrom.interop._xdmf import write_mesh

__all__ = ["diffrax_solver", "diffrax_terms", "write_mesh"]
