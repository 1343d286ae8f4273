"""NumPy's evaluation of a traced program, against XLA's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrom._backend.compiled import hasty
from jaxrom._backend.interpreter import in_numpy, interpret, is_worth_interpreting
from jaxrom._noise.normals import folded
from tests.helpers import compilations

X = np.random.default_rng(0).normal(size=(4, 6))
PLACES = np.array([3, -1, 7, 0, 3], np.int32)


def arithmetic(x, i):
    smooth = jnp.tanh(x) ** 3 / jnp.cosh(x) + jnp.arctan2(x, 2) + jax.nn.softplus(x) + x % 0.7
    shifts = i << 2, i >> 1, lax.shift_right_logical(i, i[0])
    whole = i // 2, i % -3, lax.div(i, np.int32(-2)), shifts
    return smooth, whole, jnp.round(3 * x), lax.round(i / 2), (x > 0).any(0), x.argmax(1), x.min(0)


def layout(x, i):
    return (
        lax.pad(x, 0.5, [(1, -1, 1), (-2, 3, 0)]),
        jnp.roll(x, 2, 1)[::-2, 1::2].T.ravel(),
        lax.dynamic_slice(x, (i[2], i[3]), (2, 3)),
        lax.dynamic_update_slice(x, x[:2, :2], (i[3], i[2])),
        lax.cumsum(x, 1, reverse=True),
        jnp.stack(jnp.split(x, 2)),
        lax.bitcast_convert_type(x, jnp.int64),
    )


def indexing(x, i):
    return (
        x[:, i],
        x.at[i].get(mode="fill", fill_value=9),
        x.at[:, i].add(x[:, :5]),
        x.at[i[1:], 1:3].set(x[:, :2]),
        x.at[i].add(1, mode="clip"),
        jax.vmap(lambda row, j: row.at[j].add(row[j - 1]))(x, i[:4]),
    )


def products(x, i):
    cube = x.reshape(2, 3, 4)
    spectrum = jnp.fft.rfft2(x)
    transforms = jnp.fft.irfft2(spectrum**2, x.shape), jnp.fft.ifft(jnp.fft.fft(x) * 1j)
    return jnp.einsum("abc,dbc->bda", cube, cube), x @ x[0], transforms


def loops(x, i):
    def halved(row):
        return lax.while_loop(lambda y: y @ y > 0.1, lambda y: y / 2, row)

    scanned = lax.scan(lambda c, row: (c * x[0] + row, c.sum()), x[1], x, reverse=True)
    return jax.vmap(halved)(x), scanned, lax.switch(i[0], [jnp.sin, jnp.cos], x)


def factorisations(x, i):
    square = x[:, :4]
    pair = jnp.stack([square, square.T + 1j * x[:, 2:]])
    triangles = [
        lax.linalg.triangular_solve(pair, pair, left_side=side, conjugate_a=side, transpose_a=True)
        for side in (False, True)
    ]
    # The signs of singular vectors are free, so they are compared through their products.
    u, values, v = jnp.linalg.svd(x, full_matrices=False)
    return (
        jnp.linalg.solve(square, x),
        jnp.linalg.inv(pair),
        jax.grad(lambda a: jnp.linalg.solve(a, x[:, 5]).sum())(square),
        lax.linalg.lu(x),
        triangles,
        (values, u * values**2 @ v, jnp.linalg.svd(pair.at[0, 0, 0].set(jnp.nan))[1]),
        jnp.linalg.qr(x.T),
        jax.scipy.linalg.qr(x, pivoting=True),
        (jnp.sort(x, 0), jnp.argsort(i), jnp.linalg.solve(0 * square, x[:, 0]) * 0),
    )


@pytest.mark.parametrize(
    "function", [arithmetic, layout, indexing, products, loops, factorisations]
)
def test_it_agrees_with_compiled_code(function):
    traced = jax.make_jaxpr(function)(X, PLACES)
    assert is_worth_interpreting(traced.jaxpr)
    found = interpret(traced.jaxpr, traced.consts, [X, PLACES])
    for a, b in zip(found, jax.tree.leaves(jax.jit(function)(X, PLACES)), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-13)


def test_what_it_lacks_is_compiled():
    assert not is_worth_interpreting(jax.make_jaxpr(jnp.cumprod)(X).jaxpr)
    np.testing.assert_allclose(hasty(jnp.cumprod)(X), np.cumprod(X))


def test_single_operations_keep_their_types_and_derivatives_and_are_not_compiled():
    def work():
        weak = jnp.sqrt(2.0) * jnp.ones(7, jnp.float32)
        return weak, jax.grad(lambda x: jnp.sum(jax.nn.relu(x) ** 3))(jnp.asarray(X[:3, :5]))

    with compilations() as names, in_numpy():
        weak, slope = work()
    assert not names and weak.dtype == jnp.float32
    np.testing.assert_allclose(slope, 3 * X[:3, :5].clip(0) ** 2)


def test_a_key_is_folded_as_jax_does():
    key = jax.random.key(12345)
    expected = jax.random.key_data(jax.random.fold_in(key, 0x6A780007))
    assert (folded(jax.random.key_data(key), 0x6A780007) == expected).all()
