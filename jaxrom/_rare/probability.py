"""The chance that a limit is passed, however small."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._backend.digest import current
from jaxrom._condensation.models import with_wall_beyond
from jaxrom._core.arrays import as_real
from jaxrom._core.checks import count, require_concrete
from jaxrom._core.modules import remembered, with_fields
from jaxrom._core.progress import progress_bar
from jaxrom._ensemble.model import EnsembleModel
from jaxrom._integrators.composed import for_reduced
from jaxrom._integrators.method import Method, require_method
from jaxrom._noise.wiener import Wiener, require_noise, select_paths
from jaxrom._rare.correction import guided_search
from jaxrom._rare.ladder import CHAINS, climb
from jaxrom._rare.paths import Layout, Paths
from jaxrom._rare.peaks import Peaks
from jaxrom._rare.risk import Risk, corrected_risk, own_risk
from jaxrom._rare.search import Search
from jaxrom._rare.sensitivity import Sensitivity
from jaxrom._reduction import internals
from jaxrom._reduction.inferred import InferredModel
from jaxrom._reduction.model import ReducedModel
from jaxrom._simulation.hooks import Guard
from jaxrom._simulation.job import Job, make_job
from jaxrom._simulation.starts import Start, is_random_start, start_of
from jaxrom._systems import contract
from jaxrom._systems.sde import SDE, require_system
from jaxrom._tracing.steering import Shapes, steerable
from jaxrom._trust.guard import quietly

# The full runs that are made together.
_FULL_WIDTH = 4
# A fitted model that guides a search takes long steps of its own, but at least so many of them.
# A long step misses the top of a peak, and the full runs would have to make up for that.
_FEWEST_STEPS = 1000


def probability(
    model: SDE,
    y0: Start,
    noise: Wiener,
    score: Callable[[Array], Any],
    threshold: float,
    method: Method | None = None,
    rtol: float = 0.2,
    gradients: Sequence[str] = (),
    full_runs: int = 200,
    progress: bool | None = None,
) -> Risk:
    """The probability that ``score(y)`` reaches a threshold at some step of a run.

    Subset simulation leads the paths to the threshold, so the cost grows only as the square of the
    logarithm of the probability. A reduced model does the searching, and runs of its full model on
    some of the paths then correct the result.

    Args:
        model: a full or a reduced system.
        y0: the full start ``(state,)``, a function ``y0(system)``, or a random start
            ``y0(system, key)``.
        noise: gives the kind of noise, the times and the key. Its ``paths`` is ignored.
        score: a function from one full state to a real number.
        threshold: the level that the score must reach.
        method: the integrator of the full model. A fitted model takes its own.
        rtol: the standard error to reach, as a share of the value.
        gradients: the names of fields, scalars or arrays, in which to differentiate the result.
        full_runs: the most runs of a reduced model's full one. With 0 the result is the reduced
            model's own.
        progress: whether to show a bar. By default it does on a terminal or in a notebook.

    Returns:
        A `Risk`.

    Warns:
        UserWarning: if the reduced model is too poor to guide the search, or if the score has no
            slope from which to take a gradient.

    Raises:
        TypeError: if ``score`` is no function, a field holds no real numbers, or an argument is
            traced.
        ValueError: if the score is not one real number, the noise is made from increments, there
            is a start for each path, or the system has no such field; and as for `solve`.
        SolveError: if a run fails before it reaches the threshold, unless it is one of a reduced
            model that full runs correct.

    Example:
        ```python
        import jaxrom

        class Oscillator(jaxrom.MechanicalSystem):
            mass, damping = 1.0, 0.5

            def potential(self, q):
                return (q**2).sum() / 2

            def noise_forces(self, q, p):
                return 1 + 0 * p

        noise, verlet = jaxrom.Wiener(0, dt=0.1, steps=100), jaxrom.StormerVerlet()
        risk = jaxrom.probability(Oscillator(), [0, 0], noise, lambda y: y[0], 4.5, verlet)
        assert 1e-6 < risk.value < 1e-4
        ```
    """
    _require_search(model, noise, method)
    remedy = "For its derivative, name the fields in gradients=."
    require_concrete((model, y0, noise, threshold, jnp.zeros(())), "probability", remedy)
    threshold, rtol = _number(threshold, "threshold"), _number(rtol, "rtol")
    if rtol <= 0:
        raise ValueError(f"rtol={rtol:g} is not positive. Use a share of the value, such as 0.2.")
    budget = count(full_runs, "full_runs", minimum=0)
    values = _fields(model, [gradients] if isinstance(gradients, str) else gradients)
    if method is None:  # the full model then reads the same increments
        noise, _ = contract.on_own_grid(model, noise, 1)
    noise = select_paths(noise, 0)
    is_reduced = isinstance(model, ReducedModel | InferredModel)
    peaks, full = _runners(model, y0, noise, score, threshold, method, budget)

    with progress_bar(None, "probability", "run", progress) as bar:
        peaks.bar = bar
        if full is None:
            search = Search(peaks, threshold, climb(peaks, threshold, CHAINS))
            search.converge(rtol)
            risk = own_risk(search, rtol, is_reduced)
        else:
            full.bar = bar
            reserved = budget // 2 // full.width * full.width if values else 0
            found = guided_search(peaks, full, rtol, budget - reserved)
            search = found.search
            risk = corrected_risk(found, rtol)
        if values:
            risk = _with_gradient(risk, model, search, values, rtol, full, budget)

    of_full = 0 if full is None else full.count
    return with_fields(
        risk, runs=peaks.count + of_full, full_runs=of_full if is_reduced else peaks.count
    )


def _require_search(model: SDE, noise: Wiener, method: Method | None) -> None:
    require_system(model)
    require_noise(noise)
    if method is not None:
        require_method(method)
    if isinstance(model, EnsembleModel):
        raise TypeError(
            "An ensemble model cannot take fresh paths. Pass the full system, or a model that "
            "`fit`, `condense` or `reduce` returned."
        )
    if not noise.source.is_endless:
        raise ValueError(
            "A noise made from increments has no other paths to search. Pass Wiener(key, dt, "
            "steps), or Wiener.from_spectrum with the spectrum of the record."
        )


def _number(value: Any, name: str) -> float:
    number = np.asarray(value)
    if number.size != 1 or number.dtype.kind not in "iuf" or not np.isfinite(number).all():
        raise ValueError(f"{name}={value!r} is not one finite number. Pass a float.")
    return float(number.item())


def _fields(model: SDE, names: Sequence[str]) -> dict[str, Array]:
    """The values of the fields to differentiate."""
    values = {}
    for name in names:
        value = getattr(contract.full(model), name, None)
        contract.full(model).replace(
            **{name: 0.0 if value is None else value}
        )  # it checks the name
        if not (eqx.is_inexact_array(value) or isinstance(value, float)):
            raise TypeError(
                f"The field {name!r} holds a {type(value).__name__}, which has no derivative. "
                "Name fields that hold floats, or arrays of them."
            )
        values[name] = as_real(cast(Array, value), name)
    return values


def _runners(
    model: SDE,
    y0: Start,
    noise: Wiener,
    score: Any,
    threshold: float,
    method: Method | None,
    budget: int,
) -> tuple[Peaks, Peaks | None]:
    """That of the model that searches, and that of the full model if it is to correct it."""
    reduced = model if isinstance(model, ReducedModel | InferredModel) else None
    like = start_of(model, y0, noise)
    if like.ndim != 1:
        raise ValueError(
            f"y0 has shape {like.shape}, but `probability` draws paths of its own, and so takes "
            "one start for all, or a random one: a function y0(system, key)."
        )
    _require_score(score, like)
    paths = Paths(Layout(noise, _draws(model, y0)), like.dtype)
    shared = paths, threshold, like.size
    if reduced is None:
        return Peaks(_job(model, y0, noise, score, method), y0, *shared, CHAINS), None

    is_guide = budget > 0 and isinstance(reduced, ReducedModel)
    longest = noise.steps // _FEWEST_STEPS if is_guide else 1
    stride = next(n for n in range(max(longest, 1), 0, -1) if not noise.steps % n)
    own = None if internals.pace(reduced) else for_reduced(method)
    with quietly():  # a tail lies outside all that was validated
        z0 = reduced.project(y0)
        # The barrier of a condensed model would bend the motion just where it is wanted.
        unbounded = with_wall_beyond(reduced, None) if is_guide else reduced
        job = _job(unbounded, z0, noise, _output(reduced, score), own, stride)
    peaks = Peaks(job, z0, *shared, CHAINS, is_guide)
    if not is_guide:
        return peaks, None
    width = _FULL_WIDTH if budget >= _FULL_WIDTH**2 else 1
    job = _job(contract.full(model), y0, noise, score, method)
    return peaks, Peaks(job, y0, *shared, min(width, peaks.width))


def _require_score(score: Any, like: Array) -> None:
    if not callable(score):
        raise TypeError(f"score={score!r} is not a function. Pass one like lambda y: abs(y[0]).")
    found = jax.eval_shape(lambda y: jax.tree.map(jnp.asarray, score(y)), like)
    if getattr(found, "size", 0) != 1 or not jnp.issubdtype(found.dtype, jnp.floating):
        raise ValueError(
            f"score returns {found}, but must return one real number, which rises as failure "
            "comes nearer. Join several with jnp.max, and leave the comparison to threshold."
        )


def _draws(model: SDE, y0: Any) -> Shapes | None:
    if not is_random_start(y0):
        return None
    try:
        return steerable(lambda key: jnp.asarray(y0(contract.full(model), key)))
    except jax.errors.JAXTypeError:  # it is written with NumPy, so only its key can change
        return ()


@remembered
def _output(model: ReducedModel | InferredModel, score: Callable[[Array], Any]) -> Any:
    """It is remembered, since a new one would compile the search again."""
    return model.output(score)


def _job(
    model: SDE, y0: Start, noise: Wiener, score: Any, method: Method | None, stride: int = 1
) -> Job:
    """One that scores every step, of at most ``stride`` of the noise's, and has no guard."""
    job = make_job(model, y0, noise, {}, method, stride, None)
    return with_fields(job, observe=current(score, job.like), save_every=1, guard=Guard())


def _with_gradient(
    risk: Risk,
    model: SDE,
    search: Search,
    values: dict[str, Array],
    rtol: float,
    full: Peaks | None,
    budget: int,
) -> Risk:
    """The risk with its derivatives in some fields."""
    failing = search.failing
    gradient = {name: np.zeros(value.shape) for name, value in values.items()}
    errors = {name: np.full(value.shape, math.inf) for name, value in values.items()}
    advice = risk.advice
    if risk.value and len(failing):
        names = list(values)
        if full is not None:  # in any other field, each run would project the model again
            names = [name for name in names if name in internals.cache(model).free]  # type: ignore[arg-type]
        sensitivity = Sensitivity(search.peaks, failing, search.goal, values)
        sensitivity.converge(rtol / 2, names, full, budget)
        if sensitivity.is_smooth:
            for name in values:
                slope, error = sensitivity.derivative(name)
                gradient[name] = risk.value * slope
                errors[name] = np.hypot(risk.value * error, risk.stderr * slope)
        else:
            advice += (
                "The gradient is unknown: no path was found on which a small change of the noise "
                "or the start moves the score across the threshold. Use a score that has a slope "
                "there.",
            )
            warnings.warn(advice[-1], stacklevel=3)
    return with_fields(risk, gradient=gradient, gradient_stderr=errors, advice=advice)
