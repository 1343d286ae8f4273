"""The cost of a gradient, and what `refine` gains."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxrom
from benchmarks.peers import diffrax_nls
from benchmarks.tools import Settings, isolated, race, table
from jaxrom._core.timing import timed
from jaxrom.problems import NLS, SineGordon

_MEMORY = """
nls, noise = jaxrom.problems.NLS(), jaxrom.Wiener(0, 0.01, {steps})
loss = lambda y: (jaxrom.solve(nls, y, noise, save_every=noise.steps).ys[-1] * y).sum()
gradient = jax.jit(jax.grad(loss)).lower(nls.soliton()).compile()
gradient(nls.soliton()).block_until_ready()
print(gradient.memory_analysis().temp_size_in_bytes / 1e6)
"""


def run(settings: Settings) -> Iterator[str]:
    steps, nls = settings.size(20_000, 200), NLS()
    y0, noise = nls.soliton(), jaxrom.Wiener(0, 0.01, steps)
    peer = diffrax_nls(nls, y0, noise.refine(20), 2)

    def ours(epsilon: Any) -> Any:
        return jaxrom.solve(nls.replace(epsilon=epsilon), y0, noise, save_every=steps).ys

    target, rows = ours(1.01)[-1], []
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

    yield (
        "`refine` takes 70 default steps on three training cases of 2,000 steps. The error is that "
        "of two other cases. NLS has N = 256 and a complex SVD; sine-Gordon has 256 cells, a kink "
        "of speed 0.5 and a cotangent lift."
    )
    short = jaxrom.Wiener(0, 0.01, settings.size(2000, 1500))
    seen, unseen = (
        {"beta": [0.12, 0.15, 0.18], "epsilon": [0.95, 1.05, 1.0]},
        {"beta": [0.13, 0.17], "epsilon": [1.02, 0.97]},
    )
    kink = SineGordon(256)
    studies = [
        (
            "sine-Gordon",
            kink,
            kink.kink(0.5, 20.0),
            {"mu": [0.9, 1.0, 1.1]},
            {"mu": [0.94, 1.07]},
            jaxrom.cotangent_lift,
            16,
            jaxrom.StormerVerlet(),
        ),
        *(
            (
                f"NLS, speed {speed:g}, centre {centre:g}",
                nls,
                nls.soliton(speed, centre),
                seen,
                unseen,
                jaxrom.complex_svd,
                48,
                None,
            )
            for speed, centre in ((1.0, 30.0), (0.7, 12.0), (-1.2, 45.0))
        ),
    ]
    rows = []
    for name, system, start, cases, others, builder, dim, method in studies[: settings.size(4, 1)]:
        ys, reference = (
            jaxrom.sweep(system, start, short, c, method, 10).ys for c in (cases, others)
        )
        rom = jaxrom.reduce(system, builder(ys, dim))
        arguments = (rom, start, short, cases, ys, settings.size(70, 2), None, method, 10)
        result, seconds = timed(
            lambda arguments=arguments: jaxrom.refine(*arguments, progress=False)
        )
        before, after = (
            jaxrom.relative_error(
                m.lift(jaxrom.sweep(m, m.project(start), short, others, method, 10)), reference
            )
            for m in (rom, result.model)
        )
        rows.append(
            (name, dim, before, after, before / after, result.model.basis.defect(), seconds)
        )
    yield table(("Problem", "dim", "Before", "After", "Gain", "Symplectic defect", "Seconds"), rows)
