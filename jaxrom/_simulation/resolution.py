"""Whether a step is short against the vibration that carries the energy.

A mode that turns by θ in a step changes its momentum by 2 sin(θ/2) of itself. Summed over a block
in the norm of the kinetic energy, that weighs each mode by its energy, so a stiff mode that is not
excited counts for nothing. Noise and damping change the momentum too, so the stiffness along the
last step must confirm it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrom._core.arrays import Parts
from jaxrom._systems.assembled import AssembledField

COARSEST = 0.75
"""The largest ωΔt that counts as resolved. The midpoint rule's frequency is then 4% too low."""
# The state is kept at this share of a block, which no period of a load is likely to fit.
_INTERIOR = 0.382
# The root mean square of a sine, over its mean size.
_RMS = math.pi / math.sqrt(8)


class Motion(NamedTuple):
    """What is gathered over the steps of one block. Of a Poisson system, p and q are the state.

    Attributes:
        sizes: the sum of |p|. Its square might underflow.
        changes: the sum of |Δp|.
        interior: q, some way into the block.
        previous: the state before the last step.
    """

    sizes: Float[Array, " part"]
    changes: Float[Array, " part"]
    interior: Float[Array, " part"]
    previous: Parts

    @classmethod
    def before(cls, start: Parts) -> "Motion":
        zero = jnp.zeros_like(start[-1])
        return cls(zero, zero, start[0], start)

    def after(self, old: Parts, new: Parts, index: Array, steps: Array) -> "Motion":
        """With step number ``index`` of so many."""
        is_early = index.astype(old[0].dtype) < _INTERIOR * steps.astype(old[0].dtype)
        return Motion(
            self.sizes + jnp.abs(new[-1]),
            self.changes + jnp.abs(new[-1] - old[-1]),
            jnp.where(is_early, new[0], self.interior),
            old,
        )


def turn_of(
    field: AssembledField,
    motion: Motion,
    ends: tuple[Parts, Parts],
    steps: Array,
    t: Array,
    energy: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The ωΔt of a block's motion, and the largest ``energy`` of the run so far.

    What rings on once the main motion has died down is thus judged against that motion.
    """
    start, end = ends
    count = jnp.maximum(steps, 1).astype(t.dtype)
    typical = ((*end[:-1], _RMS * x / count) for x in (motion.sizes, motion.changes))
    states = [end, motion.previous, start, (motion.interior, *end[1:]), *typical]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *states)
    gradients = lax.map(lambda state: jax.grad(field.energy)(state, t), stacked)
    q, p = stacked[0], stacked[-1]
    by_q, by_p = gradients[0], gradients[-1]

    # A vibration of energy E has Δq·Δ∇V ≤ 8E between any two states, and a mean p·∂H/∂p of E.
    strains = jnp.abs(((q[1:4] - q[:1]) * (by_q[1:4] - by_q[:1])).sum(axis=1))
    kinetic, changed = jnp.abs(p[4:] * by_p[4:]).sum(axis=1)
    energy = jnp.fmax(energy, jnp.fmax(kinetic, strains[1:].max() / 8))
    # A very stiff mode may hold its energy in q at every step, and never show it in p.
    changed = jnp.fmax(changed, strains[0] / 2)
    chord = jnp.minimum(_ratio(changed, energy), 4 - COARSEST / 100)
    by_energy = chord / (1 - chord / 4)
    by_stiffness = _ratio(strains[0], jnp.abs((p[0] + p[1]) * (by_p[0] + by_p[1])).sum() / 4)
    # A body at rest trembles by round-off.
    moves = jnp.abs(q[1] - q[0]).max() > jnp.finfo(t.dtype).eps ** 0.5 * jnp.abs(q[0]).max()
    return jnp.where(moves, jnp.sqrt(jnp.minimum(by_energy, by_stiffness)), 0), energy


def _ratio(a: Array, b: Array) -> Array:
    return jnp.nan_to_num(a / jnp.maximum(b, jnp.finfo(b.dtype).tiny))
