"""The reduced models that a structure's derivatives give, with no run of the full model."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxrom._condensation.models import bounded, linear_model, manifold_of, modal_basis
from jaxrom._condensation.selection import Ranking
from jaxrom._condensation.structure import Structure
from jaxrom._integrators.composed import for_reduced
from jaxrom._integrators.method import Method
from jaxrom._reduction import internals
from jaxrom._reduction.cache import Recipe
from jaxrom._reduction.expansion import can_expand
from jaxrom._reduction.hyper import thin
from jaxrom._reduction.manifold import Manifold, count_pairs
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.reduce import assemble
from jaxrom._selection.candidates import Family
from jaxrom._simulation.failure import SolveError
from jaxrom._systems.analysis import equation_of
from jaxrom._systems.mechanical import MechanicalSystem
from jaxrom._validation import policy
from jaxrom._validation.criterion import PathError, States
from jaxrom._validation.draws import Draw, fresh, spread_cases
from jaxrom._validation.problem import Problem
from jaxrom._validation.runner import Grid, Runner
from jaxrom._validation.stepping import loosened

Kind: TypeAlias = Literal["linear", "static", "inertial"]


class Response(NamedTuple):
    """Runs of a model on many modes, which is linear if the system's terms allow.

    Attributes:
        memory: about how long its damping takes to forget an error.
    """

    model: ReducedModel
    draws: list[Draw]
    runs: Float[np.ndarray, "runs saves dim"]
    memory: float

    @property
    def frequency(self) -> float:
        """The typical ω of the motion, from how fast it is against how large."""
        amplitudes, momenta = np.split(self.runs.astype(float), 2, axis=2)
        sizes = np.linalg.norm(amplitudes.std(axis=1), axis=1)
        speeds = np.linalg.norm(momenta.std(axis=1), axis=1)
        return float(np.max(speeds / np.where(sizes > 0, sizes, np.inf)))


class ModalSource:
    """A structure's modes, ranked by the job that it is to do, and by its ``adjoints`` if given.

    Attributes:
        is_polynomial: whether polynomials can stand for all of the system's terms.
        is_complete: whether the modes that were found hold all but a little of the motion.

    Raises:
        ValueError: if the structure has no stable equilibrium with real modes, or does not move.
    """

    def __init__(
        self,
        problem: Problem,
        stride: int,
        tolerance: float,
        max_dim: int,
        criterion: PathError,
        least_pairs: int = policy.CHEAP_PAIRS,
        keeps_origin: bool = False,
        adjoints: Float[np.ndarray, "snapshots unknowns"] | None = None,
    ) -> None:
        assert isinstance(problem.system, MechanicalSystem)
        self.problem = problem
        self.system = problem.system
        self.stride = stride
        self.tolerance = tolerance
        self.max_dim = max_dim
        self._recipes: dict[int, Recipe] = {}
        # A step of the quartic should cost far less than one of the full model.
        cheap = (policy.QUARTIC_WORK * problem.like.size) ** 0.5
        self._most_pairs = min(max(cheap, least_pairs), policy.MOST_PAIRS)
        equation = equation_of(problem.system, problem.like)
        self.is_polynomial = can_expand(equation)
        self._with_momenta = with_momenta = criterion.reads_momenta(np.asarray(problem.like))
        draws = fresh(problem, policy.MODAL_CORNERS, policy.MODAL_RUNS, seed=0)
        draws = draws[: max(policy.MODAL_RUNS, len(draws) - policy.MODAL_RUNS)]
        starts = np.array([draw.y0 for draw in draws], float)
        positions, momenta = np.split(starts, 2, axis=1)
        t0 = float(problem.noise.t0)
        count = policy.FIRST_MODES
        self.structure = Structure(
            problem.system.replace(**_middle(problem)),
            positions[0],
            (t0, t0 + problem.duration),
            [draw.values for draw in draws if draw.values],
            count,
            stays=keeps_origin and not positions[0].any(),
        )
        # The velocity only has to point the right way, so the diagonal will do for M.
        others = np.vstack(
            [positions - self.structure.center, momenta / self.structure.mass.diagonal()]
        )
        if adjoints is not None:  # near a sensor, they bend more sharply than any low mode
            shapes = np.linalg.svd(thin(adjoints, policy.SNAPSHOTS), full_matrices=False)[2]
            others = np.vstack([others, shapes[: policy.OUTPUT_MODES]])
        while True:
            modes = self.structure.modes(count, others)
            basis = modal_basis(self.structure, modes, problem.like.dtype)
            if self.is_polynomial:
                model = linear_model(self.system, basis)
            else:
                model = assemble(Recipe(self.system, basis, None))
            self.response = _respond(model, draws, stride, tolerance)
            self.ranking = Ranking.of(self.structure, modes, self.response.runs, with_momenta)
            highest = np.linalg.norm(self.ranking.sizes[3 * count // 4 :])
            self.is_complete = highest < policy.MODAL_TAIL * tolerance or count >= len(positions[0])
            if self.is_complete or count >= min(policy.MOST_MODES, max_dim):
                break
            count *= 2
        if adjoints is not None:
            amplitudes = adjoints @ (self.structure.mass @ modes.shapes.T)
            self.ranking = self.ranking.with_adjoints(amplitudes)
        self.is_complete &= equation.channels <= policy.MOST_LOADS

    def learn(self, runs: Sequence[States]) -> None:
        """Rank the modes by some runs of the full model too, which may have met a resonance."""
        shapes = self.ranking.modes.shapes.T
        for states in runs:
            q, p = np.split(states.astype(float), 2, axis=1)
            amplitudes = (q - self.structure.center) @ (self.structure.mass @ shapes)
            momenta = p @ shapes if self._with_momenta else None
            self.ranking = self.ranking.with_run(amplitudes, momenta)
        self._recipes.clear()
        for name in ("sizes", "_leading"):
            self.__dict__.pop(name, None)

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The numbers of modes to try. Each costs seconds, so they are few."""
        sizes = policy.MANIFOLD_SIZES
        cheap = [x for x in sizes if count_pairs(x, min(x, self._leading)) <= self._most_pairs]
        return self._hopeful(sizes, min(cheap[-1], self.max_dim // 2, len(self.ranking.sizes)))

    @property
    def loss(self) -> float:
        """About how many times a model's error is what its modes leave out.

        In a nonlinear structure those modes act back on the others, and the phase gathers that.
        """
        gathered = policy.FEEDBACK * self.ranking.nonlinearity * self._phase
        return min(policy.MANIFOLD_LOSS + gathered, policy.MOST_LOSS)

    @functools.cached_property
    def _leading(self) -> int:
        """The number of modes beyond which the motion is too slight to be nonlinear by itself."""
        counts = range(policy.FEWEST_LEADING, len(self.ranking.sizes))
        # What is left out of the energy goes as a power of that share, and is gathered likewise.
        share = policy.LESSER * (policy.MANIFOLD_LOSS / self.loss) ** (2 / 3)
        slight = (x for x in counts if self.ranking.missed(x) <= share)
        return next(slight, len(self.ranking.sizes))

    def _hopeful(self, sizes: Sequence[int], most: int) -> list[int]:
        counts = [*(x for x in sizes if x < most), most]
        goal = policy.MARGIN * self.tolerance / self.loss
        hopeful = [x for x in counts if self.ranking.missed(x) <= goal] or counts[-1:]
        return sorted({*hopeful[:3:2], hopeful[:5][-1]})

    def pilot(self) -> ReducedModel:
        """A model whose runs show about where the structure goes."""
        return _Modal(self, "inertial", self.sizes).model(2 * self.sizes[0], 0.0)

    def rounds(self) -> Iterator[list[Family]]:
        """The linear models, if many modes barely interact, and then those on a manifold."""
        free = set(internals.cache(self.response.model).free)
        # A parameter inside a term would have the whole mesh expanded again for each case.
        if not self.is_polynomial or not set(self.problem.cases) <= free:
            return
        is_linear = self.ranking.nonlinearity * self._phase < policy.UNFELT * self.tolerance
        needs_many = (
            count_pairs(self.sizes[0], self.sizes[0]) > policy.CHEAP_PAIRS or not self.is_hopeful
        )
        if is_linear and needs_many:
            most = min(self.max_dim // 2, len(self.ranking.sizes))
            yield [_Modal(self, "linear", self._hopeful([x // 2 for x in policy.SIZES], most))]
        if not self.is_hopeful and self.problem.match == "paths":
            return
        effect = self._share_of_inertia(self.sizes[0]) * self._phase / self.tolerance
        # The sizes are those that paths need. Statistics may need fewer modes.
        fewer = [x for x in policy.MANIFOLD_SIZES if x < self.sizes[0]][-1:]
        sizes = [*fewer, *self.sizes] if self.problem.match == "statistics" else self.sizes
        yield [_Modal(self, "static" if effect < policy.UNFELT else "inertial", sizes)]

    @property
    def is_hopeful(self) -> bool:
        """Whether the largest manifold has modes enough."""
        return self.ranking.missed(self.sizes[-1]) <= self.tolerance

    @functools.cached_property
    def _phase(self) -> float:
        """About the error of a run, for a unit relative error in its stiffness or its mass."""
        memory = min(self.problem.duration, self.response.memory)
        return self.response.frequency * memory / 4

    def recipe(self, count: int) -> Recipe:
        """That of the manifold on so many modes, with its inertia."""
        if count not in self._recipes:
            self._recipes[count] = self._new_recipe(count)
        return self._recipes[count]

    def _new_recipe(self, count: int) -> Recipe:
        modes, response = self.ranking.leading(count)
        dtype = self.problem.like.dtype
        # A later try has more leading modes too, in case the first failed for want of those.
        leading = min(self._leading * (1 if count <= self.sizes[0] else 2), count)
        while leading > self._leading and count_pairs(count, leading) > self._most_pairs:
            leading -= 1
        manifold = manifold_of(self.structure, modes, response, leading, dtype)
        return Recipe(self.system, modal_basis(self.structure, modes, dtype), None, (), manifold)

    def _share_of_inertia(self, count: int) -> float:
        """The kinetic energy of the motion along the curvature, against that of the modes."""
        manifold = self.recipe(count).manifold
        assert manifold is not None and manifold.inertia is not None
        amplitudes = self.ranking.leading(count)[1]
        units = np.asarray(manifold.units, float)
        inertia = np.asarray(manifold.inertia, float)
        u = amplitudes / units
        products = (u[:, manifold.pairs.first] * u[:, manifold.pairs.second])[:, manifold.heavy]
        # The curved part moves at twice the frequency, so it holds four times its share of energy.
        share = (
            4
            * np.sum(products.std(axis=0) ** 2 * np.diag(inertia))
            / np.sum(amplitudes.var(axis=0))
        )
        return float(share)


class _Modal:
    """Models of one kind, on growing numbers of modes."""

    note = ""

    def __init__(self, source: ModalSource, kind: Kind, sizes: Sequence[int]) -> None:
        self.source = source
        self.kind = kind
        self.loss = source.loss
        method = source.problem.method
        self.methods: tuple[Method, ...] = (for_reduced(method) or method,)
        self.dims = [2 * count for count in sizes]
        self.most = 2 * len(source.ranking.sizes)
        self._models: dict[int, ReducedModel] = {}

    def floor(self, dim: int) -> float:
        missed = self.source.ranking.missed(dim // 2)
        # Modes are nearly uncorrelated, so they add up as squares in a standard deviation.
        return missed**2 / 2 if self.source.problem.match == "statistics" else missed

    def slack(self, failures: int) -> float:
        return 0.0  # nothing is sampled

    def model(self, dim: int, rtol: float) -> ReducedModel:
        if dim not in self._models:
            self._models[dim] = self._built(dim // 2)
        return self._models[dim]

    def _built(self, count: int) -> ReducedModel:
        source = self.source
        if self.kind == "linear":
            modes = source.ranking.leading(count)[0]
            basis = modal_basis(source.structure, modes, source.problem.like.dtype)
            return linear_model(source.system, basis)
        recipe = source.recipe(count)
        assert isinstance(recipe.manifold, Manifold)
        if self.kind == "static":
            recipe = recipe._replace(manifold=dataclasses.replace(recipe.manifold, inertia=None))
        return bounded(assemble(recipe))


def modal_source(
    problem: Problem,
    stride: int,
    tolerance: float,
    max_dim: int,
    criterion: PathError,
    known: ModalSource | None,
    adjoints: Callable[[], Float[np.ndarray, "snapshots unknowns"] | None] = lambda: None,
) -> ModalSource | None:
    """The modes for `fit`, which may be ``known``. None where runs are the better teacher."""
    if not isinstance(problem.system, MechanicalSystem):
        return None
    if equation_of(problem.system, problem.like).channels > policy.MOST_LOADS:
        return None
    if problem.match == "statistics":
        problem = _shortened(problem, stride)
    try:
        # A structure that starts from zero has the reduced start zero, as on a learned basis.
        arguments = problem, stride, tolerance, max_dim, criterion, 1, True
        return known or ModalSource(*arguments, adjoints())
    except (ValueError, SolveError):  # it has no modes, which learning does not need
        return None


def _shortened(problem: Problem, stride: int) -> Problem:
    """The first stretch of a long job, which is enough to rank modes by their statistics."""
    # However far apart the saves are, its runs together keep enough of them to rank by.
    steps = stride * max(policy.RANKING_STEPS // stride, policy.MOST_SAVES // policy.MODAL_RUNS)
    if steps >= problem.noise.steps:
        return problem
    return problem._replace(noise=problem.noise.window(0, steps))


def _middle(problem: Problem) -> dict[str, np.ndarray]:
    """The middle of each parameter's range."""
    corners = spread_cases(problem.cases, policy.CORNERS, 0)
    return {name: np.mean([x[name] for x in corners], axis=0) for name in problem.cases}


def _respond(model: ReducedModel, draws: list[Draw], stride: int, tolerance: float) -> Response:
    """The midpoint rule is stable on all modes at any step, and right on the stiff ones."""
    method = loosened(tolerance, draws[0].noise.steps, draws[0].y0.dtype)
    runner = Runner(model, method, draws[0], [stride], is_reduced=True, lifts=False)
    runs = np.array([saves.own for saves in runner.run(draws, Grid(stride))])
    name = type(model.system).__name__
    if not np.isfinite(runs).all():
        raise ValueError(
            f"The small vibrations of this {name} grow without limit, so its modes say nothing "
            "of where it goes. Use `fit`."
        )
    if not np.ptp(runs, axis=1).any():
        raise ValueError(
            f"This {name} stays at rest, so there is nothing to choose its modes by. Give it a "
            "load, a noise or a start that moves it."
        )
    # The difference that a push on the largest mode makes is a free vibration.
    sizes = runs[0, :, : model.dim // 2].std(axis=0)
    push = sizes.max() * np.asarray(model.basis.matrix)[:, sizes.argmax()]
    [pushed] = runner.run([draws[0]._replace(y0=draws[0].y0 + push)], Grid(stride))
    squares = np.mean(((pushed.own - runs[0])[:, sizes.argmax()] / (sizes.max() or 1)) ** 2)
    decay = 4 * float(squares) * float(draws[0].noise.dt) * draws[0].noise.steps
    return Response(model, draws, runs, policy.MEMORY * decay if decay > 0 else np.inf)
