"""The reduced models that `fit` chooses among."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._bases.orthogonal import complex_svd, cotangent_lift, pod
from jaxrom._bases.streaming import Sketch
from jaxrom._integrators.stormer_verlet import StormerVerlet
from jaxrom._reduction.frame import MovingFrame, can_move
from jaxrom._reduction.hyper import undeclared_terms
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.projection import Layout, Projection
from jaxrom._reduction.quadrature import EnergyQuadrature, thin
from jaxrom._reduction.reduce import reduce
from jaxrom._reduction.tracking import regress
from jaxrom._systems.poisson import PoissonSystem
from jaxrom._training.runs import Study, TrainingRun

# Multiples of eight fill a processor's vector units.
_LADDER = (4, 8, 16, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 224, 256, 384, 512, 768)
_CHUNK = 400


class Family:
    """Models of every size in one frame, or in none."""

    def __init__(
        self, study: Study, runs: Sequence[TrainingRun], frame: MovingFrame | None, max_dim: int
    ) -> None:
        self.study, self.frame = study, frame
        rows = jnp.concatenate([run.seen_from(frame, study.system) for run in runs])
        self.snapshots, sketch = thin(rows, _CHUNK), Sketch()
        if isinstance(study.system, PoissonSystem) and not can_move(study.system, study.like):
            rows = jnp.concatenate([rows, _gradients(study, runs, rows)])
        for start in range(0, len(rows), _CHUNK):
            sketch = sketch.add(rows[start : start + _CHUNK], max(max_dim, 64))
        if sketch.rows is None:
            raise ValueError("The training runs stay at zero. Check the initial state.")
        builder = pod
        if study.system._parts == 2:
            # Only a cotangent lift keeps Störmer–Verlet explicit.
            separate = isinstance(study.reduced_method, StormerVerlet) and frame is None
            builder = cotangent_lift if separate else complex_svd
        self.basis = builder(sketch.rows, energy=1.0)
        self.extra = Layout.of(self.basis, frame).size - self.basis.dim
        self.undeclared = undeclared_terms(Projection(study.system, self.basis, frame))
        top = min(self.basis.dim + self.extra, max_dim - max_dim % study.system._parts)
        self.dims = [dim for dim in (*(d for d in _LADDER if d < top), top) if dim > self.extra]

    def projection_error(self, dim: int) -> float:
        """The least error that a model of this size can have on the training runs."""
        squares = np.asarray(self.basis.singular_values / self.basis.singular_values[0]) ** 2
        kept = (dim - self.extra) // self.study.system._parts
        return float(np.sqrt(squares[kept:].sum() / squares.sum()))

    def shrinkage(self, smaller: int, dim: int) -> float:
        """About how many times the error grows from one size to a smaller."""
        return self.projection_error(smaller) / max(self.projection_error(dim), 1e-3 / dim**2)

    def least_dim(self, error: float) -> int:
        """The smallest size that projects this well, or else the largest."""
        return next((d for d in self.dims if self.projection_error(d) <= error), self.dims[-1])

    def model(self, dim: int, tolerance: float) -> ReducedModel:
        basis, hyper = self.basis.truncate(dim - self.extra), None
        if not self.undeclared:
            floor = 100 * float(jnp.finfo(basis.matrix.dtype).eps)
            # The phase of a wave gathers the quadrature's error over the whole run.
            hyper = EnergyQuadrature(self.snapshots, max(min(tolerance, 0.1) / 2000, floor))
        with warnings.catch_warnings():  # validation will judge a quadrature that fell short
            warnings.filterwarnings("ignore", "The quadrature of")
            return reduce(self.study.system, basis, hyper, self.frame)


def families(
    study: Study, runs: Sequence[TrainingRun], tolerance: float, max_dim: int
) -> Iterator[Family]:
    """The fixed frame, and a moving one if the wave travels; the likelier first."""
    tracks = [run.track for run in runs if run.track is not None]
    frames: list[MovingFrame | None] = [None]

    def rank(frame: MovingFrame | None) -> int:
        some = [thin(run.seen_from(frame, study.system), 2 + _CHUNK // len(runs)) for run in runs]
        rows = np.concatenate(some, dtype=float)
        rows /= np.abs(rows).max()
        squares = np.linalg.eigvalsh(rows @ rows.T)
        return int((np.cumsum(squares) > (tolerance / 4) ** 2 * squares.sum()).sum())

    if max_dim >= 8 and any(np.abs(track.positions).max() > track.width for track in tracks):
        moving = regress(tracks)
        frames.insert(0 if rank(moving) + 2 < rank(None) else 1, moving)
    return (Family(study, runs, frame, max_dim) for frame in frames)


def _gradients(study: Study, runs: Sequence[TrainingRun], rows: Array) -> Array:
    """Gradients of the energies at the snapshots, as large as these vary.

    The operator AᵀBA projects the gradient as well as the state. Without gradients
    in the basis, the model can be unstable however well the states are fitted.
    """
    generator, horizon = np.random.default_rng(0), float(study.noise.dt) * study.noise.steps
    found = []
    for run in runs:
        clocks = generator.normal(size=(len(run.states), study.noise.channels)) / horizon**0.5
        found.append(_gradient(study.system.replace(**run.values), run.states, clocks))
    gradients = jnp.concatenate(found).astype(rows.dtype)
    spread = jnp.linalg.norm(rows - rows.mean(axis=0))
    return jnp.nan_to_num(gradients * (spread / jnp.linalg.norm(gradients)))


@eqx.filter_jit
def _gradient(system: Any, states: Array, clocks: Any) -> Array:
    def energy(y: Array, dw: Array) -> Array:
        noisy = jnp.atleast_1d(system.noise_hamiltonians(y))
        return system.hamiltonian(y) + jnp.sum(noisy * dw[: len(noisy)])

    return jax.vmap(jax.grad(energy))(states, clocks)
