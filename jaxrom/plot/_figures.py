"""The plots. Without ``ax``, each makes a new figure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrom._bases.basis import Basis
from jaxrom._core.arrays import Numbers
from jaxrom._diagnostics.errors import instant_error
from jaxrom._simulation.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def singular_values(basis: Basis, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
    """The decay of σ/σ₁, with a dot on the last mode that the basis keeps."""
    values = np.asarray(basis.singular_values)
    if not values.size:
        raise ValueError("This basis has no singular values. Build it from snapshots.")
    kept = min(basis.dim // (1 + basis.is_symplectic), len(values))
    ax, mode = _axes(ax), "pair of modes" if basis.is_symplectic else "mode"
    numbers = np.arange(1, len(values) + 1)
    ax.semilogy(
        numbers, values / values.max(), marker="o", markevery=[kept - 1], label=_text(label)
    )
    return _finish(ax, mode, "σ / σ₁")


def space_time(
    ts: Numbers,
    field: Numbers,
    x: Numbers | None = None,
    ax: "Axes | None" = None,
    label: str | None = None,
) -> "Axes":
    """A real field of shape ``(saves, points)``, or a complex one's modulus, in colour."""
    values, ts = np.asarray(field), np.asarray(ts)
    points = np.arange(values.shape[-1]) if x is None else np.asarray(x)
    if values.shape != (len(ts), len(points)):
        raise ValueError(
            f"field has shape {values.shape}, but there are {len(ts)} times and "
            f"{len(points)} points. Pass one path of one field, such as q or q + ip."
        )
    ax, values = _axes(ax), np.abs(values) if np.iscomplexobj(values) else values
    mesh = ax.pcolormesh(points, ts, values, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=_text(label) or "")
    return _finish(ax, "point" if x is None else "x", "t")


def energy_drift(
    model: Any, sol: Solution, ax: "Axes | None" = None, label: str | None = None
) -> "Axes":
    """|H − H₀|/|H₀| against time, for each path; |H − H₀| if H₀ is zero."""
    models = [model]
    if sol.cases:
        rows = zip(*sol.cases.values(), strict=True)
        models = [model.replace(**dict(zip(sol.cases, row, strict=True))) for row in rows]
    members = zip(models, sol.ys if sol.cases else [sol.ys], strict=True)
    energy = np.stack([np.asarray(member.energy(ys)) for member, ys in members])
    start = energy[..., :1]
    drift = np.abs(energy - start) / (np.abs(start) if start.all() else 1)
    ax = _lines(_axes(ax), sol.ts, drift, label)
    return _finish(ax, "t", "|H − H₀| / |H₀|" if start.all() else "|H − H₀|")


def error_against_dim(
    dims: Numbers, errors: Numbers, ax: "Axes | None" = None, label: str | None = None
) -> "Axes":
    """Errors against the size of the model. A cross at the top marks a failed run."""
    ax, dims, errors = _axes(ax), np.asarray(dims), np.asarray(errors, float)
    [line] = ax.semilogy(dims, errors, "o-", label=_text(label))
    _mark_failures(ax, dims[~np.isfinite(errors)], line.get_color())
    return _finish(ax, "dim", "relative error")


def error_against_time(
    ts: Numbers, ys: Numbers, reference: Numbers, ax: "Axes | None" = None, label: str | None = None
) -> "Axes":
    """`instant_error` against time, for each path and case."""
    ax = _lines(_axes(ax), ts, np.asarray(instant_error(ys, reference)), label)
    return _finish(ax, "t", "relative error")


def ensemble_mean(
    stats: Any,
    component: int = 0,
    band: str = "stderr",
    ax: "Axes | None" = None,
    label: str | None = None,
) -> "Axes":
    """A mean against time, with a band around it.

    Args:
        stats: what `moments` or `multifidelity` returned.
        component: the entry to show, if a save has several.
        band: ``"stderr"`` for the mean's 95% interval, or ``"std"`` for one standard
            deviation of the paths.
        ax: the axes to draw on.
        label: the entry in the legend.
    """
    if band != "stderr" and not (band == "std" and hasattr(stats, "variance")):
        raise ValueError(f"band={band!r} is not possible. Use 'stderr', or 'std' with moments.")
    width = 1.96 * np.asarray(stats.stderr) if band == "stderr" else np.sqrt(stats.variance)
    ts = np.asarray(stats.ts)
    mean, width = (
        np.reshape(x, (len(ts), -1))[:, component] for x in (np.asarray(stats.mean), width)
    )
    ax = _axes(ax)
    [line] = ax.plot(ts, mean, label=_text(label))
    ax.fill_between(ts, mean - width, mean + width, color=line.get_color(), alpha=0.25, linewidth=0)
    return _finish(
        ax, "t", "mean, 95% interval" if band == "stderr" else "mean ± standard deviation"
    )


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow, and it picks a back end

    return plt.subplots(layout="constrained")[1]


def _text(label: str | None) -> str | None:
    """A user's label, kept from being read as mathematics or as hidden."""
    if label is None:
        return None
    return "\u200b" * label.startswith("_") + label.replace("$", r"\$")


def _lines(ax: "Axes", ts: Numbers, values: np.ndarray, label: str | None) -> "Axes":
    """Positive values on a log scale, in one colour."""
    times, rows = np.asarray(ts), values.reshape(-1, values.shape[-1])
    shown = np.where(rows > 0, rows, np.nan)
    [line] = ax.plot(times, shown[0], label=_text(label))
    if len(rows) > 1:
        ax.plot(times, shown[1:].T, color=line.get_color())
    if (rows > 0).any():
        ax.set_yscale("log")
    failed = ~np.isfinite(rows)
    _mark_failures(ax, times[failed.argmax(axis=1)[failed.any(axis=1)]], line.get_color())
    return ax


def _mark_failures(ax: "Axes", where: np.ndarray, color: Any) -> None:
    if len(where):
        top = np.full(len(where), 0.97)
        ax.plot(where, top, "X", color=color, transform=ax.get_xaxis_transform())


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
