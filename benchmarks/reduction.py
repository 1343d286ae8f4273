"""Full against reduced models, and the growth of the reduced cost with the grid."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks.tools import Settings, race, table
from benchmarks.trial import HEADER, METHOD, Problem, Trial
from jaxrom.problems import NLS

RANGES = {"beta": (0.12, 0.18), "epsilon": (0.95, 1.05)}


class Chain(jaxrom.HamiltonianSystem):
    """An FPUT chain from public parts alone, with random kicks along its lowest mode."""

    n: int = eqx.field(static=True)
    alpha: Any
    sigma: Any

    def hamiltonian_terms(self) -> Sequence[Any]:
        return [
            jaxrom.Quadratic(
                lambda q, p: jnp.sum(p**2) + jnp.sum(jnp.diff(jnp.pad(q, 1)) ** 2), 0.5
            ),
            jaxrom.Local(
                lambda q, p: (q[1] - q[0]) ** 3, self.alpha / 3, stencil=(0, 1), boundary="fixed"
            ),
        ]

    def noise_terms(self) -> Sequence[Any]:
        return [jaxrom.Quadratic(lambda q, p: q @ self.mode(1), self.sigma)]

    def mode(self, number: int) -> jax.Array:
        return jnp.sin(jnp.pi * number * jnp.arange(1, self.n + 1) / (self.n + 1))


def run(settings: Settings) -> Iterator[str]:
    steps, large = settings.size(20_000, 500), settings.size(4096, 512)
    noise = jaxrom.Wiener(0, 0.01, steps)
    yield "## Reduced models"
    yield (
        f"NLS runs {steps:,} midpoint steps, with β in [0.12, 0.18] and ε in [0.95, 1.05]. {METHOD}"
    )
    rows, splitting = [], []
    for n, tolerances in ((large, (2e-2, 5e-3)), (256, (2.5e-2,))):
        trial = Trial(Problem(NLS(n), NLS(n).soliton(), noise, RANGES))
        for tolerance in tolerances:
            row, rom = trial.fit(tolerance, max_dim=160)
            rows.append([f"NLS, N = {n}", tolerance, *row])
            if n == large:
                splitting += _against_splitting(trial, rom)
    chain = Chain(large, 0.25, 1e-4)
    y0 = jnp.pad(chain.mode(4) * large / 400, (0, large))
    ranges = {"alpha": (0.2, 0.3), "sigma": (5e-5, 1.5e-4)}
    problem = Problem(chain, y0, jaxrom.Wiener(0, 0.5, steps), ranges, jaxrom.StormerVerlet())
    rows.append([f"FPUT, {large} masses", 2e-2, *Trial(problem).fit(2e-2)[0]])
    yield table(("Problem", "Tolerance", *HEADER), rows)
    yield (
        "The FPUT chain is the class `Chain` in `benchmarks/reduction.py`, under Störmer–Verlet "
        "with Δt = 0.5, α in [0.2, 0.3] and σ in [5e-5, 1.5e-4]."
    )
    yield (
        f"At N = {large}, `Splitting` is the fastest full model. A reduced one need not solve its "
        "steps to the default of twelve digits, so here it is also run with `Midpoint(rtol=1e-8)`:"
    )
    yield table(
        ("dim", "`rtol`", "Worst e₂, both noises", "`Splitting`, s", "Reduced, s", "Speed-up"),
        splitting,
    )
    sizes = (256, 512) if settings.quick else (1024, 4096, 16_384)
    found = race({f"{n:,}": _fixed_dim(n, noise) for n in sizes}, rounds=5)
    yield "At a fixed dim of 32, a reduced sweep does not grow with the grid:"
    yield table(
        ("N", "Seconds per case", "Compile"),
        ((n, t.seconds / 16, t.compile) for n, t in found.items()),
    )


def _against_splitting(trial: Trial, rom: jaxrom.ReducedModel) -> Iterator[list[Any]]:
    methods = {rtol: jaxrom.Midpoint(float(rtol)) for rtol in ("1e-12", "1e-8")}
    full, *times = trial.times(rom, list(methods.values()), jaxrom.Splitting(), 10)
    for (rtol, method), seconds in zip(methods.items(), times, strict=True):
        error = max(trial.error(rom, method, which) for which in (0, 1))
        yield [rom.dim, rtol, error, full, seconds, full / seconds]


def _fixed_dim(n: int, noise: jaxrom.Wiener) -> Any:
    nls, training = NLS(n), jaxrom.Wiener(0, 0.01, 2000)
    runs = jaxrom.sweep(
        nls, nls.soliton(), training, {"epsilon": [0.95, 1.05]}, jaxrom.Splitting(), 40
    )
    frame, still = jaxrom.fit_frame(nls, runs, training)
    rom = jaxrom.reduce(
        nls, jaxrom.complex_svd(still, 30), jaxrom.EnergyQuadrature(still, 1e-5), frame
    )
    cases = {"epsilon": np.linspace(0.95, 1.05, 16)}
    return functools.partial(
        jaxrom.sweep, rom, rom.project(nls.soliton()), noise, cases, save_every=100
    )
