"""Ready-made systems. Each uses only what a user's own class can."""

from jaxrom.problems._kubo import Kubo
from jaxrom.problems._nls import NLS

__all__ = ["NLS", "Kubo"]
