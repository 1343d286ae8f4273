"""The `Solid` behind a full or a reduced model, for drawing it and writing it to files."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom._core.arrays import Numbers, as_real
from jaxrom._reduction import internals
from jaxrom._reduction.model import ReducedModel
from jaxrom._systems import contract
from jaxrom._systems.sde import SDE
from jaxrom.problems import _integration as integration
from jaxrom.problems._solid import Solid


def solid_states(model: Any, ys: Numbers) -> tuple[Solid, Float[Array, "*states state"]]:
    """The solid behind a full or reduced model, and the full states of either kind of state."""
    solid = contract.full(model) if isinstance(model, SDE) else model
    if not isinstance(solid, Solid):
        raise TypeError(
            f"A {type(solid).__name__} has no mesh. Pass a problems.Solid, or a model reduced "
            "from one."
        )
    states = as_real(ys, "The states")
    while isinstance(model, ReducedModel) and states.shape[-1:] == (model.dim,):
        model, states = model.system, model.lift(states)
    if states.shape[-1:] != (solid.state_size,):
        raise ValueError(
            f"The states have shape {states.shape}, but this Solid's have length "
            f"{solid.state_size}. Solve without `observe`; for reduced states, pass their model."
        )
    return solid, states


def sampled_places(
    model: Any, points: Float[np.ndarray, "points dimension"]
) -> Float[np.ndarray, "samples dimension"]:
    """The sites that a reduced model evaluates, with the nodes at these points."""
    if not (samples := internals.samples(model)):
        return points[:0]
    sites = np.unique(np.concatenate([sample.sites for sample in samples]))
    solid: Any = contract.full(model)
    blocks = solid._continuum.energy_blocks()
    return np.asarray(integration.positions(jnp.asarray(points), blocks))[sites]
