"""Equations that read the time, runs that are continued, and starts that follow parameters."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jaxrom
from jaxrom import Wiener
from tests.helpers import METHOD_NAMES, METHODS, check_derivatives, normal


class Driven(jaxrom.HamiltonianSystem):
    """q″ + 0.2 q′ + q = sin Ωt."""

    omega: jax.Array = 1.7

    def hamiltonian(self, q, p):
        return jnp.sum(q**2 + p**2) / 2

    def force(self, q, p, t):
        return jnp.sin(self.omega * t) - 0.2 * p

    def flows(self, dt):
        def kick(q, p, dw, t):
            rest = (jnp.sin(self.omega * t) - q) / 0.2
            return q, rest + (p - rest) * jnp.exp(-0.2 * dt)

        return [kick, lambda q, p, dw: (q + dt * p, p)]

    def steady(self, t):
        z = np.exp(1j * self.omega * t) / (1 - self.omega**2 + 0.2j * self.omega)
        return np.array([z.imag, (1j * self.omega * z).imag])


class Swing(jaxrom.HamiltonianSystem):
    """A pendulum whose mass, gravity and noise all change."""

    beta: jax.Array = 0.0

    def hamiltonian(self, q, p, t):
        return jnp.sum((2 + jnp.sin(t)) * p**2 / 2 - jnp.cos(q - t / 2) * (1 + t / 4))

    def noise_hamiltonians(self, q, p, t):
        return self.beta * jnp.cos(t) * jnp.sum(jnp.sin(q))


def swing_by_scipy():
    def slope(t, y):
        return [(2 + np.sin(t)) * y[1], -np.sin(y[0] - t / 2) * (1 + t / 4)]

    return scipy.integrate.solve_ivp(slope, (1, 3), [1, 0], rtol=1e-12, atol=1e-13).y[:, -1]


def order(end, exact):
    errors = [np.linalg.norm(end(dt) - exact) for dt in (0.02, 0.01)]
    assert errors[1] < 1e-3
    return np.log2(errors[0] / errors[1])


def last(system, y0, method):
    """The state at t = 3 as a function of the step, all by one compiled program."""

    def end(dt):
        first = jaxrom.solve(system, y0, Wiener(0, dt, 100, t0=1.0), method, 100)
        if dt == 0.02:
            return first.ys[-1]
        return jaxrom.solve(system, first.ys[-1], Wiener(0, dt, 100, t0=2.0), method, 100).ys[-1]

    return end


@pytest.mark.parametrize("method", [*METHODS, jaxrom.Splitting()], ids=[*METHOD_NAMES, "Splitting"])
def test_a_driven_oscillator_at_second_order(method):
    driven = Driven()
    assert abs(order(last(driven, driven.steady(1.0), method), driven.steady(3.0)) - 2) < 0.05


@pytest.mark.parametrize("method", METHODS, ids=METHOD_NAMES)
def test_a_changing_pendulum_at_second_order(method):
    assert abs(order(last(Swing(), [1.0, 0.0], method), swing_by_scipy()) - 2) < 0.05


@pytest.mark.slow
def test_the_diffrax_route_keeps_the_time():
    noise, y0 = Wiener(0, 0.01, 200, t0=1.0), jnp.array([1.0, 0.0])
    terms = jaxrom.interop.diffrax_terms(Swing(0.3), noise)
    solver = jaxrom.interop.diffrax_solver(jaxrom.Midpoint())
    found = diffrax.diffeqsolve(terms, solver, 1.0, 3.0, 0.01, y0).ys[-1]
    np.testing.assert_allclose(found, jaxrom.solve(Swing(0.3), y0, noise).ys[-1], atol=1e-9)


class Growth(jaxrom.ItoSDE):
    """y = exp(∫ (cos t − t²/2) dt + ∫ t dW)."""

    def drift_terms(self, t):
        return [jaxrom.Linear(lambda y: y, jnp.cos(t))]

    def diffusion(self, y, t):
        return t * y


@pytest.mark.slow
def test_an_ito_equation_converges_at_each_strong_order():
    noise = Wiener(0, 2.0**-12, 2**12, paths=200)
    integral = noise.increments()[..., 0] @ ((np.arange(2**12) + 0.5) * 2.0**-12)
    exact = np.exp(np.sin(1) - 1 / 6 + integral)
    for method, expected in ((jaxrom.Heun(), 1.0), (jaxrom.EulerMaruyama(), 0.5)):
        ends = [jaxrom.solve(Growth(), [1.0], noise.coarsen(n), method, 256).ys for n in (128, 16)]
        errors = [np.abs(end[:, -1, 0] - exact).mean() for end in ends]
        assert abs(np.log2(errors[0] / errors[1]) / 3 - expected) < 0.15


class Top(jaxrom.PoissonSystem):
    def hamiltonian(self, y):
        return y @ y / 2

    def poisson(self, y, v, t):
        return t * jnp.array([v[1], -v[0]])


def test_a_poisson_operator_may_read_the_time():
    noise, y0 = Wiener(0, 1e-3, 1000, 0), jnp.array([1.0, 0.0])
    for model in (Top(), jaxrom.reduce(Top(), jaxrom.Basis(np.eye(2)))):
        end = jaxrom.solve(model, y0, noise, jaxrom.Heun()).ys[-1]
        np.testing.assert_allclose(end, [np.cos(0.5), -np.sin(0.5)], atol=1e-6)


def test_two_halves_equal_the_whole(tmp_path):
    noise, swing = Wiener(3, 0.01, 100, paths=3, t0=0.5), Swing(0.4)
    whole = jaxrom.solve(swing, [1.0, 0.0], noise, save_every=10)
    first = jaxrom.solve(swing, np.tile([1.0, 0.0], (3, 1)), noise.window(0, 50), save_every=10)
    jaxrom.save(tmp_path / "rest", noise.window(20, 100).window(30, 80))
    second = jaxrom.solve(swing, first.ys[:, -1], jaxrom.load(tmp_path / "rest"), save_every=10)
    np.testing.assert_allclose(second.ys, whole.ys[:, 5:], atol=1e-13)
    np.testing.assert_allclose(second.ts, np.linspace(1, 1.5, 6))
    q, p = whole.ys[0].T
    energy = (2 + np.sin(whole.ts)) * p**2 / 2 - np.cos(q - whole.ts / 2) * (1 + whole.ts / 4)
    np.testing.assert_allclose(swing.energy(whole.ys, whole.ts)[0], energy)


def test_a_window_is_the_same_paths_on_any_grid():
    noise = Wiener(3, 0.1, 12, 2, t0=-1.0)
    for part, whole in (
        (noise.window(4, 10).refine(3), noise.refine(3).window(12, 30)),
        (noise.window(4, 10).coarsen(2), noise.coarsen(2).window(2, 5)),
    ):
        np.testing.assert_allclose(part.increments(), whole.increments(), atol=1e-15)
        np.testing.assert_allclose([part.t0, whole.t0], -0.6)
    np.testing.assert_array_equal(noise.window(4, 10).increments(), noise.increments()[4:10])
    for start, stop in ((5, 5), (3, 13)):
        with pytest.raises(ValueError, match="0 ≤ start < stop ≤ 12"):
            noise.window(start, stop)


class Rope(jaxrom.HamiltonianSystem):
    """A load that separates, one that travels, and a support that moves."""

    omega: jax.Array
    width: jax.Array = 0.2

    def hamiltonian(self, q, p, t):
        r = jnp.diff(q, prepend=0.1 * jnp.sin(t), append=0)
        return p @ p / 2 + 400 * jnp.sum(r**2 / 2 + r**4)

    def force(self, q, p, t):
        x = jnp.linspace(0, 1, len(q))
        return x * jnp.sin(self.omega * t) + jnp.where(t < 0.1, x**2, 0) + jnp.cos(3 * x - t) / 5

    def bump(self):
        return jnp.pad(jnp.exp(-((jnp.linspace(-1, 1, 100) / self.width) ** 2)), (0, 100))


@pytest.mark.slow
def test_a_reduced_model_reads_the_time_and_has_derivatives():
    x, ts = normal(50, 3) @ normal(3, 200, seed=1) / 50, np.linspace(0, 2, 50)
    basis, noise = jaxrom.cotangent_lift(x, 4), Wiener(0, 0.01, 20, 0)
    rom = jaxrom.reduce(Rope(2.0), basis, jaxrom.EnergyQuadrature(x, 1e-9, ts=ts))
    assert rom.points < 60 and "in full" not in jaxrom.explain(Rope(2.0), x[0])
    z = basis.project(x[0])

    @jax.jit
    def both(omega, t):
        full = Rope(omega).drift(basis.lift(z), t)
        return rom.replace(omega=omega).drift(z, t), basis.project(full)

    for t in (0.05, 1.3):
        np.testing.assert_allclose(*both(3.0, t), rtol=1e-6)

    def loss(omega, t0):
        late = Wiener(0, noise.dt, noise.steps, 0, t0=t0)
        model = rom.replace(omega=omega)
        return jaxrom.solve(model, z, late, jaxrom.StormerVerlet(), throw=False).ys[-1] @ z

    check_derivatives(loss, 2.0, 0.5)


BUMP_NOISE = Wiener(0, 0.01, 150, 0, t0=0.2)
WIDTHS = {"width": [0.25, 0.3, 0.35]}


@functools.cache
def fitted_over_bumps():
    return jaxrom.fit(Rope(2.0), Rope.bump, BUMP_NOISE, WIDTHS, 1e-2, jaxrom.StormerVerlet())


def test_one_fit_holds_for_starts_that_it_has_not_seen():
    rom, report = fitted_over_bumps()
    unseen, verlet = {"width": [0.27, 0.33]}, jaxrom.StormerVerlet()
    full = jaxrom.sweep(Rope(2.0), Rope.bump, BUMP_NOISE, unseen, verlet).ys
    np.testing.assert_allclose(full[1, 0], Rope(2.0, 0.33).bump())
    found = rom.lift(jaxrom.sweep(rom, rom.project(Rope.bump), BUMP_NOISE, unseen, verlet))
    assert report.met and (jax.vmap(jaxrom.relative_error)(found, full) < 1e-2).all()
    with pytest.warns(jaxrom.ExtrapolationWarning, match="the end time"):
        late = Wiener(0, 0.01, 150, 0, t0=1.0)
        jaxrom.sweep(rom, rom.project(Rope.bump), late, unseen, verlet)


@pytest.mark.slow
def test_a_model_of_several_starts_is_refined():
    rom, verlet = fitted_over_bumps()[0], jaxrom.StormerVerlet()
    tuned = jaxrom.refine(
        rom, Rope.bump, BUMP_NOISE, WIDTHS, steps=2, method=verlet, progress=False
    )
    model = tuned.model
    assert tuned.losses[-1] < tuned.losses[0]
    unseen = {"width": [0.27]}
    found = jaxrom.sweep(model, model.project(Rope.bump), BUMP_NOISE, unseen, verlet)
    full = jaxrom.sweep(Rope(2.0), Rope.bump, BUMP_NOISE, unseen, verlet).ys
    assert jaxrom.relative_error(model.lift(found), full) < 1e-2


def test_a_start_may_be_computed_with_numpy():
    def start(system):
        return np.array([np.sqrt(float(system.beta)), 0])

    noise = Wiener(0, 0.1, 2, paths=2)
    ys = jaxrom.sweep(Swing(), start, noise, {"beta": [1.0, 4.0]}, jaxrom.Heun()).ys
    np.testing.assert_allclose(ys[:, 0, 0, 0], [1, 2])
    assert jaxrom.moments(Swing(9.0), start, noise, jaxrom.Heun()).mean[0, 0] == 3


def test_what_cannot_follow_the_time_says_so():
    class Frozen(Driven):
        def flows(self, dt):
            return [lambda q, p, dw: (q, p - dt * q), lambda q, p, dw: (q + dt * p, p)]

    noise = Wiener(0, 0.1, 3, paths=4)
    with pytest.raises(ValueError, match="none of its `flows`"):
        jaxrom.solve(Frozen(), [1.0, 0.0], noise, jaxrom.Splitting())
    with pytest.raises(ValueError, match="reduce_ensemble cannot follow.*depends on time"):
        jaxrom.reduce_ensemble(Swing(0.1), normal(4, 5, 2), noise, 2)
    with pytest.raises(ValueError, match="depends on time"):
        jaxrom.noise_conserves_energy(Swing(0.1), normal(3, 2))
