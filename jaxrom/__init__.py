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
from jaxrom._bases.basis import Basis
from jaxrom._bases.chart import BasisChart
from jaxrom._bases.greedy import greedy_symplectic
from jaxrom._bases.orthogonal import complex_svd, cotangent_lift, pod
from jaxrom._bases.programming import nlp_symplectic
from jaxrom._bases.streaming import streaming_basis
from jaxrom._bases.svd_like import svd_like
from jaxrom._diagnostics.errors import instant_error, relative_error
from jaxrom._reduction.deim import DEIM
from jaxrom._reduction.frame import MovingFrame
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.quadrature import EnergyQuadrature
from jaxrom._reduction.reduce import reduce
from jaxrom._reduction.tracking import fit_frame
from jaxrom._reduction.validity import ExtrapolationWarning
from jaxrom._systems.poisson import PoissonSystem
