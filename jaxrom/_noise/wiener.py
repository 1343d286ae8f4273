"""Wiener paths on a uniform time grid."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, UInt32

from jaxrom._backend.compiled import compiled
from jaxrom._core.arrays import Numbers, as_real, is_traced, strongly_typed
from jaxrom._core.checks import count, require_concrete, require_memory
from jaxrom._core.modules import remembered, with_fields
from jaxrom._noise.normals import folded, key_words, start_key
from jaxrom._noise.sources import (
    Coarsened,
    Coloured,
    Generated,
    Offset,
    Refined,
    Source,
    StartDraws,
    Stored,
    Window,
)
from jaxrom._noise.spectra import design

# Steps and paths are counted in 32-bit integers, with room for padding.
_MAX_COUNT = 2**30
# Independent noises fold in numbers from here on, far from those that a user's code folds in.
_FIRST_FOLD = 0x6A780000
# The most increments of a noise that are kept for as long as it lives.
_REMEMBERED = 2**15


class Wiener(eqx.Module):
    """Paths of an m-dimensional Wiener process, and the time grid they live on.

    Nothing is stored: a solve generates the increments block by block. A path
    depends only on the key and its index, so more paths, steps or channels extend
    a noise without changing what it had. ``paths=None`` is path 0.

    Args:
        key: a JAX random key, or an integer seed.
        dt: the time step, positive.
        steps: the number of steps, at most 2³⁰.
        channels: the number m of independent components; 0 for a time grid alone.
        paths: the number of paths, or None for one path and no paths axis.
        t0: the time at the start. The paths do not depend on it.

    Raises:
        ValueError: if ``dt`` is not positive, ``t0`` is not finite, or a count is out of range.
        TypeError: if ``key`` is not one key or seed, or a count is no integer.

    Example:
        ```python
        import jaxrom

        noise = jaxrom.Wiener(0, dt=0.01, steps=100, channels=2, paths=8)
        assert noise.increments().shape == (8, 100, 2)
        ```
    """

    source: Source
    dt: Float[Array, ""]
    steps: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    paths: int | None = eqx.field(static=True)
    t0: Float[Array, ""]

    def __init__(
        self,
        key: ArrayLike | Source,
        dt: ArrayLike,
        steps: int,
        channels: int = 1,
        paths: int | None = None,
        t0: ArrayLike = 0.0,
    ) -> None:
        self.dt = _time_step(dt)
        with jax.ensure_compile_time_eval():  # so that the clock can be checked under jit too
            start = strongly_typed(as_real(t0, "t0"))
            self.t0 = start.astype(self.dt.dtype)
        if start.ndim or not (is_traced(start) or np.isfinite(start)):
            raise ValueError(f"t0={t0} is not a finite number. Pass the one time at the start.")
        self.steps = count(steps, "steps")
        self.channels = count(channels, "channels", minimum=0)
        self.paths = None if paths is None else count(paths, "paths")
        if max(self.steps, self.paths or 1) > _MAX_COUNT:
            raise ValueError(
                f"steps={steps}, paths={paths} is past the limit of {_MAX_COUNT:,} "
                "for each. Split the work into runs with different keys."
            )
        if not isinstance(key, Source):
            key = Generated(key_words(key), self.channels)
        self.source = key

    @classmethod
    def from_increments(cls, dw: Numbers, dt: ArrayLike, t0: ArrayLike = 0.0) -> "Wiener":
        """A noise with given increments, which can be differentiated.

        It has no key of its own, so its paths draw a random start as those of the seed 0 do.

        Args:
            dw: increments of shape ``(steps,)``, ``(steps, m)`` or
                ``(paths, steps, m)``.
            dt: the time step.
            t0: the time at the start.

        Raises:
            ValueError: if ``dw`` has another shape, or is not finite.
        """
        values = as_real(dw, "dw")
        if not 1 <= values.ndim <= 3:
            raise ValueError(
                f"dw has shape {values.shape}. Pass (steps,), (steps, channels) or "
                "(paths, steps, channels)."
            )
        if not is_traced(values) and not np.isfinite(values).all():
            raise ValueError("dw holds NaN or infinite values. Remove or replace them.")
        paths = len(values) if values.ndim == 3 else None
        values = values[:, None] if values.ndim == 1 else values
        values = values[None] if paths is None else values
        dt = _time_step(dt).astype(_step_dtype(values, dt))
        return cls(Stored(values), dt, *values.shape[1:], paths=paths, t0=t0)

    @classmethod
    def from_spectrum(
        cls,
        key: ArrayLike,
        density: Any,
        dt: ArrayLike,
        steps: int,
        channels: int = 1,
        paths: int | None = None,
        t0: ArrayLike = 0.0,
    ) -> "Wiener":
        """A noise whose increments are the integrals of a stationary Gaussian signal.

        So ``noise_forces`` is multiplied by a signal of variance ∫ density df. Channels are
        independent. Nothing is stored, and `refine` gives the same signal on a finer grid.
        It warns if over 1% of the power lies above the Nyquist frequency, 1/(2 dt).

        Args:
            key: as for `Wiener`, like all that follow ``density``.
            density: the one-sided spectral density, against the frequency in cycles for each
                unit of time. It is a function of an array, or a table: the pair
                ``(frequencies, densities)``, or rows of the two. As in a shaker test, a
                table is joined by straight lines on log–log axes, and is zero outside.
                A frequency that is listed twice is a step. `read_spectrum` reads one.
            dt: the time step.
            steps: the number of steps.
            channels: the number of signals.
            paths: the number of paths.
            t0: the time at the start.

        Raises:
            ValueError: if the density is negative, not finite or zero everywhere, or if a
                table's frequencies fall.
        """
        white = cls(key, dt, steps, channels, paths, t0)
        require_concrete((white.dt, density), "from_spectrum", "Only the key may be traced.")
        taps, *rate = design(density, float(white.dt))
        taps = jnp.asarray(taps, white.dt.dtype)
        source = Coloured(_own_key(white.source), taps, white.channels, *rate)
        return white._regridded(source, white.dt, white.steps)

    @property
    def rms(self) -> Float[Array, ""] | None:
        """The root mean square of a signal from `from_spectrum`; None for any other noise.

        It is that of the process, √∫ density df, and not of one path. Power above the Nyquist
        frequency counts as far as the steps fold it down.
        """
        colour = colour_of(self.source)
        # The filter is fed with samples of variance 1.
        return None if colour is None else jnp.linalg.norm(colour.taps, axis=-1)

    def increments(self) -> Float[Array, "*paths steps channels"]:
        """All increments: ``(steps, m)``, or ``(paths, steps, m)`` with paths.

        Raises:
            ValueError: if they would not fit in memory.
        """
        size = (self.paths or 1) * self.steps * self.channels * self.dt.dtype.itemsize
        remedy = "`solve` never stores them; to look at them, use fewer paths or steps."
        require_memory(size, "The increments", remedy)
        return _all_increments(self)

    def window(self, start: int, stop: int) -> "Wiener":
        """The same paths, on the steps from ``start`` up to ``stop`` only.

        Solving on one window, and from its last state on the next, equals one whole solve.

        Args:
            start: the number of steps that are skipped. The window's ``t0`` is the time after them.
            stop: the number of steps after which it ends.

        Raises:
            ValueError: unless 0 ≤ start < stop ≤ ``steps``.
        """
        start, stop = count(start, "start", minimum=0), count(stop, "stop", minimum=0)
        if not start < stop <= self.steps:
            raise ValueError(
                f"window({start}, {stop}) is no part of this noise. Pass numbers of steps, with "
                f"0 ≤ start < stop ≤ {self.steps}."
            )
        first = jnp.int32(start)
        if isinstance(self.source, Window):  # nested windows would each compile anew
            source = Window(self.source.source, self.source.first + first)
        else:
            source = Window(self.source, first)
        return Wiener(
            source, self.dt, stop - start, self.channels, self.paths, time_at(self, first)
        )

    def coarsen(self, factor: int) -> "Wiener":
        """The same paths on a grid whose step is ``factor`` times longer.

        Args:
            factor: the number of increments that add up to a new one.

        Raises:
            ValueError: if it does not divide ``steps``.
        """
        factor = count(factor, "factor")
        if self.steps % factor:
            raise ValueError(
                f"{self.steps} steps cannot be joined in groups of {factor}. "
                "Use a factor that divides the number of steps."
            )
        source = Coarsened(self.source, factor)
        if isinstance(self.source, Coloured):  # it integrates over a long step as cheaply
            source = dataclasses.replace(self.source, samples=self.source.samples * factor)
        return self._regridded(source, self.dt * factor, self.steps // factor)

    def refine(self, factor: int, key: ArrayLike | None = None) -> "Wiener":
        """The same paths on a grid ``factor`` times finer, by Brownian bridges.

        Refining a coarsened noise brings back the detail that it had.

        Args:
            factor: the number of pieces that each step is cut into.
            key: draws the new detail. It defaults to the noise's own key, and to
                a fixed one for a noise made from increments.
        """
        factor = count(factor, "factor")
        source = _refined(self.source, factor, key)
        return self._regridded(source, self.dt / factor, self.steps * factor)

    def __repr__(self) -> str:
        dt = "traced" if is_traced(self.dt) or self.dt.ndim else f"{float(self.dt):g}"
        late = "" if is_traced(self.t0) or self.t0.ndim or not self.t0 else f", t0={self.t0:g}"
        sizes = f"steps={self.steps}, channels={self.channels}, paths={self.paths}"
        rms = self.rms
        colour = "" if rms is None else ", coloured"
        if rms is not None and not is_traced(rms) and not rms.ndim:
            colour += f", rms={float(rms):.4g}"
        return f"Wiener(dt={dt}, {sizes}{late}{colour})"

    def _regridded(self, source: Source, dt: Array, steps: int) -> "Wiener":
        return Wiener(source, dt, steps, self.channels, self.paths, self.t0)


def _refined(source: Source, factor: int, key: ArrayLike | None) -> Source:
    if isinstance(source, Window):  # so that all windows of one noise agree on the detail
        return Window(_refined(source.source, factor, key), source.first * factor)
    if isinstance(source, Coarsened) and key is None and not source.factor % factor:
        return Coarsened(source.fine, source.factor // factor)
    if isinstance(source, Coloured):
        return dataclasses.replace(source, steps=source.steps * factor)
    if isinstance(source, Coarsened) and colour_of(source):
        return Coarsened(_refined(source.fine, factor, key), source.factor)
    return Refined(source, _own_key(source) if key is None else key_words(key), factor)


def colour_of(source: Source) -> Coloured | None:
    """The filtered noise that a source is made from, if it is not white."""
    leaves = jax.tree.leaves(source, is_leaf=lambda x: isinstance(x, Coloured))
    return next((x for x in leaves if isinstance(x, Coloured)), None)


def density_of(
    noise: Wiener, frequencies: Float[np.ndarray, " frequencies"]
) -> Float[np.ndarray, " frequencies"]:
    """The one-sided spectral density of the signal dW/dt."""
    source = noise.source
    dt = float(noise.dt)
    if colour_of(source) is None:
        return np.full(len(frequencies), 2.0)
    while not isinstance(source, Coloured):
        if isinstance(source, Coarsened):
            source, dt = source.fine, dt / source.factor
        else:
            assert isinstance(source, Window | Offset)
            source = source.source
    rate = source.samples / (source.steps * dt)
    # Padding the taps gives their response on a grid that is fine enough for straight lines.
    size = 16 * len(source.taps)
    gain = np.abs(np.fft.rfft(np.asarray(source.taps, float), size)) ** 2
    return np.interp(frequencies, np.fft.rfftfreq(size, 1 / rate), 2 * gain / rate, right=0)


def table_of(noise: Wiener) -> Float[np.ndarray, "*paths steps channels"]:
    """The increments. A search reads those of each of its runs many times."""
    is_small = (noise.paths or 1) * noise.steps * noise.channels <= _REMEMBERED
    return _small_table(noise, None) if is_small else _table(noise, None)


def _table(noise: Wiener, _: None) -> np.ndarray:
    # A selected path and a new one then share their compiled code.
    is_selected = isinstance(noise.source, Offset)
    source = noise.source if is_selected else Offset(noise.source, np.int32(0))  # type: ignore[arg-type]
    return np.asarray(with_fields(noise, source=source).increments())


_small_table = remembered(_table)


def time_at(noise: Wiener, steps: Array) -> Array:
    """The time after so many steps."""
    return noise.t0 + steps.astype(noise.dt.dtype) * noise.dt


def read_steps(
    noise: Wiener, path: ArrayLike, start: ArrayLike, length: int
) -> Float[Array, "length channels"]:
    """``length`` increments of one path from step ``start`` on: ``(length, m)``."""
    steps = jnp.arange(length, dtype=jnp.int32) + start
    return noise.source.read(jnp.asarray(path).astype(jnp.int32), steps, noise.dt)


def typical_increment(noise: Wiener, path: ArrayLike) -> Float[Array, ""]:
    """The size of ΔW on a path. Of a record, which may be a transient, it is the largest."""
    if not noise.source.is_endless:
        return jnp.abs(read_steps(noise, path, 0, noise.steps)).max(initial=0)
    rms = noise.rms
    return jnp.sqrt(noise.dt) if rms is None else noise.dt * rms.astype(noise.dt.dtype)


def select_paths(noise: Wiener, first: int, paths: int | None = None) -> Wiener:
    """The paths from number ``first`` on. A new ``first`` does not recompile."""
    source = Offset(noise.source, jnp.asarray(first, jnp.int32))
    return Wiener(source, noise.dt, noise.steps, noise.channels, paths, noise.t0)


def start_draws(noise: Wiener) -> StartDraws:
    """What each path draws a random start from.

    The keys depend only on the key and the number of the path, so a window, a finer grid and a
    selection of paths keep them. Recorded increments have no key, and take that of the seed 0.
    """
    source = noise.source
    firsts = []
    while inner := [x for x in vars(source).values() if isinstance(x, Source)]:
        if isinstance(source, Offset):
            firsts.append(source.first)
        [source] = inner
    key = _own_key(source)
    xp: Any = jnp if is_traced((key, firsts)) else np
    paths = xp.arange(noise.paths or 1, dtype=np.int32) + sum(map(xp.asarray, firsts))
    if isinstance(source, Stored) and source.starts is not None:
        return jax.tree.map(lambda x: jnp.asarray(x)[paths], source.starts)
    return StartDraws(jax.device_put(xp.stack(start_key(xp.asarray(key), paths), axis=-1)))


def independent(
    noise: Wiener, steps: int | None = None, paths: int | None = None, number: int = 0
) -> Wiener:
    """Other paths with the same step and spectrum, and others again for each ``number``."""
    key = folded(_own_key(noise.source), _FIRST_FOLD + number)
    if colour_of(noise.source):
        key = eqx.tree_at(lambda x: colour_of(x).key, noise.source, key)  # type: ignore[union-attr]
    else:
        key = Generated(key, noise.channels)
    return Wiener(key, noise.dt, steps or noise.steps, noise.channels, paths, noise.t0)


def redrawn(noise: Wiener, channels: int) -> Wiener:
    """Other paths of the same distribution on so many channels, drawn as cheaply as can be."""

    def rebuilt(source: Source) -> Source:
        if isinstance(source, Generated | Coloured):
            return dataclasses.replace(source, channels=channels)
        inner = {name: rebuilt(x) for name, x in vars(source).items() if isinstance(x, Source)}
        if isinstance(source, Coarsened) and colour_of(source) is None:
            return inner["fine"]  # a sum of white increments is one
        return dataclasses.replace(source, **inner)

    return Wiener(rebuilt(noise.source), noise.dt, noise.steps, channels, noise.paths, noise.t0)


def require_noise(noise: object) -> None:
    """Refuse anything but a `Wiener` where a noise is expected."""
    if not isinstance(noise, Wiener):
        raise TypeError(
            f"noise is a {type(noise).__name__}. Pass Wiener(key, dt, steps), or "
            "Wiener.from_increments(dw, dt)."
        )


@compiled
def _all_increments(noise: Wiener) -> Array:
    if noise.paths is None:
        return read_steps(noise, 0, 0, noise.steps)
    paths = jnp.arange(noise.paths)
    return jax.vmap(lambda path: read_steps(noise, path, 0, noise.steps))(paths)


def _time_step(dt: ArrayLike) -> Array:
    with jax.ensure_compile_time_eval():  # a fitted model reads it, under jit too
        step = strongly_typed(as_real(dt, "dt"))
    if step.ndim:
        raise ValueError(f"dt has shape {step.shape}. The grid is uniform: pass one step.")
    if not is_traced(step) and not 0 < float(step) < np.inf:
        raise ValueError(f"dt={dt} is not a positive, finite number. Use dt > 0.")
    return step


def _step_dtype(values: Array, dt: ArrayLike) -> DTypeLike:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(values, dt)


def _own_key(source: Source) -> UInt32[Array, "2"]:
    if isinstance(source, Coarsened):
        return _own_key(source.fine)
    if isinstance(source, Window):
        return _own_key(source.source)
    if isinstance(source, Generated | Refined | Coloured):
        return source.key
    return jnp.zeros(2, jnp.uint32)
