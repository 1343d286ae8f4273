"""List the arrays in NumPy, MATLAB and HDF5 files, without reading them."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.io.matlab
import scipy.sparse

from jaxrom._io.limits import read_npy_header, refusal

_MATLAB_BYTES = {"double": 8, "single": 4, "sparse": 8} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class Variable(NamedTuple):
    """A numeric array in a file, and how to read it."""

    shape: tuple[int, ...]
    itemsize: int
    read: Callable[[], np.ndarray]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return sum(n != 1 for n in self.shape) <= 1


Listing = Iterator[dict[str, Variable]]


def opener(path: Path) -> Callable[[Path], Any] | None:
    """The reader that a file's first bytes call for. Its name does not matter."""
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        return _npy
    if start.startswith(b"PK"):
        return _npz
    if h5py.is_hdf5(path) or start.startswith((b"\x89HDF", b"MATLAB 7.3")):
        return _hdf5
    is_level_4 = path.suffix.lower() == ".mat" and start[:20].count(0) > 10
    return _mat if start.startswith(b"MATLAB") or is_level_4 else None


@contextlib.contextmanager
def _npy(path: Path) -> Listing:
    with path.open("rb") as file:
        shape, dtype = read_npy_header(file)
    if dtype.kind not in "iufc":
        raise refusal(f"{path} holds {dtype} values, not plain numbers. Save a numeric array.")
    # Copy-on-write mapping reads a large file only as it is used.
    yield {"": Variable(shape, dtype.itemsize, lambda: np.load(path, mmap_mode="c"))}


@contextlib.contextmanager
def _npz(path: Path) -> Listing:
    with zipfile.ZipFile(path) as archive:
        if "manifest.json" in archive.namelist():
            raise refusal(f"{path} was written by jaxrom.save. Open it with jaxrom.load.")
        if "[Content_Types].xml" in archive.namelist() or "content.xml" in archive.namelist():
            raise refusal(f"{path} is an office document. Export the sheet as CSV.")

        def read(name: str) -> np.ndarray:
            with archive.open(name) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        found = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    shape, dtype = read_npy_header(member)
                if dtype.kind in "iufc":
                    found[name[:-4]] = Variable(
                        shape, dtype.itemsize, functools.partial(read, name)
                    )
        yield found


@contextlib.contextmanager
def _mat(path: Path) -> Listing:
    with path.open("rb") as file:

        def read(name: str) -> np.ndarray:
            value = scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
            if isinstance(value, str):  # SciPy's way to mark an unreadable variable
                raise ValueError(value)
            return value.toarray() if scipy.sparse.issparse(value) else value

        try:
            listed = scipy.io.whosmat(file)
        except TypeError:  # it cannot describe a MATLAB string, table or date
            listed = []
            for _, part in scipy.io.matlab.varmats_from_mat(file):
                with contextlib.suppress(TypeError):
                    listed += scipy.io.whosmat(part)
        found = {
            name: Variable(tuple(shape), _MATLAB_BYTES[kind], functools.partial(read, name))
            for name, shape, kind in listed
            if kind in _MATLAB_BYTES
        }
        nested = [name for name, _, kind in listed if kind in ("struct", "cell")]
        if nested and all(variable.is_vector for variable in found.values()):
            raise refusal(
                f"{path} holds its data in a struct or cell ({', '.join(nested)}). Save "
                "the matrix as a variable of its own, as save(file, '-struct', name) does."
            )
        yield found


@contextlib.contextmanager
def _hdf5(path: Path) -> Listing:
    with path.open("rb") as raw:
        is_matlab = raw.read(6) == b"MATLAB"
    with h5py.File(path, "r") as file:
        found = {}

        def visit(name: str, _: Any) -> None:
            node: Any = file.get(name)  # None for a dangling link
            if isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs:
                shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)  # type: ignore[arg-type]
                found[name] = Variable(shape, 8, functools.partial(_sparse, node, shape))
            if not isinstance(node, h5py.Dataset) or node.shape is None or name.startswith("#"):
                return
            kind = node.attrs.get("MATLAB_class", b"double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            numeric = node.dtype.kind in "iufc" or _complex_fields(node.dtype)
            if numeric and kind in _MATLAB_BYTES and "MATLAB_empty" not in node.attrs:
                flip = is_matlab or "MATLAB_class" in node.attrs  # it stores columns first
                shape = node.shape[::-1] if flip else node.shape
                found[name] = Variable(
                    shape, node.dtype.itemsize, functools.partial(_dataset, node, flip)
                )

        file.visititems_links(visit)
        yield found


def _complex_fields(dtype: np.dtype) -> tuple[str, ...]:
    names = dtype.names or ()
    spelt = [name.lower() for name in names]
    return names if spelt in (["real", "imag"], ["r", "i"], ["re", "im"]) else ()


def _dataset(node: Any, flip: bool) -> np.ndarray:
    values = node[()]
    if names := _complex_fields(values.dtype):
        values = values[names[0]] + 1j * values[names[1]]
    # NetCDF marks gaps, and packs numbers, by attributes.
    for key in ("_FillValue", "missing_value"):
        if key in node.attrs and (gaps := np.isin(values, node.attrs[key])).any():
            values = np.where(gaps, np.nan, values)
    if "scale_factor" in node.attrs or "add_offset" in node.attrs:
        values = values * node.attrs.get("scale_factor", 1.0) + node.attrs.get("add_offset", 0.0)
    return values.T if flip else values


def _sparse(group: Any, shape: tuple[int, int]) -> np.ndarray:
    parts = (_dataset(group["data"], False), group["ir"][()], group["jc"][()])
    return scipy.sparse.csc_array(parts, shape=shape).toarray()
