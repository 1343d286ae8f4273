"""The inverse error function in float64, from arithmetic alone.

XLA's own calls a scalar logarithm on a CPU, and would take most of the time of a
Monte Carlo run. This one fills vector units, and is right to about 1e-14.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# With w = −log(1 − x²), erf⁻¹(x)/x is nearly a polynomial in 1/(w + _POLE).
_POLE = 12.0
# It is given in t = _OFFSET + _SCALE / (w + _POLE), which maps 0 ≤ w ≤ 36.1 to [−1, 1]. That is
# just past the w of the last float below 1.
_OFFSET = -1.664819944598338
_SCALE = 31.977839335180057
# The interpolant at 33 Chebyshev points, from the constant up. They fix the paths of every seed.
_COEFFICIENTS = (
    *(2.518464819351932, -2.1326487399238863, 0.5263873215318018),
    *(-0.2757646946661597, 0.2999160789013291, 0.023247126027061138),
    *(0.02429195405531913, -0.13778360494590763, -0.03192711174481598),
    *(0.0508613295469549, 0.06543461789508552, -0.012784850545262412),
    *(-0.03931958250958703, -0.017013891545878443, 0.014554039043475289),
    *(0.020026796100594893, 0.004658109355028114, -0.012977271431616878),
    *(-0.01105923692862373, 0.003642128697149661, 0.00962904686444251),
    *(0.0018438964334148628, -0.005321045067270093, -0.0031210387812153676),
    *(0.0018903259208337515, 0.002100386469650444, -0.00029031722976269385),
    *(-0.0008580355693225583, -7.526574748851052e-05, 0.00020666258896050312),
    *(4.727224105365103e-05, -2.3062041607062865e-05, -7.236892933240561e-06),
)
_MANTISSA_BITS = 52


def erf_inv(x: Array) -> Array:
    """erf⁻¹ of float64 numbers with |x| ≤ 1 − 2⁻⁵²."""
    t = _OFFSET + _SCALE / (_POLE - _log((1 - x) * (1 + x)))
    return x * _polynomial(np.array(_COEFFICIENTS), t)


def _log(x: Array) -> Array:
    """Write x as 2ᵏm, with m in [√½, √2). Then log m = 2 artanh((m − 1)/(m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), x.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(2 / np.arange(1, 21, 2), s * s)
    return math.log(2) * exponent.astype(jnp.int32).astype(x.dtype) + s * series


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    """Horner's rule on the even and the odd powers apart, which a processor overlaps."""
    square = x * x
    even, odd = (
        functools.reduce(lambda total, c: total * square + c, half[::-1].tolist())
        for half in (coefficients[::2], coefficients[1::2])
    )
    return even + x * odd
