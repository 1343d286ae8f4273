"""A frame that travels with a wave on a periodic grid."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import Numbers, as_real, is_traced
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
