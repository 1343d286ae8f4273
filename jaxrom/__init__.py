"""Structure-preserving simulation and reduction of stochastic Hamiltonian systems."""

from jaxrom import problems
from jaxrom._integrators.explicit import R2, Heun
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._integrators.stormer_verlet import StormerVerlet
from jaxrom._noise.wiener import Wiener
from jaxrom._simulation.cases import grid
from jaxrom._simulation.failure import SolveError
from jaxrom._simulation.solution import Solution
from jaxrom._simulation.solve import solve, sweep
from jaxrom._systems.hamiltonian import HamiltonianSystem
from jaxrom._systems.sde import SDE
from jaxrom._systems.terms import Kinetic, Linear, Local, Potential, Quadratic
