"""Random compositions of operations: the sampled gradient is the full one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse

import jaxrom
from tests.helpers import normal

N = 24
W, INDEX = normal(N, seed=3), np.random.default_rng(4).integers(N, size=N)
DENSE, SMALL = normal(N, N, seed=5) / 5, normal(3, 3, seed=6)
SPARSE = sparse.BCOO.fromdense(DENSE * (np.abs(DENSE) > 0.3))

# Each maps a vector and a parameter to a vector.
COVERED = {
    "roll": lambda x, a: jnp.roll(x, 2) - x,
    "diff": lambda x, a: jnp.diff(x, prepend=0.5),
    "pad": lambda x, a: jnp.pad(x[2:], (1, 1), mode="edge"),
    "slices": lambda x, a: jnp.concatenate([x[::2], x[1::2][::-1]]),
    "transpose": lambda x, a: x.reshape(4, 6).T.ravel(),
    "gather": lambda x, a: x[INDEX] * x,
    "segments": lambda x, a: jax.ops.segment_sum(x, INDEX, N),
    "set": lambda x, a: x.at[0].set(a).at[3:5].add(-x[7:9]),
    "einsum": lambda x, a: jnp.einsum("ij,ej->ei", SMALL, x.reshape(8, 3)).ravel(),
    "norm": lambda x, a: jnp.repeat(jnp.linalg.norm(x.reshape(8, 3) + W[:3], axis=1), 3),
    "where": lambda x, a: jnp.where(x > 0.1, x**2, a * x) + jnp.where(W > 0, x, 1.0),
    "vmap": lambda x, a: jax.vmap(lambda v: jnp.cross(v, SMALL @ v))(x.reshape(8, 3)).ravel(),
    "complex": lambda x, a: jnp.abs(x + 1j * W) ** 2 + jnp.exp(1j * a * x).imag,
    "sparse": lambda x, a: SPARSE @ x,
    "data": lambda x, a: (W * a + 1) * x / (2 * a) - a,
    "sin": lambda x, a: jnp.sin(a * x),
    "square": lambda x, a: (x - a * W) ** 2 / 2,
    "softplus": lambda x, a: jax.nn.softplus(x) + jax.nn.relu(x) ** 2,
    "polyval": lambda x, a: jnp.polyval(W[:3], x),
    "sum": lambda x, a: x * jnp.cos(jnp.mean(x**2)) - jnp.mean(x),
}
# These are followed only while their operand is affine, or never.
OTHERS = {
    "fft": lambda x, a: jnp.fft.irfft(W[:13] * jnp.fft.rfft(x)),
    "dense": lambda x, a: DENSE @ x,
    "cumsum": lambda x, a: jnp.cumsum(x) / 4,
    "sort": lambda x, a: jnp.sort(x + W),
    "cond": lambda x, a: jax.lax.cond(x[0] > a, jnp.sin, jnp.cos, x),
    "table": lambda x, a: jnp.interp(x, np.linspace(-9, 9, N), W),
    "inverse": lambda x, a: jnp.linalg.inv(x.reshape(6, 2, 2) / 50 + np.eye(2)).ravel(),
}
ENDINGS = {
    "sum": lambda x, y, a: jnp.sum(x * y),
    "mean": lambda x, y, a: a * jnp.mean(x) + jnp.mean(y**2) / a,
    "dot": lambda x, y, a: x @ y + W @ x,
    "norm": lambda x, y, a: jnp.linalg.norm(x + W) * jnp.tanh(jnp.sum(y) / N),
}


def chains(names):
    return st.lists(st.sampled_from(sorted(names)), min_size=1, max_size=3)


def check(first, second, ending):
    def apply(names, x, a):
        for name in names:
            x = (COVERED | OTHERS)[name](x, a)
        return x

    class Composed(jaxrom.HamiltonianSystem):
        a: jax.Array

        def hamiltonian(self, q, p):
            return ENDINGS[ending](apply(first, q, self.a), apply(second, q + p, self.a), self.a)

        def force(self, q, p):
            return apply(first, p, self.a)

    x = normal(8, 2 * N) / 2
    basis, system = jaxrom.complex_svd(x, 4), Composed(0.7)
    rom, z = jaxrom.reduce(system, basis, jaxrom.DEIM(x, 2 * N)), basis.project(x[0])

    @jax.jit
    def both(a):
        return rom.replace(a=a).drift(z), basis.project(system.replace(a=a).drift(basis.lift(z)))

    found, expected = both(1.3)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * (1 + np.abs(expected).max()))
    return jaxrom.explain(system, x[0])


@pytest.mark.parametrize(("number", "ending"), list(enumerate(ENDINGS)))
def test_each_covered_operation_is_followed(number, ending):
    names = list(COVERED)[number :: len(ENDINGS)]
    assert "in full" not in check(names[:3], names[3:], ending)


@pytest.mark.parametrize(("number", "ending"), [(0, "sum"), (1, "norm")])
def test_each_other_operation_stays_right(number, ending):
    names = list(OTHERS)[number::2]
    assert "in full" in check(["sin", *names[:2]], names[2:], ending)


@pytest.mark.examples
@given(chains(COVERED), chains(COVERED), st.sampled_from(sorted(ENDINGS)))
@settings(max_examples=12)
def test_covered_operations_are_all_followed(first, second, ending):
    assert "in full" not in check(first, second, ending)


@pytest.mark.examples
@given(chains(OTHERS), chains(COVERED | OTHERS), st.sampled_from(sorted(ENDINGS)))
@settings(max_examples=8)
def test_other_operations_stay_right(first, second, ending):
    check(["sin", *first], second, ending)
