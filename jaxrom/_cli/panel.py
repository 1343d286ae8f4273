"""``jaxrom demo panel``: a thin part under a random pressure."""

import dataclasses

import jax
import numpy as np

import jaxrom
from jaxrom._cli.demo import save_picture
from jaxrom._meshes.shapes import box
from jaxrom._trust.guard import quietly
from jaxrom.problems import Pressure, Solid

_LENGTH = 0.2
_THICKNESS = 0.002
_DT = 2e-5
_STEPS = 1500
_SAVE_EVERY = 15
_PATHS = 16
# The band of the pressure in Hz, and its RMS in Pa.
_BAND = (50, 1200)
_RMS = 1e4
# At this share of the load the strip is linear.
_FAINT = 1e-4


def strip() -> Solid:
    """The section of a long aluminium skin between two stringers, which thins towards one."""
    points, cells = box("quad9", (16, 1), [_LENGTH, _THICKNESS])
    is_top = points[:, 1] == _THICKNESS
    is_end = (points[:, 0] == 0) | (points[:, 0] == _LENGTH)
    points[:, 1] *= 1 - 0.3 * points[:, 0] / _LENGTH
    loads = [Pressure(is_top, 1.0, history="noise")]
    return Solid(points, cells, 70e9, 0.33, 2700.0, is_end, mass_damping=200.0, loads=loads)


def panel() -> None:
    """Condense a thin part, and draw its RMS stress beside that of linear theory."""
    from matplotlib.figure import Figure  # slow to import

    solid = strip()
    spectrum = (list(_BAND), [_RMS**2 / np.ptp(_BAND)] * 2)
    noise = jaxrom.Wiener.from_spectrum(0, spectrum, _DT, _STEPS)
    print(
        f"A clamped aluminium skin in quadratic elements, under a random pressure of "
        f"{_RMS / 1e3:g} kPa RMS, on {jax.devices()[0].device_kind}.\nCondensing it …\n",
        flush=True,
    )
    rom, report = jaxrom.condense(solid, solid.state(), noise, None, 3e-2, save_every=_SAVE_EVERY)
    print(report, f"\n\nThe highest RMS von Mises stress, over {_PATHS} new paths:", flush=True)

    fresh = jaxrom.Wiener.from_spectrum(1, spectrum, _DT, _STEPS, paths=_PATHS)
    figure = Figure((9, 5), layout="constrained")
    answers = {"nonlinear": 1.0, "linear": _FAINT}
    for axes, (name, level) in zip(figure.subplots(2), answers.items(), strict=True):
        with quietly():  # the faint load is not one that was checked
            model = rom.replace(level=level)
            sol = jaxrom.solve(model, np.zeros(rom.dim), fresh, save_every=_SAVE_EVERY)
        fields = jaxrom.rms_fields(rom, sol)
        fields = dataclasses.replace(fields, von_mises=fields.von_mises / level / 1e6)
        jaxrom.plot.mesh(rom, fields, axes)
        peak = float(fields.von_mises.max())
        axes.set(aspect=8, title=f"{name.capitalize()}: up to {peak:.0f} MPa")
        print(f"  {name:10}{peak:6.0f} MPa")

    save_picture(figure)
