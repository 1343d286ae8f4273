"""The keywords of Abaqus and CalculiX: which are known, and a file as a list of them."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrom._meshes.deck import Deck, plain_name

# The keywords that are read, each with the options that it may have.
_READ = {
    "INCLUDE": "INPUT",
    "PART": "NAME",
    "END PART": "",
    "INSTANCE": "NAME PART",
    "END INSTANCE": "",
    "NODE": "NSET INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE INTERNAL TRIM",
    "MATERIAL": "NAME",
    "ELASTIC": "TYPE MODULI",
    "DENSITY": "",
    "DAMPING": "ALPHA BETA",
    "SOLID SECTION": "ELSET MATERIAL CONTROLS ORIENTATION",
    "MASS": "ELSET",
    "BOUNDARY": "OP TYPE NAME AMPLITUDE FIXED",
    "END STEP": "",
}
READ = {plain_name(keyword): options.split() for keyword, options in _READ.items()}

# None of these changes the stiffness, the mass or the supports.
_OUTPUT = """HEADING, PREPRINT, RESTART, OUTPUT, PRINT, MONITOR, DIAGNOSTICS, FILTER, TIME POINTS,
    FILE FORMAT, FILE OUTPUT, NODE OUTPUT, NODE PRINT, NODE FILE, ELEMENT OUTPUT, EL PRINT, EL FILE,
    ENERGY OUTPUT, ENERGY PRINT, ENERGY FILE, CONTACT OUTPUT, CONTACT PRINT, CONTACT FILE,
    MODAL OUTPUT, MODAL PRINT, MODAL FILE, SECTION PRINT, SECTION FILE, FACE PRINT,
    INTEGRATED OUTPUT, INTEGRATED OUTPUT SECTION, ELEMENT MATRIX OUTPUT, MATRIX OUTPUT"""
_STEPS = """ASSEMBLY, END ASSEMBLY, STEP, STATIC, FREQUENCY, COMPLEX FREQUENCY, BUCKLE, DYNAMIC,
    MODAL DYNAMIC, STEADY STATE DYNAMICS, RANDOM RESPONSE, RESPONSE SPECTRUM, VISCO, HEAT TRANSFER,
    COUPLED TEMPERATURE-DISPLACEMENT, UNCOUPLED TEMPERATURE-DISPLACEMENT, MATRIX GENERATE,
    NO ANALYSIS, GREEN, CONTROLS, SOLVER CONTROLS, SECTION CONTROLS, HOURGLASS STIFFNESS,
    BULK VISCOSITY, SELECT EIGENMODES, MODAL DAMPING, GLOBAL DAMPING"""
_LOADS = """CLOAD, DLOAD, DSLOAD, BASE MOTION, AMPLITUDE, PSD-DEFINITION, CORRELATION, SPECTRUM,
    TEMPERATURE, CFLUX, DFLUX, DSFLUX, FILM, SFILM, RADIATE, SRADIATE, EXPANSION, CONDUCTIVITY,
    SPECIFIC HEAT, PHYSICAL CONSTANTS"""
_HARMLESS = {plain_name(x) for x in ",".join([_OUTPUT, _STEPS, _LOADS]).split(",")}
_KNOWN = {*READ, *_HARMLESS, "INITIALCONDITIONS"}
# An initial stress would stiffen the body, and these do not.
_HARMLESS_STARTS = ("TEMPERATURE", "VELOCITY", "DISPLACEMENT")

_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
# After a comma, a keyword's options may go on in the next line.
_OPTIONS = re.compile(r"[a-z][\w ]*=|(gen(e(r(a(te?)?)?)?)?|internal|unsorted) *(,|$)", re.I)


class Card(NamedTuple):
    """A keyword and its options, spelt in full; its lines of data; and how it was written."""

    keyword: str
    options: dict[str, str]
    lines: list[str]
    place: str
    name: str

    def rows(self) -> Iterator[list[str]]:
        for line in self.lines:
            yield [word.strip().strip('"') for word in line.rstrip(", \t").split(",")]

    def means(self, option: str, *values: str) -> bool:
        """Whether an option is absent, or is one of some values."""
        return option not in self.options or _in_full(self.options[option], values) in values

    @property
    def is_harmless(self) -> bool:
        if self.keyword == "INITIALCONDITIONS":
            return self.means("TYPE", *_HARMLESS_STARTS)
        # Abaqus/CAE writes an empty *SYSTEM, which returns to the global axes.
        return self.keyword in _HARMLESS or (self.keyword == "SYSTEM" and not self.lines)


def cards(deck: Deck) -> list[Card]:
    """The cards of a deck that may matter, with those of the files that it includes."""
    found: list[Card] = []

    def is_ignored(card: Card) -> bool:
        return deck.ignores(card.keyword) or deck.ignores(card.name)

    def include(name: str, within: tuple[Path, ...]) -> None:
        file, text = deck.text(name, within)
        for number, line in _lines(text):
            if not line.startswith("*"):
                if found:
                    found[-1].lines.append(line)
                continue
            card = _card(line, f"line {number} of {file.name}")
            if card.keyword != "INCLUDE":
                found.append(card)
            if "INPUT" in card.options and card.keyword in READ and not is_ignored(card):
                include(card.options["INPUT"], (*within, file))

    include(deck.path.name, ())
    return [card for card in found if not card.is_harmless and not is_ignored(card)]


def real(word: str) -> float:
    """A number as Fortran reads it: a blank is 0, and the exponent may be marked by D."""
    return float(word.upper().replace("D", "E") or 0)


def _lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines that are no comments, with each keyword on one."""
    lines: list[tuple[int, str]] = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.startswith("**") or not line.strip("*, "):
            continue
        start, last = lines[-1] if lines else (0, "")
        if last.startswith("*") and last.endswith(",") and _OPTIONS.match(line):
            lines[-1] = start, last + line
        else:
            lines.append((number, line))
    return lines


def _card(line: str, place: str) -> Card:
    written, *fields = _FIELD.findall(line)
    keyword = _in_full(written, _KNOWN)
    options = {}
    for key, _, value in (field.partition("=") for field in fields if field.strip()):
        options[_in_full(key, READ.get(keyword, ["TYPE"]))] = value.strip().strip('"')
    return Card(keyword, options, [], place, " ".join(written.upper().split()))


def _in_full(word: str, known: Collection[str]) -> str:
    """The known word that one abbreviates. ``*ELEM`` is ``*ELEMENT``, not ``*ELEMENT OUTPUT``."""
    word = plain_name(word)
    matches = sorted(name for name in known if name.startswith(word))
    is_clear = matches and all(name.startswith(matches[0]) for name in matches)
    return matches[0] if is_clear else word
