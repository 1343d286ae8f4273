"""The Hamiltonians of a reduced model that keeps its structure."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import matmul
from jaxrom._reduction.field import shifted
from jaxrom._reduction.projection import Affine, Operators, Projection
from jaxrom._reduction.samples import Sample, Stencil
from jaxrom._systems.pieces import count_channels


def reduced_energies(
    projection: Projection, operators: Operators, samples: Sequence[Sample], z: Array
) -> Array:
    """H and then the hᵥ at one reduced state, of shape ``(1 + m,)``."""
    channels, layout = count_channels(projection.pieces), projection.layout
    shift = z[layout.shift]
    sampled = {s.piece: (s, o) for s, o in zip(samples, operators.sampled, strict=True)}
    drift, noise = jnp.zeros(1, z.dtype), jnp.zeros(channels, z.dtype)
    for index, piece in enumerate(projection.pieces):
        if not piece.is_energy:
            continue
        if index in operators.affine:
            value = _quadratic(operators.affine[index], z)
        elif index in sampled:
            sample, (gather, base, _) = sampled[index]
            assert isinstance(sample.rule, Array)
            stencil = Stencil(piece, projection.system._parts)
            data = stencil.data_at(sample.sites, shift if projection.moves(piece) else None)
            value = matmul(sample.rule, stencil.values(list(matmul(gather, z) + base), data))
        else:
            y = projection.split(projection.basis.lift(z[layout.coordinates]))
            value = shifted(projection, piece, shift).value(y)
        if piece.slot.noisy:
            noise += piece.coefficient * value
        else:
            drift += piece.coefficient * value
    energies = jnp.concatenate([drift, noise])

    if (frame := projection.frame) is not None:
        carried = z[layout.momentum]
        actual = jnp.concatenate([_quadratic(p, z) for p in operators.momenta])
        actual -= frame.momentum
        rates = frame.rates(projection.system)
        energies = energies.at[: len(rates)].add(matmul(rates, carried - actual))
        if frame.gain is not None:
            energies = energies.at[0].add(matmul(frame.gain, carried**2 - actual**2) / 2)
    return energies


def _quadratic(affine: Affine, z: Array) -> Array:
    assert affine.value is not None
    return affine.value + matmul(affine.offset + matmul(affine.matrix, z) / 2, z)
