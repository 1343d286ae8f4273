"""Errors of trajectories against a reference."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrom._core.arrays import Numbers, as_states, is_traced
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener
from jaxrom._reduction.model import ReducedModel
from jaxrom._simulation.job import make_job
from jaxrom._simulation.solve import solve
from jaxrom._simulation.starts import Start
from jaxrom._systems import contract
from jaxrom._systems.sde import SDE
from jaxrom._trust.guard import quietly


def relative_error(ys: Numbers, reference: Numbers) -> Float[Array, ""]:
    """‖ys − reference‖ / ‖reference‖ over all axes: the paper's e₂, a scalar.

    It is NaN if either holds a NaN, as the saves of a failed solve do.

    Args:
        ys: states, ``(..., state)``, real or complex. Lift a reduced solution first.
        reference: the true states, of the same shape.

    Returns:
        The error, which is differentiable in both.

    Raises:
        ValueError: if the shapes differ, or the reference is all zero.

    Example:
        ```python
        import jaxrom

        assert jaxrom.relative_error([[3.0, 0.0]], [[4.0, 0.0]]) == 0.25
        ```
    """
    return _ratio(*_pair(ys, reference), axis=None)


def instant_error(ys: Numbers, reference: Numbers) -> Float[Array, " *batch"]:
    """The relative error of each state: the paper's e₁(t).

    Args:
        ys: states, ``(..., state)``, real or complex. Lift a reduced solution first.
        reference: the true states, of the same shape.

    Returns:
        ‖ys − reference‖ / ‖reference‖ along the last axis, with the shape of the others.

    Raises:
        ValueError: if the shapes differ, or the reference is all zero.
    """
    return _ratio(*_pair(ys, reference), axis=-1)


def _pair(ys: Numbers, reference: Numbers) -> tuple[Array, Array]:
    a, b = as_states(ys, "ys"), as_states(reference, "reference")
    if a.shape != b.shape:
        raise ValueError(
            f"ys has shape {a.shape}, but reference has {b.shape}. Lift a reduced "
            "solution first, and use the same save_every for both."
        )
    nonzero = jnp.any(b)
    if not is_traced(nonzero) and not nonzero:
        raise ValueError(
            "reference is all zero, so a relative error means nothing. Use the norm "
            "of the difference."
        )
    return a, b


@eqx.filter_jit
def _ratio(a: Array, b: Array, axis: int | tuple[int, ...] | None) -> Array:
    missed = _norm(a - b, axis)
    return missed / jnp.where(missed == 0, 1, _norm(b, axis))  # zero matches zero


def _norm(x: Array, axis: int | tuple[int, ...] | None) -> Array:
    # Scaling keeps the squares in range.
    scale = lax.stop_gradient(jnp.abs(x).max(axis, keepdims=True))
    scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
    squares = ((x / scale) ** 2).sum(axis)
    # The root has no derivative at zero; zero is the natural choice there.
    root = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
    return scale.reshape(root.shape) * root


class EnsembleErrors(eqx.Module):
    """The paper's three relative errors of an ensemble, each of shape ``(saves,)``.

    Attributes:
        path: E₁, the error of one path.
        strong: E₂, the root-mean-square error over paths.
        weak: E₃, the error of the mean.
    """

    path: Float[Array, "*cases saves"]
    strong: Float[Array, "*cases saves"]
    weak: Float[Array, "*cases saves"]

    def __repr__(self) -> str:
        worst = (f"{name} ≤ {getattr(self, name).max():.2e}" for name in ("path", "strong", "weak"))
        return (
            "EnsembleErrors(traced)" if is_traced(self) else f"EnsembleErrors({', '.join(worst)})"
        )


def ensemble_errors(ys: Numbers, reference: Numbers, path: int = 0) -> EnsembleErrors:
    """The relative errors of one path, of all paths, and of their mean, at each save.

    Args:
        ys: the paths, ``(..., paths, saves, state)``.
        reference: the true paths, of the same shape.
        path: the number of the path for E₁.

    Returns:
        The `EnsembleErrors`, each of shape ``(..., saves)``.

    Raises:
        ValueError: if the shapes differ, there is no such path, or the reference is all zero.
    """
    a, b = _pair(ys, reference)
    if a.ndim < 3 or not -a.shape[-3] <= path < a.shape[-3]:
        raise ValueError(
            f"ys has shape {a.shape}, with no path {path}. Pass (paths, saves, state), "
            "and the index of one of those paths."
        )
    return EnsembleErrors(
        _ratio(a[..., path, :, :], b[..., path, :, :], -1),
        _ratio(a, b, (-3, -1)),
        _ratio(a.mean(axis=-3), b.mean(axis=-3), -1),
    )


def error_budget(
    reduced: Numbers, full: Numbers, exact: Numbers, path: int = 0
) -> dict[str, EnsembleErrors]:
    """`ensemble_errors`, with the reduction's error and the integrator's apart.

    Args:
        reduced: the lifted paths of a reduced model.
        full: the full model's paths, by the same integrator and step.
        exact: the exact paths, or those of a much finer step.
        path: the path for E₁.

    Returns:
        ``"reduction"`` (reduced against full), ``"integration"`` (full against
        exact) and ``"total"`` (reduced against exact).

    Raises:
        ValueError: unless all three are ``(..., paths, saves, state)``, with such a path.
    """
    return {
        "reduction": ensemble_errors(reduced, full, path),
        "integration": ensemble_errors(full, exact, path),
        "total": ensemble_errors(reduced, exact, path),
    }


# --- The error that is due to the time step.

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
    if method is None:
        noise, _ = contract.on_own_grid(model, noise, 1)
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
