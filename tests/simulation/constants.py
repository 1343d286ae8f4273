"""Solves that hold constants, for a process of their own: XLA's failures are fatal.

Each is a chain with a matrix K, for which the midpoint rule is a Cayley transform.
Run it with the names of some cases, or with none for all.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom

DT = 0.05


def stiffness(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def start(n):
    return np.cos(np.arange(2 * n))


def exact(n, steps):
    """The matrix of that many midpoint steps."""
    half = DT / 2 * np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness(n), np.zeros((n, n))]])
    one = np.eye(2 * n)
    return np.linalg.matrix_power(np.linalg.solve(one - half, one + half), steps)


def chain(potential):
    class Chain(jaxrom.HamiltonianSystem):
        def hamiltonian(self, q, p):
            return jnp.sum(p * p) / 2 + potential(q)

    return Chain()


def closed_over(n):
    k = stiffness(n)
    return chain(lambda q: q @ k @ q / 2)


def inside_jit(n):
    k = jnp.asarray(stiffness(n))
    return chain(jax.jit(lambda q: q @ k @ q / 2))


def inside_loop(n):
    k = jnp.asarray(stiffness(n))

    def add_row(total, row_and_entry, q):
        row, entry = row_and_entry
        return total + entry * (row @ q) / 2, None

    return chain(jax.jit(lambda q: jax.lax.scan(lambda *a: add_row(*a, q), 0.0, (k, q))[0]))


def inside_branch(n):
    k, other = stiffness(n), np.ones((n, n))
    return chain(
        jax.jit(lambda q: jax.lax.cond(q[0] < 1e9, lambda: q @ k @ q / 2, lambda: q @ other @ q))
    )


def computed(n):
    return chain(lambda q: q @ (2 * jnp.eye(n) - jnp.eye(n, k=1) - jnp.eye(n, k=-1)) @ q / 2)


def uniform(n):
    k, ones, zeros = stiffness(n), np.ones((n, n)), np.zeros((n, n))
    return chain(lambda q: q @ (k * ones + zeros) @ q / 2)


def idle(n):
    k, table = stiffness(n), np.arange(3000.0)
    return chain(lambda q: q @ k @ q / 2 + jnp.sum(jnp.sin(table)) + jnp.sum(table[:0] * q[0]))


class Held(jaxrom.HamiltonianSystem):
    k: jax.Array

    def hamiltonian(self, q, p):
        return (p @ p + q @ self.k @ q) / 2


def held(n):
    return Held(stiffness(n))


def end(model, y0, steps, paths=None):
    return jaxrom.solve(model, y0, jaxrom.Wiener(0, DT, steps, 0, paths)).ys[..., -1, :]


def plainly(model, n, steps):
    return end(model, start(n), steps), exact(n, steps) @ start(n)


def under_jit(model, n, steps):
    return jax.jit(lambda: end(model, start(n), steps))(), exact(n, steps) @ start(n)


def with_many_starts(model, n, steps):
    starts = np.linspace(0, 1, 2000 // n)[:, None] * start(n)
    return jax.jit(lambda: end(model, starts, steps, len(starts)))(), starts @ exact(n, steps).T


def under_vmap(model, n, steps):
    starts = np.outer([1, 2, 3], start(n))
    found = jax.jit(jax.vmap(lambda y: end(model, y, steps)))(starts)
    return found, starts @ exact(n, steps).T


def under_grad(model, n, steps):
    found = jax.jit(jax.grad(lambda y: end(model, y, steps) @ start(n)))(start(n))
    return found, start(n) @ exact(n, steps)


def under_jvp(model, n, steps):
    run = jax.jit(lambda y: jax.jvp(lambda y: end(model, y, steps), (y,), (start(n),))[1])
    return run(start(n)), exact(n, steps) @ start(n)


CASES = {
    f"{build.__name__}-{run.__name__}-{n}-{steps}": (build, run, n, steps)
    for build, run, n, steps in [
        (closed_over, plainly, 200, 100),
        (closed_over, under_jit, 35, 1),
        (closed_over, under_grad, 36, 2),
        (closed_over, under_vmap, 130, 256),
        (held, under_jit, 64, 3),
        (held, with_many_starts, 1, 5),
        (held, under_jvp, 40, 300),
        (inside_jit, plainly, 50, 7),
        (inside_jit, under_grad, 50, 1),
        (inside_loop, under_jit, 40, 2),
        (inside_branch, plainly, 40, 1),
        (computed, under_jit, 60, 4),
        (uniform, plainly, 50, 1),
        (idle, under_jit, 3, 10),
    ]
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or CASES:
        print(name, flush=True)
        build, run, n, steps = CASES[name]
        np.testing.assert_allclose(*run(build(n), n, steps), atol=1e-9, err_msg=name)
