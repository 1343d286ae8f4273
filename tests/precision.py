"""Find the products that the package leaves at JAX's default precision, which is TF32 on a GPU."""

import contextlib
import inspect
import traceback
from unittest import mock

from jax import lax


@contextlib.contextmanager
def audit():
    """The set of the package's calls that have led to such a product. It grows as code runs.

    A user's function counts too, when the package calls it.
    """
    found = set()

    def watched(primitive):
        bind = primitive.bind

        def spy(*operands, **params):
            if params["precision"] is None:
                found.update(_lines_of_the_package())
            return bind(*operands, **params)

        return mock.patch.object(primitive, "bind", spy)

    with watched(lax.dot_general_p), watched(lax.conv_general_dilated_p):
        yield found


def _lines_of_the_package():
    """The call that was made of it, and the line of it that came last; or nothing."""
    lines = []
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        module = frame.f_globals.get("__name__", "")
        # JAX binds products of its own as it lowers, and as it finds shapes. Neither is computed.
        if module.endswith("interpreters.mlir") or frame.f_code.co_name.endswith("eval_shape"):
            return []
        if module.startswith("jaxrom."):
            lines.append(f"{module}:{line}")
    return lines and [f"{lines[-1]} by way of {lines[0]}"]
