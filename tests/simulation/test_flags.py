import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom import Wiener


class Spring(jaxrom.HamiltonianSystem):
    k: jax.Array

    def hamiltonian(self, q, p):
        return jnp.sum(p * p + self.k * q * q) / 2

    def noise_hamiltonians(self, q, p):
        return 0.1 * jnp.stack([q[0], q[1]])

    def flows(self, dt):
        return [
            lambda q, p, dw: (q, p - dt * self.k * q - 0.1 * dw),
            lambda q, p, dw: (q + dt * p, p),
        ]


class Growth(jaxrom.ItoSDE):
    k: jax.Array

    def drift(self, y):
        return -self.k * y

    def diffusion(self, y):
        return 0.1 * jnp.stack([y, y[::-1]], axis=1)


REST = ["Midpoint", "StormerVerlet", "Splitting", "EulerMaruyama"]


def results(name, dtype):
    model = Growth(1.0) if name in ("Heun", "EulerMaruyama") else Spring(1.0)
    noise = Wiener(0, 0.02, 2, 2, paths=2).refine(4).coarsen(2)
    arguments, method = (model, np.array([1, 0, 0, 1], dtype), noise), getattr(jaxrom, name)()
    swept = jaxrom.sweep(*arguments, {"k": [2.0, 1.0]}, method, 3)
    stats = jaxrom.moments(*arguments, method, 3)
    np.testing.assert_allclose(stats.mean, np.mean(np.asarray(swept.ys[1]), axis=0), atol=1e-6)
    return swept.ys


@pytest.mark.parametrize("name", ["Heun", *(pytest.param(x, marks=pytest.mark.slow) for x in REST)])
def test_strict_promotion(name):
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
    ):
        dtype = np.float32 if name in ("Midpoint", "Heun") else np.float64
        ys = results(name, dtype)
    assert ys.dtype == dtype


@pytest.mark.slow
def test_debug_nans_without_jit_sees_only_the_nans_of_the_system():
    class Root(jaxrom.SDE):
        def drift(self, y):
            return jnp.sqrt(-y)

    noise = Wiener.from_increments([[[0.3, -0.1]], [[0.2, 0.4]]], 0.1)
    with jax.debug_nans(True), jax.disable_jit():
        stats = jaxrom.moments(Growth(1.0), [1.0], noise, jaxrom.EulerMaruyama())
        with pytest.raises(FloatingPointError, match="sqrt"):
            jaxrom.solve(Root(), [1.0], noise, jaxrom.Heun())
    expected = 0.9 + 0.1 * 0.8 / 2
    np.testing.assert_allclose(stats.mean[-1], expected)


@pytest.mark.parametrize("x64", [False, True])
def test_seeds_of_any_size(x64):
    def words(seed):
        return tuple(Wiener(seed, 0.1, 2).source.key.tolist())

    with jax.enable_x64(x64):
        for seed in (0, 7, -1, 2**31 - 1, 2**31, 2**32 - 1, np.uint32(2**32 - 1)):
            assert words(seed) == tuple(jax.random.key_data(jax.random.key(seed)).tolist())
        assert words(2**40 + 3) == (256, 3) and words(2**64 - 1) == (2**32 - 1, 2**32 - 1)
        assert len({words(seed) for seed in (0, 2**64, 2**65, -(2**64), 2**200)}) == 5
