"""Triangles whose colour is blended from their corners, which Matplotlib has only in a plane."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.artist import allow_rasterization
from matplotlib.collections import Collection
from mpl_toolkits.mplot3d import proj3d


class ShadedTriangles(Collection):
    """Gouraud's shading, on plain axes or in space.

    Args:
        corners: those of each triangle.
        values: what is mapped to a colour at each of them.
    """

    def __init__(
        self,
        corners: Float[np.ndarray, "triangles 3 dimension"],
        values: Float[np.ndarray, "triangles 3"],
    ) -> None:
        # In a PDF or an SVG, so many triangles would take far more room than their pixels.
        super().__init__(array=values.ravel(), rasterized=True)
        self.corners = corners
        self.on_screen = corners[..., :2]
        self.sequence = np.arange(len(corners))
        self.set_paths([])

    def do_3d_projection(self) -> float:
        """Axes in space call this before they draw. The nearest triangles are then drawn last."""
        axes: Any = self.axes
        x, y, z = self.corners.reshape(-1, 3).T
        projected = proj3d.proj_transform(x, y, z, axes.M)
        projected = np.stack(projected, axis=1).reshape(self.corners.shape)
        depths = projected[..., 2].mean(axis=1)
        self.on_screen = projected[..., :2]
        self.sequence = np.argsort(-depths)
        return depths.min()

    @allow_rasterization
    def draw(self, renderer: Any) -> None:
        if not self.get_visible():
            return
        colours = self.to_rgba(np.asarray(self.get_array()), self.get_alpha()).reshape(-1, 3, 4)
        context = renderer.new_gc()
        context.set_clip_rectangle(self.get_clip_box())
        triangles = self.on_screen[self.sequence]
        transform = self.get_transform().frozen()
        renderer.draw_gouraud_triangles(context, triangles, colours[self.sequence], transform)
        context.restore()
