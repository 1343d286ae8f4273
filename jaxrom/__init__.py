"""Structure-preserving simulation and reduction of stochastic Hamiltonian systems."""

from jaxrom import interop, plot, problems
from jaxrom._bases.basis import Basis
from jaxrom._bases.chart import BasisChart
from jaxrom._bases.orthogonal import complex_svd, cotangent_lift, pod
from jaxrom._bases.streaming import streaming_basis
from jaxrom._bases.symplectic import greedy_symplectic, nlp_symplectic, svd_like
from jaxrom._condense.condense import condense
from jaxrom._diagnostics.energy import (
    EnergyTerms,
    noise_conserves_energy,
    poisson_bracket,
    sdeim_energy_terms,
)
from jaxrom._diagnostics.errors import (
    EnsembleErrors,
    ensemble_errors,
    error_budget,
    instant_error,
    relative_error,
    step_error,
)
from jaxrom._ensemble.model import EnsembleModel
from jaxrom._ensemble.reduce import reduce_ensemble
from jaxrom._fem.equilibrium import equilibrium
from jaxrom._fem.modes import modes
from jaxrom._fit.fit import fit
from jaxrom._fit.validate import Validation, validate
from jaxrom._frames.fitting import fit_frame
from jaxrom._frames.frame import MovingFrame
from jaxrom._inference.infer import infer
from jaxrom._inference.report import InferenceReport
from jaxrom._integrators.baoab import BAOAB
from jaxrom._integrators.composed import Composed
from jaxrom._integrators.energy_momentum import EnergyMomentum
from jaxrom._integrators.explicit import R2, EulerMaruyama, Heun
from jaxrom._integrators.method import Method
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._integrators.splitting import Splitting
from jaxrom._integrators.stormer_verlet import StormerVerlet
from jaxrom._noise.wiener import Wiener
from jaxrom._rare.probability import probability
from jaxrom._rare.risk import Risk
from jaxrom._readers.snapshots import read_snapshots
from jaxrom._readers.spectrum import read_spectrum
from jaxrom._reduction.deim import DEIM
from jaxrom._reduction.explanation import explain
from jaxrom._reduction.inferred import InferredModel
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.quadrature import EnergyQuadrature
from jaxrom._reduction.reduce import reduce
from jaxrom._refine.refine import Refinement, refine
from jaxrom._selection.report import FitReport
from jaxrom._simulation.cases import grid
from jaxrom._simulation.failure import SolveError
from jaxrom._simulation.solution import Solution
from jaxrom._simulation.solve import solve, sweep
from jaxrom._statistics.moments import Moments, moments
from jaxrom._statistics.multifidelity import Estimate, multifidelity
from jaxrom._statistics.passage import first_passage
from jaxrom._statistics.stationary import Stationary, stationary
from jaxrom._storage.saving import load, save
from jaxrom._systems.hamiltonian import HamiltonianSystem
from jaxrom._systems.ito import ItoSDE
from jaxrom._systems.mechanical import MechanicalSystem
from jaxrom._systems.poisson import PoissonSystem
from jaxrom._systems.sde import SDE
from jaxrom._systems.terms import Kinetic, Linear, Local, Potential, Quadratic
from jaxrom._trust.guard import ExtrapolationWarning
from jaxrom.problems._rms import RMSFields, rms_fields

__version__ = "0.2.0"

__all__ = [
    "BAOAB",
    "DEIM",
    "R2",
    "SDE",
    "Basis",
    "BasisChart",
    "Composed",
    "EnergyMomentum",
    "EnergyQuadrature",
    "EnergyTerms",
    "EnsembleErrors",
    "EnsembleModel",
    "Estimate",
    "EulerMaruyama",
    "ExtrapolationWarning",
    "FitReport",
    "HamiltonianSystem",
    "Heun",
    "InferenceReport",
    "InferredModel",
    "ItoSDE",
    "Kinetic",
    "Linear",
    "Local",
    "MechanicalSystem",
    "Method",
    "Midpoint",
    "Moments",
    "MovingFrame",
    "PoissonSystem",
    "Potential",
    "Quadratic",
    "RMSFields",
    "ReducedModel",
    "Refinement",
    "Risk",
    "Solution",
    "SolveError",
    "Splitting",
    "Stationary",
    "StormerVerlet",
    "Validation",
    "Wiener",
    "complex_svd",
    "condense",
    "cotangent_lift",
    "ensemble_errors",
    "equilibrium",
    "error_budget",
    "explain",
    "first_passage",
    "fit",
    "fit_frame",
    "greedy_symplectic",
    "grid",
    "infer",
    "instant_error",
    "interop",
    "load",
    "modes",
    "moments",
    "multifidelity",
    "nlp_symplectic",
    "noise_conserves_energy",
    "plot",
    "pod",
    "poisson_bracket",
    "probability",
    "problems",
    "read_snapshots",
    "read_spectrum",
    "reduce",
    "reduce_ensemble",
    "refine",
    "relative_error",
    "rms_fields",
    "save",
    "sdeim_energy_terms",
    "solve",
    "stationary",
    "step_error",
    "streaming_basis",
    "svd_like",
    "sweep",
    "validate",
]
