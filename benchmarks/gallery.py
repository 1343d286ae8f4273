"""Each built-in problem: a picture, and what reduction gains."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxrom
from benchmarks.tools import Settings, cell, table
from benchmarks.trial import Problem, Trial
from jaxrom import Wiener, problems


class _Entry(NamedTuple):
    name: str
    setting: str
    problem: Problem
    draw: Callable[[Any, Any, jaxrom.Solution], Any]


def _field(part: Callable[[Any, Any], Any], label: str) -> Callable[..., Any]:
    def draw(ax: Any, model: Any, sol: jaxrom.Solution) -> None:
        jaxrom.plot.space_time(sol.ts, part(model, sol.ys), getattr(model, "x", None), ax, label)

    return draw


def _plane(ax: Any, model: Any, sol: jaxrom.Solution) -> None:
    modulus = np.hypot(*np.reshape(sol.ys[-1], (2, model.n, model.n)))
    ax.figure.colorbar(ax.pcolormesh(model.x, model.x, modulus.T), label="|ψ| at the end")
    ax.set(xlabel="x", ylabel="y", aspect="equal")


def _peaks(ax: Any, model: Any, sol: jaxrom.Solution) -> None:
    x = np.linspace(-15, 35, 500)
    jaxrom.plot.space_time(sol.ts, model.velocity(sol.ys, x), x, ax, "u")


def _components(*names: str) -> Callable[..., Any]:
    def draw(ax: Any, model: Any, sol: jaxrom.Solution) -> None:
        ax.plot(sol.ts, sol.ys, label=names)
        ax.set(xlabel="t", ylabel="one path")
        ax.legend(loc="upper right")

    return draw


def _entries(settings: Settings) -> list[_Entry]:
    size, verlet, split = settings.size, jaxrom.StormerVerlet(), jaxrom.Splitting()
    nls, plane = problems.NLS(size(1024, 128)), problems.NLS2D(size(128, 24))
    kink, kdv = problems.SineGordon(size(4096, 128)), problems.KdV(size(1024, 128), sigma=0.04)
    chain = problems.FPUT(size(4096, 64), 0.25, 1.0, 0.01)
    return [
        _Entry(
            "NLS",
            "N = 1024, a soliton of speed 1",
            Problem(
                nls,
                nls.soliton(),
                Wiener(0, 0.01, size(5000, 500)),
                {"beta": (0.12, 0.18), "epsilon": (0.95, 1.05)},
                split,
            ),
            _field(lambda m, ys: ys[:, : m.n] + 1j * ys[:, m.n :], "|ψ|"),
        ),
        _Entry(
            "NLS2D",
            "128 × 128, a breathing cloud in a noisy trap",
            Problem(
                plane,
                plane.gaussian(2.0, (1.0, 1.4)),
                Wiener(0, 0.005, size(2000, 500)),
                {"beta": (0.01, 0.03), "epsilon": (-1.1, -0.9)},
                split,
            ),
            _plane,
        ),
        _Entry(
            "SineGordon",
            "4096 cells, a kink of speed 0.2",
            Problem(
                kink,
                kink.kink(0.2, 20.0),
                Wiener(0, 0.01, size(5000, 500)),
                {"beta": (0.01, 0.03), "mu": (0.9, 1.1)},
                verlet,
            ),
            _field(lambda m, ys: ys[:, : m.n], "q"),
        ),
        _Entry(
            "KdV",
            "N = 1024, a soliton of speed 1",
            Problem(
                kdv,
                kdv.soliton(),
                Wiener(0, 1e-3, size(5000, 500)),
                {"sigma": (0.02, 0.06), "dispersion": (0.0024, 0.0026)},
            ),
            _field(lambda m, ys: ys, "u"),
        ),
        _Entry(
            "FPUT",
            "4096 masses, from mode 4 with amplitude 20",
            Problem(
                chain,
                chain.mode(4, chain.n * 20 / 4096),
                Wiener(0, 0.5, size(10_000, 500)),
                {"alpha": (0.2, 0.3), "beta": (0.5, 1.5)},
                verlet,
            ),
            _field(lambda m, ys: ys[:, : m.n], "q"),
        ),
        _Entry(
            "Peakons",
            "three peakons that overtake each other",
            Problem(
                problems.Peakons(0.3),
                jnp.array([-10, -5, 0, 2, 1, 0.5]),
                Wiener(0, 0.01, 2000),
                {"sigma": (0.2, 0.4)},
            ),
            _peaks,
        ),
        _Entry(
            "Langevin",
            "one particle in a wave",
            Problem(
                problems.Langevin(0.5),
                jnp.array([0.0, 1.0]),
                Wiener(0, 0.01, 5000),
                {"damping": (0.4, 0.6)},
                verlet,
            ),
            _components("q", "p"),
        ),
        _Entry(
            "RigidBody",
            "turning over from its unstable axis",
            Problem(
                problems.RigidBody(),
                jnp.array([0.1, 1.0, 0.1]),
                Wiener(0, 0.01, 5000),
                {"beta": (0.2, 0.4)},
            ),
            _components("y₁", "y₂", "y₃"),
        ),
        _Entry(
            "Kubo",
            "one damped oscillator",
            Problem(
                problems.Kubo(0.3, 0.05),
                jnp.array([2.0, 0.0]),
                Wiener(0, 0.01, 5000),
                {"beta": (0.2, 0.4)},
                verlet,
            ),
            _components("q", "p"),
        ),
    ]


def run(settings: Settings) -> Iterator[str]:
    yield "# Gallery"
    yield (
        "The problems of `jaxrom.problems`, each given to `fit(tolerance=2e-2)` at the corners of "
        "its range. The error is the worst e₂ of 16 unseen random cases on a new noise path. The "
        "speed-up is per case in a sweep, over the full model under the integrator named; the "
        "method is that of the [benchmarks](benchmarks.md)."
    )
    for name, setting, problem, draw in _entries(settings):
        system, y0, noise, ranges, method = problem
        middle = system.replace(**{key: sum(ends) / 2 for key, ends in ranges.items()})
        figure = Figure(figsize=(6, 3.2), layout="constrained")
        draw(figure.subplots(), middle, jaxrom.solve(middle, y0, noise, method, noise.steps // 250))
        figure.savefig(settings.out / "images" / f"{name.lower()}.png", dpi=80)
        (dim, _, error, full, _, speedup, *_), _ = Trial(problem, both_noises=False).fit(2e-2)
        spans = " and ".join(
            f"`{key}` in [{low:g}, {high:g}]" for key, (low, high) in ranges.items()
        )
        yield f"## {name}\n\n![{name}](images/{name.lower()}.png)"
        yield (
            f"{setting[0].upper()}{setting[1:]}; {noise.steps:,} steps of {float(noise.dt):g} by "
            f"`{type(method or jaxrom.Midpoint()).__name__}`; {spans}."
        )
        yield table(
            ("State", "dim", "Error", "Full, s", "Speed-up"),
            [(y0.size, dim, error, full, f"{cell(speedup)}×")],
        )
        if dim >= y0.size or speedup < 1.5:
            yield (
                "Reduction in space does not pay: the state is already small. For many paths, "
                "see [Monte Carlo](monte-carlo.md)."
            )
