"""The mesh, supports and loads of a `Solid`, as plain data. ``docs/format.md`` specifies it."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxrom._io.limits import refusal
from jaxrom._meshes.topology import Surface
from jaxrom.problems import Acceleration, Force, Pressure, Solid
from jaxrom.problems._layout import Origin
from jaxrom.problems._loads import Load, NodalLoad
from jaxrom.problems._solid_tables import with_tables

_LOADS = {kind.__name__: kind for kind in (Acceleration, Force, Pressure)}
_FUNCTION = "function"


def has_functions(solid: Solid) -> bool:
    """Whether some history is code, which no file holds."""
    return any(callable(load.history) for load in solid.loads)


def to_plain(solid: Solid, fields: dict[str, Any]) -> dict[str, Any]:
    """A solid's fields in forms that can be stored, without the tables that follow from them."""
    plain = dict(fields)
    if isinstance(solid.cells, Mapping):
        plain["cells"] = dict(solid.cells)
    plain["supports"] = [tuple(support) for support in solid.supports]
    plain["loads"] = [_load_to_plain(load) for load in solid.loads]
    layout = fields["_layout"]
    origin = layout.origin and {"given": layout.origin.given, "centred": layout.origin.centred}
    plain["_layout"] = {"curved": layout.is_curved, "origin": origin}
    return plain


def from_plain(fields: dict[str, Any], given: Any, path: Any) -> dict[str, Any]:
    """The fields of any release's file, as `finish` takes them. ``given`` lends its functions."""
    absent = {"supports": (), "loads": (), "level": jnp.ones(()), "point_masses": ()}
    # A file that names no element is from before there was a choice.
    fields = absent | {"element": "plain", "_layout": None} | fields
    lent = given.loads if isinstance(given, Solid) else ()
    loads = []
    for number, saved in enumerate(fields["loads"]):
        kind = _LOADS[saved["kind"]]
        history = saved["history"]
        if isinstance(history, str) and history == _FUNCTION:
            twin = lent[number] if number < len(lent) else None
            if not (isinstance(twin, kind) and callable(twin.history)):
                raise refusal(
                    f"The history of loads[{number}], a {kind.__name__}, is a function, whose code "
                    f"is not in {path}. Pass a solid that has it, as load(path, system=solid)."
                )
            history = twin.history
        place = [saved["on"]] if issubclass(kind, NodalLoad) else []
        load: Any = kind(*place, saved["size"], history)  # type: ignore[call-arg]
        if (faces := saved.get("faces")) is not None:
            load = load.at(Surface(load.on, faces))
        loads.append(load)
    return fields | {"loads": loads}


def finish(solid: Solid) -> Solid:
    """A solid whose fields were set to those of `from_plain`, checked and with its tables."""
    saved: Any = vars(solid)["_layout"] or {"curved": False, "origin": None}
    origin = saved["origin"] and Origin(**saved["origin"])
    return with_tables(solid, origin, saved["curved"]).replace()  # which runs the checks


def _load_to_plain(load: Load) -> dict[str, Any]:
    history = _FUNCTION if callable(load.history) else "noise" if load.is_noise else load.history
    name = next(name for name, kind in _LOADS.items() if isinstance(load, kind))
    place = {"on": load.on, "faces": load.faces} if isinstance(load, NodalLoad) else {}
    return {"kind": name, **place, "size": load.size, "history": history}
