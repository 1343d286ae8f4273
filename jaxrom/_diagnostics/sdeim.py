"""How fast SDEIM lets the energy drift."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrom._core.arrays import Numbers, as_real, matmul
from jaxrom._core.compiled import compiled
from jaxrom._reduction import internals
from jaxrom._reduction.deim import assembled
from jaxrom._reduction.model import ReducedModel
from jaxrom._reduction.samples import Interpolation
from jaxrom._systems import contract
from jaxrom._systems.sde import require_autonomous

# The states that are lifted at once, which bounds the memory.
_BATCH = 256


class EnergyTerms(eqx.Module):
    """The terms of dE = γ dt + Σ λᵥ ∘ dWᵛ, and bounds on their size.

    Attributes:
        drift: γ, with the leading axes of the states.
        diffusion: the λᵥ, with a last axis of channels.
        drift_bound: a bound on |γ|.
        diffusion_bound: bounds on the |λᵥ|.
    """

    drift: Float[Array, " *batch"]
    diffusion: Float[Array, "*batch channels"]
    drift_bound: Float[Array, " *batch"]
    diffusion_bound: Float[Array, "*batch channels"]


def sdeim_energy_terms(rom: ReducedModel, z: Numbers) -> EnergyTerms:
    """The change of E = H(Az) that interpolation causes, at reduced states ``z``.

    With ā the interpolant of a nonlinear gradient a, each term is ∇E·JAᵀ(ā − a), and
    at most ‖A‖ ‖(PᵀΨ)⁺‖ ‖∇E‖ ‖(I − ΨΨᵀ)a‖ in size. They are the whole of dE if there
    are no forces and the reduced noise conserves E.

    Args:
        rom: a Hamiltonian system reduced with a symplectic basis and `DEIM`.
        z: reduced states, with any leading axes.

    Returns:
        The `EnergyTerms`.

    Raises:
        ValueError: if the model is of another kind, has a frame, or reads the time.
    """
    sampled = isinstance(rom, ReducedModel) and internals.samples(rom)
    if not (sampled and any(isinstance(s.rule, Interpolation) for s in internals.samples(rom))):
        raise ValueError("This model interpolates nothing. Reduce with hyper=DEIM(...).")
    if rom.frame is not None or not rom.basis.is_symplectic or contract.parts(rom.system) != 2:
        raise ValueError(
            "The energy theorem is for a Hamiltonian system, a symplectic basis and no "
            "frame. Use cotangent_lift, or measure rom.energy along the path."
        )
    z = as_real(z, "z")
    remedy = "Measure rom.energy along the path."
    require_autonomous(rom, z.reshape(-1, z.shape[-1])[0], "sdeim_energy_terms", remedy)
    values, bounds = _terms(contract.current(rom), z.reshape(-1, rom.dim))
    values, bounds = (x.reshape(*z.shape[:-1], -1) for x in (values, bounds))
    return EnergyTerms(values[..., 0], values[..., 1:], bounds[..., 0], bounds[..., 1:])


@compiled
def _terms(rom: ReducedModel, states: Float[Array, "batch dim"]) -> tuple[Array, Array]:
    ingredients = internals.ingredients(rom, states[0])
    projection = ingredients.projection
    equation = projection.equation
    # Row 0 is a unit of time, and row ν a unit of the noise's channel ν.
    clocks = jnp.eye(1 + equation.channels, dtype=states.dtype)

    def at(z: Array) -> tuple[Array, Array]:
        slope = jax.grad(rom.energy)(z)
        y = projection.basis.lift(z)
        values = bounds = jnp.zeros(len(clocks), z.dtype)
        now = projection.now(y, equation.never.t)
        for sample in ingredients.samples:
            term = projection.term_of(sample)
            rule = sample.rule
            column = sample.column or 0
            if not isinstance(rule, Interpolation):
                continue
            entries, test = projection.assembly(term)
            unit = jnp.eye(term.columns, dtype=z.dtype)
            a = assembled(projection, term, unit[column], entries, len(test), y, now)
            missed = matmul(rule.modes, matmul(rule.inverse, a[rule.entries])) - a
            change = ingredients.turned(term, matmul(missed, test))
            outside = jnp.linalg.norm(a - matmul(rule.modes, matmul(a, rule.modes)))
            constant = jnp.linalg.norm(test, 2) * jnp.linalg.norm(rule.inverse, 2)
            weights = jax.vmap(term.weights, (None, 0, 0))(now, clocks[:, 0], clocks[:, 1:])
            values += weights[:, column] * matmul(slope, change)
            bounds += jnp.abs(weights[:, column]) * constant * jnp.linalg.norm(slope) * outside
        return values, bounds

    return jax.lax.map(at, states, batch_size=_BATCH)
