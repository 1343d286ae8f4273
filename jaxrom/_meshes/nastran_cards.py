"""The text of a Nastran deck as cards, in free, small or large fields."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrom._meshes.contents import Unreadable
from jaxrom._meshes.deck import Deck

# A line has 8 columns for its name, and then 64 for its data.
_NAME = 8
_END = 72
# The columns of a field in the fixed formats. A star on the card marks the large one.
_SMALL_FIELD = 8
_LARGE_FIELD = 16
# The most cards that the lines such as ``=9`` may make.
_MOST_REPEATS = 10**6
_INCLUDE = re.compile(r"""^[ \t]*INCLUDE[ \t,]+(?:'([^']*)'|"([^"]*)"|(\S+)).*""", re.I | re.M)
_BEGIN_BULK = re.compile(r"^[ \t]*BEGIN +BULK.*", re.M)
_WRITE_OUT = "Export the deck with every card written out."


class Card(NamedTuple):
    """A name, and the fields of all its lines."""

    name: str
    fields: list[str]

    def field(self, number: int) -> str:
        """Its text, counted from 0 after the name. One past the end is blank."""
        return self.fields[number] if number < len(self.fields) else ""

    def whole(self, number: int) -> int:
        return int(self.field(number) or 0)

    def real(self, number: int) -> float:
        return real(self.field(number))


def sections(deck: Deck) -> tuple[str, list[Card]]:
    """The text before the bulk data, without its comments; and the cards of the bulk data."""
    text = re.sub(r"\$.*", "", _whole_text(deck, deck.path.name, ())).upper()
    *control, bulk = _BEGIN_BULK.split(text, maxsplit=1)
    return "".join(control), list(_replicated(_cards(bulk.split("ENDDATA")[0])))


def real(word: str) -> float:
    """A number, in which a sign alone may start the exponent, as in 1.5-3."""
    return float(re.sub(r"(?<=[\d.])(?=[+-])", "E", word.replace("D", "E")) or 0)


def _whole_text(deck: Deck, name: str, within: tuple[Path, ...]) -> str:
    file, text = deck.text(name, within)

    def included(match: re.Match[str]) -> str:
        own = re.sub(r"\s*\n\s*", "", match[1] or match[2] or match[3] or "")
        return "" if deck.ignores("INCLUDE") else _whole_text(deck, own, (*within, file))

    return _INCLUDE.sub(included, text)


def _cards(text: str) -> list[Card]:
    cards: list[Card] = []
    for line in text.split("\n"):
        line = line.expandtabs(_NAME)
        if not line.strip():
            continue
        is_free = "," in line[:_END]
        head = (line.partition(",")[0] if is_free else line[:_NAME]).strip()
        width = _LARGE_FIELD if "*" in head else _SMALL_FIELD
        if is_free:
            own = _free_fields(line, (_END - _NAME) // width)
        else:
            own = [line[start : start + width].strip() for start in range(_NAME, _END, width)]
        if head and head[0] not in "+*":
            cards.append(Card(head.rstrip("* "), []))
        if cards:
            cards[-1].fields.extend(own)
    return cards


def _free_fields(line: str, count: int) -> list[str]:
    """The data of a line that holds ``count`` fields, without what marks its continuation."""
    words = [word.strip() for word in line.split(",")[1:]]
    own = [word for word in words if not re.match(r"[+*]([A-Z]|$)", word)]
    if not any(own[count + 1 :]) and re.match(r"[+*]|$", "".join(own[count:])):
        own = own[:count]
    return own + [""] * (count - len(own))


def _replicated(cards: Iterable[Card]) -> Iterator[Card]:
    """The cards, with each ``=`` filled in from the card above. ``=2`` does that twice more."""
    above = pattern = None
    repeated = 0
    for card in cards:
        count = 1
        if repeat := re.fullmatch(r"=\(?(\d+)\)?", card.name):
            count = int(repeat[1])
            repeated += count
        elif any(word.startswith(("=", "*")) for word in (card.name, *card.fields)):
            pattern = card
        else:
            above, pattern = card, None
            yield card
            continue
        if repeated > _MOST_REPEATS:
            raise Unreadable(f"its '=' lines are past the limit of a million cards. {_WRITE_OUT}")
        if above is None or pattern is None:
            raise Unreadable(f"a line with {card.name!r} has no card to repeat. {_WRITE_OUT}")
        for _ in range(count):
            above = _copy(above, pattern)
            yield above


def _copy(above: Card, pattern: Card) -> Card:
    """``=`` copies a field, ``==`` copies the rest, and ``*x`` adds x."""
    words = []
    old = [above.name, *above.fields, *[""] * len(pattern.fields)]
    for number, word in enumerate([pattern.name, *pattern.fields]):
        if word == "==":
            words += old[number : len(above.fields) + 1]
            break
        if word.startswith("*"):
            step = word.strip("*()")
            is_real = "." in step + old[number]
            total = real(old[number]) + real(step)
            word = f"{total:.16E}" if is_real else str(round(total))
        words.append(old[number] if word == "=" else word)
    return Card(words[0], words[1:])
