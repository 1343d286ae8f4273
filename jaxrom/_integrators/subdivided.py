"""Steps that are shorter than those of the noise."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxrom._core.arrays import Parts
from jaxrom._integrators.method import Method, Plan, Repeating, Step
from jaxrom._systems.field import Field


class Subdivided(Repeating):
    """Several equal steps of another method for each of the noise's, which share its ΔW equally.

    A noise that suits an implicit full model may be too coarse for a small one that is explicit, or
    that is to be more accurate. The detail of the noise within its step stays unresolved.
    """

    pieces: int = eqx.field(static=True)

    @property
    def _evaluations(self) -> float:
        return self.pieces * self.method._evaluations

    @property
    def _label(self) -> str:
        return f"{self.pieces} substeps of {self.method._label}"

    @property
    def _subdivision(self) -> tuple[Method, int]:
        return self.method, self.pieces

    def _plan(self, field: Field, like: Float[Array, " state"], dt: Float[Array, ""]) -> Plan:
        short = dt / self.pieces
        plan = self.method._plan(field, like, short)
        return plan._replace(steps=tuple(in_pieces(x, self.pieces, short) for x in plan.steps))


def in_pieces(step: Step, pieces: int, short: Float[Array, ""]) -> Step:
    """So many of a step whose length is ``short``, which share the ΔW of the whole equally."""

    def whole(y: Parts, dw: Array, t: Array) -> Parts:
        def piece(y: Parts, number: Array) -> tuple[Parts, None]:
            return tuple(step(y, dw / pieces, t + number * short)), None

        return lax.scan(piece, tuple(y), jnp.arange(pieces, dtype=t.dtype))[0]

    return whole
