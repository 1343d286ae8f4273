"""NaN as the mark of a failure."""

import jax.numpy as jnp
from jax import Array


def nan_unless(good: Array, x: Array) -> Array:
    """``x`` where ``good``, else NaN. If all is good, ``debug_nans`` sees no NaN."""
    unit = jnp.asarray(good).astype(x.dtype)
    return jnp.where(good, x, unit / unit)
