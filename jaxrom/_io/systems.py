"""A system as data: its parameters, never its code."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrom import problems
from jaxrom._core.arrays import cast_floats
from jaxrom._core.compiled import hasty
from jaxrom._core.modules import with_fields
from jaxrom._io import solids
from jaxrom._io.archive import is_storable
from jaxrom._io.limits import refusal
from jaxrom._systems import contract
from jaxrom._systems.sde import SDE

_BUILT_IN: dict[str, type[SDE]] = {
    name: cls for name in problems.__all__ if issubclass(cls := getattr(problems, name), SDE)
}

# Two probes that differ by this share are of different equations, in float32 too.
_CHANGED = 1e-4


def describe(system: SDE, size: int) -> dict[str, Any]:
    """Plain fields whole, and of the others (networks, functions) only the arrays."""
    name = type(system).__name__
    is_built_in = _BUILT_IN.get(name) is type(system)
    values = {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
    has_code = not is_built_in
    if isinstance(system, problems.Solid):
        values = solids.to_plain(system, values)
        has_code |= solids.has_functions(system)
    plain = {key: value for key, value in values.items() if is_storable(value)}
    return {
        "name": name,
        "built_in": is_built_in,
        "probe": {"size": size, "values": probe(system, size)} if has_code else None,
        "fields": plain,
        "arrays": {key: _arrays(value) for key, value in values.items() if key not in plain},
    }


def restore(saved: dict[str, Any], given: SDE | type[SDE] | None, path: Any) -> SDE:
    """The saved parameters, in a built-in class or in the one that the user gives."""
    name = saved["name"]
    fields = saved["fields"]
    arrays = saved["arrays"]
    if given is None and saved["built_in"]:
        if name not in _BUILT_IN:
            raise refusal(f"{path} is a model of {name!r}, which is unknown. Upgrade jaxrom.")
        given = _BUILT_IN[name]
        if given is not problems.Solid:
            return given(**fields)
    if given is None:
        raise refusal(
            f"{path} is a model of your own class {name!r}, whose code is not in the "
            "file. Pass the class, or an instance, as load(path, system=...)."
        )
    cls = given if isinstance(given, type) else type(given)
    if not issubclass(cls, SDE):
        raise refusal(f"system is a {cls.__name__}. Pass the class {name!r} of {path}.")
    known = {field.name for field in dataclasses.fields(cls)}
    if issubclass(cls, problems.Solid):
        fields = solids.from_plain(fields, given, path)
    is_heir = saved["built_in"] and name in _BUILT_IN and issubclass(cls, _BUILT_IN[name])
    if not (cls.__name__ == name or is_heir) or known != {*fields, *arrays}:
        raise refusal(
            f"{path} is a model of {name}({', '.join(sorted({*fields, *arrays}))}), but "
            f"system is {cls.__name__}({', '.join(sorted(known))}). Pass the class that "
            "it was saved with."
        )
    if arrays and isinstance(given, type):
        raise refusal(
            f"{path} holds only the arrays of {name}'s {', '.join(arrays)}. Pass an "
            f"instance, system={name}(...), to put them into."
        )
    system = with_fields(object.__new__(cls) if isinstance(given, type) else given, **fields)
    for key, values in arrays.items():
        template = getattr(system, key)
        if [x.shape for x in _arrays(template)] != [x.shape for x in values]:
            raise refusal(
                f"The arrays of system.{key} do not have the shapes saved in {path}. "
                "Build the instance as the saved one was built."
            )
        stored = iter(values)
        filled = jax.tree.map(lambda x, stored=stored: next(stored) if _is_data(x) else x, template)
        system = with_fields(system, **{key: filled})
    if isinstance(system, problems.Solid):
        system = solids.finish(system)
    if (probed := saved.get("probe")) and has_changed(
        probed["values"], probe(system, probed["size"])
    ):
        warnings.warn(
            f"The equation of {name} has changed since {path} was saved, so the basis and "
            "sample points may no longer suit it. Restore the class, or reduce it again.",
            stacklevel=5,
        )
    return system


def has_changed(old: Any, new: Any) -> bool:
    """Whether two probes differ, in either half, since those may have different units."""
    pairs = zip(*(np.array_split(np.asarray(x), min(2, len(old))) for x in (old, new)), strict=True)
    return any(np.abs(a - b).max() > _CHANGED * np.abs(a).max() for a, b in pairs)


def probe(system: SDE, size: int) -> jax.Array:
    """A few entries of the increment at a fixed state, by which to know the equation."""
    contract.stamp(system, jax.ShapeDtypeStruct((size,), jnp.result_type(float)))
    return _probe(system, size)


@hasty
def _probe(system: SDE, size: int) -> jax.Array:
    y = (2 + jnp.cos(jnp.arange(size, dtype=float) % 11)) / 4
    field = contract.field(cast_floats(system, y.dtype), y)
    dw = 1 / jnp.arange(2, 2 + field.channels, dtype=y.dtype)
    change = field.join(field.increment(field.split(y), jnp.ones_like(y[0]), dw, y[0]))
    return change[:: max(1, size // 16)]


def _is_data(leaf: Any) -> bool:
    return eqx.is_array(leaf) and is_storable(leaf)


def _arrays(value: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(value) if _is_data(leaf)]
