"""Why a step failed: what the system's own code gives where it did."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrom._core.arrays import Parts, all_finite
from jaxrom._core.checks import Check
from jaxrom._core.compiled import hasty
from jaxrom._integrators import traits
from jaxrom._noise.wiener import read_steps
from jaxrom._simulation.job import Job
from jaxrom._simulation.rollout import Run
from jaxrom._simulation.shorter import PIECES
from jaxrom._systems import contract
from jaxrom._systems.assembled import AssembledField
from jaxrom._systems.field import Field
from jaxrom._systems.ito import ItoSDE
from jaxrom._systems.mechanical import MechanicalSystem
from jaxrom._systems.pieces import Piece
from jaxrom._systems.sde import SDE

# A state this many times larger than its start may have overflowed the system's code.
_GROWTH = 100.0
_EULER = "method=jaxrom.EulerMaruyama(), which takes no derivative of the diffusion"


class Failure(NamedTuple):
    """The earliest failure of a job. If there was none, this means nothing.

    Attributes:
        case: the index of its case.
        path: the index of its path.
        good: the number of steps that succeeded.
        state: the state after them.
        count: the number of paths and cases that failed.
        advised: if its step was too long, one that would do; else 0.
    """

    case: Int[Array, ""]
    path: Int[Array, ""]
    good: Int[Array, ""]
    state: Float[Array, " state"]
    count: Int[Array, ""]  # type: ignore[assignment]
    advised: Float[Array, ""]

    @classmethod
    def earliest(cls, run: Run, steps: int, counted: Array | bool = True) -> "Failure":
        """Among the runs that are ``counted``, which have the leading axes ``(cases, paths)``."""
        good = jnp.where(counted, run.good, steps)
        place = divmod(good.argmin().astype(jnp.int32), good.shape[1])
        return cls(*place, good.min(), run.last[place], (good < steps).sum(), run.advised[place])

    @classmethod
    def none(cls, like: Float[Array, " state"], steps: int) -> "Failure":
        zero = jnp.int32(0)
        advised = jnp.zeros((), like.dtype)
        return cls(zero, zero, jnp.int32(steps), like, jnp.zeros((), int), advised)


class _Suspect(NamedTuple):
    name: str
    evaluate: Callable[[Parts], Parts | Array]
    remedy: str


@hasty
def diagnose(job: Job, failure: Failure) -> list[Check]:
    """Checks of which the first to fail, if any does, names the cause and the remedy."""
    model = job.case({name: values[failure.case] for name, values in job.cases.items()})
    field = contract.field(model, job.like)
    y = failure.state
    dt = job.noise.dt.astype(y.dtype)
    dw = jnp.zeros(0, y.dtype)
    if field.channels:
        dw = read_steps(job.noise, failure.path, failure.good, 1)[0].astype(y.dtype)
    t = job.time(failure.good)
    suspects = _suspects(model, field, job.like, dt, dw, t)

    def examine(x: Array) -> tuple[Array, Array]:
        values = [jnp.hstack(jax.tree.leaves(s.evaluate(field.split(x)))) for s in suspects]
        return jnp.stack([~all_finite(v) for v in values]), jnp.isnan(values[-1]).any()

    # An overflow is the mark of a blow-up, and vanishes at a smaller state.
    ahead = y + field.join(field.increment(field.split(y), dt, dw, t))
    points = jnp.stack([y, ahead])
    sizes = jnp.abs(points).max(axis=1, keepdims=True)
    shrunk = points / jnp.maximum(sizes, 1)
    bad, is_nan = lax.map(examine, jnp.concatenate([points, shrunk]))
    start = job.start(failure.case, failure.path)
    grown = sizes[:, 0] > _GROWTH * jnp.abs(start).max()
    overflow = grown & ~bad[2:, -1]
    here = bad[0] & bad[0, -1] & ~overflow[0]
    there = bad[1] & is_nan[1] & ~overflow[1] & all_finite(ahead)

    checks = [Check(all_finite(start), "Its initial state is not finite. Pass a finite y0")]
    for flags, place, also in (
        (here, "at the last good state", ""),
        (there, "within one step of the last good state", ". A smaller dt may stay clear of it"),
    ):
        checks += [
            Check(~flag, f"{suspect.name} is NaN or infinite {place}. {suspect.remedy}{also}")
            for flag, suspect in zip(flags, suspects, strict=True)
        ]
    return checks


def advice(job: Job, is_implicit: bool) -> str:
    """The remedy for a failure in which the system's code has no part."""
    remedy = "Use a smaller dt or, for a stiff system, method=Midpoint()"
    if is_implicit:
        remedy = "Use a smaller dt, or raise the method's max_iterations or rtol"
    if job.resolves and contract.kind(job.model) != "general":  # shorter steps have failed too
        remedy = f"Use a smaller dt, by a factor of {PIECES} or more"
    if (
        is_implicit
        and isinstance(job.model, MechanicalSystem)
        and not traits.keeps_energy(job.method)
    ):
        remedy += ". Long steps through large rotations need method=jaxrom.EnergyMomentum()"
    if isinstance(job.model, ItoSDE) and not traits.is_ito(job.method):
        remedy += f". If the diffusion has a kink, so that the Itô correction jumps, use {_EULER}"
    return remedy


def _suspects(
    model: SDE, field: Field, like: Array, dt: Array, dw: Array, t: Array
) -> list[_Suspect]:
    """Each term, and last the whole increment."""
    domain = "Check that the parameters are finite, and that it is defined there"
    kink = (
        "Its value is finite, but jnp.linalg.norm and jnp.sqrt have no derivative at 0, and "
        "jnp.where passes on a NaN from the branch not taken. Write ‖x‖² as x @ x, or guard "
        "the argument"
    )

    def of(piece: Piece) -> list[_Suspect]:
        def value(state: Parts) -> Array:
            return (piece.coefficient.sum() * piece.weighted(state, piece.even_weight, t)).ravel()

        def gradient(state: Parts) -> Parts:
            return piece.source(state, piece.even_weight, t)

        if piece.is_derived:
            return [_Suspect(piece.label, value, f"The diffusion has no slope there. Use {_EULER}")]
        found = [_Suspect(piece.label, value, domain)]
        if piece.is_energy:
            found.append(_Suspect(f"The gradient of {piece.label}", gradient, kink))
        return found

    # A model with a field of its own does not evaluate its terms one by one.
    pieces = field.pieces if isinstance(field, AssembledField) else []
    name = f"The increment of this {type(model).__name__} (a function, or an energy's gradient)"
    whole = _Suspect(name, lambda state: field.increment(state, dt, dw, t), domain)
    return [*(suspect for piece in pieces for suspect in of(piece)), whole]
