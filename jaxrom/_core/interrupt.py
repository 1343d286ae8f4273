"""Let Ctrl-C stop a long compiled call.

Python alone would only stop waiting for it: the work would go on, and hold up the next call. So
such code calls back to the host now and then, and an exception there ends it.
"""

import contextlib
import signal
import socket
import threading
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

_is_stopping = threading.Event()
_listeners: list[socket.socket] = []


def listen(is_due: Bool[Array, ""], count: Int[Array, ""]) -> Int[Array, ""]:
    """``count`` itself, after a call to the host if one is due. Later work must read it."""

    def call(count: Array) -> Array:
        return jax.pure_callback(_answer, jax.ShapeDtypeStruct((), jnp.int32), count)

    return lax.cond(is_due, call, lambda count: count, count)


def _answer(count: np.ndarray) -> np.ndarray:
    if any(signal.SIGINT in _signals(x) for x in _listeners):
        _is_stopping.set()
    if _is_stopping.is_set():
        raise KeyboardInterrupt
    return np.asarray(count)


def _signals(listener: socket.socket) -> bytes:
    """The numbers of those that have come."""
    try:
        return listener.recv(256, socket.MSG_PEEK)
    except OSError:  # there are none, or the wait is over
        return b""


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """For a call of code that listens, and the wait for its results.

    Python handles a signal only in its main thread, which XLA may hold until the call is over. But
    it notes the signal on a socket at once, where any thread can see it.
    """
    _is_stopping.clear()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    listener, bell = socket.socketpair()
    with listener, bell:
        listener.setblocking(False)
        bell.setblocking(False)
        earlier = signal.set_wakeup_fd(bell.fileno())
        _listeners.append(listener)
        try:
            yield
        except (KeyboardInterrupt, jax.errors.JaxRuntimeError):
            if signal.SIGINT not in _signals(listener):
                raise
            _is_stopping.set()  # for code that runs on, as it may on an accelerator
            raise KeyboardInterrupt from None
        finally:
            _listeners.remove(listener)
            signal.set_wakeup_fd(earlier)
