"""A step of `Solid` beside the same scheme in Numba, and its growth with the mesh."""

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
        a, b, c = cells[e, 0], cells[e, 1], cells[e, 2]
        g00, g01, g10, g11 = g[e, 0, 0], g[e, 0, 1], g[e, 1, 0], g[e, 1, 1]
        x1, y1, x2, y2 = u[b, 0] - u[a, 0], u[b, 1] - u[a, 1], u[c, 0] - u[a, 0], u[c, 1] - u[a, 1]
        h00, h01 = x1 * g00 + x2 * g10, x1 * g01 + x2 * g11
        h10, h11 = y1 * g00 + y2 * g10, y1 * g01 + y2 * g11
        e00, e11 = h00 + (h00 * h00 + h10 * h10) / 2, h11 + (h01 * h01 + h11 * h11) / 2
        pressure, shear = volumes[e] * lam * (e00 + e11), volumes[e] * mu
        s00, s11 = pressure + 2 * shear * e00, pressure + 2 * shear * e11
        s01 = shear * (h01 + h10 + h00 * h01 + h10 * h11)
        for i, (f0, f1) in enumerate(((1 + h00, h01), (h10, 1 + h11))):
            p0, p1 = f0 * s00 + f1 * s01, f0 * s01 + f1 * s11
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
        a, b, c, d = cells[e, 0], cells[e, 1], cells[e, 2], cells[e, 3]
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
        exx, eyy, ezz = x[0] + _dot(x, x) / 2, y[1] + _dot(y, y) / 2, z[2] + _dot(z, z) / 2
        pressure, shear = volumes[e] * lam * (exx + eyy + ezz), volumes[e] * mu
        sxy, sxz = shear * (x[1] + y[0] + _dot(x, y)), shear * (x[2] + z[0] + _dot(x, z))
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
