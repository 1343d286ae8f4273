"""What the other packages may ask of a system.

Users subclass `SDE` and name their parameters freely, so its hooks are private: a public one would
take a name from them. A subclass in any package may override a hook. Everyone else calls it through
this module. Throughout, ``like`` is any array with the length and the precision of a state.
"""

from collections.abc import Collection
from typing import Any, Literal, TypeVar

import jax
from jaxtyping import Array, Float

from jaxrom._core.arrays import Parts
from jaxrom._core.checks import Check
from jaxrom._systems.assembled import AssembledField
from jaxrom._systems.field import Field
from jaxrom._systems.mechanical import MechanicalSystem
from jaxrom._systems.patterns import Pattern
from jaxrom._systems.pieces import Piece
from jaxrom._systems.sde import SDE

System = TypeVar("System", bound=SDE)


def parts(system: SDE) -> int:
    """2 if the state is a pair (q, p), and otherwise 1."""
    return system._parts


def kind(system: SDE) -> Literal["canonical", "poisson", "general"]:
    """The geometric structure that the system's class promises."""
    return system._kind


def split(system: SDE, y: Float[Array, "... state"]) -> Parts:
    """The state as (q, p) or (y,), after a check of its length."""
    return system._split(y)


def full(system: SDE) -> SDE:
    """The system whose parameters this one has: itself, unless it is a reduced model."""
    return system._full()


def is_written(system: SDE) -> bool:
    """Whether the system is evaluated term by term as it was written, as a reduced one is not."""
    return type(system)._field in (SDE._field, MechanicalSystem._field)


def stamp(system: SDE, like: Any) -> str | None:
    """Read the user's code of a system as it is now. The digest is None if it has none."""
    # Every solve calls this, and Equinox takes a twentieth of a small one's time to bind a method.
    return type(system)._stamp(system, like)


def current(system: System) -> System:
    """The system with anything that it precomputes brought up to date."""
    return system._current()


def field(system: SDE, like: Float[Array, " state"]) -> Field:
    """The increment a Δt + b ΔW, as the integrators take it."""
    return system._field(like)


def gradient_field(system: SDE, like: Float[Array, " state"]) -> Field:
    """The increment with ∇H in place of the velocity that ∇H causes."""
    own: Any = system._field(like)
    own.structure = lambda state, gradient, t: gradient
    return own


def pieces(system: SDE, like: Float[Array, " state"]) -> list[Piece]:
    """The terms of the equation, each bound to the layout of the state."""
    return system._pieces(like)


def assemble(system: SDE, terms: list[Piece], like: Float[Array, " state"]) -> AssembledField:
    """The increment of only some of the system's terms."""
    return system._assemble(terms, like)


def has_constant_structure(system: SDE, like: Float[Array, " state"]) -> bool:
    """Whether the operator that turns ∇H into a velocity is free of the state."""
    return system._has_constant_structure(like)


def mass(system: SDE) -> Any:
    """The mass matrix, if the system is given one, or None."""
    return system._mass()


def sparsity(system: SDE, like: Float[Array, " state"]) -> Pattern | None:
    """The pattern for a sparse preconditioner. Call it once a solve, outside ``jit``."""
    return system._sparsity(like)


def checks(system: SDE, like: Float[Array, " state"]) -> list[Check]:
    """Probes of the structure that the system declares."""
    return system._checks(like)


def time_checks(system: SDE, start: Any, end: Any) -> list[Check]:
    """Whether the system's inputs, such as measured records, span these times."""
    return system._time_checks(start, end)


def prepare(system: System, noise: Any, cases: Any) -> tuple[System, Any, list[Check]]:
    """The model to run, the noise for its field, and checks. Once a solve, outside ``jit``."""
    return system._prepare(noise, cases)


def default_stepping(system: SDE, noise: Any, save_every: int) -> Any:
    """How a model steps if no method is given, or None if it has no preference.

    That is the model to run, the method, how many of the noise's steps make one, and checks.
    """
    return system._default(noise, save_every)


def on_own_grid(system: SDE, noise: Any, save_every: int) -> tuple[Any, int]:
    """The noise as finely as the model's own steps need it, and the steps between its saves."""
    factor = type(system)._refinement(system, noise)
    if factor == 1:
        return noise, save_every
    with jax.ensure_compile_time_eval():  # the model reads the new step, under jit too
        return noise.refine(factor), factor * save_every


def guard(system: SDE, noise: Any, step: int, cases: Collection[str]) -> Any:
    """The `Guard` that judges the model's runs, or None if all are good."""
    return system._guard(noise, step, cases)


def guard_using(system: SDE, guard: Any, method: Any, observe: Any) -> Any:
    """That guard, for an integrator and an output. None stands for the model's own."""
    return type(system)._guard_using(system, guard, method, observe)


def is_statistical(system: SDE) -> bool:
    """Whether only the model's statistics are meant to be right, and not its paths."""
    return type(system)._is_statistical(system)


def on_fewer_channels(
    system: System, like: Float[Array, " state"], channels: int
) -> tuple[System, int] | None:
    """A model whose runs have the same distribution, and its number of channels; or None."""
    return system._on_fewer_channels(like, channels)


def require_differentiable(system: SDE, cases: Any) -> None:
    """Refuse a derivative that the model would get wrong, whenever one comes to be taken."""
    system._require_differentiable(cases)


def require_observable(system: SDE, function: Any) -> None:
    """Refuse a function that is not meant for this model's state."""
    system._require_observable(function)
