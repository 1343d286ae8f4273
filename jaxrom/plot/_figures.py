"""The plots. Without ``ax``, each makes a new figure."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrom._bases.basis import Basis
from jaxrom._core.arrays import Numbers
from jaxrom._diagnostics.errors import instant_error
from jaxrom._rare.risk import Risk
from jaxrom._simulation.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The half width of a 95% interval, in standard errors.
_INTERVAL = 1.96


def singular_values(basis: Basis, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
    """The decay of σ/σ₁, with a dot on the last mode that the basis keeps.

    Args:
        basis: one that was built from snapshots.
        ax: the axes to draw on. By default, those of a new figure.
        label: the entry in the legend.

    Returns:
        The axes.

    Raises:
        ValueError: if the basis has no singular values.
    """
    values = np.asarray(basis.singular_values)
    if not values.size:
        raise ValueError("This basis has no singular values. Build it from snapshots.")
    kept = min(basis.dim // (1 + basis.is_symplectic), len(values))
    ax = _axes(ax)
    mode = "pair of modes" if basis.is_symplectic else "mode"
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
    """A real field of shape ``(saves, points)``, or a complex one's modulus, in colour.

    Args:
        ts: the times, ``(saves,)``.
        field: the values of one run, ``(saves, points)``.
        x: the positions, ``(points,)``. By default, their numbers.
        ax: the axes to draw on. By default, those of a new figure.
        label: the title of the colour bar.

    Returns:
        The axes.

    Raises:
        ValueError: if the shapes do not fit each other.
    """
    values = np.asarray(field)
    ts = np.asarray(ts)
    points = np.arange(values.shape[-1]) if x is None else np.asarray(x)
    if values.shape != (len(ts), len(points)):
        raise ValueError(
            f"field has shape {values.shape}, but there are {len(ts)} times and "
            f"{len(points)} points. Pass one path of one field, such as q or q + ip."
        )
    ax = _axes(ax)
    values = np.abs(values) if np.iscomplexobj(values) else values
    mesh = ax.pcolormesh(points, ts, values, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=_text(label) or "")
    return _finish(ax, "point" if x is None else "x", "t")


def energy_drift(
    model: Any, sol: Solution, ax: "Axes | None" = None, label: str | None = None
) -> "Axes":
    """|H − H₀|/|H₀| against time, for each path; |H − H₀| if H₀ is zero.

    Args:
        model: the full or reduced model that was solved. H is taken at each case's parameters.
        sol: its solution, of states and not of what ``observe`` made of them.
        ax: the axes to draw on. By default, those of a new figure.
        label: the entry in the legend.

    Returns:
        The axes.
    """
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
    """Errors against the size of the model. A cross at the top marks a failed run.

    Args:
        dims: the sizes, ``(models,)``.
        errors: the error of each, or NaN.
        ax: the axes to draw on. By default, those of a new figure.
        label: the entry in the legend.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    dims = np.asarray(dims)
    errors = np.asarray(errors, float)
    [line] = ax.semilogy(dims, errors, "o-", label=_text(label))
    _mark_failures(ax, dims[~np.isfinite(errors)], line.get_color())
    return _finish(ax, "dim", "relative error")


def error_against_time(
    ts: Numbers,
    ys: Any,
    reference: Any,
    ax: "Axes | None" = None,
    label: str | None = None,
    name: Any = None,
) -> "Axes":
    """`instant_error` against time, for each path and case.

    Args:
        ts: the times of the saves.
        ys: states, or the named arrays that an ``observe`` returned.
        reference: the same, of the full model.
        ax: the axes to draw on.
        label: the entry in the legend.
        name: which of the named arrays to show. By default each is drawn, under its name.

    Returns:
        The axes.

    Raises:
        ValueError: if the shapes differ, or nothing has that ``name``.
    """
    ax = _axes(ax)
    for key, (found, wanted) in _named((ys, reference), name, label).items():
        if key is not label and np.shape(wanted)[-1:] == np.shape(ts):  # one number a save
            found = np.asarray(found)[..., None]
            wanted = np.asarray(wanted)[..., None]
        _lines(ax, ts, np.asarray(instant_error(found, wanted)), key)
    return _finish(ax, "t", "relative error")


def ensemble_mean(
    stats: Any,
    component: int | str = 0,
    band: str = "stderr",
    ax: "Axes | None" = None,
    label: str | None = None,
    name: Any = None,
) -> "Axes":
    """A mean against time, with a band around it.

    Args:
        stats: what `moments` or `multifidelity` returned. Each case gets a line.
        component: the entry to show, if a save has several; or else ``name``.
        band: ``"stderr"`` for the mean's 95% interval, or ``"std"`` for one standard
            deviation of the paths.
        ax: the axes to draw on.
        label: the entry in the legend.
        name: which of the named arrays of an ``observe`` to show. By default each is drawn.

    Returns:
        The axes.

    Raises:
        ValueError: if ``stats`` has no such band, or nothing has that ``name``.
    """
    if band != "stderr" and not (band == "std" and hasattr(stats, "variance")):
        raise ValueError(f"band={band!r} is not possible. Use 'stderr', or 'std' with moments.")
    if isinstance(component, str):
        name = component
        component = 0
    ax = _axes(ax)
    ts = np.asarray(stats.ts)
    cases = getattr(stats, "cases", {})
    count = len(next(iter(cases.values()))) if cases else 1
    spreads = stats.stderr if band == "stderr" else stats.variance
    for key, (means, spread) in _named((stats.mean, spreads), name, label).items():
        widths = _INTERVAL * np.asarray(spread) if band == "stderr" else np.sqrt(spread)
        curves = (np.reshape(x, (count, len(ts), -1))[..., component] for x in (means, widths))
        for case, (mean, width) in enumerate(zip(*curves, strict=True)):
            values = [f"{n} = {float(x[case]):g}" for n, x in cases.items() if np.ndim(x) == 1]
            [line] = ax.plot(ts, mean, label=_text(", ".join(filter(None, [key, *values])) or None))
            shade = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
            ax.fill_between(ts, mean - width, mean + width, **shade)
    return _finish(
        ax, "t", "mean, 95% interval" if band == "stderr" else "mean ± standard deviation"
    )


def _named(trees: tuple[Any, ...], name: Any, label: str | None) -> dict[Any, tuple[Any, ...]]:
    """The matching arrays of some results of one ``observe``, by their entry in the legend."""
    if not isinstance(trees[0], dict | tuple):
        return {label: trees}
    paths = [path for path, _ in jax.tree.leaves_with_path(trees[0])]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
    arrays = dict(zip(names, zip(*map(jax.tree.leaves, trees), strict=True), strict=True))
    if name is not None and str(name) not in arrays:
        raise ValueError(f"Nothing named {name!r} was observed. Use one of: {', '.join(arrays)}.")
    shown = names if name is None else [str(name)]
    return {", ".join(filter(None, [label, key])): arrays[key] for key in shown}


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow, and it picks a back end

    return plt.subplots(layout="constrained")[1]


def _text(label: str | None) -> str | None:
    """A user's label, kept from being read as mathematics or as hidden."""
    if label is None:
        return None
    label = label.replace("$", r"\$")
    return f"\u200b{label}" if label.startswith("_") else label


def _lines(ax: "Axes", ts: Numbers, values: np.ndarray, label: str | None) -> "Axes":
    """Positive values on a log scale, in one colour."""
    times = np.asarray(ts)
    rows = values.reshape(-1, values.shape[-1])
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


# --- The chance of reaching each level.

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def exceedance(risk: Risk, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
    """The curve of exceedance on a log scale, with the interval at its threshold.

    A threshold that no run reached is marked by a triangle at the upper limit.

    Args:
        risk: what `probability` returned.
        ax: the axes to draw on.
        label: the entry in the legend.

    Returns:
        The axes.

    Raises:
        TypeError: if ``risk`` is something else.
    """
    if not isinstance(risk, Risk):
        raise TypeError(f"risk is a {type(risk).__name__}. Pass what `probability` returned.")
    ax = _axes(ax)
    shown = np.where(risk.curve > 0, risk.curve, np.nan)
    [line] = ax.plot(risk.thresholds, shown, label=_text(label))
    low, high = risk.interval
    threshold, color = risk.thresholds[-1], line.get_color()
    if low > 0:
        bars = [[risk.value - low], [high - risk.value]]
        ax.errorbar([threshold], [risk.value], bars, fmt="o", color=color, capsize=4)
    else:
        ax.plot([threshold], [high], "v", color=color)
    ax.set_yscale("log")
    return _finish(ax, "threshold", "probability of reaching it")
