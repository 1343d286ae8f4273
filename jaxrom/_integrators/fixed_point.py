"""Solve x = G(x), and differentiate the solution implicitly and matrix-free."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrom._core.arrays import Parts
from jaxrom._core.marks import nan_unless
from jaxrom._integrators.iteration import Flat, Progress, carefully, quickly
from jaxrom._integrators.newton import newton_correction
from jaxrom._integrators.stopping import Stopping
from jaxrom._systems.field import Map

Solver: TypeAlias = Callable[[Map, Parts, Stopping, Map | None], Progress]
"""Iterates towards the fixed point of G from a guess. It is given G′ if G is affine."""


def picard(function: Map, guess: Parts, stop: Stopping, slope: Map | None) -> Progress:
    """Iterate G itself. Cheap, but G must be a contraction."""
    known = quickly(function, guess, stop)
    if stop.entry_rtol is None:  # the rare step that needs more care is left to Newton
        return known
    return carefully(_flat(function, guess), None, jnp.concatenate(guess), known, stop)


def newton(function: Map, guess: Parts, stop: Stopping, slope: Map | None) -> Progress:
    """Iterate Newton's method for x − G(x) = 0, with a Krylov solver inside."""
    start, flat = jnp.concatenate(guess), _flat(function, guess)
    correct = newton_correction(flat, start, stop, slope and _flat(slope, guess))
    known = Progress(start, start, jnp.array(False), jnp.int32(0))
    return carefully(flat, correct, start, known, stop)


def fixed_point(function: Map, guess: Parts, solver: Solver, stop: Stopping) -> Parts:
    """The solution of x = G(x), or NaN if the iteration does not converge."""

    def parts(found: Progress) -> Parts:
        return tuple(jnp.split(nan_unless(found.converged, found.x), len(guess)))

    def solve(_: Map, guess: Parts) -> Parts:
        return parts(solver(function, guess, stop, None))

    def solve_linear(matrix: Map, b: Parts) -> Parts:
        def slope(x: Parts) -> Parts:
            return _subtract(x, matrix(x))

        relative = dataclasses.replace(stop, atol=jnp.zeros_like(stop.atol))
        return parts(solver(lambda x: tuple(map(jnp.add, b, slope(x))), b, relative, slope))

    def solve_tangent(matrix: Map, b: Parts) -> Parts:
        return lax.custom_linear_solve(matrix, b, solve_linear, solve_linear)

    # A reverse pass stores the root alone: to linearise G again costs less than to
    # write and read its many intermediates.
    @functools.partial(jax.checkpoint, prevent_cse=False, policy=_is_root)
    def root(guess: Parts) -> Parts:
        return lax.custom_root(lambda x: _subtract(x, function(x)), guess, solve, solve_tangent)

    try:
        return root(guess)
    except (TypeError, ValueError, NotImplementedError):
        # `custom_root` linearises G even for a forward solve, and a callback refuses that.
        # Any other error comes back.
        return solve(function, guess)


def _flat(function: Map, like: Parts) -> Flat:
    def flat(x: Array) -> Array:
        return jnp.concatenate(function(tuple(jnp.split(x, len(like)))))

    return flat


def _is_root(primitive: Any, *_: Any, **__: Any) -> bool:
    """Whether an operation is `custom_root`, or the loop that it may be inlined to."""
    return primitive.name in ("custom_jvp_call", "while")


def _subtract(a: Parts, b: Parts) -> Parts:
    return tuple(map(jnp.subtract, a, b))
