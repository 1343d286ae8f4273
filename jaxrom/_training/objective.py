"""The loss that `refine` lowers."""

import dataclasses
import math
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
from jaxrom._simulation.tally import safe_root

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


class StatisticsMisfit(eqx.Module):
    """The root mean square, over cases and arrays, of the errors of the mean and the spread.

    Attributes:
        parts: as in `Misfit`.
        sizes: for each array, the norm of each case's standard deviation; of an invariant, that
            of its mean.
        axes: the number of leading axes, which are those of the cases, the paths and the saves.
    """

    parts: int | None = eqx.field(static=True)
    sizes: list[Float[Array, " cases"]]
    axes: int = eqx.field(static=True)

    def __call__(self, found: Any, targets: Any) -> Float[Array, ""]:
        squares = []
        for own, true, size in zip(
            self._arrays(found), self._arrays(targets), self.sizes, strict=True
        ):
            shape = len(size), -1, math.prod(true.shape[self.axes :])
            # An offset would cost digits, and a unit could leave the range of float32.
            origin = true.reshape(shape).mean(axis=1, keepdims=True)
            pair = jnp.stack([own.reshape(shape) - origin, true.reshape(shape) - origin])
            pair /= size[None, :, None, None]
            means = pair.mean(axis=2, keepdims=True)
            spreads = safe_root(_squared(pair - means).mean(axis=2))
            gaps = jnp.sum(_squared(means[0] - means[1])) + jnp.sum((spreads[0] - spreads[1]) ** 2)
            squares.append(gaps / len(size))
        return jnp.sqrt(sum(squares) / len(squares))

    def _arrays(self, tree: Any) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return leaves if self.parts is None else jnp.split(leaves[0], self.parts, axis=-1)


def _squared(x: Array) -> Array:
    return x.real**2 + x.imag**2


class Objective(eqx.Module):
    """The loss of the model at some coordinates. Of our own losses, it is the logarithm.

    That makes the steps of an optimiser independent of the size of the error.

    Attributes:
        code: the digests of its user's functions, so that an edit of one compiles again.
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
    code: tuple[str, ...] = eqx.field(static=True)
    is_thorough: bool = False

    @property
    def is_logarithm(self) -> bool:
        return self.loss is None or isinstance(self.loss, Misfit | StatisticsMisfit)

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
