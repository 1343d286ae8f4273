import meshio
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxrom
from tests.helpers import normal

U = normal(5, 8) * (normal(5, 8, seed=1) > 0)


@pytest.mark.parametrize("matrix", [U, U + 1j * U[::-1], U @ U.T], ids=["real", "complex", "sym"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market(form, matrix, tmp_path):
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix))
    text = (tmp_path / "a.mtx").read_text()
    path = tmp_path / "a.txt"
    path.write_text(text, encoding="utf-8-sig", newline="\r\n")
    np.testing.assert_allclose(jaxrom.read_snapshots(path, layout="rows"), matrix, rtol=1e-15)
    path.write_text("\n".join(text.splitlines()[:-2]))
    with pytest.raises(ValueError, match="damaged or cut short"):
        jaxrom.read_snapshots(path, layout="rows")


def test_a_sparse_matrix_counts_at_its_dense_size(tmp_path):
    path = tmp_path / "a.mtx"
    path.write_text("%%MatrixMarket matrix coordinate real general\n1000000 1000000 1\n1 1 2.0\n")
    with pytest.raises(ValueError, match="declares 8 TB"):
        jaxrom.read_snapshots(path, layout="rows")


@pytest.mark.parametrize(
    ("suffix", "options", "name"),
    [
        ("msh", {"file_format": "gmsh22", "binary": False}, "Gmsh"),
        ("vtk", {"binary": False}, "VTK"),
        ("vtu", {"binary": False}, "XML"),
        ("ply", {"binary": False}, "PLY"),
        ("stl", {"binary": False}, "STL"),
        ("inp", {}, "Abaqus"),
        ("bdf", {}, "Nastran"),
        ("mesh", {}, "Medit"),
        ("off", {}, "OFF"),
        ("obj", {}, "OBJ"),
    ],
)
def test_a_mesh_is_named(suffix, options, name, tmp_path):
    path = tmp_path / f"a.{suffix}"
    meshio.write_points_cells(path, np.eye(3), [("triangle", np.int32([[0, 1, 2]]))], **options)
    with pytest.raises(ValueError, match=f"is .*{name}.*, and not a table"):
        jaxrom.read_snapshots(path, layout="rows")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("ITEM: TIMESTEP\n0\nITEM: ATOMS id x y\n1 0.5 0.1\n2 0.7 0.2\n", "LAMMPS"),
        ("2\nwater\nO 0.0 0.1 0.2\nH 0.9 0.1 0.2\n", "XYZ"),
        ("ncols 2\nnrows 2\n1.5 2.5\n0.5 0.1\n", "ESRI"),
        ("[\n[1.5, 2.5],\n[0.5, 0.1]\n]", "JSON"),
    ],
)
def test_other_formats_are_named(text, name, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=name):
        jaxrom.read_snapshots(tmp_path / "a", layout="rows")
