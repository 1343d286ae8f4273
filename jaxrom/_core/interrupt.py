"""Let Ctrl-C stop a long compiled call.

Python alone would only stop waiting for it: the work would go on, and hold up the next call. So
such code calls back to the host now and then, and an exception there ends it.
"""

import contextlib
import threading
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

_is_stopping = threading.Event()


def listen(is_due: Bool[Array, ""], count: Int[Array, ""]) -> Int[Array, ""]:
    """``count`` itself, after a call to the host if one is due. Later work must read it."""

    def call(count: Array) -> Array:
        return jax.pure_callback(_answer, jax.ShapeDtypeStruct((), jnp.int32), count)

    return lax.cond(is_due, call, lambda count: count, count)


def _answer(count: np.ndarray) -> np.ndarray:
    if _is_stopping.is_set():
        raise KeyboardInterrupt
    return np.asarray(count)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """For a call of code that listens, and the wait for its results."""
    _is_stopping.clear()
    try:
        yield
    except KeyboardInterrupt:  # the code runs in another thread, or on an accelerator
        _is_stopping.set()
        raise
    except jax.errors.JaxRuntimeError as error:  # it ran in this one, and Ctrl-C met it there
        if "KeyboardInterrupt" not in str(error):
            raise
        raise KeyboardInterrupt from None
