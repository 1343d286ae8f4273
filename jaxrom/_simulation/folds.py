"""What becomes of the saves of one run, as the driver makes them."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Int


class Fold(eqx.Module):
    """Turns the saves of one run into a running result, so that none need be kept.

    A save is what ``observe`` returns, or else the state. The saves of a run that has
    failed mean nothing, so the caller must look at how many of its steps succeeded.
    """

    @abc.abstractmethod
    def start(self, first: Any) -> Any:
        """The running result, given save number 0."""

    @abc.abstractmethod
    def absorb(self, result: Any, saves: Any, numbers: Int[Array, " saves"]) -> Any:
        """The result with some more saves, which lie in order along a leading axis.

        ``numbers`` counts them from the start of the run. The last call may be padded with
        copies of the last save, whose numbers are past that of the last.
        """
