"""The time and the memory of a gradient."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxrom
from benchmarks.peers import diffrax_nls
from benchmarks.tools import Settings, isolated, race, table
from jaxrom.problems import NLS

_MEMORY = """
nls, noise = jaxrom.problems.NLS(), jaxrom.Wiener(0, 0.01, {steps})
loss = lambda y: (jaxrom.solve(nls, y, noise, save_every=noise.steps).ys[-1] * y).sum()
gradient = jax.jit(jax.grad(loss)).lower(nls.soliton()).compile()
gradient(nls.soliton()).block_until_ready()
print(gradient.memory_analysis().temp_size_in_bytes / 1e6)
"""


def run(settings: Settings) -> Iterator[str]:
    steps = settings.size(20_000, 200)
    nls = NLS()
    y0 = nls.soliton()
    noise = jaxrom.Wiener(0, 0.01, steps)
    peer = diffrax_nls(nls, y0, noise.refine(20), 2)

    def ours(epsilon: Any) -> Any:
        return jaxrom.solve(nls.replace(epsilon=epsilon), y0, noise, save_every=steps).ys

    target = ours(1.01)[-1]
    rows = []
    for name, solve, rounds in (
        ("jaxrom, `Midpoint`", ours, 9),
        ("Diffrax, Heun at Δt = 0.0005, checkpointed", peer, 1),
    ):

        def loss(epsilon: Any, solve: Any = solve) -> Any:
            return jnp.sum((solve(epsilon)[-1] - target) ** 2)

        calls = {"value": jax.jit(loss), "gradient": jax.jit(jax.grad(loss))}
        value, gradient = race({k: lambda f=f: f(1.0) for k, f in calls.items()}, rounds).values()
        rows.append(
            (
                name,
                value.seconds,
                gradient.seconds,
                gradient.seconds / value.seconds,
                gradient.compile,
                gradient.result,
            )
        )
    yield "## Gradients"
    yield f"The derivative in ε of a squared misfit at the end of {steps:,} NLS steps, at N = 256."
    yield table(("Solver", "Solve, s", "Gradient, s", "Ratio", "Compile", "Value"), rows)
    memory = [(n, *isolated(_MEMORY.format(steps=n))) for n in (steps, 10 * steps)]
    yield table(
        ("Steps", "Working memory of the gradient, MB", "Peak of the process, GB"),
        ((n, *work, peak) for n, work, peak in memory),
    )
