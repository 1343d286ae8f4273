"""From a structure and a tolerance to a reduced model, with no training runs."""

import functools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom._backend.compiled import freeing_unused
from jaxrom._backend.interpreter import in_numpy
from jaxrom._condense.estimate import Estimator
from jaxrom._condense.vouching import estimate_in_words, full_time, vouch
from jaxrom._condense.windows import WindowRunner
from jaxrom._core.arrays import Numbers
from jaxrom._core.checks import count, require_concrete
from jaxrom._core.progress import progress_bar
from jaxrom._fit.fit import fitted, holding
from jaxrom._frames.group import Group
from jaxrom._integrators.method import Method
from jaxrom._noise.wiener import Wiener
from jaxrom._reduction.decoder import Lift
from jaxrom._reduction.hyper import thin
from jaxrom._reduction.manifold import OnManifold
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.trust import Match, positions
from jaxrom._selection.baseline import Stopwatch, Timing, reduced_time
from jaxrom._selection.box import on_box
from jaxrom._selection.candidates import Family, learned_families
from jaxrom._selection.manifolds import ModalSource
from jaxrom._selection.report import FitReport, reported, warn_unless_met
from jaxrom._selection.rounds import larger_in
from jaxrom._selection.runs import TrainingRun, TrainingSet
from jaxrom._selection.search import Candidate, Search
from jaxrom._simulation.starts import Start
from jaxrom._systems.mechanical import MechanicalSystem
from jaxrom._systems.sde import require_system
from jaxrom._validation import policy
from jaxrom._validation.criterion import PathError, criterion_for
from jaxrom._validation.draws import Draw
from jaxrom._validation.problem import Problem, require_tolerance
from jaxrom._validation.runner import Grid
from jaxrom._validation.secants import refusing, unheld_scalars
from jaxrom._validation.stepping import Stepper, Stepping, ever_finer

# --- The families that `condense` tries: manifolds, and then bases that hold more.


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


# --- From a structure and a tolerance to a reduced model, with no training runs.


@in_numpy()
def condense(
    system: MechanicalSystem,
    y0: Start,
    noise: Wiener,
    cases: Mapping[str, Numbers] | None = None,
    tolerance: float = 1e-2,
    method: Method | None = None,
    save_every: int | None = None,
    max_dim: int = 256,
    progress: bool | None = None,
    observe: Callable[[Array], Any] | None = None,
    match: Match = "paths",
    gradients: Sequence[str] = (),
) -> tuple[ReducedModel, FitReport]:
    """Reduce a structure from its derivatives, with no training runs.

    It finds the equilibrium under the mean load, and the modes there that the job excites. Their
    static derivatives bend the modes into a manifold, on which the energy is a quartic. Where that
    is not enough, it takes a larger basis with sample points. The error is an estimate, from a few
    short runs of the full model. `validate` measures it on whole ones.

    ```python
    import jax
    import jax.numpy as jnp
    import jaxrom


    class Chain(jaxrom.MechanicalSystem):
        stiffness: jax.Array
        mass, damping = 1.0, 0.02

        def potential(self, q):
            stretch = jnp.diff(jnp.pad(q, 1))
            return self.stiffness * jnp.sum(stretch**2 / 2 + stretch**4 / 4)

        def noise_forces(self, q, p):
            return jnp.full_like(q, 0.01)


    noise = jaxrom.Wiener(0, dt=0.25, steps=2000)
    rom, report = jaxrom.condense(Chain(1.0), jnp.zeros(100), noise, tolerance=3e-2)
    assert report.met and report.estimated
    ```

    Args:
        system: a `MechanicalSystem`.
        y0: the initial state ``(state,)``, or ``(paths, state)``, or a function from the system
            to either, which is called for each case. Of a random start ``y0(system, key)``, the
            model is validated on new draws, and trusts others.
        noise: the kind of noise and the length of run that the model must hold for.
        cases: values of the parameters, as for `sweep`, whose range it must hold over. By default
            it holds for the system as given.
        tolerance: the largest relative error to accept in any run, against a full run that has
            converged. It holds for q, relative to how far q moves.
        method: the integrator of the short full runs.
        save_every: the number of steps between saves, which the model's step then divides.
            By default, it is free to choose.
        max_dim: the largest reduced state to try, which is twice the number of modes.
        progress: whether to show a bar. By default it does on a terminal or in a notebook.
        observe: a function of one full state, whose arrays the tolerance then holds for.
        match: with ``"moments"`` or ``"statistics"``, the tolerance holds only for the mean and
            the standard deviation, as in `fit`.
        gradients: the fields that the model is to be differentiated in, as in `fit`. Derivatives
            cannot be estimated from short runs, so the full model is then run whole.

    Returns:
        The model and a `FitReport`, as from `fit`. If none met the tolerance, it warns and
        returns the most accurate one tried.

    Raises:
        TypeError: if the system is not a `MechanicalSystem`.
        ValueError: if it has no stable equilibrium with real modes, or the job does not move it;
            and as `fit` does.
        SolveError: if no equilibrium is found, or the full model fails.
    """
    started = time.perf_counter()
    _require_structure(system)
    require_concrete(
        (system, y0, noise, cases, tolerance, jnp.zeros(())),
        "condense",
        "Condense once, outside, and differentiate or jit the model that it returns.",
    )
    tolerance = require_tolerance(tolerance)
    max_dim = count(max_dim, "max_dim", minimum=2)
    observe = positions if observe is None else observe
    problem = Problem.of(system, y0, noise, cases or None, method, save_every, observe)
    problem = problem.matching(match, gradients)
    with freeing_unused(), progress_bar(None, "condense: modes", " full runs", progress) as bar:
        arguments = tolerance, max_dim, method is None, started, bar
        model, report = on_box(problem, lambda job: _condensed(job, *arguments))
    warn_unless_met(report, "condense")
    return model, report


def _condensed(
    problem: Problem, tolerance: float, max_dim: int, may_loosen: bool, started: float, bar: Any
) -> tuple[ReducedModel, FitReport]:
    """The stages of `condense`, in order."""
    if problem.gradients:
        return fitted(problem, tolerance, max_dim, started, bar)
    stride = problem.validation_stride(policy.MODAL_RUNS)
    paths = PathError(2, problem.observe)
    judge = criterion_for(problem.match, paths)
    source = ModalSource(problem, stride, tolerance, max_dim, paths)
    full = WindowRunner(problem, source, may_loosen, bar)
    if problem.match != "paths" and full.plan.is_whole:  # which need no estimate
        return fitted(problem, tolerance, max_dim, started, bar, source)

    bar.set_description_str("condense: choosing")
    checks = Estimator(problem, stride, judge.for_choosing(), source, full)
    search = Search(rounds_of(source, checks), Stepper(problem, tolerance, 2), False, bar)
    chosen, stepping = _choose_for_worst_cases(search, checks, source, judge.margin * tolerance)

    bar.set_description_str("condense: estimating")
    verdict = vouch(chosen.model, stepping, checks, judge, tolerance)
    if verdict.error <= tolerance:
        runner = checks.runner(chosen.model, stepping.method)
        grid = Grid(stride, stepping.step)
        unheld = unheld_scalars(problem, verdict.model, runner, grid, full.whole_states)
        if better := holding(unheld, (), problem, tolerance, max_dim, started, bar):
            return better
        verdict = verdict._replace(model=refusing(verdict.model, unheld))
    seconds, rival = full_time(chosen.model, checks, tolerance)
    advice = estimate_in_words(chosen.model, checks, verdict, tolerance)
    model = verdict.model
    report = reported(
        verdict,
        stepping,
        Stopwatch(lambda: Timing(seconds, reduced_time(problem, stride, model), rival)),
        time.perf_counter() - started,
        tuple(search.attempts),
        chosen.family.note,
        estimate=advice,
    )
    return model, report


def _choose_for_worst_cases(
    search: Search, checks: Estimator, source: ModalSource, goal: float
) -> tuple[Candidate, Stepping]:
    """Choose again for as long as a search of the range finds cases that the model misses."""
    tolerance = checks.tolerance
    examined = None
    rounds = 0
    while True:
        chosen, stepping = _choose(search, checks, goal)
        model = chosen.model
        if model is examined or checks.total(model, stepping).error > tolerance:
            return chosen, stepping
        examined = model
        larger = functools.partial(larger_in, chosen.family, model.dim, tolerance)
        checks.examine(model, stepping, larger, rounds)
        rounds += 1
        if checks.total(model, stepping).error <= tolerance or rounds == policy.ROUNDS:
            return chosen, stepping
        # Unless only the step was too long, the modes must hold what those cases have shown.
        if checks.flaws(model).score.error > goal:
            source.learn([window.states for window in (*checks.trials, *checks.windows)])
            search.restart(rounds_of(source, checks))


def _choose(search: Search, checks: Estimator, goal: float) -> tuple[Candidate, Stepping]:
    """Short runs vouch only for states like their own, and not for a model made from them."""
    rounds = 1
    while True:
        chosen, stepping = search.best(checks, goal)
        if chosen.score.error <= goal and stepping.step == 1:
            stepping = _accurate(chosen.model, stepping, checks)
        if chosen.score.error > goal or checks.started_from(chosen.model):
            return chosen, stepping
        checks.renew()
        holds = checks.total(chosen.model, stepping).error <= checks.tolerance
        if holds or rounds == policy.ROUNDS:
            return chosen, stepping
        search.reject(chosen, checks.flaws(chosen.model).score)
        rounds += 1


def _accurate(model: ReducedModel, stepping: Stepping, checks: Estimator) -> Stepping:
    """The cheapest method that holds the tolerance, if the noise's own step is long."""
    errors = []
    for method in ever_finer(model, stepping.method, checks.problem):
        option = stepping._replace(method=method)
        errors.append((checks.total(model, option).error, option))
        if errors[-1][0] <= policy.MARGIN * checks.tolerance:
            break
    return min(errors, key=lambda pair: pair[0])[1]


def _require_structure(system: object) -> None:
    require_system(system)
    if not isinstance(system, MechanicalSystem):
        raise TypeError(
            f"`condense` needs a mass and a potential, but was given a {type(system).__name__}. "
            "Write it as a subclass of jaxrom.MechanicalSystem, or use `fit`."
        )
