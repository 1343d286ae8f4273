"""Decide which axes of a stored array are the state, and which count snapshots."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxrom._io.binary import Variable
from jaxrom._io.limits import refusal

_TIME = re.compile(
    r"t|tt|ts|times?|tspan|t_?(star|eval|vec|grid|data|values?)|time_?(s|steps?|vec(tor)?|points|values)",
    re.IGNORECASE,
)
_SPACE = re.compile(r"x|xx|xs|grid|x_?(star|vec|grid|data|values?)", re.IGNORECASE)


def is_coordinate(name: str) -> bool:
    """Whether a variable is called what a time or a grid is."""
    return bool(_TIME.fullmatch(name.rpartition("/")[2]))


def infer(shape: tuple[int, ...], others: Mapping[str, Variable]) -> set[str]:
    """The layouts that fit the time vectors, or else the grids, stored beside an array."""
    for pattern, axes in (
        (_TIME, (slice(-1), slice(1, None))),
        (_SPACE, (slice(-1, None), slice(1))),
    ):
        lengths = {
            variable.size
            for name, variable in others.items()
            if variable.is_vector
            and variable.size > 1
            and pattern.fullmatch(name.rpartition("/")[2])
        }
        # Further axes could be cases, or another direction in space.
        planar = any(name.rpartition("/")[2].lower() in ("y", "yy", "ys") for name in others)
        unclear = pattern is _TIME or planar or sum(n in lengths for n in shape) > 1
        if len(shape) > 2 and unclear:
            continue
        layouts = zip(("rows", "columns"), axes, strict=True)
        if found := {layout for layout, axis in layouts if lengths & set(shape[axis])}:
            return found
    return set()


def as_rows(
    path: Path, array: np.ndarray, state_size: int | None, layout: str | None, hints: set[str]
) -> np.ndarray:
    """The array with one snapshot a row, or a message that says what to pass."""
    shape, width = array.shape, 1 + np.iscomplexobj(array)
    if array.ndim < 2:
        array, shape, layout = array.reshape(1, -1), (1, array.size), layout or "rows"
    options = [("rows", shape[-1]), ("columns", shape[0])]
    if state_size is not None:  # on a grid of several dimensions, a state spans axes
        options = [
            (name, size)
            for cut in range(1, len(shape))
            for name, size in (
                ("rows", math.prod(shape[cut:])),
                ("columns", math.prod(shape[:cut])),
            )
            if state_size in (size, size * width)
        ]
        options = [o for o in options if o[1] == state_size] or options
    options = sorted({option for option in options if layout in (None, option[0])}, reverse=True)
    if not options:
        raise refusal(
            f"{path} holds an array of shape {shape}, in which no {layout or 'axes'} have "
            f"state_size={state_size}. Check it, and look for a column of times: a "
            "header that calls it t leaves it out."
        )
    options = [option for option in options if option[0] in hints] or options
    if len(options) > 1:
        (_, across), (_, down) = options[0], options[-1]
        sizes = f"state_size={across} or state_size={down}, or " if across != down else ""
        raise refusal(
            f"{path} holds an array of shape {shape}, and nothing says whether a snapshot "
            f"is a row (of length {across}) or a column (of length {down}). Pass {sizes}"
            "layout='rows' or layout='columns'."
        )
    [(layout, size)] = options
    return array.reshape(-1, size) if layout == "rows" else array.reshape(size, -1).T
