"""Run independent compiled calls on several cores of a CPU.

XLA takes the calls of one thread in turn, and the steps of a small system keep only one core busy.
"""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

T = TypeVar("T")


def count_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_self_contained(stablehlo: str) -> bool:
    """Whether a program calls no library and no Python code.

    LAPACK, the FFT and a callback each hold one of XLA's threads while they wait for another. If a
    call on every core does that at once, they all wait for ever.
    """
    return "custom_call" not in stablehlo and "stablehlo.fft" not in stablehlo


def side_by_side(calls: Iterable[Callable[[], T]], width: int) -> Iterator[T]:
    """The results of some calls in order, of which so many are made at once.

    The first is made alone, so that it compiles the code, and a caller that needs no more waits
    for no more. Their programs must be `is_self_contained`.
    """
    # A new thread does not see the settings of a `with` block.
    has_x64 = jax.enable_x64.value
    device = jax.default_device.value

    def finished(call: Callable[[], T]) -> T:
        with jax.enable_x64(has_x64), jax.default_device(device):
            return jax.block_until_ready(call())

    calls = iter(calls)
    for call in itertools.islice(calls, 1 if width > 1 else None):
        yield call()
    while wave := list(itertools.islice(calls, width)):
        with ThreadPoolExecutor(width) as pool:
            results = list(pool.map(finished, wave))
        del wave  # so that its inputs are freed before the next are made
        while results:
            yield results.pop(0)
