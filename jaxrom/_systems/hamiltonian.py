"""Stochastic Hamiltonian systems, with or without forces."""

from collections.abc import Sequence
from typing import Any, ClassVar

from jax import Array

from jaxrom._core.arrays import Numbers, Parts, as_states
from jaxrom._systems.pieces import Slot
from jaxrom._systems.sde import SDE
from jaxrom._systems.terms import Term

HAMILTONIAN = Slot("hamiltonian", "hamiltonian_terms", "energy", noisy=False)
NOISE = Slot("noise_hamiltonians", "noise_terms", "energy", noisy=True)
FORCE = Slot("force", "force_terms", "vector", noisy=False)
NOISE_FORCES = Slot("noise_forces", "noise_force_terms", "vector", noisy=True)


class HamiltonianSystem(SDE):
    """A Stratonovich system on the state ``concatenate([q, p])``.

    ```text
    dq =  ∂H/∂p dt      + Σ  ∂hᵥ/∂p ∘ dWᵛ
    dp = (F − ∂H/∂q) dt + Σ (fᵥ − ∂hᵥ/∂q) ∘ dWᵛ
    ```

    Subclass it, with parameters as fields, and define `hamiltonian`. The other
    three functions are optional. Each can be declared as a sum of terms instead,
    through the matching ``*_terms`` method. Any may end with an argument named ``t``.
    """

    _slots: ClassVar[tuple[Slot, ...]] = (HAMILTONIAN, NOISE, FORCE, NOISE_FORCES)
    _parts: ClassVar[int] = 2
    _kind: ClassVar = "canonical"

    def hamiltonian(self, q: Array, p: Array, *args: Any, **kwargs: Any) -> Array:
        """H, a scalar."""
        return self._total(HAMILTONIAN, (q, p), *args, **kwargs)

    def noise_hamiltonians(self, q: Array, p: Array, *args: Any, **kwargs: Any) -> Array:
        """The hᵥ, of shape ``(m,)``. Your own may return a scalar for m = 1."""
        return self._total(NOISE, (q, p), *args, **kwargs)

    def force(self, q: Array, p: Array, *args: Any, **kwargs: Any) -> Array:
        """F, of shape ``(n,)``."""
        return self._total(FORCE, (q, p), *args, **kwargs)

    def noise_forces(self, q: Array, p: Array, *args: Any, **kwargs: Any) -> Array:
        """The fᵥ, as ``(n, m)``. Your own may return ``(n,)`` for m = 1, or a Lineax operator."""
        return self._total(NOISE_FORCES, (q, p), *args, **kwargs)

    def hamiltonian_terms(self) -> Sequence[Term]:
        """H as a sum of `Quadratic`, `Local`, `Kinetic`, `Potential` or plain terms."""
        return ()

    def noise_terms(self) -> Sequence[Term]:
        """The hᵥ as a sum of such terms."""
        return ()

    def force_terms(self) -> Sequence[Term]:
        """F as a sum of `Linear`, `Local` and plain terms."""
        return ()

    def noise_force_terms(self) -> Sequence[Term]:
        """The fᵥ as a sum of `Linear`, `Local` and plain terms."""
        return ()

    def energy(self, y: Numbers, t: Numbers = 0.0) -> Array:
        """H at the states ``y``, which may have any leading axes, and the times ``t``."""
        states = as_states(y, "y")
        return self._energies(states, t)

    def _structure(self, state: Parts, gradient: Parts, t: Array) -> Parts:
        return gradient[1], -gradient[0]

    def _state_hint(self) -> str:
        return "Pass concatenate([q, p]), with q and p of one length, as the last axis."
