"""How the time of a force of `Solid`, and the memory of a step, grow with ten times the cells."""

import functools
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np

import jaxrom
from benchmarks import meshes
from benchmarks.tools import Settings, cell, isolated, race, table
from jaxrom.problems import Acceleration, Solid

_FORCES = 20
# For each kind, the boxes along each axis of a mesh, and of one with ten times the cells.
_MESHES = {
    "tetra10": ((20, 10, 1), (50, 40, 1)),
    "hexahedron20": ((20, 15, 1), (60, 50, 1)),
    "hexahedron": ((50, 20, 10), (100, 50, 20)),
}


def plate(kind: str, counts: tuple[int, ...]) -> Solid:
    """A shaken cantilever whose cells have the same shape, however many there are."""
    points, cells = meshes.box(kind, counts, np.multiply(counts, [1, 1, 0.2]))
    loads = [Acceleration([0, 0, 1e-9], "noise")]
    return Solid(points, cells, 1.0, 0.3, 1.0, lambda x: x[:, 0] == 0, loads=loads)


def step(kind: str, counts: tuple[int, ...]) -> None:
    """Build a body, and take the steps that suit it: explicit with a lumped mass, or implicit."""
    solid = plate(kind, counts)
    method, dt = (jaxrom.StormerVerlet(), 0.05) if solid.mass.ndim == 1 else (None, 50.0)
    jax.block_until_ready(jaxrom.solve(solid, solid.state(), jaxrom.Wiener(0, dt, 2), method, 2))


@eqx.filter_jit
def _forces(solid: Solid, q: jax.Array) -> jax.Array:
    force = jax.grad(solid.potential)
    return jax.lax.fori_loop(0, _FORCES, lambda _, q: q - 1e-3 * force(q), q)


def _megabytes(kind: str, counts: tuple[int, ...]) -> float:
    return 1e3 * isolated(f"from benchmarks.scaling import step\nstep({kind!r}, {counts})")[1]


def run(settings: Settings) -> Iterator[str]:
    rows = []
    for kind, sizes in (
        {"hexahedron": ((8, 5, 5), (20, 10, 10))} if settings.quick else _MESHES
    ).items():
        solids = [plate(kind, counts) for counts in sizes]
        runs = {}
        for name, solid in zip(("small", "large"), solids, strict=True):
            q = 1e-3 * np.random.default_rng(0).normal(size=solid.state_size // 2)
            runs[name] = functools.partial(_forces, solid, jax.numpy.asarray(q))
        times = [1e3 * x.seconds / _FORCES for x in race(runs, 7).values()]
        fixed = _megabytes(kind, (4, 2, 1))
        memory = [_megabytes(kind, counts) - fixed for counts in sizes]
        slower = times[1] / times[0]
        larger = memory[1] / memory[0]
        pairs = [len(x.cells[kind]) for x in solids], [x.state_size // 2 for x in solids]
        shown = [" → ".join(map(cell, pair)) for pair in (*pairs, times, memory)]
        rows.append([f"`{kind}`", *shown[:3], slower, shown[3], larger])
    yield "## Ten times the cells"
    yield (
        "Plates of one layer of quadratic cells, under implicit steps, and a block of linear ones "
        "under explicit steps. The memory is the peak of a process that builds the body and takes "
        "two steps, sparse factors included, less that for a body of a few cells."
    )
    yield table(
        ("Kind", "Cells", "Unknowns", "A force, ms", "Growth", "Memory, MB", "Growth"), rows
    )
