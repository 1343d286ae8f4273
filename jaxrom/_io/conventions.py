"""What the axes of a netCDF variable are, by the attributes of the CF conventions."""

import re
from typing import Any, NamedTuple

from jaxrom._io import names
from jaxrom._io.variables import Dimension, Measure

_TIME_UNITS = re.compile(
    r".* since .*|[mun]?s|(milli|micro|nano)?sec(ond)?s?|min(ute)?s?|h|hours?|days?|years?"
)
_SPACE_UNITS = re.compile(r"[kcmun]?m|(kilo)?met(er|re)s?|degrees?_\w+")
_OTHER_UNITS = re.compile(r"K|[kK]elvin|(deg|°)\w*|[cC]elsius|eV")
_MEMBERS = re.compile(r"realization|ensemble[ _]member.*", re.IGNORECASE)
# A forecast has two axes of time: the date on which it starts, and the time since then.
_START = "forecast_reference_time"
_LEAD = re.compile(r"forecast_period|step|lead(_?time)?")


class _Claim(NamedTuple):
    """The claim of a vector to be the clock. Claims compare by these signs, in this order."""

    is_declared: bool
    is_named: bool
    is_dated: bool


def full_name(node: Any) -> str:
    """The name of a variable or a dimension, after those of its groups."""
    return f"{node.group().path}/{node.name}".strip("/")


def dimensions_of(variable: Any, nodes: dict[str, Any]) -> tuple[Dimension, ...]:
    """The axes of a variable, among all the numeric ``nodes`` of its file.

    Several may be in units of time, as a wave's period is. The strongest claim is the clock's.
    """
    axes = [_dimension(dimension, nodes) for dimension in variable.get_dims()]
    timed = {
        place: nodes[axis.coordinates]
        for place, axis in enumerate(axes)
        if axis.coordinates and axis.measures == "time"
    }
    leads = [place for place, node in timed.items() if _is_lead(node) and node.size > 1]
    strongest = max(map(_claim, timed.values()), default=None)
    for place, node in timed.items():
        if place in leads:
            continue
        if leads and _claim(node).is_dated:  # each start is a run of its own
            axes[place] = axes[place]._replace(measures="case")
        elif _claim(node) != strongest:
            is_start = _text(node, "standard_name") == _START
            axes[place] = axes[place]._replace(measures="case" if is_start else "other")
    return tuple(axes)


def _dimension(dimension: Any, nodes: dict[str, Any]) -> Dimension:
    along = {name: node for name, node in nodes.items() if node.dimensions == (dimension.name,)}
    own = full_name(dimension) if full_name(dimension) in along else None
    claims = {name: _claim(node) for name, node in along.items()}
    if own is None:
        clocks = [name for name, claim in claims.items() if claim.is_declared or claim.is_dated]
    elif _text(along[own], "standard_name") == _START:  # the time at which it holds may be beside
        clocks = [own, *(name for name, claim in claims.items() if claim.is_declared)]
    else:
        clocks = [own]

    def strength(name: str) -> tuple[bool, bool, _Claim]:
        is_near = along[name].group().path == dimension.group().path
        return is_near, _text(along[name], "standard_name") != _START, claims[name]

    chosen = max(clocks, key=strength, default=None)
    measures = _measures(along[chosen]) if chosen else None
    return Dimension(dimension.name, measures, dimension.isunlimited(), chosen)


def _claim(node: Any) -> _Claim:
    return _Claim(
        is_declared=_text(node, "axis").upper() == "T" or _text(node, "standard_name") == "time",
        is_named=names.kind(node.name) in ("time", "t"),
        is_dated=" since " in _text(node, "units"),
    )


def _is_lead(node: Any) -> bool:
    called = _text(node, "standard_name") or node.name
    return bool(_LEAD.fullmatch(called)) and not _claim(node).is_dated


def _measures(node: Any) -> Measure | None:
    axis = _text(node, "axis").upper()
    units = _text(node, "units")
    descriptions = (_text(node, "standard_name"), _text(node, "long_name"))
    if _claim(node).is_declared or _TIME_UNITS.fullmatch(units):
        return "time"
    if axis in ("X", "Y", "Z") or _SPACE_UNITS.fullmatch(units):
        return "space"
    if axis == "E" or any(map(_MEMBERS.fullmatch, descriptions)):
        return "case"
    return "other" if _OTHER_UNITS.fullmatch(units) else None


def _text(node: Any, attribute: str) -> str:
    return str(getattr(node, attribute, "")).strip()
