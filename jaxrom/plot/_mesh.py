"""The picture of a deformed solid."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrom._core.arrays import Numbers
from jaxrom._meshes.geometry import boundary
from jaxrom.problems._solid import solid_states

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mesh(model: Any, y: Numbers, ax: "Axes | None" = None, scale: float = 1.0) -> "Axes":
    """A deformed solid, coloured by von Mises stress, with the sampled cells marked.

    Args:
        model: a `Solid`, or a model reduced from one.
        y: one full or reduced state.
        ax: the axes. For tetrahedra they need ``projection="3d"``.
        scale: a factor on the displacements.
    """
    import matplotlib.pyplot as plt
    from matplotlib.collections import PolyCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    solid, state = solid_states(model, y)
    if state.ndim != 1 or not np.isfinite(state).all():
        raise ValueError(f"y has shape {np.shape(y)}. Pass one finite state, such as sol.ys[-1].")
    x, cells = np.asarray(solid.points + scale * solid.displacement(state)), np.asarray(solid.cells)
    stress, is_flat = np.asarray(solid.von_mises(state)), x.shape[1] == 2
    options = {} if is_flat else {"projection": "3d", "computed_zorder": False}
    axes: Any = ax or plt.subplots(layout="constrained", subplot_kw=options)[1]
    if is_flat == (axes.name == "3d"):
        raise ValueError("Triangles need plain axes, and tetrahedra axes with projection='3d'.")
    faces, owners = (cells, slice(None)) if is_flat else boundary(cells)
    kind: Any = PolyCollection if is_flat else Poly3DCollection
    drawn = kind(x[faces], array=stress[owners], antialiased=False)
    axes.add_collection(drawn)
    axes.figure.colorbar(drawn, ax=axes, label="von Mises stress", location="bottom", shrink=0.6)
    if samples := getattr(model, "_samples", ()):
        sites = np.unique(np.concatenate([sample.sites for sample in samples]))
        axes.plot(*x[cells[sites]].mean(axis=1).T, "r.", label=f"{len(sites)} sampled cells")
        axes.legend()
    for name, values in zip("xyz", x[np.unique(cells)].T, strict=False):
        margin = 0.05 * np.ptp(values)
        axes.set(**{f"{name}lim": (values.min() - margin, values.max() + margin)})
        axes.set(**{f"{name}label": name})
    axes.set_aspect("equal")
    return axes
