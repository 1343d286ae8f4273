"""``jaxrom demo panel``: a thin part under a random pressure."""

import dataclasses

import jax
import numpy as np

import jaxrom
from jaxrom._cli.demo import save_picture
from jaxrom._meshes.shapes import box
from jaxrom._trust.guard import quietly
from jaxrom.problems import Pressure, Solid

_SIZE = (0.3, 0.2, 0.0015)
_BRICKS = (36, 24, 1)
_DT = 5e-5
_STEPS = 800
_SAVE_EVERY = 8
_PATHS = 32
# The band of the pressure in Hz, and its RMS in Pa.
_BAND = (50, 500)
_RMS = 4e3
# At this share of the load the panel is linear.
_FAINT = 1e-4
_MEGAPASCALS = ("MPa", 1e6)


def skin() -> Solid:
    """An aluminium panel that is clamped all round, in one layer of bricks."""
    points, cells = box("hexahedron", _BRICKS, _SIZE)
    is_edge = ((points == 0) | (points == _SIZE))[:, :2].any(axis=1)
    loads = [Pressure(points[:, 2] > 0, 1.0, history="noise")]
    return Solid(points, cells, 70e9, 0.33, 2700.0, is_edge, mass_damping=200.0, loads=loads)


def panel() -> None:
    """Condense a thin part, and draw its RMS stress beside that of linear theory."""
    from matplotlib.figure import Figure  # slow to import

    solid = skin()
    spectrum = (list(_BAND), [_RMS**2 / np.ptp(_BAND)] * 2)
    noise = jaxrom.Wiener.from_spectrum(0, spectrum, _DT, _STEPS)
    print(
        f"A clamped aluminium panel of {solid.state_size // 2:,} unknowns, under a random pressure "
        f"of {_RMS / 1e3:g} kPa RMS, on {jax.devices()[0].device_kind}.\nCondensing it …\n",
        flush=True,
    )
    rom, report = jaxrom.condense(solid, solid.state(), noise, None, 3e-2, save_every=_SAVE_EVERY)
    print(report, f"\n\nThe highest RMS von Mises stress, over {_PATHS} new paths:", flush=True)

    fresh = jaxrom.Wiener.from_spectrum(1, spectrum, _DT, _STEPS, paths=_PATHS)
    answers = {}
    for name, level in {"nonlinear": 1.0, "linear": _FAINT}.items():
        with quietly():  # the faint load is not one that was checked
            model = rom.replace(level=level)
            sol = jaxrom.solve(model, np.zeros(rom.dim), fresh, save_every=_SAVE_EVERY)
        fields = jaxrom.rms_fields(rom, sol)
        answers[name] = dataclasses.replace(fields, von_mises=fields.von_mises / level)

    unit, size = _MEGAPASCALS
    peaks = {name: float(fields.von_mises.max()) / size for name, fields in answers.items()}
    figure = Figure((10, 5), layout="constrained")
    both = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
    for axes, (name, fields) in zip(both, answers.items(), strict=True):
        jaxrom.plot.mesh(rom, fields, axes, unit=_MEGAPASCALS, limits=(0, max(peaks.values())))
        title = f"{name.capitalize()}: up to {peaks[name]:.0f} {unit}"
        axes.set(title=title, xlabel="x, m", ylabel="y, m", zlabel="", zticks=[])
        axes.view_init(elev=55, azim=-70)
        print(f"  {name:10}{peaks[name]:6.0f} {unit}")

    save_picture(figure)
