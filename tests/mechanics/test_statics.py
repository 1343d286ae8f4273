"""`equilibrium` and `modes`, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse

import jaxrom
from tests.helpers import check_derivatives, normal


class String(jaxrom.MechanicalSystem):
    """Hardening springs in a row, fixed at both ends or free, and pulled evenly."""

    mass: object
    k: jax.Array = 1.0
    hardening: jax.Array = 0.0
    pull: jax.Array = 0.0
    ground: jax.Array = 0.0
    held: jax.Array = 1.0

    def potential(self, q):
        stretch = jnp.concatenate([self.held * q[:1], jnp.diff(q), self.held * q[-1:]])
        springs = self.k * stretch**2 / 2 + self.hardening * stretch**4 / 4
        return springs.sum() + self.ground * q @ q / 2

    def force(self, q, p, t):
        return self.pull * jnp.cos(t) * jnp.ones_like(q) - 0.1 * self.velocity(p)


def consistent(n):
    return scipy.sparse.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=(-1, 0, 1), shape=(n, n))


N = 600
ROD, REST = String(consistent(N)), np.zeros(2 * N)
COSINES = np.cos(np.pi * np.arange(1, 5) / (N + 1))
SQUARES = 6 * (1 - COSINES) / (2 + COSINES)


@pytest.mark.parametrize(("mass", "time"), [(1.0, 1.0), (1e-12, 1e-9)])
def test_the_modes_of_a_rod_in_any_units(mass, time):
    rod = ROD.replace(mass=mass * ROD.mass, k=mass / time**2)
    omegas, shapes = jaxrom.modes(rod, REST, 4)
    np.testing.assert_allclose(omegas * time, SQUARES**0.5, rtol=1e-9)
    np.testing.assert_allclose(shapes @ (rod.mass @ shapes.T), np.eye(4), atol=1e-12)
    sine = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
    np.testing.assert_allclose(shapes[0] / shapes[0].max(), sine / sine.max(), atol=1e-9)


def test_a_free_rod_has_a_rigid_mode_and_no_equilibrium_under_a_load():
    free = ROD.replace(held=0.0)
    omegas, _ = jaxrom.modes(free, REST, 4)
    assert 0 <= omegas[0] < 1e-5 * omegas[1]
    np.testing.assert_array_equal(jaxrom.equilibrium(free, REST), REST)
    with pytest.raises(jaxrom.SolveError, match="not held"):
        jaxrom.equilibrium(free.replace(pull=1.0), REST)


def test_a_load_stiffens_the_modes():
    """Each spring bears a known force, which gives its stretch, and so its stiffness."""
    rod, t = ROD.replace(hardening=2.0, pull=0.02), np.pi / 3
    y = jaxrom.equilibrium(rod, REST, t)
    stretch = np.diff(np.pad(y[:N], 1))
    borne = 0.01 * (N / 2 - np.arange(N + 1))
    np.testing.assert_allclose(stretch + 2 * stretch**3, borne, atol=1e-11)
    assert not y[N:].any()
    springs = 1 + 6 * stretch**2
    stiffness = np.diag(springs[1:] + springs[:-1]) - np.diag(springs[1:-1], -1)
    expected = scipy.linalg.eigvalsh(stiffness, consistent(N).toarray(), subset_by_index=(0, 3))
    np.testing.assert_allclose(jaxrom.modes(rod, y, 4)[0], expected**0.5, rtol=1e-9)


def test_an_unstable_state_is_reported():
    rod = ROD.replace(ground=-SQUARES[:2].mean())
    with pytest.warns(RuntimeWarning, match="is unstable"):
        y = jaxrom.equilibrium(rod, REST)
    with pytest.warns(RuntimeWarning, match="unstable at y: 1 of these"):
        omegas, _ = jaxrom.modes(rod, y, 4)
    squares = SQUARES + rod.ground * 3 / (2 + COSINES)
    np.testing.assert_allclose(omegas * np.abs(omegas), squares, rtol=1e-8)


class Arch(jaxrom.MechanicalSystem):
    """The apex of two bars, at a height of 1 over a half span of 3. Lengths carry round-off."""

    load: jax.Array
    mass = 2.0

    def potential(self, q):
        length = jnp.sqrt(9 + (1 + q[0] + 0.1 - 0.1) ** 2)
        return (length - 10**0.5 * (1 + 2e-16)) ** 2 + self.load * q[0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("load", "start", "bracket"),
    [(0, 0, (-0.1, 0.1)), (0.03, 0, (-0.4, 0)), (0.05, 0, (-3, -2)), (0, -1.01, (-2.1, -1.9))],
    ids=["unloaded", "bent", "snapped through", "off the ridge"],
)
def test_an_arch_comes_to_rest_downhill(load, start, bracket, dtype):
    def force(q):
        return 2 * (1 - (10 / (9 + (1 + q) ** 2)) ** 0.5) * (1 + q) + load

    y = jaxrom.equilibrium(Arch(load), np.array([start, 5], dtype))
    assert y.dtype == dtype
    expected = scipy.optimize.brentq(force, *bracket, xtol=1e-15)
    np.testing.assert_allclose(y, [expected, 0], atol=200 * np.finfo(dtype).eps)


def test_derivatives_of_the_equilibrium_and_its_modes():
    n = 12
    rod, weights = String(1 + normal(n) ** 2), normal(3, n, seed=1)

    @jax.jit
    def loss(k, density, pull):
        model = rod.replace(k=k, mass=rod.mass * density ** jnp.arange(n), hardening=1.0, pull=pull)
        y = jaxrom.equilibrium(model, np.zeros(2 * n))
        omegas, shapes = jaxrom.modes(model, y, 3)
        return y.sum() / 100 + omegas.sum() + (weights * shapes).sum()

    check_derivatives(loss, 1.3, 1.1, 0.4, step=1e-6)


def test_repeated_frequencies_have_a_derivative_under_vmap():
    class Ring(jaxrom.MechanicalSystem):
        k: jax.Array
        mass = 1.0

        def potential(self, q):
            return self.k * jnp.sum((q - jnp.roll(q, 1)) ** 2) / 2

    def total(k):
        omegas, shapes = jaxrom.modes(Ring(k), np.zeros(8), 3)
        return omegas[1:].sum() + (shapes**2).sum()

    ks = jnp.array([1.0, 4.0])
    np.testing.assert_allclose(jax.vmap(jax.grad(total))(ks), (2 / ks) ** 0.5)


def test_bad_arguments_are_named():
    class Follower(Arch):
        def force(self, q, p):
            return jnp.array([q[1], -q[1]])

    with pytest.raises(ValueError, match="not symmetric"):
        jaxrom.modes(Follower(0.0), np.zeros(4), 1)
    with pytest.raises(ValueError, match="k=2 is more than the 1 unknowns"):
        jaxrom.modes(Arch(0.0), [0, 0], 2)
    with pytest.raises(ValueError, match="Pass one state"):
        jaxrom.equilibrium(Arch(0.0), np.zeros((3, 2)))
    with pytest.raises(jaxrom.SolveError, match="NaN or infinite at y0"):
        jaxrom.equilibrium(Arch(np.nan), [0, 0])
    with pytest.raises(TypeError, match="MechanicalSystem"):
        jaxrom.equilibrium(jaxrom.problems.Kubo(0.1), [0, 0])
