"""Build a reduced model."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrom._bases.basis import Basis, require_length
from jaxrom._core.arrays import cast_floats
from jaxrom._core.checks import Check, enforce, require_concrete
from jaxrom._reduction.cache import Cache
from jaxrom._reduction.frame import MovingFrame, require_movable
from jaxrom._reduction.hyper import HyperReduction, undeclared_terms
from jaxrom._reduction.model import ReducedHamiltonian, ReducedModel, ReducedPoisson
from jaxrom._reduction.projection import Projection, keeps_structure
from jaxrom._reduction.samples import Interpolation, Sample
from jaxrom._systems.hamiltonian import HamiltonianSystem
from jaxrom._systems.pieces import count_channels
from jaxrom._systems.sde import SDE, require_system


def reduce(
    system: SDE, basis: Basis, hyper: HyperReduction | None = None, frame: MovingFrame | None = None
) -> ReducedModel:
    """Project a system onto a basis A: dz = A⁺a(Az) dt + Σ A⁺bᵥ(Az) ∘ dWᵛ.

    A Hamiltonian system with a symplectic basis stays a (forced) Hamiltonian
    system. A Poisson system with an orthonormal one stays of that form, with a
    skew operator. Quadratic and linear terms are projected here, once. The
    others are evaluated on the whole grid at each step, unless ``hyper`` samples them.

    Args:
        system: the full system.
        basis: a basis of its states.
        hyper: `EnergyQuadrature` or `DEIM`. Nonlinear terms must be `Local`.
        frame: a moving frame. The basis and ``hyper`` then come from snapshots in
            that frame, as `fit_frame` returns.
    """
    require_system(system)
    if not isinstance(basis, Basis):
        raise TypeError(
            f"basis is a {type(basis).__name__}. Pass what pod or cotangent_lift "
            "returns, or wrap your own matrix in jaxrom.Basis."
        )
    like = jnp.zeros(basis.state_size, basis.matrix.dtype)
    try:
        checks = _probe(system, like)
    except ValueError as error:
        raise ValueError(
            f"A basis for states of length {basis.state_size} does not suit this "
            f"{type(system).__name__}; build it from that system's snapshots. {error}"
        ) from error
    enforce(checks)
    if frame is not None:
        _check_frame(system, basis, frame, like)
    samples = () if hyper is None else _sample(system, basis, frame, hyper)
    return assemble(system, basis, frame, samples)


def assemble(
    system: SDE, basis: Basis, frame: MovingFrame | None, samples: tuple[Sample, ...]
) -> ReducedModel:
    """The model of the right class, with its operators projected."""
    kind = ReducedModel
    interpolates = any(isinstance(sample.rule, Interpolation) for sample in samples)
    if keeps_structure(system, basis) and not interpolates:
        kind = ReducedHamiltonian if isinstance(system, HamiltonianSystem) else ReducedPoisson
    return kind(system, basis, frame, samples, Cache.of(system, basis, frame, samples))


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _probe(system: SDE, like: Array) -> list[Check]:
    return cast_floats(system, like.dtype)._checks(like)


def _check_frame(system: SDE, basis: Basis, frame: MovingFrame, like: Array) -> None:
    require_movable(system, like)
    if not keeps_structure(system, basis):
        raise ValueError(
            "A moving frame needs a basis that keeps the structure: a symplectic one "
            "for a Hamiltonian system, and unweighted pod for a Poisson system."
        )
    rows, axes = frame.rates(system).shape
    grid, channels = system._grid(like), count_channels(system._pieces(like))
    if axes != len(grid) or rows not in (1, 1 + channels):
        raise ValueError(
            f"The frame has {axes} axes and {rows - 1} noise speeds, but the system has "
            f"{len(grid)} axes and {channels} channels. Fit it with fit_frame."
        )


def _sample(
    system: SDE, basis: Basis, frame: MovingFrame | None, hyper: HyperReduction
) -> tuple[Sample, ...]:
    if not isinstance(hyper, HyperReduction):
        raise TypeError(
            f"hyper is a {type(hyper).__name__}. Pass EnergyQuadrature(snapshots) or "
            "DEIM(snapshots, points)."
        )
    require_concrete(
        (system, basis, hyper, jnp.zeros(())),
        "Choosing sample points",
        "Reduce once outside, then use rom.replace(...) or rom.with_basis(...) inside.",
    )
    require_length(hyper.snapshots, basis.state_size, "the snapshots for hyper-reduction")
    projection = Projection(cast_floats(system, basis.matrix.dtype), basis, frame)
    if undeclared := undeclared_terms(projection):
        method = system._slots[0].declared
        raise ValueError(
            f"{' and '.join(undeclared)} cannot be sampled, since nothing says which "
            f"entries each value needs. Declare the system's terms (`{method}` and its "
            "kin), with each nonlinear one as jaxrom.Local and the rest as "
            "jaxrom.Quadratic or jaxrom.Linear; or reduce with hyper=None."
        )
    with jax.default_matmul_precision("highest"):
        return tuple(
            sample
            for index, piece in enumerate(projection.pieces)
            if not projection.is_projected(piece)
            for sample in hyper._sample(projection, index)
        )
