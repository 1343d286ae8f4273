"""Other noises of the same kind and size as a given one."""

import numpy as np
from jaxtyping import Complex, Float

from jaxrom._noise.wiener import Wiener, independent, select_paths

# A record is a transient if its size over this many stretches varies by more than this ratio.
_STRETCHES = 8
_TRANSIENT = 3.0
# The power of the process behind a record is its mean over so many frequencies.
_NEIGHBOURS = 17


def surrogate(noise: Wiener, number: int, scatters: bool = False) -> Wiener:
    """One path, and another for each ``number``.

    Of a record, it has the same spectrum and random phases (Theiler et al., 1992). If it
    ``scatters``, each amplitude is random too, as it would be in another record of that process.
    """
    if noise.source.is_endless or not noise.channels:
        return independent(noise, number=number)
    record = np.asarray(select_paths(noise, number % (noise.paths or 1)).increments())
    spectrum = np.fft.rfft(record.astype(float), axis=0)
    # All channels turn alike, which keeps their correlation. The mean stays as it is.
    generator = np.random.default_rng(number)
    angles = generator.uniform(0, 2 * np.pi, (len(spectrum), 1))
    angles[0] = 0
    if not len(record) % 2:  # the highest frequency has no phase
        angles[-1] = 0
    if scatters and len(spectrum) > 1:
        spectrum[1:] *= _evening(spectrum[1:]) * generator.rayleigh(0.5**0.5, angles[1:].shape)
    shuffled = np.fft.irfft(spectrum * np.exp(1j * angles), len(record), axis=0)
    shuffled *= _envelope(record)[:, None]
    return Wiener.from_increments(shuffled.astype(record.dtype), noise.dt, noise.t0)


def _evening(
    spectrum: Complex[np.ndarray, "frequencies channels"],
) -> Float[np.ndarray, "frequencies 1"]:
    """The factors that take one record's own scatter out of its spectrum."""
    squares = np.abs(spectrum) ** 2
    sizes = squares.sum(axis=0)
    power = (squares / np.where(sizes > 0, sizes, 1)).sum(axis=1)
    padded = np.pad(power, _NEIGHBOURS // 2, mode="symmetric")
    mean = np.convolve(padded, np.full(_NEIGHBOURS, 1 / _NEIGHBOURS), "valid")
    return np.sqrt(mean / np.where(power > 0, power, np.inf))[:, None]


def _envelope(record: Float[np.ndarray, "steps channels"]) -> Float[np.ndarray, " steps"]:
    """How a transient, such as an earthquake, swells and fades. Its mean square is 1."""
    stretches = np.array_split(record.astype(float), min(_STRETCHES, len(record)))
    sizes = np.array([np.sqrt(np.mean(x**2)) for x in stretches])
    if sizes.max() <= _TRANSIENT * sizes.min():
        return np.ones(len(record))
    middles = (np.arange(len(sizes)) + 0.5) * len(record) / len(sizes)
    envelope = np.interp(np.arange(len(record)), middles, sizes)
    return envelope / np.sqrt(np.mean(envelope**2))
