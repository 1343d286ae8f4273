"""Text formats that hold columns of numbers, but are no tables.

Read as a table, such a file would give its counts, indices and coordinates as data.
"""

import re
from pathlib import Path

from jaxrom._io.limits import refusal

# A format shows itself within this many characters.
_HEAD = 4096
_MESH = "Open a mesh with Solid.from_file, or save its data as .npy or CSV"
_EXPORT = "Read it with its own library, and save the numbers as .npy or CSV"
_FORMATS = (
    (r"\A\s*%+\s*MatrixMarket", "a Matrix Market file", "Save it as scipy.io.mmwrite does"),
    (r"^\$(MeshFormat|NOD)\b", "a Gmsh mesh", _MESH),
    (r"\A# vtk DataFile", "a VTK file", _MESH),
    (r"(?i)^\*(node|element)\s*(,.*)?$", "an Abaqus or LS-DYNA input file", _MESH),
    (r"^(BEGIN BULK|GRID[ ,*]+\d+[ ,])", "a Nastran input file", _MESH),
    (r"^\s*MeshVersionFormatted\b", "a Medit mesh", _MESH),
    (r"\Aply\s+format ", "a PLY mesh", _MESH),
    (r"\AC?OFF\s+(#.*\s+)*\d+ \d+ \d+\s", "an OFF mesh", _MESH),
    (r"^\s*facet normal ", "an STL mesh", _MESH),
    (r"(^v( +[-+.\deE]+){3}\s+){3}", "a Wavefront OBJ mesh", _MESH),
    (r"\A\s*<(\?xml|!DOCTYPE|html|VTKFile|Xdmf)\b", "XML or HTML", _EXPORT),
    (r'\A\s*(\{\s*"|\[\s*[\[{])', "JSON, or a printed list", _EXPORT),
    (r"^ITEM: (TIMESTEP|ATOMS)", "a LAMMPS dump", _EXPORT),
    (r"\A\s*\d+ *\r?\n.*\n\s*[A-Z][a-z]?([ \t]+[-+.\deE]+){3}", "an XYZ file of atoms", _EXPORT),
    (r"^FoamFile\b", "an OpenFOAM field", _EXPORT),
    (r"\A(Mat|Vec) Object:", "a PETSc listing", _EXPORT),
    (r"^[RCP][SUHZR][AE] {11}( +\d+){3}", "a Harwell–Boeing matrix", _EXPORT),
    (r"\A {4}-1\s+\d+b?\s", "a Universal File", _EXPORT),
    (r"(?i)\A\s*ncols\s+\d+\s+nrows\s", "an ESRI grid", _EXPORT),
    (r"\AP[123]\s+(#.*\s+)*\d+ \d+\s", "a Netpbm image", _EXPORT),
    (r"\Anetcdf \S+ \{", "the text that ncdump prints", "Pass the netCDF file itself"),
    (r"(?i)^.*\b(DATAPACKING|F)\s*=\s*(FE)?BLOCK\b", "a Tecplot file in blocks", _EXPORT),
)


def require_table(path: Path, text: str) -> None:
    """Refuse a text that bears the mark of another format, and name that format."""
    if len(re.findall(r"^# (name: |type: sparse)", text, re.MULTILINE)) > 1:
        raise refusal(f"{path} is Octave's own text format. Write it again with save -v7.")
    for mark, name, remedy in _FORMATS:
        if re.search(mark, text[:_HEAD], re.MULTILINE):
            raise refusal(f"{path} is {name}, and not a table. {remedy}.")
