"""The mean and the variance of a large function of the reduced state, from few evaluations.

The function f is fitted, on a few saves, by a polynomial g in the reduced state.
The moments of g over all saves follow from those of its monomials, and cost nothing that grows
with the full state. What g misses is averaged over further saves, drawn at random:

    ⟨f²⟩ = ⟨g²⟩ + ⟨f² − g²⟩

So g is a control variate. The result is exact where f is such a polynomial, as a displacement is on
a basis, or on a quadratic manifold of up to 24 modes. For any other f it is unbiased, and has a
standard error.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Function = Callable[[Float[np.ndarray, "saves dim"]], Float[np.ndarray, "saves values"]]

# The most monomials that are products, and their highest degree. They hold all the squares of 24
# directions, all the cubes of 10, or all the fourth powers of 6: a strain on a manifold has those.
_PRODUCTS = 300
_DEGREE = 4
# A polynomial is fitted on this many saves for each monomial, which keeps it well conditioned.
_OVERSAMPLING = 2
# The saves of the first correction. Each later one doubles their number.
_FIRST_DRAW = 128
# The most numbers in the coefficients, and in one batch of values or of monomials.
_COEFFICIENTS = 2**26
_BATCH = 2**22
# A direction in which the states vary less than this share of the most is mere round-off.
_NEGLIGIBLE = 1e-6
# So is a combination of monomials that is this small, as where the states lie on a curve.
_SINGULAR = 1e-7


class Averages(NamedTuple):
    """Of each value of a function, over all saves.

    Attributes:
        mean_stderr: the standard error of ``mean``.
        variance_stderr: that of ``variance``.
        evaluations: the number of saves at which the function was evaluated.
    """

    mean: Float[np.ndarray, " values"]
    variance: Float[np.ndarray, " values"]
    mean_stderr: Float[np.ndarray, " values"]
    variance_stderr: Float[np.ndarray, " values"]
    evaluations: int


class _Monomials(NamedTuple):
    """1, the principal coordinates of some states, and products of those, the lowest degrees first.

    ``factors`` numbers the coordinates from 1, and pads each product with zeros.
    """

    center: Float[np.ndarray, " dim"]
    axes: Float[np.ndarray, "dim rank"]
    factors: Int[np.ndarray, "size degree"]

    @classmethod
    def of(cls, states: Float[np.ndarray, "saves dim"], most: int) -> "_Monomials | None":
        """At most so many, if that leaves room for all the linear ones."""
        if states.shape[1] >= most:
            return None
        center = states.mean(axis=0, dtype=float)
        offsets = states - center
        # Each coordinate in its own unit, so that none is lost for being small.
        sizes = np.abs(offsets).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1)
        scaled = offsets / sizes
        squares, axes = np.linalg.eigh(scaled.T @ scaled / len(states))
        kept = squares > _NEGLIGIBLE**2 * squares[-1]
        axes = axes[:, kept] / np.sqrt(squares[kept])
        # Among those of unit variance, the directions that move the state most come first.
        moves = (axes * squares[kept]).T * sizes
        axes = axes @ np.linalg.svd(moves, full_matrices=False)[0] / sizes[:, None]
        count = min(most, 1 + axes.shape[1] + _PRODUCTS)
        return cls(center, axes, np.array(list(itertools.islice(_factors(axes.shape[1]), count))))

    @property
    def size(self) -> int:
        return len(self.factors)

    def radii(self, states: Float[np.ndarray, "saves dim"]) -> Float[np.ndarray, " saves"]:
        """How unusual each state is."""
        return np.linalg.norm((states - self.center) @ self.axes, axis=1)

    def __call__(self, states: Float[np.ndarray, "saves dim"]) -> Float[np.ndarray, "saves size"]:
        x = np.hstack([np.ones((len(states), 1)), (states - self.center) @ self.axes])
        return functools.reduce(np.multiply, (x[:, column] for column in self.factors.T))


def _factors(rank: int) -> Iterator[tuple[int, ...]]:
    """Within a degree, the products of the leading coordinates come first."""
    yield (0,) * _DEGREE
    for degree, last in itertools.product(range(_DEGREE), range(1, rank + 1)):
        for others in itertools.combinations_with_replacement(range(1, last + 1), degree):
            yield (*others, last, *[0] * (_DEGREE - degree - 1))


def averages(
    function: Function,
    states: Float[np.ndarray, "saves dim"],
    read: slice,
    is_enough: Callable[[Averages], bool],
) -> Averages:
    """Evaluate more saves until the result ``is_enough``, or none is left and it is exact.

    ``read`` picks the coordinates that the function depends on.
    """
    order = np.random.default_rng(0).permutation(len(states))
    origin = function(states[order[:1]])[0].astype(float)  # sums about it lose no digits
    inputs = states[:, read]

    def values(numbers: np.ndarray) -> np.ndarray:
        return function(states[numbers]) - origin

    # A fit that took over half of the saves would gain nothing.
    most = min(_COEFFICIENTS // len(origin), len(states) // (2 * _OVERSAMPLING))
    monomials = _Monomials.of(inputs, most)
    if monomials is None:
        sums = np.zeros((2, len(origin)))
        for numbers in _batches(order, len(origin)):
            found = values(numbers)
            sums += found.sum(axis=0), (found**2).sum(axis=0)
        mean, square = sums / len(states)
        return Averages(origin + mean, (square - mean**2).clip(0), 0 * mean, 0 * mean, len(states))

    # The most unusual saves are among those fitted, since a random draw would likely miss them.
    is_extreme = np.isin(order, np.argsort(-monomials.radii(inputs))[: monomials.size])
    order = np.concatenate([order[is_extreme], order[~is_extreme]])
    fitted, others = np.split(order, [_OVERSAMPLING * monomials.size])
    inverse = np.linalg.pinv(monomials(inputs[fitted]), _SINGULAR)
    coefficients = np.zeros((monomials.size, len(origin)))
    known = np.zeros((2, len(origin)))
    for places in _batches(np.arange(len(fitted)), len(origin)):
        found = values(fitted[places])
        coefficients += inverse[:, places] @ found
        known += found.sum(axis=0), (found**2).sum(axis=0)

    gram = np.zeros((monomials.size,) * 2)
    for numbers in _batches(others, monomials.size):
        rows = monomials(inputs[numbers])
        gram += rows.T @ rows
    known += gram[0] @ coefficients, (coefficients * (gram @ coefficients)).sum(axis=0)
    middle = known[0] / len(states)

    # The sums of what g misses of f and of (f − middle)², and of the squares of those.
    sums, squares = np.zeros((2, 2, len(origin)))
    drawn = 0
    while True:
        new = others[drawn : max(2 * drawn, _FIRST_DRAW)]
        for numbers in _batches(new, len(origin)):
            found = values(numbers) - middle
            guess = monomials(inputs[numbers]) @ coefficients - middle
            missed = np.stack([found - guess, found**2 - guess**2])
            sums += missed.sum(axis=1)
            squares += (missed**2).sum(axis=1)
        drawn += len(new)
        share = len(others) / len(states)
        shift, extra = share * sums / drawn
        variance = known[1] / len(states) - middle**2 + extra - shift**2
        scatter = (squares / drawn - (sums / drawn) ** 2).clip(0)
        of_mean, of_variance = share * np.sqrt(scatter * (1 / drawn - 1 / len(others)))
        mean = origin + middle + shift
        result = Averages(mean, variance.clip(0), of_mean, of_variance, len(fitted) + drawn)
        if drawn == len(others) or is_enough(result):
            return result


def _batches(numbers: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Pieces that fit in memory, if each number stands for a row of some width."""
    length = max(1, _BATCH // width)
    return (numbers[first : first + length] for first in range(0, len(numbers), length))
