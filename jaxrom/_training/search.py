"""The order in which `fit` tries reduced models."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxrom._reduction.model import ReducedModel
from jaxrom._training.accuracy import Errors
from jaxrom._training.candidates import Family


class Attempt(NamedTuple):
    """A model, its worst errors, and what the model itself cannot say of how it was made."""

    model: ReducedModel
    errors: Errors
    note: list[str]


def search(
    rounds: Iterable[Sequence[Family]], goal: float, attempt: Callable[[Family, int], Attempt]
) -> Iterator[Attempt]:
    """Climb the sizes until one meets the goal, or they stop gaining.

    The families of a round are rivals: each has one try, and then the best goes on.
    """
    for number, rivals in enumerate(rounds):
        hopeful = [x for x in rivals if not number or x.projection_error(x.dims[-1]) <= goal]
        sizes = {x: x.dims[x.dims.index(x.least_dim(goal / 4)) :] for x in hopeful}
        errors: dict[Family, list[float]] = {x: [] for x in hopeful}
        while sizes:
            family = min(sizes, key=lambda x: errors[x][-1] if errors[x] else 0)
            dim, own = sizes[family].pop(0), errors[family]
            yield (result := attempt(family, dim))
            own.append(result.errors.judged)
            if own[-1] <= goal:
                smaller = [x for x in family.dims if x < dim and len(own) == 1][-1:]
                if smaller and own[-1] * family.shrinkage(smaller[0], dim) <= 1.5 * goal:
                    yield attempt(family, smaller[0])
                return
            if not sizes[family] or (len(own) > 4 and min(own[-4:]) > 0.8 * min(own[:-4])):
                del sizes[family]
