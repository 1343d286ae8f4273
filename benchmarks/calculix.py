"""A `Solid` of quadratic tetrahedra, shaken along z, as a job for CalculiX."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from jaxrom.problems import Solid


def shake(solid: Solid, dt: float, accelerations: np.ndarray) -> tuple[np.ndarray, float]:
    """The last displacements of all points, and the seconds that `ccx` took on all cores.

    It takes one step of Newmark's trapezoid rule to each acceleration after the first.
    """
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.inp").write_text(_deck(solid, dt, accelerations), encoding="ascii")
        environment = os.environ | {"OMP_NUM_THREADS": str(os.cpu_count())}
        start = time.perf_counter()
        subprocess.run(["ccx", "job"], cwd=folder, env=environment, check=True, capture_output=True)
        seconds = time.perf_counter() - start
        last = Path(folder, "job.dat").read_text(encoding="ascii").split("displacements")[-1]
    return np.loadtxt(last.splitlines()[1:])[:, 1:], seconds


def version() -> str:
    """That of `ccx`."""
    answer = subprocess.run(["ccx", "-v"], capture_output=True, text=True, check=False).stdout
    return re.findall(r"\d+\.\d+", answer)[0]


def _deck(solid: Solid, dt: float, accelerations: np.ndarray) -> str:
    steps = len(accelerations) - 1
    points = np.asarray(solid.points)
    cells = np.asarray(solid.cells["tetra10"])
    lines = [
        "*NODE, NSET=NALL",
        *(f"{i}, " + ", ".join(f"{x:.12e}" for x in point) for i, point in enumerate(points, 1)),
        "*ELEMENT, TYPE=C3D10, ELSET=EALL",
        *(", ".join(map(str, [i, *(cell + 1)])) for i, cell in enumerate(cells, 1)),
        "*BOUNDARY",
        *(f"{node + 1}, 1, 3" for node in np.asarray(solid.clamped)),
        "*MATERIAL, NAME=METAL",
        f"*ELASTIC\n{solid.young:e}, {solid.poisson:e}",
        f"*DENSITY\n{solid.density:e}",
        f"*DAMPING, ALPHA={solid.mass_damping:e}, BETA=0",
        "*SOLID SECTION, ELSET=EALL, MATERIAL=METAL",
        "*AMPLITUDE, NAME=SHAKE",
        *(f"{i * dt:.9e}, {value:.9e}" for i, value in enumerate(accelerations)),
        f"*STEP, NLGEOM, INC={steps + 1}",
        f"*DYNAMIC, DIRECT, ALPHA=0\n{dt:e}, {steps * dt:e}",
        "*DLOAD, AMPLITUDE=SHAKE\nEALL, GRAV, 1, 0, 0, -1",
        f"*NODE PRINT, NSET=NALL, FREQUENCY={steps}\nU",
        "*END STEP",
    ]
    return "\n".join(lines) + "\n"
