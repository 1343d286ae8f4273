"""Models that hold the derivatives of their outputs."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener

N, EVERY = 24, 16
VERLET = jaxrom.StormerVerlet()
NOISE, UNSEEN = (Wiener(seed, 0.125, 800) for seed in (0, 5))


class Chain(jaxrom.MechanicalSystem):
    """With no tilt, the load and the motion are symmetric, and the sensor's adjoint is not."""

    k: jax.Array
    tilt: jax.Array
    springs: jax.Array
    damping: jax.Array
    unit: jax.Array = 1.0
    mass = 1.0

    def potential(self, q):
        stretch = jnp.diff(jnp.pad(q, 1))
        return self.k * jnp.sum(self.springs * stretch**2 / 2 + stretch**4 / (40 * self.unit**2))

    def noise_forces(self, q, p):
        return 0.01 * self.unit * (1 + self.tilt * np.linspace(-1, 1, N, dtype=q.dtype))


CHAIN, REST = Chain(1.0, 0.0, np.ones(N + 1), 0.1), np.zeros(2 * N)


def sensor(y):
    return y[6]


def gradients(model, names, rest=REST):
    is_reduced = isinstance(model, jaxrom.ReducedModel)
    start = model.project(rest) if is_reduced else rest
    method, observe = (None, model.output(sensor)) if is_reduced else (VERLET, sensor)

    def objective(fields):
        sol = jaxrom.solve(model.replace(**fields), start, UNSEEN, method, EVERY, observe)
        return jnp.log(jnp.mean(sol.ys**2))

    system = model.system if is_reduced else model
    return jax.grad(objective)({name: getattr(system, name) for name in names})


@pytest.fixture(scope="module")
def truth():
    return gradients(CHAIN, ["k", "tilt", "springs", "damping"])


def assert_right(found, truth):
    for name, value in found.items():
        assert np.linalg.norm(value - truth[name]) < 0.05 * np.linalg.norm(truth[name]), name


def condensed(system=CHAIN, rest=REST, **options):
    return jaxrom.condense(
        system, rest, NOISE, None, 0.03, VERLET, EVERY, observe=sensor, **options
    )


@pytest.fixture(scope="module")
def guided():
    return condensed(gradients=["springs", "tilt"])


def test_named_fields_have_right_gradients_on_unseen_noise(guided, truth, tmp_path):
    rom, report = guided
    assert report.met and 0 < report.gradient_error <= 0.03 and rom.dim < 2 * N
    jaxrom.save(tmp_path / "rom.jaxrom", rom)
    loaded = jaxrom.load(tmp_path / "rom.jaxrom", CHAIN)
    assert_right(gradients(loaded, truth), truth)


@pytest.mark.parametrize("name", ["tilt", "springs"])
def test_a_field_that_is_not_held_is_refused(plain, name):
    with pytest.raises(ValueError, match=rf"gradients=\['{name}'\]"):
        gradients(pickle.loads(pickle.dumps(plain)), [name])


@pytest.fixture(scope="module")
def plain():
    rom, report = condensed()
    assert report.gradient_error is None
    return rom


@pytest.mark.slow
def test_an_overall_stiffness_or_damping_needs_no_naming(plain, truth):
    assert_right(gradients(plain, ["k", "damping"]), truth)


def test_a_swept_scalar_is_held_though_its_range_hardly_moves_the_runs(truth):
    cases = {"tilt": [0.0, 1e-4]}
    rom, report = jaxrom.fit(CHAIN, REST, NOISE, cases, 0.03, VERLET, EVERY, observe=sensor)
    assert report.met
    assert_right(gradients(rom, ["tilt"]), truth)


def test_a_swept_scalar_that_no_model_can_hold_is_refused(tmp_path):
    # One mode holds the symmetric motion, and leaves no room for what the tilt does.
    job = REST, NOISE, {"tilt": [0.0, 1e-4]}, 0.3, VERLET, EVERY
    rom, report = jaxrom.fit(CHAIN, *job, max_dim=2, observe=sensor)
    assert report.met
    jaxrom.save(tmp_path / "rom.jaxrom", rom)
    with pytest.raises(ValueError, match=r"gradients=\['tilt'\]"):
        gradients(jaxrom.load(tmp_path / "rom.jaxrom", CHAIN), ["tilt"])


@pytest.mark.slow
def test_gradients_in_other_units_and_single_precision(truth):
    chain = jax.tree.map(np.float32, CHAIN.replace(unit=1e-6))
    rest = REST.astype(np.float32)
    rom, report = condensed(chain, rest, gradients=["springs"])
    assert report.met
    assert_right(gradients(rom, ["springs"], rest), truth)


@pytest.mark.slow
def test_refining_keeps_the_gradients(guided, truth):
    result = jaxrom.refine(guided[0], REST, NOISE, steps=2, save_every=EVERY)
    assert result.report.met and result.report.gradient_error <= 0.03
    assert_right(gradients(result.model, ["springs", "tilt"]), truth)


def test_an_unknown_field_is_named():
    with pytest.raises(ValueError, match="spring"):
        condensed(gradients=["spring"])
