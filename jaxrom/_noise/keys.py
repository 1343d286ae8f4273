"""Turn a seed or a random key into the two words that a noise is drawn from."""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import UInt32

from jaxrom._core.compiled import hasty
from jaxrom._noise.normals import threefry


def key_words(key: ArrayLike) -> UInt32[Array, "2"]:
    """The two 32-bit words of a typed key, a raw key or a seed."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return _seed_words(key)
    try:
        array = jnp.asarray(key)
        if array.ndim == 0 and jnp.issubdtype(array.dtype, jnp.integer):
            array = jax.random.key(array)
        words = jax.random.key_data(array)
        return words if words.shape == (2,) else jax.random.bits(array, (2,), "uint32")
    except (TypeError, ValueError) as error:
        raise TypeError(
            "key must be a single random key. Pass jax.random.key(0) or an integer "
            "seed, and ask for many paths with `paths=`."
        ) from error


@hasty
def folded(words: UInt32[Array, "2"], number: UInt32[Array, ""]) -> UInt32[Array, "2"]:
    """The words of `jax.random.fold_in`, which would have to be compiled."""
    return jnp.stack(threefry((words[0], words[1]), np.uint32(0), number))


def _seed_words(seed: int | np.integer) -> UInt32[Array, "2"]:
    """A seed's key: that of ``jax.random.key`` if it fits 32 bits, or 64 with x64 on."""
    number = int(seed)
    if not -(2**63) <= number < 2**64:
        size = number.bit_length() // 8 + 1
        digest = hashlib.sha256(number.to_bytes(size, "little", signed=True)).digest()
        return jnp.asarray(np.frombuffer(digest[:8], "<u4").astype(np.uint32))
    if 0 <= number < 2**31 and jax.config.values["jax_default_prng_impl"] == "threefry2x32":
        return jax.device_put(np.array([0, number], np.uint32))  # which compiles nothing
    if isinstance(seed, np.integer) or -(2**31) <= number < 2**31:
        return key_words(jnp.asarray(seed))
    if jax.enable_x64.value:
        return key_words(jnp.asarray(np.uint64(number) if number >= 2**63 else number))
    return jnp.asarray(np.array(divmod(number % 2**64, 2**32), np.uint32))
