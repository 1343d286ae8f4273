"""``jaxrom demo``."""

import functools

import jax
import jax.numpy as jnp

import jaxrom
from jaxrom._core.timing import warm_time
from jaxrom.problems import NLS


def demo() -> None:
    """Train, reduce, and solve at a new parameter."""
    nls = NLS(n=1024, length=60.0, beta=0.15, epsilon=1.0)
    y0, noise = (nls.soliton(speed=1.0, center=30.0), jaxrom.Wiener(0, dt=0.01, steps=2000))
    cases = {"beta": [0.12, 0.15, 0.18], "epsilon": [0.95, 1.0, 1.05]}
    print(
        f"A soliton of the stochastic NLS equation: {y0.size} unknowns, "
        f"{noise.steps} steps, on {jax.devices()[0].device_kind}."
    )
    print(
        "Training on β from 0.12 to 0.18 and ε from 0.95 to 1.05, for about half a minute …\n",
        flush=True,
    )
    rom, report = jaxrom.fit(nls, y0, noise, cases, tolerance=2e-2, save_every=10)
    print(report, "\n\nAt β = 0.13 and ε = 1.02, on new noise:", flush=True)

    nls, rom = nls.replace(beta=0.13, epsilon=1.02), rom.replace(beta=0.13, epsilon=1.02)
    solve = functools.partial(
        jaxrom.solve, noise=jaxrom.Wiener(1, 0.01, noise.steps), save_every=10
    )
    full, reduced = (
        functools.partial(solve, nls, y0),
        functools.partial(solve, rom, rom.project(y0)),
    )
    reference = full().ys
    print(f"{'':9}{'error':>10}{'energy drift':>15}{'time':>12}")
    for name, run, ys in (("full", full, reference), ("reduced", reduced, rom.lift(reduced()))):
        error = "–" if name == "full" else f"{jaxrom.relative_error(ys, reference):.1e}"
        energy = nls.energy(ys)
        drift = jnp.abs(energy / energy[0] - 1).max()
        print(f"  {name:7}{error:>10}{drift:>15.1e}{1e3 * warm_time(run, 0.3):>9.1f} ms")
