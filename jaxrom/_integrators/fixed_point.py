"""Solve x = G(x), and differentiate the solution implicitly and matrix-free."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrom._core.arrays import Parts
from jaxrom._integrators.krylov import minimal_residual
from jaxrom._systems.field import Map

# An update this many machine epsilons small that no longer shrinks is round-off.
_ROUND_OFF = 256


class Stopping(NamedTuple):
    """An iteration ends once ‖update‖₁ ≤ atol + rtol ‖state‖₁."""

    rtol: Array
    atol: Array
    max_iterations: Array


Accelerator: TypeAlias = Callable[[Map], Map]
"""Turns G into the map that is iterated, which has the same fixed point."""


def picard(function: Map) -> Map:
    """Iterate G itself. Cheap, but G must be a contraction."""
    return function


def newton(function: Map) -> Map:
    """Iterate Newton's method for x − G(x) = 0, with a Krylov solver inside."""

    def update(x: Parts) -> Parts:
        value, slope = jax.linearize(function, x)

        def matrix(v: Array) -> Array:
            return v - jnp.concatenate(slope(tuple(jnp.split(v, len(x)))))

        correction = minimal_residual(matrix, jnp.concatenate(_subtract(value, x)))
        return tuple(map(jnp.add, x, jnp.split(correction, len(x))))

    return update


def fixed_point(
    function: Map, guess: Parts, size: Array, accelerate: Accelerator, stop: Stopping
) -> Parts:
    """The solution of x = G(x), or NaN if the iteration does not converge.

    ``size`` is the norm of the state, against which updates are measured.
    """
    size, stop = lax.stop_gradient((size, stop))

    def solve(_: Map, guess: Parts) -> Parts:
        return _iterate(accelerate(function), guess, size, stop)

    def solve_linear(matrix: Map, b: Parts) -> Parts:
        def update(x: Parts) -> Parts:
            return tuple(map(jnp.add, b, _subtract(x, matrix(x))))

        relative = stop._replace(atol=jnp.zeros_like(stop.atol))
        return _iterate(accelerate(update), b, norm(b), relative)

    def solve_tangent(matrix: Map, b: Parts) -> Parts:
        return lax.custom_linear_solve(matrix, b, solve_linear, solve_linear)

    # A reverse pass stores the root alone: to linearise G again costs less than to
    # write and read its many intermediates.
    @functools.partial(jax.checkpoint, prevent_cse=False, policy=_is_root)
    def root(guess: Parts) -> Parts:
        return lax.custom_root(lambda x: _subtract(x, function(x)), guess, solve, solve_tangent)

    return root(guess)


def norm(x: Parts) -> Array:
    """The 1-norm, which unlike a sum of squares neither overflows nor underflows."""
    sizes = sum(map(jnp.abs, x[1:]), jnp.abs(x[0])).ravel()
    # A CPU sums a vector one entry at a time, but adds its slices in vector units.
    slices = math.gcd(len(sizes), 8) if len(sizes) >= 128 else 1
    return functools.reduce(jnp.add, jnp.split(sizes, slices)).sum()


def _iterate(update: Map, guess: Parts, size: Array, stop: Stopping) -> Parts:
    floor = _ROUND_OFF * jnp.finfo(size.dtype).eps

    def unfinished(carry: tuple) -> Array:
        _, change, _, converged, iteration = carry
        return ~converged & ~jnp.isnan(change) & (iteration < stop.max_iterations)

    def advance(carry: tuple) -> tuple:
        x, previous, scale, _, iteration = carry
        new = update(x)
        change = norm(_subtract(new, x))
        # The first update counts towards the scale, since the state may be zero.
        scale = jnp.where(iteration == 0, scale + change, scale)
        stalled = (change >= previous) & (change <= floor * scale)
        converged = (change <= stop.atol + stop.rtol * scale) | stalled
        return new, change, scale, converged & (change < jnp.inf), iteration + 1

    start = (guess, jnp.full_like(size, jnp.inf), size, False, jnp.int32(0))
    x, _, _, converged, _ = lax.while_loop(unfinished, advance, start)
    return tuple(jnp.where(converged, part, jnp.nan) for part in x)


def _is_root(primitive: Any, *_: Any, **__: Any) -> bool:
    """Whether an operation is `custom_root`, or the loop that it may be inlined to."""
    return primitive.name in ("custom_jvp_call", "while")


def _subtract(a: Parts, b: Parts) -> Parts:
    return tuple(map(jnp.subtract, a, b))
