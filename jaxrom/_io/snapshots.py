"""Read other people's snapshot files."""

import csv
import os
import zipfile
import zlib
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.io.matlab import MatReadError

from jaxrom._core.checks import count, suggestion
from jaxrom._io.binary import Variable, opener
from jaxrom._io.limits import MAX_BYTES, is_refusal, refusal, require_size
from jaxrom._io.orientation import as_rows, infer, is_coordinate
from jaxrom._io.text import read_table

_ROUND_OFF = 1e-5
# Parsing takes about this many times a text's size in memory.
_TEXT_GROWTH = 8
_SIGNS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, csv.Error, MatReadError),
    *(EOFError, ValueError, TypeError, LookupError, OSError, RuntimeError),
)


def read_snapshots(
    path: str | os.PathLike[str],
    variable: str | None = None,
    state_size: int | None = None,
    layout: Literal["rows", "columns"] | None = None,
    max_bytes: float = MAX_BYTES,
) -> np.ndarray:
    """Read snapshots from ``.npy``, ``.npz``, ``.mat``, HDF5 or delimited text.

    The orientation comes from a vector of times or a grid stored beside the data,
    or from a column headed ``t``. Failing that, it must be given: it is never guessed.

    Args:
        path: the file. Its format is told from its contents.
        variable: the name of the array, if the file has several matrices.
        state_size: the length of one snapshot.
        layout: whether snapshots are the ``"rows"`` or the ``"columns"``.
        max_bytes: the largest array to accept. Text counts eight times its size.

    Returns:
        One snapshot a row. It is complex if the file is, unless the imaginary part
        is below 1e-5 of the largest value.
    """
    path = Path(path).expanduser()
    state_size = None if state_size is None else count(state_size, "state_size")
    if layout not in (None, "rows", "columns"):
        raise ValueError(f"layout={layout!r} is unknown. Use 'rows' or 'columns'.")
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is {'a folder' if path.is_dir() else 'missing'}. Give the path of a file."
        )
    try:
        array, hints = _read(path, variable, max_bytes)
    except PermissionError:
        raise
    except _SIGNS_OF_DAMAGE as error:
        if is_refusal(error):
            raise
        raise ValueError(
            f"{path} is damaged or cut short: {error}. Copy or export it again."
        ) from error
    if not array.size:
        raise ValueError(f"{path} holds an empty array, of shape {array.shape}. Check the export.")
    return as_rows(path, _tidy(array), state_size, layout, hints)


def _read(path: Path, variable: str | None, max_bytes: float) -> tuple[np.ndarray, set[str]]:
    listing = opener(path)
    if listing is None:
        if variable is not None:
            raise refusal(f"{path} is text, and has no variable {variable!r}. Leave it out.")
        require_size(path, _TEXT_GROWTH * path.stat().st_size, max_bytes)
        values, layout = read_table(path)
        return values, {layout} if layout else set()
    with listing(path) as variables:
        name = _choose(path, variables, variable)
        chosen = variables.pop(name)
        require_size(path, chosen.size * chosen.itemsize, max_bytes)
        return np.asarray(chosen.read()), infer(chosen.shape, variables)


def _choose(path: Path, variables: dict[str, Variable], wanted: str | None) -> str:
    listed = ", ".join(f"{name!r} {v.shape}" for name, v in variables.items()) or "none"
    if wanted is not None:
        names = [name for name in variables if name == wanted.strip("/")]
        names = names or [name for name in variables if name.rpartition("/")[2] == wanted]
        if len(names) != 1:
            remedy = "Leave it out." if "" in variables else f"Its numeric arrays are: {listed}."
            raise refusal(
                f"{path} has no single variable {wanted!r}.{suggestion(wanted, variables)} {remedy}"
            )
        return names[0]
    names = [name for name, v in variables.items() if not v.is_vector]
    names = names or [name for name in variables if not is_coordinate(name)]
    if len(names) != 1:
        raise refusal(
            f"{path} has {len(names)} arrays that could be the snapshots. Pass variable= "
            f"with one of its numeric arrays: {listed}."
        )
    return names[0]


def _tidy(array: np.ndarray) -> np.ndarray:
    """Floating point in this machine's byte order, and real if it all but is."""
    kind, size = array.dtype.kind, array.dtype.itemsize
    dtype = {"f": f"f{min(max(size, 4), 8)}", "c": f"c{min(size, 16)}"}.get(kind, "f8")
    array = array.astype(dtype, copy=False)
    if kind == "c":
        real, imaginary = (
            max(part.max(), -part.min()) for part in (np.real(array), np.imag(array))
        )
        if imaginary <= _ROUND_OFF * real:
            return np.real(array)
    return array
