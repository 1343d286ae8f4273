import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxrom
from jaxrom import Wiener
from tests.helpers import check_derivatives, further, normal


def bands(n, side, middle):
    return scipy.sparse.diags_array([side, middle, side], offsets=(-1, 0, 1), shape=(n, n)).tocsr()


class Rod(jaxrom.MechanicalSystem):
    mass: object
    stiffness: object
    damping: object = None
    scale: jax.Array = 1.0
    hardening: jax.Array = 0.0

    def potential(self, q):
        return self.scale * q @ (self.stiffness @ q) / 2 + self.hardening * jnp.sum(q**4)


def dense(matrix, n):
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)
    return matrix if matrix.ndim == 2 else np.diag(np.broadcast_to(matrix, n))


def cayley(mass, stiffness, damping, n, dt, steps, y0):
    """The midpoint rule on a linear system, by dense algebra."""
    inverse = np.linalg.inv(dense(mass, n))
    slope = np.block([[0 * inverse, inverse], [-dense(stiffness, n), -dense(damping, n) @ inverse]])
    for _ in range(steps):
        y0 = np.linalg.solve(np.eye(2 * n) - dt / 2 * slope, y0 + dt / 2 * slope @ y0)
    return y0


FORMS = {
    "scalar": 2.0,
    "diagonal": np.arange(1.0, 7),
    "dense": bands(6, 1.0, 4.0).toarray(),
    "sparse": bands(6, 1.0, 4.0),
}


@pytest.mark.parametrize("form", ["diagonal", "sparse", *further("scalar", "dense")])
def test_every_form_of_mass_and_damping(form, tmp_path):
    mass, stiffness, y0 = FORMS[form], bands(6, -1.0, 2.0), normal(12)
    rod, noise = Rod(mass, stiffness, mass * 0.1), Wiener(0, 0.01, 50, 0)
    expected = cayley(mass, stiffness, mass * 0.1, 6, 0.01, 50, y0)
    np.testing.assert_allclose(jaxrom.solve(rod, y0, noise).ys[-1], expected, atol=1e-10)
    explicit = jaxrom.solve(rod, y0, noise, jaxrom.StormerVerlet()).ys[-1]
    np.testing.assert_allclose(explicit, expected, atol=1e-4)
    q, p = np.split(y0, 2)
    energy = (p @ np.linalg.solve(dense(mass, 6), p) + q @ stiffness @ q) / 2
    np.testing.assert_allclose(rod.energy(y0), energy)
    rom = jaxrom.reduce(rod, jaxrom.cotangent_lift(normal(9, 12), 12, weights=rod.mass))
    jaxrom.save(tmp_path / "rom", rom)
    rom = jaxrom.load(tmp_path / "rom", Rod)
    ys = rom.lift(jaxrom.solve(rom, rom.project(y0), noise))
    np.testing.assert_allclose(ys[-1], expected, atol=1e-10)


@pytest.mark.parametrize("is_consistent", [False, True])
def test_a_stiff_mesh_is_preconditioned(is_consistent):
    """Its highest frequency is thousands of times 1/Δt, and yet four sweeps are enough."""
    n, few = 400, jaxrom.Midpoint(max_iterations=4)
    mass = bands(n, 1e-3, 4e-3) if is_consistent else np.linspace(1e-3, 5e-3, n)
    stiffness = bands(n, -1e7, 2e7)
    y0 = np.append(1e-6 * np.sin(np.linspace(0, np.pi, n)), np.zeros(n))
    found = jaxrom.solve(Rod(mass, stiffness, stiffness * 1e-6), y0, Wiener(0, 0.01, 5, 0), few)
    expected = cayley(mass, stiffness, stiffness * 1e-6, n, 0.01, 5, y0)
    for a, b in zip(np.split(found.ys[-1], 2), np.split(expected, 2), strict=True):
        assert jaxrom.relative_error(a, b) < 1e-8


@pytest.mark.slow
def test_derivatives_pass_through_the_sparse_solver():
    rod = Rod(bands(20, 1.0, 4.0), bands(20, -1e3, 2e3), 0.1, hardening=1.0)

    def loss(scale, density, y0):
        model = rod.replace(scale=scale, mass=rod.mass * density)
        return jnp.sin(jaxrom.solve(model, y0, Wiener(0, 0.1, 4, 0)).ys[-1] / 50).sum()

    check_derivatives(loss, 1.0, 1.2, normal(40, seed=7) / 3, step=1e-6)


def test_a_mass_or_a_matrix_that_cannot_be_used_is_named():
    stiffness, noise = bands(6, -1.0, 2.0), Wiener(0, 0.1, 2, 0)
    for mass in (-1.0, np.arange(6.0), bands(6, 3.0, 4.0), np.triu(np.ones((6, 6)))):
        with pytest.raises(ValueError, match="Rod.mass is not symmetric positive definite"):
            Rod(mass, stiffness)
    with pytest.raises(ValueError, match=r"Rod.mass has shape \(3,\).*\(6,\)"):
        jaxrom.solve(Rod(np.ones(3), stiffness), normal(12), noise)
    with pytest.raises(ValueError, match="Rod.mass is not positive"):
        jaxrom.sweep(Rod(1.0, stiffness), normal(12), noise, {"mass": [1, -1]}, jaxrom.Heun())

    class Massless(jaxrom.MechanicalSystem):
        def potential(self, q):
            return q @ q

    class Frozen(Rod):
        extra: object = eqx.field(static=True, default=None)

    with pytest.raises(TypeError, match="has no mass"):
        Massless()
    with pytest.raises(TypeError, match="Frozen.extra is a sparse matrix in a static field"):
        Frozen(1.0, stiffness, extra=stiffness)
