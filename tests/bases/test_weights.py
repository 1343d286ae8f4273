import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxrom
from tests.helpers import check_derivatives, normal, symplectic_defect

N = 30
SPARSE = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=(-1, 0, 1), shape=(N, N))
MASSES = {"diagonal": 1 + normal(N) ** 2, "dense": SPARSE.toarray(), "sparse": SPARSE}


def dense(mass):
    return np.diag(mass) if mass.ndim == 1 else SPARSE.toarray()


@pytest.mark.parametrize("form", MASSES)
def test_a_weighted_lift_holds_displacements_and_their_momenta(form, tmp_path):
    mass, shapes = dense(MASSES[form]), normal(3, N)
    q, v = normal(20, 3, seed=1) @ shapes, 1e7 * normal(20, 3, seed=2) @ shapes
    x = np.hstack([q, v @ mass])
    basis = jaxrom.cotangent_lift(x, 6, weights=MASSES[form])
    modes = basis.matrix[:N, :3]
    np.testing.assert_allclose(modes.T @ mass @ modes, np.eye(3), atol=1e-12)
    assert symplectic_defect(basis.matrix) < 1e-12
    np.testing.assert_allclose(basis.lift(basis.project(x)), x, rtol=1e-8)
    jaxrom.save(tmp_path / "basis", basis)
    loaded = jaxrom.load(tmp_path / "basis")
    assert type(loaded.weights) is type(basis.weights) and loaded.truncate(4).defect() < 1e-12
    chart = jaxrom.BasisChart(basis, normal(9, 2 * N))
    assert symplectic_defect(chart(chart.origin + 0.1).matrix) < 1e-12


def test_a_basis_that_is_stretched_has_a_defect():
    basis = jaxrom.complex_svd(normal(9, 8), 4)
    stretched = eqx.tree_at(lambda x: x.matrix, basis, 2 * basis.matrix)
    assert basis.defect() < 1e-12 and stretched.defect() > 1


def test_a_sparse_inner_product_gives_the_dense_answer_and_its_derivative():
    x = normal(8, N, seed=3)
    basis = jaxrom.pod(x, 3, weights=SPARSE)
    expected = np.linalg.eigvalsh(x @ SPARSE @ x.T)[::-1] ** 0.5
    np.testing.assert_allclose(basis.singular_values, expected, rtol=1e-12)
    assert basis.weights.nse == SPARSE.nnz
    check_derivatives(lambda x: jnp.sin(jaxrom.pod(x, 3, weights=SPARSE).matrix).sum(), x)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda m: m - 4.5 * scipy.sparse.eye_array(N), "its diagonal is -0.5"),
        (lambda m: m - 3 * scipy.sparse.eye_array(N), "an eigenvalue"),
        (scipy.sparse.triu, "its transpose"),
    ],
)
def test_weights_that_are_no_inner_product(change, fault):
    for weights in (change(SPARSE), change(SPARSE).toarray()):
        with pytest.raises(
            ValueError, match=f"weights is not symmetric positive definite.*{fault}"
        ):
            jaxrom.pod(normal(8, N), 3, weights=weights)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("unit", [1e-12, 1.0])
def test_centring_leaves_no_modes_of_round_off(dtype, unit):
    pressure = (unit * (1e4 + normal(30, 3) @ normal(3, 40, seed=1))).astype(dtype)
    assert jaxrom.pod(pressure, energy=1.0, center=True).dim == 3
    assert jaxrom.pod(pressure, energy=1.0, center=True, weights=np.full(40, 1e6)).dim == 3
    assert jaxrom.cotangent_lift(pressure, energy=1.0, center=True).dim == 12
    with pytest.raises(ValueError, match="at most dim=3"):
        jaxrom.pod(pressure, 10, center=True)
    with pytest.raises(ValueError, match="rank 0"):
        jaxrom.pod(jax.numpy.tile(pressure[0], (30, 1)), energy=0.99, center=True)
