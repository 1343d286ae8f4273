import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.problems import NLS, Kubo, RigidBody
from tests.helpers import Tangled, normal


def test_errors_by_hand():
    reference = np.array([[[3.0, 4.0]], [[-3.0, 6.0]]])
    ys = reference + np.array([[[1.0, 0.0]], [[-1.0, 2.0]]])
    np.testing.assert_allclose(jaxrom.relative_error(ys, reference), (6 / 70) ** 0.5)
    np.testing.assert_allclose(jaxrom.instant_error(ys, reference), [[0.2], [1 / 3]])
    np.testing.assert_allclose(jaxrom.instant_error([[0], [3]], [[0], [2]]), [0, 0.5])
    budget = jaxrom.error_budget(ys, reference, 2 * reference)
    found = budget["reduction"]
    np.testing.assert_allclose(
        [found.path, found.strong, found.weak], [[0.2], [(6 / 70) ** 0.5], [0.2]]
    )
    np.testing.assert_allclose(jaxrom.ensemble_errors(ys, reference, path=1).path, [1 / 3])
    np.testing.assert_allclose(budget["integration"].strong, [0.5])
    # Here no two measures agree, so that none can stand in for another.
    total = jaxrom.error_budget(ys, reference, 2 * reference, path=1)["total"]
    np.testing.assert_allclose(total.path, [(20 / 180) ** 0.5])
    np.testing.assert_allclose(total.strong, [(40 / 280) ** 0.5])
    np.testing.assert_allclose(total.weak, [0.4])
    with pytest.raises(ValueError, match="Lift a reduced"):
        jaxrom.relative_error(ys[..., :1], reference)


def test_brackets():
    y = normal(5, 2)
    np.testing.assert_allclose(
        jaxrom.poisson_bracket(lambda q, p: q[0] ** 2, lambda q, p: p[0], y), 2 * y[:, 0]
    )
    np.testing.assert_allclose(
        jaxrom.poisson_bracket(lambda y: y[0], lambda y: y[1], [1, 2, 3], RigidBody()), -3
    )


def test_whether_the_noise_conserves_the_energy():
    conserves = jax.jit(jaxrom.noise_conserves_energy)  # one compilation, not one an operation
    assert conserves(NLS(n=8), normal(3, 16))
    assert not conserves(Tangled(), normal(3, 4))
    assert not jaxrom.noise_conserves_energy(Kubo(0.1, damping=0.1), normal(3, 2))


class Lattice(jaxrom.HamiltonianSystem):
    """h = 0.3 H, so that the noise conserves H and is nonlinear."""

    def terms(self, factor):
        return [
            jaxrom.Quadratic(lambda q, p: jnp.sum(p**2) + jnp.sum(jnp.diff(q) ** 2), factor / 2),
            jaxrom.Local(lambda q, p: q**4, factor),
        ]

    def hamiltonian_terms(self):
        return self.terms(1.0)

    def noise_terms(self):
        return self.terms(0.3)


def test_the_sdeim_terms_add_up_to_the_measured_energy_change_and_obey_their_bounds():
    x, noise = normal(40, 24) / 2, jaxrom.Wiener(0, 1e-4, 10_000)
    rom = jaxrom.reduce(Lattice(), jaxrom.cotangent_lift(x, 8), jaxrom.DEIM(x, 6))
    zs = jaxrom.solve(rom, rom.project(x[0]), noise).ys
    terms = jaxrom.sdeim_energy_terms(rom, (zs[1:] + zs[:-1]) / 2)
    predicted = np.cumsum(terms.drift * 1e-4 + (terms.diffusion * noise.increments()).sum(axis=1))
    measured = rom.energy(zs[1:]) - rom.energy(zs[0])
    assert np.abs(measured).max() > 1e-3 and jaxrom.relative_error(predicted, measured) < 1e-3
    assert (abs(terms.drift) <= terms.drift_bound).all() and (
        abs(terms.diffusion) <= terms.diffusion_bound
    ).all()
    assert (abs(terms.drift) / terms.drift_bound).max() > 1e-2
    assert (abs(terms.diffusion) / terms.diffusion_bound).max() > 1e-2
