"""``jaxrom demo``."""

import functools
import itertools
from pathlib import Path

import jax
import numpy as np

import jaxrom
from jaxrom._core.timing import warm_time
from jaxrom._io.archive import replacing
from jaxrom._meshes.shapes import plate
from jaxrom.problems import Solid


def demo() -> None:
    """Train, reduce, and solve at a new parameter."""
    from matplotlib.figure import Figure  # slow to import

    shaking = {"base": [0, 4e-5], "base_noise": [0, 3e-5], "phase": np.pi / 2, "mass_damping": 2e-3}
    solid = Solid(*plate(10), 1.0, 0.3, 1.0, lambda x: x[:, 0] == 0, **shaking)
    y0, verlet, dt = solid.state(), jaxrom.StormerVerlet(), 0.9 * solid.stable_step()
    noise, fresh = (jaxrom.Wiener(key, dt, 18_000) for key in (0, 1))
    print(
        f"A perforated plate, shaken by a sine and by white noise: {len(solid.cells):,} triangles, "
        f"{noise.steps:,} steps, on {jax.devices()[0].device_kind}.\n"
        "Training on ω from 0.012 to 0.016, for about a minute …\n",
        flush=True,
    )
    cases = {"omega": [0.012, 0.016]}
    rom, report = jaxrom.fit(solid, y0, noise, cases, 2e-2, verlet, observe=solid.displacement)
    print(report, "\n\nAt ω = 0.015, on new noise:", flush=True)

    rom = rom.replace(omega=0.015)
    full = functools.partial(jaxrom.solve, rom.system, y0, fresh, verlet, 120)
    reduced = functools.partial(jaxrom.solve, rom, rom.project(y0), fresh, None, 120)
    truth, sol = solid.displacement(full().ys), reduced()
    found = solid.displacement(rom.lift(sol))
    print(f"{'':9}{'error':>10}{'time':>12}")
    for name, run in (("full", full), ("reduced", reduced)):
        error = "–" if name == "full" else f"{jaxrom.relative_error(found, truth):.1e}"
        print(f"  {name:7}{error:>10}{1e3 * warm_time(run, 0.3):>9.1f} ms")

    figure, end = Figure((8, 6), layout="constrained"), solid.nearest([8, 0.5])
    above, below = figure.subplots(2, height_ratios=(3, 2))
    jaxrom.plot.mesh(rom, sol.ys[np.abs(found[:, end, 1]).argmax()], above)
    below.plot(sol.ts, truth[:, end, 1], "k", sol.ts, found[:, end, 1], "r--")
    below.set(xlabel="t", ylabel="deflection of the tip")
    below.legend(["full", f"reduced, dim {rom.dim}"])
    names = (Path(f"jaxrom-demo{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    with replacing(path := next(name for name in names if not name.exists())) as file:
        figure.savefig(file, format="png", dpi=100)
    print(f"\nSaved a picture to {path}.")
