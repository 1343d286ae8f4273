"""A solid's motion as XDMF. meshio's own series writer puts its data in the wrong folder."""

import os
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import Numbers, as_real, halves
from jaxrom._io.archive import replacing
from jaxrom.problems._solid import Solid, solid_states


def write_mesh(path: str | os.PathLike[str], solid: Any, ts: Numbers, ys: Numbers) -> None:
    """Write a time series for ParaView: displacement, velocity and von Mises stress.

    The arrays go to a file of the same name that ends in ``.h5``; keep the two together.
    The points are those at rest, so apply ParaView's "Warp By Vector".

    Args:
        path: the file, which ends in ``.xdmf`` or ``.xmf``.
        solid: a `Solid`, or a model reduced from one.
        ts: the times, ``(saves,)``.
        ys: the full or reduced states of one path, ``(saves, state)``.
    """
    import h5py

    path = Path(path).expanduser()
    if path.suffix.lower() not in (".xdmf", ".xmf") or ":" in path.name:
        raise ValueError(f"{path.name} cannot name a series. End it in .xdmf, and use no colon.")
    times, states = np.atleast_1d(as_real(ts, "ts")), np.atleast_2d(as_real(ys, "ys"))
    if states.shape[:-1] != times.shape or times.ndim > 1 or not len(times):
        raise ValueError(
            f"ys has shape {states.shape}, and ts {times.shape}. Pass one state for each time: "
            "of many paths or cases, pick one, as in sol.ys[0]."
        )
    body, heavy = solid_states(solid, states[0])[0], path.with_suffix(".h5")
    root = ElementTree.Element("Xdmf", Version="3.0")
    series = _add(_add(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal")
    with replacing(path) as light, replacing(heavy) as file, h5py.File(file, "w") as store:

        def item(parent: Any, name: str, value: Any) -> None:
            data = store[name] if name in store else store.create_dataset(name, data=value)
            assert isinstance(data, h5py.Dataset)
            kind = {"DataType": "Float" if data.dtype.kind == "f" else "Int", "Format": "HDF"}
            size = {"Dimensions": " ".join(map(str, data.shape)), "Precision": data.dtype.itemsize}
            _add(parent, "DataItem", **kind, **size).text = f"{heavy.name}:/{name}"

        shape = "Triangle" if body.cells.shape[1] == 3 else "Tetrahedron"
        for number, (t, y) in enumerate(zip(times.tolist(), states, strict=True)):
            grid = _add(series, "Grid", Name=f"save {number}", GridType="Uniform")
            _add(grid, "Time", Value=repr(t))
            cells = _add(grid, "Topology", TopologyType=shape, NumberOfElements=len(body.cells))
            item(cells, "cells", body.cells)
            item(_add(grid, "Geometry", GeometryType="XYZ"), "points", _in_space(body.points))
            for name, value in _fields(*solid_states(solid, y)).items():
                kind, place = ("Vector", "Node") if value.ndim == 2 else ("Scalar", "Cell")
                attribute = _add(grid, "Attribute", Name=name, AttributeType=kind, Center=place)
                item(attribute, f"{name}/{number}", value)
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(light, "utf-8", xml_declaration=True)


@eqx.filter_jit
def _fields(solid: Solid, y: Array) -> dict[str, Array]:
    rates = jnp.tile(solid.velocity(halves(y)[1]), 2)
    return {
        "displacement": _in_space(solid.displacement(y)),
        "velocity": _in_space(solid.displacement(rates)),
        "von_mises": solid.von_mises(y),
    }


def _in_space(vectors: Array) -> Array:
    return jnp.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _add(parent: Any, tag: str, **attributes: Any) -> Any:
    return ElementTree.SubElement(parent, tag, {k: str(v) for k, v in attributes.items()})
