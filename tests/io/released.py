"""The jobs of the files that were frozen of what `fit`, `infer` and `condense` return."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from jaxrom import Wiener


class Springs(jaxrom.MechanicalSystem):
    k: jax.Array
    springs: jax.Array
    damping: jax.Array
    mass = 1.0

    def potential(self, q):
        stretch = jnp.diff(jnp.pad(q, 1))
        return self.k * self.springs @ (stretch**2 / 2 + stretch**4 / 4)

    def noise_forces(self, q, p):
        return jnp.full_like(q, 1e-3)


SYSTEMS = {"plain": Springs}
BOW = np.pad(np.sin(np.linspace(0, np.pi, 26)[1:-1]), (0, 24))


def job(name, model):
    """The model at a new parameter, its full start, and a new noise."""
    if name in ("solid", "anchored"):
        return model.replace(young=1.05), model.system.state(), Wiener(1, 0.05, 2400)
    if name == "soliton":
        return model.replace(epsilon=1.01), model.system.soliton(), Wiener(1, 0.02, 600)
    height = {"plain": 8.0, "inferred": 2.0, "condensed": 1.0}[name]
    return model.replace(k=1.05), height * BOW, Wiener(1, 0.1, 240)


def answer(name, obj):
    if name == "coloured":
        return np.ravel(obj.increments())
    model, y0, noise = job(name, obj)
    sol = jaxrom.solve(model, model.project(y0), noise, save_every=noise.steps // 2)
    return np.ravel(model.lift(sol)[1:, ::5])
