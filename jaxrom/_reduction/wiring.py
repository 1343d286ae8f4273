"""Evaluate many small terms with one matrix product in, and one out."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrom._core.arrays import Parts, matmul

Port: TypeAlias = list[tuple[int, slice]]
"""For each part of the state that a matrix touches, its rows in that part's stack."""


class Wiring:
    """Stacks matrices ahead of the loop. Blocks that are known to be zero are left out."""

    def __init__(self, size: int, parts: int) -> None:
        width = size // parts
        self.bands = [slice(part * width, (part + 1) * width) for part in range(parts)]
        self._in: list[list[Array]] = [[] for _ in self.bands]
        self._out: list[list[Array]] = [[] for _ in self.bands]

    def read(self, matrix: Float[Array, "rows dim"], parts: Collection[int]) -> Port:
        """Ask for ``matrix @ z``."""
        return self._stack(self._in, matrix, parts)

    def write(self, matrix: Float[Array, "rows dim"], parts: Collection[int]) -> Port:
        """Make room for a vector w, that adds ``w @ matrix`` to the increment."""
        return self._stack(self._out, matrix, parts)

    def close(self) -> None:
        """Join the stacks, once every read and write has been asked for."""
        self._gather = [jnp.concatenate(x).T if x else None for x in self._in]
        self._spread = [[jnp.concatenate(group).T for group in _grouped(x)] for x in self._out]

    def products(self, state: Parts) -> list[Array | None]:
        """For each part of the state, all that is read of it, or None if nothing is."""
        pairs = zip(state, self._gather, strict=True)
        return [None if matrix is None else matmul(z, matrix) for z, matrix in pairs]

    def total(
        self, direct: Mapping[int, Array], written: Sequence[tuple[Port, Array]], like: Parts
    ) -> Parts:
        """The increment: what was added to each part directly, and a vector for each write."""
        result = []
        for part, matrices in enumerate(self._spread):
            total = direct.get(part, jnp.zeros_like(like[part]))
            own = [(rows.start, w) for port, w in written for at, rows in port if at == part]
            own.sort(key=lambda pair: pair[0])
            for matrix, group in zip(matrices, _grouped([w for _, w in own]), strict=True):
                total += matmul(matrix, jnp.concatenate(group))
            result.append(total)
        return tuple(result)

    def _stack(self, stacks: list[list[Array]], matrix: Array, parts: Collection[int]) -> Port:
        port = []
        for part in sorted({part % len(self.bands) for part in parts}):
            start = sum(map(len, stacks[part]))
            stacks[part].append(matrix[:, self.bands[part]])
            port.append((part, slice(start, start + len(matrix))))
        return port


def _grouped(arrays: list[Array]) -> list[list[Array]]:
    """Which vectors to join for one product. A CPU joins without its vector units."""
    is_apart = len(arrays) <= 4 and all(len(x) >= 16 for x in arrays)
    return [[x] for x in arrays] if is_apart else [arrays]


def received(
    products: Sequence[Array | None], port: Port, base: Float[Array, " rows"]
) -> Float[Array, " rows"]:
    """``base + matrix @ z``, for the matrix of a read."""
    return sum((x[rows] for part, rows in port if (x := products[part]) is not None), base)
