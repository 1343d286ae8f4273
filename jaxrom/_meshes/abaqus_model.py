"""The materials, sections, supports and point masses of an Abaqus or CalculiX deck."""

from collections.abc import Callable
from typing import Any

from jaxrom._meshes.abaqus_cards import Card, real
from jaxrom._meshes.deck import Deck

# The axes that each named support holds. The nodes of a solid have no rotations.
_SUPPORTS = {
    **dict.fromkeys(("ENCASTRE", "PINNED"), (0, 1, 2)),
    **{"XSYMM": (0,), "YSYMM": (1,), "ZSYMM": (2,)},
    **{"XASYMM": (1, 2), "YASYMM": (0, 2), "ZASYMM": (0, 1)},
}


class ModelReader:
    """Reads the cards that refer to a mesh, once all its sets are known.

    Args:
        deck: what it adds to.
        listed: gives the members of an ``NSET`` or an ``ELSET``, by a word and an instance.
    """

    def __init__(self, deck: Deck, listed: Callable[[str, str, str], list[Any]]) -> None:
        self.deck = deck
        self.listed = listed
        # A section may come before its material, so both share one dict that is filled later.
        self.materials: dict[str, dict[str, float]] = {}
        self.material: dict[str, float] = {}
        self.weighed: set[Any] = set()
        self.held_in_steps: list[set[tuple[Any, int]]] = []
        self.is_renewed = False

    def add(self, card: Card, scope: str) -> None:
        readers = {
            "MATERIAL": self._material,
            "ELASTIC": self._elastic,
            "DENSITY": self._density,
            "DAMPING": self._damping,
            "SOLIDSECTION": self._section,
            "MASS": self._mass,
            "BOUNDARY": self._boundary,
            "ENDSTEP": self._end_step,
        }
        readers.get(card.keyword, self._unknown)(card, scope)

    def finish(self) -> None:
        masses = {label for label, cell in self.deck.elements.items() if cell.type == "MASS"}
        if masses - self.weighed:
            self.deck.lacks("MASS", "point masses to which no *MASS gives a value")
        if any(held != self.deck.held for held in self.held_in_steps):
            self.deck.doubts["clamped"] = "its *BOUNDARY cards differ from step to step"

    def _unknown(self, card: Card, scope: str) -> None:
        """The section of elements that are ignored goes with them."""
        try:
            elements = self.listed("ELSET", card.options["ELSET"], scope)
            types = {self.deck.elements[label].type for label in elements}
        except (ValueError, LookupError):
            types = set()
        if not types or not all(map(self.deck.ignores, types)):
            self.deck.lacks(card.name, card.place)

    def _material(self, card: Card, _: str) -> None:
        self.material = self.materials.setdefault(card.options["NAME"].upper(), {})

    def _elastic(self, card: Card, _: str) -> None:
        if card.means("TYPE", "ISOTROPIC"):
            self._constants(card, "young", "poisson")
        else:
            self.deck.lacks(card.name, f"not isotropic, {card.place}")

    def _density(self, card: Card, _: str) -> None:
        self._constants(card, "density")

    def _constants(self, card: Card, *names: str) -> None:
        """Each line has the constants, and then the temperature at which they hold."""
        rows = {tuple(map(real, [*row, ""][: len(names)])) for row in card.rows()}
        if len(rows) > 1:
            self.deck.lacks(card.name, f"changes with temperature, {card.place}")
        elif rows:
            self.material.update(zip(names, rows.pop(), strict=True))

    def _damping(self, card: Card, _: str) -> None:
        self.material["mass_damping"] = real(card.options.get("ALPHA", ""))
        self.material["stiffness_damping"] = real(card.options.get("BETA", ""))

    def _section(self, card: Card, scope: str) -> None:
        elements = self.listed("ELSET", card.options["ELSET"], scope)
        material = self.materials.setdefault(card.options["MATERIAL"].upper(), {})
        self.deck.sections.append((elements, material))
        if thickness := real(next(card.rows(), [""])[0]):
            self.deck.sections.append((elements, {"thickness": thickness}))

    def _mass(self, card: Card, scope: str) -> None:
        [[word, *_]] = card.rows()
        for label in self.listed("ELSET", card.options["ELSET"], scope):
            [node] = self.deck.elements[label].nodes
            self.deck.masses[node] += real(word)
            self.weighed.add(label)

    def _boundary(self, card: Card, scope: str) -> None:
        # The first such card of a step lifts the supports of the steps before.
        if not card.means("OP", "MOD") and not self.is_renewed:
            self.deck.held.clear()
            self.is_renewed = True
        for row in card.rows():
            word, first, last, value = [*row, "", ""][:4]
            axes = _SUPPORTS.get(first.upper())
            axes = axes or range(int(first) - 1, min(int(last or first), 3))
            axes = [axis for axis in axes if axis >= 0]  # CalculiX's 0 is the temperature
            if axes and real(value):
                moved = f"the *BOUNDARY on {card.place} prescribes a motion, and supports are fixed"
                self.deck.doubts["clamped"] = moved
            nodes = self.listed("NSET", word, scope)
            self.deck.held.update((node, axis) for node in nodes for axis in axes)

    def _end_step(self, *_: Any) -> None:
        self.held_in_steps.append(set(self.deck.held))
        self.is_renewed = False
