"""A step of `Solid` beside the same scheme in Numba, and its growth with the mesh."""

import functools
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

import jaxrom
from benchmarks import meshes
from benchmarks.tools import Settings, race, table


@numba.njit(fastmath=True)
def _triangles(u: Any, f: Any, cells: Any, g: Any, volumes: Any, lam: float, mu: float) -> None:
    """Add the elastic forces of St Venant–Kirchhoff triangles to f."""
    for e in range(len(cells)):
        a = cells[e, 0]
        b = cells[e, 1]
        c = cells[e, 2]
        g00 = g[e, 0, 0]
        g01 = g[e, 0, 1]
        g10 = g[e, 1, 0]
        g11 = g[e, 1, 1]
        x1 = u[b, 0] - u[a, 0]
        y1 = u[b, 1] - u[a, 1]
        x2 = u[c, 0] - u[a, 0]
        y2 = u[c, 1] - u[a, 1]
        h00 = x1 * g00 + x2 * g10
        h01 = x1 * g01 + x2 * g11
        h10 = y1 * g00 + y2 * g10
        h11 = y1 * g01 + y2 * g11
        e00 = h00 + (h00 * h00 + h10 * h10) / 2
        e11 = h11 + (h01 * h01 + h11 * h11) / 2
        pressure = volumes[e] * lam * (e00 + e11)
        shear = volumes[e] * mu
        s00 = pressure + 2 * shear * e00
        s11 = pressure + 2 * shear * e11
        s01 = shear * (h01 + h10 + h00 * h01 + h10 * h11)
        for i, (f0, f1) in enumerate(((1 + h00, h01), (h10, 1 + h11))):
            p0 = f0 * s00 + f1 * s01
            p1 = f0 * s01 + f1 * s11
            first, second = p0 * g00 + p1 * g01, p0 * g10 + p1 * g11
            f[a, i] += first + second
            f[b, i] -= first
            f[c, i] -= second


@numba.njit(fastmath=True, inline="always")
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@numba.njit(fastmath=True, inline="always")
def _times(rows: Any, v: Any) -> Any:
    return _dot(rows[0], v), _dot(rows[1], v), _dot(rows[2], v)


@numba.njit(fastmath=True, inline="always")
def _transposed(m: Any) -> Any:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@numba.njit(fastmath=True)
def _tetrahedra(u: Any, f: Any, cells: Any, g: Any, volumes: Any, lam: float, mu: float) -> None:
    """The same for tetrahedra. Small matrices are tuples, which stay in registers."""
    for e in range(len(cells)):
        a = cells[e, 0]
        b = cells[e, 1]
        c = cells[e, 2]
        d = cells[e, 3]
        own = (
            (g[e, 0, 0], g[e, 0, 1], g[e, 0, 2]),
            (g[e, 1, 0], g[e, 1, 1], g[e, 1, 2]),
            (g[e, 2, 0], g[e, 2, 1], g[e, 2, 2]),
        )
        across = _transposed(own)
        hx = _times(across, (u[b, 0] - u[a, 0], u[c, 0] - u[a, 0], u[d, 0] - u[a, 0]))
        hy = _times(across, (u[b, 1] - u[a, 1], u[c, 1] - u[a, 1], u[d, 1] - u[a, 1]))
        hz = _times(across, (u[b, 2] - u[a, 2], u[c, 2] - u[a, 2], u[d, 2] - u[a, 2]))
        x, y, z = _transposed((hx, hy, hz))
        exx = x[0] + _dot(x, x) / 2
        eyy = y[1] + _dot(y, y) / 2
        ezz = z[2] + _dot(z, z) / 2
        pressure = volumes[e] * lam * (exx + eyy + ezz)
        shear = volumes[e] * mu
        sxy = shear * (x[1] + y[0] + _dot(x, y))
        sxz = shear * (x[2] + z[0] + _dot(x, z))
        syz = shear * (y[2] + z[1] + _dot(y, z))
        stress = (
            (pressure + 2 * shear * exx, sxy, sxz),
            (sxy, pressure + 2 * shear * eyy, syz),
            (sxz, syz, pressure + 2 * shear * ezz),
        )
        rows = (1 + hx[0], hx[1], hx[2]), (hy[0], 1 + hy[1], hy[2]), (hz[0], hz[1], 1 + hz[2])
        for i in range(3):
            first, second, third = _times(own, _times(stress, rows[i]))
            f[a, i] += first + second + third
            f[b, i] -= first
            f[c, i] -= second
            f[d, i] -= third


@numba.njit(fastmath=True)
def _verlet(
    force: Any, mesh: Any, light: Any, shape: Any, kicks: Any, rate: float, dt: float, every: int
) -> Any:
    """Störmer–Verlet from rest, with one force a step. ``light`` is 0 where clamped."""
    u = np.zeros_like(shape)
    p = np.zeros_like(shape)
    f = np.zeros_like(shape)
    x = u.ravel()
    v = p.ravel()
    g = f.ravel()
    w = light.ravel()
    s = shape.ravel()
    before = 1 / (1 + rate * dt / 2)
    after = 1 - rate * dt / 2
    saves = np.zeros((1 + len(kicks) // every, *shape.shape))
    for step, (first, second) in enumerate(kicks):
        for i in range(len(x)):
            v[i] = (v[i] + dt / 2 * g[i] + first * s[i]) * before
            x[i] += dt * w[i] * v[i]
            g[i] = 0
        force(u, f, *mesh)
        for i in range(len(x)):
            v[i] = v[i] * after + dt / 2 * g[i] + second * s[i]
        if (step + 1) % every == 0:
            saves[(step + 1) // every] = u
    return saves


def in_numba(solid: Any, noise: Any, every: int) -> Any:
    """A function that gives the saved displacements of a solid whose base moves along one axis."""
    points = np.asarray(solid.points, float)
    cells = np.asarray(solid.cells)
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    d = points.shape[1]
    volumes = np.abs(np.linalg.det(edges)) / (2 if d == 2 else 6)
    young = float(solid.young)
    nu = float(solid.poisson)
    dt = float(noise.dt)
    lame = young * nu / ((1 + nu) * (1 - 2 * nu)), young / (2 * (1 + nu))
    mesh = (cells.astype(np.uint32), np.linalg.inv(edges).mT.copy(), volumes, *lame)
    masses = np.bincount(cells.ravel(), np.repeat(float(solid.density) * volumes / (d + 1), d + 1))
    light = np.repeat(1 / masses[:, None], d, axis=1)
    light[np.asarray(solid.clamped)] = 0
    sine = np.cos(float(solid.omega) * dt * np.arange(noise.steps + 1) - float(solid.phase))
    pushes = float(solid.base[-1]) * dt / 2 * np.stack([sine[:-1], sine[1:]], axis=1)
    kicks = pushes + float(solid.base_noise[-1]) / 2 * np.asarray(noise.increments())
    shape = -masses[:, None] * np.eye(d)[-1]
    force = _triangles if d == 2 else _tetrahedra
    return lambda: _verlet(force, mesh, light, shape, kicks, float(solid.mass_damping), dt, every)


def run(settings: Settings) -> Iterator[str]:
    rows = []
    steps = settings.size(1000, 100)
    small = settings.quick
    for name, sizes in (
        ("Triangles", [meshes.plate(n) for n in ((4, 8) if small else (16, 50))]),
        ("Tetrahedra", [meshes.bar(*n) for n in (((2,), (3,)) if small else ((4, 36), (9, 71)))]),
    ):
        runs = {}
        solids = [meshes.cantilever(*mesh) for mesh in sizes]
        for i, solid in enumerate(solids):
            noise = jaxrom.Wiener(0, 0.9 * solid.stable_step(), steps)
            ours = (solid, solid.state(), noise, jaxrom.StormerVerlet(), steps)
            runs[f"ours {i}"] = functools.partial(jaxrom.solve, *ours)
            runs[f"numba {i}"] = in_numba(solid, noise, steps)
        found = race(runs, 7)
        for i, solid in enumerate(solids):
            ours = found[f"ours {i}"]
            theirs = found[f"numba {i}"]
            gap = jaxrom.relative_error(solid.displacement(ours.result.ys[-1]), theirs.result[-1])
            times = [x.seconds / steps * 1e6 for x in (ours, theirs)]
            growth = ours.seconds / found["ours 0"].seconds
            rows.append([name, len(solid.cells), *times, times[0] / times[1], growth, float(gap)])
    yield "## A step of `Solid`"
    yield (
        "St Venant–Kirchhoff cantilevers, damped and shaken, under Störmer–Verlet. The Numba code "
        "has forces derived by hand, `fastmath`, and one force a step."
    )
    yield table(
        ("Cells", "Number", "jaxrom, µs", "Numba, µs", "Ratio", "Growth", "Difference"), rows
    )
