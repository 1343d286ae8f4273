"""The runs of trial models that an estimate rests on, each made once."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrom._integrators import traits
from jaxrom._integrators.composed import Detuned
from jaxrom._integrators.method import Method
from jaxrom._reduction import internals
from jaxrom._reduction.decoder import Lift
from jaxrom._reduction.model import ReducedModel
from jaxrom._validation.checks import has_headroom
from jaxrom._validation.draws import Draw
from jaxrom._validation.problem import divisors
from jaxrom._validation.runner import Grid, Runner

Runs = Float[np.ndarray, "runs saves dim"]

# A CPU takes so many runs together in a few times the time of one. More would waste the gain on the
# few runs that refuse a step.
_WIDTH = 8


class _Record(NamedTuple):
    """The runs of one model, by the kind of method, the step and the number of the draw.

    It holds the model, which keeps that identity from being used again.
    """

    model: ReducedModel
    runs: dict[tuple[Hashable, float, int], Float[np.ndarray, "saves dim"]]
    is_stiff: bool = False


class ReducedRuns:
    """Runs reduced models on some draws, in their own coordinates.

    Args:
        draws: the runs of the job.
        strides: the steps between the saves of those, and then any others that a runner is to take.
        method: the integrator of the full model's runs, as a reduced model takes it.
    """

    def __init__(self, draws: Sequence[Draw], strides: Sequence[int], method: Method) -> None:
        self.draws = list(draws)
        self.stride = strides[0]
        self.method = method
        self._strides = strides
        self._width = min(_WIDTH, len(draws))
        self._records: dict[int, _Record] = {}
        self._lifted: tuple[ReducedModel, Lift] | None = None

    def runner(self, model: ReducedModel, method: Method) -> Runner:
        """With the full model's kind of method, it shares its compiled code with every `twin`."""
        if kind_of(method) == kind_of(self.method):
            method = self._detuned(method, 0.0)
        return self._runner(model, method, self.draws[0], self._strides)

    def twin(self, model: ReducedModel, share: float) -> Runner:
        """The model with its frequencies raised by a share."""
        return self.runner(model, self.method).with_method(self._detuned(self.method, share))

    def at(self, runner: Runner, step: int, count: int | None = None) -> Runs:
        """The runs on the first ``count`` draws. If one fails, it stands for all."""
        known = self._record(runner.model).runs
        keys = [(kind_of(runner.method), step, number) for number in range(len(self.draws))]
        wanted = keys[:count]
        for key in wanted:
            if key not in known:
                # A batch costs as much however few runs it holds, so later draws fill it up.
                batch = [other for other in keys if other not in known][: runner.batch]
                runs = runner.run([self.draws[x[-1]] for x in batch], Grid(self.stride, step))
                known.update(zip(batch, (saves.own for saves in runs), strict=True))
            if not np.isfinite(known[key]).all():
                return np.array([known[key]] * len(wanted))
        return np.array([known[key] for key in wanted])

    def at_half_step(self, runner: Runner) -> Runs:
        """The runs on the noise refined to half of its step."""
        known = self._record(runner.model).runs
        keys = [(kind_of(runner.method), 0.5, number) for number in range(len(self.draws))]
        if keys[0] not in known:
            draws = [draw._replace(noise=draw.noise.refine(2)) for draw in self.draws]
            finer = self._runner(runner.model, runner.method, draws[0], [2 * self.stride])
            runs = finer.run(draws, Grid(2 * self.stride))
            known.update(zip(keys, (saves.own for saves in runs), strict=True))
        return np.array([known[key] for key in keys])

    def has_headroom(self, runner: Runner, step: int) -> bool:
        """Whether a somewhat longer step is still stable."""
        return has_headroom(runner, self.draws, Grid(self.stride, step), self.at(runner, step), 2)

    def stable_step(self, runner: Runner, longest: int) -> int:
        """The longest divisor of ``longest`` at which the runs hold."""
        for step in divisors(longest)[:-1]:
            if not np.isfinite(self.at(runner, step)).all():
                continue
            # An iteration that is past its limit fails, where an explicit step may only grow.
            if traits.iterates(self.method) or self.has_headroom(runner, step):
                return step
        return 1

    def put_first(self, draws: Sequence[Draw]) -> None:
        """Add some draws ahead of the others. Runs are known by their number, so all are lost."""
        self.draws[:0] = draws
        for record in self._records.values():
            record.runs.clear()

    def is_stiff(self, model: ReducedModel) -> bool:
        return self._record(model).is_stiff

    def stiffen(self, model: ReducedModel) -> None:
        """Forget a model's runs, and give it Newton's method from now on."""
        self._records[id(model)] = _Record(model, {}, is_stiff=True)

    def lift(self, model: ReducedModel) -> Lift:
        """That of a model. Only the last is kept, since each holds many full states."""
        if self._lifted is None or self._lifted[0] is not model:
            self._lifted = model, internals.lift_on_host(model)
        return self._lifted[1]

    def _record(self, model: ReducedModel) -> _Record:
        return self._records.setdefault(id(model), _Record(model, {}))

    def _runner(self, model: Any, method: Method, like: Draw, strides: Sequence[int]) -> Runner:
        runner = Runner(model, method, like, strides, is_reduced=True, lifts=False)
        if self.is_stiff(model):
            runner.persist()
        return runner.widened(max(runner.batch, self._width))

    def _detuned(self, method: Method, share: float) -> Detuned:
        return Detuned(method, jnp.asarray(share, self.draws[0].y0.dtype))


def kind_of(method: Method) -> Hashable:
    """What tells the method that takes the steps from another, but for its tolerance."""
    return jax.tree.structure(method.method if isinstance(method, Detuned) else method)
