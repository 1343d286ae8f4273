"""How far the full model has been run, which is as far as a reduced one is trusted."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrom._frames.coordinates import Layout
from jaxrom._training import policy


class Amplitudes:
    """The amplitude of a state is the norm of its reduced q, or of all of it if it has no q.

    Attributes:
        mask: 1 for each coordinate that counts, and 0 for the others.
        passed: the largest amplitude of a run that the full model bore out.
        missed: the least amplitude of a louder run that missed the tolerance.
    """

    def __init__(self, model: Any, margin: float = policy.AMPLITUDE_MARGIN) -> None:
        basis = model.basis
        frame = getattr(model, "frame", None)
        own = np.arange(model.dim)[Layout.reduced(basis, frame).own]
        self.mask = np.isin(np.arange(model.dim), own[: len(own) // (1 + basis.is_symplectic)]) * 1
        self.passed = 0.0
        self.missed = np.inf
        self._margin = margin
        # In a frame, most of a wave's amplitude is in the centre of the basis.
        self._centre = 0.0
        if frame is not None and basis.center is not None:
            coordinates = np.asarray(basis.center, float) @ np.asarray(basis.dual, float)
            self._centre = float(np.linalg.norm(coordinates[self.mask[own] > 0]))

    def sizes(self, zs: Float[np.ndarray, "saves dim"]) -> Float[np.ndarray, " saves"]:
        with np.errstate(over="ignore", invalid="ignore"):  # a run may have all but blown up
            return np.linalg.norm(zs.astype(float) * self.mask, axis=1)

    def add(self, zs: Float[np.ndarray, "saves dim"], has_passed: bool = True) -> None:
        """A run that the full model has made too."""
        size = float(self.sizes(zs).max())
        if has_passed:
            self.passed = max(self.passed, size)
        else:
            self.missed = min(self.missed, size)

    @property
    def limit(self) -> float:
        """The largest amplitude to trust. It stays short of any that is known to miss."""
        wanted = self._margin * self.passed + (self._margin - 1) * self._centre
        return min(wanted, max(self.passed, (self.passed + self.missed) / 2))

    def weights(self) -> Float[np.ndarray, " dim"]:
        """As a `Coverage` holds the limit."""
        return self.mask / max(self.limit, np.finfo(np.float32).tiny)
