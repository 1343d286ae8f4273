"""Linear structures from scikit-fem, with a consistent mass: a large one, and a small one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import skfem
from jax import Array
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import jaxrom
from benchmarks.tools import Settings, isolated, race, table

DT = 2.0
STEPS = 50
# The saves that are left out, by when the variance is within 2% of its limit.
SETTLED = 20
PATHS = 2


class Structure(jaxrom.MechanicalSystem):
    """Its matrices are SciPy's."""

    young: Any
    mass: Any
    damping: Any
    stiffness: Any
    shape: Any

    def potential(self, q: Array) -> Array:
        return self.young * q @ (self.stiffness @ q) / 2

    def noise_forces(self, q: Array, p: Array) -> Array:
        return self.shape


def cantilever(along: int, across: int) -> tuple[Any, Any, np.ndarray]:
    """The mass, the stiffness and an even sideways load, on a grid of so many cells."""
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 4, along + 1), np.linspace(0, 1, across + 1))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    return _assembled(basis, free, dimension=2)


def small_bar() -> tuple[Any, Any, np.ndarray]:
    """The same for a bar in tetrahedra, of 135 unknowns."""
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 4, 6), *[np.linspace(0, 1, 3)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    return _assembled(basis, free, dimension=3)


def _assembled(basis: Any, free: np.ndarray, dimension: int) -> tuple[Any, Any, np.ndarray]:
    forms = (
        skfem.BilinearForm(lambda u, v, _: dot(u, v)),
        linear_elasticity(*lame_parameters(1.0, 0.3)),
    )
    mass, stiffness = (form.assemble(basis)[free][:, free] for form in forms)
    return mass, stiffness, mass @ (free % dimension == 1).astype(float)


def measure(across: int) -> None:
    """Print the unknowns, the dim, the error, and the figures of the table for both models."""
    mass, stiffness, shape = cantilever(4 * across, across)
    n = len(shape)
    model = Structure(1.0, mass, 0.1 * mass, stiffness, shape)
    y0 = np.zeros(2 * n)
    noise = jaxrom.Wiener(0, DT, STEPS)
    cases = {"young": [0.9, 1.1]}
    rom, report = jaxrom.fit(model, y0, noise, cases, 2e-2, observe=lambda y: y[:n])
    print(n, rom.dim, report.error)

    def tip(y: Array) -> Array:
        return y[n - 1]

    fresh = jaxrom.Wiener(1, DT, STEPS, paths=PATHS)
    kick = jaxrom.Wiener.from_increments(np.eye(STEPS)[0] * DT**0.5, DT)
    for system, start, observe in ((model, y0, tip), (rom, rom.project(y0), rom.output(tip))):
        paths = jaxrom.solve(system, start, fresh, observe=observe).ys[:, SETTLED:]
        # Every path is a sum of shifted responses to one kick, which gives its covariance exactly.
        response = np.asarray(jaxrom.solve(system, start, kick, observe=observe).ys)
        by_kick = scipy.linalg.toeplitz(response, np.zeros(STEPS))[SETTLED:]
        covariance = by_kick @ by_kick.T
        # The mean square of Gaussian values with the covariance C has the variance 2 tr C²/N².
        spread = np.linalg.norm(covariance) / len(covariance) * (2 / PATHS) ** 0.5
        print(covariance.diagonal().mean(), (paths**2).mean(), spread)


def large(settings: Settings) -> Iterator[str]:
    code = f"from benchmarks.sparse import measure; measure({settings.size(50, 6)})"
    (n, dim, error, *figures), peak = isolated(code)
    yield (
        f"A linear cantilever of {n:,.0f} unknowns, assembled by scikit-fem with a consistent "
        f"mass, is solved by `Midpoint` and fitted within **{peak:.1f} GB**, to dim {dim:.0f} and "
        f"an error of {error:.2g}. The variance of its tip under white noise, once settled, is:"
    )
    names = (
        "Exact, from the response to one kick",
        f"Estimated from {PATHS} new paths",
        "The standard error of such an estimate",
    )
    yield table(("", "Full", "Reduced"), zip(names, figures[:3], figures[3:], strict=True))
    yield (
        "The paths last only a few periods, so their estimate is rough. The two models share the "
        "noise, and so the error of sampling."
    )


def small(settings: Settings) -> Iterator[str]:
    mass, stiffness, shape = small_bar()
    sparse = Structure(1.0, mass, 0.1 * mass, stiffness, shape)
    dense = Structure(1.0, mass.toarray(), 0.1 * mass.toarray(), stiffness.toarray(), shape)
    steps = settings.size(1000, 20)
    y0 = np.zeros(2 * len(shape))
    rows = []
    highest = scipy.linalg.eigvalsh(stiffness.toarray(), mass.toarray())[-1] ** 0.5
    for phase in (0.1, 1.0, 30.0):
        noise = jaxrom.Wiener(0, phase / highest, steps)
        runs = race(
            {
                name: lambda model=model, noise=noise: jaxrom.solve(model, y0, noise).ys
                for name, model in (("sparse", sparse), ("dense", dense))
            }
        )
        times = [1e6 * x.seconds / steps for x in runs.values()]
        gap = float(jaxrom.relative_error(runs["sparse"].result, runs["dense"].result))
        rows.append((f"{phase:g}", *times, times[0] / times[1], gap))
    yield (
        f"A linear bar of {len(shape)} unknowns takes {steps:,} steps of `Midpoint`, with its "
        "matrices given as sparse ones and as dense ones:"
    )
    header = "Δt times the highest frequency", "Sparse, µs a step", "Dense", "Ratio", "Difference"
    yield table(header, rows)


def run(settings: Settings) -> Iterator[str]:
    yield "## Sparse matrices"
    yield from large(settings)
    yield from small(settings)
