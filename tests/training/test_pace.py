"""The step that `fit` chooses, its rival, and the way of working on a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxrom
from benchmarks.meshes import cantilever, plate
from jaxrom import Wiener
from jaxrom._integrators.exponential import Exponential
from jaxrom._reduction.pace import Pace
from jaxrom.problems import NLS
from tests.helpers import normal

VERLET = jaxrom.StormerVerlet()


def fitted():
    solid = cantilever(*plate(3), base_noise=[0, 1e-5])
    noise = Wiener(0, 0.8 * solid.stable_step(), 2400)
    cases = {"omega": [0.008, 0.01]}
    arguments = solid, solid.state(), noise, cases, 3e-2, VERLET
    return *jaxrom.fit(*arguments, observe=solid.displacement), Wiener(1, noise.dt, noise.steps)


@pytest.mark.slow
def test_a_longer_step_follows_the_same_paths(tmp_path):
    rom, report, noise = fitted()
    assert report.met and report.step >= 4
    rom = rom.replace(omega=0.009)
    solid, z0, every = rom.system, jnp.zeros(rom.dim), 5 * report.step
    full, own = (
        jaxrom.solve(solid, solid.state(), noise, VERLET, every),
        jaxrom.solve(rom, z0, noise, save_every=every),
    )
    np.testing.assert_array_equal(own.ts, full.ts)
    assert (
        jaxrom.relative_error(solid.displacement(rom.lift(own)), solid.displacement(full.ys)) < 3e-2
    )
    longer = jaxrom.solve(rom, z0, noise.coarsen(report.step), rom._pace.method, 5)
    np.testing.assert_allclose(own.ys, longer.ys, atol=1e-10)

    jaxrom.save(tmp_path / "rom", rom)
    loaded = jaxrom.load(tmp_path / "rom")
    traced = jax.jit(lambda noise: jaxrom.solve(loaded, z0, noise, save_every=every).ys)(noise)
    np.testing.assert_allclose(traced, own.ys, atol=1e-10)


def test_the_step_is_the_longest_that_lands_on_every_save():
    pace = Pace.of(Exponential(), 10, 0.1)
    for dt, steps, every, expected in (
        *((0.1, 1200, 120, 10), (0.1, 1200, 24, 8), (0.1, 1201, 120, 1), (0.1, 90, 1000, 10)),
        *((0.05, 1200, 120, 20), (0.3, 1200, 120, 3)),
    ):
        assert pace.on(Wiener(0, dt, steps), every)[1] == expected
    assert isinstance(pace.on(Wiener(0, 2.0, 10), 10)[0], jaxrom.Midpoint)
    checked = pace._replace(checked=(1, 4, 10))  # a method that resonates takes no other step
    assert [checked.on(Wiener(0, 0.1, 1200), every)[1] for every in (120, 24, 3)] == [10, 4, 1]


class Linear(jaxrom.MechanicalSystem):
    stiffness: jax.Array
    mass, damping = 2.0, 0.1

    def potential(self, q):
        return q @ self.stiffness @ q / 2


def test_the_exponential_step_is_exact_on_a_linear_structure():
    stiffness, y0, one = normal(3, 3) @ normal(3, 3).T, normal(6), np.eye(3)
    basis = jaxrom.cotangent_lift(normal(9, 6), 6, weights=2.0)
    rom = jaxrom.reduce(Linear(stiffness), basis)
    end = jaxrom.solve(rom, rom.project(y0), Wiener(0, 7.0, 2), Exponential()).ys[-1]
    exact = scipy.linalg.expm(14 * np.block([[0 * one, one / 2], [-stiffness, -0.05 * one]])) @ y0
    np.testing.assert_allclose(rom.lift(end), exact, atol=1e-10)


def test_a_cpu_takes_the_path_of_a_gpu(monkeypatch):
    nls = NLS(24)
    y0, noises = nls.soliton(), [Wiener(0, dt, 7) for dt in (1e-3, 0.05, 0.4)]
    expected = [jaxrom.solve(nls, y0, noise).ys for noise in noises]
    monkeypatch.setenv("JAXROM_AS_GPU", "1")
    run = jax.jit(lambda noise, method: jaxrom.solve(nls, y0, noise, method, throw=False))
    for noise, ys in zip(noises, expected, strict=True):  # each needs more sweeps than the last
        np.testing.assert_allclose(run(noise, jaxrom.Midpoint()).ys, ys, atol=1e-10)
    assert not run(noises[-1], jaxrom.Midpoint(max_iterations=1)).ok

    loops = re.findall(
        r"cond \{(.*?)\} do", run.lower(noise, jaxrom.Midpoint()).as_text(), re.DOTALL
    )
    assert any("dense<8>" in x for x in loops) and any("dense<20>" in x for x in loops)


@pytest.mark.slow
def test_batched_runs_in_float32_give_a_model(monkeypatch):
    monkeypatch.setenv("JAXROM_AS_GPU", "1")
    with jax.enable_x64(False):
        solid = cantilever(*plate(3), base_noise=[0, 1e-5])
        noise, y0 = Wiener(0, 0.8 * solid.stable_step(), 480), solid.state()
        cases = {"young": [0.9, 1.1]}
        rom, report = jaxrom.fit(solid, y0, noise, cases, 3e-2, VERLET, observe=solid.displacement)
        found = rom.lift(jaxrom.solve(rom, rom.project(y0), noise, save_every=24))
        full = jaxrom.solve(solid, y0, noise, VERLET, 24).ys
        assert report.met and found.dtype == np.float32
        assert jaxrom.relative_error(*map(solid.displacement, (found, full))) == pytest.approx(
            0, abs=3e-2
        )
