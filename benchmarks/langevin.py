"""Langevin dynamics: error against cost, and noise on every site."""

import functools
from collections.abc import Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

import jaxrom
from benchmarks.tools import Settings, cell, race, table

_END = 24.0
_STEPS = (0.4, 0.2, 0.1)


class Well(jaxrom.problems.Langevin):
    """A well that hardens, at the temperature ½."""

    def potential(self, q: Array) -> Array:
        return 2 * q**2 + q**4 / 4


class Thermal(jaxrom.MechanicalSystem):
    """A chain of hardening springs, with a bath at the temperature 0.3 on every site."""

    mass = 1.0
    damping = 0.5

    def potential(self, q: Array) -> Array:
        r = jnp.diff(jnp.pad(q, 1))
        return jnp.sum(r**2 / 2 + r**4 / 4)

    def noise_forces(self, q: Array, p: Array) -> Any:
        return lineax.DiagonalLinearOperator(jnp.full_like(p, 0.3**0.5))


def _diffrax(solver: Any, dt: float, paths: int) -> Any:
    """All paths as one system, on Diffrax's cheapest Brownian path."""
    half = jnp.full(paths, 0.5)
    zero = jnp.zeros(paths)

    def run(key: Array) -> Array:
        shape = jax.ShapeDtypeStruct(zero.shape, zero.dtype)
        is_simple = isinstance(solver, diffrax.ALIGN)
        area = diffrax.SpaceTimeLevyArea if is_simple else diffrax.SpaceTimeTimeLevyArea
        path = diffrax.UnsafeBrownianPath(shape, key, area)
        drift = diffrax.UnderdampedLangevinDriftTerm(2 * half, half, lambda q, _: 8 * q + 2 * q**3)
        terms = diffrax.MultiTerm(
            drift, diffrax.UnderdampedLangevinDiffusionTerm(2 * half, half, path)
        )
        saves = diffrax.SaveAt(t1=True)
        adjoint = diffrax.ForwardMode()
        return diffrax.diffeqsolve(
            terms, solver, 0, _END, dt, (zero, zero), saveat=saves, adjoint=adjoint
        ).ys[0][0]  # type: ignore[index]

    return functools.partial(jax.jit(run), jax.random.key(0))


def _ours(method: Any, dt: float, paths: int) -> Any:
    noise = jaxrom.Wiener(0, dt, round(_END / dt), paths=paths)
    return lambda: jaxrom.solve(Well(), [0, 0], noise, method, noise.steps).ys[:, -1, 0]


def run(settings: Settings) -> Iterator[str]:
    paths = settings.size(200_000, 2000)
    x = np.linspace(-4, 4, 4001)
    rows = []
    exact = np.average(x**2, weights=np.exp(-2 * Well().potential(jnp.asarray(x))))
    for name, make, method in (
        ("`BAOAB`", _ours, jaxrom.BAOAB()),
        ("`StormerVerlet`", _ours, jaxrom.StormerVerlet()),
        ("Diffrax, `ALIGN`", _diffrax, diffrax.ALIGN(0.1)),
        ("Diffrax, `QUICSORT`", _diffrax, diffrax.QUICSORT(0.1)),
    ):
        found = race({str(dt): make(method, dt, paths) for dt in _STEPS}, 1).values()
        errors = [np.mean(np.square(each.result)) / exact - 1 for each in found]
        rows.append(
            [
                name,
                *(f"{e:+.1%} in {cell(t.seconds)} s" for e, t in zip(errors, found, strict=True)),
            ]
        )
    yield "## Langevin dynamics"
    yield (
        f"The error in the stationary ⟨q²⟩ of the well 2q² + ¼q⁴, from {paths:,} paths to t = "
        f"{_END:g}. The sampling error is {(2 / paths) ** 0.5:.1%}. `StormerVerlet` gives half of "
        "one increment to each of its kicks."
    )
    yield table(("Solver", *(f"Δt = {dt}" for dt in _STEPS)), rows)

    sizes = (100, 1000) if settings.quick else (10_000, 100_000)
    steps = 1000

    def temperature(y: Array) -> Array:
        return jnp.mean(y[len(y) // 2 :] ** 2)

    def chain(n: int) -> Any:
        noise = jaxrom.Wiener(0, 0.05, steps, n)
        return lambda: (
            jaxrom.solve(Thermal(), jnp.zeros(2 * n), noise, jaxrom.BAOAB(), 100, temperature).ys
        )

    found = race({f"{n:,}": chain(n) for n in sizes}, 3)
    least = min(x.seconds for x in found.values())
    yield f"A chain with a bath at 0.3 on every site, for {steps:,} `BAOAB` steps of 0.05:"
    yield table(
        ("Sites", "⟨p²⟩ over the second half", "Seconds", "Ratio"),
        ([n, f"{x.result[5:].mean():.4f}", x.seconds, x.seconds / least] for n, x in found.items()),
    )
