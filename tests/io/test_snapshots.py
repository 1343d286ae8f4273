import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxrom
from tests.helpers import normal

X, TS = normal(4, 6).round(5), np.arange(4) / 10
PSI = X + 1j * X[::-1]


def text(delimiter=",", form="{}", rows=X):
    return "\n".join(delimiter.join(form.format(v) for v in row) for row in rows) + "\n"


TIMED = "t,a,b,c,d,e,f\n" + text(rows=np.column_stack([TS, X]))
TEXTS = {
    "plain": text().encode(),
    "columns": text(" ", rows=X.T).encode(),
    "aligned": text("", "{:14.5f}").encode(),
    "tabs and CRLF": text("\t").replace("\n", "\r\n").encode(),
    "title and header": ("Run 7 of 2026\n\nu1,u2,u3,u4,u5,u6\n" + text()).encode(),
    "comments and empty rows": (
        "# made by hand\n" + text().replace("\n", "\n,,,,,\n% note\n\n")
    ).encode(),
    "decimal commas": text(";").replace(".", ",").encode(),
    "quoted decimal commas": text("|", '"{}"').replace(".", ",").replace("|", ",").encode(),
    "tabs and decimal commas": text("\t").replace(".", ",").encode(),
    "Fortran": text(" ", "{:.8E}").replace("E", "D").encode(),
    "UTF-16": text("\t").encode("utf-16"),
    "UTF-16 unmarked": text().encode("utf-16-be"),
    "BOM": text().encode("utf-8-sig"),
    "Windows": ("Température °C\n" + text()).encode("cp1252"),
    "pandas": (",0,1,2,3,4,5\n" + text(rows=[[i, *row] for i, row in enumerate(X)])).encode(),
    "pandas without index": ("0,1,2,3,4,5\n" + text()).encode(),
    "times": TIMED.encode(),
    "header cut by spaces": TIMED.replace(
        "t,a,b,c,d,e,f", "# Time (s) a b c d e f\n# ---"
    ).encode(),
    "temperatures": ("T[0],T[1],T[2],T[3],T[4],T\n" + text()).encode(),
    "units": TIMED.replace("f\n", "f\ns,m,m,m,m,m,m\n").encode(),
    "trailing delimiters": text().replace("\n", ",\n").encode(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name, tmp_path):
    (tmp_path / "DATA.CSV").write_bytes(TEXTS[name])
    np.testing.assert_array_equal(jaxrom.read_snapshots(tmp_path / "DATA.CSV", state_size=6), X)


def test_a_time_column_gives_the_layout_and_complex_text_is_read(tmp_path):
    (tmp_path / "a").write_text("# " + TIMED)
    np.testing.assert_array_equal(jaxrom.read_snapshots(tmp_path / "a"), X)
    np.savetxt(tmp_path / "b", PSI)
    (tmp_path / "c").write_text(text(rows=PSI).translate(str.maketrans("j", "i", "()")))
    for name in "bc":
        np.testing.assert_array_equal(jaxrom.read_snapshots(tmp_path / name, layout="rows"), PSI)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,5\n", "line 2 has 2 value"),
        ("1,2,3\n4,oops,6\n", "line 2, column 2: 'oops'"),
        ("1,,3\n4,5,6\n", "line 1, column 2: the cell is empty"),
        ("1,234\t2,500\n3,100\t4,000\n", "decimals or thousands"),
        ("0,1,2\n4,5,6\n", "header or data"),
        ("just words\n", "no table of numbers"),
        ("1,2,3\n4,5,6\n", "state_size=3 or state_size=2"),
    ],
)
def test_doubtful_text_is_refused_with_its_cause(content, message, tmp_path):
    (tmp_path / "a.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        jaxrom.read_snapshots(tmp_path / "a.txt")


def write_hdf5(path, matlab=False):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        if not matlab:
            file["run/psi"], file["run/time"] = PSI.astype(">c16"), TS
            return
        file["psi"], file["t"] = (
            np.rec.fromarrays([PSI.T.real, PSI.T.imag], names="real,imag"),
            TS[None],
        )
        file["psi"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npz": lambda path: np.savez_compressed(path, psi=PSI.T, t=TS, label="run"),
    "a.MAT": lambda path: scipy.io.savemat(
        path, {"psi": PSI.T, "x": np.arange(6)}, appendmat=False
    ),
    "old.mat": lambda path: scipy.io.savemat(path, {"psi": PSI, "t": TS}, format="4"),
    "v73.mat": lambda path: write_hdf5(path, matlab=True),
    "a.h5": write_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_containers_whole_and_cut(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    np.testing.assert_array_equal(jaxrom.read_snapshots(path), PSI)
    np.testing.assert_array_equal(jaxrom.read_snapshots(path, "psi", state_size=12), PSI)
    np.testing.assert_array_equal(
        jaxrom.read_snapshots(path, layout="rows").shape[0], 6 if name in ("a.npz", "a.MAT") else 4
    )
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        jaxrom.read_snapshots(path)


def test_byte_order_round_off_and_grids(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(X + 1e-9j).astype(">c16"))
    found = jaxrom.read_snapshots(tmp_path / "a.npy", state_size=6)
    assert found.dtype == np.float64 and (found == X).all()
    np.save(tmp_path / "b.npy", X.reshape(4, 2, 3))
    np.testing.assert_array_equal(jaxrom.read_snapshots(tmp_path / "b.npy", state_size=6), X)


def test_nothing_is_guessed(tmp_path):
    np.savez(tmp_path / "a.npz", u=X, v=np.eye(4), t=TS)
    with pytest.raises(ValueError, match=r"variable=.*'u' \(4, 6\), 'v'"):
        jaxrom.read_snapshots(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="layout='rows'"):
        jaxrom.read_snapshots(tmp_path / "a.npz", "v", state_size=4)
    np.save(tmp_path / "b.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="not plain numbers"):
        jaxrom.read_snapshots(tmp_path / "b.npy")


def test_a_declared_size_past_the_limit_is_refused_unread(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (10**6, 10**6), "f8", chunks=True)
    for name in ("a.npy", "a.h5"):
        with pytest.raises(ValueError, match="declares 8 TB.*max_bytes"):
            jaxrom.read_snapshots(tmp_path / name)


def test_sparse_packed_linked_and_planar_arrays(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"u": scipy.sparse.csc_array(X), "t": TS})
    np.testing.assert_array_equal(jaxrom.read_snapshots(tmp_path / "a.mat"), X)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["u"], file["alias"] = np.array([[1, -9], [3, 4]], "i2"), h5py.SoftLink("/u")
        file["u"].attrs.update(scale_factor=0.5, add_offset=1.0, _FillValue=-9)
    found = jaxrom.read_snapshots(tmp_path / "a.nc", "alias", layout="rows")
    np.testing.assert_array_equal(found, [[1.5, np.nan], [2.5, 3]])
    np.savez(tmp_path / "a.npz", u=np.ones((4, 5, 5)), x=np.arange(5), t=TS)
    with pytest.raises(ValueError, match="state_size="):
        jaxrom.read_snapshots(tmp_path / "a.npz")
