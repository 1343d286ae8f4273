"""Cut the lines of a typed specification into numbers, each with the unit written beside it."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from jaxrom._io.cells import is_date, is_number, is_word, number
from jaxrom._io.decoding import decode
from jaxrom._io.foreign import require_table
from jaxrom._io.limits import refusal

_NUMBER = r"[-+]?(?:\d{1,3}(?:[ ']\d{3})+(?![\d.,])|\d[\d.,]*|[.,]\d+)(?:[ed][-+]?\d+)?"
_HERTZ = r"k?hz|cps"
_SLOPE = r"db(?:\s*(?:/|per|an?)\s*|\s+)(?:oct|okt|dec|dek)[a-z]*\.?"
_DENSITY = r"[a-zµ(][^\s,;|]*\s*/\s*(?:hz|√hz|sqrt\(hz\)|rthz)"
# A number or a band, and then perhaps a unit.
_QUANTITY = re.compile(
    rf"(?P<first>{_NUMBER})(?:\s*(?P<own>{_HERTZ})?\s*(?:-|—|to|bis|…)\s*(?P<second>{_NUMBER}))?"
    rf"\s*(?P<unit>{_SLOPE}|{_DENSITY}|{_HERTZ})?",
    re.IGNORECASE,
)
_UNIT = re.compile(rf"{_SLOPE}|{_DENSITY}|{_HERTZ}", re.IGNORECASE)
# The delimiter is chosen on this many lines.
_SAMPLE = 500
_BLANK = re.compile(r"[-—*]*|n/?a|nan", re.IGNORECASE)
_COMMENT = re.compile(r"\s*\"?(#|%|!|//)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Quantity(NamedTuple):
    """One number or the two ends of a band, and the unit that follows, in lower case."""

    values: tuple[float, ...]
    unit: str
    is_signed: bool = False


class Line(NamedTuple):
    """A line of data. A cell is None if it is blank, and a string if it is a note."""

    number: int
    cells: list[Quantity | str | None]


class Sheet(NamedTuple):
    """The lines of data, the cells of the lines above them, and all that is not data."""

    lines: list[Line]
    above: list[list[str]]
    notes: list[str]


def read_sheet(path: Path) -> Sheet:
    """Sort a file's lines into data and notes, and read the numbers of the data."""
    text = decode(path, "A spectrum is read from delimited text; export a sheet as CSV")
    require_table(path, text)
    lines = {n: line for n, line in enumerate(text.splitlines(), 1) if re.search(r"\w", line)}
    bare = {
        n: re.sub(r"\s+(#|//|[%!]\s).*", "", line)
        for n, line in lines.items()
        if not _COMMENT.match(line) and not re.search(r"\d[\s,;|\"]*g?[ _-]?rms", line, re.I)
    }

    def data(delimiter: str | None, most: int = len(bare)) -> dict[int, list[str]]:
        rows = {n: _cells(bare[n], delimiter) for n in list(bare)[-most:]}
        return {n: cells for n, cells in rows.items() if _is_data(cells)}

    def fitness(delimiter: str | None) -> int:
        """How many of the last lines it cuts into quantities, with nothing spoilt."""
        rows = data(delimiter, _SAMPLE).values()
        rows = [cells for cells in rows if not any(map(_is_spoilt, cells))]
        return sum(sum(map(_is_quantity, cells)) > 1 for cells in rows)

    delimiter = max((";", "|", "\t", ",", None), key=fitness)
    rows = data(delimiter)
    if not rows:
        raise refusal(f"{path} holds no table of numbers. Check that it is the right file.")
    first = min(rows)
    last = max(rows)
    for n, line in bare.items():
        if first < n < last and n not in rows and re.search(r"\d", line):
            raise refusal(
                f"{path}, line {n}: {line.strip()[:40]!r} is no breakpoint. Correct it or start "
                "it with #, and keep one spectrum in a file."
            )
    mark = _decimal_mark(path, rows)
    return Sheet(
        [Line(n, [_read(path, n, cell, mark) for cell in _with_units(rows[n])]) for n in rows],
        [_headings(line, delimiter) for n, line in lines.items() if n < first],
        [line for n, line in lines.items() if n not in rows],
    )


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is not None:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [re.sub(r"^([-+])\s+", r"\1", cell.strip().lstrip("'")) for cell in cells]
    # Between spaces, a number keeps its unit and a band its ends. "20 -3" is no band.
    line = re.sub(rf"(?i)(?<=\d)\s+(?=({_SLOPE}|{_DENSITY}|{_HERTZ})(?!\w))", "", line)
    line = re.sub(rf"(?i){_SLOPE}", lambda found: "dB/" + _interval(found[0]), line)
    line = re.sub(r"(?i)^(\s*[\d.,]+(?:k?hz)?) (-|—|to|bis) (?=\d)", r"\1-", line)
    return [cell.strip('":') for cell in line.split()]


def _with_units(cells: list[str]) -> list[str]:
    """A unit in a column of its own joins the bare number before it."""
    cells = list(cells)
    for i in range(1, len(cells)):
        if _UNIT.fullmatch(cells[i]) and _is_quantity(joined := f"{cells[i - 1]} {cells[i]}"):
            cells[i - 1 : i + 1] = joined, ""
    return cells


def _interval(slope: str) -> str:
    return "dec" if re.search("de[ck]", slope, re.IGNORECASE) else "oct"


def _headings(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line above the data, which may be a comment, or be cut in another way."""
    line = line.lstrip(" #%!/") if not re.match("#[,;|\t]", line) else line
    for mark in (delimiter, ";", "\t", ","):
        if mark and mark in line:
            return [cell.lower() for cell in _cells(line, mark)]
    gap = r"\s{2,}" if re.search(r"\S\s{2,}\S", line) else r"\s+(?![\[(])"
    return re.split(gap, line.strip().lower())


def _is_quantity(cell: str) -> bool:
    return bool(_QUANTITY.fullmatch(cell)) and not re.fullmatch(r"\d{4}-0\d", cell)


def _is_spoilt(cell: str) -> bool:
    """Whether a cell was meant as a number, and is none."""
    if _is_quantity(cell) or _BLANK.fullmatch(cell) or is_date(cell):
        return False
    return not is_word(cell) or bool(re.match(r"[-+]?[\doO][\d.,]", cell))


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not _BLANK.fullmatch(cell)]
    quantities = [cell for cell in filled if _is_quantity(cell)]
    if len(quantities) == 1 and re.search(_SLOPE, quantities[0], re.IGNORECASE):
        return len(filled) <= 2
    if len(filled) == 1:  # a frequency whose level follows from a slope
        return bool(quantities) and _is_quantity(cells[0])
    # A title may hold a number or two among its words.
    numeric = [_is_quantity(cell) or _is_spoilt(cell) for cell in filled]
    is_labelled = len(filled) > 2 and all(numeric[1:3])
    # "20, low" is a flawed line, where "2024 qualification test" is a title.
    is_pair = len(filled) == 2 and _is_quantity(filled[0])
    return bool(quantities) and (all(numeric[:2]) or is_labelled or is_pair)


def _decimal_mark(path: Path, rows: dict[int, list[str]]) -> str:
    """A point or a comma, by the numbers in which the mark cannot be grouping thousands."""
    matches = [(n, _QUANTITY.fullmatch(cell)) for n, cells in rows.items() for cell in cells]
    numbers = [(n, x) for n, found in matches if found for x in found.group("first", "second") if x]
    sure = {
        max(".,", key=text.rfind): (n, text)
        for n, text in numbers
        if re.search("[.,]", text) and not _GROUPED.fullmatch(text)
    }
    doubtful = [(n, text) for n, text in numbers if "," in text]
    if len(sure) > 1 or (doubtful and not sure):
        n, text = sure.get(",") or doubtful[0]
        raise refusal(
            f"{path}, line {n}: the comma in {text!r} could mark decimals or thousands. Save "
            "the table with one decimal mark and no digit grouping."
        )
    return next(iter(sure), ".")


def _read(path: Path, line: int, cell: str, mark: str) -> Quantity | str | None:
    if _BLANK.fullmatch(cell):
        return None
    if cell.lower() == "flat":
        return Quantity((0.0,), "db/oct")
    found = _QUANTITY.fullmatch(cell)
    if not found and not _is_spoilt(cell):
        return cell
    grouping = "[ ',]" if mark == "." else "[ '.]"
    texts = [re.sub(grouping, "", x) for x in found.group("first", "second") if x] if found else []
    if not found or not all(map(is_number, texts)):
        raise refusal(
            f"{path}, line {line}: {cell[:40]!r} is not a number, a band such as 20-80, or a "
            "slope such as +3 dB/oct. Correct it or, if the line is no data, start it with #."
        )
    values = [number(text, comma=True).real for text in texts]
    unit = (found["unit"] or found["own"] or "").lower()
    if found["own"] and found["own"].lower() != unit:  # as in "20 Hz to 2 kHz"
        values[0] *= 1e3 ** (found["own"].lower().startswith("k") - unit.startswith("k"))
    return Quantity(tuple(values), unit, cell.startswith(("+", "-")))
