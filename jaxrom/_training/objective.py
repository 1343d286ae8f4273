"""The loss that `refine` lowers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrom._core.arrays import map_states
from jaxrom._diagnostics.errors import relative_error
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener
from jaxrom._simulation.guard import Guard
from jaxrom._simulation.job import make_job
from jaxrom._simulation.solve import run_job
from jaxrom._simulation.starts import Start

Loss = Callable[[Any, Any], Array]


class Misfit(eqx.Module):
    """The root mean square, over runs and arrays, of the errors that `fit` measures.

    Attributes:
        parts: the number of parts that a state is judged in, or None for an output.
        sizes: for each array, what each run's distance is divided by.
    """

    parts: int | None = eqx.field(static=True)
    sizes: list[Float[Array, " runs"]]

    def __call__(self, found: Any, targets: Any) -> Float[Array, ""]:
        gaps = jax.tree.leaves(jax.tree.map(jnp.subtract, found, targets))
        gaps = gaps if self.parts is None else jnp.split(gaps[0], self.parts, axis=-1)
        squares = []
        for gap, size in zip(gaps, self.sizes, strict=True):
            scaled = gap.reshape(len(size), -1) / size[:, None]
            squares.append(jnp.sum(scaled.real**2 + scaled.imag**2) / len(size))
        return jnp.sqrt(sum(squares) / len(squares))


class Objective(eqx.Module):
    """The loss of the model at some coordinates. Of our own losses, it is the logarithm.

    That makes the steps of an optimiser independent of the size of the error.

    Attributes:
        is_thorough: whether the solve has its last resort, which is slow to differentiate.
    """

    chart: Callable[[Array], Any]
    y0: Start
    noise: Wiener
    cases: dict[str, Array]
    targets: Any
    method: Method | None
    save_every: int
    observe: Callable[[Array], Any] | None
    loss: Loss | None
    is_thorough: bool = False

    @property
    def is_logarithm(self) -> bool:
        return self.loss is None or isinstance(self.loss, Misfit)

    @jax.default_matmul_precision("highest")
    def __call__(self, coordinates: Array) -> Float[Array, ""]:
        model = self.chart(coordinates)
        z0 = model.project(self.y0)
        job = make_job(model, z0, self.noise, self.cases, self.method, self.save_every, None)
        job = dataclasses.replace(job, is_thorough=self.is_thorough, guard=Guard())
        found = model.lift(run_job(job, None, None)[1])
        if self.observe is not None:
            found = map_states(self.observe, found)
        value = (self.loss or relative_error)(found, self.targets)
        return jnp.log(value) if self.is_logarithm else value
