"""What is asked of the frozen file of each kind in format 2."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxrom
from jaxrom import Wiener
from tests.helpers import Chain
from tests.io.objects import behaviour
from tests.io.released import BOW, Springs

SITES = 24


class Bath(jaxrom.MechanicalSystem):
    """A hardening chain, with a heat bath at each site."""

    temperature: jax.Array
    mass, damping = 1.0, 0.2

    def potential(self, q):
        stretch = jnp.diff(jnp.pad(q, 1))
        return jnp.sum(stretch**2 / 2 + stretch**4 / 4)

    def noise_forces(self, q, p):
        return lineax.DiagonalLinearOperator(jnp.full_like(p, jnp.sqrt(0.4 * self.temperature)))


SYSTEMS = {"deim": Chain, "bath": Bath}
SYSTEMS |= dict.fromkeys(("plain", "statistical", "refinement", "validation"), Springs)
RESULTS = "moments", "stationary", "report", "inference_report", "refinement", "validation"


def job(name, model):
    """A fitted model's full start, a new noise, and a case inside its range and one outside."""
    if name == "turning":
        return model.system.soliton(), Wiener(1, 0.01, 500), {"epsilon": [1.01, 1.3]}
    if name == "bath":
        return np.zeros(2 * SITES), Wiener(1, 0.2, 4000, SITES), {"temperature": [0.3, 2.0]}
    if name == "condensed_solid":
        return model.system.state(), Wiener(1, 0.05, 400), {"young": [1.02e3, 2e3]}
    return BOW, Wiener(1, 0.1, 240), {"k": [1.05, 1.6]}


def answers(name, obj):
    """Arrays and texts, by name, that show whether an object is whole."""
    if name in RESULTS:
        return _fields(obj)
    if name == "coloured":
        return {"increments": np.ravel(obj.increments()), "rms": obj.rms}
    if name in ("basis", "noise", "increments", "solution", "quadrature", "deim", "ensemble"):
        return {"behaviour": behaviour(obj)}
    y0, noise, cases = job(name, obj)
    # The paths of a bath are chaotic, so only their beginning is repeatable.
    noise = noise.window(0, 40) if name == "bath" else noise
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxrom.ExtrapolationWarning)
        sol = jaxrom.sweep(obj, obj.project(y0), noise, cases, None, noise.steps // 2, throw=False)
    return {"states": np.ravel(obj.lift(sol)[0, 1:, ::5]), "trusted": sol.trusted}


def _fields(result):
    found = {}
    names = [field.name for field in dataclasses.fields(result)]
    for name in [*names, "full_time", "reduced_time", "rival"]:
        value = getattr(result, name, None)
        if isinstance(value, jaxrom.FitReport):
            found |= {f"{name}.{key}": x for key, x in _fields(value).items()}
        elif isinstance(value, jaxrom.ReducedModel):
            found |= answers("plain", value)
        elif leaves := jax.tree.leaves(value):
            found[name] = np.concatenate([np.ravel(leaf) for leaf in leaves])
    return found
