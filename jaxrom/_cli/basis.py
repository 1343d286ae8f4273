"""``jaxrom basis``."""

import argparse
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxrom
from jaxrom._bases.snapshots import check_request
from jaxrom._cli.flags import with_flags
from jaxrom._io.archive import replacing
from jaxrom._io.limits import MAX_BYTES
from jaxrom._io.snapshots import read_file

_BUILDERS = {
    "pod": jaxrom.pod,
    "cotangent-lift": jaxrom.cotangent_lift,
    "complex-svd": jaxrom.complex_svd,
    "greedy": jaxrom.greedy_symplectic,
    "svd-like": jaxrom.svd_like,
    "nlp": jaxrom.nlp_symplectic,
}
# Snapshots larger than this are read as a stream, in chunks a quarter as large.
_DIRECT_BYTES = 2**27


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help=".npy, .npz, .mat, HDF5, netCDF or delimited text")
    add(
        "--method",
        choices=_BUILDERS,
        help="all but pod are symplectic, and read a snapshot as (q, p) "
        "(default: complex-svd for complex data, else pod)",
    )
    size = parser.add_mutually_exclusive_group().add_argument
    size("--dim", type=int, help="the length of the reduced state")
    size(
        "--energy",
        type=float,
        help="or the share of the squared singular values to keep (default: 0.9999)",
    )
    add("--variable", help="the array to read, if the file has several")
    add(
        "--columns",
        type=_selection,
        metavar="LIST",
        help="for text, the columns to read: headings or positions from 0, as in a,b,c, "
        "or a slice, as in 2: (default: all but clocks, indices and notes)",
    )
    add("--state-size", type=int, metavar="N", help="the length of one snapshot")
    add("--layout", choices=("rows", "columns"), help="how the snapshots are stored")
    add(
        "--max-gb",
        type=float,
        default=MAX_BYTES / 1e9,
        metavar="GB",
        help="the largest array to accept (default: %(default)g)",
    )
    add(
        "--out",
        type=Path,
        metavar="PATH",
        help="where to save the basis; the plot goes beside it "
        "(default: FILE's name with the ending .jaxrom, in this folder)",
    )
    add("--force", action="store_true", help="replace earlier output")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Read, build, report and save."""
    out = args.out or Path(f"{args.file.stem}.jaxrom")
    out = out / f"{args.file.stem}.jaxrom" if out.is_dir() else out
    picture = out.with_name(f"{out.name}.png")
    for path in (out, picture):
        if path.exists() and args.file.exists() and path.samefile(args.file):
            raise ValueError(f"{path} is the file of snapshots. Choose another --out.")
        if path.exists() and not args.force:
            raise ValueError(f"{path} exists. Choose another --out, or replace it with --force.")
    energy = 0.9999 if args.dim is None and args.energy is None else args.energy
    check_request(args.dim, energy, symplectic=args.method not in (None, "pod"))
    rows = _read(args)
    is_complex = np.iscomplexobj(rows)
    method = args.method or ("complex-svd" if is_complex else "pod")
    print(
        f"{len(rows):,} {'complex' if is_complex else 'real'} snapshots "
        f"of length {rows.shape[1]:,}",
        flush=True,
    )

    if rows.nbytes <= _DIRECT_BYTES:
        basis = _BUILDERS[method](rows, args.dim, energy=energy)
    else:
        rank = max(2 * (args.dim or 0), min(256, _DIRECT_BYTES // rows[0].nbytes), 8)
        basis, _ = jaxrom.streaming_basis(
            _chunks(rows), args.dim, energy=energy, basis=_BUILDERS[method], rank=rank
        )
    step = 1 + basis.is_symplectic
    dims = np.unique(np.geomspace(1, basis.dim // step, 8).round().astype(int)) * step
    errors = _projection_errors(basis, dims, rows)
    print(f"\n{'dim':>6}  relative projection error ({method})")
    for dim, error in zip(dims, errors, strict=True):
        print(f"{dim:>6}  {error:.3e}")

    out.parent.mkdir(parents=True, exist_ok=True)
    jaxrom.save(out, basis)
    _plot(picture, basis, dims, errors)
    print(f"\nSaved {basis} to {out}, and a plot to {picture}.")


def _selection(text: str) -> list[str | int] | slice:
    if ends := re.fullmatch(r"(-?\d+)?:(-?\d+)?", text):
        return slice(*(end and int(end) for end in ends.groups()))
    items = [item.strip() for item in text.split(",")]
    return [int(item) if re.fullmatch(r"-?\d+", item) else item for item in items]


def _read(args: argparse.Namespace) -> np.ndarray:
    """The snapshots, after saying what was taken from the file."""
    try:
        found = read_file(
            args.file, args.variable, args.state_size, args.layout, args.max_gb * 1e9, args.columns
        )
    except ImportError as error:  # a missing extra needs no traceback
        raise ValueError(str(error)) from error
    print(found.account, flush=True)
    for doubt in found.doubts:
        print(f"jaxrom basis: warning: {with_flags(doubt)}", file=sys.stderr)
    return found.rows


def _chunks(rows: np.ndarray) -> Iterator[np.ndarray]:
    length = max(1, _DIRECT_BYTES // 4 // rows[0].nbytes)
    return (np.array(rows[start : start + length]) for start in range(0, len(rows), length))


def _projection_errors(basis: jaxrom.Basis, dims: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """‖X − AA⁺X‖/‖X‖ of the basis cut to each size, measured on the snapshots."""
    bases, norms = [basis.truncate(int(dim)) for dim in dims], np.zeros(1 + len(dims))
    scale = float(basis.singular_values.max())
    for chunk in _chunks(rows):
        x = (
            np.hstack([np.real(chunk), np.imag(chunk)]) if np.iscomplexobj(chunk) else chunk
        ) / scale
        misses = (np.linalg.norm(x - part.lift(part.project(x))) for part in bases)
        norms = np.hypot(norms, [np.linalg.norm(x), *misses])
    return norms[1:] / norms[0]


def _plot(path: Path, basis: jaxrom.Basis, dims: np.ndarray, errors: np.ndarray) -> None:
    from matplotlib.figure import Figure  # slow to import

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    jaxrom.plot.singular_values(basis, left)
    jaxrom.plot.error_against_dim(dims, np.maximum(errors, 1e-17), right).set_ylabel(
        "relative projection error"
    )
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=110)
