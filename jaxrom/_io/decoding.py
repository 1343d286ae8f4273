"""From the bytes of a text table to its cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from jaxrom._core.text import decoded
from jaxrom._io.cells import is_date, is_number, is_word
from jaxrom._io.limits import refusal

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_COMMENTS = ("#", "%", "!", "//")
_KNOWN = (
    "Snapshots are read from .npy, .npz, .mat, HDF5, netCDF, Matrix Market and delimited text; "
    "unpack a compressed file first"
)
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def decode(path: Path, remedy: str = _KNOWN) -> str:
    """The text of a file, with plain spaces and minus signs."""
    text = decoded(path.read_bytes())
    if re.search(r"[\x00-\x08]", text):
        raise refusal(f"{path} is in no known format. {remedy}.")
    return text.translate(_PLAIN)


def split(text: str) -> tuple[list[Row], list[list[str]], str | None]:
    """The rows that are not empty, the cells of the leading comments, and the delimiter."""
    lines = []
    comments = []
    for number, line in _lines(text):
        if line.lstrip(' \t"').startswith(_COMMENTS) and not re.match(r"\s*#[A-Z/]+[!?0A]", line):
            # Before a delimiter, # is the heading of a counter.
            heading = re.match(r"#[,;]", line)
            comments += [] if lines else [line if heading else line.lstrip(" \t#%!/")]
        elif line.strip(' \t,;|"') and not line.startswith("```"):  # nor Markdown's fences
            lines.append((number, _uncommented(line)))
    delimiter = _delimiter([line for _, line in lines])
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    return rows, [_cells(line, delimiter) for line in comments[-20:]], delimiter


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines. A quoted note that runs over several is put on its first."""
    lines = text.split("\n")
    at = 0
    while at < len(lines):
        line = lines[at]
        end = at + 1
        if line.count('"') % 2 and re.search(r'(^|[,;\t|])"[^\W\d]([^"]|"")*$', line):
            ends = (i for i in range(end, min(at + 20, len(lines))) if lines[i].count('"') % 2)
            end = at + 1 if line.lstrip().startswith(_COMMENTS) else next(ends, at) + 1
        yield at + 1, " ".join(lines[at:end])
        at = end


def _uncommented(line: str) -> str:
    found = re.search("[#%!]", line) and re.search(r"\s+[#%!]\s", line)
    if not found:
        return line
    before = line[: found.start()]
    *others, last = re.split(r"[\s,;|]+", before)
    is_in_a_note = before.count('"') % 2 or (
        is_word(last) and any(map(is_number, [*others, *re.split("[,;|]", line)[1:]]))
    )
    return line if is_in_a_note else before


def _delimiter(lines: list[str]) -> str | None:
    """What most lines near the end, which are data, are cut by. None is white space."""

    def of(line: str) -> str | None:
        bare = re.sub(r'"[^"]*"', "0", line).strip()
        for mark in ";|":
            if mark in bare:
                return mark
        spaced = re.search(r"[^\s,]\s+[^\s,]", bare)
        if "," in bare and not spaced:
            return ","
        return (
            "\t"
            if "\t" in bare
            else ","
            if "," in bare and re.search(r",.*,|,\s", bare.split()[0] + " ")
            else None
        )

    votes = Counter(of(line[:5000]) for line in lines[-25:])
    likely = votes.most_common(1)[0][0] if votes else None

    def cut(mark: str | None) -> list[bool]:
        rows = (_cells(line[:5000], mark)[:100] for line in lines[-5:])
        return [is_number(cell) or is_date(cell) for row in rows for cell in row if cell]

    # Dates and notes hold spaces and marks of their own.
    if all(cut(likely)):
        return likely
    marks = [likely, ";", "|", "\t", ","]
    return max(marks, key=lambda mark: sum(found := cut(mark)) - 0.5 * found.count(False))


def _cells(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        cells = next(
            csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True)
        )
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """A row without the empty cells at its end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells if end == len(cells) else cells[:end]
