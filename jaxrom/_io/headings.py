"""Match the lines above a table to its columns."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxrom._io import clocks, names
from jaxrom._io.limits import refusal

_CLOCKS = ("time", "t", "T", "step", "unit")
_PROSE = {"of", "the", "per", "each", "for", "with", "over", "series", "history", "evolution"}
# Solvers announce their headings, or number them as in 1:time or [1]=time.
_DECORATION = re.compile(
    r'^(columns?|fields|variables|format)\b\s*[:=]?\s*|(?<!\S)[\[(]?\d+[\]):=]+\s*(?=[^\W\d])|"',
    re.IGNORECASE,
)


def headings(
    path: Path,
    above: list[list[str]],
    values: Sequence[np.ndarray | None],
    holds: Sequence[str],
    is_header: bool,
) -> list[str]:
    """The name of each column, and of any more that the header has; empty where it has none.

    Args:
        path: the file.
        above: the cells of each line above the data.
        values: the numbers of each column that has only numbers.
        holds: what each column holds.
        is_header: whether the last line is cut by the data's delimiter, and is no comment.
    """
    width = len(values)
    if not above:
        return [""] * width
    margin = next((i for i, what in enumerate(holds) if what != "nothing"), 0)
    if margin and not any(len(cells) == width for cells in above):
        inner = [cells[margin:] if not any(cells[:margin]) else cells for cells in above]
        inner = [cells for cells in inner if cells]
        return [""] * margin + headings(path, inner, values[margin:], holds[margin:], is_header)
    # A header may be cut by another mark than the data, or hold units after a space.
    plain = [_DECORATION.sub("", " ".join(cells)) for cells in above]
    recut = [re.split(r"[\s,;]+", re.sub(r"\s+(?=[\[(])", "", line).strip()) for line in plain]
    is_timed = any(v is None or clocks.ticks(v) for v in (values[0], values[-1]))
    fitting = [c for c in (*above, *recut) if len(c) == width and (is_timed or not _is_prose(c))]
    named = [cells for cells in fitting if _names_a_coordinate(cells, cells in above)]
    last = above[-1]
    if named or last in fitting:
        if named and last in fitting and names.kind(last[0]) in ("time", "t", "step"):
            return last
        return min(named, key=lambda cells: not names.kind(cells[0]), default=last)
    if len(above) > 1 and len(above[-2]) == width and len(last) < width and is_header:
        # Below headings of several levels, pandas gives the index's names a line of their own.
        if not any(above[-2][: len(last)]) or (len(above) > 2 and len(above[-3]) == width):
            return [*last, *above[-2][len(last) :]]
        return above[-2]
    if "=" in plain[-1]:
        return [""] * width
    is_cut = len(last) > 1
    cells = last if is_cut and plain[-1] == " ".join(last) else recut[-1]
    return _partial(path, cells, values, holds, is_header and is_cut)


def _is_prose(cells: list[str]) -> bool:
    """Whether a line's words are a sentence about the table, and not its headings."""
    return not _PROSE.isdisjoint(cell.lower() for cell in cells)


def _names_a_coordinate(cells: list[str], is_cut_alike: bool) -> bool:
    looked_at = cells if is_cut_alike else (cells[0], cells[-1])
    return names.axis(cells[0]) == "x" or any(names.kind(cell) in _CLOCKS for cell in looked_at)


def _partial(
    path: Path,
    cells: list[str],
    values: Sequence[np.ndarray | None],
    holds: Sequence[str],
    is_header: bool,
) -> list[str]:
    """Place a line with too few or too many names, by where the values bear its clocks out."""
    width = len(values)
    spare = len(values) - len(cells)

    def ticks(place: int) -> bool:
        column = values[place] if 0 <= place < width else None
        is_dated = 0 <= place < width and holds[place] == "dates"
        return is_dated or (column is not None and clocks.ticks(column))

    timed = [i for i, cell in enumerate(cells) if names.kind(cell) in _CLOCKS]
    first = values[0]
    is_indexed = len(first) > 1 and clocks.counts(first) if first is not None else True
    # R leaves its row names without a heading.
    is_indexed = is_indexed and (is_header or first is None or first[0] == 1 or bool(timed))
    if spare == 1 and is_indexed and (0 not in timed or ticks(1)):
        return ["", *cells]
    # Between spaces, the empty headings of pandas's index cannot be seen.
    is_label = [column is None or clocks.is_whole(column) for column in values]
    if (
        spare > 0
        and is_header
        and not timed
        and all(is_label[:spare])
        and not any(is_label[spare:])
    ):
        return [""] * spare + cells
    is_terse = not any(" " in re.sub(r"\s*[\[(].*", "", cell) for cell in cells)
    if spare < 0 and is_header and (is_terse or timed):
        return cells
    leading = next((i for i, cell in enumerate(cells) if not names.kind(cell)), len(cells))
    is_prose = _is_prose(cells)
    unnamed = [f"column {place}" for place in range(width)]
    if spare > 0 and not (is_prose and not ticks(0)):
        head = [i for i in timed if i < leading]
        tail = [i for i in timed if i >= leading]
        is_placed = all(map(ticks, head)) and all(ticks(i + spare) for i in tail)
        if is_placed and tail in ([], [len(cells) - 1]) and (leading or tail):
            return [
                *cells[:leading],
                *unnamed[leading : width - len(tail)],
                *(cells[i] for i in tail),
            ]
        if len(cells) > 1 and names.axis(cells[0]) == "x" and not timed:
            return [*cells[:2], *unnamed[2:]] if names.axis(cells[1]) else [cells[0], *unnamed[1:]]
    if (timed and is_header and not is_prose) or (
        0 in timed and len(cells) > 2 and (ticks(0) or not is_prose)
    ):
        raise refusal(
            f"{path}: the header names {len(cells)} columns, but the rows have {width}, so "
            "it is unclear which is time. Make them agree, or delete that line."
        )
    return [""] * width
