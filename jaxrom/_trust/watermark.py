"""Let a reduced state remember that it was a poor projection.

A solve sees only the reduced start. If the basis misses the full one, that may well equal a
start that was validated, and under ``jit`` nothing can be said on the way. So `project` writes
a pattern into the last byte of a few entries. That changes them by round-off alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

# By chance, one state in 2³² holds it.
_PATTERN = (0xA7, 0x3C, 0x59, 0xD2)


@jax.custom_jvp
def marked(z: Float[Array, "*batch dim"], where: Bool[Array, " *batch"]) -> Array:
    """The states, with the pattern in those that ``where`` picks."""
    bits, mask, pattern = _bits(z)
    bits = jnp.where(where[..., None], (bits & ~mask) | pattern, bits)
    return lax.bitcast_convert_type(bits, z.dtype)


@marked.defjvp
def _marked_tangent(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    return marked(*primals), tangents[0]


def is_marked(z: Float[Array, " dim"]) -> Bool[Array, ""]:
    bits, mask, pattern = _bits(lax.stop_gradient(z))
    return ((bits & mask) == pattern).all()


def _bits(z: Array) -> tuple[Array, Array, Array]:
    kind = np.dtype(f"uint{8 * z.dtype.itemsize}")
    pattern = np.zeros(z.shape[-1], kind)
    pattern[: len(_PATTERN)] = _PATTERN[: len(pattern)]
    mask = np.where(pattern > 0, 0xFF, 0).astype(kind)
    spread = (jnp.broadcast_to(x, z.shape) for x in (mask, pattern))
    return lax.bitcast_convert_type(z, kind), *spread  # type: ignore[return-value]
