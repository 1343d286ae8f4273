"""Read a table of numbers from delimited text."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrom._io.decoding import Row, decode, split
from jaxrom._io.headings import headings, is_coordinate, without_coordinates
from jaxrom._io.limits import refusal

_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)|(?<=\d)(?=[-+]\d{3}$)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


class Table(NamedTuple):
    """Numbers, and what the header says of them.

    Attributes:
        values: the table, without a column that the header calls time, x or an index.
        snapshots_in: ``"rows"`` or ``"columns"``, if such a column shows it.
    """

    values: np.ndarray
    snapshots_in: str | None


def read_table(path: Path) -> Table:
    """The numbers below any titles and header. Anything else among them is an error."""
    text = decode(path)
    if len(re.findall(r"^# (name: |type: sparse)", text, re.MULTILINE)) > 1:
        raise refusal(f"{path} is Octave's own text format. Write it again with save -v7.")
    rows, comments, delimiter = split(text)
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise refusal(f"{path} holds no table of numbers. Check that it is the right file.")
    above, rows = [*comments, *(cells for _, cells in rows[:start])], rows[start:]
    numbered = [str(i) for i in range(len(rows[0][1]))]
    if not start and len(rows) > 1 and rows[0][1] in (numbered, ["", *numbered[:-1]]):
        # pandas heads its columns 0, 1, 2, …, which a row of integers could be as well.
        if rows[0][1][0] and all(re.fullmatch(r"-?\d+", cell) for cell in rows[1][1]):
            raise refusal(
                f"{path}, line {rows[0][0]} counts 0, 1, 2, …, and could be a header or "
                "data. Start it with # if it is a header, or write 0.0 if it is data."
            )
        above, rows = [rows[0][1]], rows[1:]
    while all(not cells[0] for _, cells in rows):  # an empty margin in a spreadsheet
        above = [cells[1:] if not any(cells[:1]) else cells for cells in above]
        rows = [(number, cells[1:]) for number, cells in rows]
    comma = _has_decimal_commas(path, rows, delimiter)
    values = np.array([_numbers(path, row, rows[0], comma) for row in rows])
    return Table(*without_coordinates(headings(path, [a for a in above if a], values), values))


def _number(cell: str, comma: bool) -> float | complex:
    text = cell.replace(",", ".") if comma else cell
    if "_" in text:  # Python would read 1_0 as 10
        raise ValueError(cell)
    try:
        return float(text)
    except ValueError:
        pass
    try:
        return float(_FORTRAN.sub("e", text))
    except ValueError:
        if not re.search(r"\d\*?([ij]|im)\)?$", text):
            raise
        return complex(
            re.sub(r"\*?im?(?=\)?$)", "j", re.sub(r"\s*([-+])\s*", r"\1", text)).replace("+-", "-")
        )


def _is_data(cells: list[str]) -> bool:
    """Whether at least half of a row is numbers. A title or a header has fewer."""
    filled, numbers = [cell for cell in cells if cell], 0
    for cell in filled[:50]:
        try:
            _number(cell, comma=True)
            numbers += 1
        except ValueError:
            continue
    labelled = bool(filled) and is_coordinate(filled[0])
    return 2 * numbers >= min(len(filled), 50) > 0 and not labelled


def _has_decimal_commas(path: Path, rows: list[Row], delimiter: str | None) -> bool:
    with_commas = [(n, cell) for n, cells in rows for cell in cells if "," in cell]
    if not with_commas:
        return False
    line, example = with_commas[0]
    dotted = any("." in cell for _, cells in rows for cell in cells)
    grouped = delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in with_commas)
    if dotted or grouped:
        raise refusal(
            f"{path}, line {line}: the comma in {example!r} could mark decimals or "
            "thousands. Save the table with one decimal mark and no digit grouping."
        )
    return True


def _numbers(path: Path, row: Row, first: Row, comma: bool) -> np.ndarray:
    line, cells = row
    if len(cells) != len(first[1]):
        raise refusal(
            f"{path}, line {line} has {len(cells)} value(s), but line {first[0]} has "
            f"{len(first[1])}. Complete it or, if one is no data, start that with #."
        )
    values = []
    for column, cell in enumerate(cells, 1):
        try:
            values.append(_number(cell, comma))
        except ValueError:
            what = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
            raise refusal(
                f"{path}, line {line}, column {column}: {what}. Correct it or, if the "
                "line is no data, start it with #."
            ) from None
    return np.array(values)
