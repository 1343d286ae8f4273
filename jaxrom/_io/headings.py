"""Tell from a table's headings which columns are coordinates, and not data."""

import re
from pathlib import Path

import numpy as np

from jaxrom._io.limits import refusal

_TIME = re.compile(r"(t|tt|ts|times?|steps?|zeit|temps|tiempo)([ _]*[\[(/]\D*|_s)?", re.IGNORECASE)
_INDEX = re.compile(r"|index|unnamed: 0", re.IGNORECASE)
_GRID = re.compile(r"x([ _]*[\[(/]\D*)?", re.IGNORECASE)


def is_coordinate(heading: str) -> bool:
    return bool(_TIME.fullmatch(heading) or _GRID.fullmatch(heading))


def headings(path: Path, above: list[list[str]], values: np.ndarray) -> list[str]:
    """The name of each column, from the lines above the data; empty if there are none."""
    width, counts = values.shape[1], np.array_equal(values[:, 0], 1 + np.arange(len(values)))
    # A header may be cut by another mark than the data, or hold units after a space.
    words = [re.sub(r"\s+(?=[\[(])", "", " ".join(cells)) for cells in above]
    lines = [*above, *(re.split(r"[\s,;]+", line) for line in words)]
    fitting = [cells for cells in lines if len(cells) == width]
    named = [cells for cells in fitting if is_coordinate(cells[0]) or _TIME.fullmatch(cells[-1])]
    if named or (above and above[-1] in fitting):
        return named[0] if named else above[-1]
    if above and len(above[-1]) == width - 1 and counts and len(values) > 1:
        return ["", *above[-1]]  # R leaves its row names without a heading
    if above and len(above[-1]) > 2 and _TIME.fullmatch(above[-1][0]) and "=" not in words[-1]:
        raise refusal(
            f"{path}: the header names {len(above[-1])} columns, but the rows have {width}, so "
            "it is unclear which is time. Make them agree, or delete that line."
        )
    return []


def without_coordinates(names: list[str], values: np.ndarray) -> tuple[np.ndarray, str | None]:
    """The data alone, and whether snapshots are then known to be rows or columns."""
    if len(names) > 1 and _INDEX.fullmatch(names[0]) and (np.diff(np.real(values[:, 0])) > 0).all():
        names, values = names[1:], values[:, 1:]
    for column in (0, -1) if len(names) > 1 else ():
        name, steps = names[column], np.diff(np.real(values[:, column]))
        uniform = len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-2)
        # A capital T is as likely a temperature, and x a component of the state.
        if _TIME.fullmatch(name) and (uniform or not re.match(r"T\b", name)):
            return np.delete(values, column, axis=1), "rows"
        if column == 0 and _GRID.fullmatch(name) and uniform:
            return values[:, 1:], "columns"
    return values, None
