"""Systems written as a user would write them, and independent checks."""

import contextlib
import functools
import inspect
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.problems import NLS

ROOT = Path(__file__).parent.parent
METHODS = [jaxrom.Heun(), jaxrom.R2(), jaxrom.Midpoint(), jaxrom.StormerVerlet()]
METHOD_NAMES = [type(method).__name__ for method in METHODS]
# `conftest` splits a CPU into that many.
needs_four_devices = pytest.mark.skipif(jax.device_count() < 4, reason="it needs four devices")


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each program that is compiled within."""
    names = []

    def listen(event, start, end, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


def further(*values):
    """Values of a parameter that the default suite leaves to the slow tests."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def methods_but(*slow):
    """`METHODS` as values of a parameter, with those that are named left to the slow tests."""
    return [
        pytest.param(method, id=name, marks=[pytest.mark.slow] if name in slow else [])
        for method, name in zip(METHODS, METHOD_NAMES, strict=True)
    ]


# R2 is Heun's code with other weights.
EACH_KIND_OF_METHOD = methods_but("R2")


class Tangled(jaxrom.HamiltonianSystem):
    """Not separable, with two noises that do not commute."""

    a: jax.Array = 0.3
    beta: jax.Array = 0.4

    def hamiltonian(self, q, p):
        return jnp.sum(q**2 + p**2) / 2 + self.a * jnp.sum(jnp.sin(q * p[::-1]))

    def noise_hamiltonians(self, q, p):
        return self.beta * jnp.stack([jnp.sum(jnp.cos(q)), jnp.sum(p**2) / 2 + q[0] * p[0] / 4])


class Forced(Tangled):
    nu: jax.Array = 0.2

    def force(self, q, p):
        return -self.nu * p * (1 + q**2)

    def noise_forces(self, q, p):
        return self.nu * jnp.stack([jnp.sin(p), q], axis=1) / 2


class Blowup(jaxrom.SDE):
    """y = y₀/(1 − rate·y₀·t)."""

    rate: jax.Array = 1.0

    def drift(self, y):
        return self.rate * y**2


class Chain(jaxrom.HamiltonianSystem):
    """Every kind of declared term, with `shape` entering inside the functions."""

    stiffness: jax.Array = 1.0
    shape: jax.Array = 0.5
    beta: jax.Array = 0.2
    nu: jax.Array = 0.0
    n: int = eqx.field(static=True, default=12)

    def hamiltonian_terms(self):
        return [
            jaxrom.Quadratic(lambda q, p: jnp.sum(p**2 + self.shape * q**2) / 2),
            jaxrom.Quadratic(lambda q, p: jnp.sum(jnp.diff(q) ** 2) / 2, self.stiffness),
            jaxrom.Local(
                lambda q, p: self.shape * (q[1] - q[0]) ** 4, stencil=(0, 1), boundary="fixed"
            ),
        ]

    def noise_terms(self):
        profiles = jnp.stack([jnp.ones(self.n), jnp.linspace(-1, 1, self.n)])
        return [jaxrom.Local(lambda q, p, e: e * jnp.cos(q), self.beta, data=profiles)]

    def force_terms(self):
        return [jaxrom.Linear(lambda q, p: -p, self.nu)]


class PlainChain(jaxrom.HamiltonianSystem):
    """`Chain`, with nothing declared."""

    stiffness: jax.Array = 1.0
    shape: jax.Array = 0.5
    beta: jax.Array = 0.2
    nu: jax.Array = 0.0

    def hamiltonian(self, q, p):
        springs = self.stiffness * jnp.sum(jnp.diff(q) ** 2) / 2
        quartic = self.shape * jnp.sum(jnp.diff(jnp.pad(q, 1)) ** 4)
        return jnp.sum(p**2 + self.shape * q**2) / 2 + springs + quartic

    def noise_hamiltonians(self, q, p):
        return self.beta * jnp.stack([jnp.cos(q).sum(), jnp.cos(q) @ jnp.linspace(-1, 1, len(q))])

    def force(self, q, p):
        return -self.nu * p


@eqx.filter_jit
def field(model, y):
    """The drift, and then each column of the diffusion."""
    return jnp.column_stack([model.drift(y), model.diffusion(y)])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def canonical(size):
    return np.kron([[0, 1], [-1, 0]], np.eye(size // 2))


def symplectic_defect(a):
    a = np.asarray(a)
    return np.abs(a.T @ canonical(len(a)) @ a - canonical(a.shape[1])).max()


def check_derivatives(loss, *point, step=1e-5):
    """Both modes against central differences, along a random direction in each input."""
    point = tuple(jnp.asarray(x, float) for x in point)
    both = jax.jit(lambda x, v: jax.jvp(loss, x, v))
    gradients = jax.jit(jax.grad(lambda x: loss(*x)))(point)
    for i, gradient in enumerate(gradients):
        v = tuple(jnp.asarray(normal(*x.shape, seed=i)) * (j == i) for j, x in enumerate(point))
        up, down = (
            both(tuple(x + s * d for x, d in zip(point, v, strict=True)), v)[0]
            for s in (step, -step)
        )
        expected = (up - down) / (2 * step)
        assert abs(expected) > 1e-9, f"input {i} does not reach the loss"
        np.testing.assert_allclose(both(point, v)[1], expected, rtol=1e-5, err_msg=f"forward {i}")
        np.testing.assert_allclose(
            jnp.vdot(gradient, v[i]), expected, rtol=1e-5, err_msg=f"reverse {i}"
        )


@functools.cache
def soliton_runs():
    """A travelling soliton for two values of ε: the system, y0, noise, cases and runs."""
    nls, noise = NLS(n=128, length=30.0), jaxrom.Wiener(0, 0.01, 1500)
    y0, cases = nls.soliton(1.0), jaxrom.grid(epsilon=[0.98, 1.02])
    return nls, y0, noise, cases, jaxrom.sweep(nls, y0, noise, cases, save_every=10)


def python(code, *args, **options):
    """Run code in a new interpreter, and return what it printed."""
    command = [sys.executable, "-c", code, *map(str, args)]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=ROOT, timeout=1500, **options
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def users_environment():
    """This one, without the flags by which the suite makes XLA compile faster."""
    return {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}


def as_a_user(code, *args):
    """`python`, in that environment."""
    return python(code, *args, env=users_environment())


def public_callables():
    """Each public function, class and method once: its name, itself, and whether it is a method."""
    found = {}
    for module in (jaxrom, jaxrom.problems, jaxrom.interop, jaxrom.plot):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                found[thing] = f"{module.__name__}.{name}", thing, False
    for prefix, cls, _ in [entry for entry in found.values() if inspect.isclass(entry[1])]:
        ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxrom")]
        for name in sorted({name for base in ours for name in vars(base)}):
            if name == "__call__" or not name.startswith("_"):
                method = getattr(cls, name, None)
                if callable(method) and not inspect.isclass(method):
                    key = inspect.getattr_static(cls, name)
                    found.setdefault(id(key), (f"{prefix}.{name}", method, True))
    return list(found.values())
