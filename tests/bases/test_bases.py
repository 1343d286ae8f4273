import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrom
from tests.helpers import check_derivatives, normal, soliton_runs, symplectic_defect

SYMPLECTIC = [
    jaxrom.cotangent_lift,
    jaxrom.complex_svd,
    jaxrom.greedy_symplectic,
    jaxrom.svd_like,
    jaxrom.nlp_symplectic,
]


def miss(basis, x):
    return float(jaxrom.relative_error(basis.lift(basis.project(x)), x))


def with_spectrum(values, rows, columns, seed=0):
    u, v = (np.linalg.qr(normal(n, len(values), seed=seed + n))[0] for n in (rows, columns))
    return u * values @ v.T


@given(seed=st.integers(0, 999), dim=st.integers(1, 3), scale=st.sampled_from([1e-20, 1, 1e20]))
def test_pod_attains_the_best_error(seed, dim, scale):
    values = 10.0 ** -np.arange(0, 12, 2)
    x = scale * with_spectrum(values, 20, 12, seed)
    basis = jaxrom.pod(x, dim)
    np.testing.assert_allclose(basis.singular_values[:6], scale * values, rtol=1e-4)
    np.testing.assert_allclose(
        miss(basis, x), np.linalg.norm(values[dim:]) / np.linalg.norm(values), rtol=1e-6
    )


@pytest.mark.parametrize("builder", SYMPLECTIC)
@given(seed=st.integers(0, 999), rank=st.integers(4, 12), isotropic=st.booleans())
def test_symplectic_on_rank_deficient_snapshots(builder, seed, rank, isotropic):
    x = with_spectrum(3.0 ** -np.arange(rank), 20, 12, seed) * np.repeat([1, not isotropic], 6)
    basis = builder(x, 4)
    assert (
        symplectic_defect(basis.matrix) <= 1e-9
        and symplectic_defect(basis.truncate(2).matrix) <= 1e-9
    )
    np.testing.assert_allclose(basis.project(basis.lift(np.eye(4))), np.eye(4), atol=1e-9)


@pytest.mark.parametrize(
    ("builder", "peer"),
    [
        (jaxrom.cotangent_lift, "psd_cotangent_lift"),
        (jaxrom.complex_svd, "psd_complex_svd"),
        (jaxrom.svd_like, "psd_svd_like_decomp"),
    ],
)
def test_projects_as_well_as_pymor(builder, peer):
    x = np.asarray(soliton_runs()[-1].ys).reshape(-1, 256)[::3]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pymor.algorithms import symplectic
        from pymor.vectorarrays.block import BlockVectorSpace
        from pymor.vectorarrays.numpy import NumpyVectorSpace

        space = BlockVectorSpace([NumpyVectorSpace(128)] * 2)
        matrix = getattr(symplectic, peer)(space.from_numpy(x.T.copy()), 16).to_array().to_numpy()
    assert miss(builder(x, 16), x) <= 1.05 * miss(jaxrom.Basis(matrix, "symplectic"), x)


def test_greedy_is_a_pivoted_qr_and_programming_improves_its_start():
    import scipy.linalg

    x = np.asarray(soliton_runs()[-1].ys).reshape(-1, 256)[1::3]
    r = scipy.linalg.qr((x[:, :128] + 1j * x[:, 128:]).T, mode="r", pivoting=True)[0]
    np.testing.assert_allclose(
        miss(jaxrom.greedy_symplectic(x, 16), x),
        np.linalg.norm(r[8:]) / np.linalg.norm(r),
        rtol=1e-6,
    )
    for start in (jaxrom.cotangent_lift, jaxrom.complex_svd):
        assert miss(jaxrom.nlp_symplectic(x, 16, start=start), x) < miss(start(x, 16), x)


def test_energy_centre_weights_and_complex_input():
    x = with_spectrum(np.sqrt([0.9, 0.09, 0.009, 0.001]), 20, 12)
    assert [jaxrom.pod(x, energy=e).dim for e in (0.5, 0.95, 0.995, 1.0)] == [1, 2, 3, 4]
    assert (
        miss(jaxrom.pod(x + 5, 4, center=True), x + 5) < 1e-12 < miss(jaxrom.pod(x + 5, 4), x + 5)
    )
    mass = np.eye(12) + np.diag(np.full(11, 0.4), 1) + np.diag(np.full(11, 0.4), -1)
    basis = jaxrom.pod(x, 2, weights=mass)
    np.testing.assert_allclose(basis.matrix.T @ mass @ basis.matrix, np.eye(2), atol=1e-12)
    np.testing.assert_allclose(
        basis.singular_values[:4] ** 2, np.linalg.eigvalsh(x @ mass @ x.T)[:-5:-1]
    )
    np.testing.assert_array_equal(
        jaxrom.pod(x[:, :6] + 1j * x[:, 6:], 2).matrix, jaxrom.pod(x, 2).matrix
    )


@pytest.mark.parametrize(
    ("builder", "x", "dim", "message"),
    [
        (jaxrom.cotangent_lift, normal(20, 12), 5, "Use 4 or 6"),
        (jaxrom.complex_svd, normal(20, 11), 4, "odd length"),
        (jaxrom.pod, with_spectrum(np.ones(3), 20, 12), 4, "above the rank.*dim=3"),
        (jaxrom.svd_like, np.zeros((20, 12)), 2, "all zero"),
        (jaxrom.pod, np.full((20, 12), np.nan), 2, "NaN"),
        (jaxrom.pod, normal(20, 12), None, "either dim"),
    ],
)
def test_bad_snapshots(builder, x, dim, message):
    with pytest.raises(ValueError, match=message):
        builder(x, dim)


def test_a_size_cannot_be_chosen_under_jit():
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda x: jaxrom.pod(x, energy=0.9).matrix)(normal(20, 12))


@pytest.mark.parametrize("builder", [jaxrom.pod, jaxrom.cotangent_lift, jaxrom.complex_svd])
@pytest.mark.parametrize("rows", [5, 20])
def test_derivatives_with_repeated_and_zero_singular_values_at_any_scale(builder, rows):
    values, y = np.array([3.0, 3.0, 1.0, 1.0]), normal(12, seed=5)
    if builder is jaxrom.pod:
        x, dim = with_spectrum(values, rows, 12), 2
    else:
        x, dim = np.hstack([with_spectrum(values, rows, 6), np.zeros((rows, 6))]), 4

    def loss(x):
        basis = builder(x, dim)
        return jnp.sin(basis.lift(basis.project(y))).sum()

    check_derivatives(loss, x)
    gradient = jax.jit(jax.grad(loss))
    for scale in (1e-20, 1e20):
        np.testing.assert_allclose(gradient(scale * x) * scale, gradient(x), atol=1e-10)


@pytest.mark.parametrize("builder", [jaxrom.pod, jaxrom.complex_svd])
def test_a_streaming_basis_is_near_the_best_and_its_bound_holds(builder):
    x = with_spectrum(1.3 ** -np.arange(40), 200, 60)
    basis, bound = jaxrom.streaming_basis(iter(np.split(x, 8)), 8, basis=builder, rank=16)
    assert miss(builder(x, 8), x) <= miss(basis, x) <= bound <= 1.1 * miss(builder(x, 8), x)


@pytest.mark.parametrize("builder", [jaxrom.pod, *SYMPLECTIC[:2], jaxrom.svd_like])
def test_a_chart_keeps_the_kind_far_from_its_origin(builder):
    basis = builder(normal(20, 12), 4)
    chart = jaxrom.BasisChart(basis, normal(20, 12))
    np.testing.assert_allclose(chart(chart.origin).matrix, basis.matrix, atol=1e-14)
    moved = chart(normal(*chart.origin.shape))
    assert moved.kind == basis.kind and np.abs(moved.matrix - basis.matrix).max() > 0.1
    if builder is jaxrom.cotangent_lift:
        np.testing.assert_allclose(
            moved.matrix, np.kron(np.eye(2), moved.matrix[:6, :2]), atol=1e-13
        )
    if basis.is_symplectic:
        assert symplectic_defect(moved.matrix) < 1e-12
    if builder is not jaxrom.svd_like:
        np.testing.assert_allclose(moved.matrix.T @ moved.matrix, np.eye(4), atol=1e-13)
