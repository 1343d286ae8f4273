"""The multifidelity estimate, on NLS with noise that varies in space."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks.tools import Settings, cell
from jaxrom.problems import NLS


def _nls(n: int) -> NLS:
    return NLS(n, profiles=NLS(n).harmonics(3))


def run(settings: Settings) -> Iterator[str]:
    yield "## Multifidelity"
    nls = _nls(settings.size(4096, 512))
    noise = jaxrom.Wiener(0, 0.01, settings.size(500, 100), 3, paths=8)
    y0 = nls.soliton()
    budget = settings.size(200, 60)
    runs = jaxrom.solve(nls, y0, noise, save_every=20)
    frame, still = jaxrom.fit_frame(nls, runs, noise)
    rom = jaxrom.reduce(
        nls, jaxrom.complex_svd(still, 14), jaxrom.EnergyQuadrature(still, 1e-3), frame
    )

    def centre(y: jax.Array) -> jax.Array:
        density = (y.reshape(2, -1) ** 2).sum(axis=0)
        return jnp.sum(nls.x * density) / density.sum()

    fresh = jaxrom.Wiener(1, 0.01, noise.steps, 3)
    timed = jaxrom.multifidelity(rom, y0, fresh, budget, observe=centre)
    yield (
        f"`multifidelity` estimates the mean centre of a soliton under three noise profiles, "
        f"at N = {nls.n} after "
        f"{noise.steps} midpoint steps, with a model of dim {rom.dim} and a budget of "
        f"{budget} full "
        f"solves. A full solve costs {cell(timed.cost_ratio)} reduced ones, lifting included, "
        "so it runs "
        f"{timed.full_paths} full and {timed.reduced_paths:,} reduced paths. Its variance is "
        f"**{cell(timed.gain)} times** below that of plain Monte Carlo at the same cost, the "
        "pilot's included. No coarser grid or step was tried, and one may well be cheaper."
    )
    yield _coverage(settings)


def _coverage(settings: Settings) -> str:
    """Without the nonlinearity and with smooth noise, the mean field has a closed form."""
    nls = _nls(128).replace(epsilon=0.0, beta=0.5)
    steps = 100
    repeats = settings.size(200, 5)
    y0 = nls.soliton()
    training = jaxrom.Wiener(0, 0.01, steps, 3, paths=8)
    ys = jaxrom.solve(nls, y0, training, save_every=10).ys
    rom = jaxrom.reduce(nls, jaxrom.complex_svd(ys, 6))
    # Σ eᵥ² = 2 everywhere, so the mean is the deterministic field, damped by exp(−β²t).
    quiet = jaxrom.solve(nls.replace(beta=0.0), y0, training, save_every=10).ys[0, -1]
    truth = float(quiet @ y0) * np.exp(-0.25 * steps * 0.01)

    def overlap(y: jax.Array) -> jax.Array:
        return y @ y0

    found = [
        jaxrom.multifidelity(
            rom, y0, jaxrom.Wiener(1 + i, 0.01, steps, 3), 100, observe=overlap, cost_ratio=10
        )
        for i in range(repeats)
    ]
    covered = np.mean([abs(e.mean[-1] - truth) < 1.96 * e.stderr[-1] for e in found])
    return (
        "With ε = 0 the mean field is the deterministic one times exp(−β²t). In "
        f"{repeats} estimates of its overlap with the start (N = 128, dim 6, a budget of 100), "
        f"the 95% interval held that truth {covered:.1%} of the time."
    )
