"""A deck is read whole, or refused."""

import json

import numpy as np
import pytest

from jaxrom.problems import Force, Pressure, Solid
from tests.problems import decks

CALCULIX = json.loads(decks.STORED.read_text())
ALONE = CALCULIX["bricks"]


@pytest.fixture
def read(tmp_path):
    def read(deck, *args, **options):
        deck = decks.Deck(deck) if isinstance(deck, str) else deck
        (path := tmp_path / f"job{deck.ending}").write_text(deck.text)
        return Solid.from_file(path, *args, **options)

    return read


def hertz(solid):
    return solid.frequencies(decks.MODES) / (2 * np.pi)


@pytest.mark.parametrize("name", decks.READ)
def test_a_deck_that_is_read_has_the_frequencies_of_calculix(name, read):
    np.testing.assert_allclose(hertz(read(decks.READ[name])), CALCULIX[name], rtol=0.02)


@pytest.mark.parametrize("name", decks.REFUSED)
def test_any_other_deck_is_refused_by_name(name, read):
    deck, message = decks.REFUSED[name]
    with pytest.raises(ValueError, match=message):
        read(deck)


@pytest.mark.parametrize(
    ("name", "ignore"),
    [
        ("shells", "s4"),  # their section goes with them
        ("a rod", ["T3D2"]),
        ("a spring", ["SPRING1"]),
        ("a rigid body", ["*Rigid Body"]),
        ("Nastran's shells", ["CQUAD4"]),
        ("Nastran's beams", ["CBAR"]),
        ("Nastran's rigid links", ["RBE2"]),
        ("Nastran's offset mass", ["CONM2"]),
    ],
)
def test_what_is_ignored_is_lost_and_nothing_else(name, ignore, read):
    deck = decks.REFUSED[name][0]
    np.testing.assert_allclose(hertz(read(deck, ignore=ignore)), ALONE, rtol=0.02)
    with pytest.raises(ValueError, match="lacks"):
        read(deck, 1.0, 0.3, 1.0, clamped=[0], ignore=["TIE"])


def test_an_argument_overrides_the_deck(read):
    deck = decks.READ["bricks"]
    np.testing.assert_allclose(hertz(read(deck, 4 * 210e3)), 2 * np.array(ALONE), rtol=0.02)
    halves = read(deck, young={"outer": 70e3}, poisson={"outer": 0.33}, density={"outer": 2.7e-9})
    np.testing.assert_allclose(hertz(halves), CALCULIX["two materials"], rtol=0.02)
    plain = read(deck, element="plain")
    np.testing.assert_allclose(hertz(plain), CALCULIX["plain bricks"], rtol=0.02)
    weighed = read(deck, point_masses=[("tip", 9e-5)])
    np.testing.assert_allclose(hertz(weighed), CALCULIX["point masses"], rtol=0.02)
    bare = read(decks.READ["point masses"], point_masses=[])
    np.testing.assert_allclose(hertz(bare), ALONE, rtol=0.02)
    for name in ("a prescribed motion", "changing supports"):
        np.testing.assert_allclose(hertz(read(decks.REFUSED[name][0], clamped="root")), ALONE, 0.02)
    assert read(decks.READ["a guide"], clamped=[]).state_size == 2 * decks.POINTS.size


def test_damping_is_read_if_all_materials_share_it(read):
    damped = decks.STEEL + "*DAMPING,ALPHA=3.,BETA=2e-6\n"
    solid = read(decks.inp(material=damped))
    assert (solid.mass_damping, solid.stiffness_damping) == (3, 2e-6)
    halves = decks.inp(material=damped + decks.ALUMINIUM, section=decks.HALVES.format("", "AL", ""))
    with pytest.raises(ValueError, match=r"differ in mass_damping, with \[0.0, 3.0\]"):
        read(halves)


def test_a_membrane_of_nastrans_is_in_plane_stress_and_may_be_included(read, tmp_path):
    grids = "GRID,1,,0.,0.,0.,,12\nGRID,2,,2.,0.,0.\nGRID,3,,2.,1.,0.\nGRID,4,,0.,1.,0.,,1\n"
    (tmp_path / "Grids.blk").write_text(grids)
    text = "INCLUDE 'Grids.blk'\nCQUAD4,1,7,1,2,3,4\nMAT1,1,9.,,.3,2.\nPSHELL,7,1,.5,{}\n"
    thin, thick = (read(decks.Deck(text.format(x), ".bdf")) for x in ("", -1))
    assert (thin.plane_stress, thick.plane_stress, thin.thickness) == (True, False, 0.5)
    assert thin.state_size == 2 * 5
    with pytest.raises(ValueError, match=r"CQUAD4 \(shells"):
        read(decks.Deck(text.format(1), ".bdf"))


def nodal(solid):
    zeros = np.zeros(solid.state_size // 2)
    return np.asarray(solid.force(zeros, zeros, 0.0)).reshape(-1, 3)


@pytest.mark.parametrize(
    "flanks",
    [
        "*SURFACE,NAME=FLANKS\nALL,S3\nALL,S5\n",
        "*ELEMENT,TYPE=CPS4,ELSET=FLANKS\n2,1,5,6,2\n3,3,7,8,4\n",
    ],
)
def test_a_surface_keeps_its_faces_though_its_nodes_span_others(flanks, read):
    text = decks.inp(flanks, decks.mesh(counts=(1, 1, 1)), supports="")
    pushed = read(text, loads=[Pressure("flanks", 1.0)])
    np.testing.assert_allclose(np.abs(nodal(pushed)).sum(axis=0), [0, 2 * 200 * 6, 0], atol=1e-9)
    # On a face of 8 nodes, each corner takes −1/12 of an even load. In a volume it takes −1/8.
    pulled = read(text, loads=[Force("flanks", [0, 0, 24.0])], order=2)
    np.testing.assert_allclose(nodal(pulled)[:8, 2], -1)


def test_a_pressure_inside_the_body_is_refused(read):
    with pytest.raises(ValueError, match="faces that are not on the boundary"):
        read(decks.inp("*SURFACE,NAME=S\nALL,S2\n"), loads=[Pressure("S", 1.0)])
