"""Systems written as plain formulas reduce as declared ones do."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks.systems import KINDS, Network, Soliton, Steel
from jaxrom import Wiener
from jaxrom.problems import NLS, KdV
from tests.helpers import PlainChain, check_derivatives, field, further, normal, soliton_runs


def projected(system, basis, z):
    return basis.dual.T @ field(system, basis.lift(z))


def snapshots(size):
    return normal(40, 3, seed=1) @ normal(3, size) / 5


def basis_for(system, x, dim=4):
    is_canonical = isinstance(system, jaxrom.HamiltonianSystem)
    return jaxrom.cotangent_lift(x, dim) if is_canonical else jaxrom.pod(x, dim // 2)


def assert_close(found, expected, rtol=1e-12):
    np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * np.abs(expected).max())


def lowered_sizes(function, *args):
    """The lengths of all axes in a compiled program."""
    text = jax.jit(function).lower(*args).compile().as_text()
    shapes = [part.split("]")[0] for part in text.split("f64[")[1:]]
    return {int(n) for shape in shapes for n in shape.split(",") if n}


FIRST_KINDS = "spring network", "spectral complex field", "nonlinear force", "function of a sum"


@pytest.mark.parametrize(
    "kind", [*FIRST_KINDS, *further(*(x for x in KINDS if x not in FIRST_KINDS))]
)
def test_each_kind_is_sampled_and_is_exact_with_every_summand(kind):
    system, size = KINDS[kind](400)
    x = snapshots(size)
    basis, text = basis_for(system, x), jaxrom.explain(system, x[0])
    assert "can be sampled" in text and "in full" not in text and "systems.py:" in text
    z, changed = basis.project(x[1]), system.replace(strength=1.7)
    expected = projected(changed, basis, z)
    whole = jaxrom.reduce(system, basis, jaxrom.DEIM(x, size)).replace(strength=1.7)
    assert_close(field(whole, z), expected)
    rom = jaxrom.reduce(system, basis, jaxrom.EnergyQuadrature(x, 1e-4))
    assert 0 < rom.points < whole.points / 4
    assert_close(field(rom.replace(strength=1.7), z), expected, 1e-3)
    assert max(lowered_sizes(lambda s, z: rom.replace(strength=s).drift(z), 1.7, z)) < 400


@pytest.mark.slow
def test_interpolation_of_a_plain_sum_converges():
    system, size = KINDS["nonlinear force"](400)
    x = snapshots(size)
    basis = basis_for(system, x)
    x = basis.lift(basis.project(x))
    z = basis.project(x[1])
    errors = [
        jaxrom.relative_error(field(rom, z), projected(system, basis, z))
        for rom in (jaxrom.reduce(system, basis, jaxrom.DEIM(x, n)) for n in (3, 20))
    ]
    assert errors[1] < min(1e-5, errors[0] / 100)


class Everywhere(jaxrom.HamiltonianSystem):
    """Parameters inside the affine map, the data, a quadratic term, and a function of a sum."""

    scale: jax.Array
    rest: jax.Array
    bonds: jax.Array
    order: jax.Array

    def hamiltonian(self, q, p):
        r = (jnp.diff(q) - self.rest) / self.scale
        chain = jnp.sum((1 + self.scale * self.bonds) * r**2) + self.bonds @ jnp.cosh(r)
        mixed = jnp.sum(jnp.sin(q)[self.order] * jnp.cos(p))
        return p @ p / self.scale + chain + mixed + jnp.sqrt(self.rest + q @ q) * jnp.sum(q**4)


@pytest.mark.slow
def test_replace_is_right_wherever_a_parameter_enters():
    system, x = Everywhere(1.5, 0.3, 1 + normal(19) ** 2, np.arange(20)), snapshots(40)
    basis = jaxrom.complex_svd(x, 4)
    rom, z = jaxrom.reduce(system, basis, jaxrom.DEIM(x, 40)), basis.project(x[0])
    order = np.random.default_rng(0).permutation(20)
    for change in ({"scale": 0.8}, {"rest": 0.7}, {"bonds": normal(19)}, {"order": order}):
        assert_close(field(rom.replace(**change), z), projected(system.replace(**change), basis, z))
    assert_close(field(pickle.loads(pickle.dumps(rom)), z), projected(system, basis, z))
    noise = Wiener(0, 0.01, 3, 0)

    def end(**changes):
        return jaxrom.solve(rom.replace(**changes), z, noise, jaxrom.Heun()).ys[-1]

    check_derivatives(
        lambda scale, rest: rom.replace(scale=scale, rest=rest).drift(z) @ z, 1.2, 0.4
    )
    with pytest.raises(Exception, match="array of indices has changed"):
        jax.block_until_ready(jax.jit(lambda order: end(order=order))(order))


class Hartree(jaxrom.HamiltonianSystem):
    def hamiltonian(self, q, p):
        density = jnp.fft.fft(q**2 + p**2)
        return jnp.sum(q**4) + jnp.sum(jnp.abs(density) ** 3) / 100 + p @ p


def test_what_is_not_understood_is_named_with_its_line_and_stays_right():
    x, line = snapshots(40), Hartree.hamiltonian.__code__.co_firstlineno + 1
    text = jaxrom.explain(Hartree(), x[0])
    assert f"test_plain.py:{line}): `fft`" in text
    assert all(fate in text for fate in ("projected once", "20 sites", "evaluated in full"))
    for basis in (jaxrom.cotangent_lift(x, 4), jaxrom.pod(x, 3, center=False)):
        rom, z = jaxrom.reduce(Hartree(), basis, jaxrom.DEIM(x, 40)), basis.project(x[0])
        assert_close(field(rom, z), projected(Hartree(), basis, z))


class Rubber(Steel):
    def hamiltonian(self, q, p):
        u = jnp.pad(q.reshape(-1, 3), ((0, 1), (0, 0)))[self.cells]
        f = jnp.eye(3) + jnp.einsum("eai,eja->eij", u[:, 1:] - u[:, :1], self.gradients)
        density = jnp.sum(f**2, (1, 2)) / 2 - jnp.log(jnp.linalg.det(f))
        return p @ p / 2 + self.young * self.volumes @ density


def test_the_parts_of_a_strain_energy_that_cancel_are_sampled_together():
    points, cells = normal(120, 3), np.arange(120).reshape(30, 4)
    rubber = Rubber.on(points, cells, [0], young=1.0, damping=0.0, shaking=0.0)
    x = snapshots(2 * rubber.masses.size) / 1000
    basis = basis_for(rubber, x)
    rom, z = jaxrom.reduce(rubber, basis, jaxrom.EnergyQuadrature(x, 1e-2)), basis.project(x[0])
    assert rom.points < 15
    assert_close(field(rom, z)[2:], projected(rubber, basis, z)[2:], 3e-2)


class Noisy(jaxrom.ItoSDE):
    def drift(self, y):
        return jnp.roll(y, 1) - y * (1 + jnp.mean(y**2))

    def diffusion(self, y):
        return jnp.stack([jnp.sin(y), y**2], axis=1)


def test_an_ito_correction_and_a_sum_in_a_drift_are_sampled():
    x = snapshots(200)
    basis = jaxrom.pod(x, 3)
    rom, z = jaxrom.reduce(Noisy(), basis, jaxrom.EnergyQuadrature(x, 1e-6)), basis.project(x[0])
    y = basis.lift(z)
    expected = jnp.column_stack([jax.jit(Noisy().stratonovich_drift)(y), Noisy().diffusion(y)])
    assert "in full" not in jaxrom.explain(Noisy(), y) and rom.points < 200
    assert_close(field(rom, z), basis.matrix.T @ expected, 1e-5)


class Spectral(jaxrom.PoissonSystem):
    k: jax.Array

    def poisson(self, y, v):
        return -jnp.fft.irfft(1j * self.k * jnp.fft.rfft(v))

    def hamiltonian(self, u):
        return jnp.sum(u**3 / 6 - 0.0025 / 2 * self.poisson(u, u) ** 2)


@pytest.mark.slow
def test_stiff_steps_need_no_declaration():
    """Ten sweeps cannot converge here, unless the linear part is solved exactly."""
    nls, kdv, few = NLS(512), KdV(64), jaxrom.Midpoint(max_iterations=10)
    spectral = Spectral(np.append(np.arange(32), 0) * np.pi)
    for plain, declared, y0, noise in (
        (Soliton(1.0, 0.15, 60 / 512), nls, nls.soliton(), Wiener(0, 0.02, 5)),
        (spectral, kdv, kdv.soliton(0.3), Wiener(0, 1e-3, 5)),
    ):
        assert "stiff steps use the FFT, and a moving frame" in jaxrom.explain(plain, y0)
        found, expected = (jaxrom.solve(x, y0, noise, few).ys for x in (plain, declared))
        assert_close(found, expected, 1e-10)
    assert "periodic" not in jaxrom.explain(PlainChain(), normal(24))
    assert "20 × 20 points is periodic" in jaxrom.explain(KINDS["2-D field"](400)[0], normal(800))


class Rough(Soliton):
    """Noise, a potential and bonds that all vary in space."""

    profile: jax.Array

    def hamiltonian(self, q, p):
        return super().hamiltonian(q, p) + 0.02 * self.profile @ (q**2 + p**2) ** 2

    def noise_hamiltonians(self, q, p):
        return self.beta * self.profile @ (q**2 + p**2 + q / 10)


@pytest.mark.slow
def test_a_plain_system_moves_with_its_wave():
    nls, y0, noise, _, runs = soliton_runs()
    plain = Soliton(1.0, 0.15, 30 / 128)
    frame, still = jaxrom.fit_frame(plain, runs, noise)
    hyper, basis = jaxrom.EnergyQuadrature(still), jaxrom.complex_svd(still, 14)
    ours, theirs = (jaxrom.reduce(x, basis, hyper, frame) for x in (plain, nls))
    assert_close(field(ours, ours.project(y0)), field(theirs, theirs.project(y0)), 1e-6)

    rough, noise = Rough(1.0, 0.1, 30 / 128, np.cos(nls.x * np.pi / 15)), Wiener(0, 0.01, 500)
    runs = jaxrom.solve(rough, y0, noise, save_every=5)
    frame, still = jaxrom.fit_frame(rough, runs, noise)
    rom = jaxrom.reduce(rough, jaxrom.complex_svd(still, 24), jaxrom.EnergyQuadrature(still), frame)
    ys = rom.lift(jaxrom.solve(rom, rom.project(y0), noise, save_every=5))
    assert jaxrom.relative_error(ys, runs.ys) < 1e-2
    with pytest.raises(ValueError, match="cannot be put in a moving frame"):
        jaxrom.fit_frame(PlainChain(), runs, noise)


def test_an_output_equals_the_lifted_one_and_does_not_grow_with_the_grid():
    system, size = KINDS["spring network"](400)
    x = snapshots(size)
    rom = jaxrom.reduce(system, jaxrom.cotangent_lift(x + 3, 6, center=True))
    zs = rom.project(x[:2])

    def lengths(y):
        at = system.points + y[:800].reshape(-1, 2)
        return jnp.linalg.norm(at[system.edges[:, 0]] - at[system.edges[:, 1]], axis=1)

    def cheap(y):
        return {"tip": y[7], "rms": jnp.sqrt(jnp.mean(y**2)), "worst": lengths(y)[3:9].max()}

    for function in (cheap, lengths, lambda y: y[:800], lambda y: jnp.sort(y)[:3]):
        found, expected = rom.output(function)(zs), jax.jit(jax.vmap(function))(rom.lift(zs))
        jax.tree.map(assert_close, found, expected)
    output = rom.output(cheap)
    assert max(lowered_sizes(lambda z: output(z), zs[0])) < 100
    sol = jaxrom.solve(rom, zs[0], Wiener(0, 0.01, 2, 0), jaxrom.Heun(), observe=output)
    assert_close(sol.ys["tip"][0], rom.lift(zs[0])[7])


def test_a_plain_model_saves_and_passes_through_jit(tmp_path):
    system, size = KINDS["spring network"](100)
    x = snapshots(size)
    basis = jaxrom.cotangent_lift(x, 4, weights=1 + normal(200) ** 2)
    rom, z = jaxrom.reduce(system, basis, jaxrom.EnergyQuadrature(x)), basis.project(x[0])
    jaxrom.save(tmp_path / "rom", rom)
    loaded = jaxrom.load(tmp_path / "rom", Network)
    assert_close(eqx.filter_jit(lambda model: model.drift(z))(loaded), field(rom, z)[:, 0])
