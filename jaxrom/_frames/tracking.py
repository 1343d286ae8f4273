"""Fit a moving frame to simulated runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrom._core.arrays import as_real, map_states
from jaxrom._core.checks import require_concrete
from jaxrom._core.placement import unplaced
from jaxrom._frames.frame import MovingFrame
from jaxrom._frames.moving import require_period
from jaxrom._frames.shifts import momenta, translate, wavenumbers
from jaxrom._noise.wiener import Wiener
from jaxrom._simulation.solution import Solution
from jaxrom._systems.analysis import Analysis, analyse
from jaxrom._systems.sde import SDE

# A frame that stays within this share of the wave's width needs no more terms.
_CLOSE_ENOUGH = 0.02


class Track(NamedTuple):
    """One run, as far as a frame is concerned. Arrays have one row for each save."""

    parameters: dict[str, float]
    clocks: np.ndarray  # t, then each Wᵛ
    positions: np.ndarray
    momenta: np.ndarray
    width: float
    grid: tuple[int, ...]

    def momentum_integral(self, reference: np.ndarray) -> np.ndarray:
        excess = self.momenta - reference
        areas = (excess[1:] + excess[:-1]) / 2 * np.diff(self.clocks[:, :1], axis=0)
        return np.concatenate([0 * excess[:1], np.cumsum(areas, axis=0)])

    def shifts(self, frame: MovingFrame, system: SDE) -> np.ndarray:
        """Where a frame is at each save of this run."""
        rates = np.asarray(frame.rates(system.replace(**self.parameters)))
        shifts = self.clocks[:, : len(rates)] @ rates
        if frame.gain is not None:
            shifts += np.asarray(frame.gain) * self.momentum_integral(np.asarray(frame.momentum))
        return shifts


def fit_frame(system: SDE, runs: Solution, noise: Wiener) -> tuple[MovingFrame, Array]:
    """Find the frame in which the wave of some runs stands still.

    The wave's centre is followed from save to save, so it must move less than half
    a wavelength between them. A constant speed is tried first. Terms in the
    parameters, the noise and the momentum are added where they help.

    Args:
        system: the full system, on a periodic grid.
        runs: what `solve` or `sweep` returned for it.
        noise: the noise of those runs.

    Returns:
        The frame, and ``runs.ys`` as seen from it: the snapshots for a basis.
    """
    if not isinstance(runs, Solution):
        raise TypeError("runs must be what solve or sweep returned, not its `.ys`.")
    system, runs, noise = unplaced((system, runs, noise))
    ys = as_real(runs.ys, "runs.ys")
    require_concrete((system, runs, noise), "fit_frame", "Fit the frame once, outside.")
    require_period(analyse(system, ys.shape[-1], ys.dtype).equation(system, ys.dtype, True))
    if not runs.ok.all():
        raise ValueError("Some of the runs failed. Sweep again without those cases.")
    members = ys.reshape(-1, noise.paths or 1, *ys.shape[-2:])
    clocks = clocks_at(noise, runs.ts)
    tracks = [
        follow(system, states, clock, scalar_case(runs.cases, case))
        for case, paths in enumerate(members)
        for states, clock in zip(paths, clocks, strict=True)
    ]
    frame = regress(tracks)
    shifts = np.reshape([t.shifts(frame, system) for t in tracks], (*ys.shape[:-1], -1))
    return frame, untranslate(ys, jnp.asarray(shifts, ys.dtype), tracks[0].grid)


@eqx.filter_jit
def untranslate(states: Array, shifts: Array, grid: tuple[int, ...]) -> Array:
    """States as seen from a frame at ``shifts``."""
    return translate(states, -shifts, grid)


def scalar_case(cases: dict[str, Array], index: int) -> dict[str, float]:
    """The scalar parameters of one case."""
    return {name: float(v[index]) for name, v in cases.items() if v.ndim == 1}


def clocks_at(noise: Wiener, ts: Array) -> np.ndarray:
    """t and W at the saves, of shape ``(paths, saves, 1 + m)``."""
    steps = np.rint((np.asarray(ts, float) - float(ts[0])) / float(noise.dt)).astype(int)
    dw = np.asarray(noise.increments(), float)
    dw = dw[None] if noise.paths is None else dw
    moves = np.pad(dw, ((0, 0), (0, 0), (1, 0)), constant_values=float(noise.dt))
    return np.pad(np.cumsum(moves, axis=1), ((0, 0), (1, 0), (0, 0)))[:, steps]


def follow(system: SDE, states: Array, clocks: np.ndarray, parameters: dict[str, float]) -> Track:
    """Follow the wave of one run by the phase of a low harmonic of its density."""
    analysis = analyse(system, states.shape[-1], states.dtype)
    harmonics, carried, width, grid, channels = _measure(
        analysis, system.replace(**parameters), states
    )
    clocks = clocks[:, : 1 + channels]  # it may ignore the noise
    positions = []
    for spectrum in map(np.asarray, harmonics):
        strength = np.abs(spectrum[:, 1:]).mean(axis=0)
        order = 1 + int(np.argmax(strength >= strength.max() / 2))
        phase = np.unwrap(np.angle(spectrum[:, order]).astype(float))
        flat = strength.max() <= 1e-4 * np.abs(spectrum[:, 0]).mean()
        positions.append((phase[0] - phase) / (2 * np.pi * order) * (not flat))
    return Track(
        parameters, clocks, np.stack(positions, 1), np.asarray(carried, float), float(width), grid
    )


@eqx.filter_jit
def _measure(analysis: Analysis, system: SDE, states: Array) -> tuple[Any, ...]:
    equation = analysis.equation(system, states.dtype, periodic=True)
    grid = equation.period
    assert grid is not None
    fields = states.reshape(len(states), -1, *grid)
    # The wave is what stands out from the background, whatever the units of each part.
    flat = fields.reshape(*fields.shape[:2], -1)
    fields = (flat - jnp.median(flat, axis=-1, keepdims=True)).reshape(fields.shape)
    sizes = jnp.abs(fields).max([0, *range(2, fields.ndim)], keepdims=True)
    fields = fields / jnp.where(sizes > 0, sizes, 1)
    # The fourth power weights the peak, and so ignores radiation.
    density = (fields**2).sum(axis=1) ** 2
    axes = set(range(1, 1 + len(grid)))
    harmonics = [jnp.fft.rfft(density.sum(tuple(axes - {a}))) for a in sorted(axes)]
    power = jnp.abs(jnp.fft.fftn(fields[-1], axes=sorted(axes))) ** 2
    width = jnp.sqrt(power.sum() / (sum(k**2 for k in wavenumbers(grid)) * power).sum())
    carried = map_states(lambda y: momenta(equation, equation.split(y)), states)
    return harmonics, carried, width, grid, equation.channels


def regress(tracks: Sequence[Track]) -> MovingFrame:
    """The simplest frame that follows the tracks, by forward selection."""
    values = {n: np.array([t.parameters[n] for t in tracks]) for n in tracks[0].parameters}
    middle = {name: v.mean() for name, v in values.items() if np.ptp(v)}
    reference = np.mean([track.momenta[0] for track in tracks], axis=0)
    channels, axes = tracks[0].clocks.shape[1] - 1, len(reference)

    def solve(names: list[str], noisy: bool, gain: bool) -> tuple[float, MovingFrame]:
        count = 1 + channels * noisy
        solutions, squares = [], 0.0
        for axis in range(axes):
            blocks = []
            for track in tracks:
                factors = [1.0, *(track.parameters[n] - middle[n] for n in names)]
                columns = [factor * track.clocks[:, :count] for factor in factors]
                columns += [track.momentum_integral(reference)[:, [axis]]] * gain
                blocks.append(np.hstack(columns))
            design = np.vstack(blocks)
            scale = np.linalg.norm(design, axis=0) + np.finfo(float).tiny
            target = np.concatenate([track.positions[:, axis] for track in tracks])
            solutions.append(np.linalg.lstsq(design / scale, target, rcond=1e-8)[0] / scale)
            squares += np.mean((design @ solutions[-1] - target) ** 2)
        found = np.stack(solutions, axis=1)
        rates = found[: count * (1 + len(names))].reshape(-1, count, axes)
        slopes = {n: (middle[n], slope) for n, slope in zip(names, rates[1:], strict=True)}
        noise_speed, kappa = (rates[0, 1:] if noisy else None, found[-1] if gain else None)
        return squares**0.5, MovingFrame(rates[0, 0], noise_speed, slopes, kappa, reference)

    # A momentum that never changes says nothing that a parameter cannot.
    wander = max(np.ptp(track.momenta, axis=0).max() for track in tracks)
    spread = np.ptp([track.momenta[0] for track in tracks], axis=0).max()
    varies = max(wander, spread) > 1e-2 * np.abs(reference).max()
    choice = ([], False, False)
    error, frame = solve(*choice)
    while error > _CLOSE_ENOUGH * np.mean([track.width for track in tracks]):
        names, noisy, gain = choice
        options = [([*names, name], noisy, gain) for name in middle if name not in names]
        options += [(names, True, gain)] * bool(channels and not noisy)
        options += [(names, noisy, True)] * bool(varies and not gain)
        trials = [(*solve(*option), option) for option in options]
        best = min(trials, key=lambda trial: trial[0], default=None)
        if best is None or best[0] > 0.8 * error:
            break
        error, frame, choice = best
    return frame
