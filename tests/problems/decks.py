"""Small decks of a steel bar, each with one feature, in millimetres, newtons and tonnes.

``decks.json`` holds the lowest frequencies, in Hz, that CalculiX 2.20 gives for the readable ones.
``python -m tests.problems.decks`` writes it again, and needs the program ``ccx``. Where CalculiX
lacks a deck's syntax, it is given the same model in its own words.
"""

import json
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrom._meshes.geometry import right_handed
from jaxrom._meshes.shapes import box

STORED = Path(__file__).with_suffix(".json")
MODES = 3
STEEL = "*MATERIAL,NAME=STEEL\n*ELASTIC\n210000.,0.3\n*DENSITY\n7.8e-9\n"
ALUMINIUM = "*MATERIAL,NAME=AL\n*ELASTIC\n70000.,0.33\n*DENSITY\n2.7e-9\n"
SECTION = "*SOLID SECTION,ELSET=ALL,MATERIAL=STEEL\n"
HALVES = "*SOLID SECTION,ELSET=INNER,MATERIAL=STEEL\n{}*SOLID SECTION,ELSET=OUTER,MATERIAL={}\n{}"
CLAMP = "*BOUNDARY\nROOT,1,3\n"
STEP = "*STEP\n*FREQUENCY\n6,1e-6\n{}*NODE FILE\nU\n*END STEP\n"
POINTS, BRICKS = box("hexahedron", (20, 2, 2), [200, 10, 6])
POINTS = POINTS.round(9)
ROOT, TIP = (np.flatnonzero(POINTS[:, 0] == x) + 1 for x in (0, 200))


class Deck(NamedTuple):
    """A deck, the ending of its file, and the same model for CalculiX if that must differ."""

    text: str
    ending: str = ".inp"
    twin: str | None = None


def _rows(rows):
    """Lines of at most 15 numbers, of which a full one goes on in the next."""
    parts = [[row[i : i + 15] for i in range(0, len(row), 15)] for row in map(list, rows)]
    return "".join(",\n".join(",".join(map(str, x)) for x in own) + "\n" for own in parts)


def mesh(type="C3D8I", kind="hexahedron", counts=(20, 2, 2)):
    points, cells = box(kind, counts, [200, 10, 6][: len(counts)])
    cells = cells[kind]
    if kind.startswith(("tetra", "wedge", "triangle")):  # CalculiX takes only right-handed cells
        cells = right_handed(points, {kind: cells})[kind]
    is_inner = points[cells][:, :, 0].mean(axis=1) < 100
    sets = {
        "NSET,NSET=ROOT": points[:, 0] == 0,
        "NSET,NSET=TIP": points[:, 0] == 200,
        "NSET,NSET=SIDE": points[:, 1] == 0,
        "ELSET,ELSET=INNER": is_inner,
        "ELSET,ELSET=OUTER": ~is_inner,
    }
    return (
        "*NODE\n"
        + _rows([n, *x] for n, x in enumerate(points.round(9).tolist(), 1))
        + f"*ELEMENT,TYPE={type},ELSET=ALL\n"
        + _rows([n, *x] for n, x in enumerate((cells + 1).tolist(), 1))
        + "".join(f"*{x}\n" + _rows(np.flatnonzero(own)[:, None] + 1) for x, own in sets.items())
    )


def inp(more="", body=None, material=STEEL, section=SECTION, supports=CLAMP, step=""):
    return (body or mesh()) + more + material + section + supports + STEP.format(step)


def plane(type, kind, section=SECTION + "2.\n"):
    return inp(body=mesh(type, kind, (20, 2)), section=section, supports="*BOUNDARY\nROOT,1,2\n")


def bdf(more="", material="MAT1,1,210000.,,0.3,7.8-9\n", supports=None, control="SPC = 1\n"):
    grids = "".join(f"GRID,{n},,{x},{y},{z}\n" for n, (x, y, z) in enumerate(POINTS.tolist(), 1))
    rows = (BRICKS["hexahedron"] + 1).tolist()
    cells = "".join(
        "CHEXA,{},1,{},{},{},{},{},{},\n,{},{}\n".format(n, *x) for n, x in enumerate(rows, 1)
    )
    supports = "SPC1,1,123456,1,THRU,9\n" if supports is None else supports
    bulk = f"EIGRL,1,,,6\nPARAM,POST,-1\n{grids}{cells}PSOLID,1,1\n{material}{supports}{more}"
    return f"SOL 103\nCEND\nMETHOD = 1\n{control}BEGIN BULK\n{bulk}ENDDATA\n"


def _in_small_fields(text):
    head, bulk = text.split("BEGIN BULK\n")
    lines = ("".join(f"{word:8}" for word in line.split(",")) for line in bulk.splitlines())
    return head + "BEGIN BULK\n" + "\n".join(lines) + "\n"


def _replicated(text):
    """Each row of three nodes across the thickness, as one GRID and two copies of it."""
    return re.sub(r"(GRID.*\n)GRID.*\nGRID.*\n", r"\1=,*1,=,=,=,*(3.)\n=1\n", text)


def _assembly():
    """The bar as an instance that is turned about z, so that its guide holds another axis."""
    part = f"*Part, name=Bar\n{mesh()}{SECTION}*End Part\n"
    instance = "*Instance, name=Bar-1, part=Bar\n5., 0., 0.\n0,0,0, 0,0,1, 90\n*End Instance\n"
    supports = "*Boundary\nBar-1.ROOT, ENCASTRE\nBar-1.SIDE, XSYMM\n"
    return f"*Heading\nA bar\n{part}*Assembly, name=A\n{instance}*End Assembly\n{STEEL}{supports}"


_PLAIN = inp()
_GUIDED = inp(supports=CLAMP + "SIDE,2\n")
_MASSES = "*ELEMENT,TYPE=MASS,ELSET=M\n" + _rows(enumerate(TIP.tolist(), 1001))
_WEIGHED = inp(_MASSES + "*MASS,ELSET=M\n1e-5\n")
_CONM2 = "".join(f"CONM2,{1000 + n},{n},,{{0}}\n" for n in TIP)
_SHORT = _PLAIN.replace(_rows(ROOT[:, None]), "1,9,1\n", 1).replace("NSET=ROOT", "NSET=ROOT,GEN")
_SHORT = _SHORT.replace("*ELEMENT,TYPE", "*Elem, Ty").replace("*SOLID SECTION", "*Solid Sec")
_SHORT = _SHORT.replace("*DENSITY", "*dens").replace("*BOUNDARY", "*Bound")
_MARKED = "*ELEMENT,TYPE=CPS4,ELSET=FACE\n901,1,2,5,4\n*ELEMENT,TYPE=T3D2,ELSET=EDGE\n902,1,2\n"
_THERMAL = "*EXPANSION\n1.2e-5\n*CONDUCTIVITY\n50.\n*SPECIFIC HEAT\n4.6e8\n"

READ = {
    "bricks": Deck(_PLAIN),
    "plain bricks": Deck(inp(body=mesh("C3D8"))),
    "quadratic bricks": Deck(inp(body=mesh("C3D20", "hexahedron20", (8, 1, 1)))),
    "reduced quadratic bricks": Deck(inp(body=mesh("C3D20R", "hexahedron20", (8, 1, 1)))),
    "quadratic tetrahedra": Deck(inp(body=mesh("C3D10", "tetra10", (8, 1, 1)))),
    "quadratic wedges": Deck(inp(body=mesh("C3D15", "wedge15", (8, 1, 1)))),
    "plane stress": Deck(plane("CPS8", "quad8")),
    "plane strain": Deck(plane("CPE8", "quad8")),
    "plain quadrilaterals": Deck(plane("CPE4", "quad")),
    "two thicknesses": Deck(plane("CPE8", "quad8", HALVES.format("3.\n", "STEEL", "1.\n"))),
    "two materials": Deck(inp(material=STEEL + ALUMINIUM, section=HALVES.format("", "AL", ""))),
    "a material after its section": Deck(inp(material=SECTION, section=STEEL)),
    "thermal constants": Deck(inp(material=STEEL + _THERMAL)),
    "a guide": Deck(_GUIDED),
    "a prop": Deck(inp(supports=CLAMP + "TIP,3,3,0.\n")),
    "supports in the step": Deck(inp(supports="", step=CLAMP)),
    "renewed supports": Deck(
        inp(supports="*BOUNDARY\nTIP,3\n", step="*BOUNDARY,OP=NEW\nROOT,1,3\n"), twin=_PLAIN
    ),
    "named supports": Deck(inp(supports="*BOUNDARY\nROOT,PINNED\nSIDE,YSYMM\n"), twin=_GUIDED),
    "point masses": Deck(_WEIGHED),
    "abbreviations": Deck(_SHORT, twin=_PLAIN),
    "groups of faces and lines": Deck(inp(_MARKED), twin=_PLAIN),
    "a turned instance": Deck(_assembly(), twin=_GUIDED),
    "Nastran": Deck(bdf(), ".bdf", _PLAIN),
    "Nastran's small fields": Deck(_in_small_fields(bdf()), ".dat", _PLAIN),
    "Nastran's repeats": Deck(_replicated(bdf()), ".blk", _PLAIN),
    "Nastran's E and G": Deck(bdf(material="MAT1,1,2.1+5,80769.,,7.8-9\n"), ".bdf", _PLAIN),
    "Nastran's full integration": Deck(
        bdf().replace("PSOLID,1,1", "PSOLID,1,1,,2,,FULL"), ".nas", inp(body=mesh("C3D8"))
    ),
    "Nastran's masses": Deck(bdf(_CONM2.format("1.-5")), ".bdf", _WEIGHED),
    "Nastran's weights": Deck(
        bdf(_CONM2.format(".01") + "PARAM,WTMASS,.001\n", "MAT1,1,2.1+5,,.3,7.8-6\n"),
        ".bdf",
        _WEIGHED,
    ),
    "Nastran's sets of supports": Deck(
        bdf(
            "".join(f"SPC,2,{n},3,0.\n" for n in TIP) + "SPC1,3,2,181\nSPCADD,9,1,2\n",
            control="SUBCASE 1\n  SPC = 9\n",
        ),
        ".bdf",
        inp(supports=CLAMP + "TIP,3\n"),
    ),
}

_SHELL = "*ELEMENT,TYPE=S4,ELSET=S\n901,1,10,13,4\n*SHELL SECTION,ELSET=S,MATERIAL=STEEL\n1.\n"
_BEAM = "*ELEMENT,TYPE=B31,ELSET=B\n901,1,181\n*BEAM SECTION,ELSET=B,MATERIAL=STEEL,SECTION=RECT\n"
_ROD = "*ELEMENT,TYPE=T3D2,ELSET=R\n901,1,181\n*SOLID SECTION,ELSET=R,MATERIAL=STEEL\n4.\n"
_SPRING = "*ELEMENT,TYPE=SPRING1,ELSET=K\n901,181\n*SPRING,ELSET=K\n3\n10.\n"
_FIN = "*NODE\n901,300,0,0\n*ELEMENT,TYPE=CPS3\n901,181,187,901\n"

# With each deck, what its error must name.
REFUSED = {
    "shells": (Deck(inp(_SHELL)), r"S4 \(shells"),
    "beams": (Deck(inp(_BEAM + "2.,2.\n")), r"B31 \(beams"),
    "a rod": (Deck(inp(_ROD)), r"T3D2 \(rods"),
    "a spring": (Deck(inp(_SPRING)), "SPRING1"),
    "a fin with no section": (Deck(inp(_FIN)), r"CPS3 \(shells"),
    "a rigid body": (Deck(inp("*RIGID BODY,NSET=TIP\n")), r"\*RIGID BODY"),
    "a tie": (Deck(inp("*TIE,NAME=T\nA,B\n")), r"\*TIE"),
    "an equation": (Deck(inp("*EQUATION\n2\n181,3,1.,91,3,-1.\n")), r"\*EQUATION"),
    "contact": (Deck(inp("*CONTACT PAIR,INTERACTION=I\nA,B\n")), r"\*CONTACT PAIR"),
    "general contact": (Deck(inp("*CONTACT\n")), r"\*CONTACT \("),
    "local axes": (Deck(inp("*TRANSFORM,NSET=ROOT\n1,1,0,-1,1,0\n")), r"\*TRANSFORM"),
    "plasticity": (Deck(inp(material=STEEL + "*PLASTIC\n235.,0.\n")), r"\*PLASTIC"),
    "rubber": (Deck(inp(material=STEEL + "*HYPERELASTIC,NEO HOOKE\n1,0\n")), "HYPERELASTIC"),
    "orthotropy": (Deck(_PLAIN.replace("*ELASTIC", "*ELASTIC,TYPE=ORTHO")), "not isotropic"),
    "a hot material": (Deck(_PLAIN.replace(",0.3\n", ",0.3,20\n1e5,0.3,600\n")), "temperature"),
    "a prestress": (Deck(inp("*INITIAL CONDITIONS,TYPE=STRESS\n")), "INITIAL CONDITIONS"),
    "a change in a step": (Deck(inp(step="*MODEL CHANGE,REMOVE\nOUTER\n")), "MODEL CHANGE"),
    "a layered section": (Deck(inp(section=SECTION[:-1] + ",COMPOSITE\n")), "COMPOSITE"),
    "an unknown keyword": (Deck(inp("*NONSTRUCTURAL MASS,ELSET=ALL\n1.\n")), "NONSTRUCTURAL"),
    "an unknown type": (Deck(inp(body=mesh("C3D8P"))), "C3D8P"),
    "a mass with no value": (Deck(inp(_MASSES)), r"no \*MASS"),
    "a prescribed motion": (Deck(inp(step="*BOUNDARY\nTIP,3,3,1.\n")), r"\*BOUNDARY.*motion"),
    "changing supports": (Deck(_PLAIN + STEP.format("*BOUNDARY\nTIP,3\n")), "step to step"),
    "half a section": (Deck(inp(section=SECTION.replace("ALL", "INNER"))), "no young to 40 of"),
    "Nastran's shells": (Deck(bdf("CQUAD4,901,2,1,10,13,4\nPSHELL,2,1,1.,1\n"), ".bdf"), "CQUAD4"),
    "Nastran's beams": (Deck(bdf("CBAR,901,2,1,181,0.,1.,0.\nPBAR,2,1,4.\n"), ".bdf"), "CBAR"),
    "Nastran's springs": (Deck(bdf("CELAS2,901,10.,181,3\n"), ".bdf"), "CELAS2"),
    "Nastran's rigid links": (Deck(bdf("RBE2,901,185,123,181,189\n"), ".bdf"), "RBE2"),
    "Nastran's offset mass": (Deck(bdf("CONM2,901,185,,1.,9.\n"), ".bdf"), "CONM2.*offset"),
    "Nastran's loose mass": (Deck(bdf("GRID,901\nCONM2,901,901,,1.\n"), ".bdf"), "off the body"),
    "Nastran's anisotropy": (Deck(bdf(material="MAT9,1,1.\n"), ".bdf"), "MAT9"),
    "Nastran's unfit G": (Deck(bdf(material="MAT1,1,2.+5,1.+4,.3,1.\n"), ".bdf"), "isotropic"),
    "Nastran's scaled stiffness": (Deck(bdf("PARAM,CK3,2.\n"), ".bdf"), "CK3"),
    "Nastran's local supports": (
        Deck(
            bdf("CORD2R,5\n").replace("GRID,181,,200.0,0.0,0.0", "GRID,181,,200.,0.,0.,5,3"), ".bdf"
        ),
        "local axes",
    ),
    "Nastran's unselected supports": (Deck(bdf(control=""), ".bdf"), "SPC = n"),
    "Nastran's endless repeats": (Deck(bdf("GRID,901\n=,*1\n=99999999\n"), ".bdf"), "limit"),
}


def calculix(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.inp").write_text(text)
        subprocess.run(["ccx", "job"], cwd=folder, check=True, capture_output=True)
        table = Path(folder, "job.dat").read_text().split("P A R T I C I P A T I O N")[0]
    rows = [line.split() for line in table.splitlines()]
    return [float(row[3]) for row in rows if len(row) == 5 and row[0].isdigit()][:MODES]


if __name__ == "__main__":
    found = {name: calculix(deck.twin or deck.text) for name, deck in READ.items()}
    lines = (f"  {json.dumps(name)}: {json.dumps(own)}" for name, own in found.items())
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
