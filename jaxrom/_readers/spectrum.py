"""Read a spectrum as a test specifies it."""

import math
import os
import re
import warnings
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrom._noise.spectra import marked_as_rows, table_rms
from jaxrom._readers import clocks, names
from jaxrom._readers.breakpoints import Entry, join
from jaxrom._readers.limits import refusal, require_file
from jaxrom._readers.quantities import Line, Quantity, Sheet, is_spoilt, read_sheet

# Room for a measured spectrum of some 100,000 lines, which takes seconds to read.
_MAX_BYTES = 4_000_000
# Standards give the overall level to two or three digits.
_ROUNDED_RMS = 0.02
_OVERALL = re.compile(
    r"(\d+(?:[.,]\d+)?)[\s,;|\"]*g?[ _-]?rms|rms\)?[\s,;|:=\"]+(\d+(?:[.,]\d+)?)", re.IGNORECASE
)
_SLOPE = re.compile(r"slope|steigung|db\W*(per |an? )?(o[ck]t|de[ck])")
_DENSITY = re.compile(r"/\s*\(?(k?hz|√|sqrt|rt)|per hz|hz\^?-1|[ap]sd|dens|dichte|level|ampl")
_FREQUENCY = re.compile(r"hz|freq|cps|rad/s|rpm|^(f\d?|from|to|start|end|stop|band|range)$")
_NUMBER_IN_TITLE = re.compile(r"\d\s*(k?hz\b|g?[ _-]?rms)|^[\d.]+$")
_IGNORED = re.compile(r"tol|abort|alarm|rms|area|octaves|^db$")
_NOTES = re.compile(r"^(notes?|comments?|remarks?|description|bemerkung|kommentar)")

Role = Literal["frequency", "level", "slope", "other"]


class _Column(NamedTuple):
    role: Role | None
    heading: str


def read_spectrum(
    path: str | os.PathLike[str], column: str | int | None = None
) -> Float[np.ndarray, "rows 2"]:
    """Read the breakpoints of a spectral density from delimited text, as people type them.

    A line has a frequency or a band, and then a density or a slope in dB an octave. Titles,
    headings, units and notes may stand around them:

    ```text
    NAVMAT P-9492
    Frequency (Hz), ASD (g²/Hz)
    20-80,          +3 dB/oct
    80-350,         0.04
    350-2000,       -3 dB/oct
    ```

    Frequencies in kHz become Hz, and a density for each √Hz is squared. The unit of the signal
    is kept, so g stays g. It warns if the file states an RMS that its table does not have.

    Args:
        path: the file, of at most 4 MB.
        column: which densities to take if there are several, as for three axes: a heading or
            its start, or the position of the column from 0.

    Returns:
        Rows of a frequency and a density, as `Wiener.from_spectrum` takes them. A step has its
        frequency twice.

    Raises:
        FileNotFoundError: if ``path`` is no file.
        ValueError: if a line is malformed, or the table is ambiguous or contradicts itself.
    """
    path = require_file(path)
    if path.stat().st_size > _MAX_BYTES:
        raise refusal(f"{path} is past the limit of 4 MB for a spectrum. Keep fewer lines.")
    sheet = _upright(read_sheet(path))
    columns = _columns(path, sheet, column)
    table = join(path, [_entry(path, line, columns) for line in sheet.lines])
    if len(table) == 2:
        table = marked_as_rows(table)
    _compare_overall(path, sheet.notes, table_rms(table))
    return table


def _upright(sheet: Sheet) -> Sheet:
    """The same table in columns, if it has a row of frequencies and a row of densities."""
    if len(sheet.lines) != 2:
        return sheet
    top, bottom = (line.cells for line in sheet.lines)
    # A flawed frequency is kept, to be refused. A label has no digit.
    pairs = [[a, b] for a, b in zip(top, bottom, strict=False) if re.search(r"(?<!\w)\d", str(a))]
    labels = [cell.lower() for cell in (top[0], bottom[0]) if isinstance(cell, str)]
    is_labelled = len(labels) == 2 and _role(labels[0]) == "frequency"
    is_headed = any(_role(cell) == "level" for cells in sheet.above[-2:] for cell in cells[1:])
    if not is_labelled and (is_headed or sum(type(a) is Quantity for a, _ in pairs) < 3):
        return sheet
    lines = [Line(sheet.lines[0].number, pair) for pair in pairs]
    return Sheet(lines, [labels], sheet.notes)


def _role(heading: str) -> Role | None:
    if _NOTES.search(heading):
        return "other"
    is_density = bool(_DENSITY.search(heading))
    if _SLOPE.search(heading) and not is_density:
        return "slope"
    if is_density and not re.search("tol|abort|alarm", heading):
        return "level"
    if _IGNORED.search(heading):
        return "other"
    if _FREQUENCY.search(heading):
        return "frequency"
    is_counter = names.kind(heading) in ("index", "step") or re.match("break|seg", heading)
    return "other" if is_counter else None


def _columns(path: Path, sheet: Sheet, wanted: str | int | None) -> list[_Column]:
    """What each column holds: by its heading, or else by its place."""
    width = max(len(line.cells) for line in sheet.lines)
    numbers = [
        [cell for line in sheet.lines for cell in line.cells[i : i + 1] if type(cell) is Quantity]
        for i in range(width)
    ]
    used = [i for i in range(width) if numbers[i]]
    headings = _headings(sheet.above, width, used)
    for i in range(1, width):
        if not headings[i] and _NOTES.search(headings[i - 1]):  # a note held a delimiter
            headings[i] = headings[i - 1]
    roles: list[Role | None] = [_role(heading) for heading in headings]
    for i in (x for x in range(width) if x not in used):
        # Notes follow the numbers. Anywhere else, "0.04 g" is a number that is spoilt.
        if roles[i] != "other" and (roles[i] or len([x for x in used if x < i]) < 2):
            _require_words(path, sheet.lines, i)
        roles[i] = "other"
    unknown = [i for i in used if roles[i] is None]
    if "frequency" not in roles and unknown:
        first = np.array([cell.values[0] for cell in numbers[unknown[0]]])
        if len(unknown) > 2 and clocks.counts(first):
            roles[unknown.pop(0)] = "other"
        roles[unknown.pop(0)] = "frequency"
    elif unknown and not headings[unknown[0]] and unknown[0] == used[0]:  # pandas's index
        roles[unknown.pop(0)] = "other"
    has_levels = "level" in roles
    for i in unknown:
        if all(cell.unit.startswith("db") for cell in numbers[i]):
            roles[i] = "slope"
        elif has_levels and not headings[i]:
            raise refusal(
                f"{path}: column {i + 1} holds numbers, but has no heading. Give it one, and "
                "write numbers with a decimal point and no digit grouping."
            )
        else:
            roles[i] = "level"
    levels = [i for i in used if roles[i] == "level"]
    if not levels or roles.count("frequency") not in (1, 2):
        raise refusal(
            f"{path} does not have one column of frequencies and one of densities. Head them "
            "as in 'Frequency (Hz), PSD (g²/Hz)'."
        )
    chosen = _choose(path, levels, headings, wanted)
    return [
        _Column("other" if i in levels and i != chosen else roles[i], headings[i])
        for i in range(width)
    ]


def _require_words(path: Path, lines: list[Line], column: int) -> None:
    for line in lines:
        for cell in line.cells[column : column + 1]:
            if isinstance(cell, str) and is_spoilt(cell):
                raise _no_number(f"{path}, line {line.number}", cell)


def _no_number(where: str, cell: str) -> ValueError:
    return refusal(
        f"{where}: {cell[:40]!r} is not a number, a band such as 20-80, or a slope such as "
        "+3 dB/oct. Correct it or, if the line is no data, start it with #."
    )


def _headings(above: list[list[str]], width: int, used: list[int]) -> list[str]:
    """The header over each column, with the line of units that may be under it."""
    found: list[list[str]] = []
    for cells in reversed(above[-2:]):
        is_wide = sum(map(bool, cells)) > 1
        is_title = any(_NUMBER_IN_TITLE.search(cell) for cell in cells)
        if is_wide and not is_title and (not found or any(map(_role, cells))):
            found.insert(0, cells)
    if not any(_role(cell) for cells in found for cell in cells):
        found = found[-1:] if found and len(found[-1]) == width else []
    # A title that happens to hold a delimiter does not have the header's shape.
    found = [cells for cells in found if len(cells) == len(found[-1])]
    if len(found) == 2 and not all(map(_is_unit, found[1])):
        found = found[1:]
    if found and len(found[0]) > width and any(found[0][width:]) and len(used) == 2:
        # The words of two headings were cut apart. The second starts at its first mark.
        words = found[-1]
        cut = next((i for i, word in enumerate(words) if _role(word) == "level"), len(words))
        found = [[" ".join(words[:cut]), " ".join(words[cut:])]]
    return [" ".join(cells[i] for cells in found if i < len(cells)).strip() for i in range(width)]


def _is_unit(cell: str) -> bool:
    return not re.search("freq|[ap]sd|level|slope|dens", cell)


def _choose(path: Path, levels: list[int], headings: list[str], wanted: str | int | None) -> int:
    found = levels
    if isinstance(wanted, str):
        found = [i for i in levels if headings[i] == wanted.lower()]
        found = found or [i for i in levels if headings[i].startswith(wanted.lower())]
    elif wanted is not None:
        found = [i for i in levels if i == wanted]
    if len(found) != 1:
        listed = ", ".join(repr(headings[i] or i) for i in levels[:20])
        raise refusal(
            f"{path} has these columns that could be densities: {listed}. Pass column= with one "
            "of them. If one holds slopes, head it 'dB/oct'; if a comma split a number, remove it."
        )
    return found[0]


def _entry(path: Path, line: Line, columns: list[_Column]) -> Entry:
    band: list[float] = []
    level = slope = None
    where = f"{path}, line {line.number}"
    for cell, (role, heading) in zip(line.cells, columns, strict=False):
        if cell is None or role == "other":
            continue
        if isinstance(cell, str):
            if role == "frequency" and re.fullmatch("(?i)slope|ramp", cell):
                continue
            raise _no_number(where, cell)
        unit = cell.unit or heading
        value = cell.values[0]
        is_slope = cell.unit.startswith("db") or role == "slope"
        # Under "g²/Hz or dB/oct", a sign is what tells a slope.
        is_slope |= cell.is_signed and bool(_SLOPE.search(unit))
        if role == "frequency" and not is_slope:
            band += [_in_hertz(where, end, unit) for end in cell.values]
        elif len(cell.values) > 1:
            raise refusal(f"{where} has a range in place of a density. Give each end a line.")
        elif is_slope:
            slope = value * (math.log10(2) if re.search(r"db.*de[ck]", unit) else 1)
        else:
            level = _as_power(where, value, unit)
    if len(band) > 2 or (not band and level is not None):
        raise refusal(f"{where} needs one frequency, or the two ends of a band. Correct it.")
    return Entry(line.number, tuple(band), level, slope)


def _in_hertz(where: str, value: float, unit: str) -> float:
    if re.search("rad|rpm|mhz", unit) or not 0 <= value < math.inf:
        raise refusal(f"{where}: {value:g} ({unit}) is not a frequency in Hz or kHz. Convert it.")
    return value * 1e3 if "khz" in unit else value


def _as_power(where: str, value: float, unit: str) -> float:
    is_in_decibels = re.search(r"\bdb\b", unit) and not _SLOPE.search(unit)
    if is_in_decibels or "/khz" in unit or not 0 <= value < math.inf:
        raise refusal(
            f"{where}: {value:g} ({unit or 'no unit'}) is not a power for each Hz. Convert it "
            "or, if it is a slope, write dB/oct after it."
        )
    return value**2 if re.search(r"√|sqrt|rt ?hz|hz\^\(?(0?\.5|1/2)", unit) else value


def _compare_overall(path: Path, notes: list[str], rms: float) -> None:
    """An overall level in the file is a checksum on its reading."""
    matches = [found for note in notes for found in _OVERALL.finditer(note)]
    stated = [float((found[1] or found[2]).replace(",", ".")) for found in matches]
    if stated and all(abs(value - rms) > _ROUNDED_RMS * rms for value in stated):
        warnings.warn(
            f"{path} states an RMS of {stated[0]:g}, but its table has {rms:.4g}. Check the "
            "breakpoints and their units.",
            stacklevel=3,
        )
