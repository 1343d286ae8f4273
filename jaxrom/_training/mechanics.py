"""What a Hamiltonian system's code says of its mass, its stiffness and its units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrom._core.arrays import Parts, cast_floats, halves
from jaxrom._core.matrices import Matrix
from jaxrom._systems import contract
from jaxrom._systems.form import linearised
from jaxrom._systems.sde import SDE
from jaxrom._tracing.dependence import dependence, is_affine

# The most unknowns for which a kinetic energy that couples them is inverted densely.
_DENSE = 4000


class Inertia(NamedTuple):
    """The mass matrix, and whether some of it is infinite, as at a support."""

    mass: Matrix
    has_fixed: bool = False


def find_inertia(system: SDE, like: Float[Array, " state"]) -> Inertia | None:
    """The M of a kinetic energy ½pᵀM⁻¹p, if the velocity is such a function of p alone."""
    drift = _drift(system, like)
    (q, p) = halves(like)
    if 0 in dependence(drift, (q, p))[0] or not is_affine(lambda x: drift((q, x))[0], p):
        return None
    # M⁻¹ is diagonal if its image of ones also gives its image of a random vector.
    probes = np.stack([np.ones(len(p)), np.random.default_rng(0).uniform(1, 2, len(p))])
    diagonal, image = slopes(system, like, 1, probes)[0]
    if np.allclose(image, diagonal * probes[1], rtol=100 * jnp.finfo(like.dtype).eps, atol=0):
        if (diagonal < 0).any() or not diagonal.any():
            return None
        inverse = np.where(diagonal > 0, diagonal, diagonal.max())
        return Inertia(jnp.asarray(1 / inverse, like.dtype), not diagonal.all())
    if (given := contract.mass(system)) is not None:
        return Inertia(cast_floats(given, like.dtype))
    if len(p) > _DENSE:
        return None
    values, vectors = np.linalg.eigh(slopes(system, like, 1, np.eye(len(p)))[0])
    definite = values[0] > 1e-8 * values[-1] > 0
    return Inertia(jnp.asarray(vectors / values @ vectors.T, like.dtype)) if definite else None


def slopes(system: SDE, y: Any, part: int, rows: Any) -> list[np.ndarray]:
    """How each part of the drift at ``y`` changes, along each row in one part of the state."""

    @jax.jit
    @jax.default_matmul_precision("highest")
    def along(y: Array, rows: Array) -> Parts:
        drift = _drift(system, y)
        state = halves(y)

        def moved(x: Array) -> Parts:
            return drift((x, state[1]) if part == 0 else (state[0], x))

        slope = linearised(moved, state[1])[1] if part else jax.linearize(moved, state[0])[1]
        return jax.lax.map(slope, rows, batch_size=16)

    return [np.asarray(x, float) for x in along(y, jnp.asarray(rows, y.dtype))]


def balance(system: SDE, states: Float[np.ndarray, "snapshots state"]) -> float:
    """The σ for which q/σ and σp are alike, and so can share a complex basis.

    That is 1 for a field ψ = q + ip, whose Hamiltonian treats both the same.
    """
    q, p = (float(np.linalg.norm(x)) for x in np.split(np.asarray(states, float), 2, axis=1))
    by_size = (q / p) ** 0.5 if q and p else 1.0
    origin = jnp.zeros(states.shape[1], states.dtype)
    probe = np.random.default_rng(0).normal(size=(1, origin.size // 2))
    soft = slopes(system, origin, 1, probe)[0]
    stiff = slopes(system, origin, 0, probe)[1]
    sizes = np.linalg.norm(soft), np.linalg.norm(stiff)
    if not all(0 < size < np.inf for size in sizes):
        return by_size
    by_energy = float(sizes[0] / sizes[1]) ** 0.25
    # If the two parts have one operator, up to a factor, that factor is the unit exactly.
    if not np.allclose(soft / sizes[0], -stiff / sizes[1], rtol=0, atol=1e-3):
        return by_size
    return 1.0 if abs(by_energy - 1) < 1e-6 else by_energy


def _drift(system: SDE, like: Float[Array, " state"]) -> Callable[[Parts], Parts]:
    field = contract.field(cast_floats(system, like.dtype), like).partitioned()
    one = jnp.ones((), like.dtype)
    silent = jnp.zeros(field.channels, like.dtype)
    return lambda state: field.increment(state, one, silent, 0 * one)
