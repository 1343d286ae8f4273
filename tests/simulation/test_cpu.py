"""The rewrites that speed up a CPU's steps, and the threads that share out its runs."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import jaxrom
from jaxrom._backend.cpu import is_fusible
from jaxrom._backend.cpu_rewrites import for_cpu
from jaxrom._backend.jaxprs import equations
from jaxrom._backend.threads import count_cores, side_by_side
from jaxrom._validation.draws import Draw
from jaxrom._validation.runner import Grid, Runner
from tests.helpers import normal


def rewritten(function, *arguments):
    """The program for a CPU, which must give the same values."""
    program = for_cpu(jax.make_jaxpr(function)(*arguments))
    expected = jax.tree.leaves(function(*arguments))
    for found, right in zip(jaxpr_as_fun(program)(*arguments), expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-13, atol=1e-13, strict=True)
    return program.jaxpr


def chain(q):
    return jnp.sum(jnp.diff(jnp.pad(q, 1)) ** 4)


def lattice(q):
    padded = jnp.pad(q.reshape(4, 3), 1)
    return jnp.sum(jnp.diff(padded, axis=0)[:, 1:-1] ** 4) + jnp.sum(jnp.diff(padded)[1:-1] ** 3)


@jax.jit
def shared(q):
    """It returns an argument, a constant, and one result twice."""
    padded = jax.lax.pad(q, 0.0, [(1, 2, 0)])
    return q, 2.0, padded, padded


@pytest.mark.parametrize(
    "energy",
    [
        chain,
        lattice,
        lambda q: chain(q) + chain(q**2),
        lambda q: jnp.sum(jnp.diff(q, 2) ** 4),
        lambda q: jnp.sum(jnp.diff(jnp.pad(q, (2, 1), constant_values=q[0]))[::2] ** 4),
        lambda q: jnp.sum(jnp.diff(jnp.pad(q, 1, "reflect")) ** 4),
        lambda q: sum(jnp.sum(jnp.sin(x)) for x in (*shared(q), *shared(q**2))),
    ],
)
def test_stencils_keep_their_forces(energy):
    rewritten(lambda q: (jax.value_and_grad(energy)(q), shared(q)[2:]), normal(12))


def test_a_sum_of_very_many_neighbours_keeps_its_forces():
    def energy(q):
        padded = jnp.pad(q, 1)
        return sum(jax.lax.slice(padded, (i % 3,), (i % 3 + 2,)) for i in range(1500)).sum()

    rewritten(jax.grad(energy), normal(3))


def test_a_long_chain_adds_no_padded_arrays_and_is_one_kernel():
    jaxpr = rewritten(jax.grad(chain), normal(5000))
    sums = [x.outvars[0].aval.shape for x in equations(jaxpr) if x.primitive.name == "add_any"]
    assert sums == [(5000,)] and is_fusible(jaxpr)


@pytest.mark.parametrize(
    "pattern",
    ["ij,jk->ik", "ji,kj->ki", "j,kj->k", "j,j->", "i,k->ik", "ikj,jlk->kil", "jim,mjk->ik"],
)
def test_products_over_short_axes_become_sums(pattern):
    sizes = {"i": 5, "j": 2, "k": 7, "l": 3, "m": 2}
    shapes = [[sizes[x] for x in axes] for axes in pattern.split("->")[0].split(",")]
    arrays = [normal(*shape, seed=seed) for seed, shape in enumerate(shapes)]
    jaxpr = rewritten(lambda a, b: jnp.einsum(pattern, a, b), *arrays)
    assert all(x.primitive.name != "dot_general" for x in equations(jaxpr))


def test_calls_meet_in_threads_and_keep_their_order_and_precision():
    meeting = threading.Barrier(2, timeout=60)

    def call(number):
        if number:  # the first is alone
            meeting.wait()
        return jnp.full((), float(number))

    with jax.enable_x64(False):
        found = list(side_by_side((lambda n=n: call(n) for n in range(5)), 2))
    assert [(float(x), x.dtype) for x in found] == [(n, np.float32) for n in range(5)]


@pytest.mark.parametrize(
    ("drift", "is_shared"),
    [
        (jnp.negative, True),
        (lambda y: jax.pure_callback(np.negative, y, y), False),
        (lambda y: -jnp.fft.fft(y).real, False),
        (lambda y: -jnp.linalg.solve(jnp.eye(100) + jnp.outer(y, y), y), False),
    ],
)
def test_long_runs_take_all_cores_unless_they_call_out(drift, is_shared):
    class Decay(jaxrom.SDE):
        def drift(self, y):
            return drift(y)

    draw = Draw({}, np.ones(100), jaxrom.Wiener(0, 0.1, 100_000, 0))
    runner = Runner(Decay(), jaxrom.Heun(), draw, [50_000], is_reduced=False)
    is_shared &= jax.default_backend() == "cpu"
    assert runner.cores([draw] * 3, Grid(50_000)) == (count_cores() if is_shared else 1)
