import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener
from jaxrom.problems import Kubo, Langevin
from tests.helpers import Forced, check_derivatives, normal

VERLET, Y0 = jaxrom.StormerVerlet(), jnp.array([2.0, 0.0])


class Coupled(jaxrom.HamiltonianSystem):
    """Affine, in two degrees of freedom and two channels."""

    k: jax.Array = 0.5

    def hamiltonian(self, q, p):
        return (p @ p + q @ q + self.k * (q[0] - q[1]) ** 2) / 2 + q[0]

    def noise_hamiltonians(self, q, p):
        return jnp.stack([self.k * q[0] * p[1] + q[1], p @ p / 4])


class Stacked(jaxrom.SDE):
    """The stacked system as printed, with its whole diffusion matrix."""

    one: jaxrom.SDE
    paths: int = eqx.field(static=True)

    def drift(self, y):
        return jax.vmap(self.one.drift, 1, 1)(y.reshape(-1, self.paths)).ravel()

    def diffusion(self, y):
        b = jax.vmap(self.one.diffusion, 1, 1)(y.reshape(-1, self.paths))
        return jnp.einsum("ajv,jk->ajkv", b, jnp.eye(self.paths)).reshape(len(y), -1)


@pytest.mark.parametrize(
    ("system", "size", "channels", "builder", "projects"),
    [
        pytest.param(Coupled(), 4, 2, jaxrom.cotangent_lift, True, marks=pytest.mark.slow),
        pytest.param(Coupled(), 4, 2, jaxrom.svd_like, True, marks=pytest.mark.slow),
        pytest.param(Langevin(), 2, 1, jaxrom.pod, True, marks=pytest.mark.slow),
        (Forced(), 4, 2, jaxrom.cotangent_lift, False),
        pytest.param(
            Kubo(0.3, 0.1),
            2,
            1,
            functools.partial(jaxrom.pod, center=True),
            False,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_equals_the_projection_of_the_stacked_system(system, size, channels, builder, projects):
    noise, snapshots, heun = (
        Wiener(0, 0.05, 12, channels, paths=7),
        normal(7, 9, size) / 2,
        jaxrom.Heun(),
    )
    rom = jaxrom.reduce_ensemble(system, snapshots, noise, 4, builder)
    assert ("projected noise" in repr(rom)) == projects
    z0 = rom.project(snapshots[:, 0])
    sol = jaxrom.solve(rom, z0, noise, heun)
    wide = Wiener.from_increments(noise.increments().swapaxes(0, 1).reshape(12, -1), 0.05)
    expected = jaxrom.solve(jaxrom.reduce(Stacked(system, 7), rom.basis), z0, wide, heun)
    np.testing.assert_allclose(sol.ys, expected.ys, atol=1e-12)
    ys = rom.lift(sol)
    assert ys.shape == (7, 13, size)
    np.testing.assert_allclose(rom.mean(sol), ys.mean(axis=0), atol=1e-13)
    np.testing.assert_allclose(rom.mean_energy(sol), system.energy(ys).mean(axis=0), atol=1e-12)


@pytest.fixture(scope="module")
def trained():
    kubo, noise = Kubo(0.02, 0.01), Wiener(0, 0.05, 1000, paths=300)
    runs = jaxrom.sweep(kubo, Y0, noise, {"beta": [0.018, 0.02, 0.022]}, VERLET, 10)
    return noise, runs, jaxrom.reduce_ensemble(kubo, runs.ys, noise, dim=40)


def test_a_sweep_follows_the_full_paths_and_the_exact_mean_energy(trained):
    noise, runs, rom = trained
    sol = jaxrom.sweep(rom, rom.project(Y0), noise, runs.cases, VERLET, 10)
    ys = rom.lift(sol)
    assert jaxrom.relative_error(ys, runs.ys) < 2e-2
    # The cases differ by less than that, so their difference is held to the full model's too.
    assert jaxrom.relative_error(ys[2] - ys[0], runs.ys[2] - runs.ys[0]) < 0.5
    np.testing.assert_allclose(
        rom.mean_energy(sol)[1], rom.system.mean_energy(Y0, sol.ts), rtol=3e-3
    )


@pytest.mark.slow
def test_the_same_paths_on_another_grid_are_accepted(trained):
    noise, runs, rom = trained
    fine = rom.lift(jaxrom.solve(rom, rom.project(Y0), noise.refine(2), VERLET, 20))
    assert jaxrom.relative_error(fine, runs.ys[1]) < 2e-2


def test_other_paths_are_refused(trained):
    noise, _, rom = trained
    z0 = rom.project(Y0)
    for other in (
        Wiener(1, 0.05, 1000, paths=300),
        Wiener(0, 0.04, 1000, paths=300),
        Wiener(0, 0.05, 2000, paths=300),
        Wiener(0, 0.05, 1000),
        Wiener.from_increments(noise.increments()[:, ::-1], 0.05),
    ):
        with pytest.raises(ValueError, match="belongs to its training paths"):
            jaxrom.solve(rom, z0, other)
    with pytest.raises(ValueError, match="rom.mean"):
        jaxrom.moments(rom, z0, noise)


def test_a_nonlinear_drift_on_a_few_paths():
    system, noise = Langevin(0.1, 0.05), Wiener(0, 0.05, 100, paths=400)
    ys = jaxrom.solve(system, Y0, noise, VERLET, 2).ys
    plain, sampled = (
        jaxrom.reduce_ensemble(system, ys, noise, 12, rtol=rtol) for rtol in (None, 1e-4)
    )
    a, b = (jaxrom.solve(rom, rom.project(Y0), noise, jaxrom.Heun()).ys for rom in (plain, sampled))
    assert len(sampled._sample.paths) < 100 and jaxrom.relative_error(b, a) < 2e-3


@pytest.mark.slow
def test_derivatives_in_the_parameters_the_increments_and_the_snapshots():
    def loss(beta, y0, dw, snapshots):
        noise = Wiener.from_increments(dw, 0.05)
        rom = jaxrom.reduce_ensemble(Kubo(0.1, 0.2), snapshots, noise, 4).replace(beta=beta)
        sol = jaxrom.solve(rom, rom.project(y0), noise, VERLET, throw=False)
        return jnp.sin(rom.lift(sol)).sum() + rom.mean_energy(sol).sum()

    check_derivatives(loss, 0.3, Y0, normal(6, 8, 1) / 5, normal(6, 5, 2))
