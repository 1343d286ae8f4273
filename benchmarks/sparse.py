"""A linear structure from scikit-fem, with a consistent mass: memory, and stationary variance."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import skfem
from jax import Array
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import jaxrom
from benchmarks.tools import Settings, isolated, table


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


def measure(across: int) -> None:
    """Print the unknowns, the dim, the error, and the tip's variance in full, reduced and exact."""
    mesh = skfem.MeshTri.init_tensor(
        np.linspace(0, 4, 4 * across + 1), np.linspace(0, 1, across + 1)
    )
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    forms = (
        linear_elasticity(*lame_parameters(1.0, 0.3)),
        skfem.BilinearForm(lambda u, v, _: dot(u, v)),
    )
    stiffness, mass = (form.assemble(basis)[free][:, free] for form in forms)
    n, shape = len(free), mass @ (free % 2.0)
    model, y0 = Structure(1.0, mass, 0.1 * mass, stiffness, shape), np.zeros(2 * n)
    noise, cases = jaxrom.Wiener(0, 2.0, 50), {"young": [0.9, 1.1]}
    rom, report = jaxrom.fit(model, y0, noise, cases, 2e-2, observe=lambda y: y[:n])

    def tip(y: Array) -> Array:
        return y[n - 1]

    fresh = jaxrom.Wiener(1, 2.0, 50, paths=2)
    full = jaxrom.solve(model, y0, fresh, observe=tip).ys
    reduced = jaxrom.solve(rom, rom.project(y0), fresh, observe=rom.output(tip)).ys
    # The response to one kick gives the variance with no sampling error.
    kick = jaxrom.Wiener.from_increments(np.eye(50)[0] * 2**0.5, 2.0)
    answers = [
        jaxrom.solve(m, y, kick, observe=f).ys
        for m, y, f in ((model, y0, tip), (rom, rom.project(y0), rom.output(tip)))
    ]
    print(
        n,
        rom.dim,
        report.error,
        *(x[:, 20:].var() for x in (full, reduced)),
        *(x @ x for x in answers),
    )


def run(settings: Settings) -> Iterator[str]:
    code = f"from benchmarks.sparse import measure; measure({settings.size(50, 6)})"
    (n, dim, error, *variances), peak = isolated(code)
    yield "## Sparse matrices"
    yield (
        f"A linear cantilever of {n:,.0f} unknowns, assembled by scikit-fem with a consistent "
        f"mass, is solved by `Midpoint` and fitted within **{peak:.1f} GB**, to dim {dim:.0f} and "
        f"an error of {error:.2g}. The stationary variance of its tip under white noise is:"
    )
    cells = [f"{x:,.0f}" for x in variances]
    yield table(
        ("From", "Full", "Reduced"),
        [("Two new paths", *cells[:2]), ("The response to one kick", *cells[2:])],
    )
