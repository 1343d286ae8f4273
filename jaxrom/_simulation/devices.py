"""Spread the cases or paths of a job over devices."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Devices: TypeAlias = Sequence[Any] | None
_AXIS = "members"


def as_mesh(devices: Devices) -> Mesh | None:
    """The devices as a mesh of one axis."""
    if devices is None:
        return None
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):  # type: ignore[arg-type]
        raise TypeError(
            f"devices={devices!r} is not a list of devices. Pass jax.devices(), or a part of it."
        )
    if len(set(listed)) < len(listed):
        raise ValueError("devices names a device twice. List each one once.")
    return Mesh(np.array(listed), (_AXIS,))


def spread(function: Callable[[Array], Any], count: int, axis: int, mesh: Mesh | None) -> Any:
    """``function(arange(count))``, with each device given a share of the indices.

    The indices must run along ``axis`` of every result. Their number need not be
    a multiple of the devices': the last is repeated to fill up, and then dropped.
    """
    if mesh is None:
        return function(jnp.arange(count))
    indices = jnp.minimum(jnp.arange(count + -count % mesh.size), count - 1)
    results = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=PartitionSpec(_AXIS),
        out_specs=PartitionSpec(*[None] * axis, _AXIS),
        check_vma=False,
    )(indices)
    results = jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, count, axis=axis), results)
    if not mesh.is_multi_process:
        return results
    # Every host gets the whole result, and so can read it and raise alike.
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
