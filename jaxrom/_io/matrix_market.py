"""The one matrix of a Matrix Market file, through SciPy."""

import contextlib
import functools
import io
from pathlib import Path

import numpy as np

from jaxrom._io.decoding import decode
from jaxrom._io.limits import require_size
from jaxrom._io.variables import Listing, Request, Variable

BANNER = b"%%matrixmarket"


@contextlib.contextmanager
def listing(path: Path, request: Request) -> Listing:
    import scipy.io

    require_size(path, path.stat().st_size, request.max_bytes)
    # SciPy takes no byte order mark, and would go by the file's name to unpack it.
    text = decode(path).strip().encode() + b"\n"
    rows, columns, entries, form, field, symmetry = scipy.io.mminfo(io.BytesIO(text))
    # SciPy allocates for the entries that are declared, before it has seen them.
    require_size(path, 8 * entries, request.max_bytes)
    if form == "array" and symmetry != "general":  # SciPy would fill a cut triangle with zeros
        _require_triangle(text, rows - (symmetry == "skew-symmetric"))
    itemsize = 16 if field == "complex" else 8
    yield {"": Variable((rows, columns), itemsize, functools.partial(_dense, text))}


def _require_triangle(text: bytes, side: int) -> None:
    lines = sum(line.strip()[:1] not in (b"", b"%") for line in io.BytesIO(text))
    entries = lines - 1  # the first holds the shape
    if (missing := side * (side + 1) // 2 - entries) > 0:
        raise ValueError(f"{missing:,} entries are missing")


def _dense(text: bytes) -> np.ndarray:
    import scipy.io

    matrix = scipy.io.mmread(io.BytesIO(text), spmatrix=False)
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
