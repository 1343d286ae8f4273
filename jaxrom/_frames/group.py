"""The symmetries that a frame follows: shifts of a periodic grid, and turns of a field's phase."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxrom._backend.cpu import unfused
from jaxrom._core.arrays import Parts, halves, matmul
from jaxrom._systems import circulant
from jaxrom._systems.form import Equation

# --- Shifts of a periodic grid, and the momenta that generate them.


def wavenumbers(grid: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, radians per period, shaped to broadcast over the grid.

    The Nyquist mode counts as zero: no real, orthogonal shift can move it.
    """
    axes = [2 * np.pi * np.fft.fftfreq(n, 1 / n) * (2 * np.arange(n) != n) for n in grid]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def translate(
    states: Float[Array, "*batch state"], shifts: Float[Array, "*batch axes"], grid: tuple[int, ...]
) -> Float[Array, "*batch state"]:
    """Move states forward by ``shifts`` periods."""
    return Group(grid, None).act(states, shifts)


def shift_spectrum(spectrum: Array, shifts: Array, grid: tuple[int, ...]) -> Array:
    """y(x − s) has the spectrum exp(−iks) ŷ(k), whole or half. Its last axes are the grid's."""
    for axis, n in enumerate(grid):
        factors = _waves(shifts[..., axis] % 1, n)[..., : spectrum.shape[axis - len(grid)]]
        others = [other - len(grid) for other in range(len(grid)) if other != axis]
        spectrum *= jnp.expand_dims(factors, others).astype(spectrum.dtype)
    return spectrum


def phasors(angles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(i angles), computed once however often each is read."""
    return unfused(lambda x: lax.complex(jnp.cos(x), jnp.sin(x)), angles)


def _waves(shift: Float[Array, "*batch"], n: int) -> Complex[Array, "*batch n"]:
    """exp(−2πi k shift) on a new last axis, for the k of an FFT of length n.

    Sines would cost more than the FFT. With k = aw + b, only 2√n of them are needed.
    """
    width = math.isqrt(n) + 1

    def powers(exponents: np.ndarray) -> Array:
        exponents = exponents.astype(shift.dtype).reshape((1,) * shift.ndim + (-1,))
        angle = -2 * math.pi * shift[..., None] * exponents
        return phasors(angle)

    coarse = powers(np.arange(n // 2 // width + 1) * width)
    fine = powers(np.arange(width))
    rising = lax.collapse(coarse[..., None] * fine[..., None, :], -2)[..., : (n + 1) // 2]
    nyquist = jnp.ones((*shift.shape, 1 - n % 2), rising.dtype)
    return jnp.concatenate([rising, nyquist, rising[..., :0:-1].conj()], axis=-1)


def momenta(equation: Equation, state: Parts) -> Float[Array, " axes"]:
    """For each axis, the quadratic P whose flow is y ↦ y(x − t).

    That flow is ẏ = −∂ₓy. For a canonical state it comes from P = Σ q ∂ₓp. For a Poisson operator B
    it comes from P = −½ Σ y B⁻¹∂ₓy, with the inverse taken on the waves that B does not annul.
    """
    grid = equation.period
    assert grid is not None

    def multiply(symbol: Any, field: Array) -> Array:
        spectrum = jnp.fft.fftn(field.reshape(grid))
        return jnp.fft.ifftn(jnp.asarray(symbol, spectrum.dtype) * spectrum).real.ravel()

    if len(state) == 2:
        q, p = state
        return jnp.stack([jnp.sum(q * multiply(1j * k, p)) for k in wavenumbers(grid)])
    [y] = state
    like = (equation.like,)
    t = equation.never.t
    [[b]] = circulant.symbol(lambda v: equation.structure(like, v, t), like, grid)
    acts = jnp.abs(b) > circulant.ROUND_OFF * jnp.finfo(y.dtype).eps * jnp.abs(b).max()
    inverse = jnp.where(acts, -1j / jnp.where(acts, b, 1), 0)
    symbols = [inverse * k.astype(b.dtype) for k in wavenumbers(grid)]
    return jnp.stack([jnp.sum(y * multiply(symbol, y)) / 2 for symbol in symbols])


def wrapped(data: Float[Array, "*rows sites"], grid: tuple[int, ...]) -> Array:
    """Per-site data ``(..., sites)`` as `interpolate` reads them: ``(*(grid + 3), ...)``.

    The four neighbours of any place then lie side by side, and take one read.
    """
    table = jnp.moveaxis(data, -1, 0).reshape(*grid, *data.shape[:-1])
    return jnp.pad(table, [(1, 2)] * len(grid) + [(0, 0)] * (data.ndim - 1), mode="wrap")


def interpolate(
    table: Array, points: Int[Array, " points"], shift: Sequence[Array], grid: tuple[int, ...]
) -> Float[Array, "*rows points"]:
    """The `wrapped` data at ``points``, moved by ``shift`` periods along each axis.

    Catmull-Rom cubics keep the result differentiable in the shift.
    """
    corners = []
    weights = []
    for s, at, n in zip(shift, jnp.unravel_index(points, grid), grid, strict=True):
        whole = jnp.floor(s * n)
        t = s * n - whole
        weights.append(
            [
                t * (t * (2 - t) - 1) / 2,
                (t * t * (3 * t - 5) + 2) / 2,
                t * (t * (4 - 3 * t) + 1) / 2,
                t * t * (t - 1) / 2,
            ]
        )
        place = at + (whole - n * jnp.floor(whole / n)).astype(points.dtype)
        corners.append(jnp.where(place < n, place, place - n))
    axes = tuple(range(len(grid)))
    layout = lax.GatherDimensionNumbers(tuple(range(1, 1 + table.ndim)), (), axes)
    sizes = (4,) * len(grid) + table.shape[len(grid) :]
    blocks = lax.gather(table, jnp.stack(corners, axis=-1), layout, sizes, mode="clip")
    values = jnp.moveaxis(blocks, 0, -1)
    for taps in weights:
        terms = [jnp.broadcast_to(w, x.shape) * x for w, x in zip(taps, values, strict=True)]
        values = jnp.asarray(sum(terms))
    return values


# --- The symmetries that a frame follows: shifts of a periodic grid, and turns of a field's phase.


class Group(NamedTuple):
    """Commuting maps g(s) of the state. Each entry of s is in periods, and the phase is last.

    Attributes:
        grid: the shape of the grid that is shifted, or () if none is.
        unit: the σ for which ψ = q/σ + iσp is the field that turns, or None if none does.
    """

    grid: tuple[int, ...]
    unit: float | None

    @property
    def axes(self) -> int:
        return len(self.grid) + (self.unit is not None)

    def act(
        self, states: Float[Array, "*batch state"], s: Float[Array, "*batch axes"]
    ) -> Float[Array, "*batch state"]:
        """Shift states forward, and turn their phase."""
        return self.placed(self.spectrum(states), s)

    def spectrum(self, states: Float[Array, "*batch state"]) -> Complex[Array, "..."]:
        """The Fourier coefficients of each field, ``(*batch, fields, *grid)``: a linear map."""
        if self.unit is None:
            return jnp.fft.rfftn(self._as_fields(states), axes=self._last_axes)
        # One complex transform carries both q and p.
        q, p = halves(states)
        psi = lax.complex(q / self.unit, p * self.unit)
        return jnp.fft.fftn(self._as_fields(psi), axes=self._last_axes) if self.grid else psi

    def placed(
        self, spectrum: Complex[Array, "..."], s: Float[Array, "*batch axes"]
    ) -> Float[Array, "*batch state"]:
        """g(s) of the states that have some `spectrum`."""
        axes = self._last_axes
        batch = spectrum.ndim - len(axes) - 1
        if self.unit is None:
            spectrum = shift_spectrum(spectrum, s[..., None, :], self.grid)
            return lax.collapse(jnp.fft.irfftn(spectrum, self.grid, axes), batch)
        psi = lax.collapse(spectrum, batch) * phasors(2 * math.pi * (s[..., -1:] % 1))
        if self.grid:
            moved = shift_spectrum(psi.reshape(*psi.shape[:-1], *self.grid), s, self.grid)
            psi = lax.collapse(jnp.fft.ifftn(moved, axes=axes), batch)
        return jnp.concatenate([psi.real * self.unit, psi.imag / self.unit], axis=-1)

    def _as_fields(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], x.shape[-1] // math.prod(self.grid), *self.grid)

    @property
    def _last_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.grid), 0))

    def momenta(self, equation: Equation, state: Parts) -> Float[Array, " axes"]:
        """The quadratic Hamiltonians whose flows over a unit of time are the g(eₐ)."""
        found = [momenta(equation, state)] if self.grid else []
        if self.unit is not None:
            q, p = state
            found.append(-math.pi * jnp.sum((q / self.unit) ** 2 + (p * self.unit) ** 2)[None])
        return jnp.concatenate(found)

    def rates(
        self, equation: Equation, state: Parts, velocity: Parts
    ) -> tuple[Float[Array, " axes"], Float[Array, ""]]:
        """The rates of s that best explain a velocity, and the share of it that they miss.

        They minimise ‖v − Σ ṡₐ J∇Pₐ‖, with q and p in the units in which ψ turns.
        """
        gradients = jax.jacrev(lambda x: self.momenta(equation, x))(state)

        def flow(gradient: Parts) -> Array:
            return self._balanced(equation.structure(state, gradient, equation.never.t))

        flows = jax.vmap(flow)(gradients)
        wanted = self._balanced(velocity)
        lengths = jnp.abs(lax.stop_gradient(flows)).max(axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        flows = flows / lengths[:, None]
        # A state that a generator leaves alone says nothing of that rate.
        ridge = float(jnp.finfo(wanted.dtype).eps) * jnp.eye(self.axes, dtype=wanted.dtype)
        rates = jnp.linalg.solve(matmul(flows, flows.T) + ridge, matmul(flows, wanted))
        missed, whole = lax.stop_gradient((wanted - matmul(rates, flows), wanted))
        size = jnp.abs(whole).max()
        return rates / lengths, jnp.abs(missed).max() / jnp.where(size > 0, size, 1)

    def generated_by(
        self, equation: Equation, gradient: Callable[[Parts], Parts]
    ) -> tuple[Float[Array, " axes"], Float[Array, ""]]:
        """`rates` for a quadratic energy. If nothing is missed, it is a sum of the momenta."""
        # An identity between linear maps that holds at a random state holds at all.
        probe = np.random.default_rng(0).normal(size=equation.size)
        if self.unit is not None:
            probe *= np.repeat([self.unit, 1 / self.unit], equation.size // 2)
        state = equation.split(jnp.asarray(probe, equation.dtype))
        velocity = equation.structure(state, gradient(state), equation.never.t)
        return self.rates(equation, state, velocity)

    def _balanced(self, parts: Parts) -> Array:
        if self.unit is None:
            return jnp.concatenate(parts)
        return jnp.concatenate([parts[0] / self.unit, parts[1] * self.unit])
