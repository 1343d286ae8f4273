"""One small object of every kind that can be saved."""

import jax.numpy as jnp
import numpy as np

import jaxrom
from jaxrom import Wiener
from jaxrom.problems import NLS, Kubo
from tests.helpers import Chain, normal

PATHS = Wiener(0, 0.05, 6, paths=5)


def build():

    x, nls = normal(12, 24) / 3, NLS(12, 9.0, epsilon=0.7)
    frame = jaxrom.MovingFrame([0.1], [[0.01]], {"epsilon": (0.6, [[0.2], [0.0]])}, [0.01], [0.3])
    moving = jaxrom.reduce(nls, jaxrom.complex_svd(x, 4), jaxrom.EnergyQuadrature(x), frame)
    return {
        "basis": jaxrom.pod(x, 3, center=True, weights=np.arange(1, 25)),
        "noise": Wiener(3, 0.1, 4, 2, paths=2).refine(3).coarsen(2),
        "increments": Wiener.from_increments(normal(4), 0.5),
        "solution": jaxrom.Solution(
            jnp.arange(2.0),
            {"é": (jnp.array([[1, np.nan]]),)},
            jnp.array([False]),
            {"a": jnp.ones(1)},
        ),
        "quadrature": moving,
        "deim": jaxrom.reduce(Chain(shape=0.7), jaxrom.pod(x, 4), jaxrom.DEIM(x, 6)),
        "ensemble": jaxrom.reduce_ensemble(Kubo(0.2, 0.1), normal(5, 4, 2), PATHS, 4),
    }


def behaviour(obj):
    """Numbers that show whether an object still does what it did."""
    if isinstance(obj, jaxrom.Basis):
        return np.append(obj.lift(obj.project(np.ones(24))), obj.singular_values)
    if isinstance(obj, Wiener):
        return np.append(obj.increments(), obj.dt)
    if isinstance(obj, jaxrom.Solution):
        return np.concatenate([obj.ts, obj.ys["é"][0][0], obj.ok, obj.cases["a"]])
    is_ensemble = isinstance(obj, jaxrom.EnsembleModel)
    noise = PATHS if is_ensemble else Wiener(0, 0.05, 6, 1 + isinstance(obj.system, Chain))
    sol = jaxrom.solve(obj, np.linspace(0.1, 0.5, obj.dim), noise, jaxrom.Heun(), 6)
    return np.ravel(obj.lift(sol))
