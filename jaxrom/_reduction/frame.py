"""A frame that travels with a wave on a periodic grid."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import Numbers, Parts, as_real, is_traced
from jaxrom._systems import circulant
from jaxrom._systems.hamiltonian import HAMILTONIAN, HamiltonianSystem
from jaxrom._systems.pieces import Piece
from jaxrom._systems.poisson import PoissonSystem
from jaxrom._systems.sde import SDE


class MovingFrame(eqx.Module):
    """The change of variables y(x) = u(x − s), in which a wave stands still.

    The shift s, in periods of the domain, follows
    ds = (c + κ (P − P̄)) dt + Σ σᵥ ∘ dWᵛ, with P the momentum that generates shifts.
    Both c and σ may vary linearly with parameters. `fit_frame` finds all of it
    from data. Every array has a last axis for the axes of the grid.

    Args:
        speed: c, in periods per unit time.
        noise_speed: σ, of shape ``(channels, axes)``.
        slopes: for each parameter, its reference value, and the derivative of c and
            the σᵥ with respect to it, stacked in that order.
        gain: κ.
        momentum: P̄.
    """

    speed: Array
    noise_speed: Array | None
    slopes: dict[str, tuple[Array, Array]]
    gain: Array | None
    momentum: Array

    def __init__(
        self,
        speed: Numbers,
        noise_speed: Numbers | None = None,
        slopes: Mapping[str, tuple[Numbers, Numbers]] | None = None,
        gain: Numbers | None = None,
        momentum: Numbers = 0.0,
    ) -> None:
        self.speed = jnp.atleast_1d(as_real(speed, "speed"))

        def per_axis(value: Numbers, name: str) -> Array:
            return as_real(value, name).reshape(-1, len(self.speed))

        self.noise_speed = None if noise_speed is None else per_axis(noise_speed, "noise_speed")
        self.slopes = {
            name: (as_real(at, name), per_axis(slope, name))
            for name, (at, slope) in (slopes or {}).items()
        }
        self.gain = None if gain is None else per_axis(gain, "gain")[0]
        self.momentum = jnp.broadcast_to(as_real(momentum, "momentum"), self.speed.shape)

    def rates(self, system: SDE) -> Array:
        """c and then the σᵥ, as rows, at a system's parameters."""
        rates = self.speed[None]
        if self.noise_speed is not None:
            rates = jnp.concatenate([rates, self.noise_speed])
        for name, (reference, slope) in self.slopes.items():
            rates = rates + (getattr(system, name) - reference) * slope
        return rates

    def __repr__(self) -> str:
        speed = "traced" if is_traced(self.speed) else np.round(np.asarray(self.speed), 6)
        follows = list(self.slopes)
        follows += ["the noise"] * (self.noise_speed is not None)
        follows += ["the momentum"] * (self.gain is not None)
        extra = f", following {', '.join(follows)}" if follows else ""
        return f"MovingFrame(speed={speed} periods per unit time{extra})"


def can_move(system: SDE, like: Array) -> bool:
    """Whether a system has the symmetry and the structure that a frame needs."""
    return (
        isinstance(system, HamiltonianSystem | PoissonSystem)
        and getattr(system, "translation_invariant", False)
        and system._has_constant_structure(like)
    )


def require_movable(system: SDE, like: Array) -> None:
    if not can_move(system, like):
        raise ValueError(
            f"{type(system).__name__} cannot be put in a moving frame. That needs a "
            "Hamiltonian system, or a Poisson system with a constant operator, that "
            "declares `translation_invariant = True`."
        )


def wavenumbers(grid: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, radians per period, shaped to broadcast over the grid.

    The Nyquist mode counts as zero: no real, orthogonal shift can move it.
    """
    axes = [2 * np.pi * np.fft.fftfreq(n, 1 / n) * (2 * np.arange(n) != n) for n in grid]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def translate(states: Array, shifts: Array, grid: tuple[int, ...]) -> Array:
    """Move states ``(..., state)`` forward by ``shifts`` ``(..., axes)`` periods."""
    fields = states.reshape(*states.shape[:-1], -1, *grid)
    axes = tuple(range(-len(grid), 0))
    spectrum = jnp.fft.rfftn(fields, axes=axes)
    for axis, k in enumerate(wavenumbers(grid)):
        shift = jnp.expand_dims(shifts[..., axis] % 1, (-len(grid) - 1, *axes))
        half = k[..., : spectrum.shape[-1]].astype(states.dtype)
        spectrum *= jnp.exp(-1j * half * shift)
    return jnp.fft.irfftn(spectrum, grid, axes).reshape(states.shape)


def momentum_pieces(system: SDE, like: Array) -> list[Piece]:
    """For each axis, the quadratic P whose flow is y ↦ y(x − t)."""
    state, grid = system._split(like), system._grid(like)

    def multiply(symbol: Any, field: Array) -> Array:
        image = jnp.fft.ifftn(symbol * jnp.fft.fftn(field.reshape(grid)))
        return image.real.ravel().astype(field.dtype)

    def piece(k: np.ndarray) -> Piece:
        def canonical(q: Array, p: Array) -> Array:
            return jnp.sum(q * multiply(1j * k, p))

        def poisson(y: Array) -> Array:
            def operator(v: Parts) -> Parts:
                return system._structure(state, v)

            [[b]] = circulant.symbol(operator, state, grid)
            acts = jnp.abs(b) > 100 * jnp.finfo(y.dtype).eps * jnp.abs(b).max()
            return jnp.sum(y * multiply(acts * -1j * k / jnp.where(acts, b, 1), y)) / 2

        function = canonical if len(state) == 2 else poisson
        return Piece(HAMILTONIAN, "momentum", function, jnp.ones((), like.dtype), True)

    return [piece(k) for k in wavenumbers(grid)]
