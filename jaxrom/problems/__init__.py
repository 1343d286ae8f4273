"""Ready-made systems. Each uses only what a user's own class can."""

from jaxrom.problems._fput import FPUT
from jaxrom.problems._kdv import KdV
from jaxrom.problems._kubo import Kubo
from jaxrom.problems._langevin import Langevin
from jaxrom.problems._loads import Acceleration, Force, Pressure
from jaxrom.problems._nls import NLS
from jaxrom.problems._nls2d import NLS2D
from jaxrom.problems._peakons import Peakons
from jaxrom.problems._rigid_body import RigidBody
from jaxrom.problems._sine_gordon import SineGordon
from jaxrom.problems._solid import Solid

__all__ = [
    "FPUT",
    "NLS",
    "NLS2D",
    "Acceleration",
    "Force",
    "KdV",
    "Kubo",
    "Langevin",
    "Peakons",
    "Pressure",
    "RigidBody",
    "SineGordon",
    "Solid",
]
