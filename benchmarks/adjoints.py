"""Gradients in an array, through a reduced model and through the full one."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrom
from benchmarks.meshes import bar, cantilever
from benchmarks.tools import Settings, race, speedup, table

_TOLERANCE = 0.05
_WANTED = 0.05
_UNSEEN = 3
_VERLET = jaxrom.StormerVerlet()


class Springs(jaxrom.MechanicalSystem):
    """Masses on a line or a square, held at its edge and all shaken alike."""

    springs: Any  # for each axis, those along it
    damping: Any
    level: Any
    mass = 1.0

    def potential(self, q: Array) -> Array:
        axes = len(self.springs)
        u = q.reshape([self.springs.shape[1] - 1] * axes)
        energy = jnp.zeros((), q.dtype)
        for axis, springs in enumerate(self.springs):
            rows = jnp.moveaxis(u, axis, 0)
            stretch = jnp.diff(jnp.pad(rows, [(1, 1)] + [(0, 0)] * (axes - 1)), axis=0)
            energy += jnp.sum(springs * stretch**2 / 2 + stretch**4 / 40)
        return energy

    def noise_forces(self, q: Array, p: Array) -> Array:
        return jnp.full_like(q, self.level)


class Job(NamedTuple):
    """The mean square of one entry of the state, and the array to differentiate it in."""

    system: Any
    field: str
    size: int
    sensor: int
    dt: float
    steps: int
    every: int
    band: tuple[float, float] | None = None  # that of a flat spectrum, in cycles; or white noise

    def noise(self, seed: int) -> jaxrom.Wiener:
        if self.band:
            return jaxrom.Wiener.from_spectrum(
                seed, (list(self.band), [2.0, 2.0]), self.dt, self.steps
            )
        return jaxrom.Wiener(seed, self.dt, self.steps)

    def observe(self, y: Array) -> Array:
        return y[self.sensor]


def jobs(settings: Settings) -> dict[str, Job]:
    n = settings.size(400, 40)
    chain = Springs(jnp.ones((1, n + 1)), 2 / n, 0.01 * (40 / n) ** 1.5)
    side = settings.size(40, 8)
    springs = np.random.default_rng(0).lognormal(0, 0.2, (2, side + 1, side))
    lattice = Springs(springs, 2 / side, 0.01)
    points, cells = bar(settings.size(2, 1))
    solid = cantilever(points, cells, base=None, order=1).replace(young=np.ones(len(cells)))
    tip = np.zeros(points.shape)
    tip[solid.nearest([8, 0.5, 0.5]), 2] = 1
    every = 100
    return {
        "A chain's springs": Job(chain, "springs", 2 * n, n // 4, 0.25, 20 * n, n // 5),
        "A lattice's springs": Job(
            lattice, "springs", 2 * side**2, side**2 // 4 + side // 3, 0.25, 20 * side, side // 4
        ),
        "A `Solid`'s moduli": Job(
            solid,
            "young",
            solid.state_size,
            int(np.argmax(solid.state(tip))),
            0.8 * solid.stable_step(),
            100 * every,
            every,
            (0.001, 0.025),
        ),
    }


def _gradient(job: Job, model: Any, y0: Array, method: Any, step: int, observe: Any) -> Callable:
    """The gradient on the noise of a seed, at so many times its step."""

    @jax.jit
    @jax.grad
    def gradient(values: Array, noise: jaxrom.Wiener) -> Array:
        changed = model.replace(**{job.field: values})
        sol = jaxrom.solve(changed, y0, noise, method, job.every // step, observe)
        return jnp.mean(sol.ys**2)

    @functools.cache  # the filter of a coloured noise is designed once, off the clock
    def noise(seed: int) -> jaxrom.Wiener:
        return job.noise(seed).coarsen(step) if step > 1 else job.noise(seed)

    return lambda seed: gradient(getattr(job.system, job.field), noise(seed))


def _error(found: Sequence[Array], truth: Sequence[Array]) -> float:
    return max(float(jaxrom.relative_error(*pair)) for pair in zip(found, truth, strict=True))


def row(job: Job) -> list[Any]:
    y0 = jnp.zeros(job.size)
    rom, report = jaxrom.condense(
        job.system,
        y0,
        job.noise(0),
        tolerance=_TOLERANCE,
        method=_VERLET,
        save_every=job.every,
        observe=job.observe,
        gradients=[job.field],
    )
    seeds = range(1, 1 + _UNSEEN)
    exact = _gradient(job, job.system, y0, _VERLET, 1, job.observe)
    truth = list(map(exact, seeds))
    reduced = _gradient(job, rom, rom.project(y0), None, 1, rom.output(job.observe))
    contestants = {"reduced": reduced, "Störmer–Verlet": exact}
    # The longest step of each method that is still right is the cheapest.
    for name, method in ("Störmer–Verlet", _VERLET), ("Midpoint", jaxrom.Midpoint(1e-5)):
        steps = [x for x in (100, 50, 20, 10, 5, 2) if not job.every % x]
        for step in steps if name == "Midpoint" else steps[-1:]:
            rival = _gradient(job, job.system, y0, method, step, job.observe)
            try:
                is_right = _error([rival(1)], truth[:1]) <= _WANTED
            except jax.errors.JaxRuntimeError:  # it blew up
                continue
            if is_right:
                contestants[f"{name} at {step} times the step"] = rival
                break
    times = race({name: functools.partial(run, 1) for name, run in contestants.items()})
    own = times.pop("reduced").seconds
    best = min(times, key=lambda name: times[name].seconds)
    error = _error(list(map(reduced, seeds)), truth)
    gain = speedup(times[best].seconds / own, error, _WANTED)
    entries = np.size(getattr(job.system, job.field))
    return [int(entries), rom.dim, error, report.training_time, own, gain, best]


def run(settings: Settings) -> Iterator[str]:
    yield "## Gradients in an array"
    yield (
        "The objective is the mean square of one displacement. The chain and the lattice are under "
        "white noise. The `Solid` is shaken in a band that ends near its second bending mode. That "
        "suits reduction: under white noise, its gradient needs over half of all its modes. Each "
        f"model is from `condense` with `gradients=` and a tolerance of {_TOLERANCE:g}. The error "
        f"is the worst on {_UNSEEN} unseen paths, relative to the norm of the full gradient. The "
        f"baseline is the quickest full gradient on the same grid that is within {_WANTED:g}."
    )
    header = "Array", "Entries", "Dim", "Error", "Training, s", "Gradient, s", "Gain", "Baseline"
    yield table(header, ([name, *row(job)] for name, job in jobs(settings).items()))
