"""Terms bound to their place in an equation: what the numerics work with."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrom._backend.reach import is_ours
from jaxrom._core.arrays import Parts, as_real
from jaxrom._systems.operators import Operator, as_matrix, find_operator
from jaxrom._systems.terms import Kinetic, Linear, Local, Potential, Quadratic, Term
from jaxrom._tracing.dependence import is_affine

# --- The sites of a local term, and the grid values that each of them reads.


@dataclass(frozen=True)
class Sites:
    """A box of sites on a grid, with the stencil that they share.

    Attributes:
        grid: the shape of the grid.
        offsets: those of the stencil, each with one entry for each axis.
        periodic: whether a stencil wraps around. If not, it reads zeros past the ends.
        origin: the place of the first site, which may lie outside the grid.
        shape: that of the box.
    """

    grid: tuple[int, ...]
    offsets: tuple[tuple[int, ...], ...]
    periodic: bool
    origin: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, term: Local, grid: tuple[int, ...], is_energy: bool) -> "Sites":
        """The sites of a term. A fixed boundary adds those whose stencil only touches the grid."""
        allowed = ("periodic", "fixed", "free") if is_energy else ("periodic", "fixed")
        if term.boundary not in allowed:
            raise ValueError(
                f"Local(boundary={term.boundary!r}) is not possible here. Use one of {allowed}."
            )
        stencil = [[0] * len(grid)] if term.stencil is None else term.stencil
        offsets = np.asarray(stencil)
        offsets = offsets[:, None] if offsets.ndim == 1 else offsets
        if offsets.dtype.kind != "i" or offsets.shape[1:] != (len(grid),):
            raise ValueError(
                f"stencil={term.stencil!r} does not suit a grid of shape {grid}. Give "
                f"a sequence of offsets, each of {len(grid)} integer(s), and set the "
                "system's `grid_shape` if the grid has several dimensions."
            )
        low, high = offsets.min(axis=0), offsets.max(axis=0)
        origin = np.zeros(len(grid), int)
        shape = np.array(grid)
        if is_energy and term.boundary == "fixed":
            origin = -high
            shape = shape + high - low
        elif term.boundary == "free":
            origin = -low
            shape = shape - high + low
        return cls(
            grid,
            tuple(map(tuple, offsets.tolist())),
            term.boundary == "periodic",
            tuple(origin.tolist()),
            tuple(shape.tolist()),
        )

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def neighbours(self, values: Any, xp: Any = jnp) -> list[Any]:
        """For each offset, the value that each site reads from a flat field."""
        field = values.reshape(self.grid)
        if self.periodic:
            axes = tuple(range(len(self.grid)))
            return [
                (xp.roll(field, [-o for o in offset], axes) if any(offset) else field).ravel()
                for offset in self.offsets
            ]
        corners = np.add(self.offsets, self.origin)
        before = np.maximum(-corners.min(axis=0), 0)
        after = np.maximum(corners.max(axis=0) + self.shape - self.grid, 0)
        padded = xp.pad(field, np.c_[before, after].tolist())
        corners = corners + before
        return [
            padded[tuple(map(slice, corner, corner + self.shape))].ravel() for corner in corners
        ]

    def indices(self) -> Int[np.ndarray, "offsets sites"]:
        """Which entry each site reads; −1 is beyond the ends."""
        labels = np.arange(1, math.prod(self.grid) + 1)
        return np.stack(self.neighbours(labels, np)) - 1


# --- Terms bound to their place in an equation: what the numerics work with.


class Slot(NamedTuple):
    """One of the functions that define a system, under both of its method names.

    An energy acts through its gradient. A vector is added to the last part of the
    state, which is p for a Hamiltonian system and all of y otherwise.
    """

    plain: str
    declared: str
    role: Literal["energy", "vector"]
    noisy: bool


@dataclass(frozen=True, eq=False)
class Piece:
    """One term of one slot, for a state of a known size.

    Attributes:
        slot: the function of the system that it is a term of.
        label: its name in messages.
        function: the user's code.
        coefficient: its factor: a scalar or, in the noise, one for each channel.
        is_affine: whether it is declared `Quadratic` or `Linear`.
    """

    slot: Slot
    label: str
    function: Callable[..., Any]
    coefficient: Array
    is_affine: bool
    # How many channels the function itself returns; None without a channel axis.
    columns: int | None = None
    # Whether it follows from other terms, and so declares nothing to be checked.
    is_derived: bool = False
    # Whether the function ends with an argument `t`.
    is_timed: bool = False
    # For noise that is an operator, functions of the state and then the time.
    operator: Operator | None = None
    # The rest describes a local term.
    sites: Sites | None = None
    has_stencil: bool = False
    data: tuple[Array, ...] = ()

    @property
    def is_energy(self) -> bool:
        return self.slot.role == "energy"

    @property
    def channels(self) -> int:
        if self.columns is not None:
            return self.columns
        return self.coefficient.size

    @property
    def even_weight(self) -> Array:
        """The weight that adds up all columns."""
        return jnp.ones(() if self.columns is None else self.columns, self.coefficient.dtype)

    @property
    def unit_weights(self) -> Array:
        """The weights that pick out each column of the value in turn, as rows."""
        dtype = self.coefficient.dtype
        return jnp.ones(1, dtype) if self.columns is None else jnp.eye(self.columns, dtype=dtype)

    def call(self, args: Sequence[Any], t: Array | None) -> Array:
        """The function itself. No time means 0."""
        return as_matrix(self.written(*args, self._time(t)))

    @jax.default_matmul_precision("highest")
    def written(self, *args: Any) -> Any:
        """What the user's code returns. The last argument is the time."""
        return self.function(*args[:-1], t=args[-1]) if self.is_timed else self.function(*args[:-1])

    def _time(self, t: Array | None) -> Array:
        return jnp.zeros((), self.coefficient.dtype) if t is None else t

    def site_values(
        self, inputs: Sequence[Sequence[Array]], data: Parts, t: Array | None = None
    ) -> Array:
        """A local term at some sites, given ``inputs[part][offset]`` at each."""
        state = [tuple(part) if self.has_stencil else part[0] for part in inputs]
        axes = (0,) * len(state) + (-1,) * len(data)
        return jax.vmap(lambda *a: self.call(a, t), axes)(*state, *data)

    def value(self, parts: Parts, t: Array | None = None) -> Array:
        """The term without its coefficient."""
        if self.sites is None:
            return self.call(parts, t)
        inputs = [self.sites.neighbours(part) for part in parts]
        values = self.site_values(inputs, self.data, t)
        return values.sum(axis=0) if self.is_energy else values

    def weight(self, dt: Float[Array, ""], dw: Float[Array, " channels"]) -> Array:
        """What multiplies the value over one step: a scalar, or one for each column."""
        weight = self.coefficient * (dw if self.slot.noisy else dt)
        return weight.sum() if self.columns is None else weight

    def combine(self, value: Array, weight: Array) -> Array:
        """Weight a value, and add up its channels."""
        weight = jnp.broadcast_to(weight, value.shape)
        return value * weight if self.columns is None else (value * weight).sum(axis=-1)

    def weighted(self, parts: Parts, weight: Array, t: Array | None = None) -> Array:
        """The term times its weights, with its channels added up."""
        dtype = parts[0].dtype
        if self.operator is None:
            return self.combine(self.value(parts, t).astype(dtype), weight)
        return self.operator.product(weight, *parts, self._time(t)).astype(dtype)

    def source(self, parts: Parts, weight: Array, t: Array | None = None) -> Parts:
        """The weighted term's gradient, or its vector, laid out like the state."""
        if self.is_energy:
            return jax.grad(self.weighted)(parts, weight, t)
        return (*map(jnp.zeros_like, parts[:-1]), self.weighted(parts, weight, t))


def has_affine_source(piece: Piece, like: Parts) -> bool:
    """Whether a term's gradient, or its vector, is affine: as declared, or as its code shows."""
    return piece.is_affine or is_affine(lambda x: piece.source(x, piece.unit_weights[0]), like)


def bind(term: Term, slot: Slot, label: str, like: Parts, grid: tuple[int, ...]) -> Piece:
    """Check a term against its slot and the state ``like``, and make its piece."""
    is_energy = slot.role == "energy"
    kinds: tuple[type, ...] = (Quadratic, Local) if is_energy else (Linear, Local)
    if is_energy and len(like) == 2:
        kinds += (Kinetic, Potential)
    if callable(term):
        piece = Piece(slot, label, term, jnp.ones((), like[0].dtype), is_affine=False)
        piece = replace(piece, is_timed=takes_time(term, len(like)))
    elif isinstance(term, kinds):
        piece = _declared(term, slot, label, like, grid)
    else:
        names = ", ".join(kind.__name__ for kind in kinds)
        raise TypeError(
            f"{label} is a {type(term).__name__}, which has no meaning there. "
            f"Use {names} or a function of the state."
        )
    piece = replace(piece, columns=_columns(piece, like))
    if is_energy or piece.columns is None or not callable(term):
        return piece
    return replace(piece, operator=find_operator(piece.written, *like, piece.coefficient))


def _declared(term: Any, slot: Slot, label: str, like: Parts, grid: Any) -> Piece:
    dtype = like[0].dtype
    if not callable(term.function):
        raise TypeError(f"{label} has no function. Write {type(term).__name__}(function, factor).")
    coefficient = as_real(term.coefficient, f"The coefficient of {label}").astype(dtype)
    if coefficient.ndim > slot.noisy:
        raise ValueError(
            f"The coefficient of {label} has shape {coefficient.shape}, but must be a "
            "scalar or, in the noise, one value a channel. Values that vary in space "
            "go inside the function, or in Local's `data`."
        )
    piece = Piece(slot, label, term.function, coefficient, isinstance(term, Quadratic | Linear))
    if isinstance(term, Kinetic | Potential):
        part = int(isinstance(term, Kinetic))
        return replace(
            piece,
            function=lambda *state, **time: term.function(state[part], **time),
            is_timed=takes_time(term.function, 1),
        )
    if not isinstance(term, Local):
        return replace(piece, is_timed=takes_time(term.function, len(like)))
    sites = Sites.of(term, grid, piece.is_energy)
    arrays = term.data if isinstance(term.data, tuple) else (term.data,)
    data = tuple(as_real(a, f"The data of {label}").astype(dtype) for a in arrays)
    for array in data:
        if array.shape[-1:] != (sites.count,):
            raise ValueError(
                f"The data of {label} has shape {array.shape}, but its last axis must "
                f"run over the term's {sites.count} sites. Check the data, and the "
                "length of the state."
            )
    piece = replace(piece, is_timed=takes_time(term.function, len(like) + len(data)))
    return replace(piece, sites=sites, has_stencil=term.stencil is not None, data=data)


def _traced_value(piece: Piece, like: Parts) -> jax.ShapeDtypeStruct:
    """The shape of a term's value. Code that fails, or is complex, is refused with a remedy."""
    size = sum(part.size for part in like)
    try:
        value = jax.eval_shape(piece.value, like)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{piece.label} passes the state to NumPy, which cannot be differentiated. Use "
            "jax.numpy instead, and keep a SciPy matrix in a field of the system."
        ) from error
    except jax.errors.JAXTypeError:
        raise  # JAX explains other misuses of tracers better than we could
    except (TypeError, ValueError, IndexError) as error:
        remedy = "Check the length of the state"
        if piece.has_stencil:
            remedy = "With a stencil, each is a tuple with one number for each offset"
        elif piece.sites is not None:
            remedy = "Each is one site's number: for its neighbours, pass `stencil=`"
        raise ValueError(
            f"{piece.label} failed on a state of length {size}. It is called with "
            f"{'(q, p)' if len(like) == 2 else 'y'}. {remedy}. It raised: {error}"
        ) from error
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        remedy = "If its imaginary part is zero, as that of conj(ψ)·ψ is, take its `.real`."
        if not piece.is_energy:
            remedy = (
                "States are real: hold a complex z as concatenate([z.real, z.imag]), and return "
                "the real and imaginary parts of the result joined in the same way."
            )
        raise TypeError(f"{piece.label} is complex, but must be real. {remedy}")
    return value


def _columns(piece: Piece, like: Parts) -> int | None:
    """The length of the value's channel axis, once its shape has been checked."""
    size = sum(part.size for part in like)
    value = _traced_value(piece, like)
    expected = () if piece.is_energy else like[-1].shape
    extra = value.shape[len(expected) :]
    fits = value.shape[: len(expected)] == expected and len(extra) <= piece.slot.noisy
    if not fits:
        wanted = "a scalar" if piece.is_energy else f"shape {expected}"
        wanted += ", or that with a last axis of channels" if piece.slot.noisy else ""
        remedy = "Check the length of the state"
        if piece.sites is not None:
            remedy = "Write it for one site, and pass per-site arrays as `data`"
        elif piece.is_energy:
            remedy = "Sum over the components with jnp.sum"
        raise ValueError(
            f"{piece.label} gave shape {value.shape} on a state of length {size}, "
            f"but must give {wanted}. {remedy}."
        )
    if extra and piece.coefficient.size not in (1, math.prod(extra)):
        raise ValueError(
            f"{piece.label} has {extra[0]} channels, but its coefficient has "
            f"{piece.coefficient.size}. Give one coefficient, or one a channel."
        )
    return extra[0] if extra else None


def takes_time(function: Callable[..., Any], before: int) -> bool:
    """Whether a function has one argument more than the usual ones, and that is named ``t``.

    A default marks a captured value, as in ``lambda q, p, t=t``, except in a method.
    """
    try:
        listed = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a built-in
        return False
    if len(listed) != before + 1 or listed[-1].name != "t":
        return False
    return listed[-1].default is inspect.Parameter.empty or hasattr(function, "__self__")


@jax.default_matmul_precision("highest")
def at_time(method: Callable[..., Any], args: Sequence[Any], t: Any) -> Any:
    """Call an equation method, with the time if it takes that, as those of our base classes do."""
    is_open = is_ours(method) and "kwargs" in inspect.signature(method).parameters
    return method(*args, t=t) if is_open or takes_time(method, len(args)) else method(*args)


def count_channels(pieces: Sequence[Piece]) -> int:
    """The number of noise channels, on which all noisy pieces must agree."""
    counts = {piece.label: piece.channels for piece in pieces if piece.slot.noisy}
    if len(set(counts.values())) > 1:
        listed = "; ".join(f"{label} has {n}" for label, n in counts.items())
        raise ValueError(
            f"The noise terms disagree on the number of channels: {listed}. "
            "Give each one value a channel, with zeros where it does not act."
        )
    return next(iter(counts.values()), 0)
