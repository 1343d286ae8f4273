"""The increment of a reduced model."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import Parts, matmul
from jaxrom._core.dependence import dependence
from jaxrom._reduction.projection import Affine, Operators, Projection, Sampled
from jaxrom._reduction.samples import Interpolation, Sample, Stencil
from jaxrom._reduction.stages import Stage, fuse
from jaxrom._systems.field import Field, LinearSolver, Map
from jaxrom._systems.pieces import Piece, count_channels


class _Velocity(NamedTuple):
    """An affine term of the increment: Σ weight · (matrix @ z + offset) over columns."""

    matrix: Array
    offset: Array
    weight: Callable[[Array, Array], Array]
    is_drift: bool
    # The pairs (written, read) of parts that the matrix can couple.
    couples: Sequence[tuple[int, int]] = ((0, 0),)


class ReducedField(Field):
    """Projected affine terms, sampled local terms, and the rest by plain projection."""

    is_dense = True

    def __init__(
        self,
        projection: Projection,
        operators: Operators,
        samples: Sequence[Sample],
        parts: int = 1,
    ) -> None:
        self.projection, self.operators, self.samples = projection, operators, samples
        self.parts, self.channels = parts, count_channels(projection.pieces)
        self.size, self.dtype = projection.layout.size, projection.like.dtype
        self.identity = jnp.eye(self.size, dtype=self.dtype)
        self.velocities = [
            self._projected(projection.pieces[i], affine) for i, affine in operators.affine.items()
        ] + self._frame_velocities()
        self._increment = fuse(self._stages(self.velocities, None), parts)

    def increment(self, state: Parts, dt: Array, dw: Array) -> Parts:
        return self._increment(state, dt, dw)

    def partitioned(self) -> Field:
        # A cotangent lift reduces q and p apart, which keeps stages explicit.
        projection = self.projection
        apart = projection.basis.kind == "cotangent" and projection.system._parts == 2
        mixed = any(isinstance(sample.rule, Interpolation) for sample in self.samples)
        if apart and not mixed and projection.frame is None:
            return ReducedField(projection, self.operators, self.samples, parts=2)
        return super().partitioned()

    def linear_solver(self, dt: Array) -> LinearSolver | None:
        drifts = [v for v in self.velocities if v.is_drift]
        if not drifts:
            return None
        silent = jnp.zeros(self.channels, self.dtype)
        matrix = sum(v.weight(dt / 2, silent) * v.matrix[0] for v in drifts)
        offset = sum(v.weight(dt / 2, silent) * v.offset[0] for v in drifts)
        inverse = jnp.linalg.inv(self.identity - matrix)
        rest = fuse(self._stages([v for v in self.velocities if not v.is_drift], inverse), 1)

        def iteration(y: Parts, dw: Array) -> Map:
            known = matmul(y[0] + offset, inverse.T)
            return lambda x: (known + rest(x, dt / 2, dw / 2)[0],)

        return LinearSolver(iteration, None)

    def _band(self, part: int) -> slice:
        width = self.size // self.parts
        return slice(part * width, (part + 1) * width)

    def _turn(self, piece: Piece) -> Array:
        """The matrix that turns a term's projection into a velocity."""
        structure = self.operators.structure
        return structure if piece.is_energy and structure is not None else self.identity

    def _written_part(self, piece: Piece, part: int) -> int:
        """The part of the increment that one part of a term's source lands in."""
        return 0 if self.parts == 1 else 1 - part if piece.is_energy else part

    def _projected(self, piece: Piece, affine: Affine) -> _Velocity:
        state, weight = (self.projection.split(self.projection.like), piece.unit_weights[0])
        reads = dependence(lambda x: piece.source(x, weight), state)
        couples = {
            (self._written_part(piece, part), read % self.parts)
            for part, sources in enumerate(reads)
            for read in sources
        }
        turn = self._turn(piece)
        matrix, offset = matmul(turn, affine.matrix), matmul(affine.offset, turn.T)
        return _Velocity(matrix, offset, piece.weight, not piece.slot.noisy, sorted(couples))

    def _frame_velocities(self) -> list[_Velocity]:
        """The terms of (c Δt + σ ΔW)(π − P) + ½κπ² Δt."""
        frame, layout = self.projection.frame, self.projection.layout
        if frame is None or (turn := self.operators.structure) is None:
            return []
        rates, velocities = frame.rates(self.projection.system), []

        def speed(c: Array, dt: Array, dw: Array) -> Array:
            return c * dt

        def remainder(axis: int, dt: Array, dw: Array) -> Array:
            drift = (rates[0, axis] - frame.speed[axis]) * dt
            return drift + (rates[1:, axis] * dw[: len(rates) - 1]).sum()

        for axis, momentum in enumerate(self.operators.momenta):
            s, pi = (self.identity[layout.shift][axis], self.identity[layout.momentum][axis])
            matrix = -matmul(turn, momentum.matrix)
            offset = s - matmul(momentum.offset, turn.T)
            # The reference speed is the same in all cases, which then share a resolvent.
            weight = functools.partial(speed, frame.speed[axis])
            velocities.append(_Velocity(matrix, offset, weight, True))
            if frame.slopes or frame.noise_speed is not None:
                weight = functools.partial(remainder, axis)
                velocities.append(_Velocity(matrix, offset, weight, False))
            if frame.gain is not None:
                weight = functools.partial(speed, frame.gain[axis])
                velocities.append(_Velocity(jnp.outer(s, pi)[None], 0 * offset, weight, True))
        return velocities

    def _stages(self, velocities: list[_Velocity], solver: Array | None) -> list[Stage]:
        """The given affine terms and all nonlinear ones, multiplied by ``solver``."""
        post = self.identity if solver is None else solver
        stages = [self._affine_stage(velocity, post) for velocity in velocities]
        for sample, sampled in zip(self.samples, self.operators.sampled, strict=True):
            stages.append(self._sampled_stage(sample, sampled, post))
        done = {*self.operators.affine, *(sample.piece for sample in self.samples)}
        if rest := [p for i, p in enumerate(self.projection.pieces) if i not in done]:
            stages.append(self._plain_stage(rest, post))
        frame = self.projection.frame
        if frame is not None and frame.gain is not None:
            stages += [self._gain_stage(axis, post) for axis in range(len(frame.gain))]
        return stages

    def _affine_stage(self, velocity: _Velocity, post: Array) -> Stage:
        matrix, offset = matmul(post, velocity.matrix), matmul(velocity.offset, post.T)
        blocks = [matrix[:, self._band(i), self._band(j)] for i, j in velocity.couples]

        def respond(given: list[Array], state: Parts, dt: Array, dw: Array) -> list[Array]:
            weight = jnp.atleast_1d(velocity.weight(dt, dw))
            columns = [offset[:, self._band(part)] for part in range(self.parts)]
            for (part, _), product in zip(velocity.couples, given, strict=True):
                columns[part] += product.reshape(len(offset), -1)
            # Unrolled, since XLA would not fuse a reduction over so short an axis.
            if len(weight) <= 8:
                return [functools.reduce(jnp.add, map(jnp.multiply, weight, x)) for x in columns]
            return [matmul(weight, x) for x in columns]

        reads = [
            (j, block.reshape(-1, block.shape[-1]))
            for (_, j), block in zip(velocity.couples, blocks, strict=True)
        ]
        return Stage(reads, respond, [(part, None) for part in range(self.parts)])

    def _sampled_stage(self, sample: Sample, sampled: Sampled, post: Array) -> Stage:
        projection, piece = self.projection, sample.select(self.projection.pieces)
        stencil, shift = (Stencil(piece, projection.system._parts), projection.layout.shift)
        moves, fixed = projection.moves(piece), stencil.data_at(sample.sites, None)
        pushes = moves and piece.is_energy and not isinstance(sample.rule, Interpolation)

        def respond(given: list[Array], state: Parts, dt: Array, dw: Array) -> list[Array]:
            rows, weight = given, piece.weight(dt, dw)
            if projection.basis.center is not None:
                rows = list(map(jnp.add, given, sampled.base))
            if not moves:
                return stencil.outputs(rows, fixed, weight)
            s = state[0][shift]
            outputs = stencil.outputs(rows, stencil.data_at(sample.sites, s), weight)
            if not pushes:
                return outputs

            def energies(s: Array) -> Array:
                values = stencil.values(rows, stencil.data_at(sample.sites, s))
                return piece.combine(values, weight)

            return [*outputs, *jax.jacfwd(energies)(s).T]

        spread = list(sampled.spread)
        written = [self._written_part(piece, part) for part in stencil.written_parts]
        if pushes:  # data that vary in space push on the frame's momentum
            spread += [jnp.outer(sample.rule, s) for s in self.identity[shift]]  # type: ignore[arg-type]
            written += [0] * (len(spread) - len(written))
        effect = matmul(post, self._turn(piece)).T
        reads = [
            (part % self.parts, gather[:, self._band(part % self.parts)])
            for (part, _), gather in zip(stencil.rows, sampled.gather, strict=True)
        ]
        writes = [
            (part, matmul(matrix, effect)[:, self._band(part)])
            for part, matrix in zip(written, spread, strict=True)
        ]
        return Stage(reads, respond, writes)

    def _plain_stage(self, pieces: list[Piece], post: Array) -> Stage:
        """Lift, evaluate on the whole grid, and project."""
        projection, system = self.projection, self.projection.system
        modes, duals = projection.modes, matmul(projection.duals, post.T)
        rows = jnp.split(jnp.arange(len(modes)), self.parts)
        shift, momentum = projection.layout.shift, projection.layout.momentum
        field = system._assemble(pieces, projection.like)
        if self.operators.structure is not None and system._parts == 1:
            field.structure = lambda y, gradient: gradient
            duals = matmul(modes, matmul(post, self.operators.structure).T)
        elif projection.keeps_structure and system._parts == 1:
            # Projecting the gradient as well keeps the reduced operator skew.
            field.structure = lambda y, g: system._structure(
                y, (matmul(modes, matmul(g[0], modes)),)
            )
        moving = [p for p in pieces if p.is_energy and projection.moves(p)]

        def respond(given: list[Array], state: Parts, dt: Array, dw: Array) -> list[Array]:
            y = tuple(map(jnp.add, given, jnp.split(projection.center, self.parts)))
            y = projection.split(*y) if self.parts == 1 else y
            s = state[0][shift]
            change = field.sum([shifted(projection, p, s) for p in pieces], y, dt, dw)
            outputs = list(change) if self.parts == 2 else [jnp.concatenate(change)]

            def energy(s: Array) -> Array:
                values = [shifted(projection, piece, s).value(y) for piece in moving]
                pairs = zip(moving, values, strict=True)
                return jnp.stack([p.combine(v, p.weight(dt, dw)) for p, v in pairs]).sum()

            return [*outputs, -jax.grad(energy)(s)] if moving else outputs

        reads = [(i, modes[r, self._band(i)]) for i, r in enumerate(rows)]
        writes = [(i, duals[r, self._band(i)]) for i, r in enumerate(rows)]
        return Stage(reads, respond, writes + [(0, post.T[momentum])] * bool(moving))

    def _gain_stage(self, axis: int, post: Array) -> Stage:
        """The term −½κ (P − P̄)² Δt."""
        frame, turn = self.projection.frame, self.operators.structure
        assert frame is not None and frame.gain is not None and turn is not None
        [matrix], [offset], value = self.operators.momenta[axis]
        assert value is not None
        gain, excess = frame.gain[axis], value[0] - frame.momentum[axis]

        def respond(given: list[Array], state: Parts, dt: Array, _: Array) -> list[Array]:
            deviation = excess + jnp.sum(state[0] * (offset + given[0] / 2))
            return [-gain * dt * deviation * (given[0] + offset)]

        return Stage([(0, matrix)], respond, [(0, matmul(post, turn).T)])


def shifted(projection: Projection, piece: Piece, shift: Array) -> Piece:
    """A term as it is seen from a frame that has moved by ``shift``."""
    if piece.sites is None or not projection.moves(piece):
        return piece
    sites = jnp.arange(piece.sites.count)
    return replace(piece, data=tuple(piece.sites.interpolate(a, sites, shift) for a in piece.data))
