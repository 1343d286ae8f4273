"""The arguments of `Solid` that refer to its mesh, which may come from a file or be raised."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrom._meshes import geometry
from jaxrom._meshes.contents import Model
from jaxrom._meshes.elements import ELEMENTS
from jaxrom._meshes.reading import MeshFile
from jaxrom.problems import _loads, _mass
from jaxrom.problems._loads import NodalLoad

Choose = Callable[[Any, str], Any]
"""From a choice of nodes and the name of its argument, to another form of that choice."""

_MATERIAL = ("young", "poisson", "density")
# A deck states these cell by cell, and a `Solid` takes one value for all.
_OF_THE_WHOLE = ("element", "plane_stress", "mass_damping", "stiffness_damping")


def with_file(file: MeshFile, given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments with the file's groups looked up, and its own model for those not given."""
    arguments = {name: _chosen(name, value, file.nodes) for name, value in given.items()}
    for name in (*_MATERIAL, "thickness"):
        if isinstance(given.get(name), Mapping):
            arguments[name] = file.by_cell(given[name], name)
    return _stated(file, given.keys()) | arguments


def at_order(order: Any, mesh: geometry.Mesh, **places: Any) -> tuple[geometry.Mesh, list[Any]]:
    """The mesh at an order, and the arguments that choose its nodes, in their sequence."""
    orders = {ELEMENTS[kind].order for kind in mesh.cells}
    if order is None or orders == {order}:
        return mesh, list(places.values())
    if order != 2 or orders != {1}:
        raise ValueError(
            f"order={order!r} does not suit cells of type {', '.join(mesh.cells)}. Pass 2 to raise "
            "cells of the first order, or leave it out."
        )
    richer, carried = geometry.raised(mesh)

    def choose(nodes: Any, name: str) -> Any:
        if name == "loaded" and are_shares(nodes):
            return np.pad(nodes, (0, len(richer.points) - len(mesh.points)))
        return None if nodes is None else carried(nodes, name)

    return richer, [_chosen(name, value, choose) for name, value in places.items()]


def are_shares(loaded: Any) -> bool:
    """Whether ``loaded`` holds each point's share of a force, and is no choice of nodes."""
    return not callable(loaded) and np.asarray(loaded).dtype.kind == "f"


def _chosen(name: str, value: Any, choose: Choose) -> Any:
    """An argument of `Solid`, with every choice of nodes in it passed through ``choose``."""
    if name in ("clamped", "loaded"):
        return choose(value, name)
    if name == "supports":
        return [(choose(nodes, name), held) for nodes, held in _loads.support_pairs(value)]
    if name == "point_masses":
        return [(choose(nodes, name), mass) for nodes, mass in _mass.mass_pairs(value)]
    if name == "loads":
        loads = _loads.load_list(value)
        return [x.at(choose(x.place, "on")) if isinstance(x, NodalLoad) else x for x in loads]
    return value


def _stated(file: MeshFile, given: Collection[str]) -> dict[str, Any]:
    """The arguments that a file states, but for those that are given."""
    found = {}
    for name in (x for x in _MATERIAL if x not in given):
        values = file.constant(name)
        if missed := np.isnan(values).sum():
            raise ValueError(
                f"{file.path} gives no {name} to {missed} of its {len(values)} cells. Pass "
                f"{name}= as a number, or as a dict over groups. {file.listed()}"
            )
        found[name] = _compact(values)
    if (model := file.contents.model) is None:
        return found
    thickness = file.constant("thickness")
    if file.dimension == 2 and "thickness" not in given and np.isfinite(thickness).any():
        found["thickness"] = _compact(np.nan_to_num(thickness, nan=1.0))
    for name in (x for x in _OF_THE_WHOLE if x not in given):
        if value := _common_value(file, model, name):
            found[name] = value
    if "point_masses" not in given:
        _require_settled(file, model, "point_masses")
        found["point_masses"] = model.masses
    if "clamped" not in given and "supports" not in given:
        _require_settled(file, model, "clamped")
        axes = geometry.spanned_axes(file.points, file.cells)
        found["clamped"] = np.flatnonzero(model.held[:, axes].all(axis=1))
        found["supports"] = [(model.held[:, i], "xyz"[i]) for i in axes if model.held[:, i].any()]
    # What a deck leaves at its default is not passed, since a subclass may not take it.
    return {name: value for name, value in found.items() if not _is_empty(value)}


def _is_empty(value: Any) -> bool:
    return isinstance(value, list | np.ndarray) and not len(value)


def _compact(values: Float[np.ndarray, " cells"]) -> Any:
    """One number if all are equal, since only a number is free to sweep in a reduced model."""
    return values[0] if (values == values[0]).all() else values


def _common_value(file: MeshFile, model: Model, name: str) -> Any:
    """The value on which the cells that state an argument agree; None if none states it."""
    values = {x[name] for cells, x in model.constants if name in x and len(file.in_body(cells))}
    if values and name.endswith("damping"):  # a material that states no damping has none
        values = set(np.nan_to_num(file.constant(name)).tolist())
    if len(values) > 1:
        raise ValueError(
            f"The cells of {file.path} differ in {name}, with {sorted(values)}, but a Solid has "
            f"one value for all. Pass {name}= to choose it."
        )
    return next(iter(values), None)


def _require_settled(file: MeshFile, model: Model, name: str) -> None:
    if name in model.doubts:
        raise ValueError(
            f"jaxrom cannot read {file.path}: {model.doubts[name]}. Mend the deck, or pass "
            f"{name}= to override it; {name}=[] gives none."
        )
