"""Refuse the constants of a `Solid` that have the wrong shape, or are out of range."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrom._core.arrays import is_traced
from jaxrom._core.checks import suggestion
from jaxrom.problems import _elasticity as elasticity
from jaxrom.problems._layout import kinds_of
from jaxrom.problems._loads import Pressure

_VECTORS = ("base", "base_noise", "load", "load_noise")
_RANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "positive": lambda x: x > 0,
    "at least 0": lambda x: x >= 0,
    "above −1 and below ½": lambda x: (x > -1) & (x < 0.5),
    "finite": np.isfinite,
}


def require_valid(solid: Any) -> None:
    """Refuse an unknown law or element, a body with nothing free, or a bad constant."""
    for name, known in (("law", elasticity.LAWS), ("element", ("enhanced", "plain"))):
        if (value := getattr(solid, name)) not in known:
            raise ValueError(
                f"{name}={value!r} is unknown.{suggestion(str(value), known)} "
                f"Use one of: {', '.join(known)}."
            )
    if not solid.state_size:
        raise ValueError("Every node is clamped. Leave some free.")
    if solid.loaded is None and (solid.load is not None or solid.load_noise is not None):
        raise ValueError("A load needs a place. Pass the nodes that it acts on as `loaded`.")
    require_shapes(solid)
    for label, value, _, wanted in _constants(solid):
        values = np.zeros(0) if is_traced(value) else np.asarray(value)
        if not (np.isfinite(values) & _RANGES[wanted](values)).all():
            raise ValueError(f"{label} is out of range. Make it {wanted}.")


def require_shapes(solid: Any) -> None:
    """The part of `require_valid` that can be checked of traced values too."""
    for label, value, shapes, _ in _constants(solid):
        if np.shape(value) not in shapes:
            allowed = " or ".join(f"of shape {x}" if x else "a number" for x in shapes)
            raise ValueError(f"{label} has shape {np.shape(value)}. Make it {allowed}.")


def _constants(solid: Any) -> Iterator[tuple[str, Any, list[Any], str]]:
    """Each constant that is given: its name, its value, the shapes it may have, and its range."""
    nodes, d = solid.points.shape
    cells = sum(len(own) for own in kinds_of(solid.cells).values())
    number = [()]
    each_cell = [(), (cells,)]
    vector = [(d,)]
    rules = [
        ("young", each_cell, "positive"),
        ("density", each_cell, "positive"),
        ("poisson", each_cell, "above −1 and below ½"),
        ("thickness", each_cell if d == 2 else number, "positive"),
        ("mass_damping", number, "at least 0"),
        ("stiffness_damping", number, "at least 0"),
        *((name, vector, "finite") for name in _VECTORS),
        ("omega", number, "finite"),
        ("phase", number, "finite"),
        ("loaded", [(nodes,)], "finite"),
        ("level", [(), (len(solid.loads),)], "finite"),
    ]
    for name, shapes, wanted in rules:
        if (value := getattr(solid, name)) is not None:
            yield f"Solid.{name}", value, shapes, wanted
    for i, (_, mass) in enumerate(solid.point_masses):
        yield f"The mass of point_masses[{i}]", mass, number, "at least 0"
    for i, load in enumerate(solid.loads):
        shapes = number if isinstance(load, Pressure) else vector
        yield f"The size of loads[{i}], a {type(load).__name__},", load.size, shapes, "finite"
