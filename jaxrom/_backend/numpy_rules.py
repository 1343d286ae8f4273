"""What JAX's common primitives compute, in NumPy. The caller casts each result to its type."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

Rule = Callable[..., Any]


def _plain(function: Rule) -> Rule:
    """For a primitive whose parameters change only its accuracy or its placement."""
    return lambda *args, **_: function(*args)


def _reduction(function: Rule) -> Rule:
    return lambda x, *, axes, **_: function(x, axis=tuple(axes))


def _extreme(function: Any, sign: int) -> Rule:
    """The maximum or the minimum, which JAX also defines for no entries."""

    def rule(x: np.ndarray, *, axes: Sequence[int], **_: Any) -> np.ndarray:
        least = {"initial": -sign * np.inf} if x.dtype.kind == "f" else {}
        return function(x, axis=tuple(axes), **least)

    return rule


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Integers are rounded towards zero."""
    return (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else a / b


def _shift_right_logical(x: np.ndarray, bits: np.ndarray) -> np.ndarray:
    unsigned = np.dtype(f"u{x.dtype.itemsize}")
    return x.astype(unsigned) >> bits.astype(unsigned)


def _convert(x: np.ndarray, *, new_dtype: Any, **_: Any) -> np.ndarray:
    return x if np.dtype(new_dtype).kind in "cb" else np.real(x)


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _broadcast(
    x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(*, shape: Sequence[int], dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _reshape(x: np.ndarray, *, new_sizes: Sequence[int], dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(x: np.ndarray, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """A window that would stick out of an array is moved inside it."""
    edges = zip(starts, sizes, x.shape, strict=True)
    firsts = [min(max(int(start), 0), length - size) for start, size, length in edges]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_slice(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = x.copy()
    result[_window(x, starts, update.shape)] = update
    return result


def _pad(x: np.ndarray, value: np.ndarray, *, padding_config: Any) -> np.ndarray:
    """Each axis is padded before, after and between its entries. A negative width cuts."""
    for axis, (before, after, between) in enumerate(padding_config):
        count = x.shape[axis]
        length = before + after + count + between * max(count - 1, 0)
        places = before + (between + 1) * np.arange(count)
        is_kept = (places >= 0) & (places < length)
        rows = np.moveaxis(x, axis, 0)
        padded = np.full((length, *rows.shape[1:]), value)
        padded[places[is_kept]] = rows[is_kept]
        x = np.moveaxis(padded, 0, axis)
    return x


def _dot(a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    """One stacked matrix product: (batch, free, summed) times (batch, summed, free)."""
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers

    def grouped(x: np.ndarray, batch: Any, summed: Any) -> tuple[np.ndarray, list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        sizes = [int(np.prod([x.shape[i] for i in axes])) for axes in (batch, free, summed)]
        return x.transpose([*batch, *free, *summed]).reshape(sizes), [x.shape[i] for i in free]

    left, left_shape = grouped(a, a_batch, a_summed)
    right, right_shape = grouped(b, b_batch, b_summed)
    shape = [*(a.shape[axis] for axis in a_batch), *left_shape, *right_shape]
    return (left @ right.swapaxes(1, 2)).reshape(shape)


def _places(
    shape: Sequence[int], indices: np.ndarray, numbers: Sequence[Any], sizes: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a gather: its flat place in the operand, and whether it lay within.

    ``numbers`` are the dimension numbers, which a scatter lists in the same order.
    """
    window_axes, collapsed, indexed, batched, batches = numbers
    batch_shape = indices.shape[:-1]
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    corners = np.zeros(batch_shape, int)
    is_inside = np.ones(batch_shape, bool)
    for column, axis in enumerate(indexed):
        start = indices[..., column].astype(int)
        moved = np.clip(start, 0, shape[axis] - sizes[axis])
        corners = corners + strides[axis] * moved
        is_inside = is_inside & (moved == start)
    for axis, batch in zip(batched, batches, strict=True):
        corners = corners + strides[axis] * _iota(shape=batch_shape, dimension=batch)
    kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]
    offsets = [strides[axis] * np.arange(sizes[axis]) for axis in kept]
    places = functools.reduce(np.add.outer, offsets, corners)
    is_inside = np.broadcast_to(is_inside.reshape(batch_shape + (1,) * len(kept)), places.shape)
    last = range(len(batch_shape), places.ndim)
    return np.moveaxis(places, last, window_axes), np.moveaxis(is_inside, last, window_axes)


def _gather(x: np.ndarray, indices: np.ndarray, **params: Any) -> np.ndarray:
    numbers = params["dimension_numbers"]
    places, is_inside = _places(x.shape, indices, numbers, params["slice_sizes"])
    values = x.ravel()[places]
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return values
    return np.where(is_inside, values, np.asarray(params["fill_value"], x.dtype))


def _scatter(
    write: Rule, x: np.ndarray, indices: np.ndarray, updates: np.ndarray, **params: Any
) -> np.ndarray:
    numbers = params["dimension_numbers"]
    widths = (updates.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else next(widths) for axis in range(x.ndim)]
    places, is_inside = _places(x.shape, indices, numbers, sizes)
    is_kept = is_inside | (params["mode"] == lax.GatherScatterMode.CLIP)
    result = x.flatten()
    write(result, places[is_kept], updates[is_kept])
    return result.reshape(x.shape)


def _round(x: np.ndarray, *, rounding_method: Any) -> np.ndarray:
    is_to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return np.rint(x) if is_to_even else np.trunc(x + np.copysign(0.5, x))


def _fft(x: np.ndarray, *, fft_type: Any, fft_lengths: Sequence[int]) -> np.ndarray:
    transform = getattr(np.fft, f"{fft_type.name.lower()}n")
    return transform(x, fft_lengths, range(-len(fft_lengths), 0))


def _cumsum(x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    return np.flip(np.flip(x, axis).cumsum(axis), axis) if reverse else x.cumsum(axis)


def _sort(*operands: np.ndarray, dimension: int, num_keys: int, **_: Any) -> list[np.ndarray]:
    order = np.lexsort(operands[:num_keys][::-1], axis=dimension)
    return [np.take_along_axis(x, order, dimension) for x in operands]


# --- Factorisations, by the LAPACK routines that JAX calls on a CPU. None raises on a NaN.


def _lu(a: np.ndarray, **_: Any) -> tuple[np.ndarray, ...]:
    from scipy.linalg import get_lapack_funcs  # slow to import

    def one(a: np.ndarray) -> tuple[np.ndarray, ...]:
        factors, pivots, _ = get_lapack_funcs(["getrf"], [a])[0](a)
        order = np.arange(len(a))
        for row, pivot in enumerate(pivots):
            order[[row, pivot]] = order[[pivot, row]]
        return factors, pivots, order

    return np.vectorize(one, signature="(m,n)->(m,n),(k),(m)")(a)


def _triangular_solve(a: np.ndarray, b: np.ndarray, **params: Any) -> np.ndarray:
    from scipy.linalg import get_blas_funcs

    solve = functools.partial(
        get_blas_funcs(["trsm"], [a, b])[0],
        1,
        side=not params["left_side"],
        lower=params["lower"],
        trans_a=params["transpose_a"],
        diag=params["unit_diagonal"],
    )
    a = a.conj() if params["conjugate_a"] else a
    return np.vectorize(solve, signature="(k,k),(m,n)->(m,n)")(a, b)


def _svd(a: np.ndarray, *, full_matrices: bool, compute_uv: bool, **_: Any) -> list[np.ndarray]:
    is_finite = np.asarray(np.isfinite(a).all(axis=(-2, -1), keepdims=True))
    u, values, v = np.linalg.svd(np.where(is_finite, a, 0), full_matrices)
    values = np.where(is_finite[..., 0], values, np.nan)
    return [values, *(np.where(is_finite, x, np.nan) for x in (u, v) if compute_uv)]


def _qr(a: np.ndarray, *, full_matrices: bool, pivoting: bool, **_: Any) -> Sequence[np.ndarray]:
    from scipy.linalg import qr

    mode = "full" if full_matrices else "economic"
    one = functools.partial(qr, mode=mode, pivoting=pivoting, check_finite=False)
    return np.vectorize(one, signature="(m,n)->(m,k),(k,n)" + ",(n)" * pivoting)(a)


FACTORISATIONS: dict[str, Rule] = {
    "lu": _lu,
    "qr": _qr,
    "svd": _svd,
    "triangular_solve": _triangular_solve,
}

# --- The table of all rules.

_SAME_NAME = "abs add cbrt ceil conj cos cosh exp expm1 floor imag log log1p real sign sin sinh"
_SAME_NAME += " sqrt square tan tanh"
_ELEMENTWISE: dict[str, Rule] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **dict.fromkeys(("copy", "stop_gradient", "stage", "sharding_constraint"), np.asarray),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "pow": np.power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "atan2": np.arctan2,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "is_finite": np.isfinite,
    "complex": lambda real, imaginary: real + 1j * imaginary,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "shift_right_logical": _shift_right_logical,
    "select_n": _select,
}

RULES: dict[str, Rule] = {
    **{name: _plain(function) for name, function in _ELEMENTWISE.items()},
    "integer_pow": lambda x, *, y: x**y,
    "round": _round,
    "convert_element_type": _convert,
    "bitcast_convert_type": lambda x, *, new_dtype: x.copy().view(new_dtype),
    "optimization_barrier": lambda *args: args,
    "device_put": lambda *args, **_: args,
    "reduce_sum": _reduction(np.sum),
    "reduce_prod": _reduction(np.prod),
    "reduce_and": _reduction(np.bitwise_and.reduce),
    "reduce_or": _reduction(np.bitwise_or.reduce),
    "reduce_max": _extreme(np.max, 1),
    "reduce_min": _extreme(np.min, -1),
    "argmax": lambda x, *, axes, **_: np.argmax(x, axes[0]),
    "argmin": lambda x, *, axes, **_: np.argmin(x, axes[0]),
    "cumsum": _cumsum,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": _reshape,
    "squeeze": lambda x, *, dimensions: np.squeeze(x, tuple(dimensions)),
    "transpose": lambda x, *, permutation: np.transpose(x, permutation),
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
    "concatenate": lambda *args, dimension: np.concatenate(args, dimension),
    "stack": lambda *args, axis: np.stack(args, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "slice": _slice,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "dot_general": _dot,
    "gather": _gather,
    "scatter": functools.partial(_scatter, np.put),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "fft": _fft,
    "sort": _sort,
    **FACTORISATIONS,
}
