"""A full step of each gallery problem, beside the same scheme in Numba."""

import functools
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
import scipy.fft

import jaxrom
from benchmarks.tools import Settings, race, table
from jaxrom import problems

fft: Any = scipy.fft
fast = numba.njit(fastmath=True)
inline = numba.njit(fastmath=True, inline="always")


@fast
def _sine_gordon(y: Any, dws: Any, dt: float) -> Any:
    n = len(y) // 2
    q = y[:n].copy()
    p = y[n:].copy()
    stiff = (n / 50) ** 2 * dt / 2
    sine = np.sin(q)
    pull = np.zeros(n)
    for step in range(-1, len(dws)):  # the first pass only finds the force
        clock = (dt + 0.02 * dws[step]) / 2
        for j in range(n * (step >= 0)):
            p[j] += pull[j] - clock * sine[j]
            q[j] += dt * p[j]
        for j in range(n):
            pull[j] = stiff * (q[max(j - 1, 0)] + q[min(j + 1, n - 1)] - 2 * q[j])
            sine[j] = np.sin(q[j])
            p[j] += (pull[j] - clock * sine[j]) * (step >= 0)
    return np.concatenate((q, p))


@fast
def _fput(y: Any, dws: Any, dt: float) -> Any:
    n = len(y) // 2
    q = np.zeros(n + 2)
    p = y[n:].copy()
    tension = np.zeros(n + 1)
    q[1:-1] = y[:n]
    for step in range(-1, len(dws)):
        clock = dt + 0.01 * dws[step]
        for j in range(n * (step >= 0)):
            p[j] += tension[j + 1] - tension[j]
            q[j + 1] += clock * p[j]
        for j in range(n + 1):
            r = q[j + 1] - q[j]
            tension[j] = dt / 2 * r * (1 + r * (0.25 + r))
        for j in range(n * (step >= 0)):
            p[j] += tension[j + 1] - tension[j]
    return np.concatenate((q[1:-1], p))


@fast
def _langevin(y: Any, dws: Any, dt: float) -> Any:
    q = y[0]
    p = y[1]
    force = -np.sin(y[0])
    for dw in dws:
        p = (p + (dt * force + dw) / 2) / (1 + dt / 4)
        q += dt * p
        force = -np.sin(q)
        p += (dt * (force - p / 2) + dw) / 2
    return np.array([q, p])


@fast
def _kubo(y: Any, dws: Any, dt: float) -> Any:
    q, p = y
    for dw in dws:
        half = (dt + 0.3 * dw) / 2
        p = (p - half * q) / (1 + 0.05 * half)
        q += 2 * half * p
        p -= half * (q + 0.05 * p)
    return np.array([q, p])


@inline
def _rigid_body(x: Any, dt: float, dw: float, out: Any) -> None:
    clock = dt + 0.3 * dw
    (a, b, c) = (x[0] / 2, x[1], 1.5 * x[2])
    out[0] = clock * (x[1] * c - x[2] * b)
    out[1] = clock * (x[2] * a - x[0] * c)
    out[2] = clock * (x[0] * b - x[1] * a)


@inline
def _peakons(x: Any, dt: float, dw: float, out: Any) -> None:
    for i in range(3):
        out[i] = dt * x[3 + i] + 0.3 * dw
        out[3 + i] = 0
        for j in range(i):
            near = dt * np.exp(-abs(x[i] - x[j]))
            push = near * x[3 + i] * x[3 + j] * np.sign(x[i] - x[j])
            out[i], out[j] = out[i] + near * x[3 + j], out[j] + near * x[3 + i]
            out[3 + i], out[3 + j] = out[3 + i] + push, out[3 + j] - push


def _midpoint(increment: Any) -> Any:
    @fast
    def run(y: Any, dws: Any, dt: float) -> Any:
        y, x, change = y.copy(), y.copy(), y.copy()
        for dw in dws:
            for _ in range(50):
                increment(x, dt, dw, change)
                moved = size = 0.0
                for i in range(len(y)):
                    new = y[i] + change[i] / 2
                    moved = moved + abs(new - x[i])
                    size = size + abs(new)
                    x[i] = new
                if moved <= 1e-12 * size:
                    break
            for i in range(len(y)):
                x[i] = y[i] = 2 * x[i] - y[i]
        return y

    return run


@fast
def _turn(psi: Any, own: float, data: Any, clock: float) -> None:
    for j in range(len(psi)):
        angle = own * (psi[j].real ** 2 + psi[j].imag ** 2) + clock * data[j]
        psi[j] *= complex(np.cos(angle), np.sin(angle))


def _split_step(model: Any, y: Any, dws: Any, dt: float) -> Any:
    """Numba has no FFT, so SciPy's is called between its kernels."""
    waves = (2 * model.n / float(model.length) * np.sin(np.pi * np.arange(model.n) / model.n)) ** 2
    psi = y[: len(y) // 2] + 1j * y[len(y) // 2 :]
    data = np.ones(model.n)
    steady = 0.0
    if isinstance(model, problems.NLS2D):
        x = np.asarray(model.x)
        waves = waves + waves[:, None]
        data = -(x**2 + x[:, None] ** 2).ravel()
        steady = dt
    factor = np.exp(-1j * dt * waves)
    own = float(model.epsilon) * dt / 2
    for clock in (steady + float(model.beta) * dws) / 2:
        _turn(psi, own, data, clock)
        psi = fft.ifftn(factor * fft.fftn(psi.reshape(factor.shape))).ravel()
        _turn(psi, own, data, clock)
    return np.append(psi.real, psi.imag)


@fast
def _flux(x: Any, dt: float, dw: float) -> Any:
    return x * (dt / 4 * x + 0.02 * dw)


@fast
def _is_settled(new: Any, x: Any) -> bool:
    return np.abs(new - x).sum() <= 1e-12 * np.abs(new).sum()


def _kdv(y: Any, dws: Any, dt: float) -> Any:
    slope = 1j * np.pi * np.append(np.arange(len(y) // 2), 0)
    inverse = 1 / (1 + dt / 2 * 0.0025 * slope**3)
    for dw in dws:
        x = y
        known = inverse * fft.rfft(y)
        for _ in range(50):
            x, old = fft.irfft(known - inverse * slope * fft.rfft(_flux(x, dt, dw))), x
            if _is_settled(x, old):
                break
        y = 2 * x - y
    return y


def run(settings: Settings) -> Iterator[str]:
    verlet = jaxrom.StormerVerlet()
    split = jaxrom.Splitting()
    midpoint = jaxrom.Midpoint()
    nls = problems.NLS(1024)
    plane = problems.NLS2D(128)
    kink = problems.SineGordon(4096)
    kdv = problems.KdV(1024, sigma=0.04)
    chain = problems.FPUT(4096, 0.25, 1.0, 0.01)
    rows = []
    for model, y0, dt, steps, method, peer in (
        (nls, nls.soliton(), 0.01, 1000, split, functools.partial(_split_step, nls)),
        (plane, plane.gaussian(2.0), 0.005, 100, split, functools.partial(_split_step, plane)),
        (kink, kink.kink(0.2, 20.0), 0.01, 1000, verlet, _sine_gordon),
        (kdv, kdv.soliton(), 1e-3, 200, midpoint, _kdv),
        (chain, chain.mode(4, 20), 0.5, 5000, verlet, _fput),
        (
            problems.Peakons(0.3),
            [-10, -5, 0, 2, 1, 0.5],
            1e-3,
            20_000,
            midpoint,
            _midpoint(_peakons),
        ),
        (problems.Langevin(0.5), [0, 1], 0.01, 200_000, verlet, _langevin),
        (
            problems.RigidBody(beta=0.3),
            [0.5, 1, 0.1],  # off the separatrix, on which round-off decides the path
            0.01,
            50_000,
            midpoint,
            _midpoint(_rigid_body),
        ),
        (problems.Kubo(0.3, 0.05), [2, 0], 1e-4, 500_000, verlet, _kubo),
    ):
        dws = np.asarray(jaxrom.Wiener(0, dt, settings.size(steps, 20)).increments()[:, 0])
        y0 = np.array(y0, float)
        noise = jaxrom.Wiener.from_increments(dws, dt)
        ours = functools.partial(jaxrom.solve, model, y0, noise, method, noise.steps)
        a, b = race({"ours": ours, "peer": functools.partial(peer, y0, dws, dt)}, 7).values()
        times = [x.seconds / noise.steps * 1e6 for x in (a, b)]
        gap = float(jaxrom.relative_error(a.result.ys[-1], b.result))
        rows.append([type(model).__name__, type(method).__name__, *times, times[0] / times[1], gap])
    yield "## A step of each problem"
    yield (
        "One path, at the sizes of the [gallery](gallery.md), on increments made ahead. Where a "
        "scheme needs the FFT, the peer calls SciPy's between its Numba kernels."
    )
    yield table(("Problem", "Method", "jaxrom, µs", "Numba, µs", "Ratio", "Difference"), rows)
