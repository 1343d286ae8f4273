"""Read one cell of a text table, as a number or as a date."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)|(?<=\d)(?=[-+]\d{3}$)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}|\d{{4}}-(\d\d|Q\d)|\d{{4}}Q\d|"
    rf"(\d\d?[-. ]+)?{_MONTH}[- ]+(\d\d?,? )?\d{{2,4}}"
)
_HOUR = r"\d+:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|gmt|[-+]\d\d(:?\d\d)?))?"
_DATE = re.compile(rf"({_DAY})([T_ ,]+{_HOUR})?|(-?\d+ days?,? \+?)?{_HOUR}|\d+ days?", re.I)
_DURATION = re.compile(r"(?:(-?\d+) days?,? ?\+?)?(?:(\d+):(\d\d):(\d\d(?:\.\d+)?))?")
# A number that is spoilt, absent or written with its unit, as opposed to a word.
_NEARLY = re.compile(
    r"[-+(\[<>~$€£\s]*[.,]?\d[\d.,'\s]*([ed][-+]?\d+)?\s*(\S{0,5}|±.*)|"
    r"n/?a|null|none|missing|#.*|\*+|-+|\?|-?nan\S*|np\.\w+\(.*|tensor\(.*|\[.*\d.*\]",
    re.I,
)


def number(cell: str, comma: bool) -> float | complex:
    """The value of a cell, or a ``ValueError``."""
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


def is_number(cell: str) -> bool:
    try:
        number(cell, comma=True)
    except ValueError:
        return False
    return True


def is_date(cell: str) -> bool:
    """Whether a cell is a date, a time of day or a duration."""
    return bool(_DATE.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether a cell is text that was never meant as a number."""
    return bool(cell) and not (is_number(cell) or is_date(cell) or _NEARLY.fullmatch(cell))


def seconds(cells: Sequence[str]) -> np.ndarray | None:
    """The seconds since the first of some ISO dates or durations. Other forms are ambiguous."""
    if all(spans := [_DURATION.fullmatch(cell) if cell else None for cell in cells]):
        parts = np.array([span.groups("0") for span in spans if span], float)
        return (parts - parts[0]) @ [86400, 3600, 60, 1]
    try:
        dates = [datetime.datetime.fromisoformat(cell) for cell in cells]
        return np.array([(date - dates[0]).total_seconds() for date in dates])
    except (ValueError, TypeError):
        return None
