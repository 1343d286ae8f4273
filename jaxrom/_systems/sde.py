"""The base class of every system."""

import dataclasses
import inspect
import math
from collections.abc import Collection, Sequence
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrom._backend.digest import digest_of, stamp
from jaxrom._backend.placement import anywhere
from jaxrom._backend.reach import is_ours
from jaxrom._core.arrays import Numbers, Parts, as_real, cast_floats, halves, is_traced, map_states
from jaxrom._core.checks import Check
from jaxrom._systems.analysis import analyse
from jaxrom._systems.assembled import AssembledField
from jaxrom._systems.declarations import check_affine, check_invariant, require_local
from jaxrom._systems.field import Field
from jaxrom._systems.flows import FoundFlows
from jaxrom._systems.operators import as_matrix
from jaxrom._systems.parameters import normalise_fields, replaced
from jaxrom._systems.pieces import Piece, Slot, at_time, bind, count_channels, takes_time
from jaxrom._systems.tangent import Pattern, find_pattern
from jaxrom._systems.terms import Term

DRIFT = Slot("drift", "drift_terms", "vector", noisy=False)
DIFFUSION = Slot("diffusion", "diffusion_terms", "vector", noisy=True)


class SDE(eqx.Module):
    """A Stratonovich equation dy = a(y) dt + Σ bᵥ(y) ∘ dWᵛ.

    Subclass it, with parameters as fields, and define `drift` and, if there is
    noise, `diffusion`. Either can be declared as a sum of terms instead, through
    `drift_terms` and `diffusion_terms`. Each of these methods may end with an
    argument named ``t``, the time.

    Any system may also set three attributes or properties:

    - ``state_size``: the length of its state, which is then checked;
    - ``grid_shape``: the shape of its grid, if that has several dimensions;
    - ``translation_invariant = True``: the grid is periodic, and a shift changes
      no term, except through the ``data`` of `Local` ones.

    For `Splitting`, it defines the method ``flows``.

    Raises:
        TypeError: on construction, if the class has no equation, defines both a method and its
            ``*_terms``, or has a method whose name is a near miss of one of them.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxrom

        class Growth(jaxrom.SDE):
            rate: float
            volatility: float

            def drift(self, y):
                return self.rate * y

            def diffusion(self, y):
                return self.volatility * y

        noise = jaxrom.Wiener(jax.random.key(0), dt=0.01, steps=100, paths=4)
        sol = jaxrom.solve(Growth(-1.0, 0.5), jnp.ones(1), noise)
        assert sol.ys.shape == (4, 101, 1)
        ```
    """

    _slots: ClassVar[tuple[Slot, ...]] = (DRIFT, DIFFUSION)
    _parts: ClassVar[int] = 1
    _kind: ClassVar[Literal["canonical", "poisson", "general"]] = "general"

    def __check_init__(self) -> None:
        normalise_fields(self)
        defined = [self._definition(slot) for slot in self._slots]
        for slot, definition in zip(self._slots, defined, strict=True):
            if definition is None:
                _refuse_misspelling(type(self), slot)
        if defined[0] is None:
            slot = self._slots[0]
            raise TypeError(
                f"{type(self).__name__} has no equation. Define its method "
                f"`{slot.plain}` or `{slot.declared}`."
            )

    def drift(self, y: Float[Array, " state"], *args: Any, **kwargs: Any) -> Float[Array, " state"]:
        """a(y) or a(y, t), of shape ``(n,)``.

        Args:
            y: one state, ``(n,)``.
            *args: the time t, if the system reads it.
            **kwargs: the same, by name.
        """
        y = as_real(y, "y")
        field = self._declared_field(y)
        t = _time(y, *args, **kwargs)
        dt = jnp.ones((), y.dtype)
        dw = jnp.zeros(field.channels, y.dtype)
        return field.join(field.increment(field.split(y), dt, dw, t))

    def diffusion(
        self, y: Float[Array, " state"], *args: Any, **kwargs: Any
    ) -> Float[Array, "state channels"]:
        """b, of shape ``(n, m)``. Your own may return ``(n,)`` for m = 1, or a Lineax operator.

        Args:
            y: one state, ``(n,)``.
            *args: the time t, if the system reads it.
            **kwargs: the same, by name.
        """
        y = as_real(y, "y")
        field = self._declared_field(y)
        t = _time(y, *args, **kwargs)

        def column(dw: Array) -> Array:
            return field.join(field.increment(field.split(y), jnp.zeros((), y.dtype), dw, t))

        return jax.vmap(column, out_axes=1)(jnp.eye(field.channels, dtype=y.dtype))

    def drift_terms(self) -> Sequence[Term]:
        """The drift as a sum of `Linear`, `Local` and plain terms."""
        return ()

    def diffusion_terms(self) -> Sequence[Term]:
        """The diffusion as a sum of `Linear`, `Local` and plain terms."""
        return ()

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed, as in ``model.replace(beta=0.2)``.

        A field that a hand-written ``__init__`` computes from others keeps its old
        value. Compute such values in a property instead.

        Args:
            **changes: the new values, by the names of their fields.

        Returns:
            A system of the same class. This one is left as it is.

        Raises:
            ValueError: for a name that is no parameter.
        """
        return replaced(self, changes)

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if eqx.is_inexact_array(value) and not value.ndim and not is_traced(value):
                return str(np.asarray(value))
            return eqx.tree_pformat(value)

        fields = (field.name for field in dataclasses.fields(self) if field.repr)
        listed = ", ".join(f"{name}={shown(getattr(self, name))}" for name in fields)
        return f"{type(self).__name__}({listed})"

    # What follows is the contract with the driver and with `reduce`. They call it through
    # `contract`.

    def _field(self, like: Float[Array, " state"]) -> Field:
        """The increment, prepared for states of the size and precision of ``like``."""
        field = self._assemble(self._pieces(like), like)
        field.equation = lambda: analyse(self, like.size, like.dtype, sampled=False).equation(
            self, like.dtype, periodic=True
        )
        field.flows = getattr(self, "flows", None)
        if self._kind == "canonical":
            field.find_flows = lambda: FoundFlows(self, like, field.channels)
        return field

    def _checks(self, like: Float[Array, " state"]) -> list[Check]:
        """Probes of the declared structure."""
        state = self._split(like)
        pieces = self._pieces(like)
        for piece in pieces:
            require_local(piece, state)
        checks = [
            check for piece in pieces if piece.is_affine for check in check_affine(piece, state)
        ]
        if getattr(self, "translation_invariant", False):
            checks += [
                check_invariant(p, state, self._grid(like))
                for p in pieces
                if not (p.is_derived or p.operator)
            ]
        return checks

    def _stamp(self, like: Any) -> str | None:
        """Read its code as it is now, and return the digest; or None if none of it is a user's."""
        if is_ours(type(self)):
            return None
        return stamp(type(self), digest_of(self, like, uses=SDE._written))

    def _written(self, y: Float[Array, " state"]) -> list[Any]:
        """The values of all that a user may have written of the equation."""
        system = cast_floats(self, y.dtype)
        state = system._split(y)
        t = y[0]
        values: list[Any] = [system._slot_value(slot, state, t) for slot in system._slots]
        if system._kind == "poisson":
            values.append(system._structure(state, state, t))
        if flows := getattr(system, "flows", None):
            dw = y[:1].repeat(count_channels(system._pieces(y)))
            values += [at_time(flow, (*state, dw), t) for flow in flows(t)]
        declared = ("grid_shape", "translation_invariant")
        return [values, [np.asarray(getattr(system, name, 0)) for name in declared]]

    def _slot_value(self, slot: Slot, state: Parts, t: Array) -> Any:
        definition = self._definition(slot)
        if definition == slot.plain:
            return as_matrix(at_time(getattr(self, slot.plain), state, t))
        return definition and self._total(slot, state, t)

    def _current(self) -> Self:
        """The model with anything that it precomputes brought up to date."""
        return self

    def _prepare(self, noise: Any, cases: Any) -> tuple[Self, Any, list[Check]]:
        """Once a solve, outside ``jit``: the model, the noise for its field, and checks."""
        return self, noise, []

    def _time_checks(self, start: Any, end: Any) -> list[Check]:
        """Whether its inputs, such as measured records, span these times."""
        return []

    def _refinement(self, noise: Any) -> int:
        """The factor by which its own steps refine a noise."""
        return 1

    def _default(self, noise: Any, save_every: int) -> Any:
        """The model for its own steps, their method and multiple of the noise's, and checks."""
        return None

    def _guard(self, noise: Any, step: int, cases: Collection[str]) -> Any:
        """Once a solve, outside ``jit``: the `Guard` that judges its runs; None if all are good."""
        return None

    def _guard_using(self, guard: Any, method: Any, observe: Any) -> Any:
        """That guard, for an integrator and an output. None stands for the model's own."""
        return guard

    def _is_statistical(self) -> bool:
        """Whether only its statistics are meant to be right, and not its paths."""
        return False

    def _on_fewer_channels(self, like: Array, channels: int) -> tuple[Self, int] | None:
        """A model whose runs have the same distribution, and the fewer channels that it takes."""
        return None

    def _require_differentiable(self, cases: Any) -> None:
        """A full model has every derivative."""

    def _require_observable(self, function: Any) -> None:
        """Refuse a function that is not meant for this model's state."""

    def _structure(self, state: Parts, gradient: Parts, t: Array) -> Parts:
        """The velocity that an energy with this gradient causes."""
        raise NotImplementedError

    def _sparsity(self, like: Float[Array, " state"]) -> Pattern | None:
        """Once a solve, outside ``jit``: the pattern for a sparse preconditioner."""
        return find_pattern(self, like)

    def _full(self) -> "SDE":
        """The system whose parameters this one has: itself, unless it is a reduced model."""
        return self

    def _energies(
        self, states: Float[Array, "*states state"], t: Numbers
    ) -> Float[Array, "*states"]:
        """H at states with any leading axes, against which the times broadcast."""
        times = as_real(t, "t").astype(states.dtype)
        try:
            times = jnp.broadcast_to(times, states.shape[:-1])
        except ValueError:
            raise ValueError(
                f"t has shape {times.shape}, but the states have the leading axes "
                f"{states.shape[:-1]}. Pass one time, or the `.ts` of their solution."
            ) from None

        def energies(system: Any, *args: Array) -> Array:
            return map_states(lambda y, t: at_time(system.hamiltonian, self._split(y), t), *args)

        return anywhere(energies, self, states, times)

    def _mass(self) -> Any:
        """The mass matrix, if the system is given one."""
        return None

    def _has_constant_structure(self, like: Float[Array, " state"]) -> bool:
        return True

    def _split(self, y: Float[Array, "... state"]) -> Parts:
        name = type(self).__name__
        size = y.shape[-1]
        expected = getattr(self, "state_size", None)
        if expected is not None and size != expected:
            raise ValueError(
                f"The state has length {size}, but this {name} needs {expected}. "
                + self._state_hint()
            )
        if size == 0 or size % self._parts:
            raise ValueError(
                f"The state has length {size}, which is {'odd' if size else 'empty'}. "
                + self._state_hint()
            )
        return halves(y) if self._parts == 2 else (y,)

    def _state_hint(self) -> str:
        return "Pass the state as the last axis."

    def _grid(self, like: Float[Array, " state"]) -> tuple[int, ...]:
        points = like.shape[-1] // self._parts
        grid = tuple(getattr(self, "grid_shape", (points,)))
        if math.prod(grid) != points:
            raise ValueError(
                f"The state has length {like.shape[-1]}, but grid_shape={grid} needs "
                f"{math.prod(grid) * self._parts}. Flatten each field into the state."
            )
        return grid

    def _definition(self, slot: Slot) -> str | None:
        """Which of a slot's two methods defines it: the most derived one."""
        for cls in type(self).__mro__:
            if "_slots" in vars(cls):  # one of our base classes
                continue
            names = [n for n in (slot.plain, slot.declared) if n in vars(cls)]
            if len(names) == 2:
                raise TypeError(
                    f"{cls.__name__} defines both `{slot.plain}` and "
                    f"`{slot.declared}`. The terms replace the plain method: keep one."
                )
            if names:
                return names[0]
        return None

    def _pieces(self, like: Float[Array, " state"]) -> list[Piece]:
        pieces = []
        for slot in self._slots:
            if self._definition(slot) == slot.plain:
                label = f"{type(self).__name__}.{slot.plain}"
                state = self._split(like)
                grid = self._grid(like)
                pieces.append(bind(getattr(self, slot.plain), slot, label, state, grid))
            else:
                pieces += self._declared_pieces(slot, like)
        return [piece for piece in pieces if piece.channels]

    def _declared_pieces(
        self, slot: Slot, like: Float[Array, " state"], t: Array | None = None
    ) -> list[Piece]:
        state = self._split(like)
        grid = self._grid(like)
        method = getattr(self, slot.declared)
        name = f"{type(self).__name__}.{slot.declared}()"
        if takes_time(method, 0) and t is None:  # the terms change, so their sum is read as code

            def total(*parts: Array, t: Array) -> Array:
                return self._total(slot, parts, t)

            function = (
                (lambda q, p, t: total(q, p, t=t))
                if len(state) == 2
                else (lambda y, t: total(y, t=t))
            )
            return [bind(function, slot, name, state, grid)]
        terms = method(t=t) if takes_time(method, 0) else method()
        terms = terms if isinstance(terms, list | tuple) else [terms]
        return [bind(t, slot, f"{name}[{i}]", state, grid) for i, t in enumerate(terms)]

    def _assemble(self, pieces: list[Piece], like: Float[Array, " state"]) -> AssembledField:
        return AssembledField(pieces, self._structure, len(self._split(like)))

    def _declared_field(self, like: Float[Array, " state"]) -> Field:
        """The field behind the default `drift` and `diffusion`.

        It leaves out a subclass's own versions of them, which may call ours.
        """
        if DRIFT not in self._slots:
            return self._field(like)
        pieces = [p for slot in self._slots for p in self._declared_pieces(slot, like)]
        return self._assemble(pieces, like)

    def _total(self, slot: Slot, parts: Sequence[Numbers], t: Numbers = 0.0) -> Array:
        """The sum of a slot's declared terms, with a last axis of channels if noisy."""
        state = tuple(as_real(part, "The state") for part in parts)
        now = _time(state[0], t)
        pieces = self._declared_pieces(slot, jnp.concatenate(state), now)
        shape = () if slot.role == "energy" else state[-1].shape
        shape += (count_channels(pieces),) if slot.noisy else ()
        total = jnp.zeros(shape, state[0].dtype)
        for piece in pieces:
            value = piece.value(state, now)
            if slot.noisy and piece.columns is None:
                value = value[..., None]
            total += piece.coefficient * value
        return total


def _time(like: Array, t: Numbers = 0.0) -> Array:
    return as_real(t, "t").astype(like.dtype)


def require_autonomous(system: SDE, like: Array, what: str, remedy: str) -> None:
    """Refuse a system that reads the time, for something that cannot."""
    if cast_floats(system, like.dtype)._field(like).reads_time(like):
        raise ValueError(f"{what} cannot follow a system that depends on time. {remedy}")


def _refuse_misspelling(cls: type, slot: Slot) -> None:
    """A method that is nearly an optional one would silently drop a term."""
    stem = slot.plain.removesuffix("s")
    near = {stem, f"{stem}s", f"{stem}_terms", f"{stem}s_terms", slot.declared.removesuffix("s")}
    for name in sorted(near - {slot.plain, slot.declared}):
        if inspect.isfunction(getattr(cls, name, None)):
            meant = slot.declared if "_term" in name else slot.plain
            raise TypeError(
                f"{cls.__name__} defines `{name}`, which would be ignored. Did you mean "
                f"`{meant}`? If not, give it another name."
            )


def require_system(model: object) -> None:
    """Refuse anything but a system where one is expected."""
    if isinstance(model, type) and issubclass(model, SDE):
        raise TypeError(f"{model.__name__} is a class. Pass an instance: {model.__name__}(...).")
    if not isinstance(model, SDE):
        raise TypeError(
            f"The model is a {type(model).__name__}. Pass an instance of a subclass "
            "of jaxrom.HamiltonianSystem or jaxrom.SDE. `fit` returns a pair: rom, report."
        )
