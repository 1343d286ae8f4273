"""The reduced models that `fit` chooses among."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxrom._frames.frame import MovingFrame
from jaxrom._frames.tracking import regress
from jaxrom._integrators.baoab import BAOAB
from jaxrom._integrators.stormer_verlet import StormerVerlet
from jaxrom._reduction.hyper import Training, thin
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.quadrature import CaseQuadrature
from jaxrom._reduction.reduce import reduce
from jaxrom._systems.analysis import equation_of
from jaxrom._training import subspaces
from jaxrom._training.accuracy import spreads
from jaxrom._training.mechanics import find_inertia
from jaxrom._training.runs import Study, TrainingRun
from jaxrom._training.validation import validation_cases

# Multiples of eight fill a processor's vector units.
_LADDER = (4, 8, 16, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 224, 256, 384, 512, 768)
_SNAPSHOTS = 400


class Family:
    """Models of every size, on one kind of basis, in one frame or in none."""

    def __init__(
        self,
        study: Study,
        spaces: subspaces.Subspaces,
        training: Training,
        frame: MovingFrame | None,
        max_dim: int,
    ) -> None:
        self.study, self.spaces, self.training, self.frame = study, spaces, training, frame
        self.note = [spaces.note] * bool(spaces.note)
        self.extra = 0 if frame is None else 2 * len(frame.speed)
        top = min(spaces.most + self.extra, max_dim - max_dim % study.equation.parts)
        self.dims = [dim for dim in (*(d for d in _LADDER if d < top), top) if dim > self.extra]
        self.projection_error = functools.cache(self._projection_error)

    def _projection_error(self, dim: int) -> float:
        """About the least error that a model of this size can have on the training runs."""
        states, judge = np.asarray(self.training.states), self.study.judge
        projected = self.spaces.projected(states, dim - self.extra)
        if self.frame is None:
            return judge.errors(projected, states).judged
        # What stands still in the frame does move outside it.
        exact, found = (
            x.reshape(len(x), judge.parts, -1).astype(float) for x in (states, projected)
        )
        sizes = ((exact - exact.mean(axis=(0, 2), keepdims=True)) ** 2).sum(axis=(0, 2))
        missed = ((found - exact) ** 2).sum(axis=(0, 2))
        return float(np.sqrt(missed / np.where(sizes > 0, sizes, np.inf)).max())

    def shrinkage(self, smaller: int, dim: int) -> float:
        """About how many times the error grows from one size to a smaller."""
        return self.projection_error(smaller) / max(self.projection_error(dim), 1e-3 / dim**2)

    def least_dim(self, error: float) -> int:
        """The smallest size that projects this well, or else the largest."""
        return next((d for d in self.dims if self.projection_error(d) <= error), self.dims[-1])

    def slack(self, failures: int) -> float:
        """The share of the tolerance that the quadrature may miss by, after some failed sizes.

        The phase of a wave gathers that error over the whole run. A structure is more
        forgiving, so it starts with fewer points.
        """
        is_structure = self.spaces.kind == "cotangent" and self.spaces.weights is not None
        return max(1 / 100, 1 / (10 + 15 * failures)) if is_structure else 1 / 200

    def model(self, dim: int, rtol: float) -> ReducedModel:
        basis, study = self.spaces.basis(dim - self.extra), self.study
        rtol = max(rtol, 100 * float(jnp.finfo(basis.matrix.dtype).eps))
        is_mixed = any(x.columns > 1 and x.summands and x.is_drift for x in study.equation.terms)
        cases = validation_cases(study.cases) if is_mixed else []
        equations = [equation_of(study.system.replace(**case), study.like) for case in cases]
        return reduce(
            study.system, basis, CaseQuadrature(self.training, rtol, equations), self.frame
        )


def families(
    study: Study, runs: list[TrainingRun], tolerance: float, max_dim: int
) -> Iterator[list[Family]]:
    """Rounds of rival families, the likeliest first."""
    equation, rank = study.equation, max(max_dim, 64)
    ts = jnp.asarray(np.concatenate([run.ts for run in runs]))
    start = jnp.stack([run.states[0] for run in runs]).mean(axis=0)
    for frame in _frames(study, runs, tolerance, max_dim):
        rows = jnp.concatenate([run.seen_from(frame, study.system) for run in runs])
        inertia = (
            find_inertia(study.system, study.like) if equation.parts == 2 and not frame else None
        )
        center = subspaces.find_center(
            study, rows, start, bool(frame), bool(inertia and inertia.has_fixed)
        )
        training = Training(rows, ts).thinned(_SNAPSHOTS)
        family = functools.partial(Family, study, training=training, frame=frame, max_dim=max_dim)
        if equation.parts == 1:
            if equation.kind == "poisson" and equation.skew is None and frame is None:
                rows = subspaces.with_gradients(study, runs, rows, center)
            # A weighted basis would not keep a Poisson system's structure.
            fields = study.judge.parts if equation.kind == "general" else 1
            yield [family(subspaces.orthonormal(rows, center, rank, fields))]
            continue
        # Only a cotangent lift keeps Störmer–Verlet explicit.
        separate = (
            isinstance(getattr(study.method, "method", study.method), StormerVerlet | BAOAB)
            and frame is None
        )
        if separate or inertia:
            yield list(map(family, subspaces.cotangent(study, rows, center, rank, inertia)))
        if not separate:
            yield [family(subspaces.complex_modes(study, rows, center, rank))]


def _frames(
    study: Study, runs: list[TrainingRun], tolerance: float, max_dim: int
) -> list[MovingFrame | None]:
    """The fixed frame, and a moving one if the wave travels; the likelier first."""
    tracks = [run.track for run in runs if run.track is not None]
    if max_dim < 8 or not any(np.abs(track.positions).max() > track.width for track in tracks):
        return [None]
    sizes = np.repeat(
        spreads(runs[0].states, study.equation.parts), study.like.size // study.equation.parts
    )

    def rank(frame: MovingFrame | None) -> int:
        some = [
            thin(run.seen_from(frame, study.system), 2 + _SNAPSHOTS // len(runs)) for run in runs
        ]
        rows = np.concatenate(some, dtype=float) / np.where(sizes > 0, sizes, 1)
        rows -= rows.mean(axis=0)
        squares = np.linalg.eigvalsh(rows @ rows.T)
        return int((np.cumsum(squares) > (tolerance / 4) ** 2 * len(rows)).sum())

    moving = regress(tracks)
    return [moving, None] if rank(moving) + 2 < rank(None) else [None, moving]
