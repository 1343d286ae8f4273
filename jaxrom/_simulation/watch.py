"""All that judges the steps of one run: its energy, its resolution and its round-off."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxrom._core.arrays import Parts
from jaxrom._simulation.balance import Balance, Entries, Ledger, Span
from jaxrom._simulation.precision import compensated, has_stalled
from jaxrom._simulation.resolution import Motion, turn_of
from jaxrom._systems.assembled import AssembledField

# The steps of a method that the user chose may create this many times the energy of the start,
# and those of the default this many.
_EXPLOSION = 10.0
_IMBALANCE = 0.1


class Stretch(NamedTuple):
    """The steps of one block. Those from number ``steps`` on are padding."""

    clock: Callable[[Array], Array]
    noise: Callable[[Array], Float[Array, " channels"]]
    dt: Float[Array, ""]
    steps: Array


class Memory(NamedTuple):
    """What a watch keeps from block to block. What it does not judge is None."""

    ledger: Ledger | None = None
    energy: Float[Array, ""] | None = None
    lost: Parts | None = None


class Notes(NamedTuple):
    """What a watch gathers from step to step."""

    entries: Entries | None = None
    motion: Motion | None = None
    lost: Parts | None = None


class Watch:
    """A quick pass over a block is only screened. A careful one is audited and compensated.

    Args:
        field: the field of a full model, or None to judge nothing. A state may have more parts.
        start: the first state.
        span: the times and the noise of the run.
        resolves: whether the step must resolve the motion.
        width: how many runs a CPU works on together.
    """

    def __init__(
        self,
        field: AssembledField | None,
        start: Parts,
        span: Span,
        resolves: bool,
        width: int,
    ) -> None:
        self.field = field
        self.balance = None
        self.opening = Memory()
        if field is None:
            return
        self.total = span.steps
        start = self._own(start)
        if start[0].dtype != jnp.float64:
            self.opening = Memory(lost=tuple(map(jnp.zeros_like, start)))
        if field.has_energy:
            margin = _IMBALANCE if resolves else _EXPLOSION
            self.balance = Balance(field, start, span, margin, width)
            energy = jnp.zeros_like(span.dt) if resolves else None
            self.opening = self.opening._replace(ledger=self.balance.opening, energy=energy)

    def _own(self, state: Parts) -> Parts:
        assert self.field is not None
        return lax.stop_gradient(state[: self.field.parts])

    def begin(self, memory: Memory, start: Parts, is_careful: bool) -> Notes:
        motion = None if memory.energy is None else Motion.before(self._own(start))
        if not is_careful:
            return Notes(motion=motion)
        zero = jnp.zeros((), start[0].dtype)
        return Notes(memory.ledger and Entries(zero, zero, zero), motion, memory.lost)

    def step(
        self, notes: Notes, old: Parts, new: Parts, stretch: Stretch, index: Array
    ) -> tuple[Notes, Parts]:
        """The notes after a step, and its result with what round-off had taken of it."""
        if self.field is None:
            return notes, new
        entries, motion, lost = notes
        before, after = self._own(old), self._own(new)
        inputs = stretch.dt, stretch.noise(index), stretch.clock(index) + stretch.dt / 2
        if entries and self.balance:
            entries = self.balance.enter(entries, before, after, *inputs)
        if motion:
            motion = motion.after(before, after, index, stretch.steps)
        if lost:
            middle = jax.tree.map(lambda a, b: (a + b) / 2, before, after)
            change = lax.stop_gradient(self.field.increment(middle, *inputs))
            kept, lost = compensated(before, new[: len(before)], change, lost)
            new = (*kept, *new[len(kept) :])
        return lax.stop_gradient(Notes(entries, motion, lost)), new

    def is_doubtful(
        self, memory: Memory, ends: tuple[Parts, Parts], stretch: Stretch
    ) -> Bool[Array, ""]:
        """Whether a quick pass must be followed by a careful one."""
        is_doubtful = jnp.array(False)
        if self.field is None:
            return is_doubtful
        start, end = map(self._own, ends)
        t = stretch.clock(stretch.steps)
        if self.balance and memory.ledger:
            is_doubtful |= self.balance.is_doubtful(memory.ledger, end, t)
        if memory.lost:
            change = self.field.increment(end, stretch.dt, stretch.noise(stretch.steps - 1), t)
            for part in zip(start, end, change, strict=True):
                is_doubtful |= has_stalled(*part, stretch.steps, self.total)
        return is_doubtful

    def close(
        self, memory: Memory, notes: Notes, ends: tuple[Parts, Parts], stretch: Stretch
    ) -> tuple[Memory, Bool[Array, ""]]:
        """The memory after a careful pass, and whether its steps broke the balance of energy."""
        memory = memory._replace(lost=notes.lost)
        if not (self.balance and memory.ledger and notes.entries):
            return memory, jnp.array(False)
        times = stretch.clock(jnp.stack([0 * stretch.steps, stretch.steps]))
        own = self._own(ends[0]), self._own(ends[1])
        ledger, is_broken = self.balance.close(memory.ledger, notes.entries, own, times)
        return memory._replace(ledger=lax.stop_gradient(ledger)), is_broken

    def turn(
        self, memory: Memory, motion: Motion, ends: tuple[Parts, Parts], stretch: Stretch
    ) -> tuple[Memory, Float[Array, ""]]:
        """The memory after a block, and the ωΔt of its motion."""
        assert self.field is not None and memory.energy is not None
        own = self._own(ends[0]), self._own(ends[1])
        t = stretch.clock(stretch.steps)
        found = turn_of(self.field, motion, own, stretch.steps, t, memory.energy)
        turn, energy = lax.stop_gradient(found)
        return memory._replace(energy=energy), turn
