"""Stochastic Poisson systems."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrom._core.arrays import Numbers, Parts, as_real, matmul
from jaxrom._core.checks import Check
from jaxrom._systems.declarations import commutes_with_shifts, probe
from jaxrom._systems.hamiltonian import HAMILTONIAN, NOISE
from jaxrom._systems.pieces import Slot, at_time
from jaxrom._systems.sde import SDE
from jaxrom._systems.terms import Term
from jaxrom._tracing.dependence import inputs_read


class PoissonSystem(SDE):
    """The Stratonovich system dy = B(y)(∇H dt + Σ ∇hᵥ ∘ dWᵛ), with B skew.

    Subclass it, and define `hamiltonian` and `poisson`. The Hamiltonians can be
    declared as sums of `Quadratic` and `Local` terms instead. If the code of
    `poisson` reads neither ``y`` nor ``t``, B is known to be constant, which stiff solves,
    hyper-reduction and frames all need.
    """

    _slots: ClassVar[tuple[Slot, ...]] = (HAMILTONIAN, NOISE)
    _kind: ClassVar = "poisson"

    def __check_init__(self) -> None:
        if type(self).poisson is PoissonSystem.poisson:
            raise TypeError(
                f"{type(self).__name__} has no Poisson operator. Define `poisson(y, v)`."
            )

    def poisson(self, y: Array, v: Array, *args: Any, **kwargs: Any) -> Array:
        """The product B(y) v, of shape ``(n,)``."""
        raise NotImplementedError

    def hamiltonian(self, y: Array, *args: Any, **kwargs: Any) -> Array:
        """H, a scalar."""
        return self._total(HAMILTONIAN, (y,), *args, **kwargs)

    def noise_hamiltonians(self, y: Array, *args: Any, **kwargs: Any) -> Array:
        """The hᵥ, of shape ``(m,)``. Your own may return a scalar for m = 1."""
        return self._total(NOISE, (y,), *args, **kwargs)

    def hamiltonian_terms(self) -> Sequence[Term]:
        """H as a sum of `Quadratic`, `Local` and plain terms."""
        return ()

    def noise_terms(self) -> Sequence[Term]:
        """The hᵥ as a sum of such terms."""
        return ()

    def energy(self, y: Numbers, t: Numbers = 0.0) -> Array:
        """H at the states ``y``, which may have any leading axes, and the times ``t``."""
        states = as_real(y, "y")
        return self._energies(states, t)

    def _structure(self, state: Parts, gradient: Parts, t: Array) -> Parts:
        velocity = jnp.asarray(at_time(self.poisson, (*state, *gradient), t))
        if velocity.shape != state[0].shape:
            raise ValueError(
                f"{type(self).__name__}.poisson gave shape {velocity.shape} on a state "
                f"of shape {state[0].shape}. Return the product B(y) v, not the matrix."
            )
        return (velocity.astype(state[0].dtype),)

    def _has_constant_structure(self, like: Array) -> bool:
        return inputs_read(self._structure, (like,), (like,), like[0]) <= {1}

    def _checks(self, like: Array) -> list[Check]:
        name = type(self).__name__
        y, v = probe((like,), 3), probe((like,), 4)
        (image,) = self._structure(y, v, like[0])
        bound = jnp.finfo(like.dtype).eps ** 0.5 * matmul(jnp.abs(image), v[0])
        checks = [
            Check(
                ~(jnp.abs(matmul(image, v[0])) > bound),
                f"{name}.poisson is not skew: v·B(y)v is not zero. Check its signs, or "
                "write the equation as an SDE.",
            )
        ]
        invariant = getattr(self, "translation_invariant", False)
        if invariant and self._has_constant_structure(like):
            passed = commutes_with_shifts(
                lambda v: self._structure(y, v, like[0]), v, self._grid(like)
            )
            message = (
                f"{name} is declared translation_invariant, but its `poisson` changes "
                "when the state is shifted around the grid. Remove the declaration."
            )
            checks.append(Check(passed, message))
        return [*super()._checks(like), *checks]
