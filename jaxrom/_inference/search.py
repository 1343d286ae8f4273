"""Choose the basis, the terms and the regularisation by predicting data that were held out."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrom._inference import regression
from jaxrom._inference.data import Run, Split
from jaxrom._inference.polynomials import Form, design, evaluate
from jaxrom._inference.regression import Scheme, Sums
from jaxrom._training.criterion import PathError

MOST_COEFFICIENTS = 6000
_RIDGES = (1e-13, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)
# A model with more terms must be this much better to be taken.
_GAIN = 0.85


class Coordinates(NamedTuple):
    """A symplectic basis with its dual, and the units of q and p in it."""

    kind: str
    matrix: np.ndarray
    dual: np.ndarray
    center: np.ndarray
    units: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, runs: list[Run], dim: int, kind: str, origin: str) -> "Coordinates":
        rows = np.concatenate([run.ys for run in runs])
        centers = {"zero": 0 * rows[0], "mean": rows.mean(axis=0)}
        center = centers.get(origin, np.mean([run.ys[0] for run in runs], axis=0))
        q, p = np.split((rows - center)[:: -(-len(rows) // 2000)], 2, axis=1)
        sizes = np.array([np.linalg.norm(x) or 1 for x in (q, p)])
        q, p = q / sizes[0], p / sizes[1]
        values, modes = _leading(np.vstack([q, p]) if kind == "cotangent" else q + 1j * p, dim // 2)
        matrix = np.block([[modes.real, -modes.imag], [modes.imag, modes.real]])
        stretch = np.repeat(sizes / sizes.prod() ** 0.5, len(modes))[:, None]
        stretch = stretch if kind == "symplectic" else 1
        z = (rows - center) @ (matrix / stretch)
        units = np.array([np.linalg.norm(x) / len(x) ** 0.5 or 1 for x in np.split(z, 2, axis=1)])
        return cls(kind, matrix * stretch, matrix / stretch, center, units, values)

    def enter(self, ys: np.ndarray) -> np.ndarray:
        return (ys - self.center) @ self.dual / np.repeat(self.units, self.dual.shape[1] // 2)

    def leave(self, x: np.ndarray) -> np.ndarray:
        return self.center + x * np.repeat(self.units, x.shape[1] // 2) @ self.matrix.T


def _leading(rows: Any, count: int) -> tuple[np.ndarray, Any]:
    """Singular values, and the leading modes as columns."""
    if len(rows) > rows.shape[1]:
        rows = np.linalg.qr(rows, mode="r")
    _, values, modes = np.linalg.svd(rows, full_matrices=False)
    return values, modes[:count].T


class Choice(NamedTuple):
    """All that is chosen. ``space`` is the kind of the basis, and its origin."""

    space: tuple[str, str]
    form: Form
    scheme: Scheme
    ridge: float


class Learner:
    """Fits any choice on the training runs, and measures it on the rest."""

    def __init__(self, data: Split, dim: int, on_trial: Callable[[], Any] = int) -> None:
        self.data, self.on_trial = data, on_trial
        self.coordinates = functools.cache(lambda space: Coordinates.of(data.training, dim, *space))
        self._sums = functools.lru_cache(2)(self._gather)
        self.coefficients, self.error = functools.cache(self._solve), functools.cache(self._error)

    def _gather(self, space: Any, form: Form, scheme: Scheme) -> Sums:
        return self.gather(self.data.training, Choice(space, form, scheme, 0))

    def gather(self, runs: list[Run], choice: Choice) -> Sums:
        enter = self.coordinates(choice.space).enter
        return regression.gather([x._replace(ys=enter(x.ys)) for x in runs], *choice[1:3])

    def sums(self, choice: Choice) -> Sums:
        return self._sums(choice.space, choice.form._replace(damping="none"), choice.scheme)

    def _solve(self, choice: Choice) -> np.ndarray:
        return regression.solve(self.sums(choice), choice.form, choice.ridge)

    def predict(self, choice: Choice, run: Run) -> np.ndarray:
        """The states at a run's saves, from its first alone."""
        layout, space = design(choice.form), self.coordinates(choice.space)
        weights = regression.as_weights(choice.form, self.coefficients(choice))
        weights = np.tensordot(run.shares, weights.reshape(len(run.shares), -1, choice.form.dim), 1)
        clocks = np.column_stack([np.diff(run.grid), run.dws])
        is_flow = choice.scheme.is_smooth and len(run.grid) == len(run.ts)
        with jax.enable_x64(True):
            x = _trajectory(
                layout.drift, layout.noise, weights, space.enter(run.ys[0]), clocks, is_flow
            )
        with np.errstate(all="ignore"):
            return space.leave(np.asarray(x)[run.saves])

    def _error(self, choice: Choice) -> float:
        self.on_trial()
        pairs = ((self.predict(choice, run)[i:], run.ys[i:]) for run, i in self.data.held)
        return PathError(2).score(pairs).error

    def floor(self, space: tuple[str, str]) -> float:
        """The error of projecting the data that were held out."""
        own, held = self.coordinates(space), [run.ys[i:] for run, i in self.data.held]
        return PathError(2).score((own.leave(own.enter(x)), x) for x in held).error

    def improve(self, best: Choice, others: Iterable[Choice], gain: float = _GAIN) -> Choice:
        """The first choice that no later one clearly beats. Round-off is no reason to change."""
        for other in others:
            is_small = other.form.size <= MOST_COEFFICIENTS
            if is_small and self.error(other) < gain * self.error(best) - 1e-11:
                best = other
        return best


def choose(learner: Learner, simplest: Form, schemes: list[Scheme], is_field: bool) -> Choice:
    """Change one thing at a time, for each kind of basis and of energy."""

    def tuned(start: Choice) -> Choice:
        form, is_large = start.form, start.form.size > 1500
        ridges = _RIDGES[2:] if is_large else _RIDGES
        best = learner.improve(start, (start._replace(ridge=x) for x in ridges), 0.98)
        dampings = (form._replace(damping=x) for x in ("scalar", "matrix"))
        best = learner.improve(best, [best._replace(form=x) for x in dampings])
        if not is_large:
            best = learner.improve(best, [best._replace(scheme=x) for x in schemes])
        richer = best.form._replace(noise_degree=form.degree)
        if form.channels and richer.size <= 1500:
            best = learner.improve(best, [best._replace(form=richer)])
        is_same = best._replace(ridge=0) == start._replace(ridge=0)
        return (
            best
            if is_same
            else learner.improve(best, [best._replace(ridge=x) for x in ridges], 0.98)
        )

    def space(kind: str) -> tuple[str, str]:
        spaces = [(kind, origin) for origin in ("zero", "start", "mean")]
        least = min(map(learner.floor, spaces))
        return next(x for x in spaces if learner.floor(x) <= 1.2 * least + 1e-11)

    best = tuned(Choice(space("cotangent"), simplest, schemes[0], _RIDGES[3]))
    general = simplest._replace(is_separable=False)
    for kind in ("cotangent", "symplectic"):
        # It is worth its cost only where the basis leaves room to do clearly better.
        has_room = learner.error(best) > (1.2 if is_field else 3) * learner.floor(space(kind))
        if general.size <= MOST_COEFFICIENTS and has_room and learner.error(best) > 1e-10:
            best = learner.improve(
                best, [tuned(Choice(space(kind), general, best.scheme, _RIDGES[3]))]
            )
    return best


@functools.partial(jax.jit, static_argnums=5)
@jax.default_matmul_precision("highest")
def _trajectory(
    drift: Array, noise: Array, weights: Array, x0: Array, clocks: Array, is_flow: bool
) -> Array:
    """Midpoint steps, or for a flow three of Runge and Kutta's each, on any times."""

    def step(x: Array, clock: Array) -> tuple[Array, Array]:
        def change(x: Array) -> Array:
            noisy = jnp.outer(clock[1:], evaluate(noise, x, jnp)).ravel()
            return jnp.concatenate([clock[0] * evaluate(drift, x, jnp), noisy]) @ weights

        def third(_: int, x: Array) -> Array:
            slopes = [change(x) / 3]
            for share in (0.5, 0.5, 1):
                slopes.append(change(x + share * slopes[-1]) / 3)
            return x + (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]) / 6

        def unsettled(carry: tuple) -> Array:
            return (jnp.abs(carry[0] - carry[1]).max() > 1e-13) & (carry[2] < 200)

        if is_flow:
            return (x := lax.fori_loop(0, 3, third, x)), x
        start = x + change(x) / 2, x, 0
        middle = lax.while_loop(unsettled, lambda c: (x + change(c[0]) / 2, c[0], c[2] + 1), start)[
            0
        ]
        return 2 * middle - x, 2 * middle - x

    return jnp.concatenate([x0[None], lax.scan(step, x0, clocks)[1]])
