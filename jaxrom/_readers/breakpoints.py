"""From the levels and slopes by which a test specifies a spectrum, to its breakpoints.

Standards round their slopes to whole decibels an octave, and their levels to two digits.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrom._readers.limits import refusal

_ROUNDED_SLOPE_DB = 0.5
_ROUNDED_LEVEL_DB = 0.3


class Entry(NamedTuple):
    """One line of a specification.

    Attributes:
        line: its number in the file.
        band: one frequency, the two ends of a band, or none for a slope between two lines.
        level: the density, if it is given.
        slope: in decibels an octave, if it is given.
    """

    line: int
    band: tuple[float, ...]
    level: float | None
    slope: float | None


def join(path: Path, entries: list[Entry]) -> Float[np.ndarray, "rows 2"]:
    """The frequency and the density of each breakpoint."""
    frequencies: list[float] = []
    levels: list[float | None] = []
    lines: list[int] = []
    slopes: dict[int, float] = {}  # from the breakpoint of that index to the next

    def add(frequency: float, level: float | None, line: int) -> None:
        if frequencies and frequency < frequencies[-1]:
            raise refusal(
                f"{path}, line {line}: the frequency {frequency:g} follows {frequencies[-1]:g}. "
                "List them in rising order, with no digit grouping."
            )
        is_repeated = bool(frequencies) and frequency == frequencies[-1]
        if is_repeated and levels[-1] is None:
            levels[-1] = level
        elif not is_repeated or level not in (None, levels[-1]):  # two levels make a step
            frequencies.append(frequency)
            levels.append(level)
            lines.append(line)

    directions = _directions(entries)
    for entry, direction in zip(entries, directions, strict=True):
        if len(entry.band) == 2:
            _require_band(path, entry, frequencies)
        for frequency in entry.band:
            add(frequency, entry.level, entry.line)
        if entry.slope is not None and direction:
            slopes[len(frequencies) - (1 if direction > 0 else 2)] = entry.slope
    if len(set(frequencies)) < 2:
        raise refusal(f"{path} has fewer than two frequencies. Give the ends of the spectrum.")
    slopes = {i: slope for i, slope in slopes.items() if 0 <= i < len(frequencies) - 1}
    if frequencies[0] == 0 and 0 in slopes:
        raise refusal(f"{path}, line {lines[0]}: a slope cannot start at 0 Hz. Give a level.")
    octaves = {i: math.log2(frequencies[i + 1] / frequencies[i]) for i in slopes}
    _follow_slopes(levels, {i: 10 ** (slopes[i] * octaves[i] / 10) for i in slopes})
    if None in levels:
        at = levels.index(None)
        raise refusal(
            f"{path}, line {lines[at]}: nothing settles the density at {frequencies[at]:g} Hz. "
            "Give it, or write each slope with its band, as in '20-80, +3 dB/oct'."
        )
    table = np.column_stack([frequencies, np.array(levels, float)])
    for i, slope in slopes.items():
        _require_slope(path, lines[i], table[i : i + 2], slope, octaves[i])
    return table


def _directions(entries: list[Entry]) -> list[int]:
    """For each slope, 1 if it leads on from the last breakpoint, −1 if up to it, or else 0."""
    points = [entry for entry in entries if entry.band]
    known = [entry.line for entry in points if entry.level is not None]
    if not known:
        return [0] * len(entries)
    # A table that gives each slope on the line of its start has none on its last line.
    habit = (points[0].slope is not None) - (points[-1].slope is not None)

    def direction(entry: Entry) -> int:
        if len(entry.band) != 1:
            return -1 if entry.band else 1
        if len(known) == len(points):  # the levels say it all
            return 0
        if habit:
            return habit
        if entry.level is not None:  # it leads to the end that has no level
            leads_on = entry.line == known[-1] < points[-1].line
            leads_up = entry.line == known[0] > points[0].line
            return leads_on - leads_up
        return (entry.line < known[0]) - (entry.line > known[-1])

    return [direction(entry) for entry in entries]


def _follow_slopes(levels: list[float | None], gains: dict[int, float]) -> None:
    """Fill in levels, where ``gains[i]`` is the ratio of level i + 1 to level i."""
    for i in sorted(gains):
        if (before := levels[i]) is not None and levels[i + 1] is None:
            levels[i + 1] = before * gains[i]
    for i in sorted(gains, reverse=True):
        if (after := levels[i + 1]) is not None and levels[i] is None:
            levels[i] = after / gains[i]


def _require_band(path: Path, entry: Entry, before: list[float]) -> None:
    if entry.level is not None and entry.slope:
        raise refusal(
            f"{path}, line {entry.line} gives a band both a level and a slope, so the level could "
            "be that of either end. Put it on a line of its own, with its frequency."
        )
    if before and entry.band[0] > before[-1]:
        raise refusal(
            f"{path}, line {entry.line}: nothing is given from {before[-1]:g} to "
            f"{entry.band[0]:g} Hz. Add that band, with a level of 0 if it is empty."
        )


def _require_slope(path: Path, line: int, ends: np.ndarray, slope: float, octaves: float) -> None:
    """Where both levels are given they are taken, unless they belie the slope."""
    with np.errstate(all="ignore"):
        rise = 10 * np.log10(ends[1, 1] / ends[0, 1])
    if abs(rise - slope * octaves) > _ROUNDED_SLOPE_DB * octaves + _ROUNDED_LEVEL_DB:
        raise refusal(
            f"{path}, near line {line}: the levels at {ends[0, 0]:g} and {ends[1, 0]:g} Hz differ "
            f"by {rise:.3g} dB, but the slope gives {slope * octaves:.3g} dB. Correct one of them."
        )
