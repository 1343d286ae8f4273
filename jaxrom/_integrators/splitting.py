"""Strang splitting."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import Parts, all_finite
from jaxrom._core.checks import Check
from jaxrom._integrators.method import Method, Plan, Step
from jaxrom._integrators.midpoint import Midpoint
from jaxrom._systems.declarations import agree, probe
from jaxrom._systems.field import Field


class Splitting(Method):
    """Strang's composition of the exact flows of a system's parts.

    The system defines ``flows(dt)``, which returns one function for each part. It
    takes what the Hamiltonian takes and then ΔW, as in ``flow(q, p, dw)``, and
    returns the state after a time ``dt``: ``(q, p)``, or ``y``. Each flow takes two
    half steps, around one whole step of the last, so put the dearest last.

    It is explicit, and symplectic when each flow is. Its strong order is 1 for
    commuting noises, and ½ otherwise. For NLS it is the split-step Fourier method.
    """

    def _plan(self, field: Field, like: Array, dt: Array) -> Plan:
        flows = field.flows
        if flows is None:
            raise ValueError(
                "Splitting needs the exact flows of the system's parts, and this model "
                "has none. Define its method `flows(dt)`, or use Midpoint(), as a "
                "reduced model must."
            )

        def stepper(dt: Array) -> Step:
            outer = [(flow, 0.5) for flow in flows(dt / 2)[:-1]]
            sequence = [*outer, (flows(dt)[-1], 1.0), *reversed(outer)]

            def step(state: Parts, dw: Array) -> Parts:
                for flow, share in sequence:
                    moved = flow(*state, share * dw)
                    moved = moved if field.parts == 2 else (moved,)
                    state = tuple(part.astype(like.dtype) for part in moved)
                return state

            return step

        state = probe(field.split(like), 5)
        dw = jnp.sqrt(jnp.arange(2, 2 + field.channels, dtype=like.dtype))
        zero, one = jnp.zeros_like(dt), jnp.ones_like(dt)
        _, slope = jax.jvp(lambda s: stepper(s)(state, s * dw), (zero,), (one,))
        check = Check(
            # A flow with a removable singularity at Δt = 0 cannot be probed there.
            agree(field.increment(state, one, dw), slope) | ~all_finite(slope),
            "The system's `flows` do not add up to its equation. Check their signs, "
            "and that each term, the noise included, is in exactly one of them.",
        )
        return Plan(field, (stepper(dt),), checks=(check,))


def for_reduced(method: Method | None) -> Method:
    """The integrator that a reduced model takes, where the full one takes ``method``."""
    return Midpoint() if method is None or isinstance(method, Splitting) else method
