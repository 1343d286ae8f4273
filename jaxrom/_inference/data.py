"""Snapshots as they come, as a list of runs."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrom._noise.wiener import Wiener
from jaxrom._simulation.cases import as_cases

Bounds = tuple[tuple[str, float, float], ...]
# Scaled parameters that are this close to linearly dependent cannot be told apart.
_DEPENDENT = 1e-6
# Where no whole run can be spared, this share of each is learned from, and so many are predicted.
_TRAINING_SHARE = 0.8
_MOST_HELD = 4
# A save may miss the noise's grid by this share of a step, and by this share of its own time.
_OFF_GRID = 0.01
_DRIFT = 1e-6


class Run(NamedTuple):
    """One trajectory.

    Attributes:
        ys: its states, as rows.
        ts: their times.
        shares: 1, and then each parameter that varies, scaled to [−1, 1].
        grid: the times of the steps that drove it, which include ``ts``.
        dws: the increments of the noise over those steps.
        saves: the places of ``ts`` in ``grid``.
    """

    ys: Float[np.ndarray, "saves state"]
    ts: Float[np.ndarray, " saves"]
    shares: Float[np.ndarray, " shares"]
    grid: Float[np.ndarray, " steps+1"]
    dws: Float[np.ndarray, "steps channels"]
    saves: Int[np.ndarray, " saves"]

    def head(self, count: int) -> "Run":
        saves = self.saves[:count]
        steps = self.grid[: saves[-1] + 1], self.dws[: saves[-1]], saves
        return Run(self.ys[:count], self.ts[:count], self.shares, *steps)


class Split(NamedTuple):
    """The runs to learn from, and those to predict, each with its first save that counts."""

    training: list[Run]
    held: list[tuple[Run, int]]
    account: str


def as_runs(snapshots: Any, ts: Any, noise: Any, cases: Any) -> tuple[list[Run], Bounds, Any]:
    """The runs, the range of each parameter, and the precision of the data."""
    snapshots = getattr(snapshots, "ys", snapshots)
    if isinstance(snapshots, list | tuple) and len({np.shape(x) for x in snapshots}) > 1:
        arrays = [np.asarray(x) for x in snapshots]
        leading = (len(snapshots),)
    else:
        whole = np.asarray(snapshots)
        if whole.ndim < 2 or not whole.size:
            raise ValueError(f"snapshots has shape {whole.shape}. Pass rows: (saves, state).")
        arrays = list(whole.reshape(-1, *whole.shape[-2:]))
        leading = whole.shape[:-2]
    if any(x.ndim != 2 or x.shape[1] != arrays[0].shape[1] for x in arrays):
        raise ValueError("The runs differ in their states. Pass each as (saves, state).")
    dtype = np.float32 if arrays[0].dtype in (np.float32, np.complex64) else float
    bounds, shares = _parameters(cases, leading)
    times = list(ts) if hasattr(ts, "__len__") and len(ts) and np.ndim(ts[0]) else [ts]
    increments = _increments(noise, leading, bool(bounds))
    runs = []
    if len(times) not in (1, len(arrays)):
        raise ValueError(f"ts has {len(times)} rows for {len(arrays)} runs. Pass 1, or one a run.")
    for i, array in enumerate(arrays):
        ys = _states(array)
        own = np.asarray(times[i % len(times)], float)
        if own.shape != ys.shape[:1] or not (np.diff(own) > 0).all():
            raise ValueError(
                f"ts has shape {own.shape}, and a run has {len(ys)} snapshots. Pass one time for "
                "each row, in rising order and with none repeated."
            )
        steps = _steps(own, noise, None if increments is None else increments[i % len(increments)])
        runs.append(Run(ys, own, shares[i * len(shares) // len(arrays)], *steps))
    return runs, bounds, dtype


def split(runs: list[Run]) -> Split:
    """A whole run is held out if the others fix every parameter's effect, and else each end."""
    shares = np.array([run.shares for run in runs])
    if np.linalg.matrix_rank(shares, _DEPENDENT) < shares.shape[1]:
        raise ValueError(
            "The parameters of cases vary together, so their effects cannot be told apart. "
            "Pass runs on a jaxrom.grid(...), or leave one out."
        )
    for i in sorted(range(len(runs)), key=lambda i: (np.abs(shares[i]).sum(), -i)):
        rest = [*runs[:i], *runs[i + 1 :]]
        if len(rest) > 1 and np.linalg.matrix_rank(np.delete(shares, i, 0), _DEPENDENT) == len(
            shares.T
        ):
            return Split(rest, [(runs[i], 0)], f"run {i}, which was held out")
    counts = [max(2, math.ceil(_TRAINING_SHARE * len(run.ts)) - 1) for run in runs]
    training = [run.head(count) for run, count in zip(runs, counts, strict=True)]
    held = list(zip(runs, counts, strict=True))[:_MOST_HELD]
    return Split(training, held, "the last fifth of the saves, which was held out")


def _states(array: np.ndarray) -> np.ndarray:
    ys = np.hstack([np.real(array), np.imag(array)]) if np.iscomplexobj(array) else array
    if ys.shape[1] % 2 or len(ys) < 4:
        raise ValueError(
            f"A run has shape {ys.shape}. Pass at least 4 snapshots of concatenate([q, p]), "
            "or of a complex field q + ip. A displacement needs its momentum too."
        )
    if not np.isfinite(ys).all():
        row = np.isfinite(ys).all(axis=1).argmin()
        raise ValueError(f"Snapshot {row} holds NaN or inf. Leave out such rows, and their times.")
    return np.asarray(ys, float)


def _parameters(cases: Mapping[str, Any] | None, leading: tuple) -> tuple[Bounds, np.ndarray]:
    if not cases:
        return (), np.ones((1, 1))
    as_cases(cases)
    values = {name: np.asarray(x, float) for name, x in cases.items()}
    if any(x.shape != leading[:1] or not np.isfinite(x).all() for x in values.values()):
        raise ValueError(
            f"The snapshots have the leading axes {leading}. cases must hold one finite number "
            "for each entry of the first, as for the sweep that made them."
        )
    columns = [(2 * x - x.min() - x.max()) / np.ptp(x) for x in values.values() if np.ptp(x)]
    bounds = tuple((name, float(x.min()), float(x.max())) for name, x in values.items())
    return bounds, np.stack([np.ones(leading[0]), *columns], axis=1)


def _increments(noise: Any, leading: tuple, has_cases: bool) -> np.ndarray | None:
    if noise is None:
        return None
    whole = noise if isinstance(noise, Wiener) else Wiener.from_increments(noise, 1.0)
    if whole.paths not in (None, (leading or (1,))[-1], math.prod(leading)):
        raise ValueError(
            f"The noise has {whole.paths} paths, but the snapshots have the leading axes "
            f"{leading}. Pass the noise that drove them, with paths last."
        )
    return np.asarray(whole.increments(), float).reshape(
        whole.paths or 1, whole.steps, whole.channels
    )


def _steps(ts: np.ndarray, noise: Any, dws: np.ndarray | None) -> tuple[np.ndarray, ...]:
    if dws is None or (not isinstance(noise, Wiener) and len(dws) == len(ts) - 1):
        return ts, np.zeros((len(ts) - 1, 0)) if dws is None else dws, np.arange(len(ts))
    t0 = ts[0]
    dt = (ts[-1] - ts[0]) / len(dws)
    t0, dt = (float(noise.t0), float(noise.dt)) if isinstance(noise, Wiener) else (t0, dt)
    places = (ts - t0) / dt
    saves = np.rint(places).astype(int)
    is_off = np.abs(places - saves) > _OFF_GRID + _DRIFT * saves
    if is_off.any() or saves[0] < 0 or saves[-1] > len(dws) or not np.diff(saves).all():
        raise ValueError(
            f"ts does not lie on the noise's grid of {len(dws)} steps of {dt:g} from t = {t0:g}. "
            "Pass the noise that drove the runs, or one increment between each two saves."
        )
    grid = t0 + dt * np.arange(saves[0], saves[-1] + 1)
    return grid, dws[saves[0] : saves[-1]], saves - saves[0]
