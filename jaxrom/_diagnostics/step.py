"""The error that is due to the time step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener
from jaxrom._reduction.model import ReducedModel
from jaxrom._simulation.job import make_job
from jaxrom._simulation.solve import solve
from jaxrom._simulation.starts import Start
from jaxrom._systems import contract
from jaxrom._systems.sde import SDE
from jaxrom._trust.guard import quietly

# Halving the step halves an error of order 1. Under noise the measured ratio scatters, and one
# near 1 would make the sum of the series explode.
_SLOWEST_RATE = 0.6
# A motion of fewer machine epsilons is round-off, and the error is then relative to the size.
_ROUND_OFF = 100


def step_error(
    model: SDE,
    y0: Start,
    noise: Wiener,
    method: Method | None = None,
    save_every: int = 1,
    observe: Callable[[Array], Any] | None = None,
) -> Float[Array, ""]:
    """The relative error of a `solve` that is due to its step, on the same paths.

    It solves again with a half and a quarter of the step, which costs seven solves in all,
    and extrapolates at the rate that those show. The norm runs over all paths and saves. The
    result is the larger of the errors of q and of p, each relative to its motion about its
    mean, or the largest among the arrays that ``observe`` returns, relative to their size.

    Args:
        model: the system, full or reduced.
        y0: the initial state, as for `solve`.
        noise: the paths and the time grid.
        method: the integrator whose step is judged. Without one, a fitted model takes its own.
        save_every: the number of steps between the saves that are compared.
        observe: a function of one state, whose arrays are compared in its place.

    Returns:
        The error, a scalar.

    Raises:
        SolveError: if one of the solves fails. Wrong arguments raise as in `solve`.
    """
    job = make_job(model, y0, noise, {}, method, save_every, observe)
    own = noise.coarsen(job.step) if job.step > 1 else noise

    def run(factor: int) -> list[Array]:
        finer = own.refine(factor) if factor > 1 else own
        with quietly():  # the model is compared with itself
            ys = solve(model, y0, finer, job.method, factor * job.save_every, observe).ys
        if observe is not None:
            return jax.tree.leaves(ys)
        if isinstance(model, ReducedModel) and model.frame is not None:
            ys = model.lift(ys)
        return jnp.split(ys, contract.parts(model), axis=-1)

    runs = zip(*map(run, (1, 2, 4)), strict=True)
    return jnp.stack([_extrapolated(*x, is_state=observe is None) for x in runs]).max()


@jax.default_matmul_precision("highest")
def _extrapolated(coarse: Array, middle: Array, fine: Array, is_state: bool) -> Float[Array, ""]:
    """A smooth error shrinks along one direction, which can be summed to its limit."""
    peak = jnp.maximum(jnp.abs(fine).max(), jnp.finfo(fine.dtype).tiny).astype(fine.dtype)
    first, second, whole = ((x / peak).ravel() for x in (coarse - middle, middle - fine, fine))
    if is_state:
        moved = ((fine - fine.mean(axis=-2, keepdims=True)) / peak).ravel()
        round_off = _ROUND_OFF * jnp.finfo(fine.dtype).eps * jnp.linalg.norm(whole)
        is_still = jnp.linalg.norm(moved) <= round_off
        whole = jnp.where(is_still, whole, moved)
    rate = jnp.nan_to_num(jnp.vdot(first, second).real / jnp.vdot(first, first).real)
    rate = rate.clip(0, _SLOWEST_RATE)
    # The later differences are second · (rate + rate² + …).
    missed = jnp.linalg.norm(first + second / (1 - rate).astype(second.dtype))
    return jnp.where(missed == 0, 0, missed / jnp.linalg.norm(whole))
