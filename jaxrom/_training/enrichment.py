"""The families that `condense` tries: manifolds, and then bases that hold more."""

from collections.abc import Iterator

import numpy as np

from jaxrom._frames.group import Group
from jaxrom._reduction.host_lift import Lift
from jaxrom._reduction.hyper import thin
from jaxrom._reduction.manifold import OnManifold
from jaxrom._training import policy
from jaxrom._training.candidates import Family, learned_families
from jaxrom._training.draws import Draw
from jaxrom._training.estimate import Estimator
from jaxrom._training.manifolds import ModalSource
from jaxrom._training.runner import Grid
from jaxrom._training.runs import TrainingRun, TrainingSet


def rounds_of(source: ModalSource, checks: Estimator) -> Iterator[list[Family]]:
    """Each is made only when those before it have failed.

    A linear basis with sample points holds any law and any angle. Its snapshots are states of the
    manifold, which show where whole runs go, and the short full runs, which show what the
    manifold lacks. A second such basis learns from the short runs that judged the first.
    """
    yield from source.rounds()
    if checks.is_chaotic():
        return
    problem = source.problem
    runs = _on_manifold(source, checks)
    runs += [_as_run(*trial, checks.full.whole.plan.grid.stride) for trial in checks.trials]
    for _ in range(policy.ENRICHMENTS):
        stride = checks.full.plan.grid.stride
        runs += [_as_run(window.draw, window.states, stride) for window in checks.renew()]
        data = TrainingSet(problem.system, list(runs), 2, Group((), None), ())
        most = min(source.max_dim, policy.MOST_ENRICHED)
        family = next(learned_families(problem, data, checks.judge, source.tolerance, most))[0]
        # Sample points take long to find, so each size is twice the last.
        family.dims = [x for x in family.dims if x.bit_count() == 1 or x == family.dims[-1]]
        yield [family]
        if not checks.lacks_directions() or checks.is_chaotic():
            return


def _on_manifold(source: ModalSource, checks: Estimator) -> list[TrainingRun]:
    """The runs of the best model so far; or else the first response, bent onto the manifold."""
    response = source.response
    stride = checks.stride
    model = checks.best_model
    if model is None and source.is_polynomial:
        model = source.pilot()
    if model is not None and checks.flaws(model).score.error < 1:
        step = checks.usual_runs(model)[1]
        runs = checks.runner(model, checks.method).run(response.draws, Grid(stride, step))
        pairs = zip(response.draws, runs, strict=True)
        return [
            _as_run(draw, x.own, stride, checks.reduced.lift(model))
            for draw, x in pairs
            if np.isfinite(x.own).all()
        ]
    if source.is_polynomial:  # its response is linear, and may go where the structure cannot
        return []
    recipe = source.recipe(source.sizes[0])
    assert recipe.manifold is not None
    decoder = OnManifold(recipe.basis, recipe.manifold)

    def bent(z: np.ndarray) -> np.ndarray:
        states = response.model.lift(z)
        own = recipe.basis.project(states)
        return np.asarray(states + decoder.decode(own) - recipe.basis.lift(own))

    return [
        _as_run(*pair, stride, bent) for pair in zip(response.draws, response.runs, strict=True)
    ]


def _as_run(draw: Draw, states: np.ndarray, stride: int, lift: Lift | None = None) -> TrainingRun:
    saves = np.array(thin(np.arange(len(states)), policy.JUDGED_SAVES))
    saves[0] = 0
    steps = np.minimum(saves * stride, draw.noise.steps)
    ts = (float(draw.noise.t0) + float(draw.noise.dt) * steps).astype(states.dtype)
    kept = states[saves] if lift is None else lift(states[saves])
    return TrainingRun(draw.values, kept, saves, ts, None)
