"""The same problems, written well for Numba and for Diffrax."""

import importlib
import math
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax import Array

import jaxrom

# The increment of SplitMix64's counter, and the threads in a block of a CUDA kernel.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_THREADS = 256


@numba.njit(fastmath=True, inline="always")
def _relax(new: Any, start: Any, other: Any, a: float, b: float, c: float) -> float:
    """One half of a Gauss–Seidel sweep, on arrays with ghost cells. Returns its change."""
    change = 0.0
    for j in range(1, len(new) - 1):
        x, y = new[j], other[j]
        value = start[j] + a * (other[j - 1] + other[j + 1]) + (b * (x * x + y * y) + c) * y
        change += abs(value - x)
        new[j] = value
    new[0], new[-1] = new[-2], new[1]
    return change


@numba.njit(fastmath=True)
def numba_midpoint(
    y0: Any, dw: Any, dt: float, dx: float, beta: float, epsilon: float, every: int
) -> Any:
    """Midpoint steps of NLS, with the iteration and the stopping rule of `jaxrom.Midpoint`."""
    n = len(y0) // 2
    q = np.zeros(n + 2)
    p = np.zeros(n + 2)
    saves = np.empty((len(dw) // every + 1, 2 * n))
    q[1:-1] = y0[:n]
    p[1:-1] = y0[n:]
    saves[0] = y0
    q[0], q[-1], p[0], p[-1] = q[-2], q[1], p[-2], p[1]
    u = q.copy()
    v = p.copy()
    a = dt / (2 * dx * dx)
    b = dt * epsilon / 2
    size = np.abs(y0).sum()
    for step in range(len(dw)):
        c = beta * dw[step] / 2 - 2 * a
        for _ in range(50):
            if _relax(u, q, v, -a, -b, -c) + _relax(v, p, u, a, b, c) <= 1e-12 * size:
                break
        size = 0.0
        for j in range(n + 2):
            q[j] = u[j] = 2 * u[j] - q[j]
            p[j] = v[j] = 2 * v[j] - p[j]
            size += abs(q[j]) + abs(p[j])
        if (step + 1) % every == 0:
            saves[(step + 1) // every, :n] = q[1:-1]
            saves[(step + 1) // every, n:] = p[1:-1]
    return saves


class _Tabulated(diffrax.AbstractPath):
    """A Brownian path read from a table by index: the cheapest that Diffrax can be given."""

    w: Array
    dt: float
    t0 = 0.0
    t1 = np.inf

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, **_: Any) -> Any:
        start, end = (self.w[jnp.round(t / self.dt).astype(int)] for t in (t0, t1))
        return end - start, end - start  # once for q, and once for p


def _heun(
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    y0: Any,
    dw: Array,
    dt: float,
    saves: int,
) -> Any:
    path = _Tabulated(jnp.cumsum(jnp.pad(dw, (1, 0))), dt)
    end = len(dw) * dt
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path))
    saveat = (
        diffrax.SaveAt(ts=jnp.linspace(0, end, saves)) if saves > 2 else diffrax.SaveAt(t1=True)
    )
    return diffrax.diffeqsolve(
        terms, diffrax.Heun(), 0, end, dt, y0, saveat=saveat, max_steps=len(dw) + 1
    ).ys


def diffrax_nls(nls: Any, y0: Array, noise: jaxrom.Wiener, saves: int) -> Callable[[Any], Array]:
    """Heun steps of NLS as a compiled function of ε, on increments made ahead."""
    dw = noise.increments()[:, 0]
    dt = float(noise.dt)
    dx = float(nls.length) / nls.n

    def run(epsilon: Array, dw: Array) -> Array:
        def drift(t: Any, y: tuple[Array, Array], args: Any) -> tuple[Array, Array]:
            local = epsilon * (y[0] ** 2 + y[1] ** 2) - 2 / dx**2
            q, p = ((jnp.roll(u, 1) + jnp.roll(u, -1)) / dx**2 + local * u for u in y)
            return -p, q

        def diffusion(t: Any, y: tuple[Array, Array], args: Any) -> tuple[Array, Array]:
            return -nls.beta * y[1], nls.beta * y[0]

        return jnp.concatenate(
            _heun(drift, diffusion, tuple(jnp.split(y0, 2)), dw, dt, saves), axis=-1
        )

    compiled = jax.jit(run)
    return lambda epsilon: compiled(epsilon, dw)


def diffrax_kubo(beta: float, y0: Array, noise: jaxrom.Wiener) -> Callable[[], Array]:
    """The last state of each Kubo path, under ``vmap``, on increments made ahead."""

    def turn(t: Any, y: tuple[Array, Array], args: Any) -> tuple[Array, Array]:
        return y[1], -y[0]

    def one(dw: Array) -> Array:
        ends = _heun(turn, lambda t, y, args: (beta * y[1], -beta * y[0]), tuple(y0), dw, dt, 2)
        return jnp.concatenate(ends)

    dw = noise.increments()[..., 0]
    dt = float(noise.dt)
    compiled = jax.jit(jax.vmap(one))
    return lambda: compiled(dw)


def diffrax_kubo_drawing(beta: float, y0: Array, noise: jaxrom.Wiener) -> Callable[[], Array]:
    """The same, on Diffrax's cheapest Brownian path, which draws as it goes."""
    dt = float(noise.dt)
    steps = noise.steps

    def turn(t: Any, y: Array, args: Any) -> Array:
        return jnp.stack([y[1], -y[0]])

    def one(key: Array) -> Any:
        path = diffrax.UnsafeBrownianPath((), key)
        kick = diffrax.ControlTerm(lambda t, y, args: beta * turn(t, y, args), path)
        terms = diffrax.MultiTerm(diffrax.ODETerm(turn), kick)
        adjoint = diffrax.ForwardMode()
        return diffrax.diffeqsolve(
            terms, diffrax.Heun(), 0, steps * dt, dt, y0, adjoint=adjoint, max_steps=steps + 1
        ).ys

    keys = jax.random.split(jax.random.key(0), noise.paths or 1)
    compiled = jax.jit(jax.vmap(one))
    return lambda: compiled(keys)


def _kubo_path(
    path: int, q: float, p: float, beta: float, dt: float, steps: int
) -> tuple[float, float]:
    """An even number of Störmer–Verlet steps. SplitMix64 and Box–Muller give two normals a turn."""
    counter = np.uint64(path) * np.uint64(steps) * _GOLDEN
    for _ in range(steps // 2):
        first = second = 0.0
        for _word in range(2):
            counter += _GOLDEN
            bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits = (bits ^ (bits >> np.uint64(31))) >> np.uint64(12)
            first, second = second, (np.float64(bits) + 0.5) * 2.0**-52
        radius = beta * math.sqrt(-2 * dt * math.log(first))
        angle = 2 * math.pi * second
        for h in (dt + radius * math.cos(angle), dt + radius * math.sin(angle)):
            p -= h / 2 * q
            q += h * p
            p -= h / 2 * q
    return q, p


def numba_kubo(beta: float, y0: Array, noise: jaxrom.Wiener) -> Callable[[], Any]:
    """The last state of each Kubo path, with a thread for each on a GPU."""
    paths = noise.paths or 1
    arguments = *map(float, y0), beta, float(noise.dt), noise.steps
    if jax.default_backend() == "cpu":
        on_host: Any = numba.njit(_kubo_path, fastmath=True)
        return lambda: [on_host(path, *arguments) for path in range(paths)]

    cuda: Any = importlib.import_module("numba.cuda")  # from the package numba-cuda
    on_device = cuda.jit(_kubo_path, device=True, fastmath=True)

    @cuda.jit(fastmath=True)
    def kernel(ends: Any, q: float, p: float, beta: float, dt: float, steps: int) -> None:
        path = cuda.grid(1)
        if path < len(ends):
            ends[path, 0], ends[path, 1] = on_device(path, q, p, beta, dt, steps)

    ends = cuda.device_array((paths, 2))

    def launch() -> Any:
        kernel[-(-paths // _THREADS), _THREADS](ends, *arguments)
        cuda.synchronize()
        return ends

    return launch
