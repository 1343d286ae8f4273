"""What is known of each JAX primitive. One that is not listed here is evaluated in full."""

from collections.abc import Mapping
from typing import Any

ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "rem"),
    *("integer_pow", "pow", "square", "sqrt", "rsqrt", "cbrt", "floor", "ceil", "round"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "lgamma", "digamma"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "bessel_i0e", "bessel_i1e"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "is_finite", "select_n"),
    *("real", "imag", "conj", "complex", "convert_element_type", "copy", "stop_gradient"),
    "pointwise",  # a library function with its own derivative rule, kept whole
}

# Each entry of the result is an entry of the first operand.
VIEWS = {"reshape", "squeeze", "transpose", "rev", "broadcast_in_dim", "slice", "tile"}
VIEWS |= {"split", "unstack"}

# Each entry of the result is an entry of one of the operands that carry values.
MOVEMENTS = VIEWS | {"pad", "concatenate", "stack", "gather", "scatter"}
MOVEMENTS |= {"dynamic_slice", "dynamic_update_slice"}

# Each reduction, and the operation that it repeats.
REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "multiply",
    "reduce_max": "maximum",
    "reduce_min": "minimum",
    "reduce_and": "logical_and",
    "reduce_or": "logical_or",
}

# The two operands in each of which a product is linear.
PRODUCTS = {
    "mul": (0, 1),
    "dot_general": (0, 1),
    "conv_general_dilated": (0, 1),
    "bcoo_dot_general": (0, 2),
    "bcsr_dot_general": (0, 3),
}

_LINEAR_IN_ALL = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "reduce_window_sum", "cumsum", "fft", "copy"),
    *("real", "imag", "conj", "complex", "convert_element_type", "pad", "concatenate", "stack"),
}
_LINEAR_IN_SOME = {
    "div": (0,),
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
    "triangular_solve": (1,),
    **dict.fromkeys(VIEWS, (0,)),
}


def carriers(name: str, params: Mapping[str, Any], arity: int) -> tuple[int, ...]:
    """The operands in which an operation is jointly linear, while the others are held fixed."""
    if name in _LINEAR_IN_ALL:
        return tuple(range(arity))
    if name == "select_n":
        return tuple(range(1, arity))
    if name == "custom_linear_solve" and not params.get("has_aux"):
        return tuple(range(sum(params["const_lengths"]), arity))
    if name == "gather" and (fill := params.get("fill_value")) and fill == fill:
        return ()  # it adds a constant of its own
    return _LINEAR_IN_SOME.get(name, ())
