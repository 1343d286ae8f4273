"""Tell the format of a file of arrays, and list the arrays of NumPy's own."""

import codecs
import contextlib
import functools
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxrom._io import hdf5, matlab, matrix_market, netcdf
from jaxrom._io.limits import read_npy_header, refusal
from jaxrom._io.variables import Listing, Request, Variable

Opener = Callable[[Path, Request], contextlib.AbstractContextManager[dict[str, Variable]]]


def opener(path: Path) -> Opener | None:
    """The reader that a file's first bytes call for. Its name does not matter."""
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        return _npy
    if start.startswith((b"PK\x03", b"PK\x05", b"PK\x07")):
        return _npz
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return netcdf.listing
    if start.startswith((b"\x89HDF", b"MATLAB 7.3")) or hdf5.has_signature(path):
        return netcdf.listing if netcdf.is_version_4(path) else hdf5.listing
    if start.removeprefix(codecs.BOM_UTF8).lstrip().lower().startswith(matrix_market.BANNER):
        return matrix_market.listing
    is_level_4 = path.suffix.lower() == ".mat" and start[:20].count(0) > 10
    return matlab.listing if start.startswith(b"MATLAB") or is_level_4 else None


@contextlib.contextmanager
def _npy(path: Path, request: Request) -> Listing:
    with path.open("rb") as file:
        shape, dtype = read_npy_header(file)
    if dtype.kind not in "iufc":
        raise refusal(f"{path} holds {dtype} values, not plain numbers. Save a numeric array.")
    # Copy-on-write mapping reads a large file only as it is used.
    yield {"": Variable(shape, dtype.itemsize, lambda: np.load(path, mmap_mode="c"))}


@contextlib.contextmanager
def _npz(path: Path, request: Request) -> Listing:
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
